"""What was written against a release, or stored with it, keeps working."""

import json
import shutil
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from interface import interface
from support import case, faults_of, runpp

import ceed_pp as cp

STORED = Path(__file__).parent / "data" / "format_1"
PROFILE = pd.DataFrame(
    {"load_scale": [0.8, 0.9, 1.0], "load.3.p_mw": [70, 80, 90], "W26.weibull_shape": [2, 2, 3]},
    pd.date_range("2026-01-01", periods=3, freq="30min"),
)


def test_the_released_interface_is_whole():
    released = set(json.loads((STORED / "interface.json").read_text()))
    assert len(released) > 1000
    assert released - interface() == set()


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
