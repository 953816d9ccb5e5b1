"""Newton-Raphson for one flow with a pivoting LU, for rows that the fixed order cannot solve."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.arrays import Complexes, Floats, Ints
from ceed_pp.flow.rows import HOPELESS_MISMATCH_PU, Setup
from ceed_pp.flow.schedule import DEMAND_P, DEMAND_Q, HOLDS_Q, VM, P, Q
from ceed_pp.model.grid import Grid


def solve_with_pivoting(
    grid: Grid, setup: Setup, schedule: Floats, reference_nodes: Ints, start: Complexes
) -> tuple[Complexes, int] | None:
    """(voltages, iterations), or None if the flow diverges. `schedule` is by node."""
    nodes = grid.node_count
    is_unknown = np.concatenate([np.ones(nodes, dtype=bool), schedule[HOLDS_Q] != 0])
    is_unknown[reference_nodes] = False
    unknown = np.flatnonzero(is_unknown)
    angle = np.angle(start)
    vm = np.where(schedule[HOLDS_Q] != 0, np.abs(start), schedule[VM])
    demand = schedule[[DEMAND_P, DEMAND_Q]]
    by_current, by_impedance = grid.load_shares[:, 0::2].T, grid.load_shares[:, 1::2].T

    for iteration in range(setup.max_iterations + 1):
        voltage = vm * np.exp(1j * angle)
        power = voltage * np.conj(grid.admittance @ voltage)
        extra = demand * (by_current * (vm - 1) + by_impedance * (vm**2 - 1))
        mismatch = (schedule[[P, Q]] - extra - [power.real, power.imag]).ravel()[unknown]
        worst = np.abs(mismatch).max(initial=0.0)
        if worst < setup.tolerance_pu:
            return voltage, iteration
        if not worst < HOPELESS_MISMATCH_PU:
            return None

        terms = sparse.diags_array(voltage) @ (grid.admittance @ sparse.diags_array(voltage)).conj()
        slope = demand * (by_current * vm + 2 * by_impedance * vm**2)
        by_angle = 1j * (sparse.diags_array(power) - terms)
        by_growth = terms + sparse.diags_array(power + slope[0] + 1j * slope[1])
        blocks = [[by_angle.real, by_growth.real], [by_angle.imag, by_growth.imag]]
        jacobian = sparse.block_array(blocks, format="csc")[unknown][:, unknown]
        step = np.zeros(2 * nodes)
        try:
            step[unknown] = splu(jacobian).solve(mismatch)
        except RuntimeError:  # singular in every order
            return None
        angle, vm = angle + step[:nodes], vm * (1 + step[nodes:])
    return None
