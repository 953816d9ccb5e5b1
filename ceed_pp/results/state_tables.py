"""Figures, units and limits of many states at once. Each table is indexed by the state's row."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.network.curves import VALUE, curve_terms
from ceed_pp.network.grid import NO_NODE
from ceed_pp.network.sources import expected_deviations_mw
from ceed_pp.network.units import Units
from ceed_pp.problem.baseline import with_baseline
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.limits import NO_ELEMENT
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.quantities import IN_EVERY_RESULT, REDISPATCH
from ceed_pp.problem.voltage_indices import OF_VOLTAGES

NO_FLOW_ROW = {"et": "net", "element": NO_ELEMENT, "limit": "load_flow_converges", "enforced": True}


def figures_of(problem: DispatchProblem, states: Floats) -> dict[str, Floats]:
    layout = problem.layout
    balances = states[:, layout.balances]
    worst_mw = balances[np.arange(len(states)), np.abs(balances).argmax(axis=1)]
    figures = _by_column(problem, states, list(IN_EVERY_RESULT))
    has_no_flow = np.isnan(states[:, layout.loss])
    return figures | {"balance_error_mw": np.where(has_no_flow, np.nan, worst_mw)}


def further_figures(problem: DispatchProblem, states: Floats) -> dict[str, Floats]:
    """The other pollutants, and whatever else the objective or a cap names."""
    return _by_column(problem, states, problem.quantities.further)


def _by_column(problem: DispatchProblem, states: Floats, names: Sequence[str]) -> dict[str, Floats]:
    quantities, values = problem.quantities, states[:, problem.layout.quantities]
    values = values * problem.unknown_as_nan
    return {quantities[name].column: values[:, quantities.place_of[name]] for name in names}


def every_quantity(problem: DispatchProblem, point: OperatingPoint) -> dict[str, float]:
    """By name, also those that were not asked for. What the loss model cannot give is NaN."""
    quantities, state = problem.quantities, point.state
    if REDISPATCH.name not in quantities.named:
        asked = replace(problem, quantities=replace(quantities, named=frozenset([REDISPATCH.name])))
        state = Evaluator(with_baseline(asked)).rescored(point).state
    values = state[problem.layout.quantities] * problem.unknown_as_nan
    has_flow = problem.is_ac and np.isfinite(point.violation)
    return dict(zip(quantities.place_of, values.tolist(), strict=True)) | {
        name: float(measure(problem, state[None], point.voltage[None])[0]) if has_flow else np.nan
        for name, measure in OF_VOLTAGES.items()
    }


def figures_at(problem: DispatchProblem, point: OperatingPoint) -> dict[str, Any]:
    return {name: float(value) for name, (value,) in figures_of(problem, point.state[None]).items()}


def identity_of(units: Units) -> dict[str, np.ndarray]:
    name = np.array(units.name, dtype=object)
    return {"et": units.et.astype(object), "element": units.element, "name": name}


def unit_figures(problem: DispatchProblem, states: Floats) -> dict[str, Floats]:
    """Each of shape (states, units). A unit that cannot be curtailed has NaN for that."""
    units, p_mw = problem.system.units, states[:, problem.layout.unit_p]
    count = len(units)
    outputs = np.nan_to_num(states[:, : 2 * count])
    values = curve_terms(units.curves, np.arange(2 * count), outputs)[..., VALUE]
    values = np.where(
        units.lacks_curve, np.nan, values[:, :count] + values[:, count:] * problem.is_ac
    )
    curtailed_mw = np.where(units.is_curtailable, units.p_range_mw[:, 1] - p_mw, np.nan)
    for row, planned_mw in enumerate(outputs[:, :count] if units.is_uncertain.any() else ()):
        deviations_mw = expected_deviations_mw(units.sources, planned_mw[units.is_uncertain])
        curtailed_mw[row, units.is_uncertain] = deviations_mw[1]
    return {
        "p_mw": p_mw,
        **{name: values[..., place] for place, name in enumerate(("cost", *units.pollutants))},
        "curtailed_mw": curtailed_mw,
    }


def network_extremes(problem: DispatchProblem, states: Floats) -> dict[str, Floats]:
    """By state; NaN without a load flow."""
    grid, layout = problem.system.grid, problem.layout
    vm_pu = states[:, layout.vm + grid.bus_node[grid.bus_node != NO_NODE]]
    loadings = states[:, layout.loadings][:, np.isfinite(grid.ends.rated_power_pu)]
    return {
        "min_vm_pu": vm_pu.min(axis=1),
        "max_vm_pu": vm_pu.max(axis=1),
        "max_loading_percent": np.fmax.reduce(loadings, axis=1, initial=np.nan),
    }


def unit_rows(problem: DispatchProblem, states: Floats) -> pd.DataFrame:
    system, layout, units = problem.system, problem.layout, problem.system.units
    figures, is_known = unit_figures(problem, states), np.isfinite(states[:, [layout.loss]])
    p_mw = figures.pop("p_mw")
    columns = identity_of(units) | {
        "bus": units.bus,
        "p_mw": p_mw,
        "q_mvar": np.where(is_known, states[:, layout.unit_q], np.nan),
        "vm_pu": states[:, layout.vm + system.unit_node],
        **figures,
        "fuel": units.fuel,
    }
    cells = {name: np.broadcast_to(values, p_mw.shape).ravel() for name, values in columns.items()}
    return pd.DataFrame(cells, np.arange(len(states)).repeat(len(units)))


def limit_rows(problem: DispatchProblem, states: Floats, is_listed: Flags) -> pd.DataFrame:
    """Each state's listed limits, worst first. A branch stands once, at its worse end."""
    limits, (row, limit) = problem.limits, np.nonzero(is_listed)
    excess = limits.excess(states)[row, limit]
    value, low, high = limits.reading(states, row, limit)
    table = pd.DataFrame(
        {
            "row": row,
            "et": limits.et.astype(object)[limit],
            "element": limits.element[limit],
            "limit": limits.limit.astype(object)[limit],
            "value": value,
            "bound": np.where(value - low < high - value, low, high),
            "excess": excess,
            "enforced": limits.is_enforced[limit],
        }
    )
    worst_first = table.iloc[np.lexsort((-excess * limits.bounds.weight[limit], row))]
    return worst_first.drop_duplicates(list(table)[:4]).set_index("row").rename_axis(None)


def violation_rows(
    problem: DispatchProblem, states: Floats, only_worst: bool = False
) -> pd.DataFrame:
    limits, has_flow = problem.limits, ~np.isnan(states[:, problem.layout.loss])
    is_listed = limits.is_breached(states) & has_flow[:, None]
    if only_worst:
        size = np.where(is_listed, limits.excess(states) * limits.bounds.weight, 0.0)
        is_listed &= np.arange(size.shape[1]) == size.argmax(axis=1)[:, None]
    table = limit_rows(problem, states, is_listed)
    if has_flow.all():
        return table
    failed = pd.DataFrame(dict.fromkeys(table, np.nan) | NO_FLOW_ROW, np.flatnonzero(~has_flow))
    return pd.concat([table, failed.astype(table.dtypes)]).sort_index(kind="stable")


def rule_violation_rows(horizon: Horizon, states: Floats) -> list[pd.DataFrame]:
    """Like `violation_rows`, for the rules of a horizon with one period. A table for each bound."""
    tables = []
    for rule in horizon.rules:
        for reading in rule.readings(horizon, states[:, None]):
            value, bound, excess = np.broadcast_arrays(reading.value, reading.bound, reading.excess)
            row, _, owner = cells = np.nonzero(excess > reading.tolerance)
            table = pd.DataFrame(
                [reading.owners[at] for at in owner.tolist()], row, ["et", "element"]
            )
            figures = {"value": value[cells], "bound": bound[cells], "excess": excess[cells]}
            tables.append(table.assign(limit=reading.limit, **figures, enforced=True))
    return [table for table in tables if len(table)]
