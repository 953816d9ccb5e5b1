"""A result's tables and bound, each worked out when it is first asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Floats, finite_or_nan
from ceed_pp.common.progress import stage
from ceed_pp.errors import some_of, warn
from ceed_pp.network import sources
from ceed_pp.network.columns import WIND, zone_columns
from ceed_pp.network.controls import COLUMN_OF
from ceed_pp.network.curves import VALUE, curve_terms
from ceed_pp.network.system import WIDEST_BAND_PU
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.limits import NO_ELEMENT
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results.outage_table import outage_tables, worst_first
from ceed_pp.solvers.local.prices import load_sensitivities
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
UNRATED_MVA = 9e4  # converters write 99999 MVA or kA for "no rating"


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
        system, layout, state = self.problem.system, self.problem.layout, self.candidate.state
        units = system.units
        count = len(system.units)
        outputs = np.nan_to_num(state[: 2 * count])
        values = curve_terms(units.curves, np.arange(2 * count), outputs)[:, :, VALUE]
        cost, emission = values[:count].T + values[count:].T * self.problem.is_ac
        is_known = np.isfinite(state[layout.loss])
        return pd.DataFrame(
            {
                **self._identity(),
                "bus": units.bus,
                "p_mw": state[:count],
                "q_mvar": np.where(is_known, state[layout.unit_q], np.nan),
                "vm_pu": state[layout.vm + system.unit_node],
                "cost": cost,
                "emission": np.where(units.lacks_emission, np.nan, emission),
            }
        )

    @cached_property
    def optima(self) -> pd.DataFrame:
        system, layout = self.problem.system, self.problem.layout
        states = np.reshape([each.state for each in self.local_optima], (-1, layout.size))
        is_unknown = system.units.lacks_emission.any()
        return pd.DataFrame(
            {
                "objective": np.array([each.objective for each in self.local_optima]),
                "cost": states[:, layout.cost],
                "emission": states[:, layout.emission] * (np.nan if is_unknown else 1.0),
                "loss_mw": self.problem.loss_mw(states),
            }
        )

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
            **self._identity(),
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
                    for column, values in self._identity().items()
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
        table = self._limit_table(self.problem.limits.is_breached(self.candidate.state))
        if np.isnan(self.candidate.state[self.problem.layout.loss]):
            diverged = {
                "et": "net",
                "element": NO_ELEMENT,
                "limit": "load_flow_converges",
                "enforced": True,
            }
            return pd.DataFrame([dict.fromkeys(table.columns, np.nan) | diverged])
        return table

    @cached_property
    def binding(self) -> pd.DataFrame:
        limits, state = self.problem.limits, self.candidate.state
        is_near = limits.excess(state) * limits.bounds.weight > -BINDING_PU
        table = self._limit_table(is_near & limits.is_enforced & ~limits.is_breached(state))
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
        return (
            f"at bus {some_of(buses)} the cost has a corner, since units or branches stand at "
            "their limits: one more MW of load costs something else than one less saves"
        )

    @cached_property
    def missing_limits(self) -> list[str]:
        """The kinds of network limit that would be enforced, but of which the net has none."""
        system, grid = self.problem.system, self.problem.system.grid
        if not (self.problem.network_limits and grid.has_branches):
            return []
        low_pu, high_pu = system.node_band_pu.T
        has_voltage_limit = (low_pu > WIDEST_BAND_PU[0]) | (high_pu < WIDEST_BAND_PU[1])
        is_rated = grid.ends.rated_power_pu * grid.base_mva < UNRATED_MVA
        has_loading_limit = is_rated & np.isfinite(grid.ends.limit_percent)
        kinds = {"voltage": has_voltage_limit, "loading": has_loading_limit}
        return [kind for kind, has_limit in kinds.items() if not has_limit.any()]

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
        system, units = self.problem.system, self.units
        is_regulating = np.arange(len(units)) < system.regulating_units
        table = units[["et", "element"]].assign(
            bus=system.units.bus,
            p_mw=units["p_mw"].where(units["et"] != "ext_grid"),
            q_mvar=units["q_mvar"].where(~is_regulating),
            vm_pu=units["vm_pu"].where(is_regulating),
            va_degree=np.nan,
        )
        if self.problem.is_ac:
            is_ext_grid = system.grid.regulators.et == "ext_grid"
            steered = np.flatnonzero(is_ext_grid & ~system.is_reference)
            voltage = self.candidate.voltage[system.unit_node[steered]]
            table.loc[steered, "va_degree"] = np.angle(voltage, deg=True)
        return table

    def _identity(self) -> dict[str, np.ndarray]:
        units = self.problem.system.units
        return {
            "et": units.et.astype(object),
            "element": units.element,
            "name": np.array(units.name, dtype=object),
        }

    def _limit_table(self, is_listed: Flags) -> pd.DataFrame:
        """One row per element and limit: a branch is listed at its worse end."""
        limits, state = self.problem.limits, self.candidate.state
        rows = np.flatnonzero(is_listed)
        excess: Floats = limits.excess(state)[rows]
        value, low, high = limits.reading(state, rows)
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
