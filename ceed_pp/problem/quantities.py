"""The quantities of an operating point, any of which can be weighted in the objective or capped.

A state holds them side by side in the order of `Quantities.listed`, and so does an array of
weights. Sums of the units' curves come first. The others are of the network, and a program gives
each of those a variable.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.network.curves import COST, EMISSION, SLOPE, VALUE, curve_terms
from ceed_pp.network.system import System
from ceed_pp.objectives import BUILT_IN, COMBINED, ByQuantity, Named, Quantity, as_weights, by_name
from ceed_pp.options import Options

TOLERANCE_OF_CAP = 1e-9  # relative
OVERRIDES_LIMITS = 10.0  # see `least_base_of`


class Described(NamedTuple):
    name: str
    verb: str
    rate_unit: str
    total_unit: str  # over some hours
    noise: float = 0.0  # of a load flow; a cap is breached only by more
    is_summed: bool = True  # whether a schedule's cap is on its total, and not on each period
    user: Quantity | None = None

    @property
    def column(self) -> str:
        """In a result's tables, where it is per hour."""
        return IN_EVERY_RESULT.get(self.name, self.name)

    def tolerance_of(self, cap: float) -> float:
        share = 100 * TOLERANCE_OF_CAP if self.user else TOLERANCE_OF_CAP
        return max(share * (abs(cap) or 1.0), self.noise)


REDISPATCH = Described("redispatch", "moves", "MW", "MWh", 1e-6)
LOSS = Described("loss", "loses", "MW", "MWh", 1e-6)
VOLTAGE_DEVIATION = Described("voltage_deviation", "reaches", "pu", "pu h", 1e-7, is_summed=False)
L_INDEX = Described("l_index", "reaches", "", "", 1e-7, is_summed=False)
IN_EVERY_RESULT = {"cost": "cost", "emission": "emission", "loss": "loss_mw"}  # with their fields


def described(name: str, pollutants: Collection[str]) -> Described:
    """A name that is neither built in nor a pollutant's is that of a user's function."""
    if name in pollutants:
        return Described(name, "emits", "t/h", "t")
    cost = Described("cost", "costs", "per hour", "in total")
    for quantity in (cost, REDISPATCH, LOSS, VOLTAGE_DEVIATION, L_INDEX):
        if quantity.name == name:
            return quantity
    return Described(name, "reaches", "", "")


@dataclass(frozen=True)
class Quantities:
    """A state always has the curves and the loss. It has the others only if they are `named`."""

    listed: tuple[Described, ...]
    pollutants: tuple[str, ...]
    named: frozenset[str]  # in the objective or in a cap
    constrained: frozenset[str]  # capped, or read by a user's function: they count at any weight

    @classmethod
    def of(cls, system: System, options: Options) -> "Quantities":
        pollutants, caps = system.units.pollutants, frozenset(options.caps_by_name)
        names = dict.fromkeys(("cost", *pollutants, *BUILT_IN))
        listed = tuple(described(name, pollutants) for name in names)
        for user in options.user_quantities:
            listed += (described(user.name, ())._replace(is_summed=user.summed, user=user),)
        return cls(listed, pollutants, caps.union(options.weights_by_name), caps)

    def __len__(self) -> int:
        return len(self.listed)

    def __getitem__(self, name: str) -> Described:
        return self.listed[self.place_of[name]]

    @cached_property
    def place_of(self) -> dict[str, int]:
        return {quantity.name: place for place, quantity in enumerate(self.listed)}

    @property
    def of_curves(self) -> slice:
        return slice(self.place_of[LOSS.name])

    @property
    def of_network(self) -> range:
        return range(self.place_of[LOSS.name], len(self))

    @property
    def measured(self) -> list[Described]:
        """Those that take work beyond a load flow, and that are asked for."""
        after_loss = self.listed[self.place_of[LOSS.name] + 1 :]
        return [quantity for quantity in after_loss if quantity.name in self.named]

    @property
    def further(self) -> list[str]:
        """Those that have a column in tables of many points, besides `IN_EVERY_RESULT`."""
        shown = self.named.union(self.pollutants).difference(IN_EVERY_RESULT)
        return [name for name in self.place_of if name in shown]

    def weights_of(self, weight_by_name: Mapping[str, float]) -> Floats:
        weights = np.zeros(len(self))
        weights[[self.place_of[name] for name in weight_by_name]] = list(weight_by_name.values())
        return weights


def objective_weights(
    system: System,
    quantities: Quantities,
    objective: Named | ByQuantity,
    weight: float | None,
    carbon_price: float,
) -> Floats:
    """A carbon price counts as cost."""
    terms = by_name(as_weights(objective))
    if objective == COMBINED:
        of_cost, of_emission = (1.0, 1.0) if weight is None else (float(weight), 1.0 - weight)
        factors = price_penalty_factors(system)
        terms = {name: of_emission * factors[name] for name in combined_pollutants(system)}
        terms["cost"] = of_cost
    weights = quantities.weights_of(terms)
    weights[EMISSION] += carbon_price * weights[COST]
    return weights


def combined_pollutants(system: System) -> list[str]:
    """Those that any unit emits. If there is none, it is the emission, whose data are missing."""
    is_emitted = np.count_nonzero(system.units.curves.emission, axis=(0, 2))
    return list(compress(system.units.pollutants, is_emitted)) or ["emission"]


def price_penalty_factors(system: System) -> dict[str, float]:
    """By pollutant, the marginal thermal unit's cost per tonne, in a ranking at full output.

    Units without a maximum count only if no other emits, with the demand as their full output. NaN
    if no unit emits it, or if data are missing.
    """
    return dict(zip(system.units.pollutants, _price_penalty_factors(system), strict=True))


def _price_penalty_factors(system: System) -> Iterator[float]:
    units = system.units
    demand_mw = system.island_demand_mw.sum()
    is_limited = np.isfinite(units.p_range_mw[:, 1])
    stand_in_mw = np.where(demand_mw > 0, demand_mw, system.likely_window_mw[:, 1])
    full_mw = np.where(is_limited, units.p_range_mw[:, 1], stand_in_mw)
    cost, *emissions, _ = curve_terms(units.curves, np.arange(len(units)), full_mw)[:, :, VALUE].T
    for emission, lacks_data in zip(emissions, units.lacks_pollutant.T, strict=True):
        emits = units.is_thermal & (full_mw > 0) & (emission > 0)
        if (emits & is_limited).any():
            emits &= is_limited
        if lacks_data.any() or units.lacks_cost.any() or not emits.any():
            yield np.nan
            continue
        ratio = cost[emits] / emission[emits]
        order = np.argsort(ratio)
        marginal = np.searchsorted(np.cumsum(full_mw[emits][order]), demand_mw)
        yield float(ratio[order[min(marginal, len(order) - 1)]])


def least_base_of(system: System, quantities: Quantities, name: str, cap: float) -> float:
    """An excess over a cap counts relative to the cap, or to this amount if that is larger.

    It is ten times what one per unit of any output or voltage can add. Otherwise the least
    violation of a small cap would lie in breaching another limit, and would hide the cause.
    """
    grid, place = system.grid, quantities.place_of[name]
    if place not in quantities.of_network:
        unit = np.arange(len(system.units))[:, None]
        slopes = curve_terms(system.units.curves, unit, system.likely_window_mw)[..., place, SLOPE]
        return OVERRIDES_LIMITS * float(np.abs(slopes).max()) * grid.base_mva
    per_pu = {LOSS.name: grid.base_mva, VOLTAGE_DEVIATION.name: grid.node_count, L_INDEX.name: 1.0}
    return OVERRIDES_LIMITS * per_pu.get(name, OVERRIDES_LIMITS * (abs(cap) or 1.0))
