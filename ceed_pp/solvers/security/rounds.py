"""From the best dispatch of the intact net to the best one that is secure."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags
from ceed_pp.common.progress import logger
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.scenarios import OutageScenarios
from ceed_pp.solvers.local.solve import MONITOR_ABOVE, LocalSolution, solve_locally
from ceed_pp.solvers.nonconvex.pieces import SmoothPieces
from ceed_pp.solvers.refinement import refine
from ceed_pp.solvers.security.chance import CHECK_TIMES, MeasuredRisk, measure_risk
from ceed_pp.solvers.security.guard import Guard
from ceed_pp.solvers.security.watch import Watch

MOST_ROUNDS = 60
SETTLED = 2e-6  # the relative change of the objective in a round
PATIENCE = 2
SEARCHING_ROUNDS = (0, 2, 4)  # in these, valve points, zones and steps are chosen anew
MOST_CHECKS, TIGHTENING = 4, 0.85
MOST_NODE_RETRIALS = 10_000  # outages that get a second chance, times the net's nodes


class Security(NamedTuple):
    """How a dispatch stands up. The flags are by required outage."""

    cost: float  # what it adds to the objective
    is_binding: Flags
    is_breached: Flags
    risk: MeasuredRisk | None
    risk_with_curtailment: MeasuredRisk | None  # measured only if the limit is not met without
    is_risk_met: bool

    @property
    def is_met(self) -> bool:
        return self.is_risk_met and not self.is_breached.any()


def run_rounds(guards: list[Guard], solve: Callable[[], float | None]) -> None:
    """`solve` solves the guards' next problems, and has them screen.

    It returns the objective, or None if it failed.
    """
    last = None
    for number in range(MOST_ROUNDS):
        if (objective := solve()) is None:
            for guard in guards:
                guard.stiffen()
            continue
        worst = max((each.worst_excess for guard in guards for each in guard.watches), default=0.0)
        rows = sum(len(each.pairs) for guard in guards for each in guard.watches)
        logger.debug(
            "round %d: objective %.8g, excess %.1e pu, %d rows", number, objective, worst, rows
        )
        is_settled = last is not None and abs(objective - last) <= SETTLED * (1 + number) * abs(
            last
        )
        is_settled &= max(guard.margin_pu for guard in guards) <= SETTLED * (1 + number)
        is_met = all(guard.is_met and not guard.has_unmet_cuts for guard in guards)
        if (is_settled and is_met) or any(guard.is_risk_out_of_reach for guard in guards):
            return
        last = objective


def secure(
    evaluator: Evaluator, start: OperatingPoint, solution: LocalSolution | None, seed: int
) -> tuple[OperatingPoint, LocalSolution | None, Security]:
    problem, rng = evaluator.problem, np.random.default_rng([seed, 1])
    search, risk, curtailed = _Search(evaluator, start, solution, rng), None, None
    search.run()
    if (chance := search.guard.chance) and problem.risk:
        samples = CHECK_TIMES * chance.scenarios.count
        measure = partial(measure_risk, problem, count=samples, threads=evaluator.threads, rng=rng)
        for _ in range(MOST_CHECKS):
            if search.guard.is_risk_out_of_reach or start.violation:
                break
            if (risk := measure(problem.risk, search.guard.point)).high <= problem.risk.probability:
                break
            chance.allowed, risk = int(TIGHTENING * chance.allowed), None
            search.guard.screen(search.guard.point)
            search.run()
        if not risk:  # so the dispatch pays nothing for it
            search = _Search(
                Evaluator(replace(problem, risk=None), evaluator.threads), start, solution, rng
            )
            search.run()
            risk = measure(problem.risk, search.guard.point)
            if not problem.risk.curtail:
                curtailed = measure(replace(problem.risk, curtail=True), search.guard.point)
    guard = search.guard
    is_risk_met = not (risk and problem.risk and risk.high > problem.risk.probability)
    is_binding = is_breached = np.zeros(0, dtype=bool)
    if watch := guard.outages:
        is_breached = watch.breaches
        is_binding = np.isin(np.arange(len(is_breached)), [each for each, _ in watch.binding])
    cost = max(guard.point.objective - start.objective, 0.0)
    return (
        guard.point,
        search.priced(),
        Security(cost, is_binding, is_breached, risk, curtailed, is_risk_met),
    )


def remeasured(
    security: Security, evaluator: Evaluator, point: OperatingPoint, seed: int
) -> Security:
    """With the outages and the risk of this point, on the evaluator's model."""
    problem, threads = evaluator.problem, evaluator.threads
    if problem.outages:
        watch = Watch(OutageScenarios(problem, threads))
        watch.screen(point)
        security = security._replace(is_breached=watch.breaches)
    if problem.risk and security.risk:
        rng = np.random.default_rng([seed, 2])
        risk = measure_risk(problem, problem.risk, point, security.risk.samples, threads, rng)
        security = security._replace(risk=risk, is_risk_met=risk.high <= problem.risk.probability)
    return security


class _Search:
    def __init__(
        self,
        evaluator: Evaluator,
        start: OperatingPoint,
        solution: LocalSolution | None,
        rng: np.random.Generator,
    ) -> None:
        self._evaluator, self._solution = evaluator, solution
        self._pieces = SmoothPieces(problem := evaluator.problem)
        self._is_discrete = self._pieces.is_nonconvex.any() or problem.system.controls.stepped
        self._rounds, self._monitored = 0, problem.branch_usage(start.state) > MONITOR_ABOVE
        self.guard = Guard(
            evaluator, rng, SEARCHING_ROUNDS[-1] + 1 if self._is_discrete else PATIENCE
        )
        self.guard.screen(start)

    def run(self) -> None:
        if self.guard.point.violation == 0 and not self.guard.is_met:
            run_rounds([self.guard], self._solve_round)
            if not self.guard.is_risk_out_of_reach:
                self._try_waived_outages_again()

    def priced(self) -> LocalSolution | None:
        if self.guard.has_unmet_cuts or not (self._rounds and self._solution):
            return None if self._rounds else self._solution
        return replace(self._solution, cut_load_slopes=self.guard.load_slopes)

    def _solve_round(self) -> float | None:
        guard, start = self.guard, self.guard.point
        if self._is_discrete and self._rounds in SEARCHING_ROUNDS:
            problem = guard.next_problem(is_stiff=False)
            with_cuts = Evaluator(problem, self._evaluator.threads)
            start = refine(with_cuts, with_cuts.evaluate_one(start.state, start.voltage)).best
        else:
            problem = guard.next_problem()
        self._rounds += 1
        solution = self._solve(problem, start)
        point = self._evaluator.evaluate_one(solution.candidate.state, solution.candidate.voltage)
        if point.violation:
            return None
        guard.learn(solution)
        self._solution = solution if solution.has_prices else None
        guard.screen(point)
        return point.objective

    def _try_waived_outages_again(self) -> None:
        """One may have been given up only because a hopeless one pulled the other way."""
        guard = self.guard
        if not (watch := guard.outages):
            return
        waived = np.flatnonzero(watch.waived & watch.breaches & ~watch.diverges)
        most = MOST_NODE_RETRIALS // self._evaluator.problem.system.grid.node_count
        pairs, prices, regained = watch.pairs, watch.prices, []
        kept = pairs
        for scenario in waived[np.argsort(watch.excess[:, waived].max(axis=0))][:most].tolist():
            watch.add_pairs_of(scenario)
            solution = self._solve(guard.problem_with_cuts(is_stiff=False), guard.point)
            if solution.point.is_optimal and solution.candidate.violation == 0:
                kept = watch.pairs
                regained.append(scenario)
            watch.pairs = kept
        watch.pairs, watch.prices = pairs, prices
        guard.problem_with_cuts()
        if regained:
            watch.waived[regained] = False
            guard.relax()
            run_rounds([guard], self._solve_round)

    def _solve(self, problem: DispatchProblem, start: OperatingPoint) -> LocalSolution:
        with_cuts = Evaluator(problem, self._evaluator.threads)
        box_mw = self._pieces.box_around(start.state)
        solution = solve_locally(
            with_cuts,
            start,
            box_mw,
            stay_nearby=bool(self._is_discrete),
            also_monitored=self._monitored,
        )
        self._monitored = solution.formulation.monitored
        return solution
