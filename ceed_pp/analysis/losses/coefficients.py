"""kron_coefficients: B as derived at one load flow, settled at its own dispatch, or fitted."""

from typing import Any

import numpy as np

from ceed_pp.analysis.losses.levels import Level, LoadRange, has_any_cost, in_the_network, judged
from ceed_pp.analysis.losses.sampling import sample_flows
from ceed_pp.analysis.losses.trials import Trial
from ceed_pp.common.arrays import joined
from ceed_pp.common.checks import check_switch
from ceed_pp.common.kernels import one_blas_thread
from ceed_pp.errors import Faults, error_in, warn
from ceed_pp.io.profiles.stored import ProfileSource
from ceed_pp.io.tables.reading import TableFormat
from ceed_pp.network.grid_checks import check_grid
from ceed_pp.network.loss_coefficients import KronCoefficients
from ceed_pp.network.reading import read_grid
from ceed_pp.network.tables import Net, check_is_net
from ceed_pp.options import PAPER_MODE, Options
from ceed_pp.powerflow.kron import LossFormula, derive, derive_at_stored_point
from ceed_pp.powerflow.kron_fit import Observed, fit_formula
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.problem import DispatchProblem

MOST_SETTLING_ROUNDS = 40
SETTLED_PU, SETTLED_SHARE = 1e-5, 1e-6  # the second is of the total output
LOSS_FLOWS, LEAST_SLOPE_FLOWS, SLOPE_FLOWS_PER_UNIT = 3000, 300, 2
# At a constant load the outputs' sum less that load would fit exactly, and predict nothing.
LOAD_BLUR = 0.01
POOR_FIT = 0.02
NOT_SETTLED = (
    "the loss coefficients did not settle, so those of the last dispatch with a load flow are taken"
)
TOO_FEW_FLOWS = "too few outputs near the dispatches have a load flow to fit B to"


def kron_coefficients(
    net: Net,
    *,
    settle: bool = False,
    fit: bool = False,
    profile: ProfileSource | None = None,
    table_format: TableFormat | None = None,
    **options: Any,
) -> KronCoefficients:
    """Derive B, B0 and B00 from the net's load flow. They are exact at its operating point.

    Args:
        net: a pandapower net with branches. Each of its islands gets a block of B.
        settle: dispatch with the coefficients, derive them again at that dispatch, and repeat until
            it no longer moves. This needs cost data.
        fit: instead, fit them to load flows around the AC dispatches from 60 to 120 % of the load.
            In a net without costs, the stored outputs follow the load.
        profile: with `fit`, a table as `study` takes it, whose rows replace those load levels.
        table_format: how to read the profile where the file does not tell.
        options: those of `compare_losses`, for the dispatches of `settle` or `fit`.

    Returns:
        B per MW, B0, and B00 in MW.

    Raises:
        InputError: with every fault of the net and the options, or if there is no load flow.
    """
    check_is_net(net)
    faults = Faults()
    check_switch("settle", settle, faults)
    check_switch("fit", fit, faults)
    chosen = Options.read({**PAPER_MODE, **options}, faults, losses="ac")
    if settle and fit:
        faults.add_option("fit", "settle is another way to find B", "Choose one of them")
    if settle and not has_any_cost(net):
        faults.add_option("settle", "the net has no costs", "Use fit=True, or make_dispatchable")
    if profile is not None and not fit:
        faults.add_option("profile", "it has an effect only with fit=True", "Add that")
    if not (settle or fit):
        for name in options:
            problem = "it has an effect only with settle=True or fit=True"
            faults.add_option(name, problem, "Add one of them, or leave it out")
        check_grid(net, faults)
        faults.raise_any()
        grid = read_grid(net)
        return derive_at_stored_point(grid.unit_table(net), grid)
    load_range = LoadRange.read(net, profile, table_format, chosen, faults)
    system = load_range.base_case.periods[0].system
    with one_blas_thread():
        base = load_range.solve_base_case()
        if settle:
            derived = derive_at_stored_point(system.grid.unit_table(net), system.grid)
            trial = Trial(load_range, load_range.level_of(base))
            formula, has_settled = settled(trial, LossFormula.of(derived, system.units.keys))
            if not has_settled:
                warn(NOT_SETTLED)
        else:
            formula = _checked_fit(load_range, load_range.levels(base))
    return formula.coefficients(system.units.keys, system.island_count)


def derived_at(problem: DispatchProblem, flow: OperatingPoint) -> LossFormula:
    system, layout = problem.system, problem.layout
    p_mw, q_mvar = flow.state[layout.unit_p], flow.state[layout.unit_q]
    return derive(system.grid, system.units.keys, system.unit_node, p_mw, q_mvar, flow.voltage)


def settled(trial: Trial, formula: LossFormula) -> tuple[LossFormula, bool]:
    """(the last formula, whether it has settled). Steps that stop shrinking are halved."""
    problem, outputs = trial.level.problem, trial.level.problem.layout.unit_p
    at_mw, damping, last_move_mw = None, 1.0, np.inf
    for _ in range(MOST_SETTLING_ROUNDS):
        p_mw = trial.planned(formula).state[outputs]
        if at_mw is not None:
            move_mw = np.abs(p_mw - at_mw).max()
            least_mw = SETTLED_PU * problem.system.grid.base_mva
            if move_mw < max(least_mw, SETTLED_SHARE * np.abs(p_mw).sum()):
                return formula, True
            if move_mw > 0.9 * last_move_mw:
                damping /= 2
            last_move_mw = move_mw
            p_mw = at_mw + damping * (p_mw - at_mw)
        flow = in_the_network(problem, p_mw)
        if np.isinf(flow.violation):
            break
        at_mw, formula = flow.state[outputs], derived_at(problem, flow)
    return formula, False


def fitted(load_range: LoadRange, levels: list[Level]) -> LossFormula | None:
    """None if too few draws have a load flow."""
    system = load_range.plan.problem.system
    rng = np.random.default_rng([load_range.plan.options.seed, 1])
    count = max(LEAST_SLOPE_FLOWS, SLOPE_FLOWS_PER_UNIT * len(system.units))
    of_losses = sample_flows(load_range, levels, LOSS_FLOWS, rng, LOAD_BLUR)
    losses = [Observed(batch.p_mw, batch.loss_mw) for batch in of_losses]
    of_slopes = sample_flows(load_range, levels, count, rng, LOAD_BLUR)
    slopes = [Observed(batch.p_mw, batch.loss_slopes()) for batch in of_slopes]
    if sum(len(part.p_mw) for part in losses) < LOSS_FLOWS / 4 or not slopes:
        return None
    return fit_formula(system.unit_island, joined(*losses), joined(*slopes))


def _checked_fit(load_range: LoadRange, levels: list[Level]) -> LossFormula:
    if not (formula := fitted(load_range, levels)):
        raise error_in("net", TOO_FEW_FLOWS, "Give a profile with loads that it can carry")
    errors = []
    for row in judged(levels):
        problem, point = levels[row].problem, levels[row].point
        loss_mw = problem.system.grid.island_losses_mw(point.voltage).sum()
        error_mw = formula.loss_mw(point.state[problem.layout.unit_p]) - loss_mw
        errors.append(abs(error_mw) / max(abs(loss_mw), problem.tolerance_mw))
    if max(errors) > POOR_FIT:
        warn(
            f"the fitted B misses the loss of the AC dispatches by up to {max(errors):.1%}. "
            "compare_losses shows at which loads; a profile with fewer of them may fit better"
        )
    return formula
