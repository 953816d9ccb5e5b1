"""The optimum of a dispatch in which every unit but the slack stands at a limit.

That is the usual hour of a distribution grid: all renewables give what they have, and no limit of
the network binds. One load flow and the objective's reduced gradient confirm it. If the point is
feasible, and every unit would worsen the objective by leaving its limit, it meets the first-order
sufficient conditions for a strict local optimum.
"""

from dataclasses import dataclass

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.network.curves import CURVATURE, SLOPE, curve_terms
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Answer
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import space_of
from ceed_pp.problem.sensitivities import linearise
from ceed_pp.solvers.convergence_guard import MOST_STEPS

ROUNDING = 1e-9  # of the steepest slope; a smaller one has no sign


@dataclass(frozen=True)
class CornerOptimum(Answer):
    @property
    def is_optimum(self) -> bool:
        return True


def merit_corner(problem: DispatchProblem) -> Floats | None:
    """A state with each unit at its most if it beats the slack's offer, and else at its least.

    It is None unless the set points are active powers alone, with linear curves.
    """
    system, units = problem.system, problem.system.units
    if not problem.is_ac or len(units.curves.kink) or len(units.capability.unit):
        return None
    if problem.quantities.measured or (space_of(problem).column >= len(units)).any():
        return None
    terms = curve_terms(units.curves, np.arange(len(units)), system.likely_window_mw.mean(axis=1))
    if terms[..., CURVATURE].any():
        return None
    offer = terms[..., SLOPE] @ problem.curve_weights * units.sign
    of_slack = np.zeros(system.island_count)
    of_slack[system.unit_island[problem.reference_units]] = offer[problem.reference_units]
    gains = (of_slack[system.unit_island] - offer) * units.sign
    p_mw = np.where(gains > 0, units.window_mw[:, 1], units.window_mw[:, 0])
    p_mw[problem.reference_units] = units.stored_p_mw[problem.reference_units]
    if not (np.isfinite(p_mw).all() and gains.any()):
        return None
    state = problem.stored_state.copy()
    state[problem.layout.unit_p] = p_mw
    return state


def optimum_at(evaluator: Evaluator, corner: Floats) -> OperatingPoint | None:
    """The corner with its load flow, if it is an optimum that runpp finds too."""
    solved = evaluator.evaluate_from_cold_start(corner[None])
    assert solved.flows
    if solved.violation[0] != 0 or solved.flows.iterations[0] > MOST_STEPS:
        return None
    problem, point = evaluator.problem, solved.candidate(0)
    weighted = np.flatnonzero(problem.weights)
    watched = problem.layout.quantity + weighted
    slopes = linearise(evaluator, point.state[None], point.voltage[None], watched[None]).by_state
    gradient = problem.weights[weighted] @ slopes[0][:, problem.layout.unit_p]

    low_mw, high_mw = problem.system.units.window_mw.T
    can_move = low_mw < high_mw
    can_move[problem.reference_units] = False
    inward = np.where(point.state[problem.layout.unit_p] == high_mw, -1.0, 1.0)
    would_worsen = gradient * inward > ROUNDING * np.abs(gradient).max()
    return point if would_worsen[can_move].all() else None
