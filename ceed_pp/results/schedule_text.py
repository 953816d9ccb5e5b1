"""How a schedule reads."""

import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from ceed_pp.network.columns import UNIT_TABLES
from ceed_pp.problem.quantities import IN_EVERY_RESULT, described
from ceed_pp.results import fuel_tables
from ceed_pp.results.point import SHOWN_CURTAILMENT_MW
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
from ceed_pp.results.text import MOST_LIMIT_ROWS, Section, number

if TYPE_CHECKING:
    from ceed_pp.results.schedule_result import ScheduleResult

MOST_SHOWN_UNITS, MOST_SHOWN_CAUSES = 12, 10
MOST_SHOWN_PERIODS = 100  # a day of quarter hours, also one on which the clock goes back
MOST_BOUNDED_BUSES = 6000  # in all periods together; for more, printing does not wait for a bound
CONTROL_COLUMNS = r"^(trafo|trafo3w|shunt|dcline)\."  # among the net_values


def sections(result: "ScheduleResult") -> list[Section]:
    table = result.table.drop(columns="objective")
    idle = [name for name in ("start_cost", "curtailed_mw") if not table[name].any()]
    table = table.drop(columns=idle).join(result.soc_percent.add_suffix(".soc_percent"))
    outputs, title = result.p_mw.where(result.on), "Outputs in MW"
    outputs = outputs.round(2 if outputs.abs().max(axis=None) >= 10 else 6)
    if (hidden := outputs.shape[1] - MOST_SHOWN_UNITS) > 0:
        outputs = outputs[result.p_mw.abs().sum().nlargest(MOST_SHOWN_UNITS).index]
        title += f", without the {hidden} smallest units"
    controls = result.net_values.filter(regex=CONTROL_COLUMNS).dropna(how="all")
    headline = marked(_verdict(result), result.interrupted)
    return [
        Section(headline, dict(figures(result)), notes=result.caveats),
        Section("Why", _causes(result.causes)),
        Section(ASSUMED, list(result.assumptions)),
        Section("Breached limits, each at its worst", _worst(result.violations), MOST_LIMIT_ROWS),
        fuel_tables.fuel_section(result.by_fuel),
        *_at_most_curtailment(result),
        Section("Periods", table, MOST_SHOWN_PERIODS),
        Section(title, outputs, MOST_SHOWN_PERIODS),
        _control_section(controls),
    ]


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
    if (curtailed_mw > SHOWN_CURTAILMENT_MW).any():
        period = result.periods[curtailed_mw.idxmax()]
        if period.wind.empty:  # a farm's surplus is a matter of prices
            when = f"period {period.number}, which curtails most"
            limits = period.binding[~period.binding["et"].isin(UNIT_TABLES)]
            yield Section(f"Network limits that bind in {when}", limits, MOST_LIMIT_ROWS)
            yield Section(f"Curtailed units in {when}", period._curtailed_units(), MOST_SHOWN_UNITS)


def _control_section(controls: pd.DataFrame) -> Section:
    if controls.shape[1] <= MOST_SHOWN_UNITS:
        return Section("Controls", controls, MOST_SHOWN_PERIODS)
    spans = controls.agg(["min", "max"]).T.assign(changes=(controls.diff().abs() > 0).sum())
    return Section("Controls", spans.rename_axis("control"))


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
        quantity = described(name, result.periods[0].units.columns)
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
