"""Typical CO2 factors and marginal costs of fuels, and CO2 curves from the units' fuels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ceed_pp.common.checks import check_number
from ceed_pp.common.spelling import did_you_mean, normalised
from ceed_pp.errors import Faults, option_error, some_of, warn
from ceed_pp.io.create import set_values
from ceed_pp.io.tables.headers import alias_spellings, unit_aliases, written_name
from ceed_pp.network.assumptions import EMISSION_FACTOR, assumed_values, note_assumed, set_text
from ceed_pp.network.columns import FUEL, UNIT_TABLES
from ceed_pp.network.fuels import IMPORT, fuels_of_types, standard_name, stated_fuels
from ceed_pp.network.tables import Net, UnitKey, check_is_net
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.network.units import Units, read_units

# Tonnes of CO2 per TJ of fuel, from the 2006 IPCC Guidelines for National Greenhouse Gas
# Inventories, volume 2, table 2.2. The net efficiency beside each is our assumption.
BURNT = {
    "coal": (94.6, 0.37),
    "lignite": (101.0, 0.35),
    "gas": (56.1, 0.48),
    "oil": (77.4, 0.35),
    "diesel": (74.1, 0.35),
    "waste": (91.7 / 2, 0.25),  # we take half of municipal waste to be biomass
}
CLEAN = "nuclear hydro wind solar geothermal biomass renewable storage none"
T_PER_MWH = {fuel: round(t_per_tj * 3.6e-3 / share, 3) for fuel, (t_per_tj, share) in BURNT.items()}
T_PER_MWH |= dict.fromkeys(CLEAN.split(), 0.0)
T_PER_MWH[IMPORT] = 0.213  # the EU's mean in 2024, from Ember's yearly electricity data
# Euros per MWh of fuel, and of output for variable upkeep, from costs_2025.csv of PyPSA's
# technology-data. They include no price on CO2.
_FUEL_AND_UPKEEP = {
    "coal": (7.82, 4.10),
    "lignite": (7.94, 4.10),
    "gas": (42.90, 5.74),
    "oil": (43.00, 8.01),
    "diesel": (43.00, 8.01),
    "waste": (0.0, 35.93),
    "nuclear": (7.45, 4.46),
    "biomass": (17.33, 0.0),
}
_EFFICIENCY = {fuel: share for fuel, (_, share) in BURNT.items()}
_EFFICIENCY |= {"nuclear": 0.33, "biomass": 0.35}
PRICE_PER_MWH = dict.fromkeys(T_PER_MWH, 0.0) | {
    fuel: round(price / _EFFICIENCY[fuel] + upkeep, 1)
    for fuel, (price, upkeep) in _FUEL_AND_UPKEEP.items()
}
PRICE_PER_MWH[IMPORT] = 82.0  # the EU's mean day-ahead price in 2024, as Eurelectric reports it
MERIT_ORDER = "merit-order"
TYPICAL_MIX = {"nuclear": 0.15, "coal": 0.35, "gas": 0.45, "oil": 0.05}  # cheapest first


def create_fuel_emissions(
    net: Net,
    fuels: Mapping[str | UnitKey, str] | str | None = None,
    *,
    factors_t_per_mwh: Mapping[str, float] | None = None,
) -> None:
    """Give the thermal units CO2 curves in proportion to their output, from their fuels.

    A unit that has emission data of its own keeps them. Results name the others' as assumed.

    Args:
        net: a pandapower net.
        fuels: by default each unit's column `fuel`, or else the fuel that its `type` names. A
            mapping from a unit's name, or its (et, element), to a fuel goes before those columns.
            "merit-order" assumes, for the other units, 15 % of their capacity to be nuclear, 35 %
            coal, 45 % gas and 5 % oil, from the cheapest to the dearest.
        factors_t_per_mwh: tonnes of CO2 per MWh of output, for further fuels or in place of ours.

    Raises:
        InputError: if a unit has no fuel, or one that is unknown. The net is then not changed.
    """
    check_is_net(net)
    unit_table, faults = UnitTable.of(net), Faults()
    is_by_cost = isinstance(fuels, str) and fuels == MERIT_ORDER
    units = read_units(unit_table, faults, UNIT_TABLES if is_by_cost else ())
    factors = T_PER_MWH | by_fuel("factors_t_per_mwh", factors_t_per_mwh, faults, least=0)
    faults.raise_any()
    assumed = [assumed_values(net, *key) for key in units.keys]
    needs_factor = units.lacks_emission | [
        EMISSION_FACTOR in assumptions for assumptions in assumed
    ]
    stated, of_type = (unit_table.of_rows(read) for read in (stated_fuels, fuels_of_types))
    chosen = {unit: stated[unit] for unit in np.flatnonzero(needs_factor).tolist()}
    mapped, guessed = {}, {}
    for unit, fuel in chosen.items():
        is_given = fuel and FUEL not in assumed[unit]
        if not is_given and of_type[unit]:
            guessed[unit] = of_type[unit]
    if isinstance(fuels, Mapping):
        mapped = _mapped(units, fuels, needs_factor, faults)
    elif is_by_cost:
        unknown = [unit for unit, fuel in (chosen | guessed).items() if not fuel]
        guessed |= _by_merit_order(net, units, unknown)
    elif fuels is not None:
        remedy = f"Give a mapping from units to fuels, or {MERIT_ORDER!r}"
        raise option_error("fuels", f"{fuels!r} is unknown", remedy)
    chosen = chosen | guessed | mapped
    _check_fuels(units, chosen, factors, faults)
    for unit, fuel in chosen.items():
        factor = factors[fuel_key(fuel)]
        set_values(net, *units.keys[unit], {EMISSION_FACTOR: factor})
        set_text(net, *units.keys[unit], FUEL, fuel)
        guess = {FUEL: fuel} if unit in guessed and unit not in mapped else {}
        note_assumed(net, *units.keys[unit], {EMISSION_FACTOR: factor, **guess})
    if not chosen:
        warn("every thermal unit has emission data of its own, so fuels have no effect")


def fuel_key(fuel: object) -> str:
    return normalised(standard_name(str(fuel)))


def by_fuel(
    name: str, given: Mapping[str, float] | None, faults: Faults, **limits: Any
) -> dict[str, float]:
    """The numbers of the option `name`, by `fuel_key`."""
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise option_error(name, "it is no mapping", "Give {fuel: number, ...}")
    for fuel, value in given.items():
        check_number(f"{name}[{fuel!r}]", value, faults, **limits)
    return {fuel_key(fuel): value for fuel, value in given.items()}


def fuels_by_unit(
    units: Units | UnitTable, fuels: Mapping[str | UnitKey, str], faults: Faults
) -> dict[int, str]:
    aliases, found = unit_aliases(units), {}
    for key, fuel in fuels.items():
        name = written_name(key)
        if (unit := aliases.get(normalised(name))) is None:
            hint = did_you_mean(name, alias_spellings(units).values())
            remedy = f"{hint}Give its name, or its table and index: 'gen 0'"
            faults.add_option("fuels", f"{key!r} is not one unit of the net", remedy)
        else:
            found[unit] = str(fuel)
    return found


def _mapped(
    units: Units, fuels: Mapping[str | UnitKey, str], needs_factor: np.ndarray, faults: Faults
) -> dict[int, str]:
    found = fuels_by_unit(units, fuels, faults)
    for unit in found:
        if not needs_factor[unit] and units.curves.emission[unit, 0].any():
            warn(f"{units.label(unit)} keeps its own emission data, so its fuel has no effect")
    return {unit: fuel for unit, fuel in found.items() if needs_factor[unit]}


def _by_merit_order(net: Net, units: Units, chosen: list[int]) -> dict[int, str]:
    """Of units with one price, the larger counts as cheaper."""
    full_mw = units.p_range_mw[:, 1].clip(0, None)
    full_mw[np.isinf(full_mw)] = abs(net.load["p_mw"].sum()) or 1.0
    prices = units.full_load_prices(full_mw)[chosen]
    order = np.array(chosen, dtype=np.int64)[np.lexsort((-full_mw[chosen], prices.round(9)))]
    middle = (np.cumsum(full_mw[order]) - full_mw[order] / 2) / (full_mw[order].sum() or 1.0)
    band = np.searchsorted(np.cumsum(list(TYPICAL_MIX.values()))[:-1], middle)
    return {int(unit): list(TYPICAL_MIX)[place] for unit, place in zip(order, band, strict=True)}


def _check_fuels(
    units: Units, fuels: dict[int, str], factors: dict[str, float], faults: Faults
) -> None:
    if lacking := [units.label(unit) for unit, fuel in fuels.items() if not fuel]:
        remedy = (
            f"Fill in the column {FUEL}, give a mapping such as fuels={{'gen 0': 'coal'}}, or "
            f"assume a typical mix with fuels={MERIT_ORDER!r} (--fuels {MERIT_ORDER})"
        )
        faults.add("net", None, FUEL, f"no fuel is given for {some_of(lacking)}", remedy)
    for unit, fuel in fuels.items():
        if fuel and fuel_key(fuel) not in factors:
            hint = did_you_mean(fuel, factors)
            remedy = (
                f"{hint}Use one of {', '.join(T_PER_MWH)}, or give its factor in factors_t_per_mwh"
            )
            faults.add(*units.keys[unit], FUEL, f"the fuel {fuel!r} is unknown", remedy)
    faults.raise_any()
