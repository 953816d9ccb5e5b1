"""Constraint generation with successive linearisation, for one period or many.

Each round screens all scenarios by AC load flows, linearises the limits that are breached or
binding, and solves the horizon's program with these cuts. So the program grows with the binding
limits, and holds no copy of the network. The rounds end when a screen finds no breach and the
objective has settled.
"""

import numpy as np

from ceed_pp.common.progress import logger
from ceed_pp.problem.horizon import Answer
from ceed_pp.solvers.local.continuous import solve_with_directions
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.security.conflicts import Conflicts
from ceed_pp.solvers.security.cuts import Cuts, PeriodCuts
from ceed_pp.solvers.security.period import PeriodSecurity
from ceed_pp.solvers.security.preventive import OutageSelection
from ceed_pp.solvers.strategy import StopReason, Strategy

MOST_ROUNDS = 60  # against cycling; the stop reason tells if it is reached
SETTLED = 2e-6  # relative change of the objective, times the round's number so that creeping ends
SETTLED_IF_LARGE, ROUGHLY_SETTLED = 1e-4, 1e-3  # where a round takes seconds
DISCRETE_ROUNDS = (0, 2, 4)  # choose pieces and steps anew; a round between corrects the cuts
MOST_RESTORATIONS = 3  # each takes about as many rounds as the search itself
FIRST_ROUNDS = 2  # their cuts are taken far from a secure point, so nothing is given up on them


class ConstraintGeneration:
    def __init__(
        self, start: Answer, periods: list[PeriodSecurity], strategy: Strategy, is_discrete: bool
    ) -> None:
        self.answer, self.periods = start, periods
        self._strategy, self._is_discrete = strategy, is_discrete
        self._rounds, self._last = 0, start  # the last solve's branch limits stay monitored

    @property
    def is_met(self) -> bool:
        return all(period.is_met for period in self.periods)

    @property
    def _is_large(self) -> bool:
        return any(period.is_large for period in self.periods)

    @property
    def _is_rough(self) -> bool:
        return any(period.is_rough for period in self.periods)

    @property
    def out_of_reach(self) -> set[int]:
        """The periods whose limit on risk cannot be met."""
        return {
            number
            for number, period in enumerate(self.periods)
            if period.samples and period.samples.is_out_of_reach
        }

    def restarted(self, start: Answer, periods: list[PeriodSecurity]) -> "ConstraintGeneration":
        """A new search with the same strategy, for other scenarios."""
        return ConstraintGeneration(start, periods, self._strategy, self._is_discrete)

    def run(self) -> None:
        if self.is_met:
            return
        self._iterate()
        if not (self.out_of_reach or self._is_rough):
            self._restore_outages()

    def run_until_cuts_are_met(self) -> None:
        """Far enough to tell whether a limit on risk is out of reach."""
        for _ in range(MOST_ROUNDS):
            if self.is_met or self.out_of_reach:
                return
            if self._step() and self.answer.has_prices:  # a missed cut leaves no prices
                return

    def run_until_met(self) -> None:
        """Far enough to tell whether the outages can be secured, at whatever cost."""
        for _ in range(MOST_ROUNDS):
            if self.is_met:
                return
            self._step()

    def _iterate(self) -> None:
        last = np.nan
        for number in range(1, MOST_ROUNDS + 1):
            margin_pu = max(period.margin_pu for period in self.periods)
            is_shortest = all(period.has_shortest_steps for period in self.periods)
            if not self._step():
                if is_shortest:  # the next round would solve the same program again
                    break
                continue
            objective, tolerance = self.answer.objective, SETTLED * number
            if self._is_large:
                tolerance = max(tolerance, SETTLED_IF_LARGE)
            if self._is_rough:
                tolerance = ROUGHLY_SETTLED
            logger.debug("round %d: objective %.8g, met: %s", number, objective, self.is_met)
            is_settled = abs(objective - last) <= tolerance * abs(last)
            is_settled &= margin_pu <= tolerance
            if self.out_of_reach or ((is_settled or is_shortest) and self._is_met_in_full()):
                return
            last = objective
        self._strategy.note_limit(StopReason.ITERATION_LIMIT)

    def _is_met_in_full(self) -> bool:
        if not self.is_met:
            return False
        for period in self.periods:
            period.screen_the_rest()
        return self.is_met

    def _step(self) -> bool:
        """False if it left the limits of the intact net, and was not taken."""
        chooses_again = self._is_discrete and self._rounds in DISCRETE_ROUNDS
        self._rounds += 1
        cuts = [period.next_cuts(is_damped=not chooses_again) for period in self.periods]
        found = self._solve(cuts, chooses_again)
        if not found.is_feasible:
            for period in self.periods:
                period.shorten_steps()
            return False
        optimum, by_period = found.optimum, found.rule_rows[Cuts].variables
        first_rounds = DISCRETE_ROUNDS[-1] + 1 if self._is_discrete else FIRST_ROUNDS
        may_give_up = self._rounds > first_rounds
        for period, point, added in zip(self.periods, found.points, by_period, strict=True):
            period.accept(
                point, optimum.multipliers[added.rows], optimum.x[added.slacks], may_give_up
            )
        # The multipliers of a missed cut are its penalty, and no prices.
        is_priced = not any(period.misses_cuts for period in self.periods)
        self.answer = found if is_priced else Answer(found.horizon, found.points)
        return True

    def _solve(self, cuts: list[PeriodCuts], chooses_again: bool = False) -> LocalSolution:
        horizon, starts = self.answer.horizon.with_rule(Cuts(cuts)), self.answer.points
        if chooses_again:
            starts = self._strategy.choose_again(Answer(horizon, starts))
        found = solve_with_directions(
            horizon,
            starts,
            in_pieces=self._is_discrete,
            monitor_as=self._last,
            needs_prices=not self._is_rough,
        )
        self._last = found
        return found.judged_by(self.answer.horizon)

    def _restore_outages(self) -> None:
        """An outage may have been dropped only because another dropped one pulled against it.

        So those for which the slopes leave room are tried again. If that gains nothing, they may
        conflict among themselves, and the milder half is tried.
        """
        selections = [period.outages for period in self.periods if period.outages]
        restored = list(map(_with_room, selections))
        for _ in range(1 if self._is_large else MOST_RESTORATIONS):
            if not any(restored) or self._gains_by(selections, restored):
                return
            restored = [outages[: len(outages) // 2] for outages in restored]

    def _gains_by(self, selections: list[OutageSelection], restored: list[list[int]]) -> bool:
        """Whether more outages are secured once these count again. Otherwise all is as before."""
        unsecured = sum(len(selection.unsecured()) for selection in selections)
        answer = self.answer
        before = [(selection.dropped.copy(), selection.binding) for selection in selections]
        for selection, outages in zip(selections, restored, strict=True):
            selection.dropped[outages] = False
        for period in self.periods:
            period.lengthen_steps()
        self._iterate()
        if sum(len(selection.unsecured()) for selection in selections) < unsecured:
            return True
        for selection, (dropped, binding) in zip(selections, before, strict=True):
            selection.dropped, selection.binding = dropped, binding
        for period, point in zip(self.periods, answer.points, strict=True):
            period.return_to(point)
        self.answer = answer
        return False


def _with_room(selection: OutageSelection) -> list[int]:
    """The dropped outages for which the slopes leave room together, the mildest first."""
    conflicts, outages = Conflicts(selection), []
    for outage in conflicts.outages:
        if conflicts.has_room_for(outage):
            conflicts.count_as_secured(outage)
            outages.append(outage)
    return outages
