"""Kron's loss formula: its value in kernels, its derivation, and which one a dispatch uses."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.common.arrays import Complexes, Floats, Ints
from ceed_pp.common.kernels import subkernel
from ceed_pp.errors import error_in, option_error
from ceed_pp.network.columns import REGULATOR_TABLES
from ceed_pp.network.grid import Grid
from ceed_pp.network.loss_coefficients import (
    KronCoefficients,
    arrays_for,
    coefficients_error,
    has_stored,
    read_stored,
)
from ceed_pp.network.system import System
from ceed_pp.network.tables import UnitKey
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.powerflow.solver import FlowSolver
from ceed_pp.powerflow.specification import INJECTION_SIGN


class LossFormula(NamedTuple):
    """Kron's coefficients in unit order, with B symmetric. Empty arrays mean no loss."""

    b_per_mw: Floats
    b0: Floats
    b00_mw: float

    @classmethod
    def of(cls, coefficients: KronCoefficients, keys: list[UnitKey]) -> "LossFormula":
        return cls(*arrays_for(coefficients, keys))

    def loss_mw(self, p_mw: Floats) -> Floats:
        return KronCoefficients(*self).loss_mw(p_mw)

    def convex_below(self, window_mw: Floats) -> "LossFormula":
        """A convex formula that is no larger within these finite ranges, of shape (units, 2).

        It adds `shift * (P - low) * (P - high)` for each unit, which is never positive there.
        """
        if not len(self.b0) or (shift := -np.linalg.eigvalsh(self.b_per_mw)[0]) <= 0:
            return self
        return LossFormula(
            self.b_per_mw + shift * np.eye(len(self.b0)),
            self.b0 - shift * window_mw.sum(axis=1),
            self.b00_mw + shift * window_mw.prod(axis=1).sum(),
        )


NO_LOSS = LossFormula(np.zeros((0, 0)), np.zeros(0), 0.0)


@subkernel
def marginal_loss(formula: LossFormula, state: Floats, unit: int) -> float:
    slope = formula.b0[unit]
    for other in range(len(formula.b0)):
        slope += 2.0 * formula.b_per_mw[unit, other] * state[other]
    return float(slope)


@subkernel
def formula_loss_mw(formula: LossFormula, state: Floats) -> float:
    loss_mw = formula.b00_mw
    for unit in range(len(formula.b0)):
        loss_mw += 0.5 * (marginal_loss(formula, state, unit) + formula.b0[unit]) * state[unit]
    return loss_mw


def check_one_island(grid: Grid) -> None:
    if grid.island.max() > 0:
        problem = f"Kron's formula needs one island, but the net has {grid.island.max() + 1}"
        raise option_error("losses", problem, "Use 'ac' or 'none', or treat each island as a net")


def derive_at_stored_point(unit_table: UnitTable, grid: Grid) -> KronCoefficients:
    check_one_island(grid)
    regulators = grid.regulators
    solver = FlowSolver(grid, regulators.is_slack)
    if not solver.base_converged:
        problem = (
            "its stored operating point does not converge, so there is no flow to derive B from"
        )
        remedy = "Give it one with dispatch(net).apply(net)"
        raise error_in("net", problem, remedy)
    p_mw, q_mvar = unit_table.stored_powers()
    held = slice(np.isin(unit_table.et, REGULATOR_TABLES).sum())
    p_mw[held], q_mvar[held] = (powers[held] for powers in solver.base_regulator_powers())
    return derive(
        grid, unit_table.keys, grid.unit_nodes(unit_table), p_mw, q_mvar, solver.base_voltage
    )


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


def loss_formula(
    system: System, unit_table: UnitTable, losses: str | KronCoefficients
) -> LossFormula | None:
    """None for AC losses, which a net without branches cannot have."""
    if isinstance(losses, KronCoefficients):
        return checked_formula(system, losses)
    if losses == "ac" and system.grid.has_branches:
        return None
    if losses != "none" and has_stored(unit_table):
        return checked_formula(system, read_stored(unit_table))
    if losses != "kron":
        return NO_LOSS
    if not system.grid.has_branches:
        problem = "the net has neither stored coefficients nor branches to derive them from"
        raise option_error("losses", problem, "Give a B matrix (--b-matrix)")
    return LossFormula.of(derive_at_stored_point(unit_table, system.grid), unit_table.keys)


def checked_formula(system: System, coefficients: KronCoefficients) -> LossFormula:
    """A per-unit matrix taken as per MW gives a hundred times the loss."""
    check_one_island(system.grid)
    formula = LossFormula.of(coefficients, system.units.keys)
    sign = system.units.sign
    demand_mw = system.island_demand_mw.sum()
    low_mw, high_mw = np.sort(system.likely_window_mw * sign[:, None], axis=1).T
    level = np.clip((demand_mw - low_mw.sum()) / ((high_mw - low_mw).sum() or 1.0), 0, 1)
    loss_mw = formula.loss_mw(sign * (low_mw + level * (high_mw - low_mw)))
    if demand_mw > 0 and loss_mw > demand_mw / 2:
        problem = (
            f"they give {loss_mw:.4g} MW of loss for {demand_mw:.4g} MW of load, "
            "as if B were in per unit"
        )
        remedy = "Give B per MW: divide a per-unit B by its base in MVA, and multiply B00 by it"
        raise coefficients_error(problem, remedy)
    return formula
