"""The products W_ij = V_i conj(V_j) as variables, in which the AC equations are linear.

True products form a positive semidefinite matrix of rank one. The cone relaxation asks only that
each branch's 2 by 2 block is semidefinite. The semidefinite relaxation asks it of the whole matrix,
which for a chordal pattern is the same as asking it of each clique's block.
"""

from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ceed_pp.common.arrays import Complexes, Floats, Ints, sum_by
from ceed_pp.powerflow.pattern import order_and_fill
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import Program

LEAST_DIFFERENCE_PU = 0.1  # that is expected between the voltages of nodes without a branch


def held_pairs(problem: DispatchProblem) -> tuple[Ints, Ints, Floats]:
    """(first, other, the angle between them) for the reference nodes of each island."""
    assert problem.flow_solver
    nodes, angle_rad = problem.flow_solver.reference_nodes, problem.flow_solver.reference_rad
    islands = problem.system.grid.island[nodes]
    _, firsts, island = np.unique(islands, return_index=True, return_inverse=True)
    other = np.setdiff1d(np.arange(len(nodes)), firsts)
    first = firsts[island[other]]
    return nodes[first], nodes[other], angle_rad[first] - angle_rad[other]


def cliques_of(problem: DispatchProblem) -> list[Ints]:
    """The maximal cliques of three nodes or more, once elimination has made the grid chordal."""
    grid = problem.system.grid
    first, other, _ = held_pairs(problem)
    links = grid.admittance
    if len(first):  # a held angle ties two nodes as a branch does
        ties = sparse.csr_array((np.ones(len(first)), (first, other)), shape=links.shape)
        links = abs(links) + ties + ties.T
    row, column = links.sorted_indices().tocoo().coords
    order, earlier, later = order_and_fill(grid.node_count, row, column)
    size = np.bincount(earlier, minlength=grid.node_count)
    neighbours = np.split(later, np.cumsum(size)[:-1])
    is_maximal = size > 1
    for node, adjacent in enumerate(neighbours):
        if len(adjacent) and size[adjacent.min()] == size[node] - 1:
            is_maximal[adjacent.min()] = False
    return [order[np.append(node, neighbours[node])] for node in np.flatnonzero(is_maximal)]


class LiftedVoltages:
    """Variables for each node, and for each pair that a branch, a held angle or a clique joins.

    Across a short line W_ii, W_jj and W_ij are nearly equal, and a solver loses their differences.
    So a pair's variables are `drop` = y^2 |V_i - V_j|^2 and `turn` = y Im W_ij. Any y gives the
    same relaxation; the pair's admittance, or less if it carries much current, keeps both near 1.
    """

    def __init__(
        self, program: Program, problem: DispatchProblem, start: Complexes, cliques: list[Ints]
    ) -> None:
        grid, ends = problem.system.grid, problem.system.grid.ends
        self._program, self._nodes, self._cliques = program, grid.node_count, cliques
        rising = ends.node < ends.far_node
        keys = self._key(ends.node, ends.far_node)[rising]
        within = [pair for clique in cliques for pair in combinations(clique.tolist(), 2)]
        self._in_cliques = self._key(*np.array(within, dtype=np.int64).reshape(-1, 2).T)
        held = held_pairs(problem)
        self._pairs = np.unique(np.concatenate([keys, self._in_cliques, self._key(*held[:2])]))
        self._ends = first, second = np.divmod(self._pairs, self._nodes)
        pair = np.searchsorted(self._pairs, keys)
        admittance = sum_by(pair, np.abs(ends.mutual_admittance[rising]), len(self._pairs))
        admittance[admittance == 0] = 1 / LEAST_DIFFERENCE_PU
        self._scale = 1 / np.maximum(1 / admittance, np.abs(start[first] - start[second]))
        self._square = program.variables(np.ones(self._nodes), low=0.0)
        self._drop, self._turn = (program.variables(np.zeros(len(self._pairs))) for _ in range(2))
        self.variables = np.concatenate([self._square, self._drop, self._turn])
        self._hold_angles(problem, *held)

    def _hold_angles(
        self, problem: DispatchProblem, first: Ints, other: Ints, across_rad: Floats
    ) -> None:
        """Turned by the held angle, W is real, and is the product of the two magnitudes."""
        least_pu, turn = np.zeros(self._nodes), np.exp(-1j * across_rad)
        least_pu[problem.system.grid.regulators.nodes] = problem.set_point_range_pu[:, 0]
        self.add_products(self._program.rows(len(first)), -1j * turn, first, other)
        rows = self._program.rows(len(first), least_pu[first] * least_pu[other], np.inf)
        self.add_products(rows, turn, first, other)

    def _key(self, node: Ints, other: Ints) -> Ints:
        return np.minimum(node, other) * self._nodes + np.maximum(node, other)

    def add_products(self, rows: Ints, factor: ArrayLike, node: Ints, other: Ints) -> None:
        add = self._program.add
        factors = np.broadcast_to(factor, rows.shape)
        add(rows, factors.real / 2, self._square[node])
        add(rows, factors.real / 2, self._square[other])
        rows, factors, node, other = (part[node != other] for part in (rows, factors, node, other))
        pair = np.searchsorted(self._pairs, self._key(node, other))
        scale = self._scale[pair]
        add(rows, -factors.real / (2 * scale**2), self._drop[pair])
        add(rows, -factors.imag * np.sign(other - node) / scale, self._turn[pair])

    def add_cones(self) -> Ints:
        """For each pair outside the cliques, four rows: the first is at least the others' norm.

        With `mean` for |V_i + V_j|^2 / 4 they are: mean + drop, mean - drop, y (W_ii - W_jj), and
        twice the turn.
        """
        is_outside = ~np.isin(self._pairs, self._in_cliques)
        add, scale = self._program.add, self._scale[is_outside]
        first, second = (self._square[node[is_outside]] for node in self._ends)
        rows = self._program.rows(4 * len(first), -np.inf, np.inf).reshape(-1, 4)
        for part, sign in ((0, 1.0), (1, -1.0)):
            add(rows[:, part], 0.5, first)
            add(rows[:, part], 0.5, second)
            add(rows[:, part], sign - 0.25 / scale**2, self._drop[is_outside])
        add(rows[:, 2], scale, first)
        add(rows[:, 2], -scale, second)
        add(rows[:, 3], 2.0, self._turn[is_outside])
        return rows

    def add_blocks(self) -> list[Ints]:
        """For each clique, the rows of a real semidefinite matrix, in Clarabel's order.

        It is [[Re M, -Im M], [Im M, Re M]], where M holds the products of the first node's voltage
        and of the others' scaled differences from it.
        """
        blocks = []
        for clique in self._cliques:
            size = len(clique)
            scale = self._scale[np.searchsorted(self._pairs, self._key(clique[0], clique[1:]))]
            of_node, of_first = np.append(1.0, scale), np.append(0.0, -scale)
            column, row = np.tril_indices(2 * size)
            factor = np.where((row < size) & (column >= size), 1j, 1.0)
            factor *= np.where(row == column, 1.0, np.sqrt(2))
            left, right, first = row % size, column % size, np.zeros_like(row)
            blocks.append(rows := self._program.rows(len(row), -np.inf, np.inf))
            for left_share, node in ((of_node, left), (of_first, first)):
                for right_share, other in ((of_node, right), (of_first, first)):
                    share = left_share[left] * right_share[right]
                    self.add_products(rows, factor * share, clique[node], clique[other])
        return blocks

    def least_per_square(self, price: Floats) -> float:
        """The least of `price @ x` over true voltages whose squared magnitudes add up to 1."""
        drop, turn = price[self._drop] * self._scale**2, price[self._turn] * self._scale
        first, second = self._ends
        form = np.diag(price[self._square] + 0j)
        form[np.diag_indices(self._nodes)] += sum_by(first, drop, self._nodes)
        form[np.diag_indices(self._nodes)] += sum_by(second, drop, self._nodes)
        form[second, first] = -drop - 0.5j * turn
        values = np.linalg.eigvalsh(form)
        return float(values[0] - self._nodes * np.finfo(float).eps * np.abs(values).max())

    def nearest_voltages(self, x: Floats, references: Ints, reference_rad: Floats) -> Complexes:
        """With the relaxed magnitudes, and the relaxed angle differences along a spanning tree."""
        first, second = self._ends
        square = x[self._square].clip(min=0)
        real = (square[first] + square[second] - x[self._drop] / self._scale**2) / 2
        across_rad = np.arctan2(x[self._turn] / self._scale, real)
        graph = sparse.csr_array((self._scale, self._ends), shape=(self._nodes,) * 2)
        angle_rad = np.zeros(self._nodes)
        angle_rad[references] = reference_rad
        for reference in references:
            order, parent = breadth_first_order(graph, reference, directed=False)
            nodes = order[1:].astype(np.int64)
            pair = np.searchsorted(self._pairs, self._key(nodes, parent[nodes]))
            steps_rad = across_rad[pair] * np.sign(parent[nodes] - nodes)
            for node, step_rad in zip(nodes, steps_rad, strict=True):
                angle_rad[node] = angle_rad[parent[node]] + step_rad
        return np.sqrt(square) * np.exp(1j * angle_rad)
