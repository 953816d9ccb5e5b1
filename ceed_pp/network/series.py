"""The powers that the factors in SimBench's `net.profiles` apply to."""

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats
from ceed_pp.network.columns import SERIES, SERIES_BASE
from ceed_pp.network.tables import Net, numbers

# For each column that has series: the tables of net.profiles, and the ending of the series' names.
SERIES_OF = {
    ("load", "p_mw"): (("load",), "_pload"),
    ("load", "q_mvar"): (("load",), "_qload"),
    ("sgen", "p_mw"): (("powerplants", "renewables"), ""),
    ("gen", "p_mw"): (("powerplants", "renewables"), ""),
    ("storage", "p_mw"): (("storage",), ""),
}


def has_series(net: Net) -> bool:
    return isinstance(net.get(SERIES), dict) and bool(net[SERIES])


def series_base(table: pd.DataFrame, column: str) -> Floats:
    kept = numbers(table, SERIES_BASE[column])
    return np.where(np.isnan(kept), numbers(table, column), kept)


def keep_series_base(net: Net) -> list[tuple[str, str, Floats]]:
    """Call it before the stored powers change. Returns each table and column with its base."""
    bases = [(et, name, series_base(net[et], name)) for et, name in SERIES_OF if has_series(net)]
    for et, column, base in bases:
        net[et][SERIES_BASE[column]] = base
    return bases
