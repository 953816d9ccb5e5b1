"""Fitted and derived B against the load flow, and the time of the tables that explain a result.

The ACTIVSg cases are read from the `data` folder of a MATPOWER clone, which MATPOWER names.
"""

import copy
import os
from pathlib import Path

import numpy as np
import pandapower as pp
from common import HERE, case, least_time, ratio, table, timed, unseen

import ceed_pp as cp
from ceed_pp.results.drawing import new_figure, save_figure

EHV = "simbench:1-EHV-mixed--0-sw"
CHECKS, FIT_FLOWS = 100, 3300
LAZY_TABLES = ("units", "binding", "buses", "loads", "losses_by_branch")


def nets():
    for name in ("ieee30_wind", "case39", "case118", "case300", "case33bw", "mv_oberrhein"):
        yield name, case(name)
    for name in ("ACTIVSg200", "ACTIVSg500"):
        yield name, cp.load_case(Path(os.environ["MATPOWER"]) / "data" / f"case_{name}.m")
    yield "SimBench EHV, without costs", case(EHV)
    for study_case in ("hL", "lW"):
        cp.make_dispatchable(net := cp.load_case(EHV, study_case=study_case))
        yield f"SimBench EHV, {study_case}, dispatchable", net


def outputs_near(optimum, scale, rng):
    centre = scale * optimum.units.p_mw.to_numpy()
    limits = optimum._table("unit_data")[["min_p_mw", "max_p_mw"]].fillna(0.0)
    low, high = limits.to_numpy().T
    p_mw = (centre + rng.uniform(-0.15, 0.15, len(low)) * (high - low)).clip(low, high)
    room = (high if (missing := centre.sum() - p_mw.sum()) > 0 else low) - p_mw
    return p_mw + room * missing / (room.sum() or np.inf)


def runpp_errors_percent(net, comparison):
    """RMS by formula, or None where runpp cannot hold the outputs of several ext_grids."""
    if len(net.ext_grid) > comparison.by_island.index.get_level_values(1).nunique():
        return None
    rng, optimum = np.random.default_rng(0), comparison.dispatches["ac"]
    units = optimum.units
    loads = comparison.by_load.query("ac_feasible").load_percent / 100
    losses, outputs = [], []
    while len(losses) < CHECKS:
        scale, drawn = rng.uniform(loads.min(), loads.max()), copy.deepcopy(net)
        drawn.load[["p_mw", "q_mvar"]] *= scale
        for unit, p_mw in zip(units.itertuples(), outputs_near(optimum, scale, rng), strict=True):
            if unit.et != "ext_grid":
                drawn[unit.et].loc[unit.element, "p_mw"] = p_mw
        try:
            pp.runpp(drawn, numba=False)
        except pp.LoadflowNotConverged:
            continue
        outputs.append([drawn[f"res_{unit.et}"].p_mw[unit.element] for unit in units.itertuples()])
        in_branches = [drawn[f"res_{et}"].pl_mw.sum() for et in ("line", "trafo", "impedance")]
        losses.append(sum(in_branches) + drawn.res_shunt.p_mw.sum())
    return {
        model: 100 * np.sqrt(np.mean((formula.loss_mw(outputs) - losses) ** 2)) / np.mean(losses)
        for model, formula in comparison.coefficients.items()
    }


def runpp_seconds(net):
    """At a point that it can solve."""
    solved = copy.deepcopy(net)
    if len(net.poly_cost):
        cp.dispatch(solved, network_limits=False).apply(solved)
    return least_time(lambda: pp.runpp(solved), 5)


def _pair(errors):
    digits = {"derived": 3, "fitted": 2}.items()
    return ", ".join(f"{float(f'{errors[model]:.{count}g}'):g}" for model, count in digits)


def row(name, net):
    seconds, comparison = timed(lambda: cp.compare_losses(unseen(net)))
    fit_s, _ = timed(lambda: cp.kron_coefficients(unseen(net), fit=True))
    loads = comparison.by_load.query("ac_feasible").load_percent
    worst = comparison.by_load.error_percent.abs().groupby("model").max()
    errors = [worst, comparison.errors.rms_percent, runpp_errors_percent(net, comparison)]
    pairs = ["-" if each is None else _pair(each) for each in errors]
    faster = ratio(FIT_FLOWS * runpp_seconds(net) / fit_s)
    sizes = len(comparison.penalty_factors), f"{loads.min():g} to {loads.max():g}"
    return [name, *sizes, *pairs, f"{fit_s:.1f}", faster, f"{seconds:.1f}"]


def lazy_tables():
    cp.create_fuel_emissions(net := case("case1354pegase"), "merit-order")
    cp.dispatch(net).loads  # noqa: B018
    seconds, result = timed(lambda: cp.dispatch(unseen(net)))
    shares = [timed(lambda name=name: getattr(result, name))[0] / seconds for name in LAZY_TABLES]
    headers = ["Net", *(f"`{name}`" for name in LAZY_TABLES)]
    return table(headers, [["case1354pegase", *(f"{100 * share:.1f} %" for share in shares)]])


def draw():
    comparison = cp.compare_losses(case("ieee30_wind"))
    figure, axes = new_figure(1, 3, width=4.9, height=3.8)
    for plot, ax in zip(("losses_by_load", "penalty_factors", "b_matrix"), axes, strict=True):
        getattr(cp.plots, plot)(comparison, ax)
    save_figure(figure, HERE.parent / "docs" / "pictures" / "losses.png")


def measure():
    draw()
    headers = ["Net", "Units", "Loads, %", "Worst: derived, fitted", "RMS: derived, fitted"]
    headers += ["RMS by `runpp`", "Fit, s", "Faster than `runpp`", "Comparison, s"]
    return {
        "losses": table(headers, [row(*named) for named in nets()]),
        "bus tables": lazy_tables(),
    }
