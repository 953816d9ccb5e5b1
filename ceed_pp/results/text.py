"""Results for people to read. One list of sections serves the terminal, notebooks and reports."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import pandas as pd

from ceed_pp.io.tables.writing import flat

MOST_ROWS = 60
MOST_LIMIT_ROWS = 25


class Section(NamedTuple):
    title: str
    body: pd.DataFrame | dict[str, str] | list[str]  # a table, labelled figures, or sentences
    most_rows: int = MOST_ROWS
    notes: tuple[str, ...] = ()  # sentences right below the title


class Readable(ABC):
    """Shows itself in the terminal and in notebooks."""

    @abstractmethod
    def _sections(self) -> list[Section]: ...

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())


def number(value: object) -> str:
    """About six digits, without an exponent for everyday sizes."""
    if not isinstance(value, float):
        return {True: "yes", False: "no"}[value] if isinstance(value, bool) else str(value)
    if math.isnan(value):
        return "-"
    return f"{value:z.4f}" if abs(value) >= 1 or abs(value) < 5e-7 else f"{value:.6f}"


def _column(values: "pd.Series[float]") -> list[str]:
    """One number of decimals for a whole column, so that the points line up."""
    if values.dtype.kind != "f":
        return [number(value) for value in values.tolist()]
    largest = values.abs().max()
    decimals = 6 if 0 < largest < 1 else 4 if not largest >= 1e4 else 2
    return [
        "-" if math.isnan(value) else f"{round(value, decimals) + 0.0:.{decimals}f}"
        for value in values
    ]


def _shown(section: Section) -> tuple[pd.DataFrame, str]:
    assert isinstance(section.body, pd.DataFrame)
    table = flat(section.body).dropna(axis=1, how="all")
    hidden = len(table) - section.most_rows
    cells = pd.DataFrame(
        {column: _column(values) for column, values in table.head(section.most_rows).items()}
    )
    return cells, f"and {hidden} more rows, which a saved result holds" if hidden > 0 else ""


def as_text(sections: list[Section]) -> str:
    return "\n\n".join(
        "\n  ".join([section.title, *map(_printable, _bullets(section.notes) + _lines(section))])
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
    cells, note = _shown(section)
    lines = cells.to_string(index=False).splitlines()
    return [*lines, note] if note else lines


def _printable(line: str) -> str:
    """A name from a file must not be able to steer the terminal."""
    return "".join(char if char.isprintable() else " " for char in line)


def as_html(sections: list[Section], heading: str = "h4") -> str:
    return "\n".join(
        f"<{heading}>{escape(section.title)}</{heading}>\n"
        f"{_html_list(section.notes)}{_html_body(section)}"
        for section in sections
        if len(section.body)
    )


def _html_list(sentences: Sequence[str]) -> str:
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
        return _html_list(section.body)
    cells, note = _shown(section)
    table = f'<div class="table">{cells.to_html(index=False, border=0)}</div>'
    return f"{table}<p>{note}</p>" if note else table
