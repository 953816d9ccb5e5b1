"""The bound without a load flow: a mixed-integer linear relaxation.

Each unit takes a mix of the vertices of one convex run of its under-estimate. Breakpoints are
added at the relaxed solution, until it is tight there.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.powerflow.kron import LossFormula
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import ONE, Program
from ceed_pp.solvers.highs import solve_milp
from ceed_pp.solvers.nonconvex.pieces import allowed_pieces
from ceed_pp.solvers.relaxations.underestimate import (
    NoBoundError,
    Underestimator,
    convex_runs,
    size_of,
    spread_breakpoints,
)

FIRST_SEGMENTS = 3  # per piece
MOST_ROUNDS = 30
SAME_SOLUTION_MW = 1e-6
# Small problems are closed; for the others a proof beyond this gap takes minutes.
FEW_RUNS, TIGHT_GAP, PRACTICAL_GAP = 80, 1e-7, 5e-4
OBJECTIVE_SIZE = 1e4  # HiGHS has absolute tolerances


def mixed_integer_bound(
    problem: DispatchProblem,
    below: Underestimator,
    answer_mw: Floats,
    answer: float,
    time_limit_s: float,
) -> float:
    deadline = time.monotonic() + time_limit_s
    windows_mw = _finite_windows(problem)
    problem = replace(problem, formula=problem.formula.convex_below(windows_mw))
    pieces = [allowed_pieces(problem, unit, window) for unit, window in enumerate(windows_mw)]
    twins = _twins(problem, pieces)
    scale = OBJECTIVE_SIZE / size_of(answer)
    relaxed_mw = answer_mw[None]
    bound = -np.inf
    for round_number in range(MOST_ROUNDS):
        runs = list(_runs(below, pieces, twins, relaxed_mw))
        if round_number == 0:
            gap = TIGHT_GAP if len(runs) - len(pieces) <= FEW_RUNS else PRACTICAL_GAP
        if (left_s := deadline - time.monotonic()) <= 0:
            break
        # The first round drops integrality. That gives the Lagrangian bound, which often suffices.
        relaxation = PiecewiseMilp(problem, runs, twins, relaxed_mw, scale)
        found = solve_milp(
            relaxation.program, gap / 2, left_s, integral=round_number > 0, presolve=False
        )
        if found.was_interrupted:
            raise KeyboardInterrupt
        bound = max(bound, found.bound / scale)
        if found.x is None or answer - bound <= gap * size_of(answer):
            break
        solution_mw = relaxation.outputs @ found.x
        if round_number and np.abs(relaxed_mw - solution_mw).max(axis=1).min() < SAME_SOLUTION_MW:
            break
        relaxed_mw = np.vstack([relaxed_mw, solution_mw])
    if not np.isfinite(bound):
        raise NoBoundError("HiGHS proved nothing within the time limit")
    return bound


def _runs(
    below: Underestimator, pieces: list[Floats], twins: Ints, relaxed_mw: Floats
) -> Iterator[tuple[int, Floats]]:
    """(unit, vertices) of each convex run, with breakpoints at the relaxed outputs so far."""
    for unit, segments in enumerate(pieces):
        breakpoints_mw = relaxed_mw[:, twins == twins[unit]].ravel()
        for start, end in segments:
            polyline = below.polyline(
                unit, spread_breakpoints(start, end, FIRST_SEGMENTS, breakpoints_mw)
            )
            yield from ((unit, run) for run in convex_runs(polyline))


def _finite_windows(problem: DispatchProblem) -> Floats:
    """Without losses, the balance limits an ext_grid that has no limits of its own."""
    system, units = problem.system, problem.system.units
    windows = units.window_mw.copy()
    supply = np.sort(windows * units.sign[:, None], axis=1)
    for unit in np.flatnonzero(np.isinf(windows).any(axis=1) & (problem.losses == "none")):
        island = system.unit_island[unit]
        others = (system.unit_island == island) & (np.arange(len(units)) != unit)
        rest_mw = system.island_demand_mw[island] - supply[others].sum(axis=0)[::-1]
        windows[unit] = np.where(np.isinf(windows[unit]), rest_mw, windows[unit])
    if np.isinf(windows).any():
        raise NoBoundError("an ext_grid has no min_p_mw or max_p_mw")
    return windows


def _twins(problem: DispatchProblem, pieces: list[Floats]) -> Ints:
    """For each unit, the first unit that it could swap outputs with at no change."""
    system, curves = problem.system, problem.system.units.curves
    first: dict[bytes, int] = {}
    twins = np.arange(len(pieces))
    if problem.losses != "none":
        return twins
    for unit, segments in enumerate(pieces):
        traits = [
            segments,
            curves.kinks_of(unit),
            curves.polynomial[unit, 1:],
            curves.valve[unit],
            curves.emission[unit, :, 1:],
            curves.source[unit],
            np.array([system.unit_island[unit], system.units.sign[unit], len(segments)]),
        ]
        if problem.counts("redispatch"):
            traits.append(curves.redispatch[unit])
        twins[unit] = first.setdefault(b"".join(trait.tobytes() for trait in traits), unit)
    return twins


class PiecewiseMilp:
    """The variables are a weight for each vertex, and a choice for each run."""

    def __init__(
        self,
        problem: DispatchProblem,
        runs: list[tuple[int, Floats]],
        twins: Ints,
        relaxed_mw: Floats,
        scale: float,
    ) -> None:
        self.program = program = Program()
        owner = np.array([unit for unit, _ in runs])
        run_of = np.repeat(np.arange(len(runs)), [len(run) for _, run in runs])
        at_mw, value = np.concatenate([run for _, run in runs]).T
        weights = program.variables(np.zeros(len(at_mw)), 0.0, 1.0, scale * value)
        chosen, has_rivals = np.full(len(runs), ONE), np.bincount(owner)[owner] > 1
        chosen[has_rivals] = program.binaries(np.zeros(has_rivals.sum()))
        program.add(rows := program.rows(len(runs)), -1.0, chosen)
        program.add(rows[run_of], 1.0, weights)
        program.add(program.rows(len(twins), 1.0, 1.0)[owner], 1.0, chosen)
        shape = len(twins), program.variable_count
        self.outputs = outputs = sparse.csr_array((at_mw, (owner[run_of], weights)), shape=shape)
        per_mw, low_mw, high_mw = balance_rows(problem, problem.formula, relaxed_mw)
        self._add_rows(sparse.csr_array(per_mw) @ outputs, low_mw, high_mw)
        # Keeping twins in order spares the search their permutations.
        families = (np.flatnonzero(twins == twin) for twin in np.unique(twins))
        if pairs := [pair for family in families for pair in pairwise(family)]:
            first, second = np.transpose(pairs)
            self._add_rows(outputs[first] - outputs[second], 0.0, np.inf)

    def _add_rows(self, matrix: sparse.csr_array, low: ArrayLike, high: ArrayLike) -> None:
        entries, rows = matrix.tocoo(), self.program.rows(matrix.shape[0], low, high)
        self.program.add(rows[entries.row], entries.data, entries.col)


def balance_rows(
    problem: DispatchProblem, formula: LossFormula, at_mw: Floats
) -> tuple[Floats, Floats, Floats]:
    """(per MW of each unit, low, high) of rows that every balanced dispatch keeps.

    Without a formula they are each island's balance, and otherwise its tangent planes at the
    outputs `at_mw`, of shape (points, units). So the formula must be convex.
    """
    system = problem.system
    sign, demand_mw, is_in = system.units.sign, system.island_demand_mw, system.is_in_island
    if problem.losses != "kron":
        return sign * is_in, demand_mw, demand_mw + (np.inf if problem.is_ac else 0.0)
    half_slope = at_mw @ formula.b_per_mw
    least_mw = (demand_mw + (formula.b00_mw - half_slope * at_mw) @ is_in.T).ravel()
    per_mw = (sign - formula.b0 - 2 * half_slope)[:, None] * is_in
    return per_mw.reshape(-1, len(sign)), least_mw, least_mw + np.inf
