import copy
import pickle
import sys

import numpy as np
import pandapower as pp
import pytest
from hypothesis import example, given
from numba.core.dispatcher import Dispatcher
from pandapower import toolbox
from support import (
    FEATURE_SETS,
    FEATURES,
    PAPER_MODE,
    SEEDS,
    add_unit,
    case,
    confirmed_by_runpp,
    faults_of,
    ring,
    ring_with,
)

import ceed_pp as cp
from ceed_pp.solvers.swarm import ALGORITHMS

pytestmark = pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")


def runopp_cost(net):
    net = copy.deepcopy(net)
    pp.runopp(net, numba=False, PDIPM_COSTTOL=1e-9, PDIPM_GRADTOL=1e-8)
    return net.res_cost


@pytest.mark.parametrize("feature", FEATURES)
def test_each_element_gives_a_dispatch_that_runpp_confirms(feature):
    net = ring_with({feature})
    result = cp.dispatch(net)
    assert result.feasible
    assert np.isfinite(result.buses.price_per_mwh[net.bus.index[0]])
    confirmed_by_runpp(net, result)


@given(FEATURE_SETS, SEEDS)
@example({"voltage-dependent loads", "second ext_grid"}, 0)
def test_random_nets_give_a_dispatch_that_runpp_confirms(features, seed):
    net = ring_with(features, seed)
    result = cp.dispatch(net)
    confirmed_by_runpp(net, result, limits=result.feasible)
    assert result.feasible or result.causes
    assert (
        result.lower_bound is not None
        or "voltage-dependent loads" in features
        or not result.feasible
    )


@given(SEEDS)
def test_results_do_not_depend_on_indices_or_sn_mva(seed):
    net, other = ring(seed), ring(seed, sn_mva=3.0)
    toolbox.create_continuous_bus_index(other, start=100)
    toolbox.reindex_elements(other, "gen", [20, 11], [7, 3])
    for options in ({}, {"refine": False, **PAPER_MODE}):
        assert cp.dispatch(other, **options).cost == pytest.approx(
            cp.dispatch(net, **options).cost, rel=1e-6
        )


@pytest.mark.parametrize(
    "features",
    [set(), {"trafo3w", "shunt", "fused bus"}, {"second ext_grid"}, {"twin gen", "impedance"}],
)
def test_the_optimum_is_runopps(features):
    net = ring_with(features)
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.92, 1.05]
    net.line.loc[0, "max_loading_percent"] = 18.0
    assert cp.dispatch(net).cost == pytest.approx(runopp_cost(net), rel=2e-5)


def test_controllable_loads_storage_and_reactive_costs_are_runopps():
    net = ring()
    net.poly_cost["cq2_eur_per_mvar2"] = 0.01
    add_unit(
        net, "load", net.bus.index[1], -23.0, 40.0, curvature=0.0, min_q_mvar=0.0, max_q_mvar=0.0
    )
    add_unit(
        net,
        "storage",
        net.bus.index[4],
        -10.0,
        5.0,
        curvature=0.0,
        max_e_mwh=10.0,
        min_p_mw=-5.0,
        min_q_mvar=-1.0,
        max_q_mvar=1.0,
    )
    result = cp.dispatch(net)
    assert result.cost == pytest.approx(runopp_cost(net), rel=1e-5)
    assert result.units.p_mw.iloc[-1] == pytest.approx(-5.0, abs=1e-5)
    assert result.lower_bound <= result.cost
    confirmed_by_runpp(net, result)


def test_a_load_with_a_quadratic_cost_consumes_until_its_value_is_the_price():
    net = ring()
    add_unit(
        net, "load", net.bus.index[1], -30.0, 100.0, curvature=0.2, min_q_mvar=0.0, max_q_mvar=0.0
    )
    result = cp.dispatch(net)
    p_mw = result.units.p_mw.iloc[-1]
    assert 1 < p_mw < 99
    assert 30 - 0.4 * p_mw == pytest.approx(result.buses.price_per_mwh[net.bus.index[1]], abs=1e-5)


def test_piecewise_costs_of_unequal_lengths_beside_a_quadratic_one():
    net = case("valve3")
    for et in ("ext_grid", "gen"):
        net[et][["valve_cost_per_h", "valve_rad_per_mw"]] = np.nan
    net.poly_cost = net.poly_cost.iloc[:1]
    pp.create_pwl_cost(net, 0, "gen", [[100, 200, 7.0], [200, 300, 9.0], [300, 400, 12.0]])
    pp.create_pwl_cost(net, 1, "gen", [[50, 120, 11.0], [120, 200, 6.0]])
    second, third = np.meshgrid(np.arange(100, 401.0), np.arange(50, 201.0))
    first = 850 - second - third
    cost = (
        561
        + 7.92 * first
        + 0.001562 * first**2
        + np.interp(second, [100, 200, 300, 400], [700, 1400, 2300, 3500])
    )
    cost += np.interp(third, [50, 120, 200], [550, 1320, 1800])
    result = cp.dispatch(net)
    assert result.cost == pytest.approx(cost[first <= 600].min(), abs=1e-3)
    assert 0 <= result.gap < 1e-6


def test_convex_piecewise_costs_on_a_network_are_runopps():
    net = ring()
    costs, net.poly_cost = net.poly_cost, net.poly_cost.iloc[:0]
    for cost in costs.itertuples():
        pp.create_pwl_cost(
            net,
            cost.element,
            cost.et,
            [[0, 15, cost.cp1_eur_per_mw], [15, 150, cost.cp1_eur_per_mw + 5]],
        )
    result = cp.dispatch(net)
    assert result.cost == pytest.approx(runopp_cost(net), rel=1e-4)
    assert result.gap < 1e-2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"objective": "combined"},
        {"emission_cap": 0.2},
        {"losses": "none"},
        {"branch_limit": "power"},
    ],
)
def test_prices_and_marginal_emissions_match_finite_differences(options):
    net, step_mw = case("ieee30_wind"), 0.02
    buses = cp.dispatch(net, **options).buses
    for load in (3, 17):
        results = []
        for change_mw in (step_mw, -step_mw):
            changed = copy.deepcopy(net)
            changed.load.loc[load, "p_mw"] += change_mw
            results.append(cp.dispatch(changed, **options))
        bus = buses.loc[net.load.bus[load]]
        assert bus.price_per_mwh == pytest.approx(
            (results[0].cost - results[1].cost) / (2 * step_mw), rel=1e-3
        )
        assert bus.marginal_emission_t_per_mwh == pytest.approx(
            (results[0].emission - results[1].emission) / (2 * step_mw), rel=1e-2, abs=1e-7
        )


@pytest.mark.parametrize("losses", ["ac", "kron", "none"])
def test_an_emission_cap_holds_and_has_its_shadow_price(losses):
    net, step = case("ieee30"), 1e-5
    tighter, result, looser = (
        cp.dispatch(net, losses=losses, emission_cap=0.2 + change) for change in (-step, 0, step)
    )
    assert result.feasible
    assert result.emission == pytest.approx(0.2, abs=1e-8)
    assert result.emission_price == pytest.approx(
        (tighter.cost - looser.cost) / (2 * step), rel=1e-3
    )
    assert cp.dispatch(net, losses=losses).lower_bound < result.lower_bound <= result.cost
    assert "emission_cap" in result.binding.limit.tolist()


def test_the_power_rule_bounds_apparent_power():
    net = case("ieee30_wind")
    shown = confirmed_by_runpp(net, cp.dispatch(net, branch_limit="power"), limits=False).res_line
    mva = np.maximum(
        np.hypot(shown.p_from_mw, shown.q_from_mvar), np.hypot(shown.p_to_mw, shown.q_to_mvar)
    )
    assert (
        mva / (net.line.max_i_ka * np.sqrt(3) * net.bus.vn_kv[net.line.from_bus].to_numpy())
    ).max() == pytest.approx(1.0, abs=1e-6)


def test_limits_that_are_not_enforced_are_still_listed():
    net = case("ieee30_wind_paper")
    result = cp.dispatch(net, **PAPER_MODE)
    shown = confirmed_by_runpp(net, result, limits=False)
    lines = result.violations[result.violations.et == "line"].set_index("element")
    assert result.feasible
    assert not result.violations.enforced.any()
    assert lines.value.sort_index().to_dict() == pytest.approx(
        shown.res_line.loading_percent[lambda percent: percent > 100].to_dict()
    )
    np.testing.assert_allclose(result.units.vm_pu[1:6], net.gen.vm_pu)


@pytest.mark.parametrize(
    ("name", "algorithm"),
    [("ieee30_wind", "gpsoa"), ("case118", cp.GPSOA(agents=200, iterations=8))],
)
def test_a_seed_gives_the_same_result_on_one_thread_and_two(name, algorithm):
    net = case(name)
    one, two, other = (
        cp.dispatch(net, algorithm=algorithm, refine=False, seed=seed, threads=threads)
        for seed, threads in ((5, 1), (5, 2), (6, 1))
    )
    assert one.units.equals(two.units)
    assert one.history.tolist() == two.history.tolist()
    assert one.cost != other.cost


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_each_algorithm_improves_within_the_same_budget(algorithm):
    class Counted:
        def search(self, problem, rng):
            ALGORITHMS[algorithm]().search(problem, rng)
            self.evaluations = problem.evaluations

    result = cp.dispatch(
        case("ieee30"), algorithm=(counted := Counted()), refine=False, **PAPER_MODE
    )
    assert counted.evaluations == 3000
    assert len(result.history) == 100
    assert (np.diff(result.history) <= 0).all()
    assert result.history[-1] < result.history[0]
    assert result.feasible
    assert result.cost == pytest.approx(607.3490, rel=2e-3)
    assert (
        cp.dispatch(case("ieee30"), algorithm=algorithm, refine=False, **PAPER_MODE).cost
        == result.cost
    )


def test_every_scored_candidate_is_a_load_flow_with_its_slack_within_limits():
    class Probe:
        def search(self, problem, rng):
            self.scores = problem.evaluate(rng.random((200, problem.dimension)))

    net = case("ieee30_wind_paper")
    cp.dispatch(net, algorithm=(probe := Probe()), refine=False, **PAPER_MODE)
    limits = cp.unit_table(net)
    p_mw = (
        limits.min_p_mw.to_numpy()
        + probe.scores.positions * (limits.max_p_mw - limits.min_p_mw).to_numpy()
    )
    batch = cp.BatchPowerFlow(net).solve(gen_p_mw=p_mw[:, 1:6], sgen_p_mw=p_mw[:, 6:])
    assert not probe.scores.violation.any()
    np.testing.assert_allclose(batch.ext_grid_p_mw[:, 0], p_mw[:, 0], atol=2e-6)


def test_a_distribution_net_with_two_islands_and_short_cables():
    net = case("mv_oberrhein")
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.95, 1.05]
    net.line["max_loading_percent"] = 100.0
    net.sgen[["min_p_mw", "min_q_mvar", "max_q_mvar"]] = 0.0
    net.sgen = net.sgen.assign(scaling=1.0, controllable=True, max_p_mw=2 * net.sgen.p_mw + 0.01)
    pp.create_poly_costs(net, net.sgen.index, "sgen", np.linspace(5, 15, len(net.sgen)))
    pp.create_poly_costs(net, net.ext_grid.index, "ext_grid", [10, 11])
    result = cp.dispatch(net)
    assert result.feasible
    assert result.gap < 1e-3
    confirmed_by_runpp(net, result)


def test_a_net_whose_stored_point_diverges_is_dispatched():
    net = case("case39")
    net.gen["p_mw"] = 0.0
    assert not cp.BatchPowerFlow(net).solve().converged[0]
    assert cp.dispatch(net).cost == pytest.approx(41872.30, rel=1e-6)


def test_pinned_units_stay_and_nan_in_controllable_is_pandapowers_default():
    net = ring()
    net.gen["controllable"] = [False, np.nan]
    net.sgen["controllable"] = np.nan
    with pytest.warns(cp.InputWarning, match="sgen 0: not dispatched"):
        units = cp.dispatch(net).units.set_index(["et", "element"])
    assert units.index.tolist() == [("ext_grid", 0), ("gen", 7), ("gen", 3)]
    assert units.loc[("gen", 7), ["p_mw", "vm_pu"]].tolist() == pytest.approx(
        [10 * net.gen.scaling[7], net.gen.vm_pu[7]]
    )
    assert units.vm_pu["gen", 3] != pytest.approx(net.gen.vm_pu[3])


def test_an_ext_grid_without_limits_is_unlimited():
    net = ring()
    net.ext_grid = net.ext_grid.drop(columns=["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"])
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = 40.0
    for losses in ("ac", "none"):
        result = cp.dispatch(net, losses=losses)
        assert result.units.p_mw[0] < -50
        assert result.gap < 1e-2
    assert cp.dispatch(net).cost == pytest.approx(runopp_cost(net), rel=1e-4)


def test_apply_undoes_scaling_even_of_zero():
    net = ring()
    net.gen.loc[7, "scaling"] = 0.0
    net.poly_cost.loc[1, "cp1_eur_per_mw"] = 1.0
    result = cp.dispatch(net)
    with pytest.warns(cp.InputWarning, match="gen 7 had scaling 0"):
        confirmed_by_runpp(net, result)
    assert "gen, row 7" in faults_of(result.apply, case("case9"))


def test_the_net_is_not_changed_and_the_result_does_not_follow_it():
    net = case("ieee30_wind")
    before, result = pp.to_json(net), cp.dispatch(net)
    assert pp.to_json(net) == before
    net.poly_cost["cp1_eur_per_mw"] *= 2
    assert pickle.loads(pickle.dumps(result)).units.cost.sum() == pytest.approx(669.4602, rel=1e-6)


def test_no_net_or_memory_layout_has_a_kernel_compiled_again():
    class Transposing:
        def search(self, problem, rng):
            positions = np.asfortranarray(problem.sample(6))
            plain, turned = (problem.evaluate(rows) for rows in (positions.copy(), positions))
            np.testing.assert_allclose(turned.positions[:, -1], plain.positions[:, -1])

    for net in (case("valve3"), case("zones6"), case("ieee30_wind"), ring_with(FEATURES)):
        cp.dispatch(net, algorithm=cp.GPSOA(iterations=3), refine=False)
    cp.dispatch(case("ieee30_wind"), algorithm=Transposing(), refine=False, network_limits=False)
    kernels = {
        value
        for name, module in sys.modules.copy().items()
        if name.startswith("ceed_pp.")
        for value in vars(module).values()
        if isinstance(value, Dispatcher)
    }
    assert len(kernels) > 10
    assert [kernel.__name__ for kernel in kernels if len(kernel.overloads) > 1] == []


@pytest.mark.parametrize(
    ("algorithm", "name", "given", "taken"),
    [
        ("fcpso", "clusters", 0, 1),
        ("tv-mopso", "archive_size", 1, 2),
        ("bb-mopso", "archive_size", 7.5, 7),
        ("mbfa", "chemotactic_steps", 2.5, 2),
    ],
)
def test_a_setting_that_is_no_count_is_adjusted_with_a_warning(algorithm, name, given, taken):
    def cost(value):
        optimiser = ALGORITHMS[algorithm](iterations=10, **{name: value})
        return cp.dispatch(cp.load_case("ieee30"), algorithm=optimiser, refine=False).cost

    with pytest.warns(cp.InputWarning, match=f"{name} .* {given} is taken as {taken}"):
        adjusted = cost(given)
    assert adjusted == cost(taken)
