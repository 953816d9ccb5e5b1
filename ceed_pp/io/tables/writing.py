"""Writes tables as CSV or xlsx, so that a spreadsheet shows text as text."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ceed_pp.io.files import TABLE_SUFFIXES, PathLike, blaming, check_writable, replacing
from ceed_pp.io.tables.reading import FORMULA_START


def as_csv_text(cell: object) -> object:
    """Text that looks like a formula gets a leading apostrophe, which our readers take off."""
    return f"'{cell}" if isinstance(cell, str) and FORMULA_START.match(cell) else cell


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """A named index becomes columns."""
    return table.reset_index(drop=not any(table.index.names))


def csv_text(table: pd.DataFrame) -> str:
    return (
        table.map(as_csv_text).rename(columns=as_csv_text).to_csv(index=False, lineterminator="\n")
    )


def write_tables(path: PathLike, tables: Mapping[str, pd.DataFrame]) -> None:
    """A workbook gets a sheet for each table; a CSV file holds the first."""
    file = check_writable(path, TABLE_SUFFIXES)
    with replacing(file) as draft:
        if file.suffix.lower() == ".csv":
            text = csv_text(flat(next(iter(tables.values()))))
            # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
            draft.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")
            return
        options = {"strings_to_formulas": False, "strings_to_urls": False}
        with (
            blaming(file, "it cannot be written", "Choose another place, or CSV for a long table"),
            pd.ExcelWriter(draft, "xlsxwriter", engine_kwargs={"options": options}) as writer,
        ):
            for name, table in tables.items():
                sheet = writer.book.add_worksheet(name)
                sheet.add_write_handler(str, _write_text)  # the options above miss array formulas
                flat(table).to_excel(writer, sheet_name=name, index=False, freeze_panes=(1, 0))
                sheet.autofit()


def _write_text(sheet: Any, row: int, column: int, text: str, *style: object) -> object:
    """Empty text stays an empty cell."""
    return sheet.write_string(row, column, text, *style) if text else None
