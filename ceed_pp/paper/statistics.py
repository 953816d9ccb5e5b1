"""Statistics over repeated runs: spread, ranks, and whether a rival differs from GPSOA."""

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

SIGNIFICANCE = 0.05
TIE_DECIMALS = 6  # objectives within a millionth of each other count as equal


def compare(runs: pd.DataFrame) -> pd.DataFrame:
    """One row per algorithm, for the runs of one case and goal."""
    table = runs.groupby("algorithm", sort=False)["objective"].agg(
        best="min", mean="mean", worst="max", std="std"
    )
    excess = (
        (runs["objective"] / runs["objective"].min() - 1)
        .round(TIE_DECIMALS)
        .groupby(runs["algorithm"])
    )
    table["rank"] = excess.mean().round(TIE_DECIMALS).rank(method="min").astype(int)
    ours = excess.get_group("gpsoa")
    rivals = table.index.drop("gpsoa")
    tests = {rival: mannwhitneyu(ours, excess.get_group(rival)) for rival in rivals}
    table["p_value"] = holm(
        pd.Series({rival: test.pvalue for rival, test in tests.items()}).fillna(1.0)
    )
    is_lower = {rival: test.statistic < len(ours) ** 2 / 2 for rival, test in tests.items()}
    table["gpsoa_is"] = pd.Series(
        {
            rival: "no different"
            if table.at[rival, "p_value"] >= SIGNIFICANCE
            else "better"
            if is_lower[rival]
            else "worse"
            for rival in rivals
        }
    )
    return table


def holm(p_values: "pd.Series[float]") -> "pd.Series[float]":
    """Holm's correction for testing against several rivals."""
    rising = p_values.sort_values()
    return (rising * np.arange(len(rising), 0, -1)).cummax().clip(upper=1.0)
