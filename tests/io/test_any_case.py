"""Data corrections, fuels, a carbon price, farms from little data, and stored set points."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy import integrate, stats
from support import (
    FEATURE_SETS,
    SEEDS,
    add_unit,
    case,
    confirmed_by_runpp,
    faults_of,
    ring_with,
    runpp,
)

import ceed_pp as cp
from ceed_pp.cli.main import main
from ceed_pp.network import sources


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("case57", 41770.00),
        ("case89pegase", 5818.92),
        ("case_illinois200", 36787.72),
        ("case300", 724036.47),
    ],
)
def test_corrected_nets_are_feasible(name, cost):
    net = case(name)
    net.name = "mine"
    pp.toolbox.reindex_elements(net, "trafo", net.trafo.index[::-1] + 7)
    assert "cp.correct_data(net)" in " ".join(cp.dispatch(net).causes)
    before, changes = copy.deepcopy(net), cp.correct_data(net)
    confirmed_by_runpp(net, result := cp.dispatch(net))
    assert result.cost == pytest.approx(cost, abs=0.01)
    assert cp.correct_data(net).empty
    for change in changes.itertuples():  # the list is complete: undoing it restores the net
        net[change.et].loc[change.element, change.column] = change.old
    assert pp.toolbox.nets_equal(net, before)


@pytest.mark.parametrize("name", ["case14", "case39", "case118", "ieee30_wind", "ieee30_controls"])
def test_sound_data_stay(name):
    net = case(name)
    assert cp.correct_data(net).empty
    assert pp.to_json(net) == pp.to_json(case(name))


def test_the_pasted_remedy_works():
    net = case("case9")
    net.bus.loc[4, "min_vm_pu"] = 1.099
    (code,) = (cause.split(": ")[1] for cause in cp.dispatch(net).causes if "wider" in cause)
    exec(code)
    assert cp.dispatch(net).feasible


def test_fuels_give_assumed_emissions(tmp_path):
    net = case("case9")
    assert "no fuel is given" in faults_of(cp.create_fuel_emissions, net)
    assert "Did you mean coal" in faults_of(cp.create_fuel_emissions, net, {"gen 0": "coall"})
    assert "fuel" not in net.gen
    net.ext_grid["fuel"] = "NG"
    cp.create_emission_curve(net, 1, "gen", em1_t_per_mwh=0.1)
    cp.create_fuel_emissions(net, {("gen", 0): "coal"})
    result = cp.dispatch(net)
    by_hand = [56.1 * 3.6 / 480, 94.6 * 3.6 / 370, 0.1]
    assert result.emission == pytest.approx(result.units.p_mw @ by_hand, rel=1e-3)
    assert len(result.assumptions) == 2
    result.save(tmp_path / "result.json")
    assert "Assumed data" in repr(cp.load_result(tmp_path / "result.json"))
    again = cp.load_case("case9", units=cp.unit_table(net))
    assert cp.dispatch(again).assumptions == result.assumptions
    net.gen.loc[0, "em1_t_per_mwh"] = 0.8
    assert len(cp.dispatch(net).assumptions) == 1


def test_the_typical_mix_follows_the_merit_order():
    cp.create_fuel_emissions(net := case("case118"), "merit-order")
    units = cp.unit_table(net)
    units = units.assign(price=units.cp1_eur_per_mw + units.cp2_eur_per_mw2 * units.max_p_mw)
    shares = units.groupby("fuel").max_p_mw.sum() / units.max_p_mw.sum()
    mix = {"nuclear": 0.15, "coal": 0.35, "gas": 0.45, "oil": 0.05}
    assert shares.to_dict() == pytest.approx(mix, abs=0.05)
    assert units.groupby("fuel").price.mean().sort_values().index.tolist() == list(mix)


def test_pglibs_comments_name_the_fuels(tmp_path):
    (file := tmp_path / "two.m").write_text(
        "function mpc = two\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 2 50 0 0 0 1 1 0 110 1 1.1 0.9];\n"
        "mpc.gen = [\n\t1 0 0 50 -50 1 100 1 90 0; % COW\n\t2 0 0 50 -50 1 100 1 90 0; % NG\n];\n"
        "mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 0 1 -360 360];\n"
    )
    assert cp.unit_table(cp.load_case(file)).fuel.tolist() == ["COW", "NG"]


def test_a_carbon_price_is_a_cost_per_tonne():
    cp.create_fuel_emissions(net := case("case9"), "merit-order")
    result = cp.dispatch(net, carbon_price=30)
    taxed = copy.deepcopy(net)
    taxed.poly_cost["cp1_eur_per_mw"] += 30 * cp.unit_table(net).em1_t_per_mwh
    plain = cp.dispatch(taxed)
    assert result.objective == pytest.approx(plain.cost)
    assert result.cost + result.carbon_cost == pytest.approx(plain.cost)
    assert result.lower_bound == pytest.approx(plain.lower_bound, rel=1e-5)
    np.testing.assert_allclose(result.buses.price_per_mwh, plain.buses.price_per_mwh, rtol=1e-5)
    assert cp.pareto(net, points=2, carbon_price=30).points.cost[0] == pytest.approx(result.cost)
    totals = cp.study(net, carbon_price=30).totals
    assert (totals.cost + totals.carbon_cost).item() == pytest.approx(plain.cost)
    assert "no prices" in faults_of(cp.dispatch, net, "emission", carbon_price=30)


@pytest.mark.parametrize(("carbon_price", "optimum"), [(None, 778.4737), (20, 807.1969)])
def test_the_wind_and_solar_system(carbon_price, optimum):
    result = cp.dispatch(net := case("ieee30_wind_solar"), carbon_price=carbon_price)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    confirmed_by_runpp(net, result)


PRICES = {"direct_cost_per_mwh": 1, "shortfall_cost_per_mwh": 3, "surplus_cost_per_mwh": 2}


@given(SEEDS, st.booleans())
def test_expected_delivery_matches_quadrature(seed, is_solar):
    rng = np.random.default_rng(seed)
    rated, mu, sigma, knee, forecast, std = rng.uniform(
        [20, 4, 0.2, 50, 0, 1], [90, 7, 1, 300, 20, 30]
    )
    parameters = {"forecast_mw": forecast, "forecast_std_mw": std}
    if is_solar:
        parameters = {
            "lognormal_mu": mu,
            "lognormal_sigma": sigma,
            "standard_w_per_m2": 800,
            "knee_w_per_m2": knee,
        }
    source, p_mw = (
        sources.source_row({"rated_p_mw": rated, **parameters, **PRICES}),
        rated * rng.random() ** 2,
    )

    def delivered_mw(z):
        g = np.exp(mu + sigma * z)
        solar_mw = rated * (g * g / (800 * knee) if g < knee else g / 800)
        return min(solar_mw if is_solar else max(forecast + std * z, 0), p_mw)

    corners = np.log([knee, p_mw * 800 / rated, np.sqrt(p_mw * 800 * knee / rated)])
    corners = (corners - mu) / sigma if is_solar else np.array([-forecast, p_mw - forecast]) / std
    exact = integrate.quad(
        lambda z: delivered_mw(z) * stats.norm.pdf(z),
        -12,
        12,
        points=corners.clip(-11, 11),
        epsabs=1e-12,
        epsrel=1e-12,
    )[0]
    below, here, above = (
        np.array(sources.delivery(source, p_mw * (1 + d))) for d in (-1e-5, 0, 1e-5)
    )
    assert here[0] == pytest.approx(exact, abs=1e-9)
    np.testing.assert_allclose((above - below)[:2] / (2e-5 * p_mw), here[1:], rtol=1e-5, atol=1e-8)


def test_farms_from_little_data_work_wherever_wind_does():
    net = case("case9")
    cp.create_wind_farm(net, 4, rated_p_mw=40, weibull_shape=2.2)
    cp.create_solar_farm(net, 6, rated_p_mw=30)
    cp.create_wind_farm(net, 8, 50, forecast_mw=20, name="F")
    result = cp.dispatch(net)
    assert result.gap < 1e-3
    wind, solar, forecast = result.assumptions
    assert ("cut_in_m_per_s = 3" in wind, "weibull_shape" in wind) == (True, False)
    assert ("lognormal_mu = 6" in solar, "forecast_std_mw = 7.5" in forecast) == (True, True)
    farms = cp.wind_risk(net, result, samples=20_000).farms
    assert (
        (farms.shortfall_mw - farms.exact_shortfall_mw).abs() < 4 * farms.shortfall_error_mw
    ).all()
    costs = cp.study(net, pd.DataFrame({"F.forecast_mw": [20, 2]})).results.cost
    assert costs[0] == pytest.approx(result.cost)
    assert costs[1] != pytest.approx(result.cost)
    assert "not between 0 and" in faults_of(cp.study, net, pd.DataFrame({"F.forecast_mw": [51]}))
    assert "either a forecast" in faults_of(
        cp.create_wind_farm, net, 4, 9, forecast_mw=1, weibull_shape=2
    )


def test_weibull_values_come_back_from_rounded_speeds(tmp_path, capsys):
    speeds = (7.5 * np.random.default_rng(0).weibull(1.8, 5000)).round(1)
    speeds[0] = 0
    assert list(cp.fit_weibull(speeds).values()) == pytest.approx([7.5, 1.8], rel=0.03)
    assert "reading 3 is -999" in faults_of(cp.fit_weibull, [3, 4, -999])
    pd.DataFrame({"speed_m_per_s": speeds}).to_csv(file := tmp_path / "mast.csv", index=False)
    assert main(["dispatch", "case9", "--wind-farm", "4:50", "--wind-speeds", str(file)]) == 0
    assert "Typical values (cut_in_m_per_s" in capsys.readouterr().out


@given(FEATURE_SETS, SEEDS)
def test_stored_set_points_are_audited_as_runpp_solves_them(features, seed):
    net = runpp(ring_with(features - {"gen at the slack"}, seed))
    for unit in cp.evaluate(net).units.itertuples():
        assert unit.p_mw == pytest.approx(net[f"res_{unit.et}"].p_mw[unit.element], abs=1e-5)


def test_result_tables_are_dispatches(tmp_path):
    result = cp.dispatch(net := case("ieee30"))
    result.apply(solved := copy.deepcopy(net))
    net.ext_grid["vm_pu"] = solved.ext_grid.vm_pu
    solved.res_gen.to_csv(file := tmp_path / "res_gen.csv")
    solved.res_gen[::-1].to_csv(
        german := tmp_path / "de.csv", sep=";", decimal=",", encoding="utf-16"
    )
    both = {"gen": solved.res_gen, "ext_grid": solved.res_ext_grid}
    for given_as in (solved.res_gen, solved.res_gen[::-1], file, german, both):
        assert cp.evaluate(net, given_as).cost == pytest.approx(result.cost, rel=1e-6)
    assert "no output is given" in faults_of(cp.evaluate, net, solved.res_gen[1:])
    assert cp.evaluate(solved, losses="kron").balance_error_mw == pytest.approx(0, abs=1e-9)


def test_a_formula_is_not_blamed_for_what_the_ac_dispatch_breaches_too():
    comparison = cp.compare_losses(case("ieee30_wind"), samples=50)
    table = comparison.table
    assert table.breached_limits["ac"] > 0
    assert not table.feasible.any()
    assert table.added_breaches["settled"] == 0
    assert "no fault of a formula" in repr(comparison)


@pytest.mark.parametrize("fuels", [None, "merit-order"])
def test_a_type_that_tells_the_fuel_is_followed(fuels):
    types = {"WP": "wind", "wind offshore": "wind", "PV_MV": "solar", "Biomass_MV": "biomass"}
    types |= {
        "run of river": "hydro",
        "hard coal": "coal",
        "CHP diesel": "diesel",
        "waste": "waste",
    }
    types |= {"lv_RES": "renewable", "WindGeneratingUnit": "wind", "biogas": "biomass"}
    types |= {"NUC": "nuclear", "NG": "gas", "Windpower": "wind", "hydroelectric": "hydro"}
    types |= {"Pressurized Water Reactor": "nuclear", "coal with biomass": "coal"}
    types |= {"non-renewable sync_cond": "none"}
    net = case("case9")
    net.gen["type"], net.gen["fuel"], net.ext_grid["fuel"] = "PV", "lignite", "oil"
    for kind in types:
        add_unit(net, "sgen", 4, 0.0, type=kind)
    cp.create_fuel_emissions(net, fuels)
    assert net.sgen.fuel.tolist() == list(types.values())
    assert net.gen.fuel.tolist() == ["lignite"] * 2


def test_the_merit_order_is_for_units_whose_type_tells_nothing():
    (net := case("case9")).gen["type"] = ["sync", "async"]
    cp.create_fuel_emissions(net, "merit-order")
    assert set(net.gen.fuel) <= {"nuclear", "coal", "gas", "oil"}
    net.gen["type"] = "WT"
    cp.create_fuel_emissions(net, "merit-order")
    assert net.gen.em1_t_per_mwh.tolist() == [0, 0]
