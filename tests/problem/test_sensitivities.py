"""Slopes from the Jacobian's factors, against central differences of whole load flows."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from support import FEATURE_SETS, SEEDS, add_capability_curve, horizon_of, ring_with, runpp

import ceed_pp as cp
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.repair import space_of
from ceed_pp.problem.rules.outages import Outages
from ceed_pp.problem.rules.scenarios import ScenarioRule
from ceed_pp.problem.sensitivities import delivery_factors, set_points_of, slopes_at

pytestmark = pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
STEP = 1e-4  # of a set point's range


def stocked(features, seed):
    """Every kind of entry that a state can have."""
    net, rng = ring_with(features, seed), np.random.default_rng(seed)
    net.line[["min_angle_degree", "max_angle_degree"]] = -30.0, 30.0
    net.gen["em1_t_per_mwh"], net.gen["em2_t_per_mw2h"] = 0.5, 0.002
    net.poly_cost["cq2_eur_per_mvar2"] = 0.01
    net.dcline["max_p_mw"] = 30.0
    add_capability_curve(net, "gen", 3, [[0, -50, 60], [90, -20, 30]])
    cp.create_wind_farm(net, net.bus.index[1], rated_p_mw=rng.uniform(10, 30))
    return net


def planned(problem):
    """(set points, a state inside their ranges, its load flow)."""
    set_points, state = set_points_of(problem, space_of(problem)), problem.stored_state.copy()
    is_output = set_points.column < problem.layout.q
    inside = set_points.low + 0.31 * set_points.span  # off the stored P, a corner of redispatch
    state[set_points.column[is_output]] = inside[is_output].clip(-30, 30)
    return set_points, Evaluator(problem).evaluate_one(state)


def differences(problem, point, set_points, measure):
    """Shape (measured, set points), per range. Steps can only be whole, so they are coarse."""
    layout, slopes = problem.layout, []
    for column, low, span in zip(*set_points, strict=True):
        at = point.state[column] + STEP * span * np.array([-1, 1])
        if 0 <= column - layout.control < problem.system.controls.stepped:
            at = (point.state[column] + np.array([-1, 1])).clip(low, low + span)
        states = np.tile(point.state, (2, 1))
        states[:, column] = at
        solved = Evaluator(problem).evaluate(states, point.voltage)
        below, above = (measure(solved.candidate(row)) for row in range(2))
        slopes.append((above - below) * span / np.ptp(at))
    return np.transpose(slopes)


def assert_close(ours, theirs, set_points, problem):
    place = set_points.column - problem.layout.control
    is_step = (place >= 0) & (place < problem.system.controls.stepped)
    size = np.abs(theirs).max(axis=1, keepdims=True) + 1.0
    error = np.abs(ours * set_points.span - theirs) / size
    assert error[:, ~is_step].max() < 1e-4
    assert np.quantile(error[:, is_step], 0.9) < 0.02 if is_step.any() else True


@given(FEATURE_SETS, SEEDS)
def test_every_entry_of_a_state(features, seed):
    options = {"controls": ["taps", "shunts", "dclines"]}
    options["branch_limit"] = ["current", "power"][seed % 2]
    (problem,) = horizon_of(stocked(features, seed), **options).periods
    set_points, point = planned(problem)
    watched = np.flatnonzero(~(point.state[:] == 0))  # a current of zero has a corner
    watched = watched[~((watched >= problem.layout.loading) & (np.abs(point.state[watched]) < 1))]
    ours = slopes_at(Evaluator(problem), point, watched, set_points.column)
    theirs = differences(problem, point, set_points, lambda moved: moved.state[watched])
    assert_close(ours, theirs, set_points, problem)


SCENARIOS = {
    "outages": {"outages": "all"},
    "lost units": {"outages": [("gen", 7), ("sgen", 0), [("gen", 3), ("line", 1)]]},
    "reactive limits": {"outages": "all", "response": cp.OutageResponse(enforce_q_lims=True)},
    "shared slack": {
        "outages": [("gen", 7), ("line", 2), [("sgen", 0), ("line", 1)]],
        "response": cp.OutageResponse(enforce_q_lims=True, distributed_slack=True),
    },
    "headroom": {"risk": cp.RiskLimit(0.4)},
    "curtailed": {"risk": cp.RiskLimit(0.4, curtail=True)},
    "slack": {"risk": cp.RiskLimit(0.4, balancing="slack")},
}


@pytest.mark.parametrize("kind", SCENARIOS)
@pytest.mark.parametrize(
    "features",
    [
        {"twin gen", "shifted trafo", "open switch", "voltage-dependent loads"},
        {"island", "trafo3w", "shunt", "gen at the slack", "dcline"},
    ],
)
def test_the_limits_in_scenarios_by_set_point_and_by_load(kind, features):
    net = stocked(features, 3)
    net.line.loc[0, "parallel"], net.gen.loc[3, "max_q_mvar"] = 2, 2.0
    horizon = horizon_of(net, controls=["taps", "shunts", "dclines"], **SCENARIOS[kind])
    (problem,), rule = horizon.periods, horizon.rule(ScenarioRule)
    set_points, point = planned(problem)

    def scenarios_of(problem):
        if isinstance(rule, Outages):
            return rule.scenarios(problem, point)
        return rule.scenarios(problem, 1, np.random.default_rng(0))

    scenarios = scenarios_of(problem)
    chosen = np.arange(min(scenarios.count, 12))

    def excess(point, scenarios=scenarios):
        return scenarios.excess_pu(scenarios.solve(point, chosen).states)

    # Far below its limit a current may be near zero, where it has a corner.
    is_checked = excess(point) > -0.97
    ours = scenarios.excess_slopes(point, np.argwhere(is_checked), set_points.column)
    theirs = differences(problem, point, set_points, lambda moved: excess(moved)[is_checked])
    assert_close(ours.by_state, theirs, set_points, problem)

    grid, measured = problem.system.grid, []
    if not grid.load_shares.any():
        node = grid.bus_node[2]
        for step_mw in (-0.01, 0.01):
            demand_mva = grid.demand_mva + step_mw * (np.arange(grid.node_count) == node)
            loaded = problem.with_system(replace(problem.system, grid=grid.with_demand(demand_mva)))
            moved = Evaluator(loaded).evaluate_one(point.state, point.voltage)
            measured.append(excess(moved, scenarios_of(loaded)))
        by_load = np.diff(measured, axis=0)[0][is_checked] * grid.base_mva / 0.02
        np.testing.assert_allclose(ours.by_load[:, node], by_load, atol=1e-4)


def test_delivery_factors_are_those_of_runpp():
    net = ring_with({"shifted trafo", "phase shifter"})
    net.gen["scaling"] = 1.0
    evaluator = Evaluator(problem := horizon_of(net).periods[0])
    factors = delivery_factors(evaluator, evaluator.evaluate_one(problem.stored_state))
    for gen, factor in zip(net.gen.index, factors[1:], strict=False):
        slack_mw = []
        for step_mw in (-0.01, 0.02, -0.01):
            net.gen.loc[gen, "p_mw"] += step_mw
            slack_mw.append(runpp(net).res_ext_grid.p_mw.sum())
        assert factor == pytest.approx((slack_mw[0] - slack_mw[1]) / 0.02, abs=1e-6)
