"""dispatch, the main entry point, and the way from a dispatch problem to its result."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ceed_pp.common.progress import showing_stages
from ceed_pp.errors import Faults
from ceed_pp.network.tables import Net
from ceed_pp.options import Options, lists_options
from ceed_pp.problem.building import build_problem
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results.diagnosis import NO_FLOW, breaches, explain
from ceed_pp.results.result import DispatchResult
from ceed_pp.results.state_tables import figures_of
from ceed_pp.results.storage import plain
from ceed_pp.results.tables import ResultTables
from ceed_pp.solvers.pipeline import find_best_dispatch
from ceed_pp.solvers.relaxations.lower_bound import LowerBound, find_lower_bound
from ceed_pp.solvers.security.rounds import Security
from ceed_pp.solvers.swarm import algorithm_name, optimiser_of

_NOT_SEARCHED = partial(LowerBound, None, "an audit does not optimise")


@lists_options
def dispatch(
    net: Net, objective: str = Options.objective, *, progress: bool = True, **options: Any
) -> DispatchResult:
    """Find the best outputs for the net's units. The net is not changed.

    Args:
        net: a pandapower net with costs and limits.
        progress: show the progress of a long dispatch, if standard error is a terminal.
        {options}

    Returns:
        The best dispatch. If none is feasible, it is the one with the least violation, and has
        `feasible=False`.

    Raises:
        InputError: with every fault of the net and the options.
    """
    faults = Faults()
    chosen = Options.read({"objective": objective, **options}, faults)
    with showing_stages(progress):
        return solve(build_problem(net, chosen, faults), chosen)


def solve(problem: DispatchProblem, options: Options) -> DispatchResult:
    found = find_best_dispatch(problem, options)
    best, search, solution, evaluator, optima, problem, security = found
    emission_price = solution.emission_price if solution else 0.0
    find_bound = partial(
        find_lower_bound,
        evaluator,
        best,
        emission_price,
        options.lower_bound,
        options.bound_time_limit_s,
    )
    recorded = as_data(options)
    if isinstance(options.algorithm, str):  # a large net cuts it short
        settings = recorded["algorithm_settings"]
        settings["iterations"] = min(settings["iterations"], len(search.history))
    return DispatchResult(
        **key_figures(problem, best, security),
        causes=tuple(explain(problem, best, security)),
        swarm_cost=key_figures(problem, search.best)["cost"],
        swarm_objective=search.best.objective,
        swarm_feasible=search.best.violation == 0,
        history=search.history,
        price_penalty_factor=problem.price_penalty_factor,
        emission_price=emission_price if solution and problem.emission_cap is not None else np.nan,
        options=recorded,
        _details=ResultTables(problem, best, solution, find_bound, optima, security),
    )


def audited(
    problem: DispatchProblem, candidate: OperatingPoint, options: dict[str, Any]
) -> DispatchResult:
    """The result for a dispatch that was given, not found."""
    causes = [NO_FLOW] if np.isinf(candidate.violation) else breaches(problem, candidate)
    return DispatchResult(
        **key_figures(problem, candidate),
        causes=tuple(causes),
        swarm_cost=np.nan,
        swarm_objective=np.nan,
        swarm_feasible=False,
        history=np.zeros(0),
        price_penalty_factor=problem.price_penalty_factor,
        emission_price=np.nan,
        options=options,
        _details=ResultTables(problem, candidate, None, _NOT_SEARCHED),
    )


def key_figures(
    problem: DispatchProblem, candidate: OperatingPoint, security: Security | None = None
) -> dict[str, Any]:
    figures = figures_of(problem, candidate.state[None])
    return {name: float(own[0]) for name, own in figures.items()} | {
        "feasible": candidate.violation == 0 and (security is None or security.is_met),
        "objective": candidate.objective,
        "losses": problem.losses,
    }


def as_data(options: Options) -> dict[str, Any]:
    """The options as a result records them."""
    settings = getattr(optimiser_of(options.algorithm), "__dict__", {}).items()
    return vars(options) | {
        "losses": options.losses if isinstance(options.losses, str) else "given coefficients",
        "risk": options.risk
        and plain(vars(options.risk) | {"correlation": np.asarray(options.risk.correlation)}),
        "algorithm": algorithm_name(options.algorithm),
        "algorithm_settings": {
            name: each for name, each in settings if isinstance(each, str | Real)
        },
    }
