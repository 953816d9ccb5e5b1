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
    literal,
    prepared,
    stack_outputs,
)
from ceed_pp.results.schedule_result import ScheduleResult

HOURS = "hours from the start"
MOST_NAMED_UNITS = 40


def schedule(result: ScheduleResult, ax: Axes | None = None) -> Axes:
    """The units' outputs in MW, stacked, with the demand and the mean price per MWh.

    What stores and dispatched loads draw lies below zero.

    Args:
        result: from `schedule` or `load_schedule`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    ax, edges_h = prepared(ax, "Dispatch over time", HOURS, "MW"), _edges_h(result)
    et, table = result.units["et"].to_numpy(), result.table
    outputs = result.p_mw.fillna(0.0) * np.where(np.isin(et, ("load", "storage")), -1, 1)
    stack_outputs(ax, edges_h, outputs.loc[:, et != "storage"])
    if (et == "storage").any():
        stored_mw, others = (
            outputs.loc[:, et == "storage"].sum(axis=1),
            outputs.loc[:, et != "storage"],
        )
        base_mw = np.where(
            stored_mw > 0, others.clip(lower=0).sum(axis=1), others.clip(upper=0).sum(axis=1)
        )
        style: dict[str, Any] = {
            "fill": True,
            "facecolor": LIGHT,
            "edgecolor": "black",
            "hatch": "////",
        }
        ax.stairs(base_mw + stored_mw, edges_h, baseline=base_mw, label="storage", **style)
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
    add_legend_beside(ax, 1 + 1.1 / ax.figure.bbox.width * ax.figure.dpi)  # clear of the price axis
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
    on: pd.DataFrame = result.on[result.on.mean().sort_values(ascending=False, kind="stable").index]
    title = "Commitment"
    if len(on.columns) > MOST_NAMED_UNITS and (switches := on.nunique() > 1).any():
        on, title = on.loc[:, switches], "Commitment of the units that start or stop"
    ax, rows = prepared(ax, title, HOURS), np.arange(len(on.columns) + 1) - 0.5
    colours = ListedColormap([LIGHT, BLUE])
    ax.pcolormesh(_edges_h(result), rows, on.T, cmap=colours, vmin=0, vmax=1)
    is_named = len(on.columns) <= MOST_NAMED_UNITS
    ax.hlines(rows, *ax.get_xlim(), color="white", linewidth=is_named)
    names = list(map(literal, on.columns)) * is_named
    ax.set_yticks(range(len(names)), names, fontsize="small" if len(names) < 20 else 6)
    ax.set_ylim(rows[-1], rows[0])
    ax.grid(False)
    keys = [Patch(color=BLUE, label="on"), Patch(color=LIGHT, label="off")]
    add_legend_beside(ax, handles=keys)
    return ax


def _edges_h(result: ScheduleResult) -> Floats:
    return np.append(0.0, result.table["duration_h"].cumsum())
