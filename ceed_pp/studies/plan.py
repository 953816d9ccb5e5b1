"""What a worker needs to do any run of a study. It holds arrays, so no worker analyses the net."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.columns import WIND
from ceed_pp.model.system import System
from ceed_pp.model.wind import complete_farm
from ceed_pp.options import Options
from ceed_pp.results.causes import explain
from ceed_pp.search.task import Task
from ceed_pp.solving import figures, find
from ceed_pp.studies.profiles import WEIBULL, Target, fixed_loads
from ceed_pp.studies.runs import Run

FIGURES = ("cost", "emission", "loss_mw", "feasible")


@dataclass(frozen=True)
class Plan:
    task: Task
    options: Options
    targets: list[Target]

    def carry_out(self, runs: list[Run]) -> list[tuple[int, dict[str, Any]]]:
        return [(run.number, self._outcome(run)) for run in runs]

    def _outcome(self, run: Run) -> dict[str, Any]:
        try:
            task = self._task_for(run.values)
            best = find(task, replace(self.options, algorithm=run.algorithm, seed=run.seed)).best
        except Exception as error:  # one run must not end the study; its row says what happened
            return {"feasible": False, "reason": f"failed: {type(error).__name__}: {error}"}
        found = figures(task, best)
        outcome = {name: found[name] for name in FIGURES}
        reason = " ".join(explain(task, best))
        return {**outcome, "reason": reason, "p_mw": best.state[: task.layout.q]}

    def _task_for(self, values: Floats) -> Task:
        system = self._system_for(dict(zip(self.targets, values, strict=True)))
        solver = self.task.solver and self.task.solver.with_demand_of(system.grid)
        task = replace(self.task, system=system, solver=solver)
        return task.aimed_at(self.options.objective, self.options.weight)

    def _system_for(self, row: dict[Target, float]) -> System:
        """A load's own column wins over `load_scale`."""
        system = self.task.system
        loads = system.grid.elements["load"]
        is_fixed = fixed_loads(system)
        scale = row.get(Target("load_scale", -1), 1.0)
        powers = {"p_mw": loads.p_mw * scale, "q_mvar": loads.q_mvar * scale}
        farms = system.units.curves.wind.copy()
        for (field, position), value in row.items():
            if field in powers:
                powers[field][position] = value
            elif field in WEIBULL:
                farms[position, WIND.index(field)] = value
                farms[position] = complete_farm(farms[position, : len(WIND)])
        change_mva = powers["p_mw"] - loads.p_mw + 1j * (powers["q_mvar"] - loads.q_mvar)
        demand_mva = system.grid.demand_mva.copy()
        np.add.at(demand_mva, loads.node[is_fixed], (change_mva * loads.scaling)[is_fixed])
        return replace(system.with_farms(farms), grid=replace(system.grid, demand_mva=demand_mva))
