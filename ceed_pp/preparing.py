"""From a net and options to a task, after every check."""

import numpy as np

from ceed_pp.errors import Fault, Faults, InputError, option_error, some_of, warn
from ceed_pp.flow.solver import FlowSolver
from ceed_pp.losses import coefficients
from ceed_pp.losses.coefficients import KronCoefficients
from ceed_pp.losses.derivation import check_one_island, derive_at_stored_point
from ceed_pp.model.from_net import read_system
from ceed_pp.model.reading import Net
from ceed_pp.model.roster import Roster
from ceed_pp.model.system import WIDEST_BAND_PU, System
from ceed_pp.options import Options
from ceed_pp.search.blend import blend_of, price_penalty_factor
from ceed_pp.search.task import NO_LOSS, LossFormula, Task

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
        buses = system.grid.bus_index[np.isin(system.grid.bus_node, nodes)]
        warn(
            f"bus {some_of(buses)} has a free set point but no max_vm_pu, "
            "so as in runopp it may rise to 2 pu"
        )
    return task


def loss_formula(
    system: System, roster: Roster, losses: str | KronCoefficients
) -> LossFormula | None:
    """None for AC losses, which a net without branches cannot have."""
    if isinstance(losses, str):
        if losses == "ac" and system.grid.has_branches:
            return None
        if losses == "none" or (losses == "ac" and not coefficients.has_stored(roster)):
            return NO_LOSS
        if not (coefficients.has_stored(roster) or system.grid.has_branches):
            problem = "the net has neither stored coefficients nor branches to derive them from"
            raise option_error("losses", problem, "Give a B matrix (--b-matrix)")
        if not coefficients.has_stored(roster):
            derived = derive_at_stored_point(roster, system.grid)
            return LossFormula(*coefficients.arrays_for(derived, roster.keys))
        losses = coefficients.read_stored(roster)
    check_one_island(system.grid)
    formula = LossFormula(*coefficients.arrays_for(losses, roster.keys))
    _check_scale(system, formula)
    return formula


def _check_scale(system: System, formula: LossFormula) -> None:
    """A per-unit matrix taken as per MW gives a hundred times the loss."""
    low, high = np.sort(system.likely_window_mw * system.units.sign[:, None], axis=1).T
    demand_mw = system.island_demand_mw.sum()
    p_mw = (
        low + (high - low) * np.clip((demand_mw - low.sum()) / ((high - low).sum() or 1.0), 0, 1)
    ) * system.units.sign
    loss_mw = p_mw @ formula.b_per_mw @ p_mw + formula.b0 @ p_mw + formula.b00_mw
    if demand_mw > 0 and loss_mw > demand_mw / 2:
        problem = (
            f"they give {loss_mw:.4g} MW of loss for {demand_mw:.4g} MW "
            "of load, as if B were in per unit"
        )
        remedy = "Give B per MW: divide a per-unit B by its base in MVA, and multiply B00 by it"
        raise InputError(Fault("loss coefficients", None, None, problem, remedy))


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
