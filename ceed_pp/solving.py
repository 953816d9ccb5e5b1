"""From a task to its result: search, refinement, verdict."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ceed_pp.bounds.proof import Bound, prove
from ceed_pp.options import Options
from ceed_pp.refine.last_resorts import find_last_resorts
from ceed_pp.refine.local import Solution
from ceed_pp.refine.refinement import refine
from ceed_pp.results.causes import NO_FLOW, breaches, explain
from ceed_pp.results.details import Details
from ceed_pp.results.result import DispatchResult
from ceed_pp.search.judge import Candidate, Judge
from ceed_pp.search.problem import Search, run_search
from ceed_pp.search.task import Task

_NOT_SEARCHED = partial(Bound, None, "an audit does not optimise")


class Finding(NamedTuple):
    best: Candidate
    search: Search
    solution: Solution | None  # the local optimum that prices `best`, if there is one
    judge: Judge  # of the task whose lower bound is proved


def find(task: Task, options: Options) -> Finding:
    """Last resorts join the search only if it finds nothing feasible or cheaper without them."""
    if resorts := find_last_resorts(task):
        found = _search_and_refine(resorts.without, options)
        unit_price = found.solution.unit_price if found.solution else np.zeros(1)
        is_cheaper = np.abs(unit_price).max() < resorts.price * task.blend.per_cost
        if found.best.violation == 0 and is_cheaper:
            best = _within_windows(found.judge, found.best)
            return found._replace(best=best, judge=Judge(resorts.cheapened, options.threads))
    return _search_and_refine(task, options)


def _search_and_refine(task: Task, options: Options) -> Finding:
    judge = Judge(task, options.threads)
    search = run_search(judge, options.optimiser, options.seed)
    best, solution = refine(judge, search.best) if options.refine else (search.best, None)
    return Finding(best, search, solution, judge)


def _within_windows(judge: Judge, candidate: Candidate) -> Candidate:
    """A slack's P is exact only to the load flow's tolerance, which a last resort would price."""
    population = judge.as_given(candidate.state[None], candidate.voltage)
    outputs_mw = population.states[:, : judge.task.layout.q]
    outputs_mw[:] = outputs_mw.clip(*judge.task.system.units.window_mw.T)
    judge.rescore(population)
    return population.candidate(0)


def solve(task: Task, options: Options) -> DispatchResult:
    best, search, solution, judge = find(task, options)
    emission_price = solution.emission_price if solution else 0.0
    find_bound = partial(
        prove, judge, best, emission_price, options.lower_bound, options.bound_time_limit_s
    )
    return DispatchResult(
        **figures(task, best),
        causes=tuple(explain(task, best)),
        swarm_cost=figures(task, search.best)["cost"],
        swarm_objective=search.best.objective,
        swarm_feasible=search.best.violation == 0,
        history=search.history,
        price_penalty_factor=task.price_penalty_factor,
        emission_price=emission_price if solution and task.emission_cap is not None else np.nan,
        options=options.as_data(),
        _details=Details(task, best, solution, find_bound),
    )


def audited(task: Task, candidate: Candidate, options: dict[str, Any]) -> DispatchResult:
    """The result for a dispatch that was given, not found."""
    causes = [NO_FLOW] if np.isinf(candidate.violation) else breaches(task, candidate)
    return DispatchResult(
        **figures(task, candidate),
        causes=tuple(causes),
        swarm_cost=np.nan,
        swarm_objective=np.nan,
        swarm_feasible=False,
        history=np.zeros(0),
        price_penalty_factor=task.price_penalty_factor,
        emission_price=np.nan,
        options=options,
        _details=Details(task, candidate, None, _NOT_SEARCHED),
    )


def figures(task: Task, candidate: Candidate) -> dict[str, Any]:
    system, layout, state = task.system, task.layout, candidate.state
    has_flow = not np.isnan(state[layout.loss])
    return {
        "cost": float(state[layout.cost]),
        "emission": np.nan if system.units.lacks_emission.any() else float(state[layout.emission]),
        "loss_mw": float(state[layout.loss]) + system.grid.dcline_loss_mw,
        "feasible": candidate.violation == 0,
        "objective": candidate.objective,
        "balance_error_mw": float(max(state[layout.balances], key=abs)) if has_flow else np.nan,
        "losses": task.losses,
    }
