"""Studies and schedules resume by the same identity, under the same lock."""

import pandas as pd
import pytest
from horizons import two_units
from support import case, confirmed_schedule, faults_of

import ceed_pp as cp
from ceed_pp.analysis.schedules import running
from ceed_pp.analysis.studies import runner

LOAD = pd.DataFrame({"load_scale": [0.8, 0.9, 1.0, 0.85]})
EITHER = pytest.mark.parametrize(("call", "module"), [(cp.study, runner), (cp.schedule, running)])


@EITHER
def test_a_second_call_is_kept_out_while_one_runs(call, module, tmp_path, monkeypatch):
    refusals, solve = [], module.solve

    def intruding(*arguments, **options):
        monkeypatch.setattr(module, "solve", solve)
        refusals.append(faults_of(call, two_units(), LOAD, out=tmp_path))
        return solve(*arguments, **options)

    monkeypatch.setattr(module, "solve", intruding)
    assert call(two_units(), LOAD, out=tmp_path).feasible
    assert "another process is running this" in refusals[0]
    assert call(two_units(), LOAD, out=tmp_path).feasible


@EITHER
def test_a_column_that_now_sets_another_unit_is_another_profile(call, module, tmp_path):
    net = case("case9")
    call(net, LOAD.assign(**{"gen.0.max_p_mw": 50}), out=tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    net["gen"] = net.gen.iloc[::-1]
    refusal = faults_of(call, net, LOAD.assign(**{"gen.1.max_p_mw": 50}), out=tmp_path)
    assert "not the same: profile columns" in refusal
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_windows_are_not_resumed_with_the_units_in_another_order(tmp_path):
    net = case("ieee30_wind")
    cp.schedule(net, LOAD, window_h=2, out=tmp_path)
    net["gen"] = net.gen.iloc[::-1]
    assert "another order" in faults_of(cp.schedule, net, LOAD, window_h=2, out=tmp_path)


def test_more_time_searches_a_window_again_only_if_it_ran_out_of_time(tmp_path, monkeypatch):
    net, profile = case("uc10"), case("uc10").ceed_profile[:8]
    how = {"commit": True, "window_h": 4, "look_ahead_h": 2}
    hasty = cp.schedule(net, profile, time_limit_s=1e-6, out=tmp_path, **how)
    again = cp.schedule(net, profile, time_limit_s=1e-6, out=tmp_path, **how)
    assert (again.cost, again.stop_reason) == (hasty.cost, "time limit")
    better = cp.schedule(net, profile, out=tmp_path, **how)
    assert (better.cost, better.stop_reason) == (cp.schedule(net, profile, **how).cost, "converged")
    confirmed_schedule(net, better, periods=[], reserve_mw=profile.reserve_mw)
    monkeypatch.setattr(running, "solve", None)
    assert cp.schedule(net, profile, time_limit_s=1000, out=tmp_path, **how).cost == better.cost


def test_windows_after_one_that_is_solved_anew_are_not_kept(tmp_path, monkeypatch):
    net, how = two_units(ramp_up_mw_per_h=10.0), {"window_h": 1, "out": tmp_path}
    cp.schedule(net, LOAD, **how)
    (tmp_path / "window_00001.json").unlink()
    solve, solved = running.solve, []
    monkeypatch.setattr(running, "solve", lambda *given: solved.append(1) or solve(*given))
    assert cp.schedule(net, LOAD, **how).feasible
    assert len(solved) == 3
