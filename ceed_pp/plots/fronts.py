"""Plots of a front."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ceed_pp.analysis.fronts.front import Front
from ceed_pp.common.arrays import Floats
from ceed_pp.errors import option_error
from ceed_pp.results.digits import VISIBLE_MW
from ceed_pp.results.drawing import BLUE, GREY, HATCHED, RED, add_legend_beside, literal, prepared

COLOURS = "viridis"
WIDE_RANGE = 100.0  # of costs per tonne, beyond which their axis is logarithmic


def front(front: Front, ax: Axes | None = None, *, objectives: Sequence[str] | None = None) -> Axes:
    """The front with its best compromise.

    Two objectives are the axes, and a third is the colour. Four get an upright axis each, and a
    dispatch is a line across them.

    Args:
        front: from `pareto`.
        ax: the axes to draw on; by default new ones.
        objectives: the names of those to show, in this order; by default all.

    Returns:
        The axes.

    Raises:
        InputError: if those are fewer than two, or not the front's.
    """
    names = list(front.objectives if objectives is None else objectives)
    if len(set(names)) < max(len(names), 2) or not set(names) <= set(front.objectives):
        remedy = f"Name two or more of {', '.join(front.objectives)}"
        raise option_error("objectives", f"{objectives!r} cannot be shown", remedy)
    if len(names) > 3:
        return _parallel_axes(front, names, ax)
    x, y, *third = names
    title = f"{literal(x[0].upper() + x[1:])} against {literal(y)}"
    ax, points = prepared(ax, title, _label(front, x), _label(front, y)), front.points
    if third:
        dots = ax.scatter(points[x], points[y], 14, points[third[0]], cmap=COLOURS)
        ax.figure.colorbar(dots, ax=ax, label=_label(front, third[0]))
    else:
        ax.plot(points[x], points[y], "o", markersize=4, label="non-dominated dispatch")
    if front.feasible:
        best = points.loc[points["satisfaction"].idxmax()]
        ax.plot(best[x], best[y], "*", color=RED, markersize=16, label="best compromise")
        ax.legend(markerscale=0.7)  # with a frame, or its star would pass for a point
    return ax


def _label(front: Front, name: str) -> str:
    return axis_label(front, name).replace(name, literal(name), 1)


def axis_label(front: Front, name: str) -> str:
    unit = front._unit_of(name)
    return f"{name} ({unit})" if unit else name


def _parallel_axes(front: Front, names: list[str], ax: Axes | None) -> Axes:
    ax = prepared(ax, f"A line for each dispatch, coloured by its {literal(names[0])}")
    ax.set_xticks(range(len(names)), [_label(front, name).replace(" (", "\n(") for name in names])
    ax.set(xlim=(-0.4, len(names) - 0.6), ylim=(-0.1, 1.22), yticks=[])
    ax.spines[["left", "bottom"]].set_visible(False)
    if not front.feasible:
        return ax
    goals = front.points[names].to_numpy()
    low, span = goals.min(axis=0), np.ptp(goals, axis=0)
    shares = (goals - low) / np.where(span > 0, span, 1.0)
    lines = [np.column_stack([np.arange(len(names)), row]) for row in shares]
    opacity = min(0.9, 6 / len(lines) ** 0.5)
    ax.add_collection(
        LineCollection(lines, array=shares[:, 0], cmap=COLOURS, lw=0.7, alpha=opacity)
    )
    best = shares[np.argmax(front.points["satisfaction"])]
    ax.plot(best, "*-", color=RED, markersize=12, linewidth=2, label="best compromise")
    ax.vlines(range(len(names)), 0, 1, color=GREY, linewidth=1)
    for place, (least, most) in enumerate(zip(low, low + span, strict=True)):
        ax.text(place, -0.02, f"{least:.6g}", ha="center", va="top", fontsize="small")
        ax.text(place, 1.02, f"{most:.6g}", ha="center", va="bottom", fontsize="small")
    ax.legend(frameon=False, loc="upper right")
    return ax


def abatement(front: Front, ax: Axes | None = None, *, pollutant: str | None = None) -> Axes:
    """The cost per tonne avoided along a front, from its cheapest dispatch to its cleanest.

    Args:
        front: from `pareto`, with the cost and a pollutant among its objectives.
        ax: the axes to draw on; by default new ones.
        pollutant: which one; by default the first.

    Returns:
        The axes.

    Raises:
        InputError: if the front has no trade-off between the cost and that pollutant.
    """
    table = front.abatement
    pollutant = pollutant or next(iter(table["pollutant"]), "a pollutant")
    if (table := table[table["pollutant"] == pollutant]).empty:
        remedy = "Give one with both among its objectives, and with more than one point"
        raise option_error("front", f"it does not trade cost against {pollutant}", remedy)
    title = f"Cost per tonne of {literal(pollutant)} avoided"
    ax = prepared(ax, title, "avoided t/h, from the cheapest dispatch", "cost per t")
    marginal = table["marginal_cost_per_t"]
    edges = abatement_edges(table)
    ax.stairs(marginal, edges, baseline=None, color=BLUE, linewidth=1.5, label="of the next tonne")
    ax.plot(edges[1:], table["mean_cost_per_t"], "--", color=RED, label="mean of all so far")
    if typical := typical_of_wide_range(table):
        ax.set_yscale("symlog", linthresh=typical)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax


def abatement_edges(table: pd.DataFrame) -> Floats:
    return np.append(0.0, table["avoided_t_per_h"])


def typical_of_wide_range(table: pd.DataFrame) -> float | None:
    """The marginal cost half way along, if the dearest tonnes would dwarf it on a linear axis."""
    avoided, marginal = table["avoided_t_per_h"], table["marginal_cost_per_t"]
    typical = float(np.interp(avoided.iloc[-1] / 2, avoided, marginal))
    return typical if marginal.max() > WIDE_RANGE * typical > 0 else None


def fuel_mix(front: Front, ax: Axes | None = None) -> Axes:
    """The MW of each fuel at the ends of a front and at its compromise, with curtailment.

    Args:
        front: from `pareto`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    ax = prepared(ax, "The mix at the ends and at the compromise", y_label="MW")
    if not front.feasible:
        return ax
    stack = front._stack
    net_mw = stack.net_mw
    places, above, below = np.arange(len(net_mw)), *np.zeros((2, len(net_mw)))
    for band, column in net_mw.items():
        p_mw, colour = column.to_numpy(), stack.colours[band]
        ax.bar(
            places, p_mw, 0.6, np.where(p_mw < 0, below, above), color=colour, label=literal(band)
        )
        above, below = above + p_mw.clip(min=0), below + p_mw.clip(max=0)
    if (curtailed_mw := front._curtailed_mw).max() > VISIBLE_MW:
        ax.bar(places, curtailed_mw, 0.6, above, label="curtailed", **HATCHED)
        above = above + curtailed_mw.to_numpy()
    labels = [literal(name).replace("least ", "least\n") for name in net_mw.index]
    labels = [re.sub(r"(?<=\w\w)_", "\n", label) for label in labels]  # leaves no lone letter
    ax.set_xticks(places, labels, fontsize="small")
    ax.set_ylim(1.05 * below.min(), 1.05 * above.max())  # a bar of no height would pin the top
    ax.grid(False, axis="x")
    add_legend_beside(ax, reverse=True)
    return ax
