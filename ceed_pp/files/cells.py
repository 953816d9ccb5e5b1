"""The raw cells of a CSV file or workbook, however it was saved."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ceed_pp import sizes
from ceed_pp.errors import error_in
from ceed_pp.files.decoding import decode
from ceed_pp.files.paths import PICKLE_SUFFIXES, WORKBOOK_SUFFIXES, PathLike, blaming, readable

# A comma may be a decimal mark, so it loses ties to the first two.
DELIMITERS = ("\t", ";", ",", "|")
_NOT_TABLES = (".xls", ".xlsb", ".ods", ".numbers", *PICKLE_SUFFIXES)
_SAVE_AGAIN = "Save it again as xlsx or CSV"

Row = tuple[int, list[object]]  # its line, and its cells


@dataclass(frozen=True)
class Sheet:
    """One way to read a file as rows: a worksheet, or text split at one delimiter."""

    place: str
    rows: list[Row]  # those that are not empty
    delimiter: str | None  # None for a worksheet


def read_sheets(path: PathLike, encoding: str | None) -> list[Sheet]:
    file = readable(path)
    if file.suffix.lower() in _NOT_TABLES:
        raise error_in(file, f"{file.suffix} files are not read", "Save the table as CSV or xlsx")
    if file.suffix.lower() in WORKBOOK_SUFFIXES:
        return _worksheets(file)
    text = decode(file, encoding)
    if hint := re.match(r'"?sep=(.)"?[ \t]*(?=\n)', text, re.IGNORECASE):
        return [_split(file, text[hint.end() :], hint[1])]
    return [
        _split(file, text, delimiter)
        for delimiter in DELIMITERS
        if delimiter in text or delimiter == "\t"
    ]


def _split(file: Path, text: str, delimiter: str) -> Sheet:
    _check_cells(file, text.count(delimiter) + text.count("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        rows = [(reader.line_num, [_trimmed(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise error_in(
            file, str(error), "Look for an unclosed quote", row=reader.line_num
        ) from error
    return Sheet(str(file), _without_empty(rows), delimiter)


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
                rows.append((line, cells))
            sheets.append(Sheet(f"{file} [{values.title}]", _without_empty(rows), None))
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


def _trimmed(cell: object) -> object:
    if isinstance(cell, str):
        return cell.strip().strip("\u200b\ufeff")
    return "" if cell is None else cell


def _without_empty(rows: list[Row]) -> list[Row]:
    return [(line, cells) for line, cells in rows if any(cell != "" for cell in cells)]
