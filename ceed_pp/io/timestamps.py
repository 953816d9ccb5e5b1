"""Reads a column of times: timestamps, intervals, clock times, pandas' periods or hours."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats
from ceed_pp.errors import Fault, InputError, warn
from ceed_pp.io.tables.layout import looks_like_time
from ceed_pp.io.tables.reading import Table

HOUR_S, DAY_S = 3600, 86_400
ZONE_OFFSET_H = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "WEST", "BST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    **{"EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_WESTERN_OFFSET = re.compile(r"-((0\d|1[0-2]):00|0[2349]:30)")
_MOMENT = r"""
    (?: (?P<date>\d{4}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)) (?!\d) [T\ ,]*
      | (?P<days>\d+)\ days?,?\ * )?
    (?: (?P<clock>\d\d?(?::[0-5]\d(?::[0-5]\d(?:\.\d+)?)? | (?=\ ?[AP]M))) \ ?(?P<half>[AP]M)?
        \ ?\(? (?P<zone>[A-Z]{1,5})? (?P<offset>[-+]\d\d?(?::?\d\d)?)?? \)? )?
"""
_END = _MOMENT.replace("(?P<", "(?P<end_")
_INSTANT = re.compile(_MOMENT, re.IGNORECASE | re.VERBOSE)
_INTERVAL = re.compile(
    rf"{_MOMENT} (?<=.) (?:\ *[-/\u2013\u2014]\ *|\ to\ ) (?=\d) {_END}", re.IGNORECASE | re.VERBOSE
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +(?!\d\d?:)", re.IGNORECASE)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAMED_MONTH = re.compile(
    rf"\b(?:(?P<before>\d\d?)[-. ]+)?(?P<month>{'|'.join(_MONTHS)})[a-z]*[-. ]+"
    r"(?(before)|(?P<after>\d\d?),? +)",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[T :]?(\d\d)(\d\d)(\d\d)?(Z)?)?")
_MONTH_OR_QUARTER = re.compile(r"[12]\d{3}(-(0[1-9]|1[0-2])|Q[1-4])")
_NUMBER = re.compile(r"(?P<value>-?\d+([.,]\d+)?)(?P<h> ?h)?")
_WHOLE_HOURS = re.compile(r"^([01]?\d|2[0-3]) ?[-\u2013] ?([01]?\d|2[0-4])( ?h)?$")
_NO_LABEL = re.compile(rf"-?\d|({'|'.join(_MONTHS)})[a-z]*\W*\d", re.IGNORECASE)
_SERIAL_ZERO, _SERIAL_DAYS = date(1899, 12, 30), (25_000, 75_000)  # a spreadsheet's dates
_LARGEST_COUNT = 1e6
REMEDY = (
    "Write times as 2026-03-29 14:15, or head hours with `hour`. "
    "Otherwise give each row's length in a column duration_h"
)


class Stamps(NamedTuple):
    """By row. Clock times are in seconds from the start of the row's day, as they are written."""

    day: Floats  # as ordinals; zeros without a date
    clock_s: Floats  # (rows, 2): its start, and its end or NaN
    offset_s: Floats  # (rows, 2): of those from UTC; NaN where none is given


class _Moment(NamedTuple):
    date: str
    clock_s: float
    zone: str
    offset: str


_NO_END = _Moment("", np.nan, "", "")


def read_stamps(table: Table, column: str) -> Stamps | None:
    """None if the column holds labels. Raises InputError if only some rows hold times."""
    cells = zip(table.cells[column], table.texts(column), strict=True)
    texts = [_in_standard_form(cell, text) for cell, text in cells]
    if column == "hour":
        texts = [_WHOLE_HOURS.sub(r"\1:00-\2:00", text) for text in texts]
    numbers = [found for text in texts if (found := _NUMBER.fullmatch(text))]
    if len(numbers) == len(texts):
        values = np.array([float(match["value"].replace(",", ".")) for match in numbers])
        return _from_numbers(
            table, column, values, column == "hour" or all(match["h"] for match in numbers)
        )
    spans = _spans(texts)
    if not any(spans):
        others = [row for row, text in enumerate(texts) if not _NUMBER.fullmatch(text)]
        for row in others:
            text = texts[row]
            if len(numbers) > len(others) or looks_like_time(text) or _NO_LABEL.match(text):
                raise _unreadable(table, column, row)
        return None
    if None in spans:
        raise _unreadable(table, column, spans.index(None))
    return _from_spans(table, column, [span for span in spans if span])


def _unreadable(table: Table, column: str, row: int, problem: str = "") -> InputError:
    text = table.texts(column)[row]
    problem = f"{text!r} {problem or 'cannot be read as a time'}" if text else "the time is empty"
    return InputError(Fault(table.place, table.lines[row], column, problem, REMEDY))


def _in_standard_form(cell: object, text: str) -> str:
    """A period becomes an interval, 2 Jan 2026 becomes 2.1.2026, and 20260102 is 2026-01-02."""
    if isinstance(cell, pd.Period) or _MONTH_OR_QUARTER.fullmatch(text):
        period = cell if isinstance(cell, pd.Period) else pd.Period(text)
        return " - ".join(str(edge.asfreq("s", "start")) for edge in (period, period + 1))
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, zone = compact.groups("")
        return f"{year}-{month}-{day} {hour or 0}:{minute or '00'}:{second or '00'}{zone}"
    return _NAMED_MONTH.sub(_with_month_number, _WEEKDAY.sub("", " ".join(text.split())))


def _with_month_number(found: re.Match[str]) -> str:
    return f"{found['before'] or found['after']}.{_MONTHS.index(found['month'].lower()) + 1}."


def _spans(texts: list[str]) -> list[tuple[_Moment, _Moment] | None]:
    """Each text's start and end, or None if it is no time."""
    instants = [_INSTANT.fullmatch(text) if text else None for text in texts]
    intervals = [_INTERVAL.fullmatch(text) for text in texts]
    unclear = [one for one, other in zip(instants, intervals, strict=True) if one and other]
    prefers_offsets = _are_offsets(unclear)
    spans: list[tuple[_Moment, _Moment] | None] = []
    for instant, interval in zip(instants, intervals, strict=True):
        if interval and not (instant and prefers_offsets):
            spans.append((_moment(interval), _moment(interval, "end_")))
        else:
            spans.append((_moment(instant), _NO_END) if instant else None)
    return spans


def _are_offsets(instants: list[re.Match[str]]) -> bool:
    """Whether 04:00-05:00 and its like end in an offset from UTC, and not in an interval's end.

    A place has at most two offsets, an hour apart, whereas an interval ends where another starts.
    """
    tails = {instant["offset"] for instant in instants}
    if len(tails) > 2 or not all(map(_WESTERN_OFFSET.fullmatch, tails)):
        return False
    if not all(instant["date"] for instant in instants):
        return False
    if len(tails) < 2:
        return True
    spans_s = {
        (_seconds(instant["clock"]), _seconds(instant["offset"][1:])) for instant in instants
    }
    (_, first_end_s), (last_start_s, _) = min(spans_s), max(spans_s)
    is_chained = len(spans_s) == 2 and first_end_s == last_start_s
    return np.ptp([end_s for _, end_s in spans_s]) == HOUR_S and not is_chained


def _seconds(clock: str) -> float:
    return sum(float(part) * HOUR_S / 60**place for place, part in enumerate(clock.split(":")))


def _moment(found: re.Match[str], side: str = "") -> _Moment:
    parts = {name: found[side + name] or "" for name in _INSTANT.groupindex}
    clock_s = round(_seconds(parts["clock"] or "0"))
    if parts["half"]:
        clock_s %= 12 * HOUR_S
        if parts["half"].upper() == "PM":
            clock_s += 12 * HOUR_S
    clock_s += DAY_S * int(parts["days"] or 0)
    return _Moment(parts["date"], clock_s, parts["zone"].upper(), parts["offset"])


def _from_spans(table: Table, column: str, spans: list[tuple[_Moment, _Moment]]) -> Stamps:
    is_dated = [bool(start.date) for start, _ in spans]
    if any(is_dated) and not all(is_dated):
        raise _unreadable(table, column, is_dated.index(False), "has no date, as other rows do")
    clock_s = np.array([[start.clock_s, end.clock_s] for start, end in spans], dtype=np.float64)
    days = np.zeros(clock_s.shape)
    if all(is_dated):
        if (is_late := clock_s[:, 0] >= DAY_S + HOUR_S).any():
            raise _unreadable(table, column, int(is_late.argmax()))
        dates = [(start.date, end.date or start.date) for start, end in spans]
        days = _days(table, column, dates, has_clock=bool(np.ptp(clock_s[:, 0])))
    clock_s[:, 1] += DAY_S * (days[:, 1] - days[:, 0])
    ends_next_day = (clock_s[:, 1] <= clock_s[:, 0]) & [not end.date for _, end in spans]
    clock_s[ends_next_day, 1] += DAY_S

    zones = {moment.zone for span in spans for moment in span} - {""}
    if len(zones) > 1 and (unknown := zones - ZONE_OFFSET_H.keys()):
        row = next(row for row, span in enumerate(spans) if {edge.zone for edge in span} & unknown)
        raise _unreadable(table, column, row, "has an unknown zone; give an offset such as +01:00")
    offset_s = np.array([[_offset_s(moment) for moment in span] for span in spans])
    if re.search(r"(?<![a-z])(utc|gmt)(?![a-z])", table.headers.get(column, ""), re.IGNORECASE):
        offset_s = np.nan_to_num(offset_s)
    return Stamps(days[:, 0], clock_s, offset_s)


def _offset_s(moment: _Moment) -> float:
    if not moment.offset:
        return HOUR_S * ZONE_OFFSET_H.get(moment.zone, np.nan)
    clock = re.sub(r"(?<=\d):?(\d\d)$", r":\1", moment.offset[1:])
    return -_seconds(clock) if moment.offset[0] == "-" else _seconds(clock)


def _days(table: Table, column: str, dates: list[tuple[str, str]], has_clock: bool) -> Floats:
    """Where day and month could be swapped, the order that gives the shorter span is taken."""
    distinct, place = np.unique(dates, return_inverse=True)
    readings = [
        np.array([_ordinal(text, order) for text in distinct])[place].reshape(-1, 2)
        for order in ("dmy", "mdy", "ymd")
    ]
    by_year = readings.pop()
    if not (whole := [days for days in readings if not np.isnan(days).any()]):
        is_bad = min((np.isnan(days).any(axis=1) for days in readings), key=np.count_nonzero)
        raise _unreadable(table, column, int(is_bad.argmax()), "has no possible date")
    if np.ptp(by_year) < min(map(np.ptp, whole)):  # 26-01-02 follows 26-01-01
        whole = [whole[0], by_year]
    days = min(whole, key=np.ptp)
    if not has_clock and np.ptp(whole[0]) != np.ptp(whole[-1]):
        first, last = (date.fromordinal(int(day)) for day in (days.min(), days.max()))
        warn(
            f"{table.place}, column {column}: the parts of its dates could be swapped. They are "
            f"read as {first} to {last}; write them in that form to be sure"
        )
    return days


def _ordinal(text: str, order: str) -> float:
    """NaN if there is no such day. A year of four digits in front, or points, settle the order."""
    parts = [int(part) for part in re.split(r"\D", text)]
    if parts[0] > 99:
        order = "ymd"
    elif "." in text:
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        return date(2000 + year if year < 100 else year, month, day).toordinal()
    except ValueError:
        return np.nan


def _from_numbers(table: Table, column: str, numbers: Floats, are_hours: bool) -> Stamps:
    """Hours, a count of rows that last an hour, or a spreadsheet's dates."""
    day, unknown = np.zeros(len(numbers)), np.full(len(numbers), np.nan)
    is_skip = np.diff(np.unique(numbers)) != 1
    if not are_hours and _SERIAL_DAYS[0] < numbers.min() <= numbers.max() < _SERIAL_DAYS[1]:
        day, clock_s = np.divmod((numbers * DAY_S).round(), DAY_S)
        day += _SERIAL_ZERO.toordinal()
    elif are_hours or not (is_skip.any() or numbers.max() > _LARGEST_COUNT):
        clock_s = (numbers * HOUR_S).round()
    else:
        row = int(np.argmax(np.append(False, np.abs(np.diff(numbers)) != 1)))
        raise _unreadable(table, column, row, "has no unit, and does not count the rows")
    return Stamps(day, np.column_stack([clock_s, unknown]), np.column_stack([unknown, unknown]))
