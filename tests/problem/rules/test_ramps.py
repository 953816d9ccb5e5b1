import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from horizons import answer_at, breaches_of, day_of, findings_of, rows_admit, two_units
from hypothesis import given
from support import SEEDS

import ceed_pp as cp
from ceed_pp.problem.rules.ramps import Ramps

RAMPS = {"ramp_up_mw_per_h": 10.0, "ramp_down_mw_per_h": 20.0}


def test_a_ramp_counts_the_length_of_the_period_before():
    net = two_units(**RAMPS, previous_p_mw=[50, np.nan])
    horizon = day_of(net, {"demand_mw": 50, "duration_h": [0.5, 2, 1]})
    answer = answer_at(horizon, [[56, 90], [61, 79], [81, 39]])
    assert breaches_of(Ramps, answer) == [
        (1, "ramp_down_mw_per_h", 11, 10),
        (0, "ramp_up_mw_per_h", 6, 5),
    ]
    findings = findings_of(Ramps, answer)
    assert findings[0].causes == ("ramp: dear (gen 0) must fall by 11 MW, and can by 10.",)
    assert sorted(finding.period for finding in findings if not finding.causes) == [1, 2, 2]


def test_a_start_or_stop_may_pass_through_the_least_output():
    horizon = day_of(two_units(**RAMPS, min_p_mw=[0, 30]), {"demand_mw": [50] * 3}, commit=True)
    on = [[True, False], [True, True], [True, False]]
    assert breaches_of(Ramps, answer_at(horizon, [[20, 0], [20, 30], [20, 0]], on)) == []
    assert breaches_of(Ramps, answer_at(horizon, [[20, 0], [20, 31], [20, 0]], on)) == [
        (2, "ramp_down_mw_per_h", 31, 30),
        (1, "ramp_up_mw_per_h", 31, 30),
    ]


@given(SEEDS)
def test_the_rows_admit_what_the_check_passes(seed):
    rng = np.random.default_rng(seed)
    net = two_units(**RAMPS, min_p_mw=15.0, previous_p_mw=rng.choice([0, 20, np.nan], 2))
    horizon, verdicts = day_of(net, {"demand_mw": [50] * 3}, commit=True), set()
    for _ in range(20):
        on = rng.random((3, 2)) < 0.8
        answer = answer_at(horizon, on * rng.choice([15, 15, 20, 28], (3, 2)), on)
        verdicts.add(is_kept := not breaches_of(Ramps, answer))
        assert rows_admit(Ramps, answer, adding_commitment=True) == is_kept
    assert False in verdicts


@pytest.mark.parametrize(
    ("previous_mw", "range_mw", "price", "expected_mw"),
    [(50, (-50, 10), 30, [-20, -50]), (-50, (-10, 50), 5, [20, 50])],
)
def test_a_ramp_holds_from_a_previous_output_outside_the_limits(
    previous_mw, range_mw, price, expected_mw
):
    """The tie's ramp of 70 MW spans its range of 60 MW, but not the way from where it was."""
    net = pp.create_empty_network()
    bus, (least_mw, most_mw) = pp.create_bus(net, 110), range_mw
    pp.create_ext_grid(net, bus, name="tie", min_p_mw=least_mw, max_p_mw=most_mw)
    pp.create_gen(net, bus, 0, min_p_mw=0, max_p_mw=200, controllable=True)
    pp.create_load(net, bus, 100)
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=price)
    pp.create_poly_cost(net, 0, "gen", cp1_eur_per_mw=10)
    net.ext_grid = net.ext_grid.assign(
        ramp_down_mw_per_h=70.0, ramp_up_mw_per_h=70.0, previous_p_mw=previous_mw
    )
    day = cp.schedule(net, pd.DataFrame({"load_scale": [1, 1]}), losses="none")
    assert day.feasible
    assert day.p_mw.tie.tolist() == pytest.approx(expected_mw, abs=1e-4)


def test_a_net_without_ramps_has_no_such_rule():
    assert day_of(two_units(), {"demand_mw": [50]}).rule(Ramps) is None
