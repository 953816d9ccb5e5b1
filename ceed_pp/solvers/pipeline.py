"""The solvers in turn: the swarm, the refinement, and then security."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ceed_pp.common.kernels import one_blas_thread
from ceed_pp.common.progress import stage
from ceed_pp.options import Options
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import space_of
from ceed_pp.solvers.last_resorts import find_last_resorts
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.nonconvex.pieces import SmoothPieces
from ceed_pp.solvers.refinement import refine
from ceed_pp.solvers.security.rounds import Security, secure
from ceed_pp.solvers.swarm import optimiser_of
from ceed_pp.solvers.swarm.interface import SwarmResult, run_search
from ceed_pp.solvers.swarm.population import Budget

NODE_ITERATIONS, LEAST_ITERATIONS = 6000, 2


class BestDispatch(NamedTuple):
    best: OperatingPoint
    search: SwarmResult
    solution: LocalSolution | None  # the local optimum that prices `best`, if there is one
    evaluator: Evaluator  # of the problem whose lower bound is computed
    optima: list[OperatingPoint]
    security: Security | None = None


def find_best_dispatch(problem: DispatchProblem, options: Options) -> BestDispatch:
    found = _best_when_intact(problem, options)
    if not (problem.outages or problem.risk):
        return found
    evaluator = Evaluator(problem, options.threads)
    with stage("security"), one_blas_thread():
        best, solution, security = secure(evaluator, found.best, found.solution, options.seed)
    return found._replace(best=best, solution=solution, optima=[], security=security)


def _best_when_intact(problem: DispatchProblem, options: Options) -> BestDispatch:
    """Last resorts join the search only if it finds nothing feasible or cheaper without them."""
    if resorts := find_last_resorts(problem):
        found = _search_and_refine(resorts.without, options)
        unit_price = found.solution.unit_price if found.solution else np.zeros(1)
        is_cheaper = np.abs(unit_price).max() < resorts.price * problem.weights.per_cost
        if found.best.violation == 0 and is_cheaper:
            best = _within_windows(found.evaluator, found.best)
            return found._replace(
                best=best, evaluator=Evaluator(resorts.cheapened, options.threads)
            )
    return _search_and_refine(problem, options)


def _search_and_refine(problem: DispatchProblem, options: Options) -> BestDispatch:
    evaluator = Evaluator(problem, options.threads)
    with stage("swarm"):
        search = _searched(evaluator, options)
    if not options.refine:
        return BestDispatch(search.best, search, None, evaluator, [])
    with stage("refinement"):
        best, solution, optima = refine(
            evaluator, search.best, search.basins, thorough=options.lower_bound is True
        )
    return BestDispatch(best, search, solution, evaluator, optima)


def _searched(evaluator: Evaluator, options: Options) -> SwarmResult:
    """Where the swarm only gives a smooth solve its start, a larger net gets fewer iterations."""
    problem, optimiser = evaluator.problem, optimiser_of(options.algorithm)
    system = problem.system
    iterations = max(NODE_ITERATIONS // system.grid.node_count, LEAST_ITERATIONS)
    only_starts = options.refine and problem.is_ac and isinstance(options.algorithm, str)
    if (
        not (only_starts and isinstance(optimiser, Budget) and iterations < optimiser.iterations)
        or system.controls.stepped
        or SmoothPieces(problem).is_nonconvex.any()
    ):
        return run_search(evaluator, optimiser, options.seed)
    # The repair's model takes a load flow for each set point.
    can_repair = len(space_of(problem).column) <= iterations * optimiser.agents
    return run_search(
        evaluator, replace(optimiser, iterations=iterations), options.seed, can_repair
    )


def _within_windows(evaluator: Evaluator, candidate: OperatingPoint) -> OperatingPoint:
    """A slack's P is exact only to the load flow's tolerance, which a last resort would price."""
    population = evaluator.evaluate(candidate.state[None], candidate.voltage)
    outputs_mw = population.states[:, evaluator.problem.layout.unit_p]
    outputs_mw[:] = outputs_mw.clip(*evaluator.problem.system.units.window_mw.T)
    evaluator.rescore(population)
    return population.candidate(0)
