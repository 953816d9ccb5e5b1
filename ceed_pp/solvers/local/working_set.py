"""A loss formula couples every unit with every other, which makes a large program slow.

Most units stand at a limit, far from the marginal price. They are held there, and released only if
their shadow price says that they would move.
"""

from dataclasses import replace

import numpy as np

from ceed_pp.common.arrays import Flags, Ints
from ceed_pp.network.curves import SLOPE, curve_terms
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.horizon import PointEvaluator
from ceed_pp.problem.sensitivities import delivery_factors
from ceed_pp.solvers.local.shadow_prices import shadow_prices
from ceed_pp.solvers.local.solve import LocalSolution, solve_locally
from ceed_pp.solvers.nonconvex.pieces import AT_EDGE_MW

MANY_UNITS = 60
NEAR_MARGIN = 0.05  # of the marginal price
SPARE = 1.5  # times the imbalance, since the delivery factors change on the way


def solve_in_working_set(evaluator: PointEvaluator, start: OperatingPoint) -> LocalSolution | None:
    """None if it does not apply, or if the free units cannot balance the net."""
    problem = evaluator.problem
    if problem.losses != "kron" or problem.layout.q <= MANY_UNITS:
        return None
    window_mw = problem.system.units.window_mw
    side = np.abs(window_mw - start.state[problem.layout.unit_p, None]).argmin(axis=1)
    edge_mw = np.choose(side, window_mw.T)
    outward = np.where(problem.system.units.is_free, np.array([-1, 1])[side], 0)
    is_held = np.abs(edge_mw - start.state[problem.layout.unit_p]) < AT_EDGE_MW
    is_held &= _is_pushed(evaluator, start, is_held, outward)
    while is_held.any():
        box_mw = np.where(is_held[:, None], edge_mw[:, None], window_mw)
        at_mw = start.state[problem.layout.unit_p].clip(*box_mw.T)
        reduced = replace(problem, formula=problem.formula.with_held(is_held, at_mw))
        solution = solve_locally(evaluator.with_problem(reduced), start, box_mw, stay_nearby=True)
        solution = replace(solution, horizon=evaluator.horizon)
        if not solution.is_feasible_optimum:
            break
        gain = outward * shadow_prices(solution)[0].by_entry[problem.layout.unit_p]
        if not (is_held & (gain < 0)).any():
            return solution
        is_held, start = is_held & (gain >= 0), solution.candidate
    return None


def _is_pushed(
    evaluator: PointEvaluator, point: OperatingPoint, is_at_limit: Flags, outward: Ints
) -> Flags:
    """By unit, whether prices push it against its limit.

    That must hold at its island's price, and at the price that would make up the imbalance.
    """
    problem, units = evaluator.problem, evaluator.problem.system.units
    p_mw, delivered = point.state[problem.layout.unit_p], delivery_factors(evaluator, point)
    slopes = curve_terms(units.curves, np.arange(len(units)), p_mw)[..., SLOPE]
    offer = slopes @ problem.curve_weights / delivered
    down_mw, up_mw = np.sort((units.window_mw - p_mw[:, None]) * delivered[:, None], axis=1).T
    is_pushed, surpluses_mw = np.zeros(len(units), dtype=bool), point.state[problem.layout.balances]
    for is_in, surplus_mw in zip(problem.system.is_in_island, surpluses_mw, strict=True):
        # A shortfall is made up by the cheapest units first, and a surplus by the dearest.
        merit, room_mw = (offer, up_mw) if surplus_mw < 0 else (-offer, down_mw)
        order = np.flatnonzero(is_in)[np.argsort(merit[is_in])]
        reach_mw = np.cumsum(np.abs(room_mw[order]))
        last = np.searchsorted(reach_mw, SPARE * abs(surplus_mw) + AT_EDGE_MW)
        prices = [offer[order[min(last, len(order) - 1)]]]
        if (is_between := is_in & ~is_at_limit).any():
            prices.append(np.median(offer[is_between]))
        margin = NEAR_MARGIN * np.abs(prices).max()
        is_supplying = outward * delivered > 0
        is_far = np.where(is_supplying, offer < min(prices) - margin, offer > max(prices) + margin)
        is_pushed |= is_in & is_far
    return is_pushed
