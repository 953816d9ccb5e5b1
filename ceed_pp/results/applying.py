"""Writes a dispatch's set points to a net."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ceed_pp.errors import Faults, warn
from ceed_pp.nets.reading import Net, check_is_net, unit_keys

if TYPE_CHECKING:
    from ceed_pp.results.result import DispatchResult

SAME_MVA, SAME_PU, SAME_PERCENT = 1e-3, 1e-5, 1e-2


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


def warn_of_stored_options(net: Net, result: "DispatchResult") -> None:
    """Any option in `net.user_pf_options` may change what runpp does, so runpp is asked."""
    stored = dict(net.user_pf_options)
    if result.buses["vm_pu"].isna().all() or _runpp_shows(result, net, stored):
        return
    culprits = [
        name
        for name in stored
        if _runpp_shows(result, net, {key: stored[key] for key in stored if key != name})
    ]
    names = ", ".join(f"{name}={stored[name]!r}" for name in culprits or stored)
    warn(f"with the stored option {names}, a plain runpp does not show this dispatch")


def _runpp_shows(result: "DispatchResult", net: Net, options: dict[str, Any]) -> bool:
    import pandapower  # a study's workers do without it

    net = copy.deepcopy(net)
    net.user_pf_options = options
    try:
        pandapower.runpp(net, numba=False, lightsim2grid=False)
    except Exception:  # an option can make it fail in any way
        return False

    def agrees(table: pd.DataFrame, column: str, tolerance: float) -> bool:
        own = table[[column in net[f"res_{et}"] for et in table["et"]]]
        shown = [net[f"res_{et}"][column].get(element, np.nan) for et, element in unit_keys(own)]
        return bool(np.allclose(shown, own[column], rtol=0, atol=tolerance, equal_nan=True))

    vm_pu = net.res_bus["vm_pu"].reindex(result.buses.index)
    is_by_current = result.options.get("branch_limit") != "power"
    return (
        np.allclose(vm_pu, result.buses["vm_pu"], rtol=0, atol=SAME_PU, equal_nan=True)
        and all(agrees(result.units, column, SAME_MVA) for column in ("p_mw", "q_mvar"))
        and (not is_by_current or agrees(result.branches, "loading_percent", SAME_PERCENT))
    )
