"""Plots of a study over the rows of its profile."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ceed_pp.analysis.studies.results import StudyResult
from ceed_pp.results.drawing import RED, add_legend_beside, literal, prepared, stack_outputs

MOST_STEPS = 400  # more rows than this are stacked as means over whole days
HOURS_PER_DAY = 24


def study_cost(study: StudyResult, ax: Axes | None = None) -> Axes:
    """Each algorithm's mean cost per hour by row, its range across seeds, and infeasible rows.

    For a net without costs, it shows the objective.

    Args:
        study: from `study` or `load_study`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    goal = "objective" if study.results["cost"].isna().all() and study._further else "cost"
    ax = prepared(ax, f"{goal.capitalize()} over time", y_label=f"{goal} per hour")
    for algorithm, rows in study.statistics.reset_index().groupby("algorithm", sort=False):
        width = 1.4 if len(rows) < 1000 else 0.4
        style = "o-" if len(rows) < 50 else "-"
        ax.plot(
            rows["row"],
            rows[f"{goal}_mean"],
            style,
            label=literal(algorithm),
            markersize=3,
            linewidth=width,
        )
        if study.results["seed"].nunique() > 1:
            ax.fill_between(
                rows["row"],
                rows[f"{goal}_min"],
                rows[f"{goal}_max"],
                alpha=0.25,
                color=ax.lines[-1].get_color(),
            )
    failed = study.results["row"][~study.results["feasible"]].unique()
    if len(failed):
        ax.plot(
            failed,
            np.full(len(failed), 0.03),
            "x",
            color=RED,
            transform=ax.get_xaxis_transform(),
            label="not feasible",
        )
    return _finished(ax, study.results)


def study_outputs(study: StudyResult, ax: Axes | None = None) -> Axes:
    """The units' outputs in MW, stacked, for the first algorithm and seed.

    Args:
        study: from `study` or `load_study`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    runs = study.results.drop_duplicates("row")
    per_step, title = 1, "Output by unit"
    if len(runs) > MOST_STEPS:
        per_step = HOURS_PER_DAY * math.ceil(len(runs) / (HOURS_PER_DAY * MOST_STEPS))
        title += f", as means of {per_step} rows"
    ax = prepared(ax, title, y_label="MW")
    outputs = runs.filter(regex=r"\.p_mw$").where(runs["feasible"])
    outputs = outputs.rename(columns=lambda name: name.removesuffix(".p_mw"))
    steps = outputs.groupby(runs["row"] // per_step * per_step).mean().fillna(0.0)
    stack_outputs(ax, np.append(steps.index, len(runs)) - 0.5, steps)
    return _finished(ax, study.results)


def _finished(ax: Axes, results: pd.DataFrame) -> Axes:
    times = results.drop_duplicates("row")["time"].tolist()

    def tick_label(row: float, _: float) -> str:
        return literal(times[int(row)] or int(row)) if 0 <= row < len(times) else ""

    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(tick_label)
    ax.set(xlim=(-0.5, len(times) - 0.5), xlabel="time" if any(times) else "row")
    add_legend_beside(ax)
    return ax
