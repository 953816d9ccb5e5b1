"""Valve points and zones: optima on 30 seeds, bounds, and what the search gains on a network."""

from itertools import product

import numpy as np
from common import case, table, timed

import ceed_pp as cp
from ceed_pp.errors import Faults
from ceed_pp.options import Options
from ceed_pp.problem.building import build_horizon
from ceed_pp.problem.horizon import PointEvaluator
from ceed_pp.solvers.local.solve import solve_locally
from ceed_pp.solvers.nonconvex.pieces import SmoothPieces

SEEDS = range(30)
# The best published costs, by case and load.
OPTIMA = {
    ("valve3", 850): 8234.0717,
    ("valve13", 1800): 17963.829,
    ("valve13", 2520): 24169.918,
    ("valve40", 10500): 121412.5355,
    ("ceed10", 2000): 111497.63,
    ("zones6", 1263): 15449.8995,
    ("zones15", 2630): 32704.4501,
}


def standard_systems():
    cp.dispatch(case("valve3"))
    for (name, demand_mw), optimum in OPTIMA.items():
        net = cp.load_case(name, demand_mw=demand_mw)
        seconds, results = zip(
            *(timed(lambda net=net, seed=seed: cp.dispatch(net, seed=seed)) for seed in SEEDS),
            strict=True,
        )
        hits = sum(result.feasible and abs(result.cost / optimum - 1) < 1e-6 for result in results)
        assert (
            max(abs(result.units.p_mw.sum() - result.loss_mw - demand_mw) for result in results)
            < 1e-6
        )
        bound_seconds, bound = timed(lambda results=results: results[0].lower_bound)
        assert bound <= optimum * (1 + 1e-7)
        swarm = 100 * (np.median([result.swarm_cost for result in results]) / optimum - 1)
        yield [
            name,
            demand_mw,
            f"{results[0].cost:.4f}",
            f"{hits} of {len(SEEDS)}",
            f"{swarm:.3f}",
            f"{max(seconds):.2f}",
            f"{100 * results[0].gap:.5f}",
            f"{bound_seconds:.2f}",
        ]


def on_a_network():
    net = case("ieee30_valve_wind")
    evaluator = PointEvaluator(build_horizon(net, Options(), Faults()))
    problem = evaluator.problem
    pieces = SmoothPieces(problem)

    def from_outputs(state):
        start = evaluator.evaluate(state[None]).candidate(0)
        box_mw = pieces.box_around(np.where(np.isnan(state) | (state == 0), start.state, state))
        found = solve_locally(evaluator, start, box_mw, stay_nearby=True).candidate
        return found.objective if found.violation == 0 else np.inf

    def from_every_piece():
        """Combinations whose outputs cannot meet the load are left out."""
        costs = []
        state = problem.stored_state.copy()
        for boxes in map(np.array, product(*pieces.of_unit.values())):
            state[list(pieces.of_unit)] = boxes.mean(axis=1)
            state[6:8] = 20.0
            if boxes[:, 0].sum() < 290 and boxes[:, 1].sum() + 160 > 283:
                costs.append(from_outputs(state))
        return min(costs), len(costs)

    seconds, local = timed(lambda: from_outputs(problem.stored_state))
    yield ["One local solve from the stored operating point", f"{local:.3f}", "", f"{seconds:.2f}"]
    for label, refine in (("The swarm alone", False), ("The default: swarm and refinement", True)):
        seconds, results = zip(
            *(
                timed(lambda seed=seed, refine=refine: cp.dispatch(net, seed=seed, refine=refine))
                for seed in SEEDS
            ),
            strict=True,
        )
        assert all(result.feasible for result in results)
        costs = [result.cost for result in results]
        yield [
            f"{label}, {len(SEEDS)} seeds",
            f"{np.median(costs):.3f}",
            f"{min(costs):.3f} to {max(costs):.3f}",
            f"{np.median(seconds):.2f}",
        ]
    seconds, (best, count) = timed(from_every_piece)
    yield [
        f"A local solve in each of {count} combinations of pieces",
        f"{best:.3f}",
        "",
        f"{seconds:.0f}",
    ]
    seconds, bound = timed(lambda: results[0].lower_bound)
    yield ["The proven lower bound", f"{bound:.3f}", "", f"{seconds:.2f}"]


def measure():
    headers = [
        "Case",
        "Load, MW",
        "Cost",
        "Seeds at the optimum",
        "Swarm alone, median % above",
        "Slowest dispatch, s",
        "Gap, %",
        "Bound, s",
    ]
    return {
        "standard systems": table(headers, standard_systems()),
        "valve points on a network": table(
            ["Method", "Cost (median)", "Range", "Seconds"], on_a_network()
        ),
    }
