"""Results for people to read. One list of sections serves the terminal, notebooks and reports."""

import html
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from ceed_pp.files.writing import flat
from ceed_pp.nets.reading import UnitKey

if TYPE_CHECKING:
    from ceed_pp.results.result import DispatchResult

MOST_ROWS = 60
MOST_LIMIT_ROWS = 25
LOSS_MODELS = {"ac": "AC load flow", "kron": "Kron's formula", "none": "no losses"}


class Section(NamedTuple):
    title: str
    body: pd.DataFrame | dict[str, str] | list[str]  # a table, labelled figures, or sentences
    most_rows: int = MOST_ROWS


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
    return f"{value:.4f}" if abs(value) >= 1 or abs(value) < 5e-7 else f"{value:.6f}"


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
    blocks = []
    for section in filter(lambda section: len(section.body), sections):
        if isinstance(section.body, dict):
            width = max(map(len, section.body))
            lines = [f"{label:<{width}}  {figure}" for label, figure in section.body.items()]
        elif isinstance(section.body, list):
            lines = [f"- {sentence}" for sentence in section.body]
        else:
            cells, note = _shown(section)
            lines = [*cells.to_string(index=False).splitlines(), *filter(None, [note])]
        # A name from a file must not be able to steer the terminal.
        printable = (
            "".join(char if char.isprintable() else " " for char in line) for line in lines
        )
        blocks.append("\n".join([section.title, *(f"  {line}" for line in printable)]))
    return "\n\n".join(blocks)


def as_html(sections: list[Section], heading: str = "h4") -> str:
    parts = []
    for section in filter(lambda section: len(section.body), sections):
        parts.append(f"<{heading}>{html.escape(section.title)}</{heading}>")
        if isinstance(section.body, dict):
            rows = (
                f"<tr><th>{html.escape(label)}</th><td>{html.escape(figure)}</td></tr>"
                for label, figure in section.body.items()
            )
            parts.append(f'<table class="figures">{"".join(rows)}</table>')
        elif isinstance(section.body, list):
            parts.append(
                "<ul>" + "".join(f"<li>{html.escape(line)}</li>" for line in section.body) + "</ul>"
            )
        else:
            cells, note = _shown(section)
            parts.append(
                f'<div class="table">{cells.to_html(index=False, border=0)}</div>'
                + (f"<p>{note}</p>" if note else "")
            )
    return "\n".join(parts)


def verdict(result: "DispatchResult") -> str:
    if not result.feasible:
        return "NOT FEASIBLE" + (
            ": this is the least-violating dispatch found" if len(result.history) else ""
        )
    unenforced = len(result.violations)
    return (
        f"Feasible, but it breaches {unenforced} limit{'s' * (unenforced > 1)} that "
        f"{'are' if unenforced > 1 else 'is'} not enforced"
        if unenforced
        else "Feasible"
    )


def dispatch_sections(result: "DispatchResult") -> list[Section]:
    figures = {"cost": f"{number(result.cost)} per hour"}
    figures["emission"] = (
        "no data" if math.isnan(result.emission) else f"{number(result.emission)} t/h"
    )
    figures["loss"] = f"{number(result.loss_mw)} MW ({LOSS_MODELS[result.losses]})"
    if result.losses != "ac" and len(result.branches):
        figures["network limits"] = "not checked; that needs AC losses"
    if not len(result.history) or abs(result.balance_error_mw) > 1e-6:
        figures["balance error"] = (
            f"{number(result.balance_error_mw)} MW (generation less load and loss)"
        )
    if result.options.get("objective") == "combined":
        figures["objective"] = (
            f"{number(result.objective)}, with emission at "
            f"{number(result.price_penalty_factor)} per t"
        )
    if not math.isnan(result.emission_price):
        figures["price of the cap"] = f"{number(result.emission_price)} per t"
    if len(result.history):
        if result.options["refine"]:
            figures["swarm alone"] = number(result.swarm_objective) + (
                "" if result.swarm_feasible else " (not feasible)"
            )
        figures["lower bound"] = f"none: {result.bound_reason}"
        if result.gap is not None:
            figures["lower bound"] = (
                f"{number(result.lower_bound)}, gap "
                f"{100 * result.gap:.4f} % ({result.bound_reason})"
            )
    wind_columns = [
        "name",
        "p_mw",
        "shortfall_mw",
        "surplus_mw",
        "direct_cost",
        "shortfall_cost",
        "surplus_cost",
    ]
    return [
        Section(verdict(result), figures),
        Section("Why", list(result.causes)),
        Section("Breached limits", result.violations, MOST_LIMIT_ROWS),
        Section("Units", result.units),
        Section("Wind (expected values)", result.wind[wind_columns]),
        Section("Binding limits", result.binding, MOST_LIMIT_ROWS),
    ]


def distinct_names(names: Iterable[str], keys: Iterable[UnitKey]) -> list[str]:
    """The units' names, or their table and index where a name is shared."""
    uses = Counter(names := list(names))
    return [
        name if uses[name] == 1 else f"{et} {element}"
        for name, (et, element) in zip(names, keys, strict=True)
    ]
