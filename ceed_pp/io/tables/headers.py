"""What a table's headers mean: our columns, their names in papers, and units of measure."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from ceed_pp.common.spelling import nearest, normalised
from ceed_pp.errors import some_of
from ceed_pp.network.tables import UnitKey
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.network.units import Units

IGNORE = "ignore"
INDEX = "index"
Complaint: TypeAlias = tuple[str, str]  # a problem and its remedy

_WITH_UNIT = re.compile(r"(.*?\S)\s*(?:\((.*)\)|\[(.*)\])", re.DOTALL)
# By the end of a column's name, the ways to write its unit, as `_plain_unit` gives them.
_UNITS = {
    r"_eur_per_mw2": r"\$/(mw2h?|mwh2|mw2/h|h/mw2|hmw2)",
    r"_eur_per_mw|_cost_per_mwh": r"\$/(mwh?|mw/h|h/mw|hmw)",
    r"_eur|_cost_per_h|^cost": r"\$(/h)?",
    r"_t_per_mw2h": r"t/(mw2h?|mw2/h|hmw2)",
    r"_t_per_mwh": r"t/(mwh?|mw/h|hmw)",
    r"_t_per_h|^emission": r"t(/h)?",
    r"_per_mw": r"(rad|1)?/mw|mw-1",
    r"_mw_per_h": r"mw(/h)?",
    r"_m_per_s": r"m/s|ms-1",
    r"_mw": r"mw",
    r"_mvar": r"mvar",
    r"_pu|_scale": r"pu",
    r"^hour": r"h|utc|gmt",
    r"_h": r"h",
    r"^(time|timestamp|datetime|date)": r".*",
    r"^(name|bus|element)": r"no|nr|#",
}
_A_UNIT = re.compile(r"(\$|[kmg]?(w|var?)2?h?2?|t|kg|lb|h|rad|m|s|pu|1|no|/|-1?|%)+")
_SPELLINGS = {
    r"[\s^().*\u00b7\u22c5\[\]{}]": "",
    r"[\u2212\u2013\u2014]": "-",
    r"[\u20ac\u00a3\u00a5\u20b9]|us\$|usd|eur|inr|\brs": "$",
    r"hours?|hrs?": "h",
    r"tonnes?|tons?": "t",
}


def _plain_unit(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold()
    for spelling, plain in _SPELLINGS.items():
        text = re.sub(spelling, plain, text)
    return text


def is_unit(cell: object) -> bool:
    """Whether a cell holds only a unit, such as MW or ($/h)."""
    if not isinstance(cell, str) or len(cell) > 30:
        return False
    return bool(re.fullmatch(r"\(.*\)|\[.*\]", cell) or _A_UNIT.fullmatch(_plain_unit(cell)))


def with_unit(header: object, unit: object) -> object:
    """A header and the cell below it in a row of units, as one."""
    if _plain_unit(str(unit)) in ("", "-") or header == "":
        return header
    return f"{header} {unit}" if _WITH_UNIT.fullmatch(f"x {unit}") else f"{header} ({unit})"


@dataclass(frozen=True)
class Vocabulary:
    """The columns of one kind of table. All names are `normalised`.

    Attributes:
        known: its columns. `is_also_known` tells further ones, which cannot be listed.
        texts: those that hold no numbers.
        aliases: other names with only one meaning, such as Pmin.
        explain: may say what is wrong with an unknown name.
        saved_sheets: sheets that mark a workbook of ours, in which one holds the table, and all
            others follow from it.
        indexed_by: a column that marks a table of a net. Its first column, without a header, is
            then read as `INDEX`.
        renamed: what the user says that headers mean.
        hint: may tell which column an unknown name that is no misspelling stands for.
        spelling: how messages write a name, where the manual has points or capitals in it.
    """

    known: Collection[str]
    texts: Collection[str] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    is_also_known: Callable[[str], object] = lambda _: False
    explain: Callable[[str], Complaint | None] = lambda _: None
    saved_sheets: Collection[set[str]] = ()
    indexed_by: str | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)
    hint: Callable[[str], str | None] = lambda _: None
    spelling: Mapping[str, str] = field(default_factory=dict)

    def is_header(self, cell: object) -> bool:
        """Whether it is ours to read or to complain about."""
        if not isinstance(cell, str) and normalised(cell) not in self.known:
            return False
        name, _ = self._read(cell)
        return self._is_known(name) or bool(self.explain(name))

    def column_of(self, header: object) -> str | Complaint:
        name, unit = self._read(header)
        if name == IGNORE or (self._is_known(name) and _is_unit_of(name, unit)):
            return name
        if self._is_known(name):
            name = self.spelling.get(name, name)
            problem = f"its unit {unit!r} is not that of {name}"
            return problem, f"Convert the values, and head them {name}"
        return self.explain(name) or self._unknown(header)

    def names_in(self, header: object) -> list[str]:
        """The whole header, and the header without its unit."""
        parts = _WITH_UNIT.fullmatch(str(header))
        return [normalised(header), *([normalised(parts[1])] if parts else [])]

    def _read(self, header: object) -> tuple[str, str]:
        """The name that a header stands for, and the unit that is left over."""
        whole, parts = normalised(header), _WITH_UNIT.fullmatch(str(header))
        if not parts or whole in self.renamed or self._is_known(self._meaning(whole)):
            return self._meaning(whole), ""
        name, in_parentheses, in_brackets = parts.groups("")
        return self._meaning(normalised(name)), in_parentheses or in_brackets

    def _meaning(self, name: str) -> str:
        if name in self.renamed or self._is_known(name):
            return self.renamed.get(name, name)
        return self.aliases.get(name, name)

    def _is_known(self, name: str) -> bool:
        return name in self.known or bool(self.is_also_known(name))

    def _unknown(self, header: object) -> Complaint:
        known = [self.spelling.get(name, name) for name in self.known]
        name = self.renamed.get(normalised(header), str(header))
        if guess := nearest(name, known) or self.hint(name):
            problem = f"the column is unknown; the nearest known one is {guess}"
            return problem, f"Rename it, or map it to that name or to {IGNORE!r}"
        remedy = f"Map it to {IGNORE!r}, or to a known column: {some_of(known, 12)}"
        return "the column is unknown", remedy


def _is_unit_of(column: str, unit: str) -> bool:
    if _plain_unit(unit) in ("", "-"):
        return True
    # Any other column is named after a generating unit, and holds its output.
    ways = next((ways for end, ways in _UNITS.items() if re.search(f"({end})$", column)), "mw")
    return bool(re.fullmatch(ways, _plain_unit(unit)))


def unit_aliases(units: Units | UnitTable) -> dict[str, int]:
    """Each unit by its table and index, and by its name if that is unique, as `normalised`."""
    names = [normalised(name) for name in units.name]
    uses = Counter(names)
    aliases = {name: unit for unit, name in enumerate(names) if name and uses[name] == 1}
    return aliases | {f"{et}_{element}": unit for unit, (et, element) in enumerate(units.keys)}


def written_name(unit: object) -> str:
    """A unit's name, or its (et, element) as in "gen 0"."""
    return " ".join(map(str, unit)) if isinstance(unit, tuple) else str(unit)


def alias_spellings(units: Units | UnitTable, joint: str = " ") -> dict[str, str]:
    """How a user writes each of the `unit_aliases`. `joint` stands between table and index."""
    spellings = {}
    for alias, unit in unit_aliases(units).items():
        et, element = units.keys[unit]
        is_by_index = alias == f"{et}_{element}"
        spellings[alias] = f"{et}{joint}{element}" if is_by_index else units.name[unit]
    return spellings


def distinct_names(names: Iterable[str], keys: Iterable[UnitKey]) -> list[str]:
    """The units' names, or their table and index where a name is shared."""
    uses = Counter(names := list(names))
    return [
        name if uses[name] == 1 else f"{et} {element}"
        for name, (et, element) in zip(names, keys, strict=True)
    ]
