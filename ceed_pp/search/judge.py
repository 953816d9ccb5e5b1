"""Judges rows of set points under a task's physics."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Complexes, Floats, Ints
from ceed_pp.flow.rows import Flows
from ceed_pp.flow.schedule import VM, P, Q, Variation, VariationBuilder, stored_schedule
from ceed_pp.flow.solver import FlowSolver
from ceed_pp.model.limits import regulator_q_columns
from ceed_pp.search.repair import Fleet, Space, place_and_repair, relieve_slacks
from ceed_pp.search.scoring import Meters, read_meters, score, tally_balance
from ceed_pp.search.task import NO_LOSS, Task

MOST_SLACK_ROUNDS = 12
BLOCK_VALUES = 2**20


class Candidate(NamedTuple):
    """One judged dispatch."""

    violation: float
    objective: float
    state: Floats
    voltage: Complexes  # empty without AC losses

    @property
    def rank(self) -> tuple[float, float]:
        """Smaller is better: a feasible candidate outranks every infeasible one."""
        return self.violation, self.objective


@dataclass
class Population:
    """The arrays of a batch. They are reused, so each row starts from its last flow."""

    states: Floats
    needed_mw: Floats  # (rows, islands): the generation that balanced the row's last flow
    flows: Flows | None
    objective: Floats
    violation: Floats

    def candidate(self, row: int) -> Candidate:
        voltage = self.flows.voltage[row].copy() if self.flows else np.zeros(0, dtype=np.complex128)
        return Candidate(
            float(self.violation[row]), float(self.objective[row]), self.states[row].copy(), voltage
        )


class Judge:
    def __init__(self, task: Task, threads: int = 1) -> None:
        self.task, self.threads = task, threads
        curves = task.system.units.curves
        units = len(task.system.units)
        self.fleet = _fleet(task)
        has_q_cost = curves.polynomial[units:].any(axis=1) | (
            np.diff(curves.kink_start)[units:] > 0
        )
        self.priced = np.flatnonzero(
            np.concatenate([np.ones(units, dtype=bool), has_q_cost & bool(task.solver)])
        )
        enforced = task.limits.enforced.column
        self._ranks_by_meters = len(self.priced) > units or bool(
            ((enforced >= task.layout.q) & (enforced < task.layout.balance)).any()
        )
        if task.solver:
            self._variation = _variation(task, task.solver)
            self._meters = _meters(task)

    def block_sizes(self, rows: int) -> list[int]:
        """Splits many rows into batches of bounded memory."""
        most = max(BLOCK_VALUES // self.task.layout.size, 64)
        return [min(most, rows - first) for first in range(0, rows, most)]

    def new_population(self, rows: int) -> Population:
        system, solver = self.task.system, self.task.solver
        needed_mw = np.tile(system.island_demand_mw, (rows, 1))
        flows = None
        if solver:
            flows = solver.new_flows(rows)
            flows.voltage[:] = np.nan
            needed_mw += solver.base_loss_mw
        states = np.tile(self.task.stored_state, (rows, 1))
        return Population(states, needed_mw, flows, np.empty(rows), np.empty(rows))

    def repair(
        self, space: Space, positions: Floats, draws: Floats, population: Population
    ) -> None:
        """Place, balance and score positions. Every row ends as a true solution of the physics."""
        states, needed_mw = population.states, population.needed_mw
        place_and_repair(space, self.fleet, self.task.formula, positions, draws, needed_mw, states)
        self._settle(population, draws, MOST_SLACK_ROUNDS)
        self._complete(population, self._ranks_by_meters)

    def as_given(
        self, states: Floats, voltage: Complexes | None = None, relieve: bool = False
    ) -> Population:
        """Score set points as they are. A load flow finds the slacks' outputs.

        With `relieve`, a slack's excess over its limits moves to other units.
        """
        population = self.new_population(len(states))
        population.states[:] = states
        if population.flows and voltage is not None:
            population.flows.voltage[:] = voltage
        self._settle(population, np.zeros(len(states)), MOST_SLACK_ROUNDS if relieve else 0)
        self._complete(population, True)
        return population

    def from_cold(self, states: Floats, relieve: bool = False) -> Population:
        """`as_given`, from the start that runpp takes."""
        solver = self.task.solver
        assert solver
        schedules = self._variation.schedules(states)[:, :, solver.position]
        return self.as_given(states, solver.dc_flow.voltages(schedules), relieve)

    def rescore(self, population: Population) -> None:
        task = self.task
        curves, bounds = task.system.units.curves, task.limits.enforced
        score(
            curves,
            self.priced,
            task.blend,
            bounds,
            task.layout,
            population.states,
            population.objective,
            population.violation,
        )

    def _settle(self, population: Population, draws: Floats, rounds: int) -> None:
        solver, flows, states = self.task.solver, population.flows, population.states
        if not (solver and flows):
            return
        rows = np.arange(len(states))
        for round_number in range(rounds + 1):
            solver.solve(self._variation, states, flows, rows, True, self.threads)
            tolerance_mw = self.task.tolerance_mw / 2 if round_number < rounds else np.inf
            changed = relieve_slacks(
                self.fleet,
                NO_LOSS,
                flows.supply,
                draws,
                tolerance_mw,
                rows,
                population.needed_mw,
                states,
            )
            if not changed:
                return
            rows = rows[:changed]

    def _complete(self, population: Population, with_meters: bool) -> None:
        task = self.task
        layout = self.task.layout
        states = population.states
        flows = population.flows
        if flows:
            states[:, layout.balance : layout.loss] = 0.0
            states[:, layout.loss] = flows.loss_pu * task.system.grid.base_mva
            if with_meters:
                read_meters(self._meters, layout, flows.voltage, flows.supply, states)
        else:
            tally_balance(self.fleet, task.formula, layout, task.system.island_demand_mw, states)
        self.rescore(population)


def _fleet(task: Task) -> Fleet:
    system, units = task.system, task.system.units
    island, regulators = system.unit_island, system.grid.regulators
    movable = np.flatnonzero(units.window_mw[:, 0] < units.window_mw[:, 1])
    movable = movable[np.argsort(island[movable], kind="stable")]
    reference: Ints = np.flatnonzero(system.is_reference & bool(task.solver))
    return Fleet(
        sign=units.sign,
        window_mw=units.window_mw,
        zones_mw=np.ascontiguousarray(units.zones_mw),
        island=island,
        movable_start=np.searchsorted(island[movable], np.arange(system.island_count + 1)),
        movable=movable,
        slack=reference[np.unique(island[reference], return_index=True)[1]],
        reference=reference,
        reference_group=regulators.group[reference],
        reference_mw=regulators.equal_shares(system.is_reference)[reference] * system.grid.base_mva,
    )


def _variation(task: Task, solver: FlowSolver) -> Variation:
    """Links a state's set points to the load flow's schedule."""
    system, units, grid = task.system, task.system.units, task.system.grid
    schedule = stored_schedule(grid, ~system.is_reference)
    schedule[VM] = 0.0
    links = VariationBuilder(grid, schedule)
    links.link(task.layout.vm + grid.regulators.nodes, VM, grid.regulators.nodes, 1.0)
    is_set = np.ones(len(units), dtype=bool)
    is_set[np.flatnonzero(system.is_reference)] = False
    for et in dict.fromkeys(units.et.tolist()):
        unit = np.flatnonzero(is_set & (units.et == et))
        links.link_power(et, P, unit, system.unit_node[unit], 1.0, units.stored_p_mw[unit])
        if et not in ("ext_grid", "gen"):
            links.link_power(
                et, Q, task.layout.q + unit, system.unit_node[unit], 1.0, units.stored_q_mvar[unit]
            )
    return links.build(solver.position)


def _meters(task: Task) -> Meters:
    grid = task.system.grid
    ends, (offset_mvar, share) = grid.ends, grid.regulators.reactive_sharing
    percent = 100 / (ends.rated_power_pu if task.limits_power else ends.rated_current_pu)
    return Meters(
        q_column=regulator_q_columns(task.system),
        q_group=grid.regulators.group,
        q_offset_mvar=offset_mvar,
        q_mvar_per_pu=share * grid.base_mva,
        end_node=ends.node.astype(np.uint32),
        end_far_node=ends.far_node.astype(np.uint32),
        own_percent=ends.own_admittance * percent,
        far_percent=ends.far_admittance * percent,
        limits_power=task.limits_power,
    )
