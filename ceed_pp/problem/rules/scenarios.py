"""Scenarios of an operating point, such as outages or samples of the wind. Each is a load flow.

A rule of this kind has too many limits to write down. Its rows are cuts: the few limits that a
screen finds breached, linearised in the set points. `solvers/security` generates them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ceed_pp.common.arrays import Flags, Floats, Ints, rows_of
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint, Population
from ceed_pp.problem.limits import ForbiddenIntervals
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.rule import Rule
from ceed_pp.problem.scoring import measure_excess
from ceed_pp.problem.sensitivities import Slopes


class Scenarios(ABC):
    """`limits` are the rows of its problem's limit table that count in a scenario."""

    def __init__(self, problem: DispatchProblem, threads: int, count: int, counts: Flags) -> None:
        self.evaluator, self.count = Evaluator(problem.unmeasured(), threads), count
        self.limits = np.flatnonzero(counts & problem.limits.is_enforced)

    @abstractmethod
    def solve(self, point: OperatingPoint, scenarios: Ints) -> Population:
        """A row for each of these scenarios."""

    @abstractmethod
    def linearise(self, point: OperatingPoint, scenarios: Ints, watched: Ints) -> Slopes:
        """Of a row of entries for each scenario, in the set points of `point`."""

    def blocks(self, point: OperatingPoint, chosen: Ints | None = None) -> Iterator[Population]:
        """These scenarios, or else all, in batches of bounded memory."""
        for block in self.evaluator.blocks_of(np.arange(self.count) if chosen is None else chosen):
            yield self.solve(point, block)

    @cached_property
    def bounds(self) -> ForbiddenIntervals:
        return rows_of(self.evaluator.problem.limits.bounds, self.limits)

    def label(self, limit: int | np.integer) -> str:
        return self.evaluator.problem.limits.label(self.limits[limit])

    def excess_pu(self, states: Floats) -> Floats:
        """Shape (states, limits); -inf where a limit does not apply."""
        excess = np.empty((len(states), len(self.limits)))
        measure_excess(self.bounds, states, excess)
        return excess

    @cached_property
    def tolerance_pu(self) -> Floats:
        return self.bounds.tolerance * self.bounds.weight

    def screen(
        self, point: OperatingPoint, chosen: Ints | None = None
    ) -> tuple[NDArray[np.float32], Flags]:
        """(excess of shape (scenarios, limits), which scenarios diverge and so have none)."""
        count = self.count if chosen is None else len(chosen)
        excess = np.empty((count, len(self.limits)), dtype=np.float32)
        diverges, first = np.empty(count, dtype=bool), 0
        for solved in self.blocks(point, chosen) if count else ():
            rows = slice(first, first + len(solved.states))
            first = rows.stop
            excess[rows], diverges[rows] = self.excess_pu(solved.states), np.isinf(solved.violation)
        excess[diverges] = -np.inf
        return excess, diverges

    def excess_slopes(self, point: OperatingPoint, pairs: Ints, set_points: Ints) -> Slopes:
        """In these set points. `pairs` has a row for each excess: its scenario, and its limit."""
        problem = self.evaluator.problem
        bounds, rows = problem.limits.bounds, self.limits[pairs[:, 1]]
        by_set_point = np.empty((len(pairs), len(set_points)))
        by_load = np.empty((len(pairs), problem.system.grid.node_count))
        # Scenarios with equally many limits make one batch.
        counts = np.bincount(pairs[:, 0])[pairs[:, 0]]
        order = np.argsort(pairs[:, 0], kind="stable")
        for count in np.unique(counts).tolist():
            batch = order[counts[order] == count].reshape(-1, count)
            for block in self.evaluator.blocks_of(batch):
                slopes = self.linearise(point, pairs[block[:, 0], 0], bounds.column[rows[block]])
                by_set_point[block] = slopes.by_state[..., set_points]
                by_load[block] = slopes.by_load
        per_value = bounds.excess_per_value[rows, None]
        return Slopes(by_set_point * per_value, by_load * per_value)


class ScenarioRule(Rule):
    """Its limits are those of `Scenarios`, so it has no rows of its own."""
