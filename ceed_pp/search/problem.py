"""What an optimiser sees of a dispatch: positions in a unit box, and their scores."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.arrays import Floats, rows_of
from ceed_pp.errors import option_error
from ceed_pp.search.judge import Candidate, Judge, Population
from ceed_pp.search.reach import within_reach
from ceed_pp.search.repair import Space
from ceed_pp.search.scoring import read_back
from ceed_pp.search.task import Task

MOST_RETREATS = 4
LIKELY_BAND_PU = (0.8, 1.2)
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
        self._space = _space(judge.task)
        self._population: Population | None = None
        self._best: Candidate | None = None
        self._history: list[float] = []
        self._lacks_emission = bool(judge.task.system.units.lacks_emission.any())
        self.dimension = len(self._space.column)
        self.evaluations = 0
        self.best_position = np.zeros(self.dimension)

    def sample(self, count: int) -> Floats:
        """Random positions to start from. With AC losses the first is the net's stored point."""
        task = self._judge.task
        positions = self._rng.random((count, self.dimension))
        if task.solver:
            # Neighbouring set points that differ widely drive huge reactive flows, or none at all.
            is_voltage = self._space.column >= task.layout.vm
            level = (1 - SET_POINT_SCATTER) * self._rng.random((count, 1))
            positions[:, is_voltage] = level + SET_POINT_SCATTER * positions[:, is_voltage]
            stored = task.stored_state.copy()
            if task.solver.base_converged:
                reference = np.flatnonzero(task.system.is_reference)
                stored[reference] = task.solver.base_regulator_powers()[0][reference]
            positions[0] = ((stored[self._space.column] - self._space.low) / self._space.span).clip(
                0, 1
            )
        return positions

    def evaluate(self, positions: ArrayLike) -> Scores:
        """Repair and score positions of shape (rows, dimension), as one batch of load flows."""
        points = np.ascontiguousarray(positions, dtype=np.float64)
        if (
            points.ndim != 2
            or points.shape[1] != self.dimension
            or not len(points)
            or np.isnan(points.sum())
        ):
            problem = f"positions of shape {points.shape}, or with NaN, cannot be scored"
            raise option_error(
                "algorithm", problem, f"Pass numbers of shape (rows, {self.dimension})"
            )
        if self._population is None or len(self._population.states) != len(points):
            self._population = self._judge.new_population(len(points))
        population, layout = self._population, self._judge.task.layout
        self._judge.repair(self._space, points, self._rng.random(len(points)), population)
        repaired = np.empty_like(points)
        figures = np.empty((4, len(points)))
        objective, violation = population.objective, population.violation
        leader = read_back(
            self._space, layout, population.states, objective, violation, repaired, figures
        )
        if self._best is None or (violation[leader], objective[leader]) < self._best.rank:
            self._best = population.candidate(leader)
            self.best_position = repaired[leader].copy()
        self._history.append(self._best.objective)
        self.evaluations += len(points)
        if self._lacks_emission:
            figures[3] = np.nan
        return Scores(repaired, figures[0], figures[1], figures[2], figures[3])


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
    completed = within_reach(judge, judge.as_given(best.state[None], best.voltage).candidate(0))
    return Search(completed, np.array(problem._history), problem.evaluations)


def sample_states(
    judge: Judge, count: int, centre: Floats, rng: np.random.Generator
) -> Iterator[Floats]:
    """Blocks of solved states, with each P drawn evenly within its limits and then balanced.

    A large net cannot carry most such draws, so these move towards the state `centre` until it can.
    """
    whole = _space(judge.task)
    space = rows_of(whole, whole.column < judge.task.layout.q)
    safe = (centre[space.column] - space.low) / space.span
    for rows in judge.block_sizes(count):
        positions = rng.random((rows, len(space.column)))
        for _ in range(MOST_RETREATS):
            population = judge.new_population(len(positions))
            judge.repair(space, positions, rng.random(len(positions)), population)
            has_flow = np.isfinite(population.violation)
            yield population.states[has_flow]
            if not len(positions := (positions[~has_flow] + safe) / 2):
                break


def _space(task: Task) -> Space:
    system, units, layout = task.system, task.system.units, task.layout
    ranges = np.zeros((layout.size, 2))
    ranges[: layout.q] = system.likely_window_mw
    if task.solver:
        others = np.arange(system.regulating_units, len(units))
        q_range = units.q_range_mvar[others]
        # A missing reactive limit gets the unit's size, which is wide enough in practice.
        size_mw = np.abs(units.window_mw[others]).max(axis=1, initial=0.0)
        reach_mvar = np.maximum(
            size_mw, np.where(np.isfinite(q_range), np.abs(q_range), 0).max(axis=1, initial=0.0)
        )
        ranges[layout.q + others] = q_range.clip(-reach_mvar[:, None], reach_mvar[:, None])
        set_points = task.set_point_range_pu
        ranges[layout.vm + system.grid.regulators.nodes] = np.clip(
            LIKELY_BAND_PU, set_points[:, :1], set_points[:, 1:]
        )
    column = np.flatnonzero(ranges[:, 0] < ranges[:, 1])
    return Space(column, ranges[column, 0], ranges[column, 1] - ranges[column, 0])
