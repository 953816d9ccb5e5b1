"""evaluate: the verdict on dispatches that the user brings."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Never

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp.arrays import Floats
from ceed_pp.audit.dispatch_tables import as_rows, read_dispatches
from ceed_pp.audit.evaluations import Evaluations
from ceed_pp.audit.states import states_from
from ceed_pp.errors import Faults, option_error
from ceed_pp.files.paths import PathLike
from ceed_pp.files.tables import TableFormat
from ceed_pp.nets.coefficients import KronCoefficients
from ceed_pp.nets.reading import Net
from ceed_pp.option_checks import check_number
from ceed_pp.options import Options
from ceed_pp.preparing import prepare
from ceed_pp.results.result import load_result
from ceed_pp.search.judge import Judge, Population
from ceed_pp.search.task import Task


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
    faults = Faults()
    for name in unknown:
        faults.add_option(name, "evaluate has no such option", "Leave it out")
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
                problem = "it has another number of rows than p_mw"
                raise option_error(name, problem, "Give one row, or one per dispatch")
    if "vm_pu" in set_points and np.isfinite(set_points["vm_pu"]).any():
        # The stored set points no longer bind.
        task = replace(task, optimize_voltage=bool(task.solver))
    described = options.as_data()
    recorded = {name: described[name] for name in given} | {"tolerance_mw": tolerance_mw}
    population = _audit(task, states_from(task, set_points))
    results = Evaluations(labels or [""], task, population, recorded)
    return results if labels else results[0]


def _audit(task: Task, states: Floats) -> Population:
    """Scores states as given. A slack's stated output less its true one is the balance error."""
    judge = Judge(task)
    layout = task.layout
    population = judge.as_given(states)
    for unit in task.reference_units:
        is_stated = ~np.isnan(states[:, unit])
        error_mw = np.where(is_stated, states[:, unit] - population.states[:, unit], 0.0)
        population.states[:, layout.balance + task.system.unit_island[unit]] += error_mw
        population.states[is_stated, unit] = states[is_stated, unit]
    judge.rescore(population)
    return population
