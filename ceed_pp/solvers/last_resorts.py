"""Outputs at a prohibitive price, such as load shedding, which a dispatch first does without.

Solvers are accurate only relative to the steepest slope that they see. So one idle unit at 1e9 per
MWh would blur the whole dispatch, though it cannot change the optimum.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.network.curves import COST, SLOPE, VALUE, Curves, curve_terms
from ceed_pp.problem.problem import DispatchProblem

# A price is prohibitive if it is above both: a multiple of the merit order's, and a fixed one.
TIMES_MERIT_ORDER, LEAST_PROHIBITIVE = 100.0, 1e3


class LastResorts(NamedTuple):
    price: float  # per MWh, from which an output counts as one
    cheapened: DispatchProblem  # with those at that price: its lower bound holds for the true one
    without: DispatchProblem  # the same, with windows that leave them out


def find_last_resorts(problem: DispatchProblem) -> LastResorts | None:
    units, curves = problem.system.units, problem.system.units.curves
    steepest = np.abs(curves.polynomial[: len(units), 1]).max() + np.abs(curves.kink[:, 1]).sum()
    if not problem.weights[COST] or steepest <= LEAST_PROHIBITIVE:
        return None
    price = max(TIMES_MERIT_ORDER * _merit_order_price(problem), LEAST_PROHIBITIVE)
    cheaper = curves._replace(polynomial=curves.polynomial.copy(), kink=curves.kink.copy())
    range_mw = units.p_range_mw.copy()
    is_plain = units.is_free & ~np.isfinite(units.zones_mw).any(axis=(1, 2))
    for unit in np.flatnonzero(is_plain).tolist():
        kinks = curves.kinks_of(unit)
        slopes = curves.polynomial[unit, 1] + np.append(0.0, np.cumsum(kinks[:, 1]))
        # By segment: 1 if it is too dear to use, -1 if too valuable to give up, and otherwise 0.
        side = np.where(np.abs(slopes) > price, np.sign(slopes), 0.0)
        edges_mw = np.array([-np.inf, *kinks[:, 0], np.inf]).clip(*units.window_mw[unit])
        kept_mw = edges_mw[[np.sum(side < 0), np.sum(side <= 0)]]
        anchor_mw = np.clip(0.0, *kept_mw)
        if side.any() and (np.diff(side) >= 0).all() and np.isfinite(anchor_mw):
            range_mw[unit] = kept_mw
            _set_slopes(cheaper, unit, slopes.clip(-price, price), anchor_mw)
    if np.array_equal(range_mw, units.p_range_mw):
        return None
    cheapened = problem.system.with_units(curves=cheaper)
    without = cheapened.with_units(p_range_mw=range_mw)
    return LastResorts(price, replace(problem, system=cheapened), replace(problem, system=without))


def _set_slopes(curves: Curves, unit: int, slopes: Floats, anchor_mw: float) -> None:
    """The cost at `anchor_mw` stays as it is."""
    before = curve_terms(curves, unit, anchor_mw)[COST, VALUE]
    curves.polynomial[unit, 1], curves.kinks_of(unit)[:, 1] = slopes[0], np.diff(slopes)
    curves.polynomial[unit, 0] += before - curve_terms(curves, unit, anchor_mw)[COST, VALUE]


def _merit_order_price(problem: DispatchProblem) -> float:
    """That of the last unit needed to meet the demand, if each offers all at its lowest price."""
    system, units = problem.system, problem.system.units
    window_mw = system.likely_window_mw
    slopes = curve_terms(units.curves, np.arange(len(units))[:, None], window_mw)[..., COST, SLOPE]
    prices = np.abs(slopes).min(axis=1)
    order = np.argsort(prices)
    supply_mw = window_mw * units.sign[:, None]
    # What can be consumed counts as demand, so that giving it up is an offer like any other.
    needed_mw = system.island_demand_mw.sum() - supply_mw.min(axis=1).sum()
    marginal = np.searchsorted(np.cumsum(np.ptp(supply_mw, axis=1)[order]), needed_mw)
    return float(prices[order[min(marginal, len(order) - 1)]])
