"""From a solved horizon to its result: the tables by period, and why it is not feasible."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats, finite_or_nan
from ceed_pp.common.outage_sets import label_of
from ceed_pp.errors import some_of
from ceed_pp.io.tables.headers import distinct_names
from ceed_pp.network.controls import COLUMN_OF
from ceed_pp.network.units import Units
from ceed_pp.problem.horizon import Breach
from ceed_pp.problem.limits import NO_ELEMENT
from ceed_pp.results.caveats import unit_angles_degree
from ceed_pp.results.diagnosis import explain
from ceed_pp.results.schedule_result import ScheduleResult
from ceed_pp.results.state_tables import figures_of, identity_of, violation_rows
from ceed_pp.solvers.local.prices import AT_A_CORNER, load_sensitivities
from ceed_pp.solvers.relaxations.lower_bound import LowerBound
from ceed_pp.solvers.schedule.bound import schedule_bound
from ceed_pp.solvers.schedule.continuous import Schedule
from ceed_pp.solvers.schedule.search import ScheduleSearch

VIOLATION_TYPES = {
    "period": int,
    "et": object,
    "element": int,
    "limit": object,
    "value": float,
    "bound": float,
}
SENTENCES = {
    "ramp_up_mw_per_h": "ramp: {unit} must rise by {value:.5g} MW, and can by {bound:.5g}",
    "ramp_down_mw_per_h": "ramp: {unit} must fall by {value:.5g} MW, and can by {bound:.5g}",
    "min_e_mwh": "energy: {unit} would fall to {value:.5g} MWh, below its least of {bound:.5g}",
    "max_e_mwh": "energy: {unit} would rise to {value:.5g} MWh, above its most of {bound:.5g}",
    "final_soc_percent": "energy: {unit} would end with {value:.5g} MWh, and needs {bound:.5g}",
    "reserve_mw": "reserve: the running units have {value:.5g} MW of room, not {bound:.5g}",
    "emission_cap": "emission: the horizon emits {value:.6g} t, above the cap of {bound:.6g}",
}


def schedule_result(
    search: ScheduleSearch, inputs: pd.DataFrame, options: dict[str, Any]
) -> ScheduleResult:
    """`inputs` has a row for each period that is kept: its `time`, and the net's values in it."""
    best, index = search.best, inputs.index
    assert best
    horizon, kept = best.horizon, slice(len(index))
    first = horizon.periods[0]
    system, layout, states = first.system, first.layout, best.states[kept]
    units, hours = system.units, horizon.duration_h[kept]
    names = distinct_names(units.name, units.keys)
    va_degree = unit_angles_degree(first, np.array([point.voltage for point in best.points[kept]]))
    violations, causes = _failures(search, best, inputs["time"])
    by_node = _prices(search, best)[kept]
    prices = system.grid.at_buses(by_node)
    start_cost = horizon.start_costs[kept].sum(axis=1)
    objective = [
        point.objective for point in best.points[kept]
    ] + first.weights.per_cost * start_cost / hours
    table = {
        "time": inputs["time"],
        "duration_h": hours,
        "demand_mw": [each.system.fixed_demand_mva.real.sum() for each in horizon.periods[kept]],
        "cost": (figures := figures_of(first, states))["cost"],
        "start_cost": start_cost,
        "emission": figures["emission"],
        "objective": objective,
        "loss_mw": figures["loss_mw"],
        "headroom_mw": finite_or_nan(horizon.headroom_mw(best.p_mw)[kept]),
        "price_per_mwh": pd.DataFrame(prices, index).mean(axis=1),
        "feasible": ~index.isin(violations["period"]),
    }
    stores, by_unit = horizon.timing.stores, partial(pd.DataFrame, index=index, columns=names)
    soc_percent = 100 * horizon.energy_mwh(best.p_mw)[kept] / stores.band_mwh[:, 1]
    settings = [
        f"{et}.{at}.{COLUMN_OF[et]}" for et, at, *_ in zip(*system.controls.elements, strict=True)
    ]
    identity = identity_of(units) | {"name": names, "bus": units.bus}
    has_gap = (
        horizon.timing.can_stop.any() and best.is_feasible and np.isfinite(search.commitment_bound)
    )
    return ScheduleResult(
        table=pd.DataFrame(table, index),
        p_mw=by_unit(best.p_mw[kept] + 0.0),
        q_mvar=by_unit(states[:, layout.unit_q]),
        vm_pu=by_unit(states[:, layout.vm + system.unit_node]),
        va_degree=by_unit(va_degree),
        on=by_unit(horizon.on[kept]),
        soc_percent=pd.DataFrame(soc_percent, index, [names[unit] for unit in stores.unit]),
        prices=pd.DataFrame(prices, index, system.grid.bus_index),
        net_values=inputs.drop(columns="time").join(
            pd.DataFrame(states[:, layout.controls], index, settings)
        ),
        units=pd.DataFrame(identity | {"is_steered": system.is_steered & first.is_ac}),
        violations=violations,
        causes=tuple(causes),
        assumptions=units.assumptions,
        losses=first.losses,
        commitment_gap=max(
            LowerBound(search.commitment_bound, "").gap_of(best.objective) or 0.0, 0.0
        )
        if has_gap
        else None,
        interrupted=search.was_interrupted,
        options=options,
        price_reason=_price_reason(best, index[np.isnan(by_node).any(axis=1)]),
        _find_bound=partial(schedule_bound, search),
    )


def _prices(search: ScheduleSearch, best: Schedule) -> Floats:
    """Shape (periods, nodes). They hold for the commitment and the pieces that were chosen."""
    horizon, (_, multipliers, _) = best.horizon, best.solutions[0].point
    balance = np.array([each.formulation.balance for each in best.solutions])
    if not (best.has_prices and best.is_feasible):
        return np.full(balance.shape, np.nan)
    prices = -multipliers[balance]
    # Losses keep an AC schedule off exact corners, and there the test costs more than the solve.
    if best.is_degenerate or not horizon.periods[0].is_ac:
        is_at_corner = np.isnan(load_sensitivities(best.solutions[0], balance.ravel())[:, 0])
        prices[is_at_corner.reshape(balance.shape)] = np.nan
    for period, guard in enumerate(search.guards):
        if len(rows := best.solutions[period].formulation.cut_rows) and len(rows) == len(
            guard.watches[0].pairs
        ):
            prices[period] += guard.load_slopes() @ multipliers[rows]
    per_mwh = best.solutions[0].nlp.scale * horizon.base_mva * horizon.duration_h[:, None]
    return prices / per_mwh


def _price_reason(best: Schedule, periods: pd.Index) -> str:
    """For the periods in which a supplied bus has no price."""
    if not len(periods):
        return ""
    if not best.is_feasible:
        reason = "the schedule is not feasible"
    elif not best.has_prices:
        reason = "the schedule is not an optimum that the local solver has confirmed"
    else:
        reason = AT_A_CORNER
    return f"in period {some_of(periods)} {reason}"


def _failures(
    search: ScheduleSearch, best: Schedule, times: "pd.Series[str]"
) -> tuple[pd.DataFrame, list[str]]:
    rows: list[tuple[Any, ...]] = []
    causes = []
    for place, (period, time) in enumerate(times.items()):
        problem, point = best.horizon.periods[place], best.points[place]
        sentences = []
        if point.violation:
            own = violation_rows(problem, point.state[None])
            rows += [
                (period, *row)
                for row in own[own["enforced"]][list(VIOLATION_TYPES)[1:]].itertuples(index=False)
            ]
            sentences += [
                each
                for each in explain(problem, point)
                if "cp.dispatch" not in each and "net." not in each
            ]
        for breach in best.breaches:
            if breach.period == place or (
                breach.limit == "emission_cap" and place == len(times) - 1
            ):
                key = (
                    problem.system.units.keys[breach.unit]
                    if breach.unit >= 0
                    else ("net", NO_ELEMENT)
                )
                rows.append((period, *key, *breach[2:]))
                sentences.append(_sentence(breach, problem.system.units))
        if unsecured := list(_unsecured(search, place)):
            rows.append((period, "net", NO_ELEMENT, "outages", np.nan, np.nan))
            sentences.append(f"outages: {some_of(unsecured)} could not be secured.")
        causes += [
            f"Period {period}{f' ({time})' * bool(time)}, {each[0].lower()}{each[1:]}"
            for each in sentences
        ]
    return pd.DataFrame(rows, columns=list(VIOLATION_TYPES)).astype(VIOLATION_TYPES), causes


def _sentence(breach: Breach, units: Units) -> str:
    return (
        SENTENCES[breach.limit].format(
            unit=units.label(breach.unit), value=breach.value, bound=breach.bound
        )
        + "."
    )


def _unsecured(search: ScheduleSearch, period: int) -> Iterator[str]:
    listed = search.horizon.periods[period].outages
    if listed and search.guards and (watch := search.guards[period].outages):
        yield from (label_of(listed.sets[each]) for each in np.flatnonzero(watch.breaches))
