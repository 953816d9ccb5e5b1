"""What a result says is right, or says why it cannot be."""

import copy
import pickle
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from support import FEATURE_SETS, SEEDS, add_unit, case, empty_net, ring, ring_with, runpp

import ceed_pp as cp
from ceed_pp.solvers import refinement


def shed_by_sgens(net, price):
    for bus, p_mw in zip(net.load.bus, net.load.p_mw, strict=True):
        add_unit(net, "sgen", bus, price, p_mw, 0.0, min_q_mvar=0.0, max_q_mvar=0.0)


def shed_by_steep_segment(net, price):
    add_unit(net, "sgen", net.load.bus.iloc[0], None, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_pwl_cost(net, net.sgen.index[-1], "sgen", [[0, 5, 900.0], [5, 80, price]])


@pytest.mark.parametrize("losses", ["ac", "none"])
@pytest.mark.parametrize("shed", [shed_by_sgens, shed_by_steep_segment])
@pytest.mark.parametrize("name", ["case30", "ieee30_valve_wind"])
@pytest.mark.filterwarnings("ignore:no emission data")
def test_idle_load_shedding_changes_nothing(name, shed, losses):
    plain = cp.dispatch(net := case(name), losses=losses)
    shed(net, 1e9)
    result = cp.dispatch(net, losses=losses)
    assert result.cost == pytest.approx(plain.cost, rel=1e-7)
    np.testing.assert_allclose(result.buses.price_per_mwh, plain.buses.price_per_mwh, rtol=1e-4)
    assert result.gap == pytest.approx(plain.gap, abs=1e-3)


def one_bus(load_mw, prices=(10, 30), min_p_mw=20.0):
    net = empty_net()
    pp.create_load(net, bus := pp.create_bus(net, 110, min_vm_pu=0.95, max_vm_pu=1.05), load_mw)
    for et, price in zip(("ext_grid", "gen"), prices, strict=True):
        add_unit(net, et, bus, price, 100.0, 0.0, min_p_mw=min_p_mw)
    return net


def test_load_is_shed_where_nothing_else_is_left():
    shed_by_sgens(net := one_bus(210), 1e9)
    result = cp.dispatch(net)
    assert result.units.p_mw.tolist() == pytest.approx([100, 100, 10], abs=0.01)
    assert result.buses.price_per_mwh[0] == pytest.approx(1e9)


def test_an_idle_slack_at_a_prohibitive_price_costs_nothing():
    net = case("case9")
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0
    plain = cp.dispatch(net)
    net.ext_grid["max_p_mw"], net.poly_cost.loc[0, "cp1_eur_per_mw"] = np.inf, 1e9
    assert cp.dispatch(net).cost == pytest.approx(plain.cost, rel=1e-7)


@pytest.mark.parametrize("load_mw", [40, 120, 200])
def test_a_corner_of_the_cost_has_no_price_and_says_why(load_mw, tmp_path):
    result = cp.dispatch(one_bus(load_mw))
    with pytest.warns(cp.InputWarning, match="at bus 0 the cost has a corner"):
        assert np.isnan(result.buses.price_per_mwh[0])
    result.save(tmp_path / "result.json")
    assert "corner" in cp.load_result(tmp_path / "result.json").price_reason


@pytest.mark.parametrize(
    ("net", "price"), [(one_bus(119.9), 10), (one_bus(120.1), 30), (one_bus(50, (0, 30), 0.0), 0)]
)
def test_prices_beside_a_corner_and_at_no_cost(net, price):
    result = cp.dispatch(net)
    assert (result.buses.price_per_mwh[0], result.price_reason) == (
        pytest.approx(price, abs=1e-5),
        "",
    )


@pytest.mark.parametrize("load_mw", [60, 110])
def test_a_slope_that_falls_by_rounding_is_solved_as_convex(load_mw, monkeypatch):
    monkeypatch.delattr(refinement, "Proposer")
    net = one_bus(load_mw, (None, 30))
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 50, 10.0], [50, 100, 9.999]])
    result = cp.dispatch(net)
    p_mw = load_mw - 20
    assert result.cost == pytest.approx(600 + 10 * p_mw - 0.001 * max(p_mw - 50, 0), abs=1e-5)
    assert result.buses.price_per_mwh[0] == pytest.approx(10 if p_mw < 50 else 9.999, abs=1e-6)


@pytest.mark.parametrize(
    ("features", "option", "differs"),
    [
        ({"second ext_grid"}, {"calculate_voltage_angles": False}, False),
        ({"shifted trafo"}, {"trafo_loading": "power"}, True),
        ({"shifted trafo"}, {"trafo_model": "pi"}, False),
        (set(), {"trafo_loading": "power"}, False),
    ],
)
def test_apply_names_a_stored_option_that_keeps_runpp_from_the_result(features, option, differs):
    pp.set_user_pf_options(net := ring_with(features), max_iteration=20, **option)
    result = cp.dispatch(net)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", cp.InputWarning)
        result.apply(net)
    told = " ".join(str(each.message) for each in seen if each.category is cp.InputWarning)
    assert (next(iter(option)) in told, "max_iteration" in told) == (differs, False)


@pytest.mark.filterwarnings("error::ceed_pp.InputWarning")
def test_only_averaging_that_moves_demand_is_warned_of():
    net = case("case9")
    net.load["const_z_p_percent"] = 40.0
    pp.create_load(net, 4, 1.0, const_z_p_percent=40.0)
    cp.dispatch(net)
    pp.create_load(net, 6, 0.01, const_z_p_percent=100.0)
    with pytest.warns(cp.InputWarning, match="bus 6: .* plain mean"):
        cp.dispatch(net)


def content_of(net):
    return {
        name: pickle.dumps(
            (value.to_dict(), value.dtypes.to_dict()) if isinstance(value, pd.DataFrame) else value
        )
        for name, value in copy.deepcopy(net).items()
    }


@settings(max_examples=8)
@given(FEATURE_SETS, SEEDS)
@pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
def test_no_call_changes_the_callers_net(tmp_path_factory, features, seed):
    net = ring_with(features - {"island"}, seed)
    ends = [pp.create_bus_dc(net, 300, in_service=False) for _ in range(2)]
    pp.create_vsc_stacked(net, net.bus.index[0], *ends, 0.1, 5, 0.1, in_service=False)
    for et in ("ext_grid", "gen", "sgen"):
        net[et]["em1_t_per_mwh"] = 0.5
    farm = cp.unit_table(case("ieee30_wind")).iloc[[7], 2:].assign(bus=net.bus.index[1])
    net = cp.load_case(net, units=farm)
    before = content_of(net)
    result = cp.dispatch(net)
    cp.evaluate(net, result.units)
    cp.pareto(net, points=2)
    cp.BatchPowerFlow(net).solve()
    cp.wind_risk(net, result, samples=10)
    cp.compare_losses(net, pd.DataFrame({"load_scale": [0.9]}), samples=1)
    cp.kron_coefficients(net)
    cp.load_case(net, units=cp.unit_table(net), demand_mw=50)
    cp.study(net, pd.DataFrame({"demand_mw": [40], "W30.max_p_mw": [3]}))
    cp.write_report(result, tmp_path_factory.mktemp("page") / "page.html", net)
    assert content_of(net) == before


def test_a_front_needs_no_limit_on_the_only_emitter():
    net = one_bus(50, min_p_mw=0.0)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = np.nan
    net.gen["max_p_mw"], net.gen["em1_t_per_mwh"], net.ext_grid["em1_t_per_mwh"] = 20.0, 0.0, 0.4
    points = cp.pareto(net, points=3, sweep="caps").points
    assert points.cost.tolist() == pytest.approx([500, 700, 900], rel=1e-6)
    assert points.emission.tolist() == pytest.approx([20, 16, 12], rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*no max_vm_pu")
def test_feasible_says_which_limits_the_net_lacks():
    net = ring()
    assert repr(cp.dispatch(net)).startswith("Feasible\n")
    net.line["max_i_ka"] = 99999.0
    assert repr(cp.dispatch(net)).startswith("Feasible, but the net has no loading limits to keep")
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    assert "no voltage or loading limits" in repr(cp.dispatch(net, optimize_voltage=False))


@settings(max_examples=6)
@given(FEATURE_SETS, SEEDS)
@pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
def test_apply_replaces_an_earlier_flow_and_branches_show_runpps_flows(features, seed):
    net = runpp(ring_with(features | {"trafo3w", "shifted trafo"}, seed))
    (result := cp.dispatch(net)).apply(net)
    assert net.res_cost == result.cost
    for unit in result.units.itertuples():
        assert net[f"res_{unit.et}"].p_mw[unit.element] == pytest.approx(unit.p_mw, abs=1e-4)
        assert net[unit.et].bus[unit.element] == unit.bus
    for branch in result.branches.itertuples():
        shown = net[f"res_{branch.et}"].loc[branch.element]
        theirs = shown.get("p_from_mw", shown.get("p_hv_mw")), shown.pl_mw, shown.ql_mvar
        ours = branch.p_from_mw, branch.pl_mw, branch.q_from_mvar + branch.q_to_mvar
        assert ours == pytest.approx(theirs, abs=1e-4)


def test_apply_without_a_load_flow_leaves_only_the_outputs():
    net = runpp(ring())
    (result := cp.dispatch(net, losses="none")).apply(net)
    assert net.res_ext_grid.p_mw[0] == result.units.p_mw[0]
    assert net.res_bus.vm_pu.isna().all()
    assert net.res_line.loading_percent.isna().all()


def test_stages_are_logged_and_shown_on_a_terminal(caplog, capsys, monkeypatch):
    monkeypatch.setattr("ceed_pp.common.progress.QUIET_S", 0.0)
    with caplog.at_level("INFO", "ceed_pp"):
        cp.dispatch(ring())
    assert [text.partition(":")[0] for text in caplog.messages] == [
        "reading the net",
        "swarm",
        "refinement",
    ]
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    cp.dispatch(ring(), algorithm=cp.GPSOA(iterations=5000))
    assert "swarm: iteration" in capsys.readouterr().err


def test_a_state_that_runpp_misses_from_its_own_start_is_still_shown():
    cp.correct_data(net := case("case1888rte"))
    result = cp.dispatch(net)
    with pytest.warns(cp.InputWarning, match="init='results' is now stored"):
        result.apply(net)
    shown_pu = net.res_bus.vm_pu.copy()
    pp.runpp(net)
    for vm_pu in (shown_pu, net.res_bus.vm_pu):
        np.testing.assert_allclose(vm_pu, result.buses.vm_pu, atol=1e-7)
    assert result.cost <= 59807.94
