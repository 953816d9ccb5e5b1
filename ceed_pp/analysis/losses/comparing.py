"""compare_losses: each loss model is made once, and then dispatches a range of load."""

from typing import Any

import numpy as np

from ceed_pp.analysis.losses.coefficients import (
    NOT_SETTLED,
    TOO_FEW_FLOWS,
    derived_at,
    fitted,
    settled,
)
from ceed_pp.analysis.losses.comparison import LossComparison
from ceed_pp.analysis.losses.levels import Level, LoadRange, judged
from ceed_pp.analysis.losses.remarks import remarks_on
from ceed_pp.analysis.losses.sampling import sample_flows
from ceed_pp.analysis.losses.tables import (
    TrialResults,
    by_island,
    by_load,
    penalty_factors,
    sample_table,
)
from ceed_pp.analysis.losses.trials import Trial, TrialResult
from ceed_pp.api import as_data, audited
from ceed_pp.common.checks import check_count
from ceed_pp.common.kernels import one_blas_thread
from ceed_pp.common.progress import progress_bar, stage
from ceed_pp.errors import Faults
from ceed_pp.io.profiles.stored import ProfileSource
from ceed_pp.io.tables.reading import TableFormat
from ceed_pp.network.loss_coefficients import has_stored, read_stored
from ceed_pp.network.tables import Net
from ceed_pp.options import PAPER_MODE, Options
from ceed_pp.powerflow.kron import (
    NO_LOSS,
    LossFormula,
    StoredFlow,
    checked_formula,
    derive,
    stored_flow,
)
from ceed_pp.problem.evaluator import OperatingPoint, best_of
from ceed_pp.problem.horizon import PointEvaluator

CHEAPER = 1e-7  # relative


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
    chosen = Options.read({**PAPER_MODE, **options}, faults, losses="ac")
    load_range = LoadRange.read(net, profile, table_format, chosen, faults)
    with one_blas_thread():
        return _compared(net, load_range, samples, progress)


def _compared(net: Net, load_range: LoadRange, samples: int, progress: bool) -> LossComparison:
    system = load_range.base_case.periods[0].system
    unit_table, formulas = system.grid.unit_table(net), {}
    if has_stored(unit_table):
        formulas["stored"] = checked_formula(system, read_stored(unit_table))
    with stage("AC dispatches"):
        base = load_range.solve_base_case()
        levels = load_range.levels(base, progress)
    trial, flow = Trial(load_range, load_range.level_of(base)), stored_flow(unit_table, system.grid)
    with stage("coefficients"):
        found, failures = _formulas(trial, levels, flow)
    formulas |= found
    models = {"none": NO_LOSS, **formulas}

    with stage("each model's dispatches"):
        dispatches = {model: trial.result(formula) for model, formula in models.items()}
        at_base_case = {
            model: trial.in_network(models[model], result._details.point)
            for model, result in dispatches.items()
        }
        if better := _better_start(trial, at_base_case):
            base = load_range.solve_base_case(better)
        results: TrialResults = {}
        rows = judged(levels)
        for row in progress_bar("loss models", len(rows), progress, rows):
            if levels[row].horizon is load_range.base_case:
                levels[row], results[row] = load_range.level_of(base), at_base_case
            else:
                levels[row], results[row] = _tried(load_range, levels[row], models)

    with stage("samples"):
        rng = np.random.default_rng(load_range.plan.options.seed)
        flows = sample_flows(load_range, levels, samples, rng)
        sampled = sample_table(system, formulas, flows)
    recorded, keys = as_data(load_range.plan.options), system.units.keys
    in_network = {
        model: audited(load_range.base_case, tried.flow, recorded)
        for model, tried in at_base_case.items()
    }
    return LossComparison(
        dispatches | {"ac": base},
        in_network | {"ac": base},
        sampled,
        samples - len(sampled),
        by_load=by_load(load_range, levels, results, list(models)),
        by_island=by_island(levels, results, formulas),
        penalty_factors=penalty_factors(base, formulas),
        coefficients={
            model: formula.coefficients(keys, system.island_count)
            for model, formula in formulas.items()
        },
        remarks=(*remarks_on(load_range, levels, unit_table, flow), *failures),
    )


def _formulas(
    trial: Trial, levels: list[Level], flow: StoredFlow | None
) -> tuple[dict[str, LossFormula], list[str]]:
    """With sentences on those that could not be made as they should."""
    failures = []
    load_range, system = trial.load_range, trial.level.problem.system
    if flow:
        formulas = {"derived": derive(system.grid, system.units.keys, system.unit_node, *flow)}
    else:
        level = trial.level if trial.level.has_flow else levels[judged(levels)[-1]]
        formulas = {"derived": derived_at(level.problem, level.point)}
    if load_range.has_costs:
        formulas["settled"], has_settled = settled(trial, formulas["derived"])
        if not has_settled:
            failures.append(NOT_SETTLED)
    if formula := fitted(load_range, levels):
        formulas["fitted"] = formula
    else:
        failures.append(TOO_FEW_FLOWS)
    return formulas, [f"{failure[0].upper()}{failure[1:]}." for failure in failures]


def _tried(
    load_range: LoadRange, level: Level, models: dict[str, LossFormula]
) -> tuple[Level, dict[str, TrialResult]]:
    trial = Trial(load_range, level)
    results = {
        name: trial.in_network(model, trial.planned(model)) for name, model in models.items()
    }
    if better := _better_start(trial, results):
        again = load_range.level(level.horizon, better)
        level = again if again.is_feasible else Level(level.horizon, better, is_feasible=True)
    return level, results


def _better_start(trial: Trial, results: dict[str, TrialResult]) -> OperatingPoint | None:
    """A model's flow that keeps the AC problem's limits for less shows a missed optimum."""
    if not trial.load_range.plan.options.refine:
        return None
    level, evaluator = trial.level, PointEvaluator(trial.level.horizon)
    best = best_of(*(evaluator.rescored(tried.flow) for tried in results.values()))
    gain = level.point.objective - best.objective if level.has_flow else 0.0
    return best if best.violation == 0 and gain > CHEAPER * abs(best.objective) else None
