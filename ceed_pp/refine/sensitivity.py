"""How cost and emission change with the load at each node, once the dispatch has adjusted."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.arrays import Floats
from ceed_pp.objectives.curves import SLOPE, curve_terms
from ceed_pp.refine.local import Solution
from ceed_pp.refine.smooth import TYPICAL_PRICE

_TOUCHING = 1e-14
_REGULARISATION = 1e-11
_PROBES = 3
_JUMP = 1e5  # the relative change of a price per unit of load


def load_sensitivities(solution: Solution) -> Floats:
    """Shape (nodes, 2): cost and emission per extra MW of load.

    Differentiating the optimality conditions gives a symmetric linear system, so one solve for each
    of the two quantities serves all nodes. Each bound enters with its barrier's stiffness, which
    is huge where it binds and nil where it does not.

    Where limits keep the dispatch from following the load both ways, the cost has a corner and no
    derivative. Such a node gets NaN. It shows by a price that jumps when the loads are nudged.
    """
    problem, (x, multipliers, _) = solution.problem, solution.point
    formulation, quadratics, jacobian = problem.formulation, problem.quadratics, solution.jacobian
    places = quadratics.hessian_rows, quadratics.hessian_columns
    lower = sparse.csr_array((problem.hessian(x, 1.0, multipliers), places), shape=(len(x), len(x)))
    bound_multipliers = problem.gradient(x) + multipliers @ jacobian
    stiffness = np.abs(bound_multipliers) / _room(x, problem.low, problem.high) + _REGULARISATION
    hessian = lower + lower.T + sparse.diags_array(stiffness - lower.diagonal())

    room = _room(problem.constraints(x), problem.row_low, problem.row_high)
    give = np.minimum(room / np.maximum(np.abs(multipliers), _TOUCHING), 1 / _TOUCHING)
    give = np.where(problem.row_low == problem.row_high, 0.0, give) + _REGULARISATION
    free = np.flatnonzero(problem.low < problem.high)
    blocks = [
        [hessian[free][:, free], jacobian[:, free].T],
        [jacobian[:, free], sparse.diags_array(-give)],
    ]

    gradients = np.zeros((len(x), 2))
    output = x[problem.curved] * formulation.base_mva
    terms = curve_terms(problem.whole_curves, problem.priced, output)
    gradients[problem.curved] = terms[:, :, SLOPE]
    right = np.concatenate([gradients[free], np.zeros((len(give), 2))])
    balance = len(free) + formulation.balance
    nudges = np.zeros((len(right), _PROBES))
    nudges[balance] = np.random.default_rng(0).normal(size=(len(balance), _PROBES))
    factors = splu(sparse.block_array(blocks, format="csc"))
    sensitivities, jumps = np.hsplit(factors.solve(np.hstack([right, nudges]))[balance], [2])
    prices = sensitivities @ formulation.task.blend.weights() * problem.scale * formulation.base_mva
    size = np.maximum(np.abs(prices), TYPICAL_PRICE)
    sensitivities[np.abs(jumps).max(axis=1) > _JUMP * size] = np.nan
    return sensitivities


def _room(value: Floats, low: Floats, high: Floats) -> Floats:
    return np.maximum(np.minimum(value - low, high - value), _TOUCHING)
