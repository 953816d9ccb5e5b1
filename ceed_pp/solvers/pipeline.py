"""The solvers in turn: the swarm, the refinement, security, and a last check of the steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ceed_pp.common.kernels import one_blas_thread
from ceed_pp.common.progress import stage
from ceed_pp.errors import warn
from ceed_pp.options import Options
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import space_of
from ceed_pp.solvers.last_resorts import find_last_resorts
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.nonconvex.pieces import SmoothPieces
from ceed_pp.solvers.refinement import refine
from ceed_pp.solvers.security.rounds import Security, remeasured, secure
from ceed_pp.solvers.swarm import optimiser_of
from ceed_pp.solvers.swarm.interface import SwarmResult, run_search
from ceed_pp.solvers.swarm.population import Budget

NODE_ITERATIONS = 6000  # nodes times iterations, of a swarm that `only_starts`


class BestDispatch(NamedTuple):
    best: OperatingPoint
    search: SwarmResult
    solution: LocalSolution | None  # the local optimum that prices `best`, if there is one
    evaluator: Evaluator  # of the problem whose lower bound is computed
    optima: list[OperatingPoint]
    problem: DispatchProblem  # on whose model `best` was judged
    security: Security | None = None


def find_best_dispatch(
    problem: DispatchProblem, options: Options, near: OperatingPoint | None = None
) -> BestDispatch:
    """`near` is the optimum of a like problem. It stands in for a swarm that `only_starts`."""
    found = _best_when_intact(problem, partial(_search_and_refine, options, near))
    if problem.outages or problem.risk:
        evaluator = Evaluator(problem, options.threads)
        with stage("security"), one_blas_thread():
            best, solution, security = secure(evaluator, found.best, found.solution, options.seed)
        found = found._replace(best=best, solution=solution, optima=[], security=security)
    return _judged_by_pandapower(found, options)


def _judged_by_pandapower(found: BestDispatch, options: Options) -> BestDispatch:
    """The search changes admittances step by step. The verdict rests on a model built afresh."""
    problem = found.problem.as_pandapower_models(found.best.state)
    if problem is found.problem:
        return found
    warn(
        "pandapower models the chosen taps and shunt steps otherwise than the search did. The "
        "result shows pandapower's model, but better steps may exist"
    )
    evaluator = Evaluator(problem, options.threads)
    best = evaluator.evaluate_one(found.best.state, found.best.voltage)
    security = found.security and remeasured(found.security, evaluator, best, options.seed)
    return BestDispatch(best, found.search, None, evaluator, [], problem, security)


def _best_when_intact(
    problem: DispatchProblem, solve: Callable[[DispatchProblem], BestDispatch]
) -> BestDispatch:
    """Last resorts join the search only if it finds nothing feasible or cheaper without them."""
    if resorts := find_last_resorts(problem):
        found = solve(resorts.without)
        unit_price = found.solution.unit_price if found.solution else np.zeros(1)
        is_cheaper = np.abs(unit_price).max() < resorts.price * problem.weights.per_cost
        if found.best.violation == 0 and is_cheaper:
            best = _within_windows(found.evaluator, found.best)
            evaluator = Evaluator(resorts.cheapened, found.evaluator.threads)
            return found._replace(best=best, evaluator=evaluator, problem=problem)
    return solve(problem)


def _search_and_refine(
    options: Options, near: OperatingPoint | None, problem: DispatchProblem
) -> BestDispatch:
    evaluator = Evaluator(problem, options.threads)
    with stage("swarm"):
        search = _taken_over(evaluator, options, near) or _searched(evaluator, options)
    if not options.refine:
        return BestDispatch(search.best, search, None, evaluator, [], problem)
    with stage("refinement"):
        best, solution, optima = refine(
            evaluator, search.best, search.basins, thorough=options.lower_bound is True
        )
    return BestDispatch(best, search, solution, evaluator, optima, problem)


def only_starts(problem: DispatchProblem, options: Options) -> bool:
    """Whether a swarm with default settings has no other job than to start a smooth solve."""
    is_smooth = not (problem.system.controls.stepped or SmoothPieces(problem).is_nonconvex.any())
    return options.refine and problem.is_ac and isinstance(options.algorithm, str) and is_smooth


def _taken_over(
    evaluator: Evaluator, options: Options, near: OperatingPoint | None
) -> SwarmResult | None:
    if near is None or not only_starts(evaluator.problem, options):
        return None
    state, problem = near.state.copy(), evaluator.problem
    outputs_mw = state[problem.layout.unit_p]
    outputs_mw[:] = outputs_mw.clip(*problem.system.units.window_mw.T)
    start = evaluator.evaluate_one(state, near.voltage, relieve=True)
    return SwarmResult(start, np.zeros(0), 1, state[None]) if start.violation < np.inf else None


def _searched(evaluator: Evaluator, options: Options) -> SwarmResult:
    problem, optimiser = evaluator.problem, optimiser_of(options.algorithm)
    iterations = max(NODE_ITERATIONS // problem.system.grid.node_count, 1)
    is_too_long = isinstance(optimiser, Budget) and optimiser.iterations > iterations
    if not (is_too_long and only_starts(problem, options)):
        return run_search(evaluator, optimiser, options.seed)
    assert isinstance(optimiser, Budget)
    # The repair's model takes a load flow for each set point, and serves only later iterations.
    repairs_network = len(space_of(problem).column) <= (iterations - 1) * optimiser.agents
    shorter = replace(optimiser, iterations=iterations)
    return run_search(evaluator, shorter, options.seed, repairs_network)


def _within_windows(evaluator: Evaluator, candidate: OperatingPoint) -> OperatingPoint:
    """A slack's P is exact only to the load flow's tolerance, which a last resort would price."""
    population = evaluator.evaluate(candidate.state[None], candidate.voltage)
    outputs_mw = population.states[:, evaluator.problem.layout.unit_p]
    outputs_mw[:] = outputs_mw.clip(*evaluator.problem.system.units.window_mw.T)
    evaluator.rescore(population)
    return population.candidate(0)
