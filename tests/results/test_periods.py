"""A period of a schedule has the tables and the `apply` of a dispatch."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from released_calls import OUTAGES, PROFILE, stocked_net
from support import case, confirmed_by_runpp, faults_of

import ceed_pp as cp

TABLES = ("units", "wind", "violations", "binding", "buses", "branches", "controls", "outages")


@pytest.fixture(scope="module", params=[None, 2])
def day(request):
    options = {"outages": OUTAGES, "controls": "shunts", "window_h": request.param}
    return cp.schedule(stocked_net(), PROFILE, **options)


def test_its_tables_are_those_of_runpp(day):
    for period in day.periods:
        solved = confirmed_by_runpp(stocked_net(), period)
        lines = period.branches.query("et == 'line'").set_index("element")
        for column in ("loading_percent", "p_from_mw", "q_to_mvar", "pl_mw"):
            np.testing.assert_allclose(lines[column], solved.res_line[column], atol=1e-5)
        screen = cp.contingencies(solved, OUTAGES).table
        assert period.outages.min_vm_pu[0] == pytest.approx(screen.min_vm_pu[0], abs=1e-7)
        assert period.units.cost.sum() == pytest.approx(period.cost)
        assert period.buses.price_per_mwh.tolist() == day.prices.loc[period.number].tolist()


def test_its_binding_limits_include_the_rules(day):
    rise_mw = day.p_mw["gen 0"].diff()
    at_limit = np.isclose(rise_mw, 20, atol=1e-3)
    assert at_limit.any()
    for period, is_binding in zip(day.periods, at_limit, strict=True):
        listed = period.binding.query("et == 'gen' and element == 0").limit.tolist()
        assert ("ramp_up_mw_per_h" in listed) == is_binding


def test_a_saved_schedule_keeps_them(day, tmp_path):
    day.save(file := tmp_path / "day.json")
    loaded = cp.load_schedule(file)
    assert loaded.to_dict() == day.to_dict()
    for period, stored in zip(day.periods, loaded.periods, strict=True):
        assert repr(stored) == repr(period)
        for name in TABLES:
            pd.testing.assert_frame_equal(getattr(stored, name), getattr(period, name))
    content = json.loads(file.read_text())
    del content["periods"]["branches"]
    file.write_text(json.dumps(content))
    assert "damaged" in faults_of(cp.load_schedule, file)


def test_apply_shows_a_period_that_runpp_misses_from_its_own_start():
    cp.correct_data(net := case("case1888rte"))
    (period,) = cp.schedule(net, pd.DataFrame({"load_scale": [1.0]})).periods
    with pytest.warns(cp.InputWarning, match="init='results'"):
        period.apply(net)
    np.testing.assert_allclose(net.res_bus.vm_pu, period.buses.vm_pu, atol=1e-5)


def test_apply_names_a_stored_option_that_hides_a_period(day):
    net = copy.deepcopy(stocked_net())
    net.gen["slack_weight"], net.user_pf_options = 1.0, {"distributed_slack": True}
    with pytest.warns(cp.InputWarning, match="distributed_slack=True"):
        day.periods[0].apply(net)
