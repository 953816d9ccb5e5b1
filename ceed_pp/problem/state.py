"""The state vector: all that is known of one operating point, side by side."""

from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Ints
from ceed_pp.network.system import System
from ceed_pp.problem.quantities import Quantities


class StateLayout(NamedTuple):
    """Where each kind of entry starts in a state vector. The units' P in MW comes first."""

    q: int  # Mvar of each unit, then of the regulators that are no units
    vm: int  # pu, per node
    loading: int  # percent, per branch end
    angle: int  # degrees, across each branch that has an angle limit
    q_margin: int  # Mvar: for each capability curve, Q less its least and less its most
    control: int  # each control's tap position, step or MW
    balance: int  # MW per island: generation less load and loss
    quantity: int  # per hour, in the order of `Quantities`
    loss: int  # the place of that quantity, which is NaN where there is no load flow
    size: int

    @classmethod
    def of(cls, system: System, quantities: Quantities) -> "StateLayout":
        grid = system.grid
        q = len(system.units)
        vm = 2 * q + len(grid.regulators.node) - system.regulating_units
        loading = vm + grid.node_count
        angle = loading + len(grid.ends.node)
        q_margin = angle + len(system.angle_limits.branch)
        control = q_margin + 2 * len(system.units.capability.unit)
        balance = control + len(system.controls)
        quantity = balance + system.island_count
        loss, size = quantity + quantities.place_of["loss"], quantity + len(quantities)
        return cls(q, vm, loading, angle, q_margin, control, balance, quantity, loss, size)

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
        return slice(self.balance, self.quantity)

    @property
    def quantities(self) -> slice:
        return slice(self.quantity, self.size)


def regulator_q_columns(system: System) -> Ints:
    """For each regulator, the place of its Q in a state vector."""
    regulator = np.arange(len(system.grid.regulators.node))
    units = len(system.units)
    held = system.regulating_units
    return units + np.where(regulator < held, regulator, regulator + units - held)
