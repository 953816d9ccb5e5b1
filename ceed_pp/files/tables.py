"""Tables with a header, from a file or a DataFrame. Every reader of users' tables starts here."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ceed_pp.arrays import Floats
from ceed_pp.errors import Faults, error_in, nearest, option_error
from ceed_pp.files import numerals
from ceed_pp.files.cells import Sheet, read_sheets
from ceed_pp.files.paths import PathLike
from ceed_pp.files.sheet_layout import (
    check_for_totals,
    check_headless,
    find_header,
    normalised,
    warn_of_short_rows,
)

TableSource: TypeAlias = PathLike | pd.DataFrame
IGNORE = "ignore"
FORMULA_START = re.compile(r"'*[=+\-@\t\r]")  # text that a spreadsheet would run


@dataclass(frozen=True, kw_only=True)
class TableFormat:
    """How to read a table where the file itself does not tell.

    Args:
        columns: maps headers to known column names, or to "ignore".
        decimal: "." or ",".
        encoding: a code page such as "cp1250".
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise option_error("decimal", f"{self.decimal!r} is no decimal mark", "Use '.' or ','")


def as_plain_text(text: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it."""
    return text[1:] if text.startswith("'") and FORMULA_START.match(text) else text


@dataclass
class Table:
    """Cells by column. Reading them adds to `faults`, which the caller raises once it is done."""

    place: str
    lines: list[int]
    cells: dict[str, list[object]]
    mark: str | None
    faults: Faults

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def add_fault(self, row: int, column: str | None, problem: str, remedy: str) -> None:
        self.faults.add(self.place, self.lines[row], column, problem, remedy)

    def add_column_fault(self, column: str, problem: str, remedy: str) -> None:
        self.faults.add(self.place, None, column, problem, remedy)

    def numbers(self, column: str, required: bool = False) -> Floats:
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(self.cells.get(column, ())):
            try:
                values[row] = numerals.to_number(cell, self.mark)
            except ValueError as error:
                self.add_fault(row, column, *error.args)
            else:
                if required and np.isnan(values[row]):
                    self.add_fault(row, column, "it is empty", "Give a number")
        return values

    def texts(self, column: str) -> list[str]:
        cells = self.cells.get(column, [""] * len(self))
        return [
            str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
            for cell in cells
        ]


def read_table(
    source: TableSource,
    known: Collection[str],
    table_format: TableFormat | None = None,
    text_columns: Collection[str] = (),
    is_also_known: Callable[[str], object] = lambda _: False,
    explain: Callable[[str], tuple[str, str] | None] = lambda _: None,
) -> Table:
    """`known` holds normalised names. `explain` may give (problem, remedy) for an unknown one."""
    table_format = table_format or TableFormat()
    renamed = {normalised(old): normalised(new) for old, new in table_format.columns.items()}

    def name_of(header: object) -> str:
        return renamed.get(normalised(header), normalised(header))

    def is_known(name: str) -> bool:
        return name in known or bool(is_also_known(name))

    def is_header(cell: object) -> bool:
        return is_known(name_of(cell)) or bool(explain(name_of(cell)))

    sheet, start = find_header(_sheets(source, table_format), is_header)
    (header_line, headers), *rows = sheet.rows[start:]
    if not rows:
        raise error_in(sheet.place, "it has a header, but no rows", "Fill in the table")
    faults = Faults()
    lines = [line for line, _ in rows]
    for unused in renamed.keys() - set(map(normalised, headers)):
        problem = f"{sheet.place} has no column {unused}"
        faults.add_option("columns", problem, "Map only its own headers")

    cells: dict[str, list[Any]] = {}
    by_column = zip_longest(headers, *(row for _, row in rows), fillvalue="")
    for place, (header, *column) in enumerate(by_column):
        name = name_of(header)
        add_fault = partial(faults.add, sheet.place, header_line, str(header))
        if header == "":
            check_headless(sheet, place, dict(zip(lines, column, strict=True)), faults)
        elif name in cells:
            add_fault("the column appears twice", "Keep one of them")
        elif is_known(name):
            is_csv_text = sheet.delimiter and name in text_columns
            cells[name] = [as_plain_text(str(cell)) for cell in column] if is_csv_text else column
        elif name != IGNORE:
            add_fault(*(explain(name) or _unknown(name, known)))
    check_for_totals(sheet, rows, faults)
    faults.raise_any()
    warn_of_short_rows(sheet, start)
    numeric = (cell for name in cells if name not in text_columns for cell in cells[name])
    mark = table_format.decimal or numerals.decimal_mark(numeric, sheet.delimiter)
    return Table(sheet.place, lines, cells, mark, faults)


def _unknown(name: str, known: Collection[str]) -> tuple[str, str]:
    problem = f"the column is unknown; the nearest known one is {nearest(name, known)}"
    return problem, f"Rename it, or map it to that name or to {IGNORE!r}"


def _sheets(source: TableSource, table_format: TableFormat) -> list[Sheet]:
    """A DataFrame's rows are counted from 0, as `iloc` does."""
    if not isinstance(source, pd.DataFrame):
        return read_sheets(source, table_format.encoding)
    cells = source.astype(object).where(source.notna(), "").to_numpy().tolist()
    return [Sheet("table", list(enumerate([list(source.columns), *cells], start=-1)), None)]
