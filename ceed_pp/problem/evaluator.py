"""The evaluator: solves rows of set points under a problem's physics, and scores them."""

import math
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Complexes, Floats, Ints
from ceed_pp.common.kernels import Repeated
from ceed_pp.network.capability import move_within_capability, read_capability_margins
from ceed_pp.network.columns import REGULATOR_TABLES
from ceed_pp.powerflow.changes import NetworkChanges
from ceed_pp.powerflow.iteration import Flows
from ceed_pp.powerflow.kron import NO_LOSS
from ceed_pp.powerflow.specification import VM, P, Q, VariationBuilder, stored_specification
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import SearchSpace, fleet_of, place_and_repair, relieve_slacks
from ceed_pp.problem.scoring import (
    measure_balance,
    measure_flows,
    measure_tapped_ends,
    measurements_of,
    priced_columns,
    score,
)
from ceed_pp.problem.user_functions import Signals, user_values
from ceed_pp.problem.voltage_indices import OF_VOLTAGES

MOST_SLACK_ROUNDS = 12
BLOCK_VALUES, LEAST_BLOCK_STATES = 2**20, 64


class OperatingPoint(NamedTuple):
    """One evaluated state of the net."""

    violation: float
    objective: float
    state: Floats
    voltage: Complexes  # empty without AC losses

    @property
    def rank(self) -> tuple[float, float]:
        """Smaller is better: a feasible candidate outranks every infeasible one."""
        return self.violation, self.objective


def best_of(*candidates: OperatingPoint) -> OperatingPoint:
    """Of equals, the first."""
    return min(candidates, key=attrgetter("rank"))


@dataclass
class Population:
    """The arrays of a batch. They are reused, so each row starts from its last flow."""

    states: Floats
    needed_mw: Floats  # (rows, islands): the generation that balanced the row's last flow
    flows: Flows | None
    objective: Floats
    violation: Floats
    changes: NetworkChanges | None = None  # besides those of the controls

    @cached_property
    def every_row(self) -> Ints:
        return np.arange(len(self.states))

    def take(self, rows: Ints, other: "Population") -> None:
        """Overwrites these rows with those of `other`."""
        self.states[rows] = other.states
        self.objective[rows], self.violation[rows] = other.objective, other.violation
        for target, source in zip(self.flows or (), other.flows or (), strict=True):
            target[rows] = source

    def voltages_of(self, rows: Ints) -> Complexes:
        """Shape (rows, nodes), with no nodes if there is no load flow."""
        return self.flows.voltage[rows] if self.flows else np.zeros((len(rows), 0), np.complex128)

    def candidate(self, row: int) -> OperatingPoint:
        voltage = self.flows.voltage[row].copy() if self.flows else np.zeros(0, dtype=np.complex128)
        return OperatingPoint(
            float(self.violation[row]), float(self.objective[row]), self.states[row].copy(), voltage
        )


class Evaluator:
    """Turns set points into full states, and gives each its objective and its violation."""

    def __init__(self, problem: DispatchProblem, threads: int = 1) -> None:
        self.problem, self.threads = problem, threads
        self.fleet = fleet_of(problem)
        self.priced = priced_columns(problem)
        enforced, layout = problem.limits.enforced.column, problem.layout
        limits_a_measurement = ((enforced >= layout.q) & (enforced < layout.balance)).any()
        self._measured = problem.quantities.measured
        self._ranks_by_measurements = bool(
            limits_a_measurement or len(self.priced) > layout.q or self._measured
        )
        if problem.flow_solver:
            self.variation = links_of(problem).build(problem.flow_solver.position)
            self._relieve_slacks = Repeated(relieve_slacks, self.fleet, NO_LOSS)
            self._measure_flows = Repeated(measure_flows, measurements_of(problem), layout)
        self._place_and_repair = Repeated(place_and_repair, self.fleet, problem.formula)
        self._measure_balance = Repeated(measure_balance, self.fleet, problem.formula, layout)
        curves, bounds = problem.system.units.curves, problem.limits.enforced
        self._score = Repeated(score, curves, self.priced, problem.weights, bounds, layout)
        system = problem.system
        self._has_dclines = system.dcline_supply_mw.any() or len(system.controls.dcline_node) > 0

    def block_sizes(self, rows: int, states_per_row: int = 1) -> list[int]:
        """Splits many rows into batches of bounded memory."""
        most_states = max(BLOCK_VALUES // self.problem.layout.size, LEAST_BLOCK_STATES)
        most = max(most_states // states_per_row, 1)
        return [min(most, rows - first) for first in range(0, rows, most)]

    def blocks_of(self, indices: Ints) -> list[Ints]:
        """Likewise, for indices that each stand for a state. There is always a first block."""
        sizes = self.block_sizes(len(indices), math.prod(indices.shape[1:]))
        return np.split(indices, np.cumsum(sizes[:-1])) if len(sizes) > 1 else [indices]

    def new_population(self, rows: int) -> Population:
        system, solver = self.problem.system, self.problem.flow_solver
        needed_mw = np.tile(system.island_demand_mw, (rows, 1))
        flows = None
        if solver:
            flows = solver.new_flows(rows)
            flows.voltage[:] = np.nan
            needed_mw += solver.base_loss_mw
        states = np.tile(self.problem.stored_state, (rows, 1))
        return Population(states, needed_mw, flows, np.empty(rows), np.empty(rows))

    def repair(
        self, space: SearchSpace, positions: Floats, draws: Floats, population: Population
    ) -> None:
        """Place, balance and score positions. Every row ends as a true solution of the physics."""
        states, needed_mw = population.states, population.needed_mw
        self._place_and_repair(space, positions, draws, needed_mw, states)
        self.solve(population, population.every_row, draws)

    def solve(self, population: Population, rows: Ints, draws: Floats) -> None:
        """Solve and score some rows at their set points, with the slacks kept within limits."""
        self._solve_flows(population, rows, draws, MOST_SLACK_ROUNDS)
        self.complete(population, rows, self._ranks_by_measurements)

    def evaluate(
        self,
        states: Floats,
        voltage: Complexes | None = None,
        relieve: bool = False,
        changes: NetworkChanges | None = None,
    ) -> Population:
        """Score set points as they are. A load flow finds the slacks' outputs.

        With `relieve`, a slack's excess over its limits moves to other units.
        """
        population = self.new_population(len(states))
        population.states[:], population.changes = states, changes
        if population.flows and voltage is not None:
            population.flows.voltage[:] = voltage
        rows, draws = population.every_row, np.zeros(len(states))
        self._solve_flows(population, rows, draws, MOST_SLACK_ROUNDS if relieve else 0)
        self.complete(population, rows)
        return population

    def evaluate_one(
        self, state: Floats, voltage: Complexes | None = None, relieve: bool = False
    ) -> OperatingPoint:
        return self.evaluate(state[None], voltage, relieve).candidate(0)

    def evaluate_from_cold_start(self, states: Floats, relieve: bool = False) -> Population:
        """`evaluate`, from the start that runpp takes."""
        solver = self.problem.flow_solver
        assert solver
        specifications = self.variation.specifications(states)[:, :, solver.position]
        return self.evaluate(states, solver.dc_flow.voltages(specifications), relieve)

    def rescore(self, population: Population, rows: Ints | None = None) -> None:
        rows = population.every_row if rows is None else rows
        self._score(rows, population.states, population.objective, population.violation)

    def rescored(self, point: OperatingPoint) -> OperatingPoint:
        """The same solved state, under this problem's objective and limits."""
        population = Population(
            states=point.state[None].copy(),
            needed_mw=np.zeros(0),
            flows=None,
            objective=np.zeros(1),
            violation=np.zeros(1),
        )
        self.rescore(population)
        return population.candidate(0)._replace(voltage=point.voltage)

    def network_changes(
        self, states: Floats, others: NetworkChanges | None
    ) -> NetworkChanges | None:
        """`others` and the changes by taps and shunts, which it rounds to whole steps in place."""
        controls = self.problem.system.controls
        if not controls.stepped:
            return others
        settings = states[:, self.problem.layout.controls]
        settings[:, : controls.stepped] = np.rint(settings[:, : controls.stepped])
        changes = others or NetworkChanges.none(len(settings))
        return changes.with_ports(controls.port, controls.changes_at(settings))

    def _solve_flows(self, population: Population, rows: Ints, draws: Floats, rounds: int) -> None:
        """Solve the load flows, and solve again those whose slack had to be relieved."""
        solver, flows, states = self.problem.flow_solver, population.flows, population.states
        if not (solver and flows):
            return
        rows = rows.copy()
        needed_mw = population.needed_mw
        units, first_set = self.problem.system.units, self.problem.system.regulating_units
        changes = self.network_changes(states, population.changes)
        for rounds_left in range(rounds, -1, -1):
            if rounds and len(units.capability.unit):
                move_within_capability(
                    units.capability, units.q_range_mvar, first_set, self.problem.layout.q, states
                )
            solver.solve(self.variation, states, flows, rows, True, self.threads, changes)
            tolerance_mw = self.problem.tolerance_mw / 2 if rounds_left else np.inf
            changed = self._relieve_slacks(
                flows.supply, draws, tolerance_mw, rows, needed_mw, states
            )
            if not changed:
                return
            rows = rows[:changed]

    def complete(self, population: Population, rows: Ints, with_measurements: bool = True) -> None:
        """Fills and scores the states of flows that are solved, and whose slacks are entered."""
        problem, layout, states = self.problem, self.problem.layout, population.states
        if flows := population.flows:
            states[:, layout.loss] = flows.loss_pu * problem.system.grid.base_mva
            if with_measurements:
                self._measure_flows(flows.voltage, flows.supply, rows, states)
                if problem.system.controls.stepped:
                    measure_tapped_ends(problem, flows.voltage, states)
                if len((capability := problem.system.units.capability).unit):
                    read_capability_margins(capability, layout.q, layout.q_margin, states)
        else:
            demand_mw = problem.system.island_demand_mw
            self._measure_balance(demand_mw, states)
        if self._has_dclines:
            states[:, layout.loss] += problem.dcline_loss_mw(states)
        if self._measured:
            self._measure(population, rows)
        self.rescore(population, rows)

    def _measure(self, population: Population, rows: Ints) -> None:
        """Fills in the quantities that take work beyond the load flow."""
        problem, layout, flows = self.problem, self.problem.layout, population.flows
        Evaluator.rescore(self, population, rows)  # a user's function may read the cost
        solved = rows[np.isfinite(population.states[rows, layout.loss])]
        states = population.states[solved]
        voltage = population.voltages_of(solved)
        iterations = flows.iterations[solved] if flows else np.zeros(len(solved), np.int64)
        for quantity in self._measured:
            column = layout.quantity + problem.quantities.place_of[quantity.name]
            population.states[rows, column] = np.nan
            if len(solved) and quantity.user:
                signals = Signals(problem, states, voltage)
                population.states[solved, column] = user_values(quantity.user, signals, iterations)
            elif len(solved):
                measure = OF_VOLTAGES[quantity.name]
                population.states[solved, column] = measure(problem, states, voltage)


def links_of(problem: DispatchProblem) -> VariationBuilder:
    """Links a state's set points to the load flow's specification."""
    system, units, grid = problem.system, problem.system.units, problem.system.grid
    specification = stored_specification(grid, ~system.is_reference)
    specification[VM] = 0.0
    links = VariationBuilder(grid, specification)
    links.link(problem.layout.vm + grid.regulators.nodes, VM, grid.regulators.nodes, 1.0)
    is_set = np.ones(len(units), dtype=bool)
    is_set[problem.reference_units] = False
    for et in dict.fromkeys(units.et.tolist()):
        unit = np.flatnonzero(is_set & (units.et == et))
        node = system.unit_node[unit]
        links.link_power(et, P, unit, node, 1.0, units.stored_p_mw[unit])
        if et not in REGULATOR_TABLES:
            links.link_power(et, Q, problem.layout.q + unit, node, 1.0, units.stored_q_mvar[unit])
    controls = system.controls
    dcline = np.arange(controls.stepped, len(controls))
    for nodes, share in zip(controls.dcline_node.T, controls.dcline_share.T, strict=True):
        stored_mw = controls.elements.stored[dcline]
        links.link(problem.layout.control + dcline, P, nodes, share / grid.base_mva, stored_mw)
    return links
