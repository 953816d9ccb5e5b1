"""Reads a profile: one row of loads, availabilities and wind statistics for each dispatch."""

import copy
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.errors import warn
from ceed_pp.io.durations import DURATION, TIME_COLUMNS, read_timeline
from ceed_pp.io.tables.headers import (
    Complaint,
    Vocabulary,
    alias_spellings,
    normalised,
    unit_aliases,
)
from ceed_pp.io.tables.layout import looks_like_time
from ceed_pp.io.tables.reading import Table, TableFormat, TableSource, read_table
from ceed_pp.network.columns import LOGNORMAL, MUST_RUN, WEIBULL
from ceed_pp.network.sources import RATED_MW, source_data, source_faults, source_row
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net

LABEL_COLUMNS = (*TIME_COLUMNS, "label")
WEATHER = (*WEIBULL, *LOGNORMAL, "forecast_mw", "forecast_std_mw")
POWERS = ("p_mw", "q_mvar")
PRICE = "cp1_eur_per_mw"
_TOTALS = "load total_load actual_total_load system_load total_demand system_demand pd p_d"
_ALIASES = {f"{name}_mw": "demand_mw" for name in _TOTALS.split()} | {"mtu": "time"}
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
    order: Ints  # the rows, from the earliest to the latest


ONE_ROW = Profile([""], [], np.zeros((1, 0)), np.ones(1), [""], np.arange(1))


def read_profile(
    source: TableSource,
    net: Net,
    system: System,
    table_format: TableFormat | None,
    is_coupled: bool = False,
) -> Profile:
    """Only a profile of coupled periods may ask for reserve, and its rows are sorted by time."""
    spelt = _known_columns(net, system) | ({RESERVE.field: RESERVE} if is_coupled else {})
    spelling = {normalised(header): header for header in spelt}
    known = {name: spelt[header] for name, header in spelling.items()}
    vocabulary = Vocabulary(
        dict.fromkeys((*TIME_COLUMNS[:1], *known, DURATION, *LABEL_COLUMNS)),
        LABEL_COLUMNS,
        _ALIASES,
        explain=partial(_explain, system, spelling),
        spelling=spelling,
    )
    source = source.to_frame() if isinstance(source, pd.Series) else source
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
            table.add_column_fault(
                header, f"it sets the same as {spelling[earlier[0]]}", "Keep one"
            )
        is_bad, remedy = _impossible(system, target, values[:, place], is_coupled)
        for row in np.flatnonzero(is_bad).tolist():
            table.add_fault(row, header, f"{values[row, place]:g} is not possible", remedy)
    table.faults.raise_any()
    _check_demand(table, system, targets, values)
    if not targets:
        warn(f"{table.place} sets no load and no wind, so every row is the same dispatch")
    times = _joined(table, [column for column in table.cells if column in LABEL_COLUMNS])
    column_times, (order, duration_h) = _joined(table, own_labels), read_timeline(table, is_coupled)
    if not is_coupled:
        return Profile(times, targets, values, duration_h, column_times, order)
    times, column_times = ([labels[row] for row in order] for labels in (times, column_times))
    return Profile(times, targets, values[order], duration_h[order], column_times, np.sort(order))


def _add_index_times(table: Table, index: pd.Index) -> None:
    """An index counts if it holds times, whatever its name."""
    for level in map(index.get_level_values, range(index.nlevels)):
        time_columns = [name for name in TIME_COLUMNS if name in table]
        holds_times = isinstance(level, pd.PeriodIndex) or any(map(looks_like_time, level))
        if str(level.name) in map(table.headers.get, time_columns):
            continue
        if holds_times and not set(time_columns) & set(TIME_COLUMNS[:3]):
            table.cells = {_INDEX_TIME: list(level), **table.cells}
            table.headers = {_INDEX_TIME: str(level.name), **table.headers}
        elif DURATION in table:
            continue
        elif holds_times and not any(map(looks_like_time, table.cells[time_columns[0]])):
            warn(
                f"{table.place}: the times of its index are not read, since it has a column "
                f"{time_columns[0]}. Name that one `label`"
            )
        elif not time_columns and _may_be_time(level):
            warn(
                f"{table.place}: its index has no unit that we know, so each row lasts one hour. "
                "Give it in hours, and name it `hour`"
            )


def _may_be_time(level: pd.Index) -> bool:
    is_named_so = re.match(r"min|sec|day|[tsh]$", str(level.name), re.IGNORECASE)
    return level.dtype.kind == "f" or (level.dtype.kind in "iu" and bool(is_named_so))


def _joined(table: Table, columns: list[str]) -> list[str]:
    parts = zip(*map(table.texts, columns), strict=True)
    return [" ".join(row) for row in parts] or [""] * len(table)


def _known_columns(net: Net, system: System) -> dict[str, Target]:
    """A header is an element's name, or its table and index, and then the column."""
    known = {target.field: target for target in (DEMAND, LOAD_SCALE)}
    for et in ("load", "sgen"):
        names = [name if isinstance(name, str) else "" for name in net[et]["name"]]
        uses = Counter(map(normalised, names))
        for position in np.flatnonzero(is_fixed(system, et)).tolist():
            name = names[position]
            for field in POWERS:
                target = Target(field, position, et)
                if normalised(name) and uses[normalised(name)] == 1:
                    known.setdefault(f"{name}.{field}", target)
                known[f"{et}.{net[et].index[position]}.{field}"] = target
    units, spellings = system.units, alias_spellings(system.units, ".")
    for alias, unit in unit_aliases(units).items():
        farm = source_data(units.curves.source[unit]) if units.is_uncertain[unit] else {}
        fields = [field for field in WEATHER if field in farm]
        if units.is_controllable[unit] or units.et[unit] == "ext_grid":
            fields.append("max_p_mw")
        if not farm and unit not in units.curves.kink_owner:
            fields.append(PRICE)
        known |= {f"{spellings[alias]}.{field}": Target(field, unit) for field in fields}
    return known


def _explain(system: System, spelling: dict[str, str], header: str) -> Complaint | None:
    """For a column that the element has, but that has no effect on it."""
    if header == RESERVE.field:
        return "a study holds no reserve", "Use schedule, or leave the column out"
    if not (parts := re.fullmatch(rf"(.+?)_(max_p_mw|p_mw|q_mvar|{PRICE}|{MUST_RUN})", header)):
        return None
    element, field = parts.groups()
    units = system.units
    if (unit := unit_aliases(units).get(element)) is None:
        if field == "max_p_mw" and (power := spelling.get(f"{element}_p_mw")):
            return "the element is not dispatched, so it has no limit", f"Give {power}"
        if re.fullmatch(r"storage_\d+", element):
            remedy = "Model it as a load, or make it controllable in a schedule"
            return "a profile cannot set the power of a store", remedy
    elif field == PRICE:
        return "its cost is piecewise, or that of a farm", "Give it a polynomial cost"
    elif field == MUST_RUN:
        return "it holds for all periods", f"Set the column {MUST_RUN} of net.{units.et[unit]}"
    elif limit := spelling.get(f"{element}_max_p_mw"):
        problem = f"{units.label(unit)} is a unit, whose output the dispatch sets"
        return problem, f"Give the most that it can deliver as {limit}"
    else:
        problem = f"{units.label(unit)} is not controllable, and keeps its stored output"
        return problem, "Make it controllable, and give its max_p_mw"
    return None


def _impossible(
    system: System, target: Target, values: Floats, is_coupled: bool
) -> tuple[Flags, str]:
    if target.field in WEIBULL:
        return values <= 0, "Give a number above zero"
    if target.field in WEATHER:
        data = source_data(system.units.curves.source[target.position])
        faults = [next(source_faults(data | {target.field: value}), None) for value in values]
        _, problem, remedy = next(filter(None, faults), ("", "", ""))
        is_faulty = np.array([fault is not None for fault in faults])
        return is_faulty, f"{problem.capitalize()}. {remedy}"
    if target.field != "max_p_mw":
        return (values < 0) & (target.table in ("net", "reserve")), "Give zero or more"
    units, unit = system.units, target.position
    least_mw = units.window_mw[unit, 0]
    most_mw = units.curves.source[unit, RATED_MW] or np.inf
    remedy = f"Give at least {least_mw:g} MW, which the unit's other limits make it deliver"
    if is_coupled and least_mw > 0:
        remedy += ". With commit=True (--commit), a unit that can stop is off in such a period"
    if np.isfinite(most_mw):
        remedy = f"Give from {least_mw:g} MW to the farm's rating of {most_mw:g} MW"
    return (values < least_mw) | (values > most_mw), remedy


def _check_demand(table: Table, system: System, targets: list[Target], values: Floats) -> None:
    if DEMAND in targets:
        for row, row_values in enumerate(values):
            if not _load_scale(system, dict(zip(targets, row_values, strict=True))) >= 0:
                problem = "the loads without a column of their own cannot make up this total"
                table.add_fault(row, DEMAND.field, problem, "Correct it, or leave the column out")
    table.faults.raise_any()


def is_fixed(system: System, et: str) -> Flags:
    """The rows of a net's table that are supplied and not dispatched."""
    elements, units = system.grid.elements[et], system.units
    return (elements.node >= 0) & ~np.isin(elements.index, units.element[units.et == et])


def at_highest_values(net: Net, system: System, profile: Profile) -> Net:
    """The net as far as the profile takes it, which is the one whose data must be complete.

    Each unit has its highest max_p_mw, and an idle load or sgen that the profile uses has power.
    """
    cells = []
    for (field, position, table), column in zip(profile.targets, profile.values.T, strict=True):
        if field == "max_p_mw" and column.max() >= system.units.p_range_mw[position, 0]:
            cells.append((*system.units.keys[position], field, column.max()))
        elif field in POWERS and column.any():
            elements = system.grid.elements[table]
            if not (elements.p_mw[position] or elements.q_mvar[position]):
                cells.append((table, elements.index[position], field, np.abs(column).max()))
    net = copy.deepcopy(net) if cells else net
    for et, element, field, value in cells:
        net[et].loc[element, field] = value
    return net


def loads_mw(system: System, profile: Profile) -> Iterator[Floats]:
    """For each row, what the rows of net.load draw. Those that are dispatched draw their most."""
    is_given, loads = is_fixed(system, "load"), system.grid.elements["load"]
    most_mw = system.load_mw(system.units.p_range_mw[:, 1])
    for values in profile.values:
        p_mw = powers_in(system, dict(zip(profile.targets, values, strict=True)), "load")["p_mw"]
        yield np.where(is_given, p_mw * loads.scaling, most_mw)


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
    grid, reserve_mw = grid.with_demand(demand_mva), row.get(RESERVE, 0.0)
    return replace(system, units=units, grid=grid, reserve_mw=reserve_mw)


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
