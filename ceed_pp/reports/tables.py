"""A report's tables: elements by name, headers in words, and no more columns than fit the page."""

import re
from collections.abc import Iterator
from html import escape
from typing import NamedTuple

import pandas as pd

from ceed_pp.network.places import Places, read_places
from ceed_pp.network.tables import Net
from ceed_pp.problem.limits import NO_ELEMENT
from ceed_pp.reports.headers import Header, header_of
from ceed_pp.results import text
from ceed_pp.results.digits import column_cells
from ceed_pp.results.text import Section

MOST_ROWS = 10_000  # a browser sorts so many without a wait
PAGE_WIDTH = 138  # in digits of a wide font, on a screen of 1300 px
PADDING, LONGEST_UNBROKEN, WRAPPED_WIDTH = 2, 19, 16  # likewise
NAMES_A_COLUMN = ("limit", "column", "quantity")
NAMES_AN_ELEMENT = ("most_loaded", "worst_outage")
LISTS_LIMITS = ("breached_limits", "added_limits")


class _Column(NamedTuple):
    name: str
    header: Header
    cells: list[str]
    is_number: bool

    @property
    def wraps(self) -> bool:
        return not self.is_number and max(map(len, self.cells)) > LONGEST_UNBROKEN

    @property
    def width(self) -> int:
        of_cells = WRAPPED_WIDTH if self.wraps else max(map(len, self.cells))
        of_header = max(map(len, str(self.header).split()), default=0) + 1  # with the sort mark
        return max(of_cells, min(of_header, WRAPPED_WIDTH)) + PADDING


def places_of(net: Net | None) -> Places:
    """A branch without a name is called after its buses, if their names are more than numbers."""
    if net is None:
        return Places({}, {})
    places = read_places(net)
    for key, buses in places.buses.items():
        ends = [places.name.get(("bus", int(bus)), "") for bus in buses.split(" to ")]
        if (
            len(ends) > 1
            and not places.name.get(key)
            and all(re.search(r"\D", end) for end in ends)
        ):
            places.name[key] = " to ".join(ends)
    return places


def table_html(section: Section, places: Places) -> str:
    assert isinstance(section.body, pd.DataFrame)
    table, note = text.excerpt(text.informative(section.body), MOST_ROWS, section.is_series)
    if not section.units.keys() & {"et", "element", "bus"}:  # unless a user gave such a name
        table = text.informative(_with_names(table, places))
    columns = [
        _Column(
            name=str(name),
            header=header_of(str(name), section.units),
            cells=column_cells(_in_words(values, places), section.units.get(name, "")),
            is_number=values.dtype.kind in "fiu",
        )
        for name, values in table.items()
    ]
    tables = "\n".join(map(_table, _fitting_groups(columns)))
    return (
        f'{tables}<p class="note">These are {note}. A saved result has all.</p>' if note else tables
    )


def _with_names(table: pd.DataFrame, places: Places) -> pd.DataFrame:
    """One column says which element a row is about, and the next ones what it is called."""
    if "element" in table and "et" in table:
        keys, key = list(zip(table["et"], table["element"], strict=True)), "element"
        labels = [et if index == NO_ELEMENT else f"{et} {index}" for et, index in keys]
        table = table.assign(element=labels).drop(columns="et")
    elif table.columns[0] == "bus":
        keys, key = [("bus", index) for index in table["bus"]], "bus"
    elif table.columns[0] == "outage" and "name" not in table:
        keys, key = list(map(_element_of, table["outage"])), "outage"
    else:
        return table
    found = places.columns([element] for element in keys)
    if "buses" not in table and "bus" not in table:
        found["buses"][[et == "bus" for et, _ in keys]] = ""
        table.insert(table.columns.get_loc(key) + 1, "buses", found["buses"])
    if "name" not in table:
        table.insert(table.columns.get_loc(key) + 1, "name", found["name"])
    return table


def _element_of(label: str) -> tuple[str, int]:
    et, _, index = label.partition(" ")
    return et, int(index) if index.isdigit() else NO_ELEMENT


def _in_words(values: pd.Series, places: Places) -> pd.Series:
    def with_name(label: str) -> str:
        name = places.name.get(_element_of(label))
        return f"{label} ({name})" if name else label

    def limit_in_words(found: re.Match[str]) -> str:
        return header_of(found[0]).title

    if values.dtype.kind != "O":
        return values
    if values.name in NAMES_A_COLUMN:
        return values.map(lambda name: str(header_of(name)), na_action="ignore")
    if values.name in NAMES_AN_ELEMENT:
        return values.map(with_name, na_action="ignore")
    if values.name in LISTS_LIMITS:
        return values.str.replace(r"\w+(?= of )", limit_in_words, regex=True)
    return values


def _fitting_groups(columns: list[_Column]) -> Iterator[list[_Column]]:
    """A table that is too wide goes on below, with its first column repeated."""
    first, *others = columns
    group = [first]
    for column in others:
        if sum(member.width for member in (*group, column)) > PAGE_WIDTH:
            yield group
            group = [first]
        group.append(column)
    yield group


def _table(columns: list[_Column]) -> str:
    classes = [
        ' class="number"' if column.is_number else ' class="long"' if column.wraps else ""
        for column in columns
    ]
    headers = "".join(
        f'<th{kind} scope="col" title="{escape(column.name)}"><button>{escape(column.header.title)}'
        f"{column.header.unit and f' <small>({escape(column.header.unit)})</small>'}</button></th>"
        for column, kind in zip(columns, classes, strict=True)
    )
    cells = [
        [f"<td{kind}>{escape(text.printable(cell))}</td>" for cell in column.cells]
        for column, kind in zip(columns, classes, strict=True)
    ]
    rows = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*cells, strict=True))
    return (
        f'<div class="table"><table><thead><tr>{headers}</tr></thead>\n'
        f"<tbody>{rows}</tbody></table></div>"
    )
