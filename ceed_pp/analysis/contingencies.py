"""contingencies: what each outage does to a net at its stored set points."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.common.outage_sets import ALL
from ceed_pp.errors import Faults, option_error
from ceed_pp.network.tables import Net
from ceed_pp.options import Options
from ceed_pp.problem.building import Purpose, build_horizon
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.rules.outages import Outages
from ceed_pp.results import storage, text
from ceed_pp.results.caveats import caveats_at, missing_limits
from ceed_pp.results.diagnosis import breaches
from ceed_pp.results.outage_table import SECURE, outage_tables, shown, worst_first


@dataclass(frozen=True, repr=False, eq=False)
class Contingencies(storage.Saveable, text.Readable):
    """The verdict on each outage.

    Attributes:
        table: a row per outage, worst first: its `verdict`, `max_loading_percent` with the
            `most_loaded` branch, `min_vm_pu`, `max_vm_pu`, `lost_load_mw` and `breached_limits`.
            With "all", those that cut off a load or a unit come last, and are not `required`,
            and `circuits_left` counts the `parallel` circuits of the branch that stay in service.
        violations: each limit that each outage breaches, with its value and bound.
        intact_breaches: sentences on the limits that are breached without any outage.
        options: the options of the call.
        caveats: what the verdict rests on, as sentences.
        missing_limits: "voltage" and "loading", if the net has no such limit after an outage.
    """

    table: pd.DataFrame
    violations: pd.DataFrame
    intact_breaches: tuple[str, ...]
    options: dict[str, Any]
    caveats: tuple[str, ...] = ()
    missing_limits: tuple[str, ...] = ()

    @property
    def secure(self) -> bool:
        """All limits hold in the intact net, and after every required outage."""
        verdicts = self.table["verdict"][self.table["required"]]
        return not self.intact_breaches and bool((verdicts == SECURE).all())

    def to_dict(self) -> dict[str, Any]:
        return storage.document("contingencies", {"secure": self.secure, **vars(self)})

    def _tables(self) -> dict[str, pd.DataFrame]:
        caveats = pd.DataFrame({"caveat": self.caveats})
        return {"outages": self.table, "violations": self.violations, "caveats": caveats}

    def _sections(self) -> list[text.Section]:
        required, others = self.table[self.table["required"]], self.table[~self.table["required"]]
        figures = {"after an outage": "set points stay, and the slack takes up the change"}
        if required["converged"].any():
            figures = {
                "worst loading": f"{text.number(required['max_loading_percent'].max())} %",
                "voltages": f"{required.min_vm_pu.min():.4f} to {required.max_vm_pu.max():.4f} pu",
                **figures,
            }
        if failing := (others["verdict"] != SECURE).sum():
            figures["not counted"] = f"{failing} of the outages that are left out breach a limit"
        return [
            text.Section(self._headline(), figures, notes=self.caveats),
            text.Section("Already in the intact net", list(self.intact_breaches)),
            text.Section("Outages, worst first", shown(required)),
            text.Section(
                "Outages that cut off a load or a unit", shown(others), text.MOST_LIMIT_ROWS
            ),
        ]

    def _headline(self) -> str:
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
) -> Contingencies:
    """Solve the load flow after each outage, at the net's stored set points. It needs no costs.

    Emergency limits count where the net has them. To screen a dispatch, `apply` it first.

    Args:
        net: a pandapower net.
        outages: "all" for every branch, one circuit at a time, or a list as `dispatch` takes it.
        nminus1_cases: in its place, the outages as pandapower's `run_contingency` takes them.
        branch_limit: "current" or "power", as for `dispatch`.
        threads: threads for the load flows.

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
    }
    options = Options.read(given, faults)
    if not (options.outages or faults):
        faults.add_option("outages", "the list is empty", f"Give some, or {ALL!r}")
    horizon = build_horizon(net, replace(options, optimize_voltage=False), faults, Purpose.SCREEN)
    (problem,), rule = horizon.periods, horizon.rule(Outages)
    assert rule
    state = problem.stored_state.copy()
    state[problem.layout.unit_q] = problem.system.units.stored_q_mvar
    point = Evaluator(problem).evaluate_one(state)
    if np.isinf(point.violation):
        remedy = "Give it an operating point with dispatch(net).apply(net)"
        raise option_error("net", "its stored load flow does not converge", remedy)
    table, violations = outage_tables(rule, problem, point, threads)
    recorded = {name: getattr(options, name) for name in given}
    return Contingencies(
        worst_first(table),
        violations,
        tuple(breaches(problem, point)),
        recorded,
        caveats_at(problem, rule, point),
        tuple(missing_limits(rule.emergency(problem.system))),
    )
