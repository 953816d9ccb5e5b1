"""How cost and emission are weighed against each other."""

from typing import NamedTuple

import numpy as np

from ceed_pp.model.system import System
from ceed_pp.objectives.curves import VALUE, curve_terms

OBJECTIVES = ("cost", "emission", "combined")


class Blend(NamedTuple):
    """The objective is `per_cost * cost + per_emission * emission`."""

    per_cost: float
    per_emission: float


def blend_of(objective: str, weight: float | None, price_penalty_factor: float) -> Blend:
    if objective == "cost":
        return Blend(1.0, 0.0)
    if objective == "emission":
        return Blend(0.0, 1.0)
    if weight is None:
        return Blend(1.0, price_penalty_factor)
    return Blend(float(weight), (1.0 - weight) * price_penalty_factor)


def price_penalty_factor(system: System) -> float:
    """Cost per tonne of the marginal thermal unit, with units ranked by that ratio at full output.

    NaN if no unit emits, or if emission data or a unit's maximum are missing.
    """
    units = system.units
    max_p_mw = units.p_range_mw[:, 1]
    thermal = np.flatnonzero(
        (units.sign > 0) & ~units.is_wind & (max_p_mw > 0) & np.isfinite(max_p_mw)
    )
    if units.lacks_emission.any():
        return np.nan
    cost, emission = curve_terms(units.curves, thermal, max_p_mw[thermal])[:, :, VALUE].T
    if not (emission > 0).any():
        return np.nan
    ratio = cost[emission > 0] / emission[emission > 0]
    capacity_mw = max_p_mw[thermal][emission > 0]
    order = np.argsort(ratio)
    marginal = np.searchsorted(np.cumsum(capacity_mw[order]), system.island_demand_mw.sum())
    return float(ratio[order[min(marginal, len(order) - 1)]])
