"""Arithmetic on pairs and on 2x2 blocks of lanes. A pair often stands for a complex number."""

from typing import TypeAlias

from ceed_pp.flow.lanes import Vector, spread
from ceed_pp.kernels import subkernel

Pair: TypeAlias = tuple[Vector, Vector]
Block: TypeAlias = tuple[Vector, Vector, Vector, Vector]  # by rows


@subkernel
def as_block(factor: complex) -> Block:
    """The block that multiplies a pair by a complex number."""
    return spread(factor.real), spread(-factor.imag), spread(factor.imag), spread(factor.real)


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
