"""Picks the relaxation for a problem, and reports a bound only if it is valid."""

import time
from typing import NamedTuple

from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.solvers.relaxations.underestimate import NoBoundError, Underestimator

CHEAP_NODES, CHEAP_UNITS = 500, 200
CHEAP_SEMIDEFINITE, MOST_SEMIDEFINITE = 2e7, 5e9  # see `semidefinite_work`
OPTIMAL_GAP = 1e-4  # within it, an answer counts as proven optimal
SOLVER_MARGIN = 1e-9  # relative; taken off for the solvers' rounding
CONTRADICTION = 1e-6  # relative; a bound further above a feasible answer is wrong


class LowerBound(NamedTuple):
    value: float | None
    reason: str  # how it was proved, or why there is none

    def gap_of(self, objective: float) -> float | None:
        return None if self.value is None else (objective - self.value) / (abs(objective) or 1.0)


def find_lower_bound(
    evaluator: Evaluator,
    answer: OperatingPoint,
    emission_price: float,
    wanted: bool | None,
    time_limit_s: float,
) -> LowerBound:
    """`wanted` is None to prove a bound only where that is cheap."""
    problem, system = evaluator.problem, evaluator.problem.system
    is_cheap = len(system.units) <= CHEAP_UNITS
    if problem.is_ac:
        is_cheap = system.grid.node_count <= CHEAP_NODES
    if wanted is False:
        return LowerBound(None, "it was not asked for")
    if answer.violation > 0:
        return LowerBound(None, "no feasible dispatch was found")
    if wanted is None and not is_cheap:
        return LowerBound(
            None, "it is slow at this size; ask for it with lower_bound=True (--bound)"
        )

    try:
        if problem.is_ac:
            most_work = CHEAP_SEMIDEFINITE if wanted is None else MOST_SEMIDEFINITE
            value, method = _ac_bound(evaluator, answer, emission_price, most_work, time_limit_s)
        else:
            value = _formula_bound(problem, answer, emission_price, time_limit_s)
            method = "piecewise-linear relaxation"
    except NoBoundError as error:
        return LowerBound(None, str(error))
    size = max(abs(answer.objective), abs(emission_price * (problem.emission_cap or 0.0)))
    value -= SOLVER_MARGIN * size
    if value > answer.objective + CONTRADICTION * size:
        return LowerBound(None, "the relaxation was not solved accurately enough")
    return LowerBound(min(float(value), answer.objective), method)


def _ac_bound(
    evaluator: Evaluator,
    answer: OperatingPoint,
    emission_price: float,
    most_work: float,
    time_limit_s: float,
) -> tuple[float, str]:
    """The cones first. The semidefinite relaxation follows if they leave a gap."""
    from ceed_pp.solvers.relaxations.ac import AcRelaxation  # only a bound pays for the import

    deadline = time.monotonic() + time_limit_s
    relaxation = AcRelaxation(evaluator, answer, emission_price)
    bounds = [(relaxation.cone(time_limit_s).bound, "second-order-cone relaxation")]
    has_gap = answer.objective - bounds[0][0] > OPTIMAL_GAP * abs(answer.objective)
    if (
        has_gap
        and 0 < relaxation.semidefinite_work <= most_work
        and (left_s := deadline - time.monotonic()) > 0
    ):
        bounds.append((relaxation.semidefinite(left_s).bound, "semidefinite relaxation"))
    return max(bounds)


def _formula_bound(
    problem: DispatchProblem, answer: OperatingPoint, emission_price: float, time_limit_s: float
) -> float:
    """An emission cap moves into the objective at its shadow price. Any price is valid."""
    from ceed_pp.solvers.relaxations.piecewise_milp import mixed_integer_bound

    below = Underestimator(problem.system.units.curves, problem.weights.as_array(emission_price))
    with_emission = answer.objective + emission_price * answer.state[problem.layout.emission]
    p_mw = answer.state[problem.layout.unit_p]
    bound = mixed_integer_bound(problem, below, p_mw, with_emission, time_limit_s)
    return bound - emission_price * (problem.emission_cap or 0.0)
