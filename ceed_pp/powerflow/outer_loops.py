"""runpp's two options that change the equations, as loops around whole load flows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.errors import option_error
from ceed_pp.network.grid import Grid
from ceed_pp.powerflow.iteration import CONVERGED, DIVERGED, Flows
from ceed_pp.powerflow.outages import OutageEffects, marks
from ceed_pp.powerflow.solver import FlowSolver
from ceed_pp.powerflow.specification import DEMAND_P, DEMAND_Q, HOLDS_Q, P, Q, VariationBuilder

MOST_SHARING_ROUNDS = 30


def slack_shares(grid: Grid) -> Floats:
    """Each regulator's share of a distributed slack."""
    weight = grid.regulators.slack_weight
    if grid.island.max() > 0:
        problem = "the net has several islands, which runpp does not allow either"
        raise option_error("distributed_slack", problem, "Solve each island as a net of its own")
    if not weight.sum() > 0:
        problem = "the slack weights do not add up to more than zero"
        raise option_error("distributed_slack", problem, "Set slack_weight on an ext_grid or gen")
    return weight / weight.sum()


@dataclass
class OuterLoops:
    """Solves rows with reactive limits, a distributed slack, or both.

    The loops steer through extra columns of values, behind the user's: the amount of slack, then
    for each regulator whether it is pinned, its pinned Q, and its pinned P.
    """

    solver: FlowSolver
    links: VariationBuilder
    given_columns: int
    enforce_q_lims: bool
    shares: Floats | None

    def __post_init__(self) -> None:
        grid, regulators = self.solver.grid, self.solver.grid.regulators
        self._amount = self.given_columns
        count = len(regulators.node)
        self._pinned, self._pinned_q, self._pinned_p = (
            self._amount + 1 + np.arange(3 * count).reshape(3, -1)
        )
        self.columns = self._amount + 1 + 3 * count
        if self.shares is not None:
            self.links.link(self._amount, P, regulators.slack_node, self.shares)
        if self.enforce_q_lims:
            self.links.link(self._pinned, HOLDS_Q, regulators.node, 1.0)
            self.links.link(self._pinned_q, Q, regulators.node, 1 / grid.base_mva)
            # runpp turns a pinned gen into negative load, which voltage-dependent loads then scale.
            self.links.link(self._pinned_q, DEMAND_Q, regulators.node, -1 / grid.base_mva)
            self.links.link(self._pinned_p, DEMAND_P, regulators.node, -1 / grid.base_mva)
        self._variation = self.links.build(self.solver.position)

    def solve(
        self, given: Floats, p_mw: Floats, flows: Flows, threads: int, outages: OutageEffects | None
    ) -> tuple[Floats, Floats]:
        """Returns the distributed amount in MW, and each regulator's Q in Mvar.

        `p_mw` is each regulator's specified P, of shape (rows, regulators).
        """
        grid, regulators = self.solver.grid, self.solver.grid.regulators
        values = np.zeros((len(given), self.columns))
        values[:, : self.given_columns] = given
        if self.shares is not None:
            values[:, self._amount] = -self._variation.total_p_pu(values)
        q_mvar = np.zeros(p_mw.shape)
        is_pinned = np.zeros(p_mw.shape, dtype=bool)
        rows = np.arange(len(given))
        warm = False
        is_out = marks(outages.regulator, p_mw.shape[1]) if outages else np.zeros_like(is_pinned)
        solve = partial(
            self.solver.solve,
            self._variation,
            values,
            flows,
            threads=threads,
            changes=outages.changes if outages else None,
        )
        while len(rows):
            self._solve_balanced(solve, values, flows, rows, warm)
            node_q_mvar = flows.supply[rows].imag[:, regulators.group] * grid.base_mva
            shared_mvar = regulators.shared_q_mvar(node_q_mvar, is_out[rows])
            q_mvar[rows] = np.where(is_pinned[rows], q_mvar[rows], shared_mvar)
            if not self.enforce_q_lims:
                break
            rows = self._pin(rows, q_mvar, p_mw, is_pinned, is_out, values)
            warm = True
        q_mvar[flows.status != CONVERGED] = np.nan
        return values[:, self._amount] * grid.base_mva, q_mvar

    def _pin(
        self,
        rows: Ints,
        q_mvar: Floats,
        p_mw: Floats,
        is_pinned: Flags,
        is_out: Flags,
        values: Floats,
    ) -> Ints:
        """Pin for good each node with a regulator outside its range. Returns the rows changed."""
        regulators = self.solver.grid.regulators
        allowed_mvar = np.clip(q_mvar[rows], regulators.min_q_mvar, regulators.max_q_mvar)
        excess_mvar = (q_mvar[rows] - allowed_mvar) * ~(regulators.is_slack | is_out[rows])
        # A slack's node stays regulated, and the slack takes over what the others cannot give.
        slacks = regulators.total_on_node(regulators.is_slack)
        for slack in np.flatnonzero(regulators.is_slack):
            beside = regulators.group == regulators.group[slack]
            q_mvar[rows, slack] += excess_mvar[:, beside].sum(axis=1) / slacks[slack]
        q_mvar[rows] -= excess_mvar

        row, regulator = np.nonzero((np.abs(excess_mvar) > 0) & (slacks == 0))
        switches = np.zeros((len(q_mvar), len(regulators.nodes)), dtype=bool)
        switches[rows[row], regulators.group[regulator]] = True
        is_pinned |= switches[:, regulators.group]
        values[:, self._pinned] = is_pinned & (regulators.first_on_node == np.arange(len(slacks)))
        values[:, self._pinned_q] = np.where(is_pinned, q_mvar, 0.0)
        values[:, self._pinned_p] = np.where(is_pinned, p_mw, 0.0)
        return np.unique(rows[row])

    def _solve_balanced(
        self,
        solve: Callable[[Ints, bool], None],
        values: Floats,
        flows: Flows,
        rows: Ints,
        warm: bool,
    ) -> None:
        """Solve. Secants find the amount of distributed slack that leaves the reference idle."""
        solver = self.solver
        solve(rows, warm)
        if self.shares is None:
            return
        slope = np.ones(len(rows))
        idle_pu = self._left_at_reference(values, flows, rows)
        for _ in range(MOST_SHARING_ROUNDS):
            unsettled = np.abs(idle_pu) > solver.setup.tolerance_pu
            rows, slope, idle_pu = rows[unsettled], slope[unsettled], idle_pu[unsettled]
            if not len(rows):
                return
            step = idle_pu / slope
            values[rows, self._amount] += step
            solve(rows, True)
            before = idle_pu
            idle_pu = self._left_at_reference(values, flows, rows)
            slope = np.clip((before - idle_pu) / step, 0.2, 5.0)
        flows.status[rows] = DIVERGED
        flows.voltage[rows] = flows.supply[rows] = flows.loss_pu[rows] = np.nan

    def _left_at_reference(self, values: Floats, flows: Flows, rows: Ints) -> Floats:
        grid = self.solver.grid
        node = self.solver.reference_nodes[0]
        left_pu = flows.supply[rows, np.searchsorted(grid.regulators.nodes, node)].real
        by_current, by_impedance = grid.load_shares[node, :2]
        if by_current or by_impedance:
            specifications = self._variation.specifications(values[rows])
            demand = specifications[:, DEMAND_P, self.solver.position[node]]
            vm = np.abs(flows.voltage[rows, node])
            left_pu = left_pu + demand * (by_current * (vm - 1) + by_impedance * (vm**2 - 1))
        return left_pu
