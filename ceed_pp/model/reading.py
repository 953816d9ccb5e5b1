"""Columns of a net's tables as arrays, whatever dtype they have and even if they are absent."""

import math
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ceed_pp.arrays import Flags, Floats
from ceed_pp.errors import Faults

# A pandapowerNet. Naming the class would import pandapower, which a study's workers do without.
Net: TypeAlias = Any


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    """A column as floats, with `default` where it is empty or not a number."""
    if column not in table.columns:
        return np.full(len(table), default)
    cells = table[column].to_numpy()
    if cells.dtype.kind not in "fiub":
        cells = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    values = cells.astype(np.float64)
    if not math.isnan(default):
        values[np.isnan(values)] = default
    return values


def flags(table: pd.DataFrame, column: str, default: bool) -> Flags:
    return np.asarray(numbers(table, column, float(default)) != 0)


def check_numeric(table: pd.DataFrame, name: str, column: str, faults: Faults) -> None:
    """Report the cells that `numbers` would take as empty although they hold something."""
    if column in table.columns and table[column].dtype.kind not in "fiub":
        unread = table[column][table[column].notna().to_numpy() & np.isnan(numbers(table, column))]
        remedy = "Give True or False" if column == "controllable" else "Give a number"
        for row, cell in unread.items():
            faults.add(name, row, column, f"{cell!r} cannot be read", remedy)
