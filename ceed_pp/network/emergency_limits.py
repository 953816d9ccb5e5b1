"""The limits that hold after an outage. An empty cell means the normal limit."""

import re

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats
from ceed_pp.common.outage_sets import BRANCH_TABLES
from ceed_pp.errors import Faults, warn
from ceed_pp.network.columns import UNIT_TABLES
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net, check_numeric, numbers
from ceed_pp.network.units import UNCROSS

# Each limit has two spellings. The second is that of pandapower's `get_element_limits`.
MIN_VM = ("min_vm_pu_nminus1", "min_vm_nminus1_pu")
MAX_VM = ("max_vm_pu_nminus1", "max_vm_nminus1_pu")
MAX_LOADING = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")
_MEANS_AFTER_OUTAGE = re.compile(r"n_?minus_?(1|one)|(^|_)n[-_]?1(_|$)|emergency", re.IGNORECASE)


def read_emergency_limits(net: Net, system: System, faults: Faults) -> tuple[Floats, Floats]:
    """(each bus's voltage band in pu, each branch end's largest loading in percent)."""
    _warn_of_other_spellings(net)
    given = np.column_stack(
        [_limit(net.bus, "bus", spellings, faults) for spellings in (MIN_VM, MAX_VM)]
    )
    band_pu = np.where(np.isnan(given), system.bus_band_pu, given)
    crossed = net.bus.index[band_pu[:, 0] > band_pu[:, 1]]
    problem = "its lower limit after an outage is above the upper one"
    faults.add_rows("bus", crossed, _in_use(net.bus, (*MIN_VM, *MAX_VM)), problem, UNCROSS)

    ends = system.grid.ends
    percent = ends.max_loading_percent.copy()
    for et in BRANCH_TABLES:
        table, is_here = net[et], ends.et == et
        limit, column = _limit(table, et, MAX_LOADING, faults), _in_use(table, MAX_LOADING)
        remedy = "Leave it empty for the normal limit"
        faults.add_rows(et, table.index[limit <= 0], column, "it is not above zero", remedy)
        by_end = limit[table.index.get_indexer(ends.element[is_here])]
        percent[is_here] = np.where(np.isnan(by_end), percent[is_here], by_end)
    return band_pu, percent


def _limit(table: pd.DataFrame, et: str, spellings: tuple[str, str], faults: Faults) -> Floats:
    for column in spellings:
        check_numeric(table, et, column, faults)
    first, second = (numbers(table, column) for column in spellings)
    differing = table.index[(first < second) | (first > second)]
    problem = f"it differs from {spellings[1]}, which is the same limit"
    faults.add_rows(et, differing, spellings[0], problem, "Empty one of them")
    return np.fmin(first, second)


def _in_use(table: pd.DataFrame, spellings: tuple[str, ...]) -> str | None:
    return next((column for column in spellings if column in table.columns), None)


def _warn_of_other_spellings(net: Net) -> None:
    known = {"bus": (*MIN_VM, *MAX_VM), **dict.fromkeys(BRANCH_TABLES, MAX_LOADING)}
    for et in (*known, *UNIT_TABLES):
        for column in map(str, net[et].columns):
            if _MEANS_AFTER_OUTAGE.search(column) and column not in known.get(et, ()):
                read = f"only {', '.join(known[et])} are" if et in known else "none is"
                warn(f"{et}, column {column} has no effect: as emergency limits, {read} read there")
