"""The least redispatch after one outage, as an AC program.

Where the units' reach is too short, the program finds by how much, and its multipliers are the
slopes of that shortfall.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.network.system import System
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.limits import TOLERANCE_PU
from ceed_pp.problem.nlp import NonlinearProgram, PricedPoint
from ceed_pp.problem.outages.copies import problem_after, start_after, window_beyond_reach_mw
from ceed_pp.problem.outages.flows import OutageScenarios
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import Program
from ceed_pp.problem.repair import space_of
from ceed_pp.problem.rules.outages import Outages
from ceed_pp.problem.sensitivities import Slopes
from ceed_pp.solvers.local.solve import MONITOR_ABOVE, MOST_ROUNDS, set_points_at
from ceed_pp.solvers.local.uno import minimise

# Per pu. Limits come before the units' reach, and that before the size of the moves.
EXCESS_PRICE, REACH_PRICE, MOVE_PRICE = 100.0, 1.0, 1e-3
MARGIN_PRICE = 0.1  # a margin is worth some moves, but none beyond the reach
VOLTAGE_WEIGHT = 10.0  # a set point's move by 0.01 pu counts as one of 0.1 pu of power
LEAST_MARGIN_PU = 1e-6  # by which an action aims inside a limit
# Of an interior point: what most outages take. One that needs less goes only a part of the way.
VOLTAGE_MARGIN_PU, LOADING_MARGIN, SLACK_MARGIN_PU = 0.05, 0.05, 0.1


class Redispatch(NamedTuple):
    """The outcome of the AC program for one outage."""

    is_secure: bool  # by the load flow after its action
    shortfall_pu: float  # by which the units' reach is too short; NaN if the solver failed
    slopes: Slopes  # of the shortfall, in the entries of the intact state and in the load
    breaches_anyway: bool  # a limit yields in the program, although the reach may
    limit: str  # the one in the way, or empty if there is no load flow

    @property
    def may_be_hopeless(self) -> bool:
        return bool(self.breaches_anyway or np.isnan(self.shortfall_pu))


class _Solution(NamedTuple):
    is_optimal: bool
    yielded_pu: float  # by the limits
    beyond_reach_pu: float
    slopes: Slopes


def redispatch(
    scenarios: OutageScenarios, point: OperatingPoint, outage: int, within_reach: bool = True
) -> Redispatch:
    """Leaves its action in `scenarios.actions`, also one that is not enough.

    Without regard to reach it leaves none, and tells whether any dispatch can bear the outage.
    """
    kept = scenarios.actions.pop(outage, None)
    found = _least_action(scenarios, point, outage, within_reach)
    solved = scenarios.solve(point, np.array([outage])).candidate(0)
    (excess,) = scenarios.excess_pu(solved.state[None])
    has_flow = bool(np.isfinite(solved.violation))
    if not (within_reach and has_flow and found.is_optimal):
        del scenarios.actions[outage]
        if kept is not None and not within_reach:
            scenarios.actions[outage] = kept
    shortfall_pu = found.beyond_reach_pu + found.yielded_pu * EXCESS_PRICE / REACH_PRICE
    return Redispatch(
        is_secure=has_flow and not (excess > scenarios.tolerance_pu).any(),
        shortfall_pu=shortfall_pu if found.is_optimal else np.nan,
        slopes=found.slopes,
        breaches_anyway=found.yielded_pu > LEAST_MARGIN_PU,
        limit=_limit_in_the_way(scenarios, excess) if has_flow and len(excess) else "",
    )


def no_outage(rule: Outages, problem: DispatchProblem, point: OperatingPoint) -> OutageScenarios:
    """One scenario: the intact net, with the rule's response and its emergency limits."""
    return rule.only((), problem.system).scenarios(problem, point)


def interior_set_points(scenarios: OutageScenarios, point: OperatingPoint) -> Floats | None:
    """The least redispatch of the intact net that leaves a margin to the emergency limits."""
    intact = no_outage(scenarios.rule, scenarios.intact, point)
    found = _least_action(intact, point, 0, within_reach=True, with_margins=True)
    return intact.actions[0] if found.is_optimal else None


def _least_action(
    scenarios: OutageScenarios,
    point: OperatingPoint,
    outage: int,
    within_reach: bool,
    with_margins: bool = False,
) -> _Solution:
    """It is solved again while its load flow shows a limit or a pinned gen that it has missed."""
    chosen, layout = np.array([outage]), scenarios.intact.layout
    solved = scenarios.solve(point, chosen).candidate(0)
    start = start_after(solved, point)
    monitored = np.zeros_like(scenarios.intact.branch_usage(point.state), dtype=bool)
    for _ in range(MOST_ROUNDS):
        is_pinned = _is_pinned(scenarios, point, solved)
        problem = problem_after(scenarios, outage, point, is_pinned)
        system = _with_margins(problem.system) if with_margins else problem.system
        problem = replace(problem, system=system, weights=0 * problem.weights)
        box_mw, band = window_beyond_reach_mw(problem), system.controls.elements.band
        monitored |= problem.branch_usage(start_after(solved, point).state) > MONITOR_ABOVE
        program = Program(excess_price=MARGIN_PRICE if with_margins else EXCESS_PRICE)
        after = Formulation(program, problem, start, box_mw, monitored, control_box=band)
        q_pu = solved.state[layout.unit_q][is_pinned] / after.base_mva
        program.add(program.rows(len(q_pu), q_pu, q_pu), 1.0, after.q[np.flatnonzero(is_pinned)])
        ties = _Ties(scenarios, outage, after, within_reach)
        unpriced = PricedPoint(after, system.units.curves, np.zeros(0, np.int64), after.start_state)
        x, multipliers, is_optimal, _ = minimise(NonlinearProgram(program, [unpriced]), False)
        action, _ = set_points_at(after, box_mw, np.nan_to_num(x))
        held = layout.vm + system.unit_node[is_pinned]
        action[held] = point.state[held]
        scenarios.actions[outage] = action[scenarios.set_columns]
        solved = scenarios.solve(point, chosen).candidate(0)
        is_missing = (problem.branch_usage(solved.state)[~monitored] > 1).any()
        is_missing |= (_is_pinned(scenarios, point, solved) != is_pinned).any()
        if not (is_optimal and np.isfinite(solved.violation) and is_missing):
            break
    if within_reach:
        outputs_mw = scenarios.actions[outage][layout.unit_p]
        outputs_mw[:] = outputs_mw.clip(*system.units.ramp_range_mw.T)
    slopes = ties.slopes(multipliers / REACH_PRICE)
    return _Solution(is_optimal, program.violation_pu(x), x[ties.beyond].sum(), slopes)


def _with_margins(system: System) -> System:
    """The limits on what a load flow finds move inwards. Gens' Q limits are left to the flow."""
    ends, units = system.grid.ends, system.units
    ends = replace(ends, max_loading_percent=ends.max_loading_percent * (1 - LOADING_MARGIN))
    is_slack = np.zeros(len(units), dtype=bool)
    is_slack[: system.regulating_units] = system.is_reference[: system.regulating_units]
    margin_mva = np.where(is_slack, SLACK_MARGIN_PU * system.grid.base_mva, 0.0)
    system = system.with_units(
        p_range_mw=_narrowed(units.p_range_mw, margin_mva),
        q_range_mvar=_narrowed(units.q_range_mvar, margin_mva),
    )
    band_pu = _narrowed(system.bus_band_pu, VOLTAGE_MARGIN_PU)
    return replace(system, grid=replace(system.grid, ends=ends), bus_band_pu=band_pu)


def _narrowed(ranges: Floats, margin: Floats | float) -> Floats:
    """At least half of each range stays."""
    return ranges + np.minimum(margin, np.diff(ranges)[:, 0] / 4)[:, None] * [1, -1]


def _is_pinned(scenarios: OutageScenarios, point: OperatingPoint, solved: OperatingPoint) -> Flags:
    """By unit: the gens at a reactive limit whose voltage set point no action may move."""
    system, layout = scenarios.intact.system, scenarios.intact.layout
    column = layout.vm + system.unit_node
    has_moved = np.abs(solved.state[column] - point.state[column]) > TOLERANCE_PU
    is_held = ~system.units.is_controllable & (np.arange(len(column)) < system.regulating_units)
    return is_held & has_moved & np.isfinite(solved.state[layout.unit_q] + solved.violation)


def _limit_in_the_way(scenarios: OutageScenarios, excess_pu: Floats) -> str:
    """That a slack then exceeds its reach says less than a breach in the network."""
    is_in_network = scenarios.bounds.column >= scenarios.intact.layout.q
    is_telling = is_in_network & (excess_pu > scenarios.tolerance_pu)
    if is_telling.any():
        excess_pu = np.where(is_telling, excess_pu, 0.0)
    return scenarios.label(excess_pu.argmax())


class _Ties:
    """Holds the net after an outage near the intact one, and prices every move."""

    def __init__(
        self, scenarios: OutageScenarios, outage: int, after: Formulation, within_reach: bool
    ) -> None:
        program, problem = after.program, scenarios.evaluator.problem
        self._after, layout, start = after, problem.layout, after.start_state
        units = problem.system.units
        is_free = units.is_free | (np.ptp(units.p_range_mw, axis=1) > 0)
        is_tied = is_free & np.isfinite(units.ramp_range_mw).any(axis=1) & within_reach
        self._tied = tied = np.flatnonzero(is_tied & ~scenarios.is_lost[outage])
        reach_pu = units.ramp_range_mw[tied] / after.base_mva
        reach_pu = _narrowed(reach_pu, LEAST_MARGIN_PU)  # for the slack's error
        self._reach = program.rows(len(tied), *reach_pu.T)
        program.add(self._reach, 1.0, after.p[tied])
        self.beyond = _add_either_way(program, self._reach, REACH_PRICE)

        controls = after.controls
        at_start = (start[layout.controls] - controls.middle) / controls.half
        self._held = program.rows(len(at_start), at_start, at_start)
        program.add(self._held, 1.0, controls.variables)
        ports = problem.system.controls.port
        share = scenarios.effects.rows(np.array([outage])).changes.share_in_service(ports)[0]
        self._is_lost_control = np.isin(
            np.arange(len(at_start)), problem.system.controls.owner[share == 0]
        )

        space = space_of(problem)
        column = space.column[space.column < layout.control]
        variable, _, scale = after.add_entries(column)
        moves = program.rows(len(column), start[column] / scale, start[column] / scale)
        program.add(moves, 1.0, variable)
        _add_either_way(
            program, moves, MOVE_PRICE * np.where(column < layout.vm, 1, VOLTAGE_WEIGHT)
        )

    def slopes(self, multipliers: Floats) -> Slopes:
        after, layout = self._after, self._after.problem.layout
        by_state = np.zeros(layout.size)
        by_state[self._tied] = -multipliers[self._reach] / after.base_mva
        by_control = -multipliers[self._held] / after.controls.half
        by_state[layout.controls] = np.where(self._is_lost_control, 0.0, by_control)
        return Slopes(by_state, -multipliers[after.balance])


def _add_either_way(program: Program, rows: Ints, price: Floats | float) -> Ints:
    """Lets the rows be missed at a price. Returns the variables for that."""
    up, down = (program.variables(np.zeros(len(rows)), low=0.0, price=price) for _ in range(2))
    program.add(rows, -1.0, up)
    program.add(rows, 1.0, down)
    return np.append(up, down)
