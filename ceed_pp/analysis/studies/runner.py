"""The runs of a study, and how each is carried out."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ceed_pp.analysis.runs.plan import Plan
from ceed_pp.api import causes_of, key_figures
from ceed_pp.common.arrays import Floats
from ceed_pp.common.checks import check_count
from ceed_pp.errors import Faults
from ceed_pp.io.profiles.rows import Profile
from ceed_pp.options import ALGORITHM, Options
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.scenarios import ScenarioRule
from ceed_pp.results.fuel_tables import curtailed_mw, fuel_sums
from ceed_pp.results.state_tables import further_figures
from ceed_pp.solvers.pipeline import solve
from ceed_pp.solvers.point_search import needs_only_a_start
from ceed_pp.solvers.strategy import StopReason
from ceed_pp.solvers.swarm import algorithm_name
from ceed_pp.solvers.swarm.interface import Optimiser

FIGURES = ("cost", "emission", "loss_mw", "feasible")
CARBON_COST, STOP_REASON = "carbon_cost", "stop_reason"
CURTAILED, BY_FUEL, OBJECTIVE = "curtailed_mw", "by_fuel", "objective"
FAILED = "failed: "  # starts the reason of a run that raised an error; a resumed study repeats it


class Run(NamedTuple):
    number: int
    values: Floats  # its row of the profile
    algorithm: str | Optimiser
    seed: int


@dataclass(frozen=True)
class Runs:
    """They are numbered by row, then algorithm, then seed."""

    profile: Profile
    algorithms: list[str | Optimiser]
    seeds: list[int]

    def __len__(self) -> int:
        return len(self.profile.times) * len(self.algorithms) * len(self.seeds)

    def __getitem__(self, number: int) -> Run:
        rest, seed = divmod(number, len(self.seeds))
        row, algorithm = divmod(rest, len(self.algorithms))
        return Run(number, self.profile.values[row], self.algorithms[algorithm], self.seeds[seed])

    def labels(self) -> Iterator[dict[str, Any]]:
        names = [algorithm_name(algorithm) for algorithm in self.algorithms]
        distinct = [
            f"{name} {place}" if names.count(name) > 1 else name
            for place, name in enumerate(names, start=1)
        ]
        for (row, time), name, seed in product(enumerate(self.profile.times), distinct, self.seeds):
            when = {"row": row, "time": time, "duration_h": float(self.profile.duration_h[row])}
            yield when | {"algorithm": name, "seed": seed}


def seed_list(seeds: Any, first: int, faults: Faults) -> list[int]:
    if not np.iterable(seeds):
        count = 1 if seeds is None else seeds
        check_count("seeds", count, 1, faults)
        return [] if faults else list(range(first, first + count))
    listed = list(seeds)
    for seed in listed:
        check_count("seeds", seed, 0, faults)
    return _each_once("seeds", listed, faults)


def algorithm_list(
    algorithms: Any, default: str | Optimiser, faults: Faults
) -> list[str | Optimiser]:
    is_single = isinstance(algorithms, str) or not np.iterable(algorithms)
    listed = [algorithms or default] if is_single else list(algorithms)
    for algorithm in listed:
        ALGORITHM.check("algorithm", algorithm, faults=faults)
    return _each_once("algorithms", listed, faults)


def _each_once(name: str, values: list[Any], faults: Faults) -> list[Any]:
    if not values or any(values.count(value) > 1 for value in values):
        faults.add_option(name, "the list is empty or repeats an entry", "Give each once")
    return values


@dataclass(frozen=True)
class Runner:
    """Carries out runs, in this process or on a worker."""

    plan: Plan
    warm_start: OperatingPoint | None = None

    @classmethod
    def for_runs(cls, plan: Plan, runs: Runs) -> "Runner":
        """Where runs differ only in their rows, the first row's optimum spares them the swarm."""
        options = replace(plan.options, algorithm=runs.algorithms[0], seed=runs.seeds[0])
        is_series = len(runs) == len(runs.profile.times) > 1
        if is_series and options.algorithm == Options.algorithm:
            with suppress(Exception):  # the first run will report it
                first = plan.dispatch_at(runs[0].values).without(ScenarioRule)
                if needs_only_a_start(first.periods[0], options):
                    answer = solve(first, options).answer
                    return cls(plan, answer.points[0] if answer.is_feasible else None)
        return cls(plan)

    def carry_out(self, runs: list[Run]) -> list[tuple[int, dict[str, Any]]]:
        return [(run.number, self._row_of(run)) for run in runs]

    def _row_of(self, run: Run) -> dict[str, Any]:
        try:
            options = replace(self.plan.options, algorithm=run.algorithm, seed=run.seed)
            horizon = self.plan.dispatch_at(run.values)
            outcome = solve(horizon, options, warm_start=self.warm_start, needs_prices=False)
        except Exception as error:  # one run must not end the study; its row says what happened
            return {"feasible": False, "reason": f"{FAILED}{type(error).__name__}: {error}"}
        problem, answer, figures = self.plan.problem, outcome.answer, key_figures(outcome.verdict)
        row = {name: figures[name] for name in (*FIGURES, OBJECTIVE)}
        row |= {name: value for name, (value,) in further_figures(problem, answer.states).items()}
        if problem.carbon_price:
            row[CARBON_COST] = problem.carbon_price * figures["emission"]
        if outcome.stop_reason != StopReason.CONVERGED:
            row[STOP_REASON] = outcome.stop_reason.value
        row |= fuel_figures(answer.horizon.periods[0], answer.states[0])
        settings = answer.states[0, problem.layout.controls]
        row |= dict(zip(_control_columns(problem), settings, strict=True))
        return {**row, "reason": " ".join(causes_of(outcome.verdict)), "p_mw": answer.p_mw[0]}


def fuel_figures(problem: DispatchProblem, state: Floats) -> dict[str, Any]:
    sums = fuel_sums(problem, state)
    return {BY_FUEL: sums, CURTAILED: curtailed_mw(sums)}


def further_columns(problem: DispatchProblem) -> list[str]:
    """Those of results.csv after the ones that every release has had."""
    of_carbon = [CARBON_COST] if problem.carbon_price else []
    of_quantities = [OBJECTIVE, *problem.quantities.further]
    return [*of_carbon, *_control_columns(problem), STOP_REASON, CURTAILED, *of_quantities]


def _control_columns(problem: DispatchProblem) -> list[str]:
    controls = problem.system.controls.elements
    return [f"{et} {at}.setting" for et, at in zip(controls.et, controls.element, strict=True)]
