"""The quantities of an operating point, any of which can be weighted in the objective or capped.

A state holds them side by side in the order of `QUANTITIES`, and so does an array of weights. Sums
of the units' curves come first. The others are of the network, and a `Formulation` gives each a
variable.
"""

from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.network.curves import COST, EMISSION, SLOPE, VALUE, curve_terms
from ceed_pp.network.system import System


class Quantity(NamedTuple):
    name: str
    column: str  # in a result, where it is per hour
    verb: str
    rate_unit: str
    total_unit: str  # over some hours


QUANTITIES = (
    Quantity("cost", "cost", "costs", "per hour", "in total"),
    Quantity("emission", "emission", "emits", "t/h", "t"),
    Quantity("loss", "loss_mw", "loses", "MW", "MWh"),
)
PLACE_OF = {quantity.name: place for place, quantity in enumerate(QUANTITIES)}
OF_CURVES = slice(COST, EMISSION + 1)
OF_NETWORK = range(OF_CURVES.stop, len(QUANTITIES))


def weights_of(**by_name: float) -> Floats:
    weights = np.zeros(len(QUANTITIES))
    weights[[PLACE_OF[name] for name in by_name]] = list(by_name.values())
    return weights


def unknown_as_nan(system: System) -> Floats:
    """A factor for each quantity: NaN if the net lacks its data, and otherwise 1."""
    factors = np.ones(len(QUANTITIES))
    factors[COST] = np.nan if system.units.lacks_cost.any() else 1.0
    factors[EMISSION] = np.nan if system.units.lacks_emission.any() else 1.0
    return factors


def objective_weights(
    system: System, objective: str, weight: float | None, carbon_price: float
) -> Floats:
    """Of a quantity's name, or "combined". A carbon price counts as cost."""
    with_carbon = weights_of(cost=1.0, emission=carbon_price)
    if objective == "cost":
        return with_carbon
    if objective != "combined":
        return weights_of(**{objective: 1.0})
    of_cost, of_emission = (1.0, 1.0) if weight is None else (float(weight), 1.0 - weight)
    return of_cost * with_carbon + weights_of(emission=of_emission * price_penalty_factor(system))


def price_penalty_factor(system: System) -> float:
    """Cost per tonne of the marginal thermal unit, with units ranked by that ratio at full output.

    Units without a maximum count only if no other emits, with the demand as their full output. NaN
    if no unit emits, or if emission data are missing.
    """
    units = system.units
    demand_mw = system.island_demand_mw.sum()
    is_limited = np.isfinite(units.p_range_mw[:, 1])
    stand_in_mw = np.where(demand_mw > 0, demand_mw, system.likely_window_mw[:, 1])
    full_mw = np.where(is_limited, units.p_range_mw[:, 1], stand_in_mw)
    cost, emission = curve_terms(units.curves, np.arange(len(units)), full_mw)[:, :, VALUE].T
    emits = units.is_thermal & (full_mw > 0) & (emission > 0)
    if (emits & is_limited).any():
        emits &= is_limited
    if units.lacks_emission.any() or not emits.any():
        return np.nan
    ratio = cost[emits] / emission[emits]
    order = np.argsort(ratio)
    marginal = np.searchsorted(np.cumsum(full_mw[emits][order]), demand_mw)
    return float(ratio[order[min(marginal, len(order) - 1)]])


def least_base_of(system: System, name: str) -> float:
    """An excess over a cap counts relative to the cap, or to this amount if that is larger.

    It is ten times what one per unit of any output can add. Otherwise the least violation of a
    small cap would lie in breaching the balance or a unit's limit, and would hide the cause.
    """
    if (place := PLACE_OF[name]) >= OF_CURVES.stop:
        return 0.0
    unit = np.arange(len(system.units))[:, None]
    slopes = curve_terms(system.units.curves, unit, system.likely_window_mw)[..., place, SLOPE]
    return 10 * float(np.abs(slopes).max()) * system.grid.base_mva
