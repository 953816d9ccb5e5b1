"""Adds wind and solar farms to a net, or makes farms of its units, with typical values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.common.checks import check_choice, check_number
from ceed_pp.errors import Fault, Faults, error_in, option_error, warn
from ceed_pp.io.create import add_source_sgen
from ceed_pp.io.dispatchable import keep_power_factor
from ceed_pp.io.durations import TIME_COLUMNS
from ceed_pp.io.tables.headers import Vocabulary
from ceed_pp.io.tables.reading import TableFormat, TableSource, read_table
from ceed_pp.network import columns
from ceed_pp.network.assumptions import is_assumed, note_assumed
from ceed_pp.network.edits import Edits
from ceed_pp.network.fuels import fuels_of
from ceed_pp.network.sources import source_faults
from ceed_pp.network.tables import Net, check_is_net, flags, numbers, scaled
from ceed_pp.network.unit_table import UnitTable, is_farm
from ceed_pp.network.units import read_units

# The wind is that of a good site on land. The irradiance is that of Biswas et al. (2017).
TYPICAL = {
    "weibull_scale_m_per_s": 8.0,
    "weibull_shape": 2.0,
    "cut_in_m_per_s": 3.0,
    "rated_m_per_s": 12.0,
    "cut_out_m_per_s": 25.0,
    "lognormal_mu": 6.0,
    "lognormal_sigma": 0.6,
    "standard_w_per_m2": 800.0,
    "knee_w_per_m2": 120.0,
}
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
    typical = _typical(net, given) | {"forecast_std_mw": TYPICAL_ERROR * given["rated_p_mw"]}
    assumed = {column: typical[column] for column in needed if column not in given}
    faults.extend(Fault("sgen", None, *fault) for fault in source_faults(given | assumed))
    faults.raise_any()
    index = add_source_sgen(net, bus, name, given | assumed)
    net.sgen.at[index, "type"] = kind
    if assumed:
        note_assumed(net, "sgen", index, assumed)
    return index


def make_uncertain(
    net: Net, fuel: str, *, forecast_error: float | None = None, **values: float
) -> pd.DataFrame:
    """Turn the net's wind or solar units into farms, whose power is uncertain. It works in place.

    Each can then be dispatched from zero to its rating, so a `min_p_mw` above zero is replaced. A
    cost that it has stays, beside the farm's prices.

    Args:
        net: a pandapower net with costs.
        fuel: "wind" or "solar". The gens and sgens whose `fuel` or `type` names it are meant.
        forecast_error: without it, the farms follow the statistics of their weather. With it, each
            one's available power is its forecast, and this share of its rating is the standard
            deviation of the error.
        values: the weather and prices, as `create_wind_farm` and `create_solar_farm` name them, for
            all these farms. What is left out gets a typical value, which results name as assumed.

    Returns:
        A row for each changed cell: et, element, column, old, new and reason.

    Raises:
        InputError: if the net has no such unit, or a value is not possible. It is then not changed.
    """
    check_is_net(net)
    check_choice("fuel", fuel, ("wind", "solar"), faults := Faults())
    check_number("forecast_error", forecast_error, faults, above=0, most=1, optional=True)
    faults.raise_any()
    of_weather = columns.WIND if fuel == "wind" else columns.SOLAR
    shared = columns.SOURCE_PRICES if forecast_error else of_weather[1:]
    for column, value in values.items():
        check_number(column, value, faults)
        if column not in shared:
            faults.add_option(column, "these farms do not have it", f"Use {', '.join(shared)}")
    faults.raise_any()
    chosen = {et: _can_be_farm(net[et], fuel) for et in ("gen", "sgen")}
    if not any(rows.any() for rows in chosen.values()):
        problem = f"it has no {fuel} unit with a rating"
        remedy = f"Set the column fuel to {fuel!r}, or add a farm with create_{fuel}_farm"
        if any(fuel in fuels_of(net[et][numbers(net[et], "rated_p_mw") > 0]) for et in chosen):
            problem, remedy = f"its {fuel} units are farms already", "Change their columns instead"
        raise error_in("net", problem, remedy)
    typical = _typical(net, values)
    assumed = {column: typical[column] for column in shared if column not in values}
    sample = {"rated_p_mw": 1.0}  # the shared values are checked once, on a farm of any size
    if forecast_error:
        sample |= {"forecast_mw": 0.0, "forecast_std_mw": 1.0}
    for fault in source_faults(sample | values | assumed):
        faults.add_option(*fault)
    faults.raise_any()
    edits, reason = Edits(net), "its power is uncertain"
    for et, rows in chosen.items():
        rated_mw, available_mw = _rated_and_available_mw(net[et])
        cells: dict[str, Any] = {"rated_p_mw": rated_mw, "min_p_mw": 0.0, "max_p_mw": rated_mw}
        if forecast_error:
            cells |= {"forecast_mw": available_mw, "forecast_std_mw": forecast_error * rated_mw}
        if et == "sgen":
            keep_power_factor(edits, rows & ~flags(net.sgen, "controllable", False))
        cells |= {"controllable": True, columns.AVAILABLE: np.nan, columns.CURTAILABLE: np.nan}
        for column, value in (cells | values).items():
            edits.set(et, rows, column, value, reason)
        for column, value in assumed.items():
            edits.assume(et, rows, column, value, "it is typical of a farm")
    return edits.table


def _can_be_farm(table: pd.DataFrame, fuel: str) -> Flags:
    is_certain = ~is_farm(table) & ~flags(table, "slack", False)
    has_fuel = np.array(fuels_of(table), dtype=object) == fuel
    rated_mw, _ = _rated_and_available_mw(table)
    return has_fuel & is_certain & (rated_mw > 0)


def _rated_and_available_mw(table: pd.DataFrame) -> Floats:
    """Without a max_p_mw of the user's, the rating is the largest power that the row tells of."""
    stored_mw, most_mw = scaled(table, "p_mw"), numbers(table, "max_p_mw")
    sizes = ("p_mw", "max_p_mw", columns.SERIES_BASE["p_mw"])
    largest_mw = np.fmax.reduce([stored_mw, *(numbers(table, column) for column in sizes)])
    has_peak = (largest_mw > 0) & ("profile" in table.columns)  # SimBench's p_mw is the peak power
    largest_mw = np.where(has_peak, largest_mw, np.fmax(largest_mw, numbers(table, "sn_mva")))
    is_given = np.isfinite(most_mw) & ~is_assumed(table, "max_p_mw")
    rated_mw = np.where(is_given, most_mw, largest_mw)
    available_mw = np.where(
        np.isfinite(most_mw) & flags(table, "controllable", True), most_mw, stored_mw
    )
    available_mw = np.fmin(available_mw, numbers(table, columns.AVAILABLE))
    return np.array([rated_mw, np.fmin(available_mw.clip(min=0), rated_mw)])


def _typical(net: Net, given: Mapping[str, float]) -> dict[str, float]:
    if TYPICAL_PRICES.keys() <= given.keys():
        return TYPICAL
    price = _typical_price(net)
    return TYPICAL | {name: float(f"{share * price:.3g}") for name, share in TYPICAL_PRICES.items()}


def _typical_price(net: Net) -> float:
    """The median of the thermal units' prices above zero, weighted by their capacity."""
    units = read_units(UnitTable.of(net), Faults())
    full_mw = np.nan_to_num(units.p_range_mw[:, 1], posinf=abs(net.load["p_mw"].sum()))
    prices = units.full_load_prices(full_mw)
    is_priced = units.is_thermal & (prices > 0) & (full_mw > 0)
    if not is_priced.any():
        problem = "a farm's typical prices follow from the thermal units' costs, and there are none"
        remedy = f"Add them first, as make_dispatchable does, or give {', '.join(TYPICAL_PRICES)}"
        raise option_error("net", problem, remedy)
    median = np.quantile(prices[is_priced], 0.5, weights=full_mw[is_priced], method="inverted_cdf")
    return float(median)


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
        problem = (
            f"reading {bad[0] + 1} is {speeds.flat[bad[0]]:g}, which is no possible wind speed"
        )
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
