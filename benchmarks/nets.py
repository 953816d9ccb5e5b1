"""Default dispatches of pandapower's nets and PGLib's cases, beside runopp."""

import json
import multiprocessing
import re
from functools import partial
from operator import itemgetter

import pandapower as pp
from common import case as shipped, table, timed, unseen
from scipy import sparse

import ceed_pp as cp

# Optima from Ipopt on pandapower's nets as shipped, and the baseline of PGLib-OPF v23.07.
OPTIMA = {
    "case5": 17454.06,
    "case6ww": 3134.348,
    "case9": 5311.912,
    "case14": 8081.526,
    "case24_ieee_rts": 63425.29,
    "case30": 578.4859,
    "case_ieee30": 8999.961,
    "case39": 41872.30,
    "case118": 129704.74,
    "pglib_case5_pjm": 17551.89,
    "pglib_case14_ieee": 2178.080,
    "pglib_case30_as": 803.127,
    "pglib_case30_ieee": 8208.515,
    "pglib_case39_epri": 1.3842e5,
    "pglib_case57_ieee": 37589.34,
    "pglib_case89_pegase": 107285.7,
    "pglib_case118_ieee": 97213.61,
    "pglib_case162_ieee_dtc": 1.0808e5,
    "pglib_case200_activ": 27557.57,
    "pglib_case300_ieee": 5.6522e5,
    "pglib_case1354_pegase": 1258844,
}
WITHOUT_REFERENCE = ("GBreducednetwork", "case33bw", "case145", "iceland", "GBnetwork")
# These are infeasible as shipped, and have these optima after `correct_data`.
CORRECTED = {
    "case57": 41770.00,
    "case89pegase": 5818.92,
    "case_illinois200": 36787.72,
    "case300": 724036.47,
    "case1354pegase": 74065.34,
    "case1888rte": 59807.93,
    "case2848rte": 53025.54,
    "case2869pegase": 133994.31,
    "case3120sp": 2141933.07,
}
OPTIMA |= CORRECTED
NAMES = (*OPTIMA, *WITHOUT_REFERENCE)
RUNOPP_TIMEOUT_S = 20
CAUSES = {
    "look mirrored": "mirrored Q limits",
    "no rating": "placeholder ratings",
    "tap_side": "taps",
    "pinned set point": "pinned set point",
}


def case(name):
    net = shipped(name)
    if name in CORRECTED:
        cp.correct_data(net)
    return net


def options_for(name):
    return {"branch_limit": "power"} if name.startswith("pglib_") else {}


def _runopp(name, sender):
    """The better of two runs, from runopp's default start and then from a load flow."""
    rule = {"OPF_FLOW_LIM": 0} if options_for(name) else {}
    # Its rule on apparent power needs an attribute that SciPy has removed.
    sparse.csr_matrix.H = sparse.csc_matrix.H = property(lambda matrix: matrix.conj().T)
    for start in ("flat", "pf"):
        try:
            runs = [
                timed(
                    lambda start=start: (pp.runopp(net := case(name), init=start, **rule), net)[1]
                )
                for _ in range(2)
            ]
        except Exception:  # it fails in several ways, none with a reason
            continue
        sender.send((runs[0][1].res_cost, min(seconds for seconds, _ in runs), start))
        return
    sender.send("fails")


def runopp(name):
    """In a forked process, which can be given up on."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=_runopp, args=(name, sender))
    child.start()
    outcome = (
        receiver.recv() if receiver.poll(RUNOPP_TIMEOUT_S) else f"nothing in {RUNOPP_TIMEOUT_S} s"
    )
    child.kill()
    child.join()
    return outcome


def check_with_runpp(net, result):
    result.apply(net)
    pp.runpp(net, lightsim2grid=False, max_iteration=30)
    assert (net.res_bus.vm_pu - result.buses.vm_pu).abs().max() < 1e-6
    if result.feasible and result.options["network_limits"]:
        assert (
            net.res_bus.vm_pu - net.res_bus.vm_pu.clip(net.bus.min_vm_pu, net.bus.max_vm_pu)
        ).abs().max() < 1e-6
        if result.options["branch_limit"] == "current":
            limit = net.line.get("max_loading_percent", float("inf"))
            assert not (net.res_line.loading_percent > limit + 1e-4).any()


def verdict(name, result):
    if result.feasible:
        return "feasible"
    relaxed = cp.dispatch(case(name), network_limits=False)
    check_with_runpp(case(name), relaxed)
    assert relaxed.feasible
    causes = [
        label for sign, label in CAUSES.items() if any(sign in cause for cause in result.causes)
    ]
    breached = re.findall(r"(\w+) is breached", json.dumps(result.causes))
    return (
        f"{len(result.violations)} breaches ({', '.join(causes or breached)}); "
        f"{relaxed.cost:,.1f} without network limits"
    )


def measure():
    cp.dispatch(case("case9"))
    pp.runopp(case("case9"), init="pf")  # compiles pandapower's kernels before any fork
    rows = []
    for name in sorted(NAMES, key=lambda name: (name.startswith("pglib_"), len(case(name).bus))):
        net = case(name)
        rounds = 2 if len(net.bus) < 1500 else 1
        runs = [
            timed(partial(cp.dispatch, unseen(case(name)), **options_for(name)))
            for _ in range(rounds)
        ]
        seconds, result = min(runs, key=itemgetter(0))
        check_with_runpp(net, result)
        off = f"{100 * (result.cost / OPTIMA[name] - 1):+.4f}" if name in OPTIMA else ""
        assert name not in OPTIMA or (result.feasible and abs(float(off)) < 0.01)
        theirs = runopp(name)
        if isinstance(theirs, str):
            peer = [theirs, "", ""]
        else:
            peer = [
                f"{theirs[0]:,.3f}" + "*" * (theirs[2] == "pf"),
                f"{theirs[1]:.2f}",
                f"{theirs[1] / seconds:.1f}",
            ]
        rows.append(
            [
                name + " †" * (name in CORRECTED),
                len(net.bus),
                f"{result.cost:,.3f}",
                off,
                f"{seconds:.2f}",
                verdict(name, result),
                *peer,
            ]
        )
        print(*rows[-1], flush=True)
    headers = [
        "Net",
        "Buses",
        "Cost",
        "% off the reference",
        "Seconds",
        "Verdict",
        "`runopp` cost",
        "Seconds",
        "Speed-up",
    ]
    return {"nets": table(headers, rows)}
