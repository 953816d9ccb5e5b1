"""The relaxed voltages of the second-order-cone program."""

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.arrays import Complexes, Ints
from ceed_pp.refine.program import Program
from ceed_pp.search.task import Task


class LiftedVoltages:
    """A variable for each product V_i conj(V_j), tied only by |W_ij|^2 <= W_ii W_jj."""

    def __init__(self, program: Program, task: Task, start: Complexes) -> None:
        grid, self._program = task.system.grid, program
        self._nodes = grid.node_count
        keys = grid.ends.node * self._nodes + grid.ends.far_node
        self._pairs = np.unique(keys[grid.ends.node < grid.ends.far_node])
        self.square = program.variables(np.ones(self._nodes), low=0.0)
        self.real, self.imag = (program.variables(np.zeros(len(self._pairs))) for _ in range(2))

    def add_products(self, rows: Ints, factor: ArrayLike, node: Ints, other: Ints) -> None:
        factors = np.broadcast_to(factor, rows.shape)
        same = node == other
        self._program.add(rows[same], factors[same].real, self.square[node[same]])
        rows, factors, node, other = rows[~same], factors[~same], node[~same], other[~same]
        keys = np.minimum(node, other) * self._nodes + np.maximum(node, other)
        pair = np.searchsorted(self._pairs, keys)
        self._program.add(rows, factors.real, self.real[pair])
        self._program.add(rows, -factors.imag * np.sign(other - node), self.imag[pair])

    def add_cones(self) -> Ints:
        """Rows of shape (pairs, 4), of which the first is at least the norm of the others."""
        first, second = (self.square[node] for node in np.divmod(self._pairs, self._nodes))
        rows = self._program.rows(4 * len(first), -np.inf, np.inf).reshape(-1, 4)
        for part, factor, variable in (
            (0, 1, first),
            (0, 1, second),
            (1, 1, first),
            (1, -1, second),
            (2, 2, self.real),
            (3, 2, self.imag),
        ):
            self._program.add(rows[:, part], factor, variable)
        return rows
