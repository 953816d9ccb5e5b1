"""Which limits of which scenarios bind, and their linear model in the set points.

A scenario adds no copy of the network to the program, only a row for each limit that is the worst
of its kind. Each round screens all scenarios, and takes these rows anew at the current dispatch.
"""

from dataclasses import dataclass, field
from heapq import nlargest

import numpy as np

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.repair import SearchSpace
from ceed_pp.problem.scenarios import Scenarios
from ceed_pp.solvers.security.slopes import pair_load_slopes, pair_slopes

MEMORY = 5  # rounds for which a row stays after it last bound, so that steps do not cycle
MOST_OTHER_ROWS = 400  # besides those; rows are dense, so a solve's time grows with their cube
LEAST_PRICE = 1e-4  # of a row that binds, where a unit of power costs about 10

Pair = tuple[int, int]  # a scenario, and a place in `Scenarios.limits`


@dataclass
class Watch:
    """Follows one kind of scenarios. Those that are `waived` may breach their limits."""

    scenarios: Scenarios
    least_per_limit: int = 1  # of a limit's worst scenarios, so many get a row
    most_per_limit: int = 3  # and up to so many, if they breach it
    pairs: list[Pair] = field(default_factory=list)
    prices: Floats = field(default_factory=lambda: np.zeros(0))  # of the pairs, in the last solve
    _age: dict[Pair, int] = field(default_factory=dict)  # rounds since each last bound
    _slopes: dict[Pair, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.waived = np.zeros(self.scenarios.count, dtype=bool)
        self._is_watched = np.zeros(len(self.scenarios.limits), dtype=bool)

    def screen(self, point: OperatingPoint) -> None:
        self.excess, self.diverges = self.scenarios.screen(point)
        self._is_breached = self.excess > self.scenarios.tolerance_pu[:, None]
        self.breaches: Flags = self._is_breached.any(axis=0) | self.diverges

    @property
    def worst_excess(self) -> float:
        """Of the breaches that are not waived."""
        is_open = self.breaches & ~self.waived
        return float(self.excess[:, is_open].max(initial=0.0, where=self._is_breached[:, is_open]))

    @property
    def binding(self) -> list[Pair]:
        return [
            pair for pair, price in zip(self.pairs, self.prices, strict=True) if price > LEAST_PRICE
        ]

    def choose_pairs(self) -> None:
        """Those that bound lately, and the worst scenarios of each limit ever breached."""
        is_kept = ~(self.waived | self.diverges)
        self._is_watched |= (self._is_breached & is_kept).any(axis=1)
        self._age = {pair: age + 1 for pair, age in self._age.items() if age < MEMORY}
        self._age |= dict.fromkeys(self.binding, 0)
        bound, pairs = [pair for pair in self._age if is_kept[pair[0]]], []
        for limit in np.flatnonzero(self._is_watched).tolist():
            excess = np.where(is_kept, self.excess[limit], -np.inf)
            count = min(self.most_per_limit, len(excess))
            worst = np.argpartition(-excess, count - 1)[:count]
            worst = worst[np.argsort(-excess[worst], kind="stable")]
            worst = worst[
                self._is_breached[limit, worst] | (np.arange(count) < self.least_per_limit)
            ]
            pairs += [(each, limit) for each in worst[np.isfinite(excess[worst])].tolist()]
        others = [pair for pair in pairs if pair not in self._age]
        if len(others) > MOST_OTHER_ROWS:
            others = nlargest(MOST_OTHER_ROWS, others, key=lambda pair: self.excess[pair[::-1]])
        self.pairs = bound + others
        self.prices = np.zeros(len(self.pairs))

    def add_pairs_of(self, scenario: int) -> None:
        limits = np.flatnonzero(self._is_breached[:, scenario]).tolist()
        self.pairs = list(dict.fromkeys([*self.pairs, *((scenario, each) for each in limits)]))
        self.prices = np.zeros(len(self.pairs))

    def rows(
        self, evaluator: Evaluator, set_points: SearchSpace, point: OperatingPoint, afresh: bool
    ) -> tuple[Floats, Floats]:
        """(slopes, excess) of the pairs. Unless `afresh`, earlier slopes serve again."""
        if afresh:
            self._slopes.clear()
        if new := [pair for pair in self.pairs if pair not in self._slopes]:
            slopes = pair_slopes(evaluator, self.scenarios, set_points, point, np.array(new))
            self._slopes |= zip(new, slopes, strict=True)
        slopes = np.array([self._slopes[pair] for pair in self.pairs])
        excess = np.array([self.excess[limit, each] for each, limit in self.pairs], dtype=float)
        return slopes.reshape(len(excess), len(set_points.span)), excess

    def load_slopes(self, evaluator: Evaluator, point: OperatingPoint) -> Floats:
        """Shape (nodes, pairs): the change of each excess per unit of load, at fixed set points."""
        slopes = np.zeros((evaluator.problem.system.grid.node_count, len(self.pairs)))
        if binding := self.binding:
            found = pair_load_slopes(evaluator, self.scenarios, point, np.array(binding))
            slopes[:, self.prices > LEAST_PRICE] = found
        return slopes
