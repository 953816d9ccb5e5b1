"""Which limits of which scenarios become cuts.

Selection is by contingency filtering: for each limit that a screen has found breached, only its
worst scenarios get a cut, since the others are nearly always met along with them.
"""

from abc import ABC, abstractmethod
from heapq import nlargest
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import space_of
from ceed_pp.problem.rules.scenarios import Scenarios
from ceed_pp.problem.sensitivities import Slopes, set_points_of
from ceed_pp.solvers.security.cuts import Planes

MEMORY = 5  # rounds for which a cut stays after it last bound, so that steps do not cycle
LEAST_MULTIPLIER = 1e-4  # of a cut that binds, where a unit of power costs about 10
# Of a cut's largest slope. Dropping the small ones keeps a large program sparse.
NEGLIGIBLE, NEGLIGIBLE_IF_LARGE = 1e-4, 5e-3
# The same in pu, for what the whole range of a set point does.
NEGLIGIBLE_IF_LARGE_PU, NEGLIGIBLE_IF_ROUGH_PU = 3e-3, 1e-2
LARGE = 100_000  # set points times nodes

Pair = tuple[int, int]  # a scenario, and a place in `Scenarios.limits`


class Selection(ABC):
    """Of one period's scenarios of one rule. Those that are `dropped` may breach their limits."""

    least_per_limit: ClassVar[int]  # of a limit's worst scenarios, so many get a cut
    most_per_limit: ClassVar[int]  # and up to so many, if they breach it
    most_new: ClassVar[int]  # in a round; cuts are dense, so a solve's time grows quickly with them

    def __init__(self, scenarios: Scenarios, problem: DispatchProblem) -> None:
        """`problem` is that of the period itself."""
        self.scenarios, self.problem = scenarios, problem
        self.set_points = set_points_of(problem, space_of(problem))
        self.is_large = len(self.set_points.column) * problem.system.grid.node_count > LARGE
        self.dropped = np.zeros(scenarios.count, dtype=bool)
        self.binding: dict[Pair, float] = {}  # the multipliers of the last solve
        self._excess: dict[int, Floats] = {}  # by scenario, for each limit that was ever breached
        self._monitored: set[int] = set()  # of those, the ones that a kept scenario has breached
        self._age: dict[Pair, int] = {}  # rounds since a cut last bound

    def screen(self, point: OperatingPoint) -> None:
        self.point = point
        excess, self.diverges = self._screened(point)
        is_breached = excess > self.scenarios.tolerance_pu
        self.breaches_limit: Flags = np.logical_or.reduce(is_breached, axis=1)
        limits = sorted({*self._excess, *np.flatnonzero(is_breached.any(axis=0)).tolist()})
        self._excess = dict(zip(limits, excess[:, limits].T.copy(), strict=True))

    def screen_the_rest(self) -> None:  # noqa: B027
        """For a selection whose `screen` leaves out the scenarios that it expects to be met."""

    def _screened(self, point: OperatingPoint) -> tuple[NDArray[np.float32], Flags]:
        return self.scenarios.screen(point)

    @property
    def is_met(self) -> bool:
        """A scenario without a load flow has no slopes, so no search can help it."""
        return not (self.breaches_limit & ~self.dropped).any()

    @property
    def is_rough(self) -> bool:
        """Whether the answer is a compromise that is not worth polishing."""
        return False

    def excess_of(self, pairs: list[Pair]) -> Floats:
        return np.array([self._excess_at(pair) for pair in pairs], dtype=float)

    def _excess_at(self, pair: Pair) -> float:
        scenario, limit = pair
        return self._excess[limit][scenario]

    def errors_pu(self, pairs: list[Pair], expected_pu: Floats) -> dict[Pair, float]:
        """By how much the cuts of each pair have fallen short of the screen."""
        errors_pu: dict[Pair, float] = {}
        for pair, error_pu in zip(pairs, self.excess_of(pairs) - expected_pu, strict=True):
            errors_pu[pair] = min(error_pu, errors_pu.get(pair, np.inf))
        return errors_pu

    def planes_of(self, pairs: list[Pair]) -> Planes:
        """At the point that was screened last."""
        slopes, by_load = self._slopes_of(pairs)
        return Planes.through(
            self.point.state, self.excess_of(pairs), self._sparse(slopes), by_load
        )

    def _slopes_of(self, pairs: list[Pair]) -> Slopes:
        return self.scenarios.excess_slopes(self.point, np.array(pairs), self.set_points.column)

    def _sparse(self, slopes: Floats) -> sparse.csr_array:
        """From slopes in the set points to those in a whole state, without the negligible ones."""
        column, span = self.set_points.column, self.set_points.span
        per_range = np.abs(slopes * span)
        largest = per_range.max(axis=1, keepdims=True, initial=0)
        least = (NEGLIGIBLE_IF_LARGE if self.is_large else NEGLIGIBLE) * largest
        if self.is_large:
            least_pu = NEGLIGIBLE_IF_ROUGH_PU if self.is_rough else NEGLIGIBLE_IF_LARGE_PU
            least = np.minimum(np.maximum(least, least_pu), largest / 2)
        row, place = np.nonzero(per_range > least)
        shape = len(slopes), self.problem.layout.size
        return sparse.csr_array((slopes[row, place], (row, column[place])), shape=shape)

    def choose_pairs(self) -> list[Pair]:
        """Those that bound lately, and the worst scenarios of each monitored limit."""
        is_kept, worst = ~(self.dropped | self.diverges), []
        for limit, excess in self._excess.items():
            excess = np.where(is_kept, excess, -np.inf)
            breaches = int((excess > self.scenarios.tolerance_pu[limit]).sum())
            if breaches or limit in self._monitored:
                self._monitored.add(limit)
                count = min(max(breaches, self.least_per_limit), self.most_per_limit)
                scenarios = _largest(excess, count)
                worst += [(at, limit) for at in scenarios[np.isfinite(excess[scenarios])].tolist()]
        new = [pair for pair in worst if pair not in self._age]
        if len(new) > self.most_new:
            new = nlargest(self.most_new, new, key=self._excess_at)
        return [(scenario, limit) for scenario, limit in self._age if is_kept[scenario]] + new

    def record_multipliers(self, pairs: list[Pair], multipliers: Floats) -> None:
        """A pair may have several cuts."""
        self.binding = {}
        for pair, price in zip(pairs, multipliers.tolist(), strict=True):
            if price > LEAST_MULTIPLIER:
                self.binding[pair] = self.binding.get(pair, 0.0) + price
        self._age = {pair: age + 1 for pair, age in self._age.items() if age < MEMORY}
        self._age |= dict.fromkeys(self.binding, 0)

    @abstractmethod
    def drop_scenarios(self, pairs: list[Pair], misses_pu: Floats, decay: float) -> None:
        """After a solve has missed the cuts of these pairs by so much, and the next screen.

        `decay` is the factor by which late steps have been shortened.
        """


def _largest(values: Floats, count: int) -> Ints:
    """Their places, the largest first."""
    count = min(count, len(values))
    places = np.argpartition(-values, count - 1)[:count]
    return places[np.argsort(-values[places], kind="stable")]
