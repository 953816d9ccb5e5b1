"""contingencies: what each outage does to a net at its stored set points."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.common.checks import check_number
from ceed_pp.common.outage_sets import ALL
from ceed_pp.errors import Faults, option_error
from ceed_pp.network.tables import Net
from ceed_pp.options import Options, OutageResponse
from ceed_pp.problem.building import Purpose, build_horizon
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.outages.response import Response
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.outages import Outages, Securing
from ceed_pp.results import storage, text
from ceed_pp.results.after_outage import AfterOutage, state_after
from ceed_pp.results.caveats import caveats_at, missing_limits
from ceed_pp.results.diagnosis import breaches
from ceed_pp.results.outage_table import (
    KINDS,
    SECURE,
    breached_limits,
    outage_tables,
    response_in_words,
    shown,
)
from ceed_pp.results.tables import PointTables
from ceed_pp.solvers.local.prices import Prices
from ceed_pp.solvers.security.actions import Corrector
from ceed_pp.solvers.security.redispatch import no_outage


@dataclass(frozen=True, repr=False, eq=False)
class Contingencies(storage.Saveable, text.Readable):
    """The verdict on each outage.

    Attributes:
        table: a row per outage: its `name` and `buses`, its `verdict`, `max_loading_percent` with
            the `most_loaded` branch, `min_vm_pu`, `max_vm_pu`, `lost_load_mw` and
            `breached_limits`. Its `kind` is the first of these that it has: "no flow", "overload",
            "voltage", "lost load" and "units' limits". The rows are in that order, worst first.
            With "all", those that cut off a load or a unit come last, and are not `required`,
            and `circuits_left` counts the `parallel` circuits of the branch that stay in service.
        violations: each limit that each outage breaches, with its value and bound.
        intact_breaches: sentences on the limits that are breached without any outage.
        options: the options of the call.
        caveats: what the verdict rests on, as sentences.
        missing_limits: "voltage" and "loading", if the net has no such limit after an outage.
        limits: each breached limit once, with its `worst_outage` and the number of `outages`.
        corrective_actions: as in a dispatch.
        advice: sentences on a response that would remove most of the breaches.
    """

    table: pd.DataFrame
    violations: pd.DataFrame
    intact_breaches: tuple[str, ...]
    options: dict[str, Any]
    caveats: tuple[str, ...] = ()
    missing_limits: tuple[str, ...] = ()
    limits: pd.DataFrame = field(default_factory=pd.DataFrame)
    corrective_actions: pd.DataFrame = field(default_factory=pd.DataFrame)
    advice: tuple[str, ...] = ()
    _intact: PointTables | None = None

    @property
    def secure(self) -> bool:
        """All limits hold in the intact net, and after every required outage."""
        verdicts = self.table["verdict"][self.table["required"]]
        return not self.intact_breaches and bool((verdicts == SECURE).all())

    def after_outage(self, outage: Any) -> AfterOutage:
        """The state and the set points after an outage, which need not be a screened one.

        Args:
            outage: an element such as ("line", 3), or a list of those that are out together.

        Returns:
            The state, with the response and the emergency limits of this screen.

        Raises:
            InputError: if the net lacks the element.
        """
        return state_after(self._intact, outage, None, np.nan)

    def to_dict(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if name != "_intact"}
        return storage.document("contingencies", {"secure": self.secure, **public})

    def _tables(self) -> dict[str, pd.DataFrame]:
        caveats = pd.DataFrame({"caveat": self.caveats})
        tables = {"outages": self.table, "violations": self.violations, "caveats": caveats}
        actions = {"corrective_actions": self.corrective_actions}
        return tables | {"limits": self.limits} | (actions if len(self.corrective_actions) else {})

    def _sections(self) -> list[text.Section]:
        required, others = self.table[self.table["required"]], self.table[~self.table["required"]]
        response, stays = response_in_words(self.options), "set points stay, and "
        figures = {
            "after an outage": response if self.options.get("response") else stays + response
        }
        if tolerance_pu := self.options.get("tolerance_pu"):
            figures["tolerance"] = f"an excess of up to {tolerance_pu:g} pu is not counted"
        if required["converged"].any():
            figures = {
                "worst loading": f"{required['max_loading_percent'].max():.1f} %",
                "voltages": f"{required.min_vm_pu.min():.4f} to {required.max_vm_pu.max():.4f} pu",
                **figures,
            }
        if failing := (others["verdict"] != SECURE).sum():
            figures["not counted"] = f"{failing} of the outages that are left out breach a limit"
        headline = ". ".join(filter(None, [self._verdict(), self._counts_by_kind()]))
        return [
            text.Section(headline, figures, notes=self.caveats),
            text.Section("What would help", list(self.advice)),
            text.Section("Already in the intact net", list(self.intact_breaches)),
            text.Section("Outages, worst first", shown(required), text.MOST_LIMIT_ROWS),
            text.Section(
                "Breached limits, each with its worst outage", self.limits, text.MOST_LIMIT_ROWS
            ),
            text.Section("Corrective actions", self.corrective_actions, text.MOST_LIMIT_ROWS),
            text.Section(
                "Outages that cut off a load or a unit", shown(others), text.MOST_LIMIT_ROWS
            ),
        ]

    def _report_sections(self) -> list[text.Section]:
        """The counts by kind would make a heading of three lines."""
        verdict, *sections = self._sections()
        counts = self._counts_by_kind()
        assert isinstance(verdict.body, dict)
        figures = verdict.body | ({"outages": counts} if counts else {})
        return [verdict._replace(title=self._verdict(), body=figures), *sections]

    def _counts_by_kind(self) -> str:
        counts = (
            self.table.reindex(columns=["kind"])["kind"].value_counts().reindex(KINDS, fill_value=0)
        )
        if not counts.any():
            return ""
        by_kind = ", ".join(f"{kind} {count}" for kind, count in counts.items())
        counted = "By their worst effect"
        if left_out := (~self.table["required"]).sum():
            counted += f", with the {left_out} that cut off a load or a unit"
        return f"{counted}: {by_kind}"

    def _verdict(self) -> str:
        verdicts = self.table["verdict"][self.table["required"]]
        count = f"{(verdicts != SECURE).sum()} of {len(verdicts)} outages breach a limit"
        if not len(verdicts):
            count = "no outage counts"
        if self.intact_breaches:
            return f"NOT SECURE: {count}, and the intact net breaches a limit"
        if not self.secure:
            return f"NOT SECURE: {count}"
        reservations = []
        if self.missing_limits:
            reservations.append(f"the net has no limits on {' or '.join(self.missing_limits)}")
        if left_out := len(self.table) - len(verdicts):
            reservations.append(f"{left_out} more {'is' if left_out == 1 else 'are'} left out")
        if reservations:
            return f"Secure: {count}, but {', and '.join(reservations)}"
        return f"Secure: {count}"


def contingencies(
    net: Net,
    outages: Any = ALL,
    *,
    nminus1_cases: Any = None,
    branch_limit: str = "current",
    threads: int = 1,
    response: OutageResponse | None = None,
    tolerance_pu: float = 0.0,
) -> Contingencies:
    """Solve the load flow after each outage, at the net's stored set points. It needs no costs.

    Emergency limits count where the net has them. To screen a dispatch, `apply` it first.

    Args:
        net: a pandapower net.
        outages: "all" for every branch, one circuit at a time, or a list as `dispatch` takes it.
        nminus1_cases: in its place, the outages as pandapower's `run_contingency` takes them.
        branch_limit: "current" or "power", as for `dispatch`.
        threads: threads for the load flows.
        response: how the net responds to an outage; by default all set points stay.
        tolerance_pu: an excess up to this does not count. It is in pu of voltage, as a share of a
            rating, and in pu of 100 MVA for a unit's power.

    Returns:
        A row for each outage, and the verdict.

    Raises:
        InputError: with every fault of the net and the options, or if the net has no load flow.
    """
    faults = Faults()
    if nminus1_cases is not None and not (isinstance(outages, str) and outages == ALL):
        faults.add_option("nminus1_cases", "outages are given too", "Give one of them")
    given = {
        "outages": outages if nminus1_cases is None else nminus1_cases,
        "branch_limit": branch_limit,
        "threads": threads,
        "response": response,
    }
    check_number("tolerance_pu", tolerance_pu, faults, least=0)
    options = Options.read(given, faults)
    if not (options.outages or faults):
        faults.add_option("outages", "the list is empty", f"Give some, or {ALL!r}")
    horizon = build_horizon(net, replace(options, optimize_voltage=False), faults, Purpose.SCREEN)
    (problem,), rule = horizon.periods, horizon.rule(Outages)
    assert rule
    problem = replace(problem, tolerance_pu=tolerance_pu)
    intact, point = _stored_points(problem, rule)
    scenarios = rule.scenarios(problem, point, threads)
    if scenarios.response.corrective:
        Corrector(scenarios, point).secure_all(np.arange(len(rule.sets)))
        rule = replace(rule, found={0: Securing(actions=scenarios.actions)})
    table, violations, advice = outage_tables(scenarios, point)
    recorded = {name: getattr(options, name) for name in given}
    recorded |= {
        "response": options.response and vars(options.response).copy(),
        "tolerance_pu": tolerance_pu,
    }
    details = PointTables(
        problem=problem,
        point=point,
        findings=[],
        outage_rule=rule,
        period=0,
        find_prices=partial(Prices.unknown, problem, "a screen does not optimise"),
    )
    return Contingencies(
        table=table.reset_index(drop=True),
        violations=violations,
        intact_breaches=tuple(breaches(problem, intact)),
        options=recorded,
        caveats=caveats_at(problem, rule, point),
        missing_limits=tuple(missing_limits(scenarios.evaluator.problem.system)),
        limits=breached_limits(violations, rule.places),
        corrective_actions=details.corrective_actions,
        advice=tuple(advice),
        _intact=details,
    )


def _stored_points(
    problem: DispatchProblem, rule: Outages
) -> tuple[OperatingPoint, OperatingPoint]:
    """The intact net as runpp solves it, and the same with its gens' voltages at their set points.

    They differ where a gen stands at a reactive limit. It may leave that again after an outage.
    """
    state, has_limits = problem.stored_state.copy(), rule.response.options.enforce_q_lims
    if not has_limits:  # with them, runpp also keeps an sgen's Q within its range
        state[problem.layout.unit_q] = problem.system.units.stored_q_mvar
    intact = point = Evaluator(problem).evaluate_one(state)
    if has_limits and np.isfinite(point.violation):
        limited = replace(rule, response=Response(OutageResponse(enforce_q_lims=True)))
        scenarios = no_outage(limited, problem, point)
        intact = scenarios.solve(point, np.array([0])).candidate(0)
        point = intact._replace(state=intact.state.copy())
        regulated = problem.layout.vm + problem.system.grid.regulators.nodes
        point.state[regulated] = state[regulated]
    if np.isinf(intact.violation):
        remedy = "Give it an operating point with dispatch(net).apply(net)"
        raise option_error("net", "its stored load flow does not converge", remedy)
    return intact, point
