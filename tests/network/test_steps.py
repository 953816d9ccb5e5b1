"""Taps and shunts with tables, dead windings or no effect, against runpp."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import (
    add_line,
    add_tap_table,
    add_unit,
    confirmed_by_runpp,
    empty_net,
    faults_of,
    keeps_limits,
    polynomial_cost,
)

import ceed_pp as cp
from ceed_pp.network import controls

TAPS = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 0}
TAPS |= {"tap_step_percent": 2.0, "tap_changer_type": "Ratio"}


def feeders(*loads_mw):
    net = empty_net()
    add_unit(net, "ext_grid", pp.create_bus(net, 110.0), 50.0, controllable=False)
    for p_mw in loads_mw:
        near, far = pp.create_buses(net, 2, 20.0, min_vm_pu=0.97, max_vm_pu=1.02)
        data = 40, 110, 20, 0.4, 12, 20, 0.05
        pp.create_transformer_from_parameters(net, 0, near, *data, **TAPS)
        add_line(net, near, far, 1.0, max_i_ka=2.0)
        pp.create_load(net, far, p_mw, 0.4 * p_mw)
    return net


@pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize("is_shared", [False, True])
def test_tap_tables_give_the_best_steps_of_runpp(side, is_shared):
    net = feeders(20.0, 4.0)
    net.trafo["tap_side"] = side
    add_tap_table(net, "trafo", [0])
    add_tap_table(net, "trafo", [1])
    costs = {}
    for steps in product(range(-2, 3), repeat=2):
        net.trafo["tap_pos"] = steps
        if keeps_limits(net):
            costs[steps] = polynomial_cost(net)
    net.trafo["tap_pos"] = [1, -1]
    if is_shared:
        net.trafo["id_characteristic_table"] = 0
    result = cp.dispatch(net, controls="taps")
    solved = confirmed_by_runpp(net, result)
    assert tuple(solved.trafo.tap_pos) == min(costs, key=costs.get)
    assert result.cost == pytest.approx(min(costs.values()))
    assert solved.trafo.tap_pos.is_unique


def test_a_shared_tap_table_is_named_when_it_misleads_pandapower():
    add_tap_table(net := feeders(20.0, 4.0), "trafo", [0, 1])
    result = cp.dispatch(net, controls="taps")
    with pytest.warns(cp.InputWarning, match="trafo 0, trafo 1 shared a tap table"):
        result.apply(copy.deepcopy(net))
    net.trafo["tap_pos"] = [1, 0]
    with pytest.warns(cp.InputWarning, match="trafo 0, trafo 1 share a tap table"):
        cp.BatchPowerFlow(net)


@pytest.mark.parametrize("et", ["trafo", "shunt"])
def test_only_steps_that_a_table_has_are_used(et):
    net = feeders(20.0)
    if et == "trafo":
        add_tap_table(net, "trafo", [0])
        name, ends, hole, stored = "trafo_characteristic_table", [-2], -1, 0
    else:
        pp.create_shunt(
            net, 2, -1.0, step=1, max_step=4, step_dependency_table=True, id_characteristic_table=0
        )
        name, ends, hole, stored = "shunt_characteristic_table", [0, 4], 2, 1
        net[name] = pd.DataFrame({"id_characteristic": 0, "step": range(5), "p_mw": 0.0}).eval(
            "q_mvar = -2.0 * step"
        )
    whole, kind = net[name], {"trafo": "taps", "shunt": "shunts"}[et]
    net[name] = whole[~whole.step.isin(ends)]
    with pytest.warns(cp.InputWarning, match=f"{et} 0: its characteristic table lacks steps"):
        result = cp.dispatch(net, controls=kind)
    assert result.controls[["min", "max"]].to_numpy().tolist() == [
        [net[name].step.min(), net[name].step.max()]
    ]
    confirmed_by_runpp(net, result)
    net[name] = whole[whole.step != hole]
    assert f"step {hole} of its range has no data" in faults_of(cp.dispatch, net, controls=kind)
    net[name] = whole[whole.step != stored]
    assert f"has no row for step {stored}" in faults_of(cp.dispatch, net)


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("tap_neutral", np.nan),
        ("tap_step_percent", 0.0),
        ("tap_step_percent", np.nan),
        ("tap_side", None),
        ("tap_side", "mv"),
        ("tap_changer_type", None),
        ("tap_changer_type", "Tabular"),
    ],
)
def test_a_tap_changer_without_effect_is_named_and_not_dispatched(column, value):
    net = feeders(20.0, 4.0)
    net.trafo.loc[1, column] = value
    with pytest.warns(cp.InputWarning, match=f"trafo 1: not dispatched. .* since {column}"):
        assert cp.dispatch(net, controls="taps").controls.element.tolist() == [0]
    stored_pu = cp.BatchPowerFlow(net).solve().vm_pu
    net.trafo.loc[1, "tap_pos"] = 2
    assert np.array_equal(cp.BatchPowerFlow(net).solve().vm_pu, stored_pu)


@pytest.mark.parametrize("outages", [None, "all"])
def test_the_verdict_is_pandapowers_even_if_the_search_had_the_steps_wrong(monkeypatch, outages):
    def too_strong(*arguments, right=controls.tap_changes):
        port, owner, change = right(*arguments)
        return port, owner, 2 * change

    net = feeders(26.0)
    net.trafo["parallel"] = 2
    net.bus["min_vm_pu_nminus1"], net.bus["min_vm_pu"] = 0.99, 1.0
    net.bus["max_vm_pu"] = 1.04
    monkeypatch.setattr(controls, "tap_changes", too_strong)
    with pytest.warns(cp.InputWarning, match="pandapower models the chosen taps"):
        result = cp.dispatch(net, controls="taps", outages=outages)
    solved = confirmed_by_runpp(net, result, limits=False)
    assert not keeps_limits(solved, after_outage=False)
    assert not result.feasible
    if outages:
        solved.trafo["parallel"] = 1
        assert not keeps_limits(solved)
        assert result.outages.min_vm_pu[0] == pytest.approx(solved.res_bus.vm_pu.min())
