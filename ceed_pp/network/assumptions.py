"""Data that were assumed for a unit and not given.

The unit's text column `assumed` lists them as `column=value; ...`. An entry counts only while the
column still holds that value, so data that the user has replaced are no longer called assumed.
"""

import math
from collections.abc import Mapping

import numpy as np

from ceed_pp.errors import some_of
from ceed_pp.network.columns import ASSUMED, FUEL
from ceed_pp.network.tables import Net
from ceed_pp.network.unit_table import UnitTable

EMISSION_FACTOR = "em1_t_per_mwh"


def assumed_values(net: Net, et: str, element: int) -> dict[str, str]:
    table = net[et]
    listed = table.at[element, ASSUMED] if ASSUMED in table.columns else None
    entries = (
        (entry.strip().partition("=") for entry in listed.split(";"))
        if isinstance(listed, str)
        else ()
    )
    return {
        column: value
        for column, _, value in entries
        if column in table.columns and _holds(table.at[element, column], value)
    }


def _holds(cell: object, value: str) -> bool:
    try:
        return math.isclose(float(str(cell)), float(value), rel_tol=1e-5)
    except ValueError:
        return str(cell) == value


def note_assumed(net: Net, et: str, element: int, values: Mapping[str, float | str]) -> None:
    """The values must stand in their columns already."""
    texts = {
        name: value if isinstance(value, str) else f"{value:g}" for name, value in values.items()
    }
    entries = assumed_values(net, et, element) | texts
    set_text(net, et, element, ASSUMED, "; ".join(map("=".join, entries.items())))


def set_text(net: Net, et: str, element: int, column: str, text: str) -> None:
    table = net[et]
    if column not in table.columns or table[column].dtype != object:
        table[column] = table[column].astype(object) if column in table.columns else None
    table.at[element, column] = text


def read_assumptions(unit_table: UnitTable) -> tuple[str, ...]:
    """A sentence for each set of values, with the units that share it."""
    if ASSUMED not in unit_table.column_names:
        return ()
    sharing: dict[str, list[str]] = {}
    for (et, element), name in zip(unit_table.keys, unit_table.names, strict=True):
        values = assumed_values(unit_table.net, et, element)
        if factor := values.pop(EMISSION_FACTOR, None):
            fuel = unit_table.net[et].get(FUEL, {}).get(element, np.nan)
            basis = "the presumed fuel" if values.pop(FUEL, None) else "the fuel"
            sharing.setdefault(f"CO2 at {factor} t/MWh from {basis} {fuel}", []).append(name)
        if values:
            listed = ", ".join(map(" = ".join, values.items()))
            sharing.setdefault(f"Typical values ({listed})", []).append(name)
    return tuple(f"{what}: assumed for {some_of(names)}." for what, names in sharing.items())
