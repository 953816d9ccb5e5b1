"""What a dispatch must survive: a list of outages, and the limits that hold after one."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints, sum_by
from ceed_pp.common.outage_sets import ALL, Element, OutageSet, label_of
from ceed_pp.errors import Faults, option_error, some_of, warn
from ceed_pp.network.emergency_limits import read_emergency_limits
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net, flags, numbers
from ceed_pp.powerflow.outages import OutageModel, Outages


@dataclass(frozen=True)
class OutageList:
    sets: tuple[OutageSet, ...]
    outages: Outages
    required: int  # the first so many. "all" leaves out the others, which cut off a load or a unit.
    circuits: dict[Element, int]  # of the listed branches that have several
    loses_one_circuit: bool  # of each of those, or else all
    other_load_mw: Floats  # by node: motors, wards and asymmetric loads
    bus_band_pu: Floats  # the emergency limits
    max_loading_percent: Floats  # likewise, by branch end

    @property
    def weakened(self) -> dict[Element, int]:
        """The `circuits` of the branches that keep some in their outage."""
        return self.circuits if self.loses_one_circuit else {}

    def on(self, grid: Grid) -> "OutageList":
        """For the same network with other admittances."""
        model = OutageModel(grid, self.weakened)
        return replace(self, outages=model.outages(self.sets))

    def lost_load_mw(self, grid: Grid, load_mw: Floats) -> Floats:
        """By outage, if the rows of net.load draw these powers."""
        node = grid.elements["load"].node
        is_live = node != NO_NODE
        by_node = self.other_load_mw + sum_by(node[is_live], load_mw[is_live], grid.node_count)
        return np.append(by_node, 0.0)[self.outages.changes.dead].sum(axis=1)

    def emergency(self, system: System) -> System:
        """The limits after an outage. Units may then pass their ramp limits and zones."""
        ends = replace(system.grid.ends, max_loading_percent=self.max_loading_percent)
        free = np.tile([-np.inf, np.inf], (len(system.units), 1))
        system = system.with_units(ramp_range_mw=free, zones_mw=system.units.zones_mw[:, :0])
        grid = replace(system.grid, ends=ends)
        return replace(system, grid=grid, bus_band_pu=self.bus_band_pu, unit_band_pu=free)


class Cuts(NamedTuple):
    """Limits after outages or under other wind, linearised in the set points, in per unit.

    Each is `slopes @ (state[column] - anchor) + excess <= 0`. A program may breach one at a
    prohibitive price, which shows what cannot be met.
    """

    column: Ints  # (set points,): in a state
    anchor: Floats  # (set points,)
    slopes: Floats  # (cuts, set points)
    excess: Floats  # (cuts,)
    stiffness: Floats  # (set points,): the price of a squared move, so that steps stay short

    def excess_at(self, states: Floats) -> Floats:
        return (states[..., self.column] - self.anchor) @ self.slopes.T + self.excess


def read_outage_list(net: Net, system: System, given: Any, faults: Faults) -> OutageList:
    """`given` is the option `outages`, as `Options` holds it."""
    circuits = {
        (et, element): int(count)
        for et in ("line", "trafo")
        for element, count in zip(net[et].index.tolist(), numbers(net[et], "parallel"), strict=True)
        if count >= 2
    }
    model = OutageModel(system.grid, circuits if given == ALL else None)
    other_load_mw, has_other_injection = _other_injections(net, system.grid)
    if given == ALL:
        is_in_use = _has_load_or_unit(system) | has_other_injection
        left_out = {each: is_in_use[model.dead_nodes(each)].any() for each in model.every_branch}
        sets = sorted(left_out, key=left_out.__getitem__)
        required = len(sets) - sum(left_out.values())
    else:
        required = len(sets := list(dict.fromkeys(given)))
    outages = model.outages(sets)
    if idle := [each for outage in sets for each in outage if not model.is_in_service(each)]:
        warn(f"{some_of(label_of((each,)) for each in idle)} is out of service before its outage")
    if "enforce_q_lims" in system.ignored_options:
        warn("the stored option enforce_q_lims is not applied: gens hold their voltage")
    band_pu, percent = read_emergency_limits(net, system, faults)
    faults.raise_any()
    listed = {each: circuits[each] for outage in sets for each in outage if each in circuits}
    return OutageList(
        tuple(sets), outages, int(required), listed, given == ALL, other_load_mw, band_pu, percent
    )


def _has_load_or_unit(system: System) -> Flags:
    """By node. An element that is not dispatched counts only if it has some power."""
    grid = system.grid
    nodes = [system.unit_node, grid.regulators.node]
    for table in grid.elements.values():
        nodes.append(table.node[np.hypot(table.p_mw, table.q_mvar) * table.scaling != 0])
    return np.isin(np.arange(grid.node_count), np.concatenate(nodes))


def _other_injections(net: Net, grid: Grid) -> tuple[Floats, Flags]:
    """By node, of the elements that can be no unit: their load in MW, and whether there is one."""
    load_mw, is_there = np.zeros(grid.node_count), np.zeros(grid.node_count, dtype=bool)
    for et in ("motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen"):
        if not len(table := net[et][flags(net[et], "in_service", True)]):
            continue
        if et == "motor":
            shaft_mw = numbers(table, "pn_mech_mw") * numbers(table, "loading_percent") / 100
            p_mw = 100 * shaft_mw / numbers(table, "efficiency_percent")
        elif et.endswith("ward"):
            p_mw = (numbers(table, "ps_mw") + numbers(table, "pz_mw")).clip(min=0)
        else:
            phases_mw = [numbers(table, f"p_{phase}_mw", 0.0) for phase in "abc"]
            p_mw = np.sum(phases_mw, axis=0) * (et == "asymmetric_load")
        node = grid.bus_node[net.bus.index.get_indexer(table["bus"])]
        is_live = node != NO_NODE
        np.add.at(load_mw, node[is_live], (p_mw * numbers(table, "scaling", 1.0))[is_live])
        is_there[node[is_live]] = True
    return load_mw, is_there


def check_one_slack_per_island(system: System, name: str) -> None:
    if (system.grid.regulators.is_slack & ~system.is_reference).any():
        problem = "an island has several ext_grids, whose shares of a change are not modelled"
        raise option_error(name, problem, "Make all but one of them gens")
