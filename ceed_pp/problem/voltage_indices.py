"""Two quantities of the load buses, whose voltage no regulator holds: values, and program rows.

The voltage deviation is the sum of |vm - 1| over them.

The L-index (Kessel and Glavitsch, 1986) of a load bus j is |1 - U_j / V_j|. U is the voltage that
the net would have without load: Y_LL U_L + Y_LG V_G = 0, for load nodes L and regulated nodes G. It
is 0 without load and 1 at collapse, and the quantity is the largest.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import Program, Term

if TYPE_CHECKING:
    from ceed_pp.problem.formulation import Formulation

LEAST_L_INDEX = 0.01  # the rows are scaled to the index at the start, or to this
DAMPED_NODES, DAMPING = 1000, 1e-3  # see `_damp`; the objective is about 10


def _is_load_node(grid: Grid) -> Flags:
    return ~np.isin(np.arange(grid.node_count), grid.regulators.node[grid.regulators.is_on])


def load_buses(grid: Grid) -> tuple[Ints, Ints]:
    """(their nodes, the number of buses at each). A node within a transformer has none."""
    count = np.bincount(grid.bus_node[grid.bus_node != NO_NODE], minlength=grid.node_count)
    node = np.flatnonzero((count > 0) & _is_load_node(grid))
    return node, count[node]


def voltage_deviation(problem: DispatchProblem, states: Floats, voltage: Complexes) -> Floats:
    node, buses = load_buses(problem.system.grid)
    return np.abs(np.abs(voltage[:, node]) - 1) @ buses


def add_voltage_deviation(formulation: "Formulation") -> Term:
    """Each magnitude is 1 + above - below. A price or a cap makes one of the two zero."""
    program, (node, buses) = formulation.program, load_buses(formulation.grid)
    deviation = np.abs(formulation.start_voltage[node]) - 1
    above, below = (program.variables((side * deviation).clip(min=0), low=0.0) for side in (1, -1))
    formulation.voltages.add_products(rows := program.rows(len(node), 1.0, 1.0), 1.0, node, node)
    for variables, side in ((above, 1), (below, -1)):
        program.add(rows, -2.0 * side, variables)
        program.add(rows, -1.0, variables, variables)
    program.add(rows, 2.0, above, below)
    (total,) = program.variables(np.abs(deviation)[None] @ buses)
    program.add(row := program.rows(1), -1.0, total)
    program.add(row.repeat(2 * len(node)), np.tile(buses, 2), np.append(above, below))
    return Term(total, 1.0)


def add_relaxed_voltage_deviation(
    formulation: "Formulation", weight: float, highest_pu: Floats
) -> None:
    """In w = vm^2, a tangent lies below 1 - vm, and the chord up to `highest_pu` below vm - 1."""
    program, (node, buses) = formulation.program, load_buses(formulation.grid)
    deviation = program.variables(np.zeros(len(node)), low=0.0, price=weight * buses)
    tangent_pu = np.abs(formulation.start_voltage[node]).clip(max=1.0)
    chord = 1 / (1 + highest_pu[node].clip(min=1.0))
    for slope, constant in ((-1 / (2 * tangent_pu), 1 - tangent_pu / 2), (chord, -chord)):
        program.add(rows := program.rows(len(node), constant, np.inf), 1.0, deviation)
        formulation.voltages.add_products(rows, -slope, node, node)


def l_index(problem: DispatchProblem, states: Floats, voltage: Complexes) -> Floats:
    node, _ = load_buses(problem.system.grid)
    no_load = _no_load_voltage(problem, states, voltage)
    return np.abs(1 - no_load[:, node] / voltage[:, node]).max(axis=1, initial=0.0)


def _no_load_voltage(problem: DispatchProblem, states: Floats, voltage: Complexes) -> Complexes:
    """The rows share one matrix, unless each has its own taps and shunt steps."""
    grid, controls = problem.system.grid, problem.system.controls
    links, is_load, size = grid.admittance.tocoo(), _is_load_node(grid), grid.node_count
    row, column, entries = links.row, links.col, links.data[None]
    if controls.stepped:
        node, far_node = grid.port_nodes[:, controls.port]
        row, column = np.concatenate([row, node, node]), np.concatenate([column, node, far_node])
        changes = controls.changes_at(states[:, problem.layout.controls])
        entries = np.hstack([entries.repeat(len(states), axis=0), *np.moveaxis(changes, 2, 0)])
    # The row of a regulated node says that its voltage stays.
    is_kept, held = is_load[row], np.flatnonzero(~is_load)
    entries = np.hstack([entries[:, is_kept], np.ones((len(entries), len(held)))])
    first = size * np.arange(len(entries))[:, None]
    places = [(first + np.append(index[is_kept], held)).ravel() for index in (row, column)]
    matrix = sparse.csc_array((entries.ravel(), places), shape=(size * len(entries),) * 2)
    right = (voltage * ~is_load).reshape(-1, matrix.shape[0]).T
    return splu(matrix, "MMD_AT_PLUS_A").solve(right).T.reshape(voltage.shape)


def add_l_index(formulation: "Formulation") -> Term:
    """The voltages without load are variables, and each bus has |V - U|^2 <= L^2 |V|^2."""
    program, grid, voltage = formulation.program, formulation.grid, formulation.start_voltage
    (start,) = _no_load_voltage(formulation.problem, formulation.start_state[None], voltage[None])
    node, _ = load_buses(grid)
    size = np.abs(1 - start[node] / voltage[node]).max(initial=LEAST_L_INDEX)

    loaded, load = formulation.rectangular, np.flatnonzero(_is_load_node(grid))
    real, imag = loaded.real.copy(), loaded.imag.copy()
    real[load] = program.variables(start[load].real)
    imag[load] = program.variables(start[load].imag)
    links, ports = grid.admittance[load].tocoo(), np.unique(formulation.controls.ports)
    ports = ports[np.isin(grid.port_nodes[0, ports], load)]
    for turn in (1, -1j):
        rows = program.rows(len(load))
        program.add(rows[links.row], (turn * links.data).real, real[links.col])
        program.add(rows[links.row], -(turn * links.data).imag, imag[links.col])
        port_rows = rows[load.searchsorted(grid.port_nodes[0, ports])]
        formulation.controls.add_current(port_rows, turn, ports, real, imag)

    (index,) = program.variables(np.ones(1), low=0.0)
    (square,) = program.variables(np.ones(1))
    program.add(row := program.rows(1), -1.0, square)
    program.add(row, 1.0, index, index)
    vm_squared = program.variables(np.abs(voltage[node]) ** 2)
    program.add(rows := program.rows(len(node)), -1.0, vm_squared)
    loaded.add_products(rows, 1.0, node, node)
    program.add(rows := program.rows(len(node), -np.inf, 0.0), -1.0, vm_squared, square)
    for with_load, without in ((loaded.real[node], real[node]), (loaded.imag[node], imag[node])):
        program.add(rows, 1 / size**2, with_load, with_load)
        program.add(rows, -2 / size**2, with_load, without)
        program.add(rows, 1 / size**2, without, without)
    problem = formulation.problem
    is_alone = not np.delete(problem.weights, problem.quantities.place_of["l_index"]).any()
    if is_alone and grid.node_count >= DAMPED_NODES:
        _damp(formulation.program, np.append(loaded.real, loaded.imag))
    return Term(index, size)


def _damp(program: Program, variables: Ints) -> None:
    """Tikhonov's regularisation: a small price on the squared distance from the start.

    The L-index hardly depends on voltages far from the weakest bus, and a solver wanders in them.
    """
    start = program.variable_table().start[variables]
    (distance,) = program.variables(np.zeros(1), price=DAMPING * program.objective_weight)
    program.add(row := program.rows(1, start @ start, start @ start), 1.0, distance)
    program.add(row.repeat(len(start)), -1.0, variables, variables)
    program.add(row.repeat(len(start)), 2 * start, variables)


OF_VOLTAGES = {"voltage_deviation": voltage_deviation, "l_index": l_index}
