"""The order in time of a profile's rows, and how long each lasts."""

from datetime import date
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints, rows_of
from ceed_pp.errors import Faults, InputError, error_in, some_of, warn
from ceed_pp.io.tables.reading import Table
from ceed_pp.io.timestamps import DAY_S, HOUR_S, REMEDY, Stamps, read_stamps

TIMESTAMP_COLUMNS = ("time", "timestamp", "datetime")
TIME_COLUMNS = (*TIMESTAMP_COLUMNS, "date", "hour")
DURATION = "duration_h"
_CLOCK_CHANGE_MONTHS, _FRIDAY, _LATEST_CLOCK_CHANGE_H = (3, 4, 9, 10, 11), 4, 4
_INCLUSIVE_ENDS_S = (1, 60, DAY_S)  # as in 00:00 - 00:59, which lasts an hour


class Timeline(NamedTuple):
    order: Ints  # the rows, from the earliest to the latest
    duration_h: Floats  # by row, in the table's own order


class _Starts(NamedTuple):
    """In the table's order, or in the reverse one if its newest row comes first."""

    row: Ints
    time_s: Floats
    stated_s: Floats  # the length of each row's interval, or NaN


def read_timeline(table: Table, is_coupled: bool) -> Timeline:
    """A row lasts until the next begins. Rows whose labels are no times last one hour.

    Coupled periods need an order in time, and the caller sorts them.
    """
    given_h = _given_durations_h(table) if DURATION in table else None
    try:
        stamps = _stamps(table)
    except InputError as error:
        if given_h is None and len(table) > 1:
            raise
        if is_coupled and len(table) > 1:
            first = error.faults[0]
            warn(f"{table.place}, row {first.row}: {first.problem}, so the rows keep their order")
        stamps = None
    starts = _starts(table, stamps) if stamps and not _is_chained(stamps, given_h) else None
    if starts is None:
        return Timeline(np.arange(len(table)), np.ones(len(table)) if given_h is None else given_h)
    lines, steps_s = np.array(table.lines)[starts.row], np.diff(starts.time_s)
    by_time = np.argsort(starts.time_s, kind="stable")
    is_repeat = np.diff(starts.time_s[by_time]) == 0
    if is_repeat.any() and (steps_s < 0).any():
        if is_coupled and given_h is None:
            problem = "the times go back and repeat, so the rows' order is unclear"
            remedy = f"Give each row its own time, or its length in a column {DURATION}"
            raise error_in(table.place, problem, remedy, row=lines[1:][steps_s < 0][0])
        order = np.arange(len(table))
    else:
        order = starts.row[by_time]
    _warn_of_order(table, order, is_coupled)
    if given_h is not None:
        return Timeline(order, given_h)
    if is_repeat.any():
        usual_h = _usual_s(starts) / HOUR_S
        rows = some_of(lines[by_time][1:][is_repeat])
        warn(f"{table.place}, row {rows}: the time repeats, so every row counts as {usual_h:g} h")
        return Timeline(order, np.full(len(table), usual_h))
    lengths_s = _lengths_s(table, rows_of(starts, by_time))
    return Timeline(order, lengths_s[np.argsort(order)] / HOUR_S)


def _given_durations_h(table: Table) -> Floats:
    lengths_h = table.numbers(DURATION, required=True)
    for row in np.flatnonzero(lengths_h <= 0).tolist():
        problem = f"{lengths_h[row]:g} is not possible"
        table.add_fault(row, DURATION, problem, "Give a time above zero")
    table.faults.raise_any()
    return lengths_h


def _warn_of_order(table: Table, order: Ints, is_coupled: bool) -> None:
    if len(earlier := np.flatnonzero(np.diff(np.argsort(order)) < 0)):
        outcome = "they are sorted by time" if is_coupled else "a study lists them as they stand"
        line = table.lines[earlier[0] + 1]
        warn(f"{table.place}, row {line}: the rows are out of time order, and {outcome}")


def _stamps(table: Table) -> Stamps | None:
    """One column with date and time, or else the date of one and the time of another."""
    found, faults = [], Faults()
    for column in TIME_COLUMNS:
        with faults.collecting():
            if column in table and (stamps := read_stamps(table, column)):
                found.append(stamps)
    for stamps in found:
        if stamps.day.any() and stamps.clock_s[:, 0].any():
            return stamps
    faults.raise_any()
    if not found:
        return None
    dated = max(found, key=lambda stamps: stamps.day.any())
    timed = max(found, key=lambda stamps: stamps.clock_s[:, 0].any())
    if dated.day.any() and (is_late := timed.clock_s[:, 0] > DAY_S + HOUR_S).any():
        problem = "its time lies beyond the end of its date"
        raise error_in(table.place, problem, REMEDY, row=table.lines[int(is_late.argmax())])
    offset_s = np.where(np.isnan(timed.offset_s), dated.offset_s, timed.offset_s)
    return Stamps(dated.day, timed.clock_s, offset_s)


def _is_chained(stamps: Stamps, given_h: Floats | None) -> bool:
    """Whether each clock time is the end of the row before, on whatever day."""
    if given_h is None or stamps.day.any():
        return False
    surplus_s = np.diff(stamps.clock_s[:, 0]) - (given_h[:-1] * HOUR_S).round()
    return not (surplus_s % DAY_S).any()


def _starts(table: Table, stamps: Stamps) -> _Starts:
    local_s = DAY_S * stamps.day[:, None] + stamps.clock_s
    start_s, end_s = (local_s - _offsets_s(local_s, stamps.offset_s)).T
    is_clock = not stamps.day.any() and start_s.max() <= DAY_S + HOUR_S
    row = np.arange(len(table))
    if _is_newest_first(start_s, is_clock):
        row = row[::-1]
    starts = _Starts(row, start_s[row], (end_s - start_s)[row])
    if is_clock:
        return starts._replace(time_s=_past_midnight(starts.time_s))
    if not stamps.day.any():
        return starts
    return _without_clock_changes(table, starts, stamps)


def _offsets_s(local_s: Floats, offset_s: Floats) -> Floats:
    """ENTSO-E names the zone only around a change of the clock. It holds until the next one."""
    is_given = ~np.isnan(local_s + offset_s)
    if not is_given.any():
        return np.zeros(local_s.shape)
    by_time = np.argsort((local_s - offset_s)[is_given], kind="stable")
    reached_s = np.maximum.accumulate(local_s[is_given][by_time])
    latest = (np.searchsorted(reached_s, local_s, side="right") - 1).clip(min=0)
    return np.where(is_given, offset_s, offset_s[is_given][by_time][latest])


def _is_newest_first(start_s: Floats, is_clock: bool) -> bool:
    steps_s = np.diff(start_s)
    if is_clock:  # a long step may pass midnight either way
        steps_s = steps_s[np.abs(steps_s) < DAY_S / 2]
    return bool(np.sign(steps_s).sum() < 0)


def _past_midnight(clock_s: Floats) -> Floats:
    """A clock starts again at midnight, unless these are the shuffled rows of one day."""
    days = np.cumsum(np.diff(clock_s, prepend=clock_s[0]) <= -DAY_S / 2)
    time_s = clock_s + DAY_S * days
    is_one_day = len(np.unique(clock_s)) == len(clock_s) and (np.diff(time_s) < 0).any()
    return clock_s if is_one_day and np.ptp(clock_s) <= np.ptp(time_s) else time_s


def _usual_s(starts: _Starts) -> float:
    steps_s = np.diff(np.unique(starts.time_s))
    if not len(steps_s):
        return float(starts.stated_s[0]) if starts.stated_s[0] > 0 else HOUR_S
    lengths_s, counts = np.unique(steps_s, return_counts=True)
    return float(lengths_s[counts.argmax()])


def clock_may_change(day: date, hour: float) -> bool:
    """Daylight saving starts and ends on a weekend's night in spring or autumn."""
    is_night = not _LATEST_CLOCK_CHANGE_H < hour < 23
    return is_night and day.month in _CLOCK_CHANGE_MONTHS and day.weekday() >= _FRIDAY


def _without_clock_changes(table: Table, starts: _Starts, stamps: Stamps) -> _Starts:
    """In local times, a step that is an hour off at a change of the clock lasts as usual."""
    usual_s, steps_s = _usual_s(starts), np.diff(starts.time_s)
    is_local = np.isnan(stamps.offset_s[starts.row, 0])
    is_change: Flags = (np.abs(steps_s - usual_s) == HOUR_S) & (is_local[:-1] | is_local[1:])
    for step in np.flatnonzero(is_change):
        row = starts.row[step + 1]
        day, hour = date.fromordinal(int(stamps.day[row])), stamps.clock_s[row, 0] / HOUR_S
        is_change[step] = clock_may_change(day, hour)
    # Shuffled rows also have such steps, but a clock changes only twice a year.
    if not is_change.any() or (steps_s[~is_change] < 0).any():
        return starts
    rows = some_of(np.array(table.lines)[starts.row[1:][is_change]])
    warn(f"{table.place}, row {rows}: the clock's jump is taken as daylight saving")
    time_s = np.append(0.0, np.cumsum(np.where(is_change, usual_s, steps_s)))
    stated_s = np.where(np.append(is_change, False), usual_s, starts.stated_s)
    return _Starts(starts.row, time_s, stated_s)


def _lengths_s(table: Table, starts: _Starts) -> Floats:
    """Of rows in time order. The last lasts as long as its interval, or else as the one before."""
    steps_s, usual_s = np.diff(starts.time_s), _usual_s(starts)
    stated_s, lines = starts.stated_s, np.array(table.lines)[starts.row[:-1]]
    if len(steps_s) and (gap_s := np.median(steps_s - stated_s[:-1])) in _INCLUSIVE_ENDS_S:
        stated_s = stated_s + gap_s
    is_interval = ~np.isnan(stated_s[:-1])
    if (is_long := ~is_interval & (steps_s > 1.5 * usual_s)).any():
        warn(
            f"{table.place}, row {some_of(lines[is_long])} lasts until the next time, up to "
            f"{steps_s[is_long].max() / HOUR_S:g} h, though most rows last {usual_s / HOUR_S:g} h. "
            "Add any missing rows"
        )
    if (is_off := is_interval & (steps_s != stated_s[:-1])).any():
        warn(
            f"{table.place}, row {some_of(lines[is_off])}: its interval does not end where the "
            "next one starts, and it lasts until then. Add any missing rows"
        )
    last_s = steps_s[-1] if len(steps_s) else HOUR_S
    return np.append(steps_s, stated_s[-1] if stated_s[-1] > 0 else last_s)
