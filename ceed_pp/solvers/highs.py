"""Solves a mixed-integer linear program by HiGHS. Ctrl-C stops it, and keeps its best point."""

from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import highspy
import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.common.progress import count_iteration
from ceed_pp.problem.program import Program


class MilpResult(NamedTuple):
    x: Floats | None
    objective: float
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
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("presolve", "choose" if presolve else "off")
    for name, value in {
        "mip_rel_gap": gap,
        "mip_abs_gap": 0.0,
        "time_limit": max(time_limit_s, 0.01),
    }.items():
        highs.setOptionValue(name, float(value))
    _, low, high, price = program.variable_table()
    highs.addVars(len(low), low, high)
    highs.changeColsCost(len(low), np.arange(len(low), dtype=np.int32), price)
    matrix = program.linear_rows()
    indices = (array.astype(np.int32) for array in (matrix.indptr[:-1], matrix.indices))
    highs.addRows(program.row_count, *program.row_table(), matrix.nnz, *indices, matrix.data)
    whole = np.concatenate([[], *program.whole] if integral else [[]]).astype(np.int32)
    highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
    if start:
        highs.setSolution(len(start[0]), start[0].astype(np.int32), start[1])
    was_interrupted = _run(highs)
    status, info = highs.getModelStatus(), highs.getInfo()
    has_point = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    bound = info.mip_dual_bound
    if not len(whole):
        bound = (
            info.objective_function_value
            if status == highspy.HighsModelStatus.kOptimal
            else -np.inf
        )
    return MilpResult(
        np.array(highs.getSolution().col_value) if has_point else None,
        info.objective_function_value,
        bound,
        status == highspy.HighsModelStatus.kInfeasible,
        was_interrupted,
        status == highspy.HighsModelStatus.kTimeLimit,
    )


def _run(highs: highspy.Highs) -> bool:
    """In a thread of its own, so that this one can take a KeyboardInterrupt.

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
