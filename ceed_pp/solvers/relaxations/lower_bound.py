"""Picks the relaxation for each period, and reports a bound only if it is valid."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ceed_pp.options import Options
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.outages.copies import can_be_tied
from ceed_pp.problem.outages.flows import OutageScenarios
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.outages import Outages
from ceed_pp.solvers.local.decoupling import decoupled
from ceed_pp.solvers.relaxations.underestimate import (
    NoBoundError,
    Underestimator,
    check_has_relaxation,
    size_of,
    without_relaxation,
)

CHEAP_NODES, CHEAP_UNITS = 500, 200
CHEAP_SEMIDEFINITE, MOST_SEMIDEFINITE = 2e7, 5e9  # see `semidefinite_work`
CHEAP_NETWORKS, MOST_NETWORKS = 4, 20  # with outages, so many times as much work is allowed
OPTIMAL_GAP = 1e-4  # within it, an answer counts as proven optimal
SOLVER_MARGIN = 1e-9  # relative; taken off every bound, since its solver is no more accurate
CONE, SEMIDEFINITE = "second-order-cone relaxation", "semidefinite relaxation"
BINDING = "binding outage"
DISTANCES = ("redispatch", "voltage_deviation")  # never negative, though a relaxation may be


class LowerBound(NamedTuple):
    value: float | None
    reason: str  # how it was proved, or why there is none

    @classmethod
    def proved(cls, terms: float | list[float] | None, method: str) -> "LowerBound":
        """From what a solver reports, or from the terms of a sum, which may nearly cancel."""
        if terms is None or not np.isfinite(terms).all():
            return cls(None, "its solver proved nothing within the time limit")
        return cls(float(np.sum(terms) - SOLVER_MARGIN * size_of(np.abs(terms).sum())), method)

    def below(self, objective: float) -> "LowerBound":
        """A bound above the objective of a feasible answer is wrong, so it is dropped."""
        if self.value is None or self.value <= objective:
            return self
        reason = f"the {self.reason} gave {self.value:.10g}, which is above this feasible answer"
        return LowerBound(None, reason)

    def gap_of(self, objective: float) -> float | None:
        return None if self.value is None else (objective - self.value) / size_of(objective)


def bound_by_periods(
    horizon: Horizon, answer: Answer, priced: Answer | None, options: Options
) -> LowerBound:
    """The sum of the periods' bounds, with the multipliers of `priced` on the rules' rows."""
    first, is_asked_for = horizon.periods[0], options.lower_bound is True
    if first.is_ac:
        is_cheap = first.system.grid.node_count <= CHEAP_NODES
    else:
        is_cheap = len(first.system.units) <= CHEAP_UNITS
    if not (is_asked_for or is_cheap):
        remedy = "ask for it with lower_bound=True (--bound)"
        return LowerBound(None, f"it is slow at this size; {remedy}")
    periods, of_rules = decoupled(horizon, priced, without_relaxation(first))
    terms, included, outages = [of_rules], 0, answer.horizon.rule(Outages)
    time_limit_s = options.bound_time_limit_s / len(horizon)
    try:
        for period, (problem, point) in enumerate(zip(periods, answer.points, strict=True)):
            check_has_relaxation(problem)
            small_gap = OPTIMAL_GAP * size_of(point.objective)
            point = Evaluator(problem).rescored(point)
            if problem.is_ac:
                enough = point.objective - small_gap
                relaxations = _AcRelaxations(problem, point, enough, is_asked_for, time_limit_s)
                bound = relaxations.of_intact_net()
                if outages and (binding := outages.in_period(period).binding):
                    scenarios = outages.as_found(answer.horizon.periods[period], point, period)
                    bound = relaxations.with_outages(bound, scenarios, binding)
            else:
                bound = _formula_bound(problem, point, time_limit_s)
            terms.append(horizon.duration_h[period] * bound.value)
            included += bound.outages
    except NoBoundError as error:
        return LowerBound(None, str(error))
    method = f"period-by-period {bound.method}" if len(horizon) > 1 else bound.method
    if outages and included:
        method += _of_outages(outages, included)
    proved, weighted = LowerBound.proved(terms, method), np.flatnonzero(first.weights)
    is_distance = all(first.quantities.listed[place].name in DISTANCES for place in weighted)
    if is_distance and proved.value is not None and proved.value < 0:
        return LowerBound(0.0, "sum of absolute values")
    return proved


def _of_outages(outages: Outages, included: int) -> str:
    """Says what the bound still leaves out of the price of security."""
    binding = sum(len(found.binding) for found in outages.found.values())
    response = outages.response.options
    share = f"{included} of the {binding}" if included < binding else f"the {binding}"
    parts = {
        "gens' voltages are free": response.enforce_q_lims,
        "units need not share by their weights": response.distributed_slack,
    }
    free = [words for words, is_on in parts.items() if is_on and not response.corrective]
    text = f" with {share} {BINDING}s" if binding > 1 else f" with {share} {BINDING}"
    return f"{text}, after which {' and '.join(free)}" if free else text


class _PeriodBound(NamedTuple):
    value: float  # per hour
    method: str
    outages: int = 0  # how many the relaxation includes


class _AcRelaxations:
    """Ever tighter relaxations of one period, until one is `enough` or the work is too much."""

    def __init__(
        self,
        problem: DispatchProblem,
        answer: OperatingPoint,
        enough: float,
        is_asked_for: bool,
        time_limit_s: float,
    ) -> None:
        self._enough, self._deadline = enough, time.monotonic() + time_limit_s
        self._most_work = MOST_SEMIDEFINITE if is_asked_for else CHEAP_SEMIDEFINITE
        self._most_networks = MOST_NETWORKS if is_asked_for else CHEAP_NETWORKS
        from ceed_pp.solvers.relaxations.ac import AcRelaxation  # only a bound pays for the import

        self._intact = AcRelaxation(problem, answer)

    def of_intact_net(self) -> _PeriodBound:
        bound = _PeriodBound(self._intact.cone(self._left_s).bound, CONE)
        if self._should_tighten(bound) and self._affords_semidefinite:
            tighter = self._intact.semidefinite(self._left_s)
            return max(bound, _PeriodBound(tighter.bound, SEMIDEFINITE))
        return bound

    def with_outages(
        self, intact: _PeriodBound, scenarios: OutageScenarios, binding: Sequence[int]
    ) -> _PeriodBound:
        """With the dearest binding outages, as many as the work allows."""
        if not (self._should_tighten(intact) and can_be_tied(scenarios)):
            return intact
        if self._affords_semidefinite:
            method, room = SEMIDEFINITE, self._most_work / self._intact.semidefinite_work
        else:
            method, room = CONE, max(CHEAP_NODES / scenarios.intact.system.grid.node_count, 1)
        chosen = binding[: int(self._most_networks * room) - 1]
        relaxation = replace(self._intact, scenarios=scenarios, outages=chosen)
        solve = relaxation.semidefinite if method == SEMIDEFINITE else relaxation.cone
        try:
            return max(intact, _PeriodBound(solve(self._left_s).bound, method, len(chosen)))
        except NoBoundError:
            return intact

    @property
    def _affords_semidefinite(self) -> bool:
        return 0 < self._intact.semidefinite_work <= self._most_work

    @property
    def _left_s(self) -> float:
        return self._deadline - time.monotonic()

    def _should_tighten(self, bound: _PeriodBound) -> bool:
        return bound.value < self._enough and self._left_s > 0


def _formula_bound(
    problem: DispatchProblem, answer: OperatingPoint, time_limit_s: float
) -> _PeriodBound:
    from ceed_pp.solvers.relaxations.piecewise_milp import mixed_integer_bound

    below = Underestimator.of(problem)
    p_mw = answer.state[problem.layout.unit_p]
    bound = mixed_integer_bound(
        problem, below, p_mw, answer.objective - below.constant, time_limit_s
    )
    return _PeriodBound(bound + below.constant, "piecewise-linear relaxation")
