"""pandapower's characteristic tables, which give a transformer or a shunt its data by step.

pandapower looks up one row for each of a net's tap tables. So transformers that share a table all
get the same row, whatever their taps. Those whose taps are dispatched get a copy of their own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.errors import Faults, some_of, warn
from ceed_pp.network.tables import Net, flags, numbers

TRANSFORMERS = ("trafo", "trafo3w")
ELEMENT_ID, TABLE_ID = "id_characteristic_table", "id_characteristic"
TAP_TABLE, SHUNT_TABLE = "trafo_characteristic_table", "shunt_characteristic_table"


class _Columns(NamedTuple):
    table: str
    flag: str
    step: str


_COLUMNS = dict.fromkeys(TRANSFORMERS, _Columns(TAP_TABLE, "tap_dependency_table", "tap_pos"))
_COLUMNS["shunt"] = _Columns(SHUNT_TABLE, "step_dependency_table", "step")


def is_tabulated(table: pd.DataFrame, et: str) -> Flags:
    return flags(table, _COLUMNS[et].flag, False)


def characteristics(net: Net, et: str) -> Iterator[tuple[int, pd.DataFrame]]:
    """For each element that has one: its position in its table, and its rows."""
    if not (positions := np.flatnonzero(is_tabulated(net[et], et)).tolist()):
        return
    table, ids = net.get(_COLUMNS[et].table, pd.DataFrame()), numbers(net[et], ELEMENT_ID)
    for position in positions:
        yield position, table[numbers(table, TABLE_ID) == ids[position]]


def check_stored_steps(net: Net, faults: Faults) -> None:
    """Without a row, pandapower makes up a transformer's data, and mixes up the shunts."""
    for et, (name, flag, column) in _COLUMNS.items():
        if not len(net[et]):
            continue
        steps, in_service = numbers(net[et], column), flags(net[et], "in_service", True)
        for position, rows in characteristics(net, et):
            count = np.count_nonzero(numbers(rows, "step") == steps[position])
            if count == 0 and (et == "shunt" or in_service[position]):
                problem = f"net.{name} has no row for step {steps[position]:g} of its {ELEMENT_ID}"
                remedy = f"Add the row, or set {flag} to False"
                faults.add(et, net[et].index[position], column, problem, remedy)


def _sharing(table: pd.DataFrame, et: str) -> Flags:
    """The transformers that share a tap table with one at another step."""
    ids = np.where(is_tabulated(table, et), numbers(table, ELEMENT_ID), np.nan)
    if np.isnan(ids).all():
        return np.zeros(len(table), dtype=bool)
    steps = pd.Series(numbers(table, "tap_pos")).groupby(ids)
    return (steps.transform("nunique") > 1).to_numpy()


def sharing_tap_tables(net: Net) -> str:
    """Those transformers for a message, or nothing."""
    return some_of(
        f"{et} {element}" for et in TRANSFORMERS for element in net[et].index[_sharing(net[et], et)]
    )


def warn_of_shared_tap_tables(net: Net) -> None:
    if names := sharing_tap_tables(net):
        warn(
            f"{names} share a tap table, and stand at different steps. pandapower gives them all "
            f"the row of one step, and so do we unless taps are dispatched. Give each its own "
            f"{ELEMENT_ID}"
        )


def separate_tap_tables(net: Net) -> None:
    """Gives each of those transformers a copy of its table. No DataFrame is written to."""
    for et in TRANSFORMERS:
        if not (is_sharing := _sharing(net[et], et)).any():
            continue
        table, ids = net[TAP_TABLE], numbers(net[et], ELEMENT_ID)
        new_ids = int(np.nanmax(numbers(table, TABLE_ID))) + 1 + np.arange(is_sharing.sum())
        by_id = table.groupby(numbers(table, TABLE_ID)).indices
        rows = [by_id.get(table_id, np.zeros(0, dtype=np.int64)) for table_id in ids[is_sharing]]
        copies = table.iloc[np.concatenate(rows)].copy()
        copies[TABLE_ID] = new_ids.repeat([len(copied) for copied in rows])
        net[TAP_TABLE] = pd.concat([table, copies], ignore_index=True)
        net[et] = net[et].copy()
        net[et].loc[is_sharing, ELEMENT_ID] = new_ids


def tabulated_band(net: Net, et: str, band: Floats) -> Floats:
    """`band` has each element's lowest and highest step. A table narrows it to those it has."""
    band = band.copy()
    for position, rows in characteristics(net, et):
        steps, (low, high) = numbers(rows, "step"), band[position]
        steps = steps[(low <= steps) & (steps <= high) & (steps % 1 == 0)]
        band[position] = (steps.min(), steps.max()) if len(steps) else np.nan
    return band
