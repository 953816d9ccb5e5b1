"""The paper's convergence, front and box plots."""

from pathlib import Path

import numpy as np
import pandas as pd

from ceed_pp.drawing import GREY, RED, new_figure, prepared, save_figure

GOAL_LABELS = {"cost": "cost per hour", "emission": "emission in t/h"}
LEAST_EXCESS_PERCENT = 1e-6


def draw_convergence(runs: pd.DataFrame, optima: pd.DataFrame, path: Path) -> None:
    """On a logarithmic scale above the optimum, where the algorithms can be told apart."""
    figure, axes = new_figure(len(GOAL_LABELS), runs["case"].nunique(), width=4.8, height=3.6)
    for row, goal in zip(axes, GOAL_LABELS, strict=True):
        for ax, (case, own) in zip(row, runs[runs["goal"] == goal].groupby("case"), strict=True):
            prepared(
                ax, f"Case {case}, least {goal}", "iteration", "median % above the optimum"
            ).set_yscale("log")
            for algorithm, histories in own.groupby("algorithm", sort=False)["history"]:
                median = np.median(np.stack(histories.tolist()), axis=0)
                ax.plot(
                    np.arange(len(median)) + 1,
                    _excess_percent(median, optima.at[case, goal]),
                    label=algorithm,
                )
    axes[0, 0].legend(frameon=False, fontsize="small")
    save_figure(figure, path)


def draw_boxes(runs: pd.DataFrame, optima: pd.DataFrame, path: Path) -> None:
    figure, axes = new_figure(len(GOAL_LABELS), runs["case"].nunique(), width=4.8, height=3.6)
    for row, goal in zip(axes, GOAL_LABELS, strict=True):
        for ax, (case, own) in zip(row, runs[runs["goal"] == goal].groupby("case"), strict=True):
            prepared(ax, f"Case {case}, least {goal}", y_label="% above the optimum").set_yscale(
                "log"
            )
            groups = dict(list(own.groupby("algorithm", sort=False)["objective"]))
            ax.boxplot(
                [_excess_percent(values, optima.at[case, goal]) for values in groups.values()],
                flierprops={"markersize": 3},
            )
            ax.set_xticks(range(1, len(groups) + 1), list(groups), rotation=30)
    save_figure(figure, path)


def draw_fronts(sweeps: pd.DataFrame, compromises: pd.DataFrame, path: Path) -> None:
    figure, axes = new_figure(1, sweeps["case"].nunique(), width=4.8)
    for ax, (case, own) in zip(axes, sweeps[sweeps["on_front"]].groupby("case"), strict=True):
        prepared(ax, f"Case {case}", *GOAL_LABELS.values())
        ours = own["algorithm"] == "gpsoa"
        best = compromises.loc[(case, "gpsoa")]
        ax.plot(
            own["cost"][~ours],
            own["emission"][~ours],
            ".",
            color=GREY,
            markersize=2,
            label="rivals",
        )
        ax.plot(own["cost"][ours], own["emission"][ours], "o", markersize=4, label="gpsoa")
        ax.plot(
            best["cost"],
            best["emission"],
            "*",
            color=RED,
            markersize=15,
            label="its best compromise",
        )
    axes[0].legend(frameon=False)
    save_figure(figure, path)


def _excess_percent(values: np.ndarray, optimum: float) -> np.ndarray:
    return np.maximum(100 * (values / optimum - 1), LEAST_EXCESS_PERCENT)
