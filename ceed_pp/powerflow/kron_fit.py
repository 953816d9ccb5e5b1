"""Kron's coefficients by least squares on load flows.

A flow has one loss, but a slope for every unit, even one that never moves. So the slopes give all
of B, and the losses then correct it in the directions in which the outputs vary most.
"""

from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.powerflow.kron import LossFormula

MOST_DIRECTIONS = 24  # whose 325 coefficients a few thousand losses determine well
# Variances, as shares of the mean over all directions.
RIDGE, LEAST_CORRECTED, LEAST_WEIGHT = 1e-4, 1e-3, 1e-1
LEAST_SIZE = 0.1  # of the mean loss


class Observed(NamedTuple):
    p_mw: Floats  # (flows, units)
    values: Floats  # by flow, and by island or unit


def fit_formula(unit_island: Ints, losses: Observed, slopes: Observed) -> LossFormula:
    """A convex formula, from losses by island and the loss's slopes by unit."""
    count = len(unit_island)
    formula = LossFormula(np.zeros((count, count)), np.zeros(count), np.zeros(count))
    for island, loss_mw in enumerate(losses.values.T):
        units = np.flatnonzero(unit_island == island)
        island_slopes = Observed(slopes.p_mw[:, units], slopes.values[:, units])
        parts = _fit_island(Observed(losses.p_mw[:, units], loss_mw), island_slopes)
        formula.b_per_mw[np.ix_(units, units)], formula.b0[units], formula.b00_mw[units[0]] = parts
    return formula


def _fit_island(losses: Observed, slopes: Observed) -> tuple[Floats, Floats, float]:
    centre_mw, slope = slopes.p_mw.mean(axis=0), slopes.values.mean(axis=0)
    moves_mw = slopes.p_mw - centre_mw
    variance, axes = np.linalg.eigh(moves_mw.T @ moves_mw / len(moves_mw))
    variance, mean = variance.clip(min=0), variance.mean() + 1e-12

    # The symmetric B of least squares solves a Lyapunov equation, which these axes make diagonal.
    moments = (moves_mw @ axes).T @ (slopes.values - slope) @ axes / len(moves_mw)
    on_axes = (moments + moments.T) / (variance[:, None] + variance + RIDGE * mean) / 2
    b_per_mw = axes @ on_axes @ axes.T

    main = np.flatnonzero(variance > LEAST_CORRECTED * mean)[-MOST_DIRECTIONS:]
    to_main = axes[:, main] / np.sqrt(variance[main])
    moves_mw = losses.p_mw - centre_mw
    along, (first, second) = moves_mw @ to_main, np.triu_indices(len(main))
    linear = np.column_stack([np.ones(len(along)), along])
    # Errors count in proportion to the loss, or else the heaviest loads would decide alone.
    size_mw = np.abs(losses.values)
    weights = 1 / (size_mw + LEAST_SIZE * size_mw.mean() + 1e-12)

    def fitted_to_rest(terms: Floats) -> Floats:
        rest_mw = losses.values - moves_mw @ slope - np.vecdot(moves_mw @ b_per_mw, moves_mw)
        return np.linalg.lstsq(terms * weights[:, None], rest_mw * weights)[0]

    found = fitted_to_rest(np.column_stack([linear, along[:, first] * along[:, second]]))
    bend = to_main[:, first] * found[linear.shape[1] :] @ to_main[:, second].T
    metric = axes * np.sqrt(variance + LEAST_WEIGHT * mean)
    b_per_mw = _nearest_convex(b_per_mw + (bend + bend.T) / 2, metric)
    found = fitted_to_rest(linear)
    b0 = slope + to_main @ found[1:] - 2 * b_per_mw @ centre_mw
    return b_per_mw, b0, found[0] - (b_per_mw @ centre_mw + b0) @ centre_mw


def _nearest_convex(b_per_mw: Floats, metric: Floats) -> Floats:
    """Without negative eigenvalues. In the metric of the moves, that changes the loss least."""
    curvatures, directions = np.linalg.eigh(metric.T @ b_per_mw @ metric)
    factor = np.linalg.solve(metric.T, directions * np.sqrt(curvatures.clip(min=0)))
    return factor @ factor.T
