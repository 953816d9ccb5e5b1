"""The bound without a load flow: a mixed-integer linear relaxation, solved by HiGHS.

Each unit takes a mix of the vertices of one convex run of its under-estimate. Knots are added where
the relaxation lands, until it is tight there. Kron's loss is replaced by tangent planes.
"""

import time
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ceed_pp.arrays import Floats, Ints
from ceed_pp.bounds.underestimate import NoBoundError, Underestimator, convex_runs, spread_knots
from ceed_pp.refine.pieces import allowed_pieces, corners_mw
from ceed_pp.search.task import Task

FIRST_SEGMENTS = 3  # per piece
MOST_ROUNDS = 30
# Small problems are closed; for the others a proof beyond this gap takes minutes.
FEW_RUNS, TIGHT_GAP, PRACTICAL_GAP = 80, 1e-7, 5e-4
OBJECTIVE_SIZE = 1e4  # HiGHS has absolute tolerances


def mixed_integer_bound(
    task: Task, below: Underestimator, answer_mw: Floats, answer: float, time_limit_s: float
) -> float:
    deadline = time.monotonic() + time_limit_s
    if (
        len(task.formula.b0)
        and np.linalg.eigvalsh(task.formula.b_per_mw)[0]
        < -1e-12 * np.abs(task.formula.b_per_mw).max()
    ):
        raise NoBoundError(
            "B is not positive semidefinite, so the loss formula has no convex relaxation"
        )
    pieces = [
        allowed_pieces(task, unit, window, corners_mw(task, unit, True))
        for unit, window in enumerate(_finite_windows(task))
    ]
    twins = _twins(task, pieces)
    scale = OBJECTIVE_SIZE / (abs(answer) or 1.0)
    landings = answer_mw[None]
    bound = -np.inf
    for round_number in range(MOST_ROUNDS):
        runs = [
            (unit, run)
            for unit, own in enumerate(pieces)
            for start, end in own
            for run in convex_runs(
                below.polyline(
                    unit,
                    spread_knots(
                        start, end, FIRST_SEGMENTS, landings[:, twins == twins[unit]].ravel()
                    ),
                )
            )
        ]
        if round_number == 0:
            gap = TIGHT_GAP if len(runs) - len(pieces) <= FEW_RUNS else PRACTICAL_GAP
        if (left_s := deadline - time.monotonic()) <= 0:
            break
        # The first round drops integrality. That gives the Lagrangian bound, which often suffices.
        proven, landing = _solve(
            task,
            runs,
            twins,
            landings,
            scale,
            round_number > 0,
            {"time_limit": left_s, "mip_rel_gap": gap / 2, "presolve": False},
        )
        bound = max(bound, proven)
        if landing is None or answer - bound <= gap * abs(answer):
            break
        if round_number and np.abs(landings - landing).max(axis=1).min() < 1e-6:
            break
        landings = np.vstack([landings, landing])
    if not np.isfinite(bound):
        raise NoBoundError("HiGHS proved nothing within the time limit")
    return bound


def _finite_windows(task: Task) -> Floats:
    """Without losses, the balance limits an ext_grid that has no limits of its own."""
    system, units = task.system, task.system.units
    windows = units.window_mw.copy()
    supply = np.sort(windows * units.sign[:, None], axis=1)
    for unit in np.flatnonzero(np.isinf(windows).any(axis=1) & (task.losses == "none")):
        others = (system.unit_island == system.unit_island[unit]) & (np.arange(len(units)) != unit)
        rest_mw = (
            system.island_demand_mw[system.unit_island[unit]] - supply[others].sum(axis=0)[::-1]
        )
        windows[unit] = np.where(np.isinf(windows[unit]), rest_mw, windows[unit])
    if np.isinf(windows).any():
        raise NoBoundError("an ext_grid has no min_p_mw or max_p_mw")
    return windows


def _twins(task: Task, pieces: list[Floats]) -> Ints:
    """For each unit, the first unit that it could swap outputs with at no change."""
    system, curves = task.system, task.system.units.curves
    first: dict[bytes, int] = {}
    twins = np.arange(len(pieces))
    for unit, own in enumerate(pieces if task.losses == "none" else ()):
        kinks = curves.kinks_of(unit)
        traits = [
            own,
            kinks,
            curves.polynomial[unit, 1:],
            curves.valve[unit],
            curves.emission[unit, 1:],
            curves.wind[unit],
        ]
        traits.append(np.array([system.unit_island[unit], system.units.sign[unit], len(own)]))
        twins[unit] = first.setdefault(b"".join(trait.tobytes() for trait in traits), unit)
    return twins


def _solve(
    task: Task,
    runs: list[tuple[int, Floats]],
    twins: Ints,
    landings: Floats,
    scale: float,
    integral: bool,
    options: dict[str, float],
) -> tuple[float, Floats | None]:
    """(proven bound, outputs at the best point). Variables: vertex weights, then run choices."""
    system = task.system
    formula = task.formula
    count = len(twins)
    owner = np.array([unit for unit, _ in runs])
    run_of = np.repeat(np.arange(len(runs)), [len(run) for _, run in runs])
    at_mw, value = np.concatenate([run for _, run in runs]).T
    vertex = np.arange(len(at_mw))
    choice = len(at_mw) + np.arange(len(runs))
    size = len(at_mw) + len(runs)

    def matrix(entries: Floats, rows: Ints, places: Ints) -> sparse.csr_array:
        return sparse.csr_array((entries, (rows, places)), shape=(rows.max() + 1, size))

    outputs = matrix(at_mw, owner[run_of], vertex)
    run_weights = matrix(np.ones(len(vertex)), run_of, vertex) - matrix(
        np.ones(len(runs)), np.arange(len(runs)), choice
    )
    constraints = [
        LinearConstraint(run_weights, 0, 0),
        LinearConstraint(matrix(np.ones(len(runs)), owner, choice), 1, 1),
    ]
    demand_mw = system.island_demand_mw
    if len(formula.b0):
        bend = landings @ formula.b_per_mw
        planes = sparse.csr_array(system.units.sign - formula.b0 - 2 * bend)
        constraints.append(
            LinearConstraint(
                planes @ outputs, demand_mw + formula.b00_mw - (bend * landings).sum(axis=1), np.inf
            )
        )
    else:
        by_island = sparse.csr_array((system.units.sign, (system.unit_island, np.arange(count))))
        constraints.append(LinearConstraint(by_island @ outputs, demand_mw, demand_mw))
    # Keeping twins in order spares the search their permutations.
    pairs = np.array(
        [pair for twin in np.unique(twins) for pair in pairwise(np.flatnonzero(twins == twin))]
    )
    if len(pairs):
        constraints.append(LinearConstraint(outputs[pairs[:, 0]] - outputs[pairs[:, 1]], 0, np.inf))

    integrality = np.zeros(size)
    integrality[choice] = integral & (np.bincount(owner)[owner] > 1)
    found = milp(
        np.append(value * scale, np.zeros(len(runs))),
        constraints=constraints,
        integrality=integrality,
        bounds=Bounds(0, 1),
        options=options,
    )
    proven = found.mip_dual_bound if integrality.any() else found.fun if found.success else None
    return (
        -np.inf if proven is None else proven / scale,
        None if found.x is None else outputs @ found.x,
    )
