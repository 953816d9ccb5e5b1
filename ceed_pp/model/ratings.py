"""What 100 % loading means at each end of a branch, as pandapower's results define it."""

import numpy as np
import pandas as pd

from ceed_pp.arrays import Floats
from ceed_pp.nets.reading import numbers


def branch_ratings(et: str, table: pd.DataFrame, end_kv: Floats) -> tuple[Floats, Floats, Floats]:
    """(rated current as MVA at nominal voltage, rated MVA, loading limit in percent).

    Each has the shape of `end_kv`, which is (branches, 2). A three-winding transformer is three
    branches: all hv windings, then all mv, then all lv. No rating or no limit is infinity.
    """
    derating = (numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0))[:, None]
    percent = numbers(table, "max_loading_percent", 100.0 if et == "impedance" else np.inf)
    rated_kv = end_kv
    if et == "line":
        rated_mva = numbers(table, "max_i_ka")[:, None] * np.sqrt(3) * end_kv * derating
    elif et == "trafo":
        rated_mva = numbers(table, "sn_mva")[:, None] * derating
        rated_kv = np.column_stack([numbers(table, "vn_hv_kv"), numbers(table, "vn_lv_kv")])
    elif et == "trafo3w":
        sides = ("hv", "mv", "lv")
        rated_mva = np.concatenate([numbers(table, f"sn_{side}_mva") for side in sides])[:, None]
        rated_kv = np.concatenate([numbers(table, f"vn_{side}_kv") for side in sides])[:, None]
        is_outer_end = np.repeat([[True, False], [False, True], [False, True]], len(table), axis=0)
        rated_mva = np.where(is_outer_end, rated_mva, np.inf)
        percent = np.tile(percent, 3)
    elif et == "impedance":
        rated_mva = numbers(table, "sn_mva")[:, None]
    else:
        rated_mva = np.full(end_kv.shape, np.inf)

    def or_unlimited(values: Floats) -> Floats:
        """runopp reads a rating or a limit of zero as none."""
        return np.broadcast_to(np.where(values > 0, values, np.inf), end_kv.shape)

    by_current = rated_mva * end_kv / rated_kv
    return or_unlimited(by_current), or_unlimited(rated_mva), or_unlimited(percent[:, None])
