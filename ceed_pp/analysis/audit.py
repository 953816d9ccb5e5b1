"""evaluate: the verdict on dispatches that the user brings."""

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Never, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp.api import as_data, audited
from ceed_pp.common import sizes
from ceed_pp.common.arrays import Floats
from ceed_pp.common.checks import check_number
from ceed_pp.errors import Faults, option_error, warn
from ceed_pp.io.dispatch_tables import as_rows, read_dispatches
from ceed_pp.io.files import PathLike
from ceed_pp.io.tables.reading import TableFormat
from ceed_pp.network.grid import SAME_SET_POINT_PU
from ceed_pp.network.loss_coefficients import KronCoefficients
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net
from ceed_pp.objectives import ByQuantity, Named
from ceed_pp.options import Options
from ceed_pp.powerflow.batch import BatchPowerFlow
from ceed_pp.problem.building import Purpose, build_problem, with_rules
from ceed_pp.problem.evaluator import Evaluator, Population
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results import storage, text
from ceed_pp.results.applying import apply_set_points
from ceed_pp.results.caveats import caveats_of, unit_angles_degree
from ceed_pp.results.result import DispatchResult, load_result
from ceed_pp.results.state_tables import (
    figures_of,
    further_figures,
    rule_violation_rows,
    unit_rows,
    violation_rows,
)

MOST_IN_DETAIL = 10_000  # all tables of so many dispatches already fill hundreds of MB


@dataclass(frozen=True, repr=False, eq=False)
class Evaluations(Sequence[DispatchResult], storage.Saveable, text.Readable):
    """The results for a table of dispatches, in its order. `table` has a row for each."""

    labels: list[str]
    _horizon: Horizon
    _population: Population  # its violations are those of the limits, without the rules
    _options: dict[str, Any]

    def __len__(self) -> int:
        return len(self.labels)

    @overload
    def __getitem__(self, row: int) -> DispatchResult: ...
    @overload
    def __getitem__(self, row: slice) -> list[DispatchResult]: ...
    def __getitem__(self, row: int | slice) -> DispatchResult | list[DispatchResult]:
        if isinstance(row, slice):
            return [self[place] for place in range(len(self))[row]]
        return audited(self._horizon, self._population.candidate(row), self._options)

    @property
    def _problem(self) -> DispatchProblem:
        return self._horizon.periods[0]

    @property
    def feasible(self) -> bool:
        """Every dispatch is."""
        return bool(self.table["feasible"].all())

    @cached_property
    def caveats(self) -> tuple[str, ...]:
        """What the verdicts rest on, as sentences."""
        flows = self._population.flows
        va_degree = unit_angles_degree(self._problem, flows.voltage) if flows else None
        return caveats_of(self._problem, None, va_degree, [])

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each dispatch's cost, emission, loss_mw, balance_error_mw and feasible.

        It also has further pollutants, what the objective or a cap names, and any such objective.
        """
        problem, population = self._problem, self._population
        figures = figures_of(problem, population.states)
        figures |= further_figures(problem, population.states)
        if self._options.get("objective") != "cost":
            figures["objective"] = np.where(problem.knows_objective, population.objective, np.nan)
        table = pd.DataFrame(figures, pd.Index(self.labels, name="dispatch"))
        of_rules = self._horizon.violation_pu(population.states[:, None])
        return table.assign(feasible=population.violation + of_rules == 0)

    def to_dict(self) -> dict[str, Any]:
        head = storage.document("evaluations", {"feasible": self.feasible, "caveats": self.caveats})
        if len(self) > MOST_IN_DETAIL:
            return head | {"dispatches": storage.plain(self._tables()["dispatches"])}
        labelled = zip(self.labels, self, strict=True)
        return head | {
            "dispatches": [{"dispatch": label, **result.to_dict()} for label, result in labelled]
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        problem, states = self._problem, self._population.states
        if len(self) > MOST_IN_DETAIL:
            return {"dispatches": self._with_worst_violations()}
        parts = {"violations": self._violations(states), "units": unit_rows(problem, states)}
        return {"dispatches": self.table} | {
            name: table.set_axis(self.table.index[table.index]) for name, table in parts.items()
        }

    def _violations(self, states: Floats, only_worst: bool = False) -> pd.DataFrame:
        table = violation_rows(self._problem, states, only_worst)
        parts = [table, *rule_violation_rows(self._horizon, states)]
        return pd.concat([part for part in parts if len(part)] or [table]).sort_index(kind="stable")

    def _with_worst_violations(self) -> pd.DataFrame:
        warn(
            f"of more than {MOST_IN_DETAIL:,} dispatches, each one's figures and worst breach are "
            "written, but not its other tables. Audit fewer at a time for those"
        )
        states, worst = self._population.states, np.full(len(self), "", dtype=object)
        for first in range(0, len(self), MOST_IN_DETAIL):
            rows = self._violations(states[first : first + MOST_IN_DETAIL], only_worst=True)
            rows = rows[~rows.index.duplicated()]
            element = rows["et"] + " " + rows["element"].astype(str)
            worst[first + rows.index] = (
                rows["limit"] + " of " + element.where(rows["element"] >= 0, "net")
            )
        return self.table.assign(worst_breach=worst)

    def _sections(self) -> list[text.Section]:
        failed = np.flatnonzero(~self.table["feasible"])
        causes = [
            f"{self.labels[row]}: {cause}"
            for row in failed[: text.MOST_LIMIT_ROWS]
            for cause in self[row].causes
        ]
        return [
            text.Section(
                f"{len(self) - len(failed)} of {len(self)} dispatches are feasible",
                self.table,
                notes=self.caveats,
            ),
            text.Section("Why not", causes),
        ]


def evaluate(
    net: Net,
    p_mw: ArrayLike | pd.DataFrame | dict[Any, Any] | PathLike | None = None,
    losses: str | KronCoefficients = "ac",
    *,
    q_mvar: ArrayLike | None = None,
    vm_pu: ArrayLike | None = None,
    network_limits: bool = True,
    branch_limit: str = "current",
    objective: Named | ByQuantity = "cost",
    emission_cap: float | None = None,
    caps: ByQuantity | None = None,
    tolerance_mw: float = 0.01,
    table_format: TableFormat | None = None,
    **unknown: Never,
) -> Any:
    """Audit a dispatch as it is given, without repairing it. The net is not changed.

    Args:
        net: a pandapower net. Without costs, the result has its limits and losses alone.
        p_mw: the units' outputs, in the order of `result.units` (ext_grid, gen, sgen) or by name;
            or a table of them such as `result.units`, or a file. With AC losses the slack's may be
            NaN, and is then taken from the load flow. Without `p_mw`, the net's stored set points
            are audited. A table like `net.res_gen`, or several as in `{"gen": net.res_gen, "sgen":
            net.res_sgen}`, replaces those of its elements.
        losses: the loss model, as for `dispatch`.
        q_mvar: the units' reactive set points in the same order. Where they are left out or NaN,
            the net's own apply.
        vm_pu: their voltage set points, likewise.
        network_limits: whether voltage, branch and reactive limits decide on feasibility.
        branch_limit: "current" or "power", as for `dispatch`.
        objective: what the result's `objective` is, as for `dispatch`. It decides no verdict.
        emission_cap: the largest total emission, in t/h.
        caps: the largest value of any quantities, as for `dispatch`.
        tolerance_mw: how far the balance and the limits on P may be missed. The default allows for
            the rounding of a printed dispatch.
        table_format: how to read a table where the file does not tell.

    Returns:
        A `DispatchResult`, or `Evaluations` for a table of dispatches.

    Raises:
        InputError: with every fault of the net, the dispatches and the options.
    """
    faults = Faults()
    for name in unknown:
        faults.add_option(name, "evaluate has no such option", "Leave it out")
    check_number("tolerance_mw", tolerance_mw, faults, least=0)
    given = {
        "losses": losses,
        "network_limits": network_limits,
        "branch_limit": branch_limit,
        "objective": objective,
        "emission_cap": emission_cap,
        "caps": caps,
    }
    options = Options.read({**given, "optimize_voltage": False}, faults)
    problem = build_problem(net, options, faults, Purpose.AUDIT)
    problem = replace(problem, tolerance_mw=max(tolerance_mw, problem.tolerance_mw))
    if isinstance(p_mw, str | os.PathLike) and Path(p_mw).suffix.lower() == ".json":
        saved = load_result(p_mw)
        problem, p_mw = with_controls_of(saved, net, problem), saved.units
    labels, set_points, is_partial = read_dispatches(p_mw, net, problem.system.units, table_format)
    if is_partial:
        set_points = _from_stored(net, problem, set_points)
    for name, values in (("q_mvar", q_mvar), ("vm_pu", vm_pu)):
        if values is not None:
            set_points[name] = as_rows(name, values, problem.system.units)
            if len(set_points[name]) not in (1, len(set_points["p_mw"])):
                message = "it has another number of rows than p_mw"
                raise option_error(name, message, "Give one row, or one per dispatch")
    if "vm_pu" in set_points and np.isfinite(set_points["vm_pu"]).any():
        # The stored set points no longer bind.
        problem = replace(problem, optimize_voltage=problem.is_ac)
    described = as_data(options)
    recorded = {name: described[name] for name in given} | {"tolerance_mw": tolerance_mw}
    population = _audit(problem, states_from(problem, set_points))
    results = Evaluations(labels or [""], with_rules(net, problem, options), population, recorded)
    return results if labels else results[0]


def with_controls_of(result: DispatchResult, net: Net, problem: DispatchProblem) -> DispatchProblem:
    """The problem of the net with its taps, shunts and dclines as the result has them."""
    if result.controls.empty:
        return problem
    net = copy.deepcopy(net)
    apply_set_points(net, result._table("set_points")[:0], result.controls)
    options = Options(losses=problem.losses, optimize_voltage=False)
    changed = build_problem(net, options, Faults(), Purpose.AUDIT)
    system = replace(changed.system, units=problem.system.units)  # with the baseline of redispatch
    return replace(problem, system=system, flow_solver=changed.flow_solver)


def _from_stored(net: Net, problem: DispatchProblem, given: dict[str, Floats]) -> dict[str, Floats]:
    """The net's own outputs where none are given. Its slacks give what is then needed."""
    system, units = problem.system, problem.system.units
    is_open = system.is_slack_unit & np.isnan(given["p_mw"][0])
    p_mw = np.where(np.isnan(given["p_mw"][0]), units.stored_p_mw, given["p_mw"][0])
    if problem.is_ac:
        is_steered = is_open & ~np.isin(np.arange(len(units)), problem.reference_units)
        if is_steered.any():  # its stored angle sets its output
            rows = net.ext_grid.index.get_indexer(units.element[is_steered])
            p_mw[is_steered] = BatchPowerFlow(net).solve().ext_grid_p_mw[0, rows]
        p_mw[is_open & ~is_steered] = np.nan
    else:
        p_mw = problem.balanced_mw(p_mw, is_open)
    return given | {"p_mw": p_mw[None]}


def _audit(problem: DispatchProblem, states: Floats) -> Population:
    """Scores states as given. A slack's stated output less its true one is the balance error."""
    evaluator = Evaluator(problem)
    layout = problem.layout
    population = evaluator.evaluate(states)
    for unit in problem.reference_units:
        is_stated = ~np.isnan(states[:, unit])
        error_mw = np.where(is_stated, states[:, unit] - population.states[:, unit], 0.0)
        population.states[:, layout.balance + problem.system.unit_island[unit]] += error_mw
        population.states[is_stated, unit] = states[is_stated, unit]
    evaluator.rescore(population)
    return population


def states_from(problem: DispatchProblem, set_points: dict[str, Floats]) -> Floats:
    """From given p_mw and, where they are not NaN, q_mvar and vm_pu."""
    system = problem.system
    layout = problem.layout
    p_mw = set_points["p_mw"]
    sizes.check_result_bytes("p_mw", 24 * len(p_mw) * layout.size, "Audit fewer at a time")
    _check_complete(problem, p_mw)
    states = states_with(problem, p_mw)
    if problem.is_ac:
        q_mvar = set_points.get("q_mvar", np.nan)
        states[:, layout.unit_q] = np.where(np.isnan(q_mvar), system.units.stored_q_mvar, q_mvar)
        if "vm_pu" in set_points:
            vm_pu = _by_node(system, set_points["vm_pu"])
            np.copyto(states[:, layout.vm : layout.loading], vm_pu, where=~np.isnan(vm_pu))
    return states


def states_with(problem: DispatchProblem, p_mw: Floats) -> Floats:
    """With these rows of outputs, and all other set points as stored."""
    states, layout = np.tile(problem.stored_state, (len(p_mw), 1)), problem.layout
    states[:, layout.unit_p] = p_mw
    if problem.is_ac:
        stored_pu = problem.system.set_point_range_pu(optimize_voltage=False)[:, 0]
        states[:, layout.vm + problem.system.grid.regulators.nodes] = stored_pu
    return states


def _check_complete(problem: DispatchProblem, p_mw: Floats) -> None:
    """Only what a load flow finds may be left out."""
    is_missing = np.isnan(p_mw)
    is_missing[:, problem.reference_units] = False
    if is_missing.any():
        row = np.flatnonzero(is_missing.any(axis=1))[0]
        where = f" in dispatch {row}" if len(p_mw) > 1 else ""
        message = f"no output is given{where} for {problem.system.units.labels(is_missing[row])}"
        raise option_error("p_mw", message, "Give one for each unit")


def _by_node(system: System, vm_pu: Floats) -> Floats:
    placed = np.full((len(vm_pu), system.grid.node_count), np.nan)
    for unit, node in enumerate(system.unit_node[: system.regulating_units]):
        differs = np.abs(vm_pu[:, unit] - placed[:, node]) > SAME_SET_POINT_PU
        if ((vm_pu[:, unit] <= 0) | differs).any():
            problem = (
                f"the set point of {system.units.label(unit)} is not above zero, "
                "or differs from another on its bus"
            )
            raise option_error("vm_pu", problem, "Give one positive set point per bus")
        placed[:, node] = np.fmax(placed[:, node], vm_pu[:, unit])
    return placed
