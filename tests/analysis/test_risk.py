import copy

import pytest
from scipy import stats
from support import case, faults_of, runpp

import ceed_pp as cp


@pytest.fixture(scope="module")
def dispatched():
    net = case("ieee30_wind")
    return net, cp.dispatch(net)


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_sampled_deviations_agree_with_the_closed_form(dispatched, correlation):
    farms = cp.wind_risk(*dispatched, samples=40_000, correlation=correlation).farms
    for side in ("shortfall", "surplus"):
        assert (
            abs(farms[f"{side}_mw"] - dispatched[1].wind[f"{side}_mw"])
            < 4 * farms[f"{side}_error_mw"]
        ).all()
        assert (farms[f"{side}_error_mw"] < 0.1).all()


def test_correlation_widens_the_spread_and_the_reserve(dispatched):
    opposed, apart, together = (
        cp.wind_risk(*dispatched, samples=10_000, correlation=correlation)
        for correlation in (-0.9, 0, [[1, 1], [1, 1]])
    )
    assert (
        opposed.spread["std"]["wind_mw"]
        < apart.spread["std"]["wind_mw"]
        < together.spread["std"]["wind_mw"]
    )
    assert opposed.reserve_up_mw < apart.reserve_up_mw < together.reserve_up_mw


def test_one_farm_against_runpp_at_its_quantiles():
    net = case("ieee30_wind")
    net.sgen = net.sgen.drop(1)
    result = cp.dispatch(net)
    risk = cp.wind_risk(net, result, samples=100_000, balancing="slack", confidence=0.8)
    result.apply(net)
    speed = stats.weibull_min(2, scale=9)

    def flow_at(wind_mw):
        net.sgen["p_mw"] = wind_mw
        return runpp(copy.deepcopy(net))

    low_mw = 80 * (speed.ppf(0.2 - speed.sf(25)) - 3) / 13
    assert risk.reserve_up_mw == pytest.approx(
        flow_at(low_mw).res_ext_grid.p_mw[0] - result.units.p_mw[0], abs=0.3
    )
    chance = risk.breaches.set_index(["et", "element", "limit"]).probability[
        "line", 26, "max_loading_percent"
    ]
    edge_mw = 80 * (speed.isf(chance + speed.sf(25)) - 3) / 13
    assert flow_at(edge_mw).res_line.loading_percent[26] == pytest.approx(100, abs=2)


def test_headroom_spares_the_slack_and_curtailment_caps_the_wind(dispatched):
    def slack_breaches(**options):
        return (
            cp.wind_risk(*dispatched, samples=5000, **options)
            .breaches.query("et == 'ext_grid' and limit == 'min_p_mw'")
            .probability.sum()
        )

    assert slack_breaches() < 0.01 < 0.4 < slack_breaches(balancing="slack")
    curtailed = cp.wind_risk(*dispatched, samples=5000, curtail=True)
    assert curtailed.spread["max"]["wind_mw"] == pytest.approx(dispatched[1].wind.p_mw.sum())


def test_bad_risk_options(dispatched):
    assert "option correlation" in faults_of(cp.wind_risk, *dispatched, correlation=1.5)
    assert "option balancing" in faults_of(cp.wind_risk, *dispatched, balancing="agc")
    assert "wind farm" in faults_of(cp.wind_risk, case("ieee30"), dispatched[1])
