"""The paper's balance repair: unit after unit takes the whole imbalance, as far as it can."""

import math
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Complexes, Floats, Ints
from ceed_pp.common.kernels import kernel, subkernel
from ceed_pp.powerflow.kron import LossFormula, formula_loss_mw, marginal_loss
from ceed_pp.problem.problem import DispatchProblem

BALANCED_MW = 1e-10
PASSES = 4
NO_UNIT = -1
OVERSHOOT = 0.25  # of the slack's excess: enough to cover the change in loss that the move causes

LIKELY_BAND_PU = (0.8, 1.2)


class Fleet(NamedTuple):
    """The units, as the repair needs them."""

    sign: Floats
    window_mw: Floats
    zones_mw: Floats
    island: Ints
    movable_start: Ints  # per island, into `movable`
    movable: Ints  # the units that can take an imbalance
    slack: Ints  # per island, the unit that balances its load flow; empty without AC losses
    # The units whose P a load flow finds, each as MW per unit of supply at its regulated node.
    reference: Ints
    reference_group: Ints
    reference_mw: Floats


class SearchSpace(NamedTuple):
    """Coordinate k of a position, from 0 to 1, sets `state[column[k]]` to `low + span * it`."""

    column: Ints
    low: Floats
    span: Floats

    def position_of(self, state: Floats) -> Floats:
        return (state[..., self.column] - self.low) / self.span


@subkernel
def allowed_mw(fleet: Fleet, unit: int, wanted_mw: float, direction: float) -> float:
    """The allowed output nearest the wanted one. A `direction` picks the side of a zone."""
    p_mw = min(max(wanted_mw, fleet.window_mw[unit, 0]), fleet.window_mw[unit, 1])
    for zone in range(fleet.zones_mw.shape[1]):
        start, end = fleet.zones_mw[unit, zone, 0], fleet.zones_mw[unit, zone, 1]
        if start < p_mw < end:
            if direction:
                return end if direction > 0 else start
            return end if 2 * p_mw - start - end > 0 else start
    return p_mw


@subkernel
def supply_mw(fleet: Fleet, state: Floats, island: int) -> float:
    total_mw = 0.0
    for unit in range(len(fleet.sign)):
        if fleet.island[unit] == island:
            total_mw += fleet.sign[unit] * state[unit]
    return total_mw


@subkernel
def _absorb(
    fleet: Fleet,
    formula: LossFormula,
    state: Floats,
    island: int,
    surplus_mw: float,
    draw: float,
    skipped: int,
) -> float:
    """Move units in turn, from a random one on, until the surplus is gone. Returns what is left."""
    first = fleet.movable_start[island]
    count = fleet.movable_start[island + 1] - first
    for turn in range(PASSES * count):
        if abs(surplus_mw) < BALANCED_MW:
            break
        unit = fleet.movable[first + (int(draw * count) + turn) % count]
        if unit == skipped:
            continue
        # The surplus after a move of d is surplus + gain d - curvature d^2.
        gain = fleet.sign[unit]
        curvature = 0.0
        if len(formula.b0):
            gain = gain - marginal_loss(formula, state, unit)
            curvature = formula.b_per_mw[unit, unit]
        root = math.sqrt(max(gain * gain + 4.0 * curvature * surplus_mw, 0.0))
        move_mw = -2.0 * surplus_mw / (gain + math.copysign(root, gain))
        # Units can all get stuck at the near edges of zones, so the second pass jumps them.
        direction = move_mw if turn // count == 1 else 0.0
        p_mw = allowed_mw(fleet, unit, state[unit] + move_mw, direction)
        move_mw = p_mw - state[unit]
        state[unit] = p_mw
        surplus_mw += (gain - curvature * move_mw) * move_mw
    return surplus_mw


@kernel
def place_and_repair(
    fleet: Fleet,
    formula: LossFormula,
    space: SearchSpace,
    positions: Floats,
    draws: Floats,
    needed_mw: Floats,
    states: Floats,
) -> None:
    """Write each position into its state, and balance it against `needed_mw` plus the loss.

    Shapes: `positions` (rows, dimension), `draws` (rows,), `needed_mw` (rows, islands), `states`
    (rows, layout.size).
    """
    for row in range(len(positions)):
        state = states[row]
        for axis in range(len(space.column)):
            fraction = min(max(positions[row, axis], 0.0), 1.0)
            state[space.column[axis]] = space.low[axis] + space.span[axis] * fraction
        for unit in range(len(fleet.sign)):
            state[unit] = allowed_mw(fleet, unit, state[unit], 0.0)
        for island in range(needed_mw.shape[1]):
            surplus_mw = supply_mw(fleet, state, island) - needed_mw[row, island]
            surplus_mw -= formula_loss_mw(formula, fleet.island, state, island)
            _absorb(fleet, formula, state, island, surplus_mw, draws[row], NO_UNIT)


@kernel
def read_positions(space: SearchSpace, states: Floats, positions: Floats) -> None:
    """Shapes: `states` (rows, layout.size), `positions` (rows, dimension)."""
    for row in range(len(states)):
        for axis in range(len(space.column)):
            fraction = (states[row, space.column[axis]] - space.low[axis]) / space.span[axis]
            positions[row, axis] = min(max(fraction, 0.0), 1.0)


@kernel
def relieve_slacks(
    fleet: Fleet,
    no_loss: LossFormula,
    supply: Complexes,
    draws: Floats,
    tolerance_mw: float,
    rows: Ints,
    needed_mw: Floats,
    states: Floats,
) -> int:
    """Take the slacks' outputs from the flows, and move any excess over a limit to other units.

    The rows that were changed, and so need another flow, are moved to the front of `rows`.
    Returns their number.

    Shapes: `supply` (batch rows, regulated nodes), `draws` (batch rows,), `rows` (listed rows,),
    `needed_mw` (batch rows, islands), `states` (batch rows, layout.size).
    """
    changed = 0
    for row in rows:
        state = states[row]
        if np.isnan(supply[row, 0].real):
            continue
        for place, unit in enumerate(fleet.reference):
            state[unit] = supply[row, fleet.reference_group[place]].real * fleet.reference_mw[place]
        has_moved = False
        for island, slack in enumerate(fleet.slack):
            needed_mw[row, island] = supply_mw(fleet, state, island)
            edge_mw = allowed_mw(fleet, slack, state[slack], 0.0)
            if abs(edge_mw - state[slack]) > tolerance_mw:
                inward_mw = edge_mw + OVERSHOOT * (edge_mw - state[slack])
                target_mw = allowed_mw(fleet, slack, inward_mw, state[slack] - edge_mw)
                surplus_mw = target_mw - state[slack]
                left_mw = _absorb(fleet, no_loss, state, island, surplus_mw, draws[row], slack)
                has_moved |= left_mw != surplus_mw
        if has_moved:
            rows[changed] = row
            changed += 1
    return changed


def fleet_of(problem: DispatchProblem) -> Fleet:
    system, units = problem.system, problem.system.units
    island, regulators = system.unit_island, system.grid.regulators
    movable = np.flatnonzero(units.is_free)
    movable = movable[np.argsort(island[movable], kind="stable")]
    reference = problem.reference_units
    return Fleet(
        sign=units.sign,
        window_mw=units.window_mw,
        zones_mw=np.ascontiguousarray(units.zones_mw),
        island=island,
        movable_start=np.searchsorted(island[movable], np.arange(system.island_count + 1)),
        movable=movable,
        slack=reference[np.unique(island[reference], return_index=True)[1]],
        reference=reference,
        reference_group=regulators.group[reference],
        reference_mw=regulators.equal_shares(system.is_reference)[reference] * system.grid.base_mva,
    )


def space_of(problem: DispatchProblem) -> SearchSpace:
    system, units, layout = problem.system, problem.system.units, problem.layout
    ranges = np.zeros((layout.size, 2))
    ranges[layout.unit_p] = system.likely_window_mw
    if problem.is_ac:
        others = np.arange(system.regulating_units, len(units))
        q_range = units.q_range_mvar[others]
        # A missing reactive limit gets the unit's size, which is wide enough in practice.
        sizes = np.hstack([units.window_mw[others], np.where(np.isfinite(q_range), q_range, 0)])
        reach_mvar = np.abs(sizes).max(axis=1, keepdims=True)
        ranges[layout.q + others] = q_range.clip(-reach_mvar, reach_mvar)
        low_pu, high_pu = np.hsplit(problem.set_point_range_pu, 2)
        ranges[layout.vm + system.grid.regulators.nodes] = np.clip(LIKELY_BAND_PU, low_pu, high_pu)
    ranges[layout.controls] = system.controls.elements.band
    column = np.flatnonzero(ranges[:, 0] < ranges[:, 1])
    return SearchSpace(column, ranges[column, 0], ranges[column, 1] - ranges[column, 0])
