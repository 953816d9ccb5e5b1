"""The local solver: Uno's interior-point method. No other module knows which solver it is."""

import signal
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
import unopy

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.nlp import NonlinearProgram

# A feasible program takes 10 to 50 iterations. An elastic one is the last resort, and gets longer.
# So does one with cuts, of which hundreds may be missed.
MOST_ITERATIONS, ELASTIC_ITERATIONS = 100, 300
OPTIONS: dict[str, Any] = {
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
# The barrier may then fall quickly, but between valve points that would settle on a poor corner.
FALLING_BARRIER = {"barrier_k_epsilon": 100.0}
QUICK_OPTIONS = FALLING_BARRIER | {"barrier_default_multiplier": 0.1}
# An iterate's largest complementarity is a few times its barrier. Uno's own first barrier is 0.1.
RESUMED_SHARE, RESUMED_BARRIERS = 0.3, (1e-3, 0.1)
# An iterate shows roughly where the optimum lies once its complementarity is below this.
ROUGHLY_SOLVED, ITERATIONS_PER_CHECK = 1.0, 3
# Near an optimum, Newton's steps cut the residual of stationarity quickly. At a saddle point they
# are regularised, and it stays within this factor for so many iterations.
SMALL_BARRIER, CREEPING_RANGE, CREEPING_ITERATIONS = 1e-4, 3.0, 8
NEARLY_STATIONARY = 1e-5  # a residual that rests below this does so from rounding
NUDGE, MOST_ROOM_PU = 0.1, 10.0  # the first is a share of an output's room to its nearer limit
_ONE_AT_A_TIME = threading.Lock()  # Uno and its linear solver keep global state


class PrimalDual(NamedTuple):
    x: Floats
    multipliers: Floats  # of the Lagrangian: objective + multipliers . constraints
    is_optimal: bool
    complementarity: float = 0.0  # where a solve was ended early, it tells how far it had come


def minimise(
    nlp: NonlinearProgram,
    stay_nearby: bool,
    should_end: Callable[[Floats], bool] | None = None,
    ended: PrimalDual | None = None,
) -> PrimalDual:
    """`should_end` is for a large program. It sees an iterate now and then, and can end the solve.

    The next solve, with more limits, takes up the barrier at which that one has `ended`.

    Twin units on twin branches can hold a large solve at a saddle point, since nothing tells them
    apart. It is then started once more, with the outputs moved a little at random.
    """
    options = _options(nlp, stay_nearby)
    if ended and not stay_nearby:
        barrier = float(np.clip(RESUMED_SHARE * ended.complementarity, *RESUMED_BARRIERS))
        options |= FALLING_BARRIER | {"barrier_initial_parameter": barrier}
    if not should_end:
        return _solve(nlp, nlp.start, options, None)
    progress = _Progress(should_end, ends_at_saddle=not (nlp.elastic or nlp.has_cuts))
    found = _solve(nlp, nlp.start, options, progress)
    if not progress.is_at_saddle or found.is_optimal:
        return found
    room = np.minimum(found.x - nlp.low, nlp.high - found.x)[nlp.curved].clip(max=MOST_ROOM_PU)
    start = found.x.copy()
    start[nlp.curved] += NUDGE * room * np.random.default_rng(0).uniform(-1, 1, len(room))
    return _solve(nlp, start, _options(nlp, True), _Progress(should_end, ends_at_saddle=False))


def _options(nlp: NonlinearProgram, stay_nearby: bool) -> dict[str, Any]:
    is_hard = nlp.elastic or nlp.has_cuts
    options = OPTIONS | {"max_iterations": ELASTIC_ITERATIONS if is_hard else MOST_ITERATIONS}
    if stay_nearby:
        options |= NEARBY_OPTIONS
        if not nlp.has_valve_points:
            options |= QUICK_OPTIONS
    return options


@dataclass
class _Progress:
    """Follows the iterates, and says when to stop."""

    should_end: Callable[[Floats], bool]
    ends_at_saddle: bool
    is_at_saddle: bool = False
    complementarity: float = 0.0
    _iterations: int = 0
    _last_residuals: list[float] = field(default_factory=list)  # since the barrier became small

    def should_stop(self, x: Floats, stationarity: float, complementarity: float) -> bool:
        self._iterations += 1
        self.complementarity = complementarity
        if self.ends_at_saddle and complementarity < SMALL_BARRIER:
            self._last_residuals.append(stationarity)
            last = self._last_residuals[-CREEPING_ITERATIONS:]
            creeps = len(last) == CREEPING_ITERATIONS and max(last) < CREEPING_RANGE * min(last)
            self.is_at_saddle = creeps and min(last) > NEARLY_STATIONARY
        checks, rest = divmod(self._iterations, ITERATIONS_PER_CHECK)
        is_due = not rest and checks >= 2 and complementarity <= ROUGHLY_SOLVED
        if is_due and self.should_end(x):
            self.is_at_saddle = False
            return True
        return self.is_at_saddle


def _solve(
    nlp: NonlinearProgram, start: Floats, options: dict[str, Any], progress: _Progress | None
) -> PrimalDual:
    solver = unopy.UnoSolver()
    relay, free = _ExceptionRelay(), _FreeVariables(nlp)
    solver.set_preset("ipopt")
    for name, value in options.items():
        solver.set_option(name, value)
    if progress:
        solver.set_termination_callback(_termination_callback(progress, free, relay))
    with _ONE_AT_A_TIME, np.errstate(all="ignore"):
        found = solver.optimize(_model(nlp, start, free, relay))
    if relay.raised:
        raise relay.raised
    if int(found.optimization_status) == unopy.USER_INTERRUPTION:
        # Uno takes Ctrl-C for itself. Pass it on; if the program ignores it, solve again.
        signal.raise_signal(signal.SIGINT)
        return _solve(nlp, start, options, progress)
    return PrimalDual(
        free.whole(found.primal_solution),
        np.array(found.constraint_dual_solution)[: len(nlp.row_low)],
        int(found.solution_status) in (unopy.FEASIBLE_KKT_POINT, unopy.FEASIBLE_SMALL_STEP),
        progress.complementarity if progress else 0.0,
    )


class _ExceptionRelay:
    """Uno takes any exception for a point to step back from, and carries on.

    So the first one is kept, fails every later call until Uno gives up, and is raised again.
    """

    def __init__(self) -> None:
        self.raised: BaseException | None = None

    def returning(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            if self.raised:
                raise self.raised
            try:
                return function(*arguments)
            except BaseException as error:
                self.raised = error
                raise

        return call

    def writing(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Uno passes the array for the result last."""
        return self.returning(
            lambda *arguments: np.copyto(arguments[-1], function(*arguments[:-1]))
        )


class _FreeVariables:
    """The program in the variables that can move. Uno would make a row of each fixed one."""

    def __init__(self, nlp: NonlinearProgram) -> None:
        self._is_free, self._fixed = nlp.low < nlp.high, nlp.low
        self.indices = np.flatnonzero(self._is_free)
        self._place = np.cumsum(self._is_free) - 1

    def whole(self, x: Floats) -> Floats:
        whole = self._fixed.copy()
        whole[self.indices] = np.asarray(x)[: len(self.indices)]
        return whole

    def entries(self, *variables: Ints) -> tuple[Ints, list[list[int]]]:
        """The entries of a sparse matrix that lie at free variables, and their new places."""
        kept = np.flatnonzero(np.all([self._is_free[axis] for axis in variables], axis=0))
        return kept, [self._place[axis[kept]].tolist() for axis in variables]

    def of(
        self, function: Callable[..., Any], kept: Ints | EllipsisType = ...
    ) -> Callable[..., Any]:
        return lambda x, *more: np.asarray(function(self.whole(x), *more))[kept]


def _termination_callback(
    progress: _Progress, free: _FreeVariables, relay: _ExceptionRelay
) -> Callable[..., bool]:
    ask = relay.returning(progress.should_stop)

    def should_stop(x: Floats, *more: Any) -> bool:
        *_, stationarity, complementarity = more
        try:
            return bool(ask(free.whole(x), stationarity, complementarity))
        except BaseException:  # the relay raises it again
            return True

    return should_stop


def _model(
    nlp: NonlinearProgram, start: Floats, free: _FreeVariables, relay: _ExceptionRelay
) -> Any:
    quadratics, low, high = nlp.quadratics, nlp.low[free.indices], nlp.high[free.indices]
    bounds = low.tolist(), high.tolist()
    model = unopy.Model(unopy.PROBLEM_NONLINEAR, len(low), *bounds, unopy.ZERO_BASED_INDEXING)
    objective = relay.returning(lambda x: nlp.objective(free.whole(x)))
    model.set_objective(
        unopy.MINIMIZE, objective, relay.writing(free.of(nlp.gradient, free.indices))
    )
    bounds = nlp.row_low.tolist(), nlp.row_high.tolist()
    kept, (columns,) = free.entries(quadratics.jacobian_columns)
    rows = quadratics.jacobian_rows[kept].tolist()
    values, jacobian = map(relay.writing, (free.of(nlp.constraints), free.of(nlp.jacobian, kept)))
    model.set_constraints(len(nlp.row_low), values, *bounds, len(rows), rows, columns, jacobian)
    kept, places = free.entries(quadratics.hessian_rows, quadratics.hessian_columns)
    hessian = relay.writing(free.of(nlp.hessian, kept))
    model.set_lagrangian_hessian(len(kept), unopy.LOWER_TRIANGLE, *places, hessian)
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(start[free.indices].clip(low, high).tolist())
    return model
