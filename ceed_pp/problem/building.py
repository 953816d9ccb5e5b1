"""Builds the problem of a net and options, after every check."""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ceed_pp.common.progress import stage
from ceed_pp.errors import Faults, error_in, option_error, some_of, warn
from ceed_pp.network import columns
from ceed_pp.network.controllers import read_tap_bands, warn_of_controllers
from ceed_pp.network.controls import read_controls
from ceed_pp.network.reading import read_system
from ceed_pp.network.system import WIDEST_BAND_PU, System
from ceed_pp.network.tables import Net
from ceed_pp.network.timing import History, Timing, without_timing
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.network.units import check_ramps_reach
from ceed_pp.options import Options
from ceed_pp.powerflow.kron import NO_LOSS, LossFormula, loss_formula
from ceed_pp.problem.baseline import flow_solver_of, with_baseline
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.quantities import Quantities, objective_weights
from ceed_pp.problem.quantity_checks import check_data, check_loss_model, with_tried_functions
from ceed_pp.problem.rules import read_rules
from ceed_pp.problem.rules.rule import Inputs


class Purpose(Enum):
    DISPATCH = auto()
    SCHEDULE = auto()  # in which a store needs no cost, since its energy has a value
    COMPARISON = auto()  # with loss formulas, which know no angles, so only one per island is held
    AUDIT = auto()  # of given outputs; it needs no costs
    SCREEN = auto()  # of the stored set points, as runpp solves them; it needs no costs

    @property
    def optimises(self) -> bool:
        return self not in (Purpose.AUDIT, Purpose.SCREEN)


def _priced_tables(options: Options, purpose: Purpose) -> tuple[str, ...]:
    """The tables whose units need a cost."""
    minimises_cost = options.has_cost and purpose.optimises
    if not (minimises_cost or "cost" in options.caps_by_name):
        return ()
    if purpose is Purpose.SCHEDULE:
        return (*columns.GENERATOR_TABLES, "load")
    return columns.UNIT_TABLES


def build_horizon(
    net: Net, options: Options, faults: Faults, purpose: Purpose = Purpose.DISPATCH
) -> Horizon:
    """One period of an hour, with the rules of a dispatch."""
    return with_rules(net, build_problem(net, options, faults, purpose), options)


def with_rules(
    net: Net,
    problem: DispatchProblem,
    options: Options,
    over_time: tuple[Timing, History] | None = None,
) -> Horizon:
    """One period of an hour. With `over_time`, it has the rules of a schedule."""
    rules = read_rules(Inputs(net, problem, options, over_time[0] if over_time else None, Faults()))
    timing, before = over_time or without_timing(len(problem.system.units))
    return Horizon.of([problem], np.ones(1), rules, timing, before)


def build_problem(
    net: Net, options: Options, faults: Faults, purpose: Purpose = Purpose.DISPATCH
) -> DispatchProblem:
    """`faults` holds what is already known to be wrong; it is raised together with the net's."""
    with stage("reading the net"):
        system, unit_table = read_system(
            net, faults, _priced_tables(options, purpose), purpose.optimises
        )
    units = system.units
    if purpose is not Purpose.SCHEDULE:  # `read_timing` knows which units can stop
        check_ramps_reach(unit_table, units.ramp_range_mw, units.p_range_mw, True, faults)
    if purpose is Purpose.SCREEN:
        system = replace(system, hold_angle=np.ones(len(system.hold_angle)))
    else:
        check_data(system, options, faults)
    if purpose is Purpose.COMPARISON:
        system = system.with_one_held_angle().with_agreed_set_points()
    has_some_costs = units.lacks_cost.any() and units.curves.polynomial.any()
    if has_some_costs and purpose is not Purpose.SCREEN and not faults:
        warn(f"no cost for {units.labels(units.lacks_cost)}, so the total cost is unknown (NaN)")
    if options.outages:  # as runpp does, so the flow tells each one's share of a change
        system = replace(system, hold_angle=np.nan_to_num(system.hold_angle, nan=1.0))
    faults.raise_any()
    formula = loss_formula(system, unit_table, options.losses)
    for name in ("controls", "outages", "risk"):
        if formula and getattr(options, name):
            remedy = "Use losses='ac' on a net with branches, or leave the option out"
            raise option_error(name, "it acts through the AC load flow", remedy)
    if formula and purpose is not Purpose.AUDIT:
        _check_no_held_angles(system)
    if options.controls:
        grid, controls = read_controls(
            net, system.grid, system.adjustable, options.controls, faults
        )
        keys = list(zip(controls.elements.et, controls.elements.element, strict=True))
        bands = read_tap_bands(net, grid, keys)
        others = np.setdiff1d(system.controllers, bands.controller)
        system = replace(system, grid=grid, controls=controls, tap_bands=bands, controllers=others)
    warn_of_controllers(system.controllers)
    problem = _problem_for(system, options, formula)
    check_loss_model(problem, options)
    problem = with_tried_functions(with_baseline(problem))
    if purpose in (Purpose.DISPATCH, Purpose.COMPARISON):
        _warn_of_idle_ramps(unit_table, system)
    if purpose.optimises:
        _warn_of_unbounded_set_points(problem)
        _warn_of_idle_dclines(problem)
    return problem


def _check_no_held_angles(system: System) -> None:
    """For a model without angles, in which the ext_grids would trade with each other at will."""
    is_shared = system.is_reference.sum() > system.island_count
    if is_shared and (system.hold_angle == 1).any():
        problem = "held angles decide the ext_grids' shares, and act only through the AC load flow"
        remedy = "Use losses='ac', or set hold_angle to False (--no-hold-angle)"
        raise error_in("ext_grid", problem, remedy)


def _problem_for(system: System, options: Options, formula: LossFormula | None) -> DispatchProblem:
    """No `formula` means AC losses."""
    carbon_price = float(options.carbon_price or 0.0)
    quantities = Quantities.of(system, options)
    weights = objective_weights(system, quantities, options.objective, options.weight, carbon_price)
    if np.isnan(weights).any():
        problem = "it needs a price penalty factor, but no unit emits anything"
        remedy = "Give the thermal units emission data above zero"
        raise option_error("objective", problem, remedy)
    is_ac = formula is None
    return DispatchProblem(
        system=system,
        flow_solver=flow_solver_of(system.grid, system.is_reference.tobytes()) if is_ac else None,
        formula=formula or NO_LOSS,
        quantities=quantities,
        weights=weights,
        network_limits=bool(options.network_limits) and is_ac,
        optimize_voltage=bool(options.optimize_voltage) and is_ac,
        limits_power=options.branch_limit == "power",
        carbon_price=carbon_price,
    )


def _warn_of_idle_ramps(unit_table: UnitTable, system: System) -> None:
    has_ramps = np.count_nonzero(~np.isnan(unit_table.table(columns.RAMP[1:])), axis=1) > 0
    if (is_idle := has_ramps & np.isinf(system.units.ramp_range_mw).all(axis=1)).any():
        warn(
            f"the ramp limits of {system.units.labels(is_idle)} have no previous_p_mw to start "
            "from, so they have an effect only in a schedule"
        )


def _warn_of_idle_dclines(problem: DispatchProblem) -> None:
    links = problem.system.adjustable.of_kinds(("dclines",))
    if len(links.et) and not len(problem.system.controls.dcline_node):
        warn(
            f"{links.labels()} has room, but stays at its stored power. To dispatch it, use AC "
            "losses and controls=['dclines'] (--controls dclines)"
        )


def _warn_of_unbounded_set_points(problem: DispatchProblem) -> None:
    grid = problem.system.grid
    low, high = problem.set_point_range_pu.T
    if len(nodes := grid.regulators.nodes[(low < high) & (high >= WIDEST_BAND_PU[1])]):
        warn(
            f"bus {some_of(grid.buses_at(nodes))} has a free set point but no max_vm_pu, "
            "so as in runopp it may rise to 2 pu"
        )
