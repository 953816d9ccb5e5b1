"""What a dispatch's result says of itself."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ceed_pp.model.limits import TOLERANCE_MW
from ceed_pp.results.text import MOST_LIMIT_ROWS, Section, number

if TYPE_CHECKING:
    from ceed_pp.results.result import DispatchResult

LOSS_LABELS = {"ac": "AC load flow", "kron": "Kron's formula", "none": "no losses"}
WIND_COSTS = ["direct_cost", "shortfall_cost", "surplus_cost"]


def dispatch_sections(result: "DispatchResult") -> list[Section]:
    farms = result.wind[["name", "p_mw", "shortfall_mw", "surplus_mw", *WIND_COSTS]]
    return [
        Section(_verdict(result), dict(_figures(result))),
        Section("Why", list(result.causes)),
        Section("Breached limits", result.violations, MOST_LIMIT_ROWS),
        Section("Units", result.units),
        Section("Wind (expected values)", farms),
        Section("Binding limits", result.binding, MOST_LIMIT_ROWS),
    ]


def _was_searched(result: "DispatchResult") -> bool:
    return len(result.history) > 0


def _verdict(result: "DispatchResult") -> str:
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


def _figures(result: "DispatchResult") -> Iterator[tuple[str, str]]:
    yield "cost", f"{number(result.cost)} per hour"
    yield "emission", "no data" if math.isnan(result.emission) else f"{number(result.emission)} t/h"
    yield "loss", f"{number(result.loss_mw)} MW ({LOSS_LABELS[result.losses]})"
    if result.losses != "ac" and len(result.branches):
        yield "network limits", "not checked; that needs AC losses"
    if not _was_searched(result) or abs(result.balance_error_mw) > TOLERANCE_MW:
        error = number(result.balance_error_mw)
        yield "balance error", f"{error} MW (generation less load and loss)"
    if result.options.get("objective") == "combined":
        price = number(result.price_penalty_factor)
        yield "objective", f"{number(result.objective)}, with emission at {price} per t"
    if not math.isnan(result.emission_price):
        yield "price of the cap", f"{number(result.emission_price)} per t"
    if not _was_searched(result):
        return
    if result.options["refine"]:
        remark = "" if result.swarm_feasible else " (not feasible)"
        yield "swarm alone", number(result.swarm_objective) + remark
    if result.gap is None:
        yield "lower bound", f"none: {result.bound_reason}"
    else:
        gap = f"gap {100 * result.gap:.4f} %"
        yield "lower bound", f"{number(result.lower_bound)}, {gap} ({result.bound_reason})"
