"""Whole steps for taps and shunts: the continuous optimum, rounded, and then its neighbours."""

from collections.abc import Callable, Iterator

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Horizon, PointEvaluator
from ceed_pp.solvers.local.solve import LocalSolution, solve_locally

CLOSE_ENOUGH = 5e-6  # relative distance from the continuous optimum
MOST_NODE_SOLVES = 6000  # neighbours that are tried, times the net's nodes
LEAST_SOLVES = 8
ON_A_STEP = 1e-3  # so near, a setting is whole already

# Called with the starts, the controls' ranges by period, and whether the program is elastic.
RelaxedSolve = Callable[[list[OperatingPoint], Floats, bool], LocalSolution]


def search_steps(
    evaluator: PointEvaluator,
    start: OperatingPoint,
    box_mw: Floats,
    descend: Callable[[OperatingPoint], LocalSolution],
    effort: float = 1.0,
) -> None:
    """`descend` solves with a point's steps held, and keeps the best that it finds."""
    problem = evaluator.problem

    def solve(starts: list[OperatingPoint], boxes: Floats, elastic: bool) -> LocalSolution:
        return solve_locally(evaluator, starts[0], box_mw, control_box=boxes[0], elastic=elastic)

    (rounded,), (settings,), least = round_by_halves(evaluator.horizon, [start], solve)
    rounded = evaluator.evaluate_one(rounded.state, rounded.voltage)
    best = descend(rounded if np.isfinite(rounded.violation) else start).candidate
    tried = {best.state[problem.layout.controls].tobytes()}
    most = max(MOST_NODE_SOLVES // problem.system.grid.node_count, LEAST_SOLVES)
    for solves in range(most):
        is_close = best.objective - least <= CLOSE_ENOUGH * abs(least)
        if best.violation == 0 and (is_close or solves + 1 > effort * most):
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


def round_by_halves(
    horizon: Horizon, starts: list[OperatingPoint], solve: RelaxedSolve
) -> tuple[list[OperatingPoint], Floats, float]:
    """(starts on whole steps, the continuous optimum's settings by period, its objective).

    This is a diving heuristic. After each solve, the half of a period's free controls that lie
    nearest to a step are held there, so that the others can make up for the rounding.
    """
    controls, layout = horizon.periods[0].system.controls, horizon.layout
    boxes = np.tile(controls.elements.band, (len(horizon), 1, 1))
    is_free = np.tile(np.arange(len(controls)) < controls.stepped, (len(horizon), 1))
    first, starts = None, list(starts)
    while is_free.any():
        solution = solve(starts, boxes, False)
        if not solution.optimum.is_optimal:
            solution = solve(starts, boxes, True)
        x = np.nan_to_num(solution.optimum.x)
        settings = np.array([point.controls.settings_at(x) for point in solution.formulations])
        first = first or (settings, solution.claimed_objective)
        for period, point in enumerate(solution.points):
            if is_free[period].any():
                distance = np.abs(settings[period] - np.rint(settings[period]))
                most = max(np.median(distance[is_free[period]]), ON_A_STEP)
                is_held = is_free[period] & (distance <= most)
                boxes[period, is_held] = np.rint(settings[period, is_held, None])
                is_free[period, is_held] = False
            if np.isfinite(point.violation):
                starts[period] = point
            else:
                starts[period] = starts[period]._replace(state=starts[period].state.copy())
                starts[period].state[layout.controls] = settings[period]
    assert first
    return starts, *first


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
