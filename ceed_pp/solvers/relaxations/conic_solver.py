"""Solves a program with second-order cones by Clarabel, and proves its minimum by duality."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.program import ONE, Program
from ceed_pp.solvers.relaxations.underestimate import NoBoundError

OBJECTIVE_SIZE = 100.0
RESIDUAL_SAFETY = 10.0


def certified_minimum(
    program: Program,
    cones: list[Ints],
    quadratic: dict[int, float],
    size: float,
    time_limit_s: float,
) -> float:
    """Each cone is a list of rows, of which the first is at least the norm of the others.

    Args:
        quadratic: the objective's coefficient of each variable's square.
        size: about how large the minimum is.
    """
    scale = OBJECTIVE_SIZE / size
    price = scale * program.variable_table()[3]
    curvature = np.zeros(len(price))
    curvature[list(quadratic)] = list(quadratic.values())
    hessian = sparse.diags_array(2 * scale * curvature, format="csc")
    matrix, right, kinds = _constraints(program, cones)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = time_limit_s
    settings.max_threads = 1
    found = clarabel.DefaultSolver(hessian, price, matrix, right, kinds, settings).solve()
    if str(found.status) not in ("Solved", "AlmostSolved"):
        raise NoBoundError(f"Clarabel did not solve the relaxation (status {found.status})")

    # The dual value is a bound only if the dual point is feasible, so its residual is taken off.
    x, dual = np.array(found.x), np.array(found.z)
    residual = hessian @ x + price + matrix.T @ dual
    margin = RESIDUAL_SAFETY * np.abs(residual) @ np.maximum(np.abs(x), 1.0)
    return float((-x @ (hessian @ x) / 2 - right @ dual - margin) / scale)


def _constraints(program: Program, cones: list[Ints]) -> tuple[sparse.csc_array, Floats, list[Any]]:
    """In Clarabel's form: `right - matrix @ x` lies in the listed kinds of cone."""
    row, first, second, coefficient = program.terms()
    is_linear = second == ONE  # the others belong to rows that cones stand in for
    rows = sparse.csr_array(
        (coefficient[is_linear], (row[is_linear], first[is_linear])),
        shape=(program.row_count, program.variable_count),
    )
    linear = sparse.vstack([rows, sparse.eye_array(program.variable_count)], format="csr")
    low, high = np.hstack([program.row_table(), program.variable_table()[1:3]])
    equal = low == high
    is_range = (low < high) & (np.diff(linear.indptr) > 0)
    upper, lower = is_range & np.isfinite(high), is_range & np.isfinite(low)
    cone_rows = np.concatenate([each.ravel() for each in cones])
    blocks = [linear[equal], linear[upper], -linear[lower], -rows[cone_rows]]
    right = np.concatenate([high[equal], high[upper], -low[lower], np.zeros(len(cone_rows))])
    kinds = [
        clarabel.ZeroConeT(int(equal.sum())),
        clarabel.NonnegativeConeT(int(upper.sum() + lower.sum())),
        *(clarabel.SecondOrderConeT(len(cone)) for alike in cones for cone in alike),
    ]
    return sparse.vstack(blocks, format="csc"), right, kinds
