"""Each pair of options gives an answer that runpp confirms, or is refused before the work.

The options that choose a solver run in pairs. With all the others there are too many pairs for
that, so they run in seeded groups. Between them these hold every pair, in a front, a schedule or a
dispatch.
"""

import copy
import inspect
import logging
import random
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from support import (
    confirmed_after_outage,
    confirmed_by_runpp,
    confirmed_schedule,
    faults_of,
    keeps_limits,
    ring_with,
    runpp,
    without,
)

import ceed_pp as cp
from ceed_pp.options import DECLARATIONS

pytestmark = pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")

OUTAGES = [("line", 0), ("line", 2)]
SHARED = cp.OutageResponse(enforce_q_lims=True, distributed_slack=True)
HIGHEST = cp.Quantity("highest", lambda batch: batch.vm_pu.max(axis=1))
IMPORTED = cp.Quantity("imported", lambda batch: batch.unit_p_mw[:, 0], summed=True)
SPREAD = cp.Quantity("spread", lambda batch: (batch.unit_p_mw**2).sum(axis=1))
MAIN_OPTIONS = {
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
    "user's cap": {"caps": {HIGHEST: 1.04}},
}
# A function stands for a value that depends on the net, or that must be new in each run.
OPTIONS = MAIN_OPTIONS | {
    "least loss": {"objective": "loss"},
    "least deviation": {"objective": "voltage_deviation"},
    "least l_index": {"objective": "l_index"},
    "least redispatch": {"objective": "redispatch"},
    "least nox": {"objective": "nox"},
    "user's objective": {"objective": SPREAD},
    "weight": {"objective": "combined", "weight": 0.3},
    "fitted": {"losses": lambda net, _: cp.kron_coefficients(net, fit=True)},
    "swarm": {"algorithm": cp.PSO(agents=20, iterations=30)},
    "no refinement": {"refine": False},
    "no network limits": {"network_limits": False},
    "fixed voltages": {"optimize_voltage": False},
    "power limits": {"branch_limit": "power"},
    "emission cap": {"emission_cap": lambda net, _: 1.05 * cp.dispatch(net).emission},
    "caps": {"caps": {"nox": 0.3, "loss": 3.0}},
    "summed cap": {"caps": {IMPORTED: 20.0}},
    "all controls": {"controls": ["taps", "shunts", "dclines"]},
    "q limits": {"outages": OUTAGES, "response": cp.OutageResponse(enforce_q_lims=True)},
    "shared slack": {"outages": OUTAGES, "response": cp.OutageResponse(distributed_slack=True)},
    "slack's risk": {"risk": cp.RiskLimit(0.3, curtail=True, balancing="slack", correlation=0.5)},
    "seed": {"seed": 5},
    "threads": {"threads": 2},
    "bound": {"lower_bound": True, "bound_time_limit_s": 60.0},
    "no bound": {"lower_bound": False},
    "progress": {"progress": True},
    "time limit": {"time_limit_s": 1000.0},
    "windows": {"window_h": 1.0, "look_ahead_h": 1.0},
    "one worker": {"window_h": 1.0, "independent": True, "workers": 1},
    "executor": {
        "window_h": 1.0,
        "independent": True,
        "executor": lambda *_: ThreadPoolExecutor(1),
    },
    "folder": {"out": lambda _, folder: folder},
    "table format": {"table_format": cp.TableFormat(columns={"share": "load_scale"})},
    "front of the loss": {"objectives": ("cost", "loss")},
    "user's front": {"objectives": ("emission", SPREAD)},
    "front of three": {"objectives": ("cost", "emission", "nox")},
    **{f"sweep of {sweep}": {"sweep": sweep} for sweep in ("weights", "even", "caps", "both")},
}
PROFILE = pd.DataFrame({"load_scale": [0.7, 1.0]})
FRONT_POINTS = 3
# The time that these take multiplies, so a group has no more than two of them.
SLOW = {"outages", "risk", "controls", "commit", "valve points"}
OF_VOLTAGES = {"voltage_deviation", "l_index", HIGHEST}


def keywords_of(function):
    declared = {name for name, it in DECLARATIONS.items() if function.__name__ not in it.not_for}
    return declared | inspect.signature(function).parameters.keys() - {"net", "profile", "options"}


def options_of(names):
    return {keyword: value for name in names for keyword, value in OPTIONS[name].items()}


def pairs_of(function, names):
    """Those that the function takes, and that do not set the same keyword."""
    taken = [name for name in names if OPTIONS[name].keys() <= keywords_of(function)]
    pairs = combinations(taken, 2)
    return [(one, other) for one, other in pairs if not OPTIONS[one].keys() & OPTIONS[other]]


def quantities_in(options):
    objective = options.get("objective", "cost")
    weighted = objective if isinstance(objective, dict) else [objective]
    return {*options.get("objectives", weighted), *options.get("caps", ())}


def refused_options(names):
    """What the manual says does not go together. The error must name one of these."""
    options = options_of(names)
    quantities, objectives = quantities_in(options), options.get("objectives", ("cost", "emission"))
    of_security = options.keys() & {"outages", "risk"}
    refused = set()
    if "carbon_price" in options:
        has_cost = quantities_in({"objective": options.get("objective", "cost")})
        if not (has_cost & {"cost", "combined"} and {"cost", "emission"} <= set(objectives)):
            refused.add("carbon_price")
    if "commit" in options and quantities & {*OF_VOLTAGES, IMPORTED, SPREAD}:
        refused.add("commit")
    if "losses" in options:
        refused |= of_security | options.keys() & {"controls"}
        if quantities & OF_VOLTAGES or (options["losses"] == "none" and "loss" in quantities):
            refused.add("losses")
    if options.keys() & {"refine", "network_limits"}:
        refused |= of_security
    if len(objectives) > 2 and options.get("sweep") in ("caps", "both"):
        refused.add("sweep")
    return refused


def is_quick(names):
    return len(SLOW & {*names, *options_of(names)}) <= 2


def pairs_in(names):
    return set(map(frozenset, combinations(names, 2)))


def groups_of(function, wanted, covered):
    """A covering array, built greedily: a group takes the option that adds most new pairs.

    Each of the `wanted` pairs gets into a group. All pairs that do are added to `covered`.
    """
    allowed = {frozenset(pair) for pair in pairs_of(function, OPTIONS) if not refused_options(pair)}
    names = random.Random(0).sample(list(OPTIONS), len(OPTIONS))
    for pair in wanted:
        if frozenset(pair) not in allowed - covered:
            continue
        group = list(pair)
        while True:
            covered |= pairs_in(group)
            added = {name: {frozenset((name, member)) for member in group} for name in names}
            fitting = [
                name for name in names if added[name] <= allowed and is_quick([*group, name])
            ]
            gains = {name: len(added[name] - covered) for name in fitting}
            if not any(gains.values()):
                break
            group.append(max(gains, key=gains.get))
        yield tuple(group)


def cases():
    main_pairs, found, covered = pairs_of(cp.schedule, MAIN_OPTIONS), [], set()
    for seed, pair in enumerate(main_pairs):
        if not refused_options(pair):
            functions = [cp.schedule] if "commitment" in pair else [cp.dispatch, cp.schedule]
            found += [(function, pair, seed) for function in functions]
            covered.add(frozenset(pair))
    of_dispatch = pairs_of(cp.dispatch, OPTIONS)
    for function in (cp.pareto, cp.schedule, cp.dispatch):
        wanted = pairs_of(function, OPTIONS)
        if function is not cp.dispatch:  # which is the quickest, and takes all that it can
            wanted = [pair for pair in wanted if pair not in of_dispatch]
        groups = groups_of(function, wanted, covered)
        found += [(function, group, seed) for seed, group in enumerate(groups)]
    return [
        pytest.param(function, names, seed, id=f"{function.__name__}: {', '.join(names)}")
        for function, names, seed in found
    ]


built_ring = cache(ring_with)


def net_for(names, seed):
    features = ("shunt", "dcline") if "all controls" in names else ()
    net = copy.deepcopy(built_ring(("shifted trafo", *features), seed))
    rng = np.random.default_rng(seed)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    net.line["max_i_ka"] = 0.25
    net.gen["min_p_mw"] = 5.0
    net.dcline[["max_p_mw", "min_q_from_mvar", "min_q_to_mvar"]] = 15.0, -20.0, -20.0
    net.dcline[["max_q_from_mvar", "max_q_to_mvar"]] = 20.0
    for et in ("ext_grid", "gen", "sgen"):
        net[et]["em1_t_per_mwh"] = rng.uniform(0.3, 0.9, len(net[et]))
        net[et]["em2_t_per_mw2h"] = 0.002
        if "nox" in quantities_in(options_of(names)):
            net[et]["nox_em1_t_per_mwh"] = 0.02 if et == "sgen" else 0.001
    if "fixed voltages" in names:
        net.trafo["tap_pos"] = 0.0  # or the set points would put its low side above the user's cap
    if "valve points" in names:
        net.gen[["valve_cost_per_h", "valve_rad_per_mw"]] = 25.0, 0.2
    cp.create_wind_farm(net, net.bus.index[1], rated_p_mw=15.0)
    return net


def values_for(names, net, folder):
    given = options_of(names).items()
    return {keyword: value(net, folder) if callable(value) else value for keyword, value in given}


def run(function, net, options):
    if function is cp.schedule:
        profile = PROFILE.set_axis(["share"], axis=1) if "table_format" in options else PROFILE
        return cp.schedule(net, profile, **options)
    if function is cp.pareto:
        return cp.pareto(net, points=FRONT_POINTS, **options)
    return cp.dispatch(net, **options)


def confirm_outputs(net, point, is_ac):
    """In a load flow the slack takes up a loss model's error, and all other units stay."""
    assert point.feasible
    point.apply(solved := copy.deepcopy(net))
    runpp(solved)
    for unit in point.units.itertuples():
        if is_ac or unit.et != "ext_grid":
            shown_mw = solved[f"res_{unit.et}"].p_mw[unit.element]
            assert shown_mw == pytest.approx(unit.p_mw, abs=1e-4 if is_ac else 1e-6)
    assert point.units.p_mw.sum() - point.loss_mw == pytest.approx(solved.res_load.p_mw.sum())


def confirm_network(net, solved, point, options):
    """`solved` is the net with the point applied, after runpp."""
    assert (solved.trafo.tap_pos % 1 == 0).all()
    assert (solved.shunt.step % 1 == 0).all()
    if "optimize_voltage" in options:
        running = solved.gen.in_service
        assert solved.gen.vm_pu[running].tolist() == pytest.approx(net.gen.vm_pu[running].tolist())
    assert solved.res_bus.vm_pu.max() < options.get("caps", {}).get(HIGHEST, np.inf) + 1e-6
    for outage in options.get("outages", ()):
        if "response" in options:
            after = confirmed_after_outage(solved, point, outage, limits=False)
        else:
            after = runpp(without(solved, [outage]))
        if "branch_limit" in options:  # at the lowest voltage, the rated power takes more current
            assert_lines_keep_rated_power(after)
            after.line["max_loading_percent"] /= 0.95
        assert keeps_limits(after)


def assert_lines_keep_rated_power(solved):
    rated_mva = np.sqrt(3) * 110 * solved.line.max_i_ka
    for end in ("from", "to"):
        mva = np.hypot(solved.res_line[f"p_{end}_mw"], solved.res_line[f"q_{end}_mvar"])
        assert not (mva > rated_mva + 1e-4).any()


def confirm_totals(net, points, options):
    """The caps on what adds up over the hours, from the outputs and the net's curves."""
    totals = dict.fromkeys(("emission", "nox", "loss", IMPORTED), 0.0)
    for point in points:
        for unit in point.units.itertuples():
            data = net[unit.et].loc[unit.element].dropna()
            totals["emission"] += data.get("em1_t_per_mwh", 0) * unit.p_mw
            totals["emission"] += data.get("em2_t_per_mw2h", 0) * unit.p_mw**2
            totals["nox"] += data.get("nox_em1_t_per_mwh", 0) * unit.p_mw
        totals["loss"] += point.loss_mw
        totals[IMPORTED] += point.units.p_mw.iloc[0]
    caps = {"emission": options.get("emission_cap", np.inf), **options.get("caps", {})}
    for quantity, total in totals.items():
        assert total < caps.get(quantity, np.inf) + 1e-4, quantity


def confirm_bound(result, names, options):
    # A false bound is dropped, so it shows as a missing one.
    assert "above this feasible answer" not in result.bound_reason
    if options.get("lower_bound") is False:
        assert result.lower_bound is None
    elif set(names) <= MAIN_OPTIONS.keys() and "controls" not in options:
        assert result.lower_bound is not None, result.bound_reason
    assert result.lower_bound is None or result.lower_bound <= result.objective


def confirm_dispatch(net, result, options):
    if "losses" in options:
        confirm_outputs(net, result, is_ac=False)
    else:
        solved = confirmed_by_runpp(net, result, limits="network_limits" not in options)
        confirm_network(net, solved, result, options)
    confirm_totals(net, [result], options)
    if limit := options.get("risk"):
        model = {name: value for name, value in vars(limit).items() if name != "probability"}
        risk = cp.wind_risk(net, result, samples=10_000, seed=7, **model)
        assert risk.breach_probability <= limit.probability


def confirm_schedule(net, result, options):
    if options.keys() & {"losses", "network_limits"}:
        for period in result.periods:
            confirm_outputs(net, period, is_ac="losses" not in options)
    else:
        for period, solved in zip(result.periods, confirmed_schedule(net, result), strict=True):
            confirm_network(net, solved, period, options)
    confirm_totals(net, result.periods, options)
    if limit := options.get("risk"):
        assert all(period.risk["high"] <= limit.probability for period in result.periods)


@pytest.mark.parametrize(("function", "names", "seed"), cases())
def test_options_work_together(function, names, seed, tmp_path):
    net = net_for(names, seed)
    options = values_for(names, net, tmp_path)
    if function is cp.schedule and "emission_cap" in options:
        options["emission_cap"] *= len(PROFILE)
    result = run(function, net, options)
    assert result.feasible, repr(result)
    if function is cp.pareto:
        goals = result.points[list(result.objectives)].to_numpy()
        assert not any((one < other).all() for one, other in product(goals, goals))
        confirm_dispatch(net, result.compromise, options)
    else:
        confirm_bound(result, names, options)
        confirm = confirm_schedule if function is cp.schedule else confirm_dispatch
        confirm(net, result, options)


@pytest.mark.parametrize("function", [cp.dispatch, cp.schedule, cp.pareto])
def test_options_that_conflict_are_refused_before_the_work(function, caplog):
    net = net_for(["caps"], 0)
    fitted = cp.kron_coefficients(net, fit=True)
    caplog.set_level(logging.DEBUG, "ceed_pp")
    for pair in filter(refused_options, pairs_of(function, OPTIONS)):
        options = options_of(pair) | ({"losses": fitted} if "fitted" in pair else {})
        said = faults_of(run, function, net, options)
        assert any(name in said for name in refused_options(pair)), pair
        assert all(message.startswith("reading the net") for message in caplog.messages), pair


@pytest.mark.parametrize("function", [cp.dispatch, cp.schedule, cp.pareto])
def test_every_option_takes_part(function):
    """A `scheduler` needs a cluster, and every front here is given its `points`."""
    assert keywords_of(function) - options_of(OPTIONS).keys() <= {"scheduler", "points"}


@pytest.mark.parametrize("branch_limit", ["current", "power"])
@pytest.mark.parametrize("corrective", [0.0, 0.1])
@pytest.mark.parametrize("distributed_slack", [False, True])
@pytest.mark.parametrize("enforce_q_lims", [False, True])
def test_a_screens_tolerance_works_with_each_response(
    enforce_q_lims, distributed_slack, corrective, branch_limit
):
    net = net_for([], 0)
    net.line["max_i_ka"] = 0.1
    response = cp.OutageResponse(
        enforce_q_lims=enforce_q_lims, distributed_slack=distributed_slack, corrective=corrective
    )
    options = {"response": response, "branch_limit": branch_limit}
    excess_pu = cp.contingencies(net, OUTAGES, **options).violations.excess_pu
    tolerance_pu = 0.9 * excess_pu.max()
    screen = cp.contingencies(net, OUTAGES, tolerance_pu=tolerance_pu, threads=2, **options)
    assert (screen.violations.excess_pu > tolerance_pu).all()
    if not corrective:  # an action aims at other limits under a tolerance
        assert sorted(screen.violations.excess_pu) == sorted(excess_pu[excess_pu > tolerance_pu])
    after = screen.after_outage(OUTAGES[0])
    after.apply(net)
    solved = runpp(without(net, OUTAGES[:1]))
    np.testing.assert_allclose(after.buses.vm_pu, solved.res_bus.vm_pu[net.bus.index], atol=1e-7)
