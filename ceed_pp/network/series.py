"""The powers that a net's time series are factors on: SimBench's, and those of `scaling`."""

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats
from ceed_pp.network.columns import SERIES, SERIES_BASE
from ceed_pp.network.controllers import series_controllers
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


def has_stored_series(net: Net) -> bool:
    return has_series(net) or any(series_controllers(net))


def series_base(table: pd.DataFrame, column: str) -> Floats:
    kept = numbers(table, SERIES_BASE[column])
    return np.where(np.isnan(kept), numbers(table, column), kept)


def keep_series_base(net: Net) -> list[tuple[str, str, Floats]]:
    """Call it before the stored powers change. Returns each table and column with its base."""
    if not has_stored_series(net):
        return []
    bases = [(et, column, series_base(net[et], column)) for et, column in SERIES_OF]
    for et, column, base in bases:
        net[et][SERIES_BASE[column]] = base
    return bases
