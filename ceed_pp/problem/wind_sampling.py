"""Samples of the farms' power, and how the other units balance them."""

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.errors import option_error
from ceed_pp.network import sources
from ceed_pp.network.system import System
from ceed_pp.problem.limits import Limits


class PowerSampler:
    """Draws the power of each uncertain source. A Gaussian copula ties them together."""

    def __init__(self, farms: Floats, correlation: float | ArrayLike) -> None:
        self.farms = farms
        values, vectors = np.linalg.eigh(_as_matrix(correlation, len(farms)))
        if values[0] < -1e-10:
            problem = "no wind can be correlated like that (it is not positive semidefinite)"
            raise option_error("correlation", problem, "Weaken the negative entries")
        self._mixing = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T

    def available_mw(self, rng: np.random.Generator, rows: int) -> Floats:
        normal = rng.standard_normal((rows, len(self.farms))) @ self._mixing
        return sources.available_mw(self.farms, normal)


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


def balanced_states(
    system: System, planned: Floats, delivered_mw: Floats, by_headroom: bool
) -> Floats:
    """The planned state, or one for each row, with the farms' outputs. The slack takes the rest."""
    is_uncertain = system.units.is_uncertain
    planned = np.atleast_2d(planned)
    states = np.broadcast_to(planned, (len(delivered_mw), planned.shape[1])).copy()
    states[:, np.flatnonzero(is_uncertain)] = delivered_mw
    if not by_headroom:
        return states
    for island in np.unique(system.unit_island[is_uncertain]):
        is_here = system.unit_island == island
        farms = np.flatnonzero(is_here & is_uncertain)
        thermal = np.flatnonzero(is_here & system.units.is_thermal)
        lacking_mw = (planned[:, farms] - states[:, farms]).sum(axis=1, keepdims=True)
        down_mw, up_mw = system.likely_window_mw[thermal].T[:, None] - planned[:, thermal]
        room_mw = np.where(lacking_mw > 0, up_mw.clip(min=0), down_mw.clip(max=0))
        total_mw = room_mw.sum(axis=1, keepdims=True)
        used = np.divide(lacking_mw, total_mw, out=np.zeros_like(total_mw), where=total_mw != 0)
        states[:, thermal] += room_mw * used.clip(0, 1)
    return states


def counts_under_wind(system: System, limits: Limits) -> Flags:
    """Balancing is a passing state within the hour, so zones do not count.

    Nor do the limits on a farm's output, which the weather decides.
    """
    is_of_farm = np.isin(limits.bounds.column, np.flatnonzero(system.units.is_uncertain))
    return ~is_of_farm & ~np.isin(limits.limit, ("prohibited_zone", "balance_mw", "emission_cap"))
