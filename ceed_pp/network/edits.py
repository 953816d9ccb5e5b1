"""Changes to a net's cells, with a record of each for the user."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags
from ceed_pp.network.assumptions import note_assumed
from ceed_pp.network.columns import SWITCHES
from ceed_pp.network.tables import Net

COLUMNS = ["et", "element", "column", "old", "new", "reason"]


class Edits:
    def __init__(self, net: Net) -> None:
        self.net = net
        self._rows: list[tuple[Any, ...]] = []

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows, columns=COLUMNS)

    def set(self, et: str, rows: Flags, column: str, new: Any, reason: str) -> pd.Series:
        """`new` is one value, or one for each row of the table. Returns the cells that changed."""
        table = self.net[et]
        old = table[column] if column in table.columns else pd.Series(np.nan, table.index)
        new = pd.Series(new, table.index)
        is_same = (old.astype(object).where(old.notna()) == new) | (old.isna() & new.isna())
        if (rows := rows & ~is_same.to_numpy()).any():
            self.record(et, table.index[rows], column, old[rows], new[rows], reason)
            values = old.to_numpy(dtype=object, na_value=np.nan, copy=True)
            values[rows] = new[rows].tolist()
            # In a column of booleans, pandapower would fill the cell of a new element with True.
            cells = pd.Series(values, table.index)
            table[column] = cells if column in SWITCHES else cells.infer_objects()
        return new[rows]

    def assume(self, et: str, rows: Flags, column: str, new: Any, reason: str) -> None:
        """Likewise, for values that results are to name as assumed."""
        for element, value in self.set(et, rows, column, new, reason).items():
            note_assumed(self.net, et, element, {column: value})

    def record(
        self,
        et: str,
        elements: Iterable[int],
        column: str,
        old: Iterable[object],
        new: Iterable[object],
        reason: str,
    ) -> None:
        changed = zip(elements, old, new, strict=True)
        self._rows += [(et, element, column, was, now, reason) for element, was, now in changed]
