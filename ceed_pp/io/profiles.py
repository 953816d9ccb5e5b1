"""Reads a profile: one row of loads, availabilities and wind statistics for each dispatch."""

import copy
import re
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.errors import warn
from ceed_pp.io.durations import TIME_COLUMNS, durations_h
from ceed_pp.io.tables.headers import Complaint, Vocabulary, normalised, unit_aliases
from ceed_pp.io.tables.reading import Table, TableFormat, TableSource, read_table
from ceed_pp.network.columns import LOGNORMAL, WEIBULL
from ceed_pp.network.sources import RATED_MW, source_data, source_faults, source_row
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net

LABEL_COLUMNS = (*TIME_COLUMNS, "label")
WEATHER = (*WEIBULL, *LOGNORMAL, "forecast_mw", "forecast_std_mw")
POWERS = ("p_mw", "q_mvar")
PRICE, DURATION = "cp1_eur_per_mw", "duration_h"
_TOTALS = ("load", "total_load", "system_load", "total_demand", "system_demand", "pd", "p_d")
_INDEX_TIME = "datetime"


class Target(NamedTuple):
    """What a column sets: `field` of the row at `position` of a net's table, or of a unit."""

    field: str
    position: int = -1
    table: str = "unit"  # or load, sgen, or net for the totals


LOAD_SCALE, DEMAND = Target("load_scale", table="net"), Target("demand_mw", table="net")
RESERVE = Target("reserve_mw", table="reserve")


class Profile(NamedTuple):
    times: list[str]
    targets: list[Target]
    values: Floats  # (rows, targets)
    duration_h: Floats
    column_times: list[str]  # `times` without those of a DataFrame's index


ONE_ROW = Profile([""], [], np.zeros((1, 0)), np.ones(1), [""])


def read_profile(
    source: TableSource,
    net: Net,
    system: System,
    table_format: TableFormat | None,
    is_coupled: bool = False,
) -> Profile:
    """Only a profile of coupled periods may ask for reserve."""
    known = _known_columns(net, system) | ({RESERVE.field: RESERVE} if is_coupled else {})
    vocabulary = Vocabulary(
        dict.fromkeys((*TIME_COLUMNS[:1], *known, DURATION, *LABEL_COLUMNS)),
        LABEL_COLUMNS,
        {f"{name}_mw": DEMAND.field for name in _TOTALS},
        explain=partial(_explain, net, system),
    )
    table = read_table(source, vocabulary, table_format)
    own_labels = [column for column in table.cells if column in LABEL_COLUMNS]
    if isinstance(source, pd.DataFrame):
        own_labels = [
            name for name in own_labels if name not in map(normalised, source.index.names)
        ]
        _add_index_times(table, source.index)
    headers = [header for header in table.cells if header in known]
    targets = [known[header] for header in headers]
    values = np.zeros((len(table), len(headers)))
    for place, (header, target) in enumerate(zip(headers, targets, strict=True)):
        values[:, place] = table.numbers(header, required=True)
        rivals = (LOAD_SCALE, DEMAND) if target.table == "net" else (target,)
        if earlier := [headers[at] for at in range(place) if targets[at] in rivals]:
            table.add_column_fault(header, f"it sets the same as {earlier[0]}", "Keep one")
        is_bad, remedy = _impossible(system, target, values[:, place])
        for row in np.flatnonzero(is_bad).tolist():
            table.add_fault(row, header, f"{values[row, place]:g} is not possible", remedy)
    table.faults.raise_any()
    _check_demand(table, system, targets, values)
    if not targets:
        warn(f"{table.place} sets no load and no wind, so every row is the same dispatch")
    times = _joined(table, [column for column in table.cells if column in LABEL_COLUMNS])
    return Profile(times, targets, values, _lengths_h(table), _joined(table, own_labels))


def _lengths_h(table: Table) -> Floats:
    if DURATION not in table:
        return durations_h(table)
    lengths_h = table.numbers(DURATION, required=True)
    for row in np.flatnonzero((lengths_h <= 0) | np.isinf(lengths_h)).tolist():
        table.add_fault(
            row, DURATION, f"{lengths_h[row]:g} is not possible", "Give a time above zero"
        )
    table.faults.raise_any()
    return lengths_h


def _add_index_times(table: Table, index: pd.Index) -> None:
    """An index counts if it holds times, whatever its name."""
    labels = [str(label) for label in index]
    holds_times = all(re.search(r"\d:\d\d|\d{4}-\d\d-\d\d", label) for label in labels)
    is_read = normalised(index.name) in table
    if holds_times and not is_read and not any(name in table for name in TIME_COLUMNS[:3]):
        table.cells = {_INDEX_TIME: [labels[line] for line in table.lines], **table.cells}


def _joined(table: Table, columns: list[str]) -> list[str]:
    parts = zip(*map(table.texts, columns), strict=True)
    return [" ".join(row) for row in parts] or [""] * len(table)


def _known_columns(net: Net, system: System) -> dict[str, Target]:
    """A header is an element's name, or its table and index, and then the column."""
    known = {target.field: target for target in (DEMAND, LOAD_SCALE)}
    for et in ("load", "sgen"):
        names = [normalised(name) if isinstance(name, str) else "" for name in net[et]["name"]]
        uses = Counter(names)
        for position in np.flatnonzero(is_fixed(system, et)).tolist():
            for field in POWERS:
                target = Target(field, position, et)
                if names[position] and uses[names[position]] == 1:
                    known.setdefault(f"{names[position]}_{field}", target)
                known[f"{et}_{net[et].index[position]}_{field}"] = target
    units = system.units
    for alias, unit in unit_aliases(units).items():
        own = source_data(units.curves.source[unit]) if units.is_uncertain[unit] else {}
        fields = tuple(field for field in WEATHER if field in own)
        fields += ("max_p_mw",) * bool(units.is_controllable[unit] or units.et[unit] == "ext_grid")
        fields += (PRICE,) * (not own and unit not in units.curves.kink_owner)
        known |= {f"{alias}_{field}": Target(field, unit) for field in fields}
    return known


def _explain(net: Net, system: System, header: str) -> Complaint | None:
    """For a column that the element has, but that has no effect on it."""
    if header == RESERVE.field:
        return "a study holds no reserve", "Use schedule, or leave the column out"
    if header.removesuffix(f"_{PRICE}") in unit_aliases(system.units).keys() - {header}:
        return "its cost is piecewise, or that of a farm", "Give it a polynomial cost"
    if not (parts := re.fullmatch(r"(.+?)_(max_p_mw|p_mw|q_mvar)", header)):
        return None
    element, field = parts.groups()
    if (unit := unit_aliases(system.units).get(element)) is not None and field in POWERS:
        problem = f"{system.units.label(unit)} is a unit, whose output the dispatch sets"
        return problem, f"Give the most that it can deliver as {element}.max_p_mw"
    if f"{element}_p_mw" in _known_columns(net, system):
        return "the element is not dispatched, so it has no limit", f"Give {element}.p_mw"
    return None


def _impossible(system: System, target: Target, values: Floats) -> tuple[Flags, str]:
    if target.field in WEIBULL:
        return values <= 0, "Give a number above zero"
    if target.field in WEATHER:
        data = source_data(system.units.curves.source[target.position])
        faults = [next(source_faults(data | {target.field: value}), None) for value in values]
        _, problem, remedy = next(filter(None, faults), ("", "", ""))
        return np.array([each is not None for each in faults]), f"{problem.capitalize()}. {remedy}"
    if target.field != "max_p_mw":
        return (values < 0) & (target.table in ("net", "reserve")), "Give zero or more"
    units, unit = system.units, target.position
    least_mw = units.window_mw[unit, 0]
    most_mw = units.curves.source[unit, RATED_MW] or np.inf
    remedy = f"Give at least {least_mw:g} MW, which the unit's other limits make it deliver"
    if np.isfinite(most_mw):
        remedy = f"Give from {least_mw:g} MW to the farm's rating of {most_mw:g} MW"
    return (values < least_mw) | (values > most_mw), remedy


def _check_demand(table: Table, system: System, targets: list[Target], values: Floats) -> None:
    if DEMAND in targets:
        for row, own in enumerate(values):
            if not _load_scale(system, dict(zip(targets, own, strict=True))) >= 0:
                problem = "the loads without a column of their own cannot make up this total"
                table.add_fault(row, DEMAND.field, problem, "Correct it, or leave the column out")
    table.faults.raise_any()


def is_fixed(system: System, et: str) -> Flags:
    """The rows of a net's table that are supplied and not dispatched."""
    elements, units = system.grid.elements[et], system.units
    return (elements.node >= 0) & ~np.isin(elements.index, units.element[units.et == et])


def at_highest_limits(net: Net, system: System, profile: Profile) -> Net:
    """The net with each unit at its highest max_p_mw, at which its data must be complete."""
    limits = [
        (system.units.keys[target.position], column.max())
        for target, column in zip(profile.targets, profile.values.T, strict=True)
        if target.field == "max_p_mw"
    ]
    net = copy.deepcopy(net) if limits else net
    for (et, element), max_p_mw in limits:
        net[et].loc[element, "max_p_mw"] = max_p_mw
    return net


def system_for(system: System, row: dict[Target, float]) -> System:
    """The system in one row of a profile. A load's own column wins over the totals."""
    grid, units = system.grid, system.units
    demand_mva = grid.demand_mva.copy()
    for et, sign in (("load", 1), ("sgen", -1)):
        elements, chosen, powers = (
            grid.elements[et],
            is_fixed(system, et),
            powers_in(system, row, et),
        )
        change_mva = powers["p_mw"] - elements.p_mw + 1j * (powers["q_mvar"] - elements.q_mvar)
        np.add.at(demand_mva, elements.node[chosen], sign * (change_mva * elements.scaling)[chosen])
    farms, range_mw = units.curves.source.copy(), units.p_range_mw.copy()
    polynomial = units.curves.polynomial.copy()
    for (field, unit, _), value in row.items():
        if field in WEATHER:
            farms[unit] = source_row(source_data(farms[unit]) | {field: value})
        elif field == "max_p_mw":
            range_mw[unit, 1] = value
        elif field == PRICE:
            polynomial[unit, 1] = value
    curves = units.curves._replace(source=farms, polynomial=polynomial)
    units = replace(units, p_range_mw=range_mw, curves=curves)
    return replace(system, units=units, grid=grid.with_demand(demand_mva))


def powers_in(system: System, row: dict[Target, float], et: str) -> dict[str, Floats]:
    """p_mw and q_mvar of a table of the net in one row. They count only where `is_fixed`."""
    elements, scale = system.grid.elements[et], _load_scale(system, row) if et == "load" else 1.0
    powers = {"p_mw": elements.p_mw * scale, "q_mvar": elements.q_mvar * scale}
    for target, value in row.items():
        if target.table == et:
            powers[target.field][target.position] = value
    return powers


def _load_scale(system: System, row: dict[Target, float]) -> float:
    """Of the loads without a column of their own. NaN if no scale gives the row's demand."""
    if DEMAND not in row:
        return row.get(LOAD_SCALE, 1.0)
    loads, is_scaled = system.grid.elements["load"], is_fixed(system, "load")
    left_mw = row[DEMAND]
    for (field, position, table), p_mw in row.items():
        if (table, field) == ("load", "p_mw"):
            is_scaled[position] = False
            left_mw -= p_mw * loads.scaling[position]
    if stored_mw := (loads.p_mw * loads.scaling)[is_scaled].sum():
        return float(left_mw / stored_mw)
    return 1.0 if np.isclose(left_mw, 0, atol=1e-6) else np.nan
