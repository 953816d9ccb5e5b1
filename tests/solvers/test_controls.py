"""Taps, shunt steps and dclines as variables."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings, strategies as st
from support import (
    SEEDS,
    add_line,
    add_unit,
    case,
    confirmed_by_runpp,
    empty_net,
    faults_of,
    polynomial_cost,
    ring_with,
)

import ceed_pp as cp

ALL = ("taps", "shunts", "dclines")


@pytest.mark.parametrize("seed", range(3))
def test_the_literature_system_ends_on_whole_steps(seed, tmp_path):
    result = cp.dispatch(net := case("ieee30_controls"), controls=ALL[:2], seed=seed)
    solved = confirmed_by_runpp(net, result)
    assert 800.4111 < polynomial_cost(solved) < 800.42
    assert (solved.trafo.tap_pos % 1 == 0).all()
    assert result.lower_bound is None
    np.testing.assert_allclose(
        result.branches.query("et == 'trafo'").q_from_mvar, solved.res_trafo.q_hv_mvar, atol=1e-4
    )
    result.save(file := tmp_path / "result.json")
    assert cp.evaluate(net, file).loss_mw == pytest.approx(result.loss_mw)


def with_taps(seed, kind, side):
    net = ring_with({"phase shifter", "trafo3w", "shunt"}, seed)
    columns = [
        "tap_min",
        "tap_max",
        "tap_neutral",
        "tap_pos",
        "tap_step_percent",
        "tap_step_degree",
    ]
    net.trafo[columns] = [
        -3,
        3,
        0,
        1,
        np.nan if kind == "Ideal" else 1.5,
        1.0 if kind == "Ideal" else 40,
    ]
    net.trafo[["tap_changer_type", "tap_side", "max_loading_percent"]] = [kind, side, 30.0]
    return net


@settings(max_examples=6)
@given(
    SEEDS,
    st.sampled_from(["Ratio", "Ideal", "Symmetrical"]),
    st.sampled_from(["hv", "lv"]),
    st.booleans(),
)
def test_every_kind_of_tap_is_a_true_load_flow(seed, kind, side, refine):
    net = with_taps(seed, kind, side)
    result = cp.dispatch(net, controls=ALL[:2], refine=refine)
    assert len(result.controls) == 3
    confirmed_by_runpp(net, result)


def test_the_steps_are_those_of_brute_force():
    net = with_taps(1, "Ideal", "hv")
    net.trafo3w["tap_changer_type"] = None
    costs = []
    for tap_pos, step in product(range(-3, 4), range(4)):
        fixed = copy.deepcopy(net)
        fixed.trafo["tap_pos"], fixed.shunt["step"] = tap_pos, step
        if (found := cp.dispatch(fixed)).feasible:
            costs.append(found.cost)
    assert cp.dispatch(net, controls=ALL[:2]).cost == pytest.approx(min(costs), rel=1e-5)


def test_a_feeder_that_only_a_tap_makes_feasible():
    net = case("create_cigre_network_mv")
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.95, 1.06]
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    net.trafo[["tap_min", "tap_max", "tap_pos", "tap_neutral", "tap_step_percent"]] = [
        -9,
        9,
        0,
        0,
        1.5,
    ]
    net.trafo[["tap_side", "tap_changer_type"]] = ["hv", "Ratio"]
    assert "(trafo 0, trafo 1). Dispatch them" in " ".join(cp.dispatch(net).causes)
    assert confirmed_by_runpp(net, cp.dispatch(net, controls="taps")).trafo.tap_pos[0] < 0


def two_areas(stored_mw, prices):
    net = empty_net()
    pp.create_buses(net, 4, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    for line_end, bus, price in zip((1, 2), (0, 3), prices, strict=True):
        add_line(net, bus, line_end, 5.0)
        add_unit(net, "ext_grid", bus, price, 200.0, 0.0)
        pp.create_load(net, bus, 60)
    pp.create_dcline(net, 1, 2, stored_mw, 2, 0.3, 1, 1, max_p_mw=40)
    return net


@pytest.mark.parametrize(
    ("stored_mw", "prices", "best_mw"), [(5, (10, 50), 40), (-5, (50, 10), -40), (5, (50, 10), 0)]
)
def test_a_dcline_is_dispatched(stored_mw, prices, best_mw):
    net = two_areas(stored_mw, prices)
    with pytest.warns(cp.InputWarning, match="dcline 0 has room"):
        stored = cp.dispatch(net)
    result = cp.dispatch(net, controls=["dclines"])
    solved = confirmed_by_runpp(net, result)
    assert solved.dcline.p_mw[0] == pytest.approx(best_mw, abs=1e-4)
    assert result.loss_mw == pytest.approx(solved.res_ext_grid.p_mw.sum() - 120, abs=1e-5)
    assert 0.999 * result.cost < result.lower_bound <= result.cost < stored.cost


def test_controls_that_cannot_act_are_named():
    net = case("ieee30_controls")
    assert "acts through the AC load flow" in faults_of(
        cp.dispatch, net, controls="taps", losses="none"
    )
    assert "Did you mean 'taps'" in faults_of(cp.dispatch, net, controls=["tapps"])
    with pytest.warns(cp.InputWarning, match="'dclines' moves nothing"):
        cp.dispatch(net, controls=["dclines"])
