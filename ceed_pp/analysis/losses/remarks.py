"""What a loss comparison says about how it took the net's data."""

from collections.abc import Iterator

import numpy as np

from ceed_pp.analysis.losses.levels import Level, LoadRange, judged, load_mw
from ceed_pp.network.columns import HOLD_ANGLE
from ceed_pp.network.system import System
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.powerflow.kron import StoredFlow

BEYOND_LIMITS = 0.01  # of an island's supply; a slack that is out by less still fits the load
LIKELY_LOSS = 0.1  # of that supply
FOLLOWS_STORED = (
    "The net has no costs, so nothing is dispatched: the stored outputs rise and fall with the "
    "load, and the slacks supply the rest."
)
HELD_ANGLES = (
    "A formula knows no angles, so hold_angle was left out: under every model, the AC one too, the "
    "ext_grids are dispatched within their limits."
)
APPLY_A_DISPATCH = "Store a better operating point with dispatch(net).apply(net)."
OUTSIDE = (
    "The net's own load lies outside the range. The penalty factors and the table of that load "
    "show the fitted B where it was not fitted."
)


def remarks_on(
    load_range: LoadRange, levels: list[Level], unit_table: UnitTable, flow: StoredFlow | None
) -> Iterator[str]:
    system = load_range.base_case.periods[0].system
    if not load_range.has_costs:
        yield FOLLOWS_STORED
    elif (unit_table.column(HOLD_ANGLE)[system.is_steered] == 1).any():
        yield HELD_ANGLES
    if load_range.times is None and not load_mw(system).any():
        yield "The net has no fixed row of net.load to scale, so all levels are the same."
    loads_mw = [load_mw(levels[row].problem.system).sum() for row in judged(levels)]
    if not min(loads_mw) <= load_mw(system).sum() <= max(loads_mw):
        yield OUTSIDE
    held = slice(system.regulating_units)
    is_moved = np.zeros(len(unit_table), dtype=bool)
    is_moved[held] = unit_table.column("vm_pu")[held] != system.grid.regulators.vm_pu[held]
    if is_moved.any():
        yield (
            f"The stored vm_pu of {system.units.labels(is_moved, 3)} disagrees with another on its "
            "bus. The one that is not controllable was taken for all, or else their mean."
        )
    if misfit := _misfit(system, flow):
        effect = "The derived B comes from there" if flow else "B is derived at an AC dispatch"
        remedy = APPLY_A_DISPATCH if load_range.has_costs else "Store outputs that do."
        yield f"The stored outputs do not fit the load: {misfit}. {effect}. {remedy}"


def _misfit(system: System, flow: StoredFlow | None) -> str:
    if not flow:
        return "they have no load flow"
    units, p_mw, is_in = system.units, flow.p_mw, system.is_in_island
    supply_mw = is_in @ (units.sign * p_mw).clip(min=0) + (-system.island_demand_mw).clip(min=0)
    beyond_mw = np.abs(p_mw - p_mw.clip(*units.p_range_mw.T))
    is_out = system.is_slack_unit & (beyond_mw > BEYOND_LIMITS * supply_mw[system.unit_island])
    if is_out.any():
        unit = int(np.argmax(np.where(is_out, beyond_mw, 0.0)))
        least_mw, most_mw = units.p_range_mw[unit]
        limit = f"below its {least_mw:.5g}" if p_mw[unit] < least_mw else f"above its {most_mw:.5g}"
        return f"{units.label(unit)} must give {p_mw[unit]:.5g} MW, {limit} MW"
    loss_mw = system.grid.island_losses_mw(flow.voltage).sum()
    if loss_mw > LIKELY_LOSS * supply_mw.sum():
        return f"the network loses {loss_mw:.4g} MW of the {supply_mw.sum():.5g} MW that they give"
    return ""
