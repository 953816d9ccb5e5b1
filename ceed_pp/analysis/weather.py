"""Draws the power that correlated wind makes available to each farm."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr

from ceed_pp.arrays import Floats
from ceed_pp.errors import option_error
from ceed_pp.model import wind


class Weather:
    """Weibull speeds, tied by a Gaussian copula."""

    def __init__(self, farms: Floats, correlation: float | ArrayLike) -> None:
        self.farms = farms
        values, vectors = np.linalg.eigh(_as_matrix(correlation, len(farms)))
        if values[0] < -1e-10:
            problem = "no wind can be correlated like that (it is not positive semidefinite)"
            raise option_error("correlation", problem, "Weaken the negative entries")
        self._mixing = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T

    def available_mw(self, rng: np.random.Generator, rows: int) -> Floats:
        exponential = -log_ndtr(-rng.standard_normal((rows, len(self.farms))) @ self._mixing)
        speeds = self.farms[:, wind.SCALE] * exponential ** (1 / self.farms[:, wind.SHAPE])
        return wind.available_mw(self.farms.T, speeds)


def _as_matrix(correlation: float | ArrayLike, size: int) -> Floats:
    remedy = (
        "Give a number from -1 to 1, "
        f"or a symmetric {size} by {size} matrix with ones on its diagonal"
    )
    try:
        given = np.asarray(correlation, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise option_error("correlation", "it is not numeric", remedy) from error
    matrix = np.where(np.eye(size), 1.0, given) if given.ndim == 0 else given
    fits = matrix.shape == (size, size) and (np.abs(given) <= 1).all()
    if not (fits and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise option_error("correlation", "it is no correlation between these farms", remedy)
    return matrix
