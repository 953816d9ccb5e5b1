from itertools import product

import numpy as np
import pandas as pd
import pytest
from horizons import answer_at, breaches_of, day_of, is_solvable, two_units
from hypothesis import given
from support import SEEDS, confirmed_schedule, keeps_minimum_times

import ceed_pp as cp
from ceed_pp.problem.program import Program
from ceed_pp.problem.rules.minimum_times import MinimumTimes, whenever_allowed


def with_dear_unit_at(horizon, on):
    on = np.column_stack([np.ones(len(on)), on]).astype(bool)
    return answer_at(horizon, on * 10.0, on)


def day(periods=4, most_mw=100, **dear):
    net = two_units(min_p_mw=[0, 5], **{name: [np.nan, value] for name, value in dear.items()})
    return day_of(net, {"demand_mw": [50] * periods, "dear.max_p_mw": most_mw}, commit=True)


def test_the_hours_before_the_first_period_count():
    horizon = day(min_up_h=2, min_down_h=3, initial_state_h=-1)
    assert breaches_of(MinimumTimes, with_dear_unit_at(horizon, [0, 0, 1, 1])) == []
    assert breaches_of(MinimumTimes, with_dear_unit_at(horizon, [0, 1, 0, 0])) == [
        (1, "min_down_h", 2, 3),
        (2, "min_up_h", 1, 2),
    ]
    assert whenever_allowed(horizon)[:, 1].tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("on", "expected"), [([1, 0, 0, 1], []), ([1, 0, 0, 0], [(3, "must_run", 0, 1)])]
)
def test_an_outage_ends_a_run_and_a_must_run_unit_returns_when_it_may(on, expected):
    horizon = day(
        most_mw=[100, 0, 100, 100], min_up_h=5, min_down_h=2, initial_state_h=1, must_run=1
    )
    assert breaches_of(MinimumTimes, with_dear_unit_at(horizon, on)) == expected


@given(SEEDS)
def test_rows_and_check_admit_the_patterns_whose_runs_are_long_enough(seed):
    rng = np.random.default_rng(seed)
    up_h, down_h, state_h = *rng.integers(1, 4, 2), rng.choice([-3, -1, 1, 2])
    data = {"min_up_h": up_h, "min_down_h": down_h, "initial_state_h": state_h}
    data["must_run"], is_out = float(rng.random() < 0.2), rng.random(4) < 0.25
    horizon = day(most_mw=np.where(is_out, 0, 100), **data)
    for pattern in product(*([False] if out else [False, True] for out in is_out)):
        is_allowed = keeps_minimum_times(data, pattern, is_out, [1.0] * 4)
        assert (not breaches_of(MinimumTimes, with_dear_unit_at(horizon, pattern))) == is_allowed
        on, _ = MinimumTimes().add_commitment(program := Program(), horizon, False)
        program.add(program.rows(4, pattern, pattern), 1.0, on[:, 1])
        assert is_solvable(program) == is_allowed


def test_a_unit_may_start_shortly_before_its_outage():
    net = two_units(min_p_mw=[5, 0], min_up_h=[3, np.nan], initial_state_h=[-5, np.nan])
    profile = pd.DataFrame({"demand_mw": [150, 150, 50], "cheap.max_p_mw": [100, 100, 0]})
    result = cp.schedule(net, profile, commit=True)
    confirmed_schedule(net, result, periods=[])
    assert (result.cost, result.lower_bound) == pytest.approx([2 * 2500 + 1500] * 2, rel=1e-6)
