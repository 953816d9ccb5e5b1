"""The loads over which formulas are fitted and judged, each with its AC dispatch."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ceed_pp.analysis.audit import states_with
from ceed_pp.analysis.runs.plan import Plan, read_plan
from ceed_pp.api import as_data, audited, solve
from ceed_pp.common.arrays import Floats, sum_by
from ceed_pp.common.progress import progress_bar
from ceed_pp.errors import Faults, error_in, option_error
from ceed_pp.io.profiles.rows import LOAD_SCALE, ONE_ROW, follows_power, is_fixed
from ceed_pp.io.profiles.stored import ProfileSource
from ceed_pp.io.tables.reading import TableFormat
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net, check_is_net
from ceed_pp.objectives import BUILT_IN, name_of
from ceed_pp.options import PAPER_MODE, Options
from ceed_pp.problem.building import Purpose, build_horizon
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Answer, Horizon, PointEvaluator
from ceed_pp.problem.merit_order import flat_start
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results.result import DispatchResult
from ceed_pp.solvers import pipeline
from ceed_pp.solvers.local.solve import LARGE_NODES, solve_locally
from ceed_pp.solvers.point_search import needs_only_a_start

LOAD_PERCENT = np.arange(60, 121, 5)
FOR_A_DISPATCH = ("objective", "weight", "emission_cap", "caps", "carbon_price", "optimize_voltage")


class Level(NamedTuple):
    """One load with its AC optimum, or in a net without costs with the stored outputs."""

    horizon: Horizon
    point: OperatingPoint
    is_feasible: bool

    @classmethod
    def unsolved(cls, horizon: Horizon) -> "Level":
        return cls(horizon, flat_start(horizon.periods[0]), is_feasible=False)

    @property
    def problem(self) -> DispatchProblem:
        return self.horizon.periods[0]

    @property
    def has_flow(self) -> bool:
        return bool(np.isfinite(self.point.violation))


@dataclass(frozen=True)
class LoadRange:
    base_case: Horizon  # the net as it is
    plan: Plan
    values: Floats  # (rows, the plan's targets)
    times: list[str] | None  # of a profile's rows
    has_costs: bool

    @classmethod
    def read(
        cls,
        net: Net,
        profile: ProfileSource | None,
        table_format: TableFormat | None,
        options: Options,
        faults: Faults,
    ) -> "LoadRange":
        check_is_net(net)
        for name in ("controls", "outages", "risk"):
            if getattr(options, name):
                faults.add_option(name, "a loss formula knows nothing of it", "Leave it out")
        of_network = {*BUILT_IN, *map(name_of, options.user_quantities)} - {"cost", "emission"}
        named = {"objective": options.weights_by_name, "caps": options.caps_by_name}
        for option, names in named.items():
            for name in sorted(of_network.intersection(names)):
                problem = (
                    f"the comparison weighs a formula's error in cost and emission, not in {name}"
                )
                faults.add_option(option, problem, "Leave it out")
        has_costs, defaults = has_any_cost(net), Options(**PAPER_MODE)
        for name in FOR_A_DISPATCH:
            if not has_costs and getattr(options, name) != getattr(defaults, name):
                problem = "the net has no costs, so its stored outputs are followed"
                faults.add_option(name, problem, "Leave it out, or use make_dispatchable")
        purpose = Purpose.COMPARISON if has_costs else Purpose.SCREEN
        plan, rows = read_plan(net, profile, table_format, options, faults, purpose)
        if not plan.problem.is_ac:
            message = "it has no branches, so there is no AC loss to compare with"
            raise option_error("net", message, "Use a case with a network")
        if rows is ONE_ROW:
            plan = Plan(plan.template, options, [LOAD_SCALE])
            return cls(plan.template, plan, LOAD_PERCENT[:, None] / 100, None, has_costs)
        base_case = build_horizon(net, options, faults, purpose)
        return cls(base_case, plan, rows.values, rows.times, has_costs)

    def solve_base_case(self, start: OperatingPoint | None = None) -> DispatchResult:
        if self.has_costs:
            return solve(self.base_case, self.plan.options, start)
        return audited(self.base_case, self._as_stored(self.base_case), as_data(self.plan.options))

    def levels(self, base: DispatchResult, progress: bool = False) -> list[Level]:
        """By row. They are solved outwards from the net's own load, each from a like one."""
        horizons = [self.plan.dispatch_at(values) for values in self.values]
        base_mw = _demand_mw(self.base_case)
        order = np.argsort([abs(_demand_mw(horizon) - base_mw) for horizon in horizons])
        starts = dict.fromkeys(("below", "above"), base._details.point)
        has_ended = dict.fromkeys(starts, False)  # beyond a level without a load flow, none has one
        found = {}
        for row in progress_bar("AC dispatches", len(order), progress, order.tolist()):
            horizon = horizons[row]
            side = "above" if _demand_mw(horizon) > base_mw else "below"
            if self.times is None and self.values[row, 0] == 1:
                level = self.level_of(base)
            elif has_ended[side]:
                level = Level.unsolved(horizon)
            else:
                level = self.level(horizon, starts[side])
                has_ended[side] = not (self.times or level.has_flow) and base.feasible
            if level.is_feasible:
                starts[side] = level.point
            found[row] = level
        if not any(level.has_flow for level in found.values()):
            problem = "no load of the range has a load flow within the units' limits"
            raise error_in("net", problem, "Give a profile with loads that it can carry")
        return [found[row] for row in range(len(order))]

    def level_of(self, base: DispatchResult) -> Level:
        return Level(self.base_case, base._details.point, base.feasible or not self.has_costs)

    def level(self, horizon: Horizon, start: OperatingPoint) -> Level:
        if not self.has_costs:
            return Level(horizon, self._as_stored(horizon), is_feasible=True)
        system = horizon.periods[0].system
        most_mw = (system.units.window_mw * system.units.sign[:, None]).max(axis=1)
        lacks_mw = system.island_demand_mw - sum_by(system.unit_island, most_mw, 1)
        if (lacks_mw > 0).any() and not system.grid.load_shares.any():
            return Level.unsolved(horizon)
        if start.violation == 0 and _is_large_and_smooth(horizon.periods[0], self.plan.options):
            # The search for the least violation, which is not needed, would take far longer.
            evaluator, window_mw = PointEvaluator(horizon), system.units.window_mw
            for stay_nearby in (True, False):
                found = solve_locally(evaluator, start, window_mw, stay_nearby=stay_nearby)
                if found.has_prices and found.is_feasible:
                    return Level(horizon, found.candidate, is_feasible=True)
            return Level.unsolved(horizon)
        answer = self.solve_from(start, horizon)
        return Level(horizon, answer.points[0], answer.is_feasible)

    def solve_from(self, start: OperatingPoint, horizon: Horizon) -> Answer:
        """The start stands in for the swarm, unless the swarm is all that is to run."""
        options = self.plan.options
        warm_start = start if options.refine and np.isfinite(start.violation) else None
        return pipeline.solve(horizon, options, warm_start=warm_start).answer

    def _as_stored(self, horizon: Horizon) -> OperatingPoint:
        """The stored outputs rise and fall with their island's load, unless a profile sets them."""
        base, (problem,) = self.base_case.periods[0].system, horizon.periods
        units, base_mw = problem.system.units, load_mw(base)
        scale = np.divide(
            load_mw(problem.system), base_mw, np.ones(len(base_mw)), where=base_mw != 0
        )
        is_changed = (units.window_mw != base.units.window_mw).any(axis=1)
        low_mw, high_mw = units.window_mw.T
        as_stored_mw = np.where(is_changed, np.nan, units.stored_p_mw)  # even beyond its limits
        p_mw = units.stored_p_mw * scale[base.unit_island]
        p_mw = p_mw.clip(np.fmin(low_mw, as_stored_mw), np.fmax(high_mw, as_stored_mw))
        return in_the_network(problem, np.where(is_changed & follows_power(units), high_mw, p_mw))


def has_any_cost(net: Net) -> bool:
    return bool(len(net.poly_cost) or len(net.pwl_cost))


def judged(levels: list[Level]) -> list[int]:
    """The rows that count: those with a feasible AC dispatch, or failing that with a load flow."""
    with_flow = [row for row, level in enumerate(levels) if level.has_flow]
    return [row for row in with_flow if levels[row].is_feasible] or with_flow


def in_the_network(problem: DispatchProblem, p_mw: Floats, relieve: bool = False) -> OperatingPoint:
    """The AC flow of outputs at the net's own set points. The slacks make up the difference."""
    (state,) = states_with(problem, p_mw[None])
    return Evaluator(problem).evaluate_one(state, relieve=relieve)


def load_mw(system: System) -> Floats:
    """By island, of the rows of net.load that are not dispatched."""
    loads, rows = system.grid.elements["load"], is_fixed(system, "load")
    island = system.grid.island[loads.node[rows]]
    return sum_by(island, (loads.p_mw * loads.scaling)[rows], system.island_count)


def _is_large_and_smooth(problem: DispatchProblem, options: Options) -> bool:
    return problem.system.grid.node_count >= LARGE_NODES and needs_only_a_start(problem, options)


def _demand_mw(horizon: Horizon) -> float:
    return float(horizon.periods[0].system.island_demand_mw.sum())
