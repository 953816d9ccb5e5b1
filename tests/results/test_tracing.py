"""Losses by branch and carbon by bus, against runpp's flows."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from support import (
    FEATURE_SETS,
    PAPER_MODE,
    SEEDS,
    add_line,
    add_unit,
    case,
    empty_net,
    ring,
    ring_with,
    runpp,
)

import ceed_pp as cp

INTENSITY = "carbon_intensity_t_per_mwh"


def with_emission(net, seed=0, idle_t_per_h=0.5):
    rng = np.random.default_rng(seed)
    for et in ("ext_grid", "gen", "sgen"):
        net[et]["em0_t_per_h"] = idle_t_per_h
        net[et]["em1_t_per_mwh"] = rng.uniform(0.1, 1.0, len(net[et]))
    return net


def traced(result):
    return result.loads.emission.sum() + result.losses_by_branch.emission.sum()


def solved(net, result):
    result.apply(net := copy.deepcopy(net))
    return runpp(net)


@given(FEATURE_SETS, SEEDS)
def test_emission_and_losses_add_up_on_random_nets(features, seed):
    net = with_emission(ring_with(features, seed), seed)
    for result in (cp.dispatch(net, **PAPER_MODE), cp.evaluate(net)):
        assert traced(result) == pytest.approx(result.emission, abs=1e-9)
        assert result.buses[INTENSITY].isna().equals(result.buses.vm_pu.isna())
        by_level = result.losses_by_level
        assert by_level.loss_mw.sum() == pytest.approx(result.loss_mw, abs=1e-6)
        kinds = by_level[["series_mw", "iron_mw", "shunt_mw"]]
        assert kinds.sum(axis=1).tolist() == pytest.approx(by_level.loss_mw.tolist())
        assert kinds.min(axis=None) > -1e-9 or "impedance" in features  # which is asymmetric


@pytest.mark.parametrize("seed", range(3))
def test_intensities_are_those_of_passing_the_carbon_along_runpps_flows(seed):
    net = with_emission(ring(seed), seed)
    result = cp.dispatch(net)
    shown, units = solved(net, result), result.units
    lines = shown.line.join(shown.res_line)
    intensity = pd.Series(0.0, net.bus.index)
    for _ in net.bus.index:
        for bus in net.bus.index:
            own = units[units.bus == bus]
            power, carbon = own.p_mw.sum(), own.emission.sum()
            for near, far in (("from", "to"), ("to", "from")):
                feeding = lines[(lines[f"{near}_bus"] == bus) & (lines[f"p_{near}_mw"] < 0)]
                power -= feeding[f"p_{near}_mw"].sum()
                carbon -= feeding[f"p_{near}_mw"] @ intensity[feeding[f"{far}_bus"]].to_numpy()
            intensity[bus] = carbon / power
    np.testing.assert_allclose(result.buses[INTENSITY], intensity, atol=1e-7)
    loads = result.loads.set_index("element").loc[net.load.index]
    assert loads.bus.tolist() == net.load.bus.tolist()
    expected = shown.res_load.p_mw * intensity[net.load.bus].to_numpy()
    np.testing.assert_allclose(loads.emission, expected, atol=1e-6)
    np.testing.assert_allclose(loads.emission_share, expected / result.emission, atol=1e-7)


def test_each_branch_loses_what_runpp_says():
    features = {"trafo3w", "phase shifter", "shifted trafo", "impedance", "dcline", "shunt"}
    net = ring_with(features)
    net.dcline["max_p_mw"], net.shunt["p_mw"] = 20.0, -0.1
    result = cp.dispatch(net, controls=["shunts", "dclines"])
    assert (result.controls.value != result.controls.stored).all()
    shown, table = solved(net, result), result.losses_by_branch.set_index(["et", "element"])
    for et in ("line", "trafo", "trafo3w", "impedance", "dcline"):
        found = table.loss_mw[et].sort_index()
        np.testing.assert_allclose(found, shown[f"res_{et}"].pl_mw, atol=1e-6)
    assert table.shunt_mw["bus"].sum() == pytest.approx(shown.res_shunt.p_mw.sum(), abs=1e-7)
    assert table.loss_mw.is_monotonic_decreasing


@pytest.mark.parametrize("controls", [[], ["taps"]])
def test_iron_loss_is_that_at_the_middle_of_the_transformer(controls):
    net = ring_with({"shifted trafo"})
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.9, 1.05]
    net.trafo[["pfe_kw", "i0_percent"]] = [300.0, 4.0]
    result = cp.dispatch(net, controls=controls)
    shown = solved(net, result)
    data, flow = shown.trafo.iloc[0], shown.res_trafo.iloc[0]
    assert (data.tap_pos != -2) == bool(controls)
    z_pu = complex(data.vkr_percent, np.sqrt(data.vk_percent**2 - data.vkr_percent**2)) / 100
    current_pu = complex(flow.p_lv_mw, -flow.q_lv_mvar) / data.sn_mva / flow.vm_lv_pu
    iron_mw = 0.3 * abs(flow.vm_lv_pu - z_pu / 2 * current_pu) ** 2
    row = result.losses_by_branch.query("et == 'trafo'").iloc[0]
    assert (row.vn_kv, row.iron_mw, row.shunt_mw) == pytest.approx((110, iron_mw, 0), abs=1e-8)


def test_the_other_models_of_iron_and_a_lines_leakage():
    net = ring_with({"shifted trafo", "trafo3w"})
    net.line["g_us_per_km"], net.trafo["tap_pos"] = 0.1, 0
    pp.set_user_pf_options(net, trafo_model="pi", trafo3w_losses="star")
    table = cp.evaluate(net).losses_by_branch.set_index(["et", "element"])
    shown = runpp(net)
    line, trafo = shown.res_line.iloc[0], shown.res_trafo.iloc[0]
    leakage_mw = 1e-7 * net.line.length_km[0] * 110**2 * (line.vm_from_pu**2 + line.vm_to_pu**2) / 2
    assert table.shunt_mw["line", 0] == pytest.approx(leakage_mw)
    iron_mw = net.trafo.pfe_kw[0] / 1000 * (trafo.vm_hv_pu**2 + trafo.vm_lv_pu**2) / 2
    assert table.iron_mw["trafo", 0] == pytest.approx(iron_mw)
    iron_mw = net.trafo3w.pfe_kw[0] / 1000 * shown.res_trafo3w.vm_internal_pu[0] ** 2
    assert table.iron_mw["trafo3w", 0] == pytest.approx(iron_mw)


@pytest.mark.parametrize("resistance", [0.0, 1.0])
def test_a_flow_that_circulates(resistance):
    """Without resistance nothing feeds the loop at all."""
    net = empty_net()
    buses = pp.create_buses(net, 4, 110.0)
    add_unit(net, "ext_grid", buses[0], 20.0, em1_t_per_mwh=0.7)
    pp.create_load(net, buses[0], 10.0)
    for start in buses[:3]:
        add_line(net, start, start + 1, r_ohm_per_km=0.1 * resistance)
    pp.create_transformer_from_parameters(
        net, 3, 1, 100, 110, 110, 0.3 * resistance, 12, 0, 0, shift_degree=8.0
    )
    result = cp.evaluate(net)
    assert result.branches.p_from_mw.abs().max() > 30
    assert result.buses[INTENSITY].tolist() == pytest.approx([0.7] * 4)
    assert traced(result) == pytest.approx(result.emission, abs=1e-9)


def test_idle_buses_idle_units_and_an_idle_island():
    net = ring()
    feeding = net.bus.index[1]
    spur, condenser, alone, beside = pp.create_buses(net, 4, 110.0)
    for start, end in ((feeding, spur), (feeding, condenser), (alone, beside)):
        add_line(net, start, end, c_nf_per_km=0.0)
    idle = add_unit(net, "gen", condenser, 0.0, 0.0, p_mw=0.0, vm_pu=1.01)
    add_unit(net, "ext_grid", alone, 20.0)
    result = cp.evaluate(with_emission(net))
    intensity = result.buses[INTENSITY]
    assert intensity[[spur, condenser]].tolist() == pytest.approx([intensity[feeding]] * 2)
    assert intensity[[alone, beside]].tolist() == [0, 0]
    assert result.loads.set_index(["et", "element"]).emission["gen", idle] == pytest.approx(0.5)
    assert traced(result) == pytest.approx(result.emission, abs=1e-9)


def test_an_export_takes_its_mix_and_keeps_its_credit():
    net = with_emission(ring(), idle_t_per_h=0.0)
    net.gen["p_mw"] = 70.0
    result = cp.evaluate(net)
    export = result.loads.query("et == 'ext_grid'").iloc[0]
    assert export.p_mw == pytest.approx(-result.units.p_mw[0])
    own = -export.p_mw * net.ext_grid.em1_t_per_mwh[0]
    assert export.emission == pytest.approx(export.p_mw * export[INTENSITY] + own)
    assert result.buses[INTENSITY].min() > 0
    assert result.loads.query("et == 'load'").emission_share.between(0, 1).all()


def test_negative_loads_and_resistances():
    net = case("case300")
    pp.create_loads(net, net.sgen.bus, -net.sgen.p_mw, -net.sgen.q_mvar)
    net.sgen = net.sgen.iloc[:0]
    with_emission(net)
    net.line.loc[:20, "r_ohm_per_km"] *= -0.2
    result = cp.evaluate(net)
    assert result.loads.p_mw.min() < 0
    assert result.losses_by_branch.loss_mw.min() < 0
    assert traced(result) == pytest.approx(result.emission, rel=1e-12)


def test_without_emission_data_or_a_flow_nothing_is_traced():
    result = cp.dispatch(ring())
    assert result.buses[INTENSITY].isna().all()
    assert result.loads.emission.isna().all()
    assert result.losses_by_level.emission.isna().all()
    result = cp.dispatch(case("ieee30"), losses="kron")
    assert result.loads.empty
    assert result.losses_by_level.empty


def over_the_day(day):
    loads = pd.concat([period.loads for period in day.periods], keys=day.table.index)
    by_kind = loads.emission.groupby([loads.index.get_level_values(0), loads.et]).sum().unstack()
    by_kind["loss"] = [period.losses_by_branch.emission.sum() for period in day.periods]
    return by_kind.mul(day.table.duration_h, axis=0)


@pytest.mark.parametrize("window_h", [None, 8])
def test_a_day_with_storage_adds_up(window_h, tmp_path):
    day = cp.schedule(case("ieee30_day"), window_h=window_h, look_ahead_h=4)
    day.save(tmp_path / "day.json")
    for result in (day, cp.load_schedule(tmp_path / "day.json")):
        tonnes, left_t = over_the_day(result), result.stored_carbon_t["storage 0"]
        assert tonnes.storage.min() < -1e-3
        assert left_t.min() >= 0
        assert tonnes.storage.cumsum().tolist() == pytest.approx(left_t.tolist(), abs=1e-12)
        used_t = tonnes.load.sum() + tonnes.loss.sum()
        assert used_t + left_t.iloc[-1] == pytest.approx(day.emission, abs=1e-9)


@pytest.mark.parametrize("is_dispatched", [True, False])
def test_a_store_that_is_emptied_gives_back_all_that_it_took(is_dispatched, tmp_path):
    net = empty_net()
    add_line(net, *pp.create_buses(net, 2, 110.0))
    add_unit(net, "ext_grid", 0, 20.0, curvature=1.0, em1_t_per_mwh=0.5)
    pp.create_load(net, 1, 10.0)
    limits = {"min_p_mw": -9.0, "max_p_mw": 9.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_storage(
        net, 1, 0, 20, min_e_mwh=2, soc_percent=10, controllable=is_dispatched, **limits
    )
    profile = pd.DataFrame({"load_scale": [0.5, 2.0, 2.0], "duration_h": [2.0, 1.0, 1.0]})
    if is_dispatched:
        net.storage["charge_efficiency"] = 0.8
    else:
        profile["storage.0.p_mw"] = [4.0, -6.0, -2.0]
    for _ in ("solved", "resumed"):
        day = cp.schedule(net, profile, window_h=1, out=tmp_path)
        (tmp_path / "window_00002.json").unlink()
        tonnes, rows = over_the_day(day), [period.loads for period in day.periods]
        assert tonnes.load.sum() + tonnes.loss.sum() == pytest.approx(day.emission, abs=1e-9)
        assert rows[1].query("et == 'load'").p_mw.item() == pytest.approx(20.0)
        for row in rows[1:]:
            store = row.query("et == 'storage'").iloc[0]
            assert store.emission / store.p_mw == pytest.approx(0.625 if is_dispatched else 0.5)
