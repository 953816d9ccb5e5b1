"""dispatch, the main entry point, and the way from a horizon of one period to its result."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ceed_pp.common.progress import showing_stages
from ceed_pp.errors import Faults, Interrupted, warn_of_interruption
from ceed_pp.network.curves import EMISSION
from ceed_pp.network.tables import Net
from ceed_pp.objectives import ByQuantity, Named, by_name, name_of
from ceed_pp.options import Options, WindModel, lists_options
from ceed_pp.problem.building import build_horizon
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.rules.outages import Outages
from ceed_pp.problem.verdict import Verdict, verify
from ceed_pp.results.diagnosis import NO_FLOW, breaches, explain, remedies
from ceed_pp.results.result import DispatchResult
from ceed_pp.results.state_tables import figures_at
from ceed_pp.results.storage import plain
from ceed_pp.results.tables import DispatchTables
from ceed_pp.solvers import pipeline
from ceed_pp.solvers.local.prices import Prices, nodal_prices
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.pipeline import Outcome
from ceed_pp.solvers.strategy import StopReason
from ceed_pp.solvers.swarm import algorithm_name, optimiser_of


@lists_options
def dispatch(
    net: Net,
    objective: Named | ByQuantity = Options.objective,
    *,
    progress: bool = True,
    **options: Any,
) -> DispatchResult:
    """Find the best outputs for the net's units. The net is not changed.

    Args:
        net: a pandapower net with limits, and with costs if the objective or a cap has them.
        progress: show the progress of a long dispatch, if standard error is a terminal.
        {options}

    Returns:
        The best dispatch. If none is feasible, it is the one with the least violation, and has
        `feasible=False`. After Ctrl-C it is the best so far, and has `interrupted=True`.

    Raises:
        InputError: with every fault of the net and the options.
    """
    faults = Faults()
    chosen = Options.read({"objective": objective, **options}, faults)
    try:
        with showing_stages(progress):
            return solve(build_horizon(net, chosen, faults), chosen)
    except Interrupted as stop:
        warn_of_interruption()
        return stop.so_far


def solve(
    horizon: Horizon,
    options: Options,
    warm_start: OperatingPoint | None = None,
    is_quick: bool = False,
) -> DispatchResult:
    """Ctrl-C raises `Interrupted` with the result so far."""
    try:
        return _result_of(pipeline.solve(horizon, options, np.inf, warm_start, is_quick), options)
    except Interrupted as stop:
        raise Interrupted(_result_of(stop.so_far, options)) from None


def _result_of(outcome: Outcome, options: Options) -> DispatchResult:
    answer, swarm, recorded = outcome.answer, outcome.strategy.swarm, as_data(options)
    (problem,) = answer.horizon.periods
    assert swarm
    if isinstance(options.algorithm, str):  # a large net cuts it short
        settings = recorded["algorithm_settings"]
        settings["iterations"] = min(settings["iterations"], len(swarm.history))
    emission_price, is_capped = np.nan, "emission" in options.caps_by_name
    if isinstance(answer, LocalSolution) and answer.has_prices and is_capped:
        emission_price = float(answer.cap_prices[0, EMISSION])
    return DispatchResult(
        **key_figures(outcome.verdict),
        causes=causes_of(outcome.verdict),
        swarm_cost=figures_at(problem, swarm.best)["cost"],
        swarm_objective=swarm.best.objective,
        swarm_feasible=swarm.best.violation == 0,
        history=swarm.history,
        price_penalty_factor=problem.price_penalty_factor,
        emission_price=emission_price,
        options=recorded,
        stop_reason=outcome.stop_reason.value,
        _details=_tables_of(outcome.verdict, outcome),
    )


def audited(horizon: Horizon, point: OperatingPoint, options: dict[str, Any]) -> DispatchResult:
    """The result for a dispatch that was given, not found."""
    verdict, (problem,) = verify(Answer(horizon, [point]), Options()), horizon.periods
    causes = [NO_FLOW] if np.isinf(point.violation) else breaches(problem, point, *verdict.findings)
    return DispatchResult(
        **key_figures(verdict),
        causes=tuple(causes),
        swarm_cost=np.nan,
        swarm_objective=np.nan,
        swarm_feasible=False,
        history=np.zeros(0),
        price_penalty_factor=problem.price_penalty_factor,
        emission_price=np.nan,
        options=options,
        stop_reason=StopReason.NOT_SEARCHED.value,
        _details=_tables_of(verdict, None),
    )


def _tables_of(verdict: Verdict, outcome: Outcome | None) -> DispatchTables:
    answer, (findings,) = verdict.answer, verdict.findings
    return DispatchTables(
        problem=answer.horizon.periods[0],
        point=answer.points[0],
        findings=findings,
        outage_rule=answer.horizon.rule(Outages),
        period=0,
        find_prices=partial(_prices_of, answer),
        outcome=outcome,
    )


def _prices_of(answer: Answer) -> Prices:
    return nodal_prices(answer, "dispatch")[0]


def key_figures(verdict: Verdict) -> dict[str, Any]:
    (problem,), (point,) = verdict.answer.horizon.periods, verdict.answer.points
    objective = point.objective if problem.knows_objective else np.nan
    summary = {"feasible": verdict.feasible_by_period[0], "objective": objective}
    return figures_at(problem, point) | summary | {"losses": problem.losses}


def causes_of(verdict: Verdict) -> tuple[str, ...]:
    (problem,), (point,) = verdict.answer.horizon.periods, verdict.answer.points
    return (*explain(problem, point, *verdict.findings), *remedies(problem, point))


def as_data(options: Options) -> dict[str, Any]:
    """The options as a result records them."""
    settings = getattr(optimiser_of(options.algorithm), "__dict__", {}).items()
    objective = options.objective
    return vars(options) | {
        "objective": name_of(objective) if isinstance(objective, Named) else by_name(objective),
        "caps": options.caps and by_name(options.caps),
        "losses": options.losses if isinstance(options.losses, str) else "given coefficients",
        "response": options.response and plain(vars(options.response)),
        "risk": options.risk and model_as_data(options.risk),
        "algorithm": algorithm_name(options.algorithm),
        "algorithm_settings": {
            name: setting for name, setting in settings if isinstance(setting, str | Real)
        },
    }


def model_as_data(model: WindModel) -> dict[str, Any]:
    return dict(plain(vars(model) | {"correlation": np.asarray(model.correlation)}))
