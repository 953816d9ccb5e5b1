"""Plots of a loss comparison."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from ceed_pp.analysis.losses.comparison import LossComparison
from ceed_pp.analysis.losses.comparison_text import GOOD_PERCENT, without_rounding
from ceed_pp.common.checks import check_choice
from ceed_pp.errors import Faults
from ceed_pp.network.loss_coefficients import KronCoefficients
from ceed_pp.results.drawing import BLUE, GREEN, GREY, LIGHT, ORANGE, PURPLE, literal, prepared

STYLES = {  # the markers differ in size, since two models can coincide
    "none": (GREY, "x", 5),
    "stored": (PURPLE, "D", 5),
    "derived": (BLUE, "o", 8),
    "settled": (ORANGE, "s", 4),
    "fitted": (GREEN, "^", 5),
}
BY_LOAD = {
    "error_percent": ("The formula's error in percent", "Formula's loss less AC loss (%)"),
    "error_mw": ("The formula's error in MW", "Formula's loss less AC loss (MW)"),
    "excess_cost": ("What each model costs", "Cost above the AC optimum (per hour)"),
    "excess_emission": ("What each model emits", "Emission above the AC optimum (t/h)"),
}
MOST_NAMED_UNITS, MOST_PRINTED = 25, 4
SHOWN_DECADES = 4


def losses_by_load(
    comparison: LossComparison, ax: Axes | None = None, *, column: str = "error_percent"
) -> Axes:
    """Each model's error, excess cost or excess emission against the load.

    Args:
        comparison: from `compare_losses`.
        ax: the axes to draw on; by default new ones.
        column: of `comparison.by_load`: "error_percent", "error_mw", "excess_cost" or
            "excess_emission".

    Returns:
        The axes.

    Raises:
        InputError: if `column` is unknown.
    """
    check_choice("column", column, BY_LOAD, faults := Faults())
    faults.raise_any()
    (title, y_label), (table, x_label) = BY_LOAD[column], rows_by_load(comparison, column)
    ax = prepared(ax, title, x_label, y_label)
    for model, rows in table.groupby("model", sort=False):
        colour, marker, size = STYLES[model]
        style: dict[str, Any] = {"color": colour, "fillstyle": "none", "markersize": size}
        style["linestyle"] = "" if "time" in table else "-"
        ax.plot(rows["load"], rows[column], marker=marker, label=model_label(model), **style)
    ax.axhline(0, color=GREY, linewidth=0.8)
    if column == "error_percent":
        ax.axhspan(-GOOD_PERCENT, GOOD_PERCENT, color=LIGHT, zorder=0, label="within 1 %")
    if column == "excess_cost" and (largest := table[column].abs().max()) > 0:
        linear = 10 ** (np.ceil(np.log10(largest)) - SHOWN_DECADES)
        ax.set_yscale("symlog", linthresh=linear)
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.set_ylim(min(2 * table[column].min(), -0.1 * linear), 2 * largest)
    ax.legend(frameon=False, fontsize="small")
    return ax


def rows_by_load(comparison: LossComparison, column: str) -> tuple[pd.DataFrame, str]:
    """The rows to plot for a column of `by_load`, with their `load`, and the label of that."""
    table = comparison.by_load
    table = table.assign(excess_cost=without_rounding(comparison, table["excess_cost"]))
    if column.startswith("error"):
        table = table.drop("none")
    if "time" in table:
        return table.assign(load=table["load_mw"]), "Load (MW)"
    return table.assign(load=table["load_percent"]), "Load (% of the net's own)"


def penalty_factors(comparison: LossComparison, ax: Axes | None = None) -> Axes:
    """Each unit's penalty factor by the AC load flow and by each formula, from least to most.

    Args:
        comparison: from `compare_losses`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    table = comparison.penalty_factors.sort_values("ac")
    is_named, place = len(table) <= MOST_NAMED_UNITS, np.arange(len(table))
    x_label = "" if is_named else "units, by their AC penalty factor"
    ax = prepared(ax, "Penalty factors at the net's own load", x_label, "1 / (1 - dLoss/dP)")
    line: dict[str, Any] = {"marker": "_", "markersize": 18, "linestyle": ""} if is_named else {}
    ax.plot(place, table["ac"], color="black", zorder=3, label="AC load flow", **line)
    for model in comparison.coefficients:
        colour, marker, size = STYLES[model]
        style: dict[str, Any] = {
            "fillstyle": "none",
            "markersize": size * (1.3 if is_named else 0.6),
        }
        ax.plot(place, table[model], marker, color=colour, label=model_label(model), **style)
    if is_named:
        ax.set_xticks(
            place, list(map(literal, table["name"])), rotation=90 if len(table) > 6 else 0
        )
        ax.set_xlim(-0.7, len(table) - 0.3)
    ax.legend(frameon=False, fontsize="small")
    return ax


def b_matrix(
    source: LossComparison | KronCoefficients, ax: Axes | None = None, *, model: str = "fitted"
) -> Axes:
    """A formula's B as a map of colours, in 1/MW, with a row and a column per unit.

    Args:
        source: a comparison from `compare_losses`, or coefficients.
        ax: the axes to draw on; by default new ones.
        model: which of a comparison's `coefficients`.

    Returns:
        The axes.

    Raises:
        InputError: if the comparison has no such model.
    """
    if isinstance(source, KronCoefficients):
        title, b_per_mw = "B", source.b_per_mw
        names = [f"{et} {element}" for et, element in source.units or ()]
        names = names or list(b_per_mw.index + 1)
    else:
        check_choice("model", model, source.coefficients, faults := Faults())
        faults.raise_any()
        title, b_per_mw = f"The {model} B", source.coefficients[model].b_per_mw
        names = list(source.penalty_factors["name"])
    is_named = len(names) <= MOST_NAMED_UNITS
    ax = prepared(ax, title, *["" if is_named else "unit, in the net's order"] * 2)
    most = b_colour_limit(b_per_mw)
    image = ax.imshow(b_per_mw, cmap="RdBu_r", vmin=-most, vmax=most, interpolation="nearest")
    bar = ax.figure.colorbar(image, ax=ax, label="1/MW", extend="neither" if is_named else "both")
    bar.ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    if is_named:
        ax.set_xticks(range(len(names)), list(map(literal, names)), rotation=90)
        ax.set_yticks(range(len(names)), list(map(literal, names)))
    for (row, column), value in np.ndenumerate(b_per_mw if len(names) <= MOST_PRINTED else []):
        colour = "white" if abs(value) > 0.6 * most else "black"
        ax.text(column, row, f"{value:.2e}", color=colour, ha="center", va="center", size="small")
    ax.grid(False)
    return ax


def b_colour_limit(b_per_mw: pd.DataFrame) -> float:
    """Among many units, a few remote ones would leave all others white."""
    share = 1.0 if len(b_per_mw) <= MOST_NAMED_UNITS else 0.995
    return float(np.quantile(np.abs(b_per_mw), share)) or 1.0


def model_label(model: str) -> str:
    return "no losses" if model == "none" else f"{model} B"


def losses(comparison: LossComparison, ax: Axes | None = None) -> Axes:
    """Each formula's loss against the AC loss in MW, for the sampled load flows.

    Args:
        comparison: from `compare_losses`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    ax = prepared(ax, "B-loss against AC loss", "AC loss in MW", "formula's loss in MW")
    return _scatter_samples(ax, comparison, comparison.samples["ac"], 0.0, slope=1)


def loss_errors(comparison: LossComparison, ax: Axes | None = None) -> Axes:
    """Each formula's error in MW against the wind output, or without wind against the AC loss.

    Args:
        comparison: from `compare_losses`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    has_wind = len(comparison.errors_by_wind) > 0
    samples = comparison.samples
    ax = prepared(
        ax,
        "The formula's error",
        "wind output in MW" if has_wind else "AC loss in MW",
        "error of the formula in MW",
    )
    return _scatter_samples(
        ax, comparison, samples["wind_mw" if has_wind else "ac"], samples["ac"], slope=0
    )


def _scatter_samples(
    ax: Axes, comparison: LossComparison, along: np.ndarray, less: float | np.ndarray, slope: float
) -> Axes:
    for model in comparison.errors.index:
        ax.plot(
            along,
            comparison.samples[model] - less,
            ".",
            markersize=2,
            alpha=0.5,
            color=STYLES[model][0],
            label=model_label(model),
            rasterized=True,
        )
    start = float(np.min(along)) if len(along) else 0.0
    ax.axline((start, start * slope), slope=slope, color=GREY, linewidth=1, label="exact")
    ax.legend(frameon=False, markerscale=5)
    return ax
