"""Algorithms ranked over common trials, by Friedman's test and Wilcoxon's signed-rank tests.

This is the procedure of Derrac et al. (2011). A trial is one problem with one seed, which every
algorithm has run.
"""

from itertools import combinations

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats

SIGNIFICANCE = 0.05
TIE = 1e-6  # objectives so near to each other count as equal; relative, or absolute below 1e-3
SMALL_OBJECTIVE = 1e-3


def ranking_table(objectives: pd.DataFrame, control: str | None = None) -> pd.DataFrame:
    """From a row per trial and a column per algorithm, with NaN where a run is not feasible.

    Such a run loses to every feasible one. With a `control`, only the pairs with it are tested.
    """
    from scipy import stats  # its import takes a second

    names, excess = list(objectives.columns), _excess(objectives.to_numpy(float))
    table = pd.DataFrame({"runs": len(objectives), "feasible_runs": objectives.count()})
    table = table.join(objectives.agg(["min", "mean", "median", "max", "std"]).T)
    table = table.rename(columns={"min": "best", "max": "worst"})
    table["mean_rank"] = stats.rankdata(excess, axis=1).mean(axis=0)
    statistic, p_value = np.nan, np.nan
    if len(names) > 2 and len(excess) > 1:
        differs = np.ptp(excess, axis=1).any()
        statistic, p_value = stats.friedmanchisquare(*excess.T) if differs else (0.0, 1.0)
    table = table.assign(friedman_chi2=statistic, friedman_p=p_value)

    pairs = [pair for pair in combinations(names, 2) if control in (None, *pair)]
    differences = [excess[:, names.index(a)] - excess[:, names.index(b)] for a, b in pairs]
    p_values = [stats.wilcoxon(paired).pvalue if paired.any() else 1.0 for paired in differences]
    between = pd.DataFrame(np.nan, names, names)
    table["better_than"] = table["worse_than"] = 0
    for (a, b), difference, corrected in zip(pairs, differences, holm(p_values), strict=True):
        between.loc[a, b] = between.loc[b, a] = corrected
        if corrected < SIGNIFICANCE:
            untied = difference[difference != 0]  # the test gives ties no rank either
            signed_ranks = np.sign(untied) @ stats.rankdata(np.abs(untied))
            winner, loser = (a, b) if signed_ranks < 0 else (b, a)
            table.loc[winner, "better_than"] += 1
            table.loc[loser, "worse_than"] += 1
    table = table.sort_values("mean_rank", kind="stable").rename_axis("algorithm")
    tested = table.index if control is None else [control]
    return table.join(between[tested].add_prefix("p_vs_"))


def _excess(objectives: Floats) -> Floats:
    """Over each trial's best, in multiples of `TIE`, so that trials of any size can be compared."""
    best = np.fmin.reduce(objectives, axis=1, keepdims=True)
    excess = np.round((objectives - best) / (TIE * np.abs(best).clip(min=SMALL_OBJECTIVE)))
    return np.nan_to_num(excess, nan=2 * np.fmax.reduce(excess, axis=None, initial=0.0) + 1)


def holm(p_values: list[float]) -> Floats:
    """Holm's correction for making several tests."""
    order, corrected = np.argsort(p_values), np.empty(len(p_values))
    corrected[order] = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return corrected.clip(max=1.0)
