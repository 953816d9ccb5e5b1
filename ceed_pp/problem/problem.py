"""One operating point to be found: the system, the physics that holds, and what is minimised."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.network.controls import NO_CONTROLS
from ceed_pp.network.grid import Grid
from ceed_pp.network.system import System
from ceed_pp.objectives import ByQuantity, Named
from ceed_pp.powerflow.kron import LossFormula
from ceed_pp.powerflow.solver import FlowSolver
from ceed_pp.problem.limits import TOLERANCE_MW, Limits, list_limits
from ceed_pp.problem.quantities import Quantities, objective_weights, price_penalty_factors
from ceed_pp.problem.state import StateLayout

BALANCING_ROUNDS = 30


@dataclass(frozen=True)
class DispatchProblem:
    """What every solver is given. It knows nothing of how it is solved."""

    system: System
    flow_solver: FlowSolver | None  # with AC losses
    formula: LossFormula  # otherwise
    quantities: Quantities
    weights: Floats  # of those, in the objective
    network_limits: bool  # only ever True with AC losses, like the next
    optimize_voltage: bool
    limits_power: bool  # branch limits bound apparent power, not current
    carbon_price: float = 0.0  # per tonne; it counts as cost, and is part of `weights`
    caps: Mapping[str, float] = field(default_factory=dict)  # per hour; see `Caps.as_limits`
    tolerance_mw: float = TOLERANCE_MW
    tolerance_pu: float = 0.0  # an excess that a screen lets pass

    @property
    def is_ac(self) -> bool:
        return self.flow_solver is not None

    @property
    def losses(self) -> str:
        if self.is_ac:
            return "ac"
        return "kron" if len(self.formula.b0) else "none"

    def with_objective(
        self, objective: Named | ByQuantity, weight: float | None = None
    ) -> "DispatchProblem":
        """Of quantities that are already `named`, or that every state has."""
        weights = objective_weights(
            self.system, self.quantities, objective, weight, self.carbon_price
        )
        return replace(self, weights=weights)

    def unmeasured(self) -> "DispatchProblem":
        """For load flows whose limits alone matter."""
        if not self.quantities.measured:
            return self
        return replace(self, quantities=replace(self.quantities, named=frozenset()))

    def counts(self, quantity: str) -> bool:
        """Whether it is weighted or capped."""
        is_constrained = quantity in self.caps or quantity in self.quantities.constrained
        return bool(self.weights[self.quantities.place_of[quantity]]) or is_constrained

    @property
    def curve_weights(self) -> Floats:
        return self.weights[self.quantities.of_curves]

    @cached_property
    def unknown_as_nan(self) -> Floats:
        """A factor for each quantity: NaN if the net lacks its data, and otherwise 1."""
        factors = np.ones(len(self.quantities))
        factors[np.flatnonzero(self.system.units.lacks_curve.any(axis=0))] = np.nan
        return factors

    @property
    def knows_objective(self) -> bool:
        return not np.isnan(self.unknown_as_nan[self.weights > 0]).any()

    def with_system(self, system: System) -> "DispatchProblem":
        """The same network, with other loads or limits."""
        solver = self.flow_solver and self.flow_solver.with_demand_of(system.grid)
        return replace(self, system=system, flow_solver=solver)

    def with_formula(self, formula: LossFormula) -> "DispatchProblem":
        """Without a load flow, and so without network limits or voltages."""
        system = replace(self.system, controls=NO_CONTROLS)
        return replace(
            self,
            system=system,
            flow_solver=None,
            formula=formula,
            network_limits=False,
            optimize_voltage=False,
        )

    @cached_property
    def price_penalty_factors(self) -> dict[str, float]:
        return price_penalty_factors(self.system)

    @property
    def price_penalty_factor(self) -> float:
        return self.price_penalty_factors["emission"]

    @cached_property
    def layout(self) -> StateLayout:
        return StateLayout.of(self.system, self.quantities)

    @cached_property
    def reference_units(self) -> Ints:
        """Those whose P a load flow finds."""
        return np.flatnonzero(self.system.is_reference & self.is_ac)

    @cached_property
    def limits(self) -> Limits:
        holds = self.system.holds_set_point(self.optimize_voltage)
        return list_limits(
            self.system,
            self.quantities,
            self.network_limits,
            holds,
            self.caps,
            self.tolerance_mw,
            self.tolerance_pu,
        )

    @cached_property
    def set_point_range_pu(self) -> Floats:
        return self.system.set_point_range_pu(self.optimize_voltage)

    @cached_property
    def stored_state(self) -> Floats:
        """The net's own set points as a state vector, with NaN for all that is yet to be found."""
        system, layout, units = self.system, self.layout, self.system.units
        state = np.full(layout.size, np.nan)
        state[layout.unit_p], state[layout.loss + 1 :] = units.stored_p_mw, 0.0
        controls = system.controls.elements
        state[layout.controls] = controls.stored.clip(*controls.band.T)
        if self.is_ac:
            state[layout.balances] = 0.0  # every load flow balances
            state[layout.unit_q] = units.stored_q_mvar.clip(*units.q_range_mvar.T)
            regulators = system.grid.regulators
            stored_pu = np.bincount(regulators.group, regulators.vm_pu / regulators.group_size)
            state[layout.vm + regulators.nodes] = np.clip(stored_pu, *self.set_point_range_pu.T)
        return state

    def balanced_mw(self, p_mw: Floats, is_open: Flags) -> Floats:
        """Without a load flow: the open units of each island share what it lacks."""
        system, island = self.system, self.system.unit_island
        share = is_open / np.bincount(island, is_open)[island].clip(min=1)
        with np.errstate(over="ignore", invalid="ignore"):  # a formula may have no balance: NaN
            for _ in range(BALANCING_ROUNDS):
                net_mw = system.units.sign * p_mw - self.formula.unit_terms_mw(p_mw)
                short_mw = system.island_demand_mw - np.bincount(island, net_mw)
                p_mw = p_mw + share * short_mw[island]
        return p_mw

    def dcline_loss_mw(self, states: Floats) -> Floats:
        """Of states of shape (..., layout.size)."""
        extra_mw = self.system.controls.extra_dcline_loss_mw(states[..., self.layout.controls])
        return self.system.grid.dcline_loss_mw + extra_mw

    def grid_at(self, state: Floats) -> Grid:
        """With the state's taps and shunt steps."""
        grid, controls = self.system.grid, self.system.controls
        if not controls.stepped:
            return grid
        return grid.with_changes(controls.port, *controls.changes_at(state[self.layout.controls]).T)

    def as_pandapower_models(self, state: Floats) -> "DispatchProblem":
        """With the model that pandapower builds at the state's taps and shunt steps.

        That is this very problem, unless the admittances that it has for those steps are wrong.
        """
        system, settings = self.system, state[self.layout.controls]
        if not system.controls.stepped:
            return self
        built = system.controls.modelled_by_pandapower(settings, system.grid.base_mva)
        if self.grid_at(state).has_admittances_of(built):
            return self
        grid = system.grid.with_admittances_of(built)
        system = replace(system, grid=grid, controls=system.controls.counted_from(settings))
        return replace(self, system=system, flow_solver=FlowSolver(grid, system.is_reference))

    def branch_usage(self, state: Floats) -> Floats:
        """The share of each branch limit that a state uses up, or NaN where none is enforced.

        The loading of each branch end comes first, then the least and most angle of each branch
        that has angle limits. Where the state has no flow, all count as overloaded.
        """
        layout, angles = self.layout, self.system.angle_limits
        band, shift = angles.band_degree, angles.shift_degree
        limit_percent = self.system.grid.ends.limit_percent
        # A limit beyond the angle of greatest transfer cannot bind in a stable flow.
        can_bind = np.abs(band - shift[:, None]) <= 90
        band = np.where(can_bind, band, 0.0)
        excess = (state[layout.angles, None] - band) * [-1, 1]
        by_angle = 1 + excess / np.maximum(np.abs(band - shift[:, None]), 1.0)
        usage = np.append(state[layout.loadings] / limit_percent, by_angle)
        is_enforced = np.append(np.isfinite(limit_percent), can_bind) & self.network_limits
        return np.where(is_enforced, np.nan_to_num(usage, nan=np.inf), np.nan)
