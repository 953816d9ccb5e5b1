"""Uncertain sources: units whose available power W is random, such as wind and solar farms.

Each kind gives its expected delivery E[min(W, p)] at a set point p, with two derivatives, and turns
normal draws into samples of W. No other module asks which kind a source is.

In kernels a source is one row of floats. A row of zeros stands for a unit whose power is certain.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ceed_pp.common.arrays import Floats
from ceed_pp.common.kernels import subkernel
from ceed_pp.network import columns

# A row starts with what all kinds have. The parameters of its kind follow from FIRST on.
KIND, MEAN_MW, RATED_MW, DIRECT, SHORTFALL, SURPLUS, FIRST = range(7)
SOURCE_FIELDS = FIRST + 7
SCALE, SHAPE, CUT_IN, RATED_SPEED, CUT_OUT = range(FIRST, FIRST + 5)
STORM_CHANCE, INTEGRAL_TO_CUT_IN = range(FIRST + 5, SOURCE_FIELDS)  # these follow from the others
MU, SIGMA, STANDARD, KNEE = range(FIRST, FIRST + 4)
FORECAST_MW, STD_MW = range(FIRST, FIRST + 2)
WIND, SOLAR, FORECAST = range(3)

_TAIL_IS_NEGLIGIBLE = 100.0  # exp(-100) is far below rounding
_POSITIVE = ("it is not above zero", "Give a positive number")
_NOT_NEGATIVE = ("it is negative", "Give zero or more")

Terms = tuple[float, float, float]  # a value, with its first and second derivative
Rule = tuple[bool, str, str, str]  # whether it is broken, the column, the problem and its remedy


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
def _wind_delivery(farm: Floats, p_mw: float) -> Terms:
    speed_per_mw = (farm[RATED_SPEED] - farm[CUT_IN]) / farm[RATED_MW]
    speed = farm[CUT_IN] + p_mw * speed_per_mw
    reduced = (speed / farm[SCALE]) ** farm[SHAPE]
    integral = _survival_integral(speed, reduced, farm[SCALE], farm[SHAPE])
    with_storms_mw = (integral - farm[INTEGRAL_TO_CUT_IN]) / speed_per_mw
    survival = math.exp(-reduced)
    density = 0.0
    if survival * speed > 0:
        density = survival * farm[SHAPE] * reduced / speed * speed_per_mw
    return with_storms_mw - p_mw * farm[STORM_CHANCE], survival - farm[STORM_CHANCE], -density


def _complete_wind(farm: Floats) -> None:
    reduced_in, reduced_out = (farm[[CUT_IN, CUT_OUT]] / farm[SCALE]) ** farm[SHAPE]
    farm[STORM_CHANCE] = math.exp(-reduced_out)
    farm[INTEGRAL_TO_CUT_IN] = _survival_integral(
        farm[CUT_IN], reduced_in, farm[SCALE], farm[SHAPE]
    )


def _wind_power_mw(farm: Floats, normal: Floats) -> Floats:
    speed = farm[SCALE] * (-log_ndtr(-normal)) ** (1 / farm[SHAPE])
    rising = (speed - farm[CUT_IN]) / (farm[RATED_SPEED] - farm[CUT_IN])
    return farm[RATED_MW] * np.clip(rising, 0, 1) * (speed <= farm[CUT_OUT])


def _wind_rules(farm: Floats) -> list[Rule]:
    scale, shape, cut_in, rated_speed, cut_out = farm[FIRST:STORM_CHANCE]
    order = "Keep 0 <= cut_in_m_per_s < rated_m_per_s <= cut_out_m_per_s"
    return [
        (scale <= 0, "weibull_scale_m_per_s", *_POSITIVE),
        (shape <= 0, "weibull_shape", *_POSITIVE),
        (cut_in < 0, "cut_in_m_per_s", "the speed is negative", order),
        (rated_speed <= cut_in, "rated_m_per_s", "it is not above cut_in_m_per_s", order),
        (cut_out < rated_speed, "cut_out_m_per_s", "it is below rated_m_per_s", order),
    ]


@subkernel
def _normal(z: float) -> tuple[float, float]:
    """The standard normal density at z, and the chance of exceeding z."""
    return math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi), 0.5 * math.erfc(z / math.sqrt(2.0))


@subkernel
def _partial_moment(farm: Floats, order: float, up_to: float) -> float:
    """E[G^order] over the irradiances G below `up_to`."""
    mu, sigma = farm[MU], farm[SIGMA]
    below = _normal(order * sigma - (math.log(up_to) - mu) / sigma)[1]
    return math.exp(order * mu + 0.5 * (order * sigma) ** 2) * below


@subkernel
def _solar_delivery(farm: Floats, p_mw: float) -> Terms:
    """Power rises with the square of the irradiance up to the knee, and in proportion above it."""
    if p_mw <= 0.0:
        return 0.0, 1.0, 0.0
    mw_per_w, knee = farm[RATED_MW] / farm[STANDARD], farm[KNEE]
    needed, growth = p_mw / mw_per_w, 1 / p_mw  # the irradiance for p, and the slope of its log
    if needed < knee:
        needed, growth = math.sqrt(needed * knee), growth / 2
    below = _partial_moment(farm, 2.0, min(needed, knee)) / knee
    below += _partial_moment(farm, 1.0, max(needed, knee)) - _partial_moment(farm, 1.0, knee)
    density, survival = _normal((math.log(needed) - farm[MU]) / farm[SIGMA])
    return mw_per_w * below + p_mw * survival, survival, -density * growth / farm[SIGMA]


def _solar_power_mw(farm: Floats, normal: Floats) -> Floats:
    irradiance = np.exp(farm[MU] + farm[SIGMA] * normal)
    share = irradiance / farm[STANDARD] * np.minimum(irradiance / farm[KNEE], 1)
    return farm[RATED_MW] * np.minimum(share, 1)


def _solar_rules(farm: Floats) -> list[Rule]:
    of_logarithm = "Give it for the natural logarithm of the irradiance in W/m2, such as"
    return [
        (abs(farm[MU]) > 20, "lognormal_mu", "it is far too large", f"{of_logarithm} 6"),
        (not 0 < farm[SIGMA] <= 10, "lognormal_sigma", "it is out of range", f"{of_logarithm} 0.6"),
        (farm[KNEE] <= 0, "knee_w_per_m2", *_POSITIVE),
        (farm[STANDARD] < farm[KNEE], "standard_w_per_m2", "it is below the knee", "Raise it"),
    ]


@subkernel
def _forecast_delivery(farm: Floats, p_mw: float) -> Terms:
    """A normal error around the forecast. Power below zero or above the rating is cut to these."""
    std_mw = farm[STD_MW]
    at_zero, at_p = -farm[FORECAST_MW] / std_mw, (p_mw - farm[FORECAST_MW]) / std_mw
    (first_density, first_survival), (density, survival) = _normal(at_zero), _normal(at_p)
    delivered = first_density - at_zero * first_survival - density + at_p * survival
    return std_mw * delivered, survival, -density / std_mw


def _forecast_power_mw(farm: Floats, normal: Floats) -> Floats:
    return np.clip(farm[FORECAST_MW] + farm[STD_MW] * normal, 0, farm[RATED_MW])


def _forecast_rules(farm: Floats) -> list[Rule]:
    is_outside = not 0 <= farm[FORECAST_MW] <= farm[RATED_MW]
    remedy = "Give a positive number; power that is certain is a max_p_mw"
    return [
        (is_outside, "forecast_mw", "it is not between 0 and rated_p_mw", "Give it in MW"),
        (farm[STD_MW] <= 0, "forecast_std_mw", "it is not above zero", remedy),
    ]


class SourceKind(NamedTuple):
    columns: tuple[str, ...]  # on the net: the rating, its parameters, and the prices
    rules: Callable[[Floats], list[Rule]]
    power_mw: Callable[[Floats, Floats], Floats]  # from a source and standard normal draws
    complete: Callable[[Floats], None] = lambda _: None  # fills the fields after the parameters

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.columns[1:-3]

    @property
    def fields(self) -> list[int]:
        """Where each of `columns` stands in a row."""
        return [RATED_MW, *range(FIRST, FIRST + len(self.parameters)), DIRECT, SHORTFALL, SURPLUS]


KINDS = (
    SourceKind(columns.WIND, _wind_rules, _wind_power_mw, _complete_wind),
    SourceKind(columns.SOLAR, _solar_rules, _solar_power_mw),
    SourceKind(columns.FORECAST, _forecast_rules, _forecast_power_mw),
)


@subkernel
def delivery(source: Floats, p_mw: float) -> Terms:
    """E[min(W, p)] in MW, with its first and second derivative in p."""
    within_mw = min(max(p_mw, 0.0), source[RATED_MW])
    if source[KIND] == WIND:
        delivered_mw, slope, curvature = _wind_delivery(source, within_mw)
    elif source[KIND] == SOLAR:
        delivered_mw, slope, curvature = _solar_delivery(source, within_mw)
    else:
        delivered_mw, slope, curvature = _forecast_delivery(source, within_mw)
    return delivered_mw + min(p_mw, 0.0), slope, curvature


@subkernel
def source_cost(source: Floats, p_mw: float) -> Terms:
    """Direct, shortfall and surplus cost together, with the first and second derivative."""
    delivered_mw, slope, curvature = delivery(source, p_mw)
    per_scheduled = source[DIRECT] + source[SHORTFALL]
    per_delivered = source[SHORTFALL] + source[SURPLUS]
    cost = per_scheduled * p_mw + source[SURPLUS] * source[MEAN_MW] - per_delivered * delivered_mw
    return cost, per_scheduled - per_delivered * slope, -per_delivered * curvature


def kind_of(data: Mapping[str, float]) -> int:
    """The first kind that has one of its parameters filled in, or else wind."""
    for kind, model in enumerate(KINDS):
        if any(not math.isnan(data.get(column, math.nan)) for column in model.parameters):
            return kind
    return WIND


def _plain_row(data: Mapping[str, float]) -> Floats:
    source = np.zeros(SOURCE_FIELDS)
    source[KIND] = kind = kind_of(data)
    source[KINDS[kind].fields] = [data[column] for column in KINDS[kind].columns]
    return source


def source_faults(data: Mapping[str, float]) -> Iterator[tuple[str, str, str]]:
    """(column, problem, remedy) for each rule that a source's columns break."""
    source = _plain_row(data)
    rules = [
        (source[RATED_MW] <= 0, "rated_p_mw", *_POSITIVE),
        *KINDS[int(source[KIND])].rules(source),
        (source[SHORTFALL] < 0, "shortfall_cost_per_mwh", *_NOT_NEGATIVE),
        (source[SURPLUS] < 0, "surplus_cost_per_mwh", *_NOT_NEGATIVE),
    ]
    return ((column, problem, remedy) for is_broken, column, problem, remedy in rules if is_broken)


def source_row(data: Mapping[str, float]) -> Floats:
    """From columns that break no rule."""
    source = _plain_row(data)
    with np.errstate(over="ignore"):
        KINDS[int(source[KIND])].complete(source)
        source[MEAN_MW] = delivery(source, source[RATED_MW])[0]
    return source


def source_data(source: Floats) -> dict[str, float]:
    """The columns that a row was made from."""
    kind = KINDS[int(source[KIND])]
    return dict(zip(kind.columns, source[kind.fields].tolist(), strict=True))


def expected_deviations_mw(sources: Floats, p_mw: Floats) -> Floats:
    """Shape (2, sources): shortfall and surplus at the set points `p_mw`."""
    with np.errstate(over="ignore", invalid="ignore"):
        delivered_mw = [delivery(*pair)[0] for pair in zip(sources, p_mw, strict=True)]
    return (np.stack([p_mw, sources[:, MEAN_MW]]) - delivered_mw).clip(min=0)


def available_mw(sources: Floats, normal: Floats) -> Floats:
    """Samples of W, from standard normal draws. Both have shape (samples, sources)."""
    pairs = zip(sources, normal.T, strict=True)
    return np.column_stack(
        [KINDS[int(source[KIND])].power_mw(source, draws) for source, draws in pairs]
    )
