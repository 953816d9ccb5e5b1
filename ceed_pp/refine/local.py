"""One local solve from a candidate, checked by the load flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ceed_pp.arrays import Flags, Floats
from ceed_pp.model.curves import Curves
from ceed_pp.refine.formulation import Formulation
from ceed_pp.refine.smooth import SmoothProblem
from ceed_pp.refine.uno import Point, minimise
from ceed_pp.refine.voltages import RectangularVoltages
from ceed_pp.search.judge import Candidate, Judge

# Most branch limits never bind, so only those loaded beyond this share enter the program.
WATCH_ABOVE = 0.7
MOST_WATCH_ROUNDS = 6


@dataclass(frozen=True)
class Solution:
    candidate: Candidate  # as the judge sees it, not as the solver claims
    problem: SmoothProblem
    point: Point

    @property
    def has_prices(self) -> bool:
        """An optimum of the task's own objective, so that its multipliers mean something."""
        return self.point.is_optimal and not self.problem.formulation.elastic

    @property
    def is_settled(self) -> bool:
        return self.has_prices and self.candidate.violation == 0

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        quadratics, problem = self.problem.quadratics, self.problem
        places = quadratics.jacobian_rows, quadratics.jacobian_columns
        shape = len(problem.row_low), len(problem.start)
        return sparse.csr_array((problem.jacobian(self.point.x), places), shape=shape)

    @cached_property
    def emission_price(self) -> float:
        """What the objective would gain from one more t/h under the cap."""
        problem = self.problem
        if problem.cap_row is None:
            return 0.0
        multiplier = self.point.multipliers[problem.cap_row]
        return max(float(multiplier * problem.cap_scale / problem.scale), 0.0)

    @cached_property
    def unit_price(self) -> Floats:
        """What one more MW from each unit is worth to the network, in the objective's terms."""
        problem = self.problem
        multipliers = self.point.multipliers.copy()
        multipliers[problem.first_objective_row :] = 0.0
        by_output = (multipliers @ self.jacobian)[problem.formulation.p]
        return -by_output / problem.scale / problem.formulation.base_mva


def solve_locally(
    judge: Judge,
    start: Candidate,
    box_mw: Floats,
    *,
    elastic: bool = False,
    stay_nearby: bool = False,
    curves: Curves | None = None,
) -> Solution:
    """Minimise with each unit's P within `box_mw`, on which its `curves` must be smooth."""
    task = judge.task
    inside = np.nan_to_num(start.state)
    is_bounded = np.isfinite(box_mw).all(axis=1)
    inside[: task.layout.q] = inside[: task.layout.q].clip(*box_mw.T)
    inside[np.flatnonzero(is_bounded)] = box_mw[is_bounded].mean(axis=1)
    watched = _loaded_ends(judge, start, WATCH_ABOVE)
    curves = curves or task.system.units.curves
    for _ in range(MOST_WATCH_ROUNDS):
        formulation = Formulation(task, start, box_mw, watched, elastic)
        problem = SmoothProblem(formulation, curves, judge.priced, inside)
        point = minimise(problem, stay_nearby)
        solution = Solution(_judged(judge, start, formulation, point.x, box_mw), problem, point)
        overlooked = _loaded_ends(judge, solution.candidate, 1.0) & ~watched
        if not (point.is_optimal and overlooked.any()):
            break
        watched |= _loaded_ends(judge, solution.candidate, WATCH_ABOVE)
    return solution


def _loaded_ends(judge: Judge, candidate: Candidate, share: float) -> Flags:
    """Where no flow is known, every end with a limit counts as loaded."""
    layout, limit = judge.task.layout, judge.task.loading_limit_percent
    return np.isfinite(limit) & ~(candidate.state[layout.loadings] <= share * limit)


def _judged(
    judge: Judge, start: Candidate, formulation: Formulation, x: Floats, box_mw: Floats
) -> Candidate:
    task, layout = judge.task, judge.task.layout
    if not np.isfinite(x).all():
        return start
    state = task.stored_state.copy()
    voltage = None
    state[: layout.q] = (x[formulation.p] * formulation.base_mva).clip(*box_mw.T)
    if task.solver:
        assert isinstance(formulation.voltages, RectangularVoltages)
        units, regulated = task.system.units, task.system.grid.regulators.nodes
        voltage = formulation.voltages.at(x)
        q_mvar = x[formulation.q[: len(units)]] * formulation.base_mva
        state[layout.unit_q] = q_mvar.clip(*units.q_range_mvar.T)
        state[layout.vm + regulated] = np.abs(voltage[regulated]).clip(*task.set_point_range_pu.T)
    return judge.one_as_given(state, voltage, relieve=not formulation.elastic)
