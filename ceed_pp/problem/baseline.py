"""The outputs from which redispatch counts: the stored ones, with the slacks' from a load flow."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.errors import warn
from ceed_pp.network.controls import NO_CONTROLS
from ceed_pp.network.curves import BASELINE_MW
from ceed_pp.network.grid import Grid
from ceed_pp.powerflow.kron import NO_LOSS
from ceed_pp.powerflow.solver import FlowSolver
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.quantities import REDISPATCH

NO_STORED_FLOW = (
    "the stored set points have no load flow, so redispatch counts from the slack's output that "
    "would balance them without losses"
)


def with_baseline(problem: DispatchProblem) -> DispatchProblem:
    """The baseline takes a load flow, so it is found only where redispatch is asked for."""
    if REDISPATCH.name not in problem.quantities.named:
        return problem
    system, units = problem.system, problem.system.units
    is_slack, stored_mw = system.is_slack_unit, units.curves.redispatch[: len(units), BASELINE_MW]
    if problem.is_ac:
        p_mw = _as_runpp_solves(problem, stored_mw)
    else:
        p_mw = problem.balanced_mw(stored_mw, is_slack)
    if not np.isfinite(p_mw).all():
        p_mw = problem.with_formula(NO_LOSS).balanced_mw(stored_mw, is_slack)
        if problem.counts(REDISPATCH.name):
            warn(NO_STORED_FLOW)
    curves = units.curves.with_baseline(np.flatnonzero(is_slack), p_mw[is_slack])
    return replace(problem, system=system.with_units(curves=curves))


def _as_runpp_solves(problem: DispatchProblem, stored_mw: Floats) -> Floats:
    """Every ext_grid holds its angle, and every control and set point is as stored."""
    system, solver = problem.system, problem.flow_solver
    held = replace(system, hold_angle=np.ones(len(system.hold_angle)), controls=NO_CONTROLS)
    if not np.array_equal(held.is_reference, system.is_reference):
        solver = flow_solver_of(system.grid, held.is_reference.tobytes())
    stored = replace(problem.unmeasured(), system=held, flow_solver=solver, optimize_voltage=False)
    state, layout = stored.stored_state.copy(), stored.layout
    state[layout.unit_p], state[layout.unit_q] = stored_mw, system.units.stored_q_mvar
    solved = Evaluator(stored).evaluate_one(state)
    return np.where(np.isfinite(solved.violation), solved.state[layout.unit_p], np.nan)


@lru_cache(maxsize=3)
def flow_solver_of(grid: Grid, is_reference: bytes) -> FlowSolver:
    """An unchanged net gives the same grid again, and then needs no new analysis."""
    return FlowSolver(grid, np.frombuffer(is_reference, dtype=bool))
