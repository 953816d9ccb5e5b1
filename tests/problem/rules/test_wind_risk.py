import numpy as np
import pandapower as pp
import pytest
from scipy import stats
from support import add_line, add_unit, empty_net, horizon_of

import ceed_pp as cp
from ceed_pp.options import Options
from ceed_pp.problem.horizon import Answer
from ceed_pp.problem.rules.wind_risk import ChanceConstraint

WIND = {"weibull_scale_m_per_s": 9.0, "weibull_shape": 2.0}
WIND |= {"cut_in_m_per_s": 3.0, "rated_m_per_s": 13.0, "cut_out_m_per_s": 25.0}


@pytest.mark.parametrize(("most", "is_met"), [(0.3, False), (0.5, True)])
def test_the_measured_risk_is_that_of_the_weibull_distribution(most, is_met):
    """On a line without loss, the slack breaches its limit when the farm gives below 12 MW."""
    net = empty_net()
    pp.create_buses(net, 2, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    add_line(net, 0, 1, r_ohm_per_km=0.0)
    add_unit(net, "ext_grid", 0, 20.0, 48.0)
    pp.create_load(net, 1, 60.0)
    cp.create_wind_farm(net, 1, rated_p_mw=40.0, **WIND)
    speed = stats.weibull_min(2.0, scale=9.0)
    exact = speed.cdf(3 + 10 * 12 / 40) + speed.sf(25)

    horizon, result = horizon_of(net, risk=most), cp.dispatch(net)
    rule, answer = horizon.rule(ChanceConstraint), Answer(horizon, [result._details.point])
    (finding,) = rule.check(answer, Options())
    assert finding.measured.low < exact < finding.measured.high < exact + 0.03
    assert (not finding.causes) == is_met
    assert finding.measured.breached_most == ("max_p_mw of ext_grid 0",)
    sampled = cp.wind_risk(net, result, samples=20_000).breach_probability
    assert sampled == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / 20_000))
