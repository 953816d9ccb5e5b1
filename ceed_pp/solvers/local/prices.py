"""How cost and emission change with the load at each node, once the dispatch has adjusted."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.nlp import TYPICAL_PRICE
from ceed_pp.solvers.local.solve import LocalSolution

_TOUCHING = 1e-14
_REGULARISATION = 1e-11
_PROBES = 3
AT_A_CORNER = (
    "the cost has a corner, since units or branches stand at their limits: one more MW of load "
    "costs something else than one less saves"
)
_JUMP = 1e5  # the relative change of a price per unit of load


def load_sensitivities(solution: LocalSolution, balance_rows: Ints | None = None) -> Floats:
    """Shape (nodes, 2): cost and emission per extra MW of load.

    The nodes are those of the solution, or those whose `balance_rows` of its program are given.

    Differentiating the optimality conditions gives a symmetric linear system, so one solve for each
    of the two quantities serves all nodes. Each bound enters with its barrier's stiffness, which
    is huge where it binds and nil where it does not.

    Where limits keep the dispatch from following the load both ways, the cost has a corner and no
    derivative. Such a node gets NaN. It shows by a price that jumps when the loads are nudged.
    """
    nlp, (x, multipliers, _) = solution.nlp, solution.point
    formulation, quadratics, jacobian = solution.formulation, nlp.quadratics, solution.jacobian
    places = quadratics.hessian_rows, quadratics.hessian_columns
    lower = sparse.csr_array((nlp.hessian(x, 1.0, multipliers), places), shape=(len(x), len(x)))
    bound_multipliers = nlp.gradient(x) + multipliers @ jacobian
    stiffness = np.abs(bound_multipliers) / _room(x, nlp.low, nlp.high) + _REGULARISATION
    hessian = lower + lower.T + sparse.diags_array(stiffness - lower.diagonal())

    room = _room(nlp.constraints(x), nlp.row_low, nlp.row_high)
    give = np.minimum(room / np.maximum(np.abs(multipliers), _TOUCHING), 1 / _TOUCHING)
    give = np.where(nlp.row_low == nlp.row_high, 0.0, give) + _REGULARISATION
    free = np.flatnonzero(nlp.low < nlp.high)
    blocks = [
        [hessian[free][:, free], jacobian[:, free].T],
        [jacobian[:, free], sparse.diags_array(-give)],
    ]

    right = np.concatenate([nlp.goal_gradients(x)[free], np.zeros((len(give), 2))])
    balance = len(free) + (formulation.balance if balance_rows is None else balance_rows)
    nudges = np.zeros((len(right), _PROBES))
    nudges[balance] = np.random.default_rng(0).normal(size=(len(balance), _PROBES))
    factors = splu(sparse.block_array(blocks, format="csc"))
    solved = factors.solve(np.hstack([right, nudges]))
    sensitivities, jumps = np.hsplit(solved[balance], [2])
    if solution.cut_load_slopes:  # a load also acts on the flows after outages
        sensitivities -= solution.cut_load_slopes() @ solved[len(free) + formulation.cut_rows, :2]
    prices = (
        sensitivities @ formulation.problem.weights.as_array() * nlp.scale * formulation.base_mva
    )
    size = np.maximum(np.abs(prices), TYPICAL_PRICE)
    sensitivities[np.abs(jumps).max(axis=1) > _JUMP * size] = np.nan
    return sensitivities


def _room(value: Floats, low: Floats, high: Floats) -> Floats:
    return np.maximum(np.minimum(value - low, high - value), _TOUCHING)
