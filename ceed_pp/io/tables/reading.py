"""Tables with a header, from a file or a DataFrame. Every reader of users' tables starts here."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats
from ceed_pp.common.spelling import normalised
from ceed_pp.errors import MOST_FAULTS_SHOWN, Faults, error_in, option_error, warn
from ceed_pp.io.files import PathLike, unknown_encoding
from ceed_pp.io.tables import numerals
from ceed_pp.io.tables.cells import Row, Sheet, read_sheets
from ceed_pp.io.tables.headers import IGNORE, INDEX, Vocabulary
from ceed_pp.io.tables.layout import (
    Block,
    best_sheet,
    check_for_totals,
    check_headless,
    check_no_joined_row_numbers,
    check_not_transposed,
    check_short_rows,
    find_blocks,
    is_row_count,
    looks_like_time,
)
from ceed_pp.network.tables import TRUTH

TableSource: TypeAlias = PathLike | pd.DataFrame
FORMULA_START = re.compile(r"'*[=+\-@\t\r]")  # text that a spreadsheet would run
_PANDAS_INDEX = re.compile(r"Unnamed: 0|index|level_0")  # what it calls an index without a name


@dataclass(frozen=True, kw_only=True)
class TableFormat:
    """How to read a table where the file itself does not tell.

    Args:
        columns: maps headers to known column names, or to "ignore".
        decimal: "." or ",".
        encoding: a code page such as "cp1250".

    Raises:
        InputError: if a value is not allowed.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise option_error("decimal", f"{self.decimal!r} is no decimal mark", "Use '.' or ','")
        is_mapping = isinstance(self.columns, Mapping)
        if not (is_mapping and all(isinstance(name, str) for name in self.columns.values())):
            remedy = "Give {header: column, ...}"
            raise option_error("columns", "it is no mapping from headers to columns", remedy)
        if not isinstance(self.encoding, str | None):
            raise unknown_encoding(self.encoding)


def checked_format(table_format: object) -> TableFormat:
    if not isinstance(table_format, TableFormat | None):
        remedy = "Give cp.TableFormat(columns=..., decimal=..., encoding=...)"
        raise option_error(
            "table_format", f"a {type(table_format).__name__} is no TableFormat", remedy
        )
    return table_format or TableFormat()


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
    headers: Mapping[str, str] = field(default_factory=dict)  # by column, as they are written
    spelling: Mapping[str, str] = field(default_factory=dict)  # see `Vocabulary`

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def add_fault(self, row: int, column: str | None, problem: str, remedy: str) -> None:
        if column:
            column = self.spelling.get(column, column)
        self.faults.add(self.place, self.lines[row], column, problem, remedy)

    def add_column_fault(self, column: str, problem: str, remedy: str) -> None:
        self.faults.add(self.place, None, self.spelling.get(column, column), problem, remedy)

    def numbers(self, column: str, required: bool = False) -> Floats:
        cells = self.cells.get(column, ())
        if _are_floats(cells) and np.isfinite(given := np.array(cells)).all():
            return given
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(cells):
            try:
                values[row] = numerals.to_number(cell, self.mark)
            except ValueError as error:
                self.add_fault(row, column, *error.args)
            else:
                if required and np.isnan(values[row]):
                    self.add_fault(row, column, "it is empty", "Give a number")
        return values

    def switches(self, column: str) -> Floats:
        """1 for True or yes, 0 for False or no, and NaN for an empty cell."""
        cells = [TRUTH.get(str(cell).lower(), cell) for cell in self.cells[column]]
        return replace(self, cells={column: cells}).numbers(column)

    def texts(self, column: str) -> list[str]:
        cells = self.cells.get(column, [""] * len(self))
        return [
            str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
            for cell in cells
        ]


def _are_floats(cells: Sequence[object]) -> bool:
    """Such a column needs no parsing, which matters for a year of time series."""
    return set(map(type, cells)) == {float}


def read_table(
    source: TableSource, vocabulary: Vocabulary, table_format: TableFormat | None
) -> Table:
    """The only table of a file."""
    first, *others = read_tables(source, vocabulary, table_format)
    if others:
        problem = f"a second table stands here, after the one in {first.place}"
        remedy = "Join them into one table, or keep only one"
        raise error_in(others[0].place, problem, remedy, row=others[0].lines[0])
    return first


def read_tables(
    source: TableSource, vocabulary: Vocabulary, table_format: TableFormat | None
) -> list[Table]:
    """Every table of a file, on all its sheets. They share one list of faults."""
    table_format = checked_format(table_format)
    renamed = {normalised(old): normalised(new) for old, new in table_format.columns.items()}
    vocabulary = replace(vocabulary, renamed=renamed)
    sheets = _sheets(source, vocabulary, table_format.encoding)
    blocks = find_blocks(sheets, vocabulary)
    faults = Faults()
    headers = [header for block in blocks for header in block.headers]
    names = {name for header in headers for name in vocabulary.names_in(header)}
    for unused in renamed.keys() - names:
        problem = f"{blocks[0].sheet.place} has no column {unused}"
        faults.add_option("columns", problem, "Map only its own headers")
    columns = [_columns(block, vocabulary, faults) for block in blocks]
    if faults:
        check_not_transposed(sheets, vocabulary)
    faults.raise_any()
    tables = []
    for block, (cells, written) in zip(blocks, columns, strict=True):
        check_short_rows(block)
        if not table_format.decimal:
            check_no_joined_row_numbers(block)
        written_out = (
            name for name in cells if not (name in vocabulary.texts or _are_floats(cells[name]))
        )
        numeric = (cell for name in written_out for cell in cells[name])
        mark = table_format.decimal or numerals.decimal_mark(numeric, block.sheet.delimiter)
        lines = [line for line, _ in block.rows]
        tables.append(
            Table(block.sheet.place, lines, cells, mark, faults, written, vocabulary.spelling)
        )
    return tables


def _columns(
    block: Block, vocabulary: Vocabulary, faults: Faults
) -> tuple[dict[str, list[Any]], dict[str, str]]:
    """By column: its cells, and its header as it is written."""
    sheet, header_line, headers, rows = block
    if not rows:
        raise error_in(sheet.place, "it has a header, but no rows", "Fill in the table")
    cells: dict[str, list[Any]] = {}
    written: dict[str, str] = {}
    by_column = zip_longest(headers, *(row for _, row in rows), fillvalue="")
    for place, (header, *column) in enumerate(by_column):
        add_fault = partial(faults.add, sheet.place, header_line, str(header))
        name = _index_name(block, column, vocabulary) if place == 0 else None
        if not name and header == "":
            by_line = {line: cell for (line, _), cell in zip(rows, column, strict=True)}
            check_headless(sheet, place, by_line, faults)
        elif not isinstance(meaning := name or vocabulary.column_of(header), str):
            add_fault(*meaning)
        elif meaning in cells:
            add_fault("the column appears twice", "Keep one of them")
        elif meaning != IGNORE:
            is_csv_text = sheet.delimiter and meaning in vocabulary.texts
            cells[meaning] = (
                [as_plain_text(str(cell)) for cell in column] if is_csv_text else column
            )
            written[meaning] = str(header)
        if len(faults) > MOST_FAULTS_SHOWN:
            break
    check_for_totals(sheet, rows, faults)
    return cells, written


def _index_name(block: Block, cells: list[object], vocabulary: Vocabulary) -> str | None:
    """What the first column holds, if it is an index as `DataFrame.to_csv` writes it.

    An index without a name has row numbers, times or names. One of times may have any name.
    """
    header, *others = block.headers
    filled = [cell for cell in cells if cell != ""]
    if not filled or vocabulary.is_header(header) or normalised(header) in vocabulary.renamed:
        return None
    holds_times = sum(map(looks_like_time, filled)) > len(filled) / 2
    taken = [vocabulary.column_of(other) for other in others if vocabulary.is_header(other)]
    wanted = ("time",) if holds_times else ("name", "label")
    name = next(
        (column for column in wanted if column in vocabulary.known and column not in taken), None
    )
    if header != "" and not _PANDAS_INDEX.fullmatch(str(header)):
        return name if holds_times and isinstance(vocabulary.column_of(header), tuple) else None
    if vocabulary.indexed_by in taken:
        return INDEX
    if is_row_count(cells):
        return IGNORE
    if not holds_times and all(map(numerals.could_be_number, filled)):
        if not all(str(cell).isdigit() for cell in cells):
            return None
    elif name:
        return name
    warn(
        f"{block.sheet.place}: the first column has no name, so it counts as an index "
        "and is not read"
    )
    return IGNORE


def _sheets(source: TableSource, vocabulary: Vocabulary, encoding: str | None) -> list[Sheet]:
    """A DataFrame's rows are counted from 0, as `iloc` does. A known index is a column."""
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        remedy = "Give a file's name, or a DataFrame with named columns"
        raise error_in("table", f"a {type(source).__name__} is no table", remedy)
    if isinstance(source, pd.DataFrame):
        names = [name for name in source.index.names if name not in source.columns]
        table = source.reset_index([name for name in names if name and vocabulary.is_header(name)])
        cells = table.astype(object).where(table.notna(), "").to_numpy().tolist()
        rows = [Row(line, row) for line, row in enumerate([list(table.columns), *cells], start=-1)]
        return [Sheet("table", lambda: rows, None)]
    sheets = read_sheets(source, encoding)
    titles = {sheet.place.rpartition(" [")[2].removesuffix("]") for sheet in sheets}
    if any(saved <= titles for saved in vocabulary.saved_sheets):
        return [best_sheet(sheets, vocabulary)]
    return sheets
