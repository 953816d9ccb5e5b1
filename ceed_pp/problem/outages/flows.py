"""The load flows after the outages of one operating point."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.network.capability import read_capability_margins
from ceed_pp.powerflow.outages import NONE, OutageEffects, marks
from ceed_pp.powerflow.outer_loops import OuterLoops, Sharing
from ceed_pp.powerflow.solver import FlowSolver
from ceed_pp.powerflow.specification import P
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint, Population, links_of
from ceed_pp.problem.outages.response import reactive_range_mvar, room_mw
from ceed_pp.problem.outages.slopes import Solved, slopes_after
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.scenarios import Scenarios
from ceed_pp.problem.sensitivities import Slopes
from ceed_pp.problem.state import regulator_q_columns

if TYPE_CHECKING:
    from ceed_pp.problem.rules.outages import Outages

# A unit that a limit holds back by less than this share of its range follows its set point again
# after the shortest step. A slope of zero would hide that step from the search.
BARELY_HELD = 0.01
LIMITS_RELIEVED_BY = {
    "enforce_q_lims": "gens' reactive limits",
    "distributed_slack": "the slack's P limits",
}


class OutageScenarios(Scenarios):
    """The first `count` outages of a rule, with the net's response to each.

    Attributes:
        actions: by outage, the entries of a state at `set_columns` after a corrective action.
        severity: by outage, the share of its branches' admittance that it takes out.
    """

    def __init__(
        self,
        rule: "Outages",
        problem: DispatchProblem,
        point: OperatingPoint,
        threads: int,
        count: int,
        island: Ints | None = None,
    ) -> None:
        """Only the reach of corrective action is that of `point`. The rest serves any point.

        `island` is by node, for an outage that leaves other islands than the intact net has.
        """
        self.rule, self.intact, self.response = rule, problem, rule.response.options
        self._point, self.island = point, problem.system.grid.island if island is None else island
        self._split: dict[int, OutageScenarios] = {}
        problem = _problem_after_outages(rule, problem, point, self.island)
        super().__init__(problem, threads, count, self._counted_limits(problem))
        system, layout = problem.system, problem.layout
        self.effects = rule.effects_on(system.grid)
        self.is_lost = marks(self.effects.changes.dead, system.grid.node_count)[:, system.unit_node]
        unit_of = {key: unit for unit, key in enumerate(system.units.keys)}
        for row, outage in enumerate(rule.sets):
            if lost := [unit_of[key] for key in outage if key in unit_of]:
                self.is_lost[row, lost] = True
        self.set_columns = np.r_[: 2 * layout.q, layout.vm + system.grid.regulators.nodes]
        self.actions: dict[int, Floats] = {}
        self.severity = np.ones(len(rule.sets))
        self.slack_helpers = rule.response.slack_helpers(system)
        self.weights = rule.response.weights(system, self.island)

    def suited_to(self, outage: int) -> "OutageScenarios":
        """These scenarios, or else the same with a reference in each island that it leaves."""
        if outage not in self.rule.splits:
            return self
        if outage not in self._split:
            threads, island = self.evaluator.threads, self.rule.splits[outage]
            self._split[outage] = OutageScenarios(
                self.rule, self.intact, self._point, threads, self.count, island
            )
        split = self._split[outage]
        split.actions, split.severity = self.actions, self.severity
        return split

    def _splits_among(self, scenarios: Ints) -> Iterator[tuple[Ints, "OutageScenarios"]]:
        """Their rows are solved again, since one reference cannot serve two islands."""
        for outage in self.rule.splits.keys() & scenarios.tolist():
            yield np.flatnonzero(scenarios == outage), self.suited_to(outage)

    def _counted_limits(self, problem: DispatchProblem) -> Flags:
        """Limits that the load flow itself keeps are left out, unless an action can move them."""
        limits, system = problem.limits, problem.system
        counts = limits.limit != "balance_mw"
        if self.response.enforce_q_lims:
            counts &= limits.limit != "vm_pu"
        if self.response.enforce_q_lims and not self.response.corrective:
            kept = regulator_q_columns(system)[~system.grid.regulators.is_slack]
            counts &= ~np.isin(limits.shown_column, kept)
        return counts

    def advice(self, breaches: Ints) -> list[str]:
        """Names the unused responses that would remove most `breaches`, a count by limit."""
        system, layout = self.evaluator.problem.system, self.evaluator.problem.layout
        column = self.evaluator.problem.limits.shown_column[self.limits]
        q_columns = regulator_q_columns(system)[~system.grid.regulators.is_slack]
        can_share = np.count_nonzero(system.units.is_free & (system.units.sign > 0)) > 1
        is_relieved_by = {
            "enforce_q_lims": np.isin(column, q_columns),
            "distributed_slack": (column < layout.q) & can_share,
        }
        counts = {
            name: count
            for name, is_relieved in is_relieved_by.items()
            if not getattr(self.response, name) and (count := int(breaches[is_relieved].sum()))
        }
        if self.response.corrective or 2 * sum(counts.values()) <= breaches.sum():
            return []
        limits = " and ".join(LIMITS_RELIEVED_BY[name] for name in counts)
        keywords = ", ".join(f"{name}=True" for name in counts)
        flags = " ".join(f"--{name.replace('_', '-')}" for name in counts)
        return [
            f"Most of the limits in the way ({sum(counts.values())} of {breaches.sum()}) are "
            f"{limits}, since all set points stay after an outage. To let the units respond, use "
            f"OutageResponse({keywords}) or {flags}."
        ]

    def solve(self, point: OperatingPoint, scenarios: Ints) -> Population:
        """What an outage takes out or cuts off has NaN in its state."""
        solved = self._solve(point, scenarios).population
        for rows, split in self._splits_among(scenarios):
            solved.take(rows, split._solve(point, scenarios[rows]).population)
        return solved

    def excess_pu(self, states: Floats) -> Floats:
        """What the units beside a slack can still give counts as room under its own limit."""
        excess_pu, bounds, first = super().excess_pu(states), self.bounds, self.intact.layout.q
        for slack, helpers in self.slack_helpers.items():
            q_mvar = states[:, first + helpers, None]
            range_mvar = self.intact.system.units.q_range_mvar[helpers]
            down_mvar, up_mvar = np.nansum(np.abs(range_mvar - q_mvar), axis=1).T
            for limit in np.flatnonzero(bounds.column == first + slack):
                room_mvar = up_mvar if np.isinf(bounds.high[limit]) else down_mvar
                excess_pu[:, limit] -= room_mvar * bounds.weight[limit]
        return excess_pu

    def linearise(self, point: OperatingPoint, scenarios: Ints, watched: Ints) -> Slopes:
        """After a corrective action, the slopes are in the set points of that action."""
        is_whole = ~np.isin(scenarios, list(self.rule.splits))
        if is_whole.all():
            return slopes_after(self, point, self._solve(point, scenarios), watched)
        sizes = self.intact.layout.size, len(self.island)
        slopes = Slopes(*(np.empty((*watched.shape, size)) for size in sizes))
        whole = [(np.flatnonzero(is_whole), self)] if is_whole.any() else []
        for rows, suited in (*whole, *self._splits_among(scenarios)):
            found = slopes_after(
                suited, point, suited._solve(point, scenarios[rows]), watched[rows]
            )
            slopes.by_state[rows], slopes.by_load[rows] = found
        return slopes

    @cached_property
    def intact_evaluator(self) -> Evaluator:
        return Evaluator(self.intact)

    def _solve(self, point: OperatingPoint, scenarios: Ints) -> Solved:
        problem, effects = self.evaluator.problem, self._effects_of(scenarios)
        layout, is_lost = problem.layout, self.is_lost[scenarios]
        states = np.tile(point.state, (len(scenarios), 1))
        weight = self.weights * ~is_lost
        for row, outage in enumerate(scenarios.tolist() if self.actions else ()):
            if outage in self.actions:
                states[row, self.set_columns], weight[row] = self.actions[outage], 0.0
        states[:, layout.unit_p][is_lost] = states[:, layout.unit_q][is_lost] = 0.0
        if self.response.enforce_q_lims or self.response.distributed_slack:
            solved = self._respond(point, states, effects, weight, is_lost)
        else:
            population = self.evaluator.evaluate(states, point.voltage, changes=effects.changes)
            solved = Solved(population, effects, weight, is_lost, is_held=is_lost)
            if effects.regulator.size:
                self._share_q_among_the_rest(population, effects)
        self._relieve_slacks_of_q(solved.population.states, is_lost)
        self._blank_what_is_out(solved.population.states, effects, is_lost)
        return solved

    def _effects_of(self, scenarios: Ints) -> OutageEffects:
        effects, share = self.effects.rows(scenarios), self.severity[scenarios, None]
        if (share == 1).all():
            return effects
        names = ("y_self", "y_mutual", "lost_share")
        scaled = {name: getattr(effects.changes, name) * share for name in names}
        return effects._replace(changes=effects.changes._replace(**scaled))

    @cached_property
    def _loops(self) -> OuterLoops:
        problem = self.evaluator.problem
        assert problem.flow_solver
        system, links, references = problem.system, links_of(problem), problem.reference_units
        links.link(references, P, system.unit_node[references], 1 / system.grid.base_mva)
        return OuterLoops(problem.flow_solver, links, problem.layout.size, self.island)

    def _respond(
        self,
        point: OperatingPoint,
        states: Floats,
        effects: OutageEffects,
        weight: Floats,
        is_lost: Flags,
    ) -> Solved:
        evaluator, fleet = self.evaluator, self.evaluator.fleet
        system, layout = evaluator.problem.system, evaluator.problem.layout
        regulators, p_mw = system.grid.regulators, point.state[layout.unit_p]
        population = evaluator.new_population(len(states))
        flows, room = population.flows, room_mw(system, p_mw)
        assert flows
        flows.voltage[:] = point.voltage
        sharing, island = None, self.island[system.unit_node]
        islands = np.eye(self.island.max() + 1)[island]
        if len(sharers := np.flatnonzero(weight.any(axis=0))):
            sharing = Sharing(sharers, island[sharers], room[sharers], weight[:, sharers])
        set_mw = np.tile(regulators.p_mw, (len(states), 1))
        set_mw[:, : system.regulating_units] = states[:, : system.regulating_units]
        is_out = marks(effects.regulator, len(regulators.node))
        settled = self._loops.solve(
            np.nan_to_num(states, copy=False),
            set_mw,
            flows,
            evaluator.threads,
            evaluator.network_changes(states, effects.changes),
            is_out,
            reactive_range_mvar(system, p_mw) if self.response.enforce_q_lims else None,
            sharing,
            (p_mw - states[:, layout.unit_p]) * system.units.sign @ islands,
        )
        moves_mw = settled.values[:, layout.unit_p] - states[:, layout.unit_p]
        population.states[:] = settled.values
        supply_mw = flows.supply[:, fleet.reference_group].real * fleet.reference_mw
        population.states[:, fleet.reference] += supply_mw
        evaluator.complete(population, population.every_row)
        population.states[:, regulator_q_columns(system)] = np.where(is_out, np.nan, settled.q_mvar)

        level = np.divide(moves_mw, weight, out=np.zeros(weight.shape), where=weight > 0)
        highest = (np.abs(level)[..., None] * islands).max(axis=1) @ islands.T
        held_back_mw = weight * highest - np.abs(moves_mw)
        is_rising = settled.amount_mw @ islands.T > 0
        has_room = np.abs(moves_mw) < np.where(is_rising, room[:, 1], -room[:, 0]) - 1e-9
        is_held = held_back_mw > BARELY_HELD * np.ptp(system.likely_window_mw, axis=1)
        # A farm's upper limit is its set point, so it follows that even where it cannot rise.
        is_held &= ~(is_rising & system.units.is_uncertain)
        is_pinned = settled.is_limited & ~regulators.shares_slack_node
        pinned_mva = None
        if system.grid.load_shares.any():
            pinned_mva = (set_mw + 1j * settled.q_mvar) * is_pinned
        limited = np.where(settled.is_limited | is_out, np.arange(len(regulators.node)), NONE)
        released = np.where(is_pinned, regulators.node, NONE)
        changes = effects.changes._replace(released=np.hstack([effects.changes.released, released]))
        effects = effects._replace(changes=changes, regulator=limited)
        return Solved(
            population, effects, weight * has_room, is_lost, is_held | is_lost, pinned_mva
        )

    def _relieve_slacks_of_q(self, states: Floats, is_lost: Flags) -> None:
        """A slack's bus keeps its voltage, so this changes nothing in the network."""
        q_mvar = states[:, self.intact.layout.unit_q]
        range_mvar = self.intact.system.units.q_range_mvar
        for slack, helpers in self.slack_helpers.items():
            excess_mvar = q_mvar[:, slack] - q_mvar[:, slack].clip(*range_mvar[slack])
            least_mvar, most_mvar = range_mvar[helpers].T
            ends_mvar = np.where(excess_mvar[:, None] > 0, most_mvar, least_mvar)
            room_mvar = (ends_mvar - q_mvar[:, helpers]) * ~is_lost[:, helpers]
            total_mvar = room_mvar.sum(axis=1)
            share = np.divide(
                excess_mvar, total_mvar, out=np.zeros(len(states)), where=total_mvar != 0
            )
            moves_mvar = room_mvar * np.nan_to_num(share).clip(0, 1)[:, None]
            q_mvar[:, helpers] += moves_mvar
            q_mvar[:, slack] -= moves_mvar.sum(axis=1)

    def _share_q_among_the_rest(self, solved: Population, effects: OutageEffects) -> None:
        system = self.evaluator.problem.system
        regulators = system.grid.regulators
        assert solved.flows
        is_out = marks(effects.regulator, len(regulators.node))
        node_q_mvar = solved.flows.supply.imag[:, regulators.group] * system.grid.base_mva
        q_mvar = regulators.shared_q_mvar(node_q_mvar, is_out)
        solved.states[:, regulator_q_columns(system)] = np.where(is_out, np.nan, q_mvar)

    def _blank_what_is_out(self, states: Floats, effects: OutageEffects, is_lost: Flags) -> None:
        system, layout = self.evaluator.problem.system, self.evaluator.problem.layout
        grid, is_off = system.grid, marks(effects.end, len(system.grid.ends.node))
        if is_lost.any():
            states[:, layout.unit_p][is_lost] = states[:, layout.unit_q][is_lost] = np.nan
        if len((capability := system.units.capability).unit):
            read_capability_margins(capability, layout.q, layout.q_margin, states)
        if (effects.changes.dead != NONE).any():
            is_dead = marks(effects.changes.dead, grid.node_count)
            states[:, layout.vm : layout.loading][is_dead] = np.nan
            is_off |= is_dead[:, grid.ends.node]
        states[:, layout.loadings][is_off] = np.nan
        states[:, layout.angles][is_off[:, system.angle_limits.branch]] = np.nan


def _problem_after_outages(
    rule: "Outages", problem: DispatchProblem, point: OperatingPoint, island: Ints
) -> DispatchProblem:
    """The intact network under the limits that hold after an outage."""
    p_mw, solver = point.state[problem.layout.unit_p], problem.flow_solver
    system = rule.response.system_around(rule.emergency(problem.system), p_mw, island)
    if not np.array_equal(system.is_reference, problem.system.is_reference):
        solver = FlowSolver(system.grid, system.is_reference)
    frees_voltage = problem.optimize_voltage or bool(rule.response.options.corrective)
    return replace(problem, system=system, flow_solver=solver, optimize_voltage=frees_voltage)
