"""A result's tables and bound, each worked out when it is first asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ceed_pp.arrays import Flags, Floats
from ceed_pp.bounds.proof import Bound
from ceed_pp.columns import WIND
from ceed_pp.model import wind
from ceed_pp.objectives.curves import VALUE, curve_terms
from ceed_pp.refine.local import Solution
from ceed_pp.refine.sensitivity import load_sensitivities
from ceed_pp.search.judge import Candidate
from ceed_pp.search.task import Task

TABLES = ("units", "wind", "violations", "binding", "buses", "branches", "unit_data", "set_points")
BINDING_PU = 1e-5


@dataclass(frozen=True)
class Details:
    task: Task
    candidate: Candidate
    solution: Solution | None
    find_bound: Callable[[], Bound]

    @cached_property
    def bound(self) -> Bound:
        return self.find_bound()

    @cached_property
    def units(self) -> pd.DataFrame:
        system, layout, state = self.task.system, self.task.layout, self.candidate.state
        units = system.units
        count = len(system.units)
        values = curve_terms(units.curves, np.arange(2 * count), np.nan_to_num(state[: 2 * count]))[
            :, :, VALUE
        ]
        cost, emission = values[:count].T + values[count:].T * bool(self.task.solver)
        is_known = np.isfinite(state[layout.loss])
        return pd.DataFrame(
            {
                **self._identity(),
                "p_mw": state[:count],
                "q_mvar": np.where(is_known, state[count : 2 * count], np.nan),
                "vm_pu": state[layout.vm + system.unit_node],
                "cost": cost,
                "emission": np.where(units.lacks_emission, np.nan, emission),
            }
        )

    @cached_property
    def unit_data(self) -> pd.DataFrame:
        units = self.task.system.units
        window = np.where(np.isfinite(units.window_mw), units.window_mw, np.nan)
        table = {
            **self._identity(),
            "bus": units.bus,
            "min_p_mw": window[:, 0],
            "max_p_mw": window[:, 1],
        }
        for number, zone in enumerate(units.zones_mw.transpose(1, 2, 0), start=1):
            table[f"zone{number}_from_mw"], table[f"zone{number}_to_mw"] = zone
        return pd.DataFrame(table)

    @cached_property
    def wind(self) -> pd.DataFrame:
        units = self.task.system.units
        farms = units.curves.wind[: len(units)][units.is_wind]
        p_mw = self.candidate.state[: len(units)][units.is_wind]
        shortfall, surplus = np.reshape(
            [wind.expected_deviation_mw(*each) for each in zip(farms, p_mw, strict=True)], (-1, 2)
        ).T
        return pd.DataFrame(
            {
                **{column: values[units.is_wind] for column, values in self._identity().items()},
                "p_mw": p_mw,
                "shortfall_mw": shortfall,
                "surplus_mw": surplus,
                "direct_cost": farms[:, wind.DIRECT] * p_mw,
                "shortfall_cost": farms[:, wind.SHORTFALL] * shortfall,
                "surplus_cost": farms[:, wind.SURPLUS] * surplus,
                **dict(zip(WIND, farms.T, strict=False)),
            }
        )

    @cached_property
    def violations(self) -> pd.DataFrame:
        table = self._limit_table(self.task.limits.is_breached(self.candidate.state))
        if np.isnan(self.candidate.state[self.task.layout.loss]):
            diverged = {
                "et": "net",
                "element": -1,
                "limit": "load_flow_converges",
                "enforced": True,
            }
            return pd.DataFrame([dict.fromkeys(table.columns, np.nan) | diverged])
        return table

    @cached_property
    def binding(self) -> pd.DataFrame:
        limits, state = self.task.limits, self.candidate.state
        is_near = limits.excess(state) * limits.bounds.weight > -BINDING_PU
        table = self._limit_table(is_near & limits.is_enforced & ~limits.is_breached(state))
        # Where a minimum and a maximum coincide the value is fixed, not pushed against a limit.
        quantity = table["limit"].str.replace(r"^m(in|ax)_", "", regex=True)
        is_fixed = table.assign(quantity=quantity).duplicated(
            ["et", "element", "quantity"], keep=False
        )
        is_fixed |= table["limit"].isin(["balance_mw", "vm_pu"])
        return table[~is_fixed].drop(columns=["excess", "enforced"]).reset_index(drop=True)

    @cached_property
    def buses(self) -> pd.DataFrame:
        grid, voltage = self.task.system.grid, self.candidate.voltage
        unknown = np.full(grid.node_count, np.nan)
        price, emission = (
            load_sensitivities(self.solution).T if self.solution else (unknown, unknown)
        )
        by_node = {
            "vm_pu": np.abs(voltage) if len(voltage) else unknown,
            "va_degree": np.angle(voltage, deg=True) if len(voltage) else unknown,
            "price_per_mwh": price,
            "marginal_emission_t_per_mwh": unknown
            if self.task.system.units.lacks_emission.any()
            else emission,
        }
        return pd.DataFrame(
            {name: grid.at_buses(values) for name, values in by_node.items()},
            index=pd.Index(grid.bus_index, name="bus"),
        )

    @cached_property
    def branches(self) -> pd.DataFrame:
        ends, layout = self.task.system.grid.ends, self.task.layout
        by_end = pd.DataFrame(
            {
                "et": ends.et.astype(object),
                "element": ends.element,
                "loading_percent": self.candidate.state[layout.loadings],
                "max_loading_percent": np.where(
                    np.isfinite(ends.max_loading_percent), ends.max_loading_percent, np.nan
                ),
            }
        )
        return (
            by_end[np.isfinite(ends.rated_power_pu)]
            .groupby(["et", "element"], as_index=False)
            .max()
        )

    @cached_property
    def set_points(self) -> pd.DataFrame:
        """What `apply` writes, with powers as the net receives them."""
        system, units = self.task.system, self.units
        is_regulating = np.arange(len(units)) < system.regulating_units
        table = units[["et", "element"]].assign(
            bus=system.units.bus,
            p_mw=units["p_mw"].where(units["et"] != "ext_grid"),
            q_mvar=units["q_mvar"].where(~is_regulating),
            vm_pu=units["vm_pu"].where(is_regulating),
            va_degree=np.nan,
        )
        if self.task.solver:
            is_steered = np.flatnonzero(
                ~system.is_reference & (system.grid.regulators.et == "ext_grid")
            )
            table.loc[is_steered, "va_degree"] = np.angle(
                self.candidate.voltage[system.unit_node[is_steered]], deg=True
            )
        return table

    def _identity(self) -> dict[str, np.ndarray]:
        units = self.task.system.units
        return {
            "et": units.et.astype(object),
            "element": units.element,
            "name": np.array(units.name, dtype=object),
        }

    def _limit_table(self, is_listed: Flags) -> pd.DataFrame:
        """One row per element and limit: a branch is listed at its worse end."""
        limits, state = self.task.limits, self.candidate.state
        rows = np.flatnonzero(is_listed)
        excess: Floats = limits.excess(state)[rows]
        value = state[limits.bounds.column[rows]]
        low = limits.bounds.low[rows]
        high = limits.bounds.high[rows]
        table = pd.DataFrame(
            {
                "et": limits.et[rows].astype(object),
                "element": limits.element[rows],
                "limit": limits.limit[rows].astype(object),
                "value": value,
                "bound": np.where(value - low < high - value, low, high),
                "excess": excess,
                "enforced": limits.is_enforced[rows],
            }
        )
        worst_first = table.iloc[np.argsort(-excess * limits.bounds.weight[rows], kind="stable")]
        return worst_first.drop_duplicates(["et", "element", "limit"]).reset_index(drop=True)
