"""A limit on risk: which samples may breach a limit, and the check on fresh samples."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from ceed_pp.common.arrays import Floats, sum_by
from ceed_pp.options import RiskLimit
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.scenarios import WindScenarios
from ceed_pp.solvers.security.watch import LEAST_PRICE, Watch

BREACHES_IN_SEARCH, CHECK_TIMES = 800, 5  # samples are this many per probability, and times that
MOST_SEARCH_VALUES = 2e8  # samples times limits
CONFIDENCE = 0.99
SAFETY = 2.3  # standard errors of the search and of the check, by which the search aims lower
ROWS_PER_LIMIT = 10  # samples that are alike in their excess can differ widely in their wind
PORTIONS = 6  # in which the allowed breaches are given out


class MeasuredRisk(NamedTuple):
    probability: float
    low: float  # its confidence interval, by Clopper and Pearson
    high: float
    samples: int
    breached_most: tuple[str, ...]


class ChanceWatch(Watch):
    """Each limit gets a number of samples that may breach it: more where that saves more."""

    def __init__(self, problem: DispatchProblem, threads: int, rng: np.random.Generator) -> None:
        assert problem.risk
        risk = problem.risk.probability
        count = int(min(BREACHES_IN_SEARCH / risk, MOST_SEARCH_VALUES / len(problem.limits.et)))
        super().__init__(
            WindScenarios(problem, threads, problem.risk, count, rng),
            ROWS_PER_LIMIT,
            ROWS_PER_LIMIT,
        )
        error = math.sqrt(risk * (1 - risk) / count) * (1 + 1 / math.sqrt(CHECK_TIMES))
        self.allowed = max(int(count * (risk - SAFETY * error)), 0)
        self._quota = np.zeros(len(self.scenarios.limits), dtype=np.int64)
        self._portions = 0

    @property
    def is_given_out(self) -> bool:
        return self._portions >= PORTIONS

    def waive(self) -> None:
        """After each screen. Quotas grow by a portion, where the last solve's prices say."""
        self._apply_quotas()
        if not self.is_given_out and len(self.pairs):
            self._portions += 1
            prices = sum_by(np.array(self.pairs)[:, 1], self.prices, len(self._quota))
            self._give_out(prices, self.allowed * self._portions // PORTIONS)
        while (surplus := self.waived.sum() - self.allowed) > 0 and self._quota.any():
            self._quota -= np.ceil(self._quota * surplus / self._quota.sum()).astype(np.int64)
            self._apply_quotas()

    def _apply_quotas(self) -> None:
        self.waived = self.diverges.copy()
        for limit in np.flatnonzero(self._quota):
            quota = min(self._quota[limit], len(self.waived) - 1)
            self.waived[np.argpartition(-self.excess[limit], quota)[:quota]] = True

    def _give_out(self, prices: Floats, total: int) -> None:
        """Greedily by the saving per sample. A sample that is waived already costs nothing."""
        limits = np.flatnonzero(prices > LEAST_PRICE)
        orders = np.argsort(-self.excess[limits], axis=1, kind="stable")[:, : self.allowed + 1]
        while len(limits) and (left := total - self.waived.sum()) > 0:
            offers = []
            for limit, order in zip(limits, orders, strict=True):
                if len(places := np.flatnonzero(~self.waived[order])) > 1:
                    excess = self.excess[limit, order[places]].clip(min=-1e3)
                    saving = prices[limit] * (excess[0] - excess[1:]) / np.arange(1, len(places))
                    least = min(max(self.allowed // 100, 1), left, len(saving))
                    count = least + saving[least - 1 : self.allowed - self.waived.sum()].argmax()
                    offers.append((saving[count - 1], limit, places[min(count, left)]))
            if not offers:
                return
            _, limit, quota = max(offers)
            self._quota[limit] = quota
            self.waived[orders[limits == limit, : self._quota[limit]]] = True


def measure_risk(
    problem: DispatchProblem,
    rule: RiskLimit,
    point: OperatingPoint,
    count: int,
    threads: int,
    rng: np.random.Generator,
) -> MeasuredRisk:
    scenarios = WindScenarios(problem, threads, rule, count, rng)
    troubled, by_limit = 0, np.zeros(len(scenarios.limits))
    for solved in scenarios.blocks(point):
        is_breached = scenarios.excess_pu(solved.states) > scenarios.tolerance_pu
        troubled += int((is_breached.any(axis=1) | np.isinf(solved.violation)).sum())
        by_limit += is_breached.sum(axis=0)
    tail = (1 - CONFIDENCE) / 2
    low = betaincinv(troubled, count - troubled + 1, tail) if troubled else 0.0
    high = betaincinv(troubled + 1, count - troubled, 1 - tail) if troubled < count else 1.0
    limits, worst = scenarios.evaluator.problem.limits, np.argsort(-by_limit, kind="stable")
    rows = scenarios.limits[worst[by_limit[worst] > 0]]
    names = dict.fromkeys(
        f"{limits.limit[row]} of {limits.et[row]} {limits.element[row]}" for row in rows
    )
    return MeasuredRisk(troubled / count, float(low), float(high), count, tuple(names)[:3])
