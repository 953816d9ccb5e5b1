"""Load flows with elements out, and the screen of outages, against runpp."""

import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, strategies as st
from pandapower.contingency import run_contingency
from support import (
    FEATURE_SETS,
    SEEDS,
    assert_same_flow,
    case,
    faults_of,
    ring_with,
    runpp,
    without,
)

import ceed_pp as cp
from ceed_pp.cli.main import main


def assert_as_runpp(batch, row, net):
    assert_same_flow(batch, row, net)
    for et, column in (
        ("ext_grid", "p_mw"),
        ("gen", "p_mw"),
        ("gen", "q_mvar"),
        ("line", "loading_percent"),
    ):
        theirs = net[f"res_{et}"][column][net[et].index].fillna(0)
        np.testing.assert_allclose(getattr(batch, f"{et}_{column}")[row], theirs, atol=1e-5)


@given(FEATURE_SETS, SEEDS, st.booleans())
def test_outages_on_random_nets(features, seed, enforce_q_lims):
    net, rng = (
        ring_with(features - {"gen at the slack", "dcline"}, seed),
        np.random.default_rng(seed),
    )
    net.gen["max_q_mvar"] = 9.0
    tables = ("line", "trafo", "trafo3w", "impedance", "sgen", "storage")
    elements = [(et, index) for et in tables for index in net[et].index] + [("gen", 7), ("gen", 3)]
    outages = [
        [elements[each] for each in rng.choice(len(elements), size)] for size in (1, 0, 1, 2, 3)
    ]
    flow = cp.BatchPowerFlow(net, enforce_q_lims=enforce_q_lims)
    batch = flow.solve(outages=outages * 3)
    np.testing.assert_array_equal(batch.vm_pu[:5], batch.vm_pu[10:])
    for row in np.flatnonzero(batch.converged[:5]):
        solved = runpp(without(net, outages[row]), enforce_q_lims=enforce_q_lims)
        assert_as_runpp(batch, row, solved)
        is_cut_off = solved.res_bus.vm_pu[net.load.bus].isna().to_numpy() & ~np.isnan(
            batch.vm_pu[1, net.bus.index.get_indexer(net.load.bus)]
        )
        assert batch.lost_load_mw[row] == pytest.approx(
            (net.load.p_mw * net.load.scaling)[is_cut_off].sum()
        )
    assert batch.converged[1]


def test_outages_of_case118():
    net = case("case118")
    outages = [("line", 6), ("line", 103), ("line", 170), ("trafo", 0), ("trafo", 12), ("gen", 3)]
    batch = cp.BatchPowerFlow(net).solve(outages=outages, threads=2)
    assert np.isnan(batch.vm_pu).any()
    for row, outage in enumerate(outages):
        assert_as_runpp(batch, row, runpp(without(net, [outage])))


def test_the_screen_agrees_with_run_contingency():
    net = case("case30")
    net.poly_cost = net.poly_cost[:0]
    cases = {"line": {"index": [0, 9, 20, 35]}}
    screen = cp.contingencies(net, nminus1_cases=cases)
    theirs = run_contingency(copy.deepcopy(net), cases, numba=False)
    assert screen.table.max_loading_percent.max() == pytest.approx(
        np.nanmax(theirs["line"]["max_loading_percent"])
    )
    assert screen.table.min_vm_pu.min() == pytest.approx(theirs["bus"]["min_vm_pu"].min())
    assert screen.table.violation_pu.is_monotonic_decreasing
    assert not screen.secure


def test_the_command_screens_a_saved_dispatch(tmp_path, capsys):
    saved, page = str(tmp_path / "result.json"), tmp_path / "page.html"
    assert main(["dispatch", "ieee30_wind", "--out", saved]) == 0
    assert "ceed-pp contingencies" in capsys.readouterr().out
    assert main(["contingencies", "ieee30_wind", saved, "--report", str(page)]) == 3
    assert "of 38 outages breach a limit" in page.read_text()
    assert main(["contingencies", "ieee30_wind", saved, "--outages", "line:3+line:99"]) == 2


def test_bad_outages_are_named():
    solve = cp.BatchPowerFlow(net := ring_with({"island"})).solve
    assert "the net has no line 99" in faults_of(solve, outages=[("line", 99)])
    assert "is no element that can be out" in faults_of(solve, outages=[("lines", 1)])
    assert "is a slack" in faults_of(solve, outages=[("gen", net.gen.index[-1])])
    assert "different numbers of rows" in faults_of(
        solve, outages=[None] * 2, sgen_p_mw=np.ones((3, 2))
    )
    pp.create_load(net, net.bus.index[1], 5000)
    assert "does not converge" in faults_of(cp.contingencies, net)


def test_a_part_that_is_cut_off_needs_no_pivoting(monkeypatch):
    monkeypatch.setattr("ceed_pp.powerflow.solver.solve_with_pivoting", None)
    net = case("case300")
    batch = cp.BatchPowerFlow(net).solve(outages=[("trafo", each) for each in net.trafo.index])
    is_split = batch.converged & np.isnan(batch.vm_pu).any(axis=1)
    assert is_split.sum() > 20


@pytest.mark.parametrize("outage", [[("line", 0)], [("line", 1), ("trafo", 0)]])
def test_a_second_try_starts_from_the_dc_flow_after_the_outage(outage):
    net = ring_with({"phase shifter"})
    flow = cp.BatchPowerFlow(net)
    solver, changes = flow._solver, flow._outage_model.outages([tuple(outage)]).changes
    (start,) = solver.dc_flow.voltages(solver.specification[None], changes)
    pp.rundcpp(net := without(net, outage))
    ours = solver.grid.at_buses(np.angle(start, deg=True))
    np.testing.assert_allclose(ours, net.res_bus.va_degree[net.bus.index], atol=1e-3)


def test_an_outages_flow_does_not_depend_on_the_others():
    net = case("case118")
    flow, outages = cp.BatchPowerFlow(net), [("line", line) for line in range(40)] + [("gen", 4)]
    order = np.random.default_rng(0).permutation(len(outages))
    shuffled = flow.solve(outages=[outages[at] for at in order])
    np.testing.assert_array_equal(shuffled.vm_pu, flow.solve(outages=outages).vm_pu[order])
