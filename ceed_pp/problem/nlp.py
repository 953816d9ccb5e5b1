"""A program with its objective, as the smooth functions that a local solver asks for."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.common.progress import count_iteration
from ceed_pp.network.curves import COST, CURVATURE, SLOPE, VALUE, Curves, curve_terms, fill_terms
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.program import Program, Quadratics, Term, Total
from ceed_pp.problem.quantities import REDISPATCH
from ceed_pp.problem.user_model import UserModel
from ceed_pp.problem.voltage_indices import add_l_index, add_voltage_deviation

TYPICAL_PRICE = 10.0  # the objective is scaled to about this slope per unit of power
ADD_BUILT_IN = {
    "loss": Formulation.add_loss,
    "voltage_deviation": add_voltage_deviation,
    "l_index": add_l_index,
}


class PricedPoint(NamedTuple):
    """An operating point whose quantities count."""

    formulation: Formulation
    curves: Curves
    priced: Ints  # the entries of its state that have a curve
    inside: Floats  # a state whose outputs lie on the smooth pieces that are meant
    duration_h: float = 1.0
    models: Mapping[str, UserModel] = {}

    def add_quantity(self, name: str, period: int) -> Term:
        if name in self.models:
            return self.models[name].add_to(self.formulation, period)
        return ADD_BUILT_IN[name](self.formulation)


class _CurvedTotal(NamedTuple):
    row: int
    quantity: int
    curves: Ints  # among those that are priced
    factor: Floats  # of each


class NonlinearProgram:
    """Minimises the summed objectives of the operating points.

    A kink at which a curve gets steeper needs no piece of its own: a variable for the output beyond
    it, with the extra slope as its price, is exact.
    """

    def __init__(self, program: Program, points: Sequence[PricedPoint]) -> None:
        self.elastic, self.has_cuts = program.elastic, program.has_cuts
        self.base_mva = base_mva = points[0].formulation.base_mva
        self.quantities = quantities = points[0].formulation.problem.quantities
        curves = Curves.joined([point.curves for point in points])
        count = len(points[0].curves.polynomial)  # of each point's curves
        self._whole_curves = curves
        self.has_valve_points = bool(curves.valve[:, 0].any())
        self._priced = priced = np.concatenate(
            [point.priced + place * count for place, point in enumerate(points)]
        )
        outputs = np.zeros(len(curves.polynomial), dtype=np.int64)
        outputs[priced] = self.curved = np.concatenate(
            [point.formulation.outputs[point.priced] for point in points]
        )
        inside = np.concatenate([point.inside[:count] for point in points])
        self._inside, self._period = inside[priced], np.arange(len(points)).repeat(count)
        self._duration_h = np.array([point.duration_h for point in points])
        by_point = np.array([point.formulation.problem.weights for point in points])
        weights = (by_point * self._duration_h[:, None])[self._period, quantities.of_curves]

        self.caps, self.first_quantity_variable = list(program.totals), program.variable_count
        self._network_terms = {
            place: [point.add_quantity(name, period) for period, point in enumerate(points)]
            for name, place in quantities.place_of.items()
            if place in quantities.of_network
            and (by_point[:, place].any() or self.is_capped(place))
        }
        self.totals = program.totals  # with those that users' functions read

        self._true_weights = weights[priced]
        table = program.variable_table()
        # A fixed output adds only a constant, and its slope would distort the solver's tolerances.
        weights *= (table.low[outputs] < table.high[outputs])[:, None]
        terms = curve_terms(curves, priced, self._inside)
        _, slopes, curvatures = np.abs(np.einsum("cg,cgo->oc", weights[priced], terms))
        per_pu = np.mean(slopes + curvatures * base_mva / 10) * base_mva if len(slopes) else 0.0
        for place, network_terms in self._network_terms.items():
            per_pu += np.mean(by_point[:, place] * [term.unit for term in network_terms])
        self.scale = TYPICAL_PRICE / (per_pu or 1.0) * program.objective_weight
        weights *= self.scale
        self._weights, self._by_point = weights[priced], by_point

        for place, network_terms in self._network_terms.items():
            variables, unit = map(np.array, zip(*network_terms, strict=True))
            self._add_linear(program, place, variables, unit, np.arange(len(points)))
        self.first_kink_row = program.row_count
        self._curves = self._add_kinks(program, curves, outputs, inside)

        self.start, self.low, self.high, self._price = program.variable_table()
        self.row_low, self.row_high = program.row_table()
        self._curved_totals = [
            self._over_curves(total)
            for total in self.totals
            if total.quantity < curves.quantity_count
        ]
        extra = [(total.row, self.curved[total.curves]) for total in self._curved_totals]
        self.quadratics = Quadratics(program, self.curved, extra)
        self._terms = np.empty((len(priced), curves.quantity_count, 3))
        self._terms_at = b""

    def is_capped(self, quantity: int) -> bool:
        return any(total.quantity == quantity for total in self.caps)

    def _over_curves(self, total: Total) -> _CurvedTotal:
        factor = total.coefficient * total.hours(self._duration_h)[self._period[self._priced]]
        return _CurvedTotal(total.row, total.quantity, np.flatnonzero(factor), factor[factor != 0])

    def _add_linear(
        self, program: Program, quantity: int, variables: Ints, unit: Floats, period: Ints
    ) -> None:
        """These variables are part of a quantity in their periods: in the objective and totals."""
        weight = (self._by_point[:, quantity] * self._duration_h)[period]
        program.add_prices(variables, self.scale * weight * unit)
        for total in self.totals:
            if total.quantity == quantity:
                factor = total.coefficient * total.hours(self._duration_h)[period] * unit
                program.add(np.full(len(variables), total.row), factor, variables)

    def _add_kinks(self, program: Program, curves: Curves, outputs: Ints, inside: Floats) -> Curves:
        """Returns the curves without the kinks that have a variable."""
        table = program.variable_table()
        low_mw, high_mw = table.low[outputs] * self.base_mva, table.high[outputs] * self.base_mva
        baseline_mw, below, above = curves.redispatch.T

        def add(quantity: int, owner: Ints, at_mw: Floats, rise: Floats) -> Flags:
            """Returns which of these kinks the curves no longer need."""
            is_steeper = (rise > 0) & (low_mw[owner] < at_mw) & (at_mw < high_mw[owner])
            counts = any(total.quantity == quantity for total in self.totals)
            if counts or self._by_point[:, quantity].any():
                owner, at_mw, rise = owner[is_steeper], at_mw[is_steeper], rise[is_steeper]
                start = np.maximum(inside[owner] - at_mw, 0) / self.base_mva
                beyond = program.variables(start, low=0.0)
                self._add_linear(
                    program, quantity, beyond, rise * self.base_mva, self._period[owner]
                )
                rows = program.rows(len(owner), -np.inf, at_mw / self.base_mva)
                program.add(rows, 1.0, outputs[owner])
                program.add(rows, -1.0, beyond)
            return is_steeper

        curves = curves.with_kinks(~add(COST, curves.kink_owner, *curves.kink.T))
        redispatch = self.quantities.place_of[REDISPATCH.name]
        has_variable = add(redispatch, np.arange(len(outputs)), baseline_mw, above - below)
        above = np.where(has_variable, below, above)
        return curves._replace(redispatch=np.column_stack([baseline_mw, below, above]))

    def true_objective(self, x: Floats) -> float:
        terms = curve_terms(self._whole_curves, self._priced, x[self.curved] * self.base_mva)
        of_network = sum(
            self._price[term.variable] * x[term.variable]
            for network_terms in self._network_terms.values()
            for term in network_terms
        )
        return float(np.vdot(terms[:, :, VALUE], self._true_weights) + of_network / self.scale)

    def quantity_gradients(self, x: Floats) -> Floats:
        """Shape (variables, quantities): of each total over time, per MW or like unit.

        A quantity of the network that is neither weighted nor capped has no variable, and zeros.
        """
        gradients = np.zeros((len(x), len(self.quantities)))
        terms = curve_terms(self._whole_curves, self._priced, x[self.curved] * self.base_mva)
        hours = self._duration_h[self._period[self._priced], None]
        gradients[self.curved, self.quantities.of_curves] = terms[:, :, SLOPE] * hours
        for place, network_terms in self._network_terms.items():
            for (variable, unit), duration_h in zip(network_terms, self._duration_h, strict=True):
                gradients[variable, place] = duration_h * unit / self.base_mva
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
        for row, quantity, curves, factor in self._curved_totals:
            values[row] += self._terms_for(x)[curves, quantity, VALUE] @ factor
        return values

    def jacobian(self, x: Floats) -> Floats:
        entries = self.quadratics.jacobian(x)
        for place, (_, quantity, curves, factor) in enumerate(self._curved_totals):
            slope = self._terms_for(x)[curves, quantity, SLOPE] * factor
            entries[self.quadratics.extra_entries[place]] += slope * self.base_mva
        return entries

    def hessian(self, x: Floats, objective_factor: float, multipliers: Floats) -> Floats:
        """The lower triangle of the Lagrangian's Hessian."""
        count_iteration()
        weights = objective_factor * self._weights
        for row, quantity, curves, factor in self._curved_totals:
            weights[curves, quantity] += multipliers[row] * factor
        entries = self.quadratics.hessian(multipliers)
        curvature = np.vecdot(self._terms_for(x)[:, :, CURVATURE], weights)
        entries[self.quadratics.curved_entries] += curvature * self.base_mva**2
        return entries
