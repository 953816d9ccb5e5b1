"""How long each row of a profile lasts, from its timestamps."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.errors import some_of, warn
from ceed_pp.io.tables.reading import Table

TIME_COLUMNS = ("time", "timestamp", "datetime", "date", "hour")
HOURS_PER_DAY = 24
_STAMP = re.compile(
    r"(?:(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d))[T ,]*"
    r"|(?P<days>\d+) days?,? *)?"
    r"(?:(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[AP]M)?"
    r"(?(date) ?(?P<offset>[-+]\d\d(?::?\d\d)?)?) ?[A-Z]{0,5})?"
    r"(?(clock)(?: ?[-\u2013] ?[\d.:/ -]+)?)",  # of an interval, the start
    re.IGNORECASE,
)
_NAMED_MONTH = re.compile(
    r"(?:(?P<before>\d\d?)[-. ]+)?(?P<month>[A-Za-z]{3})[a-z]*[-. ]+"
    r"(?(before)|(?P<after>\d\d?),? +)"
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_SERIAL_ZERO, _SERIAL_DAYS = date(1899, 12, 30), (25_000, 75_000)  # a spreadsheet's dates
_CLOCK_CHANGE_MONTHS, _FRIDAY, _LATEST_CLOCK_CHANGE_H = (3, 4, 9, 10, 11), 4, 4


class _Stamps(NamedTuple):
    day: Floats  # as ordinals; zeros without a date
    hour: Floats  # of the day, less any offset from UTC
    is_local: bool  # dates whose clock may follow daylight saving


def durations_h(table: Table) -> Floats:
    """A row lasts until the next begins, and the last as long as the one before.

    Rows whose labels are no times last one hour.
    """
    found = [
        stamps for name in TIME_COLUMNS if name in table and (stamps := _read_column(table, name))
    ]
    if not found or len(table) == 1:
        return np.ones(len(table))
    dated = max(found, key=lambda stamps: stamps.day.any())
    timed = max(found, key=lambda stamps: stamps.hour.any())
    steps_h = (np.diff(dated.day) * HOURS_PER_DAY + np.diff(timed.hour)).round(6)
    if not dated.day.any():  # a clock starts again at midnight
        is_new_day = steps_h < -HOURS_PER_DAY / 2
        steps_h[is_new_day] += HOURS_PER_DAY
    starts_h = np.append(0.0, np.cumsum(steps_h)).round(6)
    lengths, counts = np.unique(np.diff(np.unique(starts_h)).round(6), return_counts=True)
    usual_h = lengths[counts.argmax()] if len(lengths) else 1.0
    if (
        dated.is_local
        and (changes := _clock_changes(dated.day, timed.hour, steps_h - usual_h)).any()
    ):
        rows = some_of(np.array(table.lines)[1:][changes])
        warn(f"{table.place}, row {rows}: the clock's jump is taken as daylight saving")
        starts_h = np.append(0.0, np.cumsum(np.where(changes, usual_h, steps_h))).round(6)
    return _lengths_h(table, starts_h, usual_h)


def _lengths_h(table: Table, starts_h: Floats, usual_h: float) -> Floats:
    order = np.argsort(starts_h, kind="stable")
    steps_h, lines = np.diff(starts_h[order]).round(6), np.array(table.lines)[order]
    if not steps_h.all():
        rows = some_of(lines[1:][steps_h == 0])
        warn(f"{table.place}, row {rows}: the time repeats, so every row counts as {usual_h:g} h")
        return np.full(len(table), usual_h)
    if (is_long := steps_h > 1.5 * usual_h).any():
        warn(
            f"{table.place}, row {some_of(lines[:-1][is_long])} lasts until the next time, up to "
            f"{steps_h.max():g} h, though most rows last {usual_h:g} h. Add any missing rows"
        )
    return np.append(steps_h, steps_h[-1])[np.argsort(order)]


def _clock_changes(day: Floats, hour: Floats, surplus_h: Floats) -> Flags:
    """The steps that are an hour off, on a weekend's night in spring or autumn."""
    is_change = np.isclose(np.abs(surplus_h), 1.0)
    for step in np.flatnonzero(is_change):
        when = date.fromordinal(int(day[step + 1]))
        is_night = not _LATEST_CLOCK_CHANGE_H < hour[step + 1] < HOURS_PER_DAY - 1
        is_season = when.month in _CLOCK_CHANGE_MONTHS and when.weekday() >= _FRIDAY
        is_change[step] = is_night and is_season
    return is_change


def _read_column(table: Table, name: str) -> _Stamps | None:
    texts = [_with_month_number(text) for text in table.texts(name)]
    if all(re.fullmatch(r"\d+([.,]\d+)?", text) for text in texts):
        return _read_numbers(table, name, np.array([float(t.replace(",", ".")) for t in texts]))
    stamps = [match for text in texts if text and (match := _STAMP.fullmatch(text))]
    is_alike = len(stamps) == len(texts) and len({not stamp["date"] for stamp in stamps}) == 1
    if is_alike:
        hours = np.array([_hours(stamp) for stamp in stamps])
        days = _days(stamps) if stamps[0]["date"] else np.zeros(len(stamps))
        if days is not None:
            return _Stamps(days, hours, bool(days.any()) and not stamps[0]["offset"])
    if stamps or any(re.search(r"\d:\d\d|\d{8}|\d\D\d+\D\d", text) for text in texts):
        warn(
            f"{table.place}, column {name}: not all its times can be read, so they give no row "
            "its length. Write them as 2026-03-29 14:15"
        )
    return None


def _with_month_number(text: str) -> str:
    """2 Jan 2026 and January 2, 2026 become 2.1.2026."""
    if not (found := _NAMED_MONTH.match(text)) or found["month"].lower() not in _MONTHS:
        return text
    month = _MONTHS.index(found["month"].lower()) + 1
    return f"{found['before'] or found['after']}.{month}.{text[found.end() :]}"


def _read_numbers(table: Table, name: str, numbers: Floats) -> _Stamps | None:
    if name == "hour":
        return _Stamps(np.zeros(len(numbers)), numbers, False)
    if _SERIAL_DAYS[0] < numbers.min() and numbers.max() < _SERIAL_DAYS[1]:
        days, seconds = np.divmod((numbers * 86400).round(), 86400)
        return _Stamps(days + _SERIAL_ZERO.toordinal(), seconds / 3600, True)
    if (np.diff(numbers) != 1).any():
        warn(
            f"{table.place}, column {name}: its numbers have no unit, so they give no row its "
            "length. Give timestamps, or head hours with `hour`"
        )
    return None


def _hours(stamp: re.Match[str]) -> float:
    parts = [float(part) for part in (stamp["clock"] or "0").split(":")]
    if stamp["half"]:
        parts[0] = parts[0] % 12 + 12 * (stamp["half"].upper() == "PM")
    offset = (stamp["offset"] or "+00").replace(":", "")
    offset_h = float(f"{offset[0]}1") * (int(offset[1:3]) + int(offset[3:] or 0) / 60)
    since_midnight_h = sum(part / 60**place for place, part in enumerate(parts))
    return since_midnight_h + HOURS_PER_DAY * int(stamp["days"] or 0) - offset_h


def _days(stamps: list[re.Match[str]]) -> Floats | None:
    """Where day and month could be swapped, the order that gives the shorter span is taken."""
    parts = [[int(part) for part in re.split(r"\D", stamp["date"])] for stamp in stamps]
    is_year_first = parts[0][0] > 99
    orders = [(0, 1, 2)] if is_year_first else [(2, 1, 0), (2, 0, 1)]
    readings = []
    for year, month, day in orders[: 1 if "." in stamps[0]["date"] else 2]:
        try:
            dates = [
                date(own[year] + 2000 * (own[year] < 100), own[month], own[day]) for own in parts
            ]
        except ValueError:
            continue
        readings.append(np.array([each.toordinal() for each in dates], dtype=np.float64))
    return min(readings, key=np.ptp, default=None)
