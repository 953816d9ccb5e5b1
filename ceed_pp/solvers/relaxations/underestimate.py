"""Functions that never lie above a unit's objective: piecewise-linear ones, and convex ones."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.network.curves import (
    BASELINE_MW,
    REDISPATCH,
    SLOPE,
    SLOPE_ABOVE,
    SLOPE_BELOW,
    VALUE,
    Curves,
    curve_terms,
)
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import ONE
from ceed_pp.problem.quantities import L_INDEX
from ceed_pp.solvers.nonconvex.pieces import allowed_pieces

SEGMENTS = 24  # per piece of a curve that is no convex quadratic
AS_GOOD_AS_ZERO = 1e-5


class NoBoundError(Exception):
    """No valid bound can be given. The message says why."""


def size_of(objective: float) -> float:
    """What a gap is relative to. Near an objective of zero, the gap is absolute."""
    return abs(objective) if abs(objective) > AS_GOOD_AS_ZERO else 1.0


def without_relaxation(problem: DispatchProblem) -> dict[int, str]:
    """The L-index and users' functions, by their places among the quantities."""
    listed = enumerate(problem.quantities.listed)
    return {
        place: quantity.name for place, quantity in listed if quantity.user or quantity == L_INDEX
    }


def check_has_relaxation(problem: DispatchProblem) -> None:
    for place, name in without_relaxation(problem).items():
        if problem.weights[place]:
            raise NoBoundError(f"{name} has no relaxation")


@dataclass(frozen=True)
class Underestimator:
    """Splits each curve into a convex part and a rest that is concave between corners.

    Tangents lie below the first and chords below the second, so their sum lies below the curve.
    """

    curves: Curves
    weights: Floats  # of the curves; none is negative
    constant: float = 0.0  # which belongs to no unit

    @classmethod
    def of(cls, problem: DispatchProblem, weights: Floats | None = None) -> "Underestimator":
        """The loss is the outputs' sum less the demand, so its weight is a price on each output."""
        system = problem.system
        weights = problem.weights if weights is None else weights
        curves, of_curves = system.units.curves, weights[problem.quantities.of_curves]
        if not (of_loss := weights[problem.quantities.place_of["loss"]]):
            return cls(curves, of_curves)
        priced = curves.with_prices(of_curves, of_loss * system.units.sign)
        return cls(*priced, -of_loss * system.fixed_demand_mva.real.sum())

    @cached_property
    def _convex(self) -> Curves:
        polynomial, emission = self.curves.polynomial.copy(), self.curves.emission.copy()
        polynomial[:, 2] = polynomial[:, 2].clip(min=0)
        emission[..., 2:4] = emission[..., 2:4].clip(min=0)
        smooth = self.curves.with_kinks(np.zeros(len(self.curves.kink), dtype=bool))
        smooth = smooth._replace(redispatch=np.zeros_like(smooth.redispatch))
        return smooth.without_valves()._replace(polynomial=polynomial, emission=emission)

    def polyline(self, curve: int, breakpoints: Floats) -> Floats:
        """Shape (vertices, 2), exact at the rising `breakpoints`, among them every corner."""
        values = curve_terms(self.curves, curve, breakpoints)[:, :, VALUE] @ self.weights
        convex_terms = self.weights @ curve_terms(self._convex, curve, breakpoints)
        convex, slope = convex_terms[:, VALUE], convex_terms[:, SLOPE]
        width, turn = np.diff(breakpoints), np.diff(slope)
        # Where a segment's two tangents meet, and how far that is below the convex part's chord.
        chord_slope = np.diff(convex) / width
        share = np.divide(slope[1:] - chord_slope, turn, out=np.zeros_like(turn), where=turn > 0)
        offset = width * share.clip(0, 1)
        sag = (chord_slope - slope[:-1]).clip(min=0) * offset
        on_chord = values[:-1] + np.diff(values) * offset / width
        middles = np.column_stack([breakpoints[:-1] + offset, on_chord - sag])
        is_between = (offset > 0) & (offset < width)
        vertices = np.concatenate([np.column_stack([breakpoints, values]), middles[is_between]])
        return vertices[np.argsort(vertices[:, 0], kind="stable")]


def convex_runs(vertices: Floats) -> list[Floats]:
    """Cuts a polyline where it bends down."""
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = np.diff(vertices[:, 1]) / np.diff(vertices[:, 0])
        bends_down = np.diff(slope) < -1e-7 * np.abs(slope[1:])
    cuts = [0, *(np.flatnonzero(bends_down) + 1), len(vertices) - 1]
    return [vertices[first : last + 1] for first, last in pairwise(cuts)]


def lower_hull(vertices: Floats) -> Floats:
    """Of points of shape (points, 2), by rising first coordinate."""
    hull: list[list[float]] = []
    for x, y in vertices.tolist():
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0) - 1e-12 * abs(y * (x1 - x0)):
                break
            hull.pop()
        hull.append([x, y])
    return np.array(hull)


def spread_breakpoints(start: float, end: float, segments: int, extra: Floats) -> Floats:
    """Even breakpoints from `start` to `end`, and those of `extra` that are not too near one."""
    breakpoints = np.unique(np.linspace(start, end, segments + 1))
    for point in extra[(extra > start) & (extra < end)]:
        if np.abs(breakpoints - point).min() > 1e-6 * (end - start):
            breakpoints = np.insert(breakpoints, np.searchsorted(breakpoints, point), point)
    return breakpoints


def add_convex_objective(
    formulation: Formulation, below: Underestimator, priced: Ints, answer: OperatingPoint
) -> dict[int, float]:
    """Convex quadratics and their redispatch enter as they are, all else by its convex envelope.

    Returns the quadratic coefficient of each variable that has one.
    """
    program, problem, base_mva = formulation.program, formulation.problem, formulation.base_mva
    outputs = formulation.outputs
    quadratic = {}
    program.add_prices([ONE], below.constant)
    for curve in priced.tolist():
        parts = [below.curves.polynomial[curve], *below.curves.emission[curve, :, :3]]
        constant, linear, square = below.weights[:REDISPATCH] @ parts * base_mva ** np.arange(3)
        if square >= 0 and _is_polynomial(problem, below, curve):
            program.add_prices([ONE, outputs[curve]], [constant, linear])
            quadratic[int(outputs[curve])] = square
            _add_redispatch(formulation, below, curve)
            continue
        polylines = [
            below.polyline(curve, spread_breakpoints(start, end, SEGMENTS, answer.state[[curve]]))
            for start, end in _pieces(problem, curve)
        ]
        at, value = np.concatenate(polylines).T
        shares = program.variables(np.zeros(len(at)), low=0.0, price=value)
        program.add(link := program.rows(1), -1.0, outputs[curve])
        program.add(link.repeat(len(at)), at / base_mva, shares)
        program.add(program.rows(1, 1.0, 1.0).repeat(len(at)), 1.0, shares)
    return quadratic


def _add_redispatch(formulation: Formulation, below: Underestimator, curve: int) -> None:
    """As a rise less a fall, which needs no limits of the unit."""
    redispatch, base_mva = below.curves.redispatch[curve], formulation.base_mva
    prices = below.weights[REDISPATCH] * redispatch[[SLOPE_ABOVE, SLOPE_BELOW]] * [1, -1]
    if not prices.any():
        return
    program, baseline_pu = formulation.program, redispatch[BASELINE_MW] / base_mva
    moves = program.variables(np.zeros(2), low=0.0, price=prices * base_mva)
    program.add(link := program.rows(1, baseline_pu, baseline_pu), 1.0, formulation.p[curve])
    program.add(link.repeat(2), [-1.0, 1.0], moves)
    formulation.moves = np.append(formulation.moves, moves)


def _is_polynomial(problem: DispatchProblem, below: Underestimator, curve: int) -> bool:
    units, curves = problem.system.units, below.curves
    per_cost, *per_tonne, _ = below.weights
    has_more_cost = (
        curves.valve[curve, 0] or curves.source[curve].any() or len(curves.kinks_of(curve))
    )
    has_exponential = (curves.emission[curve, :, 3] * per_tonne).any()
    has_zones = curve < len(units) and np.isfinite(units.zones_mw[curve]).any()
    return not ((per_cost and has_more_cost) or has_exponential or has_zones)


def _pieces(problem: DispatchProblem, curve: int) -> Floats:
    units = problem.system.units
    unit = curve % len(units)
    is_of_p = curve < len(units)
    window = units.window_mw[unit] if is_of_p else units.q_range_mvar[unit]
    if np.isinf(window).any() or not (is_of_p or problem.network_limits):
        raise NoBoundError(f"{units.label(unit)} lacks the limits that its curve's envelope needs")
    if is_of_p:
        return allowed_pieces(problem, unit, window)
    edges = np.unique(np.append(units.curves.kinks_of(curve)[:, 0], window).clip(*window))
    return np.column_stack([edges, np.append(edges[1:], edges[-1])])
