"""The length of the steps of constraint generation, and how they end."""

import numpy as np
import pytest
from support import case

import ceed_pp as cp
from ceed_pp.solvers.security.generation import MOST_ROUNDS, ConstraintGeneration
from ceed_pp.solvers.security.period import MOST_WEIGHT
from ceed_pp.solvers.security.selection import OutageSelection


def test_a_heavy_proximal_term_keeps_its_digits(monkeypatch):
    """Without cuts the best step from the intact optimum is none, whatever the weight."""
    found = []

    def solve_without_cuts(generation):
        (period,) = generation.periods
        cuts = period._no_cuts(100 * MOST_WEIGHT)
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
    selection = OutageSelection(type("Scenarios", (), {"count": 3}))
    selection.breaches_limit = np.ones(3, dtype=bool)
    pairs, misses_pu = [(0, 7), (1, 7), (2, 7)], np.array([1.0, 0.05, 0.0])
    selection.drop_scenarios(pairs, misses_pu, decay)
    assert not selection.dropped.any()
    selection.drop_scenarios(pairs, misses_pu, decay)
    assert np.flatnonzero(selection.dropped).tolist() == dropped
