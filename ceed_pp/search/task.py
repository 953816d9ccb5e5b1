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

    @cached_property
    def loading_limit_percent(self) -> Floats:
        """Per branch end, the limit that is enforced, or infinity."""
        return np.where(self.network_limits, self.system.grid.ends.limit_percent, np.inf)
