"""What an optimiser sees of a dispatch: positions in a unit box, and their scores."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.arrays import Floats
from ceed_pp.errors import option_error
from ceed_pp.kernels import Repeated
from ceed_pp.search.judge import Candidate, Judge, Population
from ceed_pp.search.links import space_of
from ceed_pp.search.reach import within_reach
from ceed_pp.search.repair import read_positions
from ceed_pp.search.scoring import best_row

SET_POINT_SCATTER = 0.2  # of the band, around an agent's common voltage level


class Scores(NamedTuple):
    """One entry per row. Rank by `violation` first, which is 0 if feasible, then by `objective`."""

    positions: Floats  # after repair
    objective: Floats
    violation: Floats
    cost: Floats
    emission: Floats


class Problem:
    """A dispatch as a search over the box [0, 1]^dimension.

    The coordinates are the free outputs P, then free outputs Q, then free voltage set points.
    The problem remembers the best candidate that it has scored, which becomes the result.
    """

    def __init__(self, judge: Judge, rng: np.random.Generator) -> None:
        self._judge = judge
        self._rng = rng
        self._space = space_of(judge.task)
        self._population: Population | None = None
        self._best: Candidate | None = None
        self._history: list[float] = []
        self._unknown_emission = np.nan if judge.task.system.units.lacks_emission.any() else 0.0
        self._read_positions = Repeated(read_positions)
        self.dimension = len(self._space.column)
        self.evaluations = 0
        self.best_position = np.zeros(self.dimension)

    def sample(self, count: int) -> Floats:
        """Random positions to start from. With AC losses the first is the net's stored point."""
        task, space = self._judge.task, self._space
        positions = self._rng.random((count, self.dimension))
        if task.solver:
            # Neighbouring set points that differ widely drive huge reactive flows, or none at all.
            is_voltage = space.column >= task.layout.vm
            level = (1 - SET_POINT_SCATTER) * self._rng.random((count, 1))
            positions[:, is_voltage] = level + SET_POINT_SCATTER * positions[:, is_voltage]
            stored = task.stored_state.copy()
            if task.solver.base_converged:
                reference = task.reference_units
                stored[reference] = task.solver.base_regulator_powers()[0][reference]
            positions[0] = space.position_of(stored).clip(0, 1)
        return positions

    def evaluate(self, positions: ArrayLike) -> Scores:
        """Repair and score positions of shape (rows, dimension), as one batch of load flows."""
        points = self._checked(positions)
        rows = len(points)
        if self._population is None or len(self._population.states) != rows:
            self._population = self._judge.new_population(rows)
        population = self._population
        self._judge.repair(self._space, points, self._rng.random(rows), population)

        states, layout = population.states, self._judge.task.layout
        scores = Scores(
            positions=np.empty(points.shape),
            objective=population.objective.copy(),
            violation=population.violation.copy(),
            cost=states[:, layout.cost].copy(),
            emission=states[:, layout.emission] + self._unknown_emission,
        )
        self._read_positions(self._space, states, scores.positions)
        leader = best_row(scores.violation, scores.objective)
        rank = scores.violation[leader], scores.objective[leader]
        if self._best is None or rank < self._best.rank:
            self._best = population.candidate(leader)
            self.best_position = scores.positions[leader].copy()
        self._history.append(self._best.objective)
        self.evaluations += rows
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
        """Call `problem.evaluate` on whole populations, taking all randomness from `rng`."""


class Search(NamedTuple):
    best: Candidate
    history: Floats
    evaluations: int


def run_search(judge: Judge, optimiser: Optimiser, seed: int) -> Search:
    rng = np.random.default_rng(seed)
    problem = Problem(judge, rng)
    optimiser.search(problem, rng)
    if problem._best is None:
        raise option_error(
            "algorithm", "it scored no candidate", "Call problem.evaluate in its search method"
        )
    best = problem._best
    completed = within_reach(judge, judge.one_as_given(best.state, best.voltage))
    return Search(completed, np.array(problem._history), problem.evaluations)
