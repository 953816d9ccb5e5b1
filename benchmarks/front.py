"""The front of ieee30_wind against SLSQP and NSGA-II, and the gaps in the fronts of large nets.

The ACTIVSg cases are read from the `data` folder of a MATPOWER clone, which MATPOWER names.
"""

import os
from pathlib import Path

import numpy as np
from common import case, table, timed
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.indicators.hv import HV
from pymoo.optimize import minimize
from pymoo.termination.max_time import TimeBasedTermination
from scipy import optimize

import ceed_pp as cp
from ceed_pp.network.curves import curve_terms
from ceed_pp.options import PAPER_MODE


class Nsga2:
    """pymoo's NSGA-II on our evaluator, repair included."""

    def __init__(self, seconds):
        self.seconds = seconds

    def search(self, problem, rng):
        class Adapter(Problem):
            def _evaluate(self, x, out):
                scores = problem.evaluate(x)
                out["F"] = np.column_stack([scores.cost, scores.emission])
                out["G"] = scores.violation

        adapter = Adapter(n_var=problem.dimension, n_obj=2, n_ieq_constr=1, xl=0, xu=1)
        self.front = minimize(
            adapter, NSGA2(), TimeBasedTermination(self.seconds), seed=int(rng.integers(2**31))
        ).F


def slsqp_optimum(net, weight, factor):
    """Shares only the load flow with our refinement: finite differences, from the stored point."""
    units = cp.unit_table(net)
    flow = cp.BatchPowerFlow(net, tolerance_pu=1e-11)
    wind = cp.dispatch(net, losses="none")._details.problem.system.units.curves

    def solved(x):
        batch = flow.solve(
            gen_p_mw=100 * x[:5], sgen_p_mw=100 * x[5:7], ext_grid_vm_pu=x[7:8], gen_vm_pu=x[8:]
        )
        return batch, np.append(batch.ext_grid_p_mw, 100 * x[:7])

    def objective(x):
        return (
            curve_terms(wind, np.arange(8), solved(x)[1])[:, :2, 0].sum(axis=0)
            @ [weight, (1 - weight) * factor]
            / 100
        )

    def room(x):
        batch, p_mw = solved(x)
        q_mvar = np.append(batch.ext_grid_q_mvar, batch.gen_q_mvar)
        powers = [
            p_mw - units.min_p_mw,
            units.max_p_mw - p_mw,
            q_mvar - units.min_q_mvar[:6],
            units.max_q_mvar[:6] - q_mvar,
        ]
        loadings = [
            100 - batch.line_loading_percent[0],
            net.trafo.max_loading_percent - batch.trafo_loading_percent[0],
        ]
        return np.concatenate(
            [
                np.concatenate(powers + loadings) / 100,
                batch.vm_pu[0] - net.bus.min_vm_pu,
                net.bus.max_vm_pu - batch.vm_pu[0],
            ]
        )

    start = np.concatenate([net.gen.p_mw / 100, [0.1, 0.1], np.full(6, 1.02)])
    found = optimize.minimize(
        objective,
        start,
        method="SLSQP",
        jac="3-point",
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-11, "maxiter": 300},
    )
    assert room(found.x).min() > -1e-6
    return 100 * found.fun


def widest_gap_percent(points):
    goals = points[["cost", "emission"]].to_numpy()
    steps = np.linalg.norm(np.diff(goals / np.ptp(goals, axis=0), axis=0), axis=1)
    return 100 * steps.max() / steps.sum()


def gaps():
    for name in ("ACTIVSg500", "ACTIVSg2000"):
        net = cp.load_case(Path(os.environ["MATPOWER"]) / "data" / f"case_{name}.m")
        cp.create_fuel_emissions(net)
        seconds, front = timed(lambda net=net: cp.pareto(net))
        weighted = front.points.dropna(subset="weight")
        widest = [f"{widest_gap_percent(points):.1f}" for points in (weighted, front.points)]
        yield [name, len(front.points), *widest, f"{seconds:.0f}"]


def measure():
    net = case("ieee30_wind")
    rows = []
    front = cp.pareto(net, sweep="weights")
    off = max(
        abs(
            result.objective
            / slsqp_optimum(net, result.options["weight"], front.price_penalty_factor)
            - 1
        )
        for result in front.swept
    )
    assert off < 5e-5
    for mode, options in (("default", {}), ("paper mode", PAPER_MODE)):
        for sweep in ("adaptive", "even", "both"):
            seconds, front = timed(
                lambda options=options, sweep=sweep: cp.pareto(net, sweep=sweep, **options)
            )
            volumes = []
            for seed in range(5):
                cp.dispatch(
                    net,
                    "combined",
                    algorithm=(rival := Nsga2(seconds)),
                    refine=False,
                    seed=seed,
                    **options,
                )
                volumes.append(HV(ref_point=np.array(front.reference_point))(rival.front))
            rows.append(
                [
                    mode,
                    sweep,
                    len(front.points),
                    f"{seconds:.2f}",
                    f"{front.hypervolume:.4f}",
                    f"{np.median(volumes):.4f}",
                    f"{max(volumes):.4f}",
                ]
            )
    headers = [
        "Constraints",
        "Sweep",
        "Points",
        "Seconds",
        "Hypervolume",
        "NSGA-II, median of 5",
        "Best of 5",
    ]
    accuracy = (
        f"The worst of the 31 weighted points is {100 * off:.1g} % from the "
        "weighted optimum that SciPy's SLSQP finds."
    )
    of_gaps = ["Net", "Points", "Widest gap of the weights alone, %", "Of all points, %", "Seconds"]
    return {"front": f"{table(headers, rows)}\n\n{accuracy}", "front gaps": table(of_gaps, gaps())}
