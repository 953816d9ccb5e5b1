"""Reads a net into a checked Grid or System, or reports everything that is wrong with it."""

import pickle
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats
from ceed_pp.common.outage_sets import BRANCH_TABLES
from ceed_pp.errors import Faults, some_of, warn
from ceed_pp.network.adapter import build_grid
from ceed_pp.network.angle_limits import check_angle_limits, read_angle_limits
from ceed_pp.network.assumptions import assumed_limits
from ceed_pp.network.columns import HOLD_ANGLE, SERIES, UNIT_TABLES
from ceed_pp.network.controllers import active_controllers
from ceed_pp.network.controls import read_adjustable
from ceed_pp.network.conversion_faults import find_corrections
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.network.grid_checks import check_grid
from ceed_pp.network.step_tables import warn_of_shared_tap_tables
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net, check_is_net, flags, numbers
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.network.units import UNCROSS, read_band, read_units

LOAD_SHARES = [f"const_{kind}_{power}_percent" for power in "pq" for kind in "iz"]

# pandapower takes longer to build a small model than the swarm takes to search it, and users
# dispatch one net many times. So the last few models are kept, each with the data it came from.
_recent: deque[tuple[bytes, Grid]] = deque(maxlen=3)


def read_system(
    net: Net, faults: Faults, priced: tuple[str, ...] = UNIT_TABLES, needs_limits: bool = True
) -> tuple[System, UnitTable]:
    """Adds the net's faults to `faults`, and raises them all only if no grid can be built."""
    check_is_net(net)
    known = len(faults)
    check_grid(net, faults)
    grid = read_grid(net) if len(faults) == known else None
    unit_table = grid.unit_table(net) if grid else UnitTable.of(net)
    units = read_units(unit_table, faults, priced, needs_limits)
    unit_band_pu = read_band(unit_table, "min_vm_pu", "max_vm_pu", faults)
    bus_band_pu = _read_bus_band(net, faults)
    _check_branch_limits(net, faults)
    check_angle_limits(net, faults)
    if grid is None:
        raise faults.as_error()
    _warn_of_runpp_differences(net, grid)
    hold_angle = np.full(len(grid.regulators.node), np.nan)
    of_ext_grids = unit_table.column(HOLD_ANGLE)[unit_table.et == "ext_grid"]
    hold_angle[grid.regulators.et == "ext_grid"] = of_ext_grids
    system = System(
        grid=_as_runpp_reports(grid),
        units=units,
        bus_band_pu=bus_band_pu,
        unit_band_pu=unit_band_pu,
        unit_node=grid.unit_nodes(unit_table),
        angle_limits=read_angle_limits(net, grid),
        hold_angle=hold_angle,
        adjustable=read_adjustable(net, grid),
        conversion_faults=tuple(dict.fromkeys(found.kind for found in find_corrections(net))),
        controllers=active_controllers(net),
        ignored_options=_ignored_options(net),
        unsupplied=tuple(_unsupplied(net, grid)),
        assumed_limits=assumed_limits(net),
    )
    return system, unit_table


def _ignored_options(net: Net) -> tuple[str, ...]:
    """Those with which runpp or run_contingency would give other results than we do."""
    stored = net.get("user_pf_options", {})
    names = ("enforce_q_lims", "enforce_p_lims", "distributed_slack")
    for_screens = [name for name in ("pf_options", "pf_options_nminus1") if stored.get(name)]
    groups = [stored, *(stored[name] for name in for_screens)]
    ignored = [name for name in names if any(group.get(name) for group in groups)]
    if stored.get("trafo_loading") == "power":
        ignored.append("trafo_loading")
    return (*ignored, *for_screens)


def _as_runpp_reports(grid: Grid) -> Grid:
    """runpp reports a slack's P as if the demand at its bus were that at 1 pu."""
    if not grid.load_shares.any():
        return grid
    shares = grid.load_shares.copy()
    regulators = grid.regulators
    shares[regulators.node[regulators.is_slack], :2] = 0.0
    return replace(grid, load_shares=shares)


def _read_bus_band(net: Net, faults: Faults) -> Floats:
    low, high = numbers(net.bus, "min_vm_pu", -np.inf), numbers(net.bus, "max_vm_pu", np.inf)
    crossed = net.bus.index.to_numpy()[low > high]
    faults.add_rows("bus", crossed, "min_vm_pu", "it is above max_vm_pu", UNCROSS)
    return np.column_stack([low, high])


def _check_branch_limits(net: Net, faults: Faults) -> None:
    limits = [(et, "max_loading_percent") for et in BRANCH_TABLES]
    for et, column in (*limits, ("line", "max_i_ka")):
        negative = net[et].index.to_numpy()[numbers(net[et], column) < 0]
        remedy = "Give a limit, or leave it empty for none"
        faults.add_rows(et, negative, column, "it is negative", remedy)


def _warn_of_runpp_differences(net: Net, grid: Grid) -> None:
    if net.get("user_pf_options", {}).get("distributed_slack"):
        warn(
            "a dispatch sets every unit's output, so the stored option "
            "distributed_slack is not applied. For outages, OutageResponse has such an option"
        )
    regulators = grid.regulators
    shared = regulators.is_slack & (regulators.total_on_node(regulators.is_slack) > 1)
    if shared.any():
        names = some_of(map(regulators.label, np.flatnonzero(shared)))
        warn(f"{names} are slacks on one bus: runpp will split their total by its own rule")


def read_grid(net: Net, enforce_q_lims: bool = False) -> Grid:
    """The model of a net that has passed `check_grid`. The net is not changed."""
    if net.get("user_pf_options", {}).get("enforce_p_lims"):
        warn("the stored option enforce_p_lims is not applied: powers are taken as given")
    content = _content(net, enforce_q_lims)
    grid = next((grid for known, grid in list(_recent) if known == content), None)
    if grid is None:
        grid = build_grid(net, enforce_q_lims)
        if content is not None:
            _recent.appendleft((content, grid))
    for sentence in _unsupplied(net, grid):
        warn(sentence)
    _warn_of_averaged_loads(net, grid)
    warn_of_shared_tap_tables(net)
    return grid


def _content(net: Net, enforce_q_lims: bool) -> bytes | None:
    """All that the model can depend on, byte for byte; None if the net holds odd objects."""
    data = {
        name: value
        for name, value in net.items()
        if not name.startswith(("_", "res_", "std_types", "controller", SERIES))
        and not (isinstance(value, pd.DataFrame) and not len(value.index))
    }
    try:
        return pickle.dumps((data, enforce_q_lims))
    except Exception:  # a user's own objects can fail in any way, and only cost the shortcut
        return None


def _unsupplied(net: Net, grid: Grid) -> Iterator[str]:
    for et, elements in grid.elements.items():
        cut_off = flags(net[et], "in_service", True) & (elements.node == NO_NODE)
        if cut_off.any():
            p_mw = (elements.p_mw * elements.scaling)[cut_off].sum()
            state = "is unsupplied" if et == "load" else "is left out"
            yield (
                f"{et} {some_of(elements.index[cut_off])} ({p_mw:.6g} MW) {state}: "
                "its bus is out of service or has no path to a slack"
            )


def _warn_of_averaged_loads(net: Net, grid: Grid) -> None:
    """pandapower gives all demand at a bus, less its sgens, the plain mean of its loads' shares."""
    if not grid.load_shares.any():
        return
    loads = grid.elements["load"]
    is_live = loads.node != NO_NODE
    shares = np.column_stack([numbers(net.load, name, 0.0) for name in LOAD_SHARES]) / 100
    load_mva = np.column_stack([loads.p_mw, loads.q_mvar]) * loads.scaling[:, None]
    stated_mva = np.zeros(grid.load_shares.shape)
    np.add.at(stated_mva, loads.node[is_live], (shares * load_mva.repeat(2, axis=1))[is_live])
    total_mva = np.column_stack([grid.demand_mva.real, grid.demand_mva.imag])
    modelled_mva = grid.load_shares * total_mva.repeat(2, axis=1)
    is_moved = np.count_nonzero(~np.isclose(modelled_mva, stated_mva), axis=1) > 0
    for et in ("sgen", "storage"):  # they may be idle now, and run in a dispatch
        nodes = grid.elements[et].node[grid.elements[et].node != NO_NODE]
        is_moved[nodes] |= grid.load_shares[nodes].any(axis=1)
    if is_moved.any():
        warn(
            f"bus {some_of(grid.buses_at(np.flatnonzero(is_moved)))}: as in runpp, the plain mean "
            "of the voltage-dependent loads' percentages applies to all loads and sgens there, "
            "which moves the bus's demand. Give them equal percentages, or buses of their own"
        )
