"""How a dispatch reads, and the words that a schedule shares with it."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from ceed_pp.objectives import COMBINED, as_weights
from ceed_pp.problem.limits import TOLERANCE_MW
from ceed_pp.problem.quantities import IN_EVERY_RESULT, described
from ceed_pp.results.digits import amount, number
from ceed_pp.results.fuel_tables import after_exports
from ceed_pp.results.text import Section
from ceed_pp.solvers.relaxations.lower_bound import OPTIMAL_GAP, LowerBound
from ceed_pp.solvers.strategy import StopReason

if TYPE_CHECKING:
    from ceed_pp.results.result import DispatchResult

LOSS_LABELS = {"ac": "AC load flow", "kron": "Kron's formula", "none": "no losses"}
ASSUMED = "Assumed data"
STOPS: dict[str, str] = {
    StopReason.INTERRUPTED: "interrupted by Ctrl-C; this is the best answer so far",
    StopReason.TIME_LIMIT: "ended at time_limit_s; more time may find a better answer",
    StopReason.ITERATION_LIMIT: "ended at its limit of iterations",
    StopReason.NOT_FEASIBLE: "ended without an answer that keeps every limit",
    StopReason.STALLED: "ended at a point that the local solver did not confirm as an optimum",
    StopReason.FIRST_COMMITMENT: "ended at the first feasible commitment, since it is large",
    StopReason.CONVERGED: "converged",
}


def dispatch_sections(result: "DispatchResult", for_report: bool = False) -> list[Section]:
    headline = marked(_verdict(result), result.interrupted)
    return [
        Section(headline, dict(_figures(result)), notes=result.caveats),
        Section("Why", list(result.causes)),
        Section(ASSUMED, list(result.assumptions)),
        *result._table_sections(for_report),
        Section("Local optima found", result.optima if len(result.optima) > 1 else [], 5),
    ]


def marked(headline: str, is_interrupted: bool) -> str:
    return f"INTERRUPTED. {headline}" if is_interrupted else headline


def stop_in_words(reason: str) -> dict[str, str]:
    """As a figure, if the result has one."""
    return {"search": STOPS[reason]} if reason in STOPS else {}


def totals(
    cost: float, emission: float, by_fuel: pd.DataFrame, cost_unit: str, emission_unit: str
) -> dict[str, str]:
    figures = {"cost": (cost, cost_unit), "emission": (emission, emission_unit)}
    return {
        name: "no data"
        if math.isnan(total)
        else f"{amount(total, unit.strip())}{after_exports(by_fuel, name, unit)}"
        for name, (total, unit) in figures.items()
    }


def bound_in_words(bound: LowerBound, objective: float) -> str:
    if (gap := bound.gap_of(objective)) is None:
        return f"none: {bound.reason}"
    return f"{number(bound.value)}, gap {100 * gap:.4f} % ({bound.reason})"


def _was_searched(result: "DispatchResult") -> bool:
    """A search from a neighbour's optimum has no swarm, and an old file has no stop reason."""
    return len(result.history) > 0 or result.stop_reason in STOPS


def _verdict(result: "DispatchResult") -> str:
    if not result.feasible and result.security_cost is not None and result.violations.empty:
        return "NOT SECURE: all limits hold as scheduled, but not in every case that was asked for"
    if not result.feasible and _was_searched(result):
        return "NOT FEASIBLE: this is the least-violating dispatch found"
    if not result.feasible:
        return "NOT FEASIBLE"
    reservations = []
    if count := len(result.violations):
        limits = "1 limit that is" if count == 1 else f"{count} limits that are"
        reservations.append(f"it breaches {limits} not enforced")
    if missing := result._details.missing_limits:
        reservations.append(f"the net has no {' or '.join(missing)} limits to keep")
    return f"Feasible, but {', and '.join(reservations)}" if reservations else "Feasible"


def objective_in_words(objective: str | Mapping[str, float]) -> str:
    if isinstance(objective, str):
        return objective
    terms = [(name, weight) for name, weight in objective.items() if weight]
    return " + ".join(name if weight == 1 else f"{weight:g} {name}" for name, weight in terms)


def _further_quantities(result: "DispatchResult") -> Iterator[tuple[str, str]]:
    """The other pollutants, and whatever else the objective or a cap names."""
    pollutants, options = result.price_penalty_factors.index, result.options
    named = [*pollutants, *as_weights(options.get("objective", {})), *(options.get("caps") or ())]
    for name in dict.fromkeys(named):
        if name not in (*IN_EVERY_RESULT, COMBINED):
            yield name, with_unit(result.quantities[name], described(name, pollutants).rate_unit)


def with_unit(value: float, unit: str) -> str:
    return "no data" if math.isnan(value) else amount(float(value), unit)


def _figures(result: "DispatchResult") -> Iterator[tuple[str, str]]:
    yield from totals(result.cost, result.emission, result.by_fuel, " per hour", " t/h").items()
    yield from result._curtailment_figures().items()
    loss = f"{number(result.loss_mw)} MW ({LOSS_LABELS[result.losses]})"
    yield "loss", "no load flow" if math.isnan(result.loss_mw) else loss
    yield from _further_quantities(result)
    yield from result._network_figures().items()
    if not _was_searched(result) or abs(result.balance_error_mw) > TOLERANCE_MW:
        error = number(result.balance_error_mw)
        yield "balance error", f"{error} MW (generation less load and loss)"
    if result.options.get("carbon_price"):
        total = number(result.cost + result.carbon_cost)
        yield "with carbon", f"{total} per hour, at {result.options['carbon_price']:g} per t"
    if (objective := result.options.get("objective", "cost")) == COMBINED:
        factors = result.price_penalty_factors.dropna().items()
        prices = " and ".join(f"{name} at {number(price)} per t" for name, price in factors)
        yield "objective", f"{number(result.objective)}, with {prices}"
    elif objective not in ("cost", "emission"):
        yield "objective", f"{number(result.objective)} ({objective_in_words(objective)})"
    if not math.isnan(result.emission_price):
        yield "price of the cap", f"{number(result.emission_price)} per t"
    if not _was_searched(result):
        return
    yield from result._security_figures().items()
    if result.security_cost is not None:
        yield "price of security", f"{number(result.security_cost)} per hour"
    yield from stop_in_words(result.stop_reason).items()
    if result.options["refine"] and len(result.history) and math.isfinite(result.swarm_objective):
        remark = "" if result.swarm_feasible else " (not feasible)"
        yield "swarm alone", number(result.swarm_objective) + remark
    yield "lower bound", bound_in_words(result._details.bound, result.objective)
    if result.proven_optimal:
        yield "optimality", f"proven optimal to within {100 * OPTIMAL_GAP:g} %"
