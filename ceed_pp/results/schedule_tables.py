"""From a horizon's outcome to its result: the overviews by period, and each period's tables."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Floats, finite_or_nan
from ceed_pp.errors import some_of
from ceed_pp.io.tables.headers import distinct_names
from ceed_pp.network.controls import COLUMN_OF
from ceed_pp.problem.rules.outages import Outages
from ceed_pp.problem.rules.reserve import headroom_mw
from ceed_pp.problem.rules.rule import Finding
from ceed_pp.problem.rules.scenarios import ScenarioRule
from ceed_pp.problem.rules.storage import energy_mwh
from ceed_pp.results.caveats import unit_angles_degree
from ceed_pp.results.diagnosis import SCHEDULE, remedies
from ceed_pp.results.fuel_tables import curtailed_mw, fuel_sums, over_time
from ceed_pp.results.schedule_result import ScheduleResult
from ceed_pp.results.state_tables import figures_of, further_figures, identity_of, network_extremes
from ceed_pp.results.stored_carbon import Held, follow_carbon, store_labels
from ceed_pp.results.tables import PointTables
from ceed_pp.solvers.local.prices import AT_A_CORNER, Prices, nodal_prices
from ceed_pp.solvers.pipeline import Outcome
from ceed_pp.solvers.strategy import StopReason

VIOLATION_TYPES = {"period": int, "et": object, "element": int, "limit": object}
VIOLATION_TYPES |= {"value": float, "bound": float}
MISSES_MORE = "the window misses a limit in its look-ahead, or its share of a cap"
COMMITTED_BEFORE = (
    "The commitment was chosen for the intact net and the farms' set points, so more running units "
    "may help. Ask for reserve_mw, or mark units as must_run."
)


def schedule_result(
    outcome: Outcome, inputs: pd.DataFrame, options: dict[str, Any], held: Held
) -> ScheduleResult:
    """`inputs` has a row for each period that is kept: its `time`, and the net's values in it."""
    answer, horizon, index = outcome.answer, outcome.answer.horizon, inputs.index
    kept, first = slice(len(index)), horizon.periods[0]
    system, layout, states = first.system, first.layout, answer.states[kept]
    units, stores, hours = system.units, horizon.timing.stores, horizon.duration_h[kept]
    names, figures = distinct_names(units.name, units.keys), figures_of(first, states)
    prices = nodal_prices(answer, "schedule")
    is_feasible, stop_reason = outcome.verdict.feasible_by_period[kept], outcome.stop_reason
    if all(is_feasible) and not answer.is_feasible:
        prices = [period._replace(why_none=period.why_none and MISSES_MORE) for period in prices]
    if all(is_feasible) and stop_reason == StopReason.NOT_FEASIBLE:
        stop_reason = StopReason.STALLED
    from_stores, stored_t = follow_carbon(answer, held, len(index))
    details = {
        period: _tables_of(outcome, prices[at], from_stores[at], at)
        for at, period in enumerate(index)
    }
    failing = {period: details[period] for period in index[np.logical_not(is_feasible)]}

    weights = np.array([problem.weights for problem in horizon.periods])
    by_node = np.vecdot([period.marginals for period in prices], weights[:, None])[kept]
    by_bus = pd.DataFrame(system.grid.at_buses(by_node), index, system.grid.bus_index)
    unpriced = index[np.isnan(by_node).any(axis=1)]
    why_none = [period.why_none or AT_A_CORNER for period in prices[kept]]
    reasons = pd.Series(why_none, index)[unpriced]
    by_reason = reasons.groupby(reasons, sort=False).groups.items()
    per_period = zip(
        horizon.periods, states, horizon.start_costs[kept] / hours[:, None], strict=False
    )
    by_fuel = [fuel_sums(*period) for period in per_period]
    table = {
        "time": inputs["time"],
        "duration_h": hours,
        "demand_mw": [point.system.fixed_demand_mva.real.sum() for point in horizon.periods[kept]],
        "cost": figures["cost"],
        "start_cost": horizon.start_costs[kept].sum(axis=1),
        "emission": figures["emission"],
        "objective": answer.objective_by_period[kept] / hours,
        "loss_mw": figures["loss_mw"],
        "headroom_mw": finite_or_nan(headroom_mw(horizon, answer.p_mw)[kept]),
        "price_per_mwh": by_bus.mean(axis=1),
        "feasible": is_feasible,
        "curtailed_mw": list(map(curtailed_mw, by_fuel)),
        **network_extremes(first, states),
        **further_figures(first, states),
    }
    by_unit = partial(pd.DataFrame, index=index, columns=names)
    voltage = np.array([point.voltage for point in answer.points[kept]])
    soc_percent = 100 * energy_mwh(horizon, answer.p_mw)[kept] / stores.band_mwh[:, 1]
    controls = zip(system.controls.elements.et, system.controls.elements.element, strict=True)
    settings = [f"{et}.{element}.{COLUMN_OF[et]}" for et, element in controls]
    identity = identity_of(units) | {"name": names, "bus": units.bus}
    return ScheduleResult(
        table=pd.DataFrame(table, index),
        p_mw=by_unit(answer.p_mw[kept] + 0.0),
        q_mvar=by_unit(states[:, layout.unit_q]),
        vm_pu=by_unit(states[:, layout.vm + system.unit_node]),
        va_degree=by_unit(unit_angles_degree(first, voltage)),
        on=by_unit(horizon.on[kept]),
        soc_percent=pd.DataFrame(soc_percent, index, [names[unit] for unit in stores.unit]),
        stored_carbon_t=pd.DataFrame(stored_t, index, store_labels(system)),
        prices=by_bus,
        net_values=inputs.drop(columns="time").join(
            pd.DataFrame(states[:, layout.controls] + 0.0, index, settings)
        ),
        units=pd.DataFrame(identity | {"is_steered": system.is_steered & first.is_ac}),
        by_fuel=over_time(zip(by_fuel, hours, strict=True)),
        violations=_violations(failing),
        causes=_causes(failing, inputs["time"], horizon.is_available & ~horizon.on),
        assumptions=units.assumptions,
        losses=first.losses,
        commitment_gap=outcome.commitment_gap,
        interrupted=stop_reason == StopReason.INTERRUPTED,
        options=options,
        price_reason="; ".join(f"in period {some_of(at)} {reason}" for reason, at in by_reason),
        stop_reason=stop_reason.value,
        _details=details,
        _find_bound=outcome.lower_bound,
    )


def _tables_of(outcome: Outcome, prices: Prices, from_stores: Floats, at: int) -> PointTables:
    """They keep none of the solver's arrays, nor the problem's table of limits, until needed."""
    horizon = outcome.answer.horizon
    return PointTables(
        problem=replace(horizon.periods[at]),
        point=outcome.answer.points[at],
        findings=outcome.verdict.findings[at],
        outage_rule=horizon.rule(Outages),
        period=at,
        find_prices=partial(Prices, *prices),
        from_stores_t_per_h=from_stores,
    )


def _failed_scenarios(tables: PointTables) -> list[Finding]:
    breaches = (finding for finding in tables.findings if finding.causes)
    return [finding for finding in breaches if isinstance(finding.rule, ScenarioRule)]


def _violations(failing: dict[int, PointTables]) -> pd.DataFrame:
    rows = []
    for period, tables in failing.items():
        enforced = tables.violations[tables.violations["enforced"]]
        rows += [(period, *row[:5]) for row in enforced.itertuples(index=False)]
        rows += [
            (period, finding.et, finding.element, finding.limit, finding.value, finding.bound)
            for finding in _failed_scenarios(tables)
        ]
    return pd.DataFrame(rows, columns=list(VIOLATION_TYPES)).astype(VIOLATION_TYPES)


def _causes(
    failing: dict[int, PointTables], times: "pd.Series[str]", is_spare: Flags
) -> tuple[str, ...]:
    """Each with its period, and then the remedies, which hold for all."""
    causes, advice = [], []
    for period, tables in failing.items():
        place = f"Period {period} ({times[period]})" if times[period] else f"Period {period}"
        causes += [f"{place}, {cause[0].lower()}{cause[1:]}" for cause in tables.causes]
        advice += remedies(tables.problem, tables.point, SCHEDULE)
        if _failed_scenarios(tables) and is_spare[period - times.index[0]].any():
            advice.append(COMMITTED_BEFORE)
    return (*causes, *dict.fromkeys(advice))
