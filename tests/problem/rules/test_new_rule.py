"""A rule needs nothing but its own file and its name in the list."""

import numpy as np
import pandas as pd
import pytest
from support import case

import ceed_pp as cp
from ceed_pp.problem import rules
from ceed_pp.problem.rules.rule import AT_MOST, TOLERANCE_MW, Reading, Rule


class GroupLimit(Rule):
    """The two gens of case9 together give at most 150 MW."""

    @classmethod
    def read(cls, inputs):
        return cls()

    def add_rows(self, program, horizon, decisions):
        most = np.full(len(horizon), 150 / horizon.base_mva)
        rows = program.limit_rows(most - np.inf, most, decisions.weight)
        program.add(rows.repeat(2), 1.0, decisions.p[:, 1:].ravel())

    def readings(self, horizon, states):
        total_mw, message = states[..., 1:3].sum(axis=-1, keepdims=True), "{owner}: {value:g} MW."
        yield Reading("group", [("group", 0)], total_mw, AT_MOST, 150, TOLERANCE_MW, 100, message)


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setattr(rules, "GroupLimit", GroupLimit, raising=False)
    monkeypatch.setattr(rules, "RULES", (*rules.RULES, "GroupLimit"))


@pytest.mark.parametrize("losses", ["ac", "none"])
def test_it_holds_in_every_kind_of_call(losses):
    net, profile = case("case9"), pd.DataFrame({"load_scale": [1.0, 0.9]})
    result, swarm = (cp.dispatch(net, losses=losses, refine=refine) for refine in (True, False))
    assert result.units.p_mw[1:].sum() == pytest.approx(150, abs=1e-4)
    assert swarm.feasible
    assert swarm.units.p_mw[1:].sum() < 150.001
    assert "group" in result.binding.limit.tolist()
    assert result.proven_optimal
    assert cp.study(net, profile, losses=losses).results.cost[0] == pytest.approx(result.cost)
    for commit in (False, True):
        day = cp.schedule(net, profile, losses=losses, commit=commit)
        assert day.periods[0].cost == pytest.approx(result.cost)
    assert cp.evaluate(net, [np.nan, 100, 60]).causes == ("group 0: 160 MW.",)
