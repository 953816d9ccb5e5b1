"""The bound without a load flow: a mixed-integer linear relaxation.

Each unit takes a mix of the vertices of one convex run of its under-estimate. Knots are added where
the relaxation lands, until it is tight there.
"""

import time
from collections.abc import Iterator

import numpy as np

from ceed_pp.arrays import Floats, Ints
from ceed_pp.bounds.run_choice import RunChoice
from ceed_pp.bounds.underestimate import NoBoundError, Underestimator, convex_runs, spread_knots
from ceed_pp.losses.formula import LossFormula
from ceed_pp.refine.pieces import allowed_pieces
from ceed_pp.search.task import Task

FIRST_SEGMENTS = 3  # per piece
MOST_ROUNDS = 30
SAME_LANDING_MW = 1e-6
# Small problems are closed; for the others a proof beyond this gap takes minutes.
FEW_RUNS, TIGHT_GAP, PRACTICAL_GAP = 80, 1e-7, 5e-4
OBJECTIVE_SIZE = 1e4  # HiGHS has absolute tolerances


def mixed_integer_bound(
    task: Task, below: Underestimator, answer_mw: Floats, answer: float, time_limit_s: float
) -> float:
    deadline = time.monotonic() + time_limit_s
    _check_loss_is_convex(task.formula)
    windows_mw = _finite_windows(task)
    pieces = [allowed_pieces(task, unit, window) for unit, window in enumerate(windows_mw)]
    twins = _twins(task, pieces)
    scale = OBJECTIVE_SIZE / (abs(answer) or 1.0)
    landings = answer_mw[None]
    bound = -np.inf
    for round_number in range(MOST_ROUNDS):
        runs = list(_runs(below, pieces, twins, landings))
        if round_number == 0:
            gap = TIGHT_GAP if len(runs) - len(pieces) <= FEW_RUNS else PRACTICAL_GAP
        if (left_s := deadline - time.monotonic()) <= 0:
            break
        # The first round drops integrality. That gives the Lagrangian bound, which often suffices.
        relaxation = RunChoice(task, runs, twins, landings)
        proven, landing = relaxation.solve(scale, round_number > 0, gap / 2, left_s)
        bound = max(bound, proven)
        if landing is None or answer - bound <= gap * abs(answer):
            break
        if round_number and np.abs(landings - landing).max(axis=1).min() < SAME_LANDING_MW:
            break
        landings = np.vstack([landings, landing])
    if not np.isfinite(bound):
        raise NoBoundError("HiGHS proved nothing within the time limit")
    return bound


def _check_loss_is_convex(formula: LossFormula) -> None:
    b_per_mw = formula.b_per_mw
    if len(b_per_mw) and np.linalg.eigvalsh(b_per_mw)[0] < -1e-12 * np.abs(b_per_mw).max():
        raise NoBoundError(
            "B is not positive semidefinite, so the loss formula has no convex relaxation"
        )


def _runs(
    below: Underestimator, pieces: list[Floats], twins: Ints, landings: Floats
) -> Iterator[tuple[int, Floats]]:
    """(unit, vertices) of each convex run, with a knot wherever the unit or a twin has landed."""
    for unit, own in enumerate(pieces):
        landed_mw = landings[:, twins == twins[unit]].ravel()
        for start, end in own:
            polyline = below.polyline(unit, spread_knots(start, end, FIRST_SEGMENTS, landed_mw))
            yield from ((unit, run) for run in convex_runs(polyline))


def _finite_windows(task: Task) -> Floats:
    """Without losses, the balance limits an ext_grid that has no limits of its own."""
    system, units = task.system, task.system.units
    windows = units.window_mw.copy()
    supply = np.sort(windows * units.sign[:, None], axis=1)
    for unit in np.flatnonzero(np.isinf(windows).any(axis=1) & (task.losses == "none")):
        island = system.unit_island[unit]
        others = (system.unit_island == island) & (np.arange(len(units)) != unit)
        rest_mw = system.island_demand_mw[island] - supply[others].sum(axis=0)[::-1]
        windows[unit] = np.where(np.isinf(windows[unit]), rest_mw, windows[unit])
    if np.isinf(windows).any():
        raise NoBoundError("an ext_grid has no min_p_mw or max_p_mw")
    return windows


def _twins(task: Task, pieces: list[Floats]) -> Ints:
    """For each unit, the first unit that it could swap outputs with at no change."""
    system, curves = task.system, task.system.units.curves
    first: dict[bytes, int] = {}
    twins = np.arange(len(pieces))
    if task.losses != "none":
        return twins
    for unit, own in enumerate(pieces):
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
