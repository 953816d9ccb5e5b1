"""Cost and emission as functions of one output."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.arrays import Floats, Ints
from ceed_pp.kernels import kernel, subkernel
from ceed_pp.model.curves import Curves
from ceed_pp.model.wind import DIRECT, MEAN_MW, RATED_MW, SHORTFALL, SURPLUS, delivery

COST, EMISSION = 0, 1
VALUE, SLOPE, CURVATURE = range(3)


def curve_terms(
    curves: Curves, which: ArrayLike, output: ArrayLike, inside: ArrayLike | None = None
) -> Floats:
    """Shape (..., 2, 3): cost and emission, each as value, slope and curvature.

    At a corner, derivatives are those of the smooth piece that holds the point `inside`.
    """
    which, output, inside = np.broadcast_arrays(which, output, output if inside is None else inside)
    found = np.empty((output.size, 2, 3))
    at, within = (np.array(part, dtype=np.float64).ravel() for part in (output, inside))
    fill_terms(curves, np.array(which, dtype=np.int64).ravel(), at, within, found)
    return found.reshape(*output.shape, 2, 3)


@subkernel
def wind_cost(farm: Floats, p_mw: float) -> tuple[float, float, float]:
    """Direct, shortfall and surplus cost together, with the first and second derivative."""
    delivered_mw, slope, curvature = delivery(farm, p_mw)
    per_scheduled, per_delivered = farm[DIRECT] + farm[SHORTFALL], farm[SHORTFALL] + farm[SURPLUS]
    cost = per_scheduled * p_mw + farm[SURPLUS] * farm[MEAN_MW] - per_delivered * delivered_mw
    return cost, per_scheduled - per_delivered * slope, -per_delivered * curvature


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
    if curves.wind[which, RATED_MW] > 0.0:
        wind = wind_cost(curves.wind[which], output)
        return cost + wind[0], slope + wind[1], curvature + wind[2]
    return cost, slope, curvature


@subkernel
def emission_terms(curves: Curves, which: int, output: float) -> tuple[float, float, float]:
    linear, quadratic = curves.emission[which, 1], curves.emission[which, 2]
    factor, rate = curves.emission[which, 3], curves.emission[which, 4]
    growth = factor * math.exp(rate * output) if factor != 0.0 else 0.0
    return (
        curves.emission[which, 0] + (linear + quadratic * output) * output + growth,
        linear + 2.0 * quadratic * output + rate * growth,
        2.0 * quadratic + rate * rate * growth,
    )


@kernel
def fill_terms(curves: Curves, which: Ints, output: Floats, inside: Floats, terms: Floats) -> None:
    for point in range(len(which)):
        cost = cost_terms(curves, which[point], output[point], inside[point])
        emission = emission_terms(curves, which[point], output[point])
        for order in range(3):
            terms[point, COST, order], terms[point, EMISSION, order] = cost[order], emission[order]
