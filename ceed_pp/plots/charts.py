"""Plots of a dispatch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ceed_pp.common.arrays import Floats
from ceed_pp.errors import option_error
from ceed_pp.network.columns import zone_columns, zone_numbers
from ceed_pp.network.sources import source_cost, source_row
from ceed_pp.network.tables import unit_keys
from ceed_pp.results.drawing import BLUE, GREEN, GREY, LIGHT, ORANGE, RED, literal, prepared
from ceed_pp.results.point import WIND_COSTS
from ceed_pp.results.result import DispatchResult

MOST_NAMED_UNITS = 45


def dispatch(result: DispatchResult, ax: Axes | None = None) -> Axes:
    """Each unit's output in MW, within its limits and zones. Many units are sorted by size.

    Args:
        result: a dispatch.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    farms = set(unit_keys(result.wind))
    is_uncertain = [key in farms for key in unit_keys(result.units)]
    table = result._table("unit_data").assign(p_mw=result.units["p_mw"], is_uncertain=is_uncertain)
    is_named = len(table) <= MOST_NAMED_UNITS
    ax = prepared(ax, "Dispatch against limits", "" if is_named else "units, by size", "MW")
    table = table if is_named else table.sort_values(["max_p_mw", "p_mw"], ascending=False)
    place = np.arange(len(table))
    width = 0.7 if is_named else 1.0

    def draw_range(start: str, end: str, **style: Any) -> None:
        ax.bar(place, table[end] - table[start], width, bottom=table[start], **style)

    draw_range("min_p_mw", "max_p_mw", color=LIGHT, label="allowed range")
    for number in zone_numbers(table.columns):
        label = "prohibited zone" if number == 1 else None
        draw_range(*zone_columns(number), color=RED, alpha=0.35, label=label)
    size = 7 if len(table) < 20 else 4 if is_named else 2
    for label, colour, of_wind in (("output", BLUE, False), ("farm's set point", GREEN, True)):
        if (chosen := table["is_uncertain"] == of_wind).any():
            ax.plot(place[chosen], table["p_mw"][chosen], "o", color=colour, ms=size, label=label)
    if is_named:
        is_tight = sum(len(name) + 2 for name in table["name"]) > 60
        names = list(map(literal, table["name"]))
        font_size = 8 if len(table) > 20 else None
        ax.set_xticks(place, names, rotation=90 if is_tight else 0, fontsize=font_size)
    ax.use_sticky_edges = False
    ax.margins(x=0.02, y=0.05)
    ax.grid(False)
    _add_legend_on_top(ax)
    return ax


def _add_legend_on_top(ax: Axes) -> None:
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 1.02)}
    ax.legend(frameon=False, ncols=4, fontsize="small", columnspacing=1, **place)
    ax.set_ylim(top=ax.get_ylim()[1] + 0.08 * np.ptp(ax.get_ylim()))


def convergence(
    results: DispatchResult | Mapping[str, DispatchResult], ax: Axes | None = None
) -> Axes:
    """The swarm's best objective by iteration.

    Args:
        results: a dispatch, or several by their labels.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    ax = prepared(ax, "Convergence", "iteration", "objective of the best candidate")
    labelled = (
        results
        if isinstance(results, Mapping)
        else {"swarm" if results.swarm_feasible else "swarm (not feasible)": results}
    )
    for label, result in labelled.items():
        ax.plot(np.arange(len(result.history)) + 1, result.history, label=literal(label))
    if isinstance(results, DispatchResult) and results.options.get("refine"):
        ax.axhline(results.objective, color=ORANGE, linestyle="--", label="refined")
        if results.lower_bound is not None:
            ax.axhline(results.lower_bound, color=GREY, linestyle=":", label="lower bound")
    ax.legend(frameon=False)
    return ax


def wind_cost(result: DispatchResult, ax: Axes | None = None) -> Axes:
    """Each farm's expected cost per hour against its schedule, with the dispatched one marked.

    Args:
        result: a dispatch.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        InputError: if it has no farm.
    """
    if result.wind.empty:
        raise option_error("result", "it has no wind farm", "Add one with create_wind_farm")
    ax = prepared(ax, "Farms' cost against set point", "set point in MW", "expected cost per hour")
    for _, row in result.wind.iterrows():
        (line,) = ax.plot(*farm_costs(row), label=literal(row["name"]))
        ax.plot(row["p_mw"], row[WIND_COSTS].sum(), "o", color=line.get_color())
    ax.plot([], [], "o", color=GREY, label="dispatched")
    ax.legend(frameon=False)
    return ax


def farm_costs(row: pd.Series) -> tuple[Floats, Floats]:
    """For a row of a result's `wind`: set points up to its rating, and its cost at each."""
    farm, set_point_mw = source_row(row.to_dict()), np.linspace(0, row["rated_p_mw"], 81)
    return set_point_mw, np.array([source_cost(farm, p_mw)[0] for p_mw in set_point_mw])
