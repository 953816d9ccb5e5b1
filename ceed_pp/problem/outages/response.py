"""How far, and in what proportion, the units move after an outage."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.errors import Faults, warn
from ceed_pp.network.capability import band_mvar
from ceed_pp.network.columns import CORRECTIVE
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net
from ceed_pp.options import OutageResponse


@dataclass(frozen=True)
class Response:
    """An `OutageResponse`, with what the net says of each unit."""

    options: OutageResponse
    slack_weight: Floats | None = None  # by unit; None where max_p_mw stands in
    governor_range_mw: Floats | None = None  # of a gen with a weight that is not dispatched
    corrective_mw: Floats | float = np.nan  # by unit; NaN where the share of max_p_mw holds

    @classmethod
    def read(cls, net: Net, system: System, options: OutageResponse, faults: Faults) -> Self:
        table, units = system.grid.unit_table(net), system.units
        corrective_mw = table.column(CORRECTIVE)
        table.report(faults, corrective_mw < 0, CORRECTIVE, "it is negative", "Give zero or more")
        if not (options.corrective or np.isnan(corrective_mw).all()):
            warn(f"column {CORRECTIVE} has no effect without a corrective response (--corrective)")
        response = cls(options, corrective_mw=corrective_mw)
        if not options.distributed_slack:
            return response
        weight = table.column("slack_weight", 0.0) * (units.sign > 0)
        is_bad = ~np.isfinite(weight) | (weight < 0)
        problem, remedy = "it is negative or infinite", "Give a finite number of zero or more"
        table.report(faults, is_bad, "slack_weight", problem, remedy)
        if system.grid.regulators.slack_weight[system.regulating_units :].any():
            warn("an xward's slack_weight has no effect: only units share a change after an outage")
        if not weight[units.et != "ext_grid"].any():
            if (is_unlimited := np.isinf(units.p_range_mw[:, 1]) & (units.sign > 0)).any():
                names = units.labels(is_unlimited, 3)
                warn(
                    "after an outage, the whole change goes to the units without a max_p_mw: "
                    f"{names}. Give them one, or give the gens a slack_weight"
                )
            return response
        limits_mw = table.column("min_p_mw", -np.inf), table.column("max_p_mw", np.inf)
        is_pinned = ~units.is_controllable & (units.et == "gen") & (weight > 0)
        range_mw = np.where(is_pinned, limits_mw, np.nan).T
        return replace(response, slack_weight=weight, governor_range_mw=range_mw)

    def system_around(self, system: System, p_mw: Floats, island: Ints) -> System:
        """With the outputs that the units can reach from these, and a reference in each island."""
        units = system.units
        if self.governor_range_mw is not None:
            low_mw = np.fmin(units.p_range_mw[:, 0], self.governor_range_mw[:, 0])
            high_mw = np.fmax(units.p_range_mw[:, 1], self.governor_range_mw[:, 1])
            system = system.with_units(p_range_mw=np.column_stack([low_mw, high_mw]))
        if self.options.distributed_slack:  # as in runpp, only one ext_grid then keeps its angle
            system = replace(system, hold_angle=_first_slacks(system, island))
        if self.options.corrective:
            range_mw = p_mw[:, None] + self.reach_mw(system)
            system = system.with_units(ramp_range_mw=range_mw)
            system = replace(system, ramp_columns=(CORRECTIVE, CORRECTIVE))
        return system

    def reach_mw(self, system: System) -> Floats:
        """Shape (units, 2): the largest corrective move down, as a negative number, and up."""
        share_mw = self.options.corrective * np.abs(_rating_mw(system))
        reach_mw = np.where(np.isnan(self.corrective_mw), share_mw, self.corrective_mw)
        return np.column_stack([-reach_mw, np.where(system.units.is_uncertain, 0.0, reach_mw)])

    def weights(self, system: System, island: Ints) -> Floats:
        """By unit, in a distributed slack. Units without an upper limit leave nothing to others."""
        if not self.options.distributed_slack:
            return np.zeros(len(system.units))
        if self.slack_weight is not None:
            return self.slack_weight
        weight = np.where(system.units.sign > 0, _rating_mw(system), 0.0).clip(min=0)
        is_unlimited, island = np.isinf(weight), island[system.unit_node]
        has_unlimited = np.isin(island, island[is_unlimited])
        return np.where(has_unlimited, is_unlimited.astype(float), weight)

    def slack_helpers(self, system: System) -> dict[int, Ints]:
        """By slack, the sgens on its bus that take over Q once it is at a reactive limit.

        A converter turns all but one machine of a plant into such sgens. Corrective action needs
        no such rule, since it sets their Q.
        """
        if self.options.corrective or not self.options.enforce_q_lims:
            return {}
        units, node, regulators = system.units, system.unit_node, system.grid.regulators
        width_mvar = np.diff(units.q_range_mvar)[:, 0]
        can_help = (units.et == "sgen") & (width_mvar > 0) & np.isfinite(width_mvar)
        can_help &= ~system.grid.load_shares[node].any(axis=1)
        can_help[units.capability.unit] = False
        slacks = np.flatnonzero(regulators.is_slack & regulators.is_first_on_node).tolist()
        helpers = {slack: np.flatnonzero(can_help & (node == node[slack])) for slack in slacks}
        return {slack: found for slack, found in helpers.items() if len(found)}


def room_mw(system: System, p_mw: Floats) -> Floats:
    """Shape (units, 2): down and up to their limits. A farm cannot promise more than it gives."""
    down_mw, up_mw = system.units.window_mw.T - p_mw
    up_mw[system.units.is_uncertain] = 0.0
    return np.column_stack([down_mw.clip(max=0), up_mw.clip(min=0)])


def reactive_range_mvar(system: System, p_mw: Floats) -> Floats:
    """Shape (regulators, 2). As in runpp, a capability curve is read at the P that was set."""
    range_mvar, capability = system.grid.regulators.q_range_mvar, system.units.capability
    for curve, unit in enumerate(capability.unit.tolist()):
        if unit < system.regulating_units:
            range_mvar[unit] = np.clip(band_mvar(capability, curve, p_mw[unit]), *range_mvar[unit])
    return range_mvar


def _first_slacks(system: System, island: Ints) -> Floats:
    """By regulator: 1 for the first slack of each island, unless a slack gen holds its angle."""
    regulators = system.grid.regulators
    island, is_first = island[regulators.node], np.zeros(len(regulators.node))
    is_held = np.isin(island, island[regulators.is_slack & (regulators.et == "gen")])
    slacks = np.flatnonzero(regulators.is_slack & ~is_held)
    is_first[slacks[np.unique(island[slacks], return_index=True)[1]]] = 1.0
    return is_first


def _rating_mw(system: System) -> Floats:
    """A unit's max_p_mw, however much of it is available."""
    return np.fmax(system.units.plant_range_mw[:, 1], system.units.p_range_mw[:, 1])
