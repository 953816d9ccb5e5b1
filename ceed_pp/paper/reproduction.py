"""Runs the paper's three cases with the swarms alone, and writes its tables and plots."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.analysis.front import non_dominated, satisfaction
from ceed_pp.errors import Faults
from ceed_pp.files.paths import make_folder
from ceed_pp.files.writing import write_tables
from ceed_pp.loading import load_case
from ceed_pp.objectives.blend import blend_of, price_penalty_factor
from ceed_pp.option_checks import check_count
from ceed_pp.options import Options
from ceed_pp.paper import figures
from ceed_pp.paper.statistics import compare
from ceed_pp.paper.trials import Trials, run_trials
from ceed_pp.preparing import prepare
from ceed_pp.progress import progress_bar
from ceed_pp.results import storage, text
from ceed_pp.search.algorithms import ALGORITHMS
from ceed_pp.search.gpsoa import GPSOA
from ceed_pp.search.task import Task
from ceed_pp.solving import find
from ceed_pp.studies.workers import core_count, executor_for, outcomes

PAPER_MODE = Options(network_limits=False, optimize_voltage=False, refine=False)
CASES = {1: ("ieee30", "ac"), 2: ("ieee30_wind_paper", "none"), 3: ("ieee30_wind_paper", "ac")}
# The paper tunes on its case 1, where nearly any choice finds the optimum; valve points tell more.
TUNING_CASES = ("ieee30", "valve13", "valve40")
FACTORS = (0.1, 0.5, 0.9)
WEIGHTS = 31
GOALS = ["cost", "emission"]


@dataclass(frozen=True, repr=False, eq=False)
class Reproduction(text.Readable):
    folder: Path
    tables: dict[str, pd.DataFrame]
    feasible: bool

    def to_dict(self) -> dict[str, Any]:
        return storage.document("reproduction", {"feasible": self.feasible, **self.tables})

    def _sections(self) -> list[text.Section]:
        def of_gpsoa(name: str, columns: list[str]) -> pd.DataFrame:
            return self.tables[name].xs("gpsoa", level="algorithm")[columns]

        return [
            text.Section("GPSOA: least cost", of_gpsoa("least_cost", [*GOALS, "loss_mw"])),
            text.Section("GPSOA: least emission", of_gpsoa("least_emission", [*GOALS, "loss_mw"])),
            text.Section(
                "GPSOA: best compromise", of_gpsoa("compromise", [*GOALS, "total_cost", "msd"])
            ),
            text.Section(
                "Mean rank, and in how many comparisons GPSOA is significantly better or worse",
                self.tables["ranks"],
            ),
            text.Section("All tables and plots", [str(self.folder)]),
        ]


def reproduce(
    folder: Path, runs: int = 30, workers: int | None = None, progress: bool = False
) -> Reproduction:
    faults = Faults()
    check_count("runs", runs, 2, faults)
    check_count("workers", 1 if workers is None else workers, 1, faults)
    faults.raise_any()
    make_folder(folder)
    tasks = {case: _task(*source) for case, source in CASES.items()}
    tuning_tasks = {name: _task(name, "ac") for name in TUNING_CASES}
    total = runs * len(TUNING_CASES) * len(FACTORS) ** 2 + len(CASES) * len(ALGORITHMS) * (
        WEIGHTS + 3 * runs
    )
    with (
        executor_for(workers or core_count()) as pool,
        progress_bar("swarm runs", total, progress) as bar,
    ):

        def carried_out(trials: Iterator[Trials]) -> pd.DataFrame:
            numbered = (
                each._replace(labels={"order": order, **each.labels})
                for order, each in enumerate(trials)
            )
            rows = []
            for ended in outcomes(pool, run_trials, numbered):
                rows += ended
                bar.update(len(ended))
            return pd.DataFrame(sorted(rows, key=lambda row: (row["order"], row["seed"]))).drop(
                columns="order"
            )

        tuning = carried_out(_tuning_trials(tuning_tasks, runs))
        sweeps = carried_out(_sweep_trials(tasks))
        compromises = _compromises(sweeps, tasks)
        repeated = carried_out(_repeated_trials(tasks, compromises, runs))

    statistics = pd.concat(
        {key: compare(own) for key, own in repeated.groupby(["case", "goal"], sort=False)},
        names=["case", "goal"],
    )
    tables = {
        "c3_c4": tuning.groupby(["case", "c3", "c4"], sort=False)["cost"].agg(
            best="min", mean="mean", median="median", worst="max", std="std"
        ),
        **{f"least_{goal}": _best_runs(repeated, goal) for goal in GOALS},
        "compromise": compromises.join(_satisfaction_across_runs(repeated, sweeps)),
        "statistics": statistics,
        "ranks": _ranks(statistics),
    }
    everything = {
        "runs": repeated.drop(columns="history"),
        "fronts": sweeps.drop(columns="history"),
    }
    for name, table in (tables | everything).items():
        write_tables(folder / f"{name}.csv", {name: table})
    optima = pd.DataFrame(
        {goal: {case: _optimum(task, goal) for case, task in tasks.items()} for goal in GOALS}
    )
    figures.draw_convergence(repeated, optima, folder / "convergence.png")
    figures.draw_boxes(repeated, optima, folder / "boxes.png")
    figures.draw_fronts(sweeps, compromises, folder / "fronts.png")
    return Reproduction(folder, tables, bool(repeated["feasible"].all()))


def _task(name: str, losses: str) -> Task:
    return prepare(load_case(name), replace(PAPER_MODE, losses=losses), Faults())


def _aimed(task: Task, goal: str, weight: float | None = None) -> Task:
    return replace(task, blend=blend_of(goal, weight, price_penalty_factor(task.system)))


def _optimum(task: Task, goal: str) -> float:
    return find(_aimed(task, goal), replace(PAPER_MODE, refine=True))[2].objective


def _tuning_trials(tasks: dict[str, Task], runs: int) -> Iterator[Trials]:
    for (name, task), c3, c4 in product(tasks.items(), FACTORS, FACTORS):
        yield Trials(
            {"case": name, "c3": c3, "c4": c4},
            task,
            replace(PAPER_MODE, algorithm=GPSOA(c3=c3, c4=c4)),
            range(runs),
        )


def _sweep_trials(tasks: dict[int, Task]) -> Iterator[Trials]:
    for (case, task), algorithm, weight in product(
        tasks.items(), ALGORITHMS, np.linspace(0, 1, WEIGHTS).tolist()
    ):
        labels = {"case": case, "algorithm": algorithm, "weight": weight}
        yield Trials(
            labels,
            _aimed(task, "combined", weight),
            replace(PAPER_MODE, algorithm=algorithm),
            range(1),
        )


def _repeated_trials(
    tasks: dict[int, Task], compromises: pd.DataFrame, runs: int
) -> Iterator[Trials]:
    """For the compromise, all algorithms minimise at the weight of GPSOA's."""
    for (case, task), goal, algorithm in product(tasks.items(), [*GOALS, "compromise"], ALGORITHMS):
        aimed = _aimed(task, goal, compromises.at[(case, "gpsoa"), "weight"])
        yield Trials(
            {"case": case, "goal": goal, "algorithm": algorithm},
            aimed,
            replace(PAPER_MODE, algorithm=algorithm),
            range(runs),
        )


def _compromises(sweeps: pd.DataFrame, tasks: dict[int, Task]) -> pd.DataFrame:
    """Each algorithm's best compromise on its own front. Marks `on_front` in the sweeps."""
    sweeps["on_front"] = False
    chosen = []
    for (case, _), own in sweeps.groupby(["case", "algorithm"], sort=False):
        front = own[own["feasible"]].sort_values(GOALS)
        front = front[non_dominated(front[GOALS].to_numpy())]
        sweeps.loc[front.index, "on_front"] = True
        total_cost = front["cost"] + price_penalty_factor(tasks[case].system) * front["emission"]
        front = front.assign(
            total_cost=total_cost,
            msd=satisfaction(front[GOALS].to_numpy(), front[GOALS].to_numpy()),
        )
        chosen.append(front.loc[[front["msd"].idxmax()]])
    return _dispatch_table(pd.concat(chosen), ["weight", *GOALS, "loss_mw", "total_cost", "msd"])


def _satisfaction_across_runs(repeated: pd.DataFrame, sweeps: pd.DataFrame) -> pd.DataFrame:
    """The MSD of the repeated compromise runs, all measured on GPSOA's front."""
    fronts = dict(
        list(sweeps[sweeps["on_front"] & (sweeps["algorithm"] == "gpsoa")].groupby("case"))
    )
    groups = repeated[repeated["goal"] == "compromise"].groupby(["case", "algorithm"], sort=False)
    degrees = {
        key: satisfaction(own[GOALS].to_numpy(), fronts[key[0]][GOALS].to_numpy())
        for key, own in groups
    }
    table = pd.DataFrame(
        {
            key: {"msd_mean": values.mean(), "msd_std": values.std(ddof=1)}
            for key, values in degrees.items()
        }
    ).T
    return table.rename_axis(["case", "algorithm"])


def _best_runs(repeated: pd.DataFrame, goal: str) -> pd.DataFrame:
    own = repeated[(repeated["goal"] == goal) & repeated["feasible"]]
    return _dispatch_table(
        own.loc[own.groupby(["case", "algorithm"], sort=False)["objective"].idxmin()],
        [*GOALS, "loss_mw"],
    )


def _dispatch_table(rows: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return rows.set_index(["case", "algorithm"])[[*columns, *rows.filter(like=".p_mw").columns]]


def _ranks(statistics: pd.DataFrame) -> pd.DataFrame:
    def count(verdict: str) -> Callable[[pd.Series], int]:
        return lambda verdicts: int((verdicts == verdict).sum())

    groups = statistics.groupby("algorithm", sort=False)
    table = groups.agg(
        mean_rank=("rank", "mean"),
        gpsoa_better=("gpsoa_is", count("better")),
        gpsoa_worse=("gpsoa_is", count("worse")),
    )
    return table.sort_values("mean_rank", kind="stable")
