"""The bound without a load flow: a mixed-integer linear relaxation.

Each unit takes a mix of the vertices of one convex run of its under-estimate. Breakpoints are
added at the relaxed solution, until it is tight there.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.solvers.nonconvex.pieces import allowed_pieces
from ceed_pp.solvers.relaxations.underestimate import (
    NoBoundError,
    Underestimator,
    convex_runs,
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
    scale = OBJECTIVE_SIZE / (abs(answer) or 1.0)
    relaxed_mw = answer_mw[None]
    bound = -np.inf
    for round_number in range(MOST_ROUNDS):
        runs = list(_runs(below, pieces, twins, relaxed_mw))
        if round_number == 0:
            gap = TIGHT_GAP if len(runs) - len(pieces) <= FEW_RUNS else PRACTICAL_GAP
        if (left_s := deadline - time.monotonic()) <= 0:
            break
        # The first round drops integrality. That gives the Lagrangian bound, which often suffices.
        relaxation = PiecewiseMilp(problem, runs, twins, relaxed_mw)
        proven, solution_mw = relaxation.solve(scale, round_number > 0, gap / 2, left_s)
        bound = max(bound, proven)
        if solution_mw is None or answer - bound <= gap * abs(answer):
            break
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
    for unit, own in enumerate(pieces):
        breakpoints_mw = relaxed_mw[:, twins == twins[unit]].ravel()
        for start, end in own:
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
    for unit, own in enumerate(pieces):
        kinks = curves.kinks_of(unit)
        traits = [
            own,
            kinks,
            curves.polynomial[unit, 1:],
            curves.valve[unit],
            curves.emission[unit, 1:],
            curves.source[unit],
        ]
        traits.append(np.array([system.unit_island[unit], system.units.sign[unit], len(own)]))
        twins[unit] = first.setdefault(b"".join(trait.tobytes() for trait in traits), unit)
    return twins


class PiecewiseMilp:
    """The variables are a weight for each vertex, and then a choice for each run."""

    def __init__(
        self,
        problem: DispatchProblem,
        runs: list[tuple[int, Floats]],
        twins: Ints,
        relaxed_mw: Floats,
    ) -> None:
        owner = np.array([unit for unit, _ in runs])
        run_of = np.repeat(np.arange(len(runs)), [len(run) for _, run in runs])
        at_mw, value = np.concatenate([run for _, run in runs]).T
        vertex = np.arange(len(at_mw))
        choice = len(at_mw) + np.arange(len(runs))
        self._value = np.append(value, np.zeros(len(runs)))
        self._has_rivals = np.append(np.zeros(len(vertex)), np.bincount(owner)[owner] > 1)

        def matrix(entries: Floats | float, rows: Ints, places: Ints) -> sparse.csr_array:
            data = np.broadcast_to(entries, rows.shape), (rows, places)
            return sparse.csr_array(data, shape=(rows.max() + 1, len(self._value)))

        self._outputs = outputs = matrix(at_mw, owner[run_of], vertex)
        unchosen_weight = matrix(1.0, run_of, vertex) - matrix(1.0, np.arange(len(runs)), choice)
        self._constraints = [
            LinearConstraint(unchosen_weight, 0, 0),
            LinearConstraint(matrix(1.0, owner, choice), 1, 1),
            _balance(problem, outputs, relaxed_mw),
        ]
        # Keeping twins in order spares the search their permutations.
        families = (np.flatnonzero(twins == twin) for twin in np.unique(twins))
        if pairs := [pair for family in families for pair in pairwise(family)]:
            first, second = np.transpose(pairs)
            self._constraints.append(LinearConstraint(outputs[first] - outputs[second], 0, np.inf))

    def solve(
        self, scale: float, integral: bool, gap: float, time_limit_s: float
    ) -> tuple[float, Floats | None]:
        """(proven bound, outputs at the best point)."""
        integrality = self._has_rivals * integral
        found = milp(
            self._value * scale,
            constraints=self._constraints,
            integrality=integrality,
            bounds=Bounds(0, 1),
            options={"time_limit": time_limit_s, "mip_rel_gap": gap, "presolve": False},
        )
        proven = found.fun if found.success else None
        if integrality.any():
            proven = found.mip_dual_bound
        solution_mw = None if found.x is None else self._outputs @ found.x
        return -np.inf if proven is None else proven / scale, solution_mw


def _balance(
    problem: DispatchProblem, outputs: sparse.csr_array, relaxed_mw: Floats
) -> LinearConstraint:
    """Kron's loss is replaced by its tangent planes at the `relaxed_mw`."""
    system, formula = problem.system, problem.formula
    sign, demand_mw = system.units.sign, system.island_demand_mw
    if problem.losses == "none":
        by_island = sparse.csr_array((sign, (system.unit_island, np.arange(len(sign)))))
        return LinearConstraint(by_island @ outputs, demand_mw, demand_mw)
    bend = relaxed_mw @ formula.b_per_mw
    planes = sparse.csr_array(sign - formula.b0 - 2 * bend)
    least_mw = demand_mw + formula.b00_mw - (bend * relaxed_mw).sum(axis=1)
    return LinearConstraint(planes @ outputs, least_mw, np.inf)
