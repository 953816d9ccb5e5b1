"""Reads Kron's loss coefficients from a CSV, xlsx or JSON file."""

from pathlib import Path

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.errors import Faults, file_error, some_of
from ceed_pp.files import numerals
from ceed_pp.files.cells import Sheet, read_json, read_sheets
from ceed_pp.files.paths import PathLike, readable
from ceed_pp.files.tables import Table, TableFormat, normalised
from ceed_pp.nets.coefficients import KronCoefficients
from ceed_pp.nets.reading import UnitKey

JSON_KEYS = ("b_per_mw", "b0", "b00_mw")
EXTRA_ROWS = {"b0": "b0", "b00": "b00_mw", "b00_mw": "b00_mw"}

Row = tuple[int, str, list[object]]  # line, label, cells


def read_b_matrix(
    path: PathLike, keys: list[UnitKey], names: list[str], table_format: TableFormat | None
) -> KronCoefficients:
    """Rows and columns are in the order of `keys`, unless they carry the units' names."""
    table_format = table_format or TableFormat()
    if Path(path).suffix.lower() == ".json":
        parts = _read_json(readable(path), table_format.encoding)
    else:
        parts = _read_grid(path, names, table_format)
    unlabelled = KronCoefficients(**parts)  # type: ignore[arg-type]
    if (size := len(unlabelled.b0)) != len(keys):
        problem = f"B is {size} by {size}, but there are {len(keys)} units ({some_of(names)})"
        raise file_error(Path(path), problem, "Give one row and one column per unit")
    return KronCoefficients(**parts, units=keys)  # type: ignore[arg-type]


def _read_json(file: Path, encoding: str | None) -> dict[str, object]:
    remedy = f"Give one object with the keys {', '.join(JSON_KEYS)}"
    parts = read_json(file, remedy, encoding)
    if not isinstance(parts, dict) or "b_per_mw" not in parts:
        raise file_error(file, "it has no b_per_mw", remedy)
    if unknown := parts.keys() - set(JSON_KEYS):
        raise file_error(file, f"the key {some_of(sorted(unknown))} is unknown", remedy)
    return parts


def _numeric_rows(sheet: Sheet, names: list[str]) -> tuple[list[str], list[Row]]:
    """(column labels, rows from the first that holds a number on). Above that stand titles."""
    margin = min((_filled(cells)[0] for _, cells in sheet.rows), default=0)
    header: list[str] = []
    rows: list[Row] = []
    for line, whole in sheet.rows:
        cells = whole[margin : _filled(whole)[-1] + 1]
        has_numbers = any(map(numerals.could_be_number, cells))
        # Numbered columns show by the empty corner above the rows' labels.
        if not rows and (not has_numbers or cells[0] == ""):
            if len(labels := [str(cell) for cell in cells if cell != ""]) >= len(names):
                header = labels[-len(names) :]
        elif not numerals.could_be_number(cells[0]) or (header and len(cells) == len(names) + 1):
            rows.append((line, str(cells[0]), cells[1:]))
        else:
            rows.append((line, "", cells))
    return header, rows


def _filled(cells: list[object]) -> list[int]:
    return [place for place, cell in enumerate(cells) if cell != ""]


def _read_grid(path: PathLike, names: list[str], table_format: TableFormat) -> dict[str, object]:
    def number_count(reading: tuple[Sheet, list[str], list[Row]]) -> int:
        return sum(numerals.could_be_number(cell) for _, _, cells in reading[2] for cell in cells)

    readings = [
        (sheet, *_numeric_rows(sheet, names)) for sheet in read_sheets(path, table_format.encoding)
    ]
    readings = [reading for reading in readings if number_count(reading)]
    if not readings:
        raise file_error(Path(path), "it holds no matrix of numbers", "Give one row of B per line")
    if readings[0][0].delimiter is None and len(readings) > 1:
        raise file_error(Path(path), "several sheets hold numbers", "Keep only the one with B")
    # Semicolons or tabs with decimal commas also split at commas, into more but wrong numbers.
    sheet, header, rows = next(
        (each for each in readings if number_count(each) > len(each[2])), readings[0]
    )
    mark = table_format.decimal or numerals.decimal_mark(
        (cell for row in rows for cell in row[2]), sheet.delimiter
    )
    faults = Faults()

    def values(line: int, cells: list[object], count: int) -> Floats:
        if len(cells) != count:
            faults.add(
                sheet.place,
                line,
                None,
                f"it has {len(cells)} numbers, not {count}",
                "Give a square B; label further rows B0 and B00",
            )
        row = Table(
            sheet.place,
            [line],
            {str(place + 1): [cell] for place, cell in enumerate(cells)},
            mark,
            faults,
        )
        return np.array([row.numbers(column, required=True)[0] for column in row.cells])

    matrix = [row for row in rows if normalised(row[1]) not in EXTRA_ROWS]
    b_rows = [values(line, cells, len(matrix)) for line, _, cells in matrix]
    extra = {}
    for line, label, cells in rows:
        if key := EXTRA_ROWS.get(normalised(label)):
            if key in extra:
                faults.add(sheet.place, line, None, f"{label} appears twice", "Keep one")
            extra[key] = values(line, cells, len(matrix) if key == "b0" else 1)
    faults.raise_any()
    parts: dict[str, object] = {
        "b_per_mw": np.array(b_rows),
        "b00_mw": extra.get("b00_mw", [0.0])[0],
    }
    if len(matrix) == len(names):
        row_labels = [label for _, label, _ in matrix] if any(row[1] for row in matrix) else header
        by_row, by_column = (
            _order(sheet.place, labels, names) for labels in (row_labels, header or row_labels)
        )
        parts |= {
            "b_per_mw": np.array(b_rows)[np.ix_(by_row, by_column)],
            "b0": extra.get("b0", np.zeros(len(names)))[by_column],
        }
    return parts


def _order(place: str, labels: list[str], names: list[str]) -> list[int]:
    """Where each unit stands. Labels that name no unit at all are decoration."""
    given, wanted = [normalised(label) for label in labels], [normalised(name) for name in names]
    if not set(given) & set(wanted) or given == wanted:
        return list(range(len(names)))
    if sorted(given) != sorted(set(wanted)):
        problem = (
            "its labels and the units' names differ in "
            f"{some_of(sorted(set(given) ^ set(wanted)) or given)}"
        )
        raise file_error(place, problem, "Label every row and column with its unit's name, or none")
    return [given.index(name) for name in wanted]
