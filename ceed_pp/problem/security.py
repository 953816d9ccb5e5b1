"""What a dispatch must survive: a list of outages, and the limits that hold after one."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.common.outage_sets import ALL, BRANCH_TABLES, OutageSet, label_of
from ceed_pp.errors import Faults, option_error, some_of, warn
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net, check_numeric, numbers
from ceed_pp.network.units import UNCROSS
from ceed_pp.powerflow.outages import OutageModel, Outages

EMERGENCY_BAND = ("min_vm_pu_nminus1", "max_vm_pu_nminus1")
EMERGENCY_LOADING = "max_loading_percent_nminus1"


@dataclass(frozen=True)
class OutageList:
    sets: tuple[OutageSet, ...]
    outages: Outages
    required: int  # the first so many. "all" leaves out the others, which cut off a bus.
    bus_band_pu: Floats  # the emergency limits
    max_loading_percent: Floats  # likewise, by branch end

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
    model = OutageModel(system.grid)
    if given == ALL:
        sets = sorted(model.every_branch, key=model.cuts_off_a_bus)
        required = len(sets) - sum(map(model.cuts_off_a_bus, sets))
    else:
        required = len(sets := list(dict.fromkeys(given)))
    outages = model.outages(sets)
    if idle := [each for outage in sets for each in outage if not model.is_in_service(each)]:
        warn(f"{some_of(label_of((each,)) for each in idle)} is out of service before its outage")
    band = system.bus_band_pu.copy()
    for side, column in enumerate(EMERGENCY_BAND):
        check_numeric(net.bus, "bus", column, faults)
        band[:, side] = np.where(np.isnan(own := numbers(net.bus, column)), band[:, side], own)
    crossed = net.bus.index[band[:, 0] > band[:, 1]]
    faults.add_rows("bus", crossed, EMERGENCY_BAND[0], "it is above the upper limit", UNCROSS)
    ends = system.grid.ends
    percent = ends.max_loading_percent.copy()
    for et in BRANCH_TABLES:
        check_numeric(table := net[et], et, EMERGENCY_LOADING, faults)
        limit, remedy = numbers(table, EMERGENCY_LOADING), "Leave it empty for the normal limit"
        faults.add_rows(
            et, table.index[limit <= 0], EMERGENCY_LOADING, "it is not above zero", remedy
        )
        own = limit[table.index.get_indexer(ends.element[ends.et == et])]
        percent[ends.et == et] = np.where(np.isnan(own), percent[ends.et == et], own)
    faults.raise_any()
    return OutageList(tuple(sets), outages, required, band, percent)


def check_one_slack_per_island(system: System, name: str) -> None:
    if (system.grid.regulators.is_slack & ~system.is_reference).any():
        problem = "an island has several ext_grids, whose shares of a change are not modelled"
        raise option_error(name, problem, "Make all but one of them gens")
