"""The paper's convergence, front and box plots."""

from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ceed_pp.results.drawing import GREY, RED, new_figure, prepared, save_figure

GOAL_LABELS = {"cost": "cost per hour", "emission": "emission in t/h"}
LEAST_EXCESS_PERCENT = 1e-6


class _Panel(NamedTuple):
    """Of one goal and case."""

    ax: Axes
    runs_by_algorithm: dict[str, pd.DataFrame]
    optimum: float


def draw_convergence(runs: pd.DataFrame, optima: pd.DataFrame, path: Path) -> None:
    figure, panels = _panels(runs, optima, "iteration", "median % above the optimum")
    for ax, by_algorithm, optimum in panels:
        for algorithm, its_runs in by_algorithm.items():
            median = np.median(np.stack(its_runs["history"].tolist()), axis=0)
            ax.plot(np.arange(len(median)) + 1, _excess_percent(median, optimum), label=algorithm)
    figure.axes[0].legend(frameon=False, fontsize="small")
    save_figure(figure, path)


def draw_boxes(runs: pd.DataFrame, optima: pd.DataFrame, path: Path) -> None:
    figure, panels = _panels(runs, optima, "", "% above the optimum")
    for ax, by_algorithm, optimum in panels:
        excesses = [
            _excess_percent(its_runs["objective"], optimum) for its_runs in by_algorithm.values()
        ]
        ax.boxplot(excesses, flierprops={"markersize": 3})
        ax.set_xticks(range(1, len(excesses) + 1), list(by_algorithm), rotation=30)
    save_figure(figure, path)


def draw_fronts(sweeps: pd.DataFrame, compromises: pd.DataFrame, path: Path) -> None:
    figure, axes = new_figure(1, sweeps["case"].nunique(), width=4.8)
    for ax, (case, front) in zip(axes, sweeps[sweeps["on_front"]].groupby("case"), strict=True):
        prepared(ax, f"Case {case}", *GOAL_LABELS.values())
        points = front[list(GOAL_LABELS)].to_numpy()
        is_gpsoa = front["algorithm"] == "gpsoa"
        best = compromises.loc[(case, "gpsoa"), list(GOAL_LABELS)]
        ax.plot(*points[~is_gpsoa].T, ".", color=GREY, markersize=2, label="rivals")
        ax.plot(*points[is_gpsoa].T, "o", markersize=4, label="gpsoa")
        ax.plot(*best, "*", color=RED, markersize=15, label="its best compromise")
    axes[0].legend(frameon=False)
    save_figure(figure, path)


def _panels(
    runs: pd.DataFrame, optima: pd.DataFrame, x_label: str, y_label: str
) -> tuple[Figure, list[_Panel]]:
    """The scale is logarithmic above the optimum, where the algorithms can be told apart."""
    figure, axes = new_figure(len(GOAL_LABELS), len(optima), width=4.8, height=3.6)
    panels = []
    for ax, (goal, case) in zip(axes.flat, product(GOAL_LABELS, optima.index), strict=True):
        prepared(ax, f"Case {case}, least {goal}", x_label, y_label).set_yscale("log")
        chosen = runs[(runs["goal"] == goal) & (runs["case"] == case)]
        by_algorithm = dict(list(chosen.groupby("algorithm", sort=False)))
        panels.append(_Panel(ax, by_algorithm, optima.at[case, goal]))
    return figure, panels


def _excess_percent(values: np.ndarray, optimum: float) -> np.ndarray:
    return np.maximum(100 * (values / optimum - 1), LEAST_EXCESS_PERCENT)
