"""A task as the arrays that the kernels of the search read."""

import numpy as np

from ceed_pp.arrays import Ints
from ceed_pp.columns import REGULATOR_TABLES
from ceed_pp.flow.schedule import VM, P, Q, Variation, VariationBuilder, stored_schedule
from ceed_pp.flow.solver import FlowSolver
from ceed_pp.model.layout import regulator_q_columns
from ceed_pp.search.repair import Fleet, Space
from ceed_pp.search.scoring import Meters
from ceed_pp.search.task import Task

LIKELY_BAND_PU = (0.8, 1.2)


def fleet_of(task: Task) -> Fleet:
    system, units = task.system, task.system.units
    island, regulators = system.unit_island, system.grid.regulators
    movable = np.flatnonzero(units.is_free)
    movable = movable[np.argsort(island[movable], kind="stable")]
    reference = task.reference_units
    return Fleet(
        sign=units.sign,
        window_mw=units.window_mw,
        zones_mw=np.ascontiguousarray(units.zones_mw),
        island=island,
        movable_start=np.searchsorted(island[movable], np.arange(system.island_count + 1)),
        movable=movable,
        slack=reference[np.unique(island[reference], return_index=True)[1]],
        reference=reference,
        reference_group=regulators.group[reference],
        reference_mw=regulators.equal_shares(system.is_reference)[reference] * system.grid.base_mva,
    )


def variation_of(task: Task, solver: FlowSolver) -> Variation:
    """Links a state's set points to the load flow's schedule."""
    system, units, grid = task.system, task.system.units, task.system.grid
    schedule = stored_schedule(grid, ~system.is_reference)
    schedule[VM] = 0.0
    links = VariationBuilder(grid, schedule)
    links.link(task.layout.vm + grid.regulators.nodes, VM, grid.regulators.nodes, 1.0)
    is_set = np.ones(len(units), dtype=bool)
    is_set[task.reference_units] = False
    for et in dict.fromkeys(units.et.tolist()):
        unit = np.flatnonzero(is_set & (units.et == et))
        links.link_power(et, P, unit, system.unit_node[unit], 1.0, units.stored_p_mw[unit])
        if et not in REGULATOR_TABLES:
            links.link_power(
                et, Q, task.layout.q + unit, system.unit_node[unit], 1.0, units.stored_q_mvar[unit]
            )
    return links.build(solver.position)


def meters_of(task: Task) -> Meters:
    grid, angles = task.system.grid, task.system.angle_limits
    ends, (offset_mvar, share) = grid.ends, grid.regulators.reactive_sharing
    percent = 100 / ends.rating_pu(task.limits_power)
    return Meters(
        q_column=regulator_q_columns(task.system),
        q_group=grid.regulators.group,
        q_offset_mvar=offset_mvar,
        q_mvar_per_pu=share * grid.base_mva,
        end_node=ends.node.astype(np.uint32),
        end_far_node=ends.far_node.astype(np.uint32),
        own_percent=ends.own_admittance * percent,
        far_percent=ends.far_admittance * percent,
        limits_power=task.limits_power,
        angle_end=angles.branch,
        shift_degree=angles.shift_degree,
        unshift=np.exp(-1j * np.radians(angles.shift_degree)),
    )


def priced_columns(task: Task) -> Ints:
    """The entries of a state that have a cost or an emission: every P, and some Q."""
    curves = task.system.units.curves
    count = len(task.system.units)
    is_priced = curves.polynomial.any(axis=1) | (np.diff(curves.kink_start) > 0)
    is_priced &= bool(task.solver)
    is_priced[:count] = True
    return np.flatnonzero(is_priced)


def space_of(task: Task) -> Space:
    system, units, layout = task.system, task.system.units, task.layout
    ranges = np.zeros((layout.size, 2))
    ranges[: layout.q] = system.likely_window_mw
    if task.solver:
        others = np.arange(system.regulating_units, len(units))
        q_range = units.q_range_mvar[others]
        # A missing reactive limit gets the unit's size, which is wide enough in practice.
        sizes = np.hstack([units.window_mw[others], np.where(np.isfinite(q_range), q_range, 0)])
        reach_mvar = np.abs(sizes).max(axis=1, keepdims=True)
        ranges[layout.q + others] = q_range.clip(-reach_mvar, reach_mvar)
        low_pu, high_pu = np.hsplit(task.set_point_range_pu, 2)
        ranges[layout.vm + system.grid.regulators.nodes] = np.clip(LIKELY_BAND_PU, low_pu, high_pu)
    column = np.flatnonzero(ranges[:, 0] < ranges[:, 1])
    return Space(column, ranges[column, 0], ranges[column, 1] - ranges[column, 0])
