"""A loss model on trial: its dispatch of one load, and what the AC network makes of that."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ceed_pp.analysis.losses.levels import Level, LoadRange, in_the_network
from ceed_pp.api import as_data, audited, solve
from ceed_pp.common.arrays import Floats, sum_by
from ceed_pp.powerflow.kron import LossFormula
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results.result import DispatchResult
from ceed_pp.solvers.local.working_set import MANY_UNITS

MOST_REDISPATCHES = 3


class TrialResult(NamedTuple):
    planned: OperatingPoint  # under the model
    flow: OperatingPoint  # in the network, with the slacks within their limits if that can be
    rebalanced_mw: float  # by how much the other units moved for that, in all


@dataclass(frozen=True)
class Trial:
    load_range: LoadRange
    level: Level

    def result(self, formula: LossFormula) -> DispatchResult:
        """The model's dispatch as `dispatch` finds it, unless a swarm would take too long."""
        horizon = self._horizon(formula)
        options = replace(self.load_range.plan.options, losses=horizon.periods[0].losses)
        if not self.load_range.has_costs:
            return audited(horizon, self.planned(formula), as_data(options))
        is_large = len(horizon.periods[0].system.units) > MANY_UNITS and options.refine
        return solve(horizon, options, self._start(horizon) if is_large else None)

    def planned(
        self,
        formula: LossFormula,
        missed_mw: Floats | float = 0.0,
        like: OperatingPoint | None = None,
    ) -> OperatingPoint:
        """Its dispatch, with `missed_mw` more load in each island."""
        horizon = self._horizon(formula, missed_mw)
        start = self._start(horizon, like)
        if not self.load_range.has_costs:
            return start
        return self.load_range.solve_from(start, horizon).points[0]

    def in_network(self, formula: LossFormula, planned: OperatingPoint) -> TrialResult:
        """If a slack leaves its limits, the model dispatches again for the loss that it missed."""
        problem, outputs = self.level.problem, self.level.problem.layout.unit_p
        system, again = problem.system, planned
        flow = in_the_network(problem, planned.state[outputs])
        if not self.load_range.has_costs:
            return TrialResult(planned, flow, 0.0)
        for attempt in range(MOST_REDISPATCHES):
            # Without a load flow, one attempt is made with the loss of the AC optimum.
            has_flow = np.isfinite(flow.violation)
            must_move = _breaches_slack_limit(problem, flow) if has_flow else attempt == 0
            if again.violation or not (must_move and self.level.has_flow):
                break
            true_mw = (flow if has_flow else self.level.point).state[outputs]
            net_mw = system.units.sign * true_mw - formula.unit_terms_mw(again.state[outputs])
            missed_mw = system.is_in_island @ net_mw - system.island_demand_mw
            again = self.planned(formula, missed_mw, again)
            flow = in_the_network(problem, again.state[outputs])
        if _breaches_slack_limit(problem, flow):
            flow = in_the_network(problem, flow.state[outputs], relieve=True)
        moved_mw = np.delete((flow.state - planned.state)[outputs], problem.reference_units)
        return TrialResult(planned, flow, np.abs(moved_mw).sum())

    def _horizon(self, formula: LossFormula, missed_mw: Floats | float = 0.0) -> Horizon:
        problem = self.level.problem.with_formula(formula)
        if np.any(missed_mw):
            system, grid = problem.system, problem.system.grid
            added_mw = sum_by(system.slack_node, np.asarray(missed_mw), grid.node_count)
            grid = grid.with_demand(grid.demand_mva + added_mw)
            problem = problem.with_system(replace(system, grid=grid))
        return replace(self.level.horizon, periods=[problem])

    def _start(self, horizon: Horizon, like: OperatingPoint | None = None) -> OperatingPoint:
        """At the outputs of the level's AC dispatch, or of the point that it is `like`."""
        (problem,), like = horizon.periods, like or self.level.point
        state, outputs = problem.stored_state.copy(), problem.layout.unit_p
        state[outputs] = np.nan_to_num(like.state[outputs])
        if not self.load_range.has_costs:
            units = np.arange(len(problem.system.units))
            is_slack = np.isin(units, self.level.problem.reference_units)
            state[outputs] = problem.balanced_mw(state[outputs], is_slack)
        return Evaluator(problem).evaluate_one(state)


def _breaches_slack_limit(problem: DispatchProblem, flow: OperatingPoint) -> bool:
    is_of_slack = np.isin(problem.limits.bounds.column, problem.reference_units)
    is_breached = problem.limits.is_breached(flow.state) & is_of_slack
    return bool(np.isfinite(flow.violation) and is_breached.any())
