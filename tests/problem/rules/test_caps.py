from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from horizons import answer_at, breaches_of, day_of, findings_of, two_units
from hypothesis import given
from support import SEEDS, case

import ceed_pp as cp
from ceed_pp.problem.rules.caps import Caps

RATES = {"em1_t_per_mwh": [1.0, 0.2]}


def test_a_schedules_cap_is_on_the_total_over_its_hours():
    horizon = day_of(
        two_units(**RATES), {"duration_h": [2, 0.5], "demand_mw": 50}, emission_cap=105
    )
    (binding,) = findings_of(Caps, answer_at(horizon, [[50, 0], [0, 50]]))
    assert (binding.period, binding.causes) == (1, ())
    (breach,) = findings_of(Caps, answer_at(horizon, [[50, 0], [50, 0]]))
    assert breach.causes == ("emission: the horizon emits 125 t, above its emission_cap of 105.",)


def test_a_window_aims_at_its_share_of_what_is_left_and_is_judged_on_the_whole_cap():
    horizon = day_of(two_units(**RATES), {"demand_mw": [50]}, emission_cap=200)
    for used_t, breaches in ((80.0, []), (160.0, [(0, "emission_cap", 210, 200)])):
        caps = replace(horizon.rule(Caps), used={"emission": used_t}, share=1 / 3)
        answer = answer_at(horizon.with_rule(caps), [[50, 0]])
        assert answer.violation > 0
        assert breaches_of(Caps, answer) == breaches


@pytest.mark.parametrize("look_ahead_h", [0, 1])
def test_a_later_window_makes_up_for_one_that_cannot_keep_to_its_share(look_ahead_h):
    net, profile = two_units(**RATES), pd.DataFrame({"demand_mw": [150, 150, 20, 20]})
    how = {"emission_cap": 160, "window_h": 1, "look_ahead_h": look_ahead_h}
    day = cp.schedule(net, profile, **how)
    assert (day.feasible, day.stop_reason) == (True, "no optimum confirmed")
    assert day.emission <= 160 + 1e-6
    assert "its share of a cap" in day.price_reason
    apart = cp.schedule(net, profile, independent=True, workers=1, **how)
    assert apart.causes[0].endswith("emits 70 t, above its share of the emission_cap, which is 40.")
    assert (
        "above its emission_cap of 140"
        in cp.schedule(net, profile, **how | {"emission_cap": 140}).causes[-1]
    )


@pytest.mark.parametrize("cap", [0, 1, 100])
def test_a_cap_out_of_reach_is_the_cause_and_units_keep_their_limits(cap):
    day = cp.schedule(
        case("ieee30_day"), case("ieee30_day").ceed_profile[:3], emission_cap=cap / 1e3
    )
    assert day.violations.limit.tolist() == ["emission_cap"]
    assert cp.dispatch(two_units(**RATES), emission_cap=cap / 20).violations.limit.tolist() == [
        "emission_cap"
    ]


def test_dispatch_audit_and_schedule_agree_on_a_cap():
    net = two_units(**RATES)
    result = cp.dispatch(net, emission_cap=30)
    assert result.units.p_mw.tolist() == pytest.approx([25, 25], abs=1e-5)
    assert result.emission_price == pytest.approx(20 / 0.8)
    for hours in ([4.0], [1.0, 3.0]):
        day = cp.schedule(
            net, pd.DataFrame({"duration_h": hours, "demand_mw": 50}), emission_cap=120
        )
        assert (day.cost, day.lower_bound) == pytest.approx([4 * result.cost] * 2, rel=1e-6)
        assert day.prices.to_numpy() == pytest.approx(result.buses.price_per_mwh[0])
    audits = cp.evaluate(net, [[25, 25], [26, 24]], emission_cap=30)
    assert audits.table.feasible.tolist() == [True, False]
    assert audits[1].violations.limit.tolist() == ["emission_cap"]
    assert audits._tables()["violations"].value.tolist() == pytest.approx([30.8])


@pytest.mark.filterwarnings("ignore:the ramp limits")
@given(SEEDS)
def test_a_binding_cap_keeps_its_bound_though_the_terms_nearly_cancel(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 7)
    ranges = {"min_p_mw": (0, 30), "max_p_mw": (80, 200), "cp1_eur_per_mw": (5, 40)}
    units = pd.DataFrame({name: rng.uniform(*band, count).round() for name, band in ranges.items()})
    units["em1_t_per_mwh"], units["ramp_up_mw_per_h"] = rng.uniform(0.2, 1, count), 25.0
    net = cp.load_case(units, demand_mw=0.55 * units.max_p_mw.sum())
    day = partial(cp.schedule, profile=pd.DataFrame({"load_scale": rng.uniform(0.9, 1.1, 4)}))
    for call in (cp.dispatch, day):
        ends = [call(net, objective=objective).emission for objective in ("cost", "emission")]
        gap = call(net, emission_cap=np.mean(ends)).gap
        # A cap at the least emission has no finite price, so its bound need not be tight.
        assert 0 <= gap < (np.inf if np.isclose(*ends) else 1e-4)
