"""The raw cells of a CSV file or workbook, however it was saved."""

import codecs
import csv
import io
import json
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ceed_pp import sizes
from ceed_pp.errors import Fault, InputError, file_error, option_error, warn
from ceed_pp.files.paths import PathLike, readable

DELIMITERS = (
    "\t",
    ";",
    ",",
    "|",
)  # a comma may be a decimal mark, so it loses ties to the first two
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TABLES = (".xls", ".xlsb", ".ods", ".numbers", ".p", ".pkl", ".pickle")


@dataclass(frozen=True)
class Sheet:
    """One way to read a file as rows: a worksheet, or text split at one delimiter."""

    place: str
    rows: list[tuple[int, list[object]]]  # (line, cells) of each row that is not empty
    delimiter: str | None  # None for a worksheet


def read_sheets(path: PathLike, encoding: str | None) -> list[Sheet]:
    file = readable(path)
    if file.suffix.lower() in _NOT_TABLES:
        raise file_error(file, f"{file.suffix} files are not read", "Save the table as CSV or xlsx")
    if file.suffix.lower() in (".xlsx", ".xlsm"):
        return _worksheets(file)
    text = decode(file, encoding)
    if hint := re.match(r'"?sep=(.)"?[ \t]*(?=\n)', text, re.IGNORECASE):
        return [_split(file, text[hint.end() :], hint[1])]
    return [
        _split(file, text, delimiter)
        for delimiter in DELIMITERS
        if delimiter in text or delimiter == "\t"
    ]


def decode(file: Path, encoding: str | None = None) -> str:
    """The file's text, with every kind of line end as a newline."""
    raw = file.read_bytes()
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not marked and raw[:200].count(0) > len(raw[:200]) / 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise option_error(
            "encoding", f"{encoding!r} is unknown", "Name one such as cp1250"
        ) from error
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise file_error(
                file, f"it is not {encoding or marked} text", "Save it as CSV in UTF-8"
            ) from error
        text = _as_windows_text(file, raw, error.start)
    if "\0" in text:
        raise file_error(file, "it is not a text file", "Save it as CSV in UTF-8, or as xlsx")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read_json(file: Path, remedy: str, encoding: str | None = None) -> Any:
    try:
        return json.loads(decode(file, encoding))
    except (json.JSONDecodeError, RecursionError) as error:
        raise file_error(file, f"it is not valid JSON ({error})", remedy) from error


def _as_windows_text(file: Path, raw: bytes, first_odd_byte: int) -> str:
    line = len(raw[: first_odd_byte + 1].splitlines())
    remedy = "Name its code page with the encoding option, or save it as UTF-8"
    try:
        text = raw.decode("cp1252")
    except UnicodeDecodeError as error:
        raise InputError(
            Fault(str(file), line, None, "it is neither UTF-8 nor Windows-1252", remedy)
        ) from error
    start = re.split(r"[,;\t\r\n]", text[:first_odd_byte])[-1]
    cell = start + re.split(r"[,;\t\r\n]", text[first_odd_byte:])[0]
    warn(
        f"{file}, row {line}: not UTF-8, so read as Windows-1252, which gives "
        f"{cell!r}. If that is wrong: {remedy.lower()}"
    )
    return text


def _split(file: Path, text: str, delimiter: str) -> Sheet:
    _check_cells(file, text.count(delimiter) + text.count("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        rows = [(reader.line_num, [_trimmed(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(
            Fault(str(file), reader.line_num, None, str(error), "Look for an unclosed quote")
        ) from error
    return Sheet(str(file), _without_empty(rows), delimiter)


def _worksheets(file: Path) -> list[Sheet]:
    import openpyxl  # slow to import, and seldom needed

    sheets = []
    cells = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        try:
            values, formulas = (
                openpyxl.load_workbook(
                    io.BytesIO(file.read_bytes()), read_only=True, data_only=computed
                )
                for computed in (True, False)
            )
            for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
                rows = []
                for worksheet in (sheet, twin):
                    worksheet.reset_dimensions()  # some programs write wrong ones
                for line, (row, written) in enumerate(
                    zip(sheet.iter_rows(), twin.values, strict=True), start=1
                ):
                    _check_cells(file, cells := cells + len(row))
                    # A formula that was never computed stays as its text, and so fails as a number.
                    kept = [
                        formula if cell.value is None and cell.data_type != "str" else cell.value
                        for cell, formula in zip(row, written, strict=True)
                    ]
                    rows.append((line, [_trimmed(cell) for cell in kept]))
                sheets.append(Sheet(f"{file} [{sheet.title}]", _without_empty(rows), None))
        except InputError:
            raise
        except Exception as error:  # openpyxl has no error type of its own for a damaged file
            raise file_error(
                file, f"the workbook is damaged ({error})", "Save it again as xlsx or CSV"
            ) from error
    return sheets


def _check_cells(file: Path, cells: int) -> None:
    sizes.check_size(str(file), cells, sizes.MOST_TABLE_CELLS, "cells", "Split the table")


def _trimmed(cell: object) -> object:
    return (
        ""
        if cell is None
        else cell.strip().strip("\u200b\ufeff")
        if isinstance(cell, str)
        else cell
    )


def _without_empty(rows: list[tuple[int, list[object]]]) -> list[tuple[int, list[object]]]:
    return [(line, cells) for line, cells in rows if any(cell != "" for cell in cells)]
