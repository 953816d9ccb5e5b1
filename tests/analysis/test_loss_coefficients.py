import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import toolbox
from support import PAPER_MODE, add_unit, case, faults_of, horizon_of, ring_with, runpp

import ceed_pp as cp
from ceed_pp.api import solve
from ceed_pp.options import Options
from ceed_pp.solvers.local import working_set


def outputs_and_loss(net, coefficients):
    runpp(net)
    p_mw = [net[f"res_{et}"].p_mw[element] for et, element in coefficients.b0.index]
    return (
        p_mw,
        net.res_ext_grid.p_mw.sum()
        + net.res_gen.p_mw.sum()
        + net.res_sgen.p_mw.sum()
        - net.res_load.p_mw.sum(),
    )


@pytest.mark.parametrize("name", ["ieee30_wind", "case_ieee30", "case118", "case300", "case33bw"])
def test_derived_coefficients_are_exact_at_the_operating_point(name):
    net = case(name)
    net.poly_cost = net.poly_cost.iloc[:0]
    coefficients = cp.kron_coefficients(net)
    p_mw, loss_mw = outputs_and_loss(net, coefficients)
    assert (
        p_mw @ coefficients.b_per_mw.to_numpy() @ p_mw
        + coefficients.b0 @ p_mw
        + coefficients.b00_mw
        == pytest.approx(loss_mw, abs=1e-6)
    )


def test_derivation_with_phase_shifts_and_two_slacks():
    net = ring_with({"phase shifter", "shifted trafo", "impedance", "second ext_grid", "twin gen"})
    coefficients = cp.kron_coefficients(net)
    p_mw, loss_mw = outputs_and_loss(net, coefficients)
    assert coefficients.loss_mw(p_mw) == pytest.approx(loss_mw, abs=1e-6)


def test_derived_coefficients_follow_the_loss_nearby():
    net = case("ieee30_wind")
    coefficients = cp.kron_coefficients(net)
    base_mw = outputs_and_loss(net, coefficients)[1]
    net.sgen["p_mw"], net.gen["p_mw"] = 10.0, net.gen.p_mw - 4
    p_mw, loss_mw = outputs_and_loss(net, coefficients)
    assert abs(coefficients.loss_mw(p_mw) - loss_mw) < 0.2 * abs(base_mw - loss_mw)


def test_settled_coefficients_are_exact_at_their_own_dispatch():
    net = case("ieee30_wind")
    result = cp.dispatch(net, losses=cp.kron_coefficients(net, settle=True))
    result.apply(net)
    assert runpp(net).res_ext_grid.p_mw[0] == pytest.approx(result.units.p_mw[0], abs=1e-3)


def test_stored_coefficients_survive_saving_reindexing_and_reordering(tmp_path):
    net = case("ieee30")
    toolbox.reindex_elements(net, "gen", [9, 3, 12, 0, 5], [0, 1, 2, 3, 4])
    net.gen = net.gen.sort_index()
    pp.to_json(net, str(tmp_path / "net.json"))
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    for file in tmp_path.iterdir():
        assert cp.dispatch(cp.load_case(file), losses="kron").cost == pytest.approx(
            605.9984, rel=1e-6
        )


@pytest.mark.parametrize("change", ["add", "drop", "switch off"])
def test_a_change_of_units_makes_coefficients_stale(change):
    net = case("ieee30")
    derived = cp.kron_coefficients(net)
    if change == "add":
        add_unit(net, "sgen", 9, 2.0, em0_t_per_h=0.0)
    elif change == "drop":
        net.gen, net.poly_cost = net.gen.drop(4), net.poly_cost.drop(5)
    else:
        net.gen.loc[4, "in_service"] = False
    for losses in ("kron", derived):
        assert "stale" in faults_of(cp.dispatch, net, losses=losses)
    cp.create_kron_coefficients(net, cp.kron_coefficients(net))
    assert cp.dispatch(net, losses="kron").feasible


def test_coefficients_of_the_wrong_size_or_scale():
    net = case("ieee30")
    assert "B is 5 by 5, but the net has 6 units" in faults_of(
        cp.dispatch, net, losses=cp.KronCoefficients(np.eye(5) * 1e-4)
    )
    assert "per unit" in faults_of(cp.dispatch, net, losses=cp.KronCoefficients(np.eye(6) * 0.03))
    assert "shape (2, 3)" in faults_of(cp.KronCoefficients, np.ones((2, 3)))
    assert "2 entries" in faults_of(cp.KronCoefficients, np.eye(3), [1, 2])
    assert "2 entries" in faults_of(cp.KronCoefficients, np.eye(3), b00_mw=[1, 2])
    for of_one_island in (
        cp.KronCoefficients(np.full((6, 6), 1e-5)),
        cp.KronCoefficients(np.eye(6) * 1e-5, b00_mw=0.1),
    ):
        assert "for one island" in faults_of(
            cp.dispatch, ring_with({"island"}), losses=of_one_island
        )


def flows_around_the_optimum(net, coefficients, count, loads):
    """By runpp: (outputs, losses). Each load has its own dispatch."""
    rng, flows = np.random.default_rng(0), []
    for scale in loads:
        scaled = copy.deepcopy(net)
        scaled.load[["p_mw", "q_mvar"]] *= scale
        cp.dispatch(scaled, **PAPER_MODE).apply(scaled)
        centre_mw, data = scaled.gen.p_mw.copy(), scaled.gen
        for _ in range(count):
            moves = rng.uniform(-0.15, 0.15, len(data)) * (data.max_p_mw - data.min_p_mw)
            data["p_mw"] = (centre_mw + moves - moves.mean()).clip(data.min_p_mw, data.max_p_mw)
            flows.append(outputs_and_loss(scaled, coefficients))
    return tuple(map(np.array, zip(*flows, strict=True)))


@pytest.mark.parametrize("name", ["ieee30_wind", "case39", "case118"])
def test_a_fitted_b_is_convex_and_follows_runpp_over_the_range(name):
    fitted = cp.kron_coefficients(net := case(name), fit=True)
    p_mw, loss_mw = flows_around_the_optimum(net, fitted, 3, [0.62, 0.77, 0.93, 1.12])
    assert np.sqrt(np.mean((fitted.loss_mw(p_mw) - loss_mw) ** 2)) < 0.002 * loss_mw.mean()
    assert np.linalg.eigvalsh(fitted.b_per_mw).min() > -1e-15


def slopes_by_runpp(net, coefficients, gen):
    """(that of runpp, that of the formula), with the slack making up for the gen."""
    flows = []
    for step_mw in (0.1, -0.1):
        moved = copy.deepcopy(net)
        moved.gen.loc[gen, "p_mw"] += step_mw
        p_mw, loss_mw = outputs_and_loss(moved, coefficients)
        flows.append([loss_mw, coefficients.loss_mw(p_mw)])
    return np.subtract(*flows) / 0.2


def test_a_unit_that_never_moves_gets_its_true_slope():
    net = case("case39")
    net.gen.loc[3, "controllable"] = False
    net.gen.loc[5, ["min_p_mw", "max_p_mw"]] = [500.0, 500.001]
    fitted = cp.kron_coefficients(net, fit=True)
    cp.dispatch(net, **PAPER_MODE).apply(net)
    for gen in (3, 5):
        true, by_formula = slopes_by_runpp(net, fitted, gen)
        assert by_formula == pytest.approx(true, abs=1e-3)
        assert abs(true) > 0.01
    derived = cp.kron_coefficients(net)
    assert fitted.b_per_mw.abs().max(axis=None) < 2 * derived.b_per_mw.abs().max(axis=None)


def test_a_fit_at_one_load_does_not_take_the_balance_for_the_loss():
    net = case("case9")
    fitted = cp.kron_coefficients(net, fit=True, profile=pd.DataFrame({"load_scale": [1.0]}))
    assert fitted.b0.abs().max() < 0.1
    true_loss_mw = cp.dispatch(net, **PAPER_MODE).loss_mw
    assert cp.dispatch(net, losses=fitted).loss_mw == pytest.approx(true_loss_mw, rel=2e-3)


@pytest.mark.parametrize("way", [{}, {"fit": True}, {"settle": True}], ids=str)
def test_each_island_has_its_own_formula(way):
    net = ring_with({"island", "dcline"})
    net.line["r_ohm_per_km"] *= 3
    coefficients = cp.kron_coefficients(net, **way)
    rebuilt = cp.KronCoefficients(
        coefficients.b_per_mw, coefficients.b0, coefficients.b00_shares_mw
    )
    result = cp.dispatch(net, losses=rebuilt)
    assert result.proven_optimal
    result.apply(net)
    runpp(net)
    slacks_mw = [net.res_ext_grid.p_mw[0], net.res_gen.p_mw[8]]
    assert slacks_mw == pytest.approx(result.units.p_mw[[0, 3]].tolist(), abs=0.01 if way else 0.2)
    assert cp.evaluate(net, losses=coefficients).balance_error_mw == pytest.approx(0, abs=1e-9)


def test_an_island_without_load_and_the_other_solvers():
    net = ring_with({"island"})
    add_unit(net, "ext_grid", pp.create_bus(net, 110.0), 20.0)
    net.gen.loc[7, ["valve_cost_per_h", "valve_rad_per_mw"]] = [10.0, 0.2]
    coefficients = cp.kron_coefficients(net)
    p_mw, loss_mw = outputs_and_loss(net, coefficients)
    assert coefficients.loss_mw(p_mw) == pytest.approx(loss_mw, abs=1e-6)
    hour = cp.dispatch(net, losses=coefficients)
    assert hour.feasible
    assert 0 <= hour.gap < 1e-3
    profile = pd.DataFrame({"load_scale": [1.0, 1.0]})
    for commit in (False, True):
        day = cp.schedule(net, profile, losses=coefficients, commit=commit)
        assert day.cost == pytest.approx(2 * hour.cost, rel=1e-4)


@pytest.mark.parametrize("ending", ["csv", "xlsx", "json"])
@pytest.mark.parametrize(
    ("features", "names"),
    [({"island"}, ["=A1", "twin", "twin"]), (set(), ["B0", "2"]), (set(), ["a,b", "Süd;1"])],
)
def test_coefficients_are_exported_and_stored_whole(features, names, ending, tmp_path):
    net = ring_with(features)
    net.gen["name"] = names
    coefficients = cp.kron_coefficients(net)
    cp.write_b_matrix(coefficients, b_file := tmp_path / f"b.{ending}", net)
    pp.to_json(net, str(tmp_path / "net.json"))
    loaded = cp.load_case(tmp_path / "net.json", b_matrix=b_file)
    loaded.gen = loaded.gen.iloc[::-1]
    p_mw = cp.dispatch(net, losses=coefficients).units.set_index(["et", "element"]).p_mw
    again_mw = cp.dispatch(loaded, losses="kron").units.set_index(["et", "element"]).p_mw
    assert (again_mw - p_mw).abs().max() < 1e-4


def test_a_poor_fit_gets_a_warning():
    """The same total load, now here and now there."""
    profile = pd.DataFrame({"load.0.p_mw": [10.0, 200.0], "load.2.p_mw": [200.0, 10.0]})
    with pytest.warns(cp.InputWarning, match="the fitted B misses"):
        cp.kron_coefficients(case("case9"), fit=True, profile=profile)


def test_options_that_do_not_go_together():
    net, bare = case("case9"), case("case9")
    bare.poly_cost = bare.poly_cost.iloc[:0]
    profile = pd.DataFrame({"load_scale": [50.0]})
    for subject, options, fault in [
        (net, {"fit": True, "settle": True}, "Choose one"),
        (net, {"profile": profile}, "only with fit=True"),
        (net, {"seed": 1}, "only with settle=True or fit=True"),
        (net, {"fit": True, "profile": profile}, "loads that it can carry"),
        (bare, {"settle": True}, "no costs"),
        (bare, {"fit": True, "objective": "emission"}, "stored outputs are followed"),
    ]:
        assert fault in faults_of(cp.kron_coefficients, subject, **options)
    assert "no KronCoefficients" in faults_of(cp.write_b_matrix, np.eye(3), "b.csv", net)


def test_a_formula_of_many_units_has_the_optimum_and_prices_of_the_whole_program(monkeypatch):
    net = case("case118")
    net.poly_cost["cp1_eur_per_mw"] *= np.random.default_rng(0).uniform(0.5, 1.5, 54)
    coefficients = cp.kron_coefficients(net)
    whole = cp.dispatch(net, losses=coefficients)
    monkeypatch.setattr(working_set, "MANY_UNITS", 10)
    start = cp.dispatch(net, losses="none")._details.point
    few = solve(horizon_of(net, losses=coefficients), Options(), start)
    outputs = few._details.outcome.answer
    assert (outputs.nlp.low == outputs.nlp.high)[outputs.outputs].sum() > 5
    assert few.cost == pytest.approx(whole.cost, rel=1e-9)
    prices = [found.binding.set_index(["et", "element"]).shadow_price for found in (few, whole)]
    assert (prices[0] - prices[1]).abs().max() < 1e-4
