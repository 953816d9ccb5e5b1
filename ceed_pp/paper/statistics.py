"""Statistics over repeated runs: spread, ranks, and whether a rival differs from GPSOA."""

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

SIGNIFICANCE = 0.05
TIE_DECIMALS = 6  # objectives within a millionth of each other count as equal


def compare(runs: pd.DataFrame) -> pd.DataFrame:
    """One row per algorithm, for the runs of one case and goal."""
    objectives = runs.groupby("algorithm", sort=False)["objective"]
    table = objectives.agg(best="min", mean="mean", worst="max", std="std")
    above_best = (runs["objective"] / runs["objective"].min() - 1).round(TIE_DECIMALS)
    excess = above_best.groupby(runs["algorithm"])
    table["rank"] = excess.mean().round(TIE_DECIMALS).rank(method="min").astype(int)

    ours = excess.get_group("gpsoa")
    rivals = table.index.drop("gpsoa")
    tests = [mannwhitneyu(ours, excess.get_group(rival)) for rival in rivals]
    p_values = holm(pd.Series([test.pvalue for test in tests], index=rivals).fillna(1.0))
    sides = ["better" if test.statistic < len(ours) ** 2 / 2 else "worse" for test in tests]
    is_significant = p_values[rivals] < SIGNIFICANCE
    verdicts = pd.Series(sides, index=rivals).where(is_significant, "no different")
    return table.assign(p_value=p_values, gpsoa_is=verdicts)


def holm(p_values: "pd.Series[float]") -> "pd.Series[float]":
    """Holm's correction for testing against several rivals."""
    rising = p_values.sort_values()
    return (rising * np.arange(len(rising), 0, -1)).cummax().clip(upper=1.0)
