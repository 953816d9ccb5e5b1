"""How cost and emission are weighed against each other."""

from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.network.curves import VALUE, curve_terms
from ceed_pp.network.system import System


class ObjectiveWeights(NamedTuple):
    """The objective is `per_cost * cost + per_emission * emission`."""

    per_cost: float
    per_emission: float

    def as_array(self, emission_price: float = 0.0) -> Floats:
        """Of cost and emission, with a price on emission added."""
        return np.array([self.per_cost, self.per_emission + emission_price])


def weights_for(
    system: System, objective: str, weight: float | None, carbon_price: float
) -> ObjectiveWeights:
    if objective == "cost":
        return ObjectiveWeights(1.0, carbon_price)
    if objective == "emission":
        return ObjectiveWeights(0.0, 1.0)
    of_cost, of_emission = (1.0, 1.0) if weight is None else (float(weight), 1.0 - weight)
    per_emission = of_cost * carbon_price + of_emission * price_penalty_factor(system)
    return ObjectiveWeights(of_cost, per_emission)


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
