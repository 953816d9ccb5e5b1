"""compare_losses: each loss model is made once, and then dispatches a range of load."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ceed_pp.analysis.losses.coefficients import TOO_FEW_FLOWS, derived_at, fitted, settled
from ceed_pp.analysis.losses.comparison import LossComparison
from ceed_pp.analysis.losses.levels import Level, LoadRange, judged, load_mw
from ceed_pp.analysis.losses.sampling import sample_flows
from ceed_pp.analysis.losses.tables import by_island, by_load, penalty_factors, sample_table
from ceed_pp.analysis.losses.trials import Trial, Verdict
from ceed_pp.api import as_data, audited
from ceed_pp.common.checks import check_count
from ceed_pp.common.kernels import one_blas_thread
from ceed_pp.common.progress import progress_bar, stage
from ceed_pp.errors import Faults, warn
from ceed_pp.io.profiles.stored import ProfileSource
from ceed_pp.io.tables.reading import TableFormat
from ceed_pp.network.columns import HOLD_ANGLE
from ceed_pp.network.loss_coefficients import has_stored, read_stored
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.options import PAPER_MODE, Options
from ceed_pp.powerflow.kron import (
    NO_LOSS,
    LossFormula,
    StoredFlow,
    checked_formula,
    derive,
    stored_flow,
)
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.horizon import PointEvaluator

BEYOND_LIMITS = 0.01  # of an island's supply; a slack that is out by less still fits the load
LIKELY_LOSS = 0.1  # of that supply
CHEAPER = 1e-7  # relative
FOLLOWS_STORED = (
    "The net has no costs, so nothing is dispatched: the stored outputs rise and fall with the "
    "load, and the slacks supply the rest."
)
HELD_ANGLES = (
    "A formula knows no angles, so hold_angle was left out: under every model, the AC one too, the "
    "ext_grids are dispatched within their limits."
)
APPLY_A_DISPATCH = "Store a better operating point with dispatch(net).apply(net)."


def compare_losses(
    net: Net,
    profile: ProfileSource | None = None,
    *,
    samples: int = 5000,
    table_format: TableFormat | None = None,
    progress: bool = False,
    **options: Any,
) -> LossComparison:
    """Dispatch a range of load under each loss model, and put each dispatch through the AC flow.

    The models are "none", "stored" (if the net has coefficients), "derived" (at the net's
    operating point), "settled" (derived again at its own dispatch), "fitted" (to load flows over
    the range) and "ac". In a net without costs nothing is dispatched or settled, and the stored
    outputs follow the load.

    Args:
        net: a pandapower net with branches.
        profile: a table as `study` takes it. By default the loads run from 60 to 120 % in steps
            of 5 %.
        samples: how many load flows around the dispatches measure each formula's error. The fit
            has not seen them.
        table_format: how to read the profile where the file does not tell.
        progress: show a progress bar, if standard error is a terminal.
        options: those of `dispatch`, except `losses`. A formula knows neither network limits nor
            voltages, so here `network_limits` and `optimize_voltage` are False unless given: all
            models then have the same constraints. Breached limits are listed either way.

    Returns:
        Each model's errors, excess cost and breaches by load, its dispatch of the net's own load,
        and its coefficients and penalty factors.

    Raises:
        InputError: with every fault of the net, the profile and the options.
    """
    faults = Faults()
    check_count("samples", samples, 1, faults)
    chosen = Options.read({**PAPER_MODE, **options}, faults, set_here=("losses",))
    span = LoadRange.read(net, profile, table_format, chosen, faults)
    with one_blas_thread():
        return _compared(net, span, samples, progress)


def _compared(net: Net, span: LoadRange, samples: int, progress: bool) -> LossComparison:
    system = span.own.periods[0].system
    unit_table, formulas = system.grid.unit_table(net), {}
    if has_stored(unit_table):
        formulas["stored"] = checked_formula(system, read_stored(unit_table))
    with stage("AC dispatches"):
        own = span.at_own_load()
        levels = span.levels(own, progress)
    trial, flow = Trial(span, span.level_of(own)), stored_flow(unit_table, system.grid)
    with stage("coefficients"):
        formulas |= _formulas(trial, levels, flow)
    models = {"none": NO_LOSS, **formulas}

    with stage("each model's dispatches"):
        dispatches = {model: trial.result(formula) for model, formula in models.items()}
        at_own = {
            model: trial.verdict(models[model], result._details.point)
            for model, result in dispatches.items()
        }
        if better := _better_start(trial, at_own):
            own = span.at_own_load(better)
        verdicts: dict[int, dict[str, Verdict]] = {}
        for row in progress_bar("loss models", len(rows := judged(levels)), progress, rows):
            if levels[row].horizon is span.own:
                levels[row], verdicts[row] = span.level_of(own), at_own
            else:
                levels[row], verdicts[row] = _tried(span, levels[row], models)

    with stage("samples"):
        flows = sample_flows(span, levels, samples, np.random.default_rng(span.plan.options.seed))
        sampled = sample_table(system, formulas, flows)
    recorded, keys = as_data(span.plan.options), system.units.keys
    in_network = {model: audited(span.own, at.flow, recorded) for model, at in at_own.items()}
    return LossComparison(
        dispatches | {"ac": own},
        in_network | {"ac": own},
        sampled,
        samples - len(sampled),
        by_load=by_load(span, levels, verdicts, list(models)),
        by_island=by_island(levels, verdicts, formulas),
        penalty_factors=penalty_factors(own, formulas),
        coefficients={
            model: formula.coefficients(keys, system.island_count)
            for model, formula in formulas.items()
        },
        remarks=tuple(_remarks(span, unit_table, flow)),
    )


def _formulas(trial: Trial, levels: list[Level], flow: StoredFlow | None) -> dict[str, LossFormula]:
    span, system = trial.span, trial.level.problem.system
    if flow:
        coefficients = derive(system.grid, system.units.keys, system.unit_node, *flow)
        formulas = {"derived": LossFormula.of(coefficients, system.units.keys)}
    else:
        warn("the stored operating point does not converge, so B is derived at an AC dispatch")
        level = trial.level if trial.level.has_flow else levels[judged(levels)[-1]]
        formulas = {"derived": derived_at(level.problem, level.point)}
    if span.has_costs:
        formulas["settled"] = settled(trial, formulas["derived"])
    if formula := fitted(span, levels):
        formulas["fitted"] = formula
    else:
        warn(TOO_FEW_FLOWS)
    return formulas


def _tried(
    span: LoadRange, level: Level, models: dict[str, LossFormula]
) -> tuple[Level, dict[str, Verdict]]:
    trial = Trial(span, level)
    verdicts = {name: trial.verdict(model, trial.planned(model)) for name, model in models.items()}
    if better := _better_start(trial, verdicts):
        level = span.level(level.horizon, better)
    return level, verdicts


def _better_start(trial: Trial, verdicts: dict[str, Verdict]) -> OperatingPoint | None:
    """A model's flow that keeps the AC problem's limits for less shows a missed optimum."""
    if not trial.span.plan.options.refine:
        return None
    level, evaluator = trial.level, PointEvaluator(trial.level.horizon)
    best = min((evaluator.rescored(at.flow) for at in verdicts.values()), key=lambda at: at.rank)
    gain = level.point.objective - best.objective if level.has_flow else 0.0
    return best if best.violation == 0 and gain > CHEAPER * abs(best.objective) else None


def _remarks(span: LoadRange, unit_table: UnitTable, flow: StoredFlow | None) -> Iterator[str]:
    system = span.own.periods[0].system
    if not span.has_costs:
        yield FOLLOWS_STORED
    elif (unit_table.column(HOLD_ANGLE)[system.is_steered] == 1).any():
        yield HELD_ANGLES
    if span.times is None and not load_mw(system).any():
        yield "The net has no fixed row of net.load to scale, so all levels are the same."
    held = slice(system.regulating_units)
    is_moved = np.zeros(len(unit_table), dtype=bool)
    is_moved[held] = unit_table.column("vm_pu")[held] != system.grid.regulators.vm_pu[held]
    if is_moved.any():
        yield (
            f"The stored vm_pu of {system.units.labels(is_moved, 3)} disagrees with another on its "
            "bus. The one that is not controllable was taken for all, or else their mean."
        )
    if misfit := _misfit(system, flow):
        effect = "The derived B comes from there" if flow else "B is derived at an AC dispatch"
        remedy = APPLY_A_DISPATCH if span.has_costs else "Store outputs that do."
        yield f"The stored outputs do not fit the load: {misfit}. {effect}. {remedy}"


def _misfit(system: System, flow: StoredFlow | None) -> str:
    if not flow:
        return "they have no load flow"
    units, p_mw, is_in = system.units, flow.p_mw, system.is_in_island
    supply_mw = is_in @ (units.sign * p_mw).clip(min=0) + (-system.island_demand_mw).clip(min=0)
    is_slack = np.isin(np.arange(len(units)), np.flatnonzero(system.grid.regulators.is_slack))
    beyond_mw = np.abs(p_mw - p_mw.clip(*units.p_range_mw.T)) * is_slack
    if (is_out := beyond_mw > BEYOND_LIMITS * supply_mw[system.unit_island]).any():
        unit = int(np.argmax(beyond_mw * is_out))
        limit_mw = np.clip(p_mw[unit], *units.p_range_mw[unit])
        return f"{units.label(unit)} must give {p_mw[unit]:.5g} MW, beyond its {limit_mw:.5g} MW"
    loss_mw = system.grid.island_losses_mw(flow.voltage).sum()
    if loss_mw > LIKELY_LOSS * supply_mw.sum():
        return f"the network loses {loss_mw:.4g} MW of the {supply_mw.sum():.5g} MW that they give"
    return ""
