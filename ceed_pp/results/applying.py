"""Writes a dispatch to a net: its set points, and the result tables that show it."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags
from ceed_pp.errors import Faults, warn
from ceed_pp.network.columns import REGULATOR_TABLES, SERIES
from ceed_pp.network.series import keep_series_base
from ceed_pp.network.step_tables import TAP_TABLE, separate_tap_tables, sharing_tap_tables
from ceed_pp.network.tables import Net, check_is_net, unit_keys

SAME_MVA, SAME_PU, SAME_PERCENT = 1e-3, 1e-5, 1e-2
# Stored options that let runpp depart from the set points, or report in other terms.
_DEPARTING = ("enforce_q_lims", "enforce_p_lims", "distributed_slack", "trafo_loading")

Tables = Any  # with a result's `units`, `buses` and `branches`


def set_point_table(units: pd.DataFrame, is_steered: Flags) -> pd.DataFrame:
    """Of the units' P, Q, voltage and angle, those that a load flow is given."""
    is_regulating = units["et"].isin(REGULATOR_TABLES)
    return units[["et", "element", "bus"]].assign(
        p_mw=units["p_mw"].where(units["et"] != "ext_grid"),
        q_mvar=units["q_mvar"].where(~is_regulating),
        vm_pu=units["vm_pu"].where(is_regulating),
        va_degree=units["va_degree"].where(is_steered),
    )


def apply_set_points(net: Net, set_points: pd.DataFrame, cells: pd.DataFrame) -> None:
    """`cells` has a row for each further value: et, element, column and value."""
    check_is_net(net)
    faults = Faults()
    for et, element in unit_keys(set_points) + (unit_keys(cells) if len(cells) else []):
        if element not in net[et].index:
            remedy = "Apply it to the net that was dispatched"
            faults.add(et, element, None, "the net lacks this element of the result", remedy)
    faults.raise_any()
    keep_series_base(net)
    for et, rows in set_points.groupby("et"):
        _write(net[et], str(et), rows.set_index("element").drop(columns=["et", "bus"]))
    for (et, column), group in cells.groupby(["et", "column"]) if len(cells) else ():
        table = net[et]
        if column in table and table[column].dtype.kind in "iu" and (group["value"] % 1).any():
            table[column] = table[column].astype(np.float64)
        table.loc[group["element"].to_numpy(), column] = group["value"].to_numpy()
    if len(cells) and (cells["column"] == "tap_pos").any() and (names := sharing_tap_tables(net)):
        separate_tap_tables(net)
        warn(
            f"{names} shared a tap table, from which pandapower reads only one step. Each now has "
            f"its own copy in net.{TAP_TABLE}"
        )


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


def write_results(net: Net, units: pd.DataFrame, cost: float, buses: pd.DataFrame | None) -> None:
    """Without the `buses` of a load flow, only the units' P is known, and the rest becomes NaN."""
    from pandapower.results import init_results  # a study's workers do without pandapower

    stored = net.get("user_pf_options", {})
    options = {name: value for name, value in stored.items() if name not in _DEPARTING}
    solved = None
    if buses is not None:
        solved = _solved(net, options | {"max_iteration": 50})
        if options.keys() <= {"init"} and not _has_voltages(solved, buses):
            solved = _solved_from(net, buses) or solved
    if solved is None:
        init_results(net)
        for et, rows in units.groupby("et"):
            net[f"res_{et}"].loc[rows["element"], "p_mw"] = rows["p_mw"].to_numpy()
    else:
        net.update({name: table for name, table in solved.items() if name.startswith("res_")})
    net["res_cost"], net["converged"], net["OPF_converged"] = cost, solved is not None, False


def _solved_from(net: Net, buses: pd.DataFrame) -> Net | None:
    """For a state that runpp misses from its own start. None if the net has been changed."""
    vm_pu, va_degree = (buses[column].reindex(net.bus.index) for column in ("vm_pu", "va_degree"))
    start = {"init_vm_pu": vm_pu.fillna(1.0), "init_va_degree": va_degree.fillna(0.0)}
    if not _has_voltages(solved := _solved(net, {}, **start), buses):
        return None
    net["user_pf_options"] = net.get("user_pf_options", {}) | {"init": "results"}
    warn(
        "runpp does not find this dispatch from its default start, so init='results' is now "
        "stored in net.user_pf_options"
    )
    return solved


def _has_voltages(net: Net | None, buses: pd.DataFrame) -> bool:
    vm_pu = buses["vm_pu"].dropna()
    return net is not None and np.allclose(
        net.res_bus["vm_pu"].reindex(vm_pu.index), vm_pu, 0, SAME_PU
    )


def warn_of_stored_options(net: Net, result: Tables, is_by_current: bool) -> None:
    """Any option in `net.user_pf_options` may change what runpp does, so runpp is asked."""
    stored = dict(net.user_pf_options)

    def is_shown_without(name: str | None) -> bool:
        solved = _solved(net, {key: stored[key] for key in stored if key != name})
        return solved is not None and _shows(solved, result, is_by_current)

    if not is_shown_without(None):
        culprits = list(filter(is_shown_without, stored)) or list(stored)
        names = ", ".join(f"{name}={stored[name]!r}" for name in culprits)
        warn(f"with the stored option {names}, a plain runpp does not show this dispatch")


def _solved(net: Net, options: dict[str, Any], **start: pd.Series) -> Net | None:
    """A copy, since runpp also changes input tables."""
    import pandapower

    net = copy.copy(net)
    net.pop(SERIES, None)  # a year of them, which runpp does not read
    net = copy.deepcopy(net)
    net.user_pf_options = options
    try:
        with np.errstate(all="ignore"):  # it divides by the step of a shunt that has a table
            pandapower.runpp(net, numba=False, lightsim2grid=False, **start)
    except Exception:  # an option can make it fail in any way
        return None
    return net


def _shows(net: Net, result: Tables, is_by_current: bool) -> bool:
    def agrees(table: pd.DataFrame, column: str, tolerance: float) -> bool:
        rows = table[[column in net[f"res_{et}"] for et in table["et"]]]
        shown = [net[f"res_{et}"][column].get(element, np.nan) for et, element in unit_keys(rows)]
        return bool(np.allclose(shown, rows[column], rtol=0, atol=tolerance, equal_nan=True))

    return (
        _has_voltages(net, result.buses)
        and all(agrees(result.units, column, SAME_MVA) for column in ("p_mw", "q_mvar"))
        and (not is_by_current or agrees(result.branches, "loading_percent", SAME_PERCENT))
    )
