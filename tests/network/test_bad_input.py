import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import add_unit, case, confirmed_by_runpp, faults_of, ring, ring_with

import ceed_pp as cp
from ceed_pp.network.columns import WIND


def changed(name, table, row, **values):
    net = case(name)
    for column, value in values.items():
        net[table][column] = net[table].get(column, np.nan)
        net[table][column] = net[table][column].astype(object if isinstance(value, str) else float)
        net[table].loc[row, column] = value
    return net


@pytest.mark.parametrize(
    ("table", "row", "values", "expected"),
    [
        ("gen", 1, {"min_p_mw": 500}, "gen, row 1, column min_p_mw: 500 is above max_p_mw"),
        ("gen", 2, {"max_p_mw": np.nan}, "gen, row 2, column max_p_mw: the limit is missing"),
        ("gen", 2, {"max_p_mw": np.inf}, "gen, row 2, column max_p_mw: the limit is infinite"),
        ("gen", 2, {"min_q_mvar": 90}, "gen, row 2, column min_q_mvar"),
        ("gen", 0, {"max_q_mvar": "big"}, "gen, row 0, column max_q_mvar: 'big' cannot be read"),
        ("gen", 0, {"bus": 99}, "gen, row 0, column bus: no such bus"),
        ("gen", 0, {"vm_pu": 0}, "gen, row 0, column vm_pu"),
        ("gen", 0, {"valve_cost_per_h": 5}, "gen, row 0, column valve_rad_per_mw: it is empty"),
        ("gen", 0, {"em_exp_per_mw": 8}, "per MW, not per unit"),
        (
            "gen",
            0,
            {"em1_t_per_mw": 1},
            "column em1_t_per_mw: the column is unknown, but looks like em1_t_per_mwh",
        ),
        (
            "gen",
            0,
            {"zone1_from_mw": 10, "zone1_to_mw": 30, "zone2_from_mw": 20, "zone2_to_mw": 40},
            "zones overlap: 10 to 30 MW and 20 to 40",
        ),
        ("gen", 0, {"zone1_from_mw": 0, "zone1_to_mw": 70}, "cover the unit's whole range"),
        ("gen", 0, {"zone1_from_mw": 30, "zone1_to_mw": 20}, "not below zone1_to_mw"),
        ("gen", 0, {"ramp_up_mw_per_h": -5}, "column ramp_up_mw_per_h"),
        (
            "gen",
            0,
            {"previous_p_mw": 90, "ramp_down_mw_per_h": 5},
            "from 90 MW, its ramp limits do not let it reach 5 to 60 MW",
        ),
        ("sgen", 1, {"cut_in_m_per_s": 20}, "sgen, row 1, column rated_m_per_s"),
        ("sgen", 1, {"cut_out_m_per_s": 10}, "sgen, row 1, column cut_out_m_per_s"),
        ("sgen", 0, {"weibull_shape": 0}, "sgen, row 0, column weibull_shape"),
        ("sgen", 0, {"weibull_scale_m_per_s": np.nan}, "sgen, row 0, column weibull_scale_m_per_s"),
        ("sgen", 0, {"max_p_mw": 81}, "above rated_p_mw"),
        ("poly_cost", 3, {"element": 42}, "poly_cost, row 3, column element: there is no gen 42"),
        ("poly_cost", 3, {"element": 1}, "has a cost already"),
        ("poly_cost", 3, {"cp1_eur_per_mw": np.nan}, "poly_cost, row 3, column cp1_eur_per_mw"),
        ("load", 4, {"p_mw": np.nan}, "load, row 4, column p_mw"),
        (
            "line",
            4,
            {"r_ohm_per_km": 0, "x_ohm_per_km": 0},
            "line, row 4, column x_ohm_per_km: the branch has no impedance",
        ),
        ("bus", 4, {"min_vm_pu": 1.2}, "bus, row 4, column min_vm_pu"),
        ("ext_grid", 0, {"in_service": 0}, "the net has no slack"),
    ],
)
def test_a_fault_is_named_with_its_place(table, row, values, expected):
    assert expected in faults_of(cp.dispatch, changed("ieee30_wind", table, row, **values))


@pytest.mark.parametrize(("table", "column"), [("gen", "max_p_mw"), ("poly_cost", "cp0_eur")])
def test_a_column_that_appears_twice_is_refused(table, column):
    net = ring()
    net[table].insert(0, column, 1.0, allow_duplicates=True)
    assert f"{table}, column {column}: the column appears twice" in faults_of(cp.dispatch, net)


@pytest.mark.parametrize("et", ["line", "trafo", "trafo3w", "impedance"])
def test_a_negative_loading_limit_is_refused_on_every_kind_of_branch(et):
    net = ring_with({"shifted trafo", "trafo3w", "impedance"})
    net[et]["max_loading_percent"] = -80.0
    place = f"{et}, row {net[et].index[0]}, column max_loading_percent"
    assert f"{place}: it is negative" in faults_of(cp.dispatch, net)


def test_loss_coefficients_with_two_rows_for_one_unit_are_refused():
    units = [("ext_grid", 0), ("gen", 0), ("gen", 1), ("gen", 1)]
    assert "gen 1 is named twice" in faults_of(cp.KronCoefficients, np.eye(4) * 1e-4, units=units)


def test_nullable_dtypes_are_read_like_plain_ones():
    net = case("ieee30_wind")
    plain = cp.dispatch(net, losses="none")
    ours = [column for column in net.sgen if column in WIND or column == "controllable"]
    net.sgen[ours] = net.sgen[ours].convert_dtypes()
    net.gen[WIND[0]] = pd.array([pd.NA] * len(net.gen), dtype="Float64")
    net.gen["controllable"] = pd.array([pd.NA] * len(net.gen), dtype="boolean")
    assert cp.dispatch(net, losses="none").cost == plain.cost


def test_all_faults_come_at_once_before_any_kernel_and_the_net_is_unchanged(monkeypatch):
    net = changed("ieee30_wind", "gen", 1, min_p_mw=500)
    net.poly_cost = net.poly_cost.drop(4)
    net.sgen.loc[0, "rated_m_per_s"] = 1.0
    before = pp.to_json(net)
    monkeypatch.setattr("ceed_pp.powerflow.iteration.solve_rows", None)
    with pytest.raises(cp.InputError) as raised:
        cp.dispatch(net, objective={"cost": 1, "los": 1}, sead=1)
    places = {(fault.table, fault.row, fault.column) for fault in raised.value.faults}
    assert places == {
        ("option objective", None, None),
        ("option sead", None, None),
        ("gen", 1, "min_p_mw"),
        ("gen", 3, None),
        ("sgen", 0, "rated_m_per_s"),
    }
    assert all(fault.remedy for fault in raised.value.faults)
    assert isinstance(raised.value, ValueError)
    assert pp.to_json(net) == before


@pytest.mark.parametrize(
    "options",
    [
        {"losses": "dc"},
        {"algorithm": "sa"},
        {"algorithm": cp.PSO},
        {"branch_limit": 1},
        {"refine": "no"},
        {"seed": -1},
        {"seed": 1.5},
        {"emission_cap": np.nan},
        {"weight": 0.5},
    ],
)
def test_a_bad_option_is_named(options):
    assert f"option {next(iter(options))}:" in faults_of(cp.dispatch, case("ieee30"), **options)


def test_bad_settings_and_a_name_in_place_of_a_net():
    assert "option agents" in faults_of(cp.GPSOA, agents=1)
    assert "load_case" in faults_of(cp.dispatch, "ieee30")


def test_no_limit_columns():
    net = case("case9")
    net.gen = net.gen.drop(columns=["min_p_mw", "max_p_mw"])
    assert "gen, row 1, column max_p_mw: the limit is missing" in faults_of(cp.dispatch, net)


def test_emission_without_data_says_how_to_add_them():
    assert np.isnan(cp.dispatch(case("case9")).emission)
    for options in ({"objective": "emission"}, {"objective": "combined"}, {"emission_cap": 1.0}):
        assert "create_emission_curve" in faults_of(cp.dispatch, case("case9"), **options)


def test_one_unit_without_emission_data_is_never_taken_as_zero():
    net = case("ieee30")
    net.gen.loc[2, net.gen.columns.str.startswith("em")] = np.nan
    assert "gen, row 2" in faults_of(cp.dispatch, net, "emission")
    with pytest.warns(cp.InputWarning, match=r"no emission data for G4 \(gen 2\)"):
        result = cp.dispatch(net)
    assert np.isnan(result.emission)
    assert result.units.emission.isna().tolist() == [False] * 3 + [True] + [False] * 2
    cp.create_emission_curve(net, 2, "gen")
    assert cp.dispatch(net, "emission").units.emission[3] == 0


def test_create_helpers_check_before_they_write():
    net = case("case9")
    before = pp.to_json(net)
    farm = dict(zip(WIND, [50, 9, 2, 30, 16, 25, 1, 3, 1], strict=True))
    assert "rated_m_per_s" in faults_of(cp.create_wind_farm, net, 4, **farm)
    assert "no bus 44" in faults_of(cp.create_wind_farm, net, 44, **farm)
    assert "gen, row 5" in faults_of(
        cp.create_valve_points, net, 5, "gen", valve_cost_per_h=1, valve_rad_per_mw=1
    )
    assert "option et" in faults_of(cp.create_emission_curve, net, 0, "generator")
    assert pp.to_json(net) == before


def test_doubled_loads_exceed_the_capacity():
    net = case("case30")
    net.load[["p_mw", "q_mvar"]] *= 2
    result = cp.dispatch(net)
    assert not result.feasible
    assert "378.4 MW is above the units' capacity of 335 MW" in result.causes[0]
    assert result.violations.enforced.all()
    assert result.lower_bound is None
    slack = result.violations.set_index(["et", "limit"]).loc[[("ext_grid", "max_p_mw")]].iloc[0]
    result.apply(net)
    pp.runpp(net, numba=False)
    assert (slack.value, slack.bound) == pytest.approx((net.res_ext_grid.p_mw[0], 80), abs=1e-4)


def test_one_line_limited_to_5_percent():
    net = case("case30")
    net.line.loc[33, "max_loading_percent"] = 5.0  # the only way to IEEE bus 26
    result = cp.dispatch(net)
    breach = result.violations.iloc[0]
    assert not result.feasible
    assert len(result.violations) == 1
    assert "line 33" in result.causes[0]
    assert (breach.et, breach.element, breach.limit, breach.bound) == (
        "line",
        33,
        "max_loading_percent",
        5.0,
    )
    assert breach.value == pytest.approx(
        confirmed_by_runpp(net, result, limits=False).res_line.loading_percent[33]
    )
    assert cp.dispatch(net, network_limits=False).feasible


def test_a_slack_maximum_of_10_mw_is_met():
    net = changed("case30", "ext_grid", 0, max_p_mw=10)
    for options in ({"refine": False, "network_limits": False}, {}):
        result = cp.dispatch(net, **options)
        assert result.feasible
        assert confirmed_by_runpp(net, result, limits=not options).res_ext_grid.p_mw[0] <= 10 + 1e-5


@pytest.mark.parametrize("controllable", [True, False])
def test_two_gens_joined_by_a_switch_at_different_set_points(controllable):
    net = ring()
    twin = pp.create_bus(net, 110.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_switch(net, net.gen.bus[7], twin, "b")
    add_unit(net, "gen", twin, 21.0, vm_pu=net.gen.vm_pu[7] + 0.01)
    net.gen["controllable"] = controllable
    result = cp.dispatch(net)
    confirmed_by_runpp(net, result)
    assert result.feasible == controllable
    if not controllable:
        assert "set points disagree" in result.causes[0]
        assert set(result.violations.element) == {7, 8}


def test_a_pinned_set_point_outside_its_band():
    result = cp.dispatch(case("case_ieee30"), optimize_voltage=False)
    assert not result.feasible
    assert (
        "outside its bus's voltage band: gen 3 at 1.082 pu, gen 4 at 1.071 pu" in result.causes[0]
    )


def test_mirrored_reactive_limits_are_spotted():
    net = case("case_illinois200")
    assert "look mirrored" in cp.dispatch(net).causes[0]
    for et in ("ext_grid", "gen"):
        net[et][["min_q_mvar", "max_q_mvar"]] = -net[et][["max_q_mvar", "min_q_mvar"]].to_numpy()
    assert cp.dispatch(net).feasible


@pytest.mark.parametrize("network_limits", [True, False])
def test_a_stressed_net_stays_where_a_plain_runpp_finds_it(network_limits):
    net = case("case145")
    result = cp.dispatch(net, network_limits=network_limits)
    result.apply(net)
    pp.runpp(net, numba=False, lightsim2grid=False)
    assert result.feasible != network_limits
    np.testing.assert_allclose(net.res_bus.vm_pu, result.buses.vm_pu, atol=1e-6)


def test_taps_on_the_wrong_side_and_placeholder_ratings_are_spotted():
    net = case("case57")
    assert "Check tap_pos and tap_side" in cp.dispatch(net).causes[0]
    net.trafo.loc[net.trafo.vn_hv_kv != net.trafo.vn_lv_kv, "tap_side"] = "lv"
    assert cp.dispatch(net).feasible
    assert "is 99.999 MVA" in cp.dispatch(case("case89pegase")).causes[0]


@pytest.mark.parametrize(
    ("demand_mw", "cause"),
    [
        (1460, "can reach within their ramp limits"),
        (500, "must give within their ramp limits"),
        (2000, "capacity of 1470 MW"),
    ],
)
def test_ramp_windows_that_cannot_meet_the_load(demand_mw, cause):
    result = cp.dispatch(cp.load_case("zones6", demand_mw=demand_mw))
    assert not result.feasible
    assert cause in result.causes[0]
    assert result.violations.limit.tolist() == ["balance_mw"]


def test_a_load_in_the_gap_of_a_zone():
    net = cp.load_case(cp.unit_table(case("valve3")).head(1), demand_mw=300)
    cp.create_prohibited_zone(net, 0, "ext_grid", from_mw=250, to_mw=400)
    result = cp.dispatch(net)
    assert "prohibited zones" in result.causes[0]
    assert result.balance_error_mw == pytest.approx(-50)


def test_none_is_an_empty_limit():
    net = case("ieee30")
    net.line["max_loading_percent"] = net.gen["min_q_mvar"] = net.gen["max_q_mvar"] = None
    assert cp.dispatch(net).cost < 607.3490


def test_an_emission_cap_that_nothing_meets():
    result = cp.dispatch(case("ieee30"), emission_cap=0.1)
    assert not result.feasible
    assert result.violations.limit.tolist() == ["emission_cap"]
    assert result.emission == pytest.approx(0.194175, rel=1e-3)


def test_a_load_that_no_flow_can_carry():
    net = case("case9")
    net.load[["p_mw", "q_mvar"]] *= 30
    result = cp.dispatch(net)
    assert not result.feasible
    assert "does not converge" in result.causes[-1]
    assert result.violations.limit.tolist() == ["load_flow_converges"]
    assert np.isnan(result.loss_mw)
    assert "NOT FEASIBLE" in repr(result)
    assert result.to_dict()["loss_mw"] is None


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda net: cp.schedule(net, {"load_scale": [1.0]}), "a dict is no table"),
        (lambda net: cp.study(net, [1.0, 0.9]), "a list is no table"),
        (lambda net: cp.study(net, out=3), "option out"),
        (lambda net: cp.study(net, executor="local"), "takes no jobs"),
        (lambda net: cp.load_case(net, units="a.csv", table_format={}), "is no TableFormat"),
        (lambda net: cp.TableFormat(columns=["a"]), "no mapping from headers"),
        (lambda net: cp.load_case(net, b_matrix=np.eye(3)), "option b_matrix"),
        (lambda net: cp.load_result(None), "is no path"),
        (lambda net: cp.create_wind_farm(net, [1, 2], 5.0), "there is no bus [1, 2]"),
        (lambda net: cp.create_emission_curve(net, [0, 1], "gen"), "no such element"),
        (lambda net: cp.create_fuel_emissions(net, factors_t_per_mwh=0.5), "it is no mapping"),
        (lambda net: cp.KronCoefficients(np.eye(2), units=[0, 1]), "no tables and indices"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(call, expected):
    assert expected in faults_of(call, case("case9"))
