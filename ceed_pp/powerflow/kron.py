"""Kron's loss formula: its value in kernels, its derivation, and which one a dispatch uses."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints, sum_by
from ceed_pp.common.kernels import subkernel
from ceed_pp.errors import error_in, option_error
from ceed_pp.network.columns import REGULATOR_TABLES
from ceed_pp.network.grid import Grid
from ceed_pp.network.loss_coefficients import (
    DERIVE_AGAIN,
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

NO_LOAD_PU = 1e-6


class LossFormula(NamedTuple):
    """Kron's coefficients in unit order, with B symmetric. Empty arrays mean no loss.

    B joins no units of different islands, and each unit has a share of its island's B00.
    """

    b_per_mw: Floats
    b0: Floats
    b00_mw: Floats

    @classmethod
    def of(cls, coefficients: KronCoefficients, keys: list[UnitKey]) -> "LossFormula":
        return cls(*arrays_for(coefficients, keys))

    def coefficients(self, keys: list[UnitKey], islands: int) -> KronCoefficients:
        b00_mw = self.b00_mw if islands > 1 else self.b00_mw.sum()
        return KronCoefficients(self.b_per_mw, self.b0, b00_mw, keys)

    def unit_terms_mw(self, p_mw: Floats) -> Floats:
        """For outputs of shape (..., units). Those of an island add up to its loss."""
        if not len(self.b0):
            return np.zeros(p_mw.shape)
        return (p_mw @ self.b_per_mw + self.b0) * p_mw + self.b00_mw

    def loss_mw(self, p_mw: Floats) -> Floats:
        return self.unit_terms_mw(p_mw).sum(axis=-1)

    def slopes(self, p_mw: Floats) -> Floats:
        return self.b0 + 2 * self.b_per_mw @ p_mw

    def with_held(self, is_held: Flags, at_mw: Floats) -> "LossFormula":
        """The same loss while those units stay at these outputs, with no terms of B for them."""
        bent = self._replace(b_per_mw=self.b_per_mw * np.outer(~is_held, ~is_held))
        sloped = bent._replace(b0=self.b0 + self.slopes(at_mw) - bent.slopes(at_mw))
        missing_mw = self.unit_terms_mw(at_mw) - sloped.unit_terms_mw(at_mw)
        return sloped._replace(b00_mw=self.b00_mw + missing_mw)

    def convex_below(self, window_mw: Floats) -> "LossFormula":
        """A convex formula that is no larger within these finite ranges, of shape (units, 2).

        It adds `shift * (P - low) * (P - high)` for each unit, which is never positive there.
        """
        if not len(self.b0) or (shift := -np.linalg.eigvalsh(self.b_per_mw)[0]) <= 0:
            return self
        return LossFormula(
            self.b_per_mw + shift * np.eye(len(self.b0)),
            self.b0 - shift * window_mw.sum(axis=1),
            self.b00_mw + shift * window_mw.prod(axis=1),
        )


NO_LOSS = LossFormula(np.zeros((0, 0)), np.zeros(0), np.zeros(0))


@subkernel
def marginal_loss(formula: LossFormula, state: Floats, unit: int) -> float:
    slope = formula.b0[unit]
    for other in range(len(formula.b0)):
        slope += 2.0 * formula.b_per_mw[unit, other] * state[other]
    return float(slope)


@subkernel
def formula_loss_mw(formula: LossFormula, unit_island: Ints, state: Floats, island: int) -> float:
    loss_mw = 0.0
    for unit in range(len(formula.b0)):
        if unit_island[unit] == island:
            mean_slope = 0.5 * (marginal_loss(formula, state, unit) + formula.b0[unit])
            loss_mw += formula.b00_mw[unit] + mean_slope * state[unit]
    return loss_mw


class StoredFlow(NamedTuple):
    """The net's own load flow, as runpp solves it."""

    p_mw: Floats  # by unit
    q_mvar: Floats
    voltage: Complexes


def stored_flow(unit_table: UnitTable, grid: Grid) -> StoredFlow | None:
    solver = FlowSolver(grid, grid.regulators.is_slack)
    if not solver.base_converged:
        return None
    p_mw, q_mvar = unit_table.stored_powers()
    held = slice(np.isin(unit_table.et, REGULATOR_TABLES).sum())
    p_mw[held], q_mvar[held] = (powers[held] for powers in solver.base_regulator_powers())
    return StoredFlow(p_mw, q_mvar, solver.base_voltage)


def derive_at_stored_point(unit_table: UnitTable, grid: Grid) -> KronCoefficients:
    if not (flow := stored_flow(unit_table, grid)):
        problem = (
            "its stored operating point does not converge, so there is no flow to derive B from"
        )
        remedy = "Give it one with dispatch(net).apply(net)"
        raise error_in("net", problem, remedy)
    formula = derive(grid, unit_table.keys, grid.unit_nodes(unit_table), *flow)
    return formula.coefficients(unit_table.keys, grid.island.max() + 1)


def derive(
    grid: Grid, keys: list[UnitKey], nodes: Ints, p_mw: Floats, q_mvar: Floats, voltage: Complexes
) -> LossFormula:
    """Coefficients that are exact at the given solved state.

    Three assumptions make every voltage linear in the outputs, and so the loss quadratic: all
    load currents of an island rise and fall together, its slack's voltage is fixed, and a unit's
    current is (P - jQ) / conj(V) with Q and V as in this state. Holding Q, where textbooks hold
    Q/P, also serves a unit that stands at zero.
    """
    count, size, island = len(keys), grid.node_count, grid.island
    slacks = grid.regulators.node[grid.regulators.is_slack]
    slacks = slacks[np.unique(island[slacks], return_index=True)[1]]
    constant = count + np.arange(len(slacks))  # a column for each island, after those per MW
    sign = np.array([INJECTION_SIGN[et] for et, _ in keys])
    current_per_mw = sign / np.conj(voltage[nodes]) / grid.base_mva
    unit_current = np.zeros((size, count + len(slacks)), dtype=np.complex128)
    unit_current[nodes, np.arange(count)] = current_per_mw
    np.add.at(unit_current, (nodes, constant[island[nodes]]), -1j * q_mvar * current_per_mw)
    load_current = grid.admittance @ voltage - unit_current @ np.append(p_mw, np.ones(len(slacks)))
    # In an island without fixed load, the slack's node takes what the units leave.
    load_current[slacks[sum_by(island, np.abs(load_current), len(slacks)) < NO_LOAD_PU]] = 1.0

    # A slack's voltage is known, so its column can stand for its island's unknown level of load.
    by_loads = sparse.csc_array((load_current, (np.arange(size), slacks[island])), (size, size))
    matrix = grid.admittance.multiply(~np.isin(np.arange(size), slacks)) - by_loads
    unit_current[:, constant] -= grid.admittance[:, slacks].toarray() * voltage[slacks]
    try:
        response = splu(sparse.csc_array(matrix)).solve(unit_current)
    except RuntimeError as error:
        problem = "its fixed loads cancel each other, but Kron's derivation needs a net load"
        raise error_in("net", problem, "Use AC losses") from error
    response[slacks] = 0.0
    response[slacks, constant] = voltage[slacks]

    current = grid.admittance @ response
    response, current = (np.vstack([part.real, part.imag]) for part in (response, current))
    form = response.T @ current * grid.base_mva
    form = (form + form.T) / 2
    b00_mw = np.zeros(count)
    b00_mw[np.unique(island[nodes], return_index=True)[1]] = form[constant, constant]
    return LossFormula(form[:count, :count].copy(), 2 * form[:count, count:].sum(axis=1), b00_mw)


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
    formula, island = LossFormula.of(coefficients, system.units.keys), system.unit_island
    has_one_b00 = coefficients.b00_mw and coefficients.b00_shares_mw is None
    if (has_one_b00 and island.any()) or formula.b_per_mw[island[:, None] != island].any():
        problem = f"they are for one island, but the net has {system.island_count}"
        remedy = "Give a B that joins no units of different islands, and B00 as a share per unit"
        raise coefficients_error(problem, f"{remedy}. Or: {DERIVE_AGAIN.lower()}")
    sign = system.units.sign
    demand_mw = system.island_demand_mw.sum()
    low_mw, high_mw = system.likely_supply_mw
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
