"""Kron's loss coefficients, as users give and get them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp.arrays import Floats
from ceed_pp.errors import Fault, InputError, some_of, warn
from ceed_pp.nets.reading import UnitKey

DERIVE_AGAIN = "Derive new ones with kron_coefficients(net) and pass them as losses"


def coefficients_error(problem: str, remedy: str, column: str | None = None) -> InputError:
    return InputError(Fault("loss coefficients", None, column, problem, remedy))


class KronCoefficients:
    """The loss in MW is `P' B P + B0' P + B00`, for the units' outputs P in MW.

    Args:
        b_per_mw: B, of shape (units, units). Divide a per-unit matrix by its base in MVA.
        b0: B0, zeros by default.
        b00_mw: B00. Multiply a per-unit value by its base in MVA.
        units: (et, element) for each row. Without it, rows are in the order of `result.units`.
    """

    def __init__(
        self,
        b_per_mw: ArrayLike,
        b0: ArrayLike | None = None,
        b00_mw: float = 0.0,
        units: Sequence[UnitKey] | None = None,
    ) -> None:
        try:
            self._b = np.array(b_per_mw, dtype=np.float64, ndmin=2)
            count = len(self._b)
            self._b0 = np.zeros(count) if b0 is None else np.array(b0, dtype=np.float64).ravel()
            self.b00_mw = float(b00_mw)
        except (TypeError, ValueError) as error:
            remedy = "Give B as a square table of numbers"
            raise coefficients_error("they are not all numbers", remedy) from error
        self.units = None if units is None else [(str(et), int(element)) for et, element in units]
        if self._b.shape != (count, count):
            remedy = "Give one row and one column per unit"
            raise coefficients_error(f"B has shape {self._b.shape}", remedy, "b_per_mw")
        for name, entries in (("b0", self._b0), ("units", self.units)):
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
        return pd.DataFrame(self._b, index=self._labels(), columns=self._labels(), copy=True)

    @property
    def b0(self) -> "pd.Series[float]":
        return pd.Series(self._b0, index=self._labels(), name="b0", copy=True)

    def loss_mw(self, p_mw: ArrayLike) -> Floats:
        """The formula's loss for one dispatch, or for each row of many."""
        outputs = np.asarray(p_mw, dtype=np.float64)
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


def arrays_for(coefficients: KronCoefficients, keys: list[UnitKey]) -> tuple[Floats, Floats, float]:
    """(symmetric B, B0, B00) in the order of `keys`, which must be the units they were made for."""
    b_per_mw, b0, own = coefficients._b, coefficients._b0, coefficients.units
    if own is None and len(b0) != len(keys):
        names = some_of(f"{et} {element}" for et, element in keys)
        problem = f"B is {len(b0)} by {len(b0)}, but the net has {len(keys)} units ({names})"
        raise coefficients_error(
            problem, f"Give one row and one column per unit. Or: {DERIVE_AGAIN.lower()}"
        )
    if own is not None:
        if changed := sorted(set(own) ^ set(keys)):
            names = some_of(f"{et} {element}" for et, element in changed)
            raise coefficients_error(
                f"they are stale: the net's units have changed ({names})", DERIVE_AGAIN
            )
        row_of = {key: row for row, key in enumerate(own)}
        order = [row_of[key] for key in keys]
        b_per_mw, b0 = b_per_mw[np.ix_(order, order)], b0[order]
    return (b_per_mw + b_per_mw.T) / 2, b0.copy(), coefficients.b00_mw
