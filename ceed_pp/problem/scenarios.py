"""What else may befall a dispatch: outages, or other wind. Each scenario is one more load flow."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints
from ceed_pp.network.capability import read_capability_margins
from ceed_pp.options import RiskLimit
from ceed_pp.powerflow.changes import NetworkChanges
from ceed_pp.powerflow.outages import marks
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint, Population
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.state import regulator_q_columns
from ceed_pp.problem.wind_sampling import PowerSampler, balanced_states, counts_under_wind


class Scenarios(ABC):
    """`limits` are the rows of its problem's limit table that count in a scenario."""

    def __init__(self, problem: DispatchProblem, threads: int, count: int, counts: Flags) -> None:
        self.evaluator, self.count = Evaluator(problem, threads), count
        self.limits = np.flatnonzero(counts & problem.limits.is_enforced)

    @abstractmethod
    def solve(
        self,
        planned: Floats,
        voltage: Complexes,
        scenarios: Ints,
        nudge: NetworkChanges | None = None,
    ) -> Population:
        """A row for each of `scenarios`, from one planned state or a row of them."""

    def blocks(self, point: OperatingPoint) -> Iterator[Population]:
        """All scenarios, in batches of bounded memory."""
        first = 0
        for rows in self.evaluator.block_sizes(self.count):
            yield self.solve(point.state, point.voltage, np.arange(first, first + rows))
            first += rows

    def excess_pu(self, states: Floats, limits: Ints | slice = slice(None)) -> Floats:
        """Over some of `self.limits`; NaN where one does not apply."""
        bounds, rows = self.evaluator.problem.limits.bounds, self.limits[limits]
        value = states[:, bounds.column[rows]]
        return np.minimum(value - bounds.low[rows], bounds.high[rows] - value) * bounds.weight[rows]

    @property
    def tolerance_pu(self) -> Floats:
        bounds = self.evaluator.problem.limits.bounds
        return (bounds.tolerance * bounds.weight)[self.limits]

    def screen(self, point: OperatingPoint) -> tuple[NDArray[np.float32], Flags]:
        """(excess of shape (limits, scenarios), which scenarios diverge). NaN becomes -inf."""
        excess = np.empty((len(self.limits), self.count), dtype=np.float32)
        diverges, first = np.empty(self.count, dtype=bool), 0
        for solved in self.blocks(point):
            rows = slice(first, first := first + len(solved.states))
            excess[:, rows], diverges[rows] = (
                self.excess_pu(solved.states).T,
                np.isinf(solved.violation),
            )
        excess[:, diverges] = -np.inf
        return np.fmax(excess, -np.inf, out=excess), diverges


class OutageScenarios(Scenarios):
    """Set points stay, and the slack takes up the change, as in runpp."""

    def __init__(
        self, problem: DispatchProblem, threads: int = 1, with_left_out: bool = False
    ) -> None:
        assert problem.outages
        self.listed = listed = problem.outages
        problem = replace(
            problem, system=listed.emergency(problem.system), emission_cap=None, cuts=None
        )
        count = len(listed.sets) if with_left_out else listed.required
        super().__init__(problem, threads, count, problem.limits.limit != "balance_mw")
        system = problem.system
        unit_of = {key: unit for unit, key in enumerate(system.units.keys)}
        self._is_lost = marks(listed.outages.changes.dead, system.grid.node_count)[
            :, system.unit_node
        ]
        for row, outage in enumerate(listed.sets):
            self._is_lost[row, [unit_of[each] for each in outage if each in unit_of]] = True
        self.loses_a_unit = np.count_nonzero(self._is_lost, axis=1) > 0

    def solve(
        self,
        planned: Floats,
        voltage: Complexes,
        scenarios: Ints,
        nudge: NetworkChanges | None = None,
    ) -> Population:
        problem, outages = self.evaluator.problem, self.listed.outages.rows(scenarios)
        grid, layout, is_lost = problem.system.grid, problem.layout, self._is_lost[scenarios]
        states = np.broadcast_to(planned, (len(scenarios), layout.size)).copy()
        states[:, layout.unit_p][is_lost] = states[:, layout.unit_q][is_lost] = 0.0
        changes = outages.changes.joined(nudge) if nudge else outages.changes
        solved = self.evaluator.evaluate(states, voltage, changes=changes)
        states, is_off = solved.states, marks(outages.end, len(grid.ends.node))
        if outages.regulator.size:
            assert solved.flows
            is_out = marks(outages.regulator, len(grid.regulators.node))
            node_q_mvar = solved.flows.supply.imag[:, grid.regulators.group] * grid.base_mva
            q_mvar = grid.regulators.shared_q_mvar(node_q_mvar, is_out)
            states[:, regulator_q_columns(problem.system)] = np.where(is_out, np.nan, q_mvar)
        if is_lost.any():
            states[:, layout.unit_p][is_lost] = states[:, layout.unit_q][is_lost] = np.nan
            read_capability_margins(
                problem.system.units.capability, layout.q, layout.q_margin, states
            )
        if changes.dead.size:
            is_dead = marks(changes.dead, grid.node_count)
            states[:, layout.vm : layout.loading][is_dead] = np.nan
            is_off |= is_dead[:, grid.ends.node]
        states[:, layout.loadings][is_off] = np.nan
        states[:, layout.angles][is_off[:, problem.system.angle_limits.branch]] = np.nan
        return solved


class WindScenarios(Scenarios):
    def __init__(
        self,
        problem: DispatchProblem,
        threads: int,
        rule: RiskLimit,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        # Costs do not count here, and those of the farms take longest.
        curves = problem.system.units.curves
        curves = curves._replace(source=np.zeros_like(curves.source))
        self._system, self._rule = problem.system, rule
        counts = counts_under_wind(problem.system, problem.limits)
        problem = replace(problem, system=problem.system.with_units(curves=curves), cuts=None)
        super().__init__(problem, threads, count, counts)
        sampler = PowerSampler(self._system.units.sources, rule.correlation)
        self.available_mw = sampler.available_mw(rng, count)

    def solve(
        self,
        planned: Floats,
        voltage: Complexes,
        scenarios: Ints,
        nudge: NetworkChanges | None = None,
    ) -> Population:
        delivered_mw = self.available_mw[scenarios]
        if self._rule.curtail:
            farms = np.flatnonzero(self._system.units.is_uncertain)
            delivered_mw = np.minimum(delivered_mw, planned[..., farms])
        by_headroom = self._rule.balancing == "headroom"
        states = balanced_states(self._system, planned, delivered_mw, by_headroom)
        return self.evaluator.evaluate(states, voltage, changes=nudge)
