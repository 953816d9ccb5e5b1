"""What the swarm, the local solver and the bound each contribute, and the swarm beside rivals."""

from unittest import mock

import numpy as np
from common import case, table
from pymoo.algorithms.soo.nonconvex.cmaes import CMAES
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from references import pglib_baselines

import ceed_pp as cp
from ceed_pp.errors import Faults
from ceed_pp.options import Options
from ceed_pp.powerflow.solver import FlowSolver
from ceed_pp.problem.building import build_problem
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.repair import space_of

SEEDS, RIVAL_SEEDS = range(30), range(5)
AGENTS = 30
PENALTY = 10.0  # times the baseline, per unit of violation


class Penalised(Problem):
    """Our load flows, balance repair and limits, with a penalty in place of the network repair."""

    def __init__(self, net, baseline, rng):
        self.evaluator = Evaluator(build_problem(net, Options(branch_limit="power"), Faults()))
        self.space, self.baseline, self.rng = space_of(self.evaluator.problem), baseline, rng
        self.best = np.inf
        super().__init__(n_var=len(self.space.column), xl=0, xu=1)

    def _evaluate(self, x, out):
        scored = self.evaluator.new_population(len(x))
        self.evaluator.repair(self.space, np.array(x, order="C"), self.rng.random(len(x)), scored)
        self.best = scored.objective[scored.violation == 0].min(initial=self.best)
        out["F"] = np.minimum(scored.objective / self.baseline + PENALTY * scored.violation, 1e9)


def rival_costs(make, net, baseline, flows):
    for seed in RIVAL_SEEDS:
        problem = Penalised(net, baseline, np.random.default_rng(seed))
        start = problem.space.position_of(problem.evaluator.problem.stored_state).clip(0.01, 0.99)
        minimize(problem, make(start), ("n_eval", flows), seed=seed + 1, copy_algorithm=False)
        yield problem.best


def flows_of_a_swarm(net):
    with mock.patch.object(FlowSolver, "solve", autospec=True, side_effect=FlowSolver.solve) as spy:
        cp.dispatch(net, branch_limit="power", refine=False)
    return sum(len(call.args[4]) for call in spy.call_args_list)


def percent_above(costs, baseline):
    excess = 100 * (np.array(costs) / baseline - 1)
    if np.isinf(excess).all():
        return "none feasible"
    feasible = excess[np.isfinite(excess)].clip(min=0)
    share = f", {len(feasible)} feasible" if len(feasible) < len(excess) else ""
    return f"{np.median(feasible):.2f} ({feasible.max():.2f}){share}"


def row_of(name, baseline):
    net = case(f"pglib_{name}")
    alone = [cp.dispatch(net, branch_limit="power", refine=False, seed=seed) for seed in SEEDS]
    flows = flows_of_a_swarm(net)
    rivals = (
        lambda start: DE(pop_size=AGENTS),
        lambda start: CMAES(x0=start, pop_size=AGENTS, CMA_diagonal=len(start) > 100),
    )
    result = cp.dispatch(net, branch_limit="power")
    relaxation = result.bound_reason.removesuffix(" relaxation").removeprefix("second-order-")
    return [
        name,
        percent_above([each.cost if each.feasible else np.inf for each in alone], baseline),
        f"{flows:,}",
        *(percent_above([*rival_costs(make, net, baseline, flows)], baseline) for make in rivals),
        f"{abs(100 * (result.cost / baseline - 1)):.3f}",
        "" if result.gap is None else f"{100 * result.gap:.3f} ({relaxation})",
    ]


def measure():
    rows = []
    for file, baseline in pglib_baselines(1354).items():
        if "__" not in (name := file.stem.removeprefix("pglib_opf_")):
            rows.append(row_of(name, baseline))
            print(*rows[-1], flush=True)
    headers = ["PGLib case", "Swarm alone", "Its load flows", "DE", "CMA-ES", "Refined", "Gap, %"]
    return {"contributions": table(headers, rows)}
