"""What the result of every operating point has, be it a dispatch or a period of a schedule."""

import math
from abc import abstractmethod
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.network.columns import UNIT_TABLES
from ceed_pp.network.fuels import UNKNOWN
from ceed_pp.network.tables import Net, unit_keys
from ceed_pp.results import fuel_tables, loss_tables, text
from ceed_pp.results.after_outage import AfterOutage, state_after
from ceed_pp.results.applying import warn_of_stored_options, write_results
from ceed_pp.results.digits import VISIBLE_MW
from ceed_pp.results.outage_table import SECURE, response_in_words, shown
from ceed_pp.results.text import MOST_LIMIT_ROWS, MOST_ROWS, Section

WIND_COSTS = ["direct_cost", "shortfall_cost", "surplus_cost"]


class PointResult(text.Readable):
    cost: float
    loss_mw: float
    losses: str
    options: dict[str, Any]
    _details: Any  # live `PointTables`, or the same attributes as they were loaded

    @property
    def units(self) -> pd.DataFrame:
        """Each unit's et, element, name, bus, p_mw, q_mvar, vm_pu, cost, emission and fuel.

        `curtailed_mw` is NaN for a unit that is neither curtailable nor a farm. `penalty_factor` is
        1 / (1 - the change in loss per MW that the unit feeds in), under the result's loss model.
        """
        return self._table("units")

    @property
    def curtailed_mw(self) -> float:
        """The renewable power that is available and not used. A farm's is its expected surplus."""
        return float(self.by_fuel["curtailed_mw"].sum(skipna=False))

    @property
    def by_fuel(self) -> pd.DataFrame:
        """The units' p_mw, curtailed_mw, cost and emission, summed by fuel.

        Generation is positive. The ext_grids' exports have a row of their own, beside "import".
        """
        return fuel_tables.of_units(self.units)

    @property
    def wind(self) -> pd.DataFrame:
        """Each farm's set point, expected shortfall and surplus, cost by part, and data."""
        return self._table("wind")

    @property
    def violations(self) -> pd.DataFrame:
        """Every breached limit, worst first: et, element, limit, value, bound, excess, enforced."""
        return self._table("violations")

    @property
    def binding(self) -> pd.DataFrame:
        """The enforced limits and the rules that the point stands at, dearest first.

        `shadow_price` is what the objective would gain per hour if `bound` gave way by one MW,
        Mvar, pu, percent or degree. For a bound in MWh or tonnes it is the gain in total.
        """
        return self._table("binding")

    @property
    def buses(self) -> pd.DataFrame:
        """By bus: vm_pu, va_degree, and what one more MW of load there would do.

        `price_per_mwh` and `marginal_emission_t_per_mwh` are its cost and emission, once the
        dispatch has adjusted. The price includes a `carbon_price`. `price_reason` explains any NaN.

        With AC losses, `loss_factor` is the loss that it adds if the slack supplies it. The price
        is the sum of `energy_price_per_mwh`, `loss_price_per_mwh` and `congestion_price_per_mwh`.
        `carbon_intensity_t_per_mwh` is the mean emission of the power that reaches the bus.
        """
        return self._table("buses")

    @property
    def loads(self) -> pd.DataFrame:
        """With AC losses, all that draws power: et, element, bus, p_mw and its traced emission.

        `emission` is in t/h, and `emission_share` is its share of the units'. Beside them stand the
        bus's `carbon_intensity_t_per_mwh` and `marginal_emission_t_per_mwh`. With that of
        `losses_by_branch`, the emission adds up to the total.
        """
        return self._table("loads")

    @property
    def losses_by_branch(self) -> pd.DataFrame:
        """With AC losses, each branch's, dcline's and bus shunt's loss, largest first.

        It has et, element, vn_kv, then `series_mw`, `iron_mw` and `shunt_mw`, their sum `loss_mw`,
        and the `emission` in t/h that this loss carries.
        """
        return self._table("losses_by_branch")

    @property
    def losses_by_level(self) -> pd.DataFrame:
        """The same, summed by vn_kv. A transformer counts at its highest voltage."""
        return loss_tables.losses_by_level(self.losses_by_branch)

    @property
    def price_reason(self) -> str:
        """Why prices are NaN at supplied buses. It is empty if all of them have one."""
        return str(self._details.price_reason)

    @property
    def branches(self) -> pd.DataFrame:
        """Each rated branch's loading under the chosen `branch_limit`, its limit, and its flows.

        `p_from_mw`, `q_from_mvar`, `p_to_mw` and `q_to_mvar` flow into the branch, and `pl_mw` is
        its loss. A transformer's from side is its high-voltage side. Its to side is the other, or
        the sum of the other two.
        """
        return self._table("branches")

    @property
    def controls(self) -> pd.DataFrame:
        """Each dispatched tap, shunt and dcline: et, element, column, value, stored, min, max."""
        return self._table("controls")

    @property
    def outages(self) -> pd.DataFrame:
        """With the option `outages`, a row for each as in `Contingencies.table`.

        `binding` marks those that raise the cost, and `reason` says why one is not secured. Those
        that "all" leaves out are not `required`, and stand here without a corrective action.
        """
        return self._table("outages")

    @property
    def corrective_actions(self) -> pd.DataFrame:
        """With a corrective response, a row for each set point that is moved after an outage.

        It has the outage, the unit, the `column` of the set point, and its value in the `intact`
        net, `before` the action and `after` it.
        """
        return self._table("corrective_actions")

    def after_outage(self, outage: Any) -> AfterOutage:
        """The state and the set points after an outage, which need not be a listed one.

        Args:
            outage: an element such as ("line", 3), or a list of those that are out together.

        Returns:
            The state, with the response and the emergency limits of this result.

        Raises:
            InputError: if the net lacks the element, or if the result was loaded from a file or
                found without the option `outages`.
        """
        return state_after(self._details, outage, self._write_inputs, self.cost)

    @property
    def risk(self) -> dict[str, float] | None:
        """With the option `risk`, the chance of any breach on samples that the search did not see.

        It has the `probability`, its interval from `low` to `high` at `confidence`, and `samples`.
        """
        return self._details.risk

    def apply(self, net: Net) -> None:
        """Write the set points to a net, and fill its `res_*` tables and `res_cost`.

        A period of a schedule also writes its loads, and takes a unit that is off out of service,
        unless it is a slack.

        With AC losses, a plain runpp then shows the same state. A warning names any option in
        `net.user_pf_options` that prevents this. Where runpp misses the state from its default
        start, `init="results"` is stored there, with a warning. With other loss models there is no
        load flow, so the result tables hold only the units' `p_mw`.

        Args:
            net: the net that was dispatched, or a copy of it.

        Raises:
            InputError: if the net lacks an element of the result.
        """
        self._write_inputs(net)
        has_flow = self.losses == "ac" and not math.isnan(self.loss_mw)
        write_results(net, self.units, self.cost, self.buses if has_flow else None)
        if has_flow and net.get("user_pf_options"):
            warn_of_stored_options(net, self, self.options.get("branch_limit") != "power")

    @abstractmethod
    def _write_inputs(self, net: Net) -> None: ...

    def _table(self, name: str) -> pd.DataFrame:
        table: pd.DataFrame = getattr(self._details, name)
        return table

    def _security_figures(self) -> dict[str, str]:
        figures = {}
        if len(self.outages):
            verdicts = self.outages["verdict"][self.outages["required"]]
            secured = f"{(verdicts == SECURE).sum()} of {len(verdicts)} secured"
            figures["outages"] = f"{secured}; after each, {response_in_words(self.options)}"
        if risk := self.risk:
            figures["risk"] = (
                f"{100 * risk['probability']:.2f} % ({100 * risk['low']:.2f} to "
                f"{100 * risk['high']:.2f} % at {100 * risk['confidence']:g} % confidence, "
                f"on {risk['samples']:,} fresh samples)"
            )
        return figures

    def _curtailment_figures(self) -> dict[str, str]:
        units = self.units.reindex(columns=["p_mw", "curtailed_mw"]).dropna()
        has_farms, delivered_mw = not self.wind.empty, float(units["p_mw"].sum())
        return dict(fuel_tables.curtailment(self.curtailed_mw, delivered_mw, "MW", has_farms))

    def _network_figures(self) -> dict[str, str]:
        figures, branches = {}, self.branches.dropna(subset="loading_percent")
        if len(branches) and len(vm_pu := self.buses["vm_pu"].dropna()):
            ends = [f"{vm_pu[bus]:.4f} pu (bus {bus})" for bus in (vm_pu.idxmin(), vm_pu.idxmax())]
            figures["voltages"] = " to ".join(ends)
            worst = branches.loc[branches["loading_percent"].idxmax()]
            figures["highest loading"] = (
                f"{worst.loading_percent:.1f} % ({worst.et} {worst.element})"
            )
        return figures

    def _shown_binding(self) -> pd.DataFrame:
        """Of equals, the network's first. That a renewable unit gives all or nothing is no news."""
        units = self.units.reindex(columns=["et", "element", "curtailed_mw"]).dropna()
        table, renewable = self.binding, set(unit_keys(units)) - set(unit_keys(self.wind))
        is_renewable = np.array([key in renewable for key in unit_keys(table)], dtype=bool)
        table = table[~is_renewable] if len(table) else table
        if math.isnan(self.loss_mw):  # without a load flow, nothing is held back by a limit
            return table.head(0)
        table = table.sort_values("et", key=lambda et: et.isin(UNIT_TABLES), kind="stable")
        by_price = list(table.columns.intersection(["shadow_price"]))  # an old file has none
        return table.sort_values(by_price, ascending=False, kind="stable")

    def _curtailed_units(self) -> pd.DataFrame:
        """Only where the table of units is too long to show them."""
        units = self.units.reindex(columns=["name", "bus", "fuel", "p_mw", "curtailed_mw"])
        is_curtailed = units["curtailed_mw"] > VISIBLE_MW
        units = units[is_curtailed & (len(units) > MOST_ROWS)]
        return units.sort_values("curtailed_mw", ascending=False)

    @property
    def _pollutants(self) -> list[str]:
        """Among the units' columns they follow the cost."""
        columns = list(self.units.columns)
        after_cost = columns[columns.index("cost") + 1 :]
        return list(takewhile(lambda name: name != "curtailed_mw", after_cost))

    def _unit_section(self, title: str = "Units") -> Section:
        units = self.units
        if "fuel" in units and (units["fuel"] == UNKNOWN).all():
            units = units.drop(columns="fuel")
        if len(units) > MOST_ROWS:
            title += ", largest output first"
            units = units.sort_values("p_mw", key=abs, ascending=False, kind="stable")
        return Section(title, units, units=dict.fromkeys(self._pollutants, "t/h"))

    def _table_sections(self, for_report: bool = False) -> list[Section]:
        farms = self.wind.filter(["name", "p_mw", "shortfall_mw", "surplus_mw", *WIND_COSTS])
        return [
            Section("Breached limits, worst first", self.violations, MOST_LIMIT_ROWS),
            fuel_tables.fuel_section(self.by_fuel),
            Section("Binding limits, dearest first", self._shown_binding(), MOST_LIMIT_ROWS),
            *_outage_sections(self.outages),
            *([self._branch_section()] if for_report else []),
            Section("Curtailed units", self._curtailed_units(), MOST_LIMIT_ROWS),
            self._unit_section(),
            Section("Controls", self.controls, MOST_LIMIT_ROWS),
            Section("Wind and solar farms (expected values)", farms, MOST_LIMIT_ROWS),
            Section("Corrective actions", self.corrective_actions, MOST_LIMIT_ROWS),
            *(self._bus_sections() if for_report else []),
        ]

    def _branch_section(self, when: str = "") -> Section:
        table = self.branches.dropna(subset="loading_percent")
        table = table.sort_values("loading_percent", ascending=False, kind="stable")
        return Section(f"Branches{when}, most loaded first", table)

    def _loss_sections(self) -> list[Section]:
        return [
            Section("Losses by voltage level", loss_tables.with_total(self.losses_by_level)),
            Section("Losses by branch, largest first", self.losses_by_branch, text.EXCERPT_ROWS),
        ]

    def _bus_sections(self) -> list[Section]:
        buses = self.buses.dropna(subset="vm_pu") if self.losses == "ac" else pd.DataFrame()
        title = "Buses"
        if buses.filter(["price_per_mwh"]).notna().any(axis=None):
            title += ", dearest first"
            buses = buses.sort_values("price_per_mwh", ascending=False, kind="stable")
        loads = self.loads.dropna(subset="emission").sort_values("emission", ascending=False)
        return [
            Section(title, buses),
            *self._loss_sections(),
            Section("Emission by load, largest first", loads),
        ]


def _outage_sections(outages: pd.DataFrame) -> list[Section]:
    if outages.empty:
        return []
    is_unsecured = outages["required"] & (outages["verdict"] != SECURE)
    parts = {
        "Outages that are not secured": is_unsecured,
        "Binding outages": outages["binding"] & ~is_unsecured,
        "Outages that are left out, since they cut off a load or a unit": ~outages["required"],
    }
    table = shown(outages).drop(columns="binding")
    return [Section(title, table[rows], MOST_LIMIT_ROWS) for title, rows in parts.items()]
