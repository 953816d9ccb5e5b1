import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from support import (
    FEATURE_SETS,
    FEATURES,
    SEEDS,
    add_line,
    assert_same_flow,
    case,
    empty_net,
    faults_of,
    ring,
    ring_with,
    runpp,
)

import ceed_pp as cp
from ceed_pp.powerflow import solver

pytestmark = pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
POWERS = [(et, column) for et in ("sgen", "load", "storage") for column in ("p_mw", "q_mvar")]


def check_rows(net, inputs, **options):
    batch = cp.BatchPowerFlow(net, **options).solve(
        **{f"{et}_{column}": rows for (et, column), rows in inputs.items()}
    )
    assert batch.converged.all()
    for row in range(len(batch)):
        for (et, column), rows in inputs.items():
            net[et][column] = rows[row]
        assert_same_flow(batch, row, runpp(net, **options))
        yield batch, row


def varied(net, seed, rows=2):
    rng = np.random.default_rng(seed)
    inputs = {
        (et, column): net[et][column].to_numpy() * rng.uniform(0.5, 1.5, (rows, len(net[et]))) + 0.5
        for et, column in [("gen", "p_mw"), *POWERS]
    }
    shift = rng.uniform(-0.01, 0.01, (rows, 1))
    return inputs | {(et, "vm_pu"): net[et].vm_pu.to_numpy() + shift for et in ("gen", "ext_grid")}


def assert_same_results(batch, row, net):
    for et, column in [(et, column) for et in ("ext_grid", "gen") for column in ("p_mw", "q_mvar")]:
        np.testing.assert_allclose(
            getattr(batch, f"{et}_{column}")[row],
            net[f"res_{et}"][column][net[et].index].fillna(0),
            atol=1e-5,
        )
    for et in ("line", "trafo", "trafo3w"):
        shown = net[f"res_{et}"].loading_percent[net[et].index].to_numpy()
        is_known = np.isfinite(shown)
        np.testing.assert_allclose(
            getattr(batch, f"{et}_loading_percent")[row][is_known], shown[is_known], atol=1e-5
        )


@pytest.mark.parametrize("name", ["ieee30_wind", "case118", "case145", "case300"])
def test_random_dispatches_match_runpp(name):
    net, rng = case(name), np.random.default_rng(1)
    p_mw = net.gen.p_mw.to_numpy() * (
        1 + rng.uniform(-1, 1, (5, len(net.gen))) * (0.002 if name == "case145" else 0.05)
    )
    for batch, row in check_rows(net, {("gen", "p_mw"): p_mw}):
        assert_same_results(batch, row, net)
        generation = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw.sum() + net.res_sgen.p_mw.sum()
        assert batch.loss_mw[row] == pytest.approx(generation - net.res_load.p_mw.sum(), abs=1e-5)


@pytest.mark.parametrize(
    "name", ["example_multivoltage", "mv_oberrhein", "create_cigre_network_lv", "case33bw"]
)
def test_distribution_nets_match_runpp(name):
    net = case(name)
    load_mw = net.load.p_mw.to_numpy() * [[0.6], [1.0]]
    for batch, row in check_rows(net, {("load", "p_mw"): load_mw}):
        assert_same_results(batch, row, net)


@pytest.mark.parametrize("feature", FEATURES)
def test_each_element_matches_runpp(feature):
    net = ring_with({feature})
    for batch, row in check_rows(net, varied(net, 0)):
        assert_same_results(batch, row, net)


@given(FEATURE_SETS, SEEDS)
def test_random_nets_match_runpp(features, seed):
    net = ring_with(features, seed, sn_mva=[1.0, 100.0, 730.0][seed % 3])
    for batch, row in check_rows(net, varied(net, seed)):
        assert_same_results(batch, row, net)


@given(FEATURE_SETS, SEEDS)
def test_reactive_limits_match_runpp(features, seed):
    net = ring_with(features - {"gen at the slack"}, seed)
    net.gen[["min_q_mvar", "max_q_mvar"]] /= 20
    net.sgen["max_q_mvar"] = 0.2
    for batch, row in check_rows(net, varied(net, seed), enforce_q_lims=True):
        np.testing.assert_allclose(
            batch.gen_q_mvar[row], net.res_gen.q_mvar[net.gen.index], atol=1e-5
        )


@pytest.mark.parametrize("name", ["case_ieee30", "case118"])
def test_reactive_limits_switch_each_row_on_its_own(name):
    net = case(name)
    for batch, row in check_rows(
        net, {("load", "q_mvar"): net.load.q_mvar.to_numpy() * [[0.3], [1.0]]}, enforce_q_lims=True
    ):
        assert_same_results(batch, row, net)
    is_pinned = np.isclose(batch.gen_q_mvar, net.gen.max_q_mvar) | np.isclose(
        batch.gen_q_mvar, net.gen.min_q_mvar
    )
    assert (is_pinned[0] != is_pinned[1]).any()


@given(FEATURE_SETS, SEEDS)
def test_distributed_slack_matches_runpp(features, seed):
    net = ring_with(features - {"island", "gen at the slack", "xward"}, seed)
    net.gen["slack_weight"] = np.random.default_rng(seed).uniform(0, 2, len(net.gen))
    for batch, row in check_rows(net, varied(net, seed), distributed_slack=True):
        if "voltage-dependent loads" not in features:  # there runpp misreports the gens' P
            np.testing.assert_allclose(
                batch.gen_p_mw[row], net.res_gen.p_mw[net.gen.index], atol=1e-5
            )


def test_an_xward_takes_its_share_of_the_slack():
    """Apart from the random nets, since for this runpp needs bus indices without gaps."""
    net = ring_with({"xward"})
    pp.toolbox.create_continuous_bus_index(net)
    net.xward["slack_weight"] = 0.5
    assert len(list(check_rows(net, varied(net, 0), distributed_slack=True))) == 2


def test_many_small_shares_of_the_slack_settle():
    net = case("case118")
    net.gen["slack_weight"] = 1.0
    load_mw = net.load.p_mw.to_numpy() * np.linspace(0.8, 1.2, 200)[:, None]
    assert cp.BatchPowerFlow(net, distributed_slack=True).solve(load_p_mw=load_mw).converged.all()
    assert (
        len(list(check_rows(net, {("load", "p_mw"): load_mw[::70]}, distributed_slack=True))) == 3
    )


def test_both_options_together_and_from_stored_options():
    net = ring()
    net.gen[["slack_weight", "max_q_mvar", "min_q_mvar"]] = [0.5, 1.0, -1.0]
    pp.set_user_pf_options(net, enforce_q_lims=True, distributed_slack=True)
    batch = cp.BatchPowerFlow(net).solve()
    assert_same_flow(batch, 0, runpp(net))
    assert np.abs(batch.gen_q_mvar).max() == pytest.approx(1.0)


def test_a_diverging_row_leaves_the_others_bit_for_bit():
    net = case("case118")
    flow = cp.BatchPowerFlow(net)
    load_mw = net.load.p_mw.to_numpy() * np.linspace(0.9, 1.1, 11)[:, None]
    alone = flow.solve(load_p_mw=np.delete(load_mw, 3, axis=0))
    load_mw[3] *= 40
    beside = flow.solve(load_p_mw=load_mw)
    assert beside.converged.tolist() == [row != 3 for row in range(11)]
    assert np.isnan(beside.vm_pu[3]).all()
    assert np.isnan(beside.loss_mw[3])
    assert np.isnan(beside.gen_p_mw[3]).all()
    np.testing.assert_array_equal(np.delete(beside.va_degree, 3, axis=0), alone.va_degree)


@pytest.mark.parametrize("varies_set_points", [False, True])
def test_a_row_gives_the_same_bits_alone_as_among_faster_and_slower_ones(varies_set_points):
    net, rng = case("case118"), np.random.default_rng(0)
    change = rng.choice([0.0, 1e-4, 0.02, 0.3, 0.7, 40.0], (75, 1))
    inputs = {"load_p_mw": net.load.p_mw.to_numpy() * (1 + change)}
    if varies_set_points:
        inputs["gen_vm_pu"] = net.gen.vm_pu.to_numpy() + change.clip(max=1) / 100
    flow = cp.BatchPowerFlow(net)
    together = flow.solve(**inputs)
    assert len(set(together.iterations[together.converged])) >= 4
    assert not together.converged.all()
    for row in range(len(together)):
        alone = flow.solve(**{name: rows[row] for name, rows in inputs.items()})
        for name in ("vm_pu", "va_degree", "loss_mw", "gen_q_mvar", "iterations"):
            np.testing.assert_array_equal(getattr(alone, name)[0], getattr(together, name)[row])


@given(FEATURE_SETS, SEEDS)
def test_each_step_squares_the_error(features, seed):
    """Only an exact Jacobian does; one that is a little wrong would still converge."""
    net = ring_with(features, seed)
    load_mw = net.load.p_mw.to_numpy() * 1.5
    rough, fine = (
        cp.BatchPowerFlow(net, tolerance_pu=mva / net.sn_mva).solve(load_p_mw=load_mw)
        for mva in (1e-3, 1e-7)
    )
    assert fine.converged[0]
    assert 0 < rough.iterations[0] >= fine.iterations[0] - 1


def test_angles_beyond_ninety_degrees_match_runpp():
    net = ring()
    net.ext_grid["va_degree"] = 179.9
    batch = cp.BatchPowerFlow(net).solve()
    np.testing.assert_allclose(batch.va_degree[0], runpp(net).res_bus.va_degree, atol=1e-6)


@pytest.mark.parametrize(
    "stored_as",
    [
        np.asfortranarray,
        pd.DataFrame,
        lambda rows: rows.repeat(2, axis=1)[:, ::2],
        lambda rows: rows[::-1].copy()[::-1],
        lambda rows: rows.astype(">f8"),
        lambda rows: rows.astype(np.int32),
    ],
)
def test_rows_are_read_alike_in_any_memory_layout(stored_as):
    flow = cp.BatchPowerFlow(ring())
    p_mw = np.arange(10.0, 28.0).reshape(9, 2)
    plain = flow.solve(gen_p_mw=p_mw)
    np.testing.assert_array_equal(flow.solve(gen_p_mw=stored_as(p_mw)).va_degree, plain.va_degree)


def test_threads_change_nothing():
    net = case("case118")
    flow, rng = cp.BatchPowerFlow(net), np.random.default_rng(0)
    p_mw = net.gen.p_mw.to_numpy() * rng.uniform(0.8, 1.2, (1001, len(net.gen)))
    np.testing.assert_array_equal(
        flow.solve(gen_p_mw=p_mw).vm_pu, flow.solve(gen_p_mw=p_mw, threads=2).vm_pu
    )


def test_a_zero_pivot_is_solved_with_pivoting(monkeypatch):
    """Between an inductor and a capacitor of equal size, a bus's own admittance is zero."""
    net = empty_net()
    buses = pp.create_buses(net, 6, 110.0)
    pp.create_ext_grid(net, 0)
    pp.create_impedance(net, 0, 1, 0.0, 0.1, 100.0)
    pp.create_impedance(net, 1, 2, 0.0, -0.1, 100.0)
    for start in buses[2:]:
        pp.create_load(net, start, 0.0, 5.0)
        for end in buses[start + 1 :]:
            add_line(net, start, end, c_nf_per_km=0.0)
    with monkeypatch.context() as patch:
        patch.setattr(solver, "solve_with_pivoting", lambda *arguments: None)
        assert not cp.BatchPowerFlow(net).solve().converged[0]
    assert_same_flow(cp.BatchPowerFlow(net).solve(), 0, runpp(net, init="flat"))


def test_rows_converge_although_the_stored_point_does_not():
    net = case("case118")
    load_mw = net.load.p_mw.to_numpy().copy()
    net.load["p_mw"] *= 30
    assert not cp.BatchPowerFlow(net).solve().converged[0]
    assert len(list(check_rows(net, {("load", "p_mw"): load_mw[None]}))) == 1


def test_a_changed_net_gets_a_new_model_and_an_old_model_stays():
    net = ring()
    before = cp.BatchPowerFlow(net)
    old_loss_mw = before.solve().loss_mw[0]
    net.line.loc[0, "r_ohm_per_km"] *= 3
    assert_same_flow(cp.BatchPowerFlow(net).solve(), 0, runpp(net))
    assert before.solve().loss_mw[0] == old_loss_mw


def test_dataframe_columns_are_matched_by_label():
    flow = cp.BatchPowerFlow(ring())
    by_label = flow.solve(gen_p_mw=pd.DataFrame({3: [5.0], 7: [30.0]}))
    assert by_label.loss_mw[0] == flow.solve(gen_p_mw=[30.0, 5.0]).loss_mw[0]


def test_the_net_is_not_changed():
    net = ring_with(FEATURES)
    before = copy.deepcopy(net)
    cp.BatchPowerFlow(net).solve()
    assert net.keys() == before.keys()
    assert pp.to_json(net) == pp.to_json(before)


def test_what_is_not_modelled_is_refused_by_name():
    net = ring()
    pp.create_svc(net, net.bus.index[1], 1.0, -10.0, 1.0, 145.0)
    pp.create_bus_dc(net, 320.0)
    message = faults_of(cp.BatchPowerFlow, net)
    assert "svc, row 0" in message
    assert "DC grids" in message


def test_controllers_and_unsupplied_load_get_a_warning():
    net = ring_with({"dead parts", "shifted trafo"})
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    with pytest.warns(cp.InputWarning) as caught:
        cp.BatchPowerFlow(net)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "controller 0" in messages
    assert "(2 MW) is unsupplied" in messages


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        ({"gen_p_mw": np.ones((3, 5))}, "shape (rows, 2)"),
        ({"gen_p_mw": [[1, 2], [np.nan, 2]]}, "gen_p_mw, row 1, column 0"),
        ({"gen_vm_pu": [[1, 0]]}, "no valid vm_pu for gen 3"),
        ({"gen_p_mw": np.ones((3, 2)), "sgen_p_mw": np.ones((4, 1))}, "different numbers of rows"),
        ({"gen_p_mw": [["a", "b"]]}, "not an array of numbers"),
        ({"threads": 0}, "option threads"),
        ({"gen_p_mw": np.broadcast_to(1.0, (10**9, 2))}, "above the limit"),
    ],
)
def test_bad_rows_are_refused(inputs, expected):
    assert expected in faults_of(cp.BatchPowerFlow(ring()).solve, **inputs)


def test_set_points_that_disagree_on_one_bus_are_refused():
    net = ring_with({"twin gen"})
    assert "differs from that of gen 7" in faults_of(
        cp.BatchPowerFlow(net).solve, gen_vm_pu=[1.0, 1.0, 1.01]
    )
    net.gen.loc[7, "vm_pu"] += 0.01
    assert "differs from that of gen 7" in faults_of(cp.BatchPowerFlow, net)
