"""Plots of outages, and of the price of a limit on risk."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ceed_pp.analysis.contingencies import Contingencies
from ceed_pp.errors import option_error
from ceed_pp.results.drawing import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    add_legend_beside,
    literal,
    prepared,
)
from ceed_pp.results.outage_table import KINDS, SECURE
from ceed_pp.results.point import PointResult
from ceed_pp.results.result import DispatchResult

MOST_OUTAGES = 20
KIND_COLOURS = dict(zip((*KINDS, SECURE), (GREY, RED, ORANGE, PURPLE, GREEN, BLUE), strict=True))


def outages(screen: Contingencies | PointResult, ax: Axes | None = None) -> Axes:
    """The highest loading in percent after each of the worst outages.

    Args:
        screen: from `contingencies`, or a dispatch or period with the option `outages`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        InputError: if the dispatch has no outages.
    """
    table = screen.table if isinstance(screen, Contingencies) else screen.outages
    if "required" not in table:
        raise option_error("screen", "the dispatch has no outages", "Dispatch with outages='all'")
    title, worst = worst_outages(table)
    ax, place = prepared(ax, title, "highest loading after the outage, in %"), worst.index
    for (kind, colour), rows in worst.groupby(["kind", "colour"], sort=False):
        ax.barh(rows.index, rows["max_loading_percent"], color=colour, label=kind)
    for row in place[~worst["converged"]]:
        ax.text(1, row, "no load flow", color=RED, va="center", fontsize="small")
    ax.axvline(100, color=GREY, linewidth=1, label="rating")
    ax.set_yticks(place, list(map(literal, worst["outage"])), fontsize="small")
    ax.set_ylim(max(len(worst), 1) - 0.4, -0.6)
    add_legend_beside(ax)
    return ax


def worst_outages(table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """A title, and the first of the required outages, each with its `kind` and a `colour`."""
    required = table[table["required"]]
    worst = required.head(MOST_OUTAGES).reset_index(drop=True)
    # A result that was stored before outages had kinds tells only whether each is secure.
    kind = worst.get("kind", worst["verdict"]).replace("", SECURE)
    worst = worst.assign(kind=kind, colour=kind.map(lambda name: KIND_COLOURS.get(name, RED)))
    return f"The worst {len(worst)} of {len(required)} outages", worst


def cost_against_risk(results: Iterable[DispatchResult], ax: Axes | None = None) -> Axes:
    """The cost per hour of dispatches against their measured risk, with its confidence interval.

    Args:
        results: dispatches, each with the option `risk`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        InputError: if one has no measured risk.
    """
    listed = list(results)
    points = [
        (result.risk["probability"], result.risk["low"], result.risk["high"], result.cost)
        for result in listed
        if result.risk
    ]
    if not listed or len(points) < len(listed):
        raise option_error("results", "a dispatch has no measured risk", "Give each a RiskLimit")
    *risks, cost = np.transpose(sorted(points))
    risk, low, high = 100 * np.array(risks)
    ax = prepared(ax, "Cost against risk", "chance of any breach, in %", "cost per hour")
    ax.errorbar(risk, cost, xerr=[risk - low, high - risk], fmt="o-", capsize=3)
    return ax
