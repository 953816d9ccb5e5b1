"""Whether a local optimum's own multipliers prove that it is the global one."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.network.system import WIDEST_BAND_PU
from ceed_pp.solvers.local.solve import LocalSolution


def is_global_within(solution: LocalSolution, share: float) -> bool:
    """True only if no feasible point is lower by more than `share` of the objective.

    With convex costs, the Lagrangian is convex but for a quadratic form in the voltages, which is
    zero at the optimum. If its least eigenvalue is -e, nothing lies more than e |V|^2 / 2 lower. A
    symmetric factorisation tests this in a fraction of the time that a relaxation takes.
    """
    (formulation,) = solution.formulations
    nlp, optimum = solution.nlp, solution.optimum
    problem, voltages, quadratics = formulation.problem, formulation.rectangular, nlp.quadratics
    highest_pu = np.minimum(problem.system.node_band_pu[:, 1], WIDEST_BAND_PU[1])
    allowed = 2 * share * abs(solution.objective) * nlp.scale / (highest_pu @ highest_pu)
    first, size = voltages.real[0], 2 * len(highest_pu)  # the voltages stand side by side
    row, column = quadratics.hessian_rows - first, quadratics.hessian_columns - first
    of_voltages = (column >= 0) & (row < size)
    is_mirrored = of_voltages & (column < row)
    entries, diagonal = nlp.hessian(optimum.x, 1.0, optimum.multipliers), np.arange(size)
    places = (
        np.concatenate([row[of_voltages], column[is_mirrored], diagonal]),
        np.concatenate([column[of_voltages], row[is_mirrored], diagonal]),
    )
    entries = np.concatenate([entries[of_voltages], entries[is_mirrored], np.full(size, allowed)])
    form = sparse.csc_array((entries, places))
    try:
        factors = splu(form, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # singular
        return False
    return bool((factors.U.diagonal() > 0).all() and np.array_equal(factors.perm_r, factors.perm_c))
