"""Helpers that add our data to a pandapower net, in the manner of pandapower's own."""

from collections.abc import Mapping

import numpy as np
import pandapower
from numpy.typing import ArrayLike

from ceed_pp import columns
from ceed_pp.errors import Fault, Faults, InputError
from ceed_pp.nets.coefficients import KronCoefficients
from ceed_pp.nets.reading import Net, check_is_net
from ceed_pp.nets.roster import Roster
from ceed_pp.nets.stored_coefficients import write_stored
from ceed_pp.nets.wind_rules import wind_faults
from ceed_pp.option_checks import check_choice, check_number


def create_wind_farm(
    net: Net,
    bus: int,
    rated_p_mw: float,
    *,
    weibull_scale_m_per_s: float,
    weibull_shape: float,
    cut_in_m_per_s: float,
    rated_m_per_s: float,
    cut_out_m_per_s: float,
    direct_cost_per_mwh: float,
    shortfall_cost_per_mwh: float,
    surplus_cost_per_mwh: float,
    name: str | None = None,
) -> int:
    """Add a wind farm: a controllable sgen from 0 to `rated_p_mw`, at zero reactive power.

    Returns its index in `net.sgen`.
    """
    check_is_net(net)
    speeds = (cut_in_m_per_s, rated_m_per_s, cut_out_m_per_s)
    prices = (direct_cost_per_mwh, shortfall_cost_per_mwh, surplus_cost_per_mwh)
    data = (rated_p_mw, weibull_scale_m_per_s, weibull_shape, *speeds, *prices)
    values = dict(zip(columns.WIND, data, strict=True))
    faults = _number_faults(values)
    if not faults:
        rules = wind_faults(np.array([list(values.values())], dtype=float))
        faults.extend(Fault("sgen", None, *message) for is_bad, *message in rules if is_bad[0])
    if bus not in net.bus.index:
        faults.add_option("bus", f"there is no bus {bus}", "Give an index of net.bus")
    faults.raise_any()
    return add_wind_sgen(net, bus, name, values)


def create_emission_curve(
    net: Net,
    element: int,
    et: str,
    *,
    em0_t_per_h: float = 0.0,
    em1_t_per_mwh: float = 0.0,
    em2_t_per_mw2h: float = 0.0,
    em_exp_t_per_h: float = 0.0,
    em_exp_per_mw: float = 0.0,
) -> None:
    """Give a unit the emission `em0 + em1 P + em2 P^2 + em_exp_t * exp(em_exp_per_mw * P)`."""
    terms = (em0_t_per_h, em1_t_per_mwh, em2_t_per_mw2h, em_exp_t_per_h, em_exp_per_mw)
    _set_checked(net, element, et, dict(zip(columns.EMISSION, terms, strict=True)))


def create_valve_points(
    net: Net, element: int, et: str, *, valve_cost_per_h: float, valve_rad_per_mw: float
) -> None:
    """Add `|valve_cost * sin(valve_rad * (min_p - P))|` to a unit's cost."""
    values = (valve_cost_per_h, valve_rad_per_mw)
    _set_checked(net, element, et, dict(zip(columns.VALVE, values, strict=True)))


def create_prohibited_zone(
    net: Net, element: int, et: str, *, from_mw: float, to_mw: float
) -> None:
    """Forbid a unit the outputs strictly between `from_mw` and `to_mw`."""
    _check_unit(net, element, et, {"from_mw": from_mw, "to_mw": to_mw})
    if from_mw >= to_mw:
        raise InputError(
            Fault(et, element, "from_mw", "it is not below to_mw", "Give the lower edge first")
        )
    number = 1
    table = net[et]
    while (start := columns.zone_columns(number)[0]) in table and table[start].notna()[element]:
        number += 1
    start, end = columns.zone_columns(number)
    set_values(net, et, element, {start: from_mw, end: to_mw})


def create_ramp_limits(
    net: Net,
    element: int,
    et: str,
    *,
    previous_p_mw: float,
    ramp_up_mw_per_h: float,
    ramp_down_mw_per_h: float,
) -> None:
    """Keep a unit within reach of its output in the hour before."""
    values = (previous_p_mw, ramp_up_mw_per_h, ramp_down_mw_per_h)
    _set_checked(net, element, et, dict(zip(columns.RAMP, values, strict=True)))


def create_kron_coefficients(net: Net, coefficients: KronCoefficients | ArrayLike) -> None:
    """Store loss coefficients, or a bare B matrix, with the net for `losses="kron"`."""
    check_is_net(net)
    if not isinstance(coefficients, KronCoefficients):
        coefficients = KronCoefficients(coefficients)
    write_stored(Roster.of(net), coefficients)


def add_wind_sgen(net: Net, bus: int, name: str | None, values: Mapping[str, float]) -> int:
    limits = dict(zip(columns.POWER_LIMITS, (0.0, values["rated_p_mw"], 0.0, 0.0), strict=True))
    index = int(pandapower.create_sgen(net, bus, 0.0, name=name, type="WP", controllable=True))
    set_values(net, "sgen", index, {**limits, **values})
    return index


def set_values(net: Net, et: str, element: int, values: Mapping[str, float]) -> None:
    table = net[et]
    for column, value in values.items():
        if column not in table.columns:
            table[column] = np.nan
        elif table[column].dtype.kind in "iu":
            table[column] = table[column].astype(np.float64)
        table.at[element, column] = float(value)


def _set_checked(net: Net, element: int, et: str, values: Mapping[str, float]) -> None:
    _check_unit(net, element, et, values)
    set_values(net, et, element, values)


def _check_unit(net: Net, element: int, et: str, values: Mapping[str, float]) -> None:
    check_is_net(net)
    faults = _number_faults(values)
    check_choice("et", et, columns.GENERATOR_TABLES, faults)
    if et in columns.GENERATOR_TABLES and element not in net[et].index:
        faults.add(et, element, None, "there is no such element", f"Give an index of net.{et}")
    faults.raise_any()


def _number_faults(values: Mapping[str, float]) -> Faults:
    faults = Faults()
    for name, value in values.items():
        check_number(name, value, faults)
    return faults
