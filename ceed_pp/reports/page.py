"""write_report: one HTML page for a result, verdict first, that loads nothing from elsewhere."""

from collections.abc import Iterator
from html import escape
from importlib import resources
from itertools import takewhile

import pandas as pd
from plotly.offline import get_plotlyjs

from ceed_pp.analysis.risk import WindRisk
from ceed_pp.errors import option_error
from ceed_pp.io.files import PAGE_SUFFIXES, PathLike, check_writable, replacing
from ceed_pp.network.places import Places
from ceed_pp.network.tables import Net
from ceed_pp.reports.charts import Chart
from ceed_pp.reports.contents import Reported, contents_of
from ceed_pp.reports.tables import places_of, table_html
from ceed_pp.results import storage, text

# The browser itself then refuses any request to the network.
POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)


def write_report(
    result: Reported, path: PathLike, net: Net | None = None, *, risk: WindRisk | None = None
) -> None:
    """Write an HTML page with the verdict, charts and tables. It is one file, and works offline.

    Args:
        result: a dispatch, a front, a loss comparison, a screen of outages, a schedule or a study.
        path: a file name that ends in .html.
        net: the net that was dispatched, to draw its map and to name its buses and branches.
        risk: a wind risk of the dispatch, to add its tables.

    Raises:
        InputError: if the result has no report, if it is not of this net, or if the file cannot be
            written.
    """
    if not isinstance(result, Reported):
        remedy = "Pass a dispatch, front, loss comparison, screen of outages, schedule or study"
        raise option_error("result", "it has no report", remedy)
    file = check_writable(path, PAGE_SUFFIXES)
    kind, mood, options, charts = contents_of(result, net)
    verdict, *others = result._report_sections() + (risk._report_sections() if risk else [])
    others = [section for section in others if len(section.body)]
    reasons = list(takewhile(lambda section: isinstance(section.body, list), others))
    sections = others[len(reasons) :]
    places = places_of(net)

    title = escape(f"{net.name}: {kind}" if net is not None and net.name else kind)
    headings = [chart.title for chart in charts] + [section.title for section in sections]
    links = (
        f'<a href="#part-{number}">{escape(heading)}</a>' for number, heading in enumerate(headings)
    )
    used = ", ".join(
        f"{name}={value}"
        for name, value in options.items()
        if value not in (None, (), []) and name != "algorithm_settings"
    )
    versions = ", ".join(map(" ".join, storage.package_versions().items()))
    assets = resources.files(__package__)
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{title}</title>
<style>{(assets / "page.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<header class="{mood or ("warning" if verdict.notes else "")}">
<p>{title}</p>
{text.as_html([verdict], "h1")}
{text.as_html(reasons, "h2")}
</header>
<nav>{"".join(links)}</nav>
<noscript><p class="note">The charts need a browser that runs JavaScript.</p></noscript>
<div class="charts">{"".join(_charts(charts))}</div>
{"".join(_sections(sections, places, first=len(charts)))}
<footer><p>{escape(used and f"Options: {used}")}</p><p>{versions}</p></footer>
<script>{get_plotlyjs() if charts else ""}</script>
<script>{(assets / "page.js").read_text(encoding="utf-8")}</script>
</body>
</html>
"""
    with replacing(file) as draft:
        draft.write_text(page, encoding="utf-8")


def _charts(charts: list[Chart]) -> Iterator[str]:
    for number, chart in enumerate(charts):
        figure = chart.figure.to_json().replace("<", r"\u003c")  # no name can end the script
        yield f"""<section id="part-{number}" class="{"wide" if chart.is_wide else ""}">
<h2>{escape(chart.title)}</h2><p class="note">{escape(chart.caption)}</p>
<div class="chart" style="height: {chart.figure.layout.height}px"></div>
<script type="application/json">{figure}</script></section>
"""


def _sections(sections: list[text.Section], places: Places, first: int) -> Iterator[str]:
    for number, section in enumerate(sections, start=first):
        if isinstance(section.body, pd.DataFrame):
            heading = f"<h2>{escape(section.title)}</h2>{text.html_list(section.notes)}"
            content = heading + table_html(section, places)
        else:
            content = text.as_html([section], "h2")
        yield f'<section id="part-{number}">{content}</section>\n'
