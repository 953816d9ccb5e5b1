"""A program with its objective, as the smooth functions that a local solver asks for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.common.progress import count_iteration
from ceed_pp.network.curves import COST, CURVATURE, SLOPE, VALUE, Curves, curve_terms, fill_terms
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.program import Program, Quadratics
from ceed_pp.problem.quantities import OF_CURVES, OF_NETWORK, QUANTITIES

TYPICAL_PRICE = 10.0  # the objective is scaled to about this slope per unit of power


class PricedPoint(NamedTuple):
    """An operating point whose quantities count."""

    formulation: Formulation
    curves: Curves
    priced: Ints  # the entries of its state that have a curve
    inside: Floats  # a state whose outputs lie on the smooth pieces that are meant
    duration_h: float = 1.0


class NonlinearProgram:
    """Minimises the summed objectives of the operating points.

    A kink at which a cost gets steeper needs no piece of its own: a variable for the output beyond
    it, with the extra slope as its price, is exact.
    """

    def __init__(self, program: Program, points: Sequence[PricedPoint]) -> None:
        self.elastic, self.has_cuts = program.elastic, program.has_cuts
        self.base_mva = base_mva = points[0].formulation.base_mva
        curves = Curves.joined([point.curves for point in points])
        count = len(points[0].curves.polynomial)  # of each point's curves
        self._whole_curves, self.has_valve_points = curves, bool(curves.valve[:, 0].any())
        self._priced = priced = np.concatenate(
            [point.priced + place * count for place, point in enumerate(points)]
        )
        outputs = np.zeros(len(curves.polynomial), dtype=np.int64)
        outputs[priced] = self.curved = np.concatenate(
            [np.append(point.formulation.p, point.formulation.q)[point.priced] for point in points]
        )
        inside = np.concatenate([point.inside[:count] for point in points])
        self._inside = inside[priced]
        duration_h = np.repeat([point.duration_h for point in points], count)
        self._duration_h = duration_h[priced]
        by_point = np.array([point.formulation.problem.weights for point in points])
        weights = np.repeat(by_point[:, OF_CURVES], count, axis=0) * duration_h[:, None]

        self._true_weights = weights[priced]
        _, low, high, _ = program.variable_table()
        # A fixed output adds only a constant, and its slope would distort the solver's tolerances.
        weights *= (low[outputs] < high[outputs])[:, None]
        terms = curve_terms(curves, priced, self._inside)
        _, slopes, bends = np.abs(np.einsum("cg,cgo->oc", weights[priced], terms))
        typical_slope = np.mean(slopes + bends * base_mva / 10) if len(slopes) else 0.0
        typical_slope += by_point[:, OF_NETWORK].mean()
        self.scale = TYPICAL_PRICE / (typical_slope * base_mva or 1.0)
        self.scale *= program.objective_weight
        weights *= self.scale
        self._weights = weights[priced]

        self.totals, self._points = program.totals, points
        capped = [total.quantity for total in self.totals]
        self._network_variables = {
            quantity: self._add_network_quantity(program, quantity, by_point[:, quantity])
            for quantity in OF_NETWORK
            if by_point[:, quantity].any() or quantity in capped
        }
        self._curved_totals = [total for total in self.totals if total.quantity not in OF_NETWORK]
        self.first_kink_row = program.row_count

        owner, (kink_mw, rise) = curves.kink_owner, curves.kink.T
        is_within = (low[outputs[owner]] < kink_mw / base_mva) & (
            kink_mw / base_mva < high[outputs[owner]]
        )
        is_steeper = (rise > 0) & is_within
        self._curves = curves.with_kinks(~is_steeper)
        is_steeper &= weights[owner, COST] > 0
        owner, kink_mw, rise = owner[is_steeper], kink_mw[is_steeper], rise[is_steeper]
        beyond = program.variables(
            np.maximum(inside[owner] - kink_mw, 0) / base_mva,
            low=0.0,
            price=weights[owner, COST] * rise * base_mva,
        )
        rows = program.rows(len(owner), -np.inf, kink_mw / base_mva)
        program.add(rows, 1.0, outputs[owner])
        program.add(rows, -1.0, beyond)

        self.start, self.low, self.high, self._price = program.variable_table()
        self.row_low, self.row_high = program.row_table()
        total_rows = np.array([total.row for total in self._curved_totals], dtype=np.int64)
        self.quadratics = Quadratics(program, self.curved, total_rows)
        self._terms = np.empty((len(priced), 2, 3))
        self._terms_at = b""

    def _add_network_quantity(self, program: Program, quantity: int, weights: Floats) -> Ints:
        """Its variable at each point, in the objective and in the totals."""
        variables = np.array([point.formulation.add_quantity(quantity) for point in self._points])
        per_pu = self.base_mva * np.array([point.duration_h for point in self._points])
        program.add_prices(variables, self.scale * weights * per_pu)
        for row, coefficient, summed in self.totals:
            if summed == quantity:
                program.add(np.full(len(variables), row), coefficient * per_pu, variables)
        return variables

    def true_objective(self, x: Floats) -> float:
        terms = curve_terms(self._whole_curves, self._priced, x[self.curved] * self.base_mva)
        of_network = sum(self._price[at] @ x[at] for at in self._network_variables.values())
        return float(np.vdot(terms[:, :, VALUE], self._true_weights) + of_network / self.scale)

    def quantity_gradients(self, x: Floats) -> Floats:
        """Shape (variables, quantities): of each total over time, per MW or like unit.

        A quantity of the network that is neither weighted nor capped has no variable, and zeros.
        """
        gradients = np.zeros((len(x), len(QUANTITIES)))
        terms = curve_terms(self._whole_curves, self._priced, x[self.curved] * self.base_mva)
        gradients[self.curved, OF_CURVES] = terms[:, :, SLOPE] * self._duration_h[:, None]
        for quantity, variables in self._network_variables.items():
            gradients[variables, quantity] = [point.duration_h for point in self._points]
        return gradients

    def _terms_for(self, x: Floats) -> Floats:
        output = x[self.curved] * self.base_mva
        if output.tobytes() != self._terms_at:
            fill_terms(self._curves, self._priced, output, self._inside, self._terms)
            self._terms_at = output.tobytes()
        return self._terms

    def objective(self, x: Floats) -> float:
        return float(np.vdot(self._terms_for(x)[:, :, VALUE], self._weights) + self._price @ x)

    def gradient(self, x: Floats) -> Floats:
        gradient = self._price.copy()
        slope = np.vecdot(self._terms_for(x)[:, :, SLOPE], self._weights)
        gradient[self.curved] += slope * self.base_mva
        return gradient

    def constraints(self, x: Floats) -> Floats:
        values = self.quadratics.values(x)
        for row, coefficient, quantity in self._curved_totals:
            values[row] += coefficient * self._terms_for(x)[:, quantity, VALUE] @ self._duration_h
        return values

    def jacobian(self, x: Floats) -> Floats:
        entries = self.quadratics.jacobian(x)
        for place, (_, coefficient, quantity) in enumerate(self._curved_totals):
            slope = coefficient * self._terms_for(x)[:, quantity, SLOPE] * self._duration_h
            entries[self.quadratics.extra_entries[place]] += slope * self.base_mva
        return entries

    def hessian(self, x: Floats, objective_factor: float, multipliers: Floats) -> Floats:
        """The lower triangle of the Lagrangian's Hessian."""
        count_iteration()
        weights = objective_factor * self._weights
        for row, coefficient, quantity in self._curved_totals:
            weights[:, quantity] += multipliers[row] * coefficient * self._duration_h
        entries = self.quadratics.hessian(multipliers)
        curvature = np.vecdot(self._terms_for(x)[:, :, CURVATURE], weights)
        entries[self.quadratics.curved_entries] += curvature * self.base_mva**2
        return entries
