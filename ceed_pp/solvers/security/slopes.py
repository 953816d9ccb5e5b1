"""How a scenario's excess over a limit changes with the set points, and with the load.

`pairs` has a row for each: a scenario, and a place in `Scenarios.limits`.
"""

import numpy as np

from ceed_pp.common.arrays import Complexes, Floats, Ints
from ceed_pp.powerflow.changes import NetworkChanges
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.repair import SearchSpace
from ceed_pp.problem.scenarios import OutageScenarios, Scenarios
from ceed_pp.problem.sensitivities import NUDGE, nudged_states, nudges, slopes_of

LARGE = 100_000  # set points times nodes
NEGLIGIBLE, NEGLIGIBLE_IF_LARGE = 1e-4, 5e-3  # of a row's largest slope
LOAD_NUDGE_PU = 1e-5


def pair_slopes(
    evaluator: Evaluator,
    scenarios: Scenarios,
    set_points: SearchSpace,
    point: OperatingPoint,
    pairs: Ints,
) -> Floats:
    """Shape (pairs, set points)."""
    system = evaluator.problem.system
    solved = [
        evaluator.evaluate(each, point.voltage)
        for each in nudged_states(evaluator, set_points, point.state)
    ]
    planned = np.concatenate([each.states for each in solved])
    nudge = nudges(evaluator.problem, set_points, point.state) / set_points.span
    is_large = len(nudge) * system.grid.node_count > LARGE
    per_range = np.empty((len(pairs), len(nudge)))
    is_quick = np.zeros(len(pairs), dtype=bool)
    if is_large and isinstance(scenarios, OutageScenarios) and not system.controls.stepped:
        is_quick = ~scenarios.loses_a_unit[pairs[:, 0]]
        voltage = np.concatenate([each.flows.voltage for each in solved if each.flows])
        per_range[is_quick] = _along_few_directions(
            scenarios, set_points, point, pairs[is_quick], planned, voltage
        )
    if not is_quick.all():
        per_range[~is_quick] = slopes_of(
            _excess(scenarios, pairs[~is_quick], planned, point), nudge
        ).T
    least = np.abs(per_range).max(axis=1, keepdims=True, initial=0)
    per_range[np.abs(per_range) < least * (NEGLIGIBLE_IF_LARGE if is_large else NEGLIGIBLE)] = 0.0
    return per_range / set_points.span


def _along_few_directions(
    scenarios: OutageScenarios,
    set_points: SearchSpace,
    point: OperatingPoint,
    pairs: Ints,
    planned: Floats,
    voltage: Complexes,
) -> Floats:
    """Slopes per range after branch outages, from a few load flows each.

    To first order, taking a branch out is adding injections that depend on the voltages at its
    ends. So a slope after the outage is a mix of the intact net's slopes of the same quantity and
    of those voltages, and only these directions need a load flow.
    """
    ends, nudge = scenarios.evaluator.problem.system.grid.ends, np.full(len(set_points.span), NUDGE)
    of_voltage = slopes_of(np.log(voltage / point.voltage), nudge)
    limits, place = np.unique(pairs[:, 1], return_inverse=True)
    of_limit = slopes_of(scenarios.excess_pu(planned, limits), nudge)
    per_range = np.empty((len(pairs), len(nudge)))
    distinct = np.unique(pairs[:, 0])
    for scenario, start in zip(distinct, _voltages(scenarios, distinct, point), strict=True):
        own, changes = pairs[:, 0] == scenario, scenarios.listed.outages.changes
        end = changes.port[scenario, changes.lost_share[scenario] > 0]
        near, far = (of_voltage[:, nodes[end]] for nodes in (ends.node, ends.far_node))
        spanning = np.hstack([of_limit[:, place[own]], near.real, (near - far).imag])
        directions = np.linalg.qr(spanning)[0].T
        states = np.tile(point.state, (len(directions) + 1, 1))
        states[:-1, set_points.column] += NUDGE * directions * set_points.span
        excess = _solved_excess(scenarios, scenario, pairs[own, 1], states, start)
        per_range[own] = slopes_of(excess, nudge[: len(directions)]).T @ directions
    return per_range


def pair_load_slopes(
    evaluator: Evaluator, scenarios: Scenarios, point: OperatingPoint, pairs: Ints
) -> Floats:
    """Shape (nodes, pairs), per unit of load and at fixed set points.

    A small conductance stands in for the load, so its size depends on the scenario's voltage.
    """
    grid = evaluator.problem.system.grid
    port = len(grid.ends.node) + np.append(np.arange(grid.node_count), 0)[:, None]
    own = np.append(LOAD_NUDGE_PU / np.abs(point.voltage) ** 2, 0j)[:, None]
    nudge = NetworkChanges.of_ports(port, own, 0 * own)
    planned = evaluator.evaluate(np.tile(point.state, (len(port), 1)), point.voltage, changes=nudge)
    excess = _excess(scenarios, pairs, planned.states, point, nudge)
    load_pu = (
        LOAD_NUDGE_PU * np.abs(_voltages(scenarios, pairs[:, 0], point) / point.voltage).T ** 2
    )
    return slopes_of(excess, np.ones(grid.node_count)) / load_pu


def _voltages(scenarios: Scenarios, chosen: Ints, point: OperatingPoint) -> Complexes:
    flows = scenarios.solve(point.state, point.voltage, chosen).flows
    assert flows
    return flows.voltage


def _excess(
    scenarios: Scenarios,
    pairs: Ints,
    planned: Floats,
    point: OperatingPoint,
    nudge: NetworkChanges | None = None,
) -> Floats:
    """Shape (planned states, pairs)."""
    excess, distinct = np.empty((len(planned), len(pairs))), np.unique(pairs[:, 0])
    for scenario, start in zip(distinct, _voltages(scenarios, distinct, point), strict=True):
        own = pairs[:, 0] == scenario
        excess[:, own] = _solved_excess(scenarios, scenario, pairs[own, 1], planned, start, nudge)
    return excess


def _solved_excess(
    scenarios: Scenarios,
    scenario: int,
    limits: Ints,
    planned: Floats,
    start: Complexes,
    nudge: NetworkChanges | None = None,
) -> Floats:
    solved = scenarios.solve(planned, start, np.full(len(planned), scenario), nudge)
    solved.states[np.isinf(solved.violation)] = np.nan
    return scenarios.excess_pu(solved.states, limits)
