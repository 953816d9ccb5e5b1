"""A Numba type that holds one number for each of several load flows, in one vector register.

Arithmetic on it compiles to vector instructions, so a kernel reads like code for a single flow.
No operation mixes lanes.

Lanes are loaded from and stored to C-contiguous arrays. One whose last axis is the lane holds a
number per lane, and one without that axis gives every lane the same value.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ceed_pp.common.arrays import Floats
from ceed_pp.common.kernels import LANES

Vector: TypeAlias = Any  # a value of the type below, which exists only in compiled code

LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
LLVM_INT32 = ir.IntType(32)

CACHE_LINE_BYTES = 64


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"Lanes{LANES}")


lanes = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: LanesType) -> None:
        super().__init__(manager, numba_type, LLVM_VECTOR)


def emit_spread(builder: Any, value: Any) -> Any:
    if value.type == LLVM_VECTOR:
        return value
    first = builder.insert_element(ir.Constant(LLVM_VECTOR, ir.Undefined), value, LLVM_INT32(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(LLVM_INT32, LANES), None))


def _define(function: Any, arity: int, emit: Callable[..., Any]) -> None:
    """Make `function` work in kernels on any mix of lanes and floats."""

    def result_type(*operands: Any) -> LanesType | None:
        fits = all(operand in (lanes, types.float64) for operand in operands)
        return lanes if fits and lanes in operands else None

    def lower(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return emit(builder, *(emit_spread(builder, operand) for operand in operands))

    typers = {1: lambda only: result_type(only), 2: lambda left, right: result_type(left, right)}
    type_callable(function)(lambda context: typers[arity])
    for mix in product((lanes, types.float64), repeat=arity):
        if lanes in mix:
            lower_builtin(function, *mix)(lower)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-adds and nothing else: NaN and infinity keep their meaning.
    return lambda builder, *operands: getattr(builder, instruction)(*operands, flags=["contract"])


def _llvm_function(name: str) -> Callable[..., Any]:
    def emit(builder: Any, operand: Any) -> Any:
        signature = ir.FunctionType(LLVM_VECTOR, [LLVM_VECTOR])
        function = cgutils.get_or_insert_function(
            builder.module, signature, f"llvm.{name}.v{LANES}f64"
        )
        return builder.call(function, [operand])

    return emit


for _instruction, _operators in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv,),
}.items():
    for _operator in _operators:
        _define(_operator, 2, _arithmetic(_instruction))

_define(operator.neg, 1, _arithmetic("fneg"))

_define(abs, 1, _llvm_function("fabs"))

_define(np.sqrt, 1, _llvm_function("sqrt"))


@intrinsic
def larger(typing_context: Any, left: Any, right: Any) -> Any:
    """The larger in each lane; `right` if either is NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return lanes(lanes, lanes), emit


@intrinsic
def spread(typing_context: Any, value: Any) -> Any:
    """The same number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_spread(builder, *values)

    return lanes(types.float64), emit


@intrinsic
def choose(typing_context: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `mask` is not zero, and `other` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_set = builder.fcmp_unordered("!=", values[0], ir.Constant(LLVM_VECTOR, None))
        return builder.select(is_set, *values[1:])

    return lanes(lanes, lanes, lanes), emit


def lane_array(*shape: int) -> Floats:
    """Zeros of shape (*shape, LANES), aligned so that no load straddles two cache lines."""
    size = int(np.prod(shape)) * LANES
    spare = np.zeros(size + CACHE_LINE_BYTES // 8)
    skip = -spare.ctypes.data % CACHE_LINE_BYTES // 8
    return spare[skip : skip + size].reshape(*shape, LANES)


def _pointers(context: Any, builder: Any, signature: Any, values: Any, width: int) -> list[Any]:
    """Addresses of the `width` numbers that make up `array[index]`."""
    array_type, index_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, values[0]).data
    if array_type.ndim == (2 if width == 1 else 3):
        data = builder.bitcast(data, LLVM_VECTOR.as_pointer())
    index = context.cast(builder, values[1], index_type, types.intp)
    first = builder.gep(data, [builder.mul(index, index.type(width))], inbounds=True)
    return [builder.gep(first, [index.type(part)], inbounds=True) for part in range(width)]


def _keep_loop_rolled(builder: Any) -> None:
    """LLVM unrolls no loop that holds assembly, even none. Ours run two or three times."""
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)


def _loader(width: int) -> Any:
    result = lanes if width == 1 else types.UniTuple(lanes, width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _keep_loop_rolled(builder)
        pointers = _pointers(context, builder, signature, values, width)
        parts = [emit_spread(builder, builder.load(pointer, align=8)) for pointer in pointers]
        return parts[0] if width == 1 else context.make_tuple(builder, result, parts)

    return intrinsic(lambda typing_context, array, index: (result(array, index), emit))


load = _loader(1)  # from (n, LANES) or (n,)

load_pair = _loader(2)  # from (n, 2, LANES) or (n, 2)

load_block = _loader(4)  # from (n, 4, LANES) or (n, 4)


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a number, a pair or a block to `array[index]`: all lanes, or else the first."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [values[2]] if value == lanes else cgutils.unpack_tuple(builder, values[2])
        pointers = _pointers(context, builder, signature, values, len(parts))
        for part, pointer in zip(parts, pointers, strict=True):
            if array.ndim == (1 if value == lanes else 2):
                part = builder.extract_element(part, LLVM_INT32(0))
            builder.store(part, pointer, align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), emit


@intrinsic
def group_of(typing_context: Any, rows: Any) -> Any:
    """A tuple of the leading rows, one for each lane. Spare lanes repeat the first."""
    result = types.UniTuple(types.int64, LANES)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(rows)(context, builder, values[0])
        group = [builder.load(array.data)]
        for lane in map(array.nitems.type, range(1, LANES)):
            place = builder.select(builder.icmp_signed("<", lane, array.nitems), lane, lane.type(0))
            group.append(builder.load(builder.gep(array.data, [place])))
        return context.make_tuple(builder, result, group)

    return result(rows), emit


def _cells(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Addresses of `table[row, column]` for each of the rows."""
    table_type, _, column_type = signature.args[:3]
    table = context.make_array(table_type)(context, builder, values[0])
    column = context.cast(builder, values[2], column_type, types.intp)
    return [
        cgutils.get_item_pointer(context, builder, table_type, table, [row, column])
        for row in cgutils.unpack_tuple(builder, values[1])
    ]


@intrinsic
def gather(typing_context: Any, table: Any, rows: Any, column: Any) -> Any:
    """`table[row, column]` with a row for each lane. A complex table gives a pair."""
    is_complex = table.dtype == types.complex128
    result = types.UniTuple(lanes, 2) if is_complex else lanes

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [ir.Constant(LLVM_VECTOR, ir.Undefined)] * (1 + is_complex)
        for lane, cell in enumerate(_cells(context, builder, signature, values)):
            number = builder.load(cell)
            numbers = cgutils.unpack_tuple(builder, number, 2) if is_complex else [number]
            parts = [
                builder.insert_element(part, number, LLVM_INT32(lane))
                for part, number in zip(parts, numbers, strict=True)
            ]
        return context.make_tuple(builder, result, parts) if is_complex else parts[0]

    return result(table, rows, column), emit


@intrinsic
def scatter(typing_context: Any, table: Any, rows: Any, column: Any, pair: Any) -> Any:
    """Write a pair to `table[row, column]` of a complex table, with a row for each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = cgutils.unpack_tuple(builder, values[3])
        for lane, cell in enumerate(_cells(context, builder, signature, values)):
            picks = ir.Constant(ir.VectorType(LLVM_INT32, 2), [lane, LANES + lane])
            number = builder.shuffle_vector(real, imag, picks)
            builder.store(number, builder.bitcast(cell, number.type.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(table, rows, column, pair), emit
