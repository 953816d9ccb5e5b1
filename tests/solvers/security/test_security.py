"""Dispatches that survive outages and wind."""

import copy

import numpy as np
import pandas as pd
import pytest
from support import case, confirmed_by_runpp, faults_of, keeps_limits, without

import ceed_pp as cp

SOME = [("line", 9), ("line", 33), ("trafo", 3)]
CURTAILED = cp.RiskLimit(0.1, curtail=True)


def failing(net, result, outages):
    solved = confirmed_by_runpp(net, result)
    return [outage for outage in outages if not keeps_limits(without(solved, [outage]))]


@pytest.mark.parametrize(("factor", "optimum"), [(np.nan, 676.5914), (1.3, 670.5826)])
def test_all_outages_of_the_flagship(factor, optimum):
    net = case("ieee30_wind")
    for et in ("line", "trafo"):
        net[et]["max_loading_percent_nminus1"] = factor * net[et].max_loading_percent
    result = cp.dispatch(net, outages="all")
    assert result.feasible
    assert result.cost == pytest.approx(optimum, rel=1e-6)
    assert result.security_cost == pytest.approx(optimum - 669.4602, abs=2e-3)
    assert 669 < result.lower_bound <= result.cost
    required = result.outages.query("required")
    assert (len(required), len(result.outages)) == (38, 41)
    assert failing(net, result, zip(required.et, required.element, strict=True)) == []
    result.apply(net)
    assert cp.contingencies(net).secure
    binding = required.query("binding")
    again = cp.dispatch(net, outages=list(zip(binding.et, binding.element, strict=True)))
    assert again.cost == pytest.approx(result.cost, rel=1e-6)


def test_prices_include_security():
    result = cp.dispatch(net := case("ieee30_wind"), outages=SOME)
    for load in (4, 19):
        costs = []
        for step_mw in (-0.3, 0.3):
            nudged = copy.deepcopy(net)
            nudged.load.loc[load, "p_mw"] += step_mw
            costs.append(cp.dispatch(nudged, outages=SOME).cost)
        price = result.buses.price_per_mwh[net.load.bus[load]]
        assert price == pytest.approx(np.diff(costs)[0] / 0.6, rel=3e-3)


def test_lost_units_and_cut_off_buses_fall_to_the_slack():
    outages = [("gen", 0), ("sgen", 1), ("trafo", 2), ("line", 27)]
    result = cp.dispatch(net := case("ieee30_wind"), outages=outages)
    assert result.feasible
    assert result.security_cost > 0
    assert failing(net, result, outages) == []


def test_what_cannot_be_secured_is_named_and_the_rest_is_secured(tmp_path):
    net = case("ieee30_wind")
    net.line.loc[net.line.to_bus == 13, "max_i_ka"] = [0.5]
    net.line.loc[net.line.from_bus == 13, "max_i_ka"] = [0.09]  # below what bus 14 needs
    (hopeless,) = net.line.index[net.line.to_bus == 13]
    result = cp.dispatch(net, outages=(outages := [*SOME, ("line", hopeless)]))
    assert not result.feasible
    assert f"outage of line {hopeless}. The other 3 are secured" in result.causes[0]
    assert failing(net, result, outages) == [("line", hopeless)]
    result.save(tmp_path / "result.json")
    assert repr(cp.load_result(tmp_path / "result.json")) == repr(result)
    assert repr(result).startswith("NOT SECURE")


def test_the_risk_holds_on_fresh_samples():
    result = cp.dispatch(net := case("ieee30_wind"), risk=cp.RiskLimit(0.05, curtail=True))
    assert result.feasible
    assert result.cost < 671.142
    fresh = cp.wind_risk(net, result, samples=200_000, curtail=True, seed=7).breach_probability
    assert result.risk["low"] < fresh < result.risk["high"] <= 0.05
    assert cp.plots.cost_against_risk([result]).lines[0].get_ydata() == [result.cost]


def test_a_risk_out_of_reach_names_curtailment():
    result = cp.dispatch(case("ieee30_wind"), risk=0.3)
    assert not result.feasible
    assert result.cost == pytest.approx(669.4602)
    assert "would help: curtailment" in result.causes[1]


def test_outages_and_risk_together_with_valve_points():
    result = cp.dispatch(net := case("ieee30_valve_wind"), "combined", outages=SOME, risk=CURTAILED)
    assert result.feasible
    assert failing(net, result, SOME) == []
    assert cp.wind_risk(net, result, samples=30_000, curtail=True).breach_probability < 0.1


def test_fronts_and_studies_are_secure(tmp_path):
    net = case("ieee30_wind")
    front = cp.pareto(net, sweep="even", points=3, outages=SOME)
    assert [failing(net, point, SOME) for point in front.results] == [[]] * 3
    study = cp.study(net, profile := pd.DataFrame({"load_scale": [1.0]}), tmp_path, outages=SOME)
    assert study.results.cost[0] == pytest.approx(front.points.cost[0], rel=1e-5)
    assert "not the same: outages" in faults_of(cp.study, net, profile, tmp_path, outages=SOME[1:])


def test_what_security_needs_is_checked_first():
    net = case("ieee30")
    assert "the net has no farm" in faults_of(cp.dispatch, net, risk=0.05)
    assert "at most 0.5" in faults_of(cp.dispatch, net, risk=5)
    assert "needs refinement" in faults_of(cp.dispatch, net, outages="all", refine=False)
    assert "AC load flow" in faults_of(cp.dispatch, net, outages="all", losses="kron")
