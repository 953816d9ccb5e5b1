"""Which units run: against brute force, a published optimum, and runpp."""

from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import groupby, product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from support import SEEDS, add_line, add_unit, case, confirmed_schedule, empty_net, faults_of, ring

import ceed_pp as cp
from ceed_pp.solvers.schedule import commitment


def start_costs(unit, on):
    """Infinite if a minimum time is broken."""
    before = [unit.initial_state_h > 0] * int(abs(unit.initial_state_h))
    runs = [(is_on, len(list(run))) for is_on, run in groupby([*before, *map(bool, on)])][:-1]
    if any(hours < (unit.min_up_h if is_on else unit.min_down_h) for is_on, hours in runs):
        return np.inf
    return sum(
        unit.hot_start_cost
        if hours <= unit.min_down_h + unit.cold_start_h
        else unit.cold_start_cost
        for is_on, hours in runs
        if not is_on
    )


def hourly_cost(units, demand_mw, reserve_mw):
    """By equal incremental costs."""
    least, most, a, b, c = (
        units[["min_p_mw", "max_p_mw", "cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]].to_numpy().T
    )
    if least.sum() > demand_mw or most.sum() < demand_mw + reserve_mw:
        return np.inf
    low, high = 0.0, 1000.0
    for _ in range(60):
        p_mw = (((price := (low + high) / 2) - b) / (2 * c)).clip(least, most)
        low, high = (price, high) if p_mw.sum() < demand_mw else (low, price)
    return (a + b * p_mw + c * p_mw**2).sum()


@cache
def uc10_day():
    return cp.schedule(case("uc10"), commit=True)


def test_uc10_has_its_published_optimum():
    result, units = uc10_day(), cp.unit_table(case("uc10"))
    assert result.cost == pytest.approx(563_937.69, abs=0.01)
    assert 0 <= result.gap < 1e-6
    confirmed_schedule(case("uc10"), result, [], case("uc10").ceed_profile.reserve_mw)
    starts = sum(start_costs(unit, result.on[unit.name]) for unit in units.itertuples())
    assert result.table.start_cost.sum() == starts
    assert cp.plots.commitment(result).collections[0].get_array().sum() == result.on.sum().sum()


@pytest.mark.parametrize(
    "stricter", [{"min_up_h": 9}, {"min_down_h": 9}, {"must_run": True}, {"max_p_mw": 20}]
)
def test_the_tests_own_check_refuses_a_schedule_under_stricter_data(stricter):
    net, reserve_mw = case("uc10"), case("uc10").ceed_profile.reserve_mw
    result = uc10_day()
    for column, value in stricter.items():
        net.gen.loc[net.gen.name == "G6", column] = value
    with pytest.raises(AssertionError):
        confirmed_schedule(net, result, [], reserve_mw)


@settings(max_examples=15)
@given(SEEDS)
def test_small_random_cases_equal_brute_force(seed):
    rng = np.random.default_rng(seed)
    ranges = {"min_p_mw": (10, 40), "max_p_mw": (60, 100), "cp0_eur": (0, 400)}
    ranges |= {"cp1_eur_per_mw": (10, 25), "cp2_eur_per_mw2": (0.005, 0.08)}
    ranges |= {"hot_start_cost": (0, 150), "cold_start_cost": (150, 600)}
    units = pd.DataFrame({name: rng.uniform(*ends, 3) for name, ends in ranges.items()})
    for name, choices in (
        ("min_up_h", [1, 2, 3]),
        ("min_down_h", [1, 2, 3]),
        ("cold_start_h", [0, 1]),
    ):
        units[name] = rng.choice(choices, 3)
    units["initial_state_h"] = rng.choice([-4, -2, 1, 3, 5], 3)
    profile = pd.DataFrame(
        {"demand_mw": rng.uniform(50, 160, 4), "reserve_mw": rng.uniform(0, 20, 4)}
    )
    result = cp.schedule(net := cp.load_case(units, demand_mw=100), profile, commit=True)

    patterns = list(product([False, True], repeat=4))
    starts = [{on: start_costs(unit, on) for on in patterns} for unit in units.itertuples()]
    hourly = [
        {on: hourly_cost(units[list(on)], *row) for on in product([False, True], repeat=3)}
        for row in profile.to_numpy()
    ]
    least = min(
        sum(costs[on] for costs, on in zip(starts, plan, strict=True))
        + sum(costs[on] for costs, on in zip(hourly, zip(*plan, strict=True), strict=True))
        for plan in product(patterns, repeat=3)
    )
    assert result.feasible == np.isfinite(least)
    if result.feasible:
        assert result.cost == pytest.approx(least, rel=1e-6)
        assert result.lower_bound <= least
        confirmed_schedule(net, result, [], profile.reserve_mw)
    else:
        assert result.causes[0].startswith("Period ")


def remote_load():
    """Beyond 55 MW or so, only the dear unit's reactive power holds the voltage at the load."""
    net = empty_net()
    pp.create_buses(net, 2, 110.0, min_vm_pu=0.95, max_vm_pu=1.02)
    add_line(net, 0, 1, 25.0)
    add_unit(net, "ext_grid", 0, 10.0, 200.0, 0.0, max_q_mvar=200.0)
    add_unit(net, "gen", 1, 50.0, 40.0, 0.0, min_p_mw=10.0, name="local", hot_start_cost=100.0)
    pp.create_load(net, 1, 80.0, 60.0)
    return net


def test_a_unit_is_started_where_only_the_voltage_needs_it():
    result = cp.schedule(
        net := remote_load(), pd.DataFrame({"load_scale": [0.4, 1, 1, 0.4]}), commit=True
    )
    assert result.on.local.tolist() == [False, True, True, False]
    assert result.table.start_cost.tolist() == [0, 100, 0, 0]
    assert result.lower_bound <= result.cost
    confirmed_schedule(net, result)


@pytest.mark.parametrize("seed", range(3))
def test_an_ac_commitment_equals_the_best_of_all_dispatches(seed):
    net, scales = ring(seed), [0.4, 1.0, 1.6]
    net.gen["min_p_mw"], net.line["max_i_ka"] = 15.0, 0.22
    net.poly_cost["cp0_eur"] = np.where(net.poly_cost.et == "gen", 40.0, 0.0)
    result, least = cp.schedule(net, pd.DataFrame({"load_scale": scales}), commit=True), 0.0
    confirmed_schedule(net, result)
    for scale, powers in product(scales, [net.load[["p_mw", "q_mvar"]].copy()]):
        net.load[powers.columns], costs = scale * powers, []
        for on in product([False, True], repeat=2):
            net.gen["in_service"] = on
            if (found := cp.dispatch(net, lower_bound=False)).feasible:
                costs.append(found.cost)
        least += min(costs)
    assert result.lower_bound <= least
    assert result.cost == pytest.approx(least, rel=1e-3)


def test_windows_pass_on_the_hours_on_and_off():
    result = cp.schedule(net := case("uc10"), commit=True, window_h=6, look_ahead_h=8)
    starts = sum(
        start_costs(unit, result.on[unit.name]) for unit in cp.unit_table(net).itertuples()
    )
    confirmed_schedule(net, result, [], net.ceed_profile.reserve_mw)
    assert result.table.start_cost.sum() == starts
    assert 563_937 < result.cost < 1.005 * 563_937


def test_a_unit_without_capacity_in_a_period_is_off_there():
    profile = case("uc10").ceed_profile[:4].assign(**{"gen.0.max_p_mw": [455, 455, 455, 0]})
    result = cp.schedule(net := case("uc10"), profile.assign(demand_mw=700), commit=True)
    assert result.feasible
    assert result.on[net.gen.name[0]].tolist()[2:] == [True, False]


def test_ctrl_c_gives_the_best_schedule_so_far(monkeypatch):
    def interrupted(solves, timeout):
        wait(solves)
        raise KeyboardInterrupt

    monkeypatch.setattr("ceed_pp.solvers.highs.wait", interrupted)
    result = cp.schedule(case("uc10"), commit=True)
    assert result.interrupted
    assert result.feasible
    assert result.lower_bound <= 563_937.69 <= result.cost + 0.01


def test_commitment_data_are_checked_and_never_ignored_in_silence():
    with pytest.warns(cp.InputWarning, match="no effect without commit"):
        cp.schedule(net := case("uc10"), net.ceed_profile[8:10])
    net.gen.loc[0, "hot_start_cost"] = 1e6
    assert "above cold_start_cost" in faults_of(cp.schedule, net, commit=True)


def test_commitments_and_bounds_in_several_threads_equal_those_in_one():
    net = case("uc10")
    jobs = [
        lambda hours=hours: cp.schedule(net, net.ceed_profile[:hours], commit=True)
        for hours in (5, 6, 7)
    ]
    jobs += [lambda: cp.dispatch(case("valve13"))] * 2
    jobs += [
        lambda: cp.schedule(remote_load(), pd.DataFrame({"load_scale": [0.4, 1]}), commit=True)
    ]

    def figures(job):
        return (result := job()).cost, result.lower_bound

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(figures, jobs)) == list(map(figures, jobs))


@pytest.mark.filterwarnings("ignore:Ctrl-C")
@pytest.mark.parametrize("reason", ["iteration limit", "interrupted"])
def test_a_search_that_ends_without_a_feasible_commitment_runs_all_units(reason, monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(commitment, "MOST_ROUNDS", 1)
    if reason == "interrupted":
        monkeypatch.setattr(commitment, "moved_points", interrupted)
    day = cp.schedule(net := remote_load(), pd.DataFrame({"load_scale": [0.4, 1]}), commit=True)
    assert (day.stop_reason, day.on.local.all()) == (reason, True)
    confirmed_schedule(net, day)


def test_outages_that_fail_for_want_of_a_running_unit_name_the_commitment():
    net, profile = remote_load(), pd.DataFrame({"load_scale": [1.0]})
    add_line(net, 0, 1, 25.0)
    assert (
        "mark units as must_run" in cp.schedule(net, profile, commit=True, outages="all").causes[-1]
    )
    net.gen["must_run"] = True
    assert cp.schedule(net, profile, commit=True, outages="all").feasible
