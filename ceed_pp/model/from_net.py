"""Turns a net into a validated System, or reports everything that is wrong with it."""

from dataclasses import replace

import numpy as np

from ceed_pp.errors import Faults, some_of, warn
from ceed_pp.model.adapter import read_grid
from ceed_pp.model.grid import Grid
from ceed_pp.model.grid_checks import check_grid, check_is_net
from ceed_pp.model.reading import Net, flags, numbers
from ceed_pp.model.roster import Roster
from ceed_pp.model.system import System
from ceed_pp.model.units import read_units, report_crossed


def read_system(net: Net, faults: Faults) -> tuple[System, Roster]:
    """Adds the net's faults to `faults`, and raises them all only if no grid can be built."""
    check_is_net(net)
    grid_faults = Faults()
    check_grid(net, grid_faults)
    faults.extend(grid_faults)
    grid = None if grid_faults else read_grid(net)
    roster = Roster.of(net, grid)
    units = read_units(roster, faults)
    unit_band_pu = np.column_stack(
        [roster.column("min_vm_pu", -np.inf), roster.column("max_vm_pu", np.inf)]
    )
    report_crossed(roster, unit_band_pu, "min_vm_pu", "max_vm_pu", faults)
    bus_band_pu = np.column_stack(
        [numbers(net.bus, "min_vm_pu", -np.inf), numbers(net.bus, "max_vm_pu", np.inf)]
    )
    _check_network_limits(net, bus_band_pu, faults)
    if grid is None:
        faults.raise_any()
    assert grid is not None
    _warn_of_runpp_differences(net, grid)
    unit_node = roster.nodes(grid)
    return System(_as_runpp_reports(grid), units, bus_band_pu, unit_band_pu, unit_node), roster


def _as_runpp_reports(grid: Grid) -> Grid:
    """Where the flow finds a power, runpp reports it as if the demand there were that at 1 pu."""
    if not grid.load_shares.any():
        return grid
    shares = grid.load_shares.copy()
    regulators = grid.regulators
    shares[regulators.node[regulators.is_slack], :2] = shares[regulators.node, 2:] = 0.0
    return replace(grid, load_shares=shares)


def _check_network_limits(net: Net, bus_band_pu: np.ndarray, faults: Faults) -> None:
    crossed = net.bus.index[bus_band_pu[:, 0] > bus_band_pu[:, 1]]
    faults.add_rows(
        "bus", crossed, "min_vm_pu", "it is above max_vm_pu", "Correct one of them, or swap them"
    )
    for et, column in (
        *((et, "max_loading_percent") for et in ("line", "trafo", "trafo3w")),
        ("line", "max_i_ka"),
    ):
        if len(net[et]):
            negative = net[et].index[numbers(net[et], column) < 0]
            faults.add_rows(
                et, negative, column, "it is negative", "Give a limit, or leave it empty for none"
            )


def _warn_of_runpp_differences(net: Net, grid: Grid) -> None:
    if net.get("user_pf_options", {}).get("distributed_slack"):
        warn(
            "a dispatch sets every unit's output, so the stored option "
            "distributed_slack is not applied"
        )
    for et in ("gen", "sgen"):
        if (has_curve := flags(net[et], "reactive_capability_curve", False)).any():
            warn(
                f"{et} {some_of(net[et].index[has_curve])}: min_q_mvar and "
                "max_q_mvar apply, not the capability curve"
            )
    regulators = grid.regulators
    shared = regulators.is_slack & (regulators.total_on_node(regulators.is_slack) > 1)
    if shared.any():
        names = [
            f"{et} {element}"
            for et, element in zip(regulators.et[shared], regulators.element[shared], strict=True)
        ]
        warn(
            f"{some_of(names)} are slacks on one bus: runpp will split their total by its own rule"
        )
