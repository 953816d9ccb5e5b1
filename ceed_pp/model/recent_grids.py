"""read_grid: a net's model, built anew only if the net has changed."""

import pickle
from collections import deque

import numpy as np
import pandas as pd

from ceed_pp.errors import some_of, warn
from ceed_pp.model.adapter import build_grid
from ceed_pp.model.grid import NO_NODE, Grid
from ceed_pp.nets.reading import Net, flags, numbers

LOAD_SHARES = [f"const_{kind}_{power}_percent" for power in "pq" for kind in "iz"]

# pandapower takes longer to build a small model than the swarm takes to search it, and users
# dispatch one net many times. So the last few models are kept, each with the data it came from.
_recent: deque[tuple[bytes, Grid]] = deque(maxlen=3)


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
    _warn_of_unsupplied(net, grid)
    _warn_of_averaged_loads(net, grid)
    return grid


def _content(net: Net, enforce_q_lims: bool) -> bytes | None:
    """All that the model can depend on, byte for byte; None if the net holds odd objects."""
    data = {
        name: value
        for name, value in net.items()
        if not name.startswith(("_", "res_", "std_types"))
        and not (isinstance(value, pd.DataFrame) and not len(value.index))
    }
    try:
        return pickle.dumps((data, enforce_q_lims))
    except Exception:  # a user's own objects can fail in any way, and only cost the shortcut
        return None


def _warn_of_unsupplied(net: Net, grid: Grid) -> None:
    for et, elements in grid.elements.items():
        cut_off = flags(net[et], "in_service", True) & (elements.node == NO_NODE)
        if cut_off.any():
            p_mw = (elements.p_mw * elements.scaling)[cut_off].sum()
            state = "is unsupplied" if et == "load" else "is left out"
            warn(
                f"{et} {some_of(elements.index[cut_off])} ({p_mw:.6g} MW) {state}: "
                "its bus is out of service or has no path to a slack"
            )


def _warn_of_averaged_loads(net: Net, grid: Grid) -> None:
    """pandapower gives all demand at a bus, less its sgens, the plain mean of its loads' shares."""
    if not grid.load_shares.any():
        return
    loads = grid.elements["load"]
    is_live = loads.node != NO_NODE
    own_shares = np.column_stack([numbers(net.load, name, 0.0) for name in LOAD_SHARES]) / 100
    own_mva = np.column_stack([loads.p_mw, loads.q_mvar]) * loads.scaling[:, None]
    stated_mva = np.zeros(grid.load_shares.shape)
    np.add.at(stated_mva, loads.node[is_live], (own_shares * own_mva.repeat(2, axis=1))[is_live])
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
