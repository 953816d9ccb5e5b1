"""Where a table stands in a sheet, and what stands around it that must not be read as data."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np

from ceed_pp.errors import Faults, error_in, some_of, warn
from ceed_pp.files.cells import Row, Sheet

MOST_TITLE_ROWS, MOST_SUMMARY_ROWS = 50, 3
SUMMARY_LABELS = frozenset({"total", "totals", "grand_total", "sum", "summe", "gesamt", "average"})


def normalised(header: object) -> str:
    """A header without regard to case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", str(header)).casefold()).strip("_")


def find_header(sheets: list[Sheet], is_header: Callable[[object], bool]) -> tuple[Sheet, int]:
    """The row with the most known names, whatever titles stand above it."""
    places = [
        (sheet, start) for sheet in sheets for start in range(len(sheet.rows[:MOST_TITLE_ROWS]))
    ]
    if not places:
        raise error_in(sheets[0].place, "it is empty", "Fill in the table")
    filled = [[cell for cell in sheet.rows[start][1] if cell != ""] for sheet, start in places]
    scores = np.array([sum(map(is_header, cells)) for cells in filled])
    if not scores.any():  # then the widest row is the likeliest header, and its names get reported
        return places[np.argmax([len(cells) for cells in filled])]
    best = [places[place] for place in np.flatnonzero(scores == scores.max())]
    if len(rivals := sorted({sheet.place for sheet, _ in best})) > 1:
        problem = f"several sheets could hold the table: {some_of(rivals)}"
        raise error_in(best[0][0].place, problem, "Keep one")
    return best[0]


def check_headless(sheet: Sheet, place: int, cells: dict[int, object], faults: Faults) -> None:
    """Only row numbers, as pandas and R write them first, may stand under no header.

    `cells` are the column's, by line.
    """
    texts = [str(cell) for cell in cells.values()]
    numberings = ([str(first + row) for row in range(len(texts))] for first in (0, 1))
    filled = [line for line, cell in cells.items() if cell != ""]
    if not filled or (place == 0 and texts in numberings):
        return
    remedy = "Give the column a header, or remove the cell"
    if sheet.delimiter == ",":
        remedy += "; with decimal commas, separate the cells by semicolons"
    problem = f"{cells[filled[0]]!r} stands under no header"
    faults.add(sheet.place, filled[0], f"number {place + 1}", problem, remedy)


def check_for_totals(sheet: Sheet, rows: list[Row], faults: Faults) -> None:
    """A row of sums would pass for one more unit, dispatch or hour."""
    for line, cells in rows[-MOST_SUMMARY_ROWS:]:
        for cell in cells:
            if isinstance(cell, str) and normalised(cell) in SUMMARY_LABELS:
                problem = f"{cell!r} looks like a summary of the rows above"
                faults.add(
                    sheet.place, line, None, problem, "Remove the row, or give it another name"
                )


def warn_of_short_rows(sheet: Sheet, start: int) -> None:
    last_header = max(place for place, header in enumerate(sheet.rows[start][1]) if header != "")
    short = [line for line, cells in sheet.rows[start:] if len(cells) <= last_header]
    if short and sheet.delimiter:
        warn(
            f"{sheet.place}, row {some_of(short)}: fewer cells than headers, "
            "so the last columns are taken as empty"
        )
