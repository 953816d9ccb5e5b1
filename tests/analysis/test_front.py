import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from pymoo.indicators.hv import HV
from scipy import optimize
from scipy.spatial import distance_matrix
from support import SEEDS, case, confirmed_by_runpp, faults_of

import ceed_pp as cp


def test_the_front_of_ieee30_wind():
    net = case("ieee30_wind")
    front = cp.pareto(net, sweep="weights")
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
    front = cp.pareto(net, losses="none", sweep="weights", points=5)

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
    assert len(cp.pareto(net, sweep="weights", points=6).points) == 2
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


def linear_units(seed):
    """A net on one bus, and by objective the units' slopes."""
    rng = np.random.default_rng(seed)
    slopes = pd.DataFrame(rng.uniform(0.1, 1, (8, 4)), columns=["cost", "emission", "nox", "so2"])
    columns = ["cp1_eur_per_mw", "em1_t_per_mwh", "nox_em1_t_per_mwh", "so2_em1_t_per_mwh"]
    slopes.iloc[:4] *= 1 - 0.95 * np.eye(4)  # so that the objectives conflict
    table = slopes.set_axis(columns, axis=1).assign(min_p_mw=0.0, max_p_mw=60.0)
    return cp.load_case(table, demand_mw=100), slopes


def assert_undominated(front, slopes):
    """No dispatch is as good in all objectives and better in their sum."""
    slopes = slopes[list(front.objectives)].to_numpy().T
    for goals in front.points[list(front.objectives)].to_numpy():
        best = optimize.linprog(slopes.sum(axis=0), slopes, goals + 1e-9, [[1] * 8], 100, (0, 60))
        assert best.fun == pytest.approx(goals.sum(), rel=1e-3)


def scaled(front):
    goals = front.points[list(front.objectives)].to_numpy()
    return goals / np.ptp(goals, axis=0)


def gaps_of(front):
    """As shares of the length of a front of two objectives."""
    gaps = np.linalg.norm(np.diff(scaled(front), axis=0), axis=1)
    return gaps / gaps.sum()


@settings(max_examples=4)
@given(SEEDS)
def test_the_default_keeps_the_weighted_points_and_closes_their_gaps(seed):
    net, slopes = linear_units(seed)
    net.gen[["nox_em1_t_per_mwh", "so2_em1_t_per_mwh"]] = 0.0
    net.ext_grid[["nox_em1_t_per_mwh", "so2_em1_t_per_mwh"]] = 0.0
    weighted, front = cp.pareto(net, sweep="weights", points=7), cp.pareto(net, points=7)
    assert gaps_of(weighted).max() > 0.1 >= gaps_of(front).max()
    assert set(weighted.points.cost) <= set(front.points.cost)
    assert front.remarks == ()
    assert_undominated(front, slopes)


@pytest.mark.parametrize(("count", "points"), [(2, 12), (3, 25), (4, 30)])
def test_an_even_front_has_exactly_its_points_and_reaches_each_end(count, points):
    net, slopes = linear_units(count)
    names = list(slopes.columns[:count])
    front = cp.pareto(net, objectives=names, sweep="even", points=points)
    assert len(front.points) == points
    assert_undominated(front, slopes)
    ends = np.sort(slopes[names], axis=0)[:2].T @ [60, 40]
    assert front.points[names].min().tolist() == pytest.approx(ends, rel=1e-4)
    nearest = np.sort(distance_matrix(scaled(front), scaled(front)), axis=1)[:, 1]
    assert nearest.max() < (1.3 if count == 2 else 5) * nearest.min()

    goals, corner = front.points[names].to_numpy(), np.array(front.reference_point)
    draws = np.random.default_rng(0).uniform(ends, corner, (20_000, 1, count))
    share = (goals <= draws).all(axis=2).any(axis=1).mean()
    assert front.hypervolume == pytest.approx(share * np.prod(corner - ends), rel=0.03)


def test_a_front_of_network_quantities_and_an_own_one(tmp_path):
    net = case("case9")
    worst = cp.Quantity("<b>worst</b> $line", lambda batch: batch.line_loading_percent.max(axis=1))
    front = cp.pareto(net, objectives=["cost", "loss", worst], sweep="even", points=8)
    assert len(front.points) == 8
    for point, result in zip(front.points.to_dict("records"), front.results, strict=True):
        lines = confirmed_by_runpp(net, result).res_line
        assert (point["loss"], point[worst.name]) == pytest.approx(
            (lines.pl_mw.sum(), lines.loading_percent.max())
        )
    cp.write_report(front, tmp_path / "front.html")
    page = (tmp_path / "front.html").read_text()
    assert "&lt;b&gt;worst" in page
    assert "<b>worst" not in page


def three_fuels(**more):
    units = {"min_p_mw": 0, "max_p_mw": 100, "fuel": ["coal", "gas", "wind"]}
    units |= {"cp1_eur_per_mw": [10, 25, 45], "em1_t_per_mwh": [1, 0.4, 0]}
    return cp.load_case(pd.DataFrame(units | more), demand_mw=100)


def test_the_cost_per_tonne_avoided_and_the_fuel_mix():
    """Gas replaces coal at 15 / 0.6 per tonne, and then wind replaces gas at 20 / 0.4."""
    front = cp.pareto(three_fuels())
    steps = front.abatement
    np.testing.assert_allclose(
        steps.marginal_cost_per_t, np.where(steps.avoided_t_per_h < 60.001, 25, 50), rtol=1e-4
    )
    assert steps.mean_cost_per_t.iloc[-1] == pytest.approx(35)
    assert front.fuel_mix.idxmax().to_dict() == {
        "least cost": "coal",
        "least emission": "wind",
        "compromise": "gas",
    }
    assert front.fuel_mix.max().tolist() == pytest.approx([100] * 3, abs=1e-3)
    assert "Cost per tonne avoided" in repr(front)


def test_a_tonne_avoided_is_not_charged_with_the_other_objectives():
    net, slopes = linear_units(3)
    names = list(slopes.columns[:3])
    front = cp.pareto(net, objectives=names, sweep="even", points=25)
    assert len(front.abatement) > 2
    for pollutant, steps in front.abatement.groupby("pollutant"):
        assert steps.marginal_cost_per_t.is_monotonic_increasing
        for _, point in front.points.loc[steps.point].iterrows():
            cap = [slopes[pollutant]], point[pollutant] + 1e-6
            least = optimize.linprog(slopes.cost, *cap, [[1] * 8], 100, (0, 60)).fun
            assert point.cost - least < 0.05 * np.ptp(front.points.cost)


def test_a_carbon_price_moves_the_fronts_beginning():
    front = cp.pareto(three_fuels(), carbon_price=30)
    assert front.fuel_mix["least cost"].idxmax() == "gas"
    assert "carbon charge" in front.remarks[-1]


@pytest.mark.parametrize("sweep", ["adaptive", "even", "weights", "caps"])
def test_a_single_point_says_why(sweep):
    front = cp.pareto(three_fuels(em1_t_per_mwh=[0.1, 0.4, 1]), sweep=sweep, points=4)
    assert len(front.points) == 1
    assert "the objectives do not conflict" in repr(front)


def test_a_gap_that_no_dispatch_fills_is_named():
    units = {"min_p_mw": 0, "max_p_mw": 100, "cp1_eur_per_mw": [10, 20], "em1_t_per_mwh": [1, 0]}
    net = cp.load_case(pd.DataFrame(units), demand_mw=100)
    cp.create_prohibited_zone(net, 0, "gen", from_mw=30, to_mw=70)
    front = cp.pareto(net, points=3)
    assert np.sort(gaps_of(front))[-2] <= 0.1
    assert 0.4 - 1e-6 < gaps_of(front).max() < 0.45
    assert "prohibited zones" in front.remarks[0]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"objectives": ["cost"]}, "two to four"),
        ({"objective": "loss"}, "objectives=['cost', 'loss']"),
        ({"objectives": ["cost", "cost"]}, "different"),
        ({"objectives": ["cost", "emission", "loss", "l_index", "redispatch"]}, "two to four"),
        ({"objectives": ["cost", "nox"]}, "option objectives: 'nox' is unknown"),
        ({"objectives": ["cost", "loss"], "carbon_price": 30}, "Add 'emission'"),
        ({"objectives": ["cost", "loss", "emission"], "sweep": "caps"}, "for two objectives"),
        ({"objectives": ["cost", "loss", "emission"], "points": 2}, "option points"),
    ],
)
def test_fronts_that_are_refused(options, said):
    assert said in faults_of(cp.pareto, case("ieee30"), **options)
