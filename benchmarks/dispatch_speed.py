"""A whole dispatch call against the usual ways to run a swarm, and the command's start-up."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pandapower as pp
from common import PAPER_MODE, against, case, race, table, timed
from flow_speed import random_rows, solved
from numpy_swarm import AGENTS, ITERATIONS, NumpySwarm

import ceed_pp as cp

OPTIMUM = 666.3345
SEEDS = range(30)
RUNPP_SAMPLE = 150


def runpp_seconds():
    """For as many calls as a swarm makes, from a sample."""
    pp.runpp(net := case("ieee30_wind"))

    def calls():
        for p_mw in random_rows(case("ieee30_wind"), RUNPP_SAMPLE):
            net.gen["p_mw"] = p_mw
            pp.runpp(net)

    return race({0: calls}, 3)[0] * AGENTS * ITERATIONS / RUNPP_SAMPLE


def whole_calls():
    net, start = solved("ieee30_wind")
    peer = NumpySwarm(net, net._ppc["internal"]["Ybus"].toarray(), start)
    net = case("ieee30_wind")

    def ours(seed):
        return cp.dispatch(net, refine=False, seed=seed, **PAPER_MODE).cost

    def on_a_new_net(seed):
        net.name = f"not seen before, {seed}"
        return ours(seed)

    ours(0), peer.run(0)
    runs = np.array(
        [
            [
                timed(lambda work=work, seed=seed: work(seed))
                for work in (on_a_new_net, ours, peer.run)
            ]
            for seed in SEEDS
        ]
    )
    assert np.abs(runs[:, :, 1] / OPTIMUM - 1).max() < 1e-4
    return np.median(runs[:, :, 0], axis=0)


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
        [f"{label} ({1e3 * seconds:.0f} ms)", peer, *against(peer_seconds / seconds, target)]
        for peer, peer_seconds, target in (
            (f"3000 `runpp` calls ({by_runpp:.0f} s)", by_runpp, 500),
            (f"a NumPy swarm on lightsim2grid ({1e3 * numpy_swarm:.0f} ms)", numpy_swarm, 5),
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
            *against(extra, 1.5, "s more", at_most=True),
        ]
    )
    rows.append(
        [
            f"Its very first run ({cold:.0f} s)",
            "a later run",
            *against(cold - times["main"], 30, "s more", at_most=True),
        ]
    )
    return {"dispatch speed": table(["Work", "Against", "Measured", "Target", ""], rows)}
