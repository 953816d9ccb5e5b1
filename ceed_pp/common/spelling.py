"""Which known name a misspelt one stands for.

Users follow suggestions. So names are compared word by word, and one that differs in a word with a
meaning of its own (min for max, load for sgen, kW for MW, another index) is never suggested.
Nor is a word that takes more than one slip of the finger, as from waste to water.
"""

import re
import unicodedata
from collections.abc import Iterable
from difflib import SequenceMatcher

_UNITS = "per w kw mw gw kwh mwh mw2 mw2h kvar mvar mvar2 mva kv pu percent degree rad"
_UNITS += " eur t kg lb h s m km"
UNIT_WORDS = frozenset(_UNITS.split())
_OTHERS = "min max up down in out from to p q vm va gen sgen load storage ext hv mv lv"
_MEANINGFUL = re.compile(rf"\d+|(cp|cq|em|zone)\d+|{'|'.join([*UNIT_WORDS, *_OTHERS.split()])}")
LEAST_LIKENESS, LEAST_LIKENESS_OF_LABELS = 0.75, 0.66  # a label is such as G12


def normalised(name: object) -> str:
    """Without regard to case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", str(name)).casefold()).strip("_")


def nearest(name: object, known: Iterable[str]) -> str | None:
    """The known name that `name` misspells or gives without its unit, if only one fits best."""
    words = _words(str(name)[:200])
    likeness = {candidate: _likeness(words, _words(candidate)) for candidate in known}
    best = max(likeness.values(), default=0.0)
    fitting = [candidate for candidate, value in likeness.items() if value == best]
    return fitting[0] if best and len(fitting) == 1 else None


def did_you_mean(name: object, known: Iterable[str]) -> str:
    """The start of a remedy, or nothing."""
    return f"Did you mean {guess}? " if (guess := nearest(name, known)) else ""


def _words(name: str) -> list[str]:
    """Cost per hour and MW is cost per MWh, so those two count as one word."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=per.)(mw2?)h", r"\1", name.casefold()))


def _likeness(words: list[str], known: list[str]) -> float:
    if "".join(words) == "".join(known) or sorted(words) == sorted(known):
        return 1.0
    if len(words) < len(known) and UNIT_WORDS.issuperset(known[len(words) :]):
        is_unit_cut = bool(words) and words[-1] in UNIT_WORDS  # half a unit is another unit
        return 0.0 if is_unit_cut else 0.9 * _likeness(words, known[: len(words)])
    if len(words) != len(known):
        return 0.0
    likeness = 1.0
    for word, other in zip(words, known, strict=True):
        if word == other:
            continue
        ratio = SequenceMatcher(None, word, other).ratio()
        is_label = word[-1].isdigit() and other[-1].isdigit()
        least = LEAST_LIKENESS_OF_LABELS if is_label else LEAST_LIKENESS
        if ratio < least or not _is_one_slip(word, other):
            return 0.0
        if _MEANINGFUL.fullmatch(word) and _MEANINGFUL.fullmatch(other):
            return 0.0
        likeness *= ratio
    return likeness


def _is_one_slip(word: str, other: str) -> bool:
    """One letter is added, missing or wrong, or two are swapped. More makes another word."""
    while word and word[:1] == other[:1]:
        word, other = word[1:], other[1:]
    is_swapped = word[:2] == other[1::-1] and word[2:] == other[2:]
    return is_swapped or word[1:] in (other, other[1:]) or word == other[1:]
