import numpy as np
import pandas as pd
import pytest
from pymoo.indicators.hv import HV
from scipy import optimize
from support import case, confirmed_by_runpp, faults_of

import ceed_pp as cp


def test_the_front_of_ieee30_wind():
    net = case("ieee30_wind")
    front = cp.pareto(net)
    points = front.points
    assert len(points) == 31
    assert points.cost.is_monotonic_increasing
    assert points.emission.is_monotonic_decreasing
    assert (points.cost.min(), points.emission.min()) == pytest.approx(
        (669.4602, 0.194175), rel=1e-5
    )
    weighted = np.outer(points.weight, points.cost) + np.outer(
        1 - points.weight, front.price_penalty_factor * points.emission
    )
    np.testing.assert_allclose(weighted.diagonal(), weighted.min(axis=1), rtol=1e-9)
    assert front.hypervolume == pytest.approx(
        HV(ref_point=np.array(front.reference_point))(points[["cost", "emission"]].to_numpy())
    )
    confirmed_by_runpp(net, front.results[7])


def test_the_compromise_of_a_front_that_is_known_in_closed_form():
    """With x MW from A, the cost is 1000 - x and the emission x^2 / 100.

    The memberships x/100 and 1 - (x/100)^2 have their largest mean, 0.625, at x = 50.
    """
    units = {"min_p_mw": 0, "max_p_mw": 100, "cp1_eur_per_mw": [9, 10], "em2_t_per_mw2h": [0.01, 0]}
    front = cp.pareto(cp.load_case(pd.DataFrame(units), demand_mw=100), sweep="caps", points=5)
    assert (front.compromise.cost, front.msd) == pytest.approx((950, 0.625), rel=1e-3)


def test_lossless_points_are_those_of_an_independent_solver():
    net = case("ieee30")
    units = cp.unit_table(net)
    front = cp.pareto(net, losses="none", points=5)

    def weighted(p_mw, weight):
        cost = units.cp0_eur + units.cp1_eur_per_mw * p_mw + units.cp2_eur_per_mw2 * p_mw**2
        emission = (
            units.em0_t_per_h
            + units.em1_t_per_mwh * p_mw
            + units.em2_t_per_mw2h * p_mw**2
            + units.em_exp_t_per_h * np.exp(units.em_exp_per_mw * p_mw)
        )
        return (weight * cost + (1 - weight) * 5928.7134 * emission).sum()

    for weight, result in zip(front.points.weight, front.results, strict=True):
        balance = optimize.LinearConstraint(np.ones(6), 283.4, 283.4)
        found = optimize.minimize(
            weighted,
            np.full(6, 283.4 / 6),
            (weight,),
            "SLSQP",
            bounds=units[["min_p_mw", "max_p_mw"]].to_numpy(),
            constraints=balance,
            tol=1e-10,
        )
        assert weighted(result.units.p_mw, weight) == pytest.approx(found.fun, rel=1e-7)


def test_caps_find_the_points_that_weights_miss():
    """Concave costs and linear emission make a front that bulges away from every weight."""
    table = pd.DataFrame(
        {
            "min_p_mw": 0.0,
            "max_p_mw": 100.0,
            "cp1_eur_per_mw": [10.0, 20.0],
            "cp2_eur_per_mw2": -0.02,
            "em1_t_per_mwh": [1.0, 0.2],
        }
    )
    net = cp.load_case(table, demand_mw=100)
    assert len(cp.pareto(net, points=6).points) == 2
    points = cp.pareto(net, sweep="caps", points=6).points
    dirty_mw = np.linspace(100, 0, 6)
    np.testing.assert_allclose(points.emission, 20 + 0.8 * dirty_mw, atol=1e-5)
    np.testing.assert_allclose(
        points.cost, 2000 - 10 * dirty_mw - 0.02 * (dirty_mw**2 + (100 - dirty_mw) ** 2), atol=1e-4
    )


def test_a_front_needs_emission_data_and_a_feasible_point():
    assert "create_emission_curve" in faults_of(cp.pareto, case("case9"))
    assert "option objective" in faults_of(cp.pareto, case("ieee30"), objective="cost")
    front = cp.pareto(cp.load_case("ceed10", demand_mw=9000), points=2)
    assert not front.feasible
    assert front.points.empty
    assert "capacity" in front.compromise.causes[0]
    assert front.to_dict()["feasible"] is False
