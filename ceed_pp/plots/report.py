"""write_report: one HTML page for a result, verdict first, that loads nothing from elsewhere."""

import base64
import html
import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from ceed_pp import plots
from ceed_pp.analysis.contingencies import Contingencies
from ceed_pp.analysis.fronts.front import Front
from ceed_pp.analysis.losses.comparison import LossComparison
from ceed_pp.analysis.risk import WindRisk
from ceed_pp.analysis.studies.results import StudyResult
from ceed_pp.errors import option_error
from ceed_pp.io.files import PAGE_SUFFIXES, PathLike, check_writable, replacing
from ceed_pp.network.tables import Net
from ceed_pp.results import storage, text
from ceed_pp.results.drawing import DOTS_PER_INCH, new_figure
from ceed_pp.results.result import DispatchResult
from ceed_pp.results.schedule_result import ScheduleResult

STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2329; }
body { max-width: 1180px; margin: 0 auto; padding: 1.2rem; }
header { border-left: 8px solid #009e73; background: #eef8f4; padding: .6rem 1.2rem; }
header.warning { border-color: #e69f00; background: #fdf6e6; }
header.failed { border-color: #d55e00; background: #fcefe7; }
header > p, footer { color: #555; margin: .3rem 0; }
h1 { font-size: 1.5rem; margin: .2rem 0 .6rem; }
h2 { font-size: 1.15rem; margin: 1.8rem 0 .5rem; }
header h2 { margin-top: .8rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap; }
thead th { border-bottom: 1px solid #888; position: sticky; top: 0; background: white; }
.table { overflow: auto; max-height: 32rem; }
.table tbody tr:nth-child(even) { background: #f4f5f7; }
.figures th, .figures td { text-align: left; padding-left: 0; white-space: normal; }
.plots { display: grid; gap: 1.2rem; margin-top: 1.5rem; }
.plots { grid-template-columns: repeat(auto-fill, minmax(min(100%, 480px), 1fr)); }
img { width: 100%; }
.wide img { grid-column: 1 / -1; }
footer { margin-top: 2rem; font-size: .85rem; }
"""
MOST_PAGE_ROWS = 1000
MAPPED = ["vm_pu", "price_per_mwh", "carbon_intensity_t_per_mwh"]

Reported = DispatchResult | Front | LossComparison | Contingencies | ScheduleResult | StudyResult
Drawing = tuple[str, Callable[..., Any]]  # what it shows, and the function that draws it on `ax`


def write_report(
    result: Reported, path: PathLike, net: Net | None = None, *, risk: WindRisk | None = None
) -> None:
    """Write an HTML page with the verdict, plots and tables. It works offline.

    Args:
        result: a dispatch, a front, a loss comparison, a screen of outages, a schedule or a study.
        path: a file name that ends in .html.
        net: the net that was dispatched, to draw its map.
        risk: a wind risk of the dispatch, to add its tables.

    Raises:
        InputError: if the result has no report, or the file cannot be written.
    """
    if not isinstance(result, Reported):
        remedy = "Pass a dispatch, front, loss comparison, screen of outages, schedule or study"
        raise option_error("result", "it has no report", remedy)
    file = check_writable(path, PAGE_SUFFIXES)
    kind, mood, used, drawings = _content(result, net)
    sections = result._sections() + (risk._sections() if risk else [])
    if isinstance(result, DispatchResult):
        sections += result._bus_sections()
    if isinstance(result, LossComparison):
        sections.append(text.Section("Each model by load", result.by_load))
    if isinstance(result, StudyResult):
        sections.append(text.Section("Runs", result.results))
    sections = [
        section._replace(most_rows=MOST_PAGE_ROWS) for section in sections if len(section.body)
    ]
    is_wide = isinstance(result, ScheduleResult | StudyResult)  # plots over time
    lead = [section for section in sections[1:2] if isinstance(section.body, list)]
    if sections[0].notes and not mood:
        mood = "warning"
    joint = "for" if isinstance(result, Front) else "of"
    title = html.escape(f"{kind} {joint} {net.name}" if net is not None and net.name else kind)
    options = ", ".join(
        f"{name}={value}"
        for name, value in used.items()
        if value not in (None, (), []) and name != "algorithm_settings"
    )
    versions = ", ".join(
        f"{name} {version}" for name, version in storage.package_versions().items()
    )
    images = "".join(_image(*drawing, is_wide) for drawing in drawings)
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{STYLE}</style>
</head>
<body>
<header class="{mood}">
<p>{title}</p>
{text.as_html(sections[:1], "h1")}
{text.as_html(lead, "h2")}
</header>
<div class="{"plots wide" if is_wide else "plots"}">{images}</div>
{text.as_html(sections[1 + len(lead) :], "h2")}
<footer><p>{html.escape(options and f"Options: {options}")}</p><p>{versions}</p></footer>
</body>
</html>
"""
    with replacing(file) as draft:
        draft.write_text(page, encoding="utf-8")


class _Content(NamedTuple):
    kind: str
    mood: str  # the header's class
    options: dict[str, Any]
    drawings: list[Drawing]


def _mood(is_feasible: bool, has_breaches: bool = False) -> str:
    return "failed" if not is_feasible else "warning" if has_breaches else ""


def _content(result: Reported, net: Net | None) -> _Content:
    if isinstance(result, Contingencies):
        drawing = ("The worst outages", partial(plots.outages, result))
        return _Content("Outages", _mood(result.secure), result.options, [drawing])
    if isinstance(result, StudyResult):
        drawings: list[Drawing] = [
            ("Cost over time", partial(plots.study_cost, result)),
            ("Output by unit", partial(plots.study_outputs, result)),
        ]
        mood = _mood(result.feasible, not result.results["feasible"].all())
        return _Content("Study", mood, {}, drawings)
    if isinstance(result, ScheduleResult):
        drawings = [("Dispatch over time", partial(plots.schedule, result))]
        if len(result.soc_percent.columns):
            drawings.append(("State of charge", partial(plots.state_of_charge, result)))
        if not result.on.all(axis=None):
            drawings.append(("Commitment", partial(plots.commitment, result)))
        return _Content("Schedule", _mood(result.feasible), result.options, drawings)
    if isinstance(result, LossComparison):
        columns = result.by_load[["error_percent", "error_mw", "excess_cost"]].dropna(
            axis=1, how="all"
        )
        drawings = [
            (f"{column} against load", partial(plots.losses_by_load, result, column=column))
            for column in columns
        ]
        drawings.append(("Penalty factors", partial(plots.penalty_factors, result)))
        for model in sorted(result.coefficients.keys() & {"derived", "fitted"}):
            drawings.append((f"The {model} B", partial(plots.b_matrix, result, model=model)))
        mood = _mood(result.feasible, len(result.violations) > 0)
        return _Content("Loss comparison", mood, result.dispatches["ac"].options, drawings)
    main = result.compromise if isinstance(result, Front) else result
    drawings = list(_front_drawings(result)) if isinstance(result, Front) else []
    drawings.append(("Dispatch against limits", partial(plots.dispatch, main)))
    if main is result and len(main.history):
        drawings.append(("Convergence", partial(plots.convergence, main)))
    if net is not None and main.losses == "ac":
        for colour in main.buses.filter(MAPPED).dropna(axis=1, how="all"):
            draw = partial(plots.network, net, main, colour=colour)
            drawings.append((f"The network, coloured by {colour}", draw))
    if len(main.wind):
        drawings.append(("Wind cost against set point", partial(plots.wind_cost, main)))
    if len(main.outages):
        drawings.append(("The worst outages", partial(plots.outages, main)))
    kind = f"Front of {', '.join(result.objectives)}" if isinstance(result, Front) else "Dispatch"
    return _Content(kind, _mood(result.feasible, len(main.violations) > 0), main.options, drawings)


def _front_drawings(front: Front) -> Iterator[Drawing]:
    yield "The front", partial(plots.front, front)
    first, *others = front.objectives
    for shown in zip(others, [*others[1:], others[0]], strict=True) if len(others) > 1 else ():
        if (first, *shown) != front.objectives:
            yield (
                f"{first} against {shown[0]}",
                partial(plots.front, front, objectives=(first, *shown)),
            )
    for pollutant in dict.fromkeys(front.abatement["pollutant"]):
        yield "Cost per tonne avoided", partial(plots.abatement, front, pollutant=pollutant)
    if len(front.results) > 1:
        yield "The mix at the ends and at the compromise", partial(plots.fuel_mix, front)


def _image(description: str, draw: Callable[..., Any], is_wide: bool) -> str:
    figure, ax = new_figure(width=12 if is_wide else 6.4, height=4.4)
    draw(ax=ax)
    figure.savefig(picture := io.BytesIO(), format="png", dpi=DOTS_PER_INCH)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<img alt="{html.escape(description)}" src="{source}">'
