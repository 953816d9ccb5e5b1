import copy
import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import PAPER_MODE, add_unit, case, faults_of, ring, ring_with, runpp

import ceed_pp as cp
from ceed_pp.cli.main import main


@pytest.fixture(scope="module")
def flagship():
    return cp.compare_losses(case("ieee30_wind"), samples=2000)


def at_load(net, scale):
    net = copy.deepcopy(net)
    net.load[["p_mw", "q_mvar"]] *= scale
    return net


def loads(*scales):
    return pd.DataFrame({"load_scale": scales})


def network_loss_mw(net):
    return runpp(net).res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()


def test_the_comparison_agrees_with_runpp():
    net = case("ieee30")
    comparison = cp.compare_losses(net, loads(0.8, 1.1), samples=500)
    table = comparison.table
    assert table.index.tolist() == ["none", "stored", "derived", "settled", "fitted", "ac"]
    assert table.predicted_cost[["none", "stored", "ac"]].tolist() == pytest.approx(
        [600.1114, 605.9984, 607.3490], rel=1e-6
    )
    assert (table.excess_cost.drop("ac") > 0).all()
    for model, result in comparison.dispatches.items():
        result.apply(net)
        shown = runpp(net)
        assert table.true_loss_mw[model] == pytest.approx(
            shown.res_line.pl_mw.sum() + shown.res_trafo.pl_mw.sum(), abs=1e-6
        )
        assert table.slack_extra_mw[model] == pytest.approx(
            shown.res_ext_grid.p_mw[0] - result.units.p_mw[0], abs=1e-6
        )
        lines = comparison.violations.loc[[model]].query("et == 'line'").element
        assert set(lines) == set(shown.res_line.query("loading_percent > 100").index)


def test_a_formula_that_is_off_by_a_known_amount_shows_that_error():
    """Without resistance the network loses nothing, so a B00 of 2 MW is the whole error."""
    net = case("case9")
    net.line["r_ohm_per_km"] = 0.0
    cp.create_kron_coefficients(net, cp.KronCoefficients(np.zeros((3, 3)), b00_mw=-2.0))
    errors = cp.compare_losses(net, samples=50).errors
    assert errors.loc["stored"].tolist()[:4] == pytest.approx([-2, 2, 2, 50], abs=1e-6)


def test_a_large_net_keeps_its_samples():
    assert cp.compare_losses(case("case300"), loads(1.0), samples=40).diverged_samples < 5


def test_the_error_grows_with_wind(flagship):
    comparison = flagship
    assert comparison.errors_by_wind.xs("derived", level="model").rms_mw.is_monotonic_increasing
    assert comparison.dispatches["ac"].cost == pytest.approx(
        cp.dispatch(case("ieee30_wind"), **PAPER_MODE).cost
    )
    assert "no branches" in faults_of(cp.compare_losses, case("ceed10"))


@pytest.mark.parametrize("percent", [60, 115])
def test_each_level_is_that_of_a_dispatch_and_runpp(flagship, percent):
    assert flagship.by_load.loc["fitted"].load_percent.tolist() == list(range(60, 121, 5))
    net = at_load(case("ieee30_wind"), percent / 100)
    optimum = cp.dispatch(net, **PAPER_MODE)
    for model, losses in {"none": "none", **flagship.coefficients}.items():
        row = flagship.by_load.query("load_percent == @percent").loc[model]
        (planned := cp.dispatch(net, losses=losses)).apply(solved := copy.deepcopy(net))
        error_mw, actual = planned.loss_mw - network_loss_mw(solved), cp.evaluate(solved)
        if row.rebalanced_mw:
            assert solved.res_ext_grid.p_mw[0] < solved.ext_grid.min_p_mw[0]
            continue
        assert row.error_mw == pytest.approx(error_mw, abs=1e-4)
        assert row.error_percent == pytest.approx(100 * error_mw / actual.loss_mw, abs=1e-2)
        assert row.excess_cost == pytest.approx(actual.cost - optimum.cost, abs=1e-4)
        assert row.excess_emission == pytest.approx(actual.emission - optimum.emission, abs=1e-6)
        kept, breached = (
            {f"{at.limit} of {at.et} {at.element}" for at in result.violations.itertuples()}
            for result in (optimum, actual)
        )
        assert row.added_breaches == len(breached - kept)
        assert all(label in row.added_limits for label in breached - kept)


def test_the_headline_is_what_the_plots_show(flagship):
    drawn = {}
    for column in ("error_mw", "error_percent"):
        ax = cp.plots.losses_by_load(flagship, Figure().subplots(), column=column)
        drawn[column] = {line.get_label(): np.abs(line.get_ydata()) for line in ax.lines[:3]}
    worst_mw, worst = (max(map(max, lines.values())) for lines in drawn.values())
    good = np.arange(60, 121, 5)[drawn["error_percent"]["settled B"] <= 1]
    assert repr(flagship).splitlines()[0] == (
        f"Kron's formula misses the AC loss by up to {worst_mw:.3g} MW and {worst:.3g} % "
        f"from 60 to 120 % load; "
        f"the settled B is within 1 % only from {good[0]} to {good[-1]} % load"
    )
    image = cp.plots.b_matrix(flagship, Figure().subplots(), model="derived").images[0]
    assert np.array_equal(image.get_array(), cp.kron_coefficients(case("ieee30_wind")).b_per_mw)
    factors = cp.plots.penalty_factors(flagship, Figure().subplots()).lines[0].get_ydata()
    assert factors.tolist() == sorted(flagship.penalty_factors.ac)
    alone = cp.plots.b_matrix(flagship.coefficients["derived"], Figure().subplots())
    assert np.array_equal(alone.images[0].get_array(), image.get_array())
    assert "derived" in faults_of(cp.plots.b_matrix, flagship, model="stored")


def test_penalty_factors_are_the_slopes_of_each_balance(flagship):
    """The slack's output falls by the inverse of the factor."""
    table, net = flagship.penalty_factors, case("ieee30_wind")
    flagship.dispatches["ac"].apply(net)
    for model, losses in {"ac": "ac", **flagship.coefficients}.items():
        for unit in table.iloc[[3, 6]].itertuples():
            slack_mw = []
            for step_mw in (0.01, -0.01):
                moved = copy.deepcopy(net)
                moved[unit.et].loc[unit.element, "p_mw"] += step_mw
                slack_mw.append(cp.evaluate(moved, losses=losses).units.p_mw[0])
            factor = 0.02 / (slack_mw[1] - slack_mw[0])
            assert getattr(unit, model) == pytest.approx(
                factor, abs=1e-4 if model != "ac" else 1e-5
            )
    assert (table.fitted - table.ac).abs().max() < 0.1 * (table.derived - table.ac).abs().max()


@pytest.mark.parametrize("seed", range(3))
def test_a_cheap_slack_at_its_limit_makes_no_model_cheaper_than_the_optimum(seed):
    net = ring(seed)
    net.line["r_ohm_per_km"] *= 3
    net.poly_cost.loc[0, "cp1_eur_per_mw"], net.ext_grid["max_p_mw"] = 2.0, 15.0
    comparison = cp.compare_losses(net, loads(0.8, 1.2), samples=1)
    assert comparison.by_load.excess_cost.min() > -1e-5
    assert (comparison.by_load.loc["none"].rebalanced_mw > 0.1).all()
    balanced = comparison.in_network["none"]
    balanced.apply(net)
    assert runpp(net).res_ext_grid.p_mw[0] == pytest.approx(15.0, abs=1e-2)
    assert net.res_ext_grid.p_mw[0] < 15 + 1e-5
    assert comparison.table.true_cost["none"] == pytest.approx(balanced.cost)


def test_loads_that_cannot_be_met_are_named_and_left_out():
    comparison = cp.compare_losses(case("case39"), samples=10)
    last = comparison.by_load.loc["derived"].iloc[-1]
    assert (last.load_percent, last.ac_feasible) == (120, False)
    assert np.isnan(last.error_mw)
    assert "from 60 to 115 % load" in repr(comparison)
    assert "No AC solution was found at 120 % load" in repr(comparison)


def test_without_refinement_each_model_runs_the_swarm():
    net, swarm = case("ieee30"), cp.GPSOA(iterations=20)
    comparison = cp.compare_losses(net, loads(0.8), samples=1, refine=False, algorithm=swarm)
    alone = cp.dispatch(at_load(net, 0.8), losses="kron", refine=False, algorithm=swarm)
    assert comparison.by_load.predicted_loss_mw["stored"] == pytest.approx(alone.loss_mw)


def test_without_any_feasible_load_there_is_no_excess_cost():
    net = ring()
    net.gen["min_p_mw"], net.ext_grid["min_p_mw"] = 70.0, 20.0
    comparison = cp.compare_losses(net, loads(1.0, 1.1), samples=10)
    assert not comparison.feasible
    assert comparison.by_load.excess_cost.isna().all()
    assert comparison.table.excess_cost.isna().all()
    assert "least-violating" in repr(comparison)


def test_islands_without_costs_follow_the_stored_outputs():
    net = ring_with({"island"})
    net.poly_cost = net.poly_cost.iloc[:0]
    comparison = cp.compare_losses(net, samples=200)
    row = comparison.by_load.query("load_percent == 70").loc["derived"]
    scaled = at_load(net, 0.7)
    scaled.gen["p_mw"], scaled.sgen["p_mw"] = 0.7 * net.gen.p_mw, [7.0, 0.7 * net.sgen.p_mw[1]]
    assert row.true_loss_mw == pytest.approx(network_loss_mw(scaled), abs=1e-6)
    assert np.isnan(row.excess_cost)
    assert list(comparison.coefficients) == ["derived", "fitted"]
    assert comparison.errors.rms_percent["fitted"] < comparison.errors.rms_percent["derived"] / 5
    by_island = comparison.by_island.loc["derived"]
    assert by_island.index.tolist() == [net.ext_grid.bus[0], net.gen.bus[8]]
    assert by_island.worst_mw.sum() >= comparison.by_load.error_mw["derived"].abs().max() - 1e-9
    assert comparison.feasible
    assert "no costs" in comparison.caveats[0]


def test_a_profile_sets_the_outputs_of_a_net_without_costs():
    net = ring()
    net.poly_cost, net.gen["controllable"] = net.poly_cost.iloc[:0], False
    profile = pd.DataFrame({"time": ["night", "day"], "gen.7.p_mw": [5.0, 40.0]})
    rows = cp.compare_losses(net, profile, samples=10).by_load.loc["none"]
    net.gen.loc[7, "p_mw"] = 40.0
    assert rows.time.tolist() == ["night", "day"]
    assert rows.true_loss_mw.iloc[1] == pytest.approx(network_loss_mw(net), abs=1e-6)


@pytest.mark.parametrize(
    ("stored_mw", "said"),
    [(10.0, None), (80.0, "ext_grid 0 must give -"), (9000.0, "no load flow")],
)
def test_stored_outputs_that_do_not_fit_the_load(stored_mw, said):
    net = ring()
    net.gen["p_mw"] = stored_mw
    caveats = cp.compare_losses(net, loads(1.0), samples=1).caveats
    found = [text for text in caveats if "do not fit the load" in text]
    assert [said in text for text in found] == [True] * bool(said)


def test_placeholder_limits_do_not_spoil_the_fit():
    net = case("case14")
    net.gen["max_p_mw"] = net.ext_grid["max_p_mw"] = 9999.0
    comparison = cp.compare_losses(net, loads(0.7, 0.9), samples=300)
    assert comparison.by_load.error_percent["fitted"].abs().max() < 0.5
    assert comparison.samples.ac.max() < 2 * comparison.by_load.true_loss_mw.max()
    assert "own load lies outside" in comparison.caveats[0]


def test_a_b_that_does_not_settle_is_named(monkeypatch):
    monkeypatch.setattr("ceed_pp.analysis.losses.coefficients.MOST_SETTLING_ROUNDS", 1)
    assert "did not settle" in repr(cp.compare_losses(case("case9"), loads(1.0), samples=1))
    with pytest.warns(cp.InputWarning, match="did not settle"):
        cp.kron_coefficients(case("case9"), settle=True)


def test_set_points_that_disagree_are_named():
    net = ring()
    add_unit(net, "gen", net.ext_grid.bus[0], 22.0, vm_pu=1.05)
    net.ext_grid["controllable"] = False
    comparison = cp.compare_losses(net, loads(1.0), samples=1)
    assert comparison.feasible
    assert "The stored vm_pu of gen 8 disagrees" in comparison.caveats[0]
    assert comparison.dispatches["ac"].units.vm_pu[0] == pytest.approx(1.02)


def test_the_command_takes_a_profile_and_exports_the_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loads(0.9, 1.0).to_csv("day.csv", index=False)
    given = ["losses", "case9", "--profile", "day.csv", "--samples", "9"]
    assert main([*given, "--b-out", "day.csv"]) == 2
    assert main([*given, "--b-out", "b.csv", "--out", "b.csv"]) == 2
    assert main([*given, "--b-out", "b.csv", "--out", "all.json", "--out", "all.xlsx"]) == 0
    saved = json.loads((tmp_path / "all.json").read_text())
    assert {row["load_percent"] for row in saved["by_load"]} == {90, 100}
    fitted = cp.KronCoefficients(**saved["coefficients"]["fitted"])
    stored = cp.dispatch(cp.load_case("case9", b_matrix="b.csv"), losses="kron")
    assert stored.loss_mw == pytest.approx(fitted.loss_mw(stored.units.p_mw))
    assert "by_load" in pd.ExcelFile("all.xlsx").sheet_names
