"""The ranges of output on which a unit's objective is smooth."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.network.curves import BASELINE_MW
from ceed_pp.problem.problem import DispatchProblem

AT_EDGE_MW = 1e-4


def allowed_pieces(
    problem: DispatchProblem, unit: int, window_mw: Floats, at_convex_kinks: bool = True
) -> Floats:
    """Shape (pieces, 2): the window without the unit's zones, cut at each corner of its cost.

    A piece may be a single point, such as the edge that two zones share.
    """
    zones = problem.system.units.zones_mw[unit]
    corners_mw = _corners_mw(problem, unit, at_convex_kinks)
    low, high = window_mw
    inner_zones = zones[(zones[:, 0] >= low) & (zones[:, 1] <= high)]
    pieces: list[tuple[float, float]] = []
    for start, end in np.reshape([low, *inner_zones.ravel(), high], (-1, 2)):
        is_inside = (corners_mw > start + 1e-9) & (corners_mw < end - 1e-9)
        pieces += pairwise([start, *np.unique(corners_mw[is_inside]), end])
    return np.array(pieces)


def _corners_mw(problem: DispatchProblem, unit: int, with_convex_kinks: bool) -> Floats:
    """Valve points and kinks. Each matters only where its quantity counts."""
    corners = np.zeros(0)
    if problem.counts("cost"):
        corners = _cost_corners_mw(problem, unit, with_convex_kinks)
    if with_convex_kinks and problem.counts("redispatch"):
        return np.append(corners, problem.system.units.curves.redispatch[unit, BASELINE_MW])
    return corners


def _cost_corners_mw(problem: DispatchProblem, unit: int, with_convex_kinks: bool) -> Floats:
    units = problem.system.units
    corners = units.curves.kinks_of(unit)[:, 0]
    if len(corners) and not with_convex_kinks:
        corners = corners[units.curves.is_deep_dip[units.curves.kink_owner == unit]]
    amplitude, rate, origin = units.curves.valve[unit]
    if not amplitude:
        return corners
    return np.append(corners, np.arange(origin, units.window_mw[unit, 1], np.pi / rate))


@dataclass(frozen=True)
class SmoothPieces:
    problem: DispatchProblem

    @cached_property
    def is_nonconvex(self) -> Flags:
        """The units that can give a dispatch several local optima."""
        problem, units = self.problem, self.problem.system.units
        curves = units.curves
        count = len(units)
        by_cost = (curves.valve[:count, 0] > 0) | (curves.polynomial[:count, 2] < 0)
        by_cost |= np.isin(np.arange(count), curves.kink_owner[curves.is_deep_dip])
        by_pollutant = (curves.emission[:count, :, 2:4] < 0).any(axis=2)
        has_zones = np.isfinite(units.zones_mw).any(axis=(1, 2))
        is_nonconvex = has_zones | (by_cost & problem.counts("cost"))
        is_nonconvex |= by_pollutant @ np.array(list(map(problem.counts, units.pollutants)))
        return is_nonconvex & units.is_free

    @cached_property
    def of_unit(self) -> dict[int, Floats]:
        """The pieces of each non-convex unit."""
        window_mw = self.problem.system.units.window_mw
        return {
            unit: allowed_pieces(self.problem, unit, window_mw[unit], at_convex_kinks=False)
            for unit in np.flatnonzero(self.is_nonconvex).tolist()
        }

    @cached_property
    def _padded(self) -> Floats:
        """Shape (non-convex units, most pieces, 2). A unit's last piece fills its row."""
        places = np.arange(max(map(len, self.of_unit.values()), default=1))
        rows = [pieces.take(places, axis=0, mode="clip") for pieces in self.of_unit.values()]
        return np.reshape(rows, (-1, len(places), 2))

    def box_around(self, p_mw: Floats) -> Floats:
        """Shape (units, 2): for each unit, the piece nearest to its output."""
        box_mw, pieces = self.problem.system.units.window_mw.copy(), self._padded
        units = np.flatnonzero(self.is_nonconvex)
        distance_mw = np.maximum(
            pieces[..., 0] - p_mw[units, None], p_mw[units, None] - pieces[..., 1]
        )
        box_mw[units] = pieces[np.arange(len(units)), distance_mw.argmin(axis=1)]
        return box_mw
