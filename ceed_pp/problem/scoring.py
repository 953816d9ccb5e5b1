"""Kernels that complete a state: what the flow implies, its cost, and how far it is off limits."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ceed_pp.common.arrays import Complexes, Floats, Indices, Ints
from ceed_pp.common.kernels import kernel, subkernel
from ceed_pp.network.curves import (
    COST,
    EMISSION,
    REDISPATCH,
    VALUE,
    Curves,
    cost_terms,
    emission_terms,
    redispatch_terms,
)
from ceed_pp.powerflow.kron import LossFormula, formula_loss_mw
from ceed_pp.problem.limits import ForbiddenIntervals
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import Fleet, supply_mw
from ceed_pp.problem.state import StateLayout, regulator_q_columns


class Measurements(NamedTuple):
    """How Q, loading and angle differences follow from a load flow."""

    q_column: Ints  # per regulator
    q_group: Ints
    q_offset_mvar: Floats
    q_mvar_per_pu: Floats
    end_node: Indices  # per branch end
    end_far_node: Indices
    self_percent: Complexes  # admittances, scaled so that the current is the loading
    mutual_percent: Complexes
    limits_power: bool
    angle_end: Ints  # per branch with an angle limit
    shift_degree: Floats
    unshift: Complexes  # turns a voltage back by that shift


@subkernel
def _angle_rad(value: complex) -> float:
    """`atan2` would take longer than the load flow. For small angles its series is as exact."""
    if abs(value.imag) > 0.25 * value.real:
        return math.atan2(value.imag, value.real)
    tangent = value.imag / value.real
    square = tangent * tangent
    fourth, even, odd = square * square, 0.0, 0.0
    for order in (21.0, 17.0, 13.0, 9.0, 5.0, 1.0):
        even, odd = even * fourth + 1 / order, odd * fourth + 1 / (order + 2)
    return tangent * (even - square * odd)


@kernel
def measure_flows(
    measurements: Measurements,
    layout: StateLayout,
    voltage: Complexes,
    supply: Complexes,
    rows: Ints,
    states: Floats,
) -> None:
    """Writes each flow's Q, voltages, loadings and angle differences to its state.

    Shapes: `voltage` (rows, nodes), `supply` (rows, regulated nodes), `states` (rows, layout.size),
    and `rows` lists those to do.
    """
    for row in rows:
        state, voltages = states[row], voltage[row]
        vm_pu, loading = state[layout.vm : layout.loading], state[layout.loading : layout.angle]
        if np.isnan(voltages[0].real):
            continue
        for regulator, column in enumerate(measurements.q_column):
            q_pu = supply[row, measurements.q_group[regulator]].imag
            state[column] = (
                measurements.q_offset_mvar[regulator] + measurements.q_mvar_per_pu[regulator] * q_pu
            )
        for node in range(len(vm_pu)):
            vm_pu[node] = math.sqrt(voltages[node].real ** 2 + voltages[node].imag ** 2)
        for end in range(len(loading)):
            node, far_node = measurements.end_node[end], measurements.end_far_node[end]
            current = measurements.self_percent[end] * voltages[node]
            current += measurements.mutual_percent[end] * voltages[far_node]
            percent = math.sqrt(current.real**2 + current.imag**2)
            loading[end] = percent * vm_pu[node] if measurements.limits_power else percent
        for place, end in enumerate(measurements.angle_end):
            node, far_node = measurements.end_node[end], measurements.end_far_node[end]
            across = voltages[node] * voltages[far_node].conjugate()
            across *= measurements.unshift[place]
            degree = math.degrees(_angle_rad(across))
            state[layout.angle + place] = measurements.shift_degree[place] + degree


@kernel
def measure_balance(
    fleet: Fleet, formula: LossFormula, layout: StateLayout, demand_mw: Floats, states: Floats
) -> None:
    """Loss and balance where no load flow finds them.

    Shapes: `demand_mw` (islands,), `states` (rows, layout.size).
    """
    for row in range(len(states)):
        state = states[row]
        state[layout.loss] = 0.0
        for island in range(len(demand_mw)):
            loss_mw = formula_loss_mw(formula, fleet.island, state, island)
            state[layout.loss] += loss_mw
            surplus_mw = supply_mw(fleet, state, island) - demand_mw[island]
            state[layout.balance + island] = surplus_mw - loss_mw


@kernel
def score(
    curves: Curves,
    priced: Ints,
    weights: Floats,
    bounds: ForbiddenIntervals,
    layout: StateLayout,
    rows: Ints,
    states: Floats,
    objective: Floats,
    violation: Floats,
) -> None:
    """Price the `priced` columns of each state, and add up its weighted excesses over `bounds`.

    A state without a loss has no load flow, and ranks last.

    Shapes: `priced` (columns,), `weights` (quantities,), `states` (rows, layout.size), `objective`
    and `violation` (rows,), and `rows` lists those to do.
    """
    for row in rows:
        state = states[row]
        cost = redispatch = total = 0.0
        for column in priced:
            cost += cost_terms(curves, column, state[column], state[column])[VALUE]
            redispatch += redispatch_terms(curves, column, state[column], state[column])[VALUE]
        state[layout.quantity + COST] = cost
        state[layout.loss + REDISPATCH] = redispatch  # the last of the curves, before the loss
        for pollutant in range(curves.emission.shape[1]):
            emission = 0.0
            for column in priced:
                emission += emission_terms(curves, column, pollutant, state[column])[VALUE]
            state[layout.quantity + EMISSION + pollutant] = emission
        for limit in range(len(bounds.column)):
            value = state[np.uint64(bounds.column[limit])]
            excess = min(value - bounds.low[limit], bounds.high[limit] - value)
            if excess > bounds.tolerance[limit]:
                total += excess * bounds.weight[limit]
        objective[row], violation[row] = 0.0, total
        for quantity, weight in enumerate(weights):
            if weight:  # a quantity that overflows must not spoil an objective without it
                objective[row] += weight * state[layout.quantity + quantity]
        if np.isnan(state[layout.loss]):
            objective[row] = violation[row] = np.inf


@kernel
def measure_excess(bounds: ForbiddenIntervals, states: Floats, excess_pu: Floats) -> None:
    """An entry that is NaN has an excess of -inf.

    Shapes: `states` (rows, layout.size), `excess_pu` (rows, limits).
    """
    for row in range(len(states)):
        for limit in range(len(bounds.column)):
            value = states[row, np.uint64(bounds.column[limit])]
            excess = min(value - bounds.low[limit], bounds.high[limit] - value)
            excess_pu[row, limit] = -np.inf if np.isnan(value) else excess * bounds.weight[limit]


@subkernel
def outranks(
    violation: float, objective: float, other_violation: float, other_objective: float
) -> bool:
    if violation == other_violation:
        return objective < other_objective
    return violation < other_violation


@kernel
def best_row(violation: Floats, objective: Floats) -> int:
    """Both arrays have shape (rows,)."""
    best = 0
    for row in range(len(violation)):
        if outranks(violation[row], objective[row], violation[best], objective[best]):
            best = row
    return best


class Scored(Protocol):
    @property
    def objective(self) -> Floats: ...

    @property
    def violation(self) -> Floats: ...


def ranking(scored: Scored) -> Ints:
    """Rows from best to worst, in the order of `outranks`."""
    return np.lexsort((scored.objective, scored.violation))


def measurements_of(problem: DispatchProblem) -> Measurements:
    grid, angles = problem.system.grid, problem.system.angle_limits
    ends, (offset_mvar, share) = grid.ends, grid.regulators.reactive_sharing
    percent = 100 / ends.rating_pu(problem.limits_power)
    return Measurements(
        q_column=regulator_q_columns(problem.system),
        q_group=grid.regulators.group,
        q_offset_mvar=offset_mvar,
        q_mvar_per_pu=share * grid.base_mva,
        end_node=ends.node.astype(np.uint32),
        end_far_node=ends.far_node.astype(np.uint32),
        self_percent=ends.rated_admittance(problem.limits_power) * percent,
        mutual_percent=ends.mutual_admittance * percent,
        limits_power=problem.limits_power,
        angle_end=angles.branch,
        shift_degree=angles.shift_degree,
        unshift=np.exp(-1j * np.radians(angles.shift_degree)),
    )


def measure_tapped_ends(problem: DispatchProblem, voltage: Complexes, states: Floats) -> None:
    """Corrects the loadings that `measure_flows` found at the stored taps."""
    ends, controls, layout = problem.system.grid.ends, problem.system.controls, problem.layout
    is_end = controls.port < len(ends.node)
    end, change = controls.port[is_end], controls.changes_at(states[:, layout.controls])[:, is_end]
    near, far = voltage[:, ends.node[end]], voltage[:, ends.far_node[end]]
    current = (ends.rated_admittance(problem.limits_power)[end] + change[..., 0]) * near
    current += (ends.mutual_admittance[end] + change[..., 1]) * far
    flow_pu = np.abs(current * near if problem.limits_power else current)
    states[:, layout.loading + end] = 100 * flow_pu / ends.rating_pu(problem.limits_power)[end]


def priced_columns(problem: DispatchProblem) -> Ints:
    """The entries of a state that have a cost or an emission: every P, and some Q."""
    curves = problem.system.units.curves
    count = len(problem.system.units)
    is_priced = curves.polynomial.any(axis=1) | (np.diff(curves.kink_start) > 0)
    is_priced &= problem.is_ac
    is_priced[:count] = True
    return np.flatnonzero(is_priced)
