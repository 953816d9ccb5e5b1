"""What was written against a release, or stored with it, keeps working."""

import json
import shutil
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import released_calls
from interface import interface
from support import case, confirmed_by_runpp, confirmed_schedule, faults_of, runpp

import ceed_pp as cp
from ceed_pp.analysis.schedules import running
from ceed_pp.analysis.studies import runner

STORED = Path(__file__).parent / "data" / "format_1"
WITH_NETWORK = STORED / "with_network"
PROFILE = pd.DataFrame(
    {"load_scale": [0.8, 0.9, 1.0], "load.3.p_mw": [70, 80, 90], "W26.weibull_shape": [2, 2, 3]},
    pd.date_range("2026-01-01", periods=3, freq="30min"),
)


def test_the_released_interface_is_whole():
    released = set(json.loads((STORED / "interface.json").read_text()))
    assert len(released) > 1000
    # The default sweep has the released one's points, and more.
    assert released - interface() == {"pareto(sweep='weights')"}


def test_released_results_tables_and_studies_open():
    result = cp.load_result(STORED / "result.json")
    assert result.cost == pytest.approx(15449.8995)
    assert result.units.name.tolist() == [f"G{n}" for n in range(1, 7)]
    assert result.units.bus.tolist() == [0] * 6
    net = cp.load_case(STORED / "units.csv", demand_mw=1263)
    assert cp.evaluate(net, result.units, losses="none").cost == pytest.approx(result.cost)
    study = cp.load_study(STORED / "study")
    assert study.totals.cost.tolist() == pytest.approx([8234.0717] * 2)


def test_a_stored_schedule_opens():
    stored = cp.load_schedule(STORED / "schedule.json")
    again = cp.schedule(case("uc10"), pd.DataFrame({"demand_mw": [700, 750]}), commit=True)
    assert stored.cost == pytest.approx(again.cost)
    pd.testing.assert_frame_equal(stored.p_mw, again.p_mw, atol=1e-3)


def test_a_released_folder_of_windows_resumes(tmp_path):
    folder = shutil.copytree(STORED / "windows", tmp_path / "windows")
    first, last = sorted(folder.glob("window_*.json"))
    last.unlink()
    stored = first.read_bytes()
    times = pd.date_range("2026-01-01", periods=4, freq="20min")
    profile = pd.DataFrame({"demand_mw": [700, 750, 800, 850]}, times)
    settings = {"commit": True, "window_h": 1, "look_ahead_h": 0}
    resumed = cp.schedule(case("uc10"), profile, out=folder, **settings)
    assert first.read_bytes() == stored
    assert resumed.cost == pytest.approx(cp.schedule(case("uc10"), profile, **settings).cost)


def test_a_released_net_gives_its_dispatch():
    net = cp.load_case(STORED / "net.json")
    assert cp.dispatch(net).cost == pytest.approx(15449.8995)


def test_an_interrupted_study_of_the_release_resumes(tmp_path):
    folder = shutil.copytree(STORED / "interrupted_study", tmp_path / "study")
    net = case("ieee30_wind")
    assert "not the same: emission_cap" in faults_of(cp.study, net, PROFILE, folder, emission_cap=1)
    resumed = cp.study(net, PROFILE, folder).results
    pd.testing.assert_frame_equal(resumed, cp.study(net, PROFILE).results, atol=1e-3)


def test_an_option_that_a_folder_does_not_know_had_its_default(tmp_path):
    folder = shutil.copytree(STORED / "interrupted_study", tmp_path / "study")
    content = json.loads((folder / "study.json").read_text())
    del content["identity"]["refine"]
    (folder / "study.json").write_text(json.dumps(content))
    net = case("ieee30_wind")
    assert "not the same: refine" in faults_of(cp.study, net, PROFILE, folder, refine=False)
    assert cp.study(net, PROFILE, folder).results.feasible.all()


@pytest.mark.parametrize("kind", ["study", "windows"])
def test_a_released_folder_is_solved_again_where_a_rule_has_changed(kind, tmp_path):
    """The release left out the outage of a row of two circuits, and called these rows feasible."""
    folder = shutil.copytree(STORED / f"parallel_{kind}", tmp_path / kind)
    stored = {file.name: file.read_bytes() for file in folder.iterdir()}
    net, profile = cp.load_case(STORED / "parallel.json"), pd.DataFrame({"load_scale": [1.0, 0.95]})
    run = cp.study if kind == "study" else partial(cp.schedule, window_h=1)
    with pytest.warns(cp.InputWarning, match="other rules for the outages that count"):
        assert not run(net, profile, out=folder, outages="all").feasible
    with warnings.catch_warnings(action="error", category=cp.InputWarning):
        assert not run(net, profile, out=folder, outages="all").feasible
    assert {file.name: file.read_bytes() for file in (folder / "earlier_rules").iterdir()} == stored
    net.line["parallel"] = 1
    assert runpp(net).res_line.loading_percent[0] > 100


def test_a_released_result_with_outages_risk_and_controls_opens():
    stored, again = cp.load_result(WITH_NETWORK / "result.json"), released_calls.dispatch()
    assert stored.stop_reason == "not recorded"
    assert stored.cost == pytest.approx(again.cost, rel=1e-3)
    assert stored.risk.keys() == again.risk.keys()
    for name in ("units", "buses", "branches", "controls", "outages", "wind"):
        assert set(getattr(stored, name)) <= set(getattr(again, name))
        assert len(getattr(stored, name)) == len(getattr(again, name))
    confirmed_by_runpp(released_calls.stocked_net(), stored)


def test_a_released_schedule_applies_its_periods_and_says_what_they_lack(tmp_path):
    stored, again = cp.load_schedule(WITH_NETWORK / "schedule.json"), released_calls.schedule()
    assert stored.cost == pytest.approx(again.cost, rel=1e-6)
    confirmed_schedule(released_calls.stocked_net(), stored, reserve_mw=30)
    assert stored.periods[1].branches.empty
    assert "An earlier release stored this period" in repr(stored.periods[1])
    stored.save(tmp_path / "again.json")
    assert cp.load_schedule(tmp_path / "again.json").to_dict() == stored.to_dict()


@pytest.mark.parametrize("kind", ["windows", "scenarios", "study"])
def test_a_whole_released_folder_is_not_solved_again(kind, tmp_path, monkeypatch):
    def costs(out):
        result = getattr(released_calls, kind)(out)
        if kind == "scenarios":
            return [each.cost for each in result.values()]
        return (result.results if kind == "study" else result.table).cost.tolist()

    fresh = costs(None)
    monkeypatch.setattr(running, "solve", None)
    monkeypatch.setattr(runner, "solve", None)
    assert costs(shutil.copytree(WITH_NETWORK / kind, tmp_path / kind)) == pytest.approx(fresh)


def test_a_new_window_follows_on_a_released_one(tmp_path):
    folder = shutil.copytree(WITH_NETWORK / "windows", tmp_path / "windows")
    (folder / "window_00002.json").unlink()
    resumed = released_calls.windows(folder)
    assert resumed.cost == pytest.approx(released_calls.windows(None).cost)
    confirmed_schedule(released_calls.stocked_net(), resumed, reserve_mw=30)
    resumed.save(tmp_path / "day.json")
    for day in (resumed, cp.load_schedule(tmp_path / "day.json")):
        assert [period.branches.empty for period in day.periods] == [True, True, False, False]
        assert ["An earlier release" in repr(period) for period in day.periods] == [1, 1, 0, 0]


def test_a_released_window_that_breaks_a_minimum_time_is_solved_again(tmp_path):
    folder = shutil.copytree(WITH_NETWORK / "timed_out", tmp_path / "timed_out")
    assert cp.load_schedule(folder / "window_00000.json").on.G3[0]
    with pytest.warns(cp.InputWarning, match="solved again, since it breaks a rule.*G3"):
        assert not released_calls.timed_out(folder).on.G3[:4].any()
