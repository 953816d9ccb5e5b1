"""Writes tables as CSV or xlsx, so that a spreadsheet shows text as text."""

import math
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.io.files import TABLE_SUFFIXES, PathLike, blaming, check_writable, replacing
from ceed_pp.io.tables.reading import FORMULA_START

MOST_ROWS, MOST_COLUMNS = 2**20, 2**14  # of a sheet
SAMPLED_ROWS, WIDEST_COLUMN = 200, 80


def as_csv_text(cell: object) -> object:
    """Text that looks like a formula gets a leading apostrophe, which our readers take off."""
    return f"'{cell}" if isinstance(cell, str) and FORMULA_START.match(cell) else cell


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """A named index becomes columns."""
    return table.reset_index(drop=not any(table.index.names), allow_duplicates=True)


def csv_text(table: pd.DataFrame) -> str:
    safe = table.apply(lambda cells: cells.map(as_csv_text) if cells.dtype.kind == "O" else cells)
    return safe.rename(columns=as_csv_text).to_csv(index=False, lineterminator="\n")


def write_tables(path: PathLike, tables: Mapping[str, pd.DataFrame]) -> None:
    """A workbook gets a sheet for each table; a CSV file holds the first."""
    file = check_writable(path, TABLE_SUFFIXES)
    with replacing(file) as draft:
        if file.suffix.lower() == ".csv":
            text = csv_text(flat(next(iter(tables.values()))))
            # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
            draft.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")
            return
        with blaming(file, "it cannot be written", "Choose another place, or CSV for a long table"):
            _write_workbook(draft, {name: flat(table) for name, table in tables.items()})


def _write_workbook(file: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    """Row by row, so that memory stays bounded, and each cell by its type, so none is a formula."""
    from xlsxwriter import Workbook

    if any(
        len(table) >= MOST_ROWS or len(table.columns) > MOST_COLUMNS for table in tables.values()
    ):
        raise ValueError("a table is larger than a sheet")
    with Workbook(file, {"constant_memory": True}) as book:
        for name, table in tables.items():
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, 0)
            for column, (header, cells) in enumerate(table.head(SAMPLED_ROWS).items()):
                width = max(
                    len(f"{x:.9g}" if isinstance(x, float) else str(x)) for x in (header, *cells)
                )
                sheet.set_column(column, column, min(width + 2, WIDEST_COLUMN))
            rows = chain([table.columns], table.itertuples(index=False, name=None))
            for row, cells in enumerate(rows):
                for column, cell in enumerate(cells):
                    _write_cell(sheet, row, column, cell)


def _write_cell(sheet: Any, row: int, column: int, cell: Any) -> None:
    if isinstance(cell, bool | np.bool_):
        sheet.write_boolean(row, column, bool(cell))
    elif isinstance(cell, float | int | np.number) and math.isfinite(cell):
        sheet.write_number(row, column, cell)
    elif not pd.isna(cell) and (text := str(cell)):
        sheet.write_string(row, column, text)
