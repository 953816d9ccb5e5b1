"""Judges rows of set points under a task's physics."""

from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Complexes, Floats
from ceed_pp.flow.rows import Flows
from ceed_pp.kernels import Repeated
from ceed_pp.losses.formula import NO_LOSS
from ceed_pp.model.capability import move_within_capability, read_capability_margins
from ceed_pp.search.links import fleet_of, meters_of, priced_columns, variation_of
from ceed_pp.search.repair import Space, place_and_repair, relieve_slacks
from ceed_pp.search.scoring import read_meters, score, tally_balance
from ceed_pp.search.task import Task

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


def best_of(*candidates: Candidate) -> Candidate:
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

    def candidate(self, row: int) -> Candidate:
        voltage = self.flows.voltage[row].copy() if self.flows else np.zeros(0, dtype=np.complex128)
        return Candidate(
            float(self.violation[row]), float(self.objective[row]), self.states[row].copy(), voltage
        )


class Judge:
    def __init__(self, task: Task, threads: int = 1) -> None:
        self.task, self.threads = task, threads
        self.fleet = fleet_of(task)
        self.priced = priced_columns(task)
        enforced, layout = task.limits.enforced.column, task.layout
        limits_a_meter = ((enforced >= layout.q) & (enforced < layout.balance)).any()
        self._ranks_by_meters = bool(limits_a_meter or len(self.priced) > layout.q)
        if task.solver:
            self._variation = variation_of(task, task.solver)
            self._meters = meters_of(task)
        self._place_and_repair = Repeated(place_and_repair)
        self._relieve_slacks = Repeated(relieve_slacks)
        self._read_meters = Repeated(read_meters)
        self._tally_balance = Repeated(tally_balance)
        self._score = Repeated(score)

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
        formula = self.task.formula
        self._place_and_repair(space, self.fleet, formula, positions, draws, needed_mw, states)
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

    def one_as_given(
        self, state: Floats, voltage: Complexes | None = None, relieve: bool = False
    ) -> Candidate:
        return self.as_given(state[None], voltage, relieve).candidate(0)

    def from_cold(self, states: Floats, relieve: bool = False) -> Population:
        """`as_given`, from the start that runpp takes."""
        solver = self.task.solver
        assert solver
        schedules = self._variation.schedules(states)[:, :, solver.position]
        return self.as_given(states, solver.dc_flow.voltages(schedules), relieve)

    def rescore(self, population: Population) -> None:
        task = self.task
        rules = task.system.units.curves, self.priced, task.blend, task.limits.enforced
        self._score(
            *rules, task.layout, population.states, population.objective, population.violation
        )

    def _settle(self, population: Population, draws: Floats, rounds: int) -> None:
        """Solve the load flows, and solve again those whose slack had to be relieved."""
        solver, flows, states = self.task.solver, population.flows, population.states
        if not (solver and flows):
            return
        rows = np.arange(len(states))
        needed_mw = population.needed_mw
        units, first_set = self.task.system.units, self.task.system.regulating_units
        for rounds_left in range(rounds, -1, -1):
            if rounds and len(units.capability.unit):
                move_within_capability(
                    units.capability, units.q_range_mvar, first_set, self.task.layout.q, states
                )
            solver.solve(self._variation, states, flows, rows, True, self.threads)
            tolerance_mw = self.task.tolerance_mw / 2 if rounds_left else np.inf
            changed = self._relieve_slacks(
                self.fleet, NO_LOSS, flows.supply, draws, tolerance_mw, rows, needed_mw, states
            )
            if not changed:
                return
            rows = rows[:changed]

    def _complete(self, population: Population, with_meters: bool) -> None:
        task, layout, states = self.task, self.task.layout, population.states
        if flows := population.flows:
            states[:, layout.loss] = flows.loss_pu * task.system.grid.base_mva
            if with_meters:
                self._read_meters(self._meters, layout, flows.voltage, flows.supply, states)
                if len((capability := task.system.units.capability).unit):
                    read_capability_margins(capability, layout.q, layout.q_margin, states)
        else:
            demand_mw = task.system.island_demand_mw
            self._tally_balance(self.fleet, task.formula, layout, demand_mw, states)
        self.rescore(population)
