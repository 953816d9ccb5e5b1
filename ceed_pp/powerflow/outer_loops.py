"""runpp's two options that change the equations, as loops around whole load flows.

The kernel solves each lane with its own PV and PQ nodes. Between its passes, these loops switch
the nodes that have left their reactive range, and share out what the references supply.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.errors import option_error
from ceed_pp.network.grid import Grid
from ceed_pp.powerflow.changes import NetworkChanges
from ceed_pp.powerflow.iteration import CONVERGED, DIVERGED, Flows
from ceed_pp.powerflow.solver import FlowSolver
from ceed_pp.powerflow.specification import DEMAND_P, DEMAND_Q, HOLDS_Q, Q, VariationBuilder

MOST_SHARING_ROUNDS = 30
NOISE = 100  # of a load flow's balance, in units of the tolerance at one node
SLOPE_RANGE = (0.2, 5.0)  # of a secant; the true slope is one less the marginal loss


def slack_shares(grid: Grid) -> Floats:
    """Each regulator's share of runpp's distributed slack."""
    weight = grid.regulators.slack_weight
    if grid.island.max() > 0:
        problem = "the net has several islands, which runpp does not allow either"
        raise option_error("distributed_slack", problem, "Solve each island as a net of its own")
    if not weight.sum() > 0:
        problem = "the slack weights do not add up to more than zero"
        raise option_error("distributed_slack", problem, "Set slack_weight on an ext_grid or gen")
    return weight / weight.sum()


class Sharing(NamedTuple):
    """The powers that take up what the references of their island would otherwise supply."""

    column: Ints  # (sharers,): of the values, in MW
    island: Ints
    room_mw: Floats  # (sharers, 2): how far each may move down, as a negative number, and up
    weight: Floats  # (rows, sharers)

    def moves_mw(self, amount_mw: Floats, rows: Ints) -> Floats:
        """By row and sharer, for amounts by row and island."""
        moves_mw = np.zeros((len(rows), len(self.column)))
        for island in np.unique(self.island).tolist():
            here = self.island == island
            weight = self.weight[rows][:, here]
            moves_mw[:, here] = share_out(amount_mw[:, island], weight, self.room_mw[here])
        return moves_mw


def share_out(amount_mw: Floats, weight: Floats, room_mw: Floats) -> Floats:
    """Each moves by its weight times a common level, as far as its room allows.

    The level that places the whole amount is unique, so no order of the units plays a part.
    """
    most_mw = np.where(amount_mw[:, None] > 0, room_mw[:, 1], room_mw[:, 0])
    moves_mw, is_full = np.zeros(weight.shape), np.zeros(weight.shape, dtype=bool)
    rows = np.arange(len(weight))
    while len(rows):
        full, most = is_full[rows], most_mw[rows]
        left_mw = amount_mw[rows] - np.where(full, most, 0.0).sum(axis=1)
        total = np.where(full, 0.0, weight[rows]).sum(axis=1)
        level = np.divide(left_mw, total, out=np.zeros(len(rows)), where=total > 0)
        moves_mw[rows] = moves = np.where(full, most, weight[rows] * level[:, None])
        is_beyond = np.abs(moves) > np.abs(most)
        is_full[rows] |= is_beyond
        rows = rows[is_beyond.any(axis=1)]
    return moves_mw


class Settled(NamedTuple):
    """What the loops have found besides the flows, by row."""

    values: Floats  # as they were given, with the sharers' moves added
    amount_mw: Floats  # (rows, islands): what was to be shared
    q_mvar: Floats  # (rows, regulators)
    is_limited: Flags  # (rows, regulators): it holds a Q, and not its voltage


class OuterLoops:
    """Solves rows with reactive limits, a distributed slack, or both.

    With `Sharing`, the references' P must be part of the specification. The reactive limits steer
    through extra columns behind the given ones: whether each regulator is pinned, its Q, and its P.
    """

    def __init__(
        self, solver: FlowSolver, links: VariationBuilder, given_columns: int, island: Ints
    ) -> None:
        """Each `island`, which is given by node, shares its own change."""
        grid, regulators = solver.grid, solver.grid.regulators
        count = len(regulators.node)
        self.solver, self.columns = solver, given_columns + 3 * count
        self._pinned, self._pinned_q, self._pinned_p = (
            slice(first, first + count) for first in range(given_columns, self.columns, count)
        )
        column = np.arange(self.columns)
        links.link(column[self._pinned], HOLDS_Q, regulators.node, 1.0)
        links.link(column[self._pinned_q], Q, regulators.node, 1 / grid.base_mva)
        if grid.load_shares.any():  # runpp turns a pinned gen into negative load, which they scale
            links.link(column[self._pinned_q], DEMAND_Q, regulators.node, -1 / grid.base_mva)
            links.link(column[self._pinned_p], DEMAND_P, regulators.node, -1 / grid.base_mva)
        self._variation = links.build(solver.position)
        self._island, self._islands = island, np.eye(island.max() + 1)

    def solve(
        self,
        given: Floats,
        p_mw: Floats,
        flows: Flows,
        threads: int,
        changes: NetworkChanges | None,
        is_out: Flags,
        q_range_mvar: Floats | None,
        sharing: Sharing | None,
        first_amount_mw: Floats | None = None,
    ) -> Settled:
        """Each row starts from its voltages in `flows`, unless they are NaN.

        Args:
            p_mw: shape (rows, regulators), their specified P.
            is_out: likewise, those that an outage takes out.
            q_range_mvar: shape (regulators, 2), or None if they hold their voltage at any Q.
            first_amount_mw: by row and island, a guess of what is to be shared. By default it is
                what the specification lacks if there are no losses.
        """
        grid, regulators = self.solver.grid, self.solver.grid.regulators
        values = np.zeros((len(given), self.columns))
        values[:, : given.shape[1]] = given
        if first_amount_mw is None:
            first_amount_mw = -self._variation.total_p_pu(values)[:, None] * grid.base_mva
        amount_mw, slope = first_amount_mw.copy(), np.ones(first_amount_mw.shape)
        q_mvar, is_limited = np.zeros(p_mw.shape), np.zeros(p_mw.shape, dtype=bool)
        # Spread over many units, a last small amount would stay within each node's tolerance.
        solver = self.solver.always_stepping() if sharing else self.solver
        solve = partial(
            solver.solve,
            self._variation,
            values,
            flows,
            warm=True,
            threads=threads,
            changes=changes,
        )
        rows = np.arange(len(given))
        while len(rows):
            if sharing:
                left_mw = partial(self._left_mw, solve, sharing, given, values, flows)
                self._balance(left_mw, amount_mw, slope, flows, rows)
            else:
                solve(rows)
            node_q_mvar = flows.supply[rows].imag[:, regulators.group] * grid.base_mva
            shared_mvar = regulators.shared_q_mvar(node_q_mvar, is_out[rows])
            is_pinned = is_limited[rows] & ~regulators.shares_slack_node
            q_mvar[rows] = np.where(is_pinned, q_mvar[rows], shared_mvar)
            if q_range_mvar is None:
                break
            rows = self._limit(rows, q_range_mvar, is_out, q_mvar, is_limited)
            is_pinned = is_limited[rows] & ~regulators.shares_slack_node
            values[rows, self._pinned] = is_pinned & regulators.is_first_on_node
            values[rows, self._pinned_q] = q_mvar[rows] * is_pinned
            values[rows, self._pinned_p] = p_mw[rows] * is_pinned
        q_mvar[flows.status != CONVERGED] = np.nan
        return Settled(values[:, : given.shape[1]], amount_mw, q_mvar, is_limited)

    def _limit(
        self, rows: Ints, range_mvar: Floats, is_out: Flags, q_mvar: Floats, is_limited: Flags
    ) -> Ints:
        """Pin for good each node with a regulator outside its range. Returns the rows changed."""
        regulators = self.solver.grid.regulators
        found_mvar, is_beside = q_mvar[rows], regulators.shares_slack_node
        is_exempt = regulators.is_slack | is_out[rows]
        allowed_mvar = np.where(is_exempt, found_mvar, found_mvar.clip(*range_mvar.T))
        excess_mvar = found_mvar - allowed_mvar
        is_beyond = np.abs(excess_mvar) > 0
        # A slack's node stays regulated, and the slack takes over what the others cannot give.
        for slack in np.flatnonzero(regulators.is_slack & (regulators.group_size > 1)):
            on_node = regulators.group == regulators.group[slack]
            slacks = regulators.is_slack[on_node].sum()
            allowed_mvar[:, slack] += excess_mvar[:, on_node].sum(axis=1) / slacks
        q_mvar[rows] = allowed_mvar

        row, regulator = np.nonzero(is_beyond & ~is_beside)
        switches = np.zeros((len(rows), len(regulators.nodes)), dtype=bool)
        switches[row, regulators.group[regulator]] = True
        was_limited = is_limited[rows] | switches[:, regulators.group]
        is_limited[rows] = np.where(is_beside, is_beyond, was_limited)
        return rows[switches.any(axis=1)]

    def _balance(
        self,
        left_mw: Callable[[Floats, Ints], Floats],
        amount_mw: Floats,
        slope: Floats,
        flows: Flows,
        rows: Ints,
    ) -> None:
        """Secants find the amounts that leave nothing more to the references."""
        tolerance_mw = self.solver.setup.tolerance_pu * self.solver.grid.base_mva
        left = left_mw(amount_mw, rows)
        for _ in range(MOST_SHARING_ROUNDS):
            is_unsettled = (np.abs(left) > tolerance_mw).any(axis=1)
            rows, before = rows[is_unsettled], left[is_unsettled]
            if not len(rows):
                return
            step = before / slope[rows]
            amount_mw[rows] += step
            left = left_mw(amount_mw, rows)
            is_telling = np.abs(step) > NOISE * tolerance_mw
            secant = np.divide(before - left, step, out=slope[rows], where=is_telling)
            slope[rows] = secant.clip(*SLOPE_RANGE)
        rows = rows[(np.abs(left) > NOISE * tolerance_mw).any(axis=1)]
        flows.status[rows] = DIVERGED
        flows.voltage[rows] = flows.supply[rows] = flows.loss_pu[rows] = np.nan

    def _left_mw(
        self,
        solve: Callable[[Ints], None],
        sharing: Sharing,
        given: Floats,
        values: Floats,
        flows: Flows,
        amount_mw: Floats,
        rows: Ints,
    ) -> Floats:
        """By row and island, what a load flow shows to be missing from these amounts."""
        solver, grid, nodes = self.solver, self.solver.grid, self.solver.reference_nodes
        moves_mw, cells = sharing.moves_mw(amount_mw[rows], rows), np.ix_(rows, sharing.column)
        values[cells] = given[cells] + moves_mw
        solve(rows)
        supply_pu = flows.supply[np.ix_(rows, grid.regulators.nodes.searchsorted(nodes))].real
        if (shares := grid.load_shares[nodes, :2]).any():
            specifications = self._variation.specifications(values[rows])
            demand = specifications[:, DEMAND_P, solver.position[nodes]]
            vm = np.abs(flows.voltage[np.ix_(rows, nodes)])
            supply_pu += demand * (shares[:, 0] * (vm - 1) + shares[:, 1] * (vm**2 - 1))
        supply_mw = supply_pu @ self._islands[self._island[nodes]] * grid.base_mva
        # What no sharer has room for stays with the references.
        return supply_mw + moves_mw @ self._islands[sharing.island] - amount_mw[rows]
