"""Nodal prices: how each quantity changes with the load at a node, once all units have adjusted."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.horizon import Answer
from ceed_pp.problem.nlp import TYPICAL_PRICE
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.solvers.local.shadow_prices import LastStep, ShadowPrices, shadow_prices
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.security.cuts import Cuts

_LEAST_MARGIN = 1e-14
_REGULARISATION = 1e-11
_PROBES = 3
_REFINEMENTS = 3
_PRICE_ACCURACY, _PROBE_ACCURACY = 1e-9, 1e-3  # relative; of a probe, only the magnitude counts
AT_A_CORNER = (
    "the cost has a corner, since units or branches stand at their limits: one more MW of load "
    "costs something else than one less saves"
)
_JUMP = 1e5  # the relative change of a price per unit of load


class Prices(NamedTuple):
    marginals: Floats  # (nodes, quantities): per MWh of load
    why_none: str  # if all of them are NaN for another reason than a corner
    shadow: ShadowPrices | None = None

    @classmethod
    def unknown(cls, problem: DispatchProblem, why_none: str) -> "Prices":
        shape = problem.system.grid.node_count, len(problem.quantities)
        return cls(np.full(shape, np.nan), why_none)


def nodal_prices(answer: Answer, subject: str) -> list[Prices]:
    """By period. They hold for the commitment, pieces and steps that were chosen."""
    return [prices for part in answer.parts for prices in _prices_of(part, subject)]


def _prices_of(answer: Answer, subject: str) -> list[Prices]:
    if not answer.is_feasible:
        why_none = f"the {subject} is not feasible"
    elif not (isinstance(answer, LocalSolution) and answer.has_prices):
        why_none = f"the {subject} is not an optimum that the local solver has confirmed"
    else:
        by_period, step = _marginals_and_last_step(answer)
        pairs = zip(by_period, shadow_prices(answer, step), strict=True)
        return [Prices(marginals, "", shadow) for marginals, shadow in pairs]
    return [Prices.unknown(answer.horizon.periods[0], why_none)] * len(answer.points)


def _marginals_and_last_step(solution: LocalSolution) -> tuple[Floats, LastStep]:
    """The marginals have the shape (periods, nodes, quantities).

    Differentiating the optimality conditions gives a symmetric linear system, so one solve for each
    quantity serves all nodes. Each bound enters with the curvature of its barrier term, which is
    huge where it binds and nil where it does not. One more right side gives the last step.

    Where limits keep the dispatch from following the load both ways, the cost has a corner and no
    derivative. Such a node gets NaN. It shows by a price that jumps when the loads are nudged.
    """
    nlp, horizon, count = solution.nlp, solution.horizon, len(solution.nlp.quantities)
    free = np.flatnonzero(nlp.low < nlp.high)
    balance = len(free) + np.array([formulation.balance for formulation in solution.formulations])
    right = np.zeros((len(free) + len(nlp.row_low), count + _PROBES))
    right[: len(free), :count] = nlp.quantity_gradients(solution.optimum.x)[free]
    right[balance, count:] = np.random.default_rng(0).normal(size=(*balance.shape, _PROBES))
    accuracy = np.repeat([_PRICE_ACCURACY, _PROBE_ACCURACY], [count, _PROBES + 1])
    hessian = _hessian(solution)
    matrix, to_zero_barrier = _optimality_conditions(solution, hessian, free)
    solved = _solve_quasi_definite(matrix, np.column_stack([right, to_zero_barrier]), accuracy)
    move, change = np.split(solved[:, -1], [len(free)])
    step = LastStep(change, hessian[:, free] @ move)
    totals, jumps = np.split(solved[balance, :-1], [count], axis=2)
    for period, formulation in enumerate(solution.formulations):
        totals[period] += solved[len(free) :][formulation.loss_rows, :count].sum(axis=0)
    if cuts := solution.rule_rows.get(Cuts):  # a load also acts on the flows in the scenarios
        for period, added in enumerate(cuts.variables):
            totals[period] -= added.by_load.T @ solved[len(free) + added.rows, :count]
    weights = np.array([problem.weights for problem in horizon.periods])
    prices = np.vecdot(totals, weights[:, None]) * nlp.scale * horizon.base_mva
    totals[np.abs(jumps).max(axis=2) > _JUMP * np.maximum(np.abs(prices), TYPICAL_PRICE)] = np.nan
    return totals / horizon.duration_h[:, None, None], step


def _hessian(solution: LocalSolution) -> sparse.csr_array:
    """Of the Lagrangian."""
    nlp, x, multipliers = solution.nlp, solution.optimum.x, solution.optimum.multipliers
    places = nlp.quadratics.hessian_rows, nlp.quadratics.hessian_columns
    lower = sparse.csr_array((nlp.hessian(x, 1.0, multipliers), places), shape=(len(x), len(x)))
    return lower + lower.T - sparse.diags_array(lower.diagonal())


def _optimality_conditions(
    solution: LocalSolution, hessian: sparse.csr_array, free: Ints
) -> tuple[sparse.csc_array, Floats]:
    """Newton's matrix, and the right side that takes the barrier to zero.

    Both are in the free variables, and then the multipliers.
    """
    nlp, jacobian = solution.nlp, solution.jacobian
    x, multipliers = solution.optimum.x, solution.optimum.multipliers
    bound_multipliers = nlp.gradient(x) + multipliers @ jacobian
    barrier = np.abs(bound_multipliers) / _margin(x, nlp.low, nlp.high) + _REGULARISATION
    curvature = hessian + sparse.diags_array(barrier)

    margin = _margin(nlp.constraints(x), nlp.row_low, nlp.row_high)
    # The inverse of a row's barrier curvature. An equation has none, and holds exactly.
    softness = margin / np.maximum(np.abs(multipliers), _LEAST_MARGIN)
    softness = np.where(nlp.row_low == nlp.row_high, 0.0, softness.clip(max=1 / _LEAST_MARGIN))
    blocks = [
        [curvature[free][:, free], jacobian[:, free].T],
        [jacobian[:, free], sparse.diags_array(-softness - _REGULARISATION)],
    ]
    right = np.append(-bound_multipliers[free], softness * multipliers)
    return sparse.block_array(blocks, format="csc"), right


def _solve_quasi_definite(matrix: sparse.csc_array, right: Floats, accuracy: Floats) -> Floats:
    """Diagonal pivots with iterative refinement are several times as fast, where that converges."""
    with suppress(RuntimeError), np.errstate(all="ignore"):
        factors = splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        solved = factors.solve(right)
        for _ in range(_REFINEMENTS):
            step = factors.solve(right - matrix @ solved)
            solved += step
            if (np.abs(step).max(axis=0) <= accuracy * np.abs(solved).max(axis=0)).all():
                return solved
    return splu(matrix).solve(right)


def _margin(value: Floats, low: Floats, high: Floats) -> Floats:
    """The distance to the nearer bound."""
    return np.maximum(np.minimum(value - low, high - value), _LEAST_MARGIN)
