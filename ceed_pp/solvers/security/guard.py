"""Keeps one operating point secure from round to round: its cuts, and what must be given up."""

from dataclasses import replace

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.problem.evaluator import CUT_TOLERANCE_PU, Evaluator, OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import space_of
from ceed_pp.problem.scenarios import OutageScenarios
from ceed_pp.problem.security import Cuts
from ceed_pp.problem.sensitivities import set_points_of
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.security.chance import ChanceWatch
from ceed_pp.solvers.security.watch import Watch

LEAST_MARGIN_PU, MARGIN_PER_ERROR = 1e-8, 0.3  # by which a cut aims inside its limit
MOST_MARGIN_PU = 1e-4
FIRST_STIFFNESS, MOST_STIFFNESS, STIFFENING = 0.01, 1e6, 4.0  # where a unit of power costs about 10
STIFFNESS_WHILE_UNMET = 1e2  # or the price of a missed cut would pull the step far away
WAIVED_SHARE = 0.1  # of the largest excess that a solve could not remove
CALM_ROUNDS, HASTENING = 8, 1.5
PATIENCE_WITH_RISK = 3  # solves that miss it, before it counts as out of reach


class Guard:
    def __init__(self, evaluator: Evaluator, rng: np.random.Generator, patience: int) -> None:
        """No outage is given up in the first `patience` rounds."""
        problem, self._evaluator, self._patience = evaluator.problem, evaluator, patience
        self.outages = (
            Watch(OutageScenarios(problem, evaluator.threads)) if problem.outages else None
        )
        self.chance = ChanceWatch(problem, evaluator.threads, rng) if problem.risk else None
        self._set_points = set_points_of(problem, space_of(problem))
        self._stiffness, self._error, self._rounds = 0.0, np.inf, 0
        self._unmet: Floats = np.zeros(0)
        self._misses_of_risk, self.margin_pu = 0, 0.0
        self._missed = np.zeros(0, dtype=np.int64)
        self._cuts: Cuts | None = None

    @property
    def watches(self) -> list[Watch]:
        return [watch for watch in (self.outages, self.chance) if watch]

    @property
    def is_met(self) -> bool:
        """No scenario that counts breaches a limit, and no more breaches are to be given out."""
        is_pending = self.chance and self.chance.binding and not self.chance.is_given_out
        return not (is_pending or any(watch.worst_excess for watch in self.watches))

    def screen(self, point: OperatingPoint) -> None:
        self.point = point
        for watch in self.watches:
            watch.screen(point)
        self._adapt_stiffness()
        self._give_up()
        if self.chance:
            self.chance.waive()

    def next_problem(self, is_stiff: bool = True) -> DispatchProblem:
        """With cuts at the point that was screened last."""
        for watch in self.watches:
            watch.choose_pairs()
        self._rounds += 1
        return self.problem_with_cuts(True, is_stiff)

    def problem_with_cuts(self, afresh: bool = False, is_stiff: bool = True) -> DispatchProblem:
        evaluator, set_points = self._evaluator, self._set_points
        parts = [watch.rows(evaluator, set_points, self.point, afresh) for watch in self.watches]
        slopes, excess = map(np.concatenate, zip(*parts, strict=True))
        self.margin_pu = np.clip(MARGIN_PER_ERROR * self._error, LEAST_MARGIN_PU, MOST_MARGIN_PU)
        stiffness = self._applied_stiffness * is_stiff / set_points.span**2
        anchor = self.point.state[set_points.column]
        self._cuts = Cuts(set_points.column, anchor, slopes, excess + self.margin_pu, stiffness)
        return replace(evaluator.problem, cuts=self._cuts)

    def learn(self, solution: LocalSolution) -> None:
        """From the last problem's solve: each cut's multiplier, and by how much it is missed."""
        formulation, (x, multipliers, _) = solution.formulation, solution.point
        prices, slacks = multipliers[formulation.cut_rows], x[formulation.cut_slacks]
        slacks = slacks * solution.point.is_optimal  # those of a failed solve blame no outage
        self._unmet = np.where(slacks > self.margin_pu + CUT_TOLERANCE_PU, slacks, 0.0)
        for watch, own in zip(self.watches, self._by_watch(prices), strict=True):
            watch.prices = own

    @property
    def has_unmet_cuts(self) -> bool:
        return bool(self._unmet.any())

    def stiffen(self) -> None:
        self._stiffness = max(STIFFENING * self._applied_stiffness, FIRST_STIFFNESS)

    @property
    def _applied_stiffness(self) -> float:
        least = FIRST_STIFFNESS * (self._haste > 1)
        if self.has_unmet_cuts:
            least = STIFFNESS_WHILE_UNMET
        return min(max(self._stiffness, least * self._haste), MOST_STIFFNESS)

    @property
    def _haste(self) -> float:
        """From 1 upwards. Later rounds take shorter steps and give up more, so that they end."""
        return HASTENING ** max(self._rounds - self._patience - CALM_ROUNDS, 0)

    def relax(self) -> None:
        """For when the scenarios that count have changed, and the dispatch must move again."""
        self._stiffness, self._error = self._stiffness / STIFFENING**2, np.inf
        self._rounds = min(self._rounds, self._patience + CALM_ROUNDS)

    def load_slopes(self) -> Floats:
        return np.hstack([watch.load_slopes(self._evaluator, self.point) for watch in self.watches])

    def _by_watch(self, by_cut: Floats) -> list[Floats]:
        return np.split(by_cut, np.cumsum([len(watch.pairs) for watch in self.watches])[:-1])

    def _adapt_stiffness(self) -> None:
        """Steps get shorter while the cuts' errors do not fall, and longer once they vanish."""
        if self._cuts is None:
            return
        true = [watch.excess[limit, each] for watch in self.watches for each, limit in watch.pairs]
        expected = (self._cuts.excess_at(self.point.state) - self.margin_pu).clip(
            min=-self.margin_pu
        )
        error = float((true - expected).max(initial=0.0))
        if error > 0.5 * self._error and error > CUT_TOLERANCE_PU and not self.has_unmet_cuts:
            self.stiffen()
        elif error <= CUT_TOLERANCE_PU:
            self._stiffness /= STIFFENING
        self._error = error

    def _give_up(self) -> None:
        """On the outages that two solves in a row missed most, or else on the limit on risk."""
        is_early = self._rounds <= self._patience or (self.chance and not self.chance.is_given_out)
        if not self.has_unmet_cuts:
            self._missed = self._missed[:0]
        if is_early or not self.has_unmet_cuts:
            return
        unmet = self._by_watch(self._unmet)[0]
        if (watch := self.outages) and unmet.max(initial=0) >= WAIVED_SHARE * self._unmet.max():
            missed = np.array(watch.pairs)[unmet >= WAIVED_SHARE / self._haste * unmet.max(), 0]
            again = np.intersect1d(missed, self._missed)
            watch.waived[again] = watch.breaches[again]
            self._missed = np.array(watch.pairs)[unmet > 0, 0]
        else:
            self._misses_of_risk += 1

    @property
    def is_risk_out_of_reach(self) -> bool:
        return self._misses_of_risk > PATIENCE_WITH_RISK
