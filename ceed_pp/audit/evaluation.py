"""evaluate: the verdict on dispatches that the user brings."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Never, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp import sizes
from ceed_pp.arrays import Floats
from ceed_pp.audit.dispatch_tables import as_rows, read_dispatches
from ceed_pp.errors import Faults, option_error, option_fault
from ceed_pp.files.paths import PathLike
from ceed_pp.files.tables import TableFormat
from ceed_pp.nets.coefficients import KronCoefficients
from ceed_pp.nets.reading import Net
from ceed_pp.objectives.blend import price_penalty_factor
from ceed_pp.option_checks import check_number
from ceed_pp.options import Options
from ceed_pp.preparing import prepare
from ceed_pp.results import storage, text
from ceed_pp.results.result import DispatchResult, load_result
from ceed_pp.search.judge import Judge, Population
from ceed_pp.search.task import Task
from ceed_pp.solving import audited, figures

SUMMARY = ["cost", "emission", "loss_mw", "balance_error_mw", "feasible"]


@dataclass(frozen=True, repr=False, eq=False)
class Evaluations(Sequence[DispatchResult], storage.Saveable, text.Readable):
    """The results for a table of dispatches, in its order. `table` has a row for each."""

    labels: list[str]
    _task: Task
    _population: Population
    _options: dict[str, Any]

    def __len__(self) -> int:
        return len(self.labels)

    @overload
    def __getitem__(self, row: int) -> DispatchResult: ...
    @overload
    def __getitem__(self, row: slice) -> list[DispatchResult]: ...
    def __getitem__(self, row: int | slice) -> DispatchResult | list[DispatchResult]:
        if isinstance(row, slice):
            return [self[each] for each in range(len(self))[row]]
        return audited(
            self._task, self._population.candidate(row), self._options, self._price_penalty_factor
        )

    @cached_property
    def _price_penalty_factor(self) -> float:
        return price_penalty_factor(self._task.system)

    @cached_property
    def table(self) -> pd.DataFrame:
        rows = [figures(self._task, self._population.candidate(row)) for row in range(len(self))]
        return pd.DataFrame(rows, index=pd.Index(self.labels, name="dispatch"))[SUMMARY]

    def to_dict(self) -> dict[str, Any]:
        dispatches = [
            {"dispatch": label, **result.to_dict()}
            for label, result in zip(self.labels, self, strict=True)
        ]
        return storage.document("evaluations", {"feasible": self.table["feasible"].all()}) | {
            "dispatches": dispatches
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "dispatches": self.table,
            "violations": self._stacked("violations"),
            "units": self._stacked("units"),
        }

    def _stacked(self, name: str) -> pd.DataFrame:
        parts = [getattr(result, name) for result in self]
        return pd.concat(parts, keys=self.labels, names=["dispatch", None]).droplevel(1)

    def _sections(self) -> list[text.Section]:
        failed = np.flatnonzero(~self.table["feasible"])
        causes = [
            f"{self.labels[row]}: {cause}"
            for row in failed[: text.MOST_LIMIT_ROWS]
            for cause in self[row].causes
        ]
        return [
            text.Section(
                f"{len(self) - len(failed)} of {len(self)} dispatches are feasible", self.table
            ),
            text.Section("Why not", causes),
        ]


def evaluate(
    net: Net,
    p_mw: ArrayLike | pd.DataFrame | dict[Any, float] | PathLike,
    losses: str | KronCoefficients = "ac",
    *,
    q_mvar: ArrayLike | None = None,
    vm_pu: ArrayLike | None = None,
    network_limits: bool = True,
    branch_limit: str = "current",
    emission_cap: float | None = None,
    tolerance_mw: float = 0.01,
    table_format: TableFormat | None = None,
    **unknown: Never,
) -> Any:
    """Audit a dispatch as it is given, without repairing it. The net is not changed.

    Args:
        p_mw: the units' outputs, in the order of `result.units` (ext_grid, gen, sgen) or by name;
            or a table of them such as `result.units`, or a file. With AC losses the slack's may be
            NaN, and is then taken from the load flow.
        q_mvar, vm_pu: further set points in the same order. Where they are left out or NaN, the
            net's own apply.
        tolerance_mw: how far the balance and the limits on P may be missed. The default allows for
            the rounding of a printed dispatch.

    Returns:
        A `DispatchResult`, or `Evaluations` for a table of dispatches.
    """
    faults = Faults(
        option_fault(name, "evaluate has no such option", "Leave it out") for name in unknown
    )
    check_number("tolerance_mw", tolerance_mw, faults, least=0)
    given = {
        "losses": losses,
        "network_limits": network_limits,
        "branch_limit": branch_limit,
        "emission_cap": emission_cap,
    }
    options = Options.read({**given, "optimize_voltage": False}, faults)
    task = prepare(net, options, faults)
    task = replace(task, tolerance_mw=max(tolerance_mw, task.tolerance_mw))
    if isinstance(p_mw, str | os.PathLike) and Path(p_mw).suffix.lower() == ".json":
        p_mw = load_result(p_mw).units
    labels, set_points = read_dispatches(p_mw, task.system.units, table_format)
    for name, values in (("q_mvar", q_mvar), ("vm_pu", vm_pu)):
        if values is not None:
            set_points[name] = as_rows(name, values, task.system.units)
            if len(set_points[name]) not in (1, len(set_points["p_mw"])):
                raise option_error(
                    name,
                    "it has another number of rows than p_mw",
                    "Give one row, or one per dispatch",
                )
    if "vm_pu" in set_points and np.isfinite(set_points["vm_pu"]).any():
        # The stored set points no longer bind.
        task = replace(task, optimize_voltage=bool(task.solver))
    described = options.as_data()
    recorded = {name: described[name] for name in given} | {"tolerance_mw": tolerance_mw}
    results = Evaluations(
        labels or [""], task, audit(task, states_from(task, set_points)), recorded
    )
    return results if labels else results[0]


def states_from(task: Task, set_points: dict[str, Floats]) -> Floats:
    """State vectors from given p_mw and, where they are not NaN, q_mvar and vm_pu."""
    system = task.system
    layout = task.layout
    units = task.system.units
    p_mw = set_points["p_mw"]
    sizes.check_size(
        "p_mw",
        24 * len(p_mw) * layout.size,
        sizes.MOST_BATCH_BYTES,
        "bytes of results",
        "Audit fewer at a time",
    )
    is_missing = np.isnan(p_mw)
    is_missing[:, np.flatnonzero(system.is_reference & bool(task.solver))] = False
    if is_missing.any():
        row = np.flatnonzero(is_missing.any(axis=1))[0]
        where = f" in dispatch {row}" if len(p_mw) > 1 else ""
        raise option_error(
            "p_mw",
            f"no output is given{where} for {units.labels(is_missing[row])}",
            "Give one for each unit",
        )
    states = np.tile(task.stored_state, (len(p_mw), 1))
    states[:, : layout.q] = p_mw
    if task.solver:
        q_mvar = set_points.get("q_mvar", np.nan)
        states[:, layout.q : layout.q + len(units)] = np.where(
            np.isnan(q_mvar), units.stored_q_mvar, q_mvar
        )
        regulators = system.grid.regulators
        states[:, layout.vm + regulators.nodes] = system.set_point_range_pu(optimize_voltage=False)[
            :, 0
        ]
        _place_set_points(task, set_points.get("vm_pu", np.full(p_mw.shape, np.nan)), states)
    return states


def _place_set_points(task: Task, vm_pu: Floats, states: Floats) -> None:
    system = task.system
    placed = np.full((len(vm_pu), task.system.grid.node_count), np.nan)
    for unit, node in enumerate(system.unit_node[: system.regulating_units]):
        if ((vm_pu[:, unit] <= 0) | (np.abs(vm_pu[:, unit] - placed[:, node]) > 1e-8)).any():
            problem = (
                f"the set point of {system.units.label(unit)} is not above "
                "zero, or differs from another on its bus"
            )
            raise option_error("vm_pu", problem, "Give one positive set point per bus")
        placed[:, node] = np.fmax(placed[:, node], vm_pu[:, unit])
    voltages = states[:, task.layout.vm : task.layout.loading]
    voltages[:] = np.where(np.isnan(placed), voltages, placed)


def audit(task: Task, states: Floats) -> Population:
    """Scores states as given. A slack's stated output less its true one is the balance error."""
    judge = Judge(task)
    layout = task.layout
    population = judge.as_given(states)
    for unit in judge.fleet.reference:
        is_stated = ~np.isnan(states[:, unit])
        error_mw = np.where(is_stated, states[:, unit] - population.states[:, unit], 0.0)
        population.states[:, layout.balance + task.system.unit_island[unit]] += error_mw
        population.states[is_stated, unit] = states[is_stated, unit]
    judge.rescore(population)
    return population
