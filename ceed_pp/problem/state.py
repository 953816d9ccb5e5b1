"""The state vector: all quantities of one dispatch, side by side."""

from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Ints
from ceed_pp.network.system import System


class StateLayout(NamedTuple):
    """Where each kind of quantity starts in a state vector. The units' P in MW comes first."""

    q: int  # Mvar of each unit, then of the regulators that are no units
    vm: int  # pu, per node
    loading: int  # percent, per branch end
    angle: int  # degrees, across each branch that has an angle limit
    q_margin: int  # Mvar: for each capability curve, Q less its least and less its most
    control: int  # each control's tap position, step or MW
    balance: int  # MW per island: generation less load and loss
    loss: int  # MW
    cost: int
    emission: int
    size: int

    @classmethod
    def of(cls, system: System) -> "StateLayout":
        grid = system.grid
        q = len(system.units)
        vm = 2 * q + len(grid.regulators.node) - system.regulating_units
        loading = vm + grid.node_count
        angle = loading + len(grid.ends.node)
        q_margin = angle + len(system.angle_limits.branch)
        control = q_margin + 2 * len(system.units.capability.unit)
        balance = control + len(system.controls)
        loss = balance + system.island_count
        return cls(q, vm, loading, angle, q_margin, control, balance, *range(loss, loss + 4))

    @property
    def unit_p(self) -> slice:
        return slice(self.q)

    @property
    def unit_q(self) -> slice:
        return slice(self.q, 2 * self.q)

    @property
    def loadings(self) -> slice:
        return slice(self.loading, self.angle)

    @property
    def angles(self) -> slice:
        return slice(self.angle, self.q_margin)

    @property
    def controls(self) -> slice:
        return slice(self.control, self.balance)

    @property
    def balances(self) -> slice:
        return slice(self.balance, self.loss)


def regulator_q_columns(system: System) -> Ints:
    """For each regulator, the place of its Q in a state vector."""
    regulator = np.arange(len(system.grid.regulators.node))
    units = len(system.units)
    held = system.regulating_units
    return units + np.where(regulator < held, regulator, regulator + units - held)
