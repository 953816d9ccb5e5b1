"""Coupled periods: ramps, storage, valve points over time, windows and files."""

import copy
import json
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from horizons import two_units as without_ramps
from hypothesis import given, settings
from scipy import optimize
from support import (
    ROOT,
    SEEDS,
    case,
    confirmed_schedule,
    faults_of,
    keeps_limits,
    polynomial_cost,
    ring,
    ring_with,
    without,
)

import ceed_pp as cp
from ceed_pp.analysis.schedules import running
from ceed_pp.cli.main import main


@cache
def day():
    return cp.schedule(case("ieee30_day"))


def hours(first, last):
    return case("ieee30_day").ceed_profile[first:last]


def add_store(net, bus, p_mw=10.0, e_mwh=20.0, **more):
    limits = {"min_p_mw": -p_mw, "max_p_mw": p_mw, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    data = {"soc_percent": 50.0, "charge_efficiency": 0.9, "discharge_efficiency": 0.8} | more
    pp.create_storage(net, bus, 0.0, e_mwh, controllable=True, name="store", **limits, **data)


def two_units(ramp=10.0, **more):
    return without_ramps(**{"ramp_up_mw_per_h": ramp, "ramp_down_mw_per_h": ramp} | more)


def test_the_day_has_the_optimum_of_an_independent_solver_and_runpp_confirms_it():
    assert day().cost == pytest.approx(15230.1382, rel=1e-5)
    assert 0 <= day().gap < 1e-3
    confirmed_schedule(case("ieee30_day"), day())


def test_case118_over_a_day():
    net = case("case118")
    for et in ("gen", "ext_grid"):
        net[et]["ramp_up_mw_per_h"] = net[et]["ramp_down_mw_per_h"] = 0.08 * net[et].max_p_mw
    result = cp.schedule(net, 0.9 * hours(0, 24)[["load_scale"]])
    assert result.cost == pytest.approx(2518131.62, rel=1e-5)
    confirmed_schedule(net, result, periods=[0, 18])


@settings(max_examples=6)
@given(SEEDS)
def test_random_nets_with_stores_and_uneven_periods(seed):
    rng, net = np.random.default_rng(seed), ring_with({"shifted trafo", "fused bus"}, seed)
    add_store(net, net.bus.index[3], scaling=0.8, min_e_mwh=2.0, final_soc_percent=70.0)
    net.gen["ramp_up_mw_per_h"], net.gen["ramp_down_mw_per_h"] = 4.0, 7.0
    duration_h, prices = rng.choice([0.25, 1, 2], 5), rng.uniform(5, 40, 5)
    profile = {"load_scale": rng.uniform(0.6, 1.0, 5), "ext_grid.0.cp1_eur_per_mw": prices}
    result = cp.schedule(net, pd.DataFrame(profile | {"duration_h": duration_h}))
    cost, solved = 0.0, confirmed_schedule(net, result)
    for period, price, length_h in zip(solved, prices, duration_h, strict=True):
        period.poly_cost.loc[period.poly_cost.et == "ext_grid", "cp1_eur_per_mw"] = price
        cost += length_h * polynomial_cost(period)
    assert result.cost == pytest.approx(cost)
    assert result.lower_bound <= result.cost


@settings(max_examples=10)
@given(SEEDS)
def test_a_store_at_negative_prices_equals_the_best_of_all_directions(seed):
    net = two_units(np.nan)
    add_store(net, net.bus.index[0])
    prices = np.random.default_rng(seed).uniform(-40, 15, 5)
    result = cp.schedule(net, pd.DataFrame({"cheap.cp1_eur_per_mw": prices}))

    def least(charges):
        energy = np.tril(np.ones((5, 5))) * np.where(charges, 0.9, 1 / 0.8)
        rows, most = np.vstack([energy, -energy]), [10] * 9 + [0]
        bounds = [(0, 10) if is_charging else (-10, 0) for is_charging in charges]
        return optimize.linprog(prices, rows, most, bounds=bounds).fun + 50 * prices.sum()

    assert result.cost == pytest.approx(min(map(least, np.ndindex((2,) * 5))), rel=1e-5, abs=1e-3)
    assert result.lower_bound <= result.cost
    confirmed_schedule(net, result, periods=[])


def test_the_first_period_is_free_unless_the_output_before_is_given():
    profile = pd.DataFrame({"demand_mw": [50, 65, 70]})
    np.testing.assert_allclose(
        cp.schedule(two_units(), profile).p_mw.cheap, [50, 60, 70], atol=1e-4
    )
    tied = cp.schedule(two_units(previous_p_mw=[20, 25]), profile)
    np.testing.assert_allclose(tied.p_mw.cheap, [30, 40, 50], atol=1e-4)


def test_prices_are_the_cost_of_one_more_mwh():
    net, profile = case("ieee30_day"), hours(5, 10).assign(**{"load.3.p_mw": 90.0})
    results = [
        cp.schedule(net, profile.assign(**{"load.3.p_mw": [90, 90, 90 + step, 90, 90]}))
        for step in (-0.05, 0, 0.05)
    ]
    slope = (results[2].cost - results[0].cost) / 0.1
    assert results[1].prices.at[2, net.load.bus[3]] == pytest.approx(slope, rel=2e-3)


@pytest.mark.parametrize("losses", ["ac", "kron", "none"])
def test_a_cap_and_a_carbon_price_trade_cost_for_emission(losses):
    run = lambda **more: cp.schedule(case("ieee30_day"), hours(6, 10), losses=losses, **more)  # noqa: E731
    cheapest, cleanest, priced = run(), run(objective="emission"), run(carbon_price=1000)
    assert cleanest.emission < priced.emission < cheapest.emission
    assert priced.objective == pytest.approx(priced.cost + 1000 * priced.emission)
    capped = run(emission_cap=priced.emission)
    assert capped.feasible
    assert capped.cost == pytest.approx(priced.cost, rel=1e-5)
    assert cheapest.cost < capped.lower_bound <= capped.cost
    assert "emission: the horizon emits" in run(emission_cap=0.9 * cleanest.emission).causes[0]


def test_each_period_survives_its_outages():
    net, lost = case("ieee30_day"), [("line", 9), ("line", 27), ("line", 33)]
    result = cp.schedule(net, hours(13, 16), outages=lost)
    assert result.cost > cp.schedule(net, hours(13, 16)).cost + 1
    for solved in confirmed_schedule(net, result):
        assert all(keeps_limits(without(solved, [outage])) for outage in lost)


def test_valve_points_over_a_day_keep_krons_balance():
    net = case("ded5")
    result = cp.schedule(net, losses="kron")
    assert result.lower_bound < result.cost < 43068.34
    confirmed_schedule(net, result, periods=[])
    p_mw, units = result.p_mw.to_numpy(), cp.unit_table(net)
    b_per_mw = pd.read_csv(ROOT / "networks" / "ded5_loss.csv", index_col=0).to_numpy()[:5]
    loss_mw = np.einsum("ti,ij,tj->t", p_mw, b_per_mw, p_mw)
    np.testing.assert_allclose(p_mw.sum(axis=1) - loss_mw, net.ceed_profile.demand_mw, atol=1e-5)
    cost = sum(
        (unit.cp0_eur + unit.cp1_eur_per_mw * p + unit.cp2_eur_per_mw2 * p**2).sum()
        + abs(unit.valve_cost_per_h * np.sin(unit.valve_rad_per_mw * (unit.min_p_mw - p))).sum()
        for unit, p in zip(units.itertuples(), p_mw.T, strict=True)
    )
    assert result.cost == pytest.approx(cost)


@settings(max_examples=5)
@given(SEEDS)
def test_valve_points_and_zones_match_a_dynamic_programme(seed):
    rng = np.random.default_rng(seed)
    amplitude, demand_mw = rng.uniform(20, 200, 2), 100 + rng.integers(-15, 15, 4).cumsum()
    zones = {"zone1_from_mw": [60, np.nan], "zone1_to_mw": [72, np.nan]}
    valves = {"valve_cost_per_h": amplitude, "valve_rad_per_mw": [0.15, 0.11]}
    net = two_units(15.0, cp1_eur_per_mw=[10, 11], **zones, **valves)
    result = cp.schedule(net, pd.DataFrame({"demand_mw": demand_mw}))
    grid, least, before = np.arange(0, 100.01, 0.1), np.zeros(1001), None
    for load in demand_mw:
        other = load - grid
        cost = 10 * grid + 11 * other + amplitude @ abs(np.sin([0.15 * grid, 0.11 * other]))
        cost[(other < 0) | (other > 100) | ((grid > 60.01) & (grid < 71.99))] = np.inf
        if before is not None:
            moves = np.maximum(abs(grid[:, None] - grid), abs(other[:, None] - before))
            least = np.where(moves < 15.001, least, np.inf).min(axis=1)
        least, before = least + cost, other
    assert result.lower_bound <= result.cost <= least.min() + 1e-3
    assert not result.p_mw.cheap.between(60.0001, 71.9999).any()
    confirmed_schedule(net, result, periods=[])


def _steep():
    return two_units(), {"demand_mw": [50, 50, 90]}, "Period 2, ramp: "


def _drained():
    add_store(net := two_units(np.nan), net.bus.index[0], soc_percent=100.0, final_soc_percent=0.0)
    return net, {"demand_mw": [209, 209, 100]}, "Period 1, energy: store"


def _short_of_reserve():
    return two_units(), {"reserve_mw": [10, 160, 10]}, "Period 1, reserve: "


def _congested():
    (net := ring()).line["max_i_ka"] = 0.09
    return net, {"load_scale": [0.5, 2.6, 0.5]}, "Period 1, "


@pytest.mark.parametrize("make", [_steep, _drained, _short_of_reserve, _congested])
def test_an_infeasible_day_names_the_period_and_the_cause(make):
    net, profile, cause = make()
    result = cp.schedule(net, pd.DataFrame(profile))
    assert not result.feasible
    assert result.causes[0].startswith(cause)
    assert set(result.violations.period) == {int(cause[7])}
    assert result.lower_bound is None
    if make is _congested:
        assert "line" in set(result.violations.et)


def test_windows_pass_on_ramps_and_energy_and_resume(tmp_path, monkeypatch):
    net, how = case("ieee30_day"), {"window_h": 8, "look_ahead_h": 8, "out": tmp_path}
    solve, solved = running._solved, []

    def counted(name, window, *more):
        if solved.append(window.first) or solved == [0, 8]:
            raise KeyboardInterrupt
        return solve(name, window, *more)

    monkeypatch.setattr(running, "_solved", counted)
    with pytest.warns(cp.InputWarning, match="Ctrl-C"):
        begun = cp.schedule(net, **how)
    assert (begun.interrupted, begun.feasible, begun.unsolved_periods) == (True, False, 16)
    resumed = cp.schedule(net, **how)
    assert solved == [0, 8, 8, 16]
    assert resumed.cost == cp.schedule(net, **how | {"out": None}).cost
    assert day().cost <= resumed.cost < 1.002 * day().cost
    confirmed_schedule(net, resumed, periods=[7, 8])
    assert "not the same: carbon_price" in faults_of(cp.schedule, net, carbon_price=5, **how)


def test_independent_days_and_scenarios_equal_single_ones():
    net, profiles = case("ieee30_day"), {"night": hours(0, 4), "dawn/../": hours(4, 8)}
    alone = [cp.schedule(net, profile).cost for profile in profiles.values()]
    joined = cp.schedule(net, hours(0, 8), window_h=4, independent=True, workers=2)
    assert joined.cost == pytest.approx(sum(alone), rel=1e-12)
    assert "not checked from one window to the next" in joined.caveats[-1]
    with ThreadPoolExecutor(1) as pool:
        results = cp.schedule_scenarios(net, profiles, executor=pool)
    assert [result.cost for result in results.values()] == alone


def test_a_scenario_without_a_name_does_not_hide_the_others():
    loads_mw = {"": 55, "high": 60}
    profiles = {name: pd.DataFrame({"demand_mw": [50, load]}) for name, load in loads_mw.items()}
    results = cp.schedule_scenarios(two_units(), profiles, workers=1)
    costs = {name: result.cost for name, result in results.items()}
    assert costs == pytest.approx({"": 1050, "high": 1100})


def test_scenarios_run_on_dask():
    distributed = pytest.importorskip("distributed")
    profiles = {str(load): pd.DataFrame({"demand_mw": [50, load]}) for load in (55, 60)}
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        results = cp.schedule_scenarios(two_units(), profiles, executor=client)
    assert [result.cost for result in results.values()] == pytest.approx([1050, 1100])


def test_a_saved_schedule_is_whole(tmp_path):
    day().save(path := tmp_path / "day.json")
    loaded = cp.load_schedule(path)
    assert (repr(loaded), loaded.to_dict()) == (repr(day()), day().to_dict())
    confirmed_schedule(case("ieee30_day"), loaded, periods=[7])
    path.write_text(json.dumps(json.loads(path.read_text()) | {"p_mw": 3}))
    assert "damaged" in faults_of(cp.load_schedule, path)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"soc_percent": np.nan}, {}, "soc_percent"),
        ({"charge_efficiency": 95.0}, {}, "such as 0.95"),
        ({"max_e_mwh": np.nan}, {}, "Give the capacity"),
        ({}, {"refine": False}, "a schedule does not have it"),
        ({}, {"workers": 2}, "independent=True"),
        ({}, {"window_h": 0}, "window_h"),
        ({}, {"profile": pd.DataFrame({"W26.cp1_eur_per_mw": [1]})}, "that of a farm"),
    ],
)
def test_bad_input_is_refused(change, options, words):
    net = case("ieee30_day")
    net.storage = net.storage.assign(**change)
    assert words in faults_of(cp.schedule, net, **options)


def test_the_command_writes_files_and_a_report_in_which_names_stay_text(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    net = copy.deepcopy(case("ieee30_day"))
    net.storage["name"] = "<b>$x^$"
    pp.to_json(net, "net.json")
    hours(0, 3).to_csv("load.csv", index=False)
    flags = "--profile load.csv --out day.json --out day.xlsx --out windows --report day.html"
    assert main(["schedule", "net.json", *flags.split()]) == 0
    assert "Feasible in all periods" in capsys.readouterr().out
    assert len(cp.load_schedule("day.json").p_mw) == len(pd.read_excel("day.xlsx")) == 3
    assert len(list((tmp_path / "windows").glob("window_*.json"))) == 1
    page = (tmp_path / "day.html").read_text(encoding="utf-8")
    page = re.sub(r"<script>.*?</script>", "", page, flags=re.DOTALL)  # Plotly's and our own code
    assert ("State of charge" in page, "<b>" in page, "&lt;b&gt;" in page) == (True, False, True)
    assert (
        main(["study", "ieee30", "--profile", "load.csv", "--out", "s", "--report", "s.html"]) == 0
    )
    assert "3 of 3 runs" in (tmp_path / "s.html").read_text(encoding="utf-8")


def test_a_year_is_refused_as_one_program_and_announced_as_windows(caplog):
    net, year = case("ieee30_day"), pd.DataFrame({"load_scale": np.ones(8760)})
    with caplog.at_level("DEBUG", "ceed_pp"), warnings.catch_warnings():
        assert "option window_h: 8760 periods" in faults_of(cp.schedule, net, year, window_h=8760)
        assert "with independent=True" in faults_of(cp.schedule_scenarios, net, {"year": year})
        warnings.simplefilter("error", cp.InputWarning)
        with pytest.raises(cp.InputWarning, match=r"365 windows of 24 h .* window_h"):
            cp.schedule(net, year)
    assert all(message.startswith("reading the net") for message in caplog.messages)
