"""Samples of the farms' power, how the other units balance them, and their statistics."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.errors import option_error
from ceed_pp.network import sources
from ceed_pp.network.system import System
from ceed_pp.problem.problem import DispatchProblem

SPREAD = ["wind_mw", "thermal_change_mw", "loss_mw", "cost"]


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
    """The planned state with each row of the farms' outputs. The slack takes what is left open."""
    is_uncertain = system.units.is_uncertain
    states = np.tile(planned, (len(delivered_mw), 1))
    states[:, np.flatnonzero(is_uncertain)] = delivered_mw
    if not by_headroom:
        return states
    for island in np.unique(system.unit_island[is_uncertain]):
        is_here = system.unit_island == island
        farms = np.flatnonzero(is_here & is_uncertain)
        thermal = np.flatnonzero(is_here & system.units.is_thermal)
        lacking_mw = (planned[farms] - states[:, farms]).sum(axis=1, keepdims=True)
        down_mw, up_mw = (system.likely_window_mw[thermal] - planned[thermal, None]).T
        room_mw = np.where(lacking_mw > 0, up_mw.clip(min=0), down_mw.clip(max=0))
        total_mw = room_mw.sum(axis=1, keepdims=True)
        used = np.divide(lacking_mw, total_mw, out=np.zeros_like(total_mw), where=total_mw != 0)
        states[:, thermal] += room_mw * used.clip(0, 1)
    return states


class RiskStatistics:
    """The states that it is given hold the cost of the thermal units alone."""

    def __init__(self, problem: DispatchProblem, planned: Floats, samples: int) -> None:
        self._problem, self._planned, self._samples = problem, planned, samples
        self._wind_units = np.flatnonzero(problem.system.units.is_uncertain)
        self._farms = problem.system.units.sources
        self._schedule_mw = planned[self._wind_units]
        self._limit_keys, self._limit_rows, self._key_starts = _monitored(problem, self._wind_units)
        self._breach_counts = np.zeros(len(self._limit_keys))
        self._sums, self._squares = np.zeros((2, 2, len(self._farms)))  # shortfall and surplus
        self._outcomes = np.empty((samples, len(SPREAD)), order="F")
        self._count = 0
        self.troubled = 0  # samples that breach a limit or have no load flow

    def add(self, available_mw: Floats, states: Floats) -> None:
        has_flow = ~np.isnan(states[:, self._problem.layout.loss])
        is_breached = (
            self._problem.limits.is_breached(states)[:, self._limit_rows] & has_flow[:, None]
        )
        by_key = np.logical_or.reduceat(is_breached, self._key_starts, axis=1)
        self._breach_counts += by_key.sum(axis=0)
        self.troubled += int((is_breached.any(axis=1) | ~has_flow).sum())

        surplus_mw = available_mw - self._schedule_mw
        deviation_mw = np.stack([-surplus_mw, surplus_mw]).clip(min=0)
        self._sums += deviation_mw.sum(axis=1)
        self._squares += (deviation_mw**2).sum(axis=1)
        rows = slice(self._count, self._count + len(states))
        self._outcomes[rows] = np.where(has_flow, self._spread(states, deviation_mw), np.nan).T
        self._count = rows.stop

    def outcomes(self) -> pd.DataFrame:
        return pd.DataFrame(self._outcomes, columns=SPREAD, copy=False)

    def breaches(self) -> pd.DataFrame:
        table = self._limit_keys.assign(probability=self._breach_counts / self._samples)
        table = table[self._breach_counts > 0]
        return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)

    def farms(self) -> pd.DataFrame:
        mean = self._sums / self._samples
        variance = (self._squares / self._samples - mean**2).clip(min=0)
        error = np.sqrt(variance / (self._samples - 1))
        exact = sources.expected_deviations_mw(self._farms, self._schedule_mw)
        names = [self._problem.system.units.name[unit] for unit in self._wind_units]
        table = pd.DataFrame({"name": names, "p_mw": self._schedule_mw})
        for side, name in enumerate(("shortfall", "surplus")):
            table[f"{name}_mw"] = mean[side]
            table[f"{name}_error_mw"] = error[side]
            table[f"exact_{name}_mw"] = exact[side]
        return table

    def _spread(self, states: Floats, deviation_mw: Floats) -> list[Floats]:
        layout, system, farms = self._problem.layout, self._problem.system, self._farms
        change_mw = states[:, layout.unit_p] - self._planned[layout.unit_p]
        wind_cost = (
            farms[:, sources.DIRECT] @ self._schedule_mw
            + deviation_mw[0] @ farms[:, sources.SHORTFALL]
            + deviation_mw[1] @ farms[:, sources.SURPLUS]
        )
        return [
            states[:, self._wind_units].sum(axis=1),
            change_mw @ (system.units.sign * ~system.units.is_uncertain),
            self._problem.loss_mw(states),
            states[:, layout.cost] + wind_cost,
        ]


def _monitored(problem: DispatchProblem, wind_units: Ints) -> tuple[pd.DataFrame, Ints, Ints]:
    """The limits that count, each once; their rows in the limit table; and where each starts.

    Balancing is a passing state within the hour, so zones do not count. Nor do a farm's limits,
    since the wind decides its output.
    """
    limits = problem.limits
    is_of_farm = np.isin(limits.bounds.column, wind_units)
    rows = np.flatnonzero(~is_of_farm & ~np.isin(limits.limit, ("prohibited_zone", "balance_mw")))
    keys = pd.DataFrame({name: getattr(limits, name)[rows] for name in ("et", "element", "limit")})
    group = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    distinct = keys.drop_duplicates(ignore_index=True)
    starts = np.searchsorted(np.sort(group), np.arange(len(distinct)))
    return distinct, rows[np.argsort(group, kind="stable")], starts
