"""The net after one outage as an operating point of a program, and its ties to the intact net."""

from dataclasses import replace

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.network.grid import NO_NODE
from ceed_pp.powerflow.outages import marks
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.outages.flows import OutageScenarios
from ceed_pp.problem.problem import DispatchProblem

NO_LIMITS = [-np.inf, np.inf]


def problem_after(
    scenarios: OutageScenarios, outage: int, point: OperatingPoint, is_released: Flags | None = None
) -> DispatchProblem:
    """For a `Formulation` at the steps of `point`. Its flow solver is still that of the intact net.

    The voltage of the units that `is_released` marks is free, even if their set point is not.

    A part that is cut off would make the equations singular. So it keeps its own end of the lost
    branch, and idles there without load or limits. The rest of the net does not see it.
    """
    problem = scenarios.suited_to(outage).evaluator.problem
    effects = scenarios.effects.rows(np.array([outage]))
    system, grid, changes = problem.system, problem.system.grid, effects.changes
    (is_dead,) = marks(changes.dead, grid.node_count)
    port, y_self, y_mutual = changes.port[0], changes.y_self[0], changes.y_mutual[0]
    if (controls := system.controls).stepped:  # a lost transformer takes its tap along
        lost_share = 1 - changes.share_in_service(controls.port)[0]
        of_self, of_mutual = controls.changes_at(point.state[problem.layout.controls]).T
        port = np.append(port, controls.port)
        y_self = np.append(y_self, -lost_share * of_self)
        y_mutual = np.append(y_mutual, -lost_share * of_mutual)
    is_live = ~is_dead[grid.port_nodes[0, port]]
    grid = grid.with_changes(port[is_live], y_self[is_live], y_mutual[is_live])

    is_off = marks(effects.end, len(grid.ends.node))[0] | is_dead[grid.ends.node]
    percent = np.where(is_off, np.inf, grid.ends.max_loading_percent)
    is_idle = is_dead[grid.regulators.node]
    regulators = replace(
        grid.regulators,
        min_q_mvar=np.where(is_idle, -np.inf, grid.regulators.min_q_mvar),
        max_q_mvar=np.where(is_idle, np.inf, grid.regulators.max_q_mvar),
    )
    grid = replace(
        grid,
        ends=replace(grid.ends, max_loading_percent=percent),
        demand_mva=grid.demand_mva - system.fixed_demand_mva * is_dead,
        regulators=regulators,
    )
    angles = system.angle_limits
    band_degree = np.where(is_off[angles.branch, None], NO_LIMITS, angles.band_degree)
    is_lost, was_on = scenarios.is_lost[outage], system.grid.regulators.is_on
    system = replace(
        system.with_units(
            ramp_range_mw=np.where(is_lost[:, None], NO_LIMITS, system.units.ramp_range_mw)
        ),
        grid=grid,
        bus_band_pu=np.where(is_dead[grid.bus_node, None], NO_LIMITS, system.bus_band_pu),
        angle_limits=angles._replace(band_degree=band_degree),
    ).with_stopped(is_lost)
    regulators = replace(system.grid.regulators, is_on=system.grid.regulators.is_on & was_on)
    system = replace(system, grid=replace(system.grid, regulators=regulators))
    if is_released is None:
        return replace(problem, system=system)
    system = system.with_units(is_controllable=system.units.is_controllable | is_released)
    return replace(problem, system=system, optimize_voltage=True)


def window_beyond_reach_mw(problem: DispatchProblem) -> Floats:
    """The units' windows after an outage, without their corrective reach from one dispatch."""
    return problem.system.units.without_ramps().window_mw


def start_after(solved: OperatingPoint, intact: OperatingPoint) -> OperatingPoint:
    """A start for a program. What the outage leaves without a value stays as in the intact net."""
    if np.isinf(solved.violation):
        return intact
    state = np.where(np.isnan(solved.state), intact.state, solved.state)
    voltage = np.where(np.abs(solved.voltage) > 0.1, solved.voltage, intact.voltage)
    return solved._replace(state=state, voltage=voltage)


def can_be_tied(scenarios: OutageScenarios) -> bool:
    """False if a regulator may reach a reactive limit, yet a copy cannot free its voltage."""
    system, regulators = scenarios.intact.system, scenarios.intact.system.grid.regulators
    has_limit = np.isfinite(regulators.q_range_mvar).any(axis=1) & ~regulators.is_slack
    is_unit = np.arange(len(has_limit)) < system.regulating_units
    is_bound = has_limit & (~is_unit | (regulators.group_size > 1))
    return not (scenarios.response.enforce_q_lims and is_bound.any())


def tie_to_intact(
    scenarios: OutageScenarios, outage: int, before: Formulation, after: Formulation
) -> None:
    """Linear rows that the response keeps, so a relaxation with them cuts off no secure dispatch.

    Which gens reach a limit, and the level of a distributed slack, are no convex conditions. So
    these voltages stay free within their limits, and those outputs nearly so.
    """
    program, system, response = before.program, after.problem.system, scenarios.rule.response
    is_there, regulators = ~scenarios.is_lost[outage], system.grid.regulators

    def tie(first: Ints, second: Ints, chosen: Flags) -> None:
        program.add(rows := program.rows(int(chosen.sum())), 1.0, first[chosen])
        program.add(rows, -1.0, second[chosen])

    tie(before.controls.variables, after.controls.variables, np.ones(len(system.controls), bool))
    if response.options.corrective:
        reach_pu = response.reach_mw(scenarios.evaluator.problem.system) / before.base_mva
        rows = program.rows(int(is_there.sum()), *reach_pu[is_there].T)
        program.add(rows, 1.0, after.p[is_there])
        program.add(rows, -1.0, before.p[is_there])
        return
    stays = is_there & (scenarios.suited_to(outage).weights == 0)
    stays[before.problem.reference_units] = False
    tie(before.p, after.p, stays)
    if response.options.distributed_slack and _only_loss_can_fall(scenarios, outage):
        _limit_falls(before, after, np.flatnonzero(is_there & ~stays))
    count = len(system.units)
    keeps_q = is_there & (np.arange(count) >= system.regulating_units)
    for helpers in scenarios.slack_helpers.values():
        keeps_q[helpers] = False
    tie(before.q[:count], after.q[:count], keeps_q)
    holds = regulators.is_slack if response.options.enforce_q_lims else regulators.is_on
    nodes = np.setdiff1d(regulators.node[holds], scenarios.effects.changes.dead[outage])
    before.voltages.add_products(rows := program.rows(len(nodes)), 1.0, nodes, nodes)
    after.voltages.add_products(rows, -1.0, nodes, nodes)


def _only_loss_can_fall(scenarios: OutageScenarios, outage: int) -> bool:
    """No load is lost, each island stays whole with one reference, and no loss is negative."""
    system, is_lost = scenarios.evaluator.problem.system, scenarios.is_lost[outage]
    is_whole = outage not in scenarios.rule.splits
    is_whole &= (scenarios.effects.changes.dead[outage] == NO_NODE).all()
    supply_mw = system.units.p_range_mw[is_lost] * system.units.sign[is_lost, None]
    is_balanced_once = system.is_reference.sum() == system.island_count
    return is_whole and is_balanced_once and (supply_mw >= 0).all() and system.grid.is_passive


def _limit_falls(before: Formulation, after: Formulation, sharers: Ints) -> None:
    """An island's sharers all move one way, so they cannot fall by more than the intact loss."""
    program, system = before.program, before.problem.system
    falls = after.moves = program.variables(np.zeros(len(sharers)), low=0.0)
    program.add(rows := program.rows(len(sharers), 0.0, np.inf), 1.0, falls)
    program.add(rows, -system.units.sign[sharers], before.p[sharers])
    program.add(rows, system.units.sign[sharers], after.p[sharers])
    demand_pu = system.fixed_demand_mva.real.sum() / before.base_mva
    row = program.rows(1, demand_pu, np.inf)
    program.add(row.repeat(len(before.p)), system.units.sign, before.p)
    program.add(row.repeat(len(falls)), -1.0, falls)
