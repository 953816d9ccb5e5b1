"""Outputs at a prohibitive price, such as load shedding, which a dispatch first does without.

Solvers are accurate only relative to the steepest slope that they see. So one idle unit at 1e9 per
MWh would blur the whole dispatch, though it cannot change the optimum.
"""

from dataclasses import replace

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.objectives.curves import SLOPE, curve_terms
from ceed_pp.refine.pieces import AT_EDGE_MW, allowed_pieces
from ceed_pp.search.task import Task

# A price is prohibitive if it is above both: a multiple of the merit order's, and a fixed one.
TIMES_MERIT_ORDER, LEAST_PROHIBITIVE = 100.0, 1e3


def without_last_resorts(task: Task) -> tuple[Task, float]:
    """The task with windows narrowed to leave them out, and the price from which they count.

    The task itself comes back if it has none.
    """
    system, units = task.system, task.system.units
    window_mw = system.likely_window_mw
    slopes = _slopes(task, np.arange(len(units))[:, None], window_mw + [AT_EDGE_MW, -AT_EDGE_MW])
    if not (np.abs(slopes[units.is_free]) > LEAST_PROHIBITIVE).any():
        return task, np.inf
    price = max(TIMES_MERIT_ORDER * _merit_order_price(task, slopes), LEAST_PROHIBITIVE)
    range_mw = units.p_range_mw.copy()
    for unit in np.flatnonzero(units.is_free & (np.abs(slopes) > price).any(axis=1)).tolist():
        pieces = allowed_pieces(task, unit, window_mw[unit])
        at_ends = _slopes(task, unit, pieces + [AT_EDGE_MW, -AT_EDGE_MW])
        is_too_dear, is_too_valuable = (at_ends > price).all(axis=1), (at_ends < -price).all(axis=1)
        low = pieces[is_too_valuable, 1].max(initial=-np.inf)
        high = pieces[is_too_dear, 0].min(initial=np.inf)
        is_convex = not (pieces[~is_too_dear, 1] > high).any()
        is_convex &= not (pieces[~is_too_valuable, 0] < low).any()
        # The ends of an ext_grid without limits are only stand-ins.
        stand_ins = window_mw[unit][np.isinf(units.window_mw[unit])]
        if is_convex and not np.isin([low, high], stand_ins).any():
            range_mw[unit] = np.clip([low, high], *range_mw[unit])
    if np.array_equal(range_mw, units.p_range_mw):
        return task, np.inf
    return replace(task, system=replace(system, units=replace(units, p_range_mw=range_mw))), price


def _slopes(task: Task, unit: object, p_mw: Floats) -> Floats:
    terms = curve_terms(task.system.units.curves, np.asarray(unit), p_mw)
    return terms[..., SLOPE] @ task.blend.weights()


def _merit_order_price(task: Task, slopes: Floats) -> float:
    """That of the last unit needed to meet the demand, if each offers all at its first price."""
    system = task.system
    supply_mw = system.likely_window_mw * system.units.sign[:, None]
    prices = np.abs(slopes).min(axis=1)
    order = np.argsort(prices)
    # What can be consumed counts as demand, so that giving it up is an offer like any other.
    needed_mw = system.island_demand_mw.sum() - supply_mw.min(axis=1).sum()
    marginal = np.searchsorted(np.cumsum(np.ptp(supply_mw, axis=1)[order]), needed_mw)
    return float(prices[order[min(marginal, len(order) - 1)]])
