import numpy as np
import pandapower as pp
import pytest
from pandapower import toolbox
from support import PAPER_MODE, add_unit, case, faults_of, ring_with, runpp

import ceed_pp as cp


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
    assert "one island" in faults_of(cp.kron_coefficients, ring_with({"island"}))


def test_the_comparison_agrees_with_runpp():
    net = case("ieee30")
    comparison = cp.compare_losses(net, samples=500)
    table = comparison.table
    assert table.index.tolist() == ["none", "stored", "derived", "settled", "ac"]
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
    assert errors.loc["stored"].tolist() == pytest.approx([-2, 2, 2, 50], abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*did not settle")
def test_a_large_net_keeps_its_samples():
    assert cp.compare_losses(case("case300"), samples=40).diverged_samples < 5


def test_the_error_grows_with_wind():
    comparison = cp.compare_losses(case("ieee30_wind"), samples=2000)
    assert comparison.errors_by_wind.xs("derived", level="model").rms_mw.is_monotonic_increasing
    assert comparison.dispatches["ac"].cost == pytest.approx(
        cp.dispatch(case("ieee30_wind"), **PAPER_MODE).cost
    )
    assert "no branches" in faults_of(cp.compare_losses, case("ceed10"))
