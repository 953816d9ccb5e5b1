"""What the report of each kind of result holds beside its tables."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ceed_pp.analysis.contingencies import Contingencies
from ceed_pp.analysis.fronts.front import Front
from ceed_pp.analysis.losses.comparison import LossComparison
from ceed_pp.analysis.studies.results import StudyResult
from ceed_pp.network.tables import Net
from ceed_pp.reports import front_charts, loss_charts, maps, point_charts, time_charts
from ceed_pp.reports.charts import Chart
from ceed_pp.results.point import PointResult
from ceed_pp.results.result import DispatchResult
from ceed_pp.results.schedule_result import ScheduleResult

Reported = DispatchResult | Front | LossComparison | Contingencies | ScheduleResult | StudyResult


class Contents(NamedTuple):
    kind: str
    mood: str  # the header's class
    options: dict[str, Any]
    charts: list[Chart]


def contents_of(result: Reported, net: Net | None) -> Contents:
    match result:
        case DispatchResult():
            mood = _mood(result.feasible, len(result.violations) > 0)
            return Contents("Dispatch", mood, result.options, list(_of_dispatch(result, net)))
        case Front():
            best = result.compromise
            charts = [
                *front_charts.of_front(result),
                *point_charts.units_in_limits(best, "Units' outputs at the compromise"),
                *_map(net, best, "The network at the compromise"),
                *point_charts.outages(best.outages),
            ]
            mood = _mood(result.feasible, len(best.violations) > 0)
            return Contents(f"Front of {', '.join(result.objectives)}", mood, best.options, charts)
        case LossComparison():
            mood = _mood(result.feasible, len(result.violations) > 0)
            charts = list(loss_charts.of_comparison(result))
            return Contents("Loss comparison", mood, result.dispatches["ac"].options, charts)
        case Contingencies():
            charts = [chart._replace(is_wide=True) for chart in point_charts.outages(result.table)]
            if net is not None and charts:
                charts.append(maps.outage_map(net, result.table))
            return Contents("Outages", _mood(result.secure), result.options, charts)
        case ScheduleResult():
            critical = result._critical_period
            charts = [
                *time_charts.of_schedule(result),
                *_map(net, critical, f"The network in {critical._label}"),
            ]
            return Contents("Schedule", _mood(result.feasible), result.options, charts)
        case StudyResult():
            mood = _mood(result.feasible, not result.results["feasible"].all())
            return Contents("Study", mood, result.options, list(time_charts.of_study(result)))


def _mood(is_feasible: bool, has_breaches: bool = False) -> str:
    if not is_feasible:
        return "failed"
    return "warning" if has_breaches else ""


def _of_dispatch(result: DispatchResult, net: Net | None) -> Iterator[Chart]:
    yield from point_charts.by_fuel(result)
    yield from point_charts.units_in_limits(result)
    yield from _map(net, result, "The network")
    yield from point_charts.outages(result.outages)
    yield from point_charts.wind_cost(result)
    yield from point_charts.convergence(result)


def _map(net: Net | None, point: PointResult, title: str) -> Iterator[Chart]:
    """There is none without a load flow, or of a period that an earlier release stored."""
    has_flow = point.losses == "ac" and point.branches["loading_percent"].notna().any()
    if net is not None and has_flow:
        yield maps.state_map(net, point, title)
