"""Picks the relaxation for a problem, and reports a bound only if it is valid."""

from typing import NamedTuple

from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.solvers.relaxations.underestimate import NoBoundError, Underestimator

CHEAP_NODES, CHEAP_UNITS = 500, 200
SOLVER_MARGIN = 1e-9  # relative; taken off for the solvers' rounding
CONTRADICTION = 1e-6  # relative; a bound further above a feasible answer is wrong


class LowerBound(NamedTuple):
    value: float | None
    reason: str  # how it was proved, or why there is none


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

    # An emission cap moves into the objective at its shadow price. Any price gives a valid bound.
    below = Underestimator(system.units.curves, problem.weights.as_array(emission_price))
    allowance = emission_price * (problem.emission_cap or 0.0)
    try:
        if problem.is_ac:
            from ceed_pp.solvers.relaxations.cone import (
                conic_bound,  # only a run that asks pays for the import
            )

            method = "second-order-cone relaxation"
            value = conic_bound(problem, below, evaluator.priced, answer, time_limit_s)
        else:
            from ceed_pp.solvers.relaxations.piecewise_milp import mixed_integer_bound

            method = "piecewise-linear relaxation"
            p_mw, emission = (
                answer.state[problem.layout.unit_p],
                answer.state[problem.layout.emission],
            )
            with_emission = answer.objective + emission_price * emission
            value = mixed_integer_bound(problem, below, p_mw, with_emission, time_limit_s)
    except NoBoundError as error:
        return LowerBound(None, str(error))
    value -= allowance + SOLVER_MARGIN * abs(value)
    if value > answer.objective + CONTRADICTION * max(abs(answer.objective), abs(allowance)):
        return LowerBound(None, "the relaxation was not solved accurately enough")
    return LowerBound(min(float(value), answer.objective), method)
