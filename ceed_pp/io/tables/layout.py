"""Where tables stand in a file, and what stands around them that must not be read as data."""

import re
from collections.abc import Iterator
from itertools import pairwise, zip_longest
from typing import NamedTuple

from ceed_pp.common.spelling import normalised
from ceed_pp.errors import Faults, error_in, some_of, warn
from ceed_pp.io.tables.cells import BLANKS, Row, Sheet
from ceed_pp.io.tables.headers import Vocabulary, is_unit, with_unit
from ceed_pp.io.tables.numerals import could_be_number

MOST_SUMMARY_ROWS = 3
SUMMARY_LABELS = frozenset({"total", "totals", "grand_total", "sum", "summe", "gesamt", "average"})
_TIME = re.compile(
    r"\d:\d\d|\d{8}|\d+([-/.])\d\d?\1\d\d|^\d{4}(-\d\d|-?[QW]\d\d?)$|\d ?(min|[ap]m)\b|\dh\d"
    r"|\d days?\b|\d\.? \w{3,9}\.? \d{4}\b|^[a-z]{3,9}\.? \d\d?, \d{4}",
    re.IGNORECASE,
)


class Block(NamedTuple):
    """One table of a sheet."""

    sheet: Sheet
    header_line: int | None
    headers: list[object]  # each with its unit, if a row of units stands below
    rows: list[Row]


class _HeaderGuess(NamedTuple):
    """The row with the most known names, or without any, the one with the most filled cells."""

    place: int  # among the sheet's rows
    known_names: int
    filled_cells: int


def find_blocks(sheets: list[Sheet], vocabulary: Vocabulary) -> list[Block]:
    """All tables of a file, whatever titles stand above them. Other numbers get a warning."""
    if not any(sheet.head for sheet in sheets):
        raise error_in(sheets[0].place, "it is empty", "Fill in the table")
    best = best_sheet(sheets, vocabulary)
    blocks = []
    for sheet in [best] if best.delimiter else sheets:
        starts = list(_header_rows(sheet, vocabulary, is_best=sheet is best))
        _warn_of_numbers(sheet, sheet.rows[: starts[0]] if starts else sheet.rows, bool(starts))
        blocks += [_block(sheet, *span) for span in pairwise([*starts, len(sheet.rows)])]
    return blocks


def best_sheet(sheets: list[Sheet], vocabulary: Vocabulary) -> Sheet:
    """The one with the most known names in a row."""

    def fit(sheet: Sheet) -> tuple[int, int]:
        """Names match whatever their punctuation, so `,demand_mw` also passes for one cell."""
        header = _likeliest_header(sheet, vocabulary)
        cells = sheet.head[header.place].cells
        return header.known_names, cells.count("") if sheet.delimiter else 0

    filled = [sheet for sheet in sheets if sheet.head]
    best = max(filled, key=fit)
    if _likeliest_header(best, vocabulary).known_names:
        return best
    # Then the widest row is the likeliest header, and its names get reported.
    delimited = [sheet for sheet in filled if sheet.delimiter != BLANKS]
    return max(
        delimited or filled, key=lambda sheet: _likeliest_header(sheet, vocabulary).filled_cells
    )


def _likeliest_header(sheet: Sheet, vocabulary: Vocabulary) -> _HeaderGuess:
    known = [_known_count(cells, vocabulary) for _, cells in sheet.head]
    filled = [len(_filled(cells)) for _, cells in sheet.head]
    scores = known if any(known) else filled
    place = scores.index(max(scores))
    return _HeaderGuess(place, known[place], filled[place])


def _header_rows(sheet: Sheet, vocabulary: Vocabulary, is_best: bool) -> Iterator[int]:
    if not sheet.head:
        return
    likeliest = _likeliest_header(sheet, vocabulary)
    for place, (_, cells) in enumerate(sheet.rows):
        is_likeliest = place == likeliest.place and (is_best or likeliest.known_names > 0)
        if is_likeliest and is_best:
            yield place
        elif not _has_numbers(cells):
            count, below = _known_count(cells, vocabulary), sheet.rows[place + 1 : place + 3]
            has_data = any(_has_numbers(cells) for _, cells in below)
            if has_data and (count > 1 or is_likeliest):
                yield place


def _block(sheet: Sheet, start: int, end: int) -> Block:
    (line, headers), *rows = sheet.rows[start:end]
    if len(rows) > 1 and _is_row_of_units(rows[0].cells):
        units = rows.pop(0)
        if sheet.delimiter == BLANKS and len(units.cells) != len(headers):
            problem = "it is unclear which header each unit belongs to"
            raise error_in(sheet.place, problem, "Separate the cells by commas", row=units.line)
        headers = [with_unit(*pair) for pair in zip_longest(headers, units.cells, fillvalue="")]
    # After an empty line, a lone text above the next table is that table's title.
    if end < len(sheet.rows) and len(rows) > 1 and rows[-1].line > rows[-2].line + 1:
        last_cells = _filled(rows[-1].cells)
        if len(last_cells) <= 1 and not _has_numbers(last_cells):
            rows.pop()
    return Block(sheet, line if line > 0 else None, headers, rows)


def _is_row_of_units(cells: list[object]) -> bool:
    filled = _filled(cells)
    is_more_than_a_name = sum(len(str(cell)) for cell in filled) > 1
    return is_more_than_a_name and not _has_numbers(filled) and all(map(is_unit, filled))


def _filled(cells: list[object]) -> list[object]:
    return [cell for cell in cells if cell != ""]


def _has_numbers(cells: list[object]) -> bool:
    return any(map(could_be_number, reversed(cells)))


def _known_count(cells: list[object], vocabulary: Vocabulary) -> int:
    return sum(map(vocabulary.is_header, _filled(cells)))


def _warn_of_numbers(sheet: Sheet, rows: list[Row], are_titles: bool) -> None:
    lines = [line for line, cells in rows if _has_numbers(cells)]
    if lines and not are_titles:
        warn(f"{sheet.place} is not read: it holds numbers, but no known header")
    elif len(lines) > 1 or any(sum(map(could_be_number, cells)) > 1 for _, cells in rows):
        warn(f"{sheet.place}, row {some_of(lines)}: numbers above the header are not read")


def check_not_transposed(sheets: list[Sheet], vocabulary: Vocabulary) -> None:
    """For a table whose headers make no sense: are they in its first column?"""
    for sheet in sheets:
        firsts = [_filled(cells)[0] for _, cells in sheet.head if len(_filled(cells)) > 1]
        names = [first for first in firsts if len(str(first)) > 1 and vocabulary.is_header(first)]
        if len(names) > 1 and len(names) > _likeliest_header(sheet, vocabulary).known_names:
            problem = f"the table looks transposed: {some_of(names, 3)} stand in its first column"
            raise error_in(sheet.place, problem, "Turn it, so that they head the columns")


def looks_like_time(cell: object) -> bool:
    """Whether it seems meant as a date or a time, readable or not."""
    return not isinstance(cell, float) and bool(_TIME.search(str(cell)))


def is_row_count(cells: list[object]) -> bool:
    """Whether they count the rows from 0 or 1."""
    texts = list(map(str, cells))
    return any(texts == [str(first + row) for row in range(len(texts))] for first in (0, 1))


def check_no_joined_row_numbers(block: Block) -> None:
    """R and pandas can write row numbers with no cell above them, so 0,285 seems one number."""
    parts = [re.fullmatch(r"(\d+),\d+", str(cells[0])) for _, cells in block.rows]
    if len(block.headers) > 1 or len(parts) < 2 or not all(parts):
        return
    if is_row_count([match[1] for match in parts if match]):
        line, (cell, *_) = block.rows[0]
        problem = (
            f"{cell!r} could be a number with a decimal comma, or a row's number and its value"
        )
        remedy = "Name the decimal mark with the decimal option, or put a comma before the header"
        raise error_in(block.sheet.place, problem, remedy, row=line)


def check_headless(sheet: Sheet, place: int, cells: dict[int, object], faults: Faults) -> None:
    """`cells` are those of a column without a header, by line."""
    if not (filled := [line for line, cell in cells.items() if cell != ""]):
        return
    remedy = "Give the column a header, or remove the cell"
    if sheet.delimiter == "," and place:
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


def check_short_rows(block: Block) -> None:
    sheet = block.sheet
    last_header = max(place for place, header in enumerate(block.headers) if header != "")
    short = [line for line, cells in block.rows if len(cells) <= last_header]
    if short and sheet.delimiter == BLANKS:
        problem = "it has fewer cells than headers, and blanks cannot show which are empty"
        raise error_in(sheet.place, problem, "Put a dash in empty cells", row=short[0])
    if short and sheet.delimiter:
        warn(
            f"{sheet.place}, row {some_of(short)}: fewer cells than headers, "
            "so the last columns are taken as empty"
        )
