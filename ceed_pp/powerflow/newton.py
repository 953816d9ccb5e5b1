"""One Newton-Raphson step for several load flows at once, one in each lane.

It is the usual step in angles and magnitudes, written in currents. Dividing the linearised
S = V conj(Y V) by V, and conjugating, gives

    Y dV + (I / conj V) conj(dV) = conj(dS / V),    where dV = V (growth + j angle).

So off its diagonal the Jacobian is the admittance matrix itself, and is never built.

`varied` is None unless the rows change the network. Numba then compiles no trace of it.
"""

from typing import TypeAlias

import numpy as np

from ceed_pp.common.arrays import Floats, Record
from ceed_pp.common.kernels import subkernel
from ceed_pp.powerflow.changes import LOWER, NODE, UPPER, Varied
from ceed_pp.powerflow.lanes import (
    Vector,
    choose,
    larger,
    load,
    load_block,
    load_pair,
    spread,
    store,
)
from ceed_pp.powerflow.pattern import Factors, Pattern, Workspace
from ceed_pp.powerflow.specification import DEMAND_P, DEMAND_Q, HOLDS_Q, P, Q

Pair: TypeAlias = tuple[Vector, Vector]
Block: TypeAlias = tuple[Vector, Vector, Vector, Vector]  # by rows


@subkernel
def specified(work: Workspace, at: int, field: int) -> Vector:
    return load(work.specification, field * len(work.voltage) + at)


@subkernel
def _admittance(entry: Record, varied: Varied | None, table: int, index: int) -> Pair:
    if varied is None:
        return spread(entry.admittance.real), spread(entry.admittance.imag)
    real, imag = load_pair(varied.change, varied.slot[table, np.uint64(index)])
    return entry.admittance.real + real, entry.admittance.imag + imag


@subkernel
def if_live(value: Vector, varied: Varied | None, at: int) -> Vector:
    """Zero in the lanes where the node is cut off."""
    if varied is None:
        return value
    return value * load(varied.is_live, at)


@subkernel
def injected_power(work: Workspace, at: int) -> Pair:
    return times_conjugate(load_pair(work.voltage, at), load_pair(work.current, at))


@subkernel
def _current_per_power(work: Workspace, at: int) -> Pair:
    """1 / conj(V)"""
    real, imag = load_pair(work.voltage, at)
    scale = 1.0 / (real * real + imag * imag)
    return real * scale, imag * scale


@subkernel
def _voltage_dependence(load_shares: Floats, work: Workspace, at: int) -> tuple[Pair, Pair]:
    """A node's extra P and Q demand for not being at 1 pu, and their slopes in growth."""
    real, imag = load_pair(work.voltage, at)
    squared = real * real + imag * imag
    vm = np.sqrt(squared)
    current_p, impedance_p, current_q, impedance_q = load_block(load_shares, at)
    p, q = specified(work, at, DEMAND_P), specified(work, at, DEMAND_Q)
    extra_p = p * (current_p * (vm - 1.0) + impedance_p * (squared - 1.0))
    extra_q = q * (current_q * (vm - 1.0) + impedance_q * (squared - 1.0))
    slope_p = p * (current_p * vm + 2.0 * impedance_p * squared)
    slope_q = q * (current_q * vm + 2.0 * impedance_q * squared)
    return (extra_p, extra_q), (slope_p, slope_q)


@subkernel
def measure_currents(pattern: Pattern, work: Workspace) -> None:
    """Fill `work.current` with Y V, for the network without any changes."""
    for at in range(len(pattern.nodes)):
        node = pattern.nodes[np.uint64(at)]
        current = complex_product(_admittance(node, None, NODE, at), load_pair(work.voltage, at))
        for index in range(node.first_link, node.last_link):
            link = pattern.links[index]
            g, b = link.admittance.real, link.admittance.imag
            real, imag = load_pair(work.voltage, link.column)
            current = current[0] + g * real - b * imag, current[1] + g * imag + b * real
        store(work.current, at, current)


@subkernel
def measure_mismatch(
    pattern: Pattern, varied: Varied | None, load_shares: Floats, work: Workspace
) -> Vector:
    """Fill `work.step` with conj(dS / V). Returns the largest mismatch, or NaN if one is NaN.

    Here the division does not hold up the elimination, and the step's later passes reuse it.
    """
    worst = total = spread(0.0)
    for at in range(pattern.free_count):
        p, q = injected_power(work, at)
        short_p, short_q = specified(work, at, P) - p, specified(work, at, Q) - q
        if len(load_shares):
            extra_p, extra_q = _voltage_dependence(load_shares, work, at)[0]
            short_p -= extra_p
            short_q -= extra_q
        short_p = if_live(short_p, varied, at)
        short_q = if_live(short_q, varied, at) * specified(work, at, HOLDS_Q)
        per_power = _current_per_power(work, at)
        store(work.per_power, at, per_power)
        store(work.step, at, times_conjugate(per_power, (short_p, short_q)))
        worst = larger(worst, larger(abs(short_p), abs(short_q)))
        total += short_p + short_q
    return worst + 0.0 * total  # `larger` can drop a NaN, but a sum keeps it


@subkernel
def _diagonal(
    node: Record, varied: Varied | None, load_shares: Floats, work: Workspace, at: int
) -> Block:
    """A part that is cut off has no reference angle, so with its currents it would be singular."""
    g, b = _admittance(node, varied, NODE, at)
    per_power = load_pair(work.per_power, at)  # its product with dV is the growth
    real, imag = complex_product(per_power, load_pair(work.current, at))
    real, imag = if_live(real, varied, at), if_live(imag, varied, at)
    w, x, y, z = g + real, imag - b, imag + b, g - real
    if len(load_shares):
        drawn = times_conjugate(per_power, _voltage_dependence(load_shares, work, at)[1])
        w, x = w + drawn[0] * per_power[0], x + drawn[0] * per_power[1]
        y, z = y + drawn[1] * per_power[0], z + drawn[1] * per_power[1]
    return w, x, y, z


@subkernel
def _reduced(pattern: Pattern, entry: Record, admittance: Pair, work: Workspace) -> Block:
    """An entry of the Jacobian, once the earlier rows are eliminated."""
    block = as_block(admittance)
    for index in range(entry.first_term, entry.last_term):
        term = pattern.terms[index]
        left, right = load_block(work.lower, term.slot), load_block(work.upper, term.upper)
        block = minus_product(block, left, right)
    return block


@subkernel
def _inverse_pivot(node: Record, pivot: Block, work: Workspace, at: int) -> tuple[Block, Vector]:
    """The pivot's inverse, and that of its determinant.

    A node that holds its voltage and not its Q can only move along jV, and only has an equation
    along V. Its pivot is inverted for these directions alone, so one pattern serves PV and PQ.
    """
    a, b, c, d = pivot
    if not node.is_regulated:
        scale = 1.0 / (a * d - b * c)
        return (d * scale, -b * scale, -c * scale, a * scale), scale
    real, imag = load_pair(work.voltage, at)
    holds_q = specified(work, at, HOLDS_Q)
    w, x = choose(holds_q, d, -real * imag), choose(holds_q, -b, -imag * imag)
    y, z = choose(holds_q, -c, real * real), choose(holds_q, a, real * imag)
    scale = (1.0 + holds_q) / ((a * w + b * y) + (c * x + d * z))
    return (w * scale, x * scale, y * scale, z * scale), scale


@subkernel
def eliminate(
    pattern: Pattern,
    varied: Varied | None,
    load_shares: Floats,
    work: Workspace,
    kept: Factors,
    keeps: bool,
    reuses: bool,
) -> Vector:
    """Factorise the Jacobian row by row, taking the mismatch along.

    Unless it `keeps` the factors, only the upper part outlives its row, which halves the memory
    traffic. If it `reuses` the kept ones, it is a partial refactorisation: only the rows that a
    change reaches are worked out. Returns by what factor the weakest pivot fell short of a healthy
    one.
    """
    weakness = spread(0.0)
    for at in range(pattern.free_count):
        node = pattern.nodes[np.uint64(at)]
        if varied is not None and reuses and not varied.is_reached[np.uint64(at)]:
            _substitute_row(pattern, kept, work, at)
            for index in range(node.first_upper, node.last_upper):
                store(work.upper, index, load_block(kept.upper, index))
            continue
        pivot = _diagonal(node, varied, load_shares, work, at)
        remainder = load_pair(work.step, at)
        first = node.first_lower
        for index in range(first, node.last_lower):
            entry = pattern.lower[index]
            lower = _reduced(pattern, entry, _admittance(entry, varied, LOWER, index), work)
            store(work.lower, index - first, lower)
            remainder = minus_applied(remainder, lower, load_pair(work.step, entry.column))
            pivot = minus_product(pivot, lower, load_block(work.upper, entry.mirror))

        inverse, scale = _inverse_pivot(node, pivot, work, at)
        weakness = larger(abs(scale) * node.healthy_pivot, weakness)
        store(work.step, at, applied(inverse, remainder))
        for index in range(node.first_upper, node.last_upper):
            entry = pattern.upper[index]
            upper = _reduced(pattern, entry, _admittance(entry, varied, UPPER, index), work)
            store(work.upper, index, product(inverse, upper))
        if keeps:
            store(kept.inverse_pivot, at, inverse)
            for index in range(first, node.last_lower):
                store(kept.lower, index, load_block(work.lower, index - first))
    return weakness


@subkernel
def substitute_forward(pattern: Pattern, kept: Factors, work: Workspace) -> None:
    """Do to the mismatch what `eliminate` would, with factors that it kept earlier."""
    for at in range(pattern.free_count):
        _substitute_row(pattern, kept, work, at)


@subkernel
def _substitute_row(pattern: Pattern, kept: Factors, work: Workspace, at: int) -> None:
    node = pattern.nodes[np.uint64(at)]
    remainder = load_pair(work.step, at)
    for index in range(node.first_lower, node.last_lower):
        earlier = load_pair(work.step, pattern.lower[index].column)
        remainder = minus_applied(remainder, load_block(kept.lower, index), earlier)
    store(work.step, at, applied(load_block(kept.inverse_pivot, at), remainder))


@subkernel
def substitute_back(pattern: Pattern, upper: Floats, work: Workspace, moving: Vector) -> None:
    """Finds each node's dV, and moves its voltage while the next node waits for that."""
    for at in range(pattern.free_count - 1, -1, -1):
        node = pattern.nodes[np.uint64(at)]
        step = load_pair(work.step, at)
        for index in range(node.first_upper, node.last_upper):
            later = load_pair(work.step, pattern.upper[index].column)
            step = minus_applied(step, load_block(upper, index), later)
        store(work.step, at, step)
        _move_voltage(work, at, step, moving)


@subkernel
def _move_voltage(work: Workspace, at: int, step: Pair, moving: Vector) -> None:
    """Lanes that are not `moving` keep their voltages exactly."""
    growth, angle = times_conjugate(step, load_pair(work.per_power, at))
    length = 1.0 + growth * specified(work, at, HOLDS_Q)
    # z / conj(z) has length 1 and, for this z, the wanted angle to fifth order: no sine needed.
    z_real, z_imag = 12.0 - angle * angle, 6.0 * angle
    real_squared = z_real * z_real
    scale = length / (real_squared + z_imag * z_imag)
    turn = real_squared - z_imag * z_imag, (z_real + z_real) * z_imag
    voltage = load_pair(work.voltage, at)
    real, imag = complex_product(voltage, turn)
    moved = choose(moving, real * scale, voltage[0]), choose(moving, imag * scale, voltage[1])
    store(work.voltage, at, moved)


@subkernel
def as_block(factor: Pair) -> Block:
    """The block that multiplies a pair by a complex number."""
    return factor[0], -factor[1], factor[1], factor[0]


@subkernel
def complex_product(left: Pair, right: Pair) -> Pair:
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]


@subkernel
def times_conjugate(left: Pair, right: Pair) -> Pair:
    return left[0] * right[0] + left[1] * right[1], left[1] * right[0] - left[0] * right[1]


@subkernel
def product(left: Block, right: Block) -> Block:
    a, b, c, d = left
    e, f, g, h = right
    return a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h


@subkernel
def minus_product(target: Block, left: Block, right: Block) -> Block:
    a, b, c, d = left
    e, f, g, h = right
    w, x, y, z = target
    return w - a * e - b * g, x - a * f - b * h, y - c * e - d * g, z - c * f - d * h


@subkernel
def applied(block: Block, pair: Pair) -> Pair:
    a, b, c, d = block
    return a * pair[0] + b * pair[1], c * pair[0] + d * pair[1]


@subkernel
def minus_applied(target: Pair, block: Block, pair: Pair) -> Pair:
    a, b, c, d = block
    return target[0] - a * pair[0] - b * pair[1], target[1] - c * pair[0] - d * pair[1]
