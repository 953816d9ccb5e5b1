"""A grid together with its units and limits: all that a dispatch needs to know of a net."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints, sum_by
from ceed_pp.network.angle_limits import AngleLimits
from ceed_pp.network.columns import RAMP_DOWN, RAMP_UP, REGULATOR_TABLES
from ceed_pp.network.controllers import NO_TAP_BANDS, TapBands
from ceed_pp.network.controls import NO_CONTROLS, Adjustable, Controls
from ceed_pp.network.grid import NO_NODE, SAME_SET_POINT_PU, Grid
from ceed_pp.network.tables import UnitKey
from ceed_pp.network.units import Units

WIDEST_BAND_PU = (0.1, 2.0)  # runopp's is 0 to 2


@dataclass(frozen=True)
class System:
    grid: Grid
    units: Units
    bus_band_pu: Floats  # (buses, 2), in net.bus order; infinite where there is no limit
    unit_band_pu: Floats  # (units, 2): a gen's own voltage limits
    unit_node: Ints
    angle_limits: AngleLimits
    hold_angle: Floats  # by regulator: an ext_grid's column of that name, as 1, 0 or NaN
    adjustable: Adjustable  # whether or not it is dispatched
    conversion_faults: tuple[str, ...]  # the kinds that `correct_data` would mend
    controllers: Ints  # those in service that a result takes no account of
    ignored_options: tuple[str, ...]  # in net.user_pf_options
    unsupplied: tuple[str, ...]  # a sentence for each table with elements that are cut off
    assumed_limits: Mapping[UnitKey, Mapping[str, str]]  # by bus or branch, and by column
    controls: Controls = NO_CONTROLS
    tap_bands: TapBands = NO_TAP_BANDS  # of the controllers of the taps among `controls`
    reserve_mw: float = 0.0  # that a row of a profile asks for
    ramp_columns: tuple[str, str] = (RAMP_DOWN, RAMP_UP)  # those behind `units.ramp_range_mw`

    @cached_property
    def regulating_units(self) -> int:
        """The number of ext_grids and gens. They come first among both units and regulators."""
        return int(np.isin(self.units.et, REGULATOR_TABLES).sum())

    @cached_property
    def is_reference(self) -> Flags:
        """The regulators whose P is a result of the load flow.

        These are the slack gens, to which runpp gives the angle zero, and the ext_grids that hold
        their angle. An island without any takes its first ext_grid. Other ext_grids are steered
        by their angle, as in runopp, unless runpp would not read that angle.
        """
        regulators = self.grid.regulators
        is_held = (self.hold_angle == 1) | (not self.grid.takes_angles)
        island = self.grid.island[regulators.node]
        is_reference = regulators.is_slack & ((regulators.et == "gen") | is_held)
        for regulator in np.flatnonzero(regulators.is_slack):
            is_reference[regulator] |= not is_reference[island == island[regulator]].any()
        return is_reference

    @cached_property
    def slack_node(self) -> Ints:
        """By island, that of its first reference."""
        nodes = self.grid.regulators.node[self.is_reference]
        return nodes[np.unique(self.grid.island[nodes], return_index=True)[1]]

    @cached_property
    def is_slack_unit(self) -> Flags:
        is_slack = np.zeros(len(self.units), dtype=bool)
        is_slack[: self.regulating_units] = self.grid.regulators.is_slack[: self.regulating_units]
        return is_slack

    @cached_property
    def is_steered(self) -> Flags:
        """By unit: the ext_grids that are no reference."""
        is_steered = self.units.et == "ext_grid"
        is_steered[: self.regulating_units] &= ~self.is_reference[: self.regulating_units]
        return is_steered

    @cached_property
    def unit_island(self) -> Ints:
        return self.grid.island[self.unit_node]

    @cached_property
    def island_count(self) -> int:
        return int(self.grid.island.max()) + 1

    @cached_property
    def is_in_island(self) -> Flags:
        """Shape (islands, units)."""
        return self.unit_island == np.arange(self.island_count)[:, None]

    @cached_property
    def fixed_demand_mva(self) -> Complexes:
        """Per node, what is consumed whatever the dispatch, before dclines."""
        units, count = self.units, self.grid.node_count
        sign = np.where(np.arange(len(units)) < self.regulating_units, 0.0, units.sign)
        p_mw = sum_by(self.unit_node, sign * units.stored_p_mw, count)
        q_mvar = sum_by(self.unit_node, sign * units.stored_q_mvar, count)
        return np.asarray(self.grid.demand_mva + p_mw + 1j * q_mvar)

    @cached_property
    def dcline_supply_mw(self) -> Floats:
        """Per node, what the regulators that are no units inject."""
        regulators = self.grid.regulators
        others = slice(self.regulating_units, None)
        return sum_by(regulators.node[others], regulators.p_mw[others], self.grid.node_count)

    @cached_property
    def island_demand_mw(self) -> Floats:
        """What each island's units must supply besides the network's loss."""
        demand_mw = self.fixed_demand_mva.real - self.dcline_supply_mw
        return sum_by(self.grid.island, demand_mw, self.island_count)

    @cached_property
    def likely_window_mw(self) -> Floats:
        """The units' windows, with a generous finite stand-in where an ext_grid has no limit."""
        window = self.units.window_mw
        sizes_mw = np.where(np.isfinite(window), np.abs(window), 0).max(axis=1)
        reach_mw = (1.5 * np.abs(self.island_demand_mw).sum() + sizes_mw.sum()) or 1.0
        return window.clip(-reach_mw, reach_mw)

    @property
    def likely_supply_mw(self) -> Floats:
        """Shape (2, units): the least and most that each feeds in. A load's are negative."""
        return np.sort(self.likely_window_mw * self.units.sign[:, None], axis=1).T

    @cached_property
    def node_band_pu(self) -> Floats:
        """(nodes, 2): the tightest band of each node's buses, gens and tap controllers."""
        is_live = self.grid.bus_node != NO_NODE
        nodes = np.concatenate([self.grid.bus_node[is_live], self.unit_node, self.tap_bands.node])
        bands = np.concatenate(
            [self.bus_band_pu[is_live], self.unit_band_pu, self.tap_bands.band_pu]
        )
        band = np.tile([-np.inf, np.inf], (self.grid.node_count, 1))
        np.maximum.at(band[:, 0], nodes, bands[:, 0])
        np.minimum.at(band[:, 1], nodes, bands[:, 1])
        return band

    def load_mw(self, p_mw: Floats) -> Floats:
        """What each row of net.load draws, at these outputs of the units."""
        loads, is_load = self.grid.elements["load"], self.units.et == "load"
        load_mw = loads.p_mw * loads.scaling
        is_unit = np.isin(loads.index, self.units.element[is_load]) & (loads.node != NO_NODE)
        load_mw[is_unit] = p_mw[is_load]
        return load_mw

    def with_units(self, **changes: Any) -> "System":
        return replace(self, units=replace(self.units, **changes))

    def with_one_held_angle(self) -> "System":
        """In each island, the ext_grids away from its slack's node are steered."""
        is_apart = ~np.isin(self.grid.regulators.node, self.slack_node)
        return replace(
            self, hold_angle=np.where(is_apart & (self.hold_angle == 1), 0.0, self.hold_angle)
        )

    def with_agreed_set_points(self) -> "System":
        """A gen whose voltage is free takes that which is held on its node, or else their mean."""
        regulators, is_held = self.grid.regulators, self.holds_set_point(optimize_voltage=True)
        counts = is_held | (regulators.total_on_node(is_held) == 0)
        agreed_pu = regulators.total_on_node(regulators.vm_pu * regulators.equal_shares(counts))
        yields = ~is_held & (np.abs(agreed_pu - regulators.vm_pu) > SAME_SET_POINT_PU)
        if not yields.any():
            return self
        regulators = replace(regulators, vm_pu=np.where(yields, agreed_pu, regulators.vm_pu))
        return replace(self, grid=replace(self.grid, regulators=regulators))

    def with_lowest_zero(self, chosen: Flags) -> "System":
        """The chosen units may have any output up to their most."""
        range_mw = self.units.p_range_mw.copy()
        range_mw[chosen, 0] = 0.0
        return self.with_units(p_range_mw=range_mw)

    def with_stopped(self, is_off: Flags) -> "System":
        """These units give nothing and cost nothing. A slack still holds its voltage."""
        units, regulators, held = self.units, self.grid.regulators, self.regulating_units
        is_silent = is_off & ((units.et != "ext_grid") | units.is_controllable)
        has_no_q = np.append(is_silent[:held], np.zeros(len(regulators.node) - held, dtype=bool))
        regulators = replace(
            regulators,
            min_q_mvar=np.where(has_no_q, 0.0, regulators.min_q_mvar),
            max_q_mvar=np.where(has_no_q, 0.0, regulators.max_q_mvar),
            is_on=~has_no_q | regulators.is_slack,
        )
        off, free = is_off[:, None], [-np.inf, np.inf]
        system = self.with_units(
            p_range_mw=np.where(off, 0.0, units.p_range_mw),
            q_range_mvar=np.where(is_silent[:, None], 0.0, units.q_range_mvar),
            zones_mw=np.where(off[:, None], np.nan, units.zones_mw),
            curves=units.curves.without(np.tile(is_off, 2)),
            capability=units.capability.without(is_off),
        )
        grid = replace(self.grid, regulators=regulators)
        return replace(system, grid=grid, unit_band_pu=np.where(off, free, self.unit_band_pu))

    def holds_set_point(self, optimize_voltage: bool) -> Flags:
        """The regulators whose voltage set point may not move."""
        holds = np.ones(len(self.grid.regulators.node), dtype=bool)
        if optimize_voltage:
            holds[: self.regulating_units] = ~self.units.is_controllable[: self.regulating_units]
        return holds & self.grid.regulators.is_on

    def set_point_range_pu(self, optimize_voltage: bool) -> Floats:
        """(regulated nodes, 2). Pinned set points that disagree meet at their mean."""
        regulators = self.grid.regulators
        holds = self.holds_set_point(optimize_voltage)
        groups = len(regulators.nodes)
        holders = sum_by(regulators.group, holds, groups)
        held_pu = sum_by(regulators.group, regulators.vm_pu * holds, groups) / holders.clip(min=1)
        free_pu = np.sort(np.clip(self.node_band_pu[regulators.nodes], *WIDEST_BAND_PU), axis=1)
        return np.where(holders[:, None] > 0, held_pu[:, None], free_pu)
