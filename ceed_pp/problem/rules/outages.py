"""Outages: after each one in a list, the emergency limits hold at unchanged set points."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints, sum_by
from ceed_pp.common.outage_sets import ALL, Element, OutageSet, label_of
from ceed_pp.errors import option_error, some_of, warn
from ceed_pp.network.capability import read_capability_margins
from ceed_pp.network.controllers import NO_TAP_BANDS
from ceed_pp.network.emergency_limits import read_emergency_limits
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net, flags, numbers
from ceed_pp.options import Options
from ceed_pp.powerflow.outages import OutageEffects, OutageModel, marks
from ceed_pp.problem.evaluator import OperatingPoint, Population
from ceed_pp.problem.horizon import Answer
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.rule import WHOLE_NET, Finding, Inputs
from ceed_pp.problem.rules.scenarios import ScenarioRule, Scenarios
from ceed_pp.problem.sensitivities import Slopes, linearise
from ceed_pp.problem.state import regulator_q_columns


@dataclass(frozen=True)
class Outages(ScenarioRule):
    sets: tuple[OutageSet, ...]
    grid: Grid
    effects: OutageEffects  # on that grid
    required: int  # the first so many. "all" leaves out the others, which cut off a load or a unit.
    circuits: dict[Element, int]  # of the listed branches that have several
    loses_one_circuit: bool  # of each of those, or else all
    other_load_mw: Floats  # by node: motors, wards and asymmetric loads
    bus_band_pu: Floats  # the emergency limits
    max_loading_percent: Floats  # likewise, by branch end

    @classmethod
    def read(cls, inputs: Inputs) -> Self | None:
        net, system, given = inputs.net, inputs.problem.system, inputs.options.outages
        if not given:
            return None
        circuits = _parallel_circuits(net)
        model = OutageModel(system.grid, circuits if given == ALL else None)
        other_load_mw, has_other_injection = _other_injections(net, system.grid)
        if given == ALL:
            is_in_use = _has_load_or_unit(system) | has_other_injection
            cuts_off = {key: is_in_use[model.dead_nodes(key)].any() for key in model.every_branch}
            sets = sorted(cuts_off, key=cuts_off.__getitem__)
            required = len(sets) - int(sum(cuts_off.values()))
        else:
            required = len(sets := list(dict.fromkeys(given)))
        effects, elements = model.outages(sets), [key for outage in sets for key in outage]
        if idle := [label_of((key,)) for key in elements if not model.is_in_service(key)]:
            warn(f"{some_of(idle)} is out of service before its outage")
        if "enforce_q_lims" in system.ignored_options:
            warn("the stored option enforce_q_lims is not applied: gens hold their voltage")
        band_pu, percent = read_emergency_limits(net, system, inputs.faults)
        inputs.faults.raise_any()
        _check_response(system, elements)
        return cls(
            sets=tuple(sets),
            grid=system.grid,
            effects=effects,
            required=required,
            circuits={key: circuits[key] for key in elements if key in circuits},
            loses_one_circuit=given == ALL,
            other_load_mw=other_load_mw,
            bus_band_pu=band_pu,
            max_loading_percent=percent,
        )

    def scenarios(
        self, problem: DispatchProblem, threads: int, rng: np.random.Generator
    ) -> "OutageScenarios":
        return OutageScenarios(self, problem, threads, self.required)

    def check(self, answer: Answer, options: Options) -> Iterator[Finding]:
        for period, point in enumerate(answer.points):
            if np.isinf(point.violation):
                continue
            problem = answer.horizon.periods[period]
            scenarios = OutageScenarios(self, problem, options.threads, self.required)
            excess, diverges = scenarios.screen(point)
            is_breached = diverges | (excess > scenarios.tolerance_pu[:, None]).any(axis=0)
            if names := [label_of(self.sets[outage]) for outage in np.flatnonzero(is_breached)]:
                cause = (
                    "No dispatch was found that also keeps all limits after the outage of "
                    f"{some_of(names, 12)}. The other {self.required - len(names)} are secured, "
                    "and may be in their way. Give emergency limits, or leave these outages out."
                )
                yield Finding(self, period, *WHOLE_NET, "outages", causes=(cause,))

    @property
    def weakened(self) -> dict[Element, int]:
        """The `circuits` of the branches that keep some in their outage."""
        return self.circuits if self.loses_one_circuit else {}

    def effects_on(self, grid: Grid) -> OutageEffects:
        """The same network may have other admittances, once pandapower has modelled its taps."""
        if np.array_equal(grid.ends.mutual_admittance, self.grid.ends.mutual_admittance):
            return self.effects
        return OutageModel(grid, self.weakened).outages(self.sets)

    def lost_load_mw(self, grid: Grid, load_mw: Floats) -> Floats:
        """By outage, if the rows of net.load draw these powers."""
        node = grid.elements["load"].node
        is_live = node != NO_NODE
        by_node = self.other_load_mw + sum_by(node[is_live], load_mw[is_live], grid.node_count)
        return np.append(by_node, 0.0)[self.effects.changes.dead].sum(axis=1)

    def emergency(self, system: System) -> System:
        """The limits after an outage. Ramps, zones and tap controllers' bands do not count."""
        ends = replace(system.grid.ends, max_loading_percent=self.max_loading_percent)
        free = np.tile([-np.inf, np.inf], (len(system.units), 1))
        system = system.with_units(ramp_range_mw=free, zones_mw=system.units.zones_mw[:, :0])
        grid = replace(system.grid, ends=ends)
        system = replace(system, grid=grid, tap_bands=NO_TAP_BANDS)
        return replace(system, bus_band_pu=self.bus_band_pu, unit_band_pu=free)


class OutageScenarios(Scenarios):
    """The first `count` outages. Set points stay and the slack takes up the change, as in runpp."""

    def __init__(self, rule: Outages, problem: DispatchProblem, threads: int, count: int) -> None:
        system = rule.emergency(problem.system)
        problem = replace(problem, system=system)
        super().__init__(problem, threads, count, problem.limits.limit != "balance_mw")
        self._effects = rule.effects_on(system.grid)
        is_dead = marks(self._effects.changes.dead, system.grid.node_count)
        self._is_lost = is_dead[:, system.unit_node]
        unit_of = {key: unit for unit, key in enumerate(system.units.keys)}
        for row, outage in enumerate(rule.sets):
            if lost := [unit_of[key] for key in outage if key in unit_of]:
                self._is_lost[row, lost] = True

    def solve(self, point: OperatingPoint, scenarios: Ints) -> Population:
        """What an outage takes out or cuts off has NaN in its state."""
        problem, effects = self.evaluator.problem, self._effects.rows(scenarios)
        grid, layout, is_lost = problem.system.grid, problem.layout, self._is_lost[scenarios]
        states = np.tile(point.state, (len(scenarios), 1))
        states[:, layout.unit_p][is_lost] = states[:, layout.unit_q][is_lost] = 0.0
        solved = self.evaluator.evaluate(states, point.voltage, changes=effects.changes)
        states, is_off = solved.states, marks(effects.end, len(grid.ends.node))
        if effects.regulator.size:
            assert solved.flows
            is_out = marks(effects.regulator, len(grid.regulators.node))
            node_q_mvar = solved.flows.supply.imag[:, grid.regulators.group] * grid.base_mva
            q_mvar = grid.regulators.shared_q_mvar(node_q_mvar, is_out)
            states[:, regulator_q_columns(problem.system)] = np.where(is_out, np.nan, q_mvar)
        if is_lost.any():
            states[:, layout.unit_p][is_lost] = states[:, layout.unit_q][is_lost] = np.nan
            capability = problem.system.units.capability
            read_capability_margins(capability, layout.q, layout.q_margin, states)
        if effects.changes.dead.size:
            is_dead = marks(effects.changes.dead, grid.node_count)
            states[:, layout.vm : layout.loading][is_dead] = np.nan
            is_off |= is_dead[:, grid.ends.node]
        states[:, layout.loadings][is_off] = np.nan
        states[:, layout.angles][is_off[:, problem.system.angle_limits.branch]] = np.nan
        return solved

    def linearise(self, point: OperatingPoint, scenarios: Ints, watched: Ints) -> Slopes:
        solved, layout = self.solve(point, scenarios), self.evaluator.problem.layout
        assert solved.flows
        effects = self._effects.rows(scenarios)
        slopes = linearise(self.evaluator, solved.states, solved.flows.voltage, watched, effects)
        for outputs in (layout.unit_p, layout.unit_q):
            slopes.by_state[..., outputs] *= ~self._is_lost[scenarios, None]
        return slopes


def _parallel_circuits(net: Net) -> dict[Element, int]:
    return {
        (et, element): int(count)
        for et in ("line", "trafo")
        for element, count in zip(net[et].index.tolist(), numbers(net[et], "parallel"), strict=True)
        if count >= 2
    }


def _has_load_or_unit(system: System) -> Flags:
    """By node. An element that is not dispatched counts only if it has some power."""
    grid = system.grid
    nodes = [system.unit_node, grid.regulators.node]
    for table in grid.elements.values():
        nodes.append(table.node[np.hypot(table.p_mw, table.q_mvar) * table.scaling != 0])
    return np.isin(np.arange(grid.node_count), np.concatenate(nodes))


def _other_injections(net: Net, grid: Grid) -> tuple[Floats, Flags]:
    """By node, of the elements that can be no unit: their load in MW, and whether there is one."""
    load_mw, is_there = np.zeros(grid.node_count), np.zeros(grid.node_count, dtype=bool)
    for et in ("motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen"):
        if not len(table := net[et][flags(net[et], "in_service", True)]):
            continue
        if et == "motor":
            shaft_mw = numbers(table, "pn_mech_mw") * numbers(table, "loading_percent") / 100
            p_mw = 100 * shaft_mw / numbers(table, "efficiency_percent")
        elif et.endswith("ward"):
            p_mw = (numbers(table, "ps_mw") + numbers(table, "pz_mw")).clip(min=0)
        else:
            phases_mw = [numbers(table, f"p_{phase}_mw", 0.0) for phase in "abc"]
            p_mw = np.sum(phases_mw, axis=0) * (et == "asymmetric_load")
        node = grid.bus_node[net.bus.index.get_indexer(table["bus"])]
        is_live = node != NO_NODE
        np.add.at(load_mw, node[is_live], (p_mw * numbers(table, "scaling", 1.0))[is_live])
        is_there[node[is_live]] = True
    return load_mw, is_there


def _check_response(system: System, elements: list[Element]) -> None:
    """That the net's response to these outages is modelled."""
    lost = {key for key in elements if key[0] in ("sgen", "storage")}
    if fixed := sorted(lost - set(system.units.keys)):
        problem = f"{label_of(tuple(fixed))} is not a unit in service"
        remedy = "Make it controllable, with equal limits if its output is fixed"
        raise option_error("outages", problem, remedy)
    if system.is_steered.any():
        names = system.units.labels(system.is_steered)
        problem = f"every ext_grid must then keep its angle, but hold_angle is False for {names}"
        raise option_error("outages", problem, "Set it to True, or make the unit a gen")
