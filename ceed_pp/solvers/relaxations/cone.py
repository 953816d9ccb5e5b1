"""The bound with AC losses: the second-order-cone relaxation."""

import time

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.common.arrays import Complexes, Flags, Ints, sum_by
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import ONE, Program
from ceed_pp.solvers.relaxations.conic_solver import certified_minimum
from ceed_pp.solvers.relaxations.underestimate import (
    NoBoundError,
    Underestimator,
    add_convex_objective,
)

NEARLY_BINDING = 0.9


def conic_bound(
    problem: DispatchProblem,
    below: Underestimator,
    priced: Ints,
    answer: OperatingPoint,
    time_limit_s: float,
) -> float:
    if problem.system.grid.load_shares.any():
        raise NoBoundError("loads that depend on voltage have no cone relaxation here")
    deadline = time.monotonic() + time_limit_s
    usage = problem.branch_usage(answer.state)
    is_limited = ~np.isnan(usage)
    try:
        return _solve(problem, below, priced, answer, is_limited, time_limit_s)
    except NoBoundError:
        # With fewer limits it is easier to solve, and still a bound.
        is_binding = usage > NEARLY_BINDING
        if np.array_equal(is_binding, is_limited) or (left_s := deadline - time.monotonic()) <= 0:
            raise
        return _solve(problem, below, priced, answer, is_binding, left_s)


def _solve(
    problem: DispatchProblem,
    below: Underestimator,
    priced: Ints,
    answer: OperatingPoint,
    monitored: Flags,
    time_limit_s: float,
) -> float:
    window_mw = problem.system.units.window_mw
    formulation = Formulation(
        Program(), problem, answer, window_mw, monitored, relaxation=LiftedVoltages
    )
    program, voltages = formulation.program, formulation.voltages
    assert isinstance(voltages, LiftedVoltages)
    cones = [voltages.add_cones()]
    for real, imag in formulation.discs:
        cones.append(program.rows(3 * len(real), -np.inf, np.inf).reshape(-1, 3))
        for place, variable in enumerate([np.array(ONE), real, imag]):
            program.add(cones[-1][:, place], 1.0, variable)
    quadratic = add_convex_objective(formulation, below, priced, answer)
    return certified_minimum(program, cones, quadratic, abs(answer.objective) or 1.0, time_limit_s)


class LiftedVoltages:
    """The products W_ij = V_i conj(V_j) as variables, tied only by |W_ij|^2 <= W_ii W_jj.

    Across a short line all three are nearly equal, and a solver loses their differences. So a
    pair's variables are `drop` = y^2 |V_i - V_j|^2 and `turn` = y Im W_ij. Any y gives the same
    relaxation; the pair's admittance, or less where it carries much current, keeps both near 1.
    """

    def __init__(self, program: Program, problem: DispatchProblem, start: Complexes) -> None:
        grid, ends = problem.system.grid, problem.system.grid.ends
        self._program, self._nodes = program, grid.node_count
        rising = ends.node < ends.far_node
        keys = (ends.node * self._nodes + ends.far_node)[rising]
        self._pairs, pair = np.unique(keys, return_inverse=True)
        self._ends = first, second = np.divmod(self._pairs, self._nodes)
        admittance = sum_by(pair, np.abs(ends.far_admittance[rising]), len(self._pairs))
        self._scale = 1 / np.maximum(1 / admittance, np.abs(start[first] - start[second]))
        self._square = program.variables(np.ones(self._nodes), low=0.0)
        self._drop, self._turn = (program.variables(np.zeros(len(self._pairs))) for _ in range(2))

    def add_products(self, rows: Ints, factor: ArrayLike, node: Ints, other: Ints) -> None:
        add = self._program.add
        factors = np.broadcast_to(factor, rows.shape)
        add(rows, factors.real / 2, self._square[node])
        add(rows, factors.real / 2, self._square[other])
        rows, factors, node, other = (part[node != other] for part in (rows, factors, node, other))
        keys = np.minimum(node, other) * self._nodes + np.maximum(node, other)
        pair = np.searchsorted(self._pairs, keys)
        scale = self._scale[pair]
        add(rows, -factors.real / (2 * scale**2), self._drop[pair])
        add(rows, -factors.imag * np.sign(other - node) / scale, self._turn[pair])

    def add_cones(self) -> Ints:
        """Rows of shape (pairs, 4), of which the first is at least the norm of the others.

        With `mean` for |V_i + V_j|^2 / 4 they are: mean + drop, mean - drop, y (W_ii - W_jj), and
        twice the turn.
        """
        add, scale = self._program.add, self._scale
        first, second = (self._square[node] for node in self._ends)
        rows = self._program.rows(4 * len(first), -np.inf, np.inf).reshape(-1, 4)
        for part, sign in ((0, 1.0), (1, -1.0)):
            add(rows[:, part], 0.5, first)
            add(rows[:, part], 0.5, second)
            add(rows[:, part], sign - 0.25 / scale**2, self._drop)
        add(rows[:, 2], scale, first)
        add(rows[:, 2], -scale, second)
        add(rows[:, 3], 2.0, self._turn)
        return rows
