"""Capability curves as linear constraints `low <= Q - slope * P <= high`.

A curve that bulges outwards everywhere is exactly a set of such lines. One with a dent is not: a
local solve gets the convex part of its area around the start, and a bound gets its convex hull.
"""

from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.network.capability import Capability

STRAIGHT = 1e-12  # Mvar per MW; slopes that differ by less are the same


class Lines(NamedTuple):
    unit: Ints
    slope: Floats
    low_mvar: Floats
    high_mvar: Floats


def capability_lines(capability: Capability, box_mw: Floats, around_mw: Floats | None) -> Lines:
    """Without `around_mw`, each unit's output to start from, they are those of the hull."""
    bands: dict[tuple[int, float], list[float]] = {}
    for curve, unit in enumerate(capability.unit.tolist()):
        points = capability.points_of(curve)
        p_mw = _corners_mw(points[:, 0], box_mw[unit])
        for side, sign in enumerate((-1.0, 1.0)):  # the least Q is the most of -Q
            q_mvar = sign * np.interp(p_mw, points[:, 0], points[:, 1 + side])
            if len(p_mw) == 1:
                lines = np.array([[0.0, q_mvar[0]]])
            elif around_mw is None:
                lines = _hull(p_mw, q_mvar)
            else:
                lines = _inner(p_mw, q_mvar, around_mw[unit])
            # Equal slopes share a row, so a fixed power factor becomes one equation.
            for slope, at_zero in lines.tolist():
                bands.setdefault((unit, sign * slope), [-np.inf, np.inf])[side] = sign * at_zero
    table = np.array([(*key, *band) for key, band in bands.items()]).reshape(-1, 4)
    return Lines(table[:, 0].astype(np.int64), *table[:, 1:].T)


def dents_of(capability: Capability) -> tuple[Ints, Floats]:
    """The unit and output of each point at which a curve bends inwards."""
    units, outputs_mw = [np.zeros(0, dtype=np.int64)], [np.zeros(0)]
    for curve, unit in enumerate(capability.unit):
        points = capability.points_of(curve)
        slopes = np.diff(points[:, 1:], axis=0) / np.diff(points[:, :1], axis=0) * [-1, 1]
        is_dent = (np.diff(slopes, axis=0, prepend=0, append=0) > STRAIGHT).any(axis=1)
        units.append(np.full(is_dent.sum(), unit))
        outputs_mw.append(points[is_dent, 0])
    return np.concatenate(units), np.concatenate(outputs_mw)


def _corners_mw(curve_mw: Floats, box_mw: Floats) -> Floats:
    """A point far out stands in for a missing limit."""
    low, high = box_mw.clip(curve_mw[0] - 1e6, curve_mw[-1] + 1e6)
    return np.unique(np.append(curve_mw, [low, high]).clip(low, high))


def _inner(p_mw: Floats, q_mvar: Floats, around_mw: float) -> Floats:
    """Lines (slope, Q at no output) below the curve, which follow it near `around_mw`."""
    true_slopes = np.diff(q_mvar) / np.diff(p_mw)
    segment = int(np.searchsorted(p_mw[1:-1], around_mw))
    bends = np.diff(true_slopes, prepend=true_slopes[0])
    slopes = np.cumsum(np.where(bends < -STRAIGHT, bends, 0.0)) + true_slopes[0]
    slopes += true_slopes[segment] - slopes[segment]
    heights = np.append(0.0, np.cumsum(slopes * np.diff(p_mw)))
    heights += q_mvar[segment] - heights[segment]
    return np.column_stack([slopes, heights[:-1] - slopes * p_mw[:-1]])


def _hull(p_mw: Floats, q_mvar: Floats) -> Floats:
    """The lowest lines (slope, Q at no output) that lie on or above the curve."""
    lines, corner = [], 0
    while corner < len(p_mw) - 1:
        slopes = (q_mvar[corner + 1 :] - q_mvar[corner]) / (p_mw[corner + 1 :] - p_mw[corner])
        lines.append((slopes.max(), q_mvar[corner] - slopes.max() * p_mw[corner]))
        corner += 1 + int(np.flatnonzero(slopes >= slopes.max() - STRAIGHT)[-1])
    return np.array(lines)
