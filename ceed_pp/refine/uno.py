"""The local solver: Uno's interior-point method. No other module knows which solver it is."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import unopy

from ceed_pp.arrays import Floats
from ceed_pp.refine.smooth import SmoothProblem

# A feasible program takes 10 to 50 iterations. An elastic one is the last resort, so it gets longer.
MOST_ITERATIONS, ELASTIC_ITERATIONS = 100, 300
OPTIONS = {
    "logger": "SILENT",
    "primal_tolerance": 1e-9,
    "dual_tolerance": 1e-8,
    "bound_relaxation_factor": 0.0,
}
# From a start that is nearly optimal, or whose local optimum is the one wanted, stay close to it.
NEARBY_OPTIONS = {
    "barrier_initial_parameter": 1e-4,
    "barrier_push_variable_to_interior_k1": 1e-4,
    "barrier_push_variable_to_interior_k2": 1e-4,
}
_ONE_AT_A_TIME = threading.Lock()  # Uno and its linear solver keep global state


class Point(NamedTuple):
    x: Floats
    multipliers: Floats  # of the Lagrangian: objective + multipliers . constraints
    is_optimal: bool


def minimise(problem: SmoothProblem, stay_nearby: bool) -> Point:
    raised: list[BaseException] = []

    def guarded(function: Callable[..., Any], writes: bool = True) -> Callable[..., Any]:
        """Uno takes any exception, Ctrl-C too, for a point to step back from; so keep it for later."""

        def call(*arguments: Any) -> Any:
            try:
                if not writes:
                    return function(*arguments)
                arguments[-1][:] = function(*arguments[:-1])
            except BaseException as error:
                raised.append(error)
                raise

        return call

    quadratics = problem.quadratics
    model = unopy.Model(unopy.PROBLEM_NONLINEAR, len(problem.start), problem.low.tolist(), problem.high.tolist(), unopy.ZERO_BASED_INDEXING)
    model.set_objective(unopy.MINIMIZE, guarded(problem.objective, writes=False), guarded(problem.gradient))
    rows, columns = quadratics.jacobian_rows.tolist(), quadratics.jacobian_columns.tolist()
    bounds = problem.row_low.tolist(), problem.row_high.tolist()
    model.set_constraints(len(problem.row_low), guarded(problem.constraints), *bounds, len(rows), rows, columns, guarded(problem.jacobian))
    rows, columns = quadratics.hessian_rows.tolist(), quadratics.hessian_columns.tolist()
    model.set_lagrangian_hessian(len(rows), unopy.LOWER_TRIANGLE, rows, columns, guarded(problem.hessian))
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(problem.start.clip(problem.low, problem.high).tolist())

    solver = unopy.UnoSolver()
    solver.set_preset("ipopt")
    solver.set_option("max_iterations", ELASTIC_ITERATIONS if problem.formulation.elastic else MOST_ITERATIONS)
    for name, value in (OPTIONS | NEARBY_OPTIONS if stay_nearby else OPTIONS).items():
        solver.set_option(name, value)
    with _ONE_AT_A_TIME, np.errstate(all="ignore"):
        found = solver.optimize(model)
    if raised:
        raise raised[0]
    is_optimal = int(found.solution_status) in (unopy.FEASIBLE_KKT_POINT, unopy.FEASIBLE_SMALL_STEP)
    x = np.array(found.primal_solution)[: len(problem.start)]
    return Point(x, np.array(found.constraint_dual_solution)[: len(problem.row_low)], is_optimal)
