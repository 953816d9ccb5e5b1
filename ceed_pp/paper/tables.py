"""The paper's tables, from one row per swarm run."""

import numpy as np
import pandas as pd

from ceed_pp.analysis.fronts.geometry import non_dominated, satisfaction
from ceed_pp.analysis.ranking import ranking_table

GOALS = ["cost", "emission"]


def tuning_table(runs: pd.DataFrame) -> pd.DataFrame:
    costs = runs.groupby(["case", "c3", "c4"], sort=False)["cost"]
    return costs.agg(best="min", mean="mean", median="median", worst="max", std="std")


def best_runs(repeated: pd.DataFrame, goal: str) -> pd.DataFrame:
    feasible = repeated[(repeated["goal"] == goal) & repeated["feasible"]]
    best = feasible.groupby(["case", "algorithm"], sort=False)["objective"].idxmin()
    return _dispatch_table(feasible.loc[best], [*GOALS, "loss_mw"])


def is_on_front(sweeps: pd.DataFrame) -> pd.Series:
    """Whether each run is non-dominated among those of its case and algorithm."""
    marks = pd.Series(False, index=sweeps.index)
    for _, sweep in sweeps[sweeps["feasible"]].groupby(["case", "algorithm"]):
        goals = sweep[GOALS].sort_values(GOALS)
        marks[goals.index[non_dominated(goals.to_numpy())]] = True
    return marks


def best_compromises(sweeps: pd.DataFrame, factors: dict[int, float]) -> pd.DataFrame:
    """The best compromise on each algorithm's front. `factors` has each case's price penalty."""
    chosen = []
    for (case, _), sweep in sweeps[sweeps["on_front"]].groupby(["case", "algorithm"], sort=False):
        front = sweep.sort_values(GOALS)
        goals = front[GOALS].to_numpy()
        front = front.assign(
            total_cost=goals @ [1.0, factors[case]], msd=satisfaction(goals, goals)
        )
        chosen.append(front.loc[[front["msd"].idxmax()]])
    return _dispatch_table(pd.concat(chosen), ["weight", *GOALS, "loss_mw", "total_cost", "msd"])


def satisfaction_across_runs(repeated: pd.DataFrame, sweeps: pd.DataFrame) -> pd.DataFrame:
    """The satisfaction (MSD) of the repeated compromise runs, all measured on GPSOA's front."""
    fronts = sweeps[sweeps["on_front"] & (sweeps["algorithm"] == "gpsoa")]
    runs = repeated[repeated["goal"] == "compromise"]
    rows = {}
    for (case, algorithm), group in runs.groupby(["case", "algorithm"], sort=False):
        front = fronts.loc[fronts["case"] == case, GOALS]
        degrees = satisfaction(group[GOALS].to_numpy(), front.to_numpy())
        rows[case, algorithm] = {"msd_mean": degrees.mean(), "msd_std": degrees.std(ddof=1)}
    return pd.DataFrame(rows).T.rename_axis(["case", "algorithm"])


def statistics_table(repeated: pd.DataFrame) -> pd.DataFrame:
    parts = {key: compare(group) for key, group in repeated.groupby(["case", "goal"], sort=False)}
    return pd.concat(parts, names=["case", "goal"])


def ranks(statistics: pd.DataFrame) -> pd.DataFrame:
    verdict = statistics["gpsoa_is"]
    marked = statistics.assign(better=verdict == "better", worse=verdict == "worse")
    table = marked.groupby("algorithm", sort=False).agg(
        mean_rank=("mean_rank", "mean"),
        gpsoa_better=("better", "sum"),
        gpsoa_worse=("worse", "sum"),
    )
    return table.sort_values("mean_rank", kind="stable")


def _dispatch_table(rows: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return rows.set_index(["case", "algorithm"])[[*columns, *rows.filter(like=".p_mw").columns]]


def compare(runs: pd.DataFrame) -> pd.DataFrame:
    """One row per algorithm, for the runs of one case and goal. Each is tested against GPSOA."""
    objectives = runs.assign(objective=runs["objective"].where(runs["feasible"]))
    by_seed = objectives.pivot(index="seed", columns="algorithm", values="objective")
    algorithms = runs["algorithm"].unique()
    table = ranking_table(by_seed[algorithms], control="gpsoa").loc[algorithms]
    verdicts = np.select(
        [table["worse_than"] > 0, table["better_than"] > 0], ["better", "worse"], "no different"
    )
    return table[["best", "mean", "worst", "std"]].assign(
        rank=table["mean_rank"].rank(method="min").astype(int),
        p_value=table["p_vs_gpsoa"],
        gpsoa_is=pd.Series(verdicts, table.index).drop("gpsoa"),
        **table[["mean_rank", "friedman_p"]],
    )
