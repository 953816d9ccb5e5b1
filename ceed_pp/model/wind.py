"""A wind farm's expected shortfall and surplus under Weibull wind, in closed form.

A farm is one row of floats: the values of `columns.WIND`, then three that `complete_farm` adds.
"""

import math

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.kernels import subkernel

RATED_MW, SCALE, SHAPE, CUT_IN, RATED_SPEED, CUT_OUT, DIRECT, SHORTFALL, SURPLUS = range(9)
STORM_CHANCE, INTEGRAL_TO_CUT_IN, MEAN_MW = range(9, 12)
FARM_FIELDS = 12

_TAIL_IS_NEGLIGIBLE = 100.0  # exp(-100) is far below rounding


@subkernel
def _survival_integral(speed: float, reduced: float, scale: float, shape: float) -> float:
    """The integral of exp(-(v/scale)^shape) from 0 to `speed`; `reduced` is (speed/scale)^shape.

    It is (scale/shape) times the lower incomplete gamma function of (1/shape, reduced), whose
    series has only positive terms and so loses no digits.
    """
    order = 1.0 / shape
    if reduced > _TAIL_IS_NEGLIGIBLE:
        return scale * math.gamma(1.0 + order)
    term = total = 1.0
    while term > 1e-17 * total:
        order += 1.0
        term *= reduced / order
        total += term
    return speed * math.exp(-reduced) * total


@subkernel
def delivery(farm: Floats, p_mw: float) -> tuple[float, float, float]:
    """E[min(W, p)] for the available power W, with its first and second derivative in p."""
    speed_per_mw = (farm[RATED_SPEED] - farm[CUT_IN]) / farm[RATED_MW]
    within_mw = min(max(p_mw, 0.0), farm[RATED_MW])
    speed = farm[CUT_IN] + within_mw * speed_per_mw
    reduced = (speed / farm[SCALE]) ** farm[SHAPE]
    integral = _survival_integral(speed, reduced, farm[SCALE], farm[SHAPE])
    with_storms_mw = (integral - farm[INTEGRAL_TO_CUT_IN]) / speed_per_mw
    delivered_mw = with_storms_mw - within_mw * farm[STORM_CHANCE]
    survival = math.exp(-reduced)
    density = 0.0
    if survival * speed > 0:
        density = survival * farm[SHAPE] * reduced / speed * speed_per_mw
    return delivered_mw + min(p_mw, 0.0), survival - farm[STORM_CHANCE], -density


def complete_farm(parameters: Floats) -> Floats:
    """A farm's row, from the values of `columns.WIND`."""
    farm = np.concatenate([parameters, np.zeros(FARM_FIELDS - len(parameters))])
    with np.errstate(over="ignore"):
        reduced_in, reduced_out = (farm[[CUT_IN, CUT_OUT]] / farm[SCALE]) ** farm[SHAPE]
        farm[STORM_CHANCE] = math.exp(-reduced_out)
        farm[INTEGRAL_TO_CUT_IN] = _survival_integral(
            farm[CUT_IN], reduced_in, farm[SCALE], farm[SHAPE]
        )
        farm[MEAN_MW] = delivery(farm, farm[RATED_MW])[0]
    return farm


def expected_deviations_mw(farms: Floats, p_mw: Floats) -> Floats:
    """Shape (2, farms): shortfall and surplus at the schedules `p_mw`."""
    with np.errstate(over="ignore", invalid="ignore"):
        delivered_mw = [delivery(*each)[0] for each in zip(farms, p_mw, strict=True)]
    return (np.stack([p_mw, farms[:, MEAN_MW]]) - delivered_mw).clip(min=0)


def available_mw(farm: Floats, speed_m_per_s: Floats) -> Floats:
    """The power curve."""
    rising = (speed_m_per_s - farm[CUT_IN]) / (farm[RATED_SPEED] - farm[CUT_IN])
    return farm[RATED_MW] * np.clip(rising, 0, 1) * (speed_m_per_s <= farm[CUT_OUT])
