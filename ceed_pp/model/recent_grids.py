"""read_grid: a net's model, built anew only if the net has changed."""

import pickle
from collections import deque

import pandas as pd

from ceed_pp.errors import some_of, warn
from ceed_pp.model.adapter import build_grid
from ceed_pp.model.grid import NO_NODE, Grid
from ceed_pp.nets.reading import Net, flags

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
