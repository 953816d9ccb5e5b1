"""What a worker needs to do any run of a study. It holds arrays, so no worker analyses the net."""

from dataclasses import dataclass, replace
from typing import Any

from ceed_pp.arrays import Floats
from ceed_pp.options import Options
from ceed_pp.results.causes import explain
from ceed_pp.search.task import Task
from ceed_pp.solving import figures, find
from ceed_pp.studies.profiles import Target, system_for
from ceed_pp.studies.runs import Run

FIGURES = ("cost", "emission", "loss_mw", "feasible")
FAILED = (
    "failed: "  # starts the reason of a run that raised an error, which a resumed study repeats
)


@dataclass(frozen=True)
class Plan:
    task: Task
    options: Options
    targets: list[Target]

    def carry_out(self, runs: list[Run]) -> list[tuple[int, dict[str, Any]]]:
        return [(run.number, self._outcome(run)) for run in runs]

    def _outcome(self, run: Run) -> dict[str, Any]:
        try:
            task = self.task_for(run.values)
            best = find(task, replace(self.options, algorithm=run.algorithm, seed=run.seed)).best
        except Exception as error:  # one run must not end the study; its row says what happened
            return {"feasible": False, "reason": f"{FAILED}{type(error).__name__}: {error}"}
        found = figures(task, best)
        outcome = {name: found[name] for name in FIGURES}
        reason = " ".join(explain(task, best))
        return {**outcome, "reason": reason, "p_mw": best.state[: task.layout.q]}

    def task_for(self, values: Floats) -> Task:
        system = system_for(self.task.system, dict(zip(self.targets, values, strict=True)))
        solver = self.task.solver and self.task.solver.with_demand_of(system.grid)
        task = replace(self.task, system=system, solver=solver)
        return task.aimed_at(self.options.objective, self.options.weight)
