"""The swarm on real limits, nets with several optima, and the semidefinite bound."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from support import SEEDS, case, case9mod, confirmed_by_runpp, polynomial_cost, ring_with, wb5

import ceed_pp as cp
from ceed_pp.io.catalogue import NETWORKS


@pytest.mark.parametrize("name", ["case24_ieee_rts", "case39", "case118"])
def test_the_swarm_alone_keeps_all_limits_near_the_optimum(name):
    net = case(name)
    alone = cp.dispatch(net, refine=False, seed=3)
    assert alone.feasible
    assert polynomial_cost(confirmed_by_runpp(net, alone)) < 1.01 * cp.dispatch(net).cost


def test_a_users_optimiser_gains_from_the_repair():
    class RandomSteps:
        def search(self, problem, rng):
            problem.evaluate(problem.sample(30))
            for _ in range(30):
                problem.evaluate(
                    problem.best_position + rng.normal(0, 0.2, (30, problem.dimension))
                )

    net = case("case118")
    result = cp.dispatch(net, algorithm=RandomSteps(), refine=False)
    assert polynomial_cost(confirmed_by_runpp(net, result)) < 1.02 * 129704.74


@pytest.mark.parametrize(
    ("net", "published"), [(wb5, [946.5835, 1082.33]), (case9mod, [3087.8422, 3398.03, 4246.49])]
)
def test_every_seed_finds_the_best_of_several_optima(net, published):
    results = [cp.dispatch(net(), seed=seed) for seed in range(8)]
    assert [result.cost for result in results] == pytest.approx([published[0]] * 8, rel=1e-6)
    confirmed_by_runpp(net(), results[0])
    listed = max(results, key=lambda result: len(result.optima))
    assert listed.optima.cost[: len(published)].tolist() == pytest.approx(published, rel=1e-5)
    assert "Local optima found" in repr(listed)


def test_a_poor_start_does_not_make_a_small_net_infeasible():
    net = case9mod(0.55)
    assert all(cp.dispatch(net, seed=seed).feasible for seed in range(30))


def test_the_semidefinite_bound_proves_what_the_cones_cannot():
    result = cp.dispatch(case("ieee30_wind"))
    assert result.bound_reason == "semidefinite relaxation"
    assert result.proven_optimal
    assert "proven optimal to within 0.01 %" in repr(result)
    unproven = cp.dispatch(case9mod())
    assert not unproven.proven_optimal
    assert "proven" not in repr(unproven)


@settings(max_examples=12)
@given(SEEDS)
def test_no_bound_lies_above_a_feasible_cost(seed):
    """The bound is asked of a poor answer, so that it cannot lean on the optimum."""
    rng = np.random.default_rng(seed)
    net = ring_with(rng.choice(["phase shifter", "impedance", "shunt", "trafo3w"], 2), seed)
    net.line["max_i_ka"] = rng.uniform(0.12, 0.4, len(net.line))
    net.gen["min_q_mvar"] = rng.uniform(-10, 5)
    net.poly_cost["cp1_eur_per_mw"] = rng.uniform(5, 60, len(net.poly_cost))
    poor = cp.dispatch(net, refine=False, algorithm=cp.GPSOA(agents=8, iterations=4))
    if poor.feasible:
        best = polynomial_cost(confirmed_by_runpp(net, cp.dispatch(net)))
        assert 0.5 * best < poor.lower_bound <= best * (1 + 1e-8)


def test_the_papers_own_dispatch_is_short_of_the_load():
    printed = pd.read_csv(NETWORKS / "paper_table3.csv", index_col="label")
    audit = cp.evaluate(case("ieee30"), printed.filter(regex=r"G\d"), network_limits=False).table
    np.testing.assert_allclose(audit.cost[:5], printed.claimed_cost[:5], rtol=2e-4)
    assert audit.balance_error_mw["GPSOA"] == pytest.approx(-1.96, abs=0.01)
