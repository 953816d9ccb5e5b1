"""Outages as changes to a grid: the branch ends that go, and the nodes that are cut off."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order

from ceed_pp.common.arrays import Flags, Ints, rows_of
from ceed_pp.common.outage_sets import BRANCH_TABLES, Element, OutageSet
from ceed_pp.errors import Faults
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.powerflow.changes import NetworkChanges

NONE = -1  # pads the rows of indices


class OutageEffects(NamedTuple):
    """A row for each outage."""

    changes: NetworkChanges
    end: Ints  # (rows, most): the branch ends that are out, with all their circuits
    regulator: Ints  # (rows, most): the regulators that are out or cut off

    def rows(self, rows: Ints | slice) -> "OutageEffects":
        return OutageEffects(rows_of(self.changes, rows), self.end[rows], self.regulator[rows])


def marks(indices: Ints, size: int) -> Flags:
    """Shape (rows, size), from padded rows of indices."""
    is_marked = np.zeros((len(indices), size + 1), dtype=bool)
    np.put_along_axis(is_marked, indices, True, axis=1)
    return is_marked[:, :NONE]


class _Effect(NamedTuple):
    end: list[int]
    weakened: list[int]  # the ends that lose one of several circuits
    dead: list[int]
    released: list[int]
    regulator: list[int]


class OutageModel:
    """Works out each outage of a grid once."""

    def __init__(self, grid: Grid, circuits: Mapping[Element, int] | None = None) -> None:
        """A branch that is listed in `circuits`, with their number, loses only one of them."""
        self._grid, self._circuits = grid, circuits or {}
        self._effects: dict[OutageSet, _Effect] = {}
        # Screens repeat their list.
        self._last: tuple[tuple[OutageSet, ...], OutageEffects] | None = None
        self._ends: dict[Element, list[int]] = {}
        for end, key in enumerate(
            zip(grid.ends.et.tolist(), grid.ends.element.tolist(), strict=True)
        ):
            self._ends.setdefault(key, []).append(end)
        self._indices = {et: set(index.tolist()) for et, index in grid.branch_index.items()}
        self._indices |= {et: set(table.index.tolist()) for et, table in grid.elements.items()}

    @property
    def every_branch(self) -> list[OutageSet]:
        """Those that are in service and supplied."""
        return [(key,) for key in self._ends if key[0] in BRANCH_TABLES]

    def is_in_service(self, element: Element) -> bool:
        if element[0] in BRANCH_TABLES:
            return element in self._ends
        table = self._grid.elements[element[0]]
        return bool(table.node[table.index == element[1]].item() != NO_NODE)

    def dead_nodes(self, outage: OutageSet) -> list[int]:
        return self._effect(outage).dead

    def outages(self, sets: Sequence[OutageSet]) -> OutageEffects:
        """Raises InputError for elements that the net lacks."""
        if not (last := self._last) or last[0] != tuple(sets):
            self._last = last = tuple(sets), self._worked_out(sets)
        return last[1]

    def _worked_out(self, sets: Sequence[OutageSet]) -> OutageEffects:
        faults = Faults()
        for outage in sets:
            if outage not in self._effects:
                self._check(outage, faults)
        faults.raise_any()
        effects = list(map(self._effect, sets))
        end, weakened, dead, released, regulator = (
            _padded([effect[part] for effect in effects]) for part in range(len(_Effect._fields))
        )
        ends, port = self._grid.ends, np.hstack([end, weakened])
        circuits = np.ones(len(ends.node) + 1)
        for element, count in self._circuits.items():
            circuits[self._ends.get(element, [])] = count
        lost_share, port = (port != NONE) / circuits[port], port.clip(min=0)
        y_self, y_mutual = (
            -y[port] * lost_share for y in (ends.self_admittance, ends.mutual_admittance)
        )
        return OutageEffects(
            NetworkChanges(port, y_self, y_mutual, lost_share, dead, released), end, regulator
        )

    def _check(self, outage: OutageSet, faults: Faults) -> None:
        regulators = self._grid.regulators
        for et, index in outage:
            if index not in self._indices[et]:
                problem = f"the net has no {et} {index}"
                faults.add_option("outages", problem, f"Give an index of net.{et}")
            elif et == "gen" and regulators.is_slack[self._regulators_of([(et, index)])].any():
                problem = f"gen {index} is a slack, without which there is no load flow"
                faults.add_option(
                    "outages", problem, "Leave it out, or make another unit the slack"
                )

    def _regulators_of(self, elements: Sequence[Element]) -> Flags:
        regulators, gens = self._grid.regulators, [index for et, index in elements if et == "gen"]
        return (regulators.et == "gen") & (regulators.element[:, None] == gens).any(axis=1)

    def _effect(self, outage: OutageSet) -> _Effect:
        if outage not in self._effects:
            regulators = self._grid.regulators
            end: list[int] = []
            weakened: list[int] = []
            for element in outage:
                (weakened if element in self._circuits else end).extend(self._ends.get(element, ()))
            dead = self._cut_off(end) if len(end) > 2 else []
            if len(end) == 2:
                dead = self._beyond.get(min(end), [])
            effect = _Effect(end, weakened, dead, [], [])
            if dead or any(et == "gen" for et, _ in outage):
                is_out = self._regulators_of(outage) | (regulators.node[:, None] == dead).any(
                    axis=1
                )
                effect.released.extend(set(regulators.node[regulators.total_on_node(~is_out) == 0]))
                effect.regulator.extend(np.flatnonzero(is_out))
            self._effects[outage] = effect
        return self._effects[outage]

    @cached_property
    def _beyond(self) -> dict[int, list[int]]:
        """For each branch that alone ties some nodes to a slack, those nodes.

        In a depth-first tree from the slacks, it is the only branch that leaves a subtree.
        """
        grid, root = self._grid, self._grid.node_count
        slacks = grid.regulators.node[grid.regulators.is_slack]
        count = len(grid.ends.node) // 2
        pairs = np.hstack([grid.port_nodes[:, :count], [slacks, np.full(len(slacks), root)]])
        graph = sparse.csr_array((np.ones(pairs.shape[1]), pairs), shape=(root + 1,) * 2)
        order, parent = depth_first_order(graph, root, directed=False)
        upper, lower = np.sort((place := np.argsort(order))[pairs], axis=0)
        size = [1] * len(order)
        leaving = (
            np.bincount(lower, None, len(order)) - np.bincount(upper, None, len(order))
        ).tolist()
        for at, above in reversed(list(enumerate(place[parent[order[1:]]].tolist(), start=1))):
            size[above] += size[at]
            leaving[above] += leaving[at]
        return {
            branch: order[at : at + size[at]].tolist()
            for branch, at in enumerate(lower[:count].tolist())
            if leaving[at] == 1 and parent[order[at]] == order[upper[branch]]
        }

    def _cut_off(self, out: list[int]) -> list[int]:
        part, regulators = _parts(self._grid, out), self._grid.regulators
        return np.flatnonzero(~np.isin(part, part[regulators.node[regulators.is_slack]])).tolist()


def split_islands(grid: Grid, effects: OutageEffects) -> dict[int, Ints]:
    """For each row that separates the slacks of an island, the new island of each node."""
    slacks = np.unique(grid.regulators.node[grid.regulators.is_slack])
    count = len(np.unique(grid.island[slacks]))
    if count == len(slacks):
        return {}
    parts = (_parts(grid, out[out != NONE].tolist()) for out in effects.end)
    return {row: part for row, part in enumerate(parts) if len(np.unique(part[slacks])) > count}


def _parts(grid: Grid, out: list[int]) -> Ints:
    """By node, the number of its connected part once these branch ends are out."""
    places = np.delete([grid.ends.node, grid.ends.far_node], out, axis=1)
    graph = sparse.csr_array((np.ones(places.shape[1]), places), shape=grid.admittance.shape)
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _padded(lists: list[list[int]]) -> Ints:
    counts = np.fromiter(map(len, lists), np.int64, len(lists))
    table = np.full((len(lists), counts.max(initial=0)), NONE)
    table[np.arange(table.shape[1]) < counts[:, None]] = list(chain.from_iterable(lists))
    return table
