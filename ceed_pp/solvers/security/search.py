"""From the best answer in the intact net to a secure one, and the verdict on it.

A limit on risk is validated on fresh samples, and the search goes on with a smaller budget of
discarded samples if it fails. A period in which it cannot be met is dispatched without it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ceed_pp.common.kernels import one_blas_thread
from ceed_pp.problem.horizon import Answer
from ceed_pp.problem.rules.outages import Outages, Securing
from ceed_pp.problem.rules.wind_risk import ChanceConstraint
from ceed_pp.problem.verdict import Verdict, verify
from ceed_pp.solvers.schedule.subproblem import without_zones
from ceed_pp.solvers.security.corrective import outage_selection
from ceed_pp.solvers.security.discarding import SampleSelection
from ceed_pp.solvers.security.generation import ConstraintGeneration
from ceed_pp.solvers.security.period import PeriodSecurity
from ceed_pp.solvers.security.preventive import OutageSelection
from ceed_pp.solvers.security.reasons import Reasons, securing_of
from ceed_pp.solvers.strategy import Strategy, period_alone

MOST_VALIDATIONS = 4  # by then the budget is down to 60 %, so chance does not explain a failure


class SecuritySearch:
    def __init__(self, intact: Answer, strategy: Strategy) -> None:
        self._intact, self._strategy, self._options = intact, strategy, strategy.options
        self._generation: ConstraintGeneration | None = None

    @property
    def answer(self) -> Answer:
        """The latest, which is the nearest to secure."""
        if not self._generation:
            return self._intact
        return self._with_found(self._generation, lambda _, selection: securing_of(selection))

    def run(self) -> Verdict:
        if not self._intact.is_feasible:
            return verify(self._intact, self._options)
        with one_blas_thread():
            without_risk = self._too_risky_alone()
            while True:
                verdict, failing = self._search(without_risk)
                if verdict:
                    return verdict
                without_risk |= failing

    def _search(self, without_risk: set[int]) -> tuple[Verdict | None, set[int]]:
        """The verdict, or else the further periods whose limit on risk could not be met."""
        periods, strategy = self._periods(self._intact, without_risk), self._strategy
        is_discrete = strategy.is_nonconvex or strategy.has_steps
        generation = ConstraintGeneration(self._intact, periods, strategy, is_discrete)
        self._generation = generation
        for _ in range(MOST_VALIDATIONS):
            generation.run()
            if generation.out_of_reach:
                return None, generation.out_of_reach
            verdict = verify(
                self._with_found(generation, Reasons(generation).securing), self._options
            )
            if not (failing := _too_risky(verdict) - without_risk):
                return verdict, failing
            for period in failing:
                if samples := periods[period].samples:
                    samples.tighten()
        return None, failing

    @staticmethod
    def _with_found(
        generation: ConstraintGeneration, securing: Callable[[int, OutageSelection], Securing]
    ) -> Answer:
        """Its rule on outages then has the corrective actions and the reasons, for the verdict."""
        answer = generation.answer
        if not (rule := answer.horizon.rule(Outages)):
            return answer
        found = {
            number: securing(number, period.outages)
            for number, period in enumerate(generation.periods)
            if period.outages
        }
        return replace(answer, horizon=answer.horizon.with_rule(replace(rule, found=found)))

    def _too_risky_alone(self) -> set[int]:
        """Periods that miss the limit even without their ties to others, and without zones.

        They would give the joint program thousands of cuts that it cannot meet.
        """
        horizon, hopeless = without_zones(self._intact.horizon), set[int]()
        rule = horizon.rule(ChanceConstraint)
        if not rule or len(horizon) == 1 or self._strategy.has_steps:
            return hopeless
        for number, problem in enumerate(horizon.periods):
            alone = period_alone(horizon, problem, rule)
            start = Answer(alone, [self._intact.points[number]])
            periods = self._periods(start, without_risk=set())
            trial = ConstraintGeneration(start, periods, self._strategy, is_discrete=False)
            trial.run_until_cuts_are_met()
            if trial.out_of_reach:
                hopeless.add(number)
        return hopeless

    def _periods(self, start: Answer, without_risk: set[int]) -> list[PeriodSecurity]:
        horizon, periods, threads = start.horizon, [], self._options.threads
        outages, risk = horizon.rule(Outages), horizon.rule(ChanceConstraint)
        rng = np.random.default_rng([self._options.seed, 1])
        for number, (problem, point) in enumerate(zip(horizon.periods, start.points, strict=True)):
            of_outages = of_samples = None
            if outages:
                of_outages = outage_selection(outages.scenarios(problem, point, threads))
            if risk:
                samples = risk.scenarios(problem, threads, rng)  # drawn in any case, for the seed
                if number not in without_risk:
                    of_samples = SampleSelection(samples, problem, risk.limit.probability)
            periods.append(PeriodSecurity(problem, point, of_outages, of_samples))
        return periods


def _too_risky(verdict: Verdict) -> set[int]:
    return {
        finding.period
        for findings in verdict.findings
        for finding in findings
        if finding.causes and isinstance(finding.rule, ChanceConstraint)
    }
