"""The slopes of the states after outages in the intact set points, through the net's response."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints
from ceed_pp.powerflow.outages import OutageEffects
from ceed_pp.powerflow.sensitivities import voltage_dependence
from ceed_pp.powerflow.specification import P
from ceed_pp.problem.evaluator import OperatingPoint, Population
from ceed_pp.problem.sensitivities import Slopes, linearise, through_references

if TYPE_CHECKING:
    from ceed_pp.problem.outages.flows import OutageScenarios


class Solved(NamedTuple):
    """The load flows after some outages, and which units have reached a limit in them."""

    population: Population
    effects: OutageEffects  # in which the regulators that hold a Q count as out
    weight: Floats  # (rows, units): of those that would take up a further change
    is_lost: Flags  # (rows, units)
    is_held: Flags  # (rows, units): its output does not follow its set point
    # (rows, regulators), if loads depend on voltage: runpp scales a pinned gen's power like them.
    pinned_mva: Complexes | None = None


def slopes_after(
    scenarios: "OutageScenarios", point: OperatingPoint, solved: Solved, watched: Ints
) -> Slopes:
    """`watched` has a row of entries for each solved outage."""
    problem, count = scenarios.evaluator.problem, watched.shape[1]
    if not scenarios.response.distributed_slack or scenarios.actions:
        return _without_sharing(scenarios, solved, watched)[0]
    references = problem.reference_units
    watched = np.hstack([watched, np.tile(references, (len(watched), 1))])
    slopes, by_level = _without_sharing(scenarios, solved, watched)

    # An island's level moves until its references supply their own share, and no more.
    shared = Slopes(*(part[:, :count] for part in slopes))
    island = scenarios.island[problem.system.unit_node]
    for number in np.unique(island[references]).tolist():
        is_here = island[references] == number
        rows, units = count + np.flatnonzero(is_here), references[is_here]
        surplus = Slopes(*(part[:, rows].sum(axis=1) for part in slopes))
        surplus.by_state[:, units] -= ~solved.is_held[:, units]
        per_level = by_level[..., island == number].sum(axis=2)
        surplus_per_level = per_level[:, rows].sum(axis=1) - solved.weight[:, units].sum(axis=1)
        can_move = surplus_per_level < -1e-9
        level = np.divide(-1, surplus_per_level, out=np.zeros(len(watched)), where=can_move)
        for part, of_surplus in zip(shared, surplus, strict=True):
            part += (per_level[:, :count] * level[:, None])[..., None] * of_surplus[:, None]
    return through_references(scenarios.intact_evaluator, point, shared)


def _without_sharing(
    scenarios: "OutageScenarios", solved: Solved, watched: Ints
) -> tuple[Slopes, Floats]:
    """Also the slopes in the level of a distributed slack, through each unit."""
    system, layout = scenarios.evaluator.problem.system, scenarios.intact.layout
    states, flows, grid = solved.population.states, solved.population.flows, system.grid
    assert flows
    pinned_pu = np.zeros(flows.voltage.shape, dtype=np.complex128)
    if solved.pinned_mva is not None:
        np.add.at(pinned_pu.T, grid.regulators.node, solved.pinned_mva.T / grid.base_mva)
    slopes = linearise(
        scenarios.evaluator, states, flows.voltage, watched, solved.effects, pinned_pu
    )
    is_there = ~solved.is_lost[:, None]
    slopes.by_state[..., layout.unit_q] *= is_there
    for slack, helpers in scenarios.slack_helpers.items():
        is_of_slack = (watched == layout.q + slack)[..., None]
        slopes.by_state[..., layout.q + helpers] += is_of_slack & is_there[..., helpers]
    by_output = slopes.by_state[..., layout.unit_p]
    by_level = by_output * solved.weight[:, None]
    by_output *= ~solved.is_held[:, None]
    if solved.pinned_mva is not None:
        node = system.unit_node[: system.regulating_units]
        extra = voltage_dependence(grid, np.abs(flows.voltage))[0][:, node, P]
        extra *= (solved.pinned_mva[:, : len(node)] != 0) / grid.base_mva
        by_output[..., : len(node)] -= slopes.by_load[..., node] * extra[:, None]
    return slopes, by_level
