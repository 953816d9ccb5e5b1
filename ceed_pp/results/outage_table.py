"""What each outage does to a dispatch, as tables."""

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats, sum_by
from ceed_pp.common.outage_sets import label_of
from ceed_pp.errors import some_of
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.limits import NO_ELEMENT
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.outages import Outages, OutageScenarios

SECURE, BREACHES, DIVERGES = "secure", "breaches limits", "no load flow"


def outage_tables(
    listed: Outages, problem: DispatchProblem, point: OperatingPoint, threads: int = 1
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each outage in the list's order, and one for each limit that it breaches."""
    scenarios = OutageScenarios(listed, problem, threads, len(listed.sets))
    layout, grid = problem.layout, problem.system.grid
    labels = np.array([label_of(outage) for outage in listed.sets], dtype=object)
    figures, breaches, first = [], [], 0
    for solved in scenarios.blocks(point):
        has_flow = np.isfinite(solved.violation)
        solved.states[~has_flow] = np.nan
        loading, vm_pu = (
            solved.states[:, layout.loadings],
            solved.states[:, layout.vm + np.setdiff1d(grid.bus_node, -1)],
        )
        end = np.nan_to_num(loading, nan=-1.0).argmax(axis=1)
        most_loaded = [
            f"{et} {at}" for et, at in zip(grid.ends.et[end], grid.ends.element[end], strict=True)
        ]
        part = {
            "converged": has_flow,
            "max_loading_percent": np.fmax.reduce(loading, axis=1),
            "most_loaded": np.where(has_flow, most_loaded, "").astype(object),
            "min_vm_pu": np.fmin.reduce(vm_pu, axis=1),
            "max_vm_pu": np.fmax.reduce(vm_pu, axis=1),
        }
        figures.append(pd.DataFrame(part))
        breaches.append(_breaches(scenarios, solved.states, first))
        first += len(has_flow)
    breached = pd.concat(breaches).sort_values("excess_pu", ascending=False, kind="stable")
    breached = breached.drop_duplicates(["row", "et", "element", "limit"], ignore_index=True)
    names = breached["limit"] + " of " + breached["et"] + " " + breached["element"].astype(str)
    table = pd.concat(figures, ignore_index=True)
    violation = sum_by(breached["row"].to_numpy(), breached["excess_pu"].to_numpy(), len(labels))
    load_mw = problem.system.load_mw(point.state[layout.unit_p])
    circuits = listed.weakened
    single = [outage[0] if len(outage) == 1 else ("", NO_ELEMENT) for outage in listed.sets]
    head = {
        "outage": labels,
        "et": np.array([et for et, _ in single], dtype=object),
        "element": np.array([element for _, element in single], dtype=np.int64),
        "verdict": np.select(
            [~table["converged"], violation > 0], [DIVERGES, BREACHES], SECURE
        ).astype(object),
        "required": np.arange(len(labels)) < listed.required,
    }
    table = (
        pd.DataFrame(head)
        .join(table)
        .assign(
            lost_load_mw=listed.lost_load_mw(grid, load_mw),
            violation_pu=np.where(table["converged"], violation, np.nan),
            breached_limits=names.groupby(breached["row"])
            .agg(some_of, 3)
            .reindex(table.index, fill_value=""),
            circuits_left=np.array([circuits.get(key, 1) - 1 for key in single], dtype=np.int64),
        )
    )
    breached.insert(0, "outage", labels[breached.pop("row")])
    return table, breached


def _breaches(scenarios: OutageScenarios, states: Floats, first: int) -> pd.DataFrame:
    limits, excess = scenarios.evaluator.problem.limits, scenarios.excess_pu(states)
    row, place = np.nonzero(excess > scenarios.tolerance_pu)
    breached = scenarios.limits[place]
    value = states[row, limits.shown_column[breached]]
    low, high = limits.bounds.low[breached], limits.bounds.high[breached]
    bound = (
        np.where(np.isfinite(low), low, high) + value - states[row, limits.bounds.column[breached]]
    )
    columns = {
        "et": limits.et[breached].astype(object),
        "element": limits.element[breached],
        "limit": limits.limit[breached].astype(object),
    }
    return pd.DataFrame(
        {
            "row": first + row,
            **columns,
            "value": value,
            "bound": bound,
            "excess_pu": excess[row, place],
        }
    )


def worst_first(table: pd.DataFrame) -> pd.DataFrame:
    order = ["required", "violation_pu", "lost_load_mw", "max_loading_percent"]
    return table.sort_values(order, ascending=False, na_position="first", ignore_index=True)


def shown(table: pd.DataFrame) -> pd.DataFrame:
    if "circuits_left" in table and not table["circuits_left"].any():
        table = table.drop(columns="circuits_left")
    return table.drop(columns=["et", "element", "required", "converged", "violation_pu"])
