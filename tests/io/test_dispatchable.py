"""make_dispatchable and make_uncertain, on nets that were built for load flows."""

import copy
import json

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from hypothesis import given, strategies
from scipy.optimize import brentq
from support import add_line, case, confirmed_by_runpp, empty_net, faults_of, ring, runpp

import ceed_pp as cp
from ceed_pp.cli.main import main


def feeder(**wind):
    """The line to the wind farm carries about 7 MW."""
    net = empty_net()
    near, far = pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, near)
    add_line(net, near, far, 3.0, max_i_ka=0.2, max_loading_percent=np.nan)
    pp.create_load(net, near, 2.0, 0.5)
    pp.create_sgen(net, far, **{"p_mw": 20.0, "q_mvar": -4.0, "scaling": 0.5, "type": "WP"} | wind)
    return net


def test_wind_is_curtailed_at_its_power_factor_until_the_line_holds():
    def overload_percent(scaling):
        runpp(net := feeder(scaling=scaling))
        return net.res_line.loading_percent[0] - 100

    cp.make_dispatchable(net := feeder())
    result = cp.dispatch(net)
    delivered_mw = 20 * brentq(overload_percent, 0.1, 0.5)
    wind = result.units.iloc[1]
    assert (wind.p_mw, wind.q_mvar) == pytest.approx((delivered_mw, -delivered_mw / 5), abs=1e-5)
    assert result.curtailed_mw == pytest.approx(10 - delivered_mw, abs=1e-5)
    exported_mw = -confirmed_by_runpp(net, result).res_ext_grid.p_mw[0]
    expected = [-exported_mw, 0.0, -82 * exported_mw, -0.213 * exported_mw]
    assert result.by_fuel.loc["export"].tolist() == pytest.approx(expected, abs=1e-4)
    assert "after a credit of" in str(result)


def test_a_rating_stays_and_the_available_power_gets_its_own_column():
    cp.make_dispatchable(net := feeder(p_mw=8.0, min_p_mw=5.0, max_p_mw=6.0))
    assert net.sgen.loc[0, ["min_p_mw", "max_p_mw", "available_p_mw"]].tolist() == [5, 6, 4]
    assert cp.dispatch(net).units.p_mw[1] == pytest.approx(4.0)
    day = cp.schedule(net, pd.DataFrame({"sgen.0.p_mw": [2.0, 11.0, 40.0]}))
    assert day.p_mw["sgen 0"].tolist() == pytest.approx([1.0, 5.5, 6.0], abs=1e-5)
    day.periods[0].apply(net)
    assert net.sgen.loc[0, ["max_p_mw", "available_p_mw"]].tolist() == [6, 1]


@given(strategies.integers(0, 10_000))
def test_given_data_stay_and_every_change_is_listed(seed):
    net, rng = ring(seed), np.random.default_rng(seed)
    net.sgen["type"], net.sgen["controllable"] = (
        rng.choice(["PV", "CHP diesel", "wye"]),
        seed % 2 == 0,
    )
    net.poly_cost = net.poly_cost[rng.random(len(net.poly_cost)) < 0.5]
    net.gen["em1_t_per_mwh"] = 0.5
    blanks = {"gen": ["max_p_mw", "min_p_mw", "em1_t_per_mwh"], "sgen": ["max_p_mw"]}
    blanks |= {"bus": ["min_vm_pu", "max_vm_pu"], "line": ["max_loading_percent"]}
    for et, columns in blanks.items():
        net[et][columns] = net[et][columns].where(rng.random((len(net[et]), len(columns))) < 0.5)
    before = copy.deepcopy(net)
    changes = cp.make_dispatchable(net)
    for et in (*blanks, "ext_grid"):
        new = net[et].drop(columns="assumed", errors="ignore")
        old = before[et].reindex(columns=new.columns)
        differs = new.notna() & (new.astype(str) != old.astype(str))
        cells = {cell for cell, is_new in differs.stack().items() if is_new}
        listed = changes[(changes.et == et) & (changes.column != "cp1_eur_per_mw")]
        assert cells == set(zip(listed.element, listed.column, strict=True))
        assert all(pd.isna(old.at[cell]) or cell[1] == "controllable" for cell in cells)
    kept = net.poly_cost.loc[before.poly_cost.index, before.poly_cost.columns]
    pd.testing.assert_frame_equal(kept, before.poly_cost, check_dtype=False, check_index_type=False)
    assert cp.make_dispatchable(net).empty
    assert np.isfinite(cp.dispatch(net).cost)


def test_each_assumption_can_be_set_and_is_named_until_it_is_replaced():
    net = pn.create_cigre_network_hv()
    chosen = {"default_fuel": "coal", "fuels": {"Generator 11": "peat"}}
    chosen |= {"prices_per_mwh": {"import": 40, "peat": 31}, "factors_t_per_mwh": {"peat": 1.1}}
    cp.make_dispatchable(net, voltage_band_pu=(0.92, 1.08), max_loading_percent=90, **chosen)
    assert net.poly_cost.cp1_eur_per_mw.tolist() == [40, 25.2, 31, 25.2]
    assert net.gen.em1_t_per_mwh.tolist() == [0.92, 1.1, 0.92]
    net = pp.from_json_string(pp.to_json(net))
    said = " ".join(cp.dispatch(net).assumptions)
    for part in ("A cost of 31 per MWh and CO2 at 1.1", "max_vm_pu = 1.08", "percent = 90"):
        assert part in said
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = 41.0
    cp.make_dispatchable(net, prices_per_mwh={"import": 70, "coal": 20})
    assert net.poly_cost.cp1_eur_per_mw.tolist() == [41, 20, 31, 20]
    assert "A cost of 41" not in " ".join(cp.dispatch(net).assumptions)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"prices_per_mwh": {"imprt": 50}}, "Did you mean import?"),
        ({"prices_per_mwh": 50}, "it is no mapping"),
        ({"fuels": {"sgen 7": "gas"}}, "is not one unit of the net"),
        ({"fuels": {"sgen 0": "peat"}}, "the fuel 'peat' is unknown"),
        ({"voltage_band_pu": (1.1, 0.9)}, "option voltage_band_pu"),
        ({"max_loading_percent": 0.8}, "option max_loading_percent"),
        ({"factors_t_per_mwh": {"import": 350}}, "at most 5"),
        ({"default_fuel": "gass"}, "Did you mean 'gas'?"),
    ],
)
def test_a_bad_assumption_changes_nothing(options, expected):
    net = feeder()
    assert expected in faults_of(cp.make_dispatchable, net, **options)
    assert pp.to_json(net) == pp.to_json(feeder())


@pytest.mark.parametrize(
    ("spelling", "fuel"),
    [
        *[(name, "wind") for name in ("Wind_MV", "wind offshore", "WP", "WKA")],
        *[(name, "renewable") for name in ("lv_RES", "mv_rural", "mv_add1", "REN")],
        ("PV_MV", "solar"),
        ("run of river", "hydro"),
        ("hard coal", "coal"),
        ("Residential fuel cell", "gas"),
        ("imp0", "import"),
    ],
)
def test_fuels_come_from_the_type(spelling, fuel):
    cp.make_dispatchable(net := feeder(type=spelling))
    assert net.sgen.fuel[0] == fuel


def test_other_sgens_keep_their_output():
    net = pn.create_cigre_network_mv("all")
    net.sgen.loc[0, "type"] = "wye"
    runpp(net)
    cp.make_dispatchable(net)
    result = cp.dispatch(net)
    assert "without cost or emission: sgen 0, storage 0" in result.caveats[0]
    assert result.by_fuel.p_mw["import"] == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-5)
    assert result.by_fuel.emission["diesel"] == pytest.approx(0.31 * 0.762)


@pytest.mark.parametrize("name", ["mv_oberrhein", "create_cigre_network_hv"])
def test_one_command_dispatches_a_net(name, tmp_path, capsys):
    assert main(["dispatch", name]) == 2
    assert "--make-dispatchable" in capsys.readouterr().err
    out = tmp_path / "result.json"
    assert main(["dispatch", name, "--make-dispatchable", "--json", "--out", str(out)]) == 0
    printed = capsys.readouterr()
    assert "set max_vm_pu to 1.1" in printed.err
    assert json.loads(printed.out)["by_fuel"]
    cp.make_dispatchable(net := case(name))
    confirmed_by_runpp(net, cp.load_result(out))


def test_a_breached_limit_is_named_as_assumed_and_no_power_factor_gives_way():
    cp.make_dispatchable(net := case("example_multivoltage"))
    result = cp.dispatch(net)
    assert set(result.violations.limit) == {"max_loading_percent"}
    assert any("is only assumed" in cause for cause in result.causes)


def test_a_flag_without_effect_is_refused(capsys):
    assert main(["dispatch", "case9", "--prices", "import=5"]) == 2
    assert "Add --make-dispatchable" in capsys.readouterr().err


def test_a_pinned_wind_gen_becomes_a_farm_that_can_be_dispatched():
    net = case("case9")
    net.gen.loc[1, ["fuel", "min_p_mw", "max_p_mw"]] = "wind", 100.0, 100.0
    net.poly_cost.loc[2, ["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]] = 0.0
    prices = {"direct_cost_per_mwh": 5, "shortfall_cost_per_mwh": 40, "surplus_cost_per_mwh": 5}
    by_hand = copy.deepcopy(net)
    by_hand.gen.loc[1, ["min_p_mw", "max_p_mw"]] = 0.0
    cp.create_wind_farm(by_hand, net.gen.bus[1], 100.0, **prices)
    changes = cp.make_uncertain(net, "wind", **prices)
    assert changes.query("column == 'min_p_mw'")[["old", "new"]].to_numpy().tolist() == [[100, 0]]
    result = cp.dispatch(net)
    assert result.cost == pytest.approx(cp.dispatch(by_hand).cost, rel=1e-7)
    assert result.curtailed_mw == pytest.approx(result.wind.surplus_mw.sum())
    assert "farms already" in faults_of(cp.make_uncertain, net, "wind")
    net.gen.loc[1, "min_p_mw"] = 100.0
    with pytest.warns(cp.InputWarning, match="pins the farm at its rating"):
        assert cp.dispatch(net).cost > 1.05 * result.cost


def test_a_farm_with_a_forecast_follows_the_profile():
    cp.make_dispatchable(net := feeder())
    assert "these farms do not have it" in faults_of(cp.make_uncertain, net, "wind", knee=1)
    cp.make_uncertain(net, "wind", forecast_error=0.1)
    columns = ["rated_p_mw", "forecast_mw", "forecast_std_mw"]
    assert net.sgen.loc[0, columns].tolist() == [20, 10, 2]
    day = cp.schedule(net, pd.DataFrame({"sgen.0.p_mw": [4.0, 6.0]}))
    assert [period.wind.forecast_mw[0] for period in day.periods] == [2, 3]


def test_an_audit_needs_no_costs():
    net = case("mv_oberrhein")
    net.line["max_loading_percent"] = 50.0
    result = cp.evaluate(net)
    runpp(net)
    assert np.isnan([result.cost, result.objective]).all()
    assert result.loss_mw == pytest.approx(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    assert set(result.violations.element) == set(net.line.index[net.res_line.loading_percent > 50])
    assert "no data" in str(result).split("cost")[1].splitlines()[0]
    net = case("case9")
    net.poly_cost = net.poly_cost[1:]
    with pytest.warns(cp.InputWarning, match="no cost for ext_grid 0"):
        assert np.isnan(cp.evaluate(net).cost)


def test_a_repeated_fault_is_reported_once():
    net = case("mv_oberrhein")
    net.sgen[["controllable", "min_p_mw", "max_p_mw"]] = True, 0.0, 1.0
    with pytest.raises(cp.InputError) as raised:
        cp.dispatch(net)
    assert len(raised.value.faults) == 155
    assert str(raised.value).count("sgen, row") == 1
    assert "Likewise in 152 more rows" in str(raised.value)


def test_a_changed_fuel_gets_its_own_values_in_a_second_call():
    cp.make_dispatchable(net := pn.create_cigre_network_hv())
    net.gen.loc[0, "fuel"] = "coal"
    assert "coal" not in " ".join(cp.dispatch(net).assumptions)
    changes = cp.make_dispatchable(net)
    assert changes[["element", "new"]].to_numpy().tolist() == [[0, 25.2], [0, 0.92]]
    net.gen.loc[0, "fuel"] = "peat"
    assert "'peat' is unknown" in faults_of(cp.make_dispatchable, net)


def test_a_limit_that_the_net_has_already_gets_a_warning():
    with pytest.warns(cp.InputWarning, match="9 of 9 rows of net.line keep their own"):
        cp.make_dispatchable(case("case9"), max_loading_percent=80)


def test_an_element_that_is_added_later_inherits_no_mark():
    cp.make_dispatchable(net := feeder(q_mvar=0.0))
    pp.create_sgen(net, 0, 1.0, type="CHP diesel")
    cp.make_dispatchable(net)
    assert cp.dispatch(net).by_fuel.p_mw["diesel"] == pytest.approx(1.0)


def test_a_solar_farm_gives_nothing_at_night():
    cp.make_dispatchable(net := feeder(type="PV"))
    cp.make_uncertain(net, "solar", forecast_error=0.1)
    day = cp.schedule(net, pd.DataFrame({"sgen.0.p_mw": [0.0, 8.0]}))
    assert day.feasible
    assert day.p_mw["sgen 0"][0] == 0 < day.p_mw["sgen 0"][1]
    assert day.table.curtailed_mw[0] < 1e-6


def test_a_converters_fillers_are_not_taken_for_data():
    net = feeder(controllable=True, min_p_mw=0.0, max_p_mw=50.0, p_mw=4.0)
    assert cp.evaluate(net).curtailed_mw == 0
    net.sgen["controllable"], net.ext_grid[["min_p_mw", "max_p_mw"]] = False, 0.0
    audit = cp.evaluate(net)
    assert np.isnan([audit.cost, audit.emission]).all()
    net.load["p_mw"] = 70.0
    cp.make_dispatchable(net)
    assert "which converters write for none" in cp.dispatch(net).causes[0]


def test_only_a_correction_changes_the_flow_of_simbenchs_taps():
    net = pn.create_cigre_network_mv()
    taps = {"tap_side": "hv", "tap_neutral": 0.0, "tap_min": -9.0, "tap_max": 9.0, "autoTap": 1}
    net.trafo = net.trafo.assign(**taps, tap_step_percent=1.5, tap_pos=[0.0, -1.0])
    before_pu = runpp(net).res_bus.vm_pu.copy()
    cp.make_dispatchable(net)
    np.testing.assert_allclose(runpp(net).res_bus.vm_pu, before_pu)
    with pytest.warns(cp.InputWarning, match="trafo 1: not dispatched.*--correct-data"):
        cp.dispatch(net, controls=["taps"])
    assert cp.correct_data(net).element.tolist() == [1]
    assert len(cp.dispatch(net, controls=["taps"]).controls) == 2
