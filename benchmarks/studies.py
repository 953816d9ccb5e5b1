"""Hours of a year against runopp, a SimBench year against runpp, and a million wind samples."""

import tempfile

import numpy as np
import pandapower as pp
import pandas as pd
from common import case, in_child, race, ratio, table, timed

import ceed_pp as cp

HOURS, STUDIED_HOURS, SAMPLED_HOURS = 8760, 2190, 12
GRID, WEEK = "simbench:1-MV-rural--1-sw", "2016-05-29"
RUNPP_CALLS = 100  # a turn of about the same length as the week's study


def profile(hours):
    hour = np.arange(HOURS)[:: HOURS // hours]
    day = np.sin(2 * np.pi * hour / 24)
    year = np.cos(2 * np.pi * hour / HOURS)
    wind = 9 + 1.5 * year + np.sin(hour / 17)
    return pd.DataFrame(
        {
            "time": pd.Timestamp("2026-01-01") + pd.to_timedelta(hour, unit="h"),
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


def real_grid():
    net = cp.load_case(GRID)
    cp.make_dispatchable(net)
    return net


def real_week():
    """Seconds of a row on one core, and of one runpp."""
    net = real_grid()
    week = cp.stored_profile(net, start=WEEK, hours=168)
    results = cp.study(net, week, workers=1).results
    assert results.feasible.all()
    seconds = race(
        {
            "study": lambda: cp.study(net, week, workers=1),
            "runpp": lambda: [pp.runpp(net) for _ in range(RUNPP_CALLS)],
        }
    )
    return seconds["study"] / len(results), seconds["runpp"] / RUNPP_CALLS


def real_year():
    net = real_grid()
    with tempfile.TemporaryDirectory() as folder:
        seconds, study = timed(lambda: cp.study(net, cp.stored_profile(net), folder))
    assert study.results.feasible.all()
    return seconds, len(study.results)


def real_table():
    row_s, runpp_s = in_child(real_week)[0]
    (year_s, count), peak = in_child(real_year)
    rows = [
        [
            f"A row on one core ({1e3 * row_s:.1f} ms) over one `runpp` ({1e3 * runpp_s:.0f} ms)",
            f"{row_s / runpp_s:.2f}",
        ],
        [f"All {count:,} rows of the year, on both cores", f"{year_s:.0f} s"],
        ["Peak memory of all its processes", f"{peak:.0f} MB"],
    ]
    return table(["Figure", "Measured"], rows)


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
    return {"studies": table(["Figure", "Measured"], rows), "real year": real_table()}
