"""The units' curves of cost, emission and redispatch: as arrays, and their values in kernels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.common.arrays import Flags, Floats, Ints, joined
from ceed_pp.common.kernels import kernel, subkernel
from ceed_pp.network.sources import RATED_MW, source_cost

ROUNDING = 1e-3  # the share by which a slope may fall because its data were rounded

COST, EMISSION, REDISPATCH = 0, 1, -1  # any further pollutants follow the emission
BASELINE_MW, SLOPE_BELOW, SLOPE_ABOVE = range(3)
VALUE, SLOPE, CURVATURE = range(3)


class Curves(NamedTuple):
    """With n units there are 2n curves: one for each unit's P in MW, then one for its Q in Mvar.

    Zeros stand for a term that a curve does not have.
    """

    polynomial: Floats  # (curves, 3): constant, linear, quadratic
    valve: Floats  # (curves, 3): amplitude, radians per MW, and the output where the sine is zero
    emission: Floats  # (curves, pollutants, 5): the values of columns.EMISSION
    source: Floats  # (curves, SOURCE_FIELDS): of a unit whose power is uncertain
    redispatch: Floats  # (curves, 3): the output from which it counts, and its slope on each side
    # A piecewise cost is its first line, in `polynomial`, plus a change of slope at each kink.
    kink_start: Ints  # (curves + 1,)
    kink: Floats  # (kinks, 2): where, and by how much the slope changes

    @classmethod
    def joined(cls, parts: Sequence["Curves"]) -> "Curves":
        """Several operating points' curves, one after the other."""
        counts = np.concatenate([np.diff(part.kink_start) for part in parts])
        return joined(*parts)._replace(kink_start=np.append(0, np.cumsum(counts)))

    @property
    def quantity_count(self) -> int:
        return self.emission.shape[1] + 2

    @property
    def kink_owner(self) -> Ints:
        return np.repeat(np.arange(len(self.polynomial)), np.diff(self.kink_start))

    @property
    def is_deep_dip(self) -> Flags:
        """The kinks at which a slope falls by more than rounded data would explain."""
        owner, change = self.kink_owner, self.kink[:, 1]
        total = np.append(0.0, np.cumsum(change))
        slope = self.polynomial[owner, 1] + total[:-1] - total[self.kink_start[owner]]
        return change < -ROUNDING * np.abs(slope)

    def kinks_of(self, curve: int) -> Floats:
        return self.kink[self.kink_start[curve] : self.kink_start[curve + 1]]

    def without(self, is_gone: Flags) -> "Curves":
        """With no cost and no emission on these curves."""
        emission = np.where(is_gone[:, None, None], 0.0, self.emission)
        return self.without_costs(is_gone)._replace(emission=emission)

    def without_costs(self, is_gone: Flags) -> "Curves":
        return self.with_kinks(~is_gone[self.kink_owner])._replace(
            polynomial=np.where(is_gone[:, None], 0.0, self.polynomial),
            valve=np.where(is_gone[:, None], 0.0, self.valve),
            source=np.where(is_gone[:, None], 0.0, self.source),
        )

    def with_baseline(self, units: Ints, p_mw: Floats) -> "Curves":
        redispatch = self.redispatch.copy()
        redispatch[units, BASELINE_MW] = p_mw
        return self._replace(redispatch=redispatch)

    def with_prices(self, weights: Floats, per_mw: Floats) -> tuple["Curves", Floats]:
        """(curves, weights), whose weighted sum is that of these plus a price on each unit's P."""
        curves, weights = self, weights.copy()
        if not weights[COST]:
            curves, weights[COST] = self.without_costs(np.ones(len(self.valve), dtype=bool)), 1.0
        polynomial = curves.polynomial.copy()
        polynomial[: len(per_mw), 1] += per_mw / weights[COST]
        return curves._replace(polynomial=polynomial), weights

    def without_valves(self) -> "Curves":
        return self._replace(valve=np.zeros_like(self.valve))

    def with_kinks(self, keep: Flags) -> "Curves":
        start = np.searchsorted(self.kink_owner[keep], np.arange(len(self.kink_start)))
        return self._replace(kink_start=start, kink=self.kink[keep])


def curve_terms(
    curves: Curves, which: ArrayLike, output: ArrayLike, inside: ArrayLike | None = None
) -> Floats:
    """Shape (..., quantities, 3): cost, each pollutant and redispatch; value, slope and curvature.

    At a corner, derivatives are those of the smooth piece that holds the point `inside`.
    """
    which, output, inside = np.broadcast_arrays(which, output, output if inside is None else inside)
    found = np.empty((output.size, curves.quantity_count, 3))
    at, within = (np.array(part, dtype=np.float64).ravel() for part in (output, inside))
    fill_terms(curves, np.array(which, dtype=np.int64).ravel(), at, within, found)
    return found.reshape(*output.shape, *found.shape[1:])


@subkernel
def cost_terms(
    curves: Curves, which: int, output: float, inside: float
) -> tuple[float, float, float]:
    linear = curves.polynomial[which, 1]
    curvature = 2.0 * curves.polynomial[which, 2]
    slope = linear + curvature * output
    cost = curves.polynomial[which, 0] + 0.5 * (linear + slope) * output
    amplitude, rate, origin = curves.valve[which, 0], curves.valve[which, 1], curves.valve[which, 2]
    if amplitude != 0.0:
        amplitude = math.copysign(amplitude, math.sin(rate * (inside - origin)))
        ripple = amplitude * math.sin(rate * (output - origin))
        cost += ripple
        slope += amplitude * rate * math.cos(rate * (output - origin))
        curvature -= ripple * rate * rate
    for kink in range(curves.kink_start[which], curves.kink_start[which + 1]):
        if inside > curves.kink[kink, 0]:
            cost += curves.kink[kink, 1] * (output - curves.kink[kink, 0])
            slope += curves.kink[kink, 1]
    if curves.source[which, RATED_MW] > 0.0:
        expected = source_cost(curves.source[which], output)
        return cost + expected[0], slope + expected[1], curvature + expected[2]
    return cost, slope, curvature


@subkernel
def emission_terms(
    curves: Curves, which: int, pollutant: int, output: float
) -> tuple[float, float, float]:
    terms = curves.emission[which, pollutant]
    linear, quadratic, factor, rate = terms[1], terms[2], terms[3], terms[4]
    growth = factor * math.exp(rate * output) if factor != 0.0 else 0.0
    return (
        terms[0] + (linear + quadratic * output) * output + growth,
        linear + 2.0 * quadratic * output + rate * growth,
        2.0 * quadratic + rate * rate * growth,
    )


@subkernel
def redispatch_terms(
    curves: Curves, which: int, output: float, inside: float
) -> tuple[float, float, float]:
    baseline = curves.redispatch[which, BASELINE_MW]
    slope = curves.redispatch[which, SLOPE_ABOVE if inside > baseline else SLOPE_BELOW]
    return slope * (output - baseline), slope, 0.0


@kernel
def fill_terms(curves: Curves, which: Ints, output: Floats, inside: Floats, terms: Floats) -> None:
    """Shapes: `which`, `output` and `inside` (points,), `terms` (points, quantities, 3)."""
    for point in range(len(which)):
        cost = cost_terms(curves, which[point], output[point], inside[point])
        redispatch = redispatch_terms(curves, which[point], output[point], inside[point])
        for order in range(3):
            terms[point, COST, order] = cost[order]
            terms[point, REDISPATCH, order] = redispatch[order]
        for pollutant in range(curves.emission.shape[1]):
            emission = emission_terms(curves, which[point], pollutant, output[point])
            for order in range(3):
                terms[point, EMISSION + pollutant, order] = emission[order]
