"""Helpers that add our data to a pandapower net, in the manner of pandapower's own."""

from collections.abc import Mapping

import numpy as np
import pandapower
import pandas as pd
from numpy.typing import ArrayLike
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

from ceed_pp.common.arrays import Floats
from ceed_pp.common.checks import check_choice, check_number
from ceed_pp.errors import Fault, Faults, InputError, option_error
from ceed_pp.network import columns
from ceed_pp.network.loss_coefficients import KronCoefficients, write_stored
from ceed_pp.network.tables import Net, UnitKey, check_is_net, flags, numbers
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.objectives import TAKEN_NAMES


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
    pollutant: str = "emission",
) -> None:
    """Give a unit the emission `em0 + em1 P + em2 P^2 + em_exp_t * exp(em_exp_per_mw * P)` in t/h.

    Args:
        net: a pandapower net.
        element: the unit's index in its table.
        et: its table: "ext_grid", "gen" or "sgen".
        em0_t_per_h: the constant term.
        em1_t_per_mwh: the linear term, for P in MW.
        em2_t_per_mw2h: the quadratic term.
        em_exp_t_per_h: the factor of the exponential term.
        em_exp_per_mw: its rate.
        pollutant: a further pollutant's name, such as "nox", which prefixes its columns.

    Raises:
        InputError: if the unit does not exist, a value is not a finite number, or the name
            cannot be a pollutant's.
    """
    names = pollutant_columns("pollutant", pollutant)
    terms = (em0_t_per_h, em1_t_per_mwh, em2_t_per_mw2h, em_exp_t_per_h, em_exp_per_mw)
    _set_checked(net, element, et, dict(zip(names, terms, strict=True)))


def pollutant_columns(option: str, name: object) -> tuple[str, ...]:
    names = columns.emission_columns(str(name))
    is_sound = isinstance(name, str) and name not in TAKEN_NAMES and columns.is_unlisted(names[0])
    if not (is_sound or name == "emission"):
        remedy = "Give a name of its own in small letters, digits and underscores, such as 'pm2_5'"
        raise option_error(option, f"{name!r} cannot name a pollutant", remedy)
    return names


def create_valve_points(
    net: Net, element: int, et: str, *, valve_cost_per_h: float, valve_rad_per_mw: float
) -> None:
    """Add `|valve_cost * sin(valve_rad * (min_p - P))|` to a unit's cost.

    Args:
        net: a pandapower net.
        element: the unit's index in its table.
        et: its table: "ext_grid", "gen" or "sgen".
        valve_cost_per_h: the height of the ripple, often called e.
        valve_rad_per_mw: its rate, often called f.

    Raises:
        InputError: if the unit does not exist, or a value is not a finite number.
    """
    values = (valve_cost_per_h, valve_rad_per_mw)
    _set_checked(net, element, et, dict(zip(columns.VALVE, values, strict=True)))


def create_prohibited_zone(
    net: Net, element: int, et: str, *, from_mw: float, to_mw: float
) -> None:
    """Forbid a unit a range of outputs. A unit may have several zones.

    Args:
        net: a pandapower net.
        element: the unit's index in its table.
        et: its table: "ext_grid", "gen" or "sgen".
        from_mw: the zone's lower edge, which is allowed.
        to_mw: its upper edge, which is allowed too.

    Raises:
        InputError: if the unit does not exist, or the edges are not two rising numbers.
    """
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
    previous_p_mw: float | None = None,
    ramp_up_mw_per_h: float,
    ramp_down_mw_per_h: float,
) -> None:
    """Keep a unit within reach of its output in the hour before.

    Args:
        net: a pandapower net.
        element: the unit's index in its table.
        et: its table: "ext_grid", "gen" or "sgen".
        previous_p_mw: its output in that hour. Without it, a schedule's first period is free.
        ramp_up_mw_per_h: the largest rise.
        ramp_down_mw_per_h: the largest fall, as a positive number.

    Raises:
        InputError: if the unit does not exist, or a value is not a finite number.
    """
    values = (previous_p_mw, ramp_up_mw_per_h, ramp_down_mw_per_h)
    given = zip(columns.RAMP, values, strict=True)
    _set_checked(net, element, et, {name: value for name, value in given if value is not None})


def create_kron_coefficients(net: Net, coefficients: KronCoefficients | ArrayLike) -> None:
    """Store loss coefficients with the net, for `losses="kron"`.

    Args:
        net: a pandapower net.
        coefficients: the coefficients, or a bare B per MW in the order of `unit_table(net)`.

    Raises:
        InputError: if they do not fit the net's units.
    """
    check_is_net(net)
    if not isinstance(coefficients, KronCoefficients):
        coefficients = KronCoefficients(coefficients)
    write_stored(UnitTable.of(net), coefficients)


def add_source_sgen(net: Net, bus: int, name: str | None, values: Mapping[str, float]) -> int:
    limits = dict(zip(columns.POWER_LIMITS, (0.0, values["rated_p_mw"], 0.0, 0.0), strict=True))
    kind = "PV" if "lognormal_mu" in values else "WP"
    index = int(pandapower.create_sgen(net, bus, 0.0, name=name, type=kind, controllable=True))
    set_values(net, "sgen", index, {**limits, **values})
    return index


def store_capability_curves(net: Net, curves: Mapping[UnitKey, Floats]) -> None:
    """By unit, points of shape (points, 3): P, least Q and most Q. Other units keep theirs."""
    if not curves:
        return
    known = net.get(columns.CURVE_TABLE, pd.DataFrame())
    first = int(numbers(known, columns.CURVE_TABLE_ID, -1).max(initial=-1)) + 1
    id_of = {key: curve_id for curve_id, key in enumerate(curves, first)}
    parts = []
    for key, points in curves.items():
        parts.append(pd.DataFrame(points, columns=columns.CURVE_POINTS))
        parts[-1][columns.CURVE_TABLE_ID] = id_of[key]
    net[columns.CURVE_TABLE] = pd.concat(
        [known, *parts] if len(known) else parts, ignore_index=True
    )
    for et in columns.GENERATOR_TABLES:
        table = net[et]
        ids = np.array([id_of.get((et, element), np.nan) for element in table.index])
        is_new = ~np.isnan(ids)
        ids = np.where(is_new, ids, numbers(table, columns.CURVE_ID))
        table[columns.CURVE_ID] = pd.array(ids, dtype="Int64")
        table[columns.CURVE_FLAG] = flags(table, columns.CURVE_FLAG, False) | is_new
        table["curve_style"] = np.where(is_new, "straightLineYValues", table.get("curve_style"))
    create_q_capability_characteristics_object(net)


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
    faults = Faults()
    for name, value in values.items():
        check_number(name, value, faults)
    check_choice("et", et, columns.GENERATOR_TABLES, faults)
    is_table = isinstance(et, str) and et in columns.GENERATOR_TABLES
    if is_table and not (np.isscalar(element) and element in net[et].index):
        row = element if np.isscalar(element) else repr(element)
        faults.add(et, row, None, "there is no such element", f"Give an index of net.{et}")
    faults.raise_any()
