import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from support import ROOT, SEEDS, case, confirmed_by_runpp, faults_of

import ceed_pp as cp

LITERATURE = json.loads((ROOT / "tests" / "data" / "literature_dispatches.json").read_text())


def random_units(rng, count):
    low = rng.uniform(0, 60, count)
    span = rng.uniform(60, 250, count)
    table = pd.DataFrame(
        {"min_p_mw": low, "max_p_mw": low + span, "cp0_eur": rng.uniform(0, 300, count)}
    )
    table[["cp1_eur_per_mw", "cp2_eur_per_mw2"]] = rng.uniform([6, -0.002], [10, 0.03], (count, 2))
    table[["valve_cost_per_h", "valve_rad_per_mw"]] = rng.uniform([2, 0.02], [200, 0.1], (count, 2))
    table["zone1_from_mw"] = low + span * rng.uniform(0.1, 0.6, count)
    table["zone1_to_mw"] = table.zone1_from_mw + span * rng.uniform(0.02, 0.2, count)
    table.loc[rng.random(count) < 0.3, ["valve_cost_per_h", "valve_rad_per_mw"]] = np.nan
    table.loc[rng.random(count) < 0.5, ["zone1_from_mw", "zone1_to_mw"]] = np.nan
    return table


def unit_cost(unit, p_mw):
    ripple = np.nan_to_num(
        np.abs(unit.valve_cost_per_h * np.sin(unit.valve_rad_per_mw * (unit.min_p_mw - p_mw)))
    )
    is_barred = (
        (p_mw < unit.min_p_mw)
        | (p_mw > unit.max_p_mw)
        | ((p_mw > unit.zone1_from_mw) & (p_mw < unit.zone1_to_mw))
    )
    return np.where(
        is_barred,
        np.inf,
        unit.cp0_eur + unit.cp1_eur_per_mw * p_mw + unit.cp2_eur_per_mw2 * p_mw**2 + ripple,
    )


def brute_force(table, demand_mw, b_per_mw):
    """A fine grid with every corner on it; each unit in turn closes the balance. B is diagonal."""
    units, best = list(table.itertuples()), np.inf
    for closing, last in enumerate(units):
        axes = []
        for unit in units[:closing] + units[closing + 1 :]:
            corners = [
                unit.zone1_from_mw,
                unit.zone1_to_mw,
                *(unit.min_p_mw + np.arange(10) * np.pi / unit.valve_rad_per_mw),
            ]
            axes.append(
                np.append(np.linspace(unit.min_p_mw, unit.max_p_mw, 500), np.nan_to_num(corners))
            )
        grids = np.meshgrid(*axes, sparse=True)
        rest_mw = demand_mw - sum(grid - b_per_mw * grid**2 for grid in grids)
        closing_mw = 2 * rest_mw / (1 + np.sqrt(1 - 4 * b_per_mw * rest_mw))
        others = sum(
            unit_cost(unit, grid)
            for unit, grid in zip(units[:closing] + units[closing + 1 :], grids, strict=True)
        )
        best = min(best, (others + unit_cost(last, closing_mw)).min())
    return best


@given(SEEDS, st.integers(2, 3), st.sampled_from([0.0, 1e-4]))
def test_bound_brute_force_and_answer_are_in_order(seed, count, b_per_mw):
    rng = np.random.default_rng(seed)
    table = random_units(rng, count)
    demand_mw = (
        table.min_p_mw.sum() + rng.uniform(0.15, 0.8) * (table.max_p_mw - table.min_p_mw).sum()
    )
    losses = cp.KronCoefficients(b_per_mw * np.eye(count)) if b_per_mw else "none"
    result = cp.dispatch(cp.load_case(table, demand_mw=demand_mw), losses=losses)
    optimum = brute_force(table, demand_mw, b_per_mw)
    p_mw = result.units.p_mw
    assert result.feasible
    assert (p_mw - b_per_mw * p_mw**2).sum() == pytest.approx(demand_mw, abs=1e-6)
    assert result.cost == pytest.approx(
        sum(unit_cost(unit, p_mw[unit.Index]) for unit in table.itertuples())
    )
    # The grid misses the optimum by at most its curvature over half a step.
    assert result.lower_bound <= optimum
    assert optimum - 0.02 <= result.cost <= optimum * (1 + 1e-8)


def test_other_loads_are_solved_to_their_proven_bound():
    for demand_mw in (6000.0, 9500.0, 11900.0):
        result = cp.dispatch(cp.load_case("valve40", demand_mw=demand_mw))
        assert result.feasible
        assert result.gap < 6e-4
        assert result.cost < result.swarm_cost


@pytest.mark.parametrize("losses", ["none", "kron", "ac"])
@pytest.mark.parametrize("refine", [False, True])
def test_zones_and_ramps_hold_under_every_loss_model(losses, refine):
    net = case("ieee30")
    cp.create_prohibited_zone(net, 0, "ext_grid", from_mw=7.0, to_mw=18.0)
    cp.create_prohibited_zone(net, 1, "gen", from_mw=45.0, to_mw=70.0)
    cp.create_prohibited_zone(net, 1, "gen", from_mw=10.0, to_mw=20.0)
    cp.create_ramp_limits(
        net, 2, "gen", previous_p_mw=40.0, ramp_up_mw_per_h=15.0, ramp_down_mw_per_h=10.0
    )
    result = cp.dispatch(net, losses=losses, refine=refine)
    slack, _, third, fourth, *_ = result.units.p_mw
    assert result.feasible
    assert not 7 + 1e-6 < slack < 18 - 1e-6
    assert not 45 < third < 70
    assert 30 <= fourth <= 55
    assert result.lower_bound <= result.cost
    audit = cp.evaluate(
        net, [np.nan if losses == "ac" else 12, 40, 60, 70, 50, 50], losses=losses
    ).violations
    assert {"prohibited_zone", "ramp_up_mw_per_h"} <= set(audit.limit)


def test_valve_points_on_a_network():
    net = case("ieee30_valve_wind")
    first, second = (cp.dispatch(net, seed=seed) for seed in (0, 1))
    assert first.feasible
    assert first.cost == pytest.approx(second.cost, rel=1e-7)
    assert 669.4602 < first.lower_bound < first.cost < first.swarm_cost
    confirmed_by_runpp(net, first)


def test_an_indefinite_b_has_a_bound_below_a_grid_search():
    net, b_per_mw = case("valve3"), 1e-5 * np.array([[1, 3, 0], [3, 1, 0], [0, 0, 1]])
    result = cp.dispatch(net, losses=cp.KronCoefficients(b_per_mw))
    units = cp.unit_table(net)
    ranges = [np.linspace(*units.loc[at, ["min_p_mw", "max_p_mw"]], 600) for at in (1, 2)]
    p_mw = np.array([0 * ranges[0].repeat(600), *map(np.ravel, np.meshgrid(*ranges))]).T
    for _ in range(20):
        p_mw[:, 0] = 850 + np.einsum("ti,ij,tj->t", p_mw, b_per_mw, p_mw) - p_mw[:, 1:].sum(axis=1)
    p_mw = p_mw[(p_mw[:, 0] >= units.min_p_mw[0]) & (p_mw[:, 0] <= units.max_p_mw[0])]
    least = sum(
        unit.cp0_eur
        + np.polyval([unit.cp2_eur_per_mw2, unit.cp1_eur_per_mw, 0], p)
        + abs(unit.valve_cost_per_h * np.sin(unit.valve_rad_per_mw * (unit.min_p_mw - p)))
        for unit, p in zip(units.itertuples(), p_mw.T, strict=True)
    ).min()
    assert 0.995 * least < result.lower_bound <= result.cost <= least


def test_no_bound_comes_with_its_reason():
    net = case("valve3")
    for options, reason in (
        ({"lower_bound": False}, "not asked"),
        ({"bound_time_limit_s": 1e-9}, "time limit"),
    ):
        result = cp.dispatch(net, **options)
        assert result.feasible
        assert result.lower_bound is None
        assert result.gap is None
        assert reason in result.bound_reason


@pytest.mark.parametrize(
    "entry", LITERATURE, ids=lambda entry: f"{entry['system']} {entry['claimed_cost']}"
)
def test_dispatches_from_the_literature(entry):
    result = cp.evaluate(
        cp.load_case(entry["system"], demand_mw=entry["demand_mw"]),
        entry["p_mw"],
        losses=entry["losses"],
    )
    assert result.cost == pytest.approx(entry["true_cost"], abs=1e-4)
    assert result.balance_error_mw == pytest.approx(entry["balance_error_mw"], abs=1e-4)
    assert result.units.p_mw.tolist() == entry["p_mw"]
    holds = result.feasible and result.cost == pytest.approx(entry["claimed_cost"], abs=0.01)
    assert holds == (entry["claimed_cost"] not in (119265.5052, 15443.075, 32692.64264))


def test_a_ramp_window_inside_a_zone_is_refused():
    net = case("zones6")
    cp.create_ramp_limits(
        net, 0, "ext_grid", previous_p_mw=360.0, ramp_up_mw_per_h=5.0, ramp_down_mw_per_h=5.0
    )
    assert "covers every output" in faults_of(cp.dispatch, net)
