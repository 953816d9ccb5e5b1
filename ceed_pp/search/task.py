"""A dispatch to be found: the system, the physics that holds, and what is minimised."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ceed_pp.arrays import Floats, Ints
from ceed_pp.flow.solver import FlowSolver
from ceed_pp.losses.formula import LossFormula
from ceed_pp.model.layout import Layout
from ceed_pp.model.limits import TOLERANCE_MW, Limits, list_limits
from ceed_pp.model.system import System
from ceed_pp.objectives.blend import Blend, blend_for, price_penalty_factor


@dataclass(frozen=True)
class Task:
    system: System
    solver: FlowSolver | None  # with AC losses
    formula: LossFormula  # otherwise
    blend: Blend
    network_limits: bool  # only ever True with AC losses, like the next
    optimize_voltage: bool
    limits_power: bool  # branch limits bound apparent power, not current
    emission_cap: float | None
    tolerance_mw: float = TOLERANCE_MW

    @property
    def losses(self) -> str:
        return "ac" if self.solver else "kron" if len(self.formula.b0) else "none"

    def aimed_at(self, objective: str, weight: float | None = None) -> "Task":
        return replace(self, blend=blend_for(self.system, objective, weight))

    def with_formula(self, formula: LossFormula) -> "Task":
        """Without a load flow, and so without network limits or voltages."""
        return replace(
            self, solver=None, formula=formula, network_limits=False, optimize_voltage=False
        )

    @cached_property
    def price_penalty_factor(self) -> float:
        return price_penalty_factor(self.system)

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.system)

    @cached_property
    def reference_units(self) -> Ints:
        """Those whose P a load flow finds."""
        return np.flatnonzero(self.system.is_reference & bool(self.solver))

    @cached_property
    def limits(self) -> Limits:
        holds = self.system.holds_set_point(self.optimize_voltage)
        return list_limits(
            self.system, self.network_limits, holds, self.emission_cap, self.tolerance_mw
        )

    @cached_property
    def set_point_range_pu(self) -> Floats:
        return self.system.set_point_range_pu(self.optimize_voltage)

    @cached_property
    def stored_state(self) -> Floats:
        """The net's own set points as a state vector, with NaN for all that is yet to be found."""
        system, layout, units = self.system, self.layout, self.system.units
        state = np.full(layout.size, np.nan)
        state[: layout.q] = units.stored_p_mw
        if self.solver:
            state[layout.balances] = 0.0  # every load flow balances
            state[layout.unit_q] = units.stored_q_mvar.clip(*units.q_range_mvar.T)
            regulators = system.grid.regulators
            stored_pu = np.bincount(regulators.group, regulators.vm_pu / regulators.group_size)
            state[layout.vm + regulators.nodes] = np.clip(stored_pu, *self.set_point_range_pu.T)
        return state

    def branch_usage(self, state: Floats) -> Floats:
        """The share of each branch limit that a state uses up, or NaN where none is enforced.

        The loading of each branch end comes first, then the least and most angle of each branch
        that has angle limits. Where the state has no flow, all count as overloaded.
        """
        layout, (_, band, shift) = self.layout, self.system.angle_limits
        limit_percent = self.system.grid.ends.limit_percent
        # A limit beyond the angle of greatest transfer cannot bind in a stable flow.
        can_bind = np.abs(band - shift[:, None]) <= 90
        band = np.where(can_bind, band, 0.0)
        excess = (state[layout.angles, None] - band) * [-1, 1]
        by_angle = 1 + excess / np.maximum(np.abs(band - shift[:, None]), 1.0)
        usage = np.append(state[layout.loadings] / limit_percent, by_angle)
        is_enforced = np.append(np.isfinite(limit_percent), can_bind) & self.network_limits
        return np.where(is_enforced, np.nan_to_num(usage, nan=np.inf), np.nan)
