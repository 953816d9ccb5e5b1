"""A loss model on trial: its dispatch of one load, and what the AC network makes of that."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ceed_pp.analysis.losses.held_angles import HeldAngles
from ceed_pp.analysis.losses.levels import Level, LoadRange, in_the_network
from ceed_pp.api import as_data, audited, solve
from ceed_pp.common.arrays import Floats, sum_by
from ceed_pp.options import Options
from ceed_pp.powerflow.kron import LossFormula
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results.result import DispatchResult
from ceed_pp.solvers import pipeline
from ceed_pp.solvers.local.working_set import MANY_UNITS

MOST_REDISPATCHES = 4


class Verdict(NamedTuple):
    planned: OperatingPoint  # under the model
    flow: OperatingPoint  # in the network, with the slacks within their limits if that can be
    rebalanced_mw: float  # what they passed on to other units


@dataclass(frozen=True)
class Trial:
    span: LoadRange
    level: Level

    def result(self, formula: LossFormula) -> DispatchResult:
        """The model's dispatch as `dispatch` finds it, unless a swarm would take too long."""
        horizon, options = self._horizon(formula), self._options(formula)
        if not self.span.has_costs:
            return audited(horizon, self.planned(formula), as_data(options))
        is_large = horizon.layout.q > MANY_UNITS
        return solve(horizon, options, self._start(horizon) if is_large else None)

    def planned(self, formula: LossFormula, missed_mw: Floats | float = 0.0) -> OperatingPoint:
        """Its dispatch, with `missed_mw` more load in each island."""
        horizon = self._horizon(formula, missed_mw)
        start = self._start(horizon)
        if start and not self.span.has_costs:
            return start
        return pipeline.solve(horizon, self._options(formula), warm_start=start).answer.points[0]

    def verdict(self, formula: LossFormula, planned: OperatingPoint) -> Verdict:
        """If a slack leaves its limits, the model dispatches again for the loss that it missed."""
        problem, outputs = self.level.problem, self.level.problem.layout.unit_p
        system, again, missed_mw = problem.system, planned, np.zeros(problem.system.island_count)
        first = flow = in_the_network(problem, planned.state[outputs])
        for _ in range(MOST_REDISPATCHES * self.span.has_costs):
            if again.violation or not _breaches_slack_limit(problem, flow):
                break
            extra_mw = system.units.sign * (flow.state - again.state)[outputs]
            again = self.planned(formula, missed_mw := missed_mw + system.is_in_island @ extra_mw)
            flow = in_the_network(problem, again.state[outputs])
        if self.span.has_costs and _breaches_slack_limit(problem, flow):
            flow = in_the_network(problem, flow.state[outputs], relieve=True)
        return Verdict(
            planned, flow, np.abs(flow.state - first.state)[problem.reference_units].sum()
        )

    @cached_property
    def _held_angles(self) -> HeldAngles | None:
        if not (self.level.has_flow and self.span.has_costs):
            return None
        return HeldAngles.at(self.level.problem, self.level.point)

    def _horizon(self, formula: LossFormula, missed_mw: Floats | float = 0.0) -> Horizon:
        problem = self.level.problem.with_formula(formula)
        if np.any(missed_mw):
            system, grid = problem.system, problem.system.grid
            added_mw = sum_by(system.slack_node, np.asarray(missed_mw), grid.node_count)
            grid = grid.with_demand(grid.demand_mva + added_mw)
            problem = problem.with_system(replace(system, grid=grid))
        horizon = replace(self.level.horizon, periods=[problem])
        return horizon.with_rule(self._held_angles) if self._held_angles else horizon

    def _options(self, formula: LossFormula) -> Options:
        return replace(self.span.plan.options, losses="kron" if len(formula.b0) else "none")

    def _start(self, horizon: Horizon) -> OperatingPoint | None:
        """The level's AC outputs, with the slacks making up the model's balance."""
        (problem,), level = horizon.periods, self.level
        if self.span.has_costs and not level.has_flow:
            return None
        state, outputs = problem.stored_state.copy(), problem.layout.unit_p
        is_slack = np.isin(np.arange(problem.layout.q), level.problem.reference_units)
        state[outputs] = problem.balanced_mw(np.nan_to_num(level.point.state[outputs]), is_slack)
        return Evaluator(problem).evaluate_one(state)


def _breaches_slack_limit(problem: DispatchProblem, flow: OperatingPoint) -> bool:
    is_of_slack = np.isin(problem.limits.bounds.column, problem.reference_units)
    is_breached = problem.limits.is_breached(flow.state) & is_of_slack
    return bool(np.isfinite(flow.violation) and is_breached.any())
