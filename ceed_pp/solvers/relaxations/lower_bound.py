"""Picks the relaxation for each period, and reports a bound only if it is valid."""

import time
from typing import NamedTuple

import numpy as np

from ceed_pp.options import Options
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.quantities import OF_CURVES, OF_NETWORK
from ceed_pp.solvers.local.decoupling import decoupled
from ceed_pp.solvers.relaxations.underestimate import NoBoundError, Underestimator

CHEAP_NODES, CHEAP_UNITS = 500, 200
CHEAP_SEMIDEFINITE, MOST_SEMIDEFINITE = 2e7, 5e9  # see `semidefinite_work`
OPTIMAL_GAP = 1e-4  # within it, an answer counts as proven optimal
SOLVER_MARGIN = 1e-9  # relative; taken off every bound, since its solver is no more accurate


class LowerBound(NamedTuple):
    value: float | None
    reason: str  # how it was proved, or why there is none

    @classmethod
    def proved(cls, terms: float | list[float] | None, method: str) -> "LowerBound":
        """From what a solver reports, or from the terms of a sum, which may nearly cancel."""
        if terms is None or not np.isfinite(terms).all():
            return cls(None, "its solver proved nothing within the time limit")
        return cls(float(np.sum(terms) - SOLVER_MARGIN * np.abs(terms).sum()), method)

    def below(self, objective: float) -> "LowerBound":
        """A bound above the objective of a feasible answer is wrong, so it is dropped."""
        if self.value is None or self.value <= objective:
            return self
        reason = f"the {self.reason} gave {self.value:.10g}, which is above this feasible answer"
        return LowerBound(None, reason)

    def gap_of(self, objective: float) -> float | None:
        return None if self.value is None else (objective - self.value) / (abs(objective) or 1.0)


def bound_by_periods(
    horizon: Horizon, answer: Answer, priced: Answer | None, options: Options
) -> LowerBound:
    """The sum of the periods' bounds, with the multipliers of `priced` on the rules' rows."""
    first, is_asked_for = horizon.periods[0], options.lower_bound is True
    is_cheap = len(first.system.units) <= CHEAP_UNITS
    if first.is_ac:
        is_cheap = first.system.grid.node_count <= CHEAP_NODES
    if not (is_asked_for or is_cheap):
        remedy = "ask for it with lower_bound=True (--bound)"
        return LowerBound(None, f"it is slow at this size; {remedy}")
    periods, of_rules = decoupled(horizon, priced)
    terms = [of_rules]
    most_work = MOST_SEMIDEFINITE if is_asked_for else CHEAP_SEMIDEFINITE
    time_limit_s = options.bound_time_limit_s / len(horizon)
    try:
        for problem, point, hours in zip(periods, answer.points, horizon.duration_h, strict=True):
            check_has_relaxation(problem)
            small_gap = OPTIMAL_GAP * abs(point.objective)
            point = Evaluator(problem).rescored(point)
            if problem.is_ac:
                value, method = _ac_bound(problem, point, small_gap, most_work, time_limit_s)
            else:
                value, method = _formula_bound(problem, point, time_limit_s)
            terms.append(hours * value)
    except NoBoundError as error:
        return LowerBound(None, str(error))
    if len(horizon) > 1:
        method = f"period-by-period {method}"
    return LowerBound.proved(terms, method)


def check_has_relaxation(problem: DispatchProblem) -> None:
    if problem.weights[OF_NETWORK].any():
        raise NoBoundError("only the units' curves have a relaxation here")


def _ac_bound(
    problem: DispatchProblem,
    answer: OperatingPoint,
    small_gap: float,
    most_work: float,
    time_limit_s: float,
) -> tuple[float, str]:
    """The cones first. The semidefinite relaxation follows if they leave more than a small gap."""
    from ceed_pp.solvers.relaxations.ac import AcRelaxation  # only a bound pays for the import

    deadline = time.monotonic() + time_limit_s
    relaxation = AcRelaxation(problem, answer)
    bounds = [(relaxation.cone(time_limit_s).bound, "second-order-cone relaxation")]
    has_gap = answer.objective - bounds[0][0] > small_gap
    left_s = deadline - time.monotonic()
    if has_gap and left_s > 0 and 0 < relaxation.semidefinite_work <= most_work:
        bounds.append((relaxation.semidefinite(left_s).bound, "semidefinite relaxation"))
    return max(bounds)


def _formula_bound(
    problem: DispatchProblem, answer: OperatingPoint, time_limit_s: float
) -> tuple[float, str]:
    from ceed_pp.solvers.relaxations.piecewise_milp import mixed_integer_bound

    below = Underestimator(problem.system.units.curves, problem.weights[OF_CURVES])
    p_mw = answer.state[problem.layout.unit_p]
    bound = mixed_integer_bound(problem, below, p_mw, answer.objective, time_limit_s)
    return bound, "piecewise-linear relaxation"
