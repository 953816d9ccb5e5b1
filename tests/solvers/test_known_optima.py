"""Optima from the literature, and from Ipopt on the same data."""

import pytest
from support import PAPER_MODE, case, confirmed_by_runpp, polynomial_cost

import ceed_pp as cp

PRICE_PENALTY = 5928.7134
NONE, KRON = {"losses": "none"}, {"losses": "kron"}
# case, options, least cost, least emission, (cost, emission) at the least combined objective
THIRTY_BUS = [
    ("ieee30", NONE, 600.1114, 0.194203, None),
    ("ieee30", KRON, 605.9984, 0.194179, None),
    ("ieee30", PAPER_MODE, 607.3490, 0.194181, (630.9455, 0.195207)),
    ("ieee30", {}, 610.9806, 0.194175, (629.6836, 0.195233)),
    ("ieee30_wind", NONE, 655.9237, None, None),
    ("ieee30_wind", PAPER_MODE, 666.3345, 0.194181, (690.3791, 0.196510)),
    ("ieee30_wind", {}, 669.4602, 0.194175, (689.3158, 0.196543)),
    ("ieee30_wind_paper", NONE, 286.5323, None, None),
    ("ieee30_wind_paper", PAPER_MODE, 357.5346, 0.194181, (377.7904, 0.210013)),
    ("ieee30_wind_paper", {}, 511.0242, 0.194175, (528.9012, 0.197672)),
]
PANDAPOWER = {
    "case5": 17454.06,
    "case6ww": 3134.348,
    "case9": 5311.912,
    "case14": 8081.526,
    "case24_ieee_rts": 63425.29,
    "case30": 578.4859,
    "case_ieee30": 8999.961,
    "case39": 41872.30,
    "case118": 129704.74,
}
NON_CONVEX = [
    ("valve3", None, 8234.0717),
    ("valve13", None, 17963.829),
    ("valve13", 2520, 24169.918),
    ("valve40", None, 121412.5355),
    ("ceed10", None, 111497.63),
    ("zones6", None, 15449.8995),
    ("zones15", None, 32704.4501),
]


@pytest.mark.parametrize(("name", "options", "cost", "emission", "combined"), THIRTY_BUS)
def test_thirty_bus_optima(name, options, cost, emission, combined):
    net = case(name)
    cheapest = cp.dispatch(net, **options)
    assert cheapest.feasible
    assert cheapest.cost == pytest.approx(cost, rel=1e-5)
    assert cheapest.lower_bound <= cheapest.cost <= cheapest.swarm_cost
    if "losses" not in options:
        shown = confirmed_by_runpp(net, cheapest, limits=not options)
        assert cheapest.loss_mw == pytest.approx(
            shown.res_line.pl_mw.sum() + shown.res_trafo.pl_mw.sum(), abs=1e-6
        )
        wind_cost = cheapest.wind[["direct_cost", "shortfall_cost", "surplus_cost"]].sum().sum()
        assert cheapest.cost == pytest.approx(polynomial_cost(shown) + wind_cost, abs=1e-5)
    if emission:
        assert cp.dispatch(net, "emission", **options).emission == pytest.approx(emission, rel=1e-5)
    if combined:
        result = cp.dispatch(net, "combined", **options)
        assert (result.cost, result.emission) == pytest.approx(combined, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "cost"),
    [("ieee30", 607.3490), ("ieee30_wind", 666.3345), ("ieee30_wind_paper", 357.5346)],
)
def test_the_swarm_alone_reaches_the_optimum_on_each_of_30_seeds(name, cost):
    net = case(name)
    results = [cp.dispatch(net, refine=False, seed=seed, **PAPER_MODE) for seed in range(30)]
    assert all(result.feasible for result in results)
    assert [result.cost for result in results] == pytest.approx([cost] * 30, rel=1e-4)


@pytest.mark.parametrize("name", PANDAPOWER)
def test_pandapowers_nets(name):
    net = case(name)
    result = cp.dispatch(net)
    assert result.feasible
    assert result.cost == pytest.approx(PANDAPOWER[name], rel=1e-5)
    assert polynomial_cost(confirmed_by_runpp(net, result)) == pytest.approx(result.cost)


@pytest.mark.parametrize(("name", "demand_mw", "cost"), NON_CONVEX)
def test_non_convex_systems(name, demand_mw, cost):
    net = cp.load_case(name, demand_mw=demand_mw)
    for seed in (0, 1):
        result = cp.dispatch(net, seed=seed)
        assert result.feasible
        assert result.cost == pytest.approx(cost, rel=1e-6)
        assert result.units.p_mw.sum() == pytest.approx(
            net.load.p_mw.sum() + result.loss_mw, abs=1e-6
        )
    assert cost * (1 - 1e-3) <= result.lower_bound <= result.cost


@pytest.mark.parametrize(("name", "emission"), [("valve40", 178295.72), ("ceed10", 1.783636)])
def test_least_emission_of_non_convex_systems(name, emission):
    result = cp.dispatch(case(name), "emission")
    assert result.emission == pytest.approx(emission, rel=1e-6)
    assert result.gap < 1e-5


def test_the_bound_does_not_depend_on_the_way_to_the_optimum():
    bounds = [cp.dispatch(case("ieee30_wind"), seed=seed).lower_bound for seed in range(4)]
    assert max(bounds) / min(bounds) < 1 + 1e-5
