"""DispatchResult: what `dispatch` and `evaluate` return, how it reads, and how it is stored."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats
from ceed_pp.errors import error_in
from ceed_pp.io.files import PathLike
from ceed_pp.io.tables.writing import flat
from ceed_pp.network.tables import Net
from ceed_pp.problem.limits import TOLERANCE_MW
from ceed_pp.results import storage, text
from ceed_pp.results.applying import apply_set_points, warn_of_stored_options, write_results
from ceed_pp.results.caveats import NO_NETWORK
from ceed_pp.results.outage_table import SECURE, shown
from ceed_pp.results.tables import PUBLIC_TABLES, TABLES
from ceed_pp.results.text import MOST_LIMIT_ROWS, Section, number
from ceed_pp.solvers.relaxations.lower_bound import OPTIMAL_GAP, LowerBound


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DispatchResult(storage.Saveable, text.Readable):
    """A dispatch and the verdict on it. Costs are per hour, and emissions in t/h.

    Attributes:
        cost: fuel and wind cost.
        emission: NaN unless every thermal unit has emission data.
        loss_mw: generation less load, under the loss model named in `losses`.
        feasible: every enforced limit holds, also after `outages` and within `risk`.
        causes: why it is not feasible, as sentences.
        objective: the value that was minimised.
        balance_error_mw: generation less load and loss.
        losses: "ac", "kron" or "none".
        swarm_cost: the cost of the swarm's own answer, before refinement.
        swarm_objective: its objective.
        swarm_feasible: whether it is feasible.
        history: the objective of the best candidate after each iteration. It can rise while no
            candidate is feasible.
        price_penalty_factor: the cost per tonne that the combined objective uses.
        emission_price: what the objective would gain per t/h more under `emission_cap`.
        options: the options of the call, as plain data.
    """

    cost: float
    emission: float
    loss_mw: float
    feasible: bool
    causes: tuple[str, ...]
    objective: float
    balance_error_mw: float
    losses: str
    swarm_cost: float
    swarm_objective: float
    swarm_feasible: bool
    history: Floats
    price_penalty_factor: float
    emission_price: float
    options: dict[str, Any]
    _details: Any  # live `ResultTables`, or the tables and bound of a result that was loaded

    @property
    def units(self) -> pd.DataFrame:
        """et, element, name, bus, p_mw, q_mvar, vm_pu, cost and emission of each unit."""
        return self._table("units")

    @property
    def wind(self) -> pd.DataFrame:
        """Each farm's schedule, expected shortfall and surplus, cost by part, and data."""
        return self._table("wind")

    @property
    def violations(self) -> pd.DataFrame:
        """Every breached limit, worst first: et, element, limit, value, bound, excess, enforced."""
        return self._table("violations")

    @property
    def binding(self) -> pd.DataFrame:
        """The enforced limits that the dispatch stands at."""
        return self._table("binding")

    @property
    def buses(self) -> pd.DataFrame:
        """By bus: vm_pu, va_degree, price_per_mwh and marginal_emission_t_per_mwh.

        The last two are the change in cost and emission per extra MW of load, once the dispatch
        has adjusted. The price includes a `carbon_price`. `price_reason` explains any NaN.
        """
        return self._table("buses")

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
    def optima(self) -> pd.DataFrame:
        """The distinct local optima that the refinement met, best first.

        Each has its objective, cost, emission and loss_mw.
        """
        return self._table("optima")

    @property
    def controls(self) -> pd.DataFrame:
        """Each dispatched tap, shunt and dcline: et, element, column, value, stored, min, max."""
        return self._table("controls")

    @property
    def outages(self) -> pd.DataFrame:
        """With the option `outages`, a row for each as in `Contingencies.table`.

        `binding` marks those that raise the cost. Those that "all" leaves out are not `required`.
        """
        return self._table("outages")

    @property
    def security_cost(self) -> float | None:
        """What the options `outages` and `risk` add to the objective, per hour."""
        return self._details.security_cost

    @property
    def risk(self) -> dict[str, float] | None:
        """With the option `risk`, the chance of any breach on samples that the search did not see.

        It has the `probability`, its interval from `low` to `high` at `confidence`, and `samples`.
        """
        return self._details.risk

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The data that were assumed for the net's units and not given, as sentences."""
        return tuple(self._details.assumptions)

    @property
    def caveats(self) -> tuple[str, ...]:
        """What the verdict rests on, as sentences on missing limits or outages left out."""
        return tuple(self._details.caveats)

    @property
    def carbon_cost(self) -> float:
        """The emission at the option `carbon_price`, per hour. It is not part of `cost`."""
        return price * self.emission if (price := self.options.get("carbon_price")) else 0.0

    @property
    def proven_optimal(self) -> bool:
        """Whether the lower bound shows that no dispatch is better by more than 0.01 %."""
        return self.gap is not None and self.gap <= OPTIMAL_GAP

    @property
    def lower_bound(self) -> float | None:
        """No feasible dispatch has a lower objective. It is computed when first asked for."""
        bound: LowerBound = self._details.bound
        return bound.value

    @property
    def bound_reason(self) -> str:
        """How the bound was proved, or why there is none."""
        bound: LowerBound = self._details.bound
        return bound.reason

    @property
    def gap(self) -> float | None:
        """(objective - lower_bound) / |objective|: at most this share can still be saved."""
        bound: LowerBound = self._details.bound
        return bound.gap_of(self.objective)

    def apply(self, net: Net) -> None:
        """Write the set points to a net, and fill its `res_*` tables and `res_cost`.

        With AC losses, a plain runpp then shows the same state. A warning names any option in
        `net.user_pf_options` that prevents this. Where runpp misses the state from its default
        start, `init="results"` is stored there, with a warning. With other loss models there is no
        load flow, so the result tables hold only the units' `p_mw`.

        Args:
            net: the net that was dispatched, or a copy of it.

        Raises:
            InputError: if the net lacks a unit of the result.
        """
        apply_set_points(net, self._table("set_points"), self.controls)
        has_flow = self.losses == "ac" and not math.isnan(self.loss_mw)
        write_results(net, self.units, self.cost, has_flow, self.buses)
        if has_flow and net.get("user_pf_options"):
            warn_of_stored_options(net, self, self.options.get("branch_limit") != "power")

    def to_dict(self) -> dict[str, Any]:
        return result_to_dict(self)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return result_tables(self)

    def _sections(self) -> list[text.Section]:
        return dispatch_sections(self)

    def _table(self, name: str) -> pd.DataFrame:
        table: pd.DataFrame = getattr(self._details, name)
        return table


def load_result(path: PathLike) -> DispatchResult:
    """Read a dispatch that `DispatchResult.save` or `--out` wrote.

    Args:
        path: a JSON file.

    Returns:
        The result, with all its tables.

    Raises:
        InputError: if the file is no saved dispatch, is damaged, or is of a later format version.
    """
    return DispatchResult(**read_result(path))


LOSS_LABELS = {"ac": "AC load flow", "kron": "Kron's formula", "none": "no losses"}

ASSUMED = "Assumed data"
WIND_COSTS = ["direct_cost", "shortfall_cost", "surplus_cost"]


def dispatch_sections(result: DispatchResult) -> list[Section]:
    farms = result.wind[["name", "p_mw", "shortfall_mw", "surplus_mw", *WIND_COSTS]]
    return [
        Section(_verdict(result), dict(_figures(result)), notes=result.caveats),
        Section("Why", list(result.causes)),
        Section(ASSUMED, list(result.assumptions)),
        Section("Breached limits", result.violations, MOST_LIMIT_ROWS),
        Section("Units", result.units),
        Section("Controls", result.controls),
        Section("Wind and solar farms (expected values)", farms),
        Section("Local optima found", result.optima if len(result.optima) > 1 else [], 5),
        Section("Binding limits", result.binding, MOST_LIMIT_ROWS),
        *_outage_sections(result.outages),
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


def _was_searched(result: DispatchResult) -> bool:
    return len(result.history) > 0


def _verdict(result: DispatchResult) -> str:
    if not result.feasible and result.security_cost is not None and result.violations.empty:
        return "NOT SECURE: all limits hold as scheduled, but not in every case that was asked for"
    if not result.feasible and _was_searched(result):
        return "NOT FEASIBLE: this is the least-violating dispatch found"
    if not result.feasible:
        return "NOT FEASIBLE"
    reservations = []
    if count := len(result.violations):
        limits = "1 limit that is" if count == 1 else f"{count} limits that are"
        reservations.append(f"it breaches {limits} not enforced")
    if missing := result._details.missing_limits:
        reservations.append(f"the net has no {' or '.join(missing)} limits to keep")
    return f"Feasible, but {', and '.join(reservations)}" if reservations else "Feasible"


def _figures(result: DispatchResult) -> Iterator[tuple[str, str]]:
    yield "cost", f"{number(result.cost)} per hour"
    yield "emission", "no data" if math.isnan(result.emission) else f"{number(result.emission)} t/h"
    yield "loss", f"{number(result.loss_mw)} MW ({LOSS_LABELS[result.losses]})"
    if not _was_searched(result) or abs(result.balance_error_mw) > TOLERANCE_MW:
        error = number(result.balance_error_mw)
        yield "balance error", f"{error} MW (generation less load and loss)"
    if result.options.get("carbon_price"):
        total = number(result.cost + result.carbon_cost)
        yield "with carbon", f"{total} per hour, at {result.options['carbon_price']:g} per t"
    if result.options.get("objective") == "combined":
        price = number(result.price_penalty_factor)
        yield "objective", f"{number(result.objective)}, with emission at {price} per t"
    if not math.isnan(result.emission_price):
        yield "price of the cap", f"{number(result.emission_price)} per t"
    if not _was_searched(result):
        return
    yield from _security_figures(result)
    if result.options["refine"]:
        remark = "" if result.swarm_feasible else " (not feasible)"
        yield "swarm alone", number(result.swarm_objective) + remark
    yield "lower bound", bound_in_words(result._details.bound, result.objective)
    if result.proven_optimal:
        yield "optimality", f"proven optimal to within {100 * OPTIMAL_GAP:g} %"


def bound_in_words(bound: LowerBound, objective: float) -> str:
    if (gap := bound.gap_of(objective)) is None:
        return f"none: {bound.reason}"
    return f"{number(bound.value)}, gap {100 * gap:.4f} % ({bound.reason})"


def _security_figures(result: DispatchResult) -> Iterator[tuple[str, str]]:
    if len(result.outages):
        verdicts = result.outages["verdict"][result.outages["required"]]
        secured = f"{(verdicts == SECURE).sum()} of {len(verdicts)} secured"
        yield "outages", f"{secured}; after each, the slack takes up the change"
    if risk := result.risk:
        interval = f"{100 * risk['low']:.2f} to {100 * risk['high']:.2f} %"
        basis = (
            f"at {100 * risk['confidence']:g} % confidence, on {risk['samples']:,} fresh samples"
        )
        yield "risk", f"{100 * risk['probability']:.2f} % ({interval} {basis})"
    if result.security_cost is not None:
        yield "price of security", f"{number(result.security_cost)} per hour"


FIGURES = (
    "cost",
    "emission",
    "loss_mw",
    "objective",
    "balance_error_mw",
    "swarm_cost",
    "swarm_objective",
    "price_penalty_factor",
    "emission_price",
)

OPTIONAL_TABLES = ("optima", "controls", "outages")  # a file may lack them
REMARKS = {
    "price_reason": "",
    "missing_limits": (),
    "assumptions": (),
    "caveats": (),
    "security_cost": None,
    "risk": None,
}  # and what a file without them means


def result_to_dict(result: DispatchResult) -> dict[str, Any]:
    tables = {name: flat(result._table(name)) for name in TABLES}
    # Rows alone would lose the columns of an empty table, and the type of an empty column.
    schema = {name: table.dtypes.map(str).to_dict() for name, table in tables.items()}
    remarks = {name: getattr(result._details, name) for name in REMARKS}
    return storage.document("result", {**_scalars(result), **remarks, **tables, "schema": schema})


def result_tables(result: DispatchResult) -> dict[str, pd.DataFrame]:
    scalars = _scalars(result)
    history, options, causes = scalars.pop("history"), scalars.pop("options"), scalars.pop("causes")
    summary = list(scalars.items())
    summary += [("cause", cause) for cause in causes]
    summary += [("caveat", caveat) for caveat in result.caveats]
    if result.security_cost is not None:
        summary.append(("security_cost", result.security_cost))
    summary += [(f"risk_{name}", value) for name, value in (result.risk or {}).items()]
    summary += [("assumption", each) for each in result.assumptions]
    summary += [(name, str(value)) for name, value in options.items()]
    iteration = np.arange(len(history)) + 1
    return {
        "units": result.units,
        "summary": pd.DataFrame(summary, columns=["figure", "value"]),
        **{
            name: result._table(name)
            for name in PUBLIC_TABLES
            if name != "units" and (name not in OPTIONAL_TABLES or len(result._table(name)))
        },
        "history": pd.DataFrame({"iteration": iteration, "best_objective": history}),
    }


def read_result(path: PathLike) -> dict[str, Any]:
    """The fields of a DispatchResult."""
    content = storage.read_document(path, "result")
    try:
        stored = [name for name in TABLES if name in content or name not in OPTIONAL_TABLES]
        tables = {name: pd.DataFrame() for name in OPTIONAL_TABLES}
        tables |= {name: _as_table(content[name], content["schema"][name]) for name in stored}
        tables["buses"] = tables["buses"].set_index("bus")
        if "bus" not in tables["units"]:  # a file may have it among the units' data only
            tables["units"].insert(3, "bus", tables["unit_data"]["bus"])
        bound = LowerBound(content["lower_bound"], content["bound_reason"])
        remarks = {name: content.get(name, absent) for name, absent in REMARKS.items()}
        if "caveats" not in content and content["losses"] != "ac" and len(tables["branches"]):
            remarks["caveats"] = (NO_NETWORK,)
        return {
            **{name: _as_figure(content[name]) for name in FIGURES},
            **{name: content[name] for name in ("feasible", "swarm_feasible", "losses", "options")},
            "causes": tuple(content["causes"]),
            "history": np.array(content["history"], dtype=np.float64),
            "_details": SimpleNamespace(bound=bound, **tables, **remarks),
        }
    except (KeyError, TypeError, ValueError) as error:
        problem = f"part of the result is missing or damaged ({error})"
        raise error_in(Path(path), problem, "Save it again") from error


def _scalars(result: DispatchResult) -> dict[str, Any]:
    names = [field.name for field in fields(result) if field.name != "_details"]
    names += ["lower_bound", "gap", "proven_optimal", "bound_reason", "price_reason"]
    return {name: getattr(result, name) for name in names}


def _as_table(rows: list[dict[str, Any]], schema: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(schema)).astype(schema)


def _as_figure(value: float | None) -> float:
    return math.nan if value is None else float(value)
