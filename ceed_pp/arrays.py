"""Array types, and the decorators that compile kernels."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.uint32]  # unsigned, so that kernels skip the test for a negative index
Records: TypeAlias = Any  # a structured array, whose fields kernels read as attributes
Record: TypeAlias = Any

Arrays = TypeVar("Arrays", bound=tuple)
Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so reference counting is off: they compile and are called faster.
_OPTIONS = {"error_model": "numpy", "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk if possible."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(**options)(function))


def subkernel(function: Function) -> Function:
    """Let kernels call a function. Called from Python, it stays plain Python."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def records(**fields: np.ndarray) -> Records:
    """Equally long arrays as one table. Integers are stored as `Indices`."""
    kinds = [
        (name, np.uint32 if values.dtype.kind == "i" else values.dtype)
        for name, values in fields.items()
    ]
    table = np.empty(len(next(iter(fields.values()))), np.dtype(kinds, align=True))
    for name, values in fields.items():
        table[name] = values
    return table


def rows_of(arrays: Arrays, rows: Ints | Flags | slice) -> Arrays:
    """The same rows of each array in a named tuple."""
    return type(arrays)(*(array[rows] for array in arrays))


def sum_by(groups: Ints, values: Floats | Flags, size: int) -> Floats:
    """The sum of `values` in each of `size` groups."""
    return np.bincount(groups, values, minlength=size).astype(np.float64, copy=False)
