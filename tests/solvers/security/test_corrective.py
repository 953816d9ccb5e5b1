"""Dispatches under a response to outages, against closed forms and runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from support import (
    FEATURE_SETS,
    SEEDS,
    add_line,
    add_unit,
    case,
    confirmed_after_outage,
    empty_net,
    faults_of,
    keeps_limits,
    ring_with,
    runpp,
    without,
)

import ceed_pp as cp
from ceed_pp.solvers.security import actions, selection

pytestmark = pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
LINES = [("line", 0), ("line", 1)]
EVERYTHING = cp.OutageResponse(enforce_q_lims=True, distributed_slack=True, corrective=0.1)


def corridor():
    """Two lines of 50 MVA, nearly without impedance, from a cheap unit to a dear one's load."""
    net = empty_net()
    near, far = pp.create_buses(net, 2, 110.0, min_vm_pu=0.95, max_vm_pu=1.05)
    for _ in LINES:
        add_line(net, near, far, 1.0, r_ohm_per_km=0, c_nf_per_km=0, max_i_ka=50 / 110 / 3**0.5)
    pp.create_load(net, far, 100.0)
    add_unit(net, "ext_grid", near, 10.0, 300.0, curvature=0.0)
    add_unit(net, "gen", far, 30.0, 200.0, curvature=0.0)
    return net


def cost_of(import_mw):
    return 10 * import_mw + 30 * (100 - import_mw)


def secured(net, outages=LINES, **response):
    response = cp.OutageResponse(**response)
    return cp.dispatch(net, outages=outages, response=response, branch_limit="power")


@pytest.mark.parametrize(
    ("share", "own_mw", "import_mw"),
    [(0, np.nan, 50), (0.1, np.nan, 70), (0.1, 5, 55), (1, 60, 100)],
)
def test_the_import_is_one_line_and_what_the_dear_unit_can_add(share, own_mw, import_mw):
    net = corridor()
    net.gen["corrective_mw"] = own_mw
    result = secured(net, corrective=share)
    assert result.feasible
    assert result.cost == pytest.approx(cost_of(import_mw), rel=1e-4)
    assert result.lower_bound == pytest.approx(cost_of(import_mw), rel=1e-4)
    most_beyond_mw = 0.02 * (import_mw - 50) + 0.02  # an action aims inside the limit
    for outage in LINES:
        solved = confirmed_after_outage(net, result, outage, limits=False)
        assert 50 - most_beyond_mw <= solved.res_ext_grid.p_mw[0] <= 50.001
    if share:
        moves = result.corrective_actions.query("et == 'gen' and column == 'p_mw'")
        assert (moves.after - moves.intact).tolist() == pytest.approx(
            [import_mw - 50] * 2, abs=most_beyond_mw
        )


def test_a_price_includes_the_corrective_action():
    prices = secured(corridor(), corrective=0.1).buses.price_per_mwh
    assert prices.tolist() == pytest.approx([10, 30], abs=0.025)  # moves cost 0.1 % of the spread


def test_a_shared_slack_lets_the_lines_carry_more():
    """The far gen takes 200 / 500 of what its lost neighbour gave, so the lines carry the rest."""
    net = corridor()
    net.line["max_i_ka"] *= 0.6
    add_unit(net, "sgen", 1, 0.0, 20.0, curvature=0.0)
    for distributed_slack, import_mw in ((False, 40), (True, 48)):
        result = secured(net, [("sgen", 0)], distributed_slack=distributed_slack)
        assert result.cost == pytest.approx(cost_of(import_mw) - 30 * 20, rel=1e-4)


@pytest.mark.parametrize("corrective", [0.0, 0.1])
def test_a_hopeless_outage_names_its_limit(corrective):
    net = corridor()
    net.gen["max_p_mw"], net.line.loc[0, "max_i_ka"] = 30.0, 1.0
    result = secured(net, corrective=corrective)
    reasons = result.outages.set_index("outage").reason
    assert reasons["line 1"] == ""
    assert reasons["line 0"].startswith(
        "no dispatch secures it alone: max_loading_percent of line 1"
    )
    assert reasons["line 0"] in repr(result.causes)


def test_outages_that_conflict_name_each_other():
    """Without line 0 the middle gen must give 50 MW or more, and without line 2 at most 30."""
    net = corridor()
    net.line["max_i_ka"] *= [3, 1]
    remote = pp.create_bus(net, 110.0, min_vm_pu=0.95, max_vm_pu=1.05)
    for rating_mva in (150, 30):
        add_line(net, 1, remote, 1.0, r_ohm_per_km=0, max_i_ka=rating_mva / 110 / 3**0.5)
    net.gen["bus"] = remote
    outages = [("line", 0), ("line", 2)]
    assert all(secured(net, [outage]).feasible for outage in outages)
    kept, given_up = secured(net, outages).outages.sort_values("reason").itertuples()
    assert kept.verdict == "secure"
    assert given_up.reason.startswith(f"it conflicts with the outage of {kept.outage}: ")


def test_reactive_limits_secure_more_for_less():
    net, outages = case("case24_ieee_rts"), [("line", line) for line in (0, 2, 10, 20, 25)]
    net.bus["min_vm_pu_nminus1"], net.bus["max_vm_pu_nminus1"] = 0.9, 1.1
    result = cp.dispatch(net, outages=outages, response=cp.OutageResponse(enforce_q_lims=True))
    assert result.feasible
    assert result.cost == pytest.approx(cp.dispatch(net).cost, rel=1e-4)
    result.apply(applied := copy.deepcopy(net))
    for outage in outages:
        theirs = runpp(without(applied, [outage]), enforce_q_lims=True).res_bus.vm_pu
        ours = confirmed_after_outage(net, result, outage).res_bus.vm_pu
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


@settings(max_examples=8)
@given(FEATURE_SETS, SEEDS)
def test_runpp_confirms_each_verdict_on_random_nets(features, seed):
    # runpp scales a gen at a reactive limit like such a load, and no plain load flow repeats that.
    features -= {"voltage-dependent loads"}
    net, rng = ring_with(features, seed), np.random.default_rng(seed)
    net.line["max_i_ka"], net.gen["max_q_mvar"] = rng.uniform(0.1, 0.2), 12.0
    first, second, third = (rng.random(3) < 0.6).tolist()
    response = cp.OutageResponse(
        enforce_q_lims=first, distributed_slack=second, corrective=0.1 * third
    )
    outages = [("line", 0), ("line", 2), ("gen", 7)]
    result = cp.dispatch(
        net, outages=outages, response=response, controls=["taps", "shunts"][: seed % 3]
    )
    for row in result.outages.query("converged").itertuples():
        confirmed_after_outage(net, result, (row.et, row.element), row.verdict == "secure")
        assert bool(row.reason) == (row.verdict != "secure")
    assert "above this feasible answer" not in result.bound_reason


def test_fronts_schedules_and_studies_take_the_response(tmp_path):
    net, profile = corridor(), pd.DataFrame({"load_scale": [1.0, 0.6]})
    net.ext_grid["em1_t_per_mwh"], net.gen["em1_t_per_mwh"] = 1.0, 0.4
    options = {"outages": LINES, "response": EVERYTHING, "branch_limit": "power"}
    costs = pytest.approx([cost_of(70), 600], rel=1e-4)
    front = cp.pareto(net, points=2, **options)
    assert front.points.cost.min() == pytest.approx(cost_of(70), rel=1e-4)
    day = cp.schedule(net, profile, **options)
    assert [period.cost for period in day.periods] == costs
    for period in day.periods:
        assert confirmed_after_outage(net, period, LINES[0], False).res_ext_grid.p_mw[0] < 50.01
    assert cp.study(net, profile, tmp_path, **options).results.cost.tolist() == costs
    options["response"] = cp.OutageResponse(corrective=0.2)
    assert "not the same: response" in faults_of(cp.study, net, profile, tmp_path, **options)
    day.save(tmp_path / "day.json")
    loaded = cp.load_schedule(tmp_path / "day.json").periods[0]
    pd.testing.assert_frame_equal(loaded.corrective_actions, day.periods[0].corrective_actions)


def test_a_stored_result_keeps_its_actions_and_says_what_it_lacks(tmp_path):
    (result := secured(net := corridor(), corrective=0.1)).save(tmp_path / "result.json")
    loaded = cp.load_result(tmp_path / "result.json")
    assert repr(loaded) == repr(result)
    assert "contingencies(net).after_outage" in faults_of(loaded.after_outage, LINES[0])
    assert "the net has no line 9" in faults_of(result.after_outage, ("line", 9))
    assert "without the option outages" in faults_of(cp.dispatch(net).after_outage, LINES[0])


def test_the_bound_holds_the_price_of_security_under_a_shared_slack():
    """The lines have no loss, so the near unit cannot give way after an outage."""
    result = secured(corridor(), distributed_slack=True)
    assert result.cost == pytest.approx(cost_of(50), rel=1e-4)
    assert result.lower_bound == pytest.approx(cost_of(50), rel=1e-3)


@pytest.mark.parametrize("moves_inwards", [False, True])
def test_the_listed_actions_are_enough_and_a_screen_finds_them_again(moves_inwards, monkeypatch):
    """As an operator would carry them out, with the other gens left to their regulators."""
    if moves_inwards:  # as on a large net
        monkeypatch.setattr(actions, "WORTH_AN_INTERIOR", 0)
        monkeypatch.setattr(selection, "LARGE", 0)
    net, response = case("case30"), cp.OutageResponse(enforce_q_lims=True, corrective=0.1)
    net.gen["max_q_mvar"], net.line["max_loading_percent_nminus1"] = 32.0, 120.0
    outages = [("line", line) for line in (0, 4, 5, 6, 8, 13, 17, 24, 26, 29)]
    result = cp.dispatch(net, outages=outages, response=response)
    assert result.feasible
    assert result.corrective_actions.outage.nunique() >= 3
    result.apply(net)
    for et, element in outages:
        trial = without(net, [(et, element)])
        for row in result.corrective_actions.query(f"outage == '{et} {element}'").itertuples():
            trial[row.et].loc[row.element, row.column] = row.after
        # The check runs a plain runpp, which needs the voltages that the gens have reached.
        trial.gen["vm_pu"] = runpp(trial, enforce_q_lims=True).res_gen.vm_pu
        assert keeps_limits(trial)
    assert cp.contingencies(net, outages, response=response).secure


def test_a_corrective_screen_needs_no_limits(capfd):
    net = case("create_cigre_network_hv")
    plain, corrected = (
        cp.contingencies(net, response=cp.OutageResponse(corrective=share)) for share in (0, 0.1)
    )
    assert plain.table.converged.sum() < corrected.table.converged.sum()
    assert not capfd.readouterr().out
