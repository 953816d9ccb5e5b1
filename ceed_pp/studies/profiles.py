"""Reads a study's profile: one row of loads and wind statistics for each dispatch."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Flags, Floats
from ceed_pp.errors import warn
from ceed_pp.files.sheet_layout import normalised
from ceed_pp.files.tables import TableFormat, TableSource, read_table
from ceed_pp.model.system import System
from ceed_pp.model.unit_names import unit_aliases
from ceed_pp.nets.reading import Net

TIME_COLUMNS = ("time", "timestamp", "datetime", "date", "hour", "label")
WEIBULL = ("weibull_scale_m_per_s", "weibull_shape")


class Target(NamedTuple):
    """What a column sets: `field` of the load at a position of net.load, or of a unit."""

    field: str  # load_scale, p_mw, q_mvar, or one of WEIBULL
    position: int


class Profile(NamedTuple):
    times: list[str]
    targets: list[Target]
    values: Floats  # (rows, targets)


ONE_ROW = Profile([""], [], np.zeros((1, 0)))


def read_profile(
    source: TableSource, net: Net, system: System, table_format: TableFormat | None
) -> Profile:
    known = _known_columns(net, system)
    table = read_table(
        source, dict.fromkeys((*known, *TIME_COLUMNS)), table_format, text_columns=TIME_COLUMNS
    )
    headers = [header for header in table.cells if header in known]
    targets = [known[header] for header in headers]
    values = np.zeros((len(table), len(headers)))
    for place, (header, target) in enumerate(zip(headers, targets, strict=True)):
        values[:, place] = column = table.numbers(header, required=True)
        if target in targets[:place]:
            problem = f"it sets the same as {headers[targets.index(target)]}"
            table.add_column_fault(header, problem, "Keep one")
        is_negative_scale = (column < 0) & (target.field == "load_scale")
        for row in np.flatnonzero(column <= 0 if target.field in WEIBULL else is_negative_scale):
            remedy = "Give a number above zero" if target.field in WEIBULL else "Give zero or more"
            table.add_fault(int(row), header, f"{column[row]:g} is not possible", remedy)
    table.faults.raise_any()
    if not targets:
        warn(f"{table.place} sets no load and no wind, so every row is the same dispatch")
    labels = [table.texts(column) for column in table.cells if column in TIME_COLUMNS]
    times = [" ".join(parts) for parts in zip(*labels, strict=True)]
    return Profile(times or [""] * len(table), targets, values)


def _known_columns(net: Net, system: System) -> dict[str, Target]:
    """A header is an element's name, or its table and index, and then the column."""
    known = {"load_scale": Target("load_scale", -1)}
    loads = system.grid.elements["load"]
    names = [normalised(name) if isinstance(name, str) else "" for name in net.load["name"]]
    uses = Counter(names)
    for position in np.flatnonzero(fixed_loads(system)).tolist():
        for field in ("p_mw", "q_mvar"):
            if names[position] and uses[names[position]] == 1:
                known.setdefault(f"{names[position]}_{field}", Target(field, position))
            known[f"load_{loads.index[position]}_{field}"] = Target(field, position)
    for alias, unit in unit_aliases(system.units).items():
        if system.units.is_wind[unit]:
            known |= {f"{alias}_{field}": Target(field, unit) for field in WEIBULL}
    return known


def fixed_loads(system: System) -> Flags:
    """The rows of net.load that are supplied and not dispatched."""
    loads = system.grid.elements["load"]
    units = system.units
    return (loads.node >= 0) & ~np.isin(loads.index, units.element[units.et == "load"])
