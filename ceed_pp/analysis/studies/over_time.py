"""Plots of a study over the rows of its profile."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ceed_pp.analysis.studies.results import StudyResult
from ceed_pp.results.drawing import RED, add_legend_beside, draw_stack, literal, prepared
from ceed_pp.results.stacks import Stack, stack_of, step_means

MOST_STEPS = 400  # more rows than this are stacked as means


def study_cost(study: StudyResult, ax: Axes | None = None) -> Axes:
    """Each algorithm's mean cost per hour by row, its range across seeds, and infeasible rows.

    Where the objective is not the cost, it shows the objective.

    Args:
        study: from `study` or `load_study`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    goal = plotted_goal(study)
    ax = prepared(
        ax, f"{goal.capitalize()} over time", y_label="cost per hour" if goal == "cost" else goal
    )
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
    """The outputs in MW, stacked by fuel and with curtailment, for the first algorithm and seed.

    Args:
        study: from `study` or `load_study`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    rows, stack = first_series(study)
    steps = step_means(stack, rows[["curtailed_mw"]], rows["duration_h"], MOST_STEPS)
    ax = prepared(ax, f"Output over time{steps.remark}", y_label="MW")
    edges = np.append(steps.first_row, len(rows)) - 0.5
    draw_stack(ax, edges, steps.stack, steps.lines["curtailed_mw"])
    return _finished(ax, study.results)


def plotted_goal(study: StudyResult) -> str:
    is_of_cost = study._objective == "cost" and study.results["cost"].notna().any()
    return "cost" if is_of_cost or not study._further else "objective"


def first_series(study: StudyResult) -> tuple[pd.DataFrame, Stack]:
    """The runs of the first algorithm and seed, and the outputs of those that are feasible."""
    rows = study.results.drop_duplicates("row").reset_index(drop=True)
    rows["duration_h"] = rows.get("duration_h", 1.0)  # an earlier release stored none
    rows["curtailed_mw"] = rows.reindex(columns=["curtailed_mw"]).where(rows["feasible"])
    p_mw, units = rows.filter(regex=r"\.p_mw$").where(rows["feasible"]), study.units
    if units.empty:
        units = pd.DataFrame({"et": "gen", "name": p_mw.columns.str.removesuffix(".p_mw")})
    return rows, stack_of(p_mw, units)


def _finished(ax: Axes, results: pd.DataFrame) -> Axes:
    times = results.drop_duplicates("row")["time"].tolist()

    def tick_label(row: float, _: float) -> str:
        if not 0 <= row < len(times):
            return ""
        return literal(times[int(row)] or int(row)).replace(" ", "\n", 1)

    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(tick_label)
    ax.tick_params("x", labelsize="small")
    ax.set(xlim=(-0.5, len(times) - 0.5), xlabel="time" if any(times) else "row")
    add_legend_beside(ax)
    return ax
