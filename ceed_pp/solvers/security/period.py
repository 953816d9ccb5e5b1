"""One period's part in constraint generation: its cuts, and the length of its steps.

Cuts hold only near their anchor. A proximal term keeps a step short, and its weight follows the
cuts' error as the damping does in the method of Levenberg and Marquardt. Each cut also aims a
little inside its limit, since a step onto a curved limit ends just beyond it.
"""

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import space_of
from ceed_pp.problem.sensitivities import set_points_of
from ceed_pp.solvers.security.cuts import CUT_TOLERANCE_PU, PeriodCuts
from ceed_pp.solvers.security.selection import Pair, Selection

# Weights are per squared range of a set point, where a unit of power costs about 10.
LEAST_WEIGHT, MOST_WEIGHT = 0.01, 1e6  # from no effect on a step to no step at all
WEIGHT_FACTOR = 4.0  # halves a step, as a trust region does
WEIGHT_WHILE_MISSED = 1e2  # or the high price of a missed cut would pull the step far away
MARGIN_PER_ERROR = 0.3  # errors fall faster than this, so the next step ends within the limit
MARGIN_PER_LAST_ERROR = 2.0  # once steps get no shorter, errors no longer fall
MARGIN_RANGE_PU = (1e-8, 1e-4)  # from the screen's rounding to what would cost noticeably
# Of a cut's largest slope. Dropping the small ones keeps a large program sparse.
NEGLIGIBLE, NEGLIGIBLE_IF_LARGE = 1e-4, 5e-3
LARGE = 100_000  # set points times nodes
# Outages that conflict can keep the steps from ending. So after as many steps as a net that can be
# secured takes, the least weight grows with each, which gives a diminishing step length.
FREE_STEPS, STEP_DECAY = 10, 1.5


class PeriodSecurity:
    def __init__(
        self, problem: DispatchProblem, selections: list[Selection], point: OperatingPoint
    ) -> None:
        self.selections, self._point = selections, point
        self._set_points = set_points_of(problem, space_of(problem))
        self._node_count = problem.system.grid.node_count
        self._weight, self._error_pu, self._steps = 0.0, np.inf, 0
        self.misses_cuts = False
        for selection in selections:
            selection.screen(point)

    @property
    def is_met(self) -> bool:
        return not self.misses_cuts and all(selection.is_met for selection in self.selections)

    @property
    def margin_pu(self) -> float:
        share = MARGIN_PER_LAST_ERROR if self.has_shortest_steps else MARGIN_PER_ERROR
        return float(np.clip(share * self._error_pu, *MARGIN_RANGE_PU))

    def next_cuts(self, is_damped: bool = True) -> PeriodCuts:
        """At the point that was screened last."""
        self._pairs = [selection.choose_pairs() for selection in self.selections]
        cuts = self._no_cuts(self._applied_weight if is_damped else 0.0)
        for selection, pairs in zip(self.selections, self._pairs, strict=True):
            cuts = cuts.joined(self.cuts_of(selection, pairs))
        self._cuts = cuts
        return cuts

    def cuts_of(self, selection: Selection, pairs: list[Pair]) -> PeriodCuts:
        column, _, span = self._set_points
        listed = np.array(pairs, dtype=np.int64).reshape(-1, 2)
        slopes, by_load = selection.scenarios.excess_slopes(self._point, listed, column)
        share = NEGLIGIBLE_IF_LARGE if len(column) * self._node_count > LARGE else NEGLIGIBLE
        per_range = np.abs(slopes * span)
        slopes[per_range < share * per_range.max(axis=1, keepdims=True, initial=0.0)] = 0.0
        excess = selection.excess_of(pairs) + self.margin_pu
        return self._no_cuts(0.0)._replace(slopes=slopes, excess=excess, by_load=by_load)

    def accept(
        self, point: OperatingPoint, multipliers: Floats, slacks: Floats, may_give_up: bool
    ) -> None:
        """The step that the last cuts have led to, with their multipliers and slacks."""
        margin_pu = self.margin_pu  # that of the cuts, before this step changes it
        self._point, self._steps = point, self._steps + 1
        # A cut that is missed by no more than its margin still meets the limit.
        misses_pu = np.where(slacks > margin_pu + CUT_TOLERANCE_PU, slacks, 0.0)
        self.misses_cuts = bool(misses_pu.any())
        true_pu, first = np.empty(len(slacks)), 0
        for selection, pairs in zip(self.selections, self._pairs, strict=True):
            cuts = slice(first, first := first + len(pairs))
            selection.screen(point)
            selection.record_multipliers(pairs, multipliers[cuts])
            # Only the rule that is missed by most gives way, since the other may just follow it.
            gives_way = may_give_up and misses_pu[cuts].max(initial=0) == misses_pu.max(initial=0)
            selection.drop_scenarios(pairs, misses_pu[cuts] * gives_way, self._decay)
            true_pu[cuts] = selection.excess_of(pairs)
        expected_pu = self._cuts.excess_at(point.state).clip(min=0) - margin_pu
        self._adapt_weight(float((true_pu - expected_pu).max(initial=0.0)))

    @property
    def has_shortest_steps(self) -> bool:
        return self._applied_weight == MOST_WEIGHT

    def shorten_steps(self) -> None:
        self._weight = max(WEIGHT_FACTOR * self._applied_weight, LEAST_WEIGHT)

    def lengthen_steps(self) -> None:
        """For when the scenarios that count have changed, and the point must move again."""
        self._weight, self._error_pu = self._weight / WEIGHT_FACTOR**2, np.inf
        self._steps = min(self._steps, FREE_STEPS)

    def _adapt_weight(self, error_pu: float) -> None:
        """Steps get shorter while the cuts' error does not halve, and longer once it vanishes."""
        if error_pu <= CUT_TOLERANCE_PU:
            self._weight /= WEIGHT_FACTOR
        elif error_pu > self._error_pu / 2 and not self.misses_cuts:
            self.shorten_steps()
        self._error_pu = error_pu

    @property
    def _decay(self) -> float:
        return STEP_DECAY ** max(self._steps + 1 - FREE_STEPS, 0)

    @property
    def _applied_weight(self) -> float:
        least = LEAST_WEIGHT if self._steps >= FREE_STEPS else 0.0
        if self.misses_cuts:
            least = WEIGHT_WHILE_MISSED
        return min(max(self._weight, least * self._decay), MOST_WEIGHT)

    def _no_cuts(self, weight: float) -> PeriodCuts:
        column, _, span = self._set_points
        slopes, by_load = np.zeros((0, len(column))), np.zeros((0, self._node_count))
        anchor = self._point.state[column]
        return PeriodCuts(column, anchor, weight / span**2, slopes, np.zeros(0), by_load)
