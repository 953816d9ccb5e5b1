"""Kernels that complete a state: what the flow implies, its cost, and how far it is off limits."""

import math
from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Complexes, Floats, Indices, Ints, kernel, subkernel
from ceed_pp.model.limits import Bounds, Layout
from ceed_pp.objectives.curves import Curves, cost_terms, emission_terms
from ceed_pp.search.blend import Blend
from ceed_pp.search.repair import Fleet, Space, formula_loss_mw, supply_mw
from ceed_pp.search.task import LossFormula


class Meters(NamedTuple):
    """How Q and loading follow from a load flow."""

    q_column: Ints  # per regulator
    q_group: Ints
    q_offset_mvar: Floats
    q_mvar_per_pu: Floats
    end_node: Indices  # per branch end
    end_far_node: Indices
    own_percent: Complexes  # admittances, scaled so that the current is the loading
    far_percent: Complexes
    limits_power: bool


@kernel
def read_meters(
    meters: Meters, layout: Layout, voltage: Complexes, supply: Complexes, states: Floats
) -> None:
    for row in range(len(states)):
        state, voltages = states[row], voltage[row]
        vm_pu, loading = state[layout.vm : layout.loading], state[layout.loading : layout.balance]
        if np.isnan(voltages[0].real):
            continue
        for regulator, column in enumerate(meters.q_column):
            q_pu = supply[row, meters.q_group[regulator]].imag
            state[column] = meters.q_offset_mvar[regulator] + meters.q_mvar_per_pu[regulator] * q_pu
        for node in range(len(vm_pu)):
            vm_pu[node] = math.sqrt(voltages[node].real ** 2 + voltages[node].imag ** 2)
        for end in range(len(loading)):
            node, far_node = meters.end_node[end], meters.end_far_node[end]
            current = (
                meters.own_percent[end] * voltages[node]
                + meters.far_percent[end] * voltages[far_node]
            )
            percent = math.sqrt(current.real**2 + current.imag**2)
            loading[end] = percent * vm_pu[node] if meters.limits_power else percent


@kernel
def tally_balance(
    fleet: Fleet, formula: LossFormula, layout: Layout, demand_mw: Floats, states: Floats
) -> None:
    """Loss and balance where no load flow finds them."""
    for row in range(len(states)):
        state = states[row]
        state[layout.loss] = formula_loss_mw(formula, state)
        for island in range(len(demand_mw)):
            state[layout.balance + island] = (
                supply_mw(fleet, state, island) - demand_mw[island] - state[layout.loss]
            )


@kernel
def score(
    curves: Curves,
    priced: Ints,
    blend: Blend,
    bounds: Bounds,
    layout: Layout,
    states: Floats,
    objective: Floats,
    violation: Floats,
) -> None:
    """Price the `priced` columns of each state, and add up its weighted excesses over `bounds`.

    A state without a loss has no load flow, and ranks last.
    """
    for row in range(len(states)):
        state = states[row]
        cost = emission = total = 0.0
        for column in priced:
            cost += cost_terms(curves, column, state[column], state[column])[0]
            emission += emission_terms(curves, column, state[column])[0]
        state[layout.cost], state[layout.emission] = cost, emission
        for limit in range(len(bounds.column)):
            value = state[np.uint64(bounds.column[limit])]
            excess = min(value - bounds.low[limit], bounds.high[limit] - value)
            if excess > bounds.tolerance[limit]:
                total += excess * bounds.weight[limit]
        objective[row] = blend.per_cost * cost + (
            blend.per_emission * emission if blend.per_emission else 0.0
        )
        violation[row] = total
        if np.isnan(state[layout.loss]):
            objective[row] = violation[row] = np.inf


@subkernel
def outranks(
    violation: float, objective: float, other_violation: float, other_objective: float
) -> bool:
    return violation < other_violation or (
        violation == other_violation and objective < other_objective
    )


@kernel
def read_back(
    space: Space,
    layout: Layout,
    states: Floats,
    objective: Floats,
    violation: Floats,
    positions: Floats,
    figures: Floats,
) -> int:
    """Fill in positions, and objective, violation, cost and emission. Returns the best row."""
    leader = 0
    for row in range(len(states)):
        for axis in range(len(space.column)):
            fraction = (states[row, space.column[axis]] - space.low[axis]) / space.span[axis]
            positions[row, axis] = min(max(fraction, 0.0), 1.0)
        figures[0, row], figures[1, row] = objective[row], violation[row]
        figures[2, row], figures[3, row] = states[row, layout.cost], states[row, layout.emission]
        if outranks(violation[row], objective[row], violation[leader], objective[leader]):
            leader = row
    return leader
