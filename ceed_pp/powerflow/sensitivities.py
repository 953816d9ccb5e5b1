"""How solved load flows respond to small changes, by the adjoint method.

A load flow solves F(x, u) = 0 for the unknown angles and magnitudes x. For a quantity y(x, u),

    dy/du = ∂y/∂u - λ' ∂F/∂u,    where J' λ = ∂y/∂x and J = ∂F/∂x is the Jacobian.

So one factorisation, and one transposed solve for each quantity, give its slopes in every u.

Arrays have shape (flows, nodes, 2, quantities). The third axis is angle and growth (the relative
change of the magnitude) for a voltage, and P and Q for a power. All are in per unit.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints
from ceed_pp.network.grid import Grid
from ceed_pp.powerflow.changes import NetworkChanges

ANGLE, GROWTH = 0, 1


class Response(NamedTuple):
    """The slopes of some quantities, once the load flow has adjusted."""

    by_specification: Floats  # by the specified injections: λ, which is zero where they are results
    by_voltage: Floats  # by the angles and magnitudes that are held


class FlowJacobian:
    """The derivatives of a grid's injections, for a batch of flows as one block-diagonal matrix."""

    def __init__(self, grid: Grid, position: Ints | None = None) -> None:
        """With each node's `position` in an order of elimination, the matrices are in that order.

        That spares each factorisation the search for one, which is most of its work.
        """
        self._ordering = "MMD_AT_PLUS_A" if position is None else "NATURAL"
        self._position = position = np.arange(grid.node_count) if position is None else position
        size, (node, far_node) = grid.node_count, grid.port_nodes
        keys, self._mutual_entry = np.unique(node * size + far_node, return_inverse=True)
        self._row, self._column = np.divmod(keys, size)
        self._diagonal = self._mutual_entry[len(grid.ends.node) :]
        self._self_entry = self._diagonal[node]
        self._row_start = self._row.searchsorted(np.arange(size))
        self._admittance = grid.admittance[self._row, self._column]
        # Each entry of the admittance matrix gives a block of 2 by 2.
        rows = (2 * position[self._row, None] + [0, 1, 0, 1]).ravel()
        columns = (2 * position[self._column, None] + [0, 0, 1, 1]).ravel()
        self._order = np.lexsort((columns, rows))
        self._rows, self._columns = np.array([rows, columns], dtype=np.int64)[:, self._order]
        self._single = self._pattern(1)

    def entries(
        self, voltage: Complexes, load_slope: Complexes, changes: NetworkChanges | None = None
    ) -> Floats:
        """By flow. `load_slope` is how each node's demand rises with its growth."""
        admittance = np.tile(self._admittance, (len(voltage), 1))
        if changes:
            flow = np.arange(len(voltage))[:, None]
            np.add.at(admittance, (flow, self._self_entry[changes.port]), changes.y_self)
            np.add.at(admittance, (flow, self._mutual_entry[changes.port]), changes.y_mutual)
        terms = voltage[:, self._row] * np.conj(admittance * voltage[:, self._column])
        power = np.add.reduceat(terms, self._row_start, axis=1)
        blocks = np.stack([-1j * terms, terms], axis=2)
        blocks[:, self._diagonal, ANGLE] += 1j * power
        blocks[:, self._diagonal, GROWTH] += power + load_slope
        return blocks.view(np.float64).reshape(len(voltage), -1)[:, self._order]

    def transposed(self, entries: Floats) -> sparse.csc_array:
        # On a small net, SciPy takes longer to check a pattern than to factorise the matrix.
        matrix = copy(self._single) if len(entries) == 1 else self._pattern(len(entries))
        matrix.data = entries.ravel()
        return matrix

    def _pattern(self, flows: int) -> sparse.csc_array:
        size, flow = 2 * len(self._diagonal), np.arange(flows)[:, None]
        indices = (self._columns + size * flow).ravel().astype(np.int32)
        starts = self._rows.searchsorted(np.arange(size)) + len(self._rows) * flow
        pointers = np.append(starts, len(indices)).astype(np.int32)
        shape = starts.size, starts.size
        return sparse.csc_array((np.ones(len(indices)), indices, pointers), shape=shape)

    def factors(self, entries: Floats, is_unknown: Flags) -> SuperLU:
        """Of the transpose. What is held gets a one on the diagonal, and nothing beside it."""
        is_unknown = is_unknown.reshape(len(entries), -1)
        is_kept = is_unknown[:, self._rows] & is_unknown[:, self._columns]
        matrix = self.transposed(np.where(is_kept, entries, self._rows == self._columns))
        return splu(matrix, self._ordering, diag_pivot_thresh=0.01, panel_size=1, relax=1)

    def respond(
        self,
        voltage: Complexes,
        load_slope: Complexes,
        changes: NetworkChanges | None,
        is_unknown: Flags,
        by_voltage: Floats,
        by_injection: Floats,
    ) -> Response:
        """For quantities with these partial derivatives. `is_unknown` is (flows, nodes, 2)."""
        entries, node = self.entries(voltage, load_slope, changes), np.argsort(self._position)
        load_slope, is_unknown = load_slope[:, node], is_unknown[:, node]
        by_voltage, by_injection = by_voltage[:, node], by_injection[:, node]
        jacobian, shape = self.transposed(entries), by_voltage.shape
        gradient = by_voltage + (jacobian @ by_injection.reshape(-1, shape[-1])).reshape(shape)
        if load_slope.any():  # an injection is what enters the network, so it leaves that out
            gradient[:, :, GROWTH] -= load_slope.real[..., None] * by_injection[:, :, 0]
            gradient[:, :, GROWTH] -= load_slope.imag[..., None] * by_injection[:, :, 1]
        right = (gradient * is_unknown[..., None]).reshape(-1, shape[-1])
        multipliers = self.factors(entries, is_unknown).solve(right)
        gradient -= (jacobian @ multipliers).reshape(shape)
        found = multipliers.reshape(shape), gradient * ~is_unknown[..., None]
        return Response(*(array[:, self._position] for array in found))


def voltage_dependence(grid: Grid, vm_pu: Floats) -> tuple[Floats, Floats]:
    """(how much a node's demand exceeds that at 1 pu, its slope in growth), per unit of demand.

    Both have shape (..., nodes, 2), for P and Q.
    """
    by_current, by_impedance = grid.load_shares[:, 0::2], grid.load_shares[:, 1::2]
    vm_pu = vm_pu[..., None]
    extra = by_current * (vm_pu - 1) + by_impedance * (vm_pu**2 - 1)
    return extra, by_current * vm_pu + 2 * by_impedance * vm_pu**2
