"""The exact derivatives of a program's rows, which are constant linear maps."""

import numpy as np
from scipy import sparse

from ceed_pp.arrays import Floats, Ints, sum_by
from ceed_pp.refine.program import ONE, Program


class Quadratics:
    """Values and derivatives of a program's rows.

    The Jacobian also has room for `extra_row` over the variables `curved`, and the Hessian for
    their diagonal: that is where cost and emission, which are not quadratic, go.
    """

    def __init__(self, program: Program, curved: Ints, extra_row: int | None) -> None:
        row, first, second, coefficient = program.terms()
        size, self._row_count = program.variable_count, program.row_count
        self._terms = row, first, second, coefficient

        by, times = np.concatenate([first, second]), np.concatenate([second, first])
        varies = by != ONE
        extra = curved + size * extra_row if extra_row is not None else curved[:0]
        places = np.concatenate([extra, (np.tile(row, 2) * size + by)[varies]])
        keys, entry = np.unique(places, return_inverse=True)
        self.jacobian_rows, self.jacobian_columns = np.divmod(keys, size)
        self.extra_entries, entry = entry[: len(extra)], entry[len(extra) :]
        self.jacobian_map = sparse.csr_array(
            (np.tile(coefficient, 2)[varies], (entry, times[varies])), shape=(len(keys), size)
        )

        bends = second != ONE
        places = np.concatenate([curved * (size + 1), (first * size + second)[bends]])
        keys, entry = np.unique(places, return_inverse=True)
        self.hessian_rows, self.hessian_columns = np.divmod(keys, size)  # the lower triangle
        self.curved_entries, entry = entry[: len(curved)], entry[len(curved) :]
        second_derivative = (coefficient * (1 + (first == second)))[bends]
        self.hessian_map = sparse.csr_array(
            (second_derivative, (entry, row[bends])), shape=(len(keys), self._row_count)
        )

    def values(self, x: Floats) -> Floats:
        row, first, second, coefficient = self._terms
        return sum_by(row, coefficient * x[first] * x[second], self._row_count)
