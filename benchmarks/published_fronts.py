"""Fronts of two to four objectives against those of Biswas et al. (2020), and against NSGA-III.

    python benchmarks/published_fronts.py path/to/2020_SOCO_MOOPF.zip

The archive is in the authors' repository P-N-Suganthan/CODES. It holds their net and the fronts of
ten runs for each case. `run.py` takes its path from the environment variable MOOPF.
"""

import io
import os
import sys
import tempfile
import zipfile
from pathlib import Path

import moocore
import numpy as np
import pandapower as pp
import pandas as pd
from common import case, table, timed
from objectives import OPTIONS, recomputed
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.termination.max_time import TimeBasedTermination
from pymoo.util.ref_dirs import get_reference_directions
from scipy.io import loadmat

import ceed_pp as cp
from ceed_pp.network.columns import EMISSION, P_COST

FOLDER = "Matlab code_MOOPF"
CASES = {
    1: ("cost", "emission"),
    3: ("cost", "loss", "emission"),
    6: ("cost", "emission", "voltage_deviation", "loss"),
}
TAPPED_ROWS, SHUNT_BUSES = (11, 12, 15, 36), (10, 12, 15, 17, 20, 21, 23, 24, 29)
REFERENCE, RIVAL_SEEDS = 1.1, 3


def their_net(archive):
    """Their taps and shunts are continuous. Here they have steps of 0.05 % and 0.05 Mvar."""
    head, rest = archive.read(f"{FOLDER}/Case 1/case30.m").decode().split("mpc.branch = [", 1)
    rows = rest.split("\n")
    for row in TAPPED_ROWS:  # a ratio makes the branch a transformer
        cells = rows[row].split()
        rows[row] = " ".join([*cells[:8], "1.1", *cells[9:]])
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "case30.m")).write_text(head + "mpc.branch = [" + "\n".join(rows))
        net = cp.load_case(file)
    taps = ["tap_neutral", "tap_pos", "tap_min", "tap_max", "tap_step_percent"]
    net.trafo[taps] = 0.0, 0.0, -200.0, 200.0, 0.05
    for bus in SHUNT_BUSES:
        pp.create_shunt(net, net.bus.index[bus - 1], q_mvar=-0.05, step=0, max_step=100)
    net.ext_grid["controllable"] = True
    # Their file lists each cost's coefficients in rising order, and MATPOWER in falling order.
    net.poly_cost[list(P_COST)] = net.poly_cost[list(P_COST[::-1])].to_numpy()
    ours = case("ieee30_controls")
    for et in ("ext_grid", "gen"):
        net[et][list(EMISSION)] = ours[et][list(EMISSION)].to_numpy()
    return net


def their_fronts(archive, number, count):
    for run in range(1, 11):
        content = archive.read(f"{FOLDER}/HV and IGD/Case{number}/paretofront_{run}.mat")
        (front,) = (v for name, v in loadmat(io.BytesIO(content)).items() if name[0] != "_")
        yield front if front.shape[1] == count else front.T


class Nsga3:
    """pymoo's NSGA-III on our evaluator, repair included."""

    def __init__(self, objectives, points, seconds):
        self.objectives, self.points, self.seconds = objectives, points, seconds

    def search(self, problem, rng):
        known = problem._evaluator.problem
        columns = [known.layout.quantity + known.quantities.place_of[q] for q in self.objectives]

        class Adapter(Problem):
            def _evaluate(self, x, out):
                out["G"] = np.nan_to_num(problem.evaluate(x).violation)
                out["F"] = np.nan_to_num(problem._population.states[:, columns], nan=1e9)

        count, parts = len(columns), 1
        while (
            len(directions := get_reference_directions("das-dennis", count, n_partitions=parts))
            < self.points
        ):
            parts += 1
        adapter = Adapter(n_var=problem.dimension, n_obj=count, n_ieq_constr=1, xl=0, xu=1)
        ending, seed = TimeBasedTermination(self.seconds), int(rng.integers(2**31))
        last = minimize(adapter, NSGA3(directions), ending, seed=seed).pop
        self.front = last.get("F")[last.get("G")[:, 0] == 0]


def compared(archive, number, objectives):
    net, theirs = their_net(archive), list(their_fronts(archive, number, len(objectives)))
    low, span, points = (
        np.vstack(theirs).min(axis=0),
        np.ptp(np.vstack(theirs), axis=0),
        len(theirs[0]),
    )

    def volume(front):
        return moocore.hypervolume((front - low) / span, ref=[REFERENCE] * len(objectives))

    cp.dispatch(net, **OPTIONS)  # loads the kernels
    seconds, front = timed(
        lambda: cp.pareto(net, objectives=objectives, sweep="even", points=points, **OPTIONS)
    )
    ours = pd.DataFrame(recomputed(net, result) for result in front.results)[
        list(objectives)
    ].to_numpy()
    np.testing.assert_allclose(ours, front.points[list(objectives)], rtol=1e-6)
    rivals = []
    for seed in range(RIVAL_SEEDS):
        rival, weights = Nsga3(objectives, points, seconds), dict.fromkeys(objectives, 1)
        cp.dispatch(net, weights, algorithm=rival, refine=False, seed=seed, **OPTIONS)
        rivals.append(volume(rival.front))
    volumes = volume(ours), max(map(volume, theirs)), max(rivals, default=np.nan)
    return [
        number,
        ", ".join(objectives),
        f"{len(ours)} of {points}",
        f"{seconds:.0f}",
        *(f"{each:.4f}" for each in volumes),
    ]


def measure(path=None):
    with zipfile.ZipFile(path or os.environ["MOOPF"]) as archive:
        rows = [compared(archive, *each) for each in CASES.items()]
    headers = ["Case", "Objectives", "Points", "Seconds", "Our hypervolume"]
    headers += ["Their best of 10 runs", f"NSGA-III, best of {RIVAL_SEEDS}"]
    return {"published fronts": table(headers, rows)}


if __name__ == "__main__":
    print(measure(*sys.argv[1:])["published fronts"])
