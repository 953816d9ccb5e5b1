"""compare_losses and kron_coefficients: Kron's formula against the AC load flow."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.analysis.loss_comparison import LossComparison
from ceed_pp.api import as_data, audited, solve
from ceed_pp.common.arrays import Floats, rows_of
from ceed_pp.common.checks import check_count, check_switch
from ceed_pp.common.progress import progress_bar
from ceed_pp.errors import Faults, option_error, warn
from ceed_pp.network.grid_checks import check_grid
from ceed_pp.network.loss_coefficients import KronCoefficients, has_stored, read_stored
from ceed_pp.network.reading import read_grid
from ceed_pp.network.tables import Net, check_is_net
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.options import PAPER_MODE, Options
from ceed_pp.powerflow.kron import (
    NO_LOSS,
    LossFormula,
    check_one_island,
    checked_formula,
    derive,
    derive_at_stored_point,
)
from ceed_pp.problem.building import build_horizon, check_no_held_angles
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import space_of
from ceed_pp.results.result import DispatchResult
from ceed_pp.solvers import pipeline

MOST_SETTLING_ROUNDS = 40
SETTLED_PU = 1e-5

MOST_RETREATS = 4


def compare_losses(
    net: Net, *, samples: int = 5000, progress: bool = False, **options: Any
) -> LossComparison:
    """Dispatch under each loss model, and put each dispatch through the AC load flow.

    The models are "none", "stored" (if the net has coefficients), "derived" (at the net's
    operating point), "settled" (derived again at its own dispatch) and "ac".

    Args:
        net: a pandapower net with costs and limits.
        samples: how many random dispatches measure each formula's error.
        progress: show a progress bar, if standard error is a terminal.
        options: those of `dispatch`, except `losses`. A formula knows neither network limits nor
            voltages, so here `network_limits` and `optimize_voltage` are False unless given: all
            models then have the same constraints. Breached limits are listed either way.

    Returns:
        Each model's dispatch, its AC load flow, and each formula's errors in MW.

    Raises:
        InputError: with every fault of the net and the options.
    """
    faults = Faults()
    check_count("samples", samples, 1, faults)
    chosen = Options.read({**PAPER_MODE, **options}, faults, set_here=("losses",))
    horizon = ac_horizon(net, chosen, faults)
    (problem,) = horizon.periods
    with progress_bar("loss models", 3, progress) as bar:
        optimum = solve(horizon, chosen)
        bar.update()
        formulas = _formulas(horizon, problem.system.grid.unit_table(net), optimum, chosen)
        bar.update()
        evaluator = Evaluator(problem)
        dispatches = {}
        in_network = {}
        for model, formula in {"none": NO_LOSS, **formulas}.items():
            with_model = replace(chosen, losses="none" if model == "none" else "kron")
            dispatches[model] = solve(_with_formula(horizon, formula), with_model)
            flow = in_the_network(evaluator, dispatches[model].units["p_mw"].to_numpy())
            in_network[model] = audited(horizon, flow, as_data(chosen))
        dispatches["ac"] = in_network["ac"] = optimum
        sampled = _sample(problem, formulas, optimum.units["p_mw"].to_numpy(), samples, chosen)
    return LossComparison(dispatches, in_network, sampled, samples - len(sampled))


def _formulas(
    horizon: Horizon, unit_table: UnitTable, optimum: DispatchResult, options: Options
) -> dict[str, LossFormula]:
    (problem,), formulas = horizon.periods, {}
    if has_stored(unit_table):
        formulas["stored"] = checked_formula(problem.system, read_stored(unit_table))
    if (problem.flow_solver and problem.flow_solver.base_converged) or np.isnan(optimum.loss_mw):
        derived = derive_at_stored_point(unit_table, problem.system.grid)
    else:
        warn(
            "the stored operating point does not converge, so B is first derived at the AC optimum"
        )
        derived = derived_at(problem, optimum._details.point)
    formulas["derived"] = LossFormula.of(derived, unit_table.keys)
    formulas["settled"] = LossFormula.of(settled(horizon, options, derived), unit_table.keys)
    return formulas


def _sample(
    problem: DispatchProblem,
    formulas: dict[str, LossFormula],
    optimum_mw: Floats,
    count: int,
    options: Options,
) -> pd.DataFrame:
    """Outputs are drawn evenly within their limits and balanced; set points stay as stored."""
    evaluator = Evaluator(
        replace(problem, optimize_voltage=False, network_limits=False), options.threads
    )
    parts = []
    for states in sample_states(evaluator, count, optimum_mw, np.random.default_rng(options.seed)):
        p_mw = states[:, problem.layout.unit_p]
        wind_mw = p_mw[:, problem.system.units.is_uncertain].sum(axis=1)
        losses = {model: formula.loss_mw(p_mw) for model, formula in formulas.items()}
        in_network_mw = states[:, problem.layout.loss] - problem.dcline_loss_mw(states)
        parts.append(pd.DataFrame({"wind_mw": wind_mw, "ac": in_network_mw, **losses}))
    return pd.concat(parts, ignore_index=True)


def kron_coefficients(net: Net, *, settle: bool = False, **options: Any) -> KronCoefficients:
    """Derive B, B0 and B00 from the net's load flow. They are exact at its operating point.

    Args:
        net: a pandapower net with branches.
        settle: dispatch with the coefficients, derive them again at that dispatch, and repeat until
            it no longer moves. This needs cost data.
        options: those of `dispatch`, for the dispatches of `settle`.

    Returns:
        B per MW, B0, and B00 in MW.

    Raises:
        InputError: if the net has several islands, or its load flow does not converge.
    """
    check_is_net(net)
    faults = Faults()
    check_switch("settle", settle, faults)
    chosen = Options.read(options, faults, set_here=("losses",))
    if settle:
        horizon = ac_horizon(net, chosen, faults)
        grid = horizon.periods[0].system.grid
        return settled(horizon, chosen, derive_at_stored_point(grid.unit_table(net), grid))
    for name in options:
        faults.add_option(
            name, "it has an effect only with settle=True", "Add that, or leave it out"
        )
    check_grid(net, faults)
    faults.raise_any()
    grid = read_grid(net)
    return derive_at_stored_point(grid.unit_table(net), grid)


def ac_horizon(net: Net, options: Options, faults: Faults) -> Horizon:
    for name in ("controls", "outages", "risk"):
        if getattr(options, name):
            faults.add_option(name, "a loss formula knows nothing of it", "Leave it out")
    horizon = build_horizon(net, options, faults)
    (problem,) = horizon.periods
    if not problem.is_ac:
        message = "it has no branches, so there is no AC loss to compare with"
        raise option_error("net", message, "Use a case with a network")
    check_one_island(problem.system.grid)
    check_no_held_angles(problem.system)
    return horizon


def _with_formula(horizon: Horizon, formula: LossFormula) -> Horizon:
    return replace(horizon, periods=[horizon.periods[0].with_formula(formula)])


def in_the_network(evaluator: Evaluator, p_mw: Floats) -> OperatingPoint:
    """The AC flow of outputs at the net's own set points. The slack makes up the difference."""
    state = replace(evaluator.problem, optimize_voltage=False).stored_state
    state[: len(p_mw)] = p_mw
    return evaluator.evaluate_one(state)


def derived_at(problem: DispatchProblem, flow: OperatingPoint) -> KronCoefficients:
    system, layout = problem.system, problem.layout
    p_mw, q_mvar = flow.state[layout.unit_p], flow.state[layout.unit_q]
    return derive(system.grid, system.units.keys, system.unit_node, p_mw, q_mvar, flow.voltage)


def settled(horizon: Horizon, options: Options, coefficients: KronCoefficients) -> KronCoefficients:
    """Dispatch and derive in turn. The steps are halved whenever they stop shrinking."""
    evaluator = Evaluator(problem := horizon.periods[0])
    count = problem.layout.q
    at_mw, damping, last_move_mw = None, 1.0, np.inf
    for _ in range(MOST_SETTLING_ROUNDS):
        formula = LossFormula.of(coefficients, problem.system.units.keys)
        p_mw = pipeline.solve(_with_formula(horizon, formula), options).answer.p_mw[0]
        if at_mw is not None:
            move_mw = np.abs(p_mw - at_mw).max()
            if move_mw < SETTLED_PU * problem.system.grid.base_mva:
                return coefficients
            if move_mw > 0.9 * last_move_mw:
                damping /= 2
            last_move_mw = move_mw
            p_mw = at_mw + damping * (p_mw - at_mw)
        flow = in_the_network(evaluator, p_mw)
        if np.isinf(flow.violation):
            break
        at_mw = flow.state[:count]
        coefficients = derived_at(problem, flow)
    warn(
        "the loss coefficients did not settle, "
        "so those of the last dispatch with a load flow are returned"
    )
    return coefficients


def sample_states(
    evaluator: Evaluator, count: int, centre: Floats, rng: np.random.Generator
) -> Iterator[Floats]:
    """Blocks of solved states, with each P drawn evenly within its limits and then balanced.

    A large net cannot carry most such draws, so these move towards the state `centre` until it can.
    """
    whole = space_of(evaluator.problem)
    space = rows_of(whole, whole.column < evaluator.problem.layout.q)
    safe = space.position_of(centre)
    for rows in evaluator.block_sizes(count):
        positions = rng.random((rows, len(space.column)))
        for _ in range(MOST_RETREATS):
            population = evaluator.new_population(len(positions))
            evaluator.repair(space, positions, rng.random(len(positions)), population)
            has_flow = np.isfinite(population.violation)
            yield population.states[has_flow]
            if not len(positions := (positions[~has_flow] + safe) / 2):
                break
