"""Units that are off, out, pinned by their ramps or must run, against a textbook program."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from scipy.optimize import linprog
from support import SEEDS, add_line, add_unit, case, confirmed_schedule, empty_net, faults_of

import ceed_pp as cp

PERIODS, GRID_PRICE, GRID_MW = 4, 100.0, 150.0


def drawn_units(rng):
    """Round figures, so that limits, ramps and demand often coincide."""
    units = pd.DataFrame(
        {
            "min_p_mw": rng.choice([10.0, 20.0, 40.0], 2),
            "max_p_mw": rng.choice([40.0, 60.0, 90.0], 2),
            "ramp_up_mw_per_h": rng.choice([10.0, 20.0, 50.0], 2),
            "ramp_down_mw_per_h": rng.choice([10.0, 20.0, 50.0], 2),
            "previous_p_mw": rng.choice([0.0, 0.0, 40.0], 2),
            "must_run": rng.random(2) < 0.2,
            "price": rng.choice([10.0, 30.0, 130.0], 2) + [0, 1],
        }
    )
    is_out = rng.random((PERIODS, 2)) < rng.choice([0, 0, 0.3, 1], 2)
    return units, np.where(is_out, 0.0, units.max_p_mw)


def one_bus_net(units):
    net = empty_net()
    pp.create_load(net, pp.create_bus(net, 110.0), 100.0)
    add_unit(net, "ext_grid", 0, GRID_PRICE, GRID_MW, 0.0)
    for unit in units.to_dict("records"):
        add_unit(net, "gen", 0, unit.pop("price"), curvature=0.0, **unit)
    return net


def least_cost(units, most_mw, demand_mw, on):
    """By a linear program in the gens' outputs, under one commitment. The grid gives the rest."""
    previous_mw = units.previous_p_mw.to_numpy() * (most_mw[0] > 0)  # or else it has tripped
    stays_on = on & np.vstack([previous_mw > 0, on[:-1]])
    rise_mw, fall_mw = (
        np.where(stays_on, ramp, np.maximum(ramp, units.min_p_mw)).ravel()
        for ramp in (units.ramp_up_mw_per_h, units.ramp_down_mw_per_h)
    )
    change, before_mw = (
        np.eye(on.size) - np.eye(on.size, k=-2),
        np.pad(previous_mw, (0, on.size - 2)),
    )
    total = np.kron(np.eye(PERIODS), np.ones(2))
    solved = linprog(
        np.tile(units.price - GRID_PRICE, PERIODS),
        np.vstack([change, -change, total, -total]),
        np.concatenate([rise_mw + before_mw, fall_mw - before_mw, demand_mw, GRID_MW - demand_mw]),
        bounds=np.column_stack([(on * units.min_p_mw.to_numpy()).ravel(), (on * most_mw).ravel()]),
    )
    return solved.fun + GRID_PRICE * demand_mw.sum() if solved.success else np.inf


@given(SEEDS)
def test_optimum_and_prices_are_those_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    (units, most_mw), demand_mw = drawn_units(rng), rng.choice([20.0, 40.0, 100.0, 140.0], PERIODS)
    profile = pd.DataFrame(most_mw, columns=["gen.0.max_p_mw", "gen.1.max_p_mw"])
    day = cp.schedule(one_bus_net(units), profile.assign(demand_mw=demand_mw), commit=True)

    plans = np.indices([2] * most_mw.size).reshape(most_mw.size, -1).T.reshape(-1, PERIODS, 2) > 0
    plans = plans[(plans <= (most_mw > 0)).all(axis=(1, 2))]
    plans = plans[(plans >= (most_mw > 0) * units.must_run.to_numpy()).all(axis=(1, 2))]
    least = min(least_cost(units, most_mw, demand_mw, on) for on in plans)
    assert day.feasible == np.isfinite(least)
    assert bool(day.price_reason) == day.prices.isna().any(axis=None)
    if not day.feasible:
        return
    assert day.cost == pytest.approx(least, abs=1e-3)
    confirmed_schedule(one_bus_net(units), day, periods=[])
    on = day.on.to_numpy()[:, 1:]
    assert (on == plans).all(axis=(1, 2)).any()
    for price, step_mw in zip(day.prices[0], 0.01 * np.eye(PERIODS), strict=True):
        more, less = (
            least_cost(units, most_mw, demand_mw + change, on) for change in (step_mw, -step_mw)
        )
        if np.isclose(more - least, least - less, atol=1e-6):
            assert price == pytest.approx((more - least) / 0.01, abs=1e-3)
        elif np.isnan(price):
            assert "has a corner" in day.price_reason
        else:  # a corner too slight to be found
            assert least - less < 0.01 * price < more - least < np.inf


def test_a_start_at_the_minimum_keeps_its_prices_on_an_ac_net():
    net = empty_net()
    pp.create_buses(net, 2, 110.0, min_vm_pu=0.95, max_vm_pu=1.05)
    add_line(net, 0, 1, 5.0)
    pp.create_load(net, 1, 80.0)
    add_unit(net, "ext_grid", 0, GRID_PRICE, GRID_MW, 0.0)
    ramps = {"ramp_up_mw_per_h": 10.0, "ramp_down_mw_per_h": 10.0, "initial_state_h": -5.0}
    add_unit(net, "gen", 1, 10.0, curvature=0.0, min_p_mw=20.0, **ramps)
    day = cp.schedule(net, pd.DataFrame({"load_scale": [1.0] * 3}), commit=True)
    confirmed_schedule(net, day)
    assert day.p_mw["gen 0"].tolist() == pytest.approx([20, 30, 40], abs=1e-5)
    assert day.prices[0].tolist() == pytest.approx([GRID_PRICE] * 3)


def test_without_commit_a_unit_that_is_off_or_out_is_refused_with_the_remedy():
    units, _ = drawn_units(np.random.default_rng(0))
    net = one_bus_net(units.assign(min_p_mw=40.0, ramp_up_mw_per_h=10.0, previous_p_mw=0.0))
    profile = pd.DataFrame({"demand_mw": [100.0]})
    assert "commit=True" in faults_of(cp.dispatch, net)
    assert "commit=True" in faults_of(cp.schedule, net, profile)
    net = cp.load_case(cp.unit_table(net), demand_mw=100.0)
    assert cp.schedule(net, profile, commit=True).feasible
    net.gen["previous_p_mw"] = np.nan
    assert "commit=True" in faults_of(cp.schedule, net, profile.assign(**{"gen.0.max_p_mw": 0}))


def test_must_run_comes_from_a_table_and_yields_only_to_the_minimum_down_time(tmp_path):
    net = case("uc10")
    first, second = net.gen.name.iloc[-2:]
    net.gen.loc[net.gen.index[-1], ["min_down_h", "initial_state_h"]] = 3.0, -1.0
    (file := tmp_path / "units.csv").write_text(f"name,must_run\n{first},TRUE\n{second},yes\n")
    net, profile = cp.load_case(net, units=file), net.ceed_profile[:4]
    with pytest.warns(cp.InputWarning, match=f"{second} .* first stays off for its min_down_h"):
        day = cp.schedule(net, profile, commit=True, window_h=2, look_ahead_h=0)
    assert day.feasible
    assert day.on[first].all()
    assert day.on[second].tolist() == [False, False, True, True]
    assert day.table.start_cost[0] == net.gen.hot_start_cost.iloc[-2]
    net.gen["must_run"] = 2
    assert "Give True or False" in faults_of(cp.schedule, net, profile, commit=True)


@pytest.mark.parametrize("hours", [{}, {"duration_h": 0.0833}])
def test_twelve_rows_of_five_minutes_are_an_hour(hours):
    units, _ = drawn_units(np.random.default_rng(0))
    net = one_bus_net(
        units[["min_p_mw", "max_p_mw"]].assign(price=130.0, min_up_h=2.0, initial_state_h=1.0)
    )
    profile = pd.DataFrame(
        {"load_scale": 1.0, **hours}, pd.date_range("2026-01-01", periods=15, freq="5min")
    )
    assert cp.schedule(net, profile, commit=True).on["gen 0"].sum() == 12


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ("start_up_cost", "hot_start_cost or cold_start_cost"),
        ("StartupCost", "hot_start_cost or cold_start_cost"),
        ("min_up_time", "min_up_h"),
        ("Min Down Time Hr", "min_down_h"),
        ("ramp_limit_up", "ramp_up_mw_per_h;"),
        ("up_time_before", "initial_state_h"),
        ("mustrun", "must_run"),
        ("startup_eur", "hot_start_cost"),
        ("tup_min", "min_up_h"),
        ("co2_t_per_mwh", "em1_t_per_mwh"),
        ("shut_down_cost", "not modelled"),
        ("owner", ""),
        ("startup_year", ""),
    ],
)
def test_other_tools_names_for_our_columns_get_a_warning(column, expected):
    net = case("valve3")
    net.gen[column] = 5.0
    with warnings.catch_warnings(record=True, action="always") as seen:
        cp.evaluate(net)
    told = " ".join(str(warned.message) for warned in seen if warned.category is cp.InputWarning)
    assert expected in told if expected else not told


@pytest.mark.parametrize("run", [cp.schedule, cp.study])
@pytest.mark.parametrize(
    ("p_mw", "soc_percent", "expected"),
    [
        (-10, 50, "delivers up to 10 MWh that it does not hold"),
        (10, 100, "takes up to 20 MWh that it has no room for"),
        (-15, np.nan, "delivers up to 10 MWh"),
        (-10, 100, ""),
        (10, np.nan, ""),
    ],
)
def test_a_fixed_store_is_held_against_its_energy(run, p_mw, soc_percent, expected):
    pp.create_storage(net := case("case9"), 4, 2 * p_mw, 20, soc_percent=soc_percent, scaling=0.5)
    with warnings.catch_warnings(record=True, action="always") as seen:
        result = run(net, pd.DataFrame({"load_scale": [1.0, 0.9]}))
    for told in (" ".join(str(warned.message) for warned in seen), " ".join(result.caveats)):
        assert f"storage 0 {expected}" in told if expected else "storage" not in told


def test_a_study_says_that_a_dispatched_store_runs_empty(tmp_path):
    net = case("case9")
    add_unit(net, "storage", 4, 0.0, 10.0, 0.0, min_p_mw=-10.0, max_e_mwh=30.0, soc_percent=50.0)
    with pytest.warns(cp.InputWarning, match="storage 0 delivers up to 15 MWh"):
        study = cp.study(net, pd.DataFrame({"load_scale": [1.0] * 3}), tmp_path)
    assert "15 MWh" in repr(study).splitlines()[1]
    assert cp.load_study(tmp_path).caveats == study.caveats


def test_must_run_may_be_words_on_the_net():
    net = case("case9")
    net.gen["must_run"] = ["yes", "False"]
    net.poly_cost.loc[net.poly_cost.et == "gen", "cp0_eur"] = 1e5
    day = cp.schedule(net, pd.DataFrame({"demand_mw": [100.0]}), commit=True, losses="none")
    assert day.on[["gen 0", "gen 1"]].iloc[0].tolist() == [True, False]
