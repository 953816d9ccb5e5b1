"""From a net and options to a task, after every check."""

import numpy as np

from ceed_pp.errors import Faults, option_error, some_of, warn
from ceed_pp.flow.solver import FlowSolver
from ceed_pp.losses.choice import loss_formula
from ceed_pp.losses.formula import NO_LOSS, LossFormula
from ceed_pp.model.from_net import read_system
from ceed_pp.model.system import WIDEST_BAND_PU, System
from ceed_pp.nets.reading import Net
from ceed_pp.objectives.blend import blend_of, price_penalty_factor
from ceed_pp.options import Options
from ceed_pp.search.task import Task

ADD_EMISSION = (
    "Add them with create_emission_curve(net, element, et, ...), or fill in the em columns of "
    "`ceed-pp template` and pass it as --units; zeros mark a clean unit"
)


def prepare(net: Net, options: Options, faults: Faults) -> Task:
    """`faults` holds what is already known to be wrong; it is raised together with the net's."""
    system, roster = read_system(net, faults)
    _check_emission_data(system, options, faults)
    faults.raise_any()
    return task_for(system, options, loss_formula(system, roster, options.losses))


def task_for(system: System, options: Options, formula: LossFormula | None) -> Task:
    """No `formula` means AC losses."""
    factor = price_penalty_factor(system) if options.objective == "combined" else np.nan
    if options.objective == "combined" and np.isnan(factor):
        problem = "it needs a price penalty factor, but no unit with a max_p_mw emits anything"
        raise option_error(
            "objective", problem, "Give the thermal units emission data and a max_p_mw"
        )
    is_ac = formula is None
    task = Task(
        system=system,
        solver=FlowSolver(system.grid, system.is_reference) if is_ac else None,
        formula=formula or NO_LOSS,
        blend=blend_of(options.objective, options.weight, factor),
        network_limits=bool(options.network_limits) and is_ac,
        optimize_voltage=bool(options.optimize_voltage) and is_ac,
        limits_power=options.branch_limit == "power",
        emission_cap=options.emission_cap,
    )
    low, high = task.set_point_range_pu.T
    if len(nodes := system.grid.regulators.nodes[(low < high) & (high >= WIDEST_BAND_PU[1])]):
        buses = system.grid.buses_at(nodes)
        warn(
            f"bus {some_of(buses)} has a free set point but no max_vm_pu, "
            "so as in runopp it may rise to 2 pu"
        )
    return task


def _check_emission_data(system: System, options: Options, faults: Faults) -> None:
    units = system.units
    lacking = np.flatnonzero(units.lacks_emission)
    has_some = bool(units.curves.emission.any())
    if options.objective in ("emission", "combined") or options.emission_cap is not None:
        if len(lacking) and not has_some:
            faults.add(
                "net",
                None,
                "em0_t_per_h",
                "emission is asked for, but it has no emission data",
                ADD_EMISSION,
            )
        for unit in lacking if has_some else ():
            faults.add(
                str(units.et[unit]),
                units.element[unit],
                "em0_t_per_h",
                "the unit has no emission data",
                ADD_EMISSION,
            )
    elif len(lacking) and has_some:
        warn(
            f"no emission data for {units.labels(units.lacks_emission)}, so "
            "the total emission is unknown (NaN)"
        )
