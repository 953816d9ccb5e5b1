"""Constraint generation with successive linearisation, for one period or many.

Each round screens all scenarios by AC load flows, linearises the limits that are breached or
binding, and solves the horizon's program with these cuts. So the program grows with the binding
limits, and holds no copy of the network. The rounds end when a screen finds no breach and the
objective has settled.
"""

from itertools import zip_longest

import numpy as np

from ceed_pp.common.progress import logger
from ceed_pp.problem.horizon import Answer
from ceed_pp.solvers.local.continuous import solve_with_directions
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.security.cuts import CUT_TOLERANCE_PU, Cuts, PeriodCuts
from ceed_pp.solvers.security.discarding import SampleSelection
from ceed_pp.solvers.security.period import PeriodSecurity
from ceed_pp.solvers.security.selection import OutageSelection
from ceed_pp.solvers.strategy import StopReason, Strategy

MOST_ROUNDS = 60  # against cycling; the stop reason tells if it is reached
SETTLED = 2e-6  # relative change of the objective, times the round's number so that creeping ends
DISCRETE_ROUNDS = (0, 2, 4)  # choose pieces and steps anew; a round between corrects the cuts
FIRST_ROUNDS = 2  # their cuts are taken far from a secure point, so nothing is given up on them
MOST_RESTORING_NODES = 10_000  # solves that try a dropped outage again, times the program's nodes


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
    def out_of_reach(self) -> set[int]:
        """The periods whose limit on risk cannot be met."""
        return {
            number
            for number, period in enumerate(self.periods)
            for selection in period.selections
            if isinstance(selection, SampleSelection) and selection.is_out_of_reach
        }

    def run(self) -> None:
        if self.is_met:
            return
        self._iterate()
        if not self.out_of_reach and self._restore_outages():
            self._iterate()

    def run_until_cuts_are_met(self) -> None:
        """Far enough to tell whether a limit on risk is out of reach."""
        for _ in range(MOST_ROUNDS):
            if self.is_met or self.out_of_reach or (self._step() and self.answer.has_prices):
                return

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
            logger.debug("round %d: objective %.8g, met: %s", number, objective, self.is_met)
            is_settled = abs(objective - last) <= tolerance * abs(last)
            is_settled &= margin_pu <= tolerance
            if ((is_settled or is_shortest) and self.is_met) or self.out_of_reach:
                return
            last = objective
        self._strategy.note_limit(StopReason.ITERATION_LIMIT)

    def _step(self) -> bool:
        """False if it left the limits of the intact net, and was not taken."""
        chooses = self._is_discrete and self._rounds in DISCRETE_ROUNDS
        self._rounds += 1
        cuts = [period.next_cuts(is_damped=not chooses) for period in self.periods]
        found = self._solve(cuts, chooses)
        if not found.is_feasible:
            for period in self.periods:
                period.shorten_steps()
            return False
        (x, multipliers, _), by_period = found.optimum, found.rule_rows[Cuts].variables
        first_rounds = DISCRETE_ROUNDS[-1] + 1 if self._is_discrete else FIRST_ROUNDS
        may_give_up = self._rounds > first_rounds
        for period, point, added in zip(self.periods, found.points, by_period, strict=True):
            period.accept(point, multipliers[added.rows], x[added.slacks], may_give_up)
        # The multipliers of a missed cut are its penalty, and no prices.
        is_priced = not any(period.misses_cuts for period in self.periods)
        self.answer = found if is_priced else Answer(found.horizon, found.points)
        return True

    def _solve(self, cuts: list[PeriodCuts], chooses: bool = False) -> LocalSolution:
        horizon, starts = self.answer.horizon.with_rule(Cuts(cuts)), self.answer.points
        if chooses:
            starts = self._strategy.choose_again(Answer(horizon, starts))
        found = solve_with_directions(
            horizon, starts, in_pieces=self._is_discrete, monitor_as=self._last
        )
        self._last = found
        return found.judged_by(self.answer.horizon)

    def _restore_outages(self) -> bool:
        """An outage may have been dropped only because a hopeless one pulled the other way.

        So each is added to the cuts again, one per period at a time, and stays if all are then met.
        """
        waiting = [
            [
                (selection, outage)
                for selection in period.selections
                if isinstance(selection, OutageSelection)
                for outage in selection.candidates_to_restore()
            ]
            for period in self.periods
        ]
        if not any(waiting):
            return False
        nodes = len(self.periods) * self.answer.horizon.periods[0].system.grid.node_count
        kept, has_restored = [period.next_cuts(is_damped=False) for period in self.periods], False
        for trial in list(zip_longest(*waiting))[: MOST_RESTORING_NODES // nodes]:
            tried, cuts = {at: entry for at, entry in enumerate(trial) if entry}, list(kept)
            for at, (selection, outage) in tried.items():
                added = self.periods[at].cuts_of(selection, selection.breached_pairs(outage))
                cuts[at] = kept[at].joined(added)
            found = self._solve(cuts)
            if not (found.optimum.is_optimal and found.is_feasible):
                continue
            for at, (selection, outage) in tried.items():
                if cuts[at].excess_at(found.points[at].state).max() <= CUT_TOLERANCE_PU:
                    kept[at], has_restored = cuts[at], True
                    selection.restore([outage])
        if has_restored:
            for period in self.periods:
                period.lengthen_steps()
        return has_restored
