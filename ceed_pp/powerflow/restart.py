"""Second tries for a load flow: runpp's start from a DC flow, and Newton with a pivoting LU."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.common.arrays import Complexes, Floats, Ints, sum_by
from ceed_pp.network.grid import Grid
from ceed_pp.powerflow.changes import NetworkChanges
from ceed_pp.powerflow.iteration import HOPELESS_MISMATCH_PU, Setup
from ceed_pp.powerflow.sensitivities import ANGLE, GROWTH, FlowJacobian, voltage_dependence
from ceed_pp.powerflow.specification import DEMAND_P, DEMAND_Q, HOLDS_Q, VM, P, Q

NEARLY_ALL = 1 - 1e-6  # of a lost branch; the rest keeps an angle for what it cuts off


class DcFlow:
    def __init__(self, grid: Grid, reference_nodes: Ints, reference_rad: Floats) -> None:
        nodes, ends = grid.node_count, grid.ends
        self._grid, self._regulated = grid, grid.regulators.nodes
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

    def __getstate__(self) -> dict[str, Any]:
        """SciPy's factors cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    @cached_property
    def _factors(self) -> Any:
        # With reactances that cancel, or without a free node, the angles stay flat.
        with suppress(RuntimeError, ValueError):
            return splu(self._matrix)
        return None

    def angles_rad(self, injection_pu: Floats) -> Floats:
        """Each node's angle, which is zero at references. Both have a row for each node."""
        if not self._factors:
            return np.zeros(injection_pu.shape)
        injections = injection_pu.reshape(len(injection_pu), -1).T
        angles = np.zeros(injections.shape)
        # One by one, since SuperLU rounds a column otherwise when it has others beside it.
        for angle, injection in zip(angles, injections, strict=True):
            angle[self._is_free] = self._factors.solve(injection[self._is_free])
        return angles.T.reshape(injection_pu.shape)

    def voltages(self, specifications: Floats, changes: NetworkChanges | None = None) -> Complexes:
        """`specifications` has shape (rows, FIELDS, nodes), by node."""
        surplus_pu = specifications[:, P] - self._flat_power_pu
        angle_rad = self._flat_rad + self.angles_rad(surplus_pu.T).T
        if changes and changes.lost_share.any():
            angle_rad += self._turned_by_outages(angle_rad, changes)
        # In this layout, each row's mean is summed in the same order however many rows there are.
        set_point_pu = np.ascontiguousarray(specifications[:, VM, self._regulated])
        vm_pu = np.ones_like(angle_rad) * set_point_pu.mean(axis=1, keepdims=True)
        vm_pu[:, self._regulated] = set_point_pu
        return vm_pu * np.exp(1j * angle_rad)

    def _turned_by_outages(self, angle_rad: Floats, changes: NetworkChanges) -> Floats:
        """By compensation: a transfer across each lost branch supplies all that it carries."""
        grid = self._grid
        is_lost = (changes.lost_share > 0) & (changes.port < len(grid.dc_susceptance))
        first = np.argsort(~is_lost, axis=1)[:, : is_lost.sum(axis=1).max()]
        branch = np.take_along_axis(np.where(is_lost, changes.port, 0), first, axis=1)
        share = np.take_along_axis(changes.lost_share * is_lost, first, axis=1)
        (node, far_node), row = grid.port_nodes[:, branch], np.arange(len(branch))[:, None]
        transfer = np.zeros((grid.node_count, branch.size))
        transfer[node.ravel(), np.arange(branch.size)] = 1.0
        transfer[far_node.ravel(), np.arange(branch.size)] -= 1.0
        per_transfer = self.angles_rad(transfer).reshape(-1, *branch.shape)
        susceptance = grid.dc_susceptance[branch] * share * NEARLY_ALL
        flow_pu = susceptance * (
            angle_rad[row, node] - angle_rad[row, far_node] - grid.shift_rad[branch]
        )
        ptdf = susceptance[..., None] * (per_transfer[node, row] - per_transfer[far_node, row])
        transfer_pu = np.linalg.solve(np.eye(branch.shape[1]) - ptdf, flow_pu[..., None])[..., 0]
        return np.einsum("nrb,rb->rn", per_transfer, transfer_pu)


def solve_with_pivoting(
    grid: Grid, setup: Setup, specification: Floats, reference_nodes: Ints, start: Complexes
) -> tuple[Complexes, int] | None:
    """(voltages, iterations), or None if the flow diverges. `specification` is by node."""
    holds_q, jacobian = specification[HOLDS_Q] != 0, FlowJacobian(grid)
    is_unknown = np.column_stack([np.ones_like(holds_q), holds_q])
    is_unknown[reference_nodes] = False
    angle, vm = np.angle(start), np.where(holds_q, np.abs(start), specification[VM])
    specified, demand = specification[[P, Q]].T, specification[[DEMAND_P, DEMAND_Q]].T

    for iteration in range(setup.max_iterations + 1):
        voltage = vm * np.exp(1j * angle)
        power = voltage * np.conj(grid.admittance @ voltage)
        extra, slope = voltage_dependence(grid, vm)
        mismatch = specified - demand * extra - np.column_stack([power.real, power.imag])
        mismatch[~is_unknown] = 0.0
        worst = np.abs(mismatch).max()
        if worst < setup.tolerance_pu:
            return voltage, iteration
        if not worst < HOPELESS_MISMATCH_PU:
            return None
        entries = jacobian.entries(voltage[None], (demand * slope) @ np.array([1, 1j]))
        try:
            step = jacobian.factors(entries, is_unknown).solve(mismatch.ravel(), "T")
        except RuntimeError:  # singular in every order
            return None
        angle, vm = angle + step[ANGLE::2], vm * (1 + step[GROWTH::2])
    return None
