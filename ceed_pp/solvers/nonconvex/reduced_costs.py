"""Each unit's objective as the dynamic programme sees it: sampled, and net of a price."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.network.curves import CURVATURE, VALUE, curve_terms
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.solvers.nonconvex.knapsack import Item
from ceed_pp.solvers.nonconvex.pieces import AT_EDGE_MW, allowed_pieces

SAMPLES = 400  # per unit
MOST_INNER_POINTS = 24  # of those, how many in convex stretches enter the dynamic programme
BESIDE = 2  # samples on each side of the best, from which its steepness is taken
BALANCE_SLACK_MW = 1e-7

ReducedCost = Callable[[Floats], Floats]


class SampledCurve(NamedTuple):
    """A unit's objective, at samples and as a function."""

    samples_mw: Floats
    values: Floats
    is_corner: Flags
    is_convex: Flags
    value_at: Callable[[Floats], Floats]


def sampled_curve(
    problem: DispatchProblem, unit: int, weights: Floats, earned: float, here_mw: float
) -> SampledCurve:
    curves = problem.system.units.curves
    window_mw = problem.system.likely_window_mw[unit]
    pieces = allowed_pieces(problem, unit, window_mw)

    def value_at(p_mw: Floats) -> Floats:
        which = np.searchsorted(pieces[:, 0], p_mw + BALANCE_SLACK_MW) - 1
        start, end = pieces[which.clip(min=0)].T
        is_allowed = (p_mw >= start - BALANCE_SLACK_MW) & (p_mw <= end + BALANCE_SLACK_MW)
        at_mw = p_mw[is_allowed]
        values = np.full(len(p_mw), np.inf)
        values[is_allowed] = (
            curve_terms(curves, unit, at_mw)[:, :, VALUE] @ weights - earned * at_mw
        )
        return values

    even_mw = np.linspace(window_mw[0], window_mw[1], SAMPLES)
    samples_mw = np.unique(np.concatenate([pieces.ravel(), even_mw, [here_mw]]))
    samples_mw = samples_mw[np.isfinite(value_at(samples_mw))]
    is_convex = curve_terms(curves, unit, samples_mw)[:, :, CURVATURE] @ weights > 0
    # A network limit can hold a unit between corners, so where it stands now counts as one.
    is_held = problem.network_limits and np.abs(pieces - here_mw).min() > AT_EDGE_MW
    is_corner = np.isin(samples_mw, pieces) | ((samples_mw == here_mw) & is_held)
    return SampledCurve(samples_mw, value_at(samples_mw), is_corner, is_convex, value_at)


def reduced_costs_of(
    curves: list[SampledCurve], weight: Floats, target: float
) -> list[ReducedCost]:
    """Any price of the balance gives the same optimum; the Lagrangian dual's prunes most."""
    weighted = list(zip(curves, weight, strict=True))
    values = np.concatenate([curve.values for curve in curves])
    shares = np.concatenate([factor * curve.samples_mw for curve, factor in weighted])
    starts = np.cumsum([0, *(len(curve.values) for curve in curves[:-1])])
    slopes = (
        np.ptp(curve.values) / (np.ptp(curve.samples_mw) * abs(factor))
        for curve, factor in weighted
    )
    steepest = 2 * max(slopes) or 1.0

    def floors(price: float) -> Floats:
        return np.minimum.reduceat(values - price * shares, starts)

    def negative_dual(level: float) -> float:
        return -floors(level * steepest).sum() - level * steepest * target

    price = steepest * minimize_scalar(negative_dual, bounds=(-1, 1), options={"xatol": 1e-7}).x

    def reduced_cost_of(curve: SampledCurve, share: float, floor: float) -> ReducedCost:
        return lambda p_mw: curve.value_at(p_mw) - price * share * p_mw - floor

    return list(map(reduced_cost_of, curves, weight, floors(price)))


def with_errors(
    curve: SampledCurve, reduced_cost: ReducedCost, strength: float, rng: np.random.Generator
) -> ReducedCost:
    corners_mw = curve.samples_mw[curve.is_corner]
    ripple = np.quantile(reduced_cost(curve.samples_mw), 0.25)
    errors = strength * ripple * rng.exponential(size=len(corners_mw))
    return lambda p_mw: reduced_cost(p_mw) + np.interp(p_mw, corners_mw, errors)


def as_item(
    curve: SampledCurve, weight: float, reduced_cost: ReducedCost, most_reduced_cost: float
) -> Item:
    samples_mw = curve.samples_mw
    reduced_costs = reduced_cost(samples_mw)
    is_cheap = reduced_costs <= most_reduced_cost
    is_kept = curve.is_corner & is_cheap
    inner = np.flatnonzero(curve.is_convex & ~curve.is_corner & is_cheap)
    is_kept[inner[:: len(inner) // MOST_INNER_POINTS + 1]] = True
    best = np.argmin(reduced_costs)
    is_kept[best] = True
    distance_mw = np.abs(samples_mw - samples_mw[best])
    is_beside = (distance_mw > 0) & (np.abs(np.arange(len(samples_mw)) - best) <= BESIDE)
    steepness = np.min(reduced_costs[is_beside] / distance_mw[is_beside], initial=np.inf)
    span_mw = samples_mw[[0, -1]]
    return Item(
        weight, samples_mw[is_kept], reduced_costs[is_kept], span_mw, steepness, reduced_cost
    )
