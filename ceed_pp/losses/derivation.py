"""Kron's derivation of loss coefficients from one load flow."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.arrays import Complexes, Floats, Ints
from ceed_pp.columns import REGULATOR_TABLES
from ceed_pp.errors import error_in, option_error
from ceed_pp.flow.schedule import INJECTION_SIGN
from ceed_pp.flow.solver import FlowSolver
from ceed_pp.model.grid import Grid
from ceed_pp.nets.coefficients import KronCoefficients
from ceed_pp.nets.reading import UnitKey
from ceed_pp.nets.roster import Roster


def check_one_island(grid: Grid) -> None:
    if grid.island.max() > 0:
        problem = f"Kron's formula needs one island, but the net has {grid.island.max() + 1}"
        raise option_error("losses", problem, "Use 'ac' or 'none', or treat each island as a net")


def derive_at_stored_point(roster: Roster, grid: Grid) -> KronCoefficients:
    check_one_island(grid)
    regulators = grid.regulators
    solver = FlowSolver(grid, regulators.is_slack)
    if not solver.base_converged:
        problem = (
            "its stored operating point does not converge, so there is no flow to derive B from"
        )
        remedy = "Give it one with dispatch(net).apply(net)"
        raise error_in("net", problem, remedy)
    p_mw, q_mvar = roster.stored_powers()
    held = slice(np.isin(roster.et, REGULATOR_TABLES).sum())
    p_mw[held], q_mvar[held] = (powers[held] for powers in solver.base_regulator_powers())
    return derive(grid, roster.keys, grid.unit_nodes(roster), p_mw, q_mvar, solver.base_voltage)


def derive(
    grid: Grid, keys: list[UnitKey], nodes: Ints, p_mw: Floats, q_mvar: Floats, voltage: Complexes
) -> KronCoefficients:
    """Coefficients that are exact at the given solved state.

    Three assumptions make every voltage linear in the outputs, and so the loss quadratic: all
    load currents rise and fall together, the slack's voltage is fixed, and a unit's current is
    (P - jQ) / conj(V) with Q and V as in this state. Holding Q, where textbooks hold Q/P, also
    serves a unit that stands at zero.
    """
    count = len(keys)
    size = grid.node_count
    sign = np.array([INJECTION_SIGN[et] for et, _ in keys])
    current_per_mw = sign / np.conj(voltage[nodes]) / grid.base_mva
    unit_current = np.zeros((size, count + 1), dtype=np.complex128)  # per MW of each unit; constant
    unit_current[nodes, np.arange(count)] = current_per_mw
    np.add.at(unit_current[:, count], nodes, -1j * q_mvar * current_per_mw)
    load_current = grid.admittance @ voltage - unit_current @ np.append(p_mw, 1.0)

    # The slack's voltage is known, so its column can stand for the unknown level of load.
    slack = grid.regulators.node[grid.regulators.is_slack][0]
    admittance = grid.admittance.tocsc()
    blocks = [
        admittance[:, :slack],
        sparse.csc_array(-load_current[:, None]),
        admittance[:, slack + 1 :],
    ]
    unit_current[:, count] -= admittance[:, [slack]].toarray()[:, 0] * voltage[slack]
    try:
        response = splu(sparse.hstack(blocks, format="csc")).solve(unit_current)
    except RuntimeError as error:
        problem = "it has no fixed load, which Kron's derivation needs"
        raise error_in("net", problem, "Use AC losses") from error
    response[slack] = np.append(np.zeros(count), voltage[slack])

    form = (response.conj().T @ (grid.admittance @ response)).real * grid.base_mva
    form = (form + form.T) / 2
    return KronCoefficients(form[:count, :count], 2 * form[:count, count], form[count, count], keys)
