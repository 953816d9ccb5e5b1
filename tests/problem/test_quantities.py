"""Built-in quantities, weighted and capped, against runpp, SciPy and published optima."""

import copy
import logging
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog, minimize
from support import (
    FEATURE_SETS,
    SEEDS,
    case,
    confirmed_by_runpp,
    faults_of,
    polynomial_cost,
    quantities_by_runpp,
    ring,
    ring_with,
    runpp,
    with_fine_steps,
)

import ceed_pp as cp
from ceed_pp.solvers.relaxations.lower_bound import LowerBound

ONLY_P = {"optimize_voltage": False, "network_limits": False}
WITH_CONTROLS = {"controls": ["taps", "shunts"], "branch_limit": "power"}


@settings(max_examples=10)
@given(FEATURE_SETS, SEEDS)
def test_each_quantity_is_that_of_runpp(features, seed):
    net = ring_with(features - {"voltage-dependent loads"}, seed)
    result = cp.dispatch(net, {"cost": 1, "voltage_deviation": 50, "l_index": 500, "redispatch": 1})
    expected = quantities_by_runpp(net, result)
    assert result.quantities[list(expected)].to_dict() == pytest.approx(expected, abs=1e-5)
    assert result.objective == pytest.approx(
        result.cost + np.dot([1, 50, 500], list(expected.values()))
    )


@pytest.mark.parametrize(
    ("weights", "optimum"),
    [
        ({"emission": 1}, 0.204817),
        ({"loss": 1}, 3.083883),
        ({"voltage_deviation": 1}, 0.085575),
        ({"l_index": 1}, 0.136281),
        ({"cost": 1, "voltage_deviation": 100}, 813.1096),
        ({"cost": 1, "emission": 19, "voltage_deviation": 21, "loss": 22}, 964.1169),
    ],
)
def test_the_optima_of_ieee30_controls(weights, optimum):
    """They are Ipopt's, with continuous taps and shunts."""
    net = with_fine_steps(case("ieee30_controls"))
    result = cp.dispatch(net, weights, **WITH_CONTROLS)
    assert result.feasible
    found = result.quantities.to_dict() | quantities_by_runpp(net, result)
    value = sum(weight * found[name] for name, weight in weights.items())
    assert optimum * (1 - 1e-5) < value < optimum * (1 + 5e-4)


@pytest.fixture(scope="module")
def small():
    net = ring(1)
    net.gen["scaling"] = 1.0
    net.sgen = net.sgen.iloc[:0]
    net.poly_cost = net.poly_cost[net.poly_cost.et != "sgen"]
    return net


def slsqp(net, weight, most_mw):
    """The least of cost + weight * loss, with the loss capped."""
    net = copy.deepcopy(net)

    def figures(p_mw):
        net.gen["p_mw"] = p_mw
        return polynomial_cost(runpp(net)), net.res_line.pl_mw.sum()

    return minimize(
        lambda p_mw: figures(p_mw) @ np.array([1, weight]),
        [20.0, 20.0],
        method="SLSQP",
        bounds=[(0, 80)] * 2,
        constraints={"type": "ineq", "fun": lambda p_mw: 100 * (most_mw - figures(p_mw)[1])},
        options={"eps": 1e-4, "ftol": 1e-8},
    ).fun


@pytest.mark.parametrize(("weight", "share"), [(500.0, 10.0), (0.0, 0.9)])
def test_the_loss_as_a_weight_and_as_a_cap(small, weight, share):
    cheapest = cp.dispatch(small, **ONLY_P)
    most_mw = share * cheapest.loss_mw
    asked = {"objective": {"cost": 1, "loss": weight}, "caps": {"loss": most_mw}, **ONLY_P}
    halves = pd.DataFrame({"load_scale": 1.0}, pd.date_range("2026", periods=2, freq="30min"))
    expected = slsqp(small, weight, most_mw)
    assert expected > cheapest.cost * (1 + 1e-5)
    for result in (cp.dispatch(small, **asked), cp.schedule(small, halves, **asked)):
        assert result.feasible
        assert result.objective == pytest.approx(expected, rel=1e-6)
        assert result.lower_bound <= expected * (1 + 1e-6)


def test_the_least_redispatch_on_an_ac_net(small):
    """The stored outputs overload a line. SciPy gets each move as a rise less a fall."""
    net = copy.deepcopy(small)
    net.load["p_mw"] *= 2
    runpp(net)
    stored_mw = np.append(net.gen.p_mw, net.res_ext_grid.p_mw)
    line = net.res_line.loading_percent.idxmax()
    net.line.loc[line, "max_loading_percent"] = most = 0.8 * net.res_line.loading_percent[line]
    result, tried = cp.dispatch(net, "redispatch", optimize_voltage=False), copy.deepcopy(net)

    def room(moves_mw):
        p_mw = stored_mw + moves_mw[:3] - moves_mw[3:]
        tried.gen["p_mw"] = p_mw[:2]
        off_mw = runpp(tried).res_ext_grid.p_mw.item() - p_mw[2]
        return [most - tried.res_line.loading_percent[line], off_mw + 1e-7, 1e-7 - off_mw]

    found = minimize(
        np.sum,
        np.ones(6),
        method="SLSQP",
        bounds=[(0, 70)] * 3 + [(0, p_mw) for p_mw in stored_mw],
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-5, "ftol": 1e-8},
    )
    confirmed_by_runpp(net, result)
    assert found.fun > 1
    assert result.objective == pytest.approx(found.fun, rel=1e-5)


def test_a_net_that_keeps_its_limits_needs_no_redispatch(small):
    assert cp.dispatch(small, "redispatch").objective == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("losses", ["ac", "none"])
def test_redispatch_is_bounded_beside_a_slack_without_limits(losses):
    """A gen stands 10 MW above its maximum, and the other units make up for that."""
    net = ring(1)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = np.nan
    none_needed = cp.dispatch(net, "redispatch", losses=losses)
    assert (none_needed.objective, none_needed.lower_bound) == pytest.approx((0, 0), abs=1e-5)
    net.gen.loc[net.gen.index[0], "max_p_mw"] = (net.gen.p_mw * net.gen.scaling).iloc[0] - 10
    result = cp.dispatch(net, "redispatch", losses=losses)
    assert result.objective == pytest.approx(20, rel=0.02 if losses == "ac" else 1e-6)
    assert result.lower_bound == pytest.approx(result.objective, rel=0.01)


def test_a_bound_of_zero_survives_its_solvers_rounding():
    assert -1e-8 < LowerBound.proved(2e-14, "relaxation").below(0.0).value <= 0
    assert LowerBound.proved(1e-6, "relaxation").below(0.0).value is None


def dirty_units(seed, count=5):
    """A net on one bus, and its units' data."""
    rng = np.random.default_rng(seed)
    units = pd.DataFrame({"min_p_mw": 0.0, "max_p_mw": rng.uniform(60, 100, count)})
    units["cp1_eur_per_mw"] = rng.uniform(10, 40, count)
    for prefix in ("", "nox_", "so2_"):
        units[f"{prefix}em1_t_per_mwh"] = rng.uniform(0.1, 1, count)
    return cp.load_case(units, demand_mw=150), units


def least(units, slopes, **caps):
    return linprog(
        slopes,
        [units[f"{name}_em1_t_per_mwh"] for name in caps] or None,
        list(caps.values()) or None,
        np.ones((1, len(units))),
        150,
        units[["min_p_mw", "max_p_mw"]].to_numpy(),
    )


@settings(max_examples=8)
@given(SEEDS)
def test_caps_on_further_pollutants_equal_a_linear_program(seed):
    net, units = dirty_units(seed)
    nox, so2 = units.nox_em1_t_per_mwh, units.so2_em1_t_per_mwh
    between_mw = (least(units, units.cp1_eur_per_mw).x + least(units, nox + so2).x) / 2
    caps = {"nox": 1.001 * nox @ between_mw, "so2": 1.001 * so2 @ between_mw}
    result, expected = cp.dispatch(net, caps=caps), least(units, units.cp1_eur_per_mw, **caps)
    assert result.feasible
    assert (result.cost, result.lower_bound) == pytest.approx((expected.fun,) * 2, rel=1e-6)
    assert result.quantities["so2"] == pytest.approx(so2 @ result.units.p_mw.to_numpy())
    prices = result.binding.groupby("limit").shadow_price.sum()
    assert [prices.get(f"{name}_cap", 0) for name in caps] == pytest.approx(
        -expected.ineqlin.marginals, abs=1e-3
    )
    assert cp.dispatch(net, "so2").objective == pytest.approx(least(units, so2).fun, rel=1e-6)


@settings(max_examples=8)
@given(SEEDS)
def test_the_least_redispatch_under_a_cap_equals_a_linear_program(seed):
    net, units = dirty_units(seed)
    net.gen["p_mw"] = 30.0
    so2, stored_mw = units.so2_em1_t_per_mwh.to_numpy(), np.full(5, 30.0)
    cap = (so2 @ stored_mw + least(units, so2).fun) / 2
    expected = linprog(
        np.ones(10),
        [[*so2, *-so2]],
        cap - so2 @ stored_mw,
        [[1] * 5 + [-1] * 5],
        0,
        [(0, most) for most in (*units.max_p_mw - stored_mw, *stored_mw)],
    )
    result = cp.dispatch(net, "redispatch", caps={"so2": cap})
    assert result.feasible
    assert (result.objective, result.lower_bound) == pytest.approx((expected.fun,) * 2, rel=1e-5)


def test_each_pollutant_has_its_own_price_penalty_factor():
    """By cost per tonne at full output, the second unit in each ranking meets the demand."""
    units = {"min_p_mw": 0, "max_p_mw": 100, "cp1_eur_per_mw": [10, 20, 30]}
    units |= {"em1_t_per_mwh": [1, 0.5, 0.1], "nox_em1_t_per_mwh": [0.001, 0.01, 0.005]}
    result = cp.dispatch(cp.load_case(pd.DataFrame(units), demand_mw=150), "combined")
    assert dict(result.price_penalty_factors) == pytest.approx({"emission": 40, "nox": 6000})
    assert result.units.p_mw.tolist() == pytest.approx([100, 0, 50], abs=1e-4)
    assert result.objective == pytest.approx(100 * 56 + 50 * 64)


@pytest.mark.parametrize("name", ["loss", "voltage_deviation", "l_index"])
def test_the_shadow_price_of_a_cap_is_the_slope_of_the_cost(name):
    net = case("ieee30_wind")
    most, best = (cp.dispatch(net, goal).quantities[name] for goal in ("cost", name))
    cap, step = (most + best) / 2, (most - best) / 1000
    below, at, above = (cp.dispatch(net, caps={name: cap + side * step}) for side in (-1, 0, 1))
    confirmed_by_runpp(net, at)
    assert at.quantities[name] == pytest.approx(cap, rel=1e-5)
    assert at.binding.set_index("limit").shadow_price[f"{name}_cap"] == pytest.approx(
        (below.cost - above.cost) / (2 * step), rel=0.01
    )

    beyond = cp.dispatch(net, caps={name: 0.8 * best})
    assert beyond.violations.limit.tolist() == [f"{name}_cap"]
    assert beyond.quantities[name] == pytest.approx(best, rel=0.01)


def test_bounds_are_given_where_they_are_valid():
    net = case("ieee30_wind")
    loss, deviation, index = (
        cp.dispatch(net, name) for name in ("loss", "voltage_deviation", "l_index")
    )
    assert 0.97 * loss.objective < loss.lower_bound <= loss.objective
    assert 0.8 * deviation.objective < deviation.lower_bound <= deviation.objective
    assert index.lower_bound is None
    assert "l_index" in index.bound_reason


def test_an_objective_without_the_cost_needs_no_costs(small):
    net = copy.deepcopy(small)
    net.poly_cost = net.poly_cost.iloc[:0]
    result = cp.dispatch(net, "loss")
    assert result.objective == pytest.approx(cp.dispatch(small, "loss").objective, rel=1e-6)
    assert np.isnan(result.cost)
    assert "cost" in faults_of(cp.dispatch, net, "loss", caps={"cost": 1000})
    profile = pd.DataFrame({"load_scale": [1.0, 1.0]})
    assert cp.schedule(net, profile, objective="loss").objective == pytest.approx(
        2 * result.objective, rel=1e-5
    )
    assert cp.study(net, profile, objective="loss").totals.objective.item() == pytest.approx(
        2 * result.objective, rel=1e-5
    )


def test_a_schedule_caps_a_level_in_each_period(small):
    profile = pd.DataFrame({"load_scale": [0.6, 1.0]})
    free = cp.schedule(small, profile, objective={"cost": 1, "voltage_deviation": 0})
    cap = free.periods[1].quantities["voltage_deviation"] / 2
    day = cp.schedule(small, profile, caps={"voltage_deviation": cap})
    assert day.feasible
    assert day.table.voltage_deviation.tolist() == pytest.approx([cap, cap], rel=1e-4)
    for scale, period in zip(profile.load_scale, day.periods, strict=True):
        net = copy.deepcopy(small)
        net.load["scaling"] *= scale
        alone = cp.dispatch(net, caps={"voltage_deviation": cap})
        assert period.cost == pytest.approx(alone.cost, rel=1e-6)


def test_each_row_counts_redispatch_from_its_own_load_flow(small):
    profile, weights = pd.DataFrame({"load_scale": [0.7, 1.0]}), {"cost": 1, "redispatch": 0.1}
    expected = []
    for scale in profile.load_scale:
        net = copy.deepcopy(small)
        net.load["scaling"] *= scale
        expected.append(quantities_by_runpp(net, cp.dispatch(net, weights))["redispatch"])
    study, day = (run(small, profile, objective=weights) for run in (cp.study, cp.schedule))
    assert study.results.redispatch.tolist() == pytest.approx(expected, rel=1e-3)
    assert day.table.redispatch.tolist() == pytest.approx(expected, rel=1e-3)


def test_a_commitment_under_a_cap_on_the_cost_equals_brute_force():
    """The clean unit is dear, and its start counts in the cap."""
    units = {"min_p_mw": [0, 20], "max_p_mw": 100, "cp1_eur_per_mw": [10, 30]}
    units |= {"nox_em1_t_per_mwh": [1, 0.2], "initial_state_h": [5, -5]}
    units |= dict.fromkeys(("hot_start_cost", "cold_start_cost"), (0, 300))
    net, demand_mw = cp.load_case(pd.DataFrame(units), demand_mw=50), np.array([50, 90, 60])
    outcomes = []
    for on in map(np.array, product((0, 1), repeat=3)):
        left = 4000 - 10 * demand_mw.sum() - 300 * (np.diff(on, prepend=0) > 0).sum()
        bounds = np.column_stack([20 * on, demand_mw * on])
        clean = linprog(-np.ones(3), [[20] * 3], left, bounds=bounds)
        outcomes += [demand_mw.sum() + 0.8 * clean.fun] if clean.success else []
    profile = pd.DataFrame({"demand_mw": demand_mw})
    day = cp.schedule(net, profile, objective="nox", caps={"cost": 4000}, commit=True)
    assert day.feasible
    assert (day.objective, day.cost) == pytest.approx((min(outcomes), 4000), rel=1e-5)


def test_a_commitment_loses_no_more_than_all_units_running():
    net, profile = case("case39"), pd.DataFrame({"load_scale": [0.7, 0.85, 1.0]})
    all_on = cp.schedule(net, profile, objective="loss")
    day = cp.schedule(net, profile, objective="loss", commit=True)
    assert day.feasible
    assert day.objective <= all_on.objective * (1 + 1e-6)


def test_an_audit_measures_the_quantities_and_checks_their_caps(small):
    result = cp.dispatch(small)
    index = quantities_by_runpp(small, result)["l_index"]
    assert cp.evaluate(small, result.units, caps={"l_index": 1.01 * index}).feasible
    audit = cp.evaluate(small, result.units, objective="l_index", caps={"l_index": 0.99 * index})
    assert audit.objective == pytest.approx(index)
    assert audit.violations.limit.tolist() == ["l_index_cap"]


def test_pollutants_pass_through_unit_tables_and_files(tmp_path):
    net = case("case9")
    table = cp.unit_table(net, pollutants=["so2"]).assign(so2_em1_t_per_mwh=[3.0, 1.0, 2.0])
    table.to_csv(tmp_path / "units.csv", index=False)
    net = cp.load_case("case9", units=tmp_path / "units.csv")
    assert cp.unit_table(net).so2_em1_t_per_mwh.tolist() == [3, 1, 2]
    result = cp.dispatch(net, "so2")
    solved = confirmed_by_runpp(net, result)
    assert result.objective == pytest.approx(
        np.append(solved.res_ext_grid.p_mw, solved.res_gen.p_mw) @ [3, 1, 2]
    )
    result.save(tmp_path / "result.json")
    pd.testing.assert_series_equal(
        cp.load_result(tmp_path / "result.json").quantities, result.quantities
    )


def test_a_unit_without_data_for_a_pollutant_is_named():
    net = case("case9")
    cp.create_emission_curve(net, 0, "gen", em1_t_per_mwh=1.0, pollutant="nox")
    assert "gen, row 1" in faults_of(cp.dispatch, net, caps={"nox": 100})
    with pytest.warns(cp.InputWarning, match="total nox is unknown"):
        assert np.isnan(cp.dispatch(net).quantities["nox"])
    for name in ("loss", "NOx 2", ""):
        assert "pollutant" in faults_of(cp.create_emission_curve, net, 0, "gen", pollutant=name)


def test_a_poor_local_optimum_of_the_emission_is_left():
    """The first local solve ends 28 % higher, at the voltage limit of bus 62."""
    net, factors = case("iceland"), np.random.default_rng(0).uniform(0.1, 1, 3 * 35)[::3]
    net.ext_grid["em1_t_per_mwh"], net.gen["em1_t_per_mwh"] = factors[0], factors[1:]
    for result in (cp.dispatch(net, "emission"), cp.dispatch(net, emission_cap=450)):
        solved = confirmed_by_runpp(net, result)
        assert factors @ np.append(solved.res_ext_grid.p_mw, solved.res_gen.p_mw) < 450.001


def test_the_damping_of_large_nets_hardly_changes_the_l_index(monkeypatch):
    least = cp.dispatch(net := case("case118"), "l_index")
    monkeypatch.setattr("ceed_pp.problem.voltage_indices.DAMPED_NODES", 100)
    damped = cp.dispatch(net, "l_index")
    assert damped.stop_reason == "converged"
    assert quantities_by_runpp(net, damped)["l_index"] == pytest.approx(least.objective, rel=1e-3)


def test_the_bound_of_a_distance_is_not_negative():
    assert cp.dispatch(case("case118"), "redispatch").lower_bound == 0


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"objective": "los"}, "Did you mean 'loss'?"),
        ({"objective": "CO2"}, "Did you mean 'emission'?"),
        ({"objective": {"cost": 1, "loss": -1}}, "negative"),
        ({"objective": {"cost": 0}}, "above zero"),
        ({"objective": {"cost": np.nan}}, "objective['cost']"),
        ({"objective": np.sum}, "Quantity('name', function)"),
        ({"objective": {"cost": 1, "emission": 1}, "weight": 0.5}, "option weight"),
        ({"caps": {"nox": 1}}, "nox_em1_t_per_mwh"),
        ({"caps": {"loss": -1}}, "negative"),
        ({"caps": 5}, "no mapping"),
        ({"caps": {"emission": 1}, "emission_cap": 2}, "emission_cap"),
        ({"objective": "l_index", "losses": "kron"}, "needs an AC load flow"),
        ({"caps": {"loss": 5}, "losses": "none"}, "not modelled"),
    ],
)
def test_refusals_come_before_the_work(options, said, caplog):
    with caplog.at_level(logging.DEBUG, "ceed_pp"):
        assert said in faults_of(cp.dispatch, case("ieee30"), **options)
    assert all(message.startswith("reading the net") for message in caplog.messages)
