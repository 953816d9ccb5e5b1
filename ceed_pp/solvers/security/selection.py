"""Which limits of which scenarios become cuts, and which outages cannot be secured.

Selection is by contingency filtering: for each limit that a screen has found breached, only its
worst scenarios get a cut, since the others are nearly always met along with them.

If the cuts cannot all be met, outages are given up as in Chinneck's heuristic for the maximum
feasible subsystem: those whose elastic cuts are missed by most go first.
"""

from abc import ABC, abstractmethod
from heapq import nlargest
from typing import ClassVar

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.rules.scenarios import Scenarios

MEMORY = 5  # rounds for which a cut stays after it last bound, so that steps do not cycle
LEAST_MULTIPLIER = 1e-4  # of a cut that binds, where a unit of power costs about 10
WORST_SHARE = 0.1  # of the largest miss; dropping only the worst would take a solve per outage

Pair = tuple[int, int]  # a scenario, and a place in `Scenarios.limits`


class Selection(ABC):
    """Of one period's scenarios of one rule. Those that are `dropped` may breach their limits."""

    least_per_limit: ClassVar[int]  # of a limit's worst scenarios, so many get a cut
    most_per_limit: ClassVar[int]  # and up to so many, if they breach it
    most_new: ClassVar[int]  # in a round; cuts are dense, so a solve's time grows quickly with them

    def __init__(self, scenarios: Scenarios) -> None:
        self.scenarios = scenarios
        self.dropped = np.zeros(scenarios.count, dtype=bool)
        self.binding: dict[Pair, float] = {}  # the multipliers of the last solve
        self._excess: dict[int, Floats] = {}  # by scenario, for each limit that was ever breached
        self._monitored: set[int] = set()  # of those, the ones that a kept scenario has breached
        self._age: dict[Pair, int] = {}  # rounds since a cut last bound

    def screen(self, point: OperatingPoint) -> None:
        excess, self.diverges = self.scenarios.screen(point)
        is_breached = excess > self.scenarios.tolerance_pu[:, None]
        self.breaches_limit = np.logical_or.reduce(is_breached)
        limits = sorted({*self._excess, *np.flatnonzero(is_breached.any(axis=1)).tolist()})
        self._excess = dict(zip(limits, excess[limits], strict=True))

    @property
    def is_met(self) -> bool:
        """A scenario without a load flow has no slopes, so no search can help it."""
        return not (self.breaches_limit & ~self.dropped).any()

    def excess_of(self, pairs: list[Pair]) -> Floats:
        return np.array([self._excess[limit][scenario] for scenario, limit in pairs], dtype=float)

    def breached_pairs(self, scenario: int) -> list[Pair]:
        pairs = [(scenario, limit) for limit in self._excess]
        tolerance_pu = self.scenarios.tolerance_pu[list(self._excess)]
        return [pairs[place] for place in np.flatnonzero(self.excess_of(pairs) > tolerance_pu)]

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
            new = nlargest(self.most_new, new, key=lambda pair: self._excess[pair[1]][pair[0]])
        return [pair for pair in self._age if is_kept[pair[0]]] + new

    def record_multipliers(self, pairs: list[Pair], multipliers: Floats) -> None:
        priced = zip(pairs, multipliers.tolist(), strict=True)
        self.binding = {pair: price for pair, price in priced if price > LEAST_MULTIPLIER}
        self._age = {pair: age + 1 for pair, age in self._age.items() if age < MEMORY}
        self._age |= dict.fromkeys(self.binding, 0)

    @abstractmethod
    def drop_scenarios(self, pairs: list[Pair], misses_pu: Floats, decay: float) -> None:
        """After a solve has missed the cuts of these pairs by so much, and the next screen.

        `decay` is the factor by which late steps have been shortened.
        """


class OutageSelection(Selection):
    least_per_limit, most_per_limit = 1, 3  # a limit's worst outage can change with a step
    most_new = 400  # so many keep a round on a thousand buses to some seconds

    def __init__(self, scenarios: Scenarios) -> None:
        super().__init__(scenarios)
        self._missed_before = np.zeros(0, dtype=np.int64)

    def drop_scenarios(self, pairs: list[Pair], misses_pu: Floats, decay: float) -> None:
        """One miss may be an error of the linearisation, so it takes two in a row.

        Late rounds give up more at once, so that the conflicts end before the steps do.
        """
        outages = np.array([outage for outage, _ in pairs], dtype=np.int64)
        is_worst = misses_pu > WORST_SHARE / decay * misses_pu.max(initial=0.0)
        unsecurable = np.intersect1d(outages[is_worst], self._missed_before)
        self.dropped[unsecurable] = self.breaches_limit[unsecurable]
        self._missed_before = outages[misses_pu > 0]

    def candidates_to_restore(self) -> list[int]:
        """The dropped outages that still breach a limit, the mildest first."""
        outages = np.flatnonzero(self.dropped & self.breaches_limit)
        worst_pu = np.zeros(len(outages))
        for excess in self._excess.values():
            worst_pu = np.maximum(worst_pu, excess[outages])
        return outages[np.argsort(worst_pu)].tolist()

    def restore(self, outages: list[int]) -> None:
        self.dropped[outages] = False


def _largest(values: Floats, count: int) -> Ints:
    """Their places, the largest first."""
    count = min(count, len(values))
    places = np.argpartition(-values, count - 1)[:count]
    return places[np.argsort(-values[places], kind="stable")]
