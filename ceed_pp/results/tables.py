"""A result's tables and bound, each worked out when it is first asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats, finite_or_nan
from ceed_pp.common.progress import stage
from ceed_pp.errors import some_of, warn
from ceed_pp.network import sources
from ceed_pp.network.columns import WIND, zone_columns
from ceed_pp.network.controls import COLUMN_OF
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results.applying import set_points_of
from ceed_pp.results.caveats import caveats_at, missing_limits, unit_angles_degree
from ceed_pp.results.outage_table import outage_tables, worst_first
from ceed_pp.results.state_tables import (
    figures_of,
    identity_of,
    limit_rows,
    unit_rows,
    violation_rows,
)
from ceed_pp.solvers.local.prices import AT_A_CORNER, load_sensitivities
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.relaxations.lower_bound import LowerBound
from ceed_pp.solvers.security.chance import CONFIDENCE
from ceed_pp.solvers.security.rounds import Security

PUBLIC_TABLES = (
    "units",
    "wind",
    "violations",
    "binding",
    "buses",
    "branches",
    "optima",
    "controls",
    "outages",
)
TABLES = (*PUBLIC_TABLES, "unit_data", "set_points")
BINDING_PU = 1e-5


@dataclass(frozen=True)
class ResultTables:
    problem: DispatchProblem
    candidate: OperatingPoint
    solution: LocalSolution | None
    find_bound: Callable[[], LowerBound]
    local_optima: Sequence[OperatingPoint] = ()
    security: Security | None = None

    @cached_property
    def bound(self) -> LowerBound:
        with stage("lower bound"):
            value, reason = self.find_bound()
        return LowerBound(
            value, f"{reason} of the intact net" if self.security and value is not None else reason
        )

    @cached_property
    def units(self) -> pd.DataFrame:
        return unit_rows(self.problem, self.candidate.state[None]).reset_index(drop=True)

    @cached_property
    def optima(self) -> pd.DataFrame:
        optima = self.local_optima
        states = np.reshape([each.state for each in optima], (-1, self.problem.layout.size))
        objective = {"objective": np.array([each.objective for each in optima])}
        return pd.DataFrame(objective | figures_of(self.problem, states)).iloc[:, :4]

    @cached_property
    def controls(self) -> pd.DataFrame:
        et, element, stored, band = self.problem.system.controls.elements
        return pd.DataFrame(
            {
                "et": et.astype(object),
                "element": element,
                "column": np.array([COLUMN_OF[each] for each in et], dtype=object),
                "value": self.candidate.state[self.problem.layout.controls] + 0.0,
                "stored": stored,
                "min": band[:, 0],
                "max": band[:, 1],
            }
        )

    @cached_property
    def outages(self) -> pd.DataFrame:
        if not (self.problem.outages and self.security) or np.isinf(self.candidate.violation):
            return pd.DataFrame()
        table = outage_tables(self.problem, self.candidate)[0]
        table.insert(4, "binding", table.index.isin(np.flatnonzero(self.security.is_binding)))
        return worst_first(table)

    @property
    def security_cost(self) -> float | None:
        return self.security.cost if self.security else None

    @property
    def risk(self) -> dict[str, float] | None:
        if not (self.security and (measured := self.security.risk)):
            return None
        return dict(zip(measured._fields[:4], measured[:4], strict=True)) | {
            "confidence": CONFIDENCE
        }

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self.problem.system.units.assumptions

    @cached_property
    def unit_data(self) -> pd.DataFrame:
        units = self.problem.system.units
        window = finite_or_nan(units.window_mw)
        table = {
            **identity_of(units),
            "bus": units.bus,
            "min_p_mw": window[:, 0],
            "max_p_mw": window[:, 1],
        }
        for number, zone in enumerate(units.zones_mw.transpose(1, 2, 0), start=1):
            table.update(zip(zone_columns(number), zone, strict=True))
        return pd.DataFrame(table)

    @cached_property
    def wind(self) -> pd.DataFrame:
        units = self.problem.system.units
        farms = units.sources
        p_mw = self.candidate.state[: len(units)][units.is_uncertain]
        data = pd.DataFrame(map(sources.source_data, farms))
        shortfall, surplus = sources.expected_deviations_mw(farms, p_mw)
        return pd.DataFrame(
            {
                **{
                    column: values[units.is_uncertain]
                    for column, values in identity_of(units).items()
                },
                "p_mw": p_mw,
                "shortfall_mw": shortfall,
                "surplus_mw": surplus,
                "direct_cost": farms[:, sources.DIRECT] * p_mw,
                "shortfall_cost": farms[:, sources.SHORTFALL] * shortfall,
                "surplus_cost": farms[:, sources.SURPLUS] * surplus,
                **data.reindex(columns=[*dict.fromkeys((*WIND, *data))]).astype(float),
            }
        )

    @cached_property
    def violations(self) -> pd.DataFrame:
        return violation_rows(self.problem, self.candidate.state[None]).reset_index(drop=True)

    @cached_property
    def binding(self) -> pd.DataFrame:
        limits, state = self.problem.limits, self.candidate.state[None]
        is_near = limits.excess(state) * limits.bounds.weight > -BINDING_PU
        is_listed = is_near & limits.is_enforced & ~limits.is_breached(state)
        table = limit_rows(self.problem, state, is_listed).reset_index(drop=True)
        # Where a minimum and a maximum coincide the value is fixed, not pushed against a limit.
        quantity = table["limit"].str.replace(r"^m(in|ax)_", "", regex=True)
        keys = table[["et", "element"]].assign(quantity=quantity)
        is_fixed = keys.duplicated(keep=False)
        is_fixed |= table["limit"].isin(["balance_mw", "vm_pu"])
        return table[~is_fixed].drop(columns=["excess", "enforced"]).reset_index(drop=True)

    @cached_property
    def buses(self) -> pd.DataFrame:
        grid, voltage = self.problem.system.grid, self.candidate.voltage
        vm_pu = va_degree = np.full(grid.node_count, np.nan)
        if len(voltage):
            vm_pu = np.abs(voltage)
            va_degree = np.angle(voltage, deg=True)
        price, emission = self._marginals.T
        price = price + self.problem.carbon_price * emission
        if self.problem.system.units.lacks_emission.any():
            emission = emission * np.nan
        if self.solution and self.price_reason:
            warn(f"some prices are NaN: {self.price_reason}")
        by_bus = {
            "vm_pu": grid.at_buses(vm_pu),
            "va_degree": grid.at_buses(va_degree),
            "price_per_mwh": grid.at_buses(price),
            "marginal_emission_t_per_mwh": grid.at_buses(emission),
        }
        return pd.DataFrame(by_bus, index=pd.Index(grid.bus_index, name="bus"))

    @cached_property
    def _marginals(self) -> Floats:
        if self.solution:
            return load_sensitivities(self.solution)
        return np.full((self.problem.system.grid.node_count, 2), np.nan)

    @cached_property
    def price_reason(self) -> str:
        if self.candidate.violation > 0:
            return "the dispatch is not feasible"
        if not self.solution:
            return "the dispatch is not an optimum that the local solver has confirmed"
        nodes = np.flatnonzero(np.isnan(self._marginals[:, 0]))
        if not len(buses := self.problem.system.grid.buses_at(nodes)):
            return ""
        return f"at bus {some_of(buses)} {AT_A_CORNER}"

    @cached_property
    def missing_limits(self) -> list[str]:
        """The kinds of network limit that would be enforced, but of which the net has none."""
        system = self.problem.system
        is_enforced = self.problem.network_limits and system.grid.has_branches
        return missing_limits(system) if is_enforced else []

    @cached_property
    def caveats(self) -> tuple[str, ...]:
        return caveats_at(self.problem, self.candidate)

    @cached_property
    def branches(self) -> pd.DataFrame:
        ends = self.problem.grid_at(self.candidate.state).ends
        by_end = {
            "et": ends.et.astype(object),
            "element": ends.element,
            "loading_percent": self.candidate.state[self.problem.layout.loadings],
            "max_loading_percent": finite_or_nan(ends.max_loading_percent),
        }
        power_mva = np.full(len(ends.node), complex(np.nan, np.nan))
        if len(voltage := self.candidate.voltage):
            power_mva = ends.power_pu(voltage) * self.problem.system.grid.base_mva
        # Each winding of a trafo3w is rated at its outer end only, which is the one to report.
        is_rated = np.isfinite(ends.rated_power_pu)
        is_from = np.arange(len(ends.node)) < len(ends.node) // 2
        flows: dict[str, Floats] = {}
        for side, is_there in (("from", is_from), ("to", ~is_from)):
            own = power_mva * is_there
            flows |= {f"p_{side}_mw": own.real, f"q_{side}_mvar": own.imag}
        flows["pl_mw"] = power_mva.real
        rated = pd.DataFrame(by_end | flows)[is_rated].groupby(["et", "element"])
        worst = rated[["loading_percent", "max_loading_percent"]].max()
        return worst.join(rated[list(flows)].sum(min_count=1)).reset_index()

    @cached_property
    def set_points(self) -> pd.DataFrame:
        """What `apply` writes, with powers as the net receives them."""
        (va_degree,) = unit_angles_degree(self.problem, self.candidate.voltage[None])
        return set_points_of(self.units.assign(va_degree=va_degree), self.problem.system.is_steered)
