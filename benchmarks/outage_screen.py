"""The screen of outages: its speed against its peers, and its flows against runpp."""

import copy
from functools import partial

import numpy as np
import pandapower as pp
import pypowsybl
from common import case, race, table, timed
from flow_rows import TOLERANCE_PU
from flow_speed import MAX_ITERATIONS, solved
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_pandapower
from pandapower.contingency import run_contingency

import ceed_pp as cp

ROUNDS = {"case118": 100, "case300": 30, "case1354pegase": 5}
PANDAPOWER_SAMPLE, MOST_COMPARED = 30, 50
BOTH = cp.OutageResponse(enforce_q_lims=True, distributed_slack=True)


def branches(net):
    return [(et, index) for et in ("line", "trafo") for index in net[et].index.tolist()]


def out(net, et, index, **options):
    """Solved by runpp, or None."""
    net = copy.deepcopy(net)
    net[et].loc[index, "in_service"] = False
    try:
        pp.runpp(net, lightsim2grid=False, tolerance_mva=1e-10, max_iteration=30, **options)
    except pp.LoadflowNotConverged:
        return None
    return net


def with_wide_slack_gen(net, enforce_q_lims):
    """runpp shares out all of an ext_grid's P, but of a slack gen's only the change.

    It knows no limits on P either, so none may be reached.
    """
    pp.runpp(net, lightsim2grid=False, tolerance_mva=1e-10, enforce_q_lims=enforce_q_lims)
    (slack,), (p_mw,) = net.ext_grid.itertuples(), net.res_ext_grid.p_mw
    pp.create_gen(net, slack.bus, p_mw, slack.vm_pu, slack=True, max_p_mw=slack.max_p_mw)
    net.ext_grid["in_service"], net.poly_cost = False, net.poly_cost[:0]
    net.gen["slack_weight"] = net.gen.max_p_mw.clip(lower=0)
    net.gen[["min_p_mw", "max_p_mw"]] = -1e5, 1e5
    return net


def difference_from_runpp(name, **options):
    """Over evenly spread outages. Also counts those that only one of the two can solve."""
    net, worst_pu, unmatched = case(name), 0.0, 0
    if options.get("distributed_slack"):
        net = with_wide_slack_gen(net, options.get("enforce_q_lims", False))
    outages = branches(net)
    if len(outages) > 1000:
        outages = outages[:: len(outages) // MOST_COMPARED]
    screen = cp.contingencies(net, outages, response=cp.OutageResponse(**options))
    for outage in outages:
        ours, theirs = screen.after_outage(outage), out(net, *outage, **options)
        unmatched += ours.converged != bool(theirs)
        if ours.converged and theirs:
            first, second = (
                buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))
                for buses in (ours.buses, theirs.res_bus)
            )
            assert first.isna().equals(second.isna())
            worst_pu = max(worst_pu, (first - second).abs().max())
    return f"{worst_pu:.0e}" + (f" ({unmatched} solved by one only)" if unmatched else "")


def plain_speed(name):
    net, start = solved(name)
    peer = ContingencyAnalysisCPP(init_from_pandapower(net))
    peer.change_algorithm(AlgorithmType.NRSing_KLU)
    flow, outages = cp.BatchPowerFlow(net, tolerance_pu=TOLERANCE_PU), branches(net)

    def theirs():
        peer.clear()
        peer.add_all_n1()
        peer.compute(start, MAX_ITERATIONS, TOLERANCE_PU * net.sn_mva)

    seconds = race({"ours": partial(flow.solve, outages=outages), "theirs": theirs}, ROUNDS[name])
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
    ]


def response_speed(name):
    """Whole calls that check all limits, on a net that each has seen before."""
    net, _ = solved(name)
    outages, peer = branches(net), pypowsybl.network.convert_from_pandapower(net)
    tolerances = {"newtonRaphsonConvEpsPerEq": "1e-9", "slackBusPMaxMismatch": "1e-5"}  # pu, MW
    settings = pypowsybl.loadflow.Parameters(
        use_reactive_limits=True, distributed_slack=True, provider_parameters=tolerances
    )
    analysis = pypowsybl.security.create_analysis()
    analysis.add_single_element_contingencies(peer.get_branches().index.tolist())
    flow = cp.BatchPowerFlow(
        with_wide_slack_gen(copy.deepcopy(net), True), enforce_q_lims=True, distributed_slack=True
    )
    works = {
        "flows": partial(flow.solve, outages=outages),
        "ours": partial(cp.contingencies, net, outages, response=BOTH),
        "theirs": partial(analysis.run_ac, peer, settings),
    }
    ours, theirs = works["ours"]().table, works["theirs"]().post_contingency_results.values()
    converged = sum(result.status.name == "CONVERGED" for result in theirs)
    assert len(theirs) == len(ours)
    seconds = race(works, max(ROUNDS[name] // 4, 2))
    return [
        name,
        f"{ours.converged.sum()} and {converged} of {len(outages)}",
        f"{1e3 * seconds['ours']:,.0f}",
        *(f"{seconds['theirs'] / seconds[part]:.1f} x" for part in ("ours", "flows")),
    ]


def measure():
    nets = ("case118", "case1354pegase")
    responses = {
        "None": {},
        "`enforce_q_lims`": {"enforce_q_lims": True},
        "`distributed_slack`": {"distributed_slack": True},
        "Both": {"enforce_q_lims": True, "distributed_slack": True},
    }
    return {
        "screen speed": table(
            ["Net", "Outages", "ms", "Against lightsim2grid", "Against `run_contingency`"],
            map(plain_speed, ROUNDS),
        ),
        "screen speed with a response": table(
            ["Net", "Solved by us and by pypowsybl", "ms", "Against pypowsybl", "The flows alone"],
            map(response_speed, nets),
        ),
        "screen against runpp": table(
            ["Response", *nets],
            (
                [title, *(difference_from_runpp(name, **options) for name in nets)]
                for title, options in responses.items()
            ),
        ),
    }
