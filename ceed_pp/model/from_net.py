"""Turns a net into a validated System, or reports everything that is wrong with it."""

from dataclasses import replace

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.errors import Faults, some_of, warn
from ceed_pp.model.angle_limits import check_angle_limits, read_angle_limits
from ceed_pp.model.grid import Grid
from ceed_pp.model.grid_checks import check_grid
from ceed_pp.model.recent_grids import read_grid
from ceed_pp.model.system import System
from ceed_pp.model.unit_limits import UNCROSS, read_band
from ceed_pp.model.units import read_units
from ceed_pp.nets.reading import Net, check_is_net, numbers
from ceed_pp.nets.roster import Roster


def read_system(net: Net, faults: Faults) -> tuple[System, Roster]:
    """Adds the net's faults to `faults`, and raises them all only if no grid can be built."""
    check_is_net(net)
    known = len(faults)
    check_grid(net, faults)
    grid = read_grid(net) if len(faults) == known else None
    roster = grid.roster(net) if grid else Roster.of(net)
    units = read_units(roster, faults)
    unit_band_pu = read_band(roster, "min_vm_pu", "max_vm_pu", faults)
    bus_band_pu = _read_bus_band(net, faults)
    _check_branch_limits(net, faults)
    check_angle_limits(net, faults)
    if grid is None:
        raise faults.as_error()
    _warn_of_runpp_differences(net, grid)
    unit_node = grid.unit_nodes(roster)
    angle_limits = read_angle_limits(net, grid)
    grid = _as_runpp_reports(grid)
    return System(grid, units, bus_band_pu, unit_band_pu, unit_node, angle_limits), roster


def _as_runpp_reports(grid: Grid) -> Grid:
    """Where the flow finds a power, runpp reports it as if the demand there were that at 1 pu."""
    if not grid.load_shares.any():
        return grid
    shares = grid.load_shares.copy()
    regulators = grid.regulators
    shares[regulators.node[regulators.is_slack], :2] = shares[regulators.node, 2:] = 0.0
    return replace(grid, load_shares=shares)


def _read_bus_band(net: Net, faults: Faults) -> Floats:
    low, high = numbers(net.bus, "min_vm_pu", -np.inf), numbers(net.bus, "max_vm_pu", np.inf)
    crossed = net.bus.index.to_numpy()[low > high]
    faults.add_rows("bus", crossed, "min_vm_pu", "it is above max_vm_pu", UNCROSS)
    return np.column_stack([low, high])


def _check_branch_limits(net: Net, faults: Faults) -> None:
    limits = [(et, "max_loading_percent") for et in ("line", "trafo", "trafo3w")]
    for et, column in (*limits, ("line", "max_i_ka")):
        negative = net[et].index.to_numpy()[numbers(net[et], column) < 0]
        remedy = "Give a limit, or leave it empty for none"
        faults.add_rows(et, negative, column, "it is negative", remedy)


def _warn_of_runpp_differences(net: Net, grid: Grid) -> None:
    if net.get("user_pf_options", {}).get("distributed_slack"):
        warn(
            "a dispatch sets every unit's output, so the stored option "
            "distributed_slack is not applied"
        )
    regulators = grid.regulators
    shared = regulators.is_slack & (regulators.total_on_node(regulators.is_slack) > 1)
    if shared.any():
        names = some_of(map(regulators.label, np.flatnonzero(shared)))
        warn(f"{names} are slacks on one bus: runpp will split their total by its own rule")
