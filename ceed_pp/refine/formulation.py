"""A task's constraints as a program, in per unit.

The AC equations are linear in the products V_i conj(V_j). How those products are written is left
to a `Voltages` object: exactly for the local solve, or relaxed for the lower bound.
"""

from collections.abc import Callable

import numpy as np

from ceed_pp.arrays import Complexes, Flags, Floats, Ints, rows_of
from ceed_pp.model.layout import regulator_q_columns
from ceed_pp.refine.capability_lines import capability_lines
from ceed_pp.refine.program import ONE, Program
from ceed_pp.refine.voltages import RectangularVoltages, Voltages
from ceed_pp.search.judge import Candidate
from ceed_pp.search.task import Task


class Formulation:
    """Balance and limits of a task, with each unit's P held within `box_mw`.

    Args:
        watched: the branch limits that are included, in the order of `Task.branch_usage`.
        elastic: limits may be breached, at a price that the objective pays.
        relaxation: makes the voltages of a relaxed program, which cuts off no feasible point.
    """

    def __init__(
        self,
        task: Task,
        start: Candidate,
        box_mw: Floats,
        watched: Flags,
        elastic: bool = False,
        relaxation: Callable[[Program, Task, Complexes], Voltages] | None = None,
    ) -> None:
        self.task = task
        self.program = Program()
        self.elastic = elastic
        self.base_mva = task.system.grid.base_mva
        self.discs: list[tuple[Ints, Ints]] = []  # (x, y) of each x^2 + y^2 <= 1
        state = np.nan_to_num(start.state) / self.base_mva
        is_result = np.zeros(len(box_mw), dtype=bool)
        is_result[task.reference_units] = True
        self.p = self._outputs(state[: task.layout.q], box_mw / self.base_mva, is_result)
        if task.solver:
            self.voltages = (relaxation or RectangularVoltages)(self.program, task, start.voltage)
            self.q = self._reactive_outputs(state[task.layout.q : task.layout.vm])
            self.balance = self._add_nodal_balance(start.voltage)
            self._add_voltage_limits()
            by_loading, by_angle = np.split(watched, [len(task.system.grid.ends.node)])
            self._add_branch_limits(np.flatnonzero(by_loading), start.voltage)
            self._add_angle_limits(by_angle.reshape(-1, 2))
            self._add_capability_curves(box_mw, None if relaxation else state * self.base_mva)
        else:
            self.q = self.p[:0]
            self.balance = self._add_formula_balance()

    def limit_rows(self, low: Floats, high: Floats, weight: Floats | float = 1.0) -> Ints:
        """Rows held between `low` and `high`, or pulled there if the formulation is elastic."""
        rows = self.program.rows(len(low), np.minimum(low, high), np.maximum(low, high))
        if self.elastic:
            for bound, sign in ((low, 1.0), (high, -1.0)):
                has = np.isfinite(bound)
                price = np.broadcast_to(weight, low.shape)[has]
                excess = self.program.variables(np.zeros(len(price)), low=0.0, price=price)
                self.program.add(rows[has], sign, excess)
        return rows

    def _outputs(self, start: Floats, limits: Floats, is_result: Flags) -> Ints:
        """An output that a load flow finds can leave its limits; one that we set cannot."""
        is_soft = is_result & self.elastic
        low, high = np.where(is_soft[:, None], [-np.inf, np.inf], limits).T
        outputs = self.program.variables(start, low, high)
        self.program.add(self.limit_rows(*limits[is_soft].T), 1.0, outputs[is_soft])
        return outputs

    def _reactive_outputs(self, start: Floats) -> Ints:
        system = self.task.system
        regulators, program = system.grid.regulators, self.program
        place = regulator_q_columns(system) - self.task.layout.q
        limits = np.empty((len(start), 2))
        is_result = np.zeros(len(start), dtype=bool)
        limits[place] = np.column_stack([regulators.min_q_mvar, regulators.max_q_mvar])
        limits[: len(system.units)] = system.units.q_range_mvar
        is_result[place] = True
        if not self.task.network_limits:
            limits[place] = [-np.inf, np.inf]
        q = self._outputs(start, limits / self.base_mva, is_result)

        # Regulators on one node share its Q as runpp shares it, tied to the one with most range.
        offset_mvar, share = regulators.reactive_sharing
        by_share = np.lexsort((-share, regulators.group))
        leader = by_share[np.searchsorted(regulators.group[by_share], regulators.group)]
        tied = np.flatnonzero(leader != np.arange(len(leader)))
        ratio = share[tied] / share[leader[tied]]
        constant = (offset_mvar[tied] - ratio * offset_mvar[leader[tied]]) / self.base_mva
        rows = program.rows(len(tied), constant, constant)
        program.add(rows, 1.0, q[place[tied]])
        program.add(rows, -ratio, q[place[leader[tied]]])
        return q

    def _add_nodal_balance(self, voltage: Complexes) -> Ints:
        """Units' output - injection into the network = fixed demand. Returns the rows for P."""
        system, program, units = self.task.system, self.program, self.task.system.units
        grid, regulators, held = system.grid, system.grid.regulators, system.regulating_units
        links = grid.admittance.tocoo()
        by_dclines = system.dcline_supply_mw / self.base_mva
        p_rows = program.rows(grid.node_count, -by_dclines, -by_dclines)
        q_rows = program.rows(grid.node_count)
        demand = system.fixed_demand_mva / self.base_mva
        for rows, turn, outputs, load, shares in (
            (p_rows, 1, self.p, demand.real, grid.load_shares[:, :2]),
            (q_rows, -1j, self.q, demand.imag, grid.load_shares[:, 2:]),
        ):
            injection = turn * links.data.conj()
            self.voltages.add_products(rows[links.row], -injection, links.row, links.col)
            factor = self._load_factors(shares, voltage)
            program.add(rows, -load, factor)
            scaled = np.where(np.arange(len(units)) < held, ONE, factor[system.unit_node])
            program.add(rows[system.unit_node], units.sign, outputs[: len(units)], scaled)
        program.add(q_rows[regulators.node[held:]], 1.0, self.q[len(units) :])
        return p_rows

    def _load_factors(self, shares: Floats, voltage: Complexes) -> Ints:
        """Per node, the variable by which its demand scales with voltage."""
        factor = np.full(len(shares), ONE)
        if shares.any():
            program = self.program
            node = np.flatnonzero(shares.any(axis=1))
            by_current, by_impedance = shares[node].T
            vm = program.variables(np.abs(voltage[node]), low=0.0)
            rows = program.rows(len(node))
            self.voltages.add_products(rows, 1.0, node, node)
            program.add(rows, -1.0, vm, vm)
            factor[node] = program.variables(np.ones(len(node)))
            constant = 1 - by_current - by_impedance
            rows = program.rows(len(node), constant, constant)
            program.add(rows, 1.0, factor[node])
            program.add(rows, -by_current, vm)
            program.add(rows, -by_impedance, vm, vm)
        return factor

    def _add_voltage_limits(self) -> None:
        regulated = self.task.system.grid.regulators.nodes
        rows = self.program.rows(len(regulated), *(self.task.set_point_range_pu.T**2))
        self.voltages.add_products(rows, 1.0, regulated, regulated)
        if self.task.network_limits:
            band = self.task.system.node_band_pu
            low = np.where(band[:, 0] > 0, band[:, 0] ** 2, -np.inf)
            high = band[:, 1] ** 2
            node = np.setdiff1d(np.flatnonzero(np.isfinite(low) | np.isfinite(high)), regulated)
            self.voltages.add_products(self.limit_rows(low[node], high[node], 0.5), 1.0, node, node)

    def _add_branch_limits(self, end: Ints, voltage: Complexes) -> None:
        """Each row is the square of an end's loading, as a share of its limit."""
        ends = self.task.system.grid.ends
        program = self.program
        products = self.voltages.add_products
        share = ends.max_loading_percent[end] / 100
        limit = share * ends.rating_pu(self.task.limits_power)[end]
        own, far = ends.own_admittance[end] / limit, ends.far_admittance[end] / limit
        node, far_node = ends.node[end], ends.far_node[end]
        rows = self.limit_rows(np.full(len(end), -np.inf), np.ones(len(end)), share / 2)
        if not self.task.limits_power:
            products(rows, np.abs(own) ** 2, node, node)
            products(rows, np.abs(far) ** 2, far_node, far_node)
            products(rows, 2 * own * far.conj(), node, far_node)
            return
        power = voltage[node] * np.conj(own * voltage[node] + far * voltage[far_node])
        parts = []
        for turn in (1, -1j):
            parts.append(part := program.variables((turn * power).real))
            definition = program.rows(len(end))
            program.add(definition, -1.0, part)
            products(definition, turn * own.conj(), node, node)
            products(definition, turn * far.conj(), node, far_node)
            program.add(rows, 1.0, part, part)
        self.discs.append((parts[0], parts[1]))

    def _add_angle_limits(self, watched: Flags) -> None:
        """Each row is |V_i| |V_j| sin(angle - limit), which has the sign of the excess."""
        ends, limits = self.task.system.grid.ends, self.task.system.angle_limits
        row, side = np.nonzero(watched)
        end = limits.branch[row]
        factor = -1j * np.exp(-1j * np.radians(limits.band_degree[row, side])) * (2 * side - 1)
        rows = self.limit_rows(np.full(len(end), -np.inf), np.zeros(len(end)))
        self.voltages.add_products(rows, factor, ends.node[end], ends.far_node[end])

    def _add_capability_curves(self, box_mw: Floats, around_mw: Floats | None) -> None:
        system = self.task.system
        lines = capability_lines(system.units.capability, box_mw, around_mw)
        holds = (lines.unit >= system.regulating_units) | self.task.network_limits
        unit, slope, low_mvar, high_mvar = rows_of(lines, holds)
        rows = self.limit_rows(low_mvar / self.base_mva, high_mvar / self.base_mva)
        self.program.add(rows, 1.0, self.q[unit])
        self.program.add(rows, -slope, self.p[unit])

    def _add_formula_balance(self) -> Ints:
        """Units' output - the formula's loss = demand. Returns one row for each node."""
        system, formula = self.task.system, self.task.formula
        demand = (system.island_demand_mw + formula.b00_mw) / self.base_mva
        rows = self.limit_rows(demand, demand)
        self.program.add(rows[system.unit_island], system.units.sign, self.p)
        if len(formula.b0):
            # A formula has one island, and so one row.
            first, second = np.indices(formula.b_per_mw.shape).reshape(2, -1)
            self.program.add(rows[system.unit_island], -formula.b0, self.p)
            b_pu = self.base_mva * formula.b_per_mw.ravel()
            self.program.add(rows.repeat(len(b_pu)), -b_pu, self.p[first], self.p[second])
        return rows[system.grid.island]
