"""The runs of a study, and what a worker needs to do them. No worker analyses the net."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ceed_pp.api import key_figures
from ceed_pp.common.arrays import Floats
from ceed_pp.common.checks import check_count
from ceed_pp.errors import Faults
from ceed_pp.io.profiles import Profile, Target, system_for
from ceed_pp.options import ALGORITHM, Options
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results.diagnosis import explain
from ceed_pp.solvers.pipeline import find_best_dispatch, only_starts
from ceed_pp.solvers.swarm import algorithm_name
from ceed_pp.solvers.swarm.interface import Optimiser

FIGURES = ("cost", "emission", "loss_mw", "feasible")
CARBON_COST = "carbon_cost"
FAILED = (
    "failed: "  # starts the reason of a run that raised an error, which a resumed study repeats
)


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
class Plan:
    problem: DispatchProblem
    options: Options
    targets: list[Target]
    near: OperatingPoint | None = None  # from which each run sets out

    def with_shared_start(self, runs: Runs) -> "Plan":
        """Where runs differ only in their rows, the first row's optimum spares them the swarm."""
        options = replace(self.options, algorithm=runs.algorithms[0], seed=runs.seeds[0])
        is_series = len(runs) == len(runs.profile.times) > 1
        if not (is_series and options.algorithm == Options.algorithm):
            return self
        with suppress(Exception):  # the first run will report it
            first = replace(self.problem_for(runs[0].values), outages=None, risk=None)
            if only_starts(first, options):
                best = find_best_dispatch(first, options).best
                return replace(self, near=None if best.violation else best)
        return self

    @property
    def control_columns(self) -> list[str]:
        et, element, *_ = self.problem.system.controls.elements
        return [f"{own} {at}.setting" for own, at in zip(et, element, strict=True)]

    @property
    def further_columns(self) -> list[str]:
        """Those of results.csv that only some options have."""
        return [CARBON_COST] * bool(self.problem.carbon_price) + self.control_columns

    def carry_out(self, runs: list[Run]) -> list[tuple[int, dict[str, Any]]]:
        return [(run.number, self._outcome(run)) for run in runs]

    def _outcome(self, run: Run) -> dict[str, Any]:
        try:
            problem = self.problem_for(run.values)
            options = replace(self.options, algorithm=run.algorithm, seed=run.seed)
            best, *_, problem, security = find_best_dispatch(problem, options, self.near)
        except Exception as error:  # one run must not end the study; its row says what happened
            return {"feasible": False, "reason": f"{FAILED}{type(error).__name__}: {error}"}
        found = key_figures(problem, best, security)
        outcome = {name: found[name] for name in FIGURES}
        if problem.carbon_price:
            outcome[CARBON_COST] = problem.carbon_price * found["emission"]
        outcome |= dict(zip(self.control_columns, best.state[problem.layout.controls], strict=True))
        reason = " ".join(explain(problem, best, security))
        return {**outcome, "reason": reason, "p_mw": best.state[problem.layout.unit_p]}

    def problem_for(self, values: Floats) -> DispatchProblem:
        system = system_for(self.problem.system, dict(zip(self.targets, values, strict=True)))
        problem = self.problem.with_system(system)
        return problem.with_objective(self.options.objective, self.options.weight)
