"""The bound with AC losses: the second-order-cone relaxation, solved by Clarabel."""

import time

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ceed_pp.arrays import Complexes, Flags, Ints
from ceed_pp.bounds.underestimate import NoBoundError, Underestimator, spread_knots
from ceed_pp.refine.formulation import Formulation
from ceed_pp.refine.pieces import allowed_pieces, corners_mw
from ceed_pp.refine.program import ONE, Program
from ceed_pp.search.judge import Candidate
from ceed_pp.search.task import Task

SEGMENTS = 24  # per piece of a curve that is no convex quadratic
OBJECTIVE_SIZE = 100.0
RESIDUAL_SAFETY = 10.0
NEARLY_BINDING = 0.9


class LiftedVoltages:
    """A variable for each product V_i conj(V_j), tied only by |W_ij|^2 <= W_ii W_jj."""

    def __init__(self, program: Program, task: Task, start: Complexes) -> None:
        grid, self._program = task.system.grid, program
        self._nodes = grid.node_count
        keys = grid.ends.node * self._nodes + grid.ends.far_node
        self._pairs = np.unique(keys[grid.ends.node < grid.ends.far_node])
        self.square = program.variables(np.ones(self._nodes), low=0.0)
        self.real, self.imag = (program.variables(np.zeros(len(self._pairs))) for _ in range(2))

    def add_products(self, rows: Ints, factor: ArrayLike, node: Ints, other: Ints) -> None:
        factors = np.broadcast_to(factor, rows.shape)
        same = node == other
        self._program.add(rows[same], factors[same].real, self.square[node[same]])
        rows, factors, node, other = rows[~same], factors[~same], node[~same], other[~same]
        pair = np.searchsorted(
            self._pairs, np.minimum(node, other) * self._nodes + np.maximum(node, other)
        )
        self._program.add(rows, factors.real, self.real[pair])
        self._program.add(rows, -factors.imag * np.sign(other - node), self.imag[pair])

    def add_cones(self) -> Ints:
        """Rows of shape (pairs, 4), of which the first is at least the norm of the others."""
        first, second = (self.square[node] for node in np.divmod(self._pairs, self._nodes))
        rows = self._program.rows(4 * len(first), -np.inf, np.inf).reshape(-1, 4)
        for part, factor, variable in (
            (0, 1, first),
            (0, 1, second),
            (1, 1, first),
            (1, -1, second),
            (2, 2, self.real),
            (3, 2, self.imag),
        ):
            self._program.add(rows[:, part], factor, variable)
        return rows


def conic_bound(
    task: Task, below: Underestimator, priced: Ints, answer: Candidate, time_limit_s: float
) -> float:
    if task.system.grid.load_shares.any():
        raise NoBoundError("loads that depend on voltage have no cone relaxation here")
    deadline = time.monotonic() + time_limit_s
    limit = task.loading_limit_percent
    is_limited = np.isfinite(limit)
    loading = answer.state[task.layout.loadings]
    try:
        return _solve(task, below, priced, answer, is_limited, time_limit_s)
    except NoBoundError:
        # Current limits on very short lines are badly scaled. With fewer limits it stays a bound.
        is_binding = is_limited & (loading > NEARLY_BINDING * limit)
        if np.array_equal(is_binding, is_limited) or (left_s := deadline - time.monotonic()) <= 0:
            raise
        return _solve(task, below, priced, answer, is_binding, left_s)


def _solve(
    task: Task,
    below: Underestimator,
    priced: Ints,
    answer: Candidate,
    watched: Flags,
    time_limit_s: float,
) -> float:
    formulation = Formulation(
        task, answer, task.system.units.window_mw, watched, voltages=LiftedVoltages
    )
    program, voltages = formulation.program, formulation.voltages
    assert isinstance(voltages, LiftedVoltages)
    cones = [voltages.add_cones()]
    for _, *parts in formulation.discs:
        cones.append(program.rows(3 * len(parts[0]), -np.inf, np.inf).reshape(-1, 3))
        for place, variable in enumerate([np.array(ONE), *parts]):
            program.add(cones[-1][:, place], 1.0, variable)
    quadratic = _add_objective(formulation, below, priced, answer)

    _, low, high, price = program.variable_table()
    row, first, second, coefficient = program.terms()
    is_linear = second == ONE  # the others are the discs, which are cones now
    rows = sparse.csr_array(
        (coefficient[is_linear], (row[is_linear], first[is_linear])),
        shape=(program.row_count, len(low)),
    )
    linear = sparse.vstack([rows, sparse.eye_array(len(low))], format="csr")
    low, high = np.concatenate([program.row_table(), [low, high]], axis=1)
    has_terms = np.diff(linear.indptr) > 0
    equal = low == high
    upper = (low < high) & np.isfinite(high) & has_terms
    lower = (low < high) & np.isfinite(low) & has_terms
    cone_rows = np.concatenate([each.ravel() for each in cones])
    matrix = sparse.vstack(
        [linear[equal], linear[upper], -linear[lower], -rows[cone_rows]], format="csc"
    )
    right = np.concatenate([high[equal], high[upper], -low[lower], np.zeros(len(cone_rows))])
    kinds = [
        clarabel.ZeroConeT(int(equal.sum())),
        clarabel.NonnegativeConeT(int(upper.sum() + lower.sum())),
    ]
    kinds += [clarabel.SecondOrderConeT(each.shape[1]) for each in cones for _ in each]

    scale = OBJECTIVE_SIZE / (abs(answer.objective) or 1.0)
    curvature = np.zeros(len(price))
    curvature[list(quadratic)] = list(quadratic.values())
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = time_limit_s
    settings.max_threads = 1
    hessian = sparse.diags_array(2 * scale * curvature, format="csc")
    found = clarabel.DefaultSolver(hessian, scale * price, matrix, right, kinds, settings).solve()
    if str(found.status) not in ("Solved", "AlmostSolved"):
        raise NoBoundError(f"Clarabel did not solve the relaxation (status {found.status})")
    # The dual value is a bound only if the dual point is feasible, so its residual is taken off.
    x, dual = np.array(found.x), np.array(found.z)
    residual = hessian @ x + scale * price + matrix.T @ dual
    margin = RESIDUAL_SAFETY * np.abs(residual) @ np.maximum(np.abs(x), 1.0)
    return float((-x @ (hessian @ x) / 2 - right @ dual - margin) / scale)


def _add_objective(
    formulation: Formulation, below: Underestimator, priced: Ints, answer: Candidate
) -> dict[int, float]:
    """Convex quadratics enter as they are, and all other curves by their convex envelope.

    Returns the quadratic coefficient of each variable that has one.
    """
    program = formulation.program
    task = formulation.task
    base_mva = formulation.base_mva
    curves = below.curves
    units, (per_cost, per_emission) = task.system.units, below.blend
    outputs = np.concatenate([formulation.p, formulation.q])
    quadratic = {}
    for curve in priced.tolist():
        terms = (
            per_cost * curves.polynomial[curve] + per_emission * curves.emission[curve, :3]
        ) * base_mva ** np.arange(3)
        kinks_mw = curves.kinks_of(curve)[:, 0]
        is_unit_p = curve < len(units)
        has_more = per_cost and (curves.valve[curve, 0] or curves.wind[curve, 0] or len(kinks_mw))
        has_more = (
            has_more
            or (per_emission and curves.emission[curve, 3])
            or (is_unit_p and np.isfinite(units.zones_mw[curve]).any())
        )
        link = program.rows(1)
        program.add(link, -1.0, outputs[curve])
        if terms[2] >= 0 and not has_more:
            program.variables(np.ones(1), 1.0, 1.0, terms[0])
            copy = program.variables(np.zeros(1), price=terms[1])
            program.add(link, 1.0, copy)
            quadratic[int(copy[0])] = terms[2]
            continue
        window = units.window_mw[curve] if is_unit_p else units.q_range_mvar[curve - len(units)]
        if np.isinf(window).any() or not (is_unit_p or task.network_limits):
            raise NoBoundError(
                f"{units.label(curve % len(units))} lacks the limits that its cost's envelope needs"
            )
        if is_unit_p:
            pieces = allowed_pieces(task, curve, window, corners_mw(task, curve, True))
        else:
            edges = np.unique(np.append(kinks_mw, window).clip(*window))
            pieces = np.column_stack([edges, np.append(edges[1:], edges[-1])])
        at, value = np.concatenate(
            [
                below.polyline(curve, spread_knots(start, end, SEGMENTS, answer.state[[curve]]))
                for start, end in pieces
            ]
        ).T
        weights = program.variables(np.zeros(len(at)), low=0.0, price=value)
        program.add(link.repeat(len(at)), at / base_mva, weights)
        program.add(program.rows(1, 1.0, 1.0).repeat(len(at)), 1.0, weights)
    return quadratic
