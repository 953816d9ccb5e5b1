"""Adds wind and solar farms to a net, with typical values for what is not given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.common.checks import check_number
from ceed_pp.errors import Fault, Faults, option_error, warn
from ceed_pp.io.create import add_source_sgen
from ceed_pp.io.durations import TIME_COLUMNS
from ceed_pp.io.tables.headers import Vocabulary
from ceed_pp.io.tables.reading import TableFormat, TableSource, read_table
from ceed_pp.network import columns
from ceed_pp.network.assumptions import note_assumed
from ceed_pp.network.sources import source_faults
from ceed_pp.network.tables import Net, check_is_net
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.network.units import read_units

# The wind is that of a good site on land. The irradiance is that of Biswas et al. (2017).
TYPICAL = dict(zip(columns.WIND[1:6], (8.0, 2.0, 3.0, 12.0, 25.0), strict=True))
TYPICAL |= dict(zip(columns.SOLAR[1:5], (6.0, 0.6, 800.0, 120.0), strict=True))
TYPICAL_ERROR = 0.15  # of the rating
# As multiples of the net's typical price, so that they suit any currency.
TYPICAL_PRICES = dict(zip(columns.SOURCE_PRICES, (0.5, 1.0, 0.5), strict=True))
LEAST_SPEEDS, MOST_M_PER_S = 10, 120.0
SPEED = "speed_m_per_s"


def create_wind_farm(
    net: Net,
    bus: int,
    rated_p_mw: float,
    *,
    weibull_scale_m_per_s: float | None = None,
    weibull_shape: float | None = None,
    cut_in_m_per_s: float | None = None,
    rated_m_per_s: float | None = None,
    cut_out_m_per_s: float | None = None,
    direct_cost_per_mwh: float | None = None,
    shortfall_cost_per_mwh: float | None = None,
    surplus_cost_per_mwh: float | None = None,
    name: str | None = None,
    forecast_mw: float | None = None,
    forecast_std_mw: float | None = None,
) -> int:
    """Add a wind farm: a controllable sgen from 0 to `rated_p_mw`, at zero reactive power.

    What is left out gets a typical value, which results name as assumed. `fit_weibull` gives the
    two Weibull values from measured speeds.

    Args:
        net: a pandapower net.
        bus: the index of its bus.
        rated_p_mw: its rating in MW.
        weibull_scale_m_per_s: the scale c of the wind speed's Weibull distribution.
        weibull_shape: its shape k.
        cut_in_m_per_s: the speed from which the output rises linearly.
        rated_m_per_s: the speed at which it reaches the rating.
        cut_out_m_per_s: the speed above which the farm stops.
        direct_cost_per_mwh: the price of scheduled power.
        shortfall_cost_per_mwh: the price of scheduled power that is not delivered.
        surplus_cost_per_mwh: the price of available power that is not scheduled.
        name: its name.
        forecast_mw: the expected power, in place of the five values of the wind.
        forecast_std_mw: the standard deviation of that forecast's error.

    Returns:
        Its index in `net.sgen`.

    Raises:
        InputError: if the bus does not exist, or a value is not possible.
    """
    return _create_farm(net, bus, name, "WP", columns.WIND, locals())


def create_solar_farm(
    net: Net,
    bus: int,
    rated_p_mw: float,
    *,
    lognormal_mu: float | None = None,
    lognormal_sigma: float | None = None,
    standard_w_per_m2: float | None = None,
    knee_w_per_m2: float | None = None,
    direct_cost_per_mwh: float | None = None,
    shortfall_cost_per_mwh: float | None = None,
    surplus_cost_per_mwh: float | None = None,
    name: str | None = None,
    forecast_mw: float | None = None,
    forecast_std_mw: float | None = None,
) -> int:
    """Add a solar farm: a controllable sgen from 0 to `rated_p_mw`, at zero reactive power.

    What is left out gets a typical value, which results name as assumed.

    Args:
        net: a pandapower net.
        bus: the index of its bus.
        rated_p_mw: its rating in MW.
        lognormal_mu: the mean of the natural logarithm of the irradiance in W/m2.
        lognormal_sigma: its standard deviation.
        standard_w_per_m2: the irradiance at which the farm reaches its rating.
        knee_w_per_m2: the irradiance up to which the output rises with its square.
        direct_cost_per_mwh: the price of scheduled power.
        shortfall_cost_per_mwh: the price of scheduled power that is not delivered.
        surplus_cost_per_mwh: the price of available power that is not scheduled.
        name: its name.
        forecast_mw: the expected power, in place of the four values of the irradiance.
        forecast_std_mw: the standard deviation of that forecast's error.

    Returns:
        Its index in `net.sgen`.

    Raises:
        InputError: if the bus does not exist, or a value is not possible.
    """
    return _create_farm(net, bus, name, "PV", columns.SOLAR, locals())


def _create_farm(
    net: Net,
    bus: int,
    name: str | None,
    kind: str,
    needed: tuple[str, ...],
    arguments: Mapping[str, Any],
) -> int:
    check_is_net(net)
    given = {
        column: arguments[column] for column in columns.SOURCES if arguments.get(column) is not None
    }
    faults = Faults()
    for column, value in ({"rated_p_mw": None} | given).items():
        check_number(column, value, faults)
    if not (np.isscalar(bus) and bus in net.bus.index):
        faults.add_option("bus", f"there is no bus {bus}", "Give an index of net.bus")
    if not (name is None or np.isscalar(name)):
        faults.add_option("name", f"a {type(name).__name__} is no name", "Give it as text")
    needed = columns.FORECAST if "forecast_mw" in given else needed
    for column in given.keys() - set(needed):
        problem = "a farm has either a forecast_mw, or the statistics of its weather"
        faults.add_option(column, problem, "Leave it out")
    faults.raise_any()
    typical = TYPICAL | {"forecast_std_mw": TYPICAL_ERROR * given["rated_p_mw"]}
    if TYPICAL_PRICES.keys() - given.keys():
        price = _typical_price(net)
        typical |= {
            column: float(f"{share * price:.3g}") for column, share in TYPICAL_PRICES.items()
        }
    assumed = {column: typical[column] for column in needed if column not in given}
    faults.extend(Fault("sgen", None, *fault) for fault in source_faults(given | assumed))
    faults.raise_any()
    index = add_source_sgen(net, bus, name, given | assumed)
    net.sgen.at[index, "type"] = kind
    if assumed:
        note_assumed(net, "sgen", index, assumed)
    return index


def _typical_price(net: Net) -> float:
    """The median of the thermal units' prices above zero, weighted by their capacity."""
    units = read_units(UnitTable.of(net), Faults())
    full_mw = np.nan_to_num(units.p_range_mw[:, 1], posinf=abs(net.load["p_mw"].sum()))
    prices = units.full_load_prices(full_mw)
    if not (counts := units.is_thermal & (prices > 0) & (full_mw > 0)).any():
        problem = "a farm's typical prices follow from the thermal units' costs, and there are none"
        raise option_error("net", problem, f"Add them first, or give {', '.join(TYPICAL_PRICES)}")
    return float(np.quantile(prices[counts], 0.5, weights=full_mw[counts], method="inverted_cdf"))


def fit_weibull(speeds_m_per_s: ArrayLike) -> dict[str, float]:
    """Fit a Weibull distribution to measured wind speeds, by maximum likelihood.

    A reading of zero counts as a speed below the least one that was measured.

    Args:
        speeds_m_per_s: a column of speeds at hub height. Gaps are left out, with a warning.

    Returns:
        `weibull_scale_m_per_s` and `weibull_shape`, to pass on to `create_wind_farm` with `**`.

    Raises:
        InputError: if a speed is not possible, or there are too few.
    """
    from scipy import stats  # its import takes a moment

    name, remedy = "speeds_m_per_s", "Give one column of speeds in m/s, with NaN for gaps"
    try:
        speeds = np.asarray(speeds_m_per_s, dtype=np.float64).squeeze()
    except (TypeError, ValueError) as error:
        raise option_error(name, "they are not all numbers", remedy) from error
    if speeds.ndim > 1:
        raise option_error(name, f"they have the shape {speeds.shape}", remedy)
    if len(bad := np.flatnonzero((speeds < 0) | (speeds > MOST_M_PER_S))):
        problem = f"reading {bad[0] + 1} is {speeds.flat[bad[0]]:g}, which no wind is"
        raise option_error(name, problem, remedy)
    if gaps := np.isnan(speeds).sum():
        warn(f"{gaps} of {speeds.size} wind speeds are missing, and are left out")
    blowing = speeds[speeds > 0]
    if len(blowing) < LEAST_SPEEDS or not np.ptp(blowing):
        problem = f"there are fewer than {LEAST_SPEEDS} speeds above zero, or all are the same"
        raise option_error(name, problem, "Give more readings")
    calms = np.full(np.count_nonzero(speeds == 0), blowing.min())
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData(blowing, left=calms), 2.0, floc=0, scale=blowing.mean()
    )
    return dict(zip(columns.WEIBULL, (float(scale), float(shape)), strict=True))


def read_speeds(source: TableSource, table_format: TableFormat | None) -> np.ndarray:
    aliases = dict.fromkeys(("speed", "wind_speed", "wind_speed_m_per_s"), SPEED)
    vocabulary = Vocabulary((SPEED, *TIME_COLUMNS), TIME_COLUMNS, aliases)
    table = read_table(source, vocabulary, table_format)
    speeds = table.numbers(SPEED)
    table.faults.raise_any()
    return speeds
