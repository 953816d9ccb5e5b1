"""Each unit's objective as the dynamic programme sees it: sampled, and net of a price."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ceed_pp.arrays import Flags, Floats
from ceed_pp.objectives.curves import CURVATURE, VALUE, curve_terms
from ceed_pp.refine.knapsack import Item
from ceed_pp.refine.pieces import AT_EDGE_MW, allowed_pieces
from ceed_pp.search.task import Task

SAMPLES = 400  # per unit
MOST_INNER_POINTS = 24  # of those, how many in convex stretches enter the dynamic programme
BALANCE_SLACK_MW = 1e-7

Regret = Callable[[Floats], Floats]


class Sketch(NamedTuple):
    """A unit's objective, at samples and as a function."""

    samples_mw: Floats
    values: Floats
    is_corner: Flags
    is_convex: Flags
    value_at: Callable[[Floats], Floats]


def sketch_of(task: Task, unit: int, blend: Floats, earned: float, here_mw: float) -> Sketch:
    curves = task.system.units.curves
    window_mw = task.system.likely_window_mw[unit]
    pieces = allowed_pieces(task, unit, window_mw)

    def value_at(p_mw: Floats) -> Floats:
        which = np.searchsorted(pieces[:, 0], p_mw + BALANCE_SLACK_MW) - 1
        start, end = pieces[which.clip(min=0)].T
        is_allowed = (p_mw >= start - BALANCE_SLACK_MW) & (p_mw <= end + BALANCE_SLACK_MW)
        at_mw = p_mw[is_allowed]
        values = np.full(len(p_mw), np.inf)
        values[is_allowed] = curve_terms(curves, unit, at_mw)[:, :, VALUE] @ blend - earned * at_mw
        return values

    even_mw = np.linspace(window_mw[0], window_mw[1], SAMPLES)
    samples_mw = np.unique(np.concatenate([pieces.ravel(), even_mw, [here_mw]]))
    samples_mw = samples_mw[np.isfinite(value_at(samples_mw))]
    is_convex = curve_terms(curves, unit, samples_mw)[:, :, CURVATURE] @ blend > 0
    # A network limit can hold a unit between corners, so where it stands now counts as one.
    is_held = task.network_limits and np.abs(pieces - here_mw).min() > AT_EDGE_MW
    is_corner = np.isin(samples_mw, pieces) | ((samples_mw == here_mw) & is_held)
    return Sketch(samples_mw, value_at(samples_mw), is_corner, is_convex, value_at)


def regrets_of(sketches: list[Sketch], weight: Floats, target: float) -> list[Regret]:
    """Any price of the balance gives the same optimum; the Lagrangian dual's prunes most."""
    weighted = list(zip(sketches, weight, strict=True))
    values = np.concatenate([sketch.values for sketch in sketches])
    shares = np.concatenate([each * sketch.samples_mw for sketch, each in weighted])
    starts = np.cumsum([0, *(len(sketch.values) for sketch in sketches[:-1])])
    slopes = (np.ptp(own.values) / (np.ptp(own.samples_mw) * abs(each)) for own, each in weighted)
    steepest = 2 * max(slopes) or 1.0

    def floors(price: float) -> Floats:
        return np.minimum.reduceat(values - price * shares, starts)

    def negative_dual(level: float) -> float:
        return -floors(level * steepest).sum() - level * steepest * target

    price = steepest * minimize_scalar(negative_dual, bounds=(-1, 1), options={"xatol": 1e-7}).x

    def regret_of(sketch: Sketch, share: float, floor: float) -> Regret:
        return lambda p_mw: sketch.value_at(p_mw) - price * share * p_mw - floor

    return list(map(regret_of, sketches, weight, floors(price)))


def with_errors(
    sketch: Sketch, regret: Regret, strength: float, rng: np.random.Generator
) -> Regret:
    corners_mw = sketch.samples_mw[sketch.is_corner]
    ripple = np.quantile(regret(sketch.samples_mw), 0.25)
    errors = strength * ripple * rng.exponential(size=len(corners_mw))
    return lambda p_mw: regret(p_mw) + np.interp(p_mw, corners_mw, errors)


def as_item(sketch: Sketch, weight: float, regret: Regret, most_regret: float) -> Item:
    samples_mw = sketch.samples_mw
    regrets = regret(samples_mw)
    is_kept = sketch.is_corner & (regrets <= most_regret)
    inner = np.flatnonzero(sketch.is_convex & ~sketch.is_corner & (regrets <= most_regret))
    is_kept[inner[:: len(inner) // MOST_INNER_POINTS + 1]] = True
    is_kept[np.argmin(regrets)] = True
    return Item(weight, samples_mw[is_kept], regrets[is_kept], samples_mw[[0, -1]], regret)
