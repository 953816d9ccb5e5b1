"""Random nets with every element and option that we accept, each answer checked by runpp alone."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from support import (
    FEATURES,
    SEEDS,
    add_line,
    add_tap_table,
    add_unit,
    confirmed_by_runpp,
    confirmed_schedule,
    empty_net,
    keeps_limits,
    ring_with,
    runpp,
    without,
)

import ceed_pp as cp

pytestmark = pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
SOME = settings(max_examples=settings().max_examples // 2)
STORED_OPTIONS = {
    "trafo_model": "pi",
    "trafo3w_losses": "star",
    "calculate_voltage_angles": False,
    "voltage_depend_loads": False,
    "switch_rx_ratio": 0.5,
    "neglect_open_switch_branches": True,
    "consider_line_temperature": True,
}


def tap_changer(rng, sides):
    kind = rng.choice(["Ratio", "Symmetrical", "Ideal"])
    return {
        "tap_changer_type": str(kind),
        "tap_side": str(rng.choice(sides)),
        "tap_min": -2,
        "tap_max": int(rng.integers(1, 4)),
        "tap_neutral": rng.choice([0, 0, 1]),
        "tap_pos": int(rng.integers(-1, 2)),
        "tap_step_percent": np.nan if kind == "Ideal" else 1.5,
        "tap_step_degree": 0.5 if kind == "Ideal" else rng.choice([0.0, 30.0]),
        "max_loading_percent": 100.0,
    }


def add_transformers(net, rng):
    low = pp.create_bus(net, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_load(net, low, 10.0, 4.0)
    added = []
    for high in rng.choice(net.bus.index[:5], rng.integers(1, 3)):
        data = 40, 110, 20.5, 0.4, 12, 20, 0.05
        more = tap_changer(rng, ["hv", "lv"]) | {"parallel": rng.integers(1, 4), "df": 0.9}
        if rng.random() < 0.3:
            more |= {"tap2_changer_type": "Ratio", "tap2_side": "lv", "tap2_step_percent": 0.5}
            more |= {"tap2_neutral": 0, "tap2_pos": 1, "tap2_min": -1, "tap2_max": 1}
        added.append(pp.create_transformer_from_parameters(net, high, low, *data, **more))
    if len(added) > 1 and rng.random() < 0.3:
        pp.create_switch(net, low, added[0], "t", closed=False)
    if rng.random() < 0.5:
        add_tap_table(net, "trafo", added)


def add_three_winding_transformers(net, rng):
    middle, added = pp.create_bus(net, 20.0, min_vm_pu=0.95, max_vm_pu=1.05), []
    pp.create_load(net, middle, 9.0, 3.0)
    for tertiary in rng.choice(["dead", "open", "idle", "loaded"], 2):
        low = pp.create_bus(net, 10.0, in_service=tertiary != "dead")
        data = (
            net.bus.index[3],
            middle,
            low,
            110,
            20,
            10,
            40,
            30,
            20,
            10,
            10,
            10,
            0.3,
            0.3,
            0.3,
            20,
            0.05,
        )
        more = tap_changer(rng, ["hv", "mv", "lv"])
        more["tap_at_star_point"] = rng.random() < 0.3 and more["tap_changer_type"] != "Ideal"
        added.append(pp.create_transformer3w_from_parameters(net, *data, **more))
        if tertiary == "open":
            pp.create_switch(net, low, added[-1], "t3", closed=False)
        if tertiary == "loaded":
            pp.create_load(net, low, 2.0, 1.0)
    if rng.random() < 0.5:
        add_tap_table(net, "trafo3w", added)


def add_tabulated_shunt(net, rng):
    table = {"step_dependency_table": True, "id_characteristic_table": 0}
    pp.create_shunt(net, net.bus.index[4], -3.0, step=1, max_step=3, vn_kv=115.0, **table)
    step = np.arange(rng.integers(0, 2), 4)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": step, "q_mvar": -2.0 * step**1.5, "p_mw": 0.01 * step}
    )


def add_circuits(net, rng):
    net.line["parallel"] = rng.integers(1, 4, len(net.line))
    net.line["max_i_ka"] = 0.35 / net.line["parallel"]


def add_emergency_limits(net, rng):
    net.line["max_loading_percent_nminus1"] = rng.choice([np.nan, 80, 130], len(net.line))
    net.bus["min_vm_pu_nminus1"] = net.bus.min_vm_pu - 0.03


def add_dispatched_store(net, rng):
    energy = {"max_e_mwh": 20.0, "soc_percent": 50.0, "charge_efficiency": 0.9}
    add_unit(net, "storage", net.bus.index[1], 0.0, 5.0, 0.0, min_p_mw=-5.0, p_mw=0.0, **energy)


MORE = {
    "transformers": add_transformers,
    "three-winding transformers": add_three_winding_transformers,
    "tabulated shunt": add_tabulated_shunt,
    "circuits": add_circuits,
    "emergency limits": add_emergency_limits,
    "dispatched store": add_dispatched_store,
    "empty spur": lambda net, _: add_line(net, net.bus.index[2], pp.create_bus(net, 110.0)),
    "asymmetric load": lambda net, _: pp.create_asymmetric_load(net, net.bus.index[1], 1.0, 0.5),
    "wind farm": lambda net, _: cp.create_wind_farm(net, net.bus.index[1], 15.0),
}


def drawn_net(seed):
    rng = np.random.default_rng(seed)
    net = ring_with({name for name in FEATURES if rng.random() < 0.2}, seed)
    for add in MORE.values():
        if rng.random() < 0.6:
            add(net, rng)
    net.dcline["max_p_mw"], net.line["temperature_degree_celsius"] = 20.0, 60.0
    net.line["alpha"] = 0.004
    pp.set_user_pf_options(
        net, **{name: value for name, value in STORED_OPTIONS.items() if rng.random() < 0.2}
    )
    return net


def after(net, outage):
    """The net without one circuit of a row of the table of outages."""
    net = copy.deepcopy(net)
    if net[outage.et].get("parallel", {}).get(outage.element, 1) > 1:
        net[outage.et].loc[outage.element, "parallel"] -= 1
    else:
        net[outage.et].loc[outage.element, "in_service"] = False
    return net


def check_outages(solved, table, rng):
    """A few rows of the table: the worst, and some of each kind of branch."""
    shuffled = table.sample(frac=1, random_state=rng)
    for outage in pd.concat([table[:1], shuffled.groupby(["et", "required"]).head(2)]).itertuples():
        holds = keeps_limits(net := after(solved, outage))
        assert (outage.verdict == "secure") == holds, outage
        voltages = net.res_bus.vm_pu.min(), net.res_bus.vm_pu.max()
        assert (outage.min_vm_pu, outage.max_vm_pu) == pytest.approx(voltages, abs=1e-7), outage
        is_cut_off = net.res_bus.vm_pu.isna() & solved.res_bus.vm_pu.notna()
        loads = solved.load[is_cut_off[solved.load.bus].to_numpy()]
        assert outage.lost_load_mw == pytest.approx((loads.p_mw * loads.scaling).sum())
        buses = [net[et].bus for et in ("load", "gen", "sgen", "storage")]
        buses = pd.concat([*buses, net.dcline.from_bus, net.dcline.to_bus])
        assert outage.required != is_cut_off[buses].any(), outage


def can_be_secured(net):
    return len(net.ext_grid) == 1


@SOME
@given(SEEDS, st.sets(st.sampled_from(["taps", "shunts", "dclines"]), min_size=1), st.booleans())
def test_a_dispatch(seed, controls, is_secured):
    net = drawn_net(seed)
    outages = "all" if is_secured and can_be_secured(net) else None
    result = cp.dispatch(net, controls=controls | {"taps"}, outages=outages, lower_bound=False)
    solved = confirmed_by_runpp(net, result, limits=result.violations.empty)
    assert keeps_limits(solved, after_outage=False) == result.violations.empty
    for branch in result.branches.query("et != 'impedance'").itertuples():
        shown = solved[f"res_{branch.et}"].loading_percent[branch.element]
        has_dead_winding = branch.et == "trafo3w" and np.isnan(shown)  # runpp then gives none
        assert has_dead_winding or branch.loading_percent == pytest.approx(shown, abs=1e-4)
    if outages:
        check_outages(solved, result.outages, np.random.default_rng(seed))
        verdicts = result.outages.verdict[result.outages.required]
        assert result.feasible == (result.violations.empty and (verdicts == "secure").all())


@SOME
@given(SEEDS, st.booleans(), st.booleans())
def test_a_schedule(seed, commit, is_secured):
    net = drawn_net(seed)
    net.gen[["min_p_mw", "ramp_up_mw_per_h"]] = 5.0, 40.0
    profile = pd.DataFrame(
        {"load_scale": [0.6, 1.1]}, pd.date_range("2026", periods=2, freq="20min")
    )
    outages = "all" if is_secured and can_be_secured(net) else None
    day = cp.schedule(net, profile, commit=commit, controls="dclines", outages=outages)
    for period in day.periods:
        period.apply(solved := copy.deepcopy(net))
        holds = keeps_limits(solved, after_outage=False)
        for unit in period.units.itertuples():
            shown = solved[f"res_{unit.et}"].loc[unit.element]
            assert (unit.p_mw, unit.q_mvar) == pytest.approx((shown.p_mw, shown.q_mvar), abs=1e-4)
        if period.feasible:
            assert holds
        if period.feasible and outages:
            assert cp.contingencies(solved).secure


@SOME
@given(SEEDS)
def test_a_screen(seed):
    screen = cp.contingencies(net := drawn_net(seed))
    assert keeps_limits(net, after_outage=False) == (not screen.intact_breaches)
    check_outages(net, screen.table, np.random.default_rng(seed))


def test_a_load_follows_its_voltage_once_the_gen_at_its_bus_is_off():
    net = ring_with({"voltage-dependent loads"})
    screen = cp.contingencies(net, [("gen", 3)])
    assert screen.table.min_vm_pu[0] == pytest.approx(
        runpp(without(net, [("gen", 3)])).res_bus.vm_pu.min(), abs=1e-9
    )
    net.poly_cost.loc[(net.poly_cost.et == "gen") & (net.poly_cost.element == 3), "cp0_eur"] = 5e3
    day = cp.schedule(net, pd.DataFrame({"load_scale": [1.0]}), commit=True)
    assert not day.on["gen 3"][0]
    (solved,) = confirmed_schedule(net, day)
    assert day.q_mvar["ext_grid 0"][0] == pytest.approx(solved.res_ext_grid.q_mvar[0], abs=1e-5)


@pytest.mark.parametrize("range_mvar", [0.0, 30.0])
def test_a_gen_that_is_off_takes_no_share_of_the_q_at_its_bus(range_mvar):
    net = empty_net()
    bus, far = pp.create_buses(net, 2, 110.0)
    add_line(net, bus, far)
    pp.create_load(net, far, 50.0, 20.0)
    add_unit(net, "ext_grid", bus, 10.0)
    add_unit(net, "gen", bus, 90.0, min_p_mw=10.0, min_q_mvar=-range_mvar, max_q_mvar=range_mvar)
    day = cp.schedule(net, pd.DataFrame({"load_scale": [1.0]}), commit=True)
    assert day.feasible
    assert not day.on["gen 0"][0]
    (solved,) = confirmed_schedule(net, day)
    assert day.q_mvar["gen 0"][0] == 0
    assert day.q_mvar["ext_grid 0"][0] == pytest.approx(solved.res_ext_grid.q_mvar[0], abs=1e-5)
