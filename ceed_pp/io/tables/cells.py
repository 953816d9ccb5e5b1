"""The raw cells of a CSV file or workbook, however it was saved."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ceed_pp.common import sizes
from ceed_pp.errors import error_in
from ceed_pp.io.files import PICKLE_SUFFIXES, WORKBOOK_SUFFIXES, PathLike, blaming, decode, readable

BLANKS = " "
# A comma may be a decimal mark, so it loses ties to the first two.
DELIMITERS = ("\t", ";", ",", "|", BLANKS)
HEAD_ROWS = 50
MOST_COLUMNS = 4 * sizes.MOST_BUSES
_WORD = re.compile(r"[^\s(\[]\S*\s+[(\[][^\s)\]]*[)\]]|\S+")  # with a unit in brackets after it
_NOT_TABLES = (".xls", ".xlsb", ".ods", ".numbers", *PICKLE_SUFFIXES)
_SAVE_AGAIN = "Save it again as xlsx or CSV"


class Row(NamedTuple):
    line: int
    cells: list[object]


@dataclass(frozen=True)
class Sheet:
    """One way to read a file as rows: a worksheet, or text split at one delimiter."""

    place: str
    read: Callable[[], Iterable[Row]]  # of a file, only the rows that are not empty
    delimiter: str | None  # None for a worksheet

    @cached_property
    def head(self) -> list[Row]:
        """Enough rows to tell whether this is the right way, which is then the only one read."""
        return list(islice(self.read(), HEAD_ROWS))

    @cached_property
    def rows(self) -> list[Row]:
        return list(self.read())


def read_sheets(path: PathLike, encoding: str | None) -> list[Sheet]:
    file = readable(path)
    if file.suffix.lower() in _NOT_TABLES:
        raise error_in(file, f"{file.suffix} files are not read", "Save the table as CSV or xlsx")
    if file.suffix.lower() in WORKBOOK_SUFFIXES:
        return _worksheets(file)
    text = decode(file, encoding)
    delimiters = [mark for mark in DELIMITERS if mark in text or mark == "\t"]
    if hint := re.match(r'"?sep=(.)"?[ \t]*(?=\n)', text, re.IGNORECASE):
        text, delimiters = text[hint.end() :], [hint[1]]
    most_marks = max(text.count(mark) for mark in delimiters if mark != BLANKS or hint)
    line_count = text.removesuffix("\n").count("\n") + 1
    _check_cells(file, most_marks + line_count)
    return [Sheet(str(file), partial(_split, file, text, mark), mark) for mark in delimiters]


def _split(file: Path, text: str, delimiter: str) -> Iterator[Row]:
    lines = (line[0] for line in re.finditer(r".+\n?|\n", text))
    if delimiter == BLANKS:
        return filter(_is_filled, _split_at_blanks(file, lines))
    return filter(_is_filled, _split_as_csv(file, lines, delimiter))


def _is_filled(row: Row) -> bool:
    return any(cell != "" for cell in row.cells)


def _split_as_csv(file: Path, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for row in reader:
            _check_width(file, len(row))
            yield Row(reader.line_num, [_trimmed(cell) for cell in row])
    except csv.Error as error:
        remedy = "Look for an unclosed quote"
        raise error_in(file, str(error), remedy, row=reader.line_num) from error


def _split_at_blanks(file: Path, lines: Iterable[str]) -> Iterator[Row]:
    cell_count = 0
    for number, line in enumerate(lines, start=1):
        cells: list[object] = [cell[0] for cell in islice(_WORD.finditer(line), MOST_COLUMNS + 1)]
        _check_width(file, len(cells))
        _check_cells(file, cell_count := cell_count + len(cells))
        yield Row(number, cells)


def _worksheets(file: Path) -> list[Sheet]:
    import openpyxl  # slow to import, and seldom needed

    def workbook(data_only: bool) -> Any:
        content = io.BytesIO(file.read_bytes())
        return openpyxl.load_workbook(content, read_only=True, data_only=data_only)

    sheets = []
    cell_count = 0
    with warnings.catch_warnings(), blaming(file, "the workbook is damaged", _SAVE_AGAIN):
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        for values, formulas in zip(workbook(True), workbook(False), strict=True):
            rows = []
            for line, cells in enumerate(_worksheet_rows(values, formulas), start=1):
                _check_cells(file, cell_count := cell_count + len(cells))
                rows.append(Row(line, cells))
            sheets.append(
                Sheet(f"{file} [{values.title}]", partial(filter, _is_filled, rows), None)
            )
    return sheets


def _worksheet_rows(values: Any, formulas: Any) -> Iterator[list[object]]:
    """A formula that was never computed stays as its text, and so fails as a number."""
    values.reset_dimensions()  # some programs write wrong ones
    formulas.reset_dimensions()
    for row, written in zip(values.iter_rows(), formulas.values, strict=True):
        yield [
            _trimmed(formula if cell.value is None and cell.data_type != "str" else cell.value)
            for cell, formula in zip(row, written, strict=True)
        ]


def _check_cells(file: Path, cells: int) -> None:
    sizes.check_size(str(file), cells, sizes.MOST_TABLE_CELLS, "cells", "Split the table")


def _check_width(file: Path, cells: int) -> None:
    sizes.check_size(str(file), cells, MOST_COLUMNS, "cells in a row", "Give one row per line")


def _trimmed(cell: object) -> object:
    if isinstance(cell, str):
        return cell.strip().strip("\u200b\ufeff")
    return "" if cell is None else cell
