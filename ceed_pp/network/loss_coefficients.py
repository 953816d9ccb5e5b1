"""Kron's loss coefficients, as users give and get them, and as a net stores them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp.common.arrays import Floats
from ceed_pp.errors import Fault, InputError, option_error, some_of, warn
from ceed_pp.network import columns
from ceed_pp.network.tables import UnitKey
from ceed_pp.network.unit_table import UnitTable

DERIVE_AGAIN = (
    "Derive new ones with kron_coefficients(net), and pass them as losses or store them with "
    "create_kron_coefficients"
)


def coefficients_error(problem: str, remedy: str, column: str | None = None) -> InputError:
    return InputError(Fault("loss coefficients", None, column, problem, remedy))


class KronCoefficients:
    """The loss in MW is `P' B P + B0' P + B00`, for the units' outputs P in MW.

    Args:
        b_per_mw: B, of shape (units, units). Divide a per-unit matrix by its base in MVA.
        b0: B0, zeros by default.
        b00_mw: B00. Multiply a per-unit value by its base in MVA. For a net with several islands,
            give a share for each unit; those of an island add up to its own B00.
        units: (et, element) for each row. Without it, rows are in the order of `result.units`.

    Raises:
        InputError: if B is not square, the sizes differ, a unit is named twice, or a value is not
            finite.
    """

    def __init__(
        self,
        b_per_mw: ArrayLike,
        b0: ArrayLike | None = None,
        b00_mw: ArrayLike = 0.0,
        units: Sequence[UnitKey] | None = None,
    ) -> None:
        try:
            self._b = np.array(b_per_mw, dtype=np.float64, ndmin=2)
            count = len(self._b)
            self._b0 = np.zeros(count) if b0 is None else np.array(b0, dtype=np.float64).ravel()
            shares_mw = np.array(b00_mw, dtype=np.float64).ravel()
            self.b00_mw = float(shares_mw.sum())
            self._b00_shares_mw = None if len(shares_mw) == 1 else shares_mw
        except (TypeError, ValueError) as error:
            remedy = "Give B as a square table of numbers"
            raise coefficients_error("they are not all numbers", remedy) from error
        try:
            self.units = None if units is None else [(str(et), int(index)) for et, index in units]
        except (TypeError, ValueError) as error:
            remedy = "Give a list such as [('ext_grid', 0), ('gen', 0)]"
            raise coefficients_error("they are no tables and indices", remedy, "units") from error
        for (et, element), uses in Counter(self.units or ()).items():
            if uses > 1:
                problem = f"{et} {element} is named twice"
                raise coefficients_error(problem, "Give one row and one column per unit", "units")
        if self._b.shape != (count, count):
            remedy = "Give one row and one column per unit"
            raise coefficients_error(f"B has shape {self._b.shape}", remedy, "b_per_mw")
        by_unit = {"b0": self._b0, "b00_mw": self._b00_shares_mw, "units": self.units}
        for name, entries in by_unit.items():
            if entries is not None and len(entries) != count:
                problem = f"it has {len(entries)} entries, but B has {count} rows"
                raise coefficients_error(problem, "Give one per unit", name)
        if not np.isfinite(self._b.sum() + self._b0.sum() + self.b00_mw):
            raise coefficients_error("a value is missing or infinite", "Give finite numbers")
        _warn_of_asymmetry(self._b)

    def __repr__(self) -> str:
        return (
            f"B per MW\n{self.b_per_mw}\n\nB0\n{self.b0.to_string()}\n\nB00: {self.b00_mw:.6g} MW"
        )

    @property
    def b_per_mw(self) -> pd.DataFrame:
        """B, labelled with each unit's table and index."""
        return pd.DataFrame(self._b, index=self._labels(), columns=self._labels(), copy=True)

    @property
    def b0(self) -> "pd.Series[float]":
        """B0, labelled likewise."""
        return pd.Series(self._b0, index=self._labels(), name="b0", copy=True)

    @property
    def b00_shares_mw(self) -> "pd.Series[float] | None":
        """With several islands, each unit's share of B00. `b00_mw` is their sum."""
        if self._b00_shares_mw is None:
            return None
        return pd.Series(self._b00_shares_mw, index=self._labels(), name="b00_mw", copy=True)

    def loss_mw(self, p_mw: ArrayLike) -> Floats:
        """The formula's loss.

        Args:
            p_mw: the units' outputs, of shape (units,) or (dispatches, units).

        Returns:
            The loss in MW of each dispatch.

        Raises:
            InputError: if the number of outputs is not that of the units.
        """
        try:
            outputs = np.asarray(p_mw, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise option_error(
                "p_mw", "it is not all numbers", "Give one output per unit"
            ) from error
        if outputs.shape[-1:] != self._b0.shape:
            problem = (
                f"they are for {len(self._b0)} units, but the dispatch has shape {outputs.shape}"
            )
            raise coefficients_error(problem, "Give one output per unit")
        return ((outputs @ self._b + self._b0) * outputs).sum(axis=-1) + self.b00_mw

    def _labels(self) -> pd.Index:
        if self.units is None:
            return pd.RangeIndex(len(self._b0))
        return pd.MultiIndex.from_tuples(self.units, names=["et", "element"])


def _warn_of_asymmetry(b_per_mw: Floats) -> None:
    """Published matrices are symmetric, so a difference is most likely a slip in copying."""
    difference = np.triu(np.abs(b_per_mw - b_per_mw.T))
    if difference.max(initial=0) > 1e-9 * np.abs(b_per_mw).max(initial=0):
        row, column = np.unravel_index(difference.argmax(), difference.shape)
        warn(
            f"B is not symmetric: row {row + 1}, column {column + 1} is {b_per_mw[row, column]:g}, "
            f"but its mirror is {b_per_mw[column, row]:g}. The loss depends only on their mean"
        )


def arrays_for(
    coefficients: KronCoefficients, keys: list[UnitKey]
) -> tuple[Floats, Floats, Floats]:
    """(symmetric B, B0, shares of B00) in the order of `keys`, the units they were made for."""
    b_per_mw, b0, made_for = coefficients._b, coefficients._b0, coefficients.units
    b00_mw = np.zeros(len(b0))
    if coefficients._b00_shares_mw is not None:
        b00_mw += coefficients._b00_shares_mw
    b00_mw[0] += coefficients.b00_mw - b00_mw.sum()
    if made_for is None and len(b0) != len(keys):
        names = some_of(f"{et} {element}" for et, element in keys)
        problem = f"B is {len(b0)} by {len(b0)}, but the net has {len(keys)} units ({names})"
        raise coefficients_error(
            problem, f"Give one row and one column per unit. Or: {DERIVE_AGAIN.lower()}"
        )
    if made_for is not None:
        if changed := sorted(set(made_for) ^ set(keys)):
            names = some_of(f"{et} {element}" for et, element in changed)
            raise coefficients_error(
                f"they are stale: the net's units have changed ({names})", DERIVE_AGAIN
            )
        row_of = {key: row for row, key in enumerate(made_for)}
        order = [row_of[key] for key in keys]
        b_per_mw, b0, b00_mw = b_per_mw[np.ix_(order, order)], b0[order], b00_mw[order]
    return (b_per_mw + b_per_mw.T) / 2, b0.copy(), b00_mw


def has_stored(unit_table: UnitTable) -> bool:
    return any(columns.KRON_ID in unit_table.net[et].columns for et in columns.UNIT_TABLES)


def read_stored(unit_table: UnitTable) -> KronCoefficients:
    ids = unit_table.column(columns.KRON_ID)
    matches = map(columns.KRON_B.fullmatch, unit_table.column_names)
    expected = {int(match[1]) for match in matches if match}
    if np.isnan(ids).any():
        added = some_of(
            name for name, unit_id in zip(unit_table.name, ids, strict=True) if np.isnan(unit_id)
        )
        problem = f"the stored ones are stale: they do not cover {added}"
        raise coefficients_error(problem, DERIVE_AGAIN, columns.KRON_ID)
    if sorted(ids) != sorted(expected):
        problem = (
            "the stored ones are stale: they were made for "
            f"{len(expected)} units, not for these {len(ids)}"
        )
        raise coefficients_error(problem, DERIVE_AGAIN, columns.KRON_ID)
    b_per_mw = unit_table.table(tuple(columns.kron_column(int(unit_id)) for unit_id in ids))
    b00_mw = unit_table.column(columns.KRON_B00_SHARE)
    if np.isnan(b00_mw).all():
        b00_mw = unit_table.column(columns.KRON_B00)[0]
    return KronCoefficients(b_per_mw, unit_table.column(columns.KRON_B0), b00_mw, unit_table.keys)


def write_stored(unit_table: UnitTable, coefficients: KronCoefficients) -> None:
    """Each unit gets a number and its row of B, so the data survive reindexing and saving."""
    b_per_mw, b0, b00_mw = arrays_for(coefficients, unit_table.keys)
    ids = np.arange(1, len(unit_table) + 1)
    names = [
        columns.KRON_ID,
        columns.KRON_B0,
        columns.KRON_B00,
        *map(columns.kron_column, ids.tolist()),
    ]
    data = np.column_stack([ids, b0, np.full(len(ids), coefficients.b00_mw), b_per_mw])
    if coefficients.b00_shares_mw is not None:
        names, data = [*names, columns.KRON_B00_SHARE], np.column_stack([data, b00_mw])
    for et in columns.UNIT_TABLES:
        table = unit_table.net[et]
        is_in_table = unit_table.et == et
        table = table.drop(columns=[name for name in table.columns if columns.is_kron(str(name))])
        if is_in_table.any():
            added = pd.DataFrame(
                data[is_in_table], index=unit_table.element[is_in_table], columns=names
            )
            table = pd.concat([table, added.reindex(table.index)], axis=1)
        unit_table.net[et] = table
