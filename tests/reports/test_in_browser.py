"""Each kind of report, as headless Chromium shows it in a window of 1300 px."""

import json
import re
import shutil
from functools import cache

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from support import ROOT, case, faults_of

import ceed_pp as cp

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
pytestmark = pytest.mark.skipif(
    not BROWSER, reason="the reports are not tested in a browser, since chromium is not on the PATH"
)

MARKUP = '</script><img src=x onerror="window.ran=1"><a href="//x">&amp;%{x}$a$'
NAMES = [f"{MARKUP} {number}" for number in range(4)] + ["W" * 300]
HOURS = pd.DataFrame({"load_scale": [0.8, 0.9, 1.0, 1.05]})
HOURS["time"] = pd.date_range("2026-07-01", periods=4, freq="h")
FIRST = "document.querySelector('.js-plotly-plot:has(.updatemenu-container)')"
CUT_OFF = """[...document.querySelectorAll('html, header, .table, .chart')]
    .filter(box => box.scrollWidth > box.clientWidth + 1).map(box => box.innerText.slice(0, 80))
    .concat([...document.querySelectorAll('.chart')].flatMap(chart => {
        const frame = chart.getBoundingClientRect();
        const labels = '.xtick text, .ytick text, .xtitle, .ytitle, .legend .bg, .colorbar text';
        return [...chart.querySelectorAll(labels)].filter(label => {
            const box = label.getBoundingClientRect();
            return box.width && (box.left < frame.left - 2 || box.right > frame.right + 2
                || box.top < frame.top - 2 || box.bottom > frame.bottom + 2);
        }).map(label => label.outerHTML);
    }))"""


def awkward(name="ieee30_wind"):
    net = case(name)
    net.name, net.gen["name"] = MARKUP, NAMES
    net.gen["fuel"] = [MARKUP, "coal", "gas", "gas", None]
    net.bus["name"] = [f"{MARKUP} bus {bus}" for bus in net.bus.index]
    net.line["name"] = [f"{MARKUP} line {line}" for line in net.line.index]
    return net


def loaded(scale):
    net = awkward()
    net.load[["p_mw", "q_mvar"]] *= scale
    return net


def without_geodata():
    net = case("case300")
    net.bus["geo"] = None
    return net


THREE_GOALS = ("cost", "emission", cp.Quantity("<i>mine", lambda batch: batch.loss_mw))
RIVALS = {"algorithms": ["gpsoa", "pso", "gsa"], "refine": False}
KINDS = {  # its net, how it is made, and how its verdict begins
    "dispatch": (awkward, lambda net: cp.dispatch(net, outages="all"), "Feasible"),
    "not feasible": (lambda: loaded(2.5), cp.dispatch, "NOT FEASIBLE"),
    "no load flow": (lambda: loaded(30), cp.dispatch, "NOT FEASIBLE"),
    "no network": (lambda: case("zones6"), cp.dispatch, "Feasible"),
    "no geodata": (
        without_geodata,
        lambda net: cp.dispatch(net, network_limits=False),
        "Feasible,",
    ),
    "front": (awkward, lambda net: cp.pareto(net, objectives=THREE_GOALS, points=6), "Feasible: "),
    "empty front": (lambda: loaded(2.5), lambda net: cp.pareto(net, points=2), "NOT FEASIBLE"),
    "losses": (awkward, lambda net: cp.compare_losses(net, samples=20), "Kron"),
    "outages": (awkward, cp.contingencies, "NOT SECURE"),
    "schedule": (lambda: awkward("ieee30_day"), lambda net: cp.schedule(net, HOURS), "Feasible"),
    "commitment": (lambda: case("uc10"), lambda net: cp.schedule(net, commit=True), "Feasible"),
    "study": (awkward, lambda net: cp.study(net, HOURS, **RIVALS), "12 of 12"),
}


@cache
def made(kind):
    make_net, make_result, _ = KINDS[kind]
    net = make_net()
    return make_result(net), net


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a report. Any error in its scripts, or any request but for the file, fails the test."""
    page, trouble = browser.new_page(viewport={"width": 1300, "height": 900}), []
    file = tmp_path / "report.html"
    page.on("pageerror", lambda error: trouble.append(error.message))
    page.on("console", lambda line: line.type == "error" and trouble.append(line.text))
    page.on("request", lambda sent: sent.url != file.as_uri() and trouble.append(sent.url))

    def opened(result, net=None, **more):
        cp.write_report(result, file, net, **more)
        page.goto(file.as_uri(), timeout=120_000)
        page.wait_for_selector(".chart:not(:has(.main-svg))", state="detached")
        return page

    yield opened
    page.close()
    assert trouble == []


def table_of(page, title):
    return page.locator("section", has=page.locator("h2", has_text=title)).locator(".table").first


def column_of(table, name):
    place = [cell.get_attribute("title") for cell in table.locator("th").all()].index(name)
    return table.locator(f"td:nth-child({place + 1})").all_text_contents()


def as_numbers(cells):
    return np.array([float(cell.replace(",", "")) for cell in cells])


def traces_of(page, title):
    chart = page.locator("section", has=page.locator("h2", has_text=title)).locator(".chart")
    return chart.first.evaluate("chart => chart._fullData.map(t => [t.name, Array.from(t.y)])")


@pytest.mark.parametrize("kind", KINDS)
def test_a_report_opens_whole_with_its_verdict_and_with_names_as_text(kind, show):
    result, net = made(kind)
    page = show(result, net)
    assert page.locator("h1").inner_text().startswith(KINDS[kind][2])
    assert page.evaluate(CUT_OFF) == []
    assert page.locator("img, i, a:not([href^='#'], .modebar a)").count() == 0
    assert page.evaluate("window.ran") is None
    assert net.name in page.locator("header").text_content()
    assert page.locator(".chart").count() or not getattr(result, "feasible", True)
    headers = page.locator(".table th").all_text_contents()
    assert [header for header in headers if "_" in header] == []
    numbers = page.locator(".table td.number").all_text_contents()
    assert [cell for cell in numbers if len(re.sub(r"^\W*0?\.?0*|\D", "", cell)) > 9] == []

    for table in page.locator(".table:has(th.number):has(tbody tr + tr)").all()[:2]:
        header = table.locator("th.number").last
        header.click()
        cells = column_of(table, header.get_attribute("title"))
        assert (np.diff(as_numbers(cell for cell in cells if cell != "-")) <= 0).all()


def test_a_table_sorts_and_filters_all_its_rows_not_only_the_shown_ones(show):
    result, net = made("dispatch")
    table = table_of(show(result, net), "Branches")
    loading = result.branches.loading_percent.sort_values().to_numpy()
    assert as_numbers(column_of(table, "loading_percent")) == pytest.approx(loading[:-16:-1], 1e-3)
    table.locator("th[title=loading_percent]").dblclick()
    assert as_numbers(column_of(table, "loading_percent")) == pytest.approx(loading[:15], 1e-3)
    table.locator("th[title=element]").click()
    assert column_of(table, "element") == [f"line {line}" for line in range(15)]
    table.get_by_text("Show more").click()
    assert len(column_of(table, "element")) == len(loading)
    table.locator("input").fill("LINE 33")
    assert column_of(table, "name") == [f"{MARKUP} line 33"]


def test_a_map_follows_the_geodata_zooms_and_names_what_is_under_the_pointer(show):
    result, net = made("dispatch")
    page = show(result, net)
    page.evaluate(f"{FIRST}.scrollIntoView()")

    def point_at(*buses):
        x, y = np.mean([json.loads(net.bus.geo[bus])["coordinates"] for bus in buses], axis=0)
        page.mouse.move(
            *page.evaluate(f"""(() => {{
                const {{xaxis, yaxis}} = {FIRST}._fullLayout, box = {FIRST}.getBoundingClientRect();
                return [box.left + xaxis._offset + xaxis.l2p({x}),
                        box.top + yaxis._offset + yaxis.l2p({y})] }})()""")
        )

    point_at(25)
    label = page.locator(".hovertext", has_text=f"bus 25 {MARKUP} bus 25")
    assert f"voltage {result.buses.vm_pu[25]:.4f} pu" in label.text_content()
    assert "W26" in label.text_content()
    point_at(*net.line.loc[27, ["from_bus", "to_bus"]])
    loading = result.branches.set_index(["et", "element"]).loading_percent["line", 27]
    label = page.locator(".hovertext", has_text=f"line 27 {MARKUP} line 27")
    assert f"{loading:.1f} % loaded" in label.text_content()

    width = np.ptp(page.evaluate(f"{FIRST}._fullLayout.xaxis.range"))
    page.mouse.wheel(0, -500)
    page.wait_for_timeout(500)
    assert np.ptp(page.evaluate(f"{FIRST}._fullLayout.xaxis.range")) < 0.95 * width
    page.locator(".updatemenu-button", has_text="Price").first.click()
    page.locator(".colorbar", has_text="Price (per MWh)").wait_for()
    colours = page.evaluate(f"Array.from({FIRST}._fullData.at(-1).marker.color)")
    assert colours == pytest.approx(result.buses.price_per_mwh.tolist(), abs=1e-6)


@pytest.mark.parametrize(("kind", "title"), [("schedule", "over time"), ("study", "Output over")])
def test_outputs_are_stacked_by_fuel_with_the_curtailment_on_top(kind, title, show):
    result, net = made(kind)
    bands = {name: np.array(values[:-1]) for name, values in traces_of(show(result, net), title)}
    runs = result.table if kind == "schedule" else result.results.drop_duplicates("row")
    p_mw = result.p_mw if kind == "schedule" else runs.rename(columns=lambda name: name[:-5])
    assert bands["gas"] == pytest.approx(p_mw[NAMES[2:4]].sum(axis=1).tolist())
    assert bands["wind"] == pytest.approx(p_mw[["W26", "W30"]].sum(axis=1).tolist())
    assert bands["curtailed"] == pytest.approx(runs.curtailed_mw.tolist())


def test_a_convergence_curve_is_shown_only_if_it_falls(show):
    result, net = made("dispatch")
    titles = show(result, net, risk=cp.wind_risk(net, result, samples=200)).locator("h2")
    assert {"Convergence", "Chance of each breach"} <= set(titles.all_text_contents())
    flat = cp.dispatch(net, algorithm=cp.GPSOA(iterations=1))
    assert "Convergence" not in show(flat).locator("h2").all_text_contents()


def test_what_a_release_stored_has_a_report(show):
    samples = ROOT / "tests" / "data" / "format_1"
    stored = [cp.load_result(samples / "result.json"), cp.load_study(samples / "study")]
    for result in (*stored, cp.load_schedule(samples / "schedule.json")):
        assert show(result).locator(".table td.number").count()


@pytest.mark.parametrize("other", ["case9", "case39"])
def test_the_map_of_another_net_is_refused(other, tmp_path):
    result, _ = made("dispatch")
    assert "differ in bus" in faults_of(cp.write_report, result, tmp_path / "p.html", case(other))


def test_a_map_marks_breached_voltages_and_needs_a_load_flow(show):
    result = cp.evaluate(net := case("ieee30_wind"))
    traces = dict(traces_of(show(result, net), "The network"))
    assert len(traces["voltage beyond its limit"]) == (result.violations.et == "bus").sum() > 0
    assert "The network" not in show(*made("no load flow")).locator("h2").all_text_contents()


def test_a_stored_study_tells_its_objective_its_assumptions_and_its_units(show, tmp_path):
    cp.create_fuel_emissions(net := case("case9"), "merit-order")
    for table in (net.gen, net.ext_grid):
        table["hg_em1_t_per_mwh"] = 1e-9
    study = cp.study(net, HOURS, tmp_path / "study", objective="loss")
    page = show(cp.load_study(tmp_path / "study"))
    assert study.assumptions[0] in page.locator("header").text_content()
    assert "loss" in page.locator("header tr", has_text="objective").text_content()
    runs = table_of(page, "Runs")
    assert runs.locator("th[title=hg]").text_content() == "hg (t/h)"
    assert as_numbers(column_of(runs, "hg")) == pytest.approx(study.results.hg, rel=1e-3)


@pytest.mark.parametrize("name", ["period", "bus", "element", "limit"])
def test_a_unit_may_have_the_name_of_a_column(name, tmp_path):
    net = case("case9")
    net.gen.loc[0, "name"] = name
    day = cp.schedule(net, HOURS)
    day.save(tmp_path / "day.xlsx")
    cp.write_report(day, tmp_path / "day.html", net)
    assert f"{day.p_mw[name][0]:.2f}"[:-1] in repr(day).partition("Outputs in MW")[2]
    assert f"<button>{name} <small>(MW)" in (tmp_path / "day.html").read_text(encoding="utf-8")
