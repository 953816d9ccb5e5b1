"""A Numba type that holds one number for each of several load flows, in one vector register.

Arithmetic on it compiles to vector instructions, so a kernel reads like code for a single flow.
No operation mixes lanes.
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

from ceed_pp.kernels import LANES

Vector: TypeAlias = Any  # a value of the type below, which exists only in compiled code

LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
LLVM_INT32 = ir.IntType(32)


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
