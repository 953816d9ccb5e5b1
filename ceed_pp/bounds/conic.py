"""The bound with AC losses: the second-order-cone relaxation."""

import time

import numpy as np

from ceed_pp.arrays import Flags, Ints
from ceed_pp.bounds.cone_solver import proven_minimum
from ceed_pp.bounds.envelope import add_convex_objective
from ceed_pp.bounds.lifted import LiftedVoltages
from ceed_pp.bounds.underestimate import NoBoundError, Underestimator
from ceed_pp.refine.formulation import Formulation
from ceed_pp.refine.program import ONE
from ceed_pp.search.judge import Candidate
from ceed_pp.search.task import Task

NEARLY_BINDING = 0.9


def conic_bound(
    task: Task, below: Underestimator, priced: Ints, answer: Candidate, time_limit_s: float
) -> float:
    if task.system.grid.load_shares.any():
        raise NoBoundError("loads that depend on voltage have no cone relaxation here")
    deadline = time.monotonic() + time_limit_s
    usage = task.branch_usage(answer.state)
    is_limited = ~np.isnan(usage)
    try:
        return _solve(task, below, priced, answer, is_limited, time_limit_s)
    except NoBoundError:
        # With fewer limits it is easier to solve, and still a bound.
        is_binding = usage > NEARLY_BINDING
        if np.array_equal(is_binding, is_limited) or (left_s := deadline - time.monotonic()) <= 0:
            raise
        return _solve(task, below, priced, answer, is_binding, left_s)


def _solve(
    task: Task,
    below: Underestimator,
    priced: Ints,
    answer: Candidate,
    watched: Flags,
    time_limit_s: float,
) -> float:
    window_mw = task.system.units.window_mw
    formulation = Formulation(task, answer, window_mw, watched, relaxation=LiftedVoltages)
    program, voltages = formulation.program, formulation.voltages
    assert isinstance(voltages, LiftedVoltages)
    cones = [voltages.add_cones()]
    for real, imag in formulation.discs:
        cones.append(program.rows(3 * len(real), -np.inf, np.inf).reshape(-1, 3))
        for place, variable in enumerate([np.array(ONE), real, imag]):
            program.add(cones[-1][:, place], 1.0, variable)
    quadratic = add_convex_objective(formulation, below, priced, answer)
    return proven_minimum(program, cones, quadratic, abs(answer.objective) or 1.0, time_limit_s)
