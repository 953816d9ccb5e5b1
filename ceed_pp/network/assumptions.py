"""Data that were assumed for an element and not given.

The element's text column `assumed` lists them as `column=value; ...`. An entry counts only while
the column still holds that value, so data that the user has replaced are no longer called assumed.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags
from ceed_pp.errors import some_of
from ceed_pp.network.columns import ASSUMED, AVAILABLE, CURTAILABLE, FUEL, HOLD_ANGLE, POWER_LIMITS
from ceed_pp.network.fuels import IMPORT, fuels_of, stated_fuels
from ceed_pp.network.tables import Net, UnitKey, cells, unit_keys
from ceed_pp.network.unit_table import UnitTable

EMISSION_FACTOR, PRICE = "em1_t_per_mwh", "cp1_eur_per_mw"
LIMITED_TABLES = ("bus", "line", "trafo", "trafo3w")
_UNIT_LIMITS = (*POWER_LIMITS, AVAILABLE)  # they differ by unit, so messages give no values


def assumed_by_row(table: pd.DataFrame) -> list[dict[str, str]]:
    if ASSUMED not in table.columns:
        return [{} for _ in range(len(table))]
    return [_assumed(table, row, listed) for row, listed in enumerate(cells(table, ASSUMED))]


def is_assumed(table: pd.DataFrame, column: str) -> Flags:
    return np.array([column in values for values in assumed_by_row(table)], dtype=bool)


def assumed_values(net: Net, et: str, element: int) -> dict[str, str]:
    table = net[et]
    listed = table.at[element, ASSUMED] if ASSUMED in table.columns else None
    return _assumed(table, table.index.get_loc(element), listed)


def _assumed(table: pd.DataFrame, row: int, listed: object) -> dict[str, str]:
    if not isinstance(listed, str):
        return {}
    entries = (entry.strip().partition("=") for entry in listed.split(";"))
    return {
        column: value
        for column, _, value in entries
        if column in table.columns and _holds(cells(table, column)[row], value)
    }


def _holds(cell: object, value: str) -> bool:
    try:
        return math.isclose(float(str(cell)), float(value), rel_tol=1e-5)
    except ValueError:
        return str(cell) == value


def note_assumed(net: Net, et: str, element: int, values: Mapping[str, float | str]) -> None:
    """The values must stand in their columns already."""
    texts = {
        name: str(value) if isinstance(value, str | bool) else f"{value:g}"
        for name, value in values.items()
    }
    entries = assumed_values(net, et, element) | texts
    set_text(net, et, element, ASSUMED, "; ".join(map("=".join, entries.items())))


def set_text(net: Net, et: str, element: int, column: str, text: str) -> None:
    table = net[et]
    if column not in table.columns or table[column].dtype != object:
        table[column] = table[column].astype(object) if column in table.columns else None
    table.at[element, column] = text


def read_assumptions(unit_table: UnitTable) -> tuple[str, ...]:
    """A sentence for each set of values, with the elements that share it."""
    sharing: dict[str, list[str]] = {}
    for what, name in (*_of_units(unit_table), *_of_network(unit_table.net)):
        sharing.setdefault(what, []).append(name)
    return tuple(f"{what}: assumed for {some_of(names)}." for what, names in sharing.items())


def _of_units(unit_table: UnitTable) -> Iterator[tuple[str, str]]:
    net = unit_table.net
    if ASSUMED not in unit_table.column_names | set(net.poly_cost.columns):
        return
    costs = zip(
        unit_keys(net.poly_cost),
        assumed_by_row(net.poly_cost),
        stated_fuels(net.poly_cost),
        strict=True,
    )
    of_costs = {key: (values, fuel) for key, values, fuel in costs if values}
    listed = unit_table.of_rows(assumed_by_row), unit_table.of_rows(fuels_of)
    for key, name, values, fuel in zip(unit_table.keys, unit_table.name, *listed, strict=True):
        of_cost, priced_fuel = of_costs.get(key, ({}, ""))
        for what in _in_words(values | of_cost, priced_fuel or fuel):
            yield what, name


def _in_words(values: dict[str, str], fuel: str) -> Iterator[str]:
    basis = "the presumed fuel" if values.pop(FUEL, None) else "the fuel"
    wording = {PRICE: "A cost of {} per MWh", EMISSION_FACTOR: "CO2 at {} t/MWh"}
    if parts := [
        words.format(values.pop(name)) for name, words in wording.items() if name in values
    ]:
        source = "for imports and exports" if fuel == IMPORT else f"from {basis} {fuel}"
        yield f"{' and '.join(parts)} {source}"
    limits = [name for name in _UNIT_LIMITS if values.pop(name, None)]
    if values.pop(CURTAILABLE, None):
        yield "Curtailment from the available power down to zero"
    elif limits:
        yield f"Limits from the rating or the stored power ({', '.join(limits)})"
    if values.pop(HOLD_ANGLE, None):
        yield "A voltage angle that stays as stored"
    if values:
        yield _typical(values)


def _of_network(net: Net) -> Iterator[tuple[str, str]]:
    for (et, element), values in assumed_limits(net).items():
        yield _typical(values), f"{et} {element}"


def assumed_limits(net: Net) -> dict[UnitKey, dict[str, str]]:
    """Of the buses and branches that have any."""
    return {
        (et, element): values
        for et in LIMITED_TABLES
        if ASSUMED in net[et].columns
        for element, values in zip(net[et].index, assumed_by_row(net[et]), strict=True)
        if values
    }


def _typical(values: Mapping[str, str]) -> str:
    return f"Typical values ({', '.join(map(' = '.join, values.items()))})"
