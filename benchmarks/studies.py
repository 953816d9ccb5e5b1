"""Hours of a year against runopp, on one and two workers; and a million wind samples."""

import tempfile

import numpy as np
import pandapower as pp
import pandas as pd
from common import case, in_child, ratio, table, timed

import ceed_pp as cp

HOURS, STUDIED_HOURS, SAMPLED_HOURS = 8760, 2190, 12


def profile(hours):
    hour = np.arange(HOURS)[:: HOURS // hours]
    day = np.sin(2 * np.pi * hour / 24)
    year = np.cos(2 * np.pi * hour / HOURS)
    wind = 9 + 1.5 * year + np.sin(hour / 17)
    return pd.DataFrame(
        {
            "time": hour,
            "load_scale": 0.87 + 0.15 * day + 0.07 * year,
            "W26.weibull_scale_m_per_s": wind,
            "W30.weibull_scale_m_per_s": wind + 1,
        }
    )


def run_study(hours, workers):
    net = case("ieee30_wind")
    with tempfile.TemporaryDirectory() as folder:
        seconds, study = timed(lambda: cp.study(net, profile(hours), folder, workers=workers))
    assert study.results.feasible.all()
    return seconds, study.results.cost.sum()


def runopp_seconds_per_hour():
    """Thermal units only, since runopp has no wind cost. Our study must agree on its costs."""
    scales = profile(HOURS).load_scale.sample(SAMPLED_HOURS, random_state=0)
    seconds = []
    costs = []
    pp.runopp(case("ieee30"))
    for scale in scales:
        net = case("ieee30")
        net.load[["p_mw", "q_mvar"]] *= scale
        seconds.append(timed(lambda net=net: pp.runopp(net))[0])
        costs.append(net.res_cost)
    np.testing.assert_allclose(
        cp.study(case("ieee30"), scales.to_frame()).results.cost, costs, rtol=1e-4
    )
    return np.mean(seconds)


def run_risk():
    net = case("ieee30_wind")
    result = cp.dispatch(net)
    seconds, risk = timed(lambda: cp.wind_risk(net, result, samples=1_000_000))
    errors = [
        (risk.farms[f"{side}_mw"] - risk.farms[f"exact_{side}_mw"]).abs()
        / risk.farms[f"{side}_error_mw"]
        for side in ("shortfall", "surplus")
    ]
    return seconds, float(np.max(errors))


def measure():
    peer = runopp_seconds_per_hour()
    ((one, one_cost), _), ((two, two_cost), peak) = (
        in_child(run_study, STUDIED_HOURS, workers) for workers in (1, 2)
    )
    assert one_cost == two_cost
    peer = (peer + runopp_seconds_per_hour()) / 2
    short_peak = in_child(run_study, STUDIED_HOURS // 10, 2)[1]
    (risk_seconds, errors), risk_peak = in_child(run_risk)
    rows = [
        [
            f"{STUDIED_HOURS} hours on both cores, the default ({two:.0f} s), "
            f"against `runopp` ({peer:.2f} s per hour)",
            ratio(peer * STUDIED_HOURS / two),
        ],
        [f"The same on one core ({one:.0f} s)", ratio(peer * STUDIED_HOURS / one)],
        ["Two workers against one", ratio(one / two)],
        [
            f"Peak memory of all processes at {STUDIED_HOURS} rows ({peak:.0f} "
            f"MB) against {STUDIED_HOURS // 10} rows",
            ratio(peak / short_peak),
        ],
        [f"Peak memory for a million wind samples ({risk_seconds:.0f} s)", f"{risk_peak:.0f} MB"],
        [
            "Their mean shortfall and surplus against the closed form, at worst",
            f"{errors:.1f} standard errors",
        ],
    ]
    return {"studies": table(["Figure", "Measured"], rows)}
