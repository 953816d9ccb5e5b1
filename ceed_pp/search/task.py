"""A dispatch to be found: the system, the physics that holds, and what is minimised."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.flow.solver import FlowSolver
from ceed_pp.losses.formula import LossFormula
from ceed_pp.model.layout import Layout
from ceed_pp.model.limits import TOLERANCE_MW, Limits, list_limits
from ceed_pp.model.system import System
from ceed_pp.objectives.blend import Blend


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

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.system)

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
            state[layout.q : layout.q + len(units)] = units.stored_q_mvar.clip(
                *units.q_range_mvar.T
            )
            regulators = system.grid.regulators
            stored_pu = np.bincount(regulators.group, regulators.vm_pu / regulators.group_size)
            state[layout.vm + regulators.nodes] = np.clip(stored_pu, *self.set_point_range_pu.T)
        return state

    @cached_property
    def loading_limit_percent(self) -> Floats:
        """Per branch end, the limit that is enforced, or infinity."""
        return np.where(self.network_limits, self.system.grid.ends.limit_percent, np.inf)
