"""Numbers as people write them: with a decimal point or comma, and perhaps grouped thousands."""

import math
import re
from collections.abc import Iterable
from numbers import Real

EMPTY = frozenset({"", "nan", "na", "n/a", "null", "none"})
MARK_NAMES = {".": "point", ",": "comma"}


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} \u00a0\u202f'\u2019]\d{{3}})+)"
    return re.compile(
        rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.ASCII | re.IGNORECASE
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _read(text: str, mark: str) -> float | None:
    text = text.replace("\u2212", "-")
    if not _PATTERNS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^\deE+{mark}-]", "", text).replace(",", "."))


def could_be_number(cell: object) -> bool:
    return isinstance(cell, Real) or any(_read(str(cell), mark) is not None for mark in _PATTERNS)


def decimal_mark(cells: Iterable[object], delimiter: str | None) -> str | None:
    """The mark that most cells allow alone, or None if nothing in the table tells."""
    votes = {".": 0, ",": 0}
    is_point_implied = delimiter == ","
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            fits = [mark for mark in votes if _read(cell, mark) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
            is_point_implied &= "," not in cell
    if votes["."] or votes[","]:
        return max(votes, key=votes.__getitem__)
    return "." if is_point_implied else None


def to_number(cell: object, mark: str | None) -> float:
    """NaN for an empty cell. Raises ValueError(problem, remedy) for one that is no clear number."""
    if isinstance(cell, Real) and not isinstance(cell, bool):
        if math.isinf(cell):
            raise ValueError("it is infinite", "Give a number, or leave it empty")
        return float(cell)
    text = str(cell)
    if text.lower() in EMPTY:
        return math.nan
    readings = {each: number for each in _PATTERNS if (number := _read(text, each)) is not None}
    if text.startswith("="):
        raise ValueError(
            f"the formula {text!r} has no stored value",
            "Open the file in a spreadsheet and save it",
        )
    if not readings or any(math.isinf(number) for number in readings.values()):
        raise ValueError(
            f"{text!r} is not a number", "Give a plain number without a unit, or leave it empty"
        )
    if mark is None and len(set(readings.values())) > 1:
        problem = f"{text!r} could be {readings['.']:g} or {readings[',']:g}"
        raise ValueError(problem, "Name the decimal mark with the decimal option")
    if mark is not None and mark not in readings:
        raise ValueError(
            f"{text!r} does not fit the table's decimal {MARK_NAMES[mark]}",
            "Use one decimal mark throughout",
        )
    return readings[mark] if mark else next(iter(readings.values()))
