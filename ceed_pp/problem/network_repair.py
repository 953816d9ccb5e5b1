"""Keeps a search's candidates within the network's limits, by sensitivities.

A linear model holds the sensitivity of the limited quantities to each set point, at the best
candidate so far. A candidate that the model finds infeasible is drawn into the region where the
model can be trusted, and takes a short step that meets the limits and leans towards lower cost.
Then its load flow is solved. The most promising ones that still breach a limit are corrected again
from their true state.

A step's length counts the change of the limited quantities as well as that of the set points. In
that measure few limits pull the same way, so the projection converges quickly.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.common.kernels import Repeated
from ceed_pp.problem import projection
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint, Population
from ceed_pp.problem.merit_order import least_flow_mw
from ceed_pp.problem.projection import DESCENT_LENGTH, LinearModel
from ceed_pp.problem.repair import SearchSpace
from ceed_pp.problem.scoring import ranking
from ceed_pp.problem.sensitivities import set_points_of, slopes_at

WEIGHT_OF_QUANTITIES = 3.0  # in a step's squared length, against that of the set points
MOST_MODEL_ENTRIES = 10_000_000  # set points times limited quantities
QUICK_SWEEPS, CAREFUL_SWEEPS = 3, 30
CORRECTED_ROWS, CORRECTIONS = 4, 3
# The trust region grows while candidates come out feasible, or much less infeasible.
FIRST_TRUST, LEAST_TRUST, MOST_TRUST = 0.5, 0.02, 10.0
TRUST_GROWTH, TRUST_DECAY = 1.3, 0.75
MUCH_LESS_INFEASIBLE = 0.7  # of the best violation
LONGEST_REACH = 3.0  # of a step, once flows have diverged
# A model is stale once the objective has fallen by the first share. A search that gains less than
# the second between two models has converged, and corrections no longer pay.
STALE, CONVERGED = 1e-2, 1e-3
STUCK = 0.15  # the same for the violation, while no candidate is feasible
LEAST_BATCHES = 8  # before a search can count as converged


class NetworkRepair:
    def __init__(self, evaluator: Evaluator, space: SearchSpace) -> None:
        problem = evaluator.problem
        self._evaluator, self._space = evaluator, space
        self._set_points = set_points_of(problem, space)
        axes = np.searchsorted(space.column, self._set_points.column)
        self._limited, self._band, self._size = _limited_quantities(
            evaluator, self._set_points.column
        )
        self._model: LinearModel | None = None
        self._modelled_at: OperatingPoint | None = None
        self._descending_from: OperatingPoint | None = None
        self._reach = np.full(1, np.inf)
        self._batches = self._model_due = 0
        self._trust, self._has_converged = FIRST_TRUST, False
        self._place = Repeated(
            projection.place_and_project, evaluator.fleet, self._set_points, axes
        )
        self._project = Repeated(projection.project, evaluator.fleet)
        self._update_descent = Repeated(projection.update_descent)

    def solve(
        self, positions: Floats, draws: Floats, population: Population, best: OperatingPoint | None
    ) -> None:
        """Places, repairs and scores positions. Every row ends as a true load flow."""
        self._batches += 1
        if not (self._model and best):
            self._start(positions, draws, population)
            return
        if self._is_stale(best):
            self._linearise(best, population)
        is_feasible = best.violation == 0
        if is_feasible and best is not self._descending_from and not self._has_converged:
            self._update_descent(self._model, best.state)
            self._descending_from = best
        descents = draws * (min(self._trust, 1.0) if is_feasible else 0.0)
        sweeps = QUICK_SWEEPS if is_feasible or self._has_converged else CAREFUL_SWEEPS
        self._place(
            self._model, best.state, positions, descents, self._trust, sweeps, population.states
        )
        self._evaluator.solve(population, population.every_row, draws)
        if not is_feasible:
            self._adapt_reach(population, best)
        if not self._has_converged:
            to_beat = best.objective if is_feasible else np.inf
            self._correct(population, draws, to_beat, CORRECTED_ROWS)
        self._adapt_trust(population, best)

    def _adapt_trust(self, population: Population, best: OperatingPoint) -> None:
        good_rows = np.count_nonzero(population.violation <= MUCH_LESS_INFEASIBLE * best.violation)
        needed = 2 if best.violation == 0 else 1
        factor = TRUST_GROWTH if good_rows >= needed else TRUST_DECAY
        self._trust = min(max(self._trust * factor, LEAST_TRUST), MOST_TRUST)

    def _start(self, positions: Floats, draws: Floats, population: Population) -> None:
        """Without a model. If few flows converge, the others move to a less stressed dispatch."""
        evaluator, outputs = self._evaluator, self._evaluator.problem.layout.unit_p
        evaluator.repair(self._space, positions, draws, population)
        for share in (0.5, 0.9):
            diverged = np.flatnonzero(np.isinf(population.violation))
            if len(diverged) > len(positions) / 2:
                towards_mw = self._least_flow_mw - population.states[diverged, outputs]
                population.states[diverged, outputs] += share * towards_mw
                evaluator.solve(population, diverged, draws)
        leader = ranking(population)[0]
        if np.isfinite(population.violation[leader]) and len(self._set_points.column):
            point = population.candidate(leader)
            self._linearise(point, population)
            self._correct(population, draws, np.inf, len(positions))
            self._adapt_reach(population, point)
            if np.isinf(population.violation[leader]):
                population.states[leader] = point.state
                evaluator.solve(population, np.array([leader]), draws)

    def _adapt_reach(self, population: Population, best: OperatingPoint) -> None:
        """Near voltage collapse a full step has no load flow. Such rows start again from `best`."""
        assert population.flows
        diverges = np.isinf(population.violation)
        population.flows.voltage[diverges] = best.voltage
        reach = self._reach[0]
        self._reach[0] = min(reach, LONGEST_REACH) / 3 if diverges.mean() > 0.5 else 1.2 * reach

    @cached_property
    def _least_flow_mw(self) -> Floats:
        return least_flow_mw(self._evaluator.problem)

    def _is_stale(self, best: OperatingPoint) -> bool:
        """Models come at doubling intervals, and whenever the best has become much better."""
        last = self._modelled_at
        assert last
        if last.violation:
            gain = 1 - best.violation / last.violation
            is_much_better = gain > 0.5
        else:
            gain = (last.objective - best.objective) / (abs(last.objective) or 1.0)
            is_much_better = gain > STALE
        if self._batches >= self._model_due:
            self._model_due = 2 * self._batches
            least_gain = STUCK if last.violation else CONVERGED
            self._has_converged = gain < least_gain and self._batches >= LEAST_BATCHES
            return not self._has_converged
        self._has_converged &= not is_much_better
        return is_much_better

    def _correct(self, population: Population, draws: Floats, to_beat: float, most: int) -> None:
        rows, scores = population.every_row.copy(), (population.objective, population.violation)
        for _ in range(CORRECTIONS):
            count = projection.choose_rows(*scores, to_beat, most, rows)
            if not count:
                return
            rows = rows[:count]
            self._project(self._model, rows, CAREFUL_SWEEPS, population.states)
            self._evaluator.solve(population, rows, draws)

    def _linearise(self, point: OperatingPoint, population: Population) -> None:
        set_points, count = self._set_points, len(self._set_points.column)
        kept = self._nearest_to_limits(point, population)
        slopes, gradient = self._slopes(point, self._limited[kept])
        slopes /= self._size[kept]
        responds = np.abs(slopes).max(axis=0) > 1e-4
        kept, slopes = kept[responds], slopes[:, responds]

        metric = np.eye(count) + WEIGHT_OF_QUANTITIES * slopes @ slopes.T
        factor = cholesky(metric, lower=True, check_finite=False)
        every_row = np.hstack([np.eye(count), slopes, gradient])
        directions = solve_triangular(factor, every_row, lower=True, check_finite=False)
        length = np.linalg.norm(directions, axis=0)
        directions = (directions / np.where(length > 0, length, 1.0)).astype(np.float32)
        coupling, length = directions.T @ directions, length[:-1]
        self._model = LinearModel(
            column=np.append(set_points.column, self._limited[kept]),
            low=np.append(set_points.low, self._band[kept, 0]),
            high=np.append(set_points.low + set_points.span, self._band[kept, 1]),
            scale=1 / (np.append(set_points.span, self._size[kept]) * length),
            size=1 / length,
            slopes=(slopes * length[:count, None] / length[count:]).astype(np.float32, order="C"),
            coupling=coupling[:-1, :-1].copy(),
            descent=np.outer([-DESCENT_LENGTH, 0], coupling[-1, :-1]).astype(np.float32),
            reach=self._reach,
            work=np.zeros((4, len(length)), dtype=np.float32),
        )
        self._modelled_at, self._descending_from = point, None

    def _nearest_to_limits(self, point: OperatingPoint, population: Population) -> Ints:
        """All powers, and the other quantities with least room at the point and elsewhere."""
        count = len(self._set_points.column)
        values = np.vstack([point.state[self._limited], population.states[:, self._limited]])
        room = np.minimum(values - self._band[:, 0], self._band[:, 1] - values) / self._size
        is_power = self._limited < self._evaluator.problem.layout.vm
        others = max(20 + count // 2, int(1.5 * np.count_nonzero(room[0] < 0.02)))
        order = np.lexsort((room[0] + np.fmin.reduce(room, axis=0).clip(min=-0.2), ~is_power))
        return order[: min(is_power.sum() + others, MOST_MODEL_ENTRIES // count)]

    def _slopes(self, point: OperatingPoint, columns: Ints) -> tuple[Floats, Floats]:
        """Per range of each set point: the slopes of these entries, and that of the objective."""
        problem, set_points = self._evaluator.problem, self._set_points
        weighted = np.flatnonzero(problem.weights)
        watched = np.append(columns, problem.layout.quantity + weighted)
        slopes = (slopes_at(self._evaluator, point, watched, set_points.column) * set_points.span).T
        of_columns, of_quantities = np.hsplit(slopes, [len(columns)])
        return of_columns, of_quantities @ problem.weights[weighted, None]


def _limited_quantities(evaluator: Evaluator, set_points: Ints) -> tuple[Ints, Floats, Floats]:
    """The state's columns that have a limit and are no set point, their bands, and their sizes."""
    column, low, high, _, weight = evaluator.problem.limits.enforced
    band = np.tile([-np.inf, np.inf], (evaluator.problem.layout.size, 1))
    np.maximum.at(band[:, 0], column[np.isinf(low)], high[np.isinf(low)])
    np.minimum.at(band[:, 1], column[np.isinf(high)], low[np.isinf(high)])
    band[set_points] = [-np.inf, np.inf]
    per_unit = np.ones(len(band))
    per_unit[column] = 1 / weight
    width = band[:, 1] - band[:, 0]
    size = np.where(np.isinf(width), per_unit, width.clip(0.05 * per_unit, 5 * per_unit))
    limited = np.flatnonzero(np.isfinite(band).any(axis=1))
    return limited, band[limited], size[limited]
