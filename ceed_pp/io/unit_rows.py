"""Reads a unit table: one row per unit, in the column names that a net uses."""

import math
from dataclasses import dataclass, field

from ceed_pp.common import sizes
from ceed_pp.common.spelling import normalised
from ceed_pp.errors import Faults
from ceed_pp.io.tables.headers import Complaint, Vocabulary
from ceed_pp.io.tables.reading import Table, TableFormat, TableSource, read_tables
from ceed_pp.network import columns
from ceed_pp.network.column_checks import meant_by

IDENTITY = ("et", "element", "name", "bus")
NOTES = (columns.FUEL, columns.ASSUMED)
TEXTS = ("et", "name", *NOTES)
KNOWN = (
    *IDENTITY,
    *columns.POWER_LIMITS,
    *columns.P_COST,
    *columns.UNIT_DATA,
    *columns.zone_columns(1),
    *NOTES,
    *columns.ENERGY,
    *columns.STORAGE,
)
_NAMES = "unit units unit_no unit_name unit_number no gen gen_no generator generator_no"
NAME_ALIASES = dict.fromkeys(_NAMES.split(), "name") | {"bus_no": "bus"}
_LIMIT_ALIASES = {
    f"{power}{index}{gap}{side}": f"{side}_{power}_{unit}"
    for power, unit in (("p", "mw"), ("q", "mvar"))
    for index in ("", "i", "_i", "g", "_g", "gi", "_gi")
    for gap in ("", "_")
    for side in ("min", "max")
}
_RAMP_ALIASES = {"ur": columns.RAMP_UP, "dr": columns.RAMP_DOWN}
_RAMP_ALIASES |= {f"{name}i": column for name, column in _RAMP_ALIASES.items()}
_SPELT_GREEK = ("alpha", "beta", "gamma", "delta", "eta", "zeta", "lambda", "xi")
_TEXTBOOK_NAMES = (*"abcdef", *"αβγδεζηλξ", *_SPELT_GREEK)
TEXTBOOK_HEADERS = frozenset(name + index for name in _TEXTBOOK_NAMES for index in ("", "i", "_i"))


def _explain_textbook(header: str) -> Complaint | None:
    if header not in TEXTBOOK_HEADERS:
        return None
    problem = (
        "the header is ambiguous: some authors write a + bP + cP^2, others "
        "aP^2 + bP + c, and likewise for valve points and emission"
    )
    example = "a=cp2_eur_per_mw2,b=cp1_eur_per_mw,c=cp0_eur"
    if header.removesuffix("i").rstrip("_") in ("e", "f"):
        example = "e={},f={}".format(*columns.VALVE)
    return problem, f"Map it to the column that it means, as in --map {example}"


def _hint(header: str) -> str | None:
    return " or ".join(meant_by(header) or ()) or None


VOCABULARY = Vocabulary(
    KNOWN,
    TEXTS,
    NAME_ALIASES | _LIMIT_ALIASES | _RAMP_ALIASES,
    columns.is_unlisted,
    _explain_textbook,
    hint=_hint,
)


@dataclass
class UnitRow:
    """All that a file says of one unit."""

    et: str
    name: str
    values: dict[str, float] = field(default_factory=dict)  # the cells that are filled in
    places: list[tuple[Table, int]] = field(default_factory=list)
    notes: dict[str, str] = field(default_factory=dict)  # likewise, those of text

    @property
    def is_uncertain(self) -> bool:
        return "rated_p_mw" in self.values

    @property
    def keys(self) -> list[tuple[object, ...]]:
        """What another table may call it."""
        by_element = [(self.et, self.values["element"])] if "element" in self.values else []
        return by_element + ([(normalised(self.name),)] if self.name else [])

    def has_column(self, column: str | None) -> bool:
        return any(column in table.cells for table, _ in self.places)

    def add_fault(self, column: str | None, problem: str, remedy: str) -> None:
        with_column = [(table, row) for table, row in self.places if column in table.cells]
        table, row = (with_column or self.places)[0]
        table.add_fault(row, column, problem, remedy)


@dataclass(frozen=True)
class UnitRows:
    """The units of a file. Its tables are merged by name, or by et and element."""

    place: str
    rows: list[UnitRow]
    faults: Faults

    @classmethod
    def read(cls, source: TableSource, table_format: TableFormat | None) -> "UnitRows":
        tables = read_tables(source, VOCABULARY, table_format)
        place, faults = tables[0].place, tables[0].faults
        most = max(map(len, tables))
        sizes.check_size(place, most, sizes.MOST_UNITS, "units", "Merge small units")
        rows = _rows_of(tables[0])
        for table in tables[1:]:
            _merge(rows, _rows_of(table))
        faults.raise_any()
        return cls(place, rows, faults)


def _rows_of(table: Table) -> list[UnitRow]:
    numbers = {
        column: table.switches(column) if column == columns.MUST_RUN else table.numbers(column)
        for column in table.cells
        if column not in TEXTS
    }
    texts = {column: table.texts(column) for column in NOTES if column in table.cells}
    rows = []
    for row, (et, name) in enumerate(zip(table.texts("et"), table.texts("name"), strict=True)):
        values = {column: float(cells[row]) for column, cells in numbers.items()}
        filled = {column: value for column, value in values.items() if not math.isnan(value)}
        notes = {column: cells[row] for column, cells in texts.items() if cells[row]}
        rows.append(UnitRow(normalised(et), name, filled, [(table, row)], notes))
    return rows


def _merge(rows: list[UnitRow], later: list[UnitRow]) -> None:
    """A row that matches no earlier one is a further unit."""
    by_key: dict[tuple[object, ...], list[UnitRow]] = {}
    for row in rows:
        for key in row.keys:
            by_key.setdefault(key, []).append(row)
    for row in later:
        matches = next((by_key[key] for key in row.keys if key in by_key), [])
        if not row.keys or len(matches) > 1:
            problem = "it stands in a further table, and does not name one unit of those before"
            row.add_fault("name", problem, "Give each unit a name of its own, in every table")
        elif not matches:
            rows.append(row)
        else:
            earlier = matches[0]
            for column, value in row.values.items():
                if (first := earlier.values.setdefault(column, value)) != value:
                    problem = f"it is {value:g}, but {first:g} in an earlier table"
                    row.add_fault(column, problem, "Keep one of them, or rename the unit")
            for column, text in row.notes.items():
                if (said := earlier.notes.setdefault(column, text)) != text:
                    problem = f"it is {text!r}, but {said!r} in an earlier table"
                    row.add_fault(column, problem, "Keep one of them, or rename the unit")
            earlier.et, earlier.name = earlier.et or row.et, earlier.name or row.name
            earlier.places += row.places
