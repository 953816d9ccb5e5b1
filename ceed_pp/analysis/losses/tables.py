"""The tables of a loss comparison."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.analysis.losses.levels import Level, LoadRange, load_mw
from ceed_pp.analysis.losses.sampling import Batch
from ceed_pp.analysis.losses.trials import TrialResult
from ceed_pp.common.arrays import Floats
from ceed_pp.errors import some_of
from ceed_pp.network.system import System
from ceed_pp.powerflow.kron import LossFormula
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import PointEvaluator
from ceed_pp.problem.limits import TOLERANCE_MW, Limits
from ceed_pp.problem.sensitivities import slopes_at
from ceed_pp.results.result import DispatchResult
from ceed_pp.results.state_tables import figures_at

TrialResults = dict[int, dict[str, TrialResult]]  # by the row of the range, and by model

FIGURES = ["predicted_loss_mw", "true_loss_mw", "error_mw", "error_percent", "excess_cost"]
FIGURES += ["excess_emission", "rebalanced_mw", "added_breaches", "added_limits"]


def by_load(
    load_range: LoadRange, levels: list[Level], results: TrialResults, models: list[str]
) -> pd.DataFrame:
    total_mw = np.array([load_mw(level.problem.system).sum() for level in levels])
    if load_range.times is None:
        loads = {"load_percent": (100 * load_range.values[:, 0]).round()}
    else:
        base_mw = load_mw(load_range.base_case.periods[0].system).sum() or np.nan
        loads = {
            "time": np.array(load_range.times, dtype=object),
            "load_percent": 100 * total_mw / base_mw,
        }
    feasible = [level.is_feasible and level.has_flow for level in levels]
    head = pd.DataFrame(loads | {"load_mw": total_mw, "ac_feasible": feasible})
    figures = {row: _figures(load_range, levels[row], tried) for row, tried in results.items()}
    parts = {
        model: head.join(
            pd.DataFrame([by_model[model] for by_model in figures.values()], list(figures), FIGURES)
        )
        for model in models
    }
    table = pd.concat(parts, names=["model", None]).droplevel(1)
    table = table.astype(dict.fromkeys(FIGURES[:-1], float))
    labels = table["added_limits"].astype(object)
    return table.assign(added_limits=np.where(labels.isna(), "", labels))


def _figures(
    load_range: LoadRange, level: Level, tried: dict[str, TrialResult]
) -> dict[str, dict[str, Any]]:
    problem, limits = level.problem, PointEvaluator(level.horizon).problem.limits
    optimum, shared, rows = figures_at(problem, level.point), _breaches(limits, level.point), {}
    for model, (planned, flow, rebalanced_mw) in tried.items():
        predicted_mw = planned.state[problem.layout.loss]
        rows[model] = row = {"predicted_loss_mw": predicted_mw}
        if np.isinf(flow.violation):
            continue
        actual = figures_at(problem, flow)
        added = [label for label in _breaches(limits, flow) if label not in shared]
        row |= {
            "true_loss_mw": actual["loss_mw"],
            "error_mw": predicted_mw - actual["loss_mw"],
            "error_percent": _percent(predicted_mw - actual["loss_mw"], actual["loss_mw"]),
            "rebalanced_mw": rebalanced_mw,
            "added_breaches": len(added),
            "added_limits": some_of(added, 3),
        }
        if load_range.has_costs and level.is_feasible:
            row["excess_emission"] = emission = actual["emission"] - optimum["emission"]
            carbon_cost = problem.carbon_price * emission if problem.carbon_price else 0.0
            row["excess_cost"] = actual["cost"] - optimum["cost"] + carbon_cost
    return rows


def _breaches(limits: Limits, point: OperatingPoint) -> dict[str, None]:
    """Each once, since both ends of a branch have the same label."""
    return dict.fromkeys(map(limits.label, np.flatnonzero(limits.is_breached(point.state))))


def _percent(error_mw: Floats, loss_mw: Floats) -> Floats:
    """NaN where the network loses nothing."""
    return 100 * error_mw / np.where(np.abs(loss_mw) > TOLERANCE_MW / 1000, np.abs(loss_mw), np.nan)


def by_island(
    levels: list[Level], results: TrialResults, formulas: dict[str, LossFormula]
) -> pd.DataFrame:
    """Errors of opposite sign in two islands would hide each other in the total."""
    system, rows = levels[0].problem.system, []
    grid, outputs = system.grid, levels[0].problem.layout.unit_p
    slack_bus = [grid.buses_at(node)[0] for node in system.slack_node]
    for tried in results.values():
        for model, formula in formulas.items():
            planned, flow, _ = tried[model]
            loss_mw = grid.island_losses_mw(flow.voltage)
            error_mw = system.is_in_island @ formula.unit_terms_mw(planned.state[outputs]) - loss_mw
            errors = np.abs([error_mw, _percent(error_mw, loss_mw)])
            rows += [(model, *island) for island in zip(slack_bus, *errors, strict=True)]
    table = pd.DataFrame(rows, columns=["model", "slack_bus", "worst_mw", "worst_percent"])
    return table.groupby(["model", "slack_bus"], sort=False).max()


def penalty_factors(optimum: DispatchResult, formulas: dict[str, LossFormula]) -> pd.DataFrame:
    """A formula's are taken against the slack, which is how a load flow measures them."""
    table = optimum.units[["et", "element", "name", "bus", "p_mw", "penalty_factor"]]
    table = table.rename(columns={"penalty_factor": "ac"})
    problem, point = optimum._details.problem, optimum._details.point
    if np.isinf(point.violation):
        return table.assign(**dict.fromkeys(formulas, np.nan))
    slacks, units = problem.reference_units, np.arange(len(table))
    shares = slopes_at(Evaluator(problem), point, slacks, units)  # of making up for each unit
    shares[:, slacks] = np.eye(len(slacks))
    shares /= shares.sum(axis=0)
    for model, formula in formulas.items():
        delivered = 1 - problem.system.units.sign * formula.slopes(point.state[units])
        table[model] = delivered[slacks] @ shares / delivered
    return table


def sample_table(
    system: System, formulas: dict[str, LossFormula], batches: Iterable[Batch]
) -> pd.DataFrame:
    parts = [np.zeros((0, 2 + len(formulas)))]
    for batch in batches:
        wind_mw = batch.p_mw[:, system.units.is_uncertain].sum(axis=1)
        by_formulas = [formula.loss_mw(batch.p_mw) for formula in formulas.values()]
        parts.append(np.column_stack([wind_mw, batch.loss_mw.sum(axis=1), *by_formulas]))
    return pd.DataFrame(np.concatenate(parts), columns=["wind_mw", "ac", *formulas])
