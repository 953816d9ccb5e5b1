"""A problem's constraints as a program, in per unit.

The AC equations are linear in the products V_i conj(V_j). How those products are written is left
to a `Voltages` object: exactly for the local solve, or relaxed for the lower bound.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints, rows_of
from ceed_pp.network.grid import NO_NODE
from ceed_pp.problem.capability_lines import capability_lines
from ceed_pp.problem.control_terms import ControlTerms, held_steps
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import ONE, Program, Term
from ceed_pp.problem.state import regulator_q_columns


class EntryRows(NamedTuple):
    """Rows that limit entries of a state.

    At the limit, a row's slope in its entry is `factor * |V[node]| * |V[other_node]|`.
    """

    rows: Ints
    column: Ints
    factor: Floats | float
    node: Ints | int = NO_NODE  # which counts as 1 pu
    other_node: Ints | int = NO_NODE


class _RatedEnds(NamedTuple):
    """Branch ends with a row each. Their admittances are divided by their limits."""

    rows: Ints
    end: Ints
    node: Ints
    far_node: Ints
    y_self: Complexes
    y_mutual: Complexes
    limit_pu: Floats


class Voltages(Protocol):
    def add_products(self, rows: Ints, factor: ArrayLike, node: Ints, other: Ints) -> None:
        """Add Re(factor * V[node] * conj(V[other])) to each of `rows`."""


class RectangularVoltages:
    def __init__(self, program: Program, problem: DispatchProblem, start: Complexes) -> None:
        self._program = program
        self.real, self.imag = program.variables(start.real), program.variables(start.imag)
        assert problem.flow_solver
        nodes, angle = problem.flow_solver.reference_nodes, problem.flow_solver.reference_rad
        rows = program.rows(len(nodes))
        program.add(rows, np.sin(angle), self.real[nodes])
        program.add(rows, -np.cos(angle), self.imag[nodes])
        self._reference = nodes[0], np.exp(1j * angle[0])

    def at(self, x: Floats) -> Complexes:
        """All voltages turned by 180 degrees solve the same equations; this undoes that."""
        voltage = x[self.real] + 1j * x[self.imag]
        node, direction = self._reference
        return voltage if (voltage[node] / direction).real >= 0 else -voltage

    def add_products(self, rows: Ints, factor: ArrayLike, node: Ints, other: Ints) -> None:
        add, real, imag = self._program.add, self.real, self.imag
        along = np.real(factor)
        across = np.imag(factor) * (node != other)
        add(rows, along, real[node], real[other])
        add(rows, along, imag[node], imag[other])
        add(rows, -across, imag[node], real[other])
        add(rows, across, real[node], imag[other])


class Formulation:
    """Adds one operating point to a program: its variables, its power balance and its limits.

    Args:
        start: where the variables start.
        box_mw: shape (units, 2), the range of each unit's P.
        monitored: which branch limits are included, in the order of `branch_usage`.
        relaxation: makes the voltages of a relaxed program, which cuts off no feasible point.
        control_box: shape (controls, 2), their ranges. By default only dclines move.
    """

    def __init__(
        self,
        program: Program,
        problem: DispatchProblem,
        start: OperatingPoint,
        box_mw: Floats,
        monitored: Flags,
        relaxation: Callable[[Program, DispatchProblem, Complexes], Voltages] | None = None,
        control_box: Floats | None = None,
    ) -> None:
        self.problem = problem
        self.program, self.monitored = program, monitored
        self.base_mva = problem.system.grid.base_mva
        self.start_state, self.start_voltage = np.nan_to_num(start.state), start.voltage
        self._p_load_factor = np.full(problem.system.grid.node_count, ONE)
        self.discs: list[tuple[Ints, Ints]] = []  # (x, y) of each x^2 + y^2 <= 1
        self.entry_rows: list[EntryRows] = []
        self.loss_rows: list[int] = []  # the load enters these as it enters the balance
        self.moves = np.zeros(0, dtype=np.int64)  # of its outputs from those of another point
        state_pu = self.start_state / self.base_mva
        is_result = np.zeros(len(box_mw), dtype=bool)
        is_result[problem.reference_units] = True
        self.p = self._add_outputs(state_pu[problem.layout.unit_p], box_mw, is_result)
        if problem.is_ac:
            self.voltages = (relaxation or RectangularVoltages)(program, problem, start.voltage)
            self.grid = problem.grid_at(start.state)
            box = held_steps(problem, start.state) if control_box is None else control_box
            self.controls = ControlTerms(program, problem, start, box, self.voltages.add_products)
            self.q = self._add_reactive_outputs(state_pu[problem.layout.q : problem.layout.vm])
            self.balance = self._add_nodal_balance(start.voltage)
            self._add_voltage_limits()
            by_loading, by_angle = np.split(monitored, [len(problem.system.grid.ends.node)])
            self._add_branch_limits(np.flatnonzero(by_loading))
            self._add_angle_limits(by_angle.reshape(-1, 2))
            self._add_capability_curves(box_mw, None if relaxation else state_pu * self.base_mva)
        else:
            self.q = self.p[:0]
            self.balance = self._add_formula_balance()

    @property
    def outputs(self) -> Ints:
        """The variables of P and then Q, in the order in which a state begins."""
        return np.append(self.p, self.q)

    @property
    def rectangular(self) -> RectangularVoltages:
        assert isinstance(self.voltages, RectangularVoltages)
        return self.voltages

    def add_loss(self) -> Term:
        start = self.start_state[[self.problem.layout.loss]] / self.base_mva
        (variable,), row = self.program.variables(start), self.program.rows(1)
        self.program.add(row, -1.0, variable)
        coefficient, first, second = self._loss_terms()
        self.program.add(row.repeat(len(first)), coefficient, first, second)
        self.loss_rows.append(row[0])
        return Term(variable, self.base_mva)

    def loss_mw_at(self, x: Floats) -> float:
        coefficient, first, second = self._loss_terms()
        return float(coefficient @ (x[first] * x[second])) * self.base_mva

    def _loss_terms(self) -> tuple[Floats, Ints, Ints]:
        """Generation less load, as coefficients and the two variables that each multiplies."""
        system, factor = self.problem.system, self._p_load_factor
        scaled = self._unit_factors(factor)
        coefficient = np.append(system.units.sign, -system.fixed_demand_mva.real / self.base_mva)
        return coefficient, np.append(self.p, np.full(len(factor), ONE)), np.append(scaled, factor)

    def add_entries(self, columns: Ints) -> tuple[Ints, Floats, Floats]:
        """(variable, offset, scale): each of these entries of a state is `offset + scale * it`.

        They may be powers, voltages, controls, and the loadings of ends without a dispatched tap.
        """
        program, layout = self.program, self.problem.layout
        variable = np.zeros(layout.size, dtype=np.int64)
        offset, scale = np.zeros((2, layout.size))
        outputs = self.outputs
        variable[: len(outputs)], scale[: len(outputs)] = outputs, self.base_mva
        if not self.problem.is_ac:
            return variable[columns], offset[columns], scale[columns]
        vm = columns[(columns >= layout.vm) & (columns < layout.loading)]
        variable[vm], scale[vm] = program.variables(self.start_state[vm], low=0.0), 1.0
        program.add(rows := program.rows(len(vm)), -1.0, variable[vm], variable[vm])
        self.voltages.add_products(rows, 1.0, vm - layout.vm, vm - layout.vm)
        loading = columns[(columns >= layout.loading) & (columns < layout.angle)]
        variable[loading] = program.variables(self.start_state[loading] / 100, low=0.0)
        scale[loading] = 100.0
        program.add(rows := program.rows(len(loading)), -1.0, variable[loading], variable[loading])
        self._add_squared_loading(rows, loading - layout.loading, 1.0)
        variable[layout.controls] = self.controls.variables
        offset[layout.controls], scale[layout.controls] = self.controls.middle, self.controls.half
        return variable[columns], offset[columns], scale[columns]

    def _add_outputs(self, start_pu: Floats, range_mva: Floats, is_result: Flags) -> Ints:
        """An output that a load flow finds can leave its limits; one that we set cannot."""
        low_pu, high_pu = range_mva.T / self.base_mva
        return self.program.limited_variables(start_pu, low_pu, high_pu, is_result)

    def _add_reactive_outputs(self, start: Floats) -> Ints:
        system = self.problem.system
        regulators, program = system.grid.regulators, self.program
        place = regulator_q_columns(system) - self.problem.layout.q
        limits = np.empty((len(start), 2))
        is_result = np.zeros(len(start), dtype=bool)
        limits[place] = regulators.q_range_mvar
        limits[: len(system.units)] = system.units.q_range_mvar
        is_result[place] = True
        if not self.problem.network_limits:
            limits[place[regulators.is_on]] = [-np.inf, np.inf]
        q = self._add_outputs(start, limits, is_result)

        # Regulators on one node share its Q as runpp shares it, tied to the one with most range.
        offset_mvar, share = regulators.reactive_sharing
        by_share = np.lexsort((-share, regulators.group))
        leader = by_share[np.searchsorted(regulators.group[by_share], regulators.group)]
        tied = np.flatnonzero((leader != np.arange(len(leader))) & regulators.is_on)
        ratio = share[tied] / share[leader[tied]]
        constant = (offset_mvar[tied] - ratio * offset_mvar[leader[tied]]) / self.base_mva
        rows = program.rows(len(tied), constant, constant)
        program.add(rows, 1.0, q[place[tied]])
        program.add(rows, -ratio, q[place[leader[tied]]])
        return q

    def _add_nodal_balance(self, voltage: Complexes) -> Ints:
        """Units' output - injection into the network = fixed demand. Returns the rows for P."""
        system, program, units = self.problem.system, self.program, self.problem.system.units
        grid, regulators, held = system.grid, system.grid.regulators, system.regulating_units
        links = self.grid.admittance.tocoo()
        by_dclines = system.dcline_supply_mw / self.base_mva
        p_rows = program.rows(grid.node_count, -by_dclines, -by_dclines)
        self.reactive_balance = q_rows = program.rows(grid.node_count)
        demand = system.fixed_demand_mva / self.base_mva
        # While a regulator runs, runpp reports its Q as if the demand there were that at 1 pu.
        q_shares = grid.load_shares[:, 2:].copy()
        q_shares[regulators.node[regulators.is_on]] = 0.0
        for rows, turn, outputs, load, shares in (
            (p_rows, 1, self.p, demand.real, grid.load_shares[:, :2]),
            (q_rows, -1j, self.q, demand.imag, q_shares),
        ):
            injection = turn * links.data.conj()
            self.voltages.add_products(rows[links.row], -injection, links.row, links.col)
            ports = np.unique(self.controls.ports)
            self.controls.add_power(rows[grid.port_nodes[0, ports]], -turn, ports)
            factor = self._load_factors(shares, voltage)
            if rows is p_rows:
                self._p_load_factor = factor
            program.add(rows, -load, factor)
            scaled = self._unit_factors(factor)
            program.add(rows[system.unit_node], units.sign, outputs[: len(units)], scaled)
        program.add(q_rows[regulators.node[held:]], 1.0, self.q[len(units) :])
        self.controls.add_dcline_supply(p_rows)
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

    def _unit_factors(self, load_factor: Ints) -> Ints:
        """Likewise for each unit. As in runpp, all but the regulating ones scale like the load."""
        system = self.problem.system
        is_regulating = np.arange(len(system.units)) < system.regulating_units
        return np.where(is_regulating, ONE, load_factor[system.unit_node])

    def _add_voltage_limits(self) -> None:
        regulated, vm = self.problem.system.grid.regulators.nodes, self.problem.layout.vm
        low, high = self.problem.set_point_range_pu.T**2
        rows = self.program.rows(len(regulated), low, high)
        self.voltages.add_products(rows, 1.0, regulated, regulated)
        factor = np.where(low < high, 2.0, 0.0)  # a pinned set point has no price
        self.entry_rows.append(EntryRows(rows, vm + regulated, factor, regulated))
        if self.problem.network_limits:
            band = self.problem.system.node_band_pu
            low = np.where(band[:, 0] > 0, band[:, 0] ** 2, -np.inf)
            high = band[:, 1] ** 2
            node = np.setdiff1d(np.flatnonzero(np.isfinite(low) | np.isfinite(high)), regulated)
            # A breach counts at each of a node's buses, as it does in a candidate's violation.
            bus_node = self.problem.system.grid.bus_node
            buses = np.bincount(bus_node[bus_node >= 0], minlength=len(band)).clip(min=1)
            rows = self.program.limit_rows(low[node], high[node], 0.5 * buses[node])
            self.voltages.add_products(rows, 1.0, node, node)
            self.entry_rows.append(EntryRows(rows, vm + node, 2.0, node))

    def _add_branch_limits(self, end: Ints) -> None:
        """Each row is the square of an end's loading, as a share of its limit."""
        share = self.grid.ends.max_loading_percent[end] / 100
        rows = self.program.limit_rows(np.full(len(end), -np.inf), np.ones(len(end)), share / 2)
        self._add_squared_loading(rows, end, share)
        is_tapped_current = np.isin(end, self.controls.ports) & (not self.problem.limits_power)
        node = np.where(is_tapped_current, self.grid.ends.node[end], NO_NODE)
        column = self.problem.layout.loading + end
        self.entry_rows.append(EntryRows(rows, column, 2 / (100 * share), node, node))

    def _add_squared_loading(self, rows: Ints, end: Ints, share: Floats | float) -> None:
        """As a multiple of this share of each end's rating."""
        ends, limits_power = self.grid.ends, self.problem.limits_power
        limit_pu = share * ends.rating_pu(limits_power)[end]
        y_self = ends.rated_admittance(limits_power)[end] / limit_pu
        y_mutual = ends.mutual_admittance[end] / limit_pu
        rated = _RatedEnds(
            rows, end, ends.node[end], ends.far_node[end], y_self, y_mutual, limit_pu
        )
        # A dispatched tap's terms are powers, so the current of its ends is written as |S| / |V|.
        by_power = np.isin(end, self.controls.ports) | limits_power
        self._add_squared_current(rows_of(rated, ~by_power))
        if by_power.any():
            self._add_squared_power(rows_of(rated, by_power))

    def _add_squared_current(self, rated: _RatedEnds) -> None:
        rows, node, far_node = rated.rows, rated.node, rated.far_node
        products = self.voltages.add_products
        products(rows, np.abs(rated.y_self) ** 2, node, node)
        products(rows, np.abs(rated.y_mutual) ** 2, far_node, far_node)
        products(rows, 2 * rated.y_self * rated.y_mutual.conj(), node, far_node)

    def _add_squared_power(self, rated: _RatedEnds) -> None:
        program, products, voltage = self.program, self.voltages.add_products, self.start_voltage
        rows, end, node, far_node, y_self, y_mutual, limit_pu = rated
        power = voltage[node] * np.conj(y_self * voltage[node] + y_mutual * voltage[far_node])
        parts = []
        for turn in (1, -1j):
            parts.append(part := program.variables((turn * power).real))
            definition = program.rows(len(end))
            program.add(definition, -1.0, part)
            products(definition, turn * y_self.conj(), node, node)
            products(definition, turn * y_mutual.conj(), node, far_node)
            self.controls.add_power(definition, turn / limit_pu, end)
            program.add(rows, 1.0, part, part)
        self.discs.append((parts[0], parts[1]))
        if not self.problem.limits_power:  # a tapped end's current: |S|^2 <= |V|^2
            products(rows, -1.0, node, node)
            program.add(rows, 1.0, ONE)

    def _add_angle_limits(self, monitored: Flags) -> None:
        """Each row is |V_i| |V_j| sin(angle - limit), which has the sign of the excess."""
        ends, limits = self.problem.system.grid.ends, self.problem.system.angle_limits
        row, side = np.nonzero(monitored)
        end = limits.branch[row]
        sense = np.array([-1, 1])[side]  # of a minimum, and of a maximum
        factor = -1j * np.exp(-1j * np.radians(limits.band_degree[row, side])) * sense
        rows = self.program.limit_rows(np.full(len(end), -np.inf), np.zeros(len(end)))
        nodes = ends.node[end], ends.far_node[end]
        self.voltages.add_products(rows, factor, *nodes)
        per_degree = np.radians(sense)
        self.entry_rows.append(EntryRows(rows, self.problem.layout.angle + row, per_degree, *nodes))

    def _add_capability_curves(self, box_mw: Floats, around_mw: Floats | None) -> None:
        system = self.problem.system
        lines = capability_lines(system.units.capability, box_mw, around_mw)
        holds = (lines.unit >= system.regulating_units) | self.problem.network_limits
        unit, slope, low_mvar, high_mvar = rows_of(lines, holds)
        low, high = low_mvar / self.base_mva, high_mvar / self.base_mva
        rows = np.empty_like(unit)
        is_tied = (unit >= system.regulating_units) & (low == high)  # a power factor never yields
        rows[~is_tied] = self.program.limit_rows(low[~is_tied], high[~is_tied])
        rows[is_tied] = self.program.rows(is_tied.sum(), low[is_tied], high[is_tied])
        self.program.add(rows, 1.0, self.q[unit])
        self.program.add(rows, -slope, self.p[unit])
        curve = np.nonzero(unit[:, None] == system.units.capability.unit)[1]
        below = self.problem.layout.q_margin + 2 * curve
        self.entry_rows += [EntryRows(rows, at, 1 / self.base_mva) for at in (below, below + 1)]

    def _add_formula_balance(self) -> Ints:
        """Units' output - the formula's loss = demand. Returns one row for each node."""
        system, formula = self.problem.system, self.problem.formula
        demand = system.island_demand_mw / self.base_mva
        rows = self.program.limit_rows(demand, demand)
        unit_rows = rows[system.unit_island]
        self.program.add(unit_rows, system.units.sign, self.p)
        if len(formula.b0):
            self.program.add(unit_rows, -formula.b00_mw / self.base_mva, ONE)
            self.program.add(unit_rows, -formula.b0, self.p)
            first, second = np.nonzero(np.tril(formula.b_per_mw))
            occurrences = np.where(first == second, 1, 2)  # in the symmetric matrix
            b_pu = self.base_mva * formula.b_per_mw[first, second] * occurrences
            self.program.add(unit_rows[first], -b_pu, self.p[first], self.p[second])
        return rows[system.grid.island]
