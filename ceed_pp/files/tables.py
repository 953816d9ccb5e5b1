"""Tables with a header, from a file or a DataFrame. Every reader of users' tables starts here."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ceed_pp.arrays import Floats
from ceed_pp.errors import Faults, file_error, nearest, option_error, some_of, warn
from ceed_pp.files import numerals
from ceed_pp.files.cells import Sheet, read_sheets
from ceed_pp.files.paths import PathLike

TableSource: TypeAlias = PathLike | pd.DataFrame
MOST_TITLE_ROWS, MOST_SUMMARY_ROWS = 50, 3
SUMMARY_LABELS = frozenset({"total", "totals", "grand_total", "sum", "summe", "gesamt", "average"})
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


def normalised(header: object) -> str:
    """A header without regard to case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", str(header)).casefold()).strip("_")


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
    renamed = {
        normalised(header): normalised(name) for header, name in table_format.columns.items()
    }

    def name_of(header: object) -> str:
        return renamed.get(normalised(header), normalised(header))

    def is_known(name: str) -> bool:
        return name in known or bool(is_also_known(name))

    sheets = (
        [_as_sheet(source)]
        if isinstance(source, pd.DataFrame)
        else read_sheets(source, table_format.encoding)
    )
    sheet, start = _find_header(
        sheets, lambda cell: is_known(name_of(cell)) or bool(explain(name_of(cell)))
    )
    (header_line, headers), rows = sheet.rows[start], sheet.rows[start + 1 :]
    if not rows:
        raise file_error(sheet.place, "it has a header, but no rows", "Fill in the table")
    faults = Faults()
    cells: dict[str, list[Any]] = {}
    for unused in renamed.keys() - set(map(normalised, headers)):
        faults.add_option(
            "columns", f"{sheet.place} has no column {unused}", "Map only its own headers"
        )
    for place in range(max(len(row) for _, row in sheet.rows[start:])):
        header = headers[place] if place < len(headers) else ""
        name = name_of(header)
        column = [row[place] if place < len(row) else "" for _, row in rows]
        if header == "":
            _check_headless(sheet, rows, place, column, faults)
        elif name in cells:
            faults.add(
                sheet.place,
                header_line,
                str(header),
                "the column appears twice",
                "Keep one of them",
            )
        elif is_known(name):
            is_csv_text = sheet.delimiter and name in text_columns
            cells[name] = [as_plain_text(str(cell)) for cell in column] if is_csv_text else column
        elif name != IGNORE:
            remedy = f"Rename it, or map it to that name or to {IGNORE!r}"
            message = explain(name) or (
                f"the column is unknown; the nearest known one is {nearest(name, known)}",
                remedy,
            )
            faults.add(sheet.place, header_line, str(header), *message)
    _check_for_totals(sheet, rows, faults)
    faults.raise_any()
    _warn_of_short_rows(
        sheet, start, max(place for place, header in enumerate(headers) if header != "")
    )
    numeric = (
        cell for name, column in cells.items() if name not in text_columns for cell in column
    )
    mark = table_format.decimal or numerals.decimal_mark(numeric, sheet.delimiter)
    return Table(sheet.place, [line for line, _ in rows], cells, mark, faults)


def _as_sheet(frame: pd.DataFrame) -> Sheet:
    """Rows are counted from 0, as `iloc` does."""
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return Sheet("table", list(enumerate([list(frame.columns), *cells], start=-1)), None)


def _find_header(sheets: list[Sheet], is_header: Callable[[object], bool]) -> tuple[Sheet, int]:
    """The row with the most known names, whatever titles stand above it."""
    candidates = [
        (sum(is_header(cell) for cell in cells if cell != ""), sheet, start)
        for sheet in sheets
        for start, (_, cells) in enumerate(sheet.rows[:MOST_TITLE_ROWS])
    ]
    if not candidates:
        raise file_error(sheets[0].place, "it is empty", "Fill in the table")
    score, sheet, start = max(candidates, key=lambda candidate: candidate[0])
    if score == 0:  # then the widest row is the likeliest header, and its names get reported
        _, sheet, start = max(
            candidates,
            key=lambda candidate: sum(cell != "" for cell in candidate[1].rows[candidate[2]][1]),
        )
    rivals = {other.place for other_score, other, _ in candidates if other_score == score > 0}
    if len(rivals) > 1:
        raise file_error(
            sheet.place,
            f"several sheets could hold the table: {some_of(sorted(rivals))}",
            "Keep one",
        )
    return sheet, start


def _check_headless(
    sheet: Sheet,
    rows: list[tuple[int, list[object]]],
    place: int,
    column: list[object],
    faults: Faults,
) -> None:
    """Only row numbers, as pandas and R write them first, may stand under no header."""
    texts = [str(cell) for cell in column]
    if place == 0 and any(
        texts == [str(first + row) for row in range(len(texts))] for first in (0, 1)
    ):
        return
    remedy = "Give the column a header, or remove the cell"
    if sheet.delimiter == ",":
        remedy += "; with decimal commas, separate the cells by semicolons"
    for (line, _), cell in zip(rows, column, strict=True):
        if cell != "":
            faults.add(
                sheet.place, line, f"number {place + 1}", f"{cell!r} stands under no header", remedy
            )
            return


def _check_for_totals(sheet: Sheet, rows: list[tuple[int, list[object]]], faults: Faults) -> None:
    """A row of sums would pass for one more unit, dispatch or hour."""
    for line, cells in rows[-MOST_SUMMARY_ROWS:]:
        for cell in cells:
            if isinstance(cell, str) and normalised(cell) in SUMMARY_LABELS:
                problem = f"{cell!r} looks like a summary of the rows above"
                faults.add(
                    sheet.place, line, None, problem, "Remove the row, or give it another name"
                )


def _warn_of_short_rows(sheet: Sheet, start: int, last_header: int) -> None:
    short = [line for line, cells in sheet.rows[start:] if len(cells) <= last_header]
    if short and sheet.delimiter:
        warn(
            f"{sheet.place}, row {some_of(short)}: fewer cells than headers, "
            "so the last columns are taken as empty"
        )
