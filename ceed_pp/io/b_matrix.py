"""Kron's loss coefficients in CSV, xlsx and JSON files."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats
from ceed_pp.common.spelling import normalised
from ceed_pp.errors import Faults, error_in, option_error, some_of
from ceed_pp.io.files import (
    DATA_SUFFIXES,
    PathLike,
    as_path,
    check_writable,
    read_json,
    readable,
    replacing,
)
from ceed_pp.io.tables import numerals
from ceed_pp.io.tables.cells import Sheet, read_sheets
from ceed_pp.io.tables.reading import Table, TableFormat, checked_format
from ceed_pp.io.tables.writing import write_tables
from ceed_pp.network.loss_coefficients import KronCoefficients, arrays_for
from ceed_pp.network.tables import Net, UnitKey, check_is_net
from ceed_pp.network.unit_table import UnitTable

JSON_KEYS = ("b_per_mw", "b0", "b00_mw")
EXTRA_ROWS = {"b0": "b0", "b00": "b00_mw", "b00_mw": "b00_mw"}
_SCALE = re.compile(
    r"[x*\u00d7]\s*10[-^\u2212\u2013\u207b]\S+|\b10[\^\u207b]\S+|\b1e-\d+", re.IGNORECASE
)


class _Row(NamedTuple):
    line: int
    label: str
    cells: list[object]


class _Reading(NamedTuple):
    """A sheet's rows from the first that holds a number on. Above that stand titles."""

    sheet: Sheet
    column_labels: list[str]
    rows: list[_Row]

    @property
    def is_all_numbers(self) -> bool:
        return self.number_count == sum(len(row.cells) for row in self.rows)

    @property
    def number_count(self) -> int:
        return sum(numerals.could_be_number(cell) for row in self.rows for cell in row.cells)


def read_b_matrix(
    path: PathLike, keys: list[UnitKey], names: list[str], table_format: TableFormat | None
) -> KronCoefficients:
    """Rows and columns are in the order of `keys`, unless they carry the units' names."""
    table_format = checked_format(table_format)
    if as_path(path, "b_matrix").suffix.lower() == ".json":
        parts = _read_json(readable(path), table_format.encoding)
    else:
        parts = _read_grid(path, names, table_format)
    unlabelled = KronCoefficients(**parts)
    if (size := len(unlabelled.b0)) != len(keys):
        problem = f"B is {size} by {size}, but there are {len(keys)} units ({some_of(names)})"
        raise error_in(Path(path), problem, "Give one row and one column per unit")
    return KronCoefficients(**parts, units=keys)


def write_b_matrix(coefficients: KronCoefficients, path: PathLike, net: Net) -> None:
    """Write loss coefficients to a file that `load_case(b_matrix=...)` and `--b-matrix` read.

    Args:
        coefficients: from `kron_coefficients`, or of your own.
        path: a .csv, .xlsx or .json file.
        net: the net that they are for. It gives the order and the names of the units.

    Raises:
        InputError: if they do not fit the net's units, or the file cannot be written.
    """
    check_is_net(net)
    if not isinstance(coefficients, KronCoefficients):
        remedy = "Pass what kron_coefficients returns"
        raise option_error("coefficients", "they are no KronCoefficients", remedy)
    file, units = check_writable(path, DATA_SUFFIXES), UnitTable.of(net)
    parts = as_parts(coefficients, units.keys)
    if file.suffix.lower() == ".json":
        with replacing(file) as draft:
            draft.write_text(json.dumps(parts) + "\n", encoding="utf-8")
        return
    names = list(units.name)
    if any(numerals.could_be_number(name) or normalised(name) in EXTRA_ROWS for name in names):
        names = [f"unit {number}" for number in range(1, len(names) + 1)]  # as a reader counts them
    rows = [*parts["b_per_mw"], parts["b0"], np.ravel(parts["b00_mw"]).tolist()]
    labelled = [[name, *row] for name, row in zip([*names, "B0", "B00"], rows, strict=True)]
    write_tables(file, {"B per MW": pd.DataFrame(labelled, columns=["", *names])})


def as_parts(coefficients: KronCoefficients, keys: list[UnitKey]) -> dict[str, Any]:
    """The content of a JSON file."""
    b_per_mw, b0, shares_mw = (part.tolist() for part in arrays_for(coefficients, keys))
    b00_mw = coefficients.b00_mw if coefficients.b00_shares_mw is None else shares_mw
    return dict(zip(JSON_KEYS, (b_per_mw, b0, b00_mw), strict=True))


def _read_json(file: Path, encoding: str | None) -> dict[str, Any]:
    remedy = f"Give one object with the keys {', '.join(JSON_KEYS)}"
    parts = read_json(file, remedy, encoding)
    if not isinstance(parts, dict) or "b_per_mw" not in parts:
        raise error_in(file, "it has no b_per_mw", remedy)
    if unknown := parts.keys() - set(JSON_KEYS):
        raise error_in(file, f"the key {some_of(sorted(unknown))} is unknown", remedy)
    return parts


def _reading(sheet: Sheet, size: int) -> _Reading:
    margin = min((_filled(cells)[0] for _, cells in sheet.rows), default=0)
    header: list[str] = []
    rows: list[_Row] = []
    of_b = _rows_of_b(sheet, size)
    has_numbered_columns = len(of_b) == size + 1  # they make one row of numbers too many
    has_numbered_rows = _is_numbering([cells[0] for cells in of_b], size)
    for line, whole in sheet.rows:
        cells = whole[margin : _filled(whole)[-1] + 1]
        has_numbers = any(map(numerals.could_be_number, cells))
        is_remark = str(cells[0]).startswith(("#", "%"))
        numbers_columns = has_numbered_columns and not header and _is_numbering(cells[-size:], size)
        are_labels = cells[0] == "" or numbers_columns
        if not rows and (not has_numbers or is_remark or are_labels):
            labels = [_label(cell) for cell in cells if cell != ""]
            if len(labels) >= size and not is_remark:
                header = labels[-size:]
        elif not numerals.could_be_number(cells[0]) or (
            len(cells) == size + 1 and (header or has_numbered_rows)
        ):
            rows.append(_Row(line, _label(cells[0]), cells[1:]))
        else:
            rows.append(_Row(line, "", cells))
    return _Reading(sheet, header, rows)


def _label(cell: object) -> str:
    """A number loses the decimals that a spreadsheet may have given it."""
    with suppress(ValueError):
        if (number := numerals.to_number(cell, None)).is_integer():
            return str(int(number))
    return str(cell)


def _is_numbering(labels: Sequence[object], size: int) -> bool:
    """Whether they count the units from 0 or 1, in any order."""
    given = set(map(_label, labels))
    return len(labels) == size and any(given == set(map(str, range(n, n + size))) for n in (0, 1))


def _rows_of_b(sheet: Sheet, size: int) -> list[list[object]]:
    rows = [[cell for cell in cells if cell != ""] for _, cells in sheet.rows]
    rows = [cells for cells in rows if normalised(cells[0]) not in EXTRA_ROWS]
    return [cells for cells in rows if sum(map(numerals.could_be_number, cells)) >= size]


def _filled(cells: list[object]) -> list[int]:
    return [place for place, cell in enumerate(cells) if cell != ""]


def _best_reading(path: PathLike, size: int, encoding: str | None) -> _Reading:
    readings = [_reading(sheet, size) for sheet in read_sheets(path, encoding)]
    readings = [reading for reading in readings if reading.number_count]
    if not readings:
        raise error_in(Path(path), "it holds no matrix of numbers", "Give one row of B per line")
    if readings[0].sheet.delimiter is None and len(readings) > 1:
        raise error_in(Path(path), "several sheets hold numbers", "Keep only the one with B")
    # Semicolons or tabs with decimal commas also split at commas, into more but wrong numbers.
    wide = [reading for reading in readings if reading.number_count > len(reading.rows)]
    return next((reading for reading in wide if reading.is_all_numbers), (wide or readings)[0])


def _read_grid(path: PathLike, names: list[str], table_format: TableFormat) -> dict[str, Any]:
    sheet, column_labels, rows = _best_reading(path, len(names), table_format.encoding)
    every_cell = (cell for row in rows for cell in row.cells)
    mark = table_format.decimal or numerals.decimal_mark(every_cell, sheet.delimiter)
    faults = Faults()
    titles = [(line, cells) for line, cells in sheet.rows if line < rows[0].line]
    for line, cells in titles:
        if scale := _SCALE.search(" ".join(map(str, cells))):
            problem = f"the title gives a factor ({scale[0]}), which would not be applied"
            faults.add(sheet.place, line, None, problem, "Multiply it in, and remove it")

    def values(row: _Row, count: int) -> Floats:
        if len(row.cells) != count:
            problem = f"it has {len(row.cells)} numbers, not {count}"
            remedy = "Give a square B; label further rows B0 and B00"
            faults.add(sheet.place, row.line, None, problem, remedy)
        by_column = {str(place): [cell] for place, cell in enumerate(row.cells, start=1)}
        table = Table(sheet.place, [row.line], by_column, mark, faults)
        return np.array([table.numbers(column, required=True)[0] for column in by_column])

    matrix = [row for row in rows if normalised(row.label) not in EXTRA_ROWS]
    b_rows = [values(row, len(matrix)) for row in matrix]
    extra = {}
    for row in rows:
        if key := EXTRA_ROWS.get(normalised(row.label)):
            if key in extra:
                faults.add(sheet.place, row.line, None, f"{row.label} appears twice", "Keep one")
            is_by_unit = key == "b0" or len(row.cells) == len(matrix)
            extra[key] = values(row, len(matrix) if is_by_unit else 1)
    faults.raise_any()
    if len(matrix) != len(names):
        return {"b_per_mw": b_rows}  # the caller reports its size

    row_labels = [row.label for row in matrix]
    by_row = _order(sheet.place, row_labels if any(row_labels) else column_labels, names)
    by_column = _order(sheet.place, column_labels or row_labels, names)
    b00_mw = extra.get("b00_mw", np.zeros(1))
    return {
        "b_per_mw": np.array(b_rows)[np.ix_(by_row, by_column)],
        "b0": extra.get("b0", np.zeros(len(names)))[by_column],
        "b00_mw": b00_mw[by_column] if len(b00_mw) > 1 else b00_mw[0],
    }


def _order(place: str, labels: list[str], names: list[str]) -> list[int]:
    """Where each unit stands. Labels that name no unit can still count them, as G1, G2 do."""
    given, wanted = [normalised(label) for label in labels], [normalised(name) for name in names]
    if given == wanted:
        return list(range(len(names)))
    if not set(given) & set(wanted):
        numbers = [re.sub(r"^\D*", "", label) for label in given]
        if _is_numbering(numbers, len(names)):
            return np.argsort([int(number) for number in numbers]).tolist()
        return list(range(len(names)))
    if sorted(given) != sorted(set(wanted)):
        problem = (
            "its labels and the units' names differ in "
            f"{some_of(sorted(set(given) ^ set(wanted)) or given)}"
        )
        raise error_in(place, problem, "Label every row and column with its unit's name, or none")
    return [given.index(name) for name in wanted]
