"""Reads a profile: one row of loads, availabilities and wind statistics for each dispatch."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.common.spelling import normalised
from ceed_pp.errors import some_of, warn
from ceed_pp.io.durations import DURATION, TIME_COLUMNS, TIMESTAMP_COLUMNS, read_timeline
from ceed_pp.io.profiles.rows import (
    DEMAND,
    LOAD_SCALE,
    NO_UNIT,
    POWER_TABLES,
    POWERS,
    RESERVE,
    SCALING,
    WEATHER,
    Profile,
    Row,
    Target,
    follows_power,
    load_scale,
    unit_of_rows,
)
from ceed_pp.io.profiles.stored import ProfileSource, as_table
from ceed_pp.io.tables.headers import Complaint, Vocabulary, alias_spellings, unit_aliases
from ceed_pp.io.tables.layout import looks_like_time
from ceed_pp.io.tables.reading import Table, TableFormat, read_table
from ceed_pp.network.assumptions import PRICE
from ceed_pp.network.columns import MUST_RUN, WEIBULL
from ceed_pp.network.grid import NO_NODE
from ceed_pp.network.sources import RATED_MW, source_data, source_faults
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net, numbers

LABEL_COLUMNS = (*TIME_COLUMNS, "label")
_TOTALS = "load total_load actual_total_load system_load total_demand system_demand pd p_d"
_ALIASES = {f"{name}_mw": "demand_mw" for name in _TOTALS.split()} | {"mtu": "time"}
_INDEX_TIME = "datetime"
FAR_ABOVE = 10  # times a rating
# A negative power within this share of a unit's size counts as zero. SimBench's wind has -1e-5.
NOISE = 1e-4


def read_profile(
    source: ProfileSource,
    net: Net,
    system: System,
    table_format: TableFormat | None,
    is_coupled: bool = False,
) -> Profile:
    """Only a profile of coupled periods may ask for reserve, and its rows are sorted by time."""
    by_header = _known_columns(net, system) | ({RESERVE.field: RESERVE} if is_coupled else {})
    spelling = {normalised(header): header for header in by_header}
    known = {name: by_header[header] for name, header in spelling.items()}
    vocabulary = Vocabulary(
        dict.fromkeys(("time", *known, DURATION, *LABEL_COLUMNS)),
        LABEL_COLUMNS,
        _ALIASES,
        explain=partial(_explain, system, spelling),
        spelling=spelling,
    )
    source = as_table(source, net)
    table = read_table(source, vocabulary, table_format)
    label_columns = [column for column in table.cells if column in LABEL_COLUMNS]
    if isinstance(source, pd.DataFrame):
        of_index = {normalised(name) for name in source.index.names}
        label_columns = [column for column in label_columns if column not in of_index]
        _add_index_times(table, source.index)
    targets, values = _read_columns(table, net, system, known, is_coupled)
    _check_demand(table, system, targets, values)
    if not targets:
        warn(f"{table.place} sets no load and no wind, so every row is the same dispatch")
    times = _joined(table, [column for column in table.cells if column in LABEL_COLUMNS])
    column_times = _joined(table, label_columns)
    order, duration_h = read_timeline(table, is_coupled)
    if not is_coupled:
        return Profile(times, targets, values, duration_h, column_times, order)
    times, column_times = ([labels[row] for row in order] for labels in (times, column_times))
    return Profile(times, targets, values[order], duration_h[order], column_times, np.sort(order))


def _read_columns(
    table: Table, net: Net, system: System, known: dict[str, Target], is_coupled: bool
) -> tuple[list[Target], Floats]:
    """The targets of the columns that have an effect, and their values by row."""
    unit_of = {et: unit_of_rows(system, et) for et in POWER_TABLES}
    columns, idle = {}, []
    set_by: dict[Target, str] = {}
    for header in table.cells:
        if header not in known:
            continue
        target, values = known[header], table.numbers(header, required=True)
        unit = target.position if target.table == "unit" else NO_UNIT
        if target.table in POWER_TABLES:
            if system.grid.elements[target.table].node[target.position] == NO_NODE:
                idle.append(table.spelling[header])
                continue
            unit = unit_of[target.table][target.position]
        subject = _subject(system, target, unit)
        if subject in set_by:
            problem = f"it sets the same as {table.spelling[set_by[subject]]}"
            table.add_column_fault(header, problem, "Keep one")
        set_by[subject] = header
        if unit != NO_UNIT and _is_available_power(system, target, unit):
            values = _without_negative_noise(values, net, *system.units.keys[unit])
            if target.field == "p_mw":
                _warn_of_kilowatts(values, net, *system.units.keys[unit])
        is_bad, remedy = _impossible(system, target, unit, values, is_coupled)
        for row in np.flatnonzero(is_bad).tolist():
            table.add_fault(row, header, f"{values[row]:g} is not possible", remedy)
        is_zero_q = target.field == "q_mvar" and unit != NO_UNIT and not values.any()
        if is_zero_q and not system.units.q_range_mvar[unit].any():
            continue  # the unit's Q is zero anyway
        columns[target] = values
    table.faults.raise_any()
    if idle:
        warn(f"{table.place}, column {some_of(idle)}: no effect, since the element is not supplied")
    return list(columns), np.reshape(list(columns.values()), (len(columns), len(table))).T.copy()


def _subject(system: System, target: Target, unit: int) -> Target:
    """Two columns with the same subject contradict each other."""
    if unit != NO_UNIT and target.field == "p_mw":
        return Target("forecast_mw" if system.units.has_forecast[unit] else "max_p_mw", unit)
    return DEMAND if target == LOAD_SCALE else target


def _is_available_power(system: System, target: Target, unit: int) -> bool:
    units = system.units
    if target.field in ("p_mw", SCALING):
        return bool(units.is_curtailable[unit] or units.has_forecast[unit])
    return target.field in ("max_p_mw", "forecast_mw") and units.p_range_mw[unit, 0] >= 0


def _warn_of_kilowatts(p_mw: Floats, net: Net, et: str, element: int) -> None:
    sn_mva = numbers(net[et], "sn_mva")[net[et].index.get_loc(element)]
    if 0 < FAR_ABOVE * sn_mva < p_mw.max():
        warn(
            f"{et} {element} has {sn_mva:g} MVA, but up to {p_mw.max():g} MW in the profile. "
            "Is it in kW?"
        )


def _without_negative_noise(values: Floats, net: Net, et: str, element: int) -> Floats:
    row = net[et].index.get_loc(element)
    sizes = [numbers(net[et], column, 0.0)[row] for column in ("sn_mva", "p_mw", "max_p_mw")]
    noise = NOISE * np.nanmax(np.abs([*sizes, values.max()]))
    return np.where((values < 0) & (values >= -noise), 0.0, values)


def _add_index_times(table: Table, index: pd.Index) -> None:
    """An index counts if it holds times, whatever its name."""
    for level in map(index.get_level_values, range(index.nlevels)):
        time_columns = [name for name in TIME_COLUMNS if name in table]
        holds_times = isinstance(level, pd.PeriodIndex) or any(map(looks_like_time, level))
        if str(level.name) in map(table.headers.get, time_columns):
            continue
        if holds_times and not set(time_columns) & set(TIMESTAMP_COLUMNS):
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
    for et in POWER_TABLES:
        names = [name if isinstance(name, str) else "" for name in net[et]["name"]]
        uses = Counter(map(normalised, names))
        for position, powers in enumerate(_power_fields(system, et)):
            name = names[position]
            for field in powers:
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
        if unit < system.regulating_units:
            fields.append("vm_pu")
        known |= {f"{spellings[alias]}.{field}": Target(field, unit) for field in fields}
    return known


def _power_fields(system: System, et: str) -> Iterator[tuple[str, ...]]:
    """By row of a net's table. A unit has only those that the dispatch does not choose."""
    units, follows = system.units, follows_power(system.units)
    keeps_power_factor = units.q_range_mvar[:, 0] == units.q_range_mvar[:, 1]
    for curve, unit in enumerate(units.capability.unit):
        keeps_power_factor[unit] = not np.diff(units.capability.points_of(curve)[:, 1:]).any()
    for unit in unit_of_rows(system, et).tolist():
        if unit != NO_UNIT and not follows[unit]:
            yield ()
        elif et != "gen" and (unit == NO_UNIT or keeps_power_factor[unit]):
            yield (*POWERS, SCALING)
        else:
            yield "p_mw", SCALING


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
    elif field == PRICE:
        return "its cost is piecewise, or that of a farm", "Give it a polynomial cost"
    elif field == MUST_RUN:
        return "it holds for all periods", f"Set the column {MUST_RUN} of net.{units.et[unit]}"
    elif field == "q_mvar" and f"{element}_p_mw" in spelling:
        return f"the dispatch sets the Q of {units.label(unit)}", "Leave the column out"
    elif limit := spelling.get(f"{element}_max_p_mw"):
        problem = f"{units.label(unit)} is a unit, whose output the dispatch sets"
        return problem, f"Give the most that it can deliver as {limit}"
    else:
        by_index = f"{units.et[unit]}.{units.element[unit]}.p_mw"
        power = spelling.get(f"{element}_p_mw", by_index)
        if field == "p_mw":
            return "its name is shared, or is no text", f"Give {power}"
        problem = f"{units.label(unit)} is not controllable, so its limits have no effect"
        return problem, f"Make it controllable, or give its output as {power}"
    return None


def _impossible(
    system: System, target: Target, unit: int, values: Floats, is_coupled: bool
) -> tuple[Flags, str]:
    if target.field in WEIBULL:
        return values <= 0, "Give a number above zero"
    if target.field == "vm_pu":
        return (values < 0.5) | (values > 1.5), "Give it per unit, from 0.5 to 1.5"
    if target.table in POWER_TABLES and unit != NO_UNIT:
        if not _is_available_power(system, target, unit):
            return np.zeros(len(values), dtype=bool), ""
        stored = system.grid.elements[target.table]
        factor = (stored.p_mw if target.field == SCALING else stored.scaling)[target.position]
        most_mw = system.units.curves.source[unit, RATED_MW] or np.inf
        remedy = "Give the power that is available, from zero up to any rating of a farm"
        return (values < 0) | (values * factor > most_mw), remedy
    if target.field in WEATHER:
        data = source_data(system.units.curves.source[target.position])
        faults = [next(source_faults(data | {target.field: value}), None) for value in values]
        _, problem, remedy = next(filter(None, faults), ("", "", ""))
        is_faulty = np.array([fault is not None for fault in faults])
        return is_faulty, f"{problem.capitalize()}. {remedy}"
    if target.field != "max_p_mw":
        return (values < 0) & (target in (DEMAND, LOAD_SCALE, RESERVE)), "Give zero or more"
    units = system.units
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
            if not load_scale(system, Row(targets, row_values)) >= 0:
                problem = "the loads without a column of their own cannot make up this total"
                table.add_fault(row, DEMAND.field, problem, "Correct it, or leave the column out")
    table.faults.raise_any()
