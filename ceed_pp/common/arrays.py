"""Array types, and a few operations on arrays."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.uint32]  # unsigned, so that kernels skip the test for a negative index
Records: TypeAlias = Any  # a structured array, whose fields kernels read as attributes
Record: TypeAlias = Any

Arrays = TypeVar("Arrays", bound=tuple)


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


def joined(*parts: Arrays) -> Arrays:
    """The rows of several named tuples of arrays, one after the other."""
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def sum_by(groups: Ints, values: Floats | Flags, size: int) -> Floats:
    """The sum of `values` in each of `size` groups."""
    return np.bincount(groups, values, minlength=size).astype(np.float64, copy=False)


def finite_or_nan(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)
