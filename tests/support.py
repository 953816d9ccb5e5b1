"""Nets for tests, and checks that rest on pandapower alone."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import strategies as st

import ceed_pp as cp
from ceed_pp.errors import Faults
from ceed_pp.options import Options
from ceed_pp.problem.building import build_horizon

ROOT = Path(__file__).parent.parent
PAPER_MODE = {"network_limits": False, "optimize_voltage": False}
SEEDS = st.integers(0, 2**32 - 1)

_loaded = cache(cp.load_case)
_empty = cache(pp.create_empty_network)


def case(name):
    return copy.deepcopy(_loaded(name))


def empty_net(sn_mva=100.0):
    net = copy.deepcopy(_empty())
    net.sn_mva = sn_mva
    return net


def runpp(net, **options):
    pp.runpp(
        net, numba=False, lightsim2grid=False, tolerance_mva=1e-10, max_iteration=60, **options
    )
    return net


def faults_of(function, *arguments, **options):
    with pytest.raises(cp.InputError) as raised:
        function(*arguments, **options)
    return str(raised.value)


def horizon_of(net, **options):
    return build_horizon(net, Options.read(options, faults := Faults()), faults)


def assert_same_flow(batch, row, net):
    """`net` holds runpp's results for that row."""
    theirs = net.res_bus.loc[net.bus.index]
    voltage = batch.vm_pu[row] * np.exp(1j * np.radians(batch.va_degree[row]))
    np.testing.assert_allclose(
        voltage, theirs.vm_pu * np.exp(1j * np.radians(theirs.va_degree)), rtol=0, atol=1e-8
    )


def confirmed_by_runpp(net, result, limits=True):
    """Applies the result to a copy, and checks its figures and limits against runpp's."""
    net = copy.deepcopy(net)
    result.apply(net)
    runpp(net)
    for unit in result.units.itertuples():
        shown, data = net[f"res_{unit.et}"].loc[unit.element], net[unit.et].loc[unit.element]
        assert (shown.p_mw, shown.q_mvar) == pytest.approx((unit.p_mw, unit.q_mvar), abs=1e-4)
        if unit.et == "ext_grid" or data.get("controllable", True):
            assert not shown.p_mw < data.get("min_p_mw", -np.inf) - 1e-5
            assert not shown.p_mw > data.get("max_p_mw", np.inf) + 1e-5
        if limits:
            assert not shown.q_mvar < data.get("min_q_mvar", -np.inf) - 1e-4
            assert not shown.q_mvar > data.get("max_q_mvar", np.inf) + 1e-4
    np.testing.assert_allclose(result.buses.vm_pu, net.res_bus.vm_pu[net.bus.index], atol=1e-7)
    if limits:
        assert not (net.res_bus.vm_pu > net.bus.max_vm_pu + 1e-6).any()
        assert not (net.res_bus.vm_pu < net.bus.min_vm_pu - 1e-6).any()
        for et in ("line", "trafo", "trafo3w"):
            if "max_loading_percent" in net[et]:
                assert not (
                    net[f"res_{et}"].loading_percent > net[et].max_loading_percent + 1e-4
                ).any()
    return net


def polynomial_cost(net):
    """The cost of runpp's results."""
    outputs = [net[f"res_{cost.et}"].p_mw[cost.element] for cost in net.poly_cost.itertuples()]
    costs = net.poly_cost
    return (
        costs.cp0_eur + costs.cp1_eur_per_mw * outputs + costs.cp2_eur_per_mw2 * np.square(outputs)
    ).sum()


def add_line(net, start, end, length_km=20.0, **more):
    data = {
        "r_ohm_per_km": 0.12,
        "x_ohm_per_km": 0.39,
        "c_nf_per_km": 9.5,
        "max_i_ka": 0.6,
        "max_loading_percent": 100.0,
    }
    return pp.create_line_from_parameters(net, start, end, length_km, **(data | more))


def add_unit(net, et, bus, price, max_p_mw=80.0, curvature=0.02, **more):
    limits = {
        "min_p_mw": 0.0,
        "max_p_mw": max_p_mw,
        "min_q_mvar": -60.0,
        "max_q_mvar": 60.0,
        "controllable": True,
    }
    stored = {} if et == "ext_grid" else {"p_mw": 10.0}
    element = getattr(pp, f"create_{et}")(net, bus, **(limits | stored | more))
    if price is not None:
        pp.create_poly_cost(net, element, et, price, cp2_eur_per_mw2=curvature)
    return element


def ring(seed=0, sn_mva=100.0):
    """A small 110 kV ring with costs and limits. Its indices have gaps and are not sorted."""
    rng, net = np.random.default_rng(seed), empty_net(sn_mva)
    labels = rng.permutation(40)[: rng.integers(5, 9)].tolist()
    for label in labels:
        pp.create_bus(net, 110.0, index=label, min_vm_pu=0.95, max_vm_pu=1.05)
    for start, end in zip(labels, np.roll(labels, -1), strict=True):
        add_line(net, start, end, rng.uniform(10, 50))
    add_line(net, labels[0], labels[2], rng.uniform(10, 50))
    for label, index in zip(labels[1:], rng.permutation(20).tolist(), strict=False):
        pp.create_load(
            net,
            label,
            rng.uniform(5, 20),
            rng.uniform(-2, 6),
            index=index,
            scaling=rng.uniform(0.8, 1.1),
        )
    add_unit(net, "ext_grid", labels[0], rng.uniform(20, 24), 150.0, vm_pu=1.02)
    for label, index in zip(labels[2:4], (7, 3), strict=True):
        add_unit(
            net,
            "gen",
            label,
            rng.uniform(20, 24),
            vm_pu=rng.uniform(1.0, 1.03),
            index=index,
            scaling=rng.uniform(0.8, 1.2),
        )
    add_unit(net, "sgen", labels[-1], rng.uniform(20, 24), 30.0, scaling=0.9)
    return net


def _buses(net, *places):
    return net.bus.index[list(places)]


def _fused_bus(net):
    twin = pp.create_bus(net, 110.0, min_vm_pu=0.96, max_vm_pu=1.04)
    pp.create_switch(net, net.bus.index[1], twin, "b")
    pp.create_load(net, twin, 4.0, 1.0)


def _impedance_switch(net):
    beyond = pp.create_bus(net, 110.0)
    pp.create_switch(net, net.bus.index[4], beyond, "b", z_ohm=0.8)
    pp.create_load(net, beyond, 3.0, 1.0)


def _open_switch(net):
    pp.create_switch(net, net.bus.index[1], add_line(net, *_buses(net, 1, 4)), "l", closed=False)


def _shifted_trafo(net):
    low = pp.create_bus(net, 20.0)
    pp.create_transformer(
        net, net.bus.index[1], low, "25 MVA 110/20 kV", tap_pos=-2, max_loading_percent=100.0
    )
    pp.create_load(net, low, 8.0, 2.0)


def _phase_shifter(net):
    data = {
        "sn_mva": 100,
        "vn_hv_kv": 110,
        "vn_lv_kv": 112,
        "vkr_percent": 0.3,
        "vk_percent": 14,
        "pfe_kw": 20,
        "i0_percent": 0.05,
    }
    pp.create_transformer_from_parameters(net, *_buses(net, 1, 3), shift_degree=3.0, **data)


def _trafo3w(net):
    middle, low = pp.create_bus(net, 20.0), pp.create_bus(net, 10.0)
    pp.create_transformer3w(
        net,
        net.bus.index[4],
        middle,
        low,
        "63/25/38 MVA 110/20/10 kV",
        tap_pos=1,
        max_loading_percent=100.0,
    )
    pp.create_load(net, middle, 6.0, 2.0)
    pp.create_load(net, low, 4.0, 1.0)


def _dead_parts(net):
    dead, adrift = pp.create_bus(net, 110.0, in_service=False), pp.create_bus(net, 110.0)
    add_line(net, net.bus.index[0], dead)
    pp.create_load(net, adrift, 2.0)
    add_unit(net, "gen", net.bus.index[1], 1.0, in_service=False, index=1)


def _island(net):
    first, second = (pp.create_bus(net, 110.0, min_vm_pu=0.95, max_vm_pu=1.05) for _ in range(2))
    add_line(net, first, second)
    add_unit(net, "gen", first, 30.0, slack=True)
    add_unit(net, "sgen", second, 29.0, 8.0)
    pp.create_load(net, second, 12.0, 3.0)


def _voltage_dependent_loads(net):
    net.load[
        ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]
    ] = [30.0, 20.0, 60.0, 10.0]


def _dcline(net):
    start, end = pp.create_bus(net, 110.0), pp.create_bus(net, 110.0)
    add_line(net, net.bus.index[0], start)
    add_line(net, net.bus.index[4], end)
    pp.create_dcline(net, start, end, 9.0, 2.0, 0.2, 1.01, 1.01)


def _twin_gen(net):
    add_unit(
        net, "gen", net.gen.bus[7], 21.0, vm_pu=net.gen.vm_pu[7], min_q_mvar=-4.0, max_q_mvar=9.0
    )


FEATURES = {
    "fused bus": _fused_bus,
    "impedance switch": _impedance_switch,
    "open switch": _open_switch,
    "shifted trafo": _shifted_trafo,
    "phase shifter": _phase_shifter,
    "trafo3w": _trafo3w,
    "impedance": lambda net: pp.create_impedance(
        net, *_buses(net, 0, 3), 0.02, 0.1, 100.0, rtf_pu=0.03, xtf_pu=0.12
    ),
    "shunt": lambda net: pp.create_shunt(net, net.bus.index[1], -4.0, p_mw=0.3, step=2, max_step=3),
    "ward": lambda net: pp.create_ward(net, net.bus.index[1], 2.0, 1.0, 0.5, 0.4),
    "xward": lambda net: pp.create_xward(
        net, net.bus.index[1], 2.0, 1.0, 0.5, 0.4, 2.0, 40.0, 1.01
    ),
    "dcline": _dcline,
    "storage": lambda net: pp.create_storage(
        net, net.bus.index[4], 3.0, 10.0, q_mvar=0.5, scaling=0.7
    ),
    "motor": lambda net: pp.create_motor(net, net.bus.index[4], 2.0, 0.85, efficiency_percent=92.0),
    "twin gen": _twin_gen,
    "gen at the slack": lambda net: add_unit(net, "gen", net.bus.index[0], 22.0, vm_pu=1.02),
    "dead parts": _dead_parts,
    "second ext_grid": lambda net: add_unit(
        net, "ext_grid", net.bus.index[4], 23.0, 150.0, vm_pu=1.01, va_degree=-1.0
    ),
    "island": _island,
    "voltage-dependent loads": _voltage_dependent_loads,
}
FEATURE_SETS = st.sets(st.sampled_from(list(FEATURES)), max_size=7)


def ring_with(features, seed=0, sn_mva=100.0):
    net = ring(seed, sn_mva)
    for name, add in FEATURES.items():
        if name in features:
            add(net)
    return net


def add_capability_curve(net, et, element, points):
    table = net.get("q_capability_curve_table")
    number = 0 if table is None else len(table)
    rows = pd.DataFrame(points, columns=["p_mw", "q_min_mvar", "q_max_mvar"])
    net["q_capability_curve_table"] = pd.concat(
        [table, rows.assign(id_q_capability_curve=number)], ignore_index=True
    )
    net[et].loc[element, "id_q_capability_characteristic"] = number
    net[et].loc[element, "reactive_capability_curve"] = True


def add_tap_table(net, et, elements):
    """One table for all these transformers. Ratio and impedance are not linear in the step."""
    tables, data = net.get("trafo_characteristic_table"), net[et].loc[elements[0]]
    step = np.arange(int(data.tap_min), int(data.tap_max) + 1)
    number = 0 if tables is None else int(tables.id_characteristic.max()) + 1
    table = {"id_characteristic": number, "step": step, "angle_deg": 0.1 * step}
    table["voltage_ratio"] = 1 + 0.014 * step + 0.0005 * step**2
    table |= {
        name: value * (1 + 0.02 * step) for name, value in data.filter(regex="^vkr?_").items()
    }
    net["trafo_characteristic_table"] = pd.concat([tables, pd.DataFrame(table)], ignore_index=True)
    columns = ["tap_dependency_table", "id_characteristic_table", "tap_changer_type"]
    net[et].loc[elements, columns] = True, number, "Tabular"


def wb5(load_scale=1.0, min_q_mvar=-30.0):
    """A net with two optima, from Bukhsh, Grothey, McKinnon and Trodden (2013)."""
    net, ohm = empty_net(), 345**2 / 100
    pp.create_buses(net, 5, 345, min_vm_pu=0.95, max_vm_pu=1.05)
    ends = [0, 0, 1, 2, 3, 1], [1, 2, 3, 4, 4, 2]
    r_pu, x_pu = np.array([[4, 5, 55, 55, 6, 7], [9, 10, 90, 90, 10, 9]]) / 100
    c_nf = np.array([0, 0, 0.45, 0.45, 0, 0]) / ohm / (100 * np.pi) * 1e9
    pp.create_lines_from_parameters(net, *ends, 1, r_pu * ohm, x_pu * ohm, c_nf, 10)
    pp.create_loads(net, [1, 2, 3], *load_scale * np.array([[130, 130, 65], [20, 20, 10]]))
    for et, bus, price in (("ext_grid", 0, 4), ("gen", 4, 1)):
        add_unit(net, et, bus, price, 5000.0, 0.0, min_q_mvar=min_q_mvar, max_q_mvar=1800.0)
    return net


def case9mod(load_scale=0.6, min_q_mvar=-5.0):
    """From the same paper. It has at least three optima."""
    net = case("case9")
    net.load[["p_mw", "q_mvar"]] *= load_scale
    net.gen["min_q_mvar"] = net.ext_grid["min_q_mvar"] = min_q_mvar
    net.ext_grid["controllable"] = True
    return net


def without(net, elements):
    net = copy.deepcopy(net)
    for et, index in elements:
        net[et].loc[index, "in_service"] = False
    return net


def keeps_limits(net, after_outage=True):
    """Whether a plain runpp keeps all limits."""
    runpp(net)
    results = [("bus", "vm_pu", 1e-6), ("ext_grid", "p_mw", 1e-4)]
    results += [(et, "p_mw", 1e-4) for et in ("sgen", "storage")]
    results += [(et, "q_mvar", 1e-4) for et in ("ext_grid", "gen")]
    results += [(et, "loading_percent", 1e-4) for et in ("line", "trafo", "trafo3w")]
    for et, column, tolerance in results:
        table = net[et][net[et].in_service]
        for side, sign in (("min", -1), ("max", 1)):
            limit = table.get(name := f"{side}_{column}", np.nan)
            if after_outage and f"{name}_nminus1" in table:
                limit = table[f"{name}_nminus1"].fillna(limit)
            if (sign * (net[f"res_{et}"][column][table.index] - limit) > tolerance).any():
                return False
    return True


def confirmed_after_outage(net, result, outage, limits=True):
    """The net once a plain runpp has confirmed the state after an outage, and the units' reach."""
    after, net = result.after_outage(outage), copy.deepcopy(net)
    after.apply(net)
    runpp(net := without(net, [outage]))
    np.testing.assert_allclose(after.buses.vm_pu, net.res_bus.vm_pu[net.bus.index], atol=1e-7)
    share = (result.options["response"] or {}).get("corrective")
    has_action = len(after.corrective_actions) > 0
    for unit, intact_mw in zip(after.units.itertuples(), result.units.p_mw, strict=True):
        shown, data = net[f"res_{unit.et}"].loc[unit.element], net[unit.et].loc[unit.element]
        if not np.isnan(unit.p_mw):
            assert (shown.p_mw, shown.q_mvar) == pytest.approx((unit.p_mw, unit.q_mvar), abs=1e-4)
        if share and after.secure and has_action and not np.isnan(unit.p_mw):
            own_mw = data.get("corrective_mw", np.nan)
            reach_mw = share * data.max_p_mw if np.isnan(own_mw) else own_mw
            assert abs(shown.p_mw - intact_mw) <= reach_mw + 1e-3
    assert not limits or keeps_limits(net)
    return net


def keeps_minimum_times(data, on, is_out, duration_h):
    """The last run may be short, and so may one that an outage ends or whose start is unknown."""
    state_h = data.get("initial_state_h", np.nan)
    if np.isnan(state_h):
        previous_mw = data.get("previous_p_mw", np.nan)
        state_h = np.inf if (on[0] if np.isnan(previous_mw) else previous_mw > 0) else -np.inf
    was_on, run_h = state_h > 0, abs(state_h)
    for is_on, is_forced_off, hours in zip(on, is_out, duration_h, strict=True):
        is_short = run_h + 1e-6 < data.get("min_up_h" if was_on else "min_down_h", 0)
        may_run = not is_forced_off and (was_on or not is_short)
        if is_on != was_on and is_short and not is_forced_off:
            return False
        if data.get("must_run") == 1 and may_run and not is_on:
            return False
        was_on, run_h = is_on, hours + (run_h if is_on == was_on else 0)
    return True


def confirmed_schedule(net, result, periods=None, reserve_mw=0.0):
    """Checks the rules by their definitions, and these periods by runpp. Returns their nets."""
    assert result.feasible, result.causes
    duration_h, solved = result.table.duration_h.to_numpy(), []
    headroom_mw = np.zeros(len(duration_h))
    for unit in result.units.itertuples():
        data = net[unit.et].loc[unit.element].dropna()
        p_mw, on = result.p_mw[unit.name].to_numpy(), result.on[unit.name].to_numpy()
        stored_mw = np.full(len(on), data.get("max_p_mw", np.inf))
        most_mw = np.asarray(result.net_values.get(f"{unit.et}.{unit.element}.max_p_mw", stored_mw))
        rate = (np.diff(p_mw) / duration_h[:-1])[on[1:] & on[:-1]]
        assert not (rate > data.get("ramp_up_mw_per_h", np.inf) + 1e-4).any()
        assert not (-rate > data.get("ramp_down_mw_per_h", np.inf) + 1e-4).any()
        assert not p_mw[~on].any()
        if result.options["commit"]:
            is_out = (most_mw == 0) | (most_mw < data.get("min_p_mw", 0))
            assert keeps_minimum_times(data, on, is_out, duration_h), unit.name
        if unit.et in ("ext_grid", "gen", "sgen") and "rated_p_mw" not in data:
            headroom_mw += np.where(on, most_mw - p_mw, 0.0)
        if unit.et == "storage":
            gain_mw = np.where(
                p_mw > 0, p_mw * data.charge_efficiency, p_mw / data.discharge_efficiency
            )
            soc_percent = data.soc_percent + 100 * np.cumsum(gain_mw * duration_h) / data.max_e_mwh
            np.testing.assert_allclose(result.soc_percent[unit.name], soc_percent, atol=1e-4)
            assert soc_percent.min() > 100 * data.min_e_mwh / data.max_e_mwh - 1e-3
            assert soc_percent.max() < 100 + 1e-3
            assert soc_percent[-1] > data.get("final_soc_percent", data.soc_percent) - 1e-3
    assert (headroom_mw > np.asarray(reserve_mw) - 1e-3).all()
    for period in range(len(duration_h)) if periods is None else periods:
        solved.append(copy.deepcopy(net))
        result.periods[period].apply(solved[-1])
        assert keeps_limits(solved[-1], after_outage=False)
        for unit in result.periods[period].units.itertuples():
            shown_mw = solved[-1][f"res_{unit.et}"].p_mw[unit.element]
            assert shown_mw == pytest.approx(unit.p_mw, abs=1e-4)
    return solved


def quantities_by_runpp(net, result):
    """The result's quantities of the network, by their definitions."""
    stored, solved = runpp(copy.deepcopy(net)), confirmed_by_runpp(net, result, limits=False)
    before_mw, after_mw = (
        np.array([each[f"res_{u.et}"].p_mw[u.element] for u in result.units.itertuples()])
        for each in (stored, solved)
    )
    model, node_of = solved._ppc["internal"], solved._pd2ppc_lookups["bus"]
    admittance, voltage, load = model["Ybus"].toarray(), model["V"], model["pq"]
    held, no_load = np.append(model["ref"], model["pv"]), model["V"].copy()
    no_load[load] = -np.linalg.solve(
        admittance[load][:, load], admittance[load][:, held] @ voltage[held]
    )
    vm_pu = solved.res_bus.vm_pu.dropna()
    vm_pu = vm_pu[np.isin(node_of[vm_pu.index], load)]
    return {
        "redispatch": np.abs(after_mw - before_mw).sum(),
        "voltage_deviation": (vm_pu - 1).abs().sum(),
        "l_index": np.abs(1 - no_load / voltage)[node_of[vm_pu.index]].max(),
    }


def with_fine_steps(net):
    """For ieee30_controls: nearly continuous taps and shunts."""
    net.trafo[["tap_min", "tap_max", "tap_step_percent"]] = -200, 200, 0.05
    net.shunt[["q_mvar", "max_step"]] = -0.05, 100
    return net
