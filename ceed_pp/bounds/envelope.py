"""A convex objective that never lies above the true one."""

import numpy as np

from ceed_pp.arrays import Floats, Ints
from ceed_pp.bounds.underestimate import NoBoundError, Underestimator, spread_knots
from ceed_pp.refine.formulation import Formulation
from ceed_pp.refine.pieces import allowed_pieces
from ceed_pp.search.judge import Candidate
from ceed_pp.search.task import Task

SEGMENTS = 24  # per piece of a curve that is no convex quadratic


def add_convex_objective(
    formulation: Formulation, below: Underestimator, priced: Ints, answer: Candidate
) -> dict[int, float]:
    """Convex quadratics enter as they are, and all other curves by their convex envelope.

    Returns the quadratic coefficient of each variable that has one.
    """
    program, task, base_mva = formulation.program, formulation.task, formulation.base_mva
    outputs = np.concatenate([formulation.p, formulation.q])
    quadratic = {}
    for curve in priced.tolist():
        link = program.rows(1)
        program.add(link, -1.0, outputs[curve])
        parts = [below.curves.polynomial[curve], below.curves.emission[curve, :3]]
        constant, linear, square = below.blend @ parts * base_mva ** np.arange(3)
        if square >= 0 and _is_polynomial(task, below, curve):
            program.variables(np.ones(1), 1.0, 1.0, constant)
            twin = program.variables(np.zeros(1), price=linear)
            program.add(link, 1.0, twin)
            quadratic[int(twin[0])] = square
            continue
        polylines = [
            below.polyline(curve, spread_knots(start, end, SEGMENTS, answer.state[[curve]]))
            for start, end in _pieces(task, curve)
        ]
        at, value = np.concatenate(polylines).T
        weights = program.variables(np.zeros(len(at)), low=0.0, price=value)
        program.add(link.repeat(len(at)), at / base_mva, weights)
        program.add(program.rows(1, 1.0, 1.0).repeat(len(at)), 1.0, weights)
    return quadratic


def _is_polynomial(task: Task, below: Underestimator, curve: int) -> bool:
    units, curves = task.system.units, below.curves
    per_cost, per_emission = below.blend
    has_more_cost = (
        curves.valve[curve, 0] or curves.wind[curve].any() or len(curves.kinks_of(curve))
    )
    has_exponential = curves.emission[curve, 3]
    has_zones = curve < len(units) and np.isfinite(units.zones_mw[curve]).any()
    return not ((per_cost and has_more_cost) or (per_emission and has_exponential) or has_zones)


def _pieces(task: Task, curve: int) -> Floats:
    units = task.system.units
    unit = curve % len(units)
    is_of_p = curve < len(units)
    window = units.window_mw[unit] if is_of_p else units.q_range_mvar[unit]
    if np.isinf(window).any() or not (is_of_p or task.network_limits):
        raise NoBoundError(f"{units.label(unit)} lacks the limits that its cost's envelope needs")
    if is_of_p:
        return allowed_pieces(task, unit, window)
    edges = np.unique(np.append(units.curves.kinks_of(curve)[:, 0], window).clip(*window))
    return np.column_stack([edges, np.append(edges[1:], edges[-1])])
