"""kron_coefficients: B at the net's operating point, or at the dispatch that B itself leads to."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.errors import Faults, option_error, warn
from ceed_pp.losses.derivation import check_one_island, derive, derive_at_stored_point
from ceed_pp.losses.formula import LossFormula
from ceed_pp.model.grid_checks import check_grid
from ceed_pp.model.recent_grids import read_grid
from ceed_pp.nets.coefficients import KronCoefficients
from ceed_pp.nets.reading import Net, check_is_net
from ceed_pp.option_checks import check_switch
from ceed_pp.options import DispatchOptions, Options
from ceed_pp.preparing import prepare
from ceed_pp.search.judge import Candidate, Judge
from ceed_pp.search.task import Task
from ceed_pp.solving import find

MOST_SETTLING_ROUNDS = 40
SETTLED_PU = 1e-5


def kron_coefficients(
    net: Net, *, settle: bool = False, **options: Unpack[DispatchOptions]
) -> KronCoefficients:
    """Derive B, B0 and B00 from the net's load flow. They are exact at its operating point.

    Args:
        settle: dispatch with the coefficients, derive them again at that dispatch, and repeat until
            it no longer moves. This needs cost data.
        options: those of `dispatch`, for the dispatches of `settle`.
    """
    check_is_net(net)
    faults = Faults()
    check_switch("settle", settle, faults)
    chosen = Options.read(options, faults, set_here=("losses",))
    if settle:
        task = ac_task(net, chosen, faults)
        grid = task.system.grid
        return settled(task, chosen, derive_at_stored_point(grid.roster(net), grid))
    for name in options:
        faults.add_option(
            name, "it has an effect only with settle=True", "Add that, or leave it out"
        )
    check_grid(net, faults)
    faults.raise_any()
    grid = read_grid(net)
    return derive_at_stored_point(grid.roster(net), grid)


def ac_task(net: Net, options: Options, faults: Faults) -> Task:
    task = prepare(net, options, faults)
    if not task.solver:
        problem = "it has no branches, so there is no AC loss to compare with"
        raise option_error("net", problem, "Use a case with a network")
    check_one_island(task.system.grid)
    return task


def in_the_network(judge: Judge, p_mw: Floats) -> Candidate:
    """The AC flow of outputs at the net's own set points. The slack makes up the difference."""
    state = replace(judge.task, optimize_voltage=False).stored_state
    state[: len(p_mw)] = p_mw
    return judge.one_as_given(state)


def derived_at(task: Task, flow: Candidate) -> KronCoefficients:
    system, layout = task.system, task.layout
    p_mw, q_mvar = flow.state[: layout.q], flow.state[layout.unit_q]
    return derive(system.grid, system.units.keys, system.unit_node, p_mw, q_mvar, flow.voltage)


def settled(task: Task, options: Options, coefficients: KronCoefficients) -> KronCoefficients:
    """Dispatch and derive in turn. The steps are halved whenever they stop shrinking."""
    judge = Judge(task)
    count = task.layout.q
    at_mw, damping, last_move_mw = None, 1.0, np.inf
    for _ in range(MOST_SETTLING_ROUNDS):
        formula = LossFormula.of(coefficients, task.system.units.keys)
        p_mw = find(task.with_formula(formula), options).best.state[:count]
        if at_mw is not None:
            move_mw = np.abs(p_mw - at_mw).max()
            if move_mw < SETTLED_PU * task.system.grid.base_mva:
                return coefficients
            if move_mw > 0.9 * last_move_mw:
                damping /= 2
            last_move_mw = move_mw
            p_mw = at_mw + damping * (p_mw - at_mw)
        flow = in_the_network(judge, p_mw)
        if np.isinf(flow.violation):
            break
        at_mw = flow.state[:count]
        coefficients = derived_at(task, flow)
    warn(
        "the loss coefficients did not settle, "
        "so those of the last dispatch with a load flow are returned"
    )
    return coefficients
