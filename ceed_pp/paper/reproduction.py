"""Runs the paper's three cases with the swarms alone, and writes its tables and plots."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.analysis.runs.workers import Workers, outcomes
from ceed_pp.common.checks import check_count
from ceed_pp.common.progress import progress_bar
from ceed_pp.errors import Faults
from ceed_pp.io.cases import load_case
from ceed_pp.io.files import make_folder
from ceed_pp.io.tables.writing import write_tables
from ceed_pp.options import PAPER_MODE, Options
from ceed_pp.paper import figures, tables
from ceed_pp.paper.tables import GOALS
from ceed_pp.problem.building import build_horizon
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results import storage, text
from ceed_pp.results.state_tables import figures_at
from ceed_pp.solvers.pipeline import solve
from ceed_pp.solvers.swarm import ALGORITHMS
from ceed_pp.solvers.swarm.gpsoa import GPSOA
from ceed_pp.solvers.swarm.interface import Optimiser, run_search

SWARM_ONLY = Options(**PAPER_MODE, refine=False)
CASES = {1: ("ieee30", "ac"), 2: ("ieee30_wind_paper", "none"), 3: ("ieee30_wind_paper", "ac")}
# The paper tunes on its case 1, where nearly any choice finds the optimum; valve points tell more.
TUNING_CASES = ("ieee30", "valve13", "valve40")
FACTORS = (0.1, 0.5, 0.9)  # the values that are tried for GPSOA's c3 and c4
WEIGHTS = 31  # how many are spread from 0 to 1 for a front
AIMS = (*GOALS, "compromise")


class Trials(NamedTuple):
    """One problem and one optimiser, for the seeds from 0 on."""

    labels: dict[str, Any]
    problem: DispatchProblem
    optimiser: Optimiser
    runs: int


def carry_out(pool: Executor | None, trials: Iterable[Trials], bar: Any) -> pd.DataFrame:
    """One row per run, in the order of `trials` whichever ends first."""
    ended = {}
    for number, rows in outcomes(pool, _run, enumerate(trials)):
        ended[number] = rows
        bar.update(len(rows))
    return pd.DataFrame([row for number in sorted(ended) for row in ended[number]])


def _run(job: tuple[int, Trials]) -> tuple[int, list[dict[str, Any]]]:
    number, (labels, problem, optimiser, runs) = job
    names = [f"{name}.p_mw" for name in problem.system.units.name]
    evaluator = Evaluator(problem)
    rows = []
    for seed in range(runs):
        search = run_search(evaluator, optimiser, seed)
        outputs = dict(zip(names, search.best.state, strict=False))
        found = figures_at(problem, search.best) | {"feasible": search.best.violation == 0}
        found |= {"objective": search.best.objective, "losses": problem.losses}
        rows.append({**labels, "seed": seed, **found, **outputs, "history": search.history})
    return number, rows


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
    Workers(workers).check(faults)
    faults.raise_any()
    make_folder(folder)
    horizons = {case: _horizon(*source) for case, source in CASES.items()}
    problems = {case: horizon.periods[0] for case, horizon in horizons.items()}
    tuning_problems = {name: _horizon(name, "ac").periods[0] for name in TUNING_CASES}
    tuning_runs = runs * len(TUNING_CASES) * len(FACTORS) ** 2
    other_runs = len(CASES) * len(ALGORITHMS) * (WEIGHTS + len(AIMS) * runs)
    with (
        Workers(workers).started() as pool,
        progress_bar("swarm runs", tuning_runs + other_runs, progress) as bar,
    ):
        tuning = carry_out(pool, _tuning_trials(tuning_problems, runs), bar)
        sweeps = carry_out(pool, _sweep_trials(problems), bar)
        sweeps["on_front"] = tables.is_on_front(sweeps)
        factors = {case: problem.price_penalty_factor for case, problem in problems.items()}
        compromises = tables.best_compromises(sweeps, factors)
        repeated = carry_out(pool, _repeated_trials(problems, compromises, runs), bar)

    statistics = tables.statistics_table(repeated)
    summaries = {
        "c3_c4": tables.tuning_table(tuning),
        **{f"least_{goal}": tables.best_runs(repeated, goal) for goal in GOALS},
        "compromise": compromises.join(tables.satisfaction_across_runs(repeated, sweeps)),
        "statistics": statistics,
        "ranks": tables.ranks(statistics),
    }
    every_run = {"runs": repeated.drop(columns="history"), "fronts": sweeps.drop(columns="history")}
    for name, table in (summaries | every_run).items():
        write_tables(folder / f"{name}.csv", {name: table})
    optima = pd.DataFrame(
        {
            goal: {case: _optimum(horizon, goal) for case, horizon in horizons.items()}
            for goal in GOALS
        }
    )
    figures.draw_convergence(repeated, optima, folder / "convergence.png")
    figures.draw_boxes(repeated, optima, folder / "boxes.png")
    figures.draw_fronts(sweeps, compromises, folder / "fronts.png")
    return Reproduction(folder, summaries, bool(repeated["feasible"].all()))


def _horizon(name: str, losses: str) -> Horizon:
    return build_horizon(load_case(name), replace(SWARM_ONLY, losses=losses), Faults())


def _optimum(horizon: Horizon, goal: str) -> float:
    aimed = replace(horizon, periods=[horizon.periods[0].with_objective(goal)])
    return solve(aimed, replace(SWARM_ONLY, refine=True)).answer.objective


def _tuning_trials(problems: dict[str, DispatchProblem], runs: int) -> Iterator[Trials]:
    for (name, problem), c3, c4 in product(problems.items(), FACTORS, FACTORS):
        yield Trials({"case": name, "c3": c3, "c4": c4}, problem, GPSOA(c3=c3, c4=c4), runs)


def _sweep_trials(problems: dict[int, DispatchProblem]) -> Iterator[Trials]:
    weights = np.linspace(0, 1, WEIGHTS).tolist()
    for (case, problem), algorithm, weight in product(problems.items(), ALGORITHMS, weights):
        labels = {"case": case, "algorithm": algorithm, "weight": weight}
        yield Trials(labels, problem.with_objective("combined", weight), ALGORITHMS[algorithm](), 1)


def _repeated_trials(
    problems: dict[int, DispatchProblem], compromises: pd.DataFrame, runs: int
) -> Iterator[Trials]:
    """For the compromise, all algorithms minimise at the weight of GPSOA's."""
    for (case, problem), goal, algorithm in product(problems.items(), AIMS, ALGORITHMS):
        objective = goal if goal in GOALS else "combined"
        aimed = problem.with_objective(objective, compromises.at[(case, "gpsoa"), "weight"])
        labels = {"case": case, "goal": goal, "algorithm": algorithm}
        yield Trials(labels, aimed, ALGORITHMS[algorithm](), runs)
