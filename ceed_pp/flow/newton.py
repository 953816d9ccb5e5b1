"""One Newton-Raphson step for several load flows at once, one in each lane.

Voltages are rectangular. The unknowns of a node are its angle and its relative change of magnitude,
so a Jacobian block is (dP/dangle, dP/dmagnitude, dQ/dangle, dQ/dmagnitude).
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from ceed_pp.arrays import Floats, subkernel
from ceed_pp.flow.lanes import (
    Vector,
    larger,
    load,
    load_block,
    load_pair,
    only_where,
    spread,
    store,
)
from ceed_pp.flow.pattern import Pattern
from ceed_pp.flow.schedule import DEMAND_P, DEMAND_Q, FIELDS, HOLDS_Q, P, Q

Pair: TypeAlias = tuple[Vector, Vector]
Block: TypeAlias = tuple[Vector, Vector, Vector, Vector]


class Workspace(NamedTuple):
    """Lane arrays for one group of flows, indexed by position."""

    schedule: Floats  # (FIELDS * nodes,)
    voltage: Floats  # (nodes, 2)
    power: Floats  # (nodes, 2): what the voltages make each node inject
    step: Floats  # (nodes, 2): first the mismatch, in the end the Newton step
    row: Floats  # (longest row, 4): the Jacobian row being eliminated
    upper: Floats  # (upper entries, 4): already divided by their pivots
    notes: Floats  # (5,): values on their way between vector and scalar code


@subkernel
def _times(left: Block, right: Block) -> Block:
    a, b, c, d = left
    e, f, g, h = right
    return a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h


@subkernel
def _minus_product(target: Block, left: Block, right: Block) -> Block:
    a, b, c, d = left
    e, f, g, h = right
    w, x, y, z = target
    return w - a * e - b * g, x - a * f - b * h, y - c * e - d * g, z - c * f - d * h


@subkernel
def _applied(block: Block, pair: Pair) -> Pair:
    a, b, c, d = block
    return a * pair[0] + b * pair[1], c * pair[0] + d * pair[1]


@subkernel
def _minus_applied(target: Pair, block: Block, pair: Pair) -> Pair:
    a, b, c, d = block
    return target[0] - a * pair[0] - b * pair[1], target[1] - c * pair[0] - d * pair[1]


@subkernel
def _voltage_dependence(load_shares: Floats, work: Workspace, at: int) -> Block:
    """A node's extra P and Q demand for not being at 1 pu, and their slopes."""
    nodes = len(work.schedule) // FIELDS
    real, imag = load_pair(work.voltage, at)
    squared = real * real + imag * imag
    vm = np.sqrt(squared)
    current_p, impedance_p, current_q, impedance_q = load_block(load_shares, at)
    p, q = load(work.schedule, DEMAND_P * nodes + at), load(work.schedule, DEMAND_Q * nodes + at)
    return (
        p * (current_p * (vm - 1.0) + impedance_p * (squared - 1.0)),
        q * (current_q * (vm - 1.0) + impedance_q * (squared - 1.0)),
        p * (current_p * vm + 2.0 * impedance_p * squared),
        q * (current_q * vm + 2.0 * impedance_q * squared),
    )


@subkernel
def measure_power(pattern: Pattern, work: Workspace) -> None:
    """Fill `work.power` with V * conj(Y V)."""
    for at in range(len(pattern.node)):
        current_real = current_imag = cross_real = cross_imag = spread(0.0)
        for link in range(pattern.link_start[at], pattern.link_start[at + 1]):
            conductance, susceptance = load_pair(pattern.link_admittance, link)
            real, imag = load_pair(work.voltage, pattern.link_column[link])
            current_real += conductance * real
            current_imag += conductance * imag
            cross_real += susceptance * imag
            cross_imag += susceptance * real
        current_real -= cross_real
        current_imag += cross_imag
        real, imag = load_pair(work.voltage, at)
        p, q = real * current_real + imag * current_imag, imag * current_real - real * current_imag
        store(work.power, at, (p, q))


@subkernel
def measure_mismatch(pattern: Pattern, load_shares: Floats, work: Workspace) -> Vector:
    """Fill `work.step` with the mismatch, and return its largest entry, or NaN if one is NaN."""
    nodes = len(pattern.node)
    worst = total = spread(0.0)
    for at in range(len(pattern.diagonal)):
        p, q = load_pair(work.power, at)
        short_p = load(work.schedule, P * nodes + at) - p
        short_q = load(work.schedule, Q * nodes + at) - q
        if len(load_shares):
            extra_p, extra_q, _, _ = _voltage_dependence(load_shares, work, at)
            short_p -= extra_p
            short_q -= extra_q
        short_q *= load(work.schedule, HOLDS_Q * nodes + at)
        store(work.step, at, (short_p, short_q))
        worst = larger(worst, larger(abs(short_p), abs(short_q)))
        total += short_p + short_q
    return worst + 0.0 * total


@subkernel
def _build_row(pattern: Pattern, load_shares: Floats, work: Workspace, at: int) -> None:
    first = pattern.row_start[at]
    own_real, own_imag = load_pair(work.voltage, at)
    for entry in range(first, pattern.row_start[at + 1]):
        conductance, susceptance = load_pair(pattern.admittance, entry)
        real, imag = load_pair(work.voltage, pattern.column[entry])
        current_real = conductance * real - susceptance * imag
        current_imag = conductance * imag + susceptance * real
        p = own_real * current_real + own_imag * current_imag
        q = own_imag * current_real - own_real * current_imag
        store(work.row, entry - first, (q, p, -p, q))
    a, b, c, d = load_block(work.row, pattern.diagonal[at] - first)
    p, q = load_pair(work.power, at)
    if len(load_shares):
        _, _, slope_p, slope_q = _voltage_dependence(load_shares, work, at)
        b += slope_p
        d += slope_q
    store(work.row, pattern.diagonal[at] - first, (a - q, b + p, c + p, d + q))


@subkernel
def _inverse_pivot(pivot: Block, holds_q: Vector) -> tuple[Block, Vector]:
    """The pivot's inverse, and that of its determinant.

    Where a node holds its voltage and not its Q, only dP/dangle is inverted. The zeros beside it
    drop the node's Q equation and its magnitude, so one pattern serves PV and PQ nodes alike.
    """
    a, b, c, d = pivot
    b *= holds_q
    d = d * holds_q + (1.0 - holds_q)
    scale = 1.0 / (a * d - b * c)
    held = scale * holds_q
    return (d * scale, -b * scale, -c * held, a * held), scale


@subkernel
def eliminate(pattern: Pattern, load_shares: Floats, work: Workspace, kept: Floats) -> Vector:
    """Build and factorise the Jacobian row by row, taking the mismatch along.

    Only the upper part outlives its row, which halves the memory traffic. If `kept` is not empty
    it gets each row's lower part and inverted pivot, from the first lane. Returns by what factor
    the weakest pivot fell short of a healthy one.
    """
    nodes = len(pattern.node)
    weakness = spread(0.0)
    update = np.uint64(0)
    for at in range(len(pattern.diagonal)):
        _build_row(pattern, load_shares, work, at)
        first, diagonal = pattern.row_start[at], pattern.diagonal[at]
        remainder = load_pair(work.step, at)
        for entry in range(first, diagonal):
            earlier, lower = pattern.column[entry], load_block(work.row, entry - first)
            remainder = _minus_applied(remainder, lower, load_pair(work.step, earlier))
            for upper in range(
                pattern.upper_start[earlier], pattern.upper_start[earlier + np.uint32(1)]
            ):
                slot = pattern.update_slot[update]
                target, right = load_block(work.row, slot), load_block(work.upper, upper)
                store(work.row, slot, _minus_product(target, lower, right))
                update += np.uint64(1)

        slot = diagonal - first
        holds_q = load(work.schedule, HOLDS_Q * nodes + at)
        inverse, scale = _inverse_pivot(load_block(work.row, slot), holds_q)
        real, imag = load_pair(work.voltage, at)
        squared = real * real + imag * imag  # a pivot that shrinks with its voltage is not to blame
        weakness = larger(abs(scale) * squared * squared * load(pattern.pivot_scale, at), weakness)
        store(work.step, at, _applied(inverse, remainder))
        if len(kept):
            store(work.row, slot, inverse)
            for entry in range(first, diagonal + 1):
                for part in range(4):
                    kept[entry, part] = work.row[entry - first, part, 0]
        for upper in range(pattern.upper_start[at], pattern.upper_start[at + 1]):
            slot += np.uint64(1)
            store(work.upper, upper, _times(inverse, load_block(work.row, slot)))
    return weakness


@subkernel
def substitute_forward(pattern: Pattern, kept: Floats, work: Workspace) -> None:
    """Do to the mismatch what `eliminate` would, with factors that it kept earlier."""
    for at in range(len(pattern.diagonal)):
        remainder = load_pair(work.step, at)
        for entry in range(pattern.row_start[at], pattern.diagonal[at]):
            earlier = load_pair(work.step, pattern.column[entry])
            remainder = _minus_applied(remainder, load_block(kept, entry), earlier)
        store(work.step, at, _applied(load_block(kept, pattern.diagonal[at]), remainder))


@subkernel
def take_step(pattern: Pattern, upper: Floats, work: Workspace, moving: Vector) -> None:
    """Finish the solve by back substitution, and move the voltages of the `moving` lanes."""
    count = len(pattern.diagonal)
    for at in range(count - 1, -1, -1):
        step = load_pair(work.step, at)
        for entry in range(
            pattern.upper_start[np.uint64(at)], pattern.upper_start[np.uint64(at + 1)]
        ):
            later = load_pair(work.step, pattern.upper_column[entry])
            step = _minus_applied(step, load_block(upper, entry), later)
        store(work.step, at, step)
    for at in range(count):
        angle, growth = load_pair(work.step, at)
        angle, growth = only_where(moving, angle), only_where(moving, growth)
        # z / conj(z) has length 1 and, for this z, the wanted angle to fifth order: no sine needed.
        z_real, z_imag = 1.0 - angle * angle * (1 / 12), 0.5 * angle
        scale = (1.0 + growth) / (z_real * z_real + z_imag * z_imag)
        turn_real, turn_imag = (z_real * z_real - z_imag * z_imag) * scale, z_real * angle * scale
        real, imag = load_pair(work.voltage, at)
        moved = real * turn_real - imag * turn_imag, real * turn_imag + imag * turn_real
        store(work.voltage, at, moved)
