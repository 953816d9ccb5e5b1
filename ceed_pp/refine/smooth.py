"""A formulation with its objective, as the smooth functions that a local solver asks for."""

import numpy as np

from ceed_pp.arrays import Floats, Ints
from ceed_pp.model.curves import Curves
from ceed_pp.objectives.curves import (
    COST,
    CURVATURE,
    EMISSION,
    SLOPE,
    VALUE,
    curve_terms,
    fill_terms,
)
from ceed_pp.refine.formulation import Formulation
from ceed_pp.refine.quadratics import Quadratics

TYPICAL_PRICE = 10.0  # the objective is scaled to about this slope per unit of power
TIE_BREAK = 1e-6  # in an elastic solve, the objective only picks among equal violations
VIOLATION_PRICE = 100.0


class SmoothProblem:
    """Minimises the task's objective on the smooth pieces that hold the outputs `inside`.

    A kink at which a cost gets steeper needs no piece: a variable for the output beyond it, with
    the extra slope as its price, is exact.
    """

    def __init__(
        self, formulation: Formulation, curves: Curves, priced: Ints, inside: Floats
    ) -> None:
        task, program, base_mva = formulation.task, formulation.program, formulation.base_mva
        self.formulation, self.whole_curves, self.priced = formulation, curves, priced
        outputs = np.concatenate([formulation.p, formulation.q])
        self.curved, self._inside = outputs[priced], inside[priced]
        _, low, high, _ = program.variable_table()
        # A fixed output adds only a constant, and its slope would distort the solver's tolerances.
        self._moves = low[self.curved] < high[self.curved]
        is_steeper = (curves.kink[:, 1] > 0) & np.isin(curves.kink_owner, priced)
        priced_kinks = np.flatnonzero(is_steeper)
        at, kinked = curves.kink[priced_kinks, 0] / base_mva, outputs[curves.kink_owner[is_steeper]]
        is_steeper[priced_kinks] = (low[kinked] < at) & (at < high[kinked])
        self._curves = curves.with_kinks(~is_steeper)
        self._terms = np.empty((len(priced), 2, 3))
        self._terms_at = b""

        _, slopes, bends = (task.blend.weights() @ curve_terms(curves, priced, self._inside)).T
        sizes = (np.abs(slopes) + np.abs(bends) * base_mva / 10) * self._moves
        typical = np.mean(sizes) * base_mva
        self.scale = TYPICAL_PRICE / (typical or 1.0)
        if formulation.elastic:
            self.scale *= TIE_BREAK * VIOLATION_PRICE
        self._blend = self.scale * task.blend.weights()

        self.first_objective_row = program.row_count  # the rows from here on are not the network's
        self.cap_row = None
        self.cap_scale = 1 / (abs(task.emission_cap or 0.0) or 1.0)
        if task.emission_cap is not None:
            cap = np.array([task.emission_cap * self.cap_scale])
            self.cap_row = int(formulation.limit_rows(np.array([-np.inf]), cap)[0])
        excesses = program.variable_count
        is_steeper &= task.blend.per_cost > 0
        owner = curves.kink_owner[is_steeper]
        kink_mw, rise = curves.kink[is_steeper].T
        beyond = program.variables(
            np.maximum(inside[owner] - kink_mw, 0) / base_mva,
            low=0.0,
            price=self._blend[COST] * rise * base_mva,
        )
        rows = program.rows(len(owner), -np.inf, kink_mw / base_mva)
        program.add(rows, 1.0, outputs[owner])
        program.add(rows, -1.0, beyond)

        self.start, self.low, self.high, self._price = program.variable_table()
        self._price[:excesses] *= VIOLATION_PRICE
        self.row_low, self.row_high = program.row_table()
        self.quadratics = Quadratics(program, self.curved, self.cap_row)

    def _terms_for(self, x: Floats) -> Floats:
        output = x[self.curved] * self.formulation.base_mva
        if output.tobytes() != self._terms_at:
            fill_terms(self._curves, self.priced, output, self._inside, self._terms)
            self._terms_at = output.tobytes()
        return self._terms

    def objective(self, x: Floats) -> float:
        return float(self._terms_for(x)[:, :, VALUE] @ self._blend @ self._moves + self._price @ x)

    def gradient(self, x: Floats) -> Floats:
        gradient = self._price.copy()
        slope = self._terms_for(x)[:, :, SLOPE] @ self._blend * self._moves
        gradient[self.curved] += slope * self.formulation.base_mva
        return gradient

    def constraints(self, x: Floats) -> Floats:
        values = self.quadratics.values(x)
        if self.cap_row is not None:
            values[self.cap_row] += self._terms_for(x)[:, EMISSION, VALUE].sum() * self.cap_scale
        return values

    def jacobian(self, x: Floats) -> Floats:
        entries: Floats = self.quadratics.jacobian_map @ x
        if self.cap_row is not None:
            slope = self._terms_for(x)[:, EMISSION, SLOPE] * self.cap_scale
            entries[self.quadratics.extra_entries] += slope * self.formulation.base_mva
        return entries

    def hessian(self, x: Floats, objective_factor: float, multipliers: Floats) -> Floats:
        """The lower triangle of the Lagrangian's Hessian."""
        weights = objective_factor * self._blend
        if self.cap_row is not None:
            weights[EMISSION] += multipliers[self.cap_row] * self.cap_scale
        entries: Floats = self.quadratics.hessian_map @ multipliers
        curvature = self._terms_for(x)[:, :, CURVATURE] @ weights * self._moves
        entries[self.quadratics.curved_entries] += curvature * self.formulation.base_mva**2
        return entries
