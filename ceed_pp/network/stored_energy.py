"""The energy in stores: their efficiencies, and overruns where no rule keeps it in range."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.errors import some_of
from ceed_pp.network.columns import EFFICIENCIES, EFFICIENCY
from ceed_pp.network.tables import Net, numbers

TOLERANCE_MWH = 1e-4


def efficiencies(stores: pd.DataFrame) -> Floats:
    """Shape (2, stores): of charging and of discharging.

    SimBench's column stands in for both. Despite its name it holds shares such as 0.95.
    """
    shared = numbers(stores, EFFICIENCY, 1.0)
    shared = np.where(shared > 1, shared / 100, shared)
    given = np.array([numbers(stores, column) for column in EFFICIENCIES])
    return np.where(np.isnan(given), shared, given)


def energy_overruns(net: Net, chosen: Flags, p_mw: Floats, duration_h: Floats) -> Iterator[str]:
    """Sentences on the chosen rows of net.storage that deliver or take more than they can.

    `p_mw` has shape (periods, chosen stores), in time order, and counts charging as positive. A
    store without `soc_percent` starts with the least energy that covers its discharge.
    """
    stores = net.storage[chosen]
    charging, discharging = efficiencies(stores).clip(1e-9, 1)
    gain_mwh = p_mw * np.where(p_mw > 0, charging, 1 / discharging) * duration_h[:, None]
    change_mwh = np.cumsum(gain_mwh, axis=0)
    fall_mwh, rise_mwh = -change_mwh.min(axis=0, initial=0), change_mwh.max(axis=0, initial=0)
    least_mwh, most_mwh = numbers(stores, "min_e_mwh", 0.0), numbers(stores, "max_e_mwh")
    first_mwh = numbers(stores, "soc_percent") / 100 * most_mwh
    first_mwh = np.where(np.isnan(first_mwh), np.fmin(least_mwh + fall_mwh, most_mwh), first_mwh)
    for what, moved_mwh, room_mwh in (
        ("delivers up to {:.6g} MWh that it does not hold", fall_mwh, first_mwh - least_mwh),
        ("takes up to {:.6g} MWh that it has no room for", rise_mwh, most_mwh - first_mwh),
    ):
        excess_mwh = moved_mwh - room_mwh.clip(min=0)
        if (is_over := excess_mwh > TOLERANCE_MWH).any():
            names = some_of(stores.index[is_over])
            yield f"storage {names} {what.format(excess_mwh[is_over].max())}"
