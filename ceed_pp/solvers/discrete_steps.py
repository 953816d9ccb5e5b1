"""Whole steps for taps and shunts: the continuous optimum, rounded, and then its neighbours."""

from collections.abc import Callable, Iterator

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.solvers.local.solve import LocalSolution, solve_locally

CLOSE_ENOUGH = 5e-6  # relative distance from the continuous optimum
MOST_NODE_SOLVES = 6000  # neighbours that are tried, times the net's nodes
LEAST_SOLVES = 8


def search_steps(
    evaluator: Evaluator,
    start: OperatingPoint,
    box_mw: Floats,
    descend: Callable[[OperatingPoint], LocalSolution],
) -> None:
    """`descend` solves with a point's steps held, and keeps the best that it finds."""
    problem = evaluator.problem
    rounded, settings, least = _rounded_by_halves(evaluator, start, box_mw)
    best = descend(rounded if np.isfinite(rounded.violation) else start).candidate
    tried = {best.state[problem.layout.controls].tobytes()}
    for _ in range(max(MOST_NODE_SOLVES // problem.system.grid.node_count, LEAST_SOLVES)):
        if best.violation == 0 and best.objective - least <= CLOSE_ENOUGH * abs(least):
            return
        for state in _neighbours(evaluator, best, settings):
            if (key := state[problem.layout.controls].tobytes()) not in tried:
                tried.add(key)
                break
        else:
            return
        if np.isfinite((moved := evaluator.evaluate_one(state, best.voltage)).violation):
            found = descend(moved).candidate
            best = found if found.rank < best.rank else best


def _rounded_by_halves(
    evaluator: Evaluator, start: OperatingPoint, box_mw: Floats
) -> tuple[OperatingPoint, Floats, float]:
    """(a point on whole steps, the continuous optimum's settings, its objective).

    After each solve, the half of the free controls that lie nearest to a step are held there, so
    that the others can make up for the rounding.
    """
    problem, controls = evaluator.problem, evaluator.problem.system.controls
    box, is_free = controls.elements.band.copy(), np.arange(len(controls)) < controls.stepped
    first = None
    while is_free.any():
        solution = solve_locally(evaluator, start, box_mw, control_box=box)
        if not solution.point.is_optimal:
            solution = solve_locally(evaluator, start, box_mw, control_box=box, elastic=True)
        settings = solution.formulation.controls.settings_at(np.nan_to_num(solution.point.x))
        first = first or (settings, solution.claimed_objective)
        distance = np.where(is_free, np.abs(settings - np.rint(settings)), np.inf)
        is_held = distance <= max(np.median(distance[is_free]), 1e-3)
        box[is_held], is_free = np.rint(settings[is_held, None]), is_free & ~is_held
        if np.isfinite(solution.candidate.violation):
            start = solution.candidate
        else:
            state = start.state.copy()
            state[problem.layout.controls] = settings
            start = start._replace(state=state)
    assert first
    return evaluator.evaluate_one(start.state, start.voltage), *first


def _neighbours(evaluator: Evaluator, point: OperatingPoint, wanted: Floats) -> Iterator[Floats]:
    """One control one step away. Those that come nearest to the `wanted` settings are first."""
    controls, first = evaluator.problem.system.controls, evaluator.problem.layout.control
    steps = point.state[first : first + controls.stepped, None] + [-1, 1]
    low, high = np.hsplit(controls.elements.band[: controls.stepped], 2)
    control, side = np.nonzero((low <= steps) & (steps <= high))
    for move in np.argsort(np.abs(steps[control, side] - wanted[control]), kind="stable"):
        state = point.state.copy()
        state[first + control[move]] = steps[control[move], side[move]]
        yield state
