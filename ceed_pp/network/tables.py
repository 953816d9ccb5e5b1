"""Columns of a net's tables as arrays, whatever dtype they have and even if they are absent."""

import math
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.common.outage_sets import Element
from ceed_pp.errors import Faults, option_error
from ceed_pp.network.columns import UNIT_TABLES

TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
# A pandapowerNet. Naming the class would import pandapower, which a study's workers do without.
Net: TypeAlias = Any
UnitKey: TypeAlias = Element  # of one of the UNIT_TABLES

_NUMERIC_KINDS = "fiub"


def check_is_net(net: object) -> None:
    if not (isinstance(net, dict) and isinstance(net.get("bus"), pd.DataFrame)):
        remedy = "Pass a pandapower net, such as one from load_case()"
        raise option_error("net", f"a {type(net).__name__} is not a pandapower net", remedy)
    faults = Faults()
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and not table.columns.is_unique:
            for column in table.columns[table.columns.duplicated()]:
                faults.add(name, None, column, "the column appears twice", "Keep one of them")
    for name in ("bus", *UNIT_TABLES, "line", "trafo", "trafo3w", "impedance"):
        if (index := net[name].index).dtype.kind not in "iu" and len(index):
            labels = pd.to_numeric(index.to_numpy(), errors="coerce")
            remedy = "Give each row a whole number as its index; in Excel, in the first column"
            faults.add_rows(name, index[labels % 1 != 0], None, "it is no index", remedy)
    faults.raise_any()


def cells(table: pd.DataFrame, column: str) -> np.ndarray:
    """The table's own array, which must not be written to."""
    try:  # making a Series for each column takes a sixth of a small dispatch
        return np.asarray(table._get_column_array(table.columns.get_loc(column)))
    except AttributeError:  # pandas does not promise that method
        return table[column].to_numpy()


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    """A column as floats, with `default` where it is empty or not a number."""
    if column not in table.columns:
        return np.full(len(table), default)
    values = cells(table, column)
    if values.dtype.kind not in _NUMERIC_KINDS:
        values = pd.to_numeric(values, errors="coerce")
    values = values.astype(np.float64)
    if not math.isnan(default):
        values[np.isnan(values)] = default
    return values


def scaled(table: pd.DataFrame, column: str) -> Floats:
    """A stored power as the net receives it."""
    return numbers(table, column, 0.0) * numbers(table, "scaling", 1.0) + 0.0  # never -0.0


def flags(table: pd.DataFrame, column: str, default: bool) -> Flags:
    return numbers(table, column, float(default)) != 0


def switches(table: pd.DataFrame, column: str) -> Floats:
    """Like `numbers`, but it also reads the words in `TRUTH`."""
    values = numbers(table, column)
    if holds_objects(table, column):
        words = [TRUTH.get(str(cell).strip().lower(), np.nan) for cell in cells(table, column)]
        values = np.where(np.isnan(values), words, values)
    return values


def holds_objects(table: pd.DataFrame, column: str) -> bool:
    return column in table.columns and cells(table, column).dtype.kind not in _NUMERIC_KINDS


def check_numeric(table: pd.DataFrame, name: str, column: str, faults: Faults) -> None:
    """Report the cells that `numbers` would take as empty although they hold something."""
    if holds_objects(table, column):
        values = cells(table, column)
        remedy = "Give True or False" if column == "controllable" else "Give a number"
        for row in np.flatnonzero(pd.notna(values) & np.isnan(numbers(table, column))):
            faults.add(name, table.index[row], column, f"{values[row]!r} cannot be read", remedy)


def unit_keys(table: pd.DataFrame) -> list[UnitKey]:
    """Of a table with the columns et and element."""
    return list(zip(cells(table, "et").tolist(), cells(table, "element").tolist(), strict=True))
