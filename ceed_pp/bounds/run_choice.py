"""The mixed-integer linear program in which each unit picks one convex run, solved by HiGHS."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ceed_pp.arrays import Floats, Ints
from ceed_pp.search.task import Task


class RunChoice:
    """The variables are a weight for each vertex, and then a choice for each run."""

    def __init__(
        self, task: Task, runs: list[tuple[int, Floats]], twins: Ints, landings: Floats
    ) -> None:
        owner = np.array([unit for unit, _ in runs])
        run_of = np.repeat(np.arange(len(runs)), [len(run) for _, run in runs])
        at_mw, value = np.concatenate([run for _, run in runs]).T
        vertex = np.arange(len(at_mw))
        choice = len(at_mw) + np.arange(len(runs))
        self._value = np.append(value, np.zeros(len(runs)))
        self._has_rivals = np.append(np.zeros(len(vertex)), np.bincount(owner)[owner] > 1)

        def matrix(entries: Floats | float, rows: Ints, places: Ints) -> sparse.csr_array:
            data = np.broadcast_to(entries, rows.shape), (rows, places)
            return sparse.csr_array(data, shape=(rows.max() + 1, len(self._value)))

        self._outputs = outputs = matrix(at_mw, owner[run_of], vertex)
        unchosen_weight = matrix(1.0, run_of, vertex) - matrix(1.0, np.arange(len(runs)), choice)
        self._constraints = [
            LinearConstraint(unchosen_weight, 0, 0),
            LinearConstraint(matrix(1.0, owner, choice), 1, 1),
            _balance(task, outputs, landings),
        ]
        # Keeping twins in order spares the search their permutations.
        families = (np.flatnonzero(twins == twin) for twin in np.unique(twins))
        if pairs := [pair for family in families for pair in pairwise(family)]:
            first, second = np.transpose(pairs)
            self._constraints.append(LinearConstraint(outputs[first] - outputs[second], 0, np.inf))

    def solve(
        self, scale: float, integral: bool, gap: float, time_limit_s: float
    ) -> tuple[float, Floats | None]:
        """(proven bound, outputs at the best point)."""
        integrality = self._has_rivals * integral
        found = milp(
            self._value * scale,
            constraints=self._constraints,
            integrality=integrality,
            bounds=Bounds(0, 1),
            options={"time_limit": time_limit_s, "mip_rel_gap": gap, "presolve": False},
        )
        proven = found.fun if found.success else None
        if integrality.any():
            proven = found.mip_dual_bound
        landing = None if found.x is None else self._outputs @ found.x
        return -np.inf if proven is None else proven / scale, landing


def _balance(task: Task, outputs: sparse.csr_array, landings: Floats) -> LinearConstraint:
    """Kron's loss is replaced by its tangent planes at the `landings`."""
    system, formula = task.system, task.formula
    sign, demand_mw = system.units.sign, system.island_demand_mw
    if task.losses == "none":
        by_island = sparse.csr_array((sign, (system.unit_island, np.arange(len(sign)))))
        return LinearConstraint(by_island @ outputs, demand_mw, demand_mw)
    bend = landings @ formula.b_per_mw
    planes = sparse.csr_array(sign - formula.b0 - 2 * bend)
    least_mw = demand_mw + formula.b00_mw - (bend * landings).sum(axis=1)
    return LinearConstraint(planes @ outputs, least_mw, np.inf)
