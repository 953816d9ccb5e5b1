"""State vectors from the set points that a user gives."""

import numpy as np

from ceed_pp import sizes
from ceed_pp.arrays import Floats
from ceed_pp.errors import option_error
from ceed_pp.model.grid import SAME_SET_POINT_PU
from ceed_pp.model.system import System
from ceed_pp.search.task import Task


def states_from(task: Task, set_points: dict[str, Floats]) -> Floats:
    """From given p_mw and, where they are not NaN, q_mvar and vm_pu."""
    system = task.system
    layout = task.layout
    p_mw = set_points["p_mw"]
    sizes.check_result_bytes("p_mw", 24 * len(p_mw) * layout.size, "Audit fewer at a time")
    _check_complete(task, p_mw)
    states = np.tile(task.stored_state, (len(p_mw), 1))
    states[:, : layout.q] = p_mw
    if task.solver:
        q_mvar = set_points.get("q_mvar", np.nan)
        states[:, layout.unit_q] = np.where(np.isnan(q_mvar), system.units.stored_q_mvar, q_mvar)
        stored_pu = system.set_point_range_pu(optimize_voltage=False)[:, 0]
        states[:, layout.vm + system.grid.regulators.nodes] = stored_pu
        if "vm_pu" in set_points:
            vm_pu = _by_node(system, set_points["vm_pu"])
            np.copyto(states[:, layout.vm : layout.loading], vm_pu, where=~np.isnan(vm_pu))
    return states


def _check_complete(task: Task, p_mw: Floats) -> None:
    """Only what a load flow finds may be left out."""
    is_missing = np.isnan(p_mw)
    is_missing[:, task.reference_units] = False
    if is_missing.any():
        row = np.flatnonzero(is_missing.any(axis=1))[0]
        where = f" in dispatch {row}" if len(p_mw) > 1 else ""
        problem = f"no output is given{where} for {task.system.units.labels(is_missing[row])}"
        raise option_error("p_mw", problem, "Give one for each unit")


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
