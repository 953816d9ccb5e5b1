"""Outages: after each one in a list, the emergency limits hold once the net has responded."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints, sum_by
from ceed_pp.common.outage_sets import ALL, Element, OutageSet, label_of
from ceed_pp.errors import option_error, some_of, warn
from ceed_pp.network.controllers import NO_TAP_BANDS
from ceed_pp.network.emergency_limits import read_emergency_limits
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.network.places import Places, read_places
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net, flags, numbers
from ceed_pp.options import Options, OutageResponse
from ceed_pp.powerflow.outages import OutageEffects, OutageModel, split_islands
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.horizon import Answer
from ceed_pp.problem.outages.flows import OutageScenarios
from ceed_pp.problem.outages.response import Response
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.rule import WHOLE_NET, Finding, Inputs
from ceed_pp.problem.rules.scenarios import ScenarioRule

MOST_REASONS = 10  # among the causes; the table of outages has them all
BY_SLOPES = "by the slopes at this dispatch"
UNPROVEN = "the search found no way round it, but the slopes do not rule one out"
UNFINISHED = "the search ended before it was secured"
UNTRIED = "no dispatch was found that keeps the limits of the intact net"


class Obstacle(NamedTuple):
    """Why an outage was given up."""

    limit: str  # the one in the way, or empty if there is no load flow
    is_hopeless: bool  # no dispatch secures it, even without the other outages
    conflicts: tuple[int, ...] = ()  # otherwise, the secured outages that stand against it
    basis: str = ""  # how that was found, unless by a search of its own

    def in_words(self, sets: Sequence[OutageSet]) -> str:
        breach = f"{self.limit} is breached" if self.limit else "there is no load flow"
        others = some_of((label_of(sets[outage]) for outage in self.conflicts), len(self.conflicts))
        if self.is_hopeless:
            reason = f"no dispatch secures it alone: {breach}"
        elif others:
            reason = f"it conflicts with the outage of {others}: {breach}"
        else:
            reason = f"it conflicts with the other rules, such as ramps or caps: {breach}"
        return f"{reason} ({self.basis})" if self.basis else reason


@dataclass(frozen=True)
class Securing:
    """What a search has found for one operating point. All is by the outage's place in the list."""

    binding: Sequence[int] = ()  # those that raise the objective, the dearest first
    actions: Mapping[int, Floats] = field(default_factory=dict)  # see `OutageScenarios`
    obstacles: Mapping[int, Obstacle] = field(default_factory=dict)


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
    response: Response
    places: Places
    splits: Mapping[int, Ints]  # see `split_islands`; they matter only to a distributed slack
    found: Mapping[int, Securing] = field(default_factory=dict)  # by period

    @classmethod
    def read(cls, inputs: Inputs) -> Self | None:
        net, system, given = inputs.net, inputs.problem.system, inputs.options.outages
        if not given:
            return None
        circuits = _parallel_circuits(net)
        model = OutageModel(system.grid, circuits if given == ALL else None)
        other_load_mw, has_other_injection = _other_injections(net, system.grid)
        if given == ALL:
            in_use = set(np.flatnonzero(_has_load_or_unit(system) | has_other_injection).tolist())
            cuts_off = {
                key: not in_use.isdisjoint(model.dead_nodes(key)) for key in model.every_branch
            }
            sets = sorted(cuts_off, key=cuts_off.__getitem__)
            required = len(sets) - int(sum(cuts_off.values()))
        else:
            sets = list(dict.fromkeys(given))
            required = len(sets)
        effects, elements = model.outages(sets), [key for outage in sets for key in outage]
        if idle := [label_of((key,)) for key in elements if not model.is_in_service(key)]:
            warn(f"{some_of(idle)} is out of service before its outage")
        chosen = inputs.options.response or OutageResponse()
        if "enforce_q_lims" in system.ignored_options and not chosen.enforce_q_lims:
            warn(
                "the stored option enforce_q_lims is not applied: gens hold their voltage. Ask "
                "for it with OutageResponse(enforce_q_lims=True) or --enforce-q-lims"
            )
        band_pu, percent = read_emergency_limits(net, system, inputs.faults)
        response = Response.read(net, system, chosen, inputs.faults)
        inputs.faults.raise_any()
        _check_lost_units(system, elements)
        _check_held_angles(system)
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
            response=response,
            places=read_places(net),
            splits=split_islands(system.grid, effects) if chosen.distributed_slack else {},
        )

    def only(self, outage: OutageSet, system: System) -> "Outages":
        """The same limits and response for one outage, which need not be a listed one."""
        _check_lost_units(system, list(outage))
        effects = OutageModel(self.grid, self.weakened).outages([outage])
        is_distributed = self.response.options.distributed_slack
        splits = split_islands(self.grid, effects) if is_distributed else {}
        return replace(self, sets=(outage,), effects=effects, required=1, splits=splits, found={})

    def in_period(self, period: int) -> Securing:
        return self.found.get(period, Securing())

    def scenarios(
        self, problem: DispatchProblem, point: OperatingPoint, threads: int = 1
    ) -> OutageScenarios:
        """Those that must be secured."""
        return OutageScenarios(self, problem, point, threads, self.required)

    def as_found(
        self, problem: DispatchProblem, point: OperatingPoint, period: int, threads: int = 1
    ) -> OutageScenarios:
        """Likewise, with the corrective actions that a search has found."""
        scenarios = self.scenarios(problem, point, threads)
        scenarios.actions = dict(self.in_period(period).actions)
        return scenarios

    def check(self, answer: Answer, options: Options) -> Iterator[Finding]:
        """A corrective action counts only by the load flow after it."""
        for period, point in enumerate(answer.points):
            if np.isinf(point.violation):
                continue
            scenarios = self.as_found(
                answer.horizon.periods[period], point, period, options.threads
            )
            excess, diverges = scenarios.screen(point)
            is_breached = excess > scenarios.tolerance_pu
            if unsecured := np.flatnonzero(diverges | is_breached.any(axis=1)).tolist():
                causes = (
                    *self._causes(unsecured, period),
                    *scenarios.advice(is_breached.sum(axis=0)),
                )
                yield Finding(self, period, *WHOLE_NET, "outages", causes=causes)

    def _causes(self, unsecured: list[int], period: int) -> Iterator[str]:
        names = [label_of(self.sets[outage]) for outage in unsecured]
        yield (
            "No dispatch was found that also keeps all limits after the outage of "
            f"{some_of(names, 12)}. The other {self.required - len(names)} are secured. Give "
            "emergency limits, or leave these outages out."
        )
        obstacles = self.in_period(period).obstacles
        for name, outage in zip(names[:MOST_REASONS], unsecured, strict=False):
            if outage in obstacles:
                yield f"For the outage of {name}, {obstacles[outage].in_words(self.sets)}."
        if obstacles and len(names) > MOST_REASONS:
            yield "The table of outages gives the reason for each of the others."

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
        units = system.units.without_ramps()
        return replace(
            system,
            grid=replace(system.grid, ends=ends),
            units=replace(units, zones_mw=units.zones_mw[:, :0]),
            tap_bands=NO_TAP_BANDS,
            bus_band_pu=self.bus_band_pu,
            unit_band_pu=np.tile([-np.inf, np.inf], (len(units), 1)),
        )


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
        elif et == "asymmetric_sgen":
            p_mw = np.zeros(len(table))
        else:
            phases_mw = [numbers(table, f"p_{phase}_mw", 0.0) for phase in "abc"]
            p_mw = np.sum(phases_mw, axis=0)
        node = grid.bus_node[net.bus.index.get_indexer(table["bus"])]
        is_live = node != NO_NODE
        np.add.at(load_mw, node[is_live], (p_mw * numbers(table, "scaling", 1.0))[is_live])
        is_there[node[is_live]] = True
    return load_mw, is_there


def _check_lost_units(system: System, elements: list[Element]) -> None:
    lost = {key for key in elements if key[0] in ("sgen", "storage")}
    if fixed := sorted(lost - set(system.units.keys)):
        names = some_of(label_of((key,)) for key in fixed)
        problem = f"only a controllable sgen or store in service can be an outage, not {names}"
        remedy = "Set controllable to True, with equal limits if its output is fixed"
        raise option_error("outages", problem, remedy)


def _check_held_angles(system: System) -> None:
    if system.is_steered.any():
        names = system.units.labels(system.is_steered)
        problem = f"every ext_grid must then keep its angle, but hold_angle is False for {names}"
        raise option_error("outages", problem, "Set it to True, or make the unit a gen")
