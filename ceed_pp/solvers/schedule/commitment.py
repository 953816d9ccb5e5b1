"""Which units run and which way stores work, by a decomposition in the manner of Benders.

The master problem is the mixed-integer program with a linear network. The subproblem is the
continuous program under the master's choices, and gives the next master its rows:

- Without a load flow they are tangents of the loss, so this is outer approximation, and the
  master's bound holds.
- With AC losses they are the flow's sensitivities, and a feasibility cut for each failing period.
  These are estimates, so the master's bound is one too.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.common.progress import logger
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.program import ONE
from ceed_pp.problem.rules.minimum_times import committed, whenever_allowed
from ceed_pp.problem.rules.storage import Storage
from ceed_pp.solvers.highs import MilpResult, solve_milp
from ceed_pp.solvers.local.continuous import moved_points
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.relaxations.underestimate import size_of
from ceed_pp.solvers.schedule.commitment_milp import CommitmentMilp, NetworkRow
from ceed_pp.solvers.schedule.linear_network import feasibility_cuts, linearised, plain_balance
from ceed_pp.solvers.schedule.subproblem import HIGH_RULE_WEIGHT, solve_smooth
from ceed_pp.solvers.strategy import StopReason, Strategy

MOST_ROUNDS = 20  # against cycling; the stop reason tells if it is reached
FEW_CHOICES = 400  # up to so many binaries, HiGHS closes the gap in seconds
TIGHT_GAP = 1e-7  # for those, which is the accuracy of the continuous solve
PRACTICAL_GAP = 2e-4  # for more, where a closer proof takes minutes
LINEARISED_GAP = 3e-3  # for more on an AC net, where the linear network errs by about so much
ELASTIC_GAP = 1e-4  # a least violation only has to show the cause
SAME_MW = 1e-4  # outputs this near to earlier ones give no new breakpoint
# Fix and optimise: after so many rounds of a large AC commitment, the units that run stay on,
# except this near to a failing period. Otherwise each new commitment fails somewhere else.
FREE_ROUNDS, NEAR_H = 2, 2.0
# Of the time that is left, the master's. An AC commitment needs several rounds.
AC_TIME_SHARE, TIME_SHARE = 1 / 3, 0.9


class _Choice(NamedTuple):
    horizon: Horizon
    p_mw: Floats
    is_elastic: bool  # the master has no feasible point, and this is its least violation

    @property
    def key(self) -> bytes:
        storage = self.horizon.rule(Storage)
        return np.append(self.horizon.on, storage.direction if storage else []).tobytes()


class CommitmentSearch:
    """It offers each schedule to the `strategy`, and keeps to its time limit."""

    def __init__(self, strategy: Strategy, relaxed: LocalSolution) -> None:
        horizon = strategy.horizon
        self._strategy, self._horizon = strategy, horizon
        self._is_ac, self._size = horizon.periods[0].is_ac, size_of(relaxed.objective)
        per_period = horizon.timing.can_stop.sum() + len(horizon.timing.stores.unit)
        self._is_large = len(horizon) * per_period > FEW_CHOICES
        self._gap = TIGHT_GAP
        if self._is_large:
            self._gap = LINEARISED_GAP if self._is_ac else PRACTICAL_GAP
        self._relaxed = self._last = relaxed
        self._best: LocalSolution | None = None
        self._rows: list[NetworkRow] = []
        self._breakpoints_mw = np.zeros((0, *horizon.on.shape))
        self._tried: list[bytes] = []
        self._was_interrupted = False
        self.bound = -np.inf

    def run(self, incumbent: LocalSolution | None) -> LocalSolution:
        """`incumbent` is a schedule to beat."""
        self._best = incumbent
        try:
            if self._misjudges_stops:
                self._best = self._all_on
                self._strategy.offer(self._best)
            self._iterate()
        except KeyboardInterrupt:
            self._was_interrupted = True
        best = self._conclude()
        if self._was_interrupted:
            raise KeyboardInterrupt
        return best

    @property
    def _misjudges_stops(self) -> bool:
        """A linearised loss does not show how much a unit's stop adds to the true one."""
        problem = self._horizon.periods[0]
        weighs_loss = problem.weights[problem.quantities.place_of["loss"]] > 0
        return bool(self._is_ac and weighs_loss and self._horizon.timing.can_stop.any())

    @cached_property
    def _all_on(self) -> LocalSolution:
        horizon = committed(self._horizon, whenever_allowed(self._horizon))
        return solve_smooth(horizon, self._relaxed.points, with_directions=True)

    def _iterate(self) -> None:
        for _ in range(MOST_ROUNDS):
            if not (choice := self._solve_master()):
                return
            starts = moved_points(choice.horizon, self._last, choice.p_mw)
            self._keep(solve_smooth(choice.horizon, starts, rule_weight=HIGH_RULE_WEIGHT))
            if self._is_done(choice) or self._was_interrupted or self._strategy.is_out_of_time():
                return
            self._add_breakpoints_and_cuts(choice)
        self._strategy.note_limit(StopReason.ITERATION_LIMIT)

    def _solve_master(self) -> _Choice | None:
        """None if the time is up before HiGHS has a commitment."""
        rows, fixed_on = self._network_rows(), self._fixed_commitment()
        milp, found = self._solve_milp(rows, fixed_on, elastic=False)
        if found.is_infeasible:
            milp, found = self._solve_milp(rows, fixed_on, elastic=True)
        elif found.x is not None and fixed_on is False:  # with fixed units it is no bound
            bound = found.bound / milp.scale
            self.bound = bound if self._is_ac else max(self.bound, bound)
        if found.x is None:
            return None
        p_mw = found.x[milp.p] * self._horizon.base_mva
        return _Choice(milp.horizon_at(found.x), p_mw, milp.elastic)

    def _solve_milp(
        self, rows: list[NetworkRow], fixed_on: Flags | bool, elastic: bool
    ) -> tuple[CommitmentMilp, MilpResult]:
        milp = CommitmentMilp(
            self._horizon, rows, self._breakpoints_mw, self._size, elastic, fixed_on
        )
        start, is_decided = None, milp.on != ONE
        if self._best and self._best.is_feasible and is_decided.any():
            start = milp.on[is_decided], self._best.horizon.on[is_decided].astype(float)
        gap = max(self._gap, ELASTIC_GAP) if elastic else self._gap
        seconds = self._strategy.seconds_left() * (AC_TIME_SHARE if self._is_ac else TIME_SHARE)
        found = solve_milp(milp.program, gap, seconds, start)
        self._was_interrupted |= found.was_interrupted
        if found.ran_out_of_time:
            self._strategy.note_limit(StopReason.TIME_LIMIT)
        return milp, found

    def _network_rows(self) -> list[NetworkRow]:
        """All rows are kept, except the AC balances, which hold only near the last schedule."""
        if self._is_ac and np.isfinite(self._last.violation):
            balances, branches = linearised(self._last)
            self._rows += branches
            return self._rows + balances
        if self._horizon.periods[0].losses != "none" or not self._rows:
            self._rows += plain_balance(self._horizon, np.nan_to_num(self._last.p_mw))
        return self._rows

    def _fixed_commitment(self) -> Flags | bool:
        if not (self._is_ac and self._is_large and len(self._tried) >= FREE_ROUNDS):
            return False
        start_h = self._horizon.start_h
        failing_h = start_h[[point.violation > 0 for point in self._last.points]]
        distance_h = np.abs(start_h[:, None] - failing_h).min(axis=1, initial=np.inf)
        return self._last.horizon.on & (distance_h[:, None] > NEAR_H)

    def _keep(self, found: LocalSolution) -> None:
        logger.debug("commitment: violation %.1e, objective %.8g", *found.rank)
        self._last = found
        if not self._best or found.rank < self._best.rank:
            self._best = found
        self._strategy.offer(found)

    def _is_done(self, choice: _Choice) -> bool:
        assert self._best
        if not self._best.is_feasible:
            return choice.is_elastic and not self._is_ac  # then no commitment is feasible
        if self._best.objective - self.bound <= 2 * self._gap * self._size:
            return True
        moves_mw = np.abs(self._breakpoints_mw - choice.p_mw).max(axis=(1, 2))
        if choice.key in self._tried and (self._is_ac or moves_mw.min() < SAME_MW):
            return True
        # The first AC master has only the relaxed schedule's losses, so a second one follows.
        if self._is_large and (self._tried or not self._is_ac):
            self._strategy.note_limit(StopReason.FIRST_COMMITMENT)
            return True
        return False

    def _add_breakpoints_and_cuts(self, choice: _Choice) -> None:
        last = self._last
        self._tried.append(choice.key)
        self._breakpoints_mw = np.concatenate([self._breakpoints_mw, [last.p_mw, choice.p_mw]])
        if self._is_ac and last.nlp.elastic and not last.is_feasible:
            self._rows += feasibility_cuts(self._horizon, last)

    def _conclude(self) -> LocalSolution:
        """Without a feasible commitment, the one in which all units run may still be feasible."""
        if self._best and self._best.is_feasible:
            return self._best
        found = self._all_on
        if self._best and not found.is_feasible:  # again with a low weight, which shows the cause
            found = solve_smooth(self._best.horizon, self._best.points)
        self._strategy.offer(found)
        return found
