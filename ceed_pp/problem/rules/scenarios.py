"""What else may befall an operating point, such as outages or other wind. Each is a load flow.

A rule of this kind has too many limits to write down. Its rows are cuts: the few limits that a
screen finds breached, linearised in the set points. `solvers/security` generates them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint, Population
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.rule import Rule
from ceed_pp.problem.sensitivities import Slopes


class Scenarios(ABC):
    """`limits` are the rows of its problem's limit table that count in a scenario."""

    def __init__(self, problem: DispatchProblem, threads: int, count: int, counts: Flags) -> None:
        self.evaluator, self.count = Evaluator(problem, threads), count
        self.limits = np.flatnonzero(counts & problem.limits.is_enforced)

    @abstractmethod
    def solve(self, point: OperatingPoint, scenarios: Ints) -> Population:
        """A row for each of these scenarios."""

    @abstractmethod
    def linearise(self, point: OperatingPoint, scenarios: Ints, watched: Ints) -> Slopes:
        """Of a row of entries for each scenario, in the set points of `point`."""

    def blocks(self, point: OperatingPoint) -> Iterator[Population]:
        """All scenarios, in batches of bounded memory."""
        for scenarios in self.evaluator.blocks_of(np.arange(self.count)):
            yield self.solve(point, scenarios)

    def excess_pu(self, states: Floats) -> Floats:
        """Shape (states, limits); NaN where a limit does not apply."""
        bounds, rows = self.evaluator.problem.limits.bounds, self.limits
        value = states[:, bounds.column[rows]]
        return np.minimum(value - bounds.low[rows], bounds.high[rows] - value) * bounds.weight[rows]

    @cached_property
    def tolerance_pu(self) -> Floats:
        bounds = self.evaluator.problem.limits.bounds
        return (bounds.tolerance * bounds.weight)[self.limits]

    def screen(self, point: OperatingPoint) -> tuple[NDArray[np.float32], Flags]:
        """(excess of shape (limits, scenarios), which scenarios diverge). NaN becomes -inf."""
        excess = np.empty((len(self.limits), self.count), dtype=np.float32)
        diverges, first = np.empty(self.count, dtype=bool), 0
        for solved in self.blocks(point):
            rows = slice(first, first := first + len(solved.states))
            excess[:, rows] = self.excess_pu(solved.states).T
            diverges[rows] = np.isinf(solved.violation)
        excess[:, diverges] = -np.inf
        return np.fmax(excess, -np.inf, out=excess), diverges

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
                by_set_point[block], by_load[block] = (
                    slopes.by_state[..., set_points],
                    slopes.by_load,
                )
        is_maximum = np.isinf(bounds.high[rows])
        per_value = np.where(is_maximum, bounds.weight[rows], -bounds.weight[rows])[:, None]
        return Slopes(by_set_point * per_value, by_load * per_value)


class ScenarioRule(Rule):
    @abstractmethod
    def scenarios(
        self, problem: DispatchProblem, threads: int, rng: np.random.Generator
    ) -> Scenarios:
        """Those by which a search is steered."""
