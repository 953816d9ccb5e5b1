"""Piecewise-linear functions that never lie above a unit's objective."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.model.curves import Curves
from ceed_pp.objectives.curves import SLOPE, VALUE, curve_terms


class NoBoundError(Exception):
    """No valid bound can be given. The message says why."""


@dataclass(frozen=True)
class Underestimator:
    """Splits each curve into a convex part and a rest that is concave between corners.

    Tangents lie below the first and chords below the second, so their sum lies below the curve.
    """

    curves: Curves
    blend: Floats  # weights of cost and emission, neither negative

    @cached_property
    def _convex(self) -> Curves:
        polynomial, emission = self.curves.polynomial.copy(), self.curves.emission.copy()
        polynomial[:, 2] = polynomial[:, 2].clip(min=0)
        emission[:, 2:4] = emission[:, 2:4].clip(min=0)
        smooth = self.curves.with_kinks(np.zeros(len(self.curves.kink), dtype=bool))
        return smooth.without_valves()._replace(polynomial=polynomial, emission=emission)

    def polyline(self, curve: int, knots: Floats) -> Floats:
        """Shape (vertices, 2), exact at the rising `knots`, which must include every corner."""
        values = curve_terms(self.curves, curve, knots)[:, :, VALUE] @ self.blend
        convex, slope = (self.blend @ curve_terms(self._convex, curve, knots))[:, [VALUE, SLOPE]].T
        width, turn = np.diff(knots), np.diff(slope)
        # Where a segment's two tangents meet, and how far that is below the convex part's chord.
        chord_slope = np.diff(convex) / width
        share = np.divide(slope[1:] - chord_slope, turn, out=np.zeros_like(turn), where=turn > 0)
        offset = width * share.clip(0, 1)
        sag = (chord_slope - slope[:-1]).clip(min=0) * offset
        on_chord = values[:-1] + np.diff(values) * offset / width
        middles = np.column_stack([knots[:-1] + offset, on_chord - sag])
        is_between = (offset > 0) & (offset < width)
        vertices = np.concatenate([np.column_stack([knots, values]), middles[is_between]])
        return vertices[np.argsort(vertices[:, 0], kind="stable")]


def convex_runs(vertices: Floats) -> list[Floats]:
    """Cuts a polyline where it bends down."""
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = np.diff(vertices[:, 1]) / np.diff(vertices[:, 0])
        bends_down = np.diff(slope) < -1e-7 * np.abs(slope[1:])
    cuts = [0, *(np.flatnonzero(bends_down) + 1), len(vertices) - 1]
    return [vertices[first : last + 1] for first, last in pairwise(cuts)]


def spread_knots(start: float, end: float, segments: int, extra: Floats) -> Floats:
    """Even knots from `start` to `end`, and those of `extra` that are not too near one."""
    knots = np.unique(np.linspace(start, end, segments + 1))
    for knot in extra[(extra > start) & (extra < end)]:
        if np.abs(knots - knot).min() > 1e-6 * (end - start):
            knots = np.insert(knots, np.searchsorted(knots, knot), knot)
    return knots
