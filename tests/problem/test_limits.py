"""Angle limits and capability curves hold in search, refinement, audit and bound."""

import copy
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from support import (
    SEEDS,
    add_capability_curve,
    case,
    confirmed_by_runpp,
    faults_of,
    ring,
    ring_with,
)

import ceed_pp as cp


def angles_across(net):
    va_degree = net.res_bus.va_degree
    return va_degree[net.line.from_bus].to_numpy() - va_degree[net.line.to_bus].to_numpy()


@given(SEEDS)
def test_a_binding_angle_limit_holds_in_runpp_and_raises_the_bound(seed):
    net = ring(seed)
    free = cp.dispatch(net)
    across = angles_across(confirmed_by_runpp(net, free))
    line = np.abs(across).argmax()
    column = "max_angle_degree" if across[line] > 0 else "min_angle_degree"
    net.line.loc[net.line.index[line], column] = limit = 0.9 * across[line]
    breach = cp.evaluate(net, free.units).violations.iloc[0]
    assert breach.limit == column
    assert (breach.value, breach.bound) == pytest.approx((across[line], limit))
    held = cp.dispatch(net)
    assert held.feasible
    assert angles_across(confirmed_by_runpp(net, held))[line] == pytest.approx(limit, abs=1e-4)
    assert free.lower_bound - 1e-3 <= held.lower_bound <= held.cost
    assert held.cost > free.cost
    swarm = cp.dispatch(net, refine=False)
    is_within = angles_across(confirmed_by_runpp(net, swarm, False))[line] / limit < 1 + 1e-4
    assert is_within or not swarm.feasible


def test_the_bound_of_a_radial_net_meets_its_angle_limit():
    net = case("case9")
    net.line.loc[8, "in_service"] = False
    net.line.loc[0, "max_angle_degree"] = 1.5
    result = cp.dispatch(net)
    assert result.cost > 1.01 * cp.dispatch(net, network_limits=False).cost
    assert result.gap < 1e-4


def test_an_angle_limit_counts_a_transformers_shift():
    net = ring_with({"shifted trafo"})
    net.trafo["min_angle_degree"], net.trafo["max_angle_degree"] = 140.0, 151.0
    shown = confirmed_by_runpp(net, result := cp.dispatch(net)).res_trafo.iloc[0]
    assert not result.feasible
    assert result.violations.value[0] == pytest.approx(
        (shown.va_hv_degree - shown.va_lv_degree) % 360
    )


@given(SEEDS)
def test_any_capability_curve_holds_and_no_feasible_point_lies_below_the_bound(seed):
    rng, net = np.random.default_rng(seed), ring(seed)
    curves = {}
    for et, element in (("gen", 7), ("gen", 3), ("sgen", 0)):
        p_mw = np.sort(rng.uniform(0, 40, 4))
        curves[et, element] = np.c_[p_mw, -rng.uniform(0, 4, 4), rng.uniform(0, 4, 4)]
        add_capability_curve(net, et, element, curves[et, element])
    result, swarm = cp.dispatch(net), cp.dispatch(net, refine=False)
    assert result.feasible
    assert result.lower_bound <= result.cost
    for found in (result, swarm) if swarm.feasible else (result,):
        solved = confirmed_by_runpp(net, found)
        for (et, element), (p_mw, low, high) in ((key, own.T) for key, own in curves.items()):
            p, q = solved[f"res_{et}"].loc[element, ["p_mw", "q_mvar"]]
            assert np.interp(p, p_mw, low) - 1e-4 <= q <= np.interp(p, p_mw, high) + 1e-4


def test_a_dented_curve_gives_the_best_of_its_straight_parts():
    net = case("case9")
    points = [(10, -90, -40), (120, -90, -38), (300, -90, 60)]
    costs = []
    for (low, _, first), (high, _, second) in pairwise(points):
        part = copy.deepcopy(net)
        part.gen.loc[0, ["min_p_mw", "max_p_mw"]] = low, high
        add_capability_curve(part, "gen", 0, [(low, -90, first), (high, -90, second)])
        costs.append(cp.dispatch(part).cost)
    add_capability_curve(net, "gen", 0, points)
    assert [cp.dispatch(net, seed=seed).cost for seed in range(3)] == pytest.approx(
        [min(costs)] * 3
    )
    breach = cp.evaluate(net, [np.nan, 65, 150]).violations.set_index("limit")
    assert breach.bound["max_q_curve_mvar"] == pytest.approx(-39)


def test_limits_that_cannot_be_read_are_refused():
    net = ring_with({"trafo3w"})
    net.trafo3w["max_angle_degree"] = 10.0
    net.line["min_angle_degree"], net.line["max_angle_degree"] = 5.0, 4.0
    add_capability_curve(net, "gen", 7, [(0, -1, 1), (0, -2, np.nan)])
    net.gen.loc[3, "reactive_capability_curve"] = True
    message = faults_of(cp.dispatch, net)
    for part in ("trafo3w has no angle", "above max_angle", "two points", "q_max_mvar", "no curve"):
        assert part in message
