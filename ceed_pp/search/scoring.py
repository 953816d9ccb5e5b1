"""Kernels that complete a state: what the flow implies, its cost, and how far it is off limits."""

import math
from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Complexes, Floats, Indices, Ints
from ceed_pp.kernels import kernel, subkernel
from ceed_pp.losses.formula import LossFormula, formula_loss_mw
from ceed_pp.model.curves import Curves
from ceed_pp.model.layout import Layout
from ceed_pp.model.limits import Bounds
from ceed_pp.objectives.blend import Blend
from ceed_pp.objectives.curves import cost_terms, emission_terms
from ceed_pp.search.repair import Fleet, supply_mw


class Meters(NamedTuple):
    """How Q, loading and angle differences follow from a load flow."""

    q_column: Ints  # per regulator
    q_group: Ints
    q_offset_mvar: Floats
    q_mvar_per_pu: Floats
    end_node: Indices  # per branch end
    end_far_node: Indices
    own_percent: Complexes  # admittances, scaled so that the current is the loading
    far_percent: Complexes
    limits_power: bool
    angle_end: Ints  # per branch with an angle limit
    shift_degree: Floats
    unshift: Complexes  # turns a voltage back by that shift


@kernel
def read_meters(
    meters: Meters, layout: Layout, voltage: Complexes, supply: Complexes, states: Floats
) -> None:
    for row in range(len(states)):
        state, voltages = states[row], voltage[row]
        vm_pu, loading = state[layout.vm : layout.loading], state[layout.loading : layout.angle]
        if np.isnan(voltages[0].real):
            continue
        for regulator, column in enumerate(meters.q_column):
            q_pu = supply[row, meters.q_group[regulator]].imag
            state[column] = meters.q_offset_mvar[regulator] + meters.q_mvar_per_pu[regulator] * q_pu
        for node in range(len(vm_pu)):
            vm_pu[node] = math.sqrt(voltages[node].real ** 2 + voltages[node].imag ** 2)
        for end in range(len(loading)):
            node, far_node = meters.end_node[end], meters.end_far_node[end]
            current = meters.own_percent[end] * voltages[node]
            current += meters.far_percent[end] * voltages[far_node]
            percent = math.sqrt(current.real**2 + current.imag**2)
            loading[end] = percent * vm_pu[node] if meters.limits_power else percent
        for place, end in enumerate(meters.angle_end):
            across = voltages[meters.end_node[end]] * voltages[meters.end_far_node[end]].conjugate()
            across *= meters.unshift[place]
            degree = math.degrees(math.atan2(across.imag, across.real))
            state[layout.angle + place] = meters.shift_degree[place] + degree


@kernel
def tally_balance(
    fleet: Fleet, formula: LossFormula, layout: Layout, demand_mw: Floats, states: Floats
) -> None:
    """Loss and balance where no load flow finds them."""
    for row in range(len(states)):
        state = states[row]
        state[layout.loss] = formula_loss_mw(formula, state)
        for island in range(len(demand_mw)):
            surplus_mw = supply_mw(fleet, state, island) - demand_mw[island]
            state[layout.balance + island] = surplus_mw - state[layout.loss]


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
        objective[row] = blend.per_cost * cost
        violation[row] = total
        if blend.per_emission:  # else an emission that overflows must not spoil the objective
            objective[row] += blend.per_emission * emission
        if np.isnan(state[layout.loss]):
            objective[row] = violation[row] = np.inf


@subkernel
def outranks(
    violation: float, objective: float, other_violation: float, other_objective: float
) -> bool:
    if violation == other_violation:
        return objective < other_objective
    return violation < other_violation


@kernel
def best_row(violation: Floats, objective: Floats) -> int:
    best = 0
    for row in range(len(violation)):
        if outranks(violation[row], objective[row], violation[best], objective[best]):
            best = row
    return best
