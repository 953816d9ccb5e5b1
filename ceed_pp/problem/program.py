"""A program whose constraints are quadratic, built term by term.

In rectangular voltages the AC equations are quadratic, and so is Kron's formula.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ceed_pp.common.arrays import Flags, Floats, Ints, sum_by

ONE = 0  # the variable that is fixed at 1, through which linear and constant terms are written
VIOLATION_PRICE = 100.0
TIE_BREAK = 1e-6  # in an elastic solve, the objective only picks among equal violations
CUT_PRICE = 1e4  # per pu by which a cut is missed: a thousand times the typical price of power


class Total(NamedTuple):
    """A term of a row: `coefficient` times a quantity."""

    row: int
    coefficient: float
    quantity: int
    period: int | None = None  # by default it is summed over the hours of all periods

    def hours(self, duration_h: Floats) -> Floats:
        """The factor of each period's value."""
        if self.period is None:
            return duration_h
        return np.where(np.arange(len(duration_h)) == self.period, 1.0, 0.0)


class Term(NamedTuple):
    """A quantity of the network is `unit` times its variable."""

    variable: int
    unit: float


class VariableTable(NamedTuple):
    start: Floats
    low: Floats
    high: Floats
    price: Floats  # the linear term in the objective


class Program:
    """Variables and rows, to which any number of operating points and their couplings are added.

    In an `elastic` program, limits may be breached at a price beside which the objective hardly
    counts. With an `excess_price` alone they yield too, but the objective keeps its weight.
    """

    def __init__(self, elastic: bool = False, excess_price: float = 0.0) -> None:
        self.elastic, self.has_cuts = elastic, False
        self._excess_price = VIOLATION_PRICE if elastic else excess_price
        self.objective_weight = TIE_BREAK * VIOLATION_PRICE if elastic else 1.0
        self._excesses: list[tuple[Ints, Floats]] = []  # variables, and their prices
        self._variables: list[Floats] = []
        self._rows: list[Floats] = []
        self.soft_bounds: list[tuple[Ints, Ints]] = []  # variables, and the rows that bound them
        self.whole: list[Ints] = []  # the variables that must be whole numbers
        self.totals: list[Total] = []  # each solver writes these terms in its own way
        self._prices: list[Floats] = []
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

    def binaries(self, low: Floats, high: Floats | float = 1.0) -> Ints:
        self.whole.append(variables := self.variables(low, low, high))
        return variables

    def rows(self, count: int, low: ArrayLike = 0.0, high: ArrayLike = 0.0) -> Ints:
        """New constraints `low <= sum of the row's terms <= high`."""
        self._rows.append(_stacked(count, low, high))
        self.row_count += count
        return np.arange(self.row_count - count, self.row_count)

    def limit_rows(self, low: Floats, high: Floats, weight: Floats | float = 1.0) -> Ints:
        """Rows held between `low` and `high`, or only pulled there if the program is elastic."""
        rows = self.rows(len(low), np.minimum(low, high), np.maximum(low, high))
        if self._excess_price:
            for bound, sign in ((low, 1.0), (high, -1.0)):
                has = np.isfinite(bound)
                price = self._excess_price * np.broadcast_to(weight, low.shape)[has]
                excess = self.variables(np.zeros(len(price)), low=0.0, price=price)
                self.add(rows[has], sign, excess)
                self._excesses.append((excess, price))
        return rows

    def violation_pu(self, x: Floats) -> float:
        """The weighted sum by which the limits have yielded."""
        return sum(float(price @ x[at]) / self._excess_price for at, price in self._excesses)

    def limited_variables(
        self, start: Floats, low: Floats, high: Floats, may_yield: Flags | bool, weight: float = 1.0
    ) -> Ints:
        """Variables within limits. In an elastic program, those that `may_yield` can leave them."""
        is_soft = (np.isfinite(low) | np.isfinite(high)) & may_yield & bool(self._excess_price)
        variables = self.variables(
            start, np.where(is_soft, -np.inf, low), np.where(is_soft, np.inf, high)
        )
        rows = self.limit_rows(low[is_soft], high[is_soft], weight)
        self.add(rows, 1.0, variables[is_soft])
        self.soft_bounds.append((variables[is_soft], rows))
        return variables

    def add(
        self, rows: Ints, coefficient: ArrayLike, first: ArrayLike, second: ArrayLike = ONE
    ) -> None:
        """Add `coefficient * x[first] * x[second]` to each of `rows`."""
        self._terms.append(_stacked(len(rows), rows, first, second, coefficient))

    def add_total(
        self, row: int, coefficient: float, quantity: int, period: int | None = None
    ) -> None:
        self.totals.append(Total(int(row), coefficient, quantity, period))

    def add_prices(self, variables: ArrayLike, price: ArrayLike) -> None:
        """Add `price * x[variables]` to the objective."""
        self._prices.append(_stacked(np.size(variables), variables, price))

    def variable_table(self) -> VariableTable:
        table = VariableTable(*np.concatenate(self._variables, axis=1))
        for variables, price in self._prices:
            np.add.at(table.price, variables.astype(np.int64), price)
        return table

    def row_table(self) -> Floats:
        """Shape (2, rows): low, high."""
        return np.concatenate(self._rows, axis=1)

    def linear_rows(self) -> sparse.csr_array:
        """The matrix of the linear terms."""
        row, first, second, coefficient = self.terms()
        is_linear = second == ONE
        entries = coefficient[is_linear], (row[is_linear], first[is_linear])
        return sparse.csr_array(entries, shape=(self.row_count, self.variable_count))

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


class Quadratics:
    """Values and derivatives of a program's rows.

    The Jacobian also has room for each (row, variables) of `extra`, and the Hessian for the
    diagonal of the variables `curved`. The units' curves go there, since they are not quadratic.
    """

    def __init__(self, program: Program, curved: Ints, extra: list[tuple[int, Ints]]) -> None:
        row, first, second, coefficient = program.terms()
        size, self._row_count = program.variable_count, program.row_count
        self._terms = row, first, second, coefficient

        by, times = np.concatenate([first, second]), np.concatenate([second, first])
        varies = by != ONE
        parts = [extra_row * size + variables for extra_row, variables in extra]
        places = np.concatenate([*parts, (np.tile(row, 2) * size + by)[varies]])
        keys, entry = np.unique(places, return_inverse=True)
        self.jacobian_rows, self.jacobian_columns = np.divmod(keys, size)
        *self.extra_entries, entry = np.split(entry, np.cumsum(list(map(len, parts)), dtype=int))
        self._slopes = entry, np.tile(coefficient, 2)[varies], times[varies]

        is_quadratic = second != ONE
        places = np.concatenate([curved * (size + 1), (first * size + second)[is_quadratic]])
        keys, entry = np.unique(places, return_inverse=True)
        self.hessian_rows, self.hessian_columns = np.divmod(keys, size)  # the lower triangle
        self.curved_entries, entry = entry[: len(curved)], entry[len(curved) :]
        curvature = coefficient * np.where(first == second, 2, 1)
        self._curvatures = entry, curvature[is_quadratic], row[is_quadratic]

    def values(self, x: Floats) -> Floats:
        row, first, second, coefficient = self._terms
        return sum_by(row, coefficient * x[first] * x[second], self._row_count)

    def jacobian(self, x: Floats) -> Floats:
        entry, coefficient, times = self._slopes
        return sum_by(entry, coefficient * x[times], len(self.jacobian_rows))

    def hessian(self, multipliers: Floats) -> Floats:
        entry, coefficient, row = self._curvatures
        return sum_by(entry, coefficient * multipliers[row], len(self.hessian_rows))
