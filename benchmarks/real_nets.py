"""Nets as they come, through `make_dispatchable`. Every state is solved again by runpp.

The environment variable CGMES_NET may name a converted CGMES grid, saved with pandapower.to_json.
"""

import copy
import os
from pathlib import Path

import numpy as np
import pandapower as pp
from common import table, timed
from least_loading import least_loading_percent

import ceed_pp as cp

DAY = "2016-05-29"
GRIDS = [
    f"1-{grid}--{scenario}-sw"
    for grid in ("LV-rural1", "MV-rural", "HV-mixed")
    for scenario in (0, 2)
]
NETS = (
    "mv_oberrhein",
    "create_cigre_network_hv",
    "create_cigre_network_mv",
    "create_cigre_network_lv",
    "example_multivoltage",
)


def dispatchable(case, **options):
    net = cp.load_case(case, **options)
    cp.make_dispatchable(net)
    return net


def solved(net, point):
    """A copy with the point's set points, after checking that runpp shows its state."""
    net = copy.copy(net)
    net.pop("profiles", None)
    net = copy.deepcopy(net)
    point.apply(net)
    pp.runpp(net, numba=False, lightsim2grid=False)
    np.testing.assert_allclose(net.res_bus.vm_pu, point.buses.vm_pu, atol=1e-6)
    shown_mw = [net[f"res_{unit.et}"].p_mw[unit.element] for unit in point.units.itertuples()]
    np.testing.assert_allclose(shown_mw, point.units.p_mw, atol=1e-3)
    return net


def keeps_limits(net):
    is_within = net.res_bus.vm_pu.between(net.bus.min_vm_pu - 1e-6, net.bus.max_vm_pu + 1e-6)
    holds = bool(is_within[net.res_bus.vm_pu.notna()].all())
    for et in ("line", "trafo", "trafo3w"):
        limit = net[et].get("max_loading_percent", np.inf)
        holds &= not (net[f"res_{et}"].loading_percent > limit + 1e-3).any()
    for et in ("ext_grid", "gen", "sgen"):
        for column in ("p_mw", "q_mvar"):
            shown, data = net[f"res_{et}"][column], net[et]
            low, high = (data.get(f"{side}_{column}", np.nan) for side in ("min", "max"))
            holds &= not (net[et].in_service & ((shown < low - 1e-3) | (shown > high + 1e-3))).any()
    return holds


def confirmed(net, point):
    assert keeps_limits(solved(net, point)) == point.feasible
    return point.feasible


def verdict(net, result):
    if confirmed(net, result):
        return "feasible"
    worst = result.violations.iloc[0]
    return f"{worst.et} {worst.element}: {worst.value:.4g} against {worst.bound:g}"


def dispatch_row(name, net, **options):
    seconds, result = timed(lambda: cp.dispatch(net, **options))
    figures = f"{result.cost:,.2f}", f"{result.curtailed_mw:.3f}", f"{seconds:.2f}"
    return [name, len(net.bus), verdict(net, result), *figures]


def dispatches():
    rows = [dispatch_row(f"`{name}`", dispatchable(name)) for name in NETS]
    if path := os.environ.get("CGMES_NET"):
        rows.append(dispatch_row(f"{Path(path).stem}, from CGMES", dispatchable(path)))
    for code in GRIDS:
        net = dispatchable(f"simbench:{code}", study_case="lW")
        rows.append(dispatch_row(f"{code}, lW, with taps", net, controls=["taps"]))
    return table(["Net", "Buses", "Verdict", "Cost per hour", "Curtailed, MW", "Seconds"], rows)


def days():
    rows = []
    for code in GRIDS:
        net = dispatchable(f"simbench:{code}")
        profile, row = cp.stored_profile(net, DAY, 24), [code]
        for controls in ([], ["taps"]):
            seconds, day = timed(lambda: cp.schedule(net, profile, controls=controls))  # noqa: B023
            count = sum(confirmed(net, period) for period in day.periods)
            row += [count, f"{day.curtailed_mwh:.2f}" if day.feasible else "", f"{seconds:.1f}"]
        rows.append(row)
    figures = ["Feasible periods", "Curtailed, MWh", "Seconds"]
    return table(["Grid", *figures, f"With taps: {figures[0].lower()}", *figures[1:]], rows)


def ehv_day():
    net = dispatchable("simbench:1-EHV-mixed--0-sw")
    profile = cp.stored_profile(net, DAY, 24)[::4].assign(duration_h=1.0)
    seconds, day = timed(lambda: cp.schedule(net, profile, controls=["taps"]))
    rows = []
    for period in day.periods:
        if not confirmed(net, period):
            worst, others = period.violations.iloc[0], len(period.violations) - 1
            assert worst.et == "line"
            least = least_loading_percent(solved(net, period), worst.element)
            rows.append(
                [period.number, worst.element, f"{worst.value:.2f}", f"{least:.2f}", others]
            )
    headers = ["Hour", "Line", "Loading, %", "Least by Ipopt, %", "Other breached limits"]
    summary = f"{24 - len(rows)} of its 24 hours are feasible, and the day takes {seconds:.0f} s."
    return f"{summary}\n\n{table(headers, rows)}"


def measure():
    cp.dispatch(dispatchable(NETS[-1]), controls=["taps"])  # loads the kernels
    return {"real nets": dispatches(), "simbench days": days(), "simbench ehv": ehv_day()}
