"""One local solve from a candidate, checked by the load flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ceed_pp.arrays import Floats, Ints
from ceed_pp.model.curves import Curves
from ceed_pp.refine.capability_lines import dents_of
from ceed_pp.refine.formulation import Formulation
from ceed_pp.refine.pieces import AT_EDGE_MW
from ceed_pp.refine.smooth import SmoothProblem
from ceed_pp.refine.uno import Point, minimise
from ceed_pp.refine.voltages import RectangularVoltages
from ceed_pp.search.judge import Candidate, Judge
from ceed_pp.search.task import Task

# Most branch limits never bind, so only those loaded beyond this share enter the program.
WATCH_ABOVE = 0.7
MOST_ROUNDS = 8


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
    watched = task.branch_usage(start.state) > WATCH_ABOVE
    curves = curves or task.system.units.curves
    dented, dent_at = _dents(task, curves, box_mw)
    inside[dented] = _just_within(start.state, box_mw)[dented]
    for _ in range(MOST_ROUNDS):
        formulation = Formulation(task, start, box_mw, watched, elastic)
        problem = SmoothProblem(formulation, curves, judge.priced, inside)
        point = minimise(problem, stay_nearby)
        solution = Solution(_judged(judge, start, formulation, point.x, box_mw), problem, point)
        usage = task.branch_usage(state := solution.candidate.state)
        beyond = (state[dented] - dent_at) * np.where(inside[dented] > dent_at, -1, 1)
        has_crossed = (beyond > AT_EDGE_MW).any()
        if not (point.is_optimal and (has_crossed or (usage[~watched] > 1).any())):
            break
        watched |= usage > WATCH_ABOVE
        if has_crossed:
            start = solution.candidate
            inside[dented] = _just_within(state, box_mw)[dented]
    return solution


def _dents(task: Task, curves: Curves, box_mw: Floats) -> tuple[Ints, Floats]:
    """(output, value) of each corner within the box at which the program is not convex.

    These are where a cost's slope falls, or a capability curve bends inwards. A solve continues the
    side that it starts on, which errs to the safe side, and is repeated if it ends on the other.
    """
    falls = curves.kink[:, 1] < 0
    unit, p_mw = dents_of(task.system.units.capability)
    output, at = np.append(curves.kink_owner[falls], unit), np.append(curves.kink[falls, 0], p_mw)
    low, high = np.concatenate([box_mw, task.system.units.q_range_mvar])[output].T
    is_within = (low < at) & (at < high)
    return output[is_within], at[is_within]


def _just_within(state: Floats, box_mw: Floats) -> Floats:
    """Off the box's edges, where it would be unclear which smooth piece is meant."""
    state = np.nan_to_num(state)
    margin = np.minimum(np.diff(box_mw)[:, 0] / 2, AT_EDGE_MW)
    state[: len(box_mw)] = state[: len(box_mw)].clip(box_mw[:, 0] + margin, box_mw[:, 1] - margin)
    return state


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
