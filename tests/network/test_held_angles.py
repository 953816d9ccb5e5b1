"""Several ext_grids that keep their stored angles, against runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, strategies
from scipy.optimize import minimize_scalar
from support import (
    add_unit,
    confirmed_by_runpp,
    confirmed_schedule,
    faults_of,
    keeps_limits,
    ring,
    runpp,
    without,
)

import ceed_pp as cp


def with_two_upstream_grids(seed=0, hold_angle=True):
    net = ring(seed)
    net.ext_grid[["min_p_mw", "controllable"]] = -100.0, False
    more = {"vm_pu": 1.02, "va_degree": 0.4, "min_p_mw": -100.0, "controllable": False}
    add_unit(net, "ext_grid", net.bus.index[1], 18.0, **more)
    if hold_angle is not None:
        net.ext_grid["hold_angle"] = hold_angle
    return net


@given(strategies.integers(0, 10_000))
def test_runpp_shows_the_dispatch_at_the_stored_angles(seed):
    net = with_two_upstream_grids(seed)
    result = cp.dispatch(net)
    assert result.feasible
    assert confirmed_by_runpp(net, result).ext_grid.va_degree.tolist() == [0.0, 0.4]
    assert not any("was moved" in caveat for caveat in result.caveats)
    assert result.lower_bound <= result.cost


def test_the_optimum_is_that_of_a_search_with_runpp_and_the_bound_knows_the_angles():
    net = with_two_upstream_grids()
    net.gen["in_service"], net.sgen[["min_q_mvar", "max_q_mvar"]] = False, 0.0

    def cost(p_mw):
        net.sgen["p_mw"] = p_mw / net.sgen.scaling
        runpp(net)
        costs = net.poly_cost[net.poly_cost.et != "gen"]
        shown = np.array([net[f"res_{row.et}"].p_mw[row.element] for row in costs.itertuples()])
        return (costs.cp1_eur_per_mw * shown + costs.cp2_eur_per_mw2 * shown**2).sum()

    net.poly_cost.loc[net.poly_cost.et == "sgen", ["cp1_eur_per_mw", "cp2_eur_per_mw2"]] = 15, 0.3
    best = minimize_scalar(cost, bounds=(0, 30), options={"xatol": 1e-4})
    assert 1 < best.x < 29
    result = cp.dispatch(net)
    assert result.cost == pytest.approx(best.fun, rel=1e-7)
    assert result.proven_optimal
    assert cp.dispatch(net, refine=False).cost == pytest.approx(best.fun, rel=1e-4)
    net.ext_grid["hold_angle"] = False
    assert cp.dispatch(net).cost < 0.99 * result.lower_bound


def test_prices_are_differences_of_the_cost():
    net = with_two_upstream_grids(3)
    prices = cp.dispatch(net).buses.price_per_mwh
    for bus in net.bus.index[:4]:
        costs = []
        for p_mw in (-0.05, 0.05):
            pp.create_load(changed := copy.deepcopy(net), bus, p_mw)
            costs.append(cp.dispatch(changed).cost)
        assert prices[bus] == pytest.approx(np.diff(costs)[0] / 0.1, rel=1e-4)


@pytest.mark.parametrize("commit", [False, True])
def test_a_schedule_keeps_the_angles(commit):
    net = with_two_upstream_grids(1)
    net.gen["min_p_mw"], net.ext_grid["max_p_mw"] = 5.0, 20.0
    day = cp.schedule(net, pd.DataFrame({"load_scale": [0.5, 0.8, 1.0]}), commit=commit)
    for solved in confirmed_schedule(net, day):
        assert solved.ext_grid.va_degree.tolist() == [0.0, 0.4]


@pytest.mark.parametrize("hold_angle", [True, None])
def test_every_outage_holds_in_runpp(hold_angle):
    net = with_two_upstream_grids(2, hold_angle)
    net.line["max_i_ka"] = 0.13
    net.poly_cost.loc[net.poly_cost.et == "gen", "cp1_eur_per_mw"] = 12.0
    result = cp.dispatch(net, outages="all")
    assert result.feasible
    assert result.security_cost > 1
    assert any("keeps its stored angle" in caveat for caveat in result.caveats)
    solved = confirmed_by_runpp(net, result)
    assert solved.ext_grid.va_degree.tolist() == [0.0, 0.4]
    for line in net.line.index:
        assert keeps_limits(without(solved, [("line", line)]))


def test_what_cannot_hold_is_refused():
    net = with_two_upstream_grids(hold_angle=False)
    assert "hold_angle is False for ext_grid 1" in faults_of(cp.dispatch, net, outages="all")
    net.ext_grid["hold_angle"] = "perhaps"
    assert "column hold_angle: it is neither true nor false" in faults_of(cp.dispatch, net)
    net.ext_grid = net.ext_grid.rename(columns={"hold_angle": "fixed_angle"})
    with pytest.warns(cp.InputWarning, match="Its name here is hold_angle"):
        cp.dispatch(net)


def test_a_model_without_angles_is_refused():
    net = with_two_upstream_grids(hold_angle=None)
    cp.make_dispatchable(net)
    assert "--no-hold-angle" in faults_of(cp.dispatch, net, losses="none")
    comparison = cp.compare_losses(net, pd.DataFrame({"load_scale": [1.0]}), samples=1)
    assert "hold_angle was left out" in comparison.caveats[0]
    cp.make_dispatchable(net, hold_angle=False)
    assert cp.dispatch(net, losses="none").feasible
    released = cp.dispatch(net, network_limits=False, optimize_voltage=False)
    assert comparison.dispatches["ac"].cost == pytest.approx(released.cost)
