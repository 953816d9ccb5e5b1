"""make_dispatchable: what a net that was built for load flows lacks for a dispatch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.common.checks import check_choice, check_number, check_switch
from ceed_pp.common.spelling import did_you_mean
from ceed_pp.errors import Faults, option_error, warn
from ceed_pp.io.create import store_capability_curves
from ceed_pp.io.fuels import PRICE_PER_MWH, T_PER_MWH, by_fuel, fuel_key, fuels_by_unit
from ceed_pp.network import columns
from ceed_pp.network.assumptions import EMISSION_FACTOR, PRICE, is_assumed, note_assumed, set_text
from ceed_pp.network.capability import power_factor_line
from ceed_pp.network.columns import AVAILABLE, CURTAILABLE, FUEL, GENERATOR_TABLES, HOLD_ANGLE
from ceed_pp.network.conversion_faults import idle_tap_changers
from ceed_pp.network.edits import Edits
from ceed_pp.network.fuels import IMPORT, RENEWABLE, VARIABLE, fuels_of, stated_fuels
from ceed_pp.network.grid_checks import check_grid
from ceed_pp.network.step_tables import TRANSFORMERS
from ceed_pp.network.tables import (
    Net,
    UnitKey,
    check_is_net,
    flags,
    numbers,
    scaled,
    switches,
    unit_keys,
)
from ceed_pp.network.unit_table import UnitTable, is_farm

USUAL_MIN_VM_PU, USUAL_MAX_VM_PU = 0.9, 1.1  # the band of EN 50160
USUAL_LOADING_PERCENT = 100.0
NO_MIN_VM_PU, NO_MAX_VM_PU = 0.0, 2.0  # what pandapower fills in for a bus without limits
USUAL_FUEL = "gas"
MOST_T_PER_MWH, LEAST_PERCENT = 5.0, 2.0  # beyond these, a value is in g/kWh or is a share

Fuels = dict[str, np.ndarray]  # by table and row; empty where there is none


def make_dispatchable(
    net: Net,
    *,
    fuels: Mapping[str | UnitKey, str] | None = None,
    default_fuel: str = USUAL_FUEL,
    prices_per_mwh: Mapping[str, float] | None = None,
    factors_t_per_mwh: Mapping[str, float] | None = None,
    voltage_band_pu: tuple[float, float] | None = None,
    max_loading_percent: float | None = None,
    hold_angle: bool | None = None,
) -> pd.DataFrame:
    """Add the costs, CO2 factors and limits that a net lacks for a dispatch, in place.

    Renewable sgens can then be curtailed, and every ext_grid holds its angle. Data that the net has
    are never replaced, and results name the added ones as assumed. In a second call, a value
    that you give replaces the one that was assumed before, and so does a changed fuel.

    Args:
        net: a pandapower net.
        fuels: by a generator's name or its (et, element), for those without a column `fuel`. The
            others' fuel follows from their `type`.
        default_fuel: of a gen that has no cost, and whose fuel nothing tells.
        prices_per_mwh: marginal costs by fuel, in place of ours or for further fuels. The fuel of
            an ext_grid is "import", and its price also holds for exports.
        factors_t_per_mwh: tonnes of CO2 per MWh, likewise.
        voltage_band_pu: for buses without limits; by default 0.9 to 1.1.
        max_loading_percent: for lines and transformers without a limit; by default 100.
        hold_angle: by default True. False lets a dispatch move the ext_grids' angles.

    Returns:
        A row for each changed cell: et, element, column, old, new and reason.

    Raises:
        InputError: if the net or a value is not possible. The net is then not changed.
    """
    check_is_net(net)
    check_grid(net, faults := Faults())
    prices = by_fuel("prices_per_mwh", prices_per_mwh, faults)
    factors = by_fuel("factors_t_per_mwh", factors_t_per_mwh, faults, least=0, most=MOST_T_PER_MWH)
    _check_band(voltage_band_pu, faults)
    check_number(
        "max_loading_percent", max_loading_percent, faults, least=LEAST_PERCENT, optional=True
    )
    if hold_angle is not None:
        check_switch("hold_angle", hold_angle, faults)
    if fuel_key(default_fuel) not in PRICE_PER_MWH | prices:
        check_choice("default_fuel", default_fuel, PRICE_PER_MWH, faults)
    faults.raise_any()
    named = _named_fuels(net, {} if fuels is None else fuels, faults)
    fuel = {et: _fuels(net, et, named[et], str(default_fuel)) for et in GENERATOR_TABLES}
    _check_fuels(net, fuel, prices, factors, faults)
    faults.raise_any()

    edits = Edits(net)
    for et in GENERATOR_TABLES:
        edits.set(et, named[et] != "", FUEL, named[et], "it was named")
    _clear_empty_curves(edits)
    _free_sgens(edits, fuel["sgen"])
    _limit_gens(edits, fuel["gen"])
    for et in GENERATOR_TABLES:
        _add_curves(edits, et, fuel[et], prices, factors)
    of_stores = np.full(len(net.storage), "storage", dtype=object)
    _add_costs(edits, "storage", flags(net.storage, "controllable", False), of_stores, prices)
    _add_network_limits(edits, voltage_band_pu, max_loading_percent)
    _enable_taps(edits)
    _hold_angles(edits, hold_angle)
    return edits.table


def _check_band(band_pu: Any, faults: Faults) -> None:
    if band_pu is None:
        return
    if np.shape(band_pu) != (2,):
        raise option_error("voltage_band_pu", "it is no pair", "Give one such as (0.95, 1.05)")
    known = len(faults)
    check_number("voltage_band_pu", band_pu[0], faults, above=0, most=1.5)
    if len(faults) == known:
        check_number("voltage_band_pu", band_pu[1], faults, above=band_pu[0], most=1.5)


def _named_fuels(net: Net, given: Mapping[str | UnitKey, str], faults: Faults) -> Fuels:
    if not isinstance(given, Mapping):
        raise option_error("fuels", "it is no mapping", "Give {unit: fuel, ...}")
    generators = UnitTable(net, {et: np.arange(len(net[et])) for et in GENERATOR_TABLES})
    is_stated = generators.of_rows(stated_fuels) != ""
    is_stated &= ~generators.of_rows(lambda table: is_assumed(table, FUEL).tolist()).astype(bool)
    named, present = np.full(len(generators), "", dtype=object), generators.of_rows(fuels_of)
    for unit, fuel in fuels_by_unit(generators, given, faults).items():
        named[unit] = fuel
        if is_stated[unit] and fuel_key(fuel) != fuel_key(present[unit]):
            problem = f"it names another fuel than the option fuels, {fuel!r}"
            generators.add_fault(faults, unit, FUEL, problem, "Change the column, or the option")
    return {et: named[generators.et == et] for et in GENERATOR_TABLES}


def _fuels(net: Net, et: str, named: np.ndarray, default_fuel: str) -> np.ndarray:
    """Where nothing tells a fuel, one is presumed only for a unit that needs it for its cost."""
    table, has_cost = net[et], _has_cost(net, et)
    fuel = np.where(named != "", named, np.array(fuels_of(table), dtype=object))
    presumed = np.where(has_cost, "", default_fuel).astype(object)
    if et == "ext_grid":
        is_plant = has_cost & (numbers(table, "min_p_mw") >= 0)
        presumed = np.where(is_plant, "", IMPORT).astype(object)
    elif et == "sgen":
        presumed[~flags(table, "controllable", False)] = ""
    presumed[switches(table, CURTAILABLE) == 1] = "renewable"
    presumed[is_farm(table)] = ""
    fuel = np.where(fuel == "", presumed, fuel)
    return np.array([fuel_key(name) for name in fuel], dtype=object)


def _check_fuels(
    net: Net, fuel: Fuels, prices: dict[str, float], factors: dict[str, float], faults: Faults
) -> None:
    in_use = set(np.concatenate(list(fuel.values())))
    for option, given in (("prices_per_mwh", prices), ("factors_t_per_mwh", factors)):
        for name in sorted(given.keys() - in_use - T_PER_MWH.keys()):
            remedy = f"{did_you_mean(name, T_PER_MWH)}Use one of {', '.join(T_PER_MWH)}"
            faults.add_option(option, f"no unit has the fuel {name!r}", remedy)
    for et, names in fuel.items():
        costs = net.poly_cost[is_assumed(net.poly_cost, PRICE) & (net.poly_cost["et"] == et)]
        priced_as = dict(zip(costs["element"], stated_fuels(costs), strict=True))
        fuels = zip(net[et].index, names, strict=True)
        has_changed = [priced_as.get(element, name) != name for element, name in fuels]
        needs_price = (~_has_cost(net, et) | np.array(has_changed, dtype=bool)) & ~is_farm(net[et])
        for element, name in zip(net[et].index[needs_price], names[needs_price], strict=True):
            if name and name not in PRICE_PER_MWH | prices:
                remedy = (
                    f"{did_you_mean(name, T_PER_MWH)}Use one of {', '.join(T_PER_MWH)}, or give "
                    "its price in prices_per_mwh (--prices)"
                )
                faults.add(et, element, FUEL, f"the fuel {name!r} is unknown", remedy)


def _has_cost(net: Net, et: str) -> Flags:
    of_p = net.pwl_cost[net.pwl_cost["power_type"] == "p"]
    keys = unit_keys(net.poly_cost) + unit_keys(of_p)
    return net[et].index.isin([element for owner, element in keys if owner == et])


def _can_be_curtailed(table: pd.DataFrame, fuel: np.ndarray, fuels: tuple[str, ...]) -> Flags:
    """As the column says, and where that is empty, for a unit with one of these fuels."""
    marked = switches(table, CURTAILABLE)
    return np.where(np.isnan(marked), np.isin(fuel, fuels), marked == 1)


def _is_empty(table: pd.DataFrame, column: str) -> Flags:
    return table[column].isna().to_numpy() if column in table else np.ones(len(table), dtype=bool)


def _fill(edits: Edits, et: str, rows: Flags, column: str, value: Any, reason: str) -> None:
    edits.assume(et, rows & _is_empty(edits.net[et], column), column, value, reason)


def _clear_empty_curves(edits: Edits) -> None:
    """pandapower turns the empty flags of a table into True when an element is added to it."""
    for et in ("gen", "sgen"):
        table = edits.net[et]
        rows = flags(table, columns.CURVE_FLAG, False) & _is_empty(table, columns.CURVE_ID)
        edits.set(et, rows, columns.CURVE_FLAG, False, "it names no curve")


def _free_sgens(edits: Edits, fuel: np.ndarray) -> None:
    """Those with a known fuel become units, so that their cost and emission count."""
    table = edits.net.sgen
    p_mw = scaled(table, "p_mw")
    was_free, has_fuel = flags(table, "controllable", False), (fuel != "") & ~is_farm(table)
    is_renewable = _can_be_curtailed(table, fuel, RENEWABLE)
    is_unprepared = ~was_free | _is_empty(table, "max_p_mw")
    is_curtailed = has_fuel & is_unprepared & is_renewable & (p_mw >= 0)
    is_plant = has_fuel & ~was_free & ~is_renewable & ~np.isin(fuel, RENEWABLE)
    is_new, is_fixed = is_curtailed | is_plant, is_plant & _is_empty(table, "max_p_mw")
    edits.set("sgen", is_new, "controllable", True, "an sgen with a known fuel is a unit")
    _make_curtailable(edits, "sgen", is_curtailed)
    for column in columns.P_LIMITS:
        _fill(edits, "sgen", is_fixed, column, p_mw, "without limits it keeps its output")
    is_unit = is_new | (was_free & ~is_farm(table))
    _fill_p_limits(edits, "sgen", is_unit, p_mw)
    keep_power_factor(edits, is_unit)


def keep_power_factor(edits: Edits, rows: Flags) -> None:
    """For those of these sgens that have no reactive limits, which a dispatch would use at will."""
    table = edits.net.sgen
    q_mvar = scaled(table, "q_mvar")
    has_no_q_range = _is_empty(table, "min_q_mvar") & _is_empty(table, "max_q_mvar")
    has_no_q_range &= rows & ~flags(table, columns.CURVE_FLAG, False)
    given_mw, given_mvar = numbers(table, "p_mw"), numbers(table, "q_mvar")
    has_line = has_no_q_range & (given_mw > 0) & (given_mvar != 0)
    for column in columns.Q_LIMITS:
        edits.set("sgen", has_no_q_range & ~has_line, column, q_mvar, "it keeps its power factor")
    edits.set(
        "sgen", has_line, columns.CURVE_FLAG, True, "a line of Q over P keeps its power factor"
    )
    points = zip(table.index[has_line], given_mw[has_line], given_mvar[has_line], strict=True)
    lines = {("sgen", element): power_factor_line(*point) for element, *point in points}
    store_capability_curves(edits.net, lines)


def _make_curtailable(edits: Edits, et: str, rows: Flags) -> None:
    """A max_p_mw that is given is the plant's rating, so the available power gets a column."""
    table, reason = edits.net[et], "a renewable unit can be curtailed from its stored output"
    p_mw, has_rating = scaled(table, "p_mw"), ~_is_empty(table, "max_p_mw")
    _fill(edits, et, rows, CURTAILABLE, True, reason)
    _fill(edits, et, rows & has_rating, AVAILABLE, p_mw, reason)
    p_mw = np.fmax(p_mw, numbers(table, AVAILABLE))
    _fill(edits, et, rows, "max_p_mw", np.fmax(p_mw, numbers(table, "min_p_mw")), reason)
    _fill(edits, et, rows, "min_p_mw", 0.0, reason)


def _fill_p_limits(edits: Edits, et: str, rows: Flags, p_mw: Floats) -> None:
    table, reason = edits.net[et], "a plant runs from zero up to its rating, or its stored output"
    most_mw = np.fmax.reduce([p_mw, numbers(table, "sn_mva"), numbers(table, "min_p_mw")])
    _fill(edits, et, rows, "max_p_mw", most_mw.clip(min=0), reason)
    least_mw = np.fmin(scaled(table, "p_mw"), numbers(table, "max_p_mw")).clip(max=0)
    _fill(edits, et, rows, "min_p_mw", least_mw, reason)


def _limit_gens(edits: Edits, fuel: np.ndarray) -> None:
    net, table = edits.net, edits.net.gen
    p_mw, is_slack = scaled(table, "p_mw"), flags(table, "slack", False)
    is_free = flags(table, "controllable", True) & ~is_farm(table)
    is_variable = _can_be_curtailed(table, fuel, VARIABLE)
    # A gen with a cost has been prepared for an OPF, so its max_p_mw is what is available.
    is_unprepared = ~_has_cost(net, "gen") | _is_empty(table, "max_p_mw")
    _make_curtailable(edits, "gen", is_free & is_variable & is_unprepared & ~is_slack & (p_mw >= 0))
    is_unsized = is_slack & np.isnan(numbers(table, "sn_mva"))  # its stored output means nothing
    twice_the_load_mw = 2 * np.abs(scaled(net.load, "p_mw")).sum()
    _fill_p_limits(edits, "gen", is_free, np.where(is_unsized, twice_the_load_mw, p_mw))


def _add_curves(
    edits: Edits, et: str, fuel: np.ndarray, prices: dict[str, float], factors: dict[str, float]
) -> None:
    table = edits.net[et]
    is_unit = (fuel != "") & ~is_farm(table)
    if et == "sgen":
        is_unit &= flags(table, "controllable", False)
    is_unstated = np.array(stated_fuels(table), dtype=object) == ""
    edits.assume(et, is_unit & is_unstated, FUEL, fuel, "its type names it, or else it is presumed")
    is_stale = _add_costs(edits, et, is_unit, fuel, prices)
    factor_of = T_PER_MWH | factors
    factor = np.array([factor_of.get(name, np.nan) for name in fuel])
    may_be_set = np.all([_is_empty(table, column) for column in columns.EMISSION], axis=0)
    may_be_set |= is_assumed(table, EMISSION_FACTOR) & (np.isin(fuel, list(factors)) | is_stale)
    edits.assume(et, is_unit & may_be_set, EMISSION_FACTOR, factor, "it is assumed for its fuel")


def _add_costs(
    edits: Edits, et: str, rows: Flags, fuel: np.ndarray, prices: dict[str, float]
) -> Flags:
    """An assumed cost names its fuel. Returns the rows whose fuel has changed since then."""
    net, index = edits.net, edits.net[et].index
    fuel_of, price_of = dict(zip(index, fuel, strict=True)), PRICE_PER_MWH | prices
    added = []
    if len(new := index[rows & ~_has_cost(net, et)]):
        added = list(pandapower.create_poly_costs(net, new, et, np.full(len(new), np.nan)))
    costs, stale = net.poly_cost, []
    may_be_set = is_assumed(costs, PRICE) | costs.index.isin(added)
    may_be_set &= (costs["et"] == et) & costs["element"].isin(index[rows])
    for row, element, old, old_fuel in zip(
        costs.index[may_be_set],
        costs["element"][may_be_set],
        costs[PRICE][may_be_set],
        np.array(stated_fuels(costs), dtype=object)[may_be_set],
        strict=True,
    ):
        name = fuel_of[element]
        if name != old_fuel:
            stale.append(element)
        if name != old_fuel or (name in prices and prices[name] != old):
            costs.at[row, PRICE] = price = price_of[name]
            set_text(net, "poly_cost", row, FUEL, name)
            note_assumed(net, "poly_cost", row, {PRICE: price})
            edits.record(et, [element], PRICE, [old], [price], "it is assumed for its fuel")
    return index.isin(stale) & ~index.isin(new)


def _add_network_limits(
    edits: Edits, band_pu: tuple[float, float] | None, loading_percent: float | None
) -> None:
    low_pu, high_pu = (None, None) if band_pu is None else band_pu
    # Table, column, the value that stands for no limit, the usual limit, and the user's.
    limits = [
        ("bus", "min_vm_pu", NO_MIN_VM_PU, USUAL_MIN_VM_PU, low_pu),
        ("bus", "max_vm_pu", NO_MAX_VM_PU, USUAL_MAX_VM_PU, high_pu),
    ]
    for et in ("line", *TRANSFORMERS):
        limits.append((et, "max_loading_percent", 0.0, USUAL_LOADING_PERCENT, loading_percent))
    for et, column, none, usual, given in limits:
        table = edits.net[et]
        may_be_set = _is_empty(table, column) | (numbers(table, column) == none)
        if given is not None:
            may_be_set |= is_assumed(table, column)
            if kept := np.count_nonzero(~may_be_set):
                warn(f"{kept} of {len(table)} rows of net.{et} keep their own {column}")
        edits.assume(et, may_be_set, column, float(given or usual), "it had no limit")


def _enable_taps(edits: Edits) -> None:
    """Only at the neutral step does that change no flow. The others are left to `correct_data`."""
    table = edits.net.trafo
    rows = idle_tap_changers(table) & (numbers(table, "tap_pos") == numbers(table, "tap_neutral"))
    edits.set("trafo", rows, "tap_changer_type", "Ratio", "an on-load tap changer can move")


def _hold_angles(edits: Edits, given: bool | None) -> None:
    table = edits.net.ext_grid
    may_be_set = np.isnan(switches(table, HOLD_ANGLE))
    if given is not None:
        may_be_set |= is_assumed(table, HOLD_ANGLE)
    if given is False:
        edits.set("ext_grid", may_be_set, HOLD_ANGLE, False, "it was asked for")
    else:
        # A lone ext_grid holds its angle anyway, so that is no assumption.
        write = edits.assume if len(table) > 1 else edits.set
        write("ext_grid", may_be_set, HOLD_ANGLE, True, "no operator can move an upstream angle")
