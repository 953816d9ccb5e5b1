import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import integrate, stats
from support import SEEDS, case

import ceed_pp as cp
from ceed_pp.errors import Faults
from ceed_pp.network.columns import WIND
from ceed_pp.network.curves import CURVATURE, SLOPE, VALUE, curve_terms
from ceed_pp.network.reading import read_system


def wind_cost_by_quadrature(farm, p_mw):
    rated_mw, scale, shape, cut_in, rated_speed, cut_out, direct, shortfall, surplus = farm
    speed = stats.weibull_min(shape, scale=scale)

    def cost_at(available_mw):
        return shortfall * max(p_mw - available_mw, 0) + surplus * max(available_mw - p_mw, 0)

    def on_the_ramp(chance):
        return cost_at(rated_mw * (speed.ppf(chance) - cut_in) / (rated_speed - cut_in))

    chances = speed.cdf(
        [cut_in, cut_in + (rated_speed - cut_in) * np.clip(p_mw / rated_mw, 0, 1), rated_speed]
    )
    ramp = sum(
        integrate.quad(on_the_ramp, *chances[part : part + 2], epsabs=1e-11, epsrel=1e-13)[0]
        for part in (0, 1)
    )
    calm_or_storm = speed.cdf(cut_in) + speed.sf(cut_out)
    full = speed.sf(rated_speed) - speed.sf(cut_out)
    return direct * p_mw + ramp + calm_or_storm * cost_at(0) + full * cost_at(rated_mw)


def curves_of(net):
    return read_system(net, Faults())[0].units.curves


@given(SEEDS, st.sampled_from([0.0, 1.0, 0.01, 0.37, 0.9, 1.2, -0.1]))
def test_wind_cost_matches_quadrature(seed, share):
    rng, net = np.random.default_rng(seed), case("valve3")
    farm = [
        rng.uniform(5, 200),
        rng.uniform(7, 15),
        rng.uniform(1, 3),
        rng.choice([0, 3, 5]),
        rng.uniform(10, 16),
        rng.uniform(20, 45),
        *rng.uniform(0, 3, 3),
    ]
    cp.create_wind_farm(net, 0, **dict(zip(WIND, farm, strict=True)))
    expected = wind_cost_by_quadrature(farm, share * farm[0])
    assert curve_terms(curves_of(net), 3, share * farm[0])[0, VALUE] == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.parametrize(("p_mw", "cost"), [(0, 45.99309), (20, 69.275303), (80, 276.01382)])
def test_wind_cost_of_the_bundled_farm(p_mw, cost):
    assert curve_terms(curves_of(case("ieee30_wind")), 6, p_mw)[0, VALUE] == pytest.approx(
        cost, abs=1e-5
    )


def test_a_farm_that_never_sees_wind_is_all_shortfall():
    net = case("ieee30_wind")
    net.sgen[["weibull_scale_m_per_s", "weibull_shape"]] = [0.2, 12.0]
    assert curve_terms(curves_of(net), 6, 50.0)[0].tolist() == pytest.approx(
        [50 * (1.6 + 3), 1.6 + 3, 0]
    )


@given(st.integers(0, 7), st.floats(6, 49))
def test_derivatives_match_differences(unit, p_mw):
    curves, step = curves_of(case("ieee30_valve_wind")), 1e-4
    below, here, above = curve_terms(curves, unit, p_mw + step * np.array([-1, 0, 1]), inside=p_mw)
    np.testing.assert_allclose(
        (above - below)[:, [VALUE, SLOPE]] / (2 * step),
        here[:, [SLOPE, CURVATURE]],
        rtol=1e-6,
        atol=1e-9,
    )


def test_price_penalty_factor():
    result = cp.dispatch(case("ieee30"), "combined", losses="none")
    assert result.price_penalty_factor == pytest.approx(5928.7134, abs=1e-4)
    assert result.objective == pytest.approx(result.cost + 5928.7134 * result.emission)
