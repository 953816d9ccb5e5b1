"""The length of the steps of constraint generation, and how they end."""

import numpy as np
import pytest
from support import case, horizon_of, keeps_limits, ring, runpp, without

import ceed_pp as cp
from ceed_pp.common.arrays import rows_of
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.rules.outages import Outages
from ceed_pp.solvers.security.generation import MOST_ROUNDS, ConstraintGeneration
from ceed_pp.solvers.security.period import MOST_WEIGHT
from ceed_pp.solvers.security.preventive import MOST_TELLING, OutageSelection


def test_a_heavy_proximal_term_keeps_its_digits(monkeypatch):
    """Without cuts the best step from the intact optimum is none, whatever the weight."""
    found = []

    def solve_without_cuts(generation):
        (period,) = generation.periods
        cuts = period.next_cuts()
        weight = np.full(len(cuts.column), 100 * MOST_WEIGHT)
        cuts = cuts._replace(proximal_weight=weight, planes=rows_of(cuts.planes, slice(0)))
        found.append((generation._solve([cuts]), cuts))

    monkeypatch.setattr(ConstraintGeneration, "run", solve_without_cuts)
    cp.dispatch(case("case118"), outages=[("line", 0)])
    ((solution, cuts),) = found
    assert solution.optimum.is_optimal
    assert solution.points[0].state[cuts.column] == pytest.approx(cuts.anchor, abs=1e-5)


def test_a_step_that_fails_at_its_shortest_is_not_repeated(monkeypatch):
    weights = []

    def fail(generation):
        (period,) = generation.periods
        weights.append(period.next_cuts().proximal_weight.max())
        period.shorten_steps()
        return False

    monkeypatch.setattr(ConstraintGeneration, "_step", fail)
    result = cp.dispatch(case("ieee30_wind"), outages="all")
    assert len(set(weights)) == len(weights) < MOST_ROUNDS
    assert not result.feasible
    assert result.stop_reason == "iteration limit"


@pytest.mark.parametrize(("decay", "dropped"), [(1.0, [0]), (10.0, [0, 1])])
def test_late_rounds_give_up_smaller_misses(decay, dropped):
    net = ring()
    net.line["max_i_ka"] = 0.001
    horizon = horizon_of(net, outages=[("line", line) for line in range(3)])
    (problem,) = horizon.periods
    point = Evaluator(problem).evaluate_one(problem.stored_state)
    selection = OutageSelection(horizon.rule(Outages).scenarios(problem, point))
    selection.screen(point)
    pairs, misses_pu = selection.worst_pairs([0, 1, 2])[::MOST_TELLING], np.array([1.0, 0.05, 0.0])
    selection.drop_scenarios(pairs, misses_pu, decay)
    assert not selection.dropped.any()
    selection.drop_scenarios(pairs, misses_pu, decay)
    assert np.flatnonzero(selection.dropped).tolist() == dropped


def test_the_shortcuts_of_a_large_net_end_secure_and_near_the_optimum(monkeypatch):
    net = case("ieee30_wind")
    exact = cp.dispatch(net, outages="all")
    monkeypatch.setattr("ceed_pp.solvers.security.selection.LARGE", 0)
    monkeypatch.setattr("ceed_pp.solvers.security.preventive.MOST_NEW_SLOPES", 2)
    result = cp.dispatch(net, outages="all")
    assert result.feasible
    assert result.cost == pytest.approx(exact.cost, rel=1e-3)
    result.apply(net)
    for row in result.outages.query("required").itertuples():
        assert keeps_limits(runpp(without(net, [(row.et, row.element)])))
