"""Results for people to read. One list of sections serves the terminal, notebooks and reports."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from html import escape
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.io.tables.writing import flat
from ceed_pp.results.digits import VISIBLE_MW, column_cells

MOST_ROWS = 50  # a table up to this length is printed whole
MOST_LIMIT_ROWS = 15
EXCERPT_ROWS = 10  # of a longer table
# Each of these says nothing unless one of its cells has a text, or is larger than this.
OPTIONAL_COLUMNS = {
    **dict.fromkeys(("curtailed_mw", "curtailed_mwh"), VISIBLE_MW),
    **dict.fromkeys(("emission", "start_cost", "iron_mw", "shunt_mw", "lost_load_mw"), 1e-9),
    **dict.fromkeys(("name", "buses", "time", "kind", "reason", "circuits_left"), 0.0),
    **dict.fromkeys(("breached_limits", "added_limits"), 0.0),
}


class Section(NamedTuple):
    """A table's rows stand in the order of their importance, unless it `is_series`."""

    title: str
    body: pd.DataFrame | dict[str, str] | list[str]  # a table, labelled figures, or sentences
    most_rows: int = MOST_ROWS
    notes: tuple[str, ...] = ()  # sentences right below the title
    units: Mapping[str, str] = MappingProxyType({})  # of the columns whose names do not tell it
    is_series: bool = False  # such as the periods of a day, or the points of a front


class Readable(ABC):
    """Shows itself in the terminal and in notebooks."""

    @abstractmethod
    def _sections(self) -> list[Section]: ...

    def _report_sections(self) -> list[Section]:
        """A report has room for more tables."""
        return self._sections()

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())


def informative(table: pd.DataFrame) -> pd.DataFrame:
    """With its index among the columns, and without the columns that say nothing."""
    table = flat(table)
    return table.loc[:, [_says_something(cells) for _, cells in table.items()]]


def _says_something(cells: pd.Series) -> bool:
    if cells.name not in OPTIONAL_COLUMNS:
        return bool(cells.notna().any())
    if cells.dtype.kind == "f":
        return bool((cells.abs() > OPTIONAL_COLUMNS[cells.name]).any())
    return bool(cells.dropna().astype(bool).any())


def excerpt(table: pd.DataFrame, rows: int, is_series: bool) -> tuple[pd.DataFrame, str]:
    """So many of its rows, and a note on the others."""
    if len(table) <= rows:
        return table, ""
    if is_series:
        chosen = np.linspace(0, len(table) - 1, rows).round().astype(int)
        return table.iloc[chosen], f"{rows:,} of {len(table):,} rows, evenly spaced"
    return table.head(rows), f"the first {rows:,} of {len(table):,} rows"


def _printed(section: Section) -> tuple[pd.DataFrame, str]:
    assert isinstance(section.body, pd.DataFrame)
    rows = section.most_rows
    if len(section.body) > rows:
        rows = min(rows, EXCERPT_ROWS)
    table, note = excerpt(informative(section.body), rows, section.is_series)
    columns = [column_cells(values, section.units.get(name, "")) for name, values in table.items()]
    cells = pd.DataFrame(columns, table.columns).T
    return cells, note and f"({note}; a report or a saved result has more)"


def as_text(sections: list[Section]) -> str:
    return "\n\n".join(
        "\n  ".join([section.title, *map(printable, _bullets(section.notes) + _lines(section))])
        for section in sections
        if len(section.body)
    )


def _bullets(sentences: Sequence[str]) -> list[str]:
    return [f"- {sentence}" for sentence in sentences]


def _lines(section: Section) -> list[str]:
    if isinstance(section.body, dict):
        width = max(map(len, section.body))
        return [f"{label:<{width}}  {figure}" for label, figure in section.body.items()]
    if isinstance(section.body, list):
        return _bullets(section.body)
    cells, note = _printed(section)
    lines = [line.rstrip() for line in cells.to_string(index=False).splitlines()]
    return [*lines, note] if note else lines


def printable(line: str) -> str:
    """A name from a file must not be able to steer the terminal."""
    return "".join(char if char.isprintable() else " " for char in line)


def as_html(sections: list[Section], heading: str = "h4") -> str:
    return "\n".join(
        f"<{heading}>{escape(section.title)}</{heading}>\n"
        f"{html_list(section.notes)}{_html_body(section)}"
        for section in sections
        if len(section.body)
    )


def html_list(sentences: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)
    return items and f"<ul>{items}</ul>"


def _html_body(section: Section) -> str:
    if isinstance(section.body, dict):
        rows = "".join(
            f"<tr><th>{escape(label)}</th><td>{escape(figure)}</td></tr>"
            for label, figure in section.body.items()
        )
        return f'<table class="figures">{rows}</table>'
    if isinstance(section.body, list):
        return html_list(section.body)
    cells, note = _printed(section)
    table = cells.to_html(index=False, border=0)
    return f"{table}<p>{note}</p>" if note else table
