"""Whole steps for taps and shunts: the continuous optimum, rounded, and then its neighbours."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint, best_of
from ceed_pp.problem.horizon import Horizon, PointEvaluator
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.solvers.local.continuous import NEARLY_FEASIBLE
from ceed_pp.solvers.local.solve import LocalSolution, solve_locally
from ceed_pp.solvers.relaxations.lower_bound import OPTIMAL_GAP
from ceed_pp.solvers.relaxations.underestimate import size_of

CLOSE_ENOUGH = 5e-6  # relative distance from the continuous optimum
QUICK_GAP = 1e-3  # likewise, in a quick search
WORTH_A_STEP = 2e-4  # of the objective
ROUNDINGS = 64
MOST_NODE_SOLVES = 6000  # neighbours that are tried, times the net's nodes
LEAST_SOLVES = 8
ON_A_STEP = 1e-3  # so near, a setting is whole already

# Called with the starts, the controls' ranges by period, and whether the program is elastic.
RelaxedSolve = Callable[[list[OperatingPoint], Floats, bool], LocalSolution]


class Rounded(NamedTuple):
    starts: list[OperatingPoint]  # by period, on whole steps
    relaxed_settings: Floats  # (periods, controls): those of the continuous optimum
    relaxed_objective: float


def search_steps(
    evaluator: PointEvaluator,
    start: OperatingPoint,
    box_mw: Floats,
    descend: Callable[[OperatingPoint], LocalSolution],
    is_quick: bool = False,
) -> None:
    """`descend` solves with a point's steps held, and keeps the best that it finds.

    A search that `is_quick` first tries roundings of all settings at once. It tries neighbours only
    for as long as it has no feasible steps.
    """
    problem = evaluator.problem
    solved: dict[tuple[bytes, bool], LocalSolution] = {}

    def solve(starts: list[OperatingPoint], boxes: Floats, elastic: bool) -> LocalSolution:
        if (key := (boxes.tobytes(), elastic)) not in solved:  # both roundings start alike
            solved[key] = solve_locally(
                evaluator,
                starts[0],
                box_mw,
                control_box=boxes[0],
                elastic=elastic,
                stay_nearby=is_quick and not elastic,
            )
        return solved[key]

    if is_quick:
        relaxed = solve([start], problem.system.controls.elements.band[None], False)
        if relaxed.has_prices:
            least = relaxed.claimed_objective
            best = descend(_best_rounding(evaluator, relaxed, start)).candidate
            if best.violation == 0 and best.objective - least <= QUICK_GAP * abs(least):
                return
    rounded = round_by_halves(evaluator.horizon, [start], solve)
    on_steps = evaluator.evaluate_one(rounded.starts[0].state, rounded.starts[0].voltage)
    best = descend(on_steps if np.isfinite(on_steps.violation) else start).candidate
    if is_quick and np.isinf(rounded.relaxed_objective):  # no settings at all are feasible
        return
    controls = problem.layout.controls
    tried = {best.state[controls].tobytes()}
    solves_left = max(MOST_NODE_SOLVES // problem.system.grid.node_count, LEAST_SOLVES)
    while solves_left > 0:
        is_close = best.objective - rounded.relaxed_objective <= _negligible(problem, best)
        if best.violation == 0 and (is_close or is_quick):
            return
        neighbours = _neighbours(problem, best, rounded.relaxed_settings[0])
        untried = (state for state in neighbours if state[controls].tobytes() not in tried)
        if (state := next(untried, None)) is None:
            return
        tried.add(state[controls].tobytes())
        solves_left -= 1
        moved = evaluator.evaluate_one(state, best.voltage)
        if np.isfinite(moved.violation):
            found = descend(moved)
            best = best_of(best, found.candidate)
            solves_left -= found.refits


def _negligible(problem: DispatchProblem, point: OperatingPoint) -> float:
    """Steps move only a small part of a cost, but all of a quantity such as a voltage deviation."""
    weighted = problem.weights * point.state[problem.layout.quantities]
    of_measured = np.abs(weighted[problem.quantities.place_of["loss"] + 1 :]).sum()
    return CLOSE_ENOUGH * size_of(point.objective) + OPTIMAL_GAP * of_measured


def _best_rounding(
    evaluator: Evaluator, relaxed: LocalSolution, start: OperatingPoint
) -> OperatingPoint:
    """Randomised rounding of the continuous settings, judged by one batch of load flows.

    The steps of the start stay if they do nearly as well, which spares the tap changers.
    """
    point, problem = relaxed.candidate, evaluator.problem
    count = problem.system.controls.stepped
    steps = slice(problem.layout.control, problem.layout.control + count)
    settings = relaxed.formulations[0].controls.settings_at(relaxed.optimum.x)[:count]
    states = np.tile(point.state, (ROUNDINGS, 1))
    states[:, steps] = np.floor(settings + np.random.default_rng(0).random((ROUNDINGS, count)))
    states[0, steps], states[1, steps] = start.state[steps], settings
    solved = evaluator.evaluate(states, point.voltage)
    solved.objective[0] -= WORTH_A_STEP * abs(solved.objective[0])
    row = np.lexsort((solved.objective, solved.violation))[0]
    return evaluator.rescored(solved.candidate(row)) if solved.violation[row] < np.inf else start


def round_by_halves(horizon: Horizon, starts: list[OperatingPoint], solve: RelaxedSolve) -> Rounded:
    """A diving heuristic, which puts all taps and shunts on whole steps.

    After each solve, the half of a period's free controls that lie nearest to a step are held
    there, so that the others can make up for the rounding.
    """
    controls, layout = horizon.periods[0].system.controls, horizon.layout
    boxes = np.tile(controls.elements.band, (len(horizon), 1, 1))
    is_free = np.tile(np.arange(len(controls)) < controls.stepped, (len(horizon), 1))
    rounded, starts, is_elastic = None, list(starts), False
    while is_free.any():
        solution = solve(starts, boxes, is_elastic)
        if not (solution.optimum.is_optimal or is_elastic):
            solution = solve(starts, boxes, True)
            is_elastic = solution.claimed_violation > NEARLY_FEASIBLE  # narrower ranges cannot help
        x = np.nan_to_num(solution.optimum.x)
        settings = np.array([point.controls.settings_at(x) for point in solution.formulations])
        if rounded is None:
            rounded = Rounded(starts, settings, solution.claimed_objective)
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
    assert rounded
    return rounded._replace(starts=starts)


def _neighbours(
    problem: DispatchProblem, point: OperatingPoint, wanted: Floats
) -> Iterator[Floats]:
    """One control one step away. Those that come nearest to the `wanted` settings are first."""
    controls, first = problem.system.controls, problem.layout.control
    steps = point.state[first : first + controls.stepped, None] + [-1, 1]
    low, high = np.hsplit(controls.elements.band[: controls.stepped], 2)
    control, side = np.nonzero((low <= steps) & (steps <= high))
    for move in np.argsort(np.abs(steps[control, side] - wanted[control]), kind="stable"):
        state = point.state.copy()
        state[first + control[move]] = steps[control[move], side[move]]
        yield state
