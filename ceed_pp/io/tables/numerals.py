"""Numbers as people write them: decimal point or comma, grouped thousands, powers of ten."""

import math
import re
from collections.abc import Iterable
from numbers import Real

EMPTY = frozenset({"", "nan", "na", "n/a", "null", "none", "-"})
MARK_NAMES = {".": "point", ",": "comma"}


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} \u00a0\u202f'\u2019]\d{{3}})+)"
    return re.compile(
        rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.ASCII | re.IGNORECASE
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# Most cells look like this, and no other mark fits them: the point cannot group thousands.
_ONLY_WITH_POINT = re.compile(r"-?\d{1,30}\.(?:\d{4,}|\d\d?)", re.ASCII)


_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212\ufe63\uff0d", "-"))
_RAISED = "\u207a\u207b\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_LOWERED = str.maketrans(_RAISED, "+-0123456789")

# Copying loses a superscript. With a sign it is still clear, but 10^3 would become 103.
_POWER_OF_TEN = re.compile(
    rf"(?:\s*[x*\u00d7\u00b7\u22c5]\s*10(?=[-+^{_RAISED}])|^(?P<sign>[-+]?)10(?=[\^{_RAISED}]))"
    rf"\^?[({{]?(?P<exponent>[-+]?\d+|[{_RAISED}]+)[)}}]?$",
    re.IGNORECASE,
)


def _plain(text: str) -> str:
    """With a hyphen for minus, and e for a power of ten."""
    text = re.sub(r"^-\s+", "-", text.translate(_DASHES))
    if power := _POWER_OF_TEN.search(text[-100:]):
        factor = text.removesuffix(power[0]) if power["sign"] is None else f"{power['sign']}1"
        return f"{factor}e{power['exponent'].translate(_LOWERED)}"
    return text


def _read(text: str, mark: str) -> float | None:
    if not _PATTERNS[mark].fullmatch(text):
        text = _plain(text)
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
        if isinstance(cell, str) and _ONLY_WITH_POINT.fullmatch(cell):
            votes["."] += 1
        elif isinstance(cell, str) and ("." in cell or "," in cell):
            fits = [mark for mark in votes if _read(cell, mark) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
            is_point_implied &= "," not in cell
    if votes["."] or votes[","]:
        return max(votes, key=votes.__getitem__)
    return "." if is_point_implied else None


def to_number(cell: object, mark: str | None) -> float:
    """NaN for an empty cell. Raises ValueError(problem, remedy) for one that is no clear number."""
    if mark == "." and isinstance(cell, str) and _ONLY_WITH_POINT.fullmatch(cell):
        return float(cell)
    if isinstance(cell, Real) and not isinstance(cell, bool):
        if math.isinf(cell):
            raise ValueError("it is infinite", "Give a number, or leave it empty")
        return float(cell)
    text = str(cell)
    if text.lower().translate(_DASHES) in EMPTY:
        return math.nan
    readings = {style: number for style in _PATTERNS if (number := _read(text, style)) is not None}
    if text.startswith("="):
        raise ValueError(
            f"the formula {text!r} has no stored value",
            "Open the file in a spreadsheet and save it",
        )
    if not readings or any(math.isinf(number) for number in readings.values()):
        remedy = "Give a plain number such as 1.2e-3, without a unit, or leave it empty"
        raise ValueError(f"{text!r} is not a number", remedy)
    if mark is None and len(set(readings.values())) > 1:
        problem = f"{text!r} could be {readings['.']:g} or {readings[',']:g}"
        raise ValueError(problem, "Name the decimal mark with the decimal option")
    if mark is not None and mark not in readings:
        raise ValueError(
            f"{text!r} does not fit the table's decimal {MARK_NAMES[mark]}",
            "Use one decimal mark throughout",
        )
    return readings[mark] if mark else next(iter(readings.values()))
