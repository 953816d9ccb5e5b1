"""The slopes of a state's entries in its set points and in the load, from the flow's Jacobian.

The chain rule is applied backwards: from each watched entry to the voltages and injections that it
is computed from, through the load flow, and on to the set points. `weights` carries the slopes
along. It has shape (states, layout.size, watched entries).
"""

from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints, rows_of
from ceed_pp.network.capability import capability_slopes
from ceed_pp.network.curves import SLOPE, curve_terms
from ceed_pp.powerflow.changes import NetworkChanges
from ceed_pp.powerflow.outages import OutageEffects, marks
from ceed_pp.powerflow.sensitivities import ANGLE, GROWTH, voltage_dependence
from ceed_pp.powerflow.specification import DEMAND_P, DEMAND_Q, FIELDS, HOLDS_Q, VM, P, Q
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import SearchSpace
from ceed_pp.problem.state import regulator_q_columns

DIFFERENCE_PU = 1e-4  # far above the tolerance of a load flow


class Slopes(NamedTuple):
    """The last axis but one is the watched entry."""

    by_state: Floats  # (..., layout.size): zero at the entries that are no set points
    by_load: Floats  # (..., nodes): per unit of load, at fixed set points


def set_points_of(problem: DispatchProblem, space: SearchSpace) -> SearchSpace:
    """Without the outputs that a load flow finds."""
    return rows_of(space, ~np.isin(space.column, problem.reference_units))


def slopes_at(evaluator: Evaluator, point: OperatingPoint, watched: Ints, by: Ints) -> Floats:
    """Shape (watched, by): the slopes of some entries of a state in some of its set points."""
    slopes = slopes_with_load(evaluator, point, watched, by).by_state
    if (is_measured := watched > evaluator.problem.layout.loss).any():
        slopes[is_measured] = _differences(evaluator, point, watched[is_measured], by)
    return slopes


def _differences(evaluator: Evaluator, point: OperatingPoint, watched: Ints, by: Ints) -> Floats:
    """For the quantities that are measured after a load flow. A tap moves by a whole step."""
    problem = evaluator.problem
    layout, controls = problem.layout, problem.system.controls
    step = np.full(layout.size, DIFFERENCE_PU * problem.system.grid.base_mva)
    step[layout.vm : layout.loading] = DIFFERENCE_PU
    is_highest = point.state[layout.controls] >= controls.elements.band[:, 1]
    step[layout.controls][: controls.stepped] = np.where(is_highest, -1, 1)[: controls.stepped]
    slopes = []
    for columns in evaluator.blocks_of(by):
        states = np.tile(point.state, (len(columns), 1))
        states[np.arange(len(columns)), columns] += step[columns]
        moved = evaluator.evaluate(states, point.voltage).states
        slopes.append((moved[:, watched] - point.state[watched]).T / step[columns])
    return np.nan_to_num(np.hstack(slopes))


def slopes_with_load(
    evaluator: Evaluator, point: OperatingPoint, watched: Ints, by: Ints
) -> Slopes:
    """Likewise, with their slopes in the load."""
    state, voltage = point.state[None], point.voltage[None]
    if not len(watched):
        return Slopes(np.zeros((0, len(by))), np.zeros((0, len(point.voltage))))
    parts = (
        linearise(evaluator, state, voltage, block[None]) for block in evaluator.blocks_of(watched)
    )
    kept = [(by_state[0][:, by], by_load[0]) for by_state, by_load in parts]
    return Slopes(*map(np.concatenate, zip(*kept, strict=True)))


def through_references(evaluator: Evaluator, point: OperatingPoint, slopes: Slopes) -> Slopes:
    """Passes the slopes in the references' planned P on to the set points and loads behind it."""
    references, (by_state, by_load) = evaluator.problem.reference_units, slopes
    planned = linearise(evaluator, point.state[None], point.voltage[None], references[None])
    by_reference = by_state[..., references]
    by_state[..., references] = 0.0
    by_state += by_reference @ planned.by_state[0]
    return Slopes(by_state, by_load + by_reference @ planned.by_load[0])


def delivery_factors(evaluator: Evaluator, point: OperatingPoint) -> Floats:
    """By unit, what one more MW adds to its island's surplus, net of the loss that it causes."""
    problem = evaluator.problem
    sign, p_mw = problem.system.units.sign, point.state[problem.layout.unit_p]
    if problem.losses == "kron":
        return sign - problem.formula.slopes(p_mw)
    if problem.is_ac and np.isfinite(point.violation):
        return sign - loss_slopes(evaluator, point).by_state
    return sign


def loss_slopes(evaluator: Evaluator, point: OperatingPoint) -> Slopes:
    """The MW of loss per MW of each unit's P, and of each node's load. The slacks make it up."""
    layout, base_mva = evaluator.problem.layout, evaluator.problem.system.grid.base_mva
    slopes = slopes_with_load(evaluator, point, np.array([layout.loss]), np.arange(layout.q))
    return Slopes(slopes.by_state[0], slopes.by_load[0] / base_mva)


def linearise(
    evaluator: Evaluator,
    states: Floats,
    voltage: Complexes,
    watched: Ints,
    outages: OutageEffects | None = None,
    scaled_supply_pu: Complexes | complex = 0j,
) -> Slopes:
    """For solved states, of which each has a row of `watched` entries and of `outages`.

    `scaled_supply_pu` is by state and node: what regulators give as if it were negative load.
    """
    problem, layout = evaluator.problem, evaluator.problem.layout
    solver = problem.flow_solver
    assert solver
    grid, states = problem.system.grid, np.where(np.isnan(states), 0.0, states)
    weights = np.zeros((len(states), layout.size, watched.shape[1]))
    weights[np.arange(len(states))[:, None], watched, np.arange(watched.shape[1])] = 1.0
    _pass_to_outputs(evaluator, states, weights)
    by_supply = _pass_to_supply(evaluator, outages, weights)
    by_voltage = _pass_to_voltages(problem, states, voltage, watched, weights)

    is_unknown = np.ones((*voltage.shape, 2), dtype=bool)
    is_unknown[..., GROWTH] = solver.specification[HOLDS_Q] != 0
    is_live = np.ones(voltage.shape, dtype=bool)
    if outages:
        is_unknown[..., GROWTH] |= marks(outages.changes.released, grid.node_count)
        is_live = ~marks(outages.changes.dead, grid.node_count)
    is_unknown[:, solver.reference_nodes] = False
    is_unknown &= is_live[..., None]
    by_injection = by_supply.copy()
    by_injection[:, :, P] += weights[:, [layout.loss]] * is_live[..., None] * grid.base_mva
    if len(shares := problem.system.controls.dcline_share):
        dclines = slice(layout.balance - len(shares), layout.balance)
        weights[:, dclines] -= shares.sum(axis=1, keepdims=True) * weights[:, [layout.loss]]
    weights[:, layout.loss] = 0.0

    vm_pu, load_slope = np.abs(voltage), np.zeros(voltage.shape, dtype=np.complex128)
    if is_voltage_dependent := grid.load_shares.any():
        extra, slope = voltage_dependence(grid, vm_pu)
        specifications = evaluator.variation.specifications(states)[:, :, solver.position]
        demand_pu = specifications[:, DEMAND_P] + 1j * specifications[:, DEMAND_Q]
        demand_pu -= scaled_supply_pu
        load_slope += demand_pu.real * slope[..., P] + 1j * demand_pu.imag * slope[..., Q]
    outage_changes = outages.changes if outages else None
    changes = evaluator.network_changes(states, outage_changes)
    response = solver.jacobian.respond(
        voltage, load_slope, changes, is_unknown, by_voltage, by_injection
    )

    by_field = np.zeros((*voltage.shape, FIELDS, watched.shape[1]))
    by_field[:, :, P : Q + 1] = response.by_specification - by_supply
    if is_voltage_dependent:
        by_field[:, :, DEMAND_P : DEMAND_Q + 1] = -response.by_specification * extra[..., None]
    by_field[:, :, VM] = response.by_voltage[:, :, GROWTH] / vm_pu[..., None]
    links = evaluator.variation.links
    field, position = np.divmod(links["target"], grid.node_count)
    linked = by_field[:, solver.pattern.nodes["node"][position], field] * links["factor"][:, None]
    _add_at(weights, links["column"], linked)
    if problem.system.controls.stepped:
        by_power = by_injection - response.by_specification
        _add_step_slopes(problem, states, voltage, outage_changes, by_power, weights)
    return Slopes(weights.transpose(0, 2, 1), -by_field[:, :, P].transpose(0, 2, 1))


def _pass_to_outputs(evaluator: Evaluator, states: Floats, weights: Floats) -> None:
    """From the curves' sums and the capability margins to the units' P and Q."""
    layout, units = evaluator.problem.layout, evaluator.problem.system.units
    priced, curves = evaluator.priced, slice(layout.quantity, layout.loss)
    if weights[:, curves].any():
        slopes = curve_terms(units.curves, priced, states[:, priced])[..., SLOPE]
        weights[:, priced] += slopes @ weights[:, curves]
    for curve, unit in enumerate(units.capability.unit.tolist()):
        margins = weights[:, layout.q_margin + 2 * curve :][:, :2]
        slopes = capability_slopes(units.capability, curve, states[:, unit])
        weights[:, unit] -= (slopes[..., None] * margins).sum(axis=1)
        weights[:, layout.q + unit] += margins.sum(axis=1)
    weights[:, curves] = weights[:, layout.q_margin : layout.control] = 0.0


def _pass_to_supply(evaluator: Evaluator, outages: OutageEffects | None, weights: Floats) -> Floats:
    """From the slacks' P and the regulators' Q to what their nodes supply."""
    system, fleet = evaluator.problem.system, evaluator.fleet
    grid, regulators = system.grid, system.grid.regulators
    share = regulators.reactive_sharing[1]
    if outages and outages.regulator.size:
        is_out: Flags = marks(outages.regulator, len(share))
        share = regulators.shared_q_mvar(np.ones(is_out.shape), is_out)
        share -= regulators.shared_q_mvar(np.zeros(is_out.shape), is_out)
    by_supply = np.zeros((len(weights), grid.node_count, 2, weights.shape[2]))
    for part, columns, nodes, per_pu in (
        (P, fleet.reference, regulators.node[fleet.reference], fleet.reference_mw),
        (Q, regulator_q_columns(system), regulators.node, share * grid.base_mva),
    ):
        _add_at(by_supply[:, :, part], nodes, weights[:, columns] * per_pu[..., None])
        weights[:, columns] = 0.0
    return by_supply


def _pass_to_voltages(
    problem: DispatchProblem, states: Floats, voltage: Complexes, watched: Ints, weights: Floats
) -> Floats:
    """From magnitudes, loadings and angle differences. A tap also acts on its loading directly."""
    layout, ends, controls = problem.layout, problem.system.grid.ends, problem.system.controls
    by_voltage = np.zeros((*voltage.shape, 2, weights.shape[2]))
    by_voltage[:, :, GROWTH] = weights[:, layout.vm : layout.loading] * np.abs(voltage)[..., None]

    if len(limited := problem.system.angle_limits.branch):
        row, limit, entry = _within(watched, layout.angles)
        by_voltage[row, ends.node[limited[limit]], ANGLE, entry] += np.degrees(1)
        by_voltage[row, ends.far_node[limited[limit]], ANGLE, entry] -= np.degrees(1)

    row, end, entry = _within(watched, layout.loadings)
    nodes = np.column_stack([ends.node[end], ends.far_node[end]])
    at_ends = voltage[row[:, None], nodes]
    admittance = np.column_stack(
        [ends.rated_admittance(problem.limits_power)[end], ends.mutual_admittance[end]]
    )
    tapped, port = np.nonzero(end[:, None] == controls.port)
    if len(tapped):
        settings = states[:, layout.controls]
        np.add.at(admittance, tapped, controls.changes_at(settings)[row[tapped], port])
    # A loading is in proportion to |I|, whose relative change is the real part of dI / I.
    current, loading = (admittance * at_ends).sum(axis=1), states[row, layout.loading + end]
    per_current = np.divide(loading, current, out=np.zeros_like(current), where=current != 0)
    parts = admittance * at_ends * per_current[:, None]
    by_voltage[row[:, None], nodes, ANGLE, entry[:, None]] -= parts.imag
    by_voltage[row[:, None], nodes, GROWTH, entry[:, None]] += parts.real
    if problem.limits_power:
        by_voltage[row, nodes[:, 0], GROWTH, entry] += loading
    weights[:, layout.vm : layout.q_margin] = 0.0
    if len(tapped):
        per_step = (controls.slopes_at(settings)[row[tapped], port] * at_ends[tapped]).sum(axis=1)
        place = row[tapped], layout.control + controls.owner[port], entry[tapped]
        np.add.at(weights, place, (per_step * per_current[tapped]).real)
    return by_voltage


def _within(watched: Ints, part: slice) -> tuple[Ints, Ints, Ints]:
    """(state, place in the part, watched entry) of those that lie in a part of the state."""
    row, entry = np.nonzero((part.start <= watched) & (watched < part.stop))
    return row, watched[row, entry] - part.start, entry


def _add_step_slopes(
    problem: DispatchProblem,
    states: Floats,
    voltage: Complexes,
    outage_changes: NetworkChanges | None,
    by_power: Floats,
    weights: Floats,
) -> None:
    """A step of a tap or shunt changes the power that its ports draw."""
    controls, layout = problem.system.controls, problem.layout
    per_step = controls.slopes_at(states[:, layout.controls])
    if outage_changes:
        per_step = per_step * outage_changes.share_in_service(controls.port)[..., None]
    node, far_node = problem.system.grid.port_nodes[:, controls.port]
    current = per_step[..., 0] * voltage[:, node] + per_step[..., 1] * voltage[:, far_node]
    power = (voltage[:, node] * current.conj())[..., None]
    slopes = power.real * by_power[:, node, P] + power.imag * by_power[:, node, Q]
    _add_at(weights, layout.control + controls.owner, slopes)


def _add_at(target: Floats, places: Ints, values: Floats) -> None:
    """Along the second axis, where places may repeat."""
    if len(set(places.tolist())) == len(places):
        target[:, places] += values  # several times as fast
    else:
        np.add.at(target.swapaxes(0, 1), places, values.swapaxes(0, 1))
