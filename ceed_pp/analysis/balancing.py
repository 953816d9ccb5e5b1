"""How a dispatch answers wind that differs from its schedule."""

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.model.system import System


def balanced_states(
    system: System, planned: Floats, delivered_mw: Floats, by_headroom: bool
) -> Floats:
    """The planned state with each row of the farms' outputs. The slack takes what is left open."""
    is_wind = system.units.is_wind
    states = np.tile(planned, (len(delivered_mw), 1))
    states[:, np.flatnonzero(is_wind)] = delivered_mw
    if not by_headroom:
        return states
    for island in np.unique(system.unit_island[is_wind]):
        is_here = system.unit_island == island
        farms = np.flatnonzero(is_here & is_wind)
        thermal = np.flatnonzero(is_here & ~is_wind & (system.units.sign > 0))
        lacking_mw = (planned[farms] - states[:, farms]).sum(axis=1, keepdims=True)
        down_mw, up_mw = (system.likely_window_mw[thermal] - planned[thermal, None]).T
        room_mw = np.where(lacking_mw > 0, up_mw.clip(min=0), down_mw.clip(max=0))
        total_mw = room_mw.sum(axis=1, keepdims=True)
        used = np.divide(lacking_mw, total_mw, out=np.zeros_like(total_mw), where=total_mw != 0)
        states[:, thermal] += room_mw * used.clip(0, 1)
    return states
