"""Writes a dispatch's set points to a net."""

import numpy as np
import pandas as pd

from ceed_pp.errors import Faults, warn
from ceed_pp.nets.reading import Net, check_is_net, unit_keys


def apply_set_points(net: Net, set_points: pd.DataFrame) -> None:
    check_is_net(net)
    faults = Faults()
    for et, element in unit_keys(set_points):
        if element not in net[et].index:
            remedy = "Apply it to the net that was dispatched"
            faults.add(et, element, None, "the net lacks this unit of the result", remedy)
    faults.raise_any()
    for et, rows in set_points.groupby("et"):
        _write(net[et], str(et), rows.set_index("element").drop(columns=["et", "bus"]))


def _write(table: pd.DataFrame, et: str, set_points: pd.DataFrame) -> None:
    if "scaling" in table.columns:
        powers = set_points[["p_mw", "q_mvar"]]
        is_muted = (table["scaling"][set_points.index] == 0) & (powers.fillna(0) != 0).any(axis=1)
        for element in set_points.index[is_muted]:
            warn(
                f"{et} {element} had scaling 0, which is set to 1 so "
                "that it can deliver its dispatch"
            )
            table.at[element, "scaling"] = 1.0
        scaling = table["scaling"][set_points.index]
        set_points[powers.columns] = powers.div(scaling.where(scaling != 0), axis=0)
    for column, values in set_points.items():
        if len(known := values.dropna()):
            table[column] = table[column].astype(np.float64)
            table.loc[known.index, str(column)] = known
