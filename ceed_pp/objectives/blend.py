"""How cost and emission are weighed against each other."""

from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.model.system import System
from ceed_pp.objectives.curves import VALUE, curve_terms

OBJECTIVES = ("cost", "emission", "combined")


class Blend(NamedTuple):
    """The objective is `per_cost * cost + per_emission * emission`."""

    per_cost: float
    per_emission: float

    def weights(self, emission_price: float = 0.0) -> Floats:
        """Of cost and emission, with a price on emission added."""
        return np.array([self.per_cost, self.per_emission + emission_price])


def blend_for(system: System, objective: str, weight: float | None = None) -> Blend:
    if objective == "cost":
        return Blend(1.0, 0.0)
    if objective == "emission":
        return Blend(0.0, 1.0)
    factor = price_penalty_factor(system)
    return Blend(1.0, factor) if weight is None else Blend(float(weight), (1.0 - weight) * factor)


def price_penalty_factor(system: System) -> float:
    """Cost per tonne of the marginal thermal unit, with units ranked by that ratio at full output.

    NaN if no unit emits, or if emission data or a unit's maximum are missing.
    """
    units = system.units
    max_p_mw = units.p_range_mw[:, 1]
    is_thermal = (units.sign > 0) & ~units.is_wind
    thermal = np.flatnonzero(is_thermal & (max_p_mw > 0) & np.isfinite(max_p_mw))
    cost, emission = curve_terms(units.curves, thermal, max_p_mw[thermal])[:, :, VALUE].T
    emits = emission > 0
    if units.lacks_emission.any() or not emits.any():
        return np.nan
    ratio = cost[emits] / emission[emits]
    order = np.argsort(ratio)
    capacity_mw = np.cumsum(max_p_mw[thermal][emits][order])
    marginal = np.searchsorted(capacity_mw, system.island_demand_mw.sum())
    return float(ratio[order[min(marginal, len(order) - 1)]])
