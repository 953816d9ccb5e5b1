"""Which wind samples may breach a limit: the scenario approach with sampling and discarding.

A chance constraint is met by keeping all limits in a set of samples, of which a share is discarded.
The removal is greedy: a limit's worst samples go where the cuts' multipliers promise most saving.
Multipliers change as the dispatch moves, so the share is discarded in several stages.
"""

import math

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.scenarios import Scenarios
from ceed_pp.problem.rules.wind_risk import CHECK_TIMES
from ceed_pp.solvers.security.selection import Pair, Selection

STANDARD_ERRORS = 2.3  # by which the search aims below the limit, so that 99 % of checks pass
STAGES = 6  # each takes a round, and lets the multipliers follow the dispatch
LEAST_BATCH = 0.01  # of the budget; single samples would make the saving per sample noisy
TIGHTENING = 0.85  # of the budget after a failed check: about four standard errors
MOST_MISSES = 3  # solves that miss cuts with the whole budget spent, which a far step can cause


class SampleSelection(Selection):
    least_per_limit = most_per_limit = 10  # samples with like excess can differ widely in wind
    most_new = 150  # those of 15 limits, which is more than bind where a limit can be met

    def __init__(self, scenarios: Scenarios, problem: DispatchProblem, probability: float) -> None:
        super().__init__(scenarios, problem)
        error = math.sqrt(probability * (1 - probability) / scenarios.count)
        error *= 1 + 1 / math.sqrt(CHECK_TIMES)  # of the search, and of the check
        self._budget = max(int(scenarios.count * (probability - STANDARD_ERRORS * error)), 0)
        self._quota: dict[int, int] = {}  # by limit, how many of its worst samples are discarded
        self._stage = self._misses = 0

    @property
    def is_met(self) -> bool:
        """While cuts bind and stages are left, discarding more would still save."""
        return super().is_met and not (self.binding and self._stage < STAGES)

    @property
    def is_out_of_reach(self) -> bool:
        return self._misses > MOST_MISSES

    def tighten(self) -> None:
        self._budget = int(TIGHTENING * self._budget)
        self._keep_to_budget()

    def drop_scenarios(self, pairs: list[Pair], misses_pu: Floats, decay: float) -> None:
        if self._stage == STAGES and misses_pu.any():
            self._misses += 1
        if self._stage < STAGES and pairs:
            # Where the cuts cannot be met, keeping some of the budget back saves nothing.
            self._stage = STAGES if misses_pu.any() else self._stage + 1
            self._apply_quotas()
            self._raise_quotas(self._budget * self._stage // STAGES)
        self._keep_to_budget()

    def _apply_quotas(self) -> None:
        self.dropped = self.diverges.copy()
        for limit, quota in self._quota.items():
            self.dropped[np.argpartition(-self._excess[limit], quota)[:quota]] = True

    def _keep_to_budget(self) -> None:
        """The limits' worst samples overlap less after a step, so all quotas may have to shrink."""
        self._apply_quotas()
        while (surplus := self.dropped.sum() - self._budget) > 0 and any(self._quota.values()):
            share = surplus / sum(self._quota.values())
            for limit, quota in self._quota.items():
                self._quota[limit] = max(quota - math.ceil(quota * share), 0)
            self._apply_quotas()

    def _raise_quotas(self, total: int) -> None:
        """Until so many samples are discarded. One that is discarded already costs nothing."""
        price: dict[int, float] = {}
        for (_, limit), multiplier in self.binding.items():
            price[limit] = price.get(limit, 0.0) + multiplier
        worst = {
            limit: np.argsort(-self._excess[limit], kind="stable")[: self._budget + 1]
            for limit in price
        }
        while (left := total - int(self.dropped.sum())) > 0:
            offers = []
            for limit, samples in worst.items():
                if len(kept := np.flatnonzero(~self.dropped[samples])) > 1:
                    relief, count = self._best_batch(self._excess[limit][samples[kept]], left)
                    offers.append((price[limit] * relief, limit, int(kept[min(count, left)])))
            if not offers:
                return
            _, limit, quota = max(offers)
            self._quota[limit] = quota
            self.dropped[worst[limit][:quota]] = True

    def _best_batch(self, excess_pu: Floats, left: int) -> tuple[float, int]:
        """From a limit's falling excesses: (the most relief per discarded sample, how many go)."""
        excess_pu = excess_pu.clip(min=np.finfo(np.float32).min / 2)
        relief = (excess_pu[0] - excess_pu[1:]) / np.arange(1, len(excess_pu))
        least = min(max(int(LEAST_BATCH * self._budget), 1), left, len(relief))
        count = least + int(relief[least - 1 : self._budget - self.dropped.sum()].argmax())
        return float(relief[count - 1]), count
