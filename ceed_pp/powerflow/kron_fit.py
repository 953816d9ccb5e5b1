"""Kron's coefficients by least squares on load flows."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.powerflow.kron import LossFormula

# In units of the samples' spread. B0 and B00 are nearly free, and B is held to the prior.
LINEAR_WEIGHT = 100.0
RIDGES = (1e-7, 1e-5, 1e-3)
HELD_OUT = 10  # one sample in so many chooses among them
LEAST_VARIANCE = 1e-3  # of the mean, in the metric of the projection


def fit_formula(
    prior: LossFormula, unit_island: Ints, p_mw: Floats, loss_mw: Floats
) -> LossFormula:
    """A convex formula for outputs of shape (samples, units), and losses by sample and island.

    What the samples cannot tell, such as the row of a unit that never moves, stays as in `prior`.
    """
    fitted = LossFormula(*(part.copy() for part in prior))
    for island, island_mw in enumerate(loss_mw.T):
        units = np.flatnonzero(unit_island == island)
        block = np.ix_(units, units)
        own = LossFormula(prior.b_per_mw[block], prior.b0[units], prior.b00_mw[units])
        fitted.b_per_mw[block], fitted.b0[units], fitted.b00_mw[units] = _fit_island(
            own, p_mw[:, units], island_mw
        )
    return fitted


def _fit_island(prior: LossFormula, p_mw: Floats, loss_mw: Floats) -> LossFormula:
    mean_mw = p_mw.mean(axis=0)
    spread_mw = np.sqrt(p_mw.var(axis=0).sum())
    if spread_mw <= 1e-6 * np.abs(mean_mw).sum():
        return _through_the_mean(prior, p_mw, loss_mw)
    moves = (p_mw - mean_mw) / spread_mw
    bend = _quadratic_terms(moves, loss_mw - prior.loss_mw(p_mw)) / spread_mw**2
    b_per_mw = _nearest_convex(prior.b_per_mw + bend, moves)

    # The new B keeps the prior's slopes at the mean, and least squares then corrects those.
    b0 = prior.b0 - 2 * (b_per_mw - prior.b_per_mw) @ mean_mw
    rest_mw = loss_mw - LossFormula(b_per_mw, b0, prior.b00_mw).loss_mw(p_mw)
    b0 += np.linalg.lstsq(moves, rest_mw - rest_mw.mean(), rcond=1e-5)[0] / spread_mw
    return _through_the_mean(LossFormula(b_per_mw, b0, prior.b00_mw), p_mw, loss_mw)


def _quadratic_terms(moves: Floats, values: Floats) -> Floats:
    """Ridge regression in its kernel form, whose size does not grow with the number of units."""
    products = moves @ moves.T
    kernel = LINEAR_WEIGHT * (1 + products) + products**2
    fitting, values = len(values) - len(values) // HELD_OUT, values - values.mean()
    errors, weights = [], []
    for ridge in RIDGES:
        matrix = kernel[:fitting, :fitting] + np.diag(np.full(fitting, ridge))
        factors = cho_factor(matrix, overwrite_a=True, check_finite=False)
        weights.append(cho_solve(factors, values[:fitting]))
        errors.append(np.linalg.norm(kernel[fitting:, :fitting] @ weights[-1] - values[fitting:]))
    return moves[:fitting].T * weights[np.argmin(errors)] @ moves[:fitting]


def _nearest_convex(b_per_mw: Floats, moves: Floats) -> Floats:
    """Without negative eigenvalues. In the samples' own metric, that changes the loss least."""
    covariance = moves.T @ moves / len(moves)
    covariance += LEAST_VARIANCE * np.eye(len(covariance)) * covariance.diagonal().mean()
    root = np.linalg.cholesky(covariance)
    curvatures, directions = np.linalg.eigh(root.T @ b_per_mw @ root)
    factor = np.linalg.solve(root.T, directions * np.sqrt(curvatures.clip(min=0)))
    return factor @ factor.T


def _through_the_mean(formula: LossFormula, p_mw: Floats, loss_mw: Floats) -> LossFormula:
    b00_mw = formula.b00_mw.copy()
    b00_mw[0] += (loss_mw - formula.loss_mw(p_mw)).mean()
    return formula._replace(b00_mw=b00_mw)
