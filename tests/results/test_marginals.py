"""Loss factors, price parts and shadow prices against finite differences."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from support import (
    FEATURE_SETS,
    PAPER_MODE,
    SEEDS,
    add_capability_curve,
    case,
    ring,
    ring_with,
    runpp,
)

import ceed_pp as cp

PARTS = ["energy_price_per_mwh", "loss_price_per_mwh", "congestion_price_per_mwh"]
STEPS = {"pu": 3e-4, "percent": 1e-2, "degree": 1e-3}


def slope(net, change, measure, step):
    values = []
    for signed in (step, -step):
        change(changed := copy.deepcopy(net), signed)
        values.append(measure(changed))
    return (values[0] - values[1]) / (2 * step)


def more_load(bus):
    return lambda net, mw: pp.create_load(net, bus, mw)


def more_of(et, element, column):
    def change(net, step):
        net[et].loc[element, column] += step

    return change


def loss_by_runpp(net):
    runpp(net)
    lossy = [net[f"res_{et}"].pl_mw.sum() for et in ("line", "trafo", "trafo3w", "impedance")]
    return sum(lossy) + net.res_shunt.p_mw.sum()


def slack_by_runpp(net):
    runpp(net)
    return net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw.sum()


def applied(net, result):
    result.apply(net := copy.deepcopy(net))
    return net


PLAIN = {"impedance switch", "ward", "xward", "second ext_grid", "voltage-dependent loads"}


@settings(max_examples=6)
@given(FEATURE_SETS, SEEDS)
def test_loss_factors_and_penalty_factors_are_those_of_runpp(features, seed):
    net = ring_with(features - PLAIN, seed)
    result = cp.dispatch(net, **PAPER_MODE)
    net = applied(net, result)
    for bus in result.buses.dropna(subset="vm_pu").index[[1, -1]]:
        found = slope(net, more_load(bus), loss_by_runpp, 0.01)
        assert result.buses.loss_factor[bus] == pytest.approx(found, abs=1e-7)
    for unit in result.units.query("et == 'sgen' or element == 7").itertuples():
        found = slope(net, more_of(unit.et, unit.element, "p_mw"), loss_by_runpp, 0.01)
        per_mw = found / net[unit.et].scaling[unit.element]
        assert unit.penalty_factor == pytest.approx(1 / (1 - per_mw), abs=1e-7)


def test_an_audit_has_loss_factors_but_no_prices():
    net = case("case39")
    net.poly_cost = net.poly_cost.iloc[:0]
    result = cp.evaluate(net)
    found = slope(net, more_load(7), slack_by_runpp, 0.1) - 1
    assert result.buses.loss_factor[7] == pytest.approx(found, abs=1e-7)
    assert result.buses[PARTS].isna().all(axis=None)
    assert result.binding.shadow_price.isna().all()


def test_with_held_angles_all_ext_grids_supply_the_load():
    net = ring_with({"second ext_grid"})
    net.ext_grid["hold_angle"] = True
    bus = net.bus.index[3]
    found = slope(net, more_load(bus), loss_by_runpp, 0.01)
    assert cp.evaluate(net).buses.loss_factor[bus] == pytest.approx(found, abs=1e-7)


def test_the_penalty_factors_of_a_formula_level_the_incremental_costs():
    net = case("ieee30")
    units = cp.dispatch(net, losses="kron").units.merge(net.poly_cost, on=["et", "element"])
    delivered = (
        units.cp1_eur_per_mw + 2 * units.cp2_eur_per_mw2 * units.p_mw
    ) * units.penalty_factor
    assert np.ptp(units.penalty_factor) > 0.01
    assert np.ptp(delivered) < 1e-6
    assert (cp.dispatch(net, losses="none").units.penalty_factor == 1).all()


def test_price_parts_are_those_of_the_dispatch_and_of_runpp():
    net = case("ieee30_wind")
    result = cp.dispatch(net)

    def price_at(bus):
        return slope(net, more_load(bus), lambda net: cp.dispatch(net).cost, 0.01)

    energy = price_at(net.ext_grid.bus[0])
    loss = energy * slope(applied(net, result), more_load(7), loss_by_runpp, 0.01)
    parts = [energy, loss, price_at(7) - energy - loss]
    assert result.buses.loc[7, PARTS].tolist() == pytest.approx(parts, abs=1e-5)
    assert abs(parts[2]) > 0.1


def test_without_network_limits_each_island_has_its_energy_price_and_no_congestion():
    net = ring_with({"island", "trafo3w"})
    buses = cp.dispatch(net, **PAPER_MODE).buses
    assert buses.energy_price_per_mwh.nunique() == 2
    assert (buses.congestion_price_per_mwh / buses.price_per_mwh).abs().max() < 1e-5


def assert_shadow_prices_are_slopes(net, expected, **options):
    """Of the dearest limit of each expected kind."""
    binding = cp.dispatch(net, **options).binding
    assert binding.shadow_price.is_monotonic_decreasing
    dearest = binding.drop_duplicates(["et", "limit"]).set_index(["et", "limit"])
    for et, limit in expected:
        element, price = dearest.loc[(et, limit), ["element", "shadow_price"]]
        found = slope(
            net,
            more_of(et, int(element), limit),
            lambda net: cp.dispatch(net, **options).objective,
            STEPS.get(limit.split("_")[-1], 1e-2),
        )
        assert price > 1e-3
        assert price == pytest.approx(found if "min" in limit else -found, rel=1e-5, abs=1e-6)


def congested_ring(seed):
    net = ring(seed)
    net.poly_cost["cp1_eur_per_mw"] = [30.0, 10.0, 50.0, 15.0]
    net.sgen["max_p_mw"], net.gen["min_p_mw"] = 4.0, 2.0
    net.gen["max_q_mvar"], net.sgen["max_q_mvar"] = [60.0, 0.5], 0.2
    net.line["max_loading_percent"] = 11.0
    net.ext_grid["controllable"] = True
    return net


@pytest.mark.parametrize("branch_limit", ["current", "power"])
def test_shadow_prices_of_each_kind_of_limit(branch_limit):
    expected = [("bus", "max_vm_pu"), ("line", "max_loading_percent"), ("gen", "max_q_mvar")]
    expected += [("sgen", "max_p_mw"), ("gen", "min_p_mw")]
    assert_shadow_prices_are_slopes(congested_ring(1), expected, branch_limit=branch_limit)


def test_the_shadow_price_of_an_angle_limit():
    net = case("case9")
    net.line["max_angle_degree"], net.line["min_angle_degree"] = 4.0, -4.0
    assert_shadow_prices_are_slopes(net, [("line", "max_angle_degree")])
    net.line[["from_bus", "to_bus"]] = net.line[["to_bus", "from_bus"]].to_numpy()
    assert_shadow_prices_are_slopes(net, [("line", "min_angle_degree")])


def test_the_shadow_prices_of_gens_that_share_a_bus():
    net = ring_with({"twin gen"})
    net.gen["max_q_mvar"], net.sgen["max_q_mvar"] = [-1.0, 0.0, -3.0], 0.0
    assert_shadow_prices_are_slopes(net, [("gen", "max_q_mvar")])
    prices = cp.dispatch(net).binding.query("limit == 'max_q_mvar' and element in (7, 8)")
    assert prices.shadow_price.iloc[0] == pytest.approx(prices.shadow_price.iloc[1])


def test_the_shadow_price_of_a_capability_curve():
    def cost(net):
        return cp.dispatch(net).cost

    def widen(net, mvar):
        net.q_capability_curve_table["q_max_mvar"] += mvar

    add_capability_curve(net := ring(), "gen", 7, [(0, -20, -5), (80, -20, -15)])
    price = cp.dispatch(net).binding.set_index("limit").shadow_price["max_q_curve_mvar"]
    assert price == pytest.approx(-slope(net, widen, cost, 0.1), abs=1e-5)


def test_the_shadow_price_of_a_transformer_with_a_dispatched_tap():
    net = ring_with({"shifted trafo"})
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.95, 1.05]
    pp.create_sgen(net, net.trafo.lv_bus[0], 0, min_p_mw=0, max_p_mw=8, controllable=True, index=5)
    net.sgen.loc[5, ["min_q_mvar", "max_q_mvar"]] = 0.0
    pp.create_poly_cost(net, 5, "sgen", 60.0)
    net.trafo["max_loading_percent"] = 20.0
    assert_shadow_prices_are_slopes(net, [("trafo", "max_loading_percent")], controls=["taps"])


def test_the_shadow_price_of_a_dcline():
    net = ring_with({"dcline"})
    net.line["r_ohm_per_km"] *= 4
    net.dcline[["p_mw", "max_p_mw", "loss_percent"]] = [0.5, 1.0, 0.1]
    assert_shadow_prices_are_slopes(net, [("dcline", "max_p_mw")], controls=["dclines"])


@pytest.mark.parametrize("losses", ["kron", "none"])
def test_shadow_prices_without_a_load_flow(losses):
    net = congested_ring(1)
    net.gen["max_p_mw"] = 20.0
    assert_shadow_prices_are_slopes(net, [("sgen", "max_p_mw"), ("gen", "min_p_mw")], losses=losses)


def test_a_last_resort_that_stays_off_has_its_whole_price():
    net = ring()
    net.poly_cost.loc[3, "cp1_eur_per_mw"] = 1e6
    result = cp.dispatch(net)
    price = result.binding.set_index(["et", "limit"]).shadow_price["sgen", "min_p_mw"]
    assert price == pytest.approx(1e6 - result.buses.price_per_mwh[net.sgen.bus[0]], abs=1e-3)


def test_two_limits_on_one_voltage_share_its_price():
    net = congested_ring(1)
    alone = cp.dispatch(net).binding.query("limit == 'max_vm_pu'").iloc[0]
    twin = pp.create_bus(net, 110.0, max_vm_pu=1.05, min_vm_pu=0.95)
    pp.create_switch(net, alone.element, twin, "b")
    shared = cp.dispatch(net).binding.query("et == 'bus'").set_index("element").shadow_price
    assert shared[[alone.element, twin]].tolist() == pytest.approx([alone.shadow_price / 2] * 2)


def test_a_voltage_limit_at_a_held_set_point_is_worth_nothing():
    net = ring()
    net.bus.loc[net.ext_grid.bus[0], "max_vm_pu"] = net.ext_grid.vm_pu[0]
    net.ext_grid["controllable"] = False
    binding = cp.dispatch(net).binding.query("et == 'bus'").set_index("element")
    assert binding.shadow_price[net.ext_grid.bus[0]] == 0


def test_the_shadow_price_of_a_cap():
    net = case("ieee30")
    found = [cp.dispatch(net, emission_cap=cap) for cap in (0.2 - 1e-6, 0.2, 0.2 + 1e-6)]
    price = found[1].binding.set_index("limit").shadow_price["emission_cap"]
    assert price == pytest.approx((found[0].cost - found[2].cost) / 2e-6, rel=1e-5)


def test_shadow_prices_over_time():
    """A limit holds in all periods, so its slope is the sum of its prices."""
    net = ring(2)
    net.poly_cost["cp2_eur_per_mw2"] = 0.4
    net.gen.loc[7, "ramp_up_mw_per_h"] = 1.0
    limits = {"min_p_mw": -3.0, "max_p_mw": 4.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_storage(
        net,
        net.bus.index[1],
        0,
        9.0,
        soc_percent=0,
        charge_efficiency=0.95,
        controllable=True,
        **limits,
    )
    net.storage["final_soc_percent"] = 10.0
    hours = np.array([2.0, 0.5, 2.0, 0.5])
    profile = pd.DataFrame({"load_scale": [0.5, 0.4, 1.4, 1.9], "duration_h": hours})

    def objective(net):
        return cp.schedule(net, profile).objective

    periods = cp.schedule(net, profile).periods
    binding = pd.concat([period.binding.assign(at=period.number) for period in periods])
    for et, element, limit, sign, weights in [
        ("gen", 7, "ramp_up_mw_per_h", -1, hours * np.roll(hours, 1)),
        ("storage", 0, "max_p_mw", -1, hours),
        ("storage", 0, "min_p_mw", 1, hours),
        ("storage", 0, "final_soc_percent", 1, np.full(4, 9.0 / 100)),
    ]:
        rows = binding[(binding.et == et) & (binding.limit == limit)]
        gain = rows.shadow_price @ weights[rows["at"]]
        assert gain > 0.01
        found = slope(net, more_of(et, element, limit), objective, 0.01)
        assert gain == pytest.approx(sign * found, rel=1e-5)


def test_the_shadow_price_of_reserve():
    net = ring()
    net.poly_cost.loc[3, "cp1_eur_per_mw"] = 5.0
    cp.create_wind_farm(net, net.bus.index[1], 30.0, direct_cost_per_mwh=90.0)
    net.sgen.loc[0, "max_p_mw"] = 5.0
    capacity_mw = net.ext_grid.max_p_mw.sum() + net.gen.max_p_mw.sum() + 5.0
    reserve_mw = capacity_mw - (net.load.p_mw * net.load.scaling).sum() + 10

    def day(net, more_mw=0.0):
        return cp.schedule(net, pd.DataFrame({"reserve_mw": [reserve_mw + more_mw, 0.0]}))

    prices = day(net).periods[0].binding.set_index(["et", "limit"]).shadow_price
    found = (day(net, 0.01).objective - day(net, -0.01).objective) / 0.02
    assert prices["net", "reserve_mw"] == pytest.approx(found, rel=1e-5)
    later = day(net).periods[1].binding.set_index(["et", "limit"]).shadow_price
    found = slope(net, more_of("sgen", 0, "max_p_mw"), lambda net: day(net).objective, 0.01)
    assert prices["sgen", "max_p_mw"] + later["sgen", "max_p_mw"] == pytest.approx(-found, rel=1e-5)
