"""Runs the kernel on a grid: the shared start, threads, and second tries for rows that fail."""

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints, rows_of
from ceed_pp.common.kernels import LANES, Repeated
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.powerflow import iteration
from ceed_pp.powerflow.changes import NetworkChanges, Varied, targets_of
from ceed_pp.powerflow.iteration import CONVERGED, WEAK_PIVOT, Flows, Setup
from ceed_pp.powerflow.pattern import Factors, Workspace, analyse
from ceed_pp.powerflow.restart import DcFlow, solve_with_pivoting
from ceed_pp.powerflow.sensitivities import FlowJacobian
from ceed_pp.powerflow.specification import (
    HOLDS_Q,
    P,
    Q,
    Variation,
    VariationBuilder,
    stored_specification,
)

TOLERANCE_PU = 1e-9  # a tenth of runpp's, so that voltages too are right to 1e-8
MAX_ITERATIONS = 15
SHARES_PER_THREAD = 16  # so that a slow core or a slow row holds nobody up
LEAST_NODE_ROWS_PER_SHARE = 10_000  # below this, handing it to a thread costs more than it saves
RETRY_NODE_ROWS = 200_000  # bounds the memory of second tries


class FlowSolver:
    """The load flow of a grid in which the `is_reference` regulators fix their angle."""

    def __init__(
        self,
        grid: Grid,
        is_reference: Flags,
        tolerance_pu: float | None = None,
        max_iterations: int = MAX_ITERATIONS,
    ) -> None:
        regulators = grid.regulators
        self.grid, self.is_reference = grid, is_reference
        self.reference_nodes, first = np.unique(regulators.node[is_reference], return_index=True)
        self.reference_rad = regulators.va_rad[is_reference][first]
        self.specification = stored_specification(grid, ~is_reference)
        self.dc_flow = DcFlow(grid, self.reference_nodes, self.reference_rad)
        self.pattern = analyse(grid.admittance, self.reference_nodes, regulators.nodes)
        node = self.pattern.nodes["node"]
        self.position = np.argsort(node)
        rounding_pu = 4 * np.finfo(float).eps * np.abs(grid.admittance.data).max(initial=0.0)
        self.setup = Setup(
            load_shares=grid.load_shares[node] if grid.load_shares.any() else np.zeros((0, 4)),
            regulated=self.position[regulators.nodes].astype(np.uint32),
            voltage=np.zeros((grid.node_count, 2)),
            current=np.zeros((grid.node_count, 2)),
            factors=Factors.of(self.pattern),
            tolerance_pu=float(tolerance_pu or max(TOLERANCE_PU, rounding_pu)),
            min_iterations=0,
            max_iterations=int(max_iterations),
        )
        self._solve_rows = Repeated(iteration.solve_rows, self.pattern, self.setup)
        self._idle_workspaces: list[Workspace] = []
        self._jacobians: list[FlowJacobian] = []
        self._solve_base()

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes its own workspaces, which pickling would misalign."""
        return {**vars(self), "_idle_workspaces": []}

    def with_demand_of(self, grid: Grid) -> "FlowSolver":
        """A solver for the same network under other loads, with this one's analysis and start."""
        solver = copy.copy(self)
        solver.grid = grid
        solver.specification = stored_specification(grid, ~self.is_reference)
        return solver

    def always_stepping(self) -> "FlowSolver":
        """One that takes a step even from a start within the tolerance."""
        solver = copy.copy(self)
        solver.setup = self.setup._replace(min_iterations=1)
        solver._solve_rows = Repeated(iteration.solve_rows, self.pattern, solver.setup)
        return solver

    def new_flows(self, rows: int) -> Flows:
        nodes, regulated = self.grid.node_count, len(self.setup.regulated)
        # The allocator keeps one large block for the next batch, but returns several smaller ones.
        phasors = np.empty(rows * (nodes + regulated), dtype=np.complex128)
        return Flows(
            voltage=phasors[: rows * nodes].reshape(rows, nodes),
            supply=phasors[rows * nodes :].reshape(rows, regulated),
            loss_pu=np.empty(rows),
            first_mismatch_pu=np.empty(rows),
            iterations=np.zeros(rows, dtype=np.int64),
            status=np.zeros(rows, dtype=np.int64),
        )

    def solve(
        self,
        variation: Variation,
        values: Floats,
        flows: Flows,
        rows: Ints,
        warm: bool = False,
        threads: int = 1,
        changes: NetworkChanges | None = None,
    ) -> None:
        """Solve the listed rows into `flows`; if `warm`, from the voltages that it holds."""
        start = iteration.FROM_OWN if warm else self._cold_start(variation)

        def solve_share(share: Ints) -> int:
            return self._run(variation, values, share, start, flows, changes)

        if threads > 1 and len(shares := self._shares(rows, threads)) > 1:
            with ThreadPoolExecutor(threads) as pool:
                failed = sum(pool.map(solve_share, shares))
        else:
            failed = solve_share(rows)
        if failed:
            pieces = min(1 + failed * self.grid.node_count // RETRY_NODE_ROWS, failed)
            for piece in np.array_split(rows[flows.status[rows] != CONVERGED], pieces):
                self._solve_from_dc_flow(variation, values, flows, piece, changes)

    @property
    def jacobian(self) -> FlowJacobian:
        """It is set up when first needed, and then serves all copies of this solver."""
        if not self._jacobians:
            self._jacobians.append(FlowJacobian(self.grid, self.position))
        return self._jacobians[0]

    def base_regulator_powers(self) -> tuple[Floats, Floats]:
        """Each regulator's (P in MW, Q in Mvar) at the stored operating point."""
        regulators = self.grid.regulators
        supply_mva = self._base_supply[regulators.group] * self.grid.base_mva
        specified_mw = regulators.p_mw * ~self.is_reference
        p_mw = specified_mw + supply_mva.real * regulators.equal_shares(self.is_reference)
        return p_mw, regulators.shared_q_mvar(supply_mva.imag)

    def no_load_voltage(self) -> Complexes:
        """The start voltages for no injections at all: angles come from phase shifts alone."""
        idle = self.specification.copy()
        idle[P] = self.grid.shunt_conductance
        return self.dc_flow.voltages(idle[None])[0]

    def _shares(self, rows: Ints, threads: int) -> list[Ints]:
        """Whole groups. The shares get ever smaller, so that all threads end together."""
        worthwhile = len(rows) * self.grid.node_count // LEAST_NODE_ROWS_PER_SHARE
        if worthwhile < 2:
            return [rows]
        count = min(SHARES_PER_THREAD * threads, 2 * worthwhile)  # the first is twice the mean
        done = 1 - np.linspace(1, 0, count + 1)[1:-1] ** 2
        cuts = np.unique((done * len(rows)).astype(np.int64) // LANES) * LANES
        return np.split(rows, cuts[cuts > 0])

    def _run(
        self,
        variation: Variation,
        values: Floats,
        rows: Ints,
        start: int,
        flows: Flows,
        changes: NetworkChanges | None = None,
    ) -> int:
        try:
            work = self._idle_workspaces.pop()
        except IndexError:
            work = Workspace.of(self.pattern, iteration.NOTES)
        arguments = variation, values, rows, start, work, flows
        if changes:
            varied = Varied.of(changes, self.pattern, self._targets, self.position)
            failed = iteration.solve_varied_rows(self.pattern, self.setup, *arguments, varied)
        elif len(values) * self.grid.node_count < LEAST_NODE_ROWS_PER_SHARE:
            failed = self._solve_rows(*arguments)
        else:  # `Repeated` would keep the large arrays alive
            failed = iteration.solve_rows(self.pattern, self.setup, *arguments)
        self._idle_workspaces.append(work)
        return failed

    @cached_property
    def _targets(self) -> Ints:
        return targets_of(self.grid, self.pattern, self.position)

    def _cold_start(self, variation: Variation) -> int:
        if not self._has_base_factors:
            return iteration.FROM_BASE
        return (
            iteration.WITH_BASE_FACTORS
            if variation.moves_set_points
            else iteration.WITH_BASE_CURRENTS
        )

    def _solve_from_dc_flow(
        self,
        variation: Variation,
        values: Floats,
        flows: Flows,
        rows: Ints,
        changes: NetworkChanges | None = None,
    ) -> None:
        """Then pivot, where a fixed pivot was too weak in this try or the one before."""
        specifications = variation.specifications(values[rows])[:, :, self.position]
        flows.voltage[rows] = starts = self.dc_flow.voltages(
            specifications, changes and rows_of(changes, rows)
        )
        was_weak = flows.status[rows] == WEAK_PIVOT
        self._run(variation, values, rows, iteration.FROM_OWN, flows, changes)
        status = flows.status[rows]
        for which in np.flatnonzero((status == WEAK_PIVOT) | (was_weak & (status != CONVERGED))):
            row, specification = rows[which], specifications[which]
            grid, is_live = self.grid, np.ones(self.grid.node_count, dtype=bool)
            if changes:
                grid = grid.with_changes(
                    changes.port[row], changes.y_self[row], changes.y_mutual[row]
                )
                is_live = ~np.isin(np.arange(len(is_live)), changes.dead[row])
                specification[HOLDS_Q, np.setdiff1d(changes.released[row], NO_NODE)] = 1.0
            specification[HOLDS_Q] *= is_live
            held = np.append(self.reference_nodes, np.flatnonzero(~is_live))
            if solved := solve_with_pivoting(grid, self.setup, specification, held, starts[which]):
                voltage, flows.iterations[row] = solved
                power = voltage * np.conj(grid.admittance @ voltage) * is_live
                supply = (power - specification[P] - 1j * specification[Q]) * is_live
                flows.voltage[row] = voltage
                flows.supply[row] = supply[self.grid.regulators.nodes]
                flows.loss_pu[row] = power.real.sum()
                flows.status[row] = CONVERGED

    def _solve_base(self) -> None:
        """Make the stored operating point the shared start, and factorise its Jacobian."""
        stored = VariationBuilder(self.grid, self.specification).build(self.position)
        values = np.zeros((1, 0))
        row = np.zeros(1, dtype=np.int64)
        flows = self.new_flows(1)
        self._solve_from_dc_flow(stored, values, flows, row)
        self.base_converged = bool(flows.status[0] == CONVERGED)
        self.base_voltage = flows.voltage[0] if self.base_converged else self.no_load_voltage()
        self._base_supply = flows.supply[0]
        self.base_loss_mw = self.grid.island_losses_mw(self.base_voltage)  # by island

        self.setup.voltage.view(np.complex128)[self.position, 0] = self.base_voltage
        self._run(stored, values, row, iteration.KEEP_FACTORS, self.new_flows(1))
        (work,) = self._idle_workspaces
        self.setup.factors.upper[:] = work.upper[:, :, 0]
        self._has_base_factors = bool(
            work.notes[iteration.WEAKNESS, 0] < iteration.WEAKEST_SOUND_PIVOT
        )
