"""Linear and mixed-integer programs, by HiGHS. Ctrl-C stops a solve, and keeps its best point."""

from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.common.progress import count_iteration
from ceed_pp.problem.program import Program

PIVOTS_PER_ROW = 5  # a solve takes about one or two; the limit ends cycling


class MilpResult(NamedTuple):
    x: Floats | None
    bound: float
    is_infeasible: bool
    was_interrupted: bool
    ran_out_of_time: bool


def solve_milp(
    program: Program,
    gap: float,
    time_limit_s: float,
    start: tuple[Ints, Floats] | None = None,
    integral: bool = True,
    presolve: bool = True,
) -> MilpResult:
    """`start` gives values for some of the whole variables."""
    _, low, high, price = program.variable_table()
    highs = _with_variables(low, high, price, presolve)
    highs.setOptionValue("mip_rel_gap", float(gap))
    highs.setOptionValue("mip_abs_gap", 0.0)
    highs.setOptionValue("time_limit", float(max(time_limit_s, 0.01)))
    _add_rows(highs, program.linear_rows(), *program.row_table())
    whole = np.concatenate([[], *program.whole] if integral else [[]]).astype(np.int32)
    highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
    if start:
        variables, values = start
        highs.setSolution(len(variables), variables.astype(np.int32), values)
    was_interrupted = _run(highs)
    status, info = highs.getModelStatus(), highs.getInfo()
    has_point = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    if len(whole):
        bound = info.mip_dual_bound
    elif status == highspy.HighsModelStatus.kOptimal:
        bound = info.objective_function_value
    else:
        bound = -np.inf
    return MilpResult(
        x=np.array(highs.getSolution().col_value) if has_point else None,
        bound=bound,
        is_infeasible=status == highspy.HighsModelStatus.kInfeasible,
        was_interrupted=was_interrupted,
        ran_out_of_time=status == highspy.HighsModelStatus.kTimeLimit,
    )


class LinearOptimum(NamedTuple):
    x: Floats
    multipliers: Floats  # of the rows, without their signs


class LinearProgram:
    """Rows can be added, and each solve starts from the last one's basis."""

    def __init__(self, low: Floats, high: Floats, price: Floats) -> None:
        # On a few dense rows, a presolve takes longer than a solve.
        self._highs = _with_variables(low, high, price, presolve=False)

    def add_rows(self, matrix: sparse.csr_array, low: Floats, high: Floats) -> None:
        _add_rows(self._highs, matrix, low, high)

    def solve(self) -> LinearOptimum | None:
        count_iteration()
        self._highs.setOptionValue(
            "simplex_iteration_limit", PIVOTS_PER_ROW * (self._highs.getNumRow() + 100)
        )
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = self._highs.getSolution()
        return LinearOptimum(np.array(solution.col_value), np.abs(solution.row_dual))


def _with_variables(low: Floats, high: Floats, price: Floats, presolve: bool) -> highspy.Highs:
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("presolve", "choose" if presolve else "off")
    highs.addVars(len(low), low, high)
    highs.changeColsCost(len(low), np.arange(len(low), dtype=np.int32), price)
    return highs


def _add_rows(highs: highspy.Highs, matrix: sparse.csr_array, low: Floats, high: Floats) -> None:
    indices = (array.astype(np.int32) for array in (matrix.indptr[:-1], matrix.indices))
    highs.addRows(len(low), low, high, matrix.nnz, *indices, matrix.data)


def _run(highs: highspy.Highs) -> bool:
    """True if Ctrl-C stopped it. It runs in another thread, so that this one can notice that.

    highspy's `startSolve` does the same, but allows only one solve at a time in a process.
    """

    def solve() -> None:
        highs.run()
        highs.resetThreadScheduler(False)  # or the end of this thread can hang on Windows

    highs.HandleUserInterrupt = True
    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(solve)
        try:
            while wait([solving], timeout=0.1).not_done:
                count_iteration()
        except KeyboardInterrupt:
            highs.cancelSolve()
            return True
    solving.result()
    return False
