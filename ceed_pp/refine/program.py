"""A program whose constraints are quadratic, built term by term.

In rectangular voltages the AC equations are quadratic, and so is Kron's formula.
"""

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.arrays import Floats, Ints

ONE = 0  # the variable that is fixed at 1, through which linear and constant terms are written


class Program:
    def __init__(self) -> None:
        self._variables: list[Floats] = []
        self._rows: list[Floats] = []
        self._terms: list[Floats] = []
        self.variable_count = self.row_count = 0
        self.variables(np.ones(1), 1.0, 1.0)

    def variables(
        self,
        start: Floats,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        price: ArrayLike = 0.0,
    ) -> Ints:
        """New variables. `price` is their linear term in the objective."""
        self._variables.append(_stacked(len(start), start, low, high, price))
        self.variable_count += len(start)
        return np.arange(self.variable_count - len(start), self.variable_count)

    def rows(self, count: int, low: ArrayLike = 0.0, high: ArrayLike = 0.0) -> Ints:
        """New constraints `low <= sum of the row's terms <= high`."""
        self._rows.append(_stacked(count, low, high))
        self.row_count += count
        return np.arange(self.row_count - count, self.row_count)

    def add(
        self, rows: Ints, coefficient: ArrayLike, first: ArrayLike, second: ArrayLike = ONE
    ) -> None:
        """Add `coefficient * x[first] * x[second]` to each of `rows`."""
        self._terms.append(_stacked(len(rows), rows, first, second, coefficient))

    def variable_table(self) -> Floats:
        """Shape (4, variables): start, low, high, price."""
        return np.concatenate(self._variables, axis=1)

    def row_table(self) -> Floats:
        """Shape (2, rows): low, high."""
        return np.concatenate(self._rows, axis=1)

    def terms(self) -> tuple[Ints, Ints, Ints, Floats]:
        """(row, first, second, coefficient), with first >= second."""
        table = np.concatenate(self._terms, axis=1)
        table = table[:, table[3] != 0]
        row, first, second = table[:3].astype(np.int64)
        return row, np.maximum(first, second), np.minimum(first, second), table[3]


def _stacked(count: int, *columns: ArrayLike) -> Floats:
    table = np.empty((len(columns), count))
    for place, column in enumerate(columns):
        table[place] = column
    return table
