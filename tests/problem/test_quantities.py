"""Any quantity can be weighted or capped, here the loss, against SciPy on runpp's load flow."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from support import horizon_of, polynomial_cost, ring, runpp

from ceed_pp.options import Options
from ceed_pp.problem.quantities import weights_of
from ceed_pp.problem.rules.caps import Caps
from ceed_pp.solvers.pipeline import solve


@pytest.fixture(scope="module")
def net():
    net = ring(1)
    net.gen["scaling"] = 1.0
    net.sgen["in_service"] = False
    return net


def reference(net, weight, most_mw):
    def figures(p_mw):
        net.gen["p_mw"] = p_mw
        return polynomial_cost(runpp(net)), net.res_line.pl_mw.sum()

    net.poly_cost = net.poly_cost[net.poly_cost.et != "sgen"]
    cap = {"type": "ineq", "fun": lambda p_mw: 100 * (most_mw - figures(p_mw)[1])}
    found = minimize(
        lambda p_mw: figures(p_mw) @ np.array([1, weight]),
        [20.0, 20.0],
        method="SLSQP",
        bounds=[(0, 80)] * 2,
        constraints=cap,
        options={"eps": 1e-4, "ftol": 1e-8},
    )
    return found.fun


@pytest.mark.parametrize("periods", [1, 2])
@pytest.mark.parametrize(("weight", "share"), [(500.0, 10.0), (0.0, 0.9)])
def test_the_loss_as_a_weight_and_as_a_cap(net, weight, share, periods):
    options = Options(optimize_voltage=False, network_limits=False)
    horizon = horizon_of(net, optimize_voltage=False, network_limits=False)
    cheapest = solve(horizon, options).answer
    most_mw = share * cheapest.states[0, horizon.layout.loss]
    problem = replace(horizon.periods[0], weights=weights_of(cost=1.0, loss=weight))
    horizon = horizon.with_periods([problem] * periods, np.full(periods, 1 / periods))
    outcome = solve(horizon.with_rule(Caps({"loss": most_mw})), options)
    assert all(outcome.verdict.feasible_by_period)
    assert outcome.answer.objective > cheapest.objective * (1 + 1e-5)
    assert outcome.answer.objective == pytest.approx(reference(net, weight, most_mw), rel=1e-6)
    # The loss has no relaxation: as a weight it leaves no bound, and as a cap the one without it.
    assert outcome.lower_bound().value == (None if weight else pytest.approx(cheapest.objective))
