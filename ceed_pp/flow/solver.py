"""Runs the kernel on a grid: start values, threads, and second tries for rows that fail."""

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.arrays import Complexes, Flags, Floats, Ints, sum_by
from ceed_pp.flow import rows as kernel
from ceed_pp.flow.lanes import LANES, lane_array
from ceed_pp.flow.newton import Workspace
from ceed_pp.flow.pattern import analyse
from ceed_pp.flow.pivoting import solve_with_pivoting
from ceed_pp.flow.rows import CONVERGED, WEAK_PIVOT, Flows, Setup
from ceed_pp.flow.schedule import FIELDS, VM, P, Q, Variation, VariationBuilder, stored_schedule
from ceed_pp.model.grid import Grid

TOLERANCE_PU = 1e-9  # a tenth of runpp's, so that voltages too are right to 1e-8
MAX_ITERATIONS = 15
SHARES_PER_THREAD = 6
LEAST_NODE_ROWS_PER_SHARE = 10_000  # below this, starting a thread costs more than it saves
RETRY_NODE_ROWS = 200_000  # bounds the memory of second tries


class FlowSolver:
    """The load flow of a grid in which the `is_reference` regulators fix their angle."""

    def __init__(
        self,
        grid: Grid,
        is_reference: Flags,
        tolerance_pu: float | None = None,
        max_iterations: int = MAX_ITERATIONS,
        min_iterations: int = 0,
    ) -> None:
        self.grid, self.is_reference = grid, is_reference
        self.reference_nodes, first = np.unique(
            grid.regulators.node[is_reference], return_index=True
        )
        self.reference_rad = grid.regulators.va_rad[is_reference][first]
        self.pattern = analyse(grid.admittance, self.reference_nodes)
        self.position = np.argsort(self.pattern.node)
        self._free_nodes = self.pattern.node[: len(self.pattern.diagonal)].astype(np.int64)
        self.schedule = stored_schedule(grid, ~is_reference)
        rounding_pu = 4 * np.finfo(float).eps * np.abs(grid.admittance.data).max(initial=0.0)
        self.setup = Setup(
            load_shares=grid.load_shares[
                self.pattern.node if grid.load_shares.any() else slice(0)
            ].copy(),
            regulated=self.position[grid.regulators.nodes].astype(np.uint32),
            voltage=np.zeros((grid.node_count, 2)),
            power=np.zeros((grid.node_count, 2)),
            lower=np.zeros((len(self.pattern.column), 4)),
            upper=np.zeros((len(self.pattern.upper_column), 4)),
            tolerance_pu=float(tolerance_pu or max(TOLERANCE_PU, rounding_pu)),
            min_iterations=min_iterations,
            max_iterations=int(max_iterations),
        )
        self._solve_base()

    def with_demand_of(self, grid: Grid) -> "FlowSolver":
        """A solver for the same network under other loads, with this one's analysis and start."""
        solver = copy.copy(self)
        solver.grid, solver.schedule = grid, stored_schedule(grid, ~self.is_reference)
        return solver

    def new_workspace(self) -> Workspace:
        nodes = self.grid.node_count
        return Workspace(
            schedule=lane_array(FIELDS * nodes),
            voltage=lane_array(nodes, 2),
            power=lane_array(nodes, 2),
            step=lane_array(nodes, 2),
            row=lane_array(int(np.diff(self.pattern.row_start).max(initial=0)), 4),
            upper=lane_array(len(self.pattern.upper_column), 4),
            notes=lane_array(5),
        )

    def new_flows(self, rows: int) -> Flows:
        return Flows(
            voltage=np.empty((rows, self.grid.node_count), dtype=np.complex128),
            supply=np.empty((rows, len(self.setup.regulated)), dtype=np.complex128),
            loss_pu=np.empty(rows),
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
        work: Workspace | None = None,
    ) -> None:
        """Solve the listed rows into `flows`; if `warm`, from the voltages that it holds."""
        start = kernel.FROM_OWN if warm else self._cold_start(variation)

        def solve_share(share: Ints, work: Workspace | None = None) -> int:
            work = work or self.new_workspace()
            return kernel.solve_rows(
                self.pattern, self.setup, variation, values, share, start, work, flows
            )

        # More shares than threads, so that a slow core or a slow row holds nobody up.
        shares = min(
            SHARES_PER_THREAD * threads,
            len(rows) * self.grid.node_count // LEAST_NODE_ROWS_PER_SHARE,
            len(rows) // LANES,
        )
        if threads > 1 and shares > 1:
            cuts = np.linspace(0, len(rows) // LANES, shares + 1)[1:-1].astype(int) * LANES
            with ThreadPoolExecutor(threads) as pool:
                failed = sum(pool.map(solve_share, np.split(rows, cuts)))
        else:
            failed = solve_share(rows, work)
        if failed:
            failed_rows = rows[flows.status[rows] != CONVERGED]
            pieces = 1 + failed * self.grid.node_count // RETRY_NODE_ROWS
            for piece in np.array_split(failed_rows, min(pieces, failed)):
                self._retry(variation, values, flows, piece)

    @cached_property
    def base_loss_mw(self) -> Floats:
        """Each island's loss at the stored operating point, or at rest if that diverges."""
        power = self.base_voltage * np.conj(self.grid.admittance @ self.base_voltage)
        return sum_by(self.grid.island, power.real, 1) * self.grid.base_mva

    def base_regulator_powers(self) -> tuple[Floats, Floats]:
        """Each regulator's (P in MW, Q in Mvar) at the stored operating point."""
        regulators = self.grid.regulators
        supply_mva = self._base_supply[regulators.group] * self.grid.base_mva
        scheduled_mw = regulators.p_mw * ~self.is_reference
        offset_mvar, share = regulators.reactive_sharing
        p_mw = scheduled_mw + supply_mva.real * regulators.equal_shares(self.is_reference)
        return p_mw, offset_mvar + share * supply_mva.imag

    def dc_start(self, schedules: Floats) -> Complexes:
        """Start voltages as runpp picks them: DC angles, and the mean set point as magnitude.

        `schedules` has shape (rows, FIELDS, nodes), by node.
        """
        susceptance, among_free, shift_power = self._dc_model
        free = self._free_nodes
        angle = np.zeros((len(schedules), self.grid.node_count))
        angle[:, self.reference_nodes] = self.reference_rad
        surplus = schedules[:, P] + shift_power - self.grid.shunt_conductance
        surplus -= susceptance @ angle[0]
        try:
            factors = splu(among_free)
            angle[:, free] = [factors.solve(row) for row in surplus[:, free]]
        except (RuntimeError, ValueError):  # reactances that cancel, or no free node: stay flat
            angle[:, free] = self.reference_rad[0]
        regulated = self.grid.regulators.nodes
        vm = np.ones_like(angle) * schedules[:, VM, regulated].mean(axis=1, keepdims=True)
        vm[:, regulated] = schedules[:, VM, regulated]
        return vm * np.exp(1j * angle)

    def resting_voltage(self) -> Complexes:
        """The start voltages for no injections at all: angles come from phase shifts alone."""
        idle = self.schedule.copy()
        idle[P] = self.grid.shunt_conductance
        return self.dc_start(idle[None])[0]

    @cached_property
    def _dc_model(self) -> tuple[sparse.csr_array, sparse.csc_array, Floats]:
        """The susceptance matrix, its part without references, and the phase shifts' power."""
        grid, ends = self.grid, self.grid.ends
        per_end, shift = (
            np.tile(grid.dc_susceptance, 2),
            np.concatenate([grid.shift_rad, -grid.shift_rad]),
        )
        places = np.tile(ends.node, 2), np.concatenate([ends.node, ends.far_node])
        matrix = sparse.csr_array(
            (np.concatenate([per_end, -per_end]), places), shape=grid.admittance.shape
        )
        free = self._free_nodes
        return (
            matrix,
            matrix[free][:, free].tocsc(),
            sum_by(ends.node, per_end * shift, grid.node_count),
        )

    def _retry(self, variation: Variation, values: Floats, flows: Flows, rows: Ints) -> None:
        """Start again from each row's DC flow; then pivot, where a fixed pivot was too weak."""
        schedules = variation.schedules(values[rows])[:, :, self.position]
        flows.voltage[rows] = starts = self.dc_start(schedules)
        was_weak = flows.status[rows] == WEAK_PIVOT
        work = self.new_workspace()
        kernel.solve_rows(
            self.pattern, self.setup, variation, values, rows, kernel.FROM_OWN, work, flows
        )
        status = flows.status[rows]
        for which in np.flatnonzero((status == WEAK_PIVOT) | (was_weak & (status != CONVERGED))):
            row, schedule = rows[which], schedules[which]
            solved = solve_with_pivoting(
                self.grid, self.setup, schedule, self.reference_nodes, starts[which]
            )
            if solved is not None:
                voltage, flows.iterations[row] = solved
                power = voltage * np.conj(self.grid.admittance @ voltage)
                supply = power - schedule[P] - 1j * schedule[Q]
                flows.voltage[row], flows.supply[row] = voltage, supply[self.grid.regulators.nodes]
                flows.loss_pu[row], flows.status[row] = power.real.sum(), CONVERGED

    def _solve_base(self) -> None:
        """Make the stored operating point the shared start, and factorise its Jacobian."""
        stored = VariationBuilder(self.grid, self.schedule).build(self.position)
        values, row, flows = np.zeros((1, 0)), np.zeros(1, dtype=np.int64), self.new_flows(1)
        self._retry(stored, values, flows, row)
        self.base_converged = bool(flows.status[0] == CONVERGED)
        if not self.base_converged:
            flows.voltage[:] = self.resting_voltage()
        self.base_voltage, self._base_supply = flows.voltage[0].copy(), flows.supply[0].copy()
        self.setup.voltage[:] = self.base_voltage[self.pattern.node].view(np.float64).reshape(-1, 2)
        work = self.new_workspace()
        kernel.solve_rows(
            self.pattern, self.setup, stored, values, row, kernel.KEEP_FACTORS, work, flows
        )
        self.setup.voltage[:], self.setup.power[:], self.setup.upper[:] = (
            part[:, :, 0] for part in (work.voltage, work.power, work.upper)
        )
        self._has_base_factors = bool(work.notes[kernel.WEAKNESS, 0] < kernel.WEAKEST_SOUND_PIVOT)

    def _cold_start(self, variation: Variation) -> int:
        if not self._has_base_factors:
            return kernel.FROM_BASE
        moves_set_points = (variation.target >= VM * self.grid.node_count).any()
        return kernel.WITH_BASE_FACTORS if moves_set_points else kernel.WITH_BASE_POWER
