"""Each pair of options gives an answer that runpp confirms, or is refused before the work."""

import copy
import logging
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from support import (
    confirmed_after_outage,
    confirmed_by_runpp,
    confirmed_schedule,
    keeps_limits,
    ring_with,
    runpp,
    without,
)

import ceed_pp as cp

OUTAGES = [("line", 0), ("line", 2)]
SHARED = cp.OutageResponse(enforce_q_lims=True, distributed_slack=True)
OPTIONS = {
    "outages": {"outages": OUTAGES},
    "shared response": {"outages": OUTAGES, "response": SHARED},
    "corrective": {"outages": OUTAGES, "response": cp.OutageResponse(corrective=0.1)},
    "risk": {"risk": cp.RiskLimit(0.2, curtail=True)},
    "controls": {"controls": ["taps"]},
    "commitment": {"commit": True},
    "valve points": {},
    "kron": {"losses": "kron"},
    "lossless": {"losses": "none"},
    "emission": {"objective": "emission"},
    "combined": {"objective": "combined"},
    "carbon price": {"carbon_price": 30.0},
    "weights": {"objective": {"cost": 1, "redispatch": 1, "loss": 20, "voltage_deviation": 50}},
    "own cap": {"caps": {cp.Quantity("highest", lambda batch: batch.vm_pu.max(axis=1)): 1.04}},
}
PAIRS = [
    pair for pair in combinations(OPTIONS, 2) if not OPTIONS[pair[0]].keys() & OPTIONS[pair[1]]
]
PROFILE = pd.DataFrame({"load_scale": [0.7, 1.0]})


def net_for(pair, seed):
    net, rng = ring_with({"shifted trafo"}, seed), np.random.default_rng(seed)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    net.line["max_i_ka"] = 0.25
    net.gen["min_p_mw"] = 5.0
    for et in ("ext_grid", "gen", "sgen"):
        net[et]["em1_t_per_mwh"] = rng.uniform(0.3, 0.9, len(net[et]))
        net[et]["em2_t_per_mw2h"] = 0.002
    if "valve points" in pair:
        net.gen[["valve_cost_per_h", "valve_rad_per_mw"]] = 25.0, 0.2
    cp.create_wind_farm(net, net.bus.index[1], rated_p_mw=15.0)
    return net


def refused_option(options):
    """What the manual says does not go together."""
    if options.get("objective") == "emission" and "carbon_price" in options:
        return {"carbon_price"}
    if "caps" in options or isinstance(options.get("objective"), dict):
        return options.keys() & {"commit", "losses"}
    return options.keys() & {"outages", "risk", "controls"} if "losses" in options else set()


def confirm_formula(net, result):
    """In a load flow the slack takes up the loss model's error, and all other units stay."""
    assert result.feasible
    result.apply(solved := copy.deepcopy(net))
    runpp(solved)
    for unit in result.units.query("et != 'ext_grid'").itertuples():
        assert solved[f"res_{unit.et}"].p_mw[unit.element] == pytest.approx(unit.p_mw, abs=1e-6)
    assert result.units.p_mw.sum() - result.loss_mw == pytest.approx(solved.res_load.p_mw.sum())


@pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
@pytest.mark.parametrize(
    ("pair", "is_schedule"),
    [(pair, each) for pair in PAIRS for each in (False, True) if each or "commitment" not in pair],
    ids=lambda value: " and ".join(value) if isinstance(value, tuple) else ("hour", "day")[value],
)
def test_a_pair_of_options(pair, is_schedule, caplog):
    net, options = net_for(pair, PAIRS.index(pair)), OPTIONS[pair[0]] | OPTIONS[pair[1]]
    run, arguments = (cp.schedule, [PROFILE]) if is_schedule else (cp.dispatch, [])
    if refused := refused_option(options):
        with caplog.at_level(logging.DEBUG, "ceed_pp"), pytest.raises(cp.InputError) as raised:
            run(net, *arguments, **options)
        assert any(name in str(raised.value) for name in refused)
        assert all(message.startswith("reading the net") for message in caplog.messages)
        return
    result = run(net, *arguments, **options)
    # A false bound is dropped, so it shows as a missing one.
    assert "above this feasible answer" not in result.bound_reason
    assert "controls" in options or result.lower_bound <= result.objective, result.bound_reason
    if "losses" in options:
        confirm_formula(net, result.periods[0] if is_schedule else result)
        return
    solved = confirmed_schedule(net, result) if is_schedule else [confirmed_by_runpp(net, result)]
    assert (solved[0].trafo.tap_pos % 1 == 0).all()
    assert "caps" not in options or all(each.res_bus.vm_pu.max() < 1.04 + 1e-6 for each in solved)
    for outage in options.get("outages", ()):
        if "response" in options:
            for each, point in zip(
                solved, result.periods if is_schedule else [result], strict=True
            ):
                confirmed_after_outage(each, point, outage)
        else:
            assert all(keeps_limits(without(each, [outage])) for each in solved)
    if "risk" in options and is_schedule:
        assert all(period.risk["high"] <= 0.2 for period in result.periods)
    elif "risk" in options:
        assert cp.wind_risk(net, result, curtail=True, seed=7).breach_probability <= 0.2
