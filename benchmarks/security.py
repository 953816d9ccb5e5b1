"""The screen of outages against its peers, and secure dispatches."""

import copy
from functools import partial

import numpy as np
import pandapower as pp
from common import HERE, case, in_child, race, table, timed
from flow_rows import TOLERANCE_PU
from flow_speed import MAX_ITERATIONS, solved
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_pandapower
from pandapower.contingency import run_contingency

import ceed_pp as cp
from ceed_pp.results.drawing import new_figure, save_figure

RISKS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)
PANDAPOWER_SAMPLE = 30


def branches(net):
    return [(et, index) for et in ("line", "trafo") for index in net[et].index.tolist()]


def out(net, et, index):
    """Solved by runpp, or None."""
    net = copy.deepcopy(net)
    net[et].loc[index, "in_service"] = False
    try:
        pp.runpp(net, lightsim2grid=False, tolerance_mva=1e-10, max_iteration=30)
    except pp.LoadflowNotConverged:
        return None
    return net


def largest_difference_pu(name):
    batch = cp.BatchPowerFlow(net := case(name)).solve(outages=branches(net))
    ours, worst = batch.vm_pu * np.exp(1j * np.radians(batch.va_degree)), 0.0
    for row, outage in enumerate(branches(net)):
        if theirs := out(net, *outage):
            voltage = theirs.res_bus.vm_pu * np.exp(1j * np.radians(theirs.res_bus.va_degree))
            assert np.array_equal(voltage.isna(), np.isnan(ours[row]))
            worst = max(worst, np.nanmax(np.abs(voltage - ours[row])))
    return f"{worst:.0e}"


def screen_speed(name):
    net, start = solved(name)
    peer = ContingencyAnalysisCPP(init_from_pandapower(net))
    peer.change_algorithm(AlgorithmType.NRSing_KLU)
    flow, outages = cp.BatchPowerFlow(net, tolerance_pu=TOLERANCE_PU), branches(net)

    def theirs():
        peer.clear()
        peer.add_all_n1()
        peer.compute(start, MAX_ITERATIONS, TOLERANCE_PU * net.sn_mva)

    seconds = race({"ours": partial(flow.solve, outages=outages), "theirs": theirs}, 15)
    ours, other = flow.solve(outages=outages).vm_pu, np.abs(peer.get_voltages()[:, : len(start)])
    both = (other.min(axis=1) > 0) & np.isfinite(ours).all(axis=1)
    assert both.mean() > 0.6
    assert np.median(np.abs(ours - other)[both].max(axis=1)) < 1e-7
    sample = {"line": {"index": net.line.index[:PANDAPOWER_SAMPLE]}}
    each_s = timed(lambda: run_contingency(net, sample, lightsim2grid=False))[0] / PANDAPOWER_SAMPLE
    return [
        name,
        len(outages),
        f"{1e3 * seconds['ours']:.1f}",
        f"{seconds['theirs'] / seconds['ours']:.1f} x",
        f"{each_s * len(outages) / seconds['ours']:,.0f} x",
        largest_difference_pu(name) if len(start) < 1000 else "",
    ]


def secured(name, factor=None):
    net = case(name)
    for et in ("line", "trafo") if factor else ():
        net[et]["max_loading_percent_nminus1"] = factor * net[et].max_loading_percent
    rule = "power" if name.startswith("pglib") else "current"
    cp.dispatch(case("ieee30_wind"), outages=[("line", 9)])
    seconds, result = timed(lambda: cp.dispatch(net, outages="all", branch_limit=rule))
    required = result.outages.query("required")
    result.apply(net)
    for row in required.query("verdict == 'secure' and binding").head(40).itertuples():
        buses = out(net, row.et, row.element).res_bus
        assert (
            abs(buses.vm_pu.min() - row.min_vm_pu) + abs(buses.vm_pu.max() - row.max_vm_pu) < 1e-6
        )
    return [
        name + (f", ratings {factor} times after an outage" if factor else ""),
        f"{result.cost:,.4f}",
        f"{100 * result.security_cost / (result.cost - result.security_cost):.2f}",
        f"{(required.verdict == 'secure').sum()} of {len(required)}",
        int(required.binding.sum()),
        f"{seconds:.1f}",
    ]


def cost_against_risk():
    net, results = case("ieee30_wind"), []
    for risk in RISKS:
        seconds, result = timed(partial(cp.dispatch, net, risk=cp.RiskLimit(risk, curtail=True)))
        fresh = cp.wind_risk(net, result, samples=1_000_000, curtail=True, seed=99)
        assert result.feasible
        assert fresh.breach_probability <= risk
        results.append(result)
        yield [
            f"{100 * risk:g}",
            f"{result.cost:.3f}",
            f"{100 * fresh.breach_probability:.2f}",
            f"{seconds:.1f}",
        ]
    figure, ax = new_figure()
    cp.plots.cost_against_risk(results, ax)
    save_figure(figure, HERE.parent / "docs" / "pictures" / "risk.png")


def measure():
    speeds = [screen_speed(name) for name in ("case118", "case300", "case1354pegase")]
    cases = [
        ("ieee30_wind",),
        ("ieee30_wind", 1.3),
        ("pglib_case118_ieee",),
        ("pglib_case1354_pegase",),
    ]
    dispatches = [
        [*row, f"{peak_mb:.0f}"] for row, peak_mb in (in_child(secured, *each) for each in cases)
    ]
    return {
        "screen speed": table(
            [
                "Net",
                "Outages",
                "ms",
                "Against lightsim2grid",
                "Against `run_contingency`",
                "Largest difference from `runpp`, pu",
            ],
            speeds,
        ),
        "secure dispatches": table(
            ["Net", "Cost", "Price of security, %", "Secured", "Binding", "Seconds", "Peak MB"],
            dispatches,
        ),
        "cost against risk": table(
            ["Limit, %", "Cost", "On a million fresh samples, %", "Seconds"], cost_against_risk()
        ),
    }
