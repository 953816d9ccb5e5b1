"""The net's own time series, against pandapower's controllers and SimBench's own functions."""

import copy
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from support import case, confirmed_by_runpp, confirmed_schedule, faults_of, ring, runpp

import ceed_pp as cp
from ceed_pp.cli.main import main

HV = "simbench:1-HV-mixed--1-no_sw"
pytestmark = pytest.mark.filterwarnings("ignore:At the profile's power")


def with_controllers(seed):
    """Nothing is left to dispatch, so each period must be the load flow of its time step."""
    net, rng = ring(seed), np.random.default_rng(seed)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    net.ext_grid[["controllable", "min_p_mw", "min_q_mvar", "max_q_mvar"]] = False, -200, -500, 500
    net.gen[["controllable", "min_q_mvar", "max_q_mvar"]] = False, -500, 500
    net.sgen = net.sgen[:0]
    net.poly_cost = net.poly_cost[net.poly_cost.et != "sgen"]
    pp.create_sgens(net, net.bus.index[[1, 4]], 4.0, [0.0, 1.0], type="PV", scaling=[0.5, 0.0])
    pp.create_storage(net, net.bus.index[1], 0.0, 1000.0, scaling=0.8)
    pp.create_load(net, net.bus.index[1], 5.0, index=50, in_service=False)
    ranges = {
        ("load", "p_mw", tuple(net.load.index)): (2, 9),
        ("load", "scaling", net.load.index[0]): (0.5, 1.5),
        ("sgen", "p_mw", 0): (0, 6),
        ("sgen", "q_mvar", 0): (-2, 2),
        ("sgen", "scaling", 1): (0, 1),
        ("storage", "p_mw", 0): (-3, 3),
        ("gen", "p_mw", 7): (0, 20),
        ("gen", "vm_pu", 3): (1.0, 1.02),
        ("ext_grid", "vm_pu", 0): (1.0, 1.02),
    }
    for (et, column, index), span in ranges.items():
        data = pd.DataFrame(rng.uniform(*span, (5, np.size(index))) / 2).add_prefix("series ")
        index, names = (list(index), list(data)) if np.ndim(index) else (index, "series 0")
        ConstControl(net, et, column, index, names, DFData(data), scale_factor=2.0)
    return net


@pytest.mark.filterwarnings("ignore:.*not dispatched")
@pytest.mark.parametrize("seed", range(3))
def test_each_period_is_the_load_flow_of_its_time_step(seed):
    source = with_controllers(seed)
    cp.make_dispatchable(net := copy.deepcopy(source))
    profile = cp.stored_profile(net, start=1, hours=1.5, step_h=0.5)
    with pytest.warns(cp.InputWarning, match="load.50.p_mw: no effect"):
        day = cp.schedule(net, profile)
    assert day.table.duration_h.tolist() == [0.5] * 3
    for step, solved in enumerate(confirmed_schedule(net, day), start=1):
        for controller in source.controller.object:
            controller.time_step(source, step)
        runpp(source)
        for et in ("bus", "sgen", "storage", "gen"):
            np.testing.assert_allclose(solved[f"res_{et}"], source[f"res_{et}"], atol=1e-4)
    with pytest.warns(cp.InputWarning, match="no effect"):
        study = cp.study(net, profile)
    np.testing.assert_allclose(study.results.cost, day.table.cost, rtol=1e-6)


def test_a_dfdata_is_read_by_its_headers_or_by_its_controllers():
    net, table = case("case9"), pd.DataFrame({"load.0.p_mw": [60.0, 120.0]})
    expected = cp.schedule(net, table).cost
    assert cp.schedule(net, DFData(table)).cost == expected
    source = DFData(table.set_axis(["town"], axis=1))
    ConstControl(net, "load", "p_mw", 0, "town", source)
    with pytest.warns(cp.InputWarning, match="each step lasts one hour"):
        assert cp.schedule(net, source).cost == expected


def test_a_free_set_point_and_a_dispatched_output_get_a_warning():
    net = case("case9")
    with pytest.warns(cp.InputWarning, match="vm_pu is only a start"):
        cp.study(net, pd.DataFrame({"gen.0.vm_pu": [1.01]}))
    times = pd.date_range("2026-01-01", periods=2, freq="30min")
    tables = {("gen", "p_mw"): pd.DataFrame({0: [1, 2]}, times)}
    tables["load.p_mw"] = pd.DataFrame({1: [90, 80]}, times)
    with pytest.warns(cp.InputWarning, match="gen 0: the dispatch chooses the output"):
        assert cp.schedule(net, tables).table.duration_h.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ({("trafo", "tap_pos"): pd.DataFrame({0: [1]})}, "cannot set tap_pos of net.trafo"),
        ({("load", "p_mw"): pd.DataFrame({9: [1]})}, "load 9, which the net lacks"),
        (
            {"load.p_mw": pd.DataFrame({0: [1]}), "load.q_mvar": pd.DataFrame({0: [1, 2]})},
            "other time steps",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
def test_tables_that_cannot_hold_are_refused(tables, expected):
    assert expected in faults_of(cp.schedule, case("case9"), tables)


@pytest.mark.parametrize(
    ("day", "expected"),
    [("2026-01-14", [1, 2, 1, 1]), ("2026-03-29", [1, 1, 1, 1])],
    ids=["a missing row", "daylight saving"],
)
@pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
def test_a_skipped_hour_is_read_alike_in_series_and_in_a_table(day, expected):
    times = pd.Timestamp(day) + pd.to_timedelta([0, 1, 3, 4], unit="h")
    p_mw = [90.0, 80.0, 85.0, 95.0]
    series = {("load", "p_mw"): pd.DataFrame({1: p_mw}, times)}
    for profile in (series, pd.DataFrame({"load.1.p_mw": p_mw}, times)):
        assert cp.schedule(case("case9"), profile).table.duration_h.tolist() == expected


def test_only_noise_below_zero_is_no_fault():
    net = case("case9")
    pp.create_sgen(net, 4, 50.0, type="WP")
    cp.make_dispatchable(net)
    for column in ("sgen.0.p_mw", "sgen.0.max_p_mw"):
        assert cp.schedule(net, pd.DataFrame({column: [-5e-4]})).p_mw["sgen 0"][0] == 0
        assert "-1 is not possible" in faults_of(cp.schedule, net, pd.DataFrame({column: [-1.0]}))


@pytest.mark.parametrize("efficiency", [0.9, 90])
def test_simbenchs_storage_efficiency_is_read(efficiency):
    net = case("ieee30_day")
    net.storage[["charge_efficiency", "discharge_efficiency"]] = 0.9
    profile = pd.DataFrame({"load_scale": [0.5, 1.2]})
    expected = cp.schedule(net, profile).soc_percent
    net.storage = net.storage.drop(columns=["charge_efficiency", "discharge_efficiency"])
    assert not np.allclose(cp.schedule(net, profile).soc_percent, expected, atol=0.1)
    net.storage["efficiency_percent"] = efficiency
    np.testing.assert_allclose(cp.schedule(net, profile).soc_percent, expected, atol=1e-6)


def test_the_hv_study_case_has_the_optimum_of_an_independent_solve():
    """Ipopt gives -83,230.110 at the stored angles, and -85,480.127 with free ones."""
    net = cp.load_case(HV, study_case="lW")
    cp.make_dispatchable(net, prices_per_mwh={"import": 50})
    result = cp.dispatch(net)
    assert result.cost == pytest.approx(-83_230.110, rel=1e-7)
    assert result.curtailed_mw == pytest.approx(139.33, abs=0.01)
    assert not confirmed_by_runpp(net, result).ext_grid.va_degree.any()
    net.ext_grid["hold_angle"] = False
    assert cp.dispatch(net).cost == pytest.approx(-85_480.127, rel=1e-7)


@pytest.mark.parametrize("start", ["2016-05-29 11:00", "2016-03-27 01:30", "2016-10-30 02:30"])
@pytest.mark.filterwarnings("ignore:.*daylight saving")
def test_the_series_are_those_of_simbench_whatever_was_applied_before(start):
    source = cp.load_case(HV)
    first = source.profiles["load"].time.tolist().index(f"{pd.Timestamp(start):%d.%m.%Y %H:%M}")
    tables = simbench.get_absolute_values(source, profiles_instead_of_study_cases=True)
    tables = {key: table[first : first + 4] for key, table in tables.items()}
    cp.make_dispatchable(net := cp.load_case(HV, study_case="hL"))
    cp.dispatch(net).apply(net)
    profile = cp.stored_profile(net, start, hours=1)
    assert profile.duration_h.tolist() == [0.25] * 4
    for (et, column), table in tables.items():
        np.testing.assert_allclose(profile.filter(regex=rf"^{et}\..*{column}"), table)
    day = cp.schedule(net, profile, controls=["taps"])
    assert cp.schedule(net, tables, controls=["taps"]).cost == pytest.approx(day.cost)
    available_mw = tables["sgen", "p_mw"].clip(lower=0).sum(axis=1)
    for solved, row in zip(confirmed_schedule(net, day), range(4), strict=True):
        curtailed_mw = available_mw.iloc[row] - solved.res_sgen.p_mw.sum()
        assert day.table.curtailed_mw[row] == pytest.approx(curtailed_mw, abs=1e-4)
        np.testing.assert_allclose(solved.res_storage.p_mw, tables["storage", "p_mw"].iloc[row])


def test_a_day_with_taps_is_quick_and_near_each_periods_own_dispatch():
    cp.make_dispatchable(net := cp.load_case(HV))
    day = cp.schedule(net, cp.stored_profile(net, "2016-05-29 08:00", 5), controls=["taps"])
    for period, solved in zip((0, 16), confirmed_schedule(net, day, (0, 16)), strict=True):
        best = cp.dispatch(solved, controls=["taps"]).cost
        assert day.table.cost[period] == pytest.approx(best, rel=1e-3)


def test_a_period_that_is_not_feasible_leaves_the_others_their_prices(capsys):
    cp.make_dispatchable(net := cp.load_case(HV))
    profile = cp.stored_profile(net, "2016-05-29 08:00", 5)
    profile["ext_grid.0.vm_pu"] = profile["ext_grid.2.vm_pu"] = 1.03
    profile["ext_grid.1.vm_pu"] = np.where(np.arange(20) % 5 < 2, 1.11, 1.03)
    day = cp.schedule(net, profile)
    assert day.table.feasible.tolist() == (np.arange(20) % 5 >= 2).tolist()
    assert day.table.price_per_mwh.notna().equals(day.table.feasible)
    assert str(day).startswith("NOT FEASIBLE in 8 of 20 periods")
    assert "--controls taps" in str(day)


def test_the_command_takes_the_nets_own_series(tmp_path, capsys):
    case_flags = [HV, "--make-dispatchable", "--start", "2016-05-29 12:00", "--hours", "0.5"]
    assert main(["schedule", *case_flags]) == 0
    assert "2 periods, 0.5 h" in capsys.readouterr().out
    assert main(["study", *case_flags, "--out", str(tmp_path)]) == 0
    assert len(cp.load_study(tmp_path).results) == 2
    assert main(["schedule", *case_flags, "--profile", "day.csv"]) == 2


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: cp.load_case("simbench:1-HV-mixed-1-sw"), "nearest codes are 1-HV-mixed--1-sw"),
        (lambda: cp.load_case(HV, study_case="LW"), "Did you mean 'lW'?"),
        (lambda: cp.load_case("case9", study_case="lW"), "has no study cases"),
        (lambda: cp.stored_profile(case("case9")), "no time series"),
        (lambda: cp.stored_profile(cp.load_case(HV), "2017-01-01"), "run from 2016-01-01"),
        (lambda: cp.stored_profile(cp.load_case(HV), "01.02.2016"), "Write it as 2016-01-01"),
        (lambda: cp.stored_profile(cp.load_case(HV), "2016-12-31", 48), "only 24 h are left"),
    ],
)
def test_a_mistake_is_named(call, expected):
    assert expected in faults_of(call)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    assert "pip install simbench" in faults_of(cp.load_case, "simbench:1-LV-urban6--0-sw")


def test_a_series_of_scaling_is_not_changed_by_apply():
    pp.create_sgen(net := case("case9"), 4, 40.0, type="PV")
    ConstControl(net, "sgen", "scaling", 0, "sun", DFData(pd.DataFrame({"sun": [0, 0.5, 1]})))
    cp.make_dispatchable(net)
    for period in (1, 0, 2):
        day = cp.schedule(net, cp.stored_profile(net, step_h=1))
        assert day.p_mw["sgen 0"].tolist() == pytest.approx([0, 20, 40], abs=1e-5)
        day.periods[period].apply(net)


@pytest.mark.parametrize("run", [cp.schedule, cp.study])
def test_a_set_point_holds_although_the_row_before_had_a_cheaper_one(run):
    net = case("case33bw")
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    found = run(net, pd.DataFrame({"ext_grid.0.vm_pu": [1.05, 1.0, 0.95]}))
    table = found.table if run is cp.schedule else found.results
    assert table.feasible.tolist() == [True, True, False]
    assert table.loss_mw[1] == pytest.approx(runpp(net).res_line.pl_mw.sum())


def test_what_is_added_to_a_simbench_grid_is_dispatched_and_named():
    net = cp.load_case(HV)
    added = pp.create_sgen(net, net.sgen.bus[0], 5.0, type="PV", sn_mva=5.0)
    assert not net.sgen[["controllable", "reactive_capability_curve"]].any(axis=None)
    net.sgen.loc[net.sgen.profile == "mv_rural", "type"] = "PV"
    cp.make_dispatchable(net)
    assert net.sgen.index[net.sgen.fuel == "solar"].tolist() == [added]
    with pytest.warns(cp.InputWarning, match="no profile, so the power is constant"):
        profile = cp.stored_profile(net, hours=0.25)
    with pytest.warns(cp.InputWarning, match="Is it in kW"):
        cp.schedule(net, profile.assign(**{f"sgen.{added}.p_mw": 5000.0}))
    ConstControl(net, "ext_grid", "vm_pu", 0, "u", DFData(pd.DataFrame({"u": [1.0]})))
    with pytest.warns(cp.InputWarning, match="net.profiles is not read"):
        cp.stored_profile(net)
