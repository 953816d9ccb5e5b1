"""The statistics of sampled load flows: breaches, reserves and costs."""

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.network import sources
from ceed_pp.network.curves import COST
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.wind_risk import counts_under_wind

SPREAD = ["wind_mw", "thermal_change_mw", "loss_mw", "cost"]


class RiskStatistics:
    """The states that it is given hold the cost of the thermal units alone."""

    def __init__(self, problem: DispatchProblem, planned: Floats, samples: int) -> None:
        self._problem, self._planned, self._samples = problem, planned, samples
        self._wind_units = np.flatnonzero(problem.system.units.is_uncertain)
        self._farms = problem.system.units.sources
        self._set_point_mw = planned[self._wind_units]
        self._limit_keys, self._limit_rows, self._key_starts = _monitored(problem)
        self._breach_counts = np.zeros(len(self._limit_keys))
        self._sums, self._squares = np.zeros((2, 2, len(self._farms)))  # shortfall and surplus
        self._outcomes = np.empty((samples, len(SPREAD)), order="F")
        self._count = 0
        self.insecure_samples = 0  # those that breach a limit or have no load flow

    def add(self, available_mw: Floats, states: Floats) -> None:
        has_flow = ~np.isnan(states[:, self._problem.layout.loss])
        is_breached = self._problem.limits.is_breached(states)[:, self._limit_rows]
        is_breached &= has_flow[:, None]
        by_key = np.logical_or.reduceat(is_breached, self._key_starts, axis=1)
        self._breach_counts += by_key.sum(axis=0)
        self.insecure_samples += int((is_breached.any(axis=1) | ~has_flow).sum())

        surplus_mw = available_mw - self._set_point_mw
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
        exact = sources.expected_deviations_mw(self._farms, self._set_point_mw)
        names = [self._problem.system.units.name[unit] for unit in self._wind_units]
        table = pd.DataFrame({"name": names, "p_mw": self._set_point_mw})
        for side, name in enumerate(("shortfall", "surplus")):
            table[f"{name}_mw"] = mean[side]
            table[f"{name}_error_mw"] = error[side]
            table[f"exact_{name}_mw"] = exact[side]
        return table

    def _spread(self, states: Floats, deviation_mw: Floats) -> list[Floats]:
        layout, system, farms = self._problem.layout, self._problem.system, self._farms
        change_mw = states[:, layout.unit_p] - self._planned[layout.unit_p]
        shortfall_mw, surplus_mw = deviation_mw
        wind_cost = (
            farms[:, sources.DIRECT] @ self._set_point_mw
            + shortfall_mw @ farms[:, sources.SHORTFALL]
            + surplus_mw @ farms[:, sources.SURPLUS]
        )
        return [
            states[:, self._wind_units].sum(axis=1),
            change_mw @ np.where(system.units.is_uncertain, 0.0, system.units.sign),
            states[:, layout.loss],
            states[:, layout.quantity + COST] + wind_cost,
        ]


def _monitored(problem: DispatchProblem) -> tuple[pd.DataFrame, Ints, Ints]:
    """The limits that count, each once; their rows in the limit table; and where each starts."""
    limits = problem.limits
    rows = np.flatnonzero(counts_under_wind(problem))
    keys = pd.DataFrame({name: getattr(limits, name)[rows] for name in ("et", "element", "limit")})
    group = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    distinct = keys.drop_duplicates(ignore_index=True)
    starts = np.searchsorted(np.sort(group), np.arange(len(distinct)))
    return distinct, rows[np.argsort(group, kind="stable")], starts
