"""Controls as continuous variables of a program.

A port's admittance is a polynomial in its control's setting, fitted to the true steps. The powers
of the setting and the products of the port's voltages are variables, so all rows stay quadratic.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import ONE, Program

DEGREE = 4
ROUNDING = 1e-10  # of the largest coefficient
MANY_CONTROLS = 20
PROXIMAL_WEIGHT = 0.01  # per squared step; a per unit of power has a price of about 10


class ControlTerms:
    """Each control within its row of `box`. A tap or shunt without room stays as in `start`."""

    def __init__(
        self,
        program: Program,
        problem: DispatchProblem,
        start: OperatingPoint,
        box: Floats,
        add_products: Callable[[Ints, ArrayLike, Ints, Ints], None],
    ) -> None:
        self._program, self._problem = program, problem
        controls, self._start = problem.system.controls, start.state[problem.layout.controls]
        band = controls.elements.band
        self.middle, self.half = band.mean(axis=1), np.ptp(band, axis=1) / 2
        low, high = (box.T - self.middle) / self.half
        scaled = (self._start - self.middle) / self.half  # from -1 to 1 across the band
        self.variables = program.variables(scaled, low, high)
        free = np.flatnonzero((low < high)[controls.owner])
        self._free, self.ports = free, controls.port[free]
        if not len(free):
            return
        owner = controls.owner[free]
        if len(moving := np.unique(owner)) > MANY_CONTROLS:
            self._add_proximal_term(moving, scaled[moving])
        self._coefficients = np.stack([self._fitted(port) for port in free.tolist()], axis=-1)
        self._powers = self._add_powers(owner, scaled)
        node, far_node = problem.system.grid.port_nodes[:, self.ports]

        def add_product(turn: complex, other: Ints, is_needed: Flags) -> Ints:
            """By port, the variable of Re(turn * V[node] * conj(V[other]))."""
            product, near, far = np.full(len(free), ONE), node[is_needed], other[is_needed]
            value = turn * start.voltage[near] * start.voltage[far].conj()
            product[is_needed] = program.variables(value.real)
            program.add(rows := program.rows(len(near)), -1.0, product[is_needed])
            add_products(rows, turn, near, far)
            return product

        has_mutual = np.count_nonzero(self._coefficients[:, 1], axis=0) > 0  # a shunt has none
        self._vm_squared = add_product(1, node, np.ones(len(free), dtype=bool))
        self._mutual_real = add_product(1, far_node, has_mutual)
        self._mutual_imag = add_product(-1j, far_node, has_mutual)

    def _add_powers(self, owner: Ints, scaled: Floats) -> Ints:
        """Shape (DEGREE + 1, ports). A control with even steps, as most shunts, needs no square."""
        program, powers = self._program, np.full((DEGREE + 1, len(scaled)), ONE)
        powers[1] = self.variables
        nonlinear = np.unique(owner[self._coefficients[2:].any(axis=(0, 1))])
        for degree in range(2, DEGREE + 1):
            powers[degree, nonlinear] = program.variables(scaled[nonlinear] ** degree)
            program.add(rows := program.rows(len(nonlinear)), -1.0, powers[degree, nonlinear])
            program.add(rows, 1.0, powers[degree - 1, nonlinear], powers[1, nonlinear])
        return powers[:, owner]

    def _add_proximal_term(self, moving: Ints, start: Floats) -> None:
        """A price on the squared steps from the start.

        Without it the solver drifts along the many settings that hardly matter, and never ends.
        """
        program, variables = self._program, self.variables[moving]
        weight = PROXIMAL_WEIGHT * program.objective_weight * self.half[moving] ** 2
        square = program.variables(np.zeros(len(moving)), price=weight)
        rows = program.rows(len(moving), -(start**2), -(start**2))
        program.add(rows, 1.0, variables, variables)
        program.add(rows, -2 * start, variables)
        program.add(rows, -1.0, square)

    def settings_at(self, x: Floats) -> Floats:
        settings = self.middle + self.half * x[self.variables]
        return settings.clip(*self._problem.system.controls.elements.band.T)

    def add_power(self, rows: Ints, factor: ArrayLike, ports: Ints) -> None:
        """Add Re(factor * S) to each row, where S is its port's power beyond that at the start."""
        row, free = np.nonzero(ports[:, None] == self.ports)
        if not len(row):
            return
        factors = np.broadcast_to(factor, ports.shape)[row]
        for power, (y_self, y_mutual) in zip(self._powers, self._coefficients.conj(), strict=True):
            for product, weight in (
                (self._vm_squared, y_self),
                (self._mutual_real, y_mutual),
                (self._mutual_imag, 1j * y_mutual),
            ):
                coefficient = (factors * weight[free]).real
                self._program.add(rows[row], coefficient, power[free], product[free])

    def add_current(
        self, rows: Ints, factor: ArrayLike, ports: Ints, real: Ints, imag: Ints
    ) -> None:
        """Likewise for its current. `real` and `imag` are the variables of the nodes' voltages."""
        row, free = np.nonzero(ports[:, None] == self.ports)
        if not len(row):
            return
        factors = np.broadcast_to(factor, ports.shape)[row]
        nodes = self._problem.system.grid.port_nodes[:, self.ports[free]]
        for power, admittances in zip(self._powers, self._coefficients, strict=True):
            for node, admittance in zip(nodes, factors * admittances[:, free], strict=True):
                self._program.add(rows[row], admittance.real, power[free], real[node])
                self._program.add(rows[row], -admittance.imag, power[free], imag[node])

    def changes_at(self, x: Floats) -> Complexes:
        """As `Controls.changes_at`, but between steps too."""
        changes = self._problem.system.controls.changes_at(self._start)
        if len(self.ports):
            changes[self._free] += np.einsum("dp,dkp->pk", x[self._powers], self._coefficients)
        return changes

    def add_dcline_supply(self, node_rows: Ints) -> None:
        """What each node gets beyond the stored powers."""
        system = self._problem.system
        controls, dclines = system.controls, slice(system.controls.stepped, None)
        for node, share in zip(controls.dcline_node.T, controls.dcline_share.T, strict=True):
            per_mw = share / system.grid.base_mva
            self._program.add(node_rows[node], per_mw * self.half[dclines], self.variables[dclines])
            at_middle_mw = (self.middle - controls.elements.stored)[dclines]
            self._program.add(node_rows[node], per_mw * at_middle_mw, ONE)

    def _fitted(self, port: int) -> Complexes:
        """Shape (DEGREE + 1, 2): the coefficients of its self and mutual admittance."""
        controls = self._problem.system.controls
        steps = int(2 * self.half[controls.owner[port]]) + 1
        change = controls.change[port, :steps] - controls.changes_at(self._start)[port]
        fitted = _least_squares(steps) @ change
        return np.where(np.abs(fitted) > ROUNDING * np.abs(fitted).max(), fitted, 0.0)


@cache
def _least_squares(steps: int) -> Floats:
    """The matrix that fits a polynomial to values at so many even steps from -1 to 1."""
    fit = np.linalg.pinv(polynomial.polyvander(np.linspace(-1, 1, steps), min(DEGREE, steps - 1)))
    return np.pad(fit, [(0, DEGREE + 1 - len(fit)), (0, 0)])


def held_steps(problem: DispatchProblem, state: Floats) -> Floats:
    """Shape (controls, 2): taps and shunts where the state has them, and dclines free."""
    controls = problem.system.controls
    box = controls.elements.band.copy()
    box[: controls.stepped] = np.rint(state[problem.layout.controls][: controls.stepped, None])
    return box
