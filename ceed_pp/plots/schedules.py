"""Plots of a schedule over its hours."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ceed_pp.common.arrays import Floats
from ceed_pp.errors import option_error
from ceed_pp.results.drawing import (
    BLUE,
    LIGHT,
    RED,
    add_legend_beside,
    draw_stack,
    literal,
    prepared,
)
from ceed_pp.results.schedule_result import ScheduleResult

HOURS = "hours from the start"
MOST_NAMED_UNITS = 40


def schedule(result: ScheduleResult, ax: Axes | None = None) -> Axes:
    """The outputs in MW, stacked by fuel, with curtailment, demand and the mean price per MWh.

    Units without a fuel have a band each, or one for each class of size if they are many. Exports
    and what stores and dispatched loads draw lie below zero.

    Args:
        result: from `schedule` or `load_schedule`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    ax, edges_h = prepared(ax, "Dispatch over time", HOURS, "MW"), _edges_h(result)
    table = result.table
    draw_stack(ax, edges_h, result._stack, table["curtailed_mw"])
    ax.stairs(table["demand_mw"], edges_h, baseline=None, color="black", lw=1.4, label="demand")
    for place in np.flatnonzero(~table["feasible"]):
        label = "not feasible" if table["feasible"].iloc[:place].all() else None
        ax.axvspan(edges_h[place], edges_h[place + 1], ymin=0.97, color=RED, label=label)
    if table["price_per_mwh"].notna().any():
        line: dict[str, Any] = {"color": "#7a0177", "linewidth": 1.6, "linestyle": "--"}
        right = ax.twinx()
        right.stairs(table["price_per_mwh"], edges_h, baseline=None, **line)
        right.set_ylabel("mean price per MWh")
        right.spines["top"].set_visible(False)
        ax.plot([], [], label="price", **line)
    ax.use_sticky_edges = False
    ax.set_xlim(0, edges_h[-1])
    add_legend_beside(ax, gap_inches=0.7)  # clear of the price axis
    return ax


def state_of_charge(result: ScheduleResult, ax: Axes | None = None) -> Axes:
    """Each store's state of charge in percent, at the end of each period.

    Args:
        result: from `schedule` or `load_schedule`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        InputError: if the schedule has no store.
    """
    if result.soc_percent.columns.empty:
        raise option_error("result", "it has no store", "Add a controllable storage to the net")
    ax, edges_h = prepared(ax, "State of charge", HOURS, "% of capacity"), _edges_h(result)
    for name, soc_percent in result.soc_percent.items():
        ax.plot(edges_h[1:], soc_percent, ".-", label=literal(name))
    ax.set(xlim=(0, edges_h[-1]), ylim=(-3, 103))
    add_legend_beside(ax)
    return ax


def commitment(result: ScheduleResult, ax: Axes | None = None) -> Axes:
    """When each unit runs. Of many units, those that always or never run are left out.

    Args:
        result: from `schedule` or `load_schedule`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    title, on = shown_commitment(result)
    ax, rows = prepared(ax, title, HOURS), np.arange(len(on.columns) + 1) - 0.5
    colours = ListedColormap([LIGHT, BLUE])
    ax.pcolormesh(_edges_h(result), rows, on.T, cmap=colours, vmin=0, vmax=1)
    is_named = len(on.columns) <= MOST_NAMED_UNITS
    ax.hlines(rows, *ax.get_xlim(), color="white", linewidth=1 if is_named else 0)
    names = list(map(literal, on.columns)) if is_named else []
    ax.set_yticks(range(len(names)), names, fontsize="small" if len(names) < 20 else 6)
    ax.set_ylim(rows[-1], rows[0])
    ax.grid(False)
    keys = [Patch(color=BLUE, label="on"), Patch(color=LIGHT, label="off")]
    add_legend_beside(ax, handles=keys)
    return ax


def shown_commitment(result: ScheduleResult) -> tuple[str, pd.DataFrame]:
    """A title, and the columns of `on` that are worth a row, by their hours of running."""
    on = result.on[result.on.mean().sort_values(ascending=False, kind="stable").index]
    if len(on.columns) > MOST_NAMED_UNITS and (switches := on.nunique() > 1).any():
        return "Commitment of the units that start or stop", on.loc[:, switches]
    return "Commitment", on


def _edges_h(result: ScheduleResult) -> Floats:
    return np.append(0.0, result.table["duration_h"].cumsum())
