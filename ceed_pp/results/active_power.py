"""Where the active power of a load flow goes: what each element draws from each node."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ceed_pp.common.arrays import Complexes, Floats, Ints, joined, rows_of, sum_by
from ceed_pp.io.profiles.rows import DEMAND_SIGN, is_fixed
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.network.system import System
from ceed_pp.powerflow.sensitivities import voltage_dependence
from ceed_pp.powerflow.specification import P
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.problem import DispatchProblem

ROUNDING_MW = 1e-10


class Links(NamedTuple):
    """What loses power: the grid's branches in their order, then dclines, then shunts.

    A trafo3w is three links. A shunt has both ends at its node, and draws at the first.
    """

    et: NDArray[np.str_]
    element: Ints
    node: Ints  # (links, 2)
    drawn_mw: Floats  # (links, 2)


class Users(NamedTuple):
    """The units in their order, then all else that takes or gives power at one node."""

    et: NDArray[np.str_]
    element: Ints
    bus: Ints
    node: Ints
    drawn_mw: Floats


class ActivePower(NamedTuple):
    """At each node, what is drawn adds up to zero."""

    grid: Grid
    voltage: Complexes
    links: Links
    users: Users


def active_power(problem: DispatchProblem, point: OperatingPoint) -> ActivePower:
    """One more Newton step takes each node's mismatch from the tolerance down to rounding."""
    assert problem.flow_solver
    exact = replace(problem, flow_solver=problem.flow_solver.always_stepping())
    _, _, state, voltage = Evaluator(exact).evaluate_one(point.state, point.voltage)
    grid, system, layout = problem.grid_at(state), problem.system, problem.layout
    dclines = _dclines(system, state[layout.controls])
    links = joined(_branches(grid, voltage), dclines, _shunts(grid, voltage))
    return ActivePower(grid, voltage, links, _users(system, state[layout.unit_p], np.abs(voltage)))


def _branches(grid: Grid, voltage: Complexes) -> Links:
    ends, first = grid.ends, slice(len(grid.ends.node) // 2)
    drawn_mw = ends.power_pu(voltage).real * grid.base_mva
    return Links(
        ends.et[first], ends.element[first], ends.node.reshape(2, -1).T, drawn_mw.reshape(2, -1).T
    )


def _dclines(system: System, settings: Floats) -> Links:
    regulators, controls = system.grid.regulators, system.controls
    is_end = np.char.startswith(regulators.et, "dcline")
    element, first, link = np.unique(
        regulators.element[is_end], return_index=True, return_inverse=True
    )
    side = (regulators.et[is_end] == "dcline_from").astype(np.int64)
    node = regulators.node[is_end][first, None].repeat(2, axis=1)  # one end may be dead
    drawn_mw = np.zeros(node.shape)
    node[link, side], drawn_mw[link, side] = regulators.node[is_end], -regulators.p_mw[is_end]
    moved = slice(controls.stepped, None)
    moved_mw = (settings - controls.elements.stored)[moved, None] * controls.dcline_share
    drawn_mw[np.searchsorted(element, controls.elements.element[moved])] -= moved_mw
    return Links(np.full(len(element), "dcline"), element, node, drawn_mw)


def _shunts(grid: Grid, voltage: Complexes) -> Links:
    """One at a node without a bus is the iron of a trafo3w, at its star point."""
    node = np.flatnonzero(grid.shunt_conductance)
    drawn_mw = grid.shunt_conductance[node] * np.abs(voltage[node]) ** 2 * grid.base_mva
    end = np.zeros(grid.node_count, dtype=np.int64)
    end[grid.ends.node] = np.arange(len(grid.ends.node))
    has_bus = np.isin(node, grid.bus_node)
    return Links(
        np.where(has_bus, "bus", grid.ends.et[end[node]]),
        np.where(has_bus, _first_bus(grid)[node], grid.ends.element[end[node]]),
        np.column_stack([node, node]),
        np.column_stack([drawn_mw, np.zeros(len(node))]),
    )


def _users(system: System, p_mw: Floats, vm_pu: Floats) -> Users:
    """Wards, motors and the like are known only by their sum at a node."""
    grid, units, tables = system.grid, system.units, []
    for et, sign in DEMAND_SIGN.items():
        table, rows = grid.elements[et], is_fixed(system, et)
        ets, drawn_mw = np.full(len(rows), et), sign * table.p_mw * table.scaling
        tables.append(rows_of(Users(ets, table.index, table.bus, table.node, drawn_mw), rows))
    fixed = joined(*tables)
    rest_mw = system.fixed_demand_mva.real - sum_by(fixed.node, fixed.drawn_mw, grid.node_count)
    node = np.flatnonzero(np.abs(rest_mw) > ROUNDING_MW)
    bus = _first_bus(grid)[node]
    rest = Users(np.full(len(node), "bus"), bus, bus, node, rest_mw[node])
    users = joined(
        Users(units.et, units.element, units.bus, system.unit_node, -units.sign * p_mw), fixed, rest
    )
    # As in runpp, all that is no regulator follows the voltage with its node's loads.
    others, extra = slice(system.regulating_units, None), voltage_dependence(grid, vm_pu)[0]
    users.drawn_mw[others] *= 1 + extra[users.node[others], P]
    return users


def _first_bus(grid: Grid) -> Ints:
    """By node: the first of its buses, which stands for all that are joined to it."""
    bus, live = np.full(grid.node_count, NO_NODE), np.flatnonzero(grid.bus_node != NO_NODE)[::-1]
    bus[grid.bus_node[live]] = grid.bus_index[live]
    return bus
