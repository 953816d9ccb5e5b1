"""How a schedule reads."""

import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from ceed_pp.network.columns import UNIT_TABLES
from ceed_pp.problem.quantities import IN_EVERY_RESULT, described
from ceed_pp.results import fuel_tables
from ceed_pp.results.digits import VISIBLE_MW, number
from ceed_pp.results.result_text import (
    ASSUMED,
    LOSS_LABELS,
    bound_in_words,
    marked,
    objective_in_words,
    stop_in_words,
    totals,
    with_unit,
)
from ceed_pp.results.text import MOST_LIMIT_ROWS, Section

if TYPE_CHECKING:
    from ceed_pp.results.schedule_result import ScheduleResult

MOST_SHOWN_UNITS, MOST_SHOWN_CAUSES = 12, 10
MOST_SHOWN_PERIODS, MOST_SHOWN_STORES = 25, 3
MOST_BOUNDED_BUSES = 6000  # in all periods together; for more, printing does not wait for a bound
CONTROL_COLUMNS = r"^(trafo|trafo3w|shunt|dcline)\."  # among the net_values


def sections(result: "ScheduleResult") -> list[Section]:
    controls = result.net_values.filter(regex=CONTROL_COLUMNS).dropna(how="all")
    headline = marked(_verdict(result), result.interrupted)
    return [
        Section(headline, dict(figures(result)), notes=result.caveats),
        Section("Why", _causes(result.causes)),
        Section(ASSUMED, list(result.assumptions)),
        Section("Breached limits, each at its worst", _worst(result.violations), MOST_LIMIT_ROWS),
        fuel_tables.fuel_section(result.by_fuel),
        *_at_most_curtailment(result),
        _period_section(result),
        _output_section(result),
        _control_section(controls),
    ]


def report_sections(result: "ScheduleResult") -> list[Section]:
    """Those that are too long for a terminal."""
    period = result._critical_period
    when, sections = f" in {period._label}", [_unit_section(result)]
    if len(result.soc_percent.columns) > MOST_SHOWN_STORES:
        spans = result.soc_percent.agg(["min", "max"]).T.add_suffix("_soc_percent")
        sections.append(Section("Stores", spans.rename_axis("name")))
    if len(period.branches):  # an earlier release stored none
        limits = Section(f"Binding limits{when}, dearest first", period._shown_binding())
        sections += [limits, period._branch_section(when)]
    return sections


def _by_period(title: str, table: pd.DataFrame, units: dict[str, str]) -> Section:
    return Section(title, table, MOST_SHOWN_PERIODS, units=units, is_series=True)


def _period_section(result: "ScheduleResult") -> Section:
    """Without the columns that the headline figures already tell."""
    table = result.table.drop(columns="objective")
    constant = [name for name in ("duration_h", "feasible") if table[name].nunique() == 1]
    table = table.drop(columns=constant)
    if len(result.soc_percent.columns) <= MOST_SHOWN_STORES:
        table = table.join(result.soc_percent.add_suffix(".soc_percent"))
    pollutants = result.periods[0]._pollutants
    further = result.quantities.index.drop(list(IN_EVERY_RESULT))
    units = {name: described(name, pollutants).rate_unit for name in further}
    return _by_period("Periods", table, units)


def _output_section(result: "ScheduleResult") -> Section:
    title, outputs = "Outputs in MW", result.p_mw.where(result.on)
    if len(outputs.columns) > MOST_SHOWN_UNITS:
        title, outputs = "Outputs in MW, summed over like units", result._stack.net_mw
    return _by_period(title, outputs, dict.fromkeys(outputs, "MW"))


def _unit_section(result: "ScheduleResult") -> Section:
    hours, p_mw, on = result.table["duration_h"].to_numpy(), result.p_mw, result.on
    table = (
        result.periods[0]
        .units.filter(["et", "element", "name", "bus", "fuel"])
        .assign(
            energy_mwh=hours @ p_mw.to_numpy(),
            least_output_mw=p_mw.where(on).min().to_numpy(),
            highest_output_mw=p_mw.where(on).max().to_numpy(),
        )
    )
    if not on.all(axis=None):
        table["running_h"] = hours @ on.to_numpy()
    table = table.sort_values("energy_mwh", key=abs, ascending=False, kind="stable")
    return Section("Units, most energy first", table)


def _verdict(result: "ScheduleResult") -> str:
    solved, failed = len(result.table), int((~result.table["feasible"]).sum())
    if failed:
        return f"NOT FEASIBLE in {failed} of {solved} periods"
    if result.unsolved_periods:
        total = solved + result.unsolved_periods
        return f"Only {solved} of {total} periods were solved; those are feasible"
    return "Feasible in all periods"


def _causes(causes: tuple[str, ...]) -> list[str]:
    """The first periods' causes, and always the remedies."""
    of_periods = [cause for cause in causes if re.match(r"Period \d", cause)]
    shown = of_periods[:MOST_SHOWN_CAUSES]
    if hidden := len(of_periods) - len(shown):
        shown.append(f"The result's `causes` has {hidden} more.")
    return shown + [cause for cause in causes if not re.match(r"Period \d", cause)]


def _worst(violations: pd.DataFrame) -> pd.DataFrame:
    """Each limit once, with the number of periods in which it is breached."""
    key = ["et", "element", "limit"]
    periods = violations.groupby(key)["period"].transform("nunique")
    excess = (violations["value"] - violations["bound"]).abs() / violations["bound"].abs().clip(1)
    table = violations.assign(periods=periods, excess=excess)
    table = table.sort_values("excess", ascending=False, kind="stable", na_position="first")
    return table.drop_duplicates(key).drop(columns="excess")


def _at_most_curtailment(result: "ScheduleResult") -> Iterator[Section]:
    curtailed_mw = result.table["curtailed_mw"].reset_index(drop=True)
    if (curtailed_mw > VISIBLE_MW).any():
        period = result.periods[curtailed_mw.idxmax()]
        if period.wind.empty:  # a farm's surplus is a matter of prices
            when = f"period {period.number}, which curtails most"
            limits = period.binding[~period.binding["et"].isin(UNIT_TABLES)]
            yield Section(f"Network limits that bind in {when}", limits, MOST_LIMIT_ROWS)
            yield Section(f"Curtailed units in {when}", period._curtailed_units(), MOST_LIMIT_ROWS)


def _control_section(controls: pd.DataFrame) -> Section:
    if controls.shape[1] <= MOST_SHOWN_UNITS:
        return _by_period("Controls", controls, {})
    spans = controls.agg(["min", "max"]).T.assign(changes=(controls.diff().abs() > 0).sum())
    spans = spans.sort_values("changes", ascending=False, kind="stable").rename_axis("control")
    return Section("Controls, most changes first", spans, MOST_LIMIT_ROWS)


def figures(result: "ScheduleResult") -> Iterator[tuple[str, str]]:
    table = result.table
    yield "horizon", f"{len(table)} periods, {table['duration_h'].sum():g} h"
    summed = totals(result.cost, result.emission, result.by_fuel, "", " t")
    if starts := float(table["start_cost"].sum()):
        summed["cost"] += f", of which {number(starts)} for starts"
    yield from summed.items()
    yield from _curtailment(result)
    yield "loss", f"{number(result._total('loss_mw'))} MWh ({LOSS_LABELS[result.losses]})"
    yield from _further_quantities(result)
    if table["max_loading_percent"].notna().any():
        yield "voltages", f"{table['min_vm_pu'].min():.4f} to {table['max_vm_pu'].max():.4f} pu"
        worst = table["max_loading_percent"].idxmax()
        yield "highest loading", f"{table['max_loading_percent'][worst]:.1f} % (period {worst})"
    steps = result.net_values.filter(regex=r"\.(tap_pos|step)$").diff().abs().sum().sum()
    if steps:
        yield "switching", f"{steps:g} steps of taps and shunts, which have no cost or limit here"
    if not math.isclose(result.objective, result.cost):
        yield (
            "objective",
            f"{number(result.objective)} ({objective_in_words(result.options['objective'])})",
        )
    if risks := [risk["high"] for period in result.periods if (risk := period.risk)]:
        yield "risk", f"at most {100 * max(risks):.2f} % in any one period, on fresh samples"
    yield from stop_in_words(result.stop_reason).items()
    is_slow = result.losses == "ac" and result.prices.size > MOST_BOUNDED_BUSES
    if is_slow and result.options.get("lower_bound") is None and "_bound" not in vars(result):
        yield "lower bound", "not shown, since it is slow; ask with lower_bound=True (--bound)"
    else:
        yield "lower bound", bound_in_words(result._bound, result.objective)
    if result.commitment_gap is not None and result.losses == "ac":
        yield "commitment gap", f"{100 * result.commitment_gap:.3f} %, with the network linearised"
    if result.price_reason and result.feasible:
        yield "no price", result.price_reason


def _further_quantities(result: "ScheduleResult") -> Iterator[tuple[str, str]]:
    for name, total in result.quantities.drop(list(IN_EVERY_RESULT)).items():
        quantity = described(name, result.periods[0]._pollutants)
        highest = with_unit(result.table[name].max(), quantity.rate_unit)
        summed = with_unit(total, quantity.total_unit)
        yield name, f"{summed} summed over the hours, at most {highest} in a period"


def _curtailment(result: "ScheduleResult") -> Iterator[tuple[str, str]]:
    if not result.by_fuel.empty:
        first = result.periods[0]
        names = first.units.dropna(subset="curtailed_mw")["name"]
        delivered_mwh = float(result.p_mw[names].sum(axis=1) @ result.table["duration_h"])
        has_farms = not first.wind.empty
        yield from fuel_tables.curtailment(result.curtailed_mwh, delivered_mwh, "MWh", has_farms)
