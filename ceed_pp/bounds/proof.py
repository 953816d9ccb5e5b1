"""Picks the relaxation for a task, and reports a bound only if it is valid."""

from typing import NamedTuple

from ceed_pp.bounds.underestimate import NoBoundError, Underestimator
from ceed_pp.search.judge import Candidate, Judge

CHEAP_NODES, CHEAP_UNITS = 500, 200
SOLVER_MARGIN = 1e-9  # relative; taken off for the solvers' rounding
CONTRADICTION = 1e-6  # relative; a bound further above a feasible answer is wrong


class Bound(NamedTuple):
    value: float | None
    reason: str  # how it was proved, or why there is none


def prove(
    judge: Judge, answer: Candidate, emission_price: float, wanted: bool | None, time_limit_s: float
) -> Bound:
    """`wanted` is None to prove a bound only where that is cheap."""
    task, system = judge.task, judge.task.system
    is_cheap = len(system.units) <= CHEAP_UNITS
    if task.solver:
        is_cheap = system.grid.node_count <= CHEAP_NODES
    if wanted is False:
        return Bound(None, "it was not asked for")
    if answer.violation > 0:
        return Bound(None, "no feasible dispatch was found")
    if wanted is None and not is_cheap:
        return Bound(None, "it is slow at this size; ask for it with lower_bound=True (--bound)")

    # An emission cap moves into the objective at its shadow price. Any price gives a valid bound.
    below = Underestimator(system.units.curves, task.blend.weights(emission_price))
    allowance = emission_price * (task.emission_cap or 0.0)
    try:
        if task.solver:
            from ceed_pp.bounds.conic import conic_bound  # only a run that asks pays for the import

            method = "second-order-cone relaxation"
            value = conic_bound(task, below, judge.priced, answer, time_limit_s)
        else:
            from ceed_pp.bounds.mixed_integer import mixed_integer_bound

            method = "piecewise-linear relaxation"
            p_mw, emission = answer.state[: task.layout.q], answer.state[task.layout.emission]
            with_emission = answer.objective + emission_price * emission
            value = mixed_integer_bound(task, below, p_mw, with_emission, time_limit_s)
    except NoBoundError as error:
        return Bound(None, str(error))
    value -= allowance + SOLVER_MARGIN * abs(value)
    if value > answer.objective + CONTRADICTION * max(abs(answer.objective), abs(allowance)):
        return Bound(None, "the relaxation was not solved accurately enough")
    return Bound(min(float(value), answer.objective), method)
