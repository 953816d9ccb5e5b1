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
from ceed_pp.solvers.security.cuts import CUT_TOLERANCE_PU, PeriodCuts, Planes
from ceed_pp.solvers.security.discarding import SampleSelection
from ceed_pp.solvers.security.preventive import OutageSelection
from ceed_pp.solvers.security.selection import Pair

# Weights are per squared range of a set point, where a unit of power costs about 10.
LEAST_WEIGHT, MOST_WEIGHT = 0.01, 1e6  # from no effect on a step to no step at all
WEIGHT_FACTOR = 4.0  # halves a step, as a trust region does
WEIGHT_WHILE_MISSED = 1e2  # or the high price of a missed cut would pull the step far away
MARGIN_PER_ERROR = 0.3  # errors fall faster than this, so the next step ends within the limit
MARGIN_PER_LAST_ERROR = 2.0  # once steps get no shorter, errors no longer fall
MARGIN_RANGE_PU = (1e-8, 1e-4)  # from the screen's rounding to what would cost noticeably
ROUGH_WEIGHT = 10.0  # the least in a rough search, whose cuts are too coarse for long steps
MOST_EXTRA_MARGIN_PU = 3e-3  # on a large net, a cut's last error widens its margin by up to this
# Outages that conflict can keep the steps from ending. So after as many steps as a net that can be
# secured takes, the least weight grows with each, which gives a diminishing step length.
FREE_STEPS, STEP_DECAY = 10, 1.5


class PeriodSecurity:
    def __init__(
        self,
        problem: DispatchProblem,
        point: OperatingPoint,
        outages: OutageSelection | None,
        samples: SampleSelection | None = None,
    ) -> None:
        self.outages, self.samples = outages, samples
        self._selections = [selection for selection in (outages, samples) if selection]
        self._set_points = set_points_of(problem, space_of(problem))
        self._node_count = problem.system.grid.node_count
        self._weight, self._error_pu, self._steps = 0.0, np.inf, 0
        self._errors_pu: list[dict[Pair, float]] = [{} for _ in self._selections]
        self.return_to(point)

    @property
    def is_met(self) -> bool:
        return not self.misses_cuts and all(selection.is_met for selection in self._selections)

    @property
    def is_large(self) -> bool:
        return bool(self.outages and self.outages.is_large)

    @property
    def is_rough(self) -> bool:
        return any(selection.is_rough for selection in self._selections)

    @property
    def margin_pu(self) -> float:
        share = MARGIN_PER_LAST_ERROR if self.has_shortest_steps else MARGIN_PER_ERROR
        return float(np.clip(share * self._error_pu, *MARGIN_RANGE_PU))

    def next_cuts(self, is_damped: bool = True) -> PeriodCuts:
        """At the point that was screened last."""
        self._pairs = [selection.choose_pairs() for selection in self._selections]
        chosen = zip(self._selections, self._pairs, strict=True)
        parts = [selection.planes_of(pairs) for selection, pairs in chosen if pairs]
        self._planes = planes = Planes.joined(parts, len(self._point.state), self._node_count)
        self._margins_pu = np.full(len(planes.bound), self.margin_pu)
        if self.is_large:
            last_errors_pu = [
                errors_pu.get(pair, 0.0)
                for errors_pu, pairs in zip(self._errors_pu, self._pairs, strict=True)
                for pair in pairs
            ]
            self._margins_pu += np.clip(last_errors_pu, 0.0, MOST_EXTRA_MARGIN_PU)
        inside = planes._replace(bound=planes.bound - self._margins_pu)
        column, span = self._set_points.column, self._set_points.span
        weight = self._applied_weight if is_damped else 0.0
        return PeriodCuts(column, self._point.state[column], weight / span**2, inside)

    def accept(
        self, point: OperatingPoint, multipliers: Floats, slacks: Floats, may_give_up: bool
    ) -> None:
        """The step that the last cuts have led to, with their multipliers and slacks."""
        self._point, self._steps = point, self._steps + 1
        # A cut that is missed by no more than its margin still meets the limit.
        misses_pu = np.where(slacks > self._margins_pu + CUT_TOLERANCE_PU, slacks, 0.0)
        self.misses_cuts = bool(misses_pu.any())
        expected_pu = self._planes.excess_at(point.state).clip(min=-self._margins_pu)
        self._errors_pu, first = [], 0
        for selection, pairs in zip(self._selections, self._pairs, strict=True):
            cuts = slice(first, first + len(pairs))
            first = cuts.stop
            selection.screen(point)
            selection.record_multipliers(pairs, multipliers[cuts])
            # Only the rule that is missed by most gives way, since the other may just follow it.
            gives_way = may_give_up and misses_pu[cuts].max(initial=0) == misses_pu.max(initial=0)
            selection.drop_scenarios(pairs, np.where(gives_way, misses_pu[cuts], 0.0), self._decay)
            self._errors_pu.append(selection.errors_pu(pairs, expected_pu[cuts]))
        errors_pu = [error_pu for by_pair in self._errors_pu for error_pu in by_pair.values()]
        self._adapt_weight(float(max([0.0, *errors_pu])))

    @property
    def has_shortest_steps(self) -> bool:
        return self._applied_weight == MOST_WEIGHT

    def shorten_steps(self) -> None:
        self._weight = max(WEIGHT_FACTOR * self._applied_weight, LEAST_WEIGHT)

    def return_to(self, point: OperatingPoint) -> None:
        self._point, self.misses_cuts = point, False
        for selection in self._selections:
            selection.screen(point)

    def screen_the_rest(self) -> None:
        for selection in self._selections:
            selection.screen_the_rest()
        if not self.is_met:
            self.lengthen_steps()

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
        weight = max(self._weight, least * self._decay)
        if self.is_rough:
            weight = max(weight, ROUGH_WEIGHT)
        return min(weight, MOST_WEIGHT)
