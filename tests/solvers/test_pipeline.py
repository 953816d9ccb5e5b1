"""One way to every result: why a search ended, Ctrl-C, bounds, and one period as a dispatch."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import case, confirmed_by_runpp, confirmed_schedule, keeps_limits, wb5, without

import ceed_pp as cp
from ceed_pp.solvers.local import solve
from ceed_pp.solvers.relaxations import piecewise_milp

TWO_HOURS = pd.DataFrame({"load_scale": [0.9, 1.0]})


@pytest.fixture
def ctrl_c_at_solve(monkeypatch):
    """Presses Ctrl-C at the start of the local solve with this number."""

    def arm(number):
        calls, minimise = [], solve.minimise

        def counted(*arguments):
            if calls.append(1) or len(calls) == number:
                raise KeyboardInterrupt
            return minimise(*arguments)

        monkeypatch.setattr(solve, "minimise", counted)

    return arm


@pytest.mark.parametrize(
    ("name", "options"),
    [("valve13", {}), ("wb5", {}), ("ieee30_controls", {"controls": ["taps", "shunts"]})],
)
def test_a_schedule_of_one_period_is_the_dispatch(name, options):
    net = wb5() if name == "wb5" else case(name)
    result = cp.dispatch(net, **options)
    (period,) = cp.schedule(net, pd.DataFrame({"load_scale": [1.0]}), **options).periods
    assert period.cost == pytest.approx(result.cost, rel=1e-9)
    for table in ("buses", "branches", "binding", "controls", "violations"):
        pd.testing.assert_frame_equal(getattr(period, table), getattr(result, table), atol=1e-5)


def test_each_result_says_why_its_search_ended(tmp_path):
    net = case("ieee30")
    results = {
        "converged": cp.dispatch(net),
        "iteration limit": cp.dispatch(net, refine=False),
        "no feasible answer found": cp.dispatch(net, emission_cap=0.1),
        "not searched": cp.evaluate(net),
    }
    for reason, result in results.items():
        result.save(tmp_path / "result.json")
        assert result.stop_reason == cp.load_result(tmp_path / "result.json").stop_reason == reason
    assert cp.pareto(net, points=2).stop_reason == "converged"
    rows = cp.study(net, pd.DataFrame({"load_scale": [1.0, 3.0]})).results
    assert rows.stop_reason.tolist() == ["", "no feasible answer found"]
    assert cp.schedule(case("ded5"), time_limit_s=0.001).stop_reason == "time limit"


def test_out_of_time_a_commitment_still_keeps_the_minimum_times():
    net = case("uc10")
    net.gen.loc[net.gen.name == "G3", "initial_state_h"] = -1.0
    day = cp.schedule(net, commit=True, time_limit_s=1e-6)
    assert day.stop_reason == "time limit"
    assert "time_limit_s" in repr(day)
    confirmed_schedule(net, day, periods=[], reserve_mw=net.ceed_profile.reserve_mw)


def test_ctrl_c_in_the_swarm_gives_its_best_so_far():
    class Impatient:
        def search(self, problem, rng):
            self.least = problem.evaluate(problem.sample(20)).objective.min()
            raise KeyboardInterrupt

    with pytest.warns(cp.InputWarning, match="Ctrl-C"):
        result = cp.dispatch(case("valve13"), algorithm=(optimiser := Impatient()))
    assert (result.interrupted, result.feasible) == (True, True)
    assert result.cost == pytest.approx(optimiser.least)
    assert repr(result).startswith("INTERRUPTED")


@pytest.mark.filterwarnings("ignore:Ctrl-C")
@pytest.mark.parametrize("is_schedule", [False, True])
@pytest.mark.parametrize("number", [3, 4])
def test_after_ctrl_c_the_verdict_on_outages_is_that_of_runpp(number, is_schedule, ctrl_c_at_solve):
    net = case("ieee30_wind")
    ctrl_c_at_solve(number)
    if is_schedule:
        result = cp.schedule(net, TWO_HOURS, outages="all")
        (point := result.periods[1]).apply(net)
    else:
        net = confirmed_by_runpp(net, point := (result := cp.dispatch(net, outages="all")))
    assert result.interrupted
    required = point.outages.query("required")
    keeps = [
        keeps_limits(without(net, [key])) for key in zip(required.et, required.element, strict=True)
    ]
    assert (required.verdict == "secure").tolist() == keeps
    assert point.feasible == all(keeps)


def test_ctrl_c_keeps_a_fronts_points_and_ends_other_loops(ctrl_c_at_solve):
    ctrl_c_at_solve(3)
    with pytest.warns(cp.InputWarning, match="Ctrl-C"):
        front = cp.pareto(case("ieee30"), losses="none")
    assert (front.stop_reason, len(front.swept)) == ("interrupted", 3)
    for call in (cp.compare_losses, cp.study):
        ctrl_c_at_solve(1)
        with pytest.raises(KeyboardInterrupt):
            call(case("ieee30"))


def test_ctrl_c_before_any_answer_is_raised(ctrl_c_at_solve):
    ctrl_c_at_solve(1)
    with pytest.raises(KeyboardInterrupt):
        cp.schedule(case("ieee30_day"))


def test_a_bound_above_the_answer_is_dropped_with_its_reason(monkeypatch):
    monkeypatch.setattr(piecewise_milp, "mixed_integer_bound", lambda *given: given[3] * 1.0000005)
    for result in (cp.dispatch(case("valve3")), cp.schedule(case("valve3"), TWO_HOURS)):
        assert (result.lower_bound, result.gap) == (None, None)
        assert "above this feasible answer" in result.bound_reason


@pytest.mark.parametrize("supplier", ["ward", "shunt", "line", None])
def test_a_commitment_has_a_bound_only_where_the_loss_cannot_be_negative(supplier):
    net = case("case9")
    if supplier == "ward":
        pp.create_ward(net, 4, ps_mw=0, qs_mvar=0, pz_mw=-10, qz_mvar=0)
    elif supplier == "shunt":
        pp.create_shunt(net, 4, 0.0, p_mw=-0.01)
    elif supplier == "line":
        net.line.loc[1, "r_ohm_per_km"] *= -0.1
    day = cp.schedule(net, TWO_HOURS, commit=True)
    assert ("loss may be negative" in day.bound_reason) == bool(supplier)
    assert day.gap is None if supplier else 0 < day.gap < 0.05


@pytest.mark.parametrize("has_zone", [False, True])
def test_a_secure_schedules_prices_are_the_cost_of_one_more_mwh(has_zone):
    net = case("ieee30_wind")
    if has_zone:
        net.gen.loc[0, ["zone1_from_mw", "zone1_to_mw"]] = 21.0, 22.0
    load = net.load.index[net.load.bus == 29][0]
    days = [
        cp.schedule(
            net,
            TWO_HOURS.assign(**{f"load.{load}.p_mw": [9.0, 10.6 + step_mw], "duration_h": 0.5}),
            outages="all",
        )
        for step_mw in (-0.05, 0.0, 0.05)
    ]
    slope = (days[2].cost - days[0].cost) / 0.05
    assert days[1].prices.at[1, 29] == pytest.approx(slope, abs=0.01)
    assert days[1].periods[1].buses.price_per_mwh[29] == days[1].prices.at[1, 29]


def test_the_risk_holds_in_each_period_of_a_schedule():
    net, profile = case("ieee30_day"), case("ieee30_day").ceed_profile[8:11]
    day = cp.schedule(net, profile, risk=cp.RiskLimit(0.2, curtail=True))
    assert day.cost > cp.schedule(net, profile).cost
    confirmed_schedule(net, day)
    assert all(
        0 < period.risk["probability"] < period.risk["high"] <= 0.2 for period in day.periods
    )


def test_a_period_whose_risk_is_out_of_reach_is_named_and_the_others_keep_theirs():
    profile = pd.DataFrame({"load_scale": [0.9, 1.0], "W26.weibull_scale_m_per_s": [1.0, 15.0]})
    profile["W30.weibull_scale_m_per_s"] = profile["W26.weibull_scale_m_per_s"]
    day = cp.schedule(case("ieee30_wind"), profile, risk=0.3)
    assert day.table.feasible.tolist() == [True, False]
    assert day.violations[["period", "limit"]].to_numpy().tolist() == [[1, "risk"]]
    assert day.causes[0].startswith("Period 1, no dispatch was found with a risk")


def test_uncoupled_periods_reach_the_steps_of_their_own_dispatches():
    net, controls = case("ieee30_controls"), ["taps", "shunts"]
    day = cp.schedule(net, TWO_HOURS, controls=controls)
    alone = cp.study(net, TWO_HOURS, controls=controls).results.cost
    np.testing.assert_allclose(day.table.cost, alone, rtol=1e-5)
    assert day.cost < cp.schedule(net, TWO_HOURS).cost - 0.1
    for solved, period in zip(confirmed_schedule(net, day), day.periods, strict=True):
        taps = period.controls.query("et == 'trafo'")
        assert solved.trafo.tap_pos[taps.element].tolist() == taps.value.tolist()
        assert (period.controls.value % 1 == 0).all()
