"""AfterOutage: the state of a net after one outage, and the set points that give it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.common.outage_sets import Element, label_of, outage_sets
from ceed_pp.errors import Faults, option_error
from ceed_pp.network.tables import Net, check_is_net
from ceed_pp.problem.outages.copies import problem_after
from ceed_pp.results import text
from ceed_pp.results.applying import apply_set_points, set_point_table, write_results
from ceed_pp.results.caveats import unit_angles_degree
from ceed_pp.results.digits import number
from ceed_pp.results.outage_table import SECURE, corrective_actions, outage_tables
from ceed_pp.results.state_tables import unit_rows
from ceed_pp.results.tables import PointTables
from ceed_pp.solvers.local.prices import Prices
from ceed_pp.solvers.security.actions import Corrector

NO_PRICES = "only the intact net has prices"


@dataclass(frozen=True, repr=False, eq=False)
class AfterOutage(text.Readable):
    """The net once it has responded to an outage, and after any corrective action.

    Attributes:
        outage: the elements that are out, as text.
        converged: whether there is a load flow. Otherwise the tables hold NaN.
        secure: whether all emergency limits hold.
        lost_load_mw: the load that is cut off.
        units: et, element, name, bus, p_mw, q_mvar and vm_pu. A unit that is lost has NaN.
        buses: vm_pu and va_degree by bus. A bus that is cut off has NaN.
        branches: as in a dispatch, with the emergency limits.
        violations: the limits that are breached, worst first.
        corrective_actions: the set points that an action has moved, as in a dispatch.
        circuits_left: by element of the outage, how many of its `parallel` circuits stay in
            service. That is 0, unless the outages were "all".
    """

    outage: str
    converged: bool
    secure: bool
    lost_load_mw: float
    units: pd.DataFrame
    buses: pd.DataFrame
    branches: pd.DataFrame
    violations: pd.DataFrame
    corrective_actions: pd.DataFrame
    circuits_left: dict[Element, int]
    _set_points: pd.DataFrame
    _write_intact: Callable[[Net], None] | None
    _cost: float

    def apply(self, net: Net) -> None:
        """Write the set points after the outage to a net, and fill its `res_*` tables.

        The elements stay in service. Once they are taken out, a plain runpp shows the same state.
        For a branch that has `circuits_left`, set its `parallel` to that number instead.
        A gen that stands at a reactive limit gets the voltage that it reaches as its `vm_pu`.

        Args:
            net: the net that was dispatched or screened, or a copy of it.

        Raises:
            InputError: if there is no load flow, or the net lacks an element of the result.
        """
        if not self.converged:
            problem = f"the net has no load flow after the outage of {self.outage}"
            raise option_error("outage", problem, "Apply the result itself, or another outage")
        check_is_net(net)
        faults = Faults()
        for et, element in self.circuits_left:
            if element not in net[et].index:
                remedy = "Apply it to the net that was solved"
                faults.add(et, element, None, "the net lacks this element of the outage", remedy)
        faults.raise_any()
        if self._write_intact:
            self._write_intact(net)
        apply_set_points(net, self._set_points, pd.DataFrame())
        with _taken_out(net, self.circuits_left):
            write_results(net, self.units, self._cost, self.buses)

    def _sections(self) -> list[text.Section]:
        verdict = "Secure" if self.secure else "NOT SECURE"
        figures = {"load flow": "none"}
        if self.converged:
            vm_pu = self.buses["vm_pu"]
            figures = {
                "voltages": f"{vm_pu.min():.4f} to {vm_pu.max():.4f} pu",
                "highest loading": f"{self.branches['loading_percent'].max():.1f} %",
                "lost load": f"{number(self.lost_load_mw)} MW",
            }
        for (et, element), left in self.circuits_left.items():
            if left:
                figures[f"{et} {element}"] = f"loses one circuit, and keeps {left}"
        return [
            text.Section(f"{verdict} after the outage of {self.outage}", figures),
            text.Section("Breached limits", self.violations, text.MOST_LIMIT_ROWS),
            text.Section("Corrective actions", self.corrective_actions),
            text.Section("Units", self.units if self.converged else []),
        ]


def state_after(
    intact: Any, given: Any, write_intact: Callable[[Net], None] | None, cost: float
) -> AfterOutage:
    """`intact` are a result's details. A listed outage keeps the action that was found for it."""
    _check_can_solve(intact)
    (outage,), listed, point = outage_sets([given]), intact.outage_rule, intact.point
    if not outage:
        raise option_error("outage", "it names no element", "Give one, such as ('line', 3)")
    rule = listed.only(outage, intact.problem.system)
    scenarios, only = rule.scenarios(intact.problem, point), np.zeros(1, dtype=np.int64)
    actions = listed.in_period(intact.period).actions
    if outage in listed.sets and (place := listed.sets.index(outage)) in actions:
        scenarios.actions[0] = actions[place]
    elif scenarios.response.corrective and outage not in listed.sets[: listed.required]:
        Corrector(scenarios, point).secure_all(only)
    summary, violations, _ = outage_tables(scenarios, point)
    problem, solved = problem_after(scenarios, 0, point), scenarios.solve(point, only).candidate(0)
    if np.isinf(solved.violation):
        solved.state[:] = np.nan
    solved.voltage[np.isnan(solved.state[problem.layout.vm : problem.layout.loading])] = np.nan
    solved.state[problem.layout.controls] = point.state[problem.layout.controls]
    tables = PointTables(problem, solved, [], None, 0, partial(Prices.unknown, problem, NO_PRICES))
    units = unit_rows(problem, solved.state[None]).reset_index(drop=True)
    units = units[["et", "element", "name", "bus", "p_mw", "q_mvar", "vm_pu"]]
    (va_degree,) = unit_angles_degree(problem, solved.voltage[None])
    return AfterOutage(
        outage=label_of(outage),
        converged=bool(summary["converged"].item()),
        secure=summary["verdict"].item() == SECURE,
        lost_load_mw=float(summary["lost_load_mw"].item()),
        units=units,
        buses=tables.voltages,
        branches=tables.branches,
        violations=violations.drop(columns="outage"),
        corrective_actions=corrective_actions(scenarios, point).drop(columns="outage"),
        _set_points=set_point_table(units.assign(va_degree=va_degree), problem.system.is_steered),
        circuits_left={key: rule.weakened.get(key, 1) - 1 for key in outage},
        _write_intact=write_intact,
        _cost=cost,
    )


def _check_can_solve(intact: Any) -> None:
    remedy = "Apply the result to its net, and use contingencies(net).after_outage"
    if not isinstance(intact, PointTables):
        raise option_error("outage", "a result that was stored does not hold its network", remedy)
    if not intact.outage_rule:
        raise option_error("outage", "the result was found without the option outages", remedy)
    if np.isinf(intact.point.violation):
        raise option_error("outage", "the intact net has no load flow", "See the result's causes")


@contextmanager
def _taken_out(net: Net, circuits_left: dict[Element, int]) -> Iterator[None]:
    cells = [
        (net[et], element, *(("parallel", left) if left else ("in_service", False)))
        for (et, element), left in circuits_left.items()
    ]
    before = [table.at[element, column] for table, element, column, _ in cells]
    try:
        for table, element, column, value in cells:
            table.at[element, column] = value
        yield
    finally:
        for (table, element, column, _), value in zip(cells, before, strict=True):
            table.at[element, column] = value
