"""The short ways to an optimum give the answers of the long ones."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import case

import ceed_pp as cp
from ceed_pp.solvers import point_search
from ceed_pp.solvers.local import solve


def feeder(price_per_mwh):
    """A weak radial grid with renewables along it, and a unit of this price at its far end."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 8, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    for bus in buses[1:]:
        pp.create_line(net, bus - 1, bus, 3.0, "48-AL1/8-ST1A 20.0", max_loading_percent=100)
        pp.create_load(net, bus, 0.3, 0.05)
    limits = {"min_p_mw": 0.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0, "controllable": True}
    for bus, price in ((3, 0.0), (5, 0.0), (7, price_per_mwh)):
        unit = pp.create_sgen(net, bus, 0.0, max_p_mw=0.8, name=f"S{bus}", **limits)
        pp.create_poly_cost(net, unit, "sgen", price)
    pp.create_poly_cost(net, 0, "ext_grid", 80.0)
    return net


def results_of(module, name, monkeypatch):
    """A list that gets what each call of the function returns."""
    results, function = [], getattr(module, name)

    def recorded(*arguments):
        results.append(function(*arguments))
        return results[-1]

    monkeypatch.setattr(module, name, recorded)
    return results


# At 79 and 81, the loss decides against the merit order in some rows.
@pytest.mark.parametrize("price_per_mwh", [20.0, 79.0, 81.0, 200.0])
def test_a_studys_rows_are_the_dispatches_of_those_rows(price_per_mwh, monkeypatch):
    corners = results_of(point_search, "optimum_at", monkeypatch)
    rng, net = np.random.default_rng(0), feeder(price_per_mwh)
    profile = pd.DataFrame({"load_scale": rng.uniform(0.2, 1.2, 16)})
    profile["S5.max_p_mw"] = rng.uniform(0.1, 3.0, 16)
    rows = cp.study(net, profile, workers=1).results
    assert 0 < corners.count(None) < len(corners) == len(rows)
    assert rows.feasible.all()
    assert (rows.stop_reason == "").all()
    for row, (scale, most_mw) in enumerate(profile.to_numpy()):
        alone = feeder(price_per_mwh)
        alone.load[["p_mw", "q_mvar"]] *= scale
        alone.sgen.loc[1, "max_p_mw"] = most_mw
        assert rows.cost[row] == pytest.approx(cp.dispatch(alone).cost, abs=1e-4)


def test_twin_units_do_not_hold_a_large_solve_at_a_saddle_point(monkeypatch):
    local_solves = results_of(solve, "minimise", monkeypatch)
    net = case("case2848rte")
    cp.correct_data(net)
    result = cp.dispatch(net)
    assert (result.stop_reason, len(local_solves)) == ("converged", 1)
    assert result.cost == pytest.approx(53025.54, abs=0.01)  # Ipopt's optimum
    assert result.buses.price_per_mwh.notna().mean() > 0.99
