"""The way from any horizon to its verdict. A dispatch is a horizon of one period.

1. A strategy finds the best answer in the intact net: start, discrete choices, continuous solve.
2. Constraint generation moves it until it also withstands the outages and the wind.
3. Verification asks every rule, however the search has ended.
"""

from dataclasses import dataclass

import numpy as np

from ceed_pp.common.progress import logger, stage
from ceed_pp.errors import Interrupted
from ceed_pp.options import Options
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.rules.minimum_times import committed
from ceed_pp.problem.rules.scenarios import ScenarioRule
from ceed_pp.problem.rules.storage import Storage
from ceed_pp.problem.verdict import Verdict, verify
from ceed_pp.solvers.point_search import PointSearch
from ceed_pp.solvers.relaxations.lower_bound import BINDING, LowerBound
from ceed_pp.solvers.schedule.search import JointSearch
from ceed_pp.solvers.schedule.separate import SeparateSearch, is_separable
from ceed_pp.solvers.security.search import SecuritySearch
from ceed_pp.solvers.strategy import StopReason, Strategy


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    stop_reason: StopReason
    strategy: Strategy

    @property
    def answer(self) -> Answer:
        return self.verdict.answer

    @property
    def security_cost(self) -> float | None:
        """A secure answer is one of the intact net too, so it never costs less than the best."""
        intact, rules = self.strategy.best, self.answer.horizon.rules
        if not (intact and any(isinstance(rule, ScenarioRule) for rule in rules)):
            return None
        return self.answer.objective - min(intact.objective, self.answer.objective)

    @property
    def commitment_gap(self) -> float | None:
        if not self.answer.is_feasible:
            return None
        bound = LowerBound.proved(self.strategy.commitment_bound, "")
        return bound.below(self.answer.objective).gap_of(self.answer.objective)

    def lower_bound(self) -> LowerBound:
        if self.strategy.options.lower_bound is False:
            return LowerBound(None, "it was not asked for")
        if not self.answer.is_feasible:
            return LowerBound(None, "no feasible dispatch was found")
        with stage("lower bound"):
            value, reason = self.strategy.lower_bound(self.answer).below(self.answer.objective)
        if value is not None and self.security_cost is not None and BINDING not in reason:
            reason += " of the intact net"
        return LowerBound(value, reason)


def solve(
    horizon: Horizon,
    options: Options,
    time_limit_s: float = np.inf,
    warm_start: OperatingPoint | None = None,
    is_quick: bool = False,
    needs_prices: bool = True,
) -> Outcome:
    """Ctrl-C raises `Interrupted` with the outcome so far, if there is an answer by then.

    The last three are for a single point, as in `PointSearch`.
    """
    intact, security = horizon.without(ScenarioRule), None
    has_scenarios = len(intact.rules) < len(horizon.rules)
    strategy: Strategy
    if len(intact) == 1 and not any(rule.looks_back for rule in intact.rules):
        strategy = PointSearch(intact, options, warm_start, is_quick, needs_prices)
    elif is_separable(horizon):
        strategy = SeparateSearch(horizon, options, time_limit_s)
    else:
        strategy = JointSearch(intact, options, time_limit_s)
    try:
        answer = _in_horizon(strategy.run(), horizon)
        if not has_scenarios:
            return _outcome(verify(answer, options), strategy)
        security = SecuritySearch(answer, strategy)
        with stage("security"):
            return _outcome(security.run(), strategy)
    except KeyboardInterrupt:
        if strategy.best is None:
            raise
    strategy.note_limit(StopReason.INTERRUPTED)
    if has_scenarios:  # their check takes a while
        logger.warning("Checking the best answer so far. Ctrl-C again discards it.")
    so_far = security.answer if security else _in_horizon(strategy.best, horizon)
    raise Interrupted(_outcome(verify(so_far, options), strategy))


def _in_horizon(answer: Answer, horizon: Horizon) -> Answer:
    """Under all the limits and rules that were asked for, whichever of them its solver knew."""
    storage = answer.horizon.rule(Storage)  # it has the directions that were chosen
    horizon = committed(horizon, answer.horizon.on)
    return answer.judged_by(horizon.with_rule(storage) if storage else horizon)


def _outcome(verdict: Verdict, strategy: Strategy) -> Outcome:
    if not all(verdict.feasible_by_period):
        reason = StopReason.NOT_FEASIBLE
    elif verdict.answer.is_optimum:
        reason = StopReason.CONVERGED
    else:
        reason = StopReason.STALLED
    reason = StopReason.first_of(strategy.cut_short_by, reason)
    return Outcome(verdict, reason, strategy)
