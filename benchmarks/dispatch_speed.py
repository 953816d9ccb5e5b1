"""A whole dispatch call against the usual ways to run a swarm, and the command's start-up."""

import os
import signal
import subprocess
import sys
import tempfile
import traceback
from collections import Counter
from functools import partial

import numpy as np
import pandapower as pp
from common import case, least_time, race, ratio, table, timed, unseen
from flow_rows import random_rows
from flow_speed import solved
from numpy_swarm import AGENTS, ITERATIONS, NumpySwarm

import ceed_pp as cp
from ceed_pp.options import PAPER_MODE

OPTIMUM = 666.3345
SEEDS = range(30)
RUNPP_SAMPLE = 150
PROFILED_CALLS = 200
PARTS = {
    "_pd2ppc": "pandapower builds its model",
    "read_grid": "Copying the net, and taking the model over",
    "read_system": "Checks, and reading the units",
    "FlowSolver.__init__": "Ordering, and the base flow",
    "FlowSolver.solve": "Load flows, with those repeated for the slack",
    "Evaluator.rescore": "Cost and limits, with the incomplete gamma function",
    "Gravitating._acceleration": "Gravity, with its random numbers",
    "Problem.evaluate": "Repair and bookkeeping",
    "GPSOA.search": "Velocities, with their random numbers",
}


def runpp_seconds():
    """For as many calls as a swarm makes, from a sample."""
    pp.runpp(net := case("ieee30_wind"))

    def calls():
        for p_mw in random_rows(case("ieee30_wind"), RUNPP_SAMPLE):
            net.gen["p_mw"] = p_mw
            pp.runpp(net)

    return least_time(calls, 3) * AGENTS * ITERATIONS / RUNPP_SAMPLE


def swarm_cost(net, seed):
    return cp.dispatch(net, refine=False, seed=seed, **PAPER_MODE).cost


def whole_calls():
    """Median seconds of a first call, of a further one, and of the NumPy swarm."""
    model, start = solved("ieee30_wind")
    peer = NumpySwarm(model, model._ppc["internal"]["Ybus"].toarray(), start)
    runs = []
    for seed in (0, *SEEDS):  # the first round only loads what each needs
        ours = partial(swarm_cost, unseen(case("ieee30_wind")), seed)
        runs.append([timed(ours), timed(ours), timed(partial(peer.run, seed))])
    seconds, costs = np.transpose(runs[1:])
    assert np.abs(costs / OPTIMUM - 1).max() < 1e-4
    return np.median(seconds, axis=1)


def profile():
    """Each sample counts for the innermost listed function that is running."""
    nets, counts = [unseen(case("ieee30_wind")) for _ in range(PROFILED_CALLS)], Counter()

    def sample(_, frame):
        running = (each.f_code.co_qualname for each, _ in traceback.walk_stack(frame))
        counts[next((PARTS[name] for name in running if name in PARTS), "All else")] += 1

    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
    for seed, net in enumerate(nets):
        swarm_cost(net, seed)
    signal.setitimer(signal.ITIMER_REAL, 0)
    assert set(PARTS.values()) <= set(counts)
    rows = [[part, f"{100 * count / counts.total():.0f} %"] for part, count in counts.most_common()]
    return table(["Part of a first call", "Share"], rows)


def command(*arguments, environment=None):
    return lambda: subprocess.run(
        [sys.executable, *arguments],
        check=True,
        capture_output=True,
        env=os.environ | (environment or {}),
    )


def measure():
    first, again, numpy_swarm = whole_calls()
    by_runpp = runpp_seconds()
    main = ("-m", "ceed_pp", "dispatch", "ieee30_wind")
    times = race({"main": command(*main), "import": command("-c", "import pandapower")}, 7)
    with tempfile.TemporaryDirectory() as cache:
        cold = timed(command(*main, environment={"NUMBA_CACHE_DIR": cache}))[0]
    rows = [
        [f"{label} ({1e3 * seconds:.0f} ms)", peer, ratio(peer_seconds / seconds)]
        for peer, peer_seconds in (
            (f"3000 `runpp` calls ({by_runpp:.0f} s)", by_runpp),
            (f"a NumPy swarm on lightsim2grid ({1e3 * numpy_swarm:.0f} ms)", numpy_swarm),
        )
        for label, seconds in (
            ("`dispatch`, first call on a net", first),
            ("`dispatch`, further calls", again),
        )
    ]
    extra = times["main"] - times["import"]
    rows.append(
        [
            f"The main command ({times['main']:.1f} s)",
            f"`import pandapower` ({times['import']:.1f} s)",
            f"{extra:.1f} s more",
        ]
    )
    rows.append(
        [f"Its very first run ({cold:.0f} s)", "a later run", f"{cold - times['main']:.0f} s more"]
    )
    speed = table(["Work", "Against", "Measured"], rows)
    return {"dispatch speed": speed, "dispatch profile": profile()}
