"""The tables of one operating point, each worked out when it is first asked for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats, finite_or_nan, rows_of
from ceed_pp.errors import some_of, warn
from ceed_pp.network import sources
from ceed_pp.network.columns import WIND, zone_columns
from ceed_pp.network.controls import COLUMN_OF
from ceed_pp.network.curves import COST, EMISSION
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.limits import BINDING_PU
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.outages import UNFINISHED, UNTRIED, Outages
from ceed_pp.problem.rules.rule import Finding
from ceed_pp.problem.rules.scenarios import ScenarioRule
from ceed_pp.problem.rules.wind_risk import CONFIDENCE, ChanceConstraint
from ceed_pp.problem.sensitivities import Slopes, delivery_factors, loss_slopes
from ceed_pp.results.applying import set_point_table
from ceed_pp.results.carbon import NO_LOADS, Tracing, load_table, trace
from ceed_pp.results.caveats import caveats_at, missing_limits, unit_angles_degree
from ceed_pp.results.diagnosis import explain
from ceed_pp.results.loss_tables import NO_BRANCH_LOSSES, losses_by_branch
from ceed_pp.results.outage_table import SECURE, corrective_actions, outage_tables
from ceed_pp.results.state_tables import (
    every_quantity,
    figures_of,
    further_figures,
    identity_of,
    limit_rows,
    unit_rows,
    violation_rows,
)
from ceed_pp.solvers.local.prices import AT_A_CORNER, Prices
from ceed_pp.solvers.local.shadow_prices import DCLINE_LIMITS
from ceed_pp.solvers.pipeline import Outcome
from ceed_pp.solvers.relaxations.lower_bound import LowerBound

POINT_TABLES: tuple[str, ...] = ("units", "wind", "violations", "binding", "buses", "branches")
POINT_TABLES += ("controls", "outages", "corrective_actions", "losses_by_branch", "loads")

LATER_TABLES = {"losses_by_branch": NO_BRANCH_LOSSES, "loads": NO_LOADS}  # a file may lack them
NO_COSTS = "not every unit has a cost"


@dataclass(frozen=True)
class PointTables:
    problem: DispatchProblem
    point: OperatingPoint
    findings: list[Finding]
    outage_rule: Outages | None
    period: int  # in the horizon of that rule
    find_prices: Callable[[], Prices]
    from_stores_t_per_h: Floats | float = field(default=0.0, kw_only=True)

    @property
    def has_flow(self) -> bool:
        return self.problem.is_ac and bool(np.isfinite(self.point.violation))

    @cached_property
    def causes(self) -> list[str]:
        return explain(self.problem, self.point, self.findings)

    @cached_property
    def units(self) -> pd.DataFrame:
        table = unit_rows(self.problem, self.point.state[None]).reset_index(drop=True)
        sign = self.problem.system.units.sign
        if self.has_flow:
            delivered = sign - self._loss_slopes.by_state
        elif self.problem.is_ac:
            delivered = np.full(len(sign), np.nan)
        else:
            delivered = delivery_factors(Evaluator(self.problem), self.point)
        return table.assign(penalty_factor=sign / delivered)

    @cached_property
    def _loss_slopes(self) -> Slopes:
        return loss_slopes(Evaluator(self.problem), self.point)

    @cached_property
    def controls(self) -> pd.DataFrame:
        et, element, stored, band = self.problem.system.controls.elements
        return pd.DataFrame(
            {
                "et": et.astype(object),
                "element": element,
                "column": np.array([COLUMN_OF[table] for table in et], dtype=object),
                "value": self.point.state[self.problem.layout.controls] + 0.0,
                "stored": stored,
                "min": band[:, 0],
                "max": band[:, 1],
            }
        )

    @cached_property
    def outages(self) -> pd.DataFrame:
        if not self.outage_rule or np.isinf(self.point.violation):
            return pd.DataFrame()
        rule, found = self.outage_rule, self.outage_rule.in_period(self.period)
        table = outage_tables(
            rule.as_found(self.problem, self.point, self.period), self.point
        ).outages
        table.insert(table.columns.get_loc("required"), "binding", table.index.isin(found.binding))
        reasons = {outage: why.in_words(rule.sets) for outage, why in found.obstacles.items()}
        is_unsecured = table["required"] & (table["verdict"] != SECURE)
        otherwise = UNTRIED if self.point.violation else UNFINISHED
        reason = [reasons.get(outage, otherwise) for outage in table.index]
        table["reason"] = np.where(is_unsecured, reason, "").astype(object)
        return table.reset_index(drop=True)

    @cached_property
    def corrective_actions(self) -> pd.DataFrame:
        rule = self.outage_rule
        if not (rule and rule.response.options.corrective) or np.isinf(self.point.violation):
            return pd.DataFrame()
        return corrective_actions(rule.as_found(self.problem, self.point, self.period), self.point)

    @property
    def risk(self) -> dict[str, float] | None:
        for finding in self.findings:
            if isinstance(finding.rule, ChanceConstraint):
                names = ("probability", "low", "high", "samples")
                measured = {name: getattr(finding.measured, name) for name in names}
                return measured | {"confidence": CONFIDENCE}
        return None

    @cached_property
    def wind(self) -> pd.DataFrame:
        units = self.problem.system.units
        farms = units.sources
        p_mw = self.point.state[: len(units)][units.is_uncertain]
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
        table = violation_rows(self.problem, self.point.state[None])
        return self._with_findings(table, are_breaches=True)

    @cached_property
    def binding(self) -> pd.DataFrame:
        limits, state = self.problem.limits, self.point.state[None]
        is_near = limits.excess(state) * limits.bounds.weight > -BINDING_PU
        is_listed = is_near & limits.is_enforced & ~limits.is_breached(state)
        table = limit_rows(self.problem, state, is_listed).reset_index(drop=True)
        # Where a minimum and a maximum coincide the value is fixed, not pushed against a limit.
        quantity = table["limit"].str.replace(r"^m(in|ax)_", "", regex=True)
        keys = table[["et", "element"]].assign(quantity=quantity)
        is_fixed = keys.duplicated(keep=False)
        is_fixed |= table["limit"].isin(["balance_mw", "vm_pu"])
        table = self._with_findings(table[~is_fixed], are_breaches=False)
        table, prices = _with_rows(table, self._dclines_at_limits()), {}
        if shadow := self.prices.shadow:
            prices = shadow.by_limit(self.problem, self.point.state, np.flatnonzero(is_listed))
        listed = zip(table["et"], table["element"], table["limit"], strict=True)
        table["shadow_price"] = np.array([prices.get(key, np.nan) for key in listed])
        table = table.sort_values("shadow_price", ascending=False, kind="stable", ignore_index=True)
        return table.drop(columns=["excess", "enforced"])

    def _with_findings(self, table: pd.DataFrame, are_breaches: bool) -> pd.DataFrame:
        """Scenarios have tables and figures of their own."""
        rows = [
            (et, element, limit, value, bound, abs(value - bound), True)
            for rule, _, et, element, limit, value, bound, causes, _ in self.findings
            if bool(causes) == are_breaches and not isinstance(rule, ScenarioRule)
        ]
        return _with_rows(table, rows)

    def _dclines_at_limits(self) -> list[tuple[Any, ...]]:
        controls = self.problem.system.controls
        near_mw = BINDING_PU * self.problem.system.grid.base_mva
        _, element, _, band_mw = rows_of(controls.elements, slice(controls.stepped, None))
        p_mw = self.point.state[self.problem.layout.controls][controls.stepped :]
        return [
            ("dcline", element[at], DCLINE_LIMITS[side], p_mw[at], band_mw[at, side], 0.0, True)
            for at, side in np.argwhere(np.abs(band_mw - p_mw[:, None]) < near_mw)
        ]

    @cached_property
    def voltages(self) -> pd.DataFrame:
        voltage = self.point.voltage
        if not len(voltage):
            voltage = np.full(self.problem.system.grid.node_count, complex(np.nan))
        return self._by_bus(vm_pu=np.abs(voltage), va_degree=np.angle(voltage, deg=True))

    @cached_property
    def buses(self) -> pd.DataFrame:
        system, marginals = self.problem.system, self.prices.marginals
        price = marginals[:, COST] + self.problem.carbon_price * marginals[:, EMISSION]
        price *= self.problem.unknown_as_nan[COST]
        energy = loss_factor = intensity = np.full(len(price), np.nan)
        if self.has_flow:
            energy = price[system.slack_node[system.grid.island]]
            loss_factor = self._loss_slopes.by_load + 0.0
            intensity = self._tracing.intensity_t_per_mwh
        explained = self._by_bus(
            price_per_mwh=price,
            marginal_emission_t_per_mwh=self._marginal_emission,
            loss_factor=loss_factor,
            energy_price_per_mwh=energy,
            loss_price_per_mwh=energy * loss_factor,
            congestion_price_per_mwh=price - energy - energy * loss_factor,
            carbon_intensity_t_per_mwh=intensity,
        )
        return pd.concat([self.voltages, explained], axis=1)

    def _by_bus(self, **by_node: Floats) -> pd.DataFrame:
        grid = self.problem.system.grid
        columns = {name: grid.at_buses(values) for name, values in by_node.items()}
        return pd.DataFrame(columns, index=pd.Index(grid.bus_index, name="bus"))

    @property
    def _marginal_emission(self) -> Floats:
        return (self.prices.marginals * self.problem.unknown_as_nan)[:, EMISSION]

    @cached_property
    def _tracing(self) -> Tracing:
        return trace(self.problem, self.point, self.from_stores_t_per_h)

    @cached_property
    def losses_by_branch(self) -> pd.DataFrame:
        if not self.has_flow:
            return NO_BRANCH_LOSSES.copy()
        return losses_by_branch(self._tracing.power, self._tracing.of_links)

    @cached_property
    def loads(self) -> pd.DataFrame:
        if not self.has_flow:
            return NO_LOADS.copy()
        return load_table(self._tracing, self._marginal_emission)

    @cached_property
    def prices(self) -> Prices:
        return self.find_prices()

    @cached_property
    def price_reason(self) -> str:
        if not self.prices.why_none and self.problem.system.units.lacks_cost.any():
            return NO_COSTS
        nodes = np.flatnonzero(np.isnan(self.prices.marginals[:, COST]))
        if self.prices.why_none or not len(buses := self.problem.system.grid.buses_at(nodes)):
            return self.prices.why_none
        return f"at bus {some_of(buses)} {AT_A_CORNER}"

    @cached_property
    def branches(self) -> pd.DataFrame:
        ends = self.problem.grid_at(self.point.state).ends
        by_end = {
            "et": ends.et.astype(object),
            "element": ends.element,
            "loading_percent": self.point.state[self.problem.layout.loadings],
            "max_loading_percent": finite_or_nan(ends.max_loading_percent),
        }
        power_mva = np.full(len(ends.node), complex(np.nan, np.nan))
        if len(voltage := self.point.voltage):
            power_mva = ends.power_pu(voltage) * self.problem.system.grid.base_mva
        # Each winding of a trafo3w is rated at its outer end only, which is the one to report.
        is_rated = np.isfinite(ends.rated_power_pu)
        is_from = np.arange(len(ends.node)) < len(ends.node) // 2
        flows: dict[str, Floats] = {}
        for side, is_there in (("from", is_from), ("to", ~is_from)):
            side_mva = power_mva * is_there
            flows |= {f"p_{side}_mw": side_mva.real, f"q_{side}_mvar": side_mva.imag}
        flows["pl_mw"] = power_mva.real
        rated = pd.DataFrame(by_end | flows)[is_rated].groupby(["et", "element"])
        worst = rated[["loading_percent", "max_loading_percent"]].max()
        return worst.join(rated[list(flows)].sum(min_count=1)).reset_index()


def _with_rows(table: pd.DataFrame, rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    if not rows:
        return table.reset_index(drop=True)
    rows = [*table.itertuples(index=False), *rows]
    return pd.DataFrame(rows, columns=table.columns).astype(table.dtypes)


@dataclass(frozen=True)
class DispatchTables(PointTables):
    """With what only a whole dispatch has. An audit has no `outcome`."""

    outcome: Outcome | None

    @cached_property
    def bound(self) -> LowerBound:
        if not self.outcome:
            return LowerBound(None, "an audit does not optimise")
        return self.outcome.lower_bound()

    @cached_property
    def buses(self) -> pd.DataFrame:
        if self.price_reason not in ("", self.prices.why_none, NO_COSTS):
            warn(f"some prices are NaN: {self.price_reason}")
        return super().buses

    @cached_property
    def optima(self) -> pd.DataFrame:
        was_secured = self.security_cost is not None  # the optima are those of the intact net
        optima = self.outcome.strategy.optima if self.outcome and not was_secured else ()
        states = np.reshape([point.state for point in optima], (-1, self.problem.layout.size))
        objective = {"objective": np.array([point.objective for point in optima])}
        table = pd.DataFrame(objective | figures_of(self.problem, states))
        return table.drop(columns="balance_error_mw").assign(
            **further_figures(self.problem, states)
        )

    @cached_property
    def quantities(self) -> dict[str, float]:
        return every_quantity(self.problem, self.point)

    @property
    def price_penalty_factors(self) -> dict[str, float]:
        return self.problem.price_penalty_factors

    @property
    def security_cost(self) -> float | None:
        return self.outcome.security_cost if self.outcome else None

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self.problem.system.units.assumptions

    @cached_property
    def missing_limits(self) -> list[str]:
        """The kinds of network limit that would be enforced, but of which the net has none."""
        system = self.problem.system
        is_enforced = self.problem.network_limits and system.grid.has_branches
        return missing_limits(system) if is_enforced else []

    @cached_property
    def caveats(self) -> tuple[str, ...]:
        return caveats_at(self.problem, self.outage_rule, self.point)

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
    def set_points(self) -> pd.DataFrame:
        """What `apply` writes, with powers as the net receives them."""
        (va_degree,) = unit_angles_degree(self.problem, self.point.voltage[None])
        return set_point_table(
            self.units.assign(va_degree=va_degree), self.problem.system.is_steered
        )
