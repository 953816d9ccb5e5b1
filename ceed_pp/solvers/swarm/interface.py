"""What an optimiser sees of a dispatch: positions in a unit box, and their scores."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.common.arrays import Floats
from ceed_pp.common.kernels import Repeated, one_blas_thread
from ceed_pp.common.progress import count_iteration
from ceed_pp.errors import Interrupted, option_error
from ceed_pp.network.curves import COST, EMISSION
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint, Population
from ceed_pp.problem.merit_order import merit_order_states
from ceed_pp.problem.network_repair import NetworkRepair
from ceed_pp.problem.repair import read_positions, space_of
from ceed_pp.problem.scoring import best_row
from ceed_pp.solvers.convergence_guard import convergent_point
from ceed_pp.solvers.swarm.basins import Basins

SET_POINT_SCATTER = 0.2  # of the band, around an agent's common voltage level


class Scores(NamedTuple):
    """What `Problem.evaluate` found for each row. Rank by `violation` first, then by `objective`.

    Attributes:
        positions: after repair, of shape (rows, dimension).
        objective: the value to minimise; infinite without a load flow.
        violation: the sum of all excesses over limits in per unit; 0 if feasible.
        cost: per hour; NaN without cost data.
        emission: in t/h; NaN without emission data.
    """

    positions: Floats
    objective: Floats
    violation: Floats
    cost: Floats
    emission: Floats


class Problem:
    """A dispatch as a search over the box [0, 1]^dimension.

    The coordinates are the free outputs P, free outputs Q, free voltage set points, and controls.
    The problem remembers the best candidate that it has scored, which becomes the result.
    """

    def __init__(
        self, evaluator: Evaluator, rng: np.random.Generator, repairs_network: bool = True
    ) -> None:
        self._evaluator = evaluator
        self._rng = rng
        self._space = space_of(evaluator.problem)
        self._population: Population | None = None
        self._best: OperatingPoint | None = None
        self._history: list[float] = []
        self._unknown_as_nan = evaluator.problem.unknown_as_nan
        self._weighs_cost_and_emission = not evaluator.problem.weights[EMISSION + 1 :].any()
        self._read_positions = Repeated(read_positions, self._space)
        self._network = None
        if evaluator.problem.network_limits and repairs_network:
            self._network = NetworkRepair(evaluator, self._space)
        self._basins = Basins.of(len(self._space.column), evaluator.problem.layout.size)
        self.dimension = len(self._space.column)
        self.evaluations = 0
        self.best_position = np.zeros(self.dimension)

    def sample(self, count: int) -> Floats:
        """Positions to start from.

        Args:
            count: how many.

        Returns:
            Shape (count, dimension). With AC losses the first is the net's stored operating point.
            With network limits the others are merit orders, each under more noise than the last.
        """
        problem, space = self._evaluator.problem, self._space
        positions = self._rng.random((count, self.dimension))
        if flow_solver := problem.flow_solver:
            # Neighbouring set points that differ widely drive huge reactive flows, or none at all.
            layout = problem.layout
            is_voltage = (space.column >= layout.vm) & (space.column < layout.loading)
            level = (1 - SET_POINT_SCATTER) * self._rng.random((count, 1))
            positions[:, is_voltage] = level + SET_POINT_SCATTER * positions[:, is_voltage]
            if problem.network_limits:
                merit_orders = merit_order_states(problem, count, self._rng)
                positions = space.position_of(merit_orders).clip(0, 1)
            stored = problem.stored_state.copy()
            if flow_solver.base_converged:
                reference = problem.reference_units
                stored[reference] = flow_solver.base_regulator_powers()[0][reference]
            positions[0] = space.position_of(stored).clip(0, 1)
        return positions

    def evaluate(self, positions: ArrayLike) -> Scores:
        """Repair and score positions, as one batch of load flows.

        Args:
            positions: of shape (rows, dimension). Coordinates are clipped to [0, 1].

        Returns:
            The repaired positions and their scores.

        Raises:
            InputError: if the positions have another shape, or hold NaN.
        """
        points = self._checked(positions)
        rows = len(points)
        if self._population is None or len(self._population.states) != rows:
            self._population = self._evaluator.new_population(rows)
        population = self._population
        if self._network:
            self._network.solve(points, self._rng.random(rows), population, self._best)
        else:
            self._evaluator.repair(self._space, points, self._rng.random(rows), population)

        states, layout = population.states, self._evaluator.problem.layout
        quantities = states[:, layout.quantities] * self._unknown_as_nan
        scores = Scores(
            positions=np.empty(points.shape),
            objective=population.objective.copy(),
            violation=population.violation.copy(),
            cost=quantities[:, COST],
            emission=quantities[:, EMISSION],
        )
        self._read_positions(states, scores.positions)
        leader = best_row(scores.violation, scores.objective)
        rank = scores.violation[leader], scores.objective[leader]
        if self._best is None or rank < self._best.rank:
            self._best = population.candidate(leader)
            self.best_position = scores.positions[leader].copy()
        if self._network:
            self._basins.keep(scores.positions, population)
        self._history.append(self._best.objective)
        self.evaluations += rows
        count_iteration()
        return scores

    def _checked(self, positions: ArrayLike) -> Floats:
        points = np.array(positions, dtype=np.float64, order="C")
        is_table = points.ndim == 2 and len(points) and points.shape[1] == self.dimension
        if not is_table or np.count_nonzero(np.isnan(points)):
            problem = f"positions of shape {points.shape}, or with NaN, cannot be scored"
            remedy = f"Pass numbers of shape (rows, {self.dimension})"
            raise option_error("algorithm", problem, remedy)
        return points


@runtime_checkable
class Optimiser(Protocol):
    """Anything with this method can be passed as `algorithm`."""

    def search(self, problem: Problem, rng: np.random.Generator) -> None:
        """Call `problem.evaluate` on whole populations. The best candidate scored is the result.

        Args:
            problem: the dispatch, as a search over a box.
            rng: the source of all randomness, so that a seed fixes the result.
        """


class SwarmResult(NamedTuple):
    best: OperatingPoint
    history: Floats
    evaluations: int
    basins: Floats  # (basins, layout.size): the best states that lie far apart, best first


def run_search(
    evaluator: Evaluator, optimiser: Optimiser, seed: int, repairs_network: bool = True
) -> SwarmResult:
    rng = np.random.default_rng(seed)
    problem = Problem(evaluator, rng, repairs_network)
    try:
        with one_blas_thread():
            optimiser.search(problem, rng)
    except KeyboardInterrupt:
        if problem._best is None:
            raise
        raise Interrupted(_result_of(problem, evaluator)) from None
    return _result_of(problem, evaluator)


def _result_of(problem: Problem, evaluator: Evaluator) -> SwarmResult:
    if (best := problem._best) is None:
        remedy = "Call problem.evaluate in its search method"
        raise option_error("algorithm", "it scored no candidate", remedy)
    completed = convergent_point(evaluator, evaluator.evaluate_one(best.state, best.voltage))
    history = np.array(problem._history)
    return SwarmResult(completed, history, problem.evaluations, problem._basins.ranked())
