"""The calls behind the samples in `data/format_1/with_network`.

Run it with a release installed to record that release: `python tests/released_calls.py FOLDER`.
"""

import sys
from pathlib import Path

import pandapower as pp
import pandas as pd

import ceed_pp as cp

OUTAGES = [("line", 2)]
PROFILE = pd.DataFrame({"load_scale": [0.7, 1.0, 0.9, 0.8], "reserve_mw": 30.0})
PROFILE["gen.1.max_p_mw"] = [270.0, 270.0, 60.0, 270.0]


def stocked_net():
    """case9 with ramps, emission, a store, a shunt and a farm."""
    net = cp.load_case("case9")
    net.gen["ramp_up_mw_per_h"] = net.gen["ramp_down_mw_per_h"] = 20.0
    net.gen["em1_t_per_mwh"], net.ext_grid["em1_t_per_mwh"] = [0.9, 0.4], 0.6
    limits = {"min_p_mw": -20, "max_p_mw": 20, "min_q_mvar": 0, "max_q_mvar": 0}
    losses = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    pp.create_storage(net, 6, 0, 40, soc_percent=50, controllable=True, **limits, **losses)
    pp.create_poly_cost(net, 0, "storage", 0.0)
    pp.create_shunt(net, 8, -5.0, step=0, max_step=4)
    cp.create_wind_farm(net, 4, rated_p_mw=30.0)
    return net


def dispatch():
    return cp.dispatch(stocked_net(), outages=OUTAGES, risk=0.2, controls="shunts")


def schedule(**more):
    return cp.schedule(stocked_net(), PROFILE, outages=OUTAGES, **more)


def windows(out):
    return schedule(window_h=2, look_ahead_h=1, emission_cap=600.0, out=out)


def scenarios(out):
    profiles = {"early": PROFILE[:2], "late": PROFILE[2:]}
    return cp.schedule_scenarios(stocked_net(), profiles, workers=1, out=out)


def study(out):
    profile = PROFILE.drop(columns="reserve_mw")
    return cp.study(stocked_net(), profile, out, carbon_price=5.0, controls="shunts")


def timed_out(out, time_limit_s=1e-6):
    """G3 must stay off at first. Out of time, the release ran it and called that feasible."""
    net = cp.load_case("uc10")
    net.gen.loc[net.gen.name == "G3", "initial_state_h"] = -1.0
    return cp.schedule(net, net.ceed_profile[:12], commit=True, time_limit_s=time_limit_s, out=out)


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    dispatch().save(folder / "result.json")
    schedule().save(folder / "schedule.json")
    for call in (windows, scenarios, study, timed_out):
        call(folder / call.__name__)
