"""Which outages count, which limits hold after them, and what a verdict says that it rests on."""

import html
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import contingency
from pandapower.control import DiscreteTapControl
from support import add_line, add_unit, case, confirmed_by_runpp, empty_net, faults_of, ring_with

import ceed_pp as cp

DAY = pd.DataFrame({"load_scale": [0.8, 1.1]})


def town(parallel=2):
    net = empty_net()
    pp.create_buses(net, 2, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    add_unit(net, "ext_grid", 0, 10.0, 300.0, 0.0, controllable=False)
    add_line(net, 0, 1, 10.0, parallel=parallel, max_i_ka=0.25)
    pp.create_load(net, 1, 120.0)
    add_unit(net, "gen", 1, 50.0, 100.0, 0.0)
    return net


@pytest.mark.parametrize("parallel", [2, 3])
def test_a_row_of_parallel_circuits_equals_as_many_rows(parallel):
    rows = town(1)
    for _ in range(parallel - 1):
        add_line(rows, 0, 1, 10.0, max_i_ka=0.25)
    screen, expected = cp.contingencies(net := town(parallel)), cp.contingencies(rows)
    assert screen.table.circuits_left.tolist() == [parallel - 1]
    assert screen.table.max_loading_percent[0] == pytest.approx(
        expected.table.max_loading_percent[0]
    )
    assert not screen.secure
    result = cp.dispatch(net, outages="all")
    assert result.feasible
    assert result.cost == pytest.approx(cp.dispatch(rows, outages="all").cost, rel=1e-5)
    listed = cp.contingencies(net, [("line", 0)])
    assert listed.table.lost_load_mw[0] == 120
    assert "loses all its circuits" in repr(listed)
    assert "lose up to 120 MW of load (line 0)" in repr(listed)


@pytest.mark.parametrize(
    ("add", "is_required", "lost_mw"),
    [
        (lambda net, bus: None, True, 0),
        (lambda net, bus: pp.create_shunt(net, bus, 5.0), True, 0),
        (lambda net, bus: pp.create_load(net, bus, 0.0), True, 0),
        (lambda net, bus: pp.create_load(net, bus, 3.0, in_service=False), True, 0),
        (lambda net, bus: pp.create_load(net, bus, 3.0), False, 3),
        (lambda net, bus: pp.create_motor(net, bus, 2.0, 0.9, efficiency_percent=80.0), False, 2.5),
        (lambda net, bus: pp.create_ward(net, bus, 2.0, 0.0, 1.0, 0.0), False, 3),
        (lambda net, bus: pp.create_sgen(net, bus, 3.0), False, 0),
        (lambda net, bus: add_unit(net, "gen", bus, 5.0, p_mw=0.0), False, 0),
    ],
)
def test_an_outage_is_left_out_only_for_a_load_or_a_unit(add, is_required, lost_mw):
    net = town()
    add_line(net, 1, bus := pp.create_bus(net, 110.0))
    add(net, bus)
    row = cp.contingencies(net).table.set_index("outage").loc["line 1"]
    assert (row.required, row.lost_load_mw) == (is_required, lost_mw)


def test_a_load_that_only_the_profile_uses_is_lost_too():
    net = town()
    add_line(net, 1, bus := pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1))
    pp.create_load(net, bus, 0.0)
    day = cp.schedule(net, pd.DataFrame({"load.1.p_mw": [7.0, 2.0]}), outages="all")
    assert "Left out: 1 of 2 outages" in day.caveats[0]
    assert "up to 7 MW" in day.caveats[0]
    assert day.table.demand_mw.tolist() == pytest.approx([127, 122])


@pytest.mark.parametrize(
    ("et", "column", "strict", "loose"),
    [
        ("bus", "min_vm_nminus1_pu", 0.95, 0.9),
        ("bus", "max_vm_nminus1_pu", 0.999, 1.1),
        ("line", "max_loading_nminus1_percent", 60.0, 150.0),
    ],
)
def test_pandapowers_emergency_limits_give_its_own_verdict(et, column, strict, loose):
    cases = {"line": {"index": [1, 2]}}
    for limit in (strict, loose):
        (net := case("case9"))[et][column] = limit
        screen = cp.contingencies(net, nminus1_cases=cases)
        found = contingency.run_contingency(net, cases, numba=False)
        holds = contingency.check_elements_within_limits(
            contingency.get_element_limits(net), found, True
        )
        assert screen.secure == holds == (limit == loose)


def test_emergency_limits_that_disagree_or_are_misspelt_are_named():
    net = town()
    net.line["max_loading_n1_percent"] = 120.0
    with pytest.warns(cp.InputWarning, match="max_loading_n1_percent has no effect"):
        cp.contingencies(net)
    net.line[["max_loading_percent_nminus1", "max_loading_nminus1_percent"]] = 120.0, 130.0
    assert "which is the same limit" in faults_of(cp.contingencies, net)


def test_a_radial_net_is_not_plainly_secure():
    screen = cp.contingencies(net := case("mv_oberrhein"))
    headline, *below = repr(screen).splitlines()
    left_out = screen.table[~screen.table.required]
    assert f"but the net has no limits on voltage or loading, and {len(left_out)} more" in headline
    assert f"up to {left_out.lost_load_mw.max():.6g} MW" in below[2]
    assert f"{(~net.switch.closed).sum()} take out a branch that is open" in below[3]


def unlimited(net):
    net.bus[["min_vm_pu", "max_vm_pu"]] = np.nan
    net.gen["controllable"] = net.ext_grid["controllable"] = False


def with_second_grid(net):
    add_unit(net, "ext_grid", net.bus.index[4], 15.0, 150.0)


@pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
@pytest.mark.parametrize(
    ("change", "options", "expected"),
    [
        (unlimited, {}, "The net has no limits on voltage"),
        (
            lambda net: net.trafo.pop("max_loading_percent"),
            {},
            "No loading limit was checked on 1 of",
        ),
        (lambda net: net.bus.pop("min_vm_pu"), {}, "No lower voltage limit was checked"),
        (
            lambda net: pp.create_load(net, pp.create_bus(net, 110.0), 50.0),
            {},
            "(50 MW) is unsupplied",
        ),
        (lambda net: DiscreteTapControl(net, 0, 0.99, 1.01), {}, "controllers did not run"),
        (with_second_grid, {}, "The angle of ext_grid 1 was moved"),
        (lambda net: None, {"outages": "all"}, "They lose up to 8 MW of load (trafo 0)"),
        (lambda net: None, {"network_limits": False}, "limits were not enforced"),
        (lambda net: None, {"losses": "none"}, "Network limits were not checked"),
        (
            lambda net: pp.set_user_pf_options(net, enforce_q_lims=True),
            {},
            "enforce_q_lims was not applied",
        ),
    ],
)
def test_a_verdict_says_what_it_rests_on(change, options, expected, tmp_path):
    net = ring_with({"shifted trafo"})
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    assert cp.dispatch(net).caveats == ()
    change(net)
    results = [
        cp.dispatch(net, **options),
        cp.schedule(net, DAY.clip(upper=1), window_h=1, **options),
        cp.study(net, **options),
    ]
    if not (options.keys() - {"outages"} or change is with_second_grid):
        results.append(cp.contingencies(net, options.get("outages", [("line", 0)])))
    for result in results:
        assert expected in repr(result).splitlines()[1]
        result.save(file := tmp_path / "result.json")
        assert expected in json.loads(file.read_text())["caveats"][0]
        if load := {cp.DispatchResult: cp.load_result, cp.ScheduleResult: cp.load_schedule}.get(
            type(result)
        ):
            assert load(file).caveats == result.caveats


def test_a_report_has_the_caveats_in_its_header(tmp_path):
    net = town()
    net.line["max_loading_percent"] = np.nan
    for result in (cp.dispatch(net), cp.schedule(net, DAY), cp.study(net), cp.contingencies(net)):
        cp.write_report(result, page := tmp_path / "page.html")
        header = page.read_text().partition("</header>")[0]
        assert f"</h1>\n<ul><li>{html.escape(result.caveats[0])}" in header
        assert 'class="warning"' in header


def test_the_angle_that_was_moved_is_that_of_the_applied_net():
    with_second_grid(net := ring_with(set()))
    result = cp.dispatch(net)
    moved_degree = abs(confirmed_by_runpp(net, result).ext_grid.va_degree[1])
    assert f"by up to {moved_degree:.3g} degrees" in result.caveats[0]
    assert cp.evaluate(net).caveats == ()


def test_a_headline_names_a_breach_in_the_intact_net_or_a_lack_of_outages():
    net = town()
    net.line[["max_loading_percent", "max_loading_percent_nminus1"]] = 10.0, 1000.0
    headline = repr(cp.contingencies(net)).splitlines()[0]
    assert headline.startswith("NOT SECURE: 0 of 1")
    assert "the intact net breaches" in headline
    radial = town(1)
    radial.load["p_mw"] = 20.0
    assert repr(cp.contingencies(radial)).startswith("Secure: no outage counts")
