"""Start voltages as runpp picks them: angles from a DC flow, and the mean set point."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.arrays import Complexes, Floats, Ints, sum_by
from ceed_pp.flow.schedule import VM, P
from ceed_pp.model.grid import Grid


class DcFlow:
    def __init__(self, grid: Grid, reference_nodes: Ints, reference_rad: Floats) -> None:
        nodes, ends = grid.node_count, grid.ends
        self._regulated = grid.regulators.nodes
        self._is_free = np.ones(nodes, dtype=bool)
        self._is_free[reference_nodes] = False
        self._flat_rad = np.full(nodes, reference_rad[0])
        self._flat_rad[reference_nodes] = reference_rad

        susceptance = np.tile(grid.dc_susceptance, 2)
        shift_rad = np.concatenate([grid.shift_rad, -grid.shift_rad])
        across_rad = self._flat_rad[ends.node] - self._flat_rad[ends.far_node] - shift_rad
        into_branches_pu = sum_by(ends.node, susceptance * across_rad, nodes)
        self._flat_power_pu = into_branches_pu + grid.shunt_conductance

        row = np.tile(ends.node, 2)
        column = np.concatenate([ends.node, ends.far_node])
        inside = self._is_free[row] & self._is_free[column]
        rank = np.cumsum(self._is_free) - 1
        entries = np.concatenate([susceptance, -susceptance])[inside]
        self._matrix = sparse.csc_array(
            (entries, (rank[row[inside]], rank[column[inside]])), shape=(rank[-1] + 1,) * 2
        )

    def voltages(self, schedules: Floats) -> Complexes:
        """`schedules` has shape (rows, FIELDS, nodes), by node."""
        angle_rad = np.tile(self._flat_rad, (len(schedules), 1))
        surplus_pu = (schedules[:, P] - self._flat_power_pu)[:, self._is_free]
        # With reactances that cancel, or without a free node, the angles stay flat.
        with suppress(RuntimeError, ValueError):
            factors = splu(self._matrix)
            angle_rad[:, self._is_free] += [factors.solve(row) for row in surplus_pu]
        set_point_pu = schedules[:, VM, self._regulated]
        vm_pu = np.ones_like(angle_rad) * set_point_pu.mean(axis=1, keepdims=True)
        vm_pu[:, self._regulated] = set_point_pu
        return vm_pu * np.exp(1j * angle_rad)
