"""Changes to the network that differ from row to row: outages, taps and shunt steps.

All rows keep one sparsity pattern. The few entries of the Jacobian that a group of rows changes
get a slot that holds a change for each lane. All other entries point at a slot of zeros.
"""

from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Complexes, Flags, Floats, Indices, Ints
from ceed_pp.common.kernels import LANES, subkernel
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.powerflow.lanes import lane_array
from ceed_pp.powerflow.pattern import Pattern, Workspace
from ceed_pp.powerflow.specification import HOLDS_Q

NODE, LOWER, UPPER, NOWHERE = range(4)  # the tables of a Pattern, in which an entry can stand
DEAD_NODE_SHUNT_PU = 1e3  # keeps the Jacobian of a part that is cut off regular


class NetworkChanges(NamedTuple):
    """By row. A port is a branch end, or else a node's shunt, counted on after the ends."""

    port: Ints  # (rows, changes)
    y_self: Complexes  # (rows, changes): added to the port's self admittance
    y_mutual: Complexes  # (rows, changes): added to its mutual admittance
    lost_share: Floats  # (rows, changes): how much of the port's branch a change takes out
    dead: Ints  # (rows, most): the nodes that are cut off, padded with NO_NODE
    released: Ints  # likewise, the nodes that no longer hold their voltage

    def share_in_service(self, port: Ints) -> Floats:
        """Shape (rows, ports): of each of these ports' branch."""
        is_same = self.port[:, None] == port[:, None]
        return 1 - (is_same * self.lost_share[:, None]).sum(axis=2)

    def with_ports(self, port: Ints, change: Complexes) -> "NetworkChanges":
        """Adds changes of shape (rows, ports, 2), as far as their branches are in service."""
        y_self, y_mutual = np.moveaxis(change, 2, 0) * self.share_in_service(port)
        added = np.tile(port, (len(y_self), 1)), y_self, y_mutual, np.zeros(y_self.shape)
        port, y_self, y_mutual, lost_share = (
            np.ascontiguousarray(np.hstack(pair)) for pair in zip(self[:4], added, strict=True)
        )
        return self._replace(port=port, y_self=y_self, y_mutual=y_mutual, lost_share=lost_share)

    @classmethod
    def none(cls, rows: int) -> "NetworkChanges":
        indices, admittances = np.zeros((rows, 0), np.int64), np.zeros((rows, 0), np.complex128)
        return cls(indices, admittances, admittances, np.zeros((rows, 0)), indices, indices)


class Varied(NamedTuple):
    """A batch's changes, and those of the current group as the Newton step reads them."""

    changes: NetworkChanges
    targets: Ints  # (ports, 3, 2): table and index of its own and its far entry; its two positions
    position: Ints  # of each node
    slot: Indices  # (tables, longest table)
    change: Floats  # lanes of (slots, 2)
    is_live: Floats  # lanes of (positions,)
    is_reached: Flags  # by position: a change in some lane alters its row of the factors

    @classmethod
    def of(
        cls, changes: NetworkChanges, pattern: Pattern, targets: Ints, position: Ints
    ) -> "Varied":
        longest = max(len(pattern.nodes), len(pattern.lower))
        slots = 1 + LANES * (2 * changes.port.shape[1] + changes.dead.shape[1])
        is_live = lane_array(len(position))
        is_live[:] = 1.0
        slot = np.zeros((NOWHERE + 1, longest), dtype=np.uint32)
        change, is_reached = lane_array(min(slots, slot.size), 2), np.zeros(len(position), bool)
        return cls(changes, targets, position, slot, change, is_live, is_reached)


def targets_of(grid: Grid, pattern: Pattern, position: Ints) -> Ints:
    size, (row, column) = grid.node_count, position[grid.port_nodes]
    targets = np.tile([NOWHERE, 0], (len(row), 3, 1))
    targets[:, 0, 0], targets[:, 0, 1] = NODE, row
    targets[:, 2, 0], targets[:, 2, 1] = row, column
    for kind, name in ((LOWER, "lower"), (UPPER, "upper")):
        table = getattr(pattern, name)
        counts = pattern.nodes[f"last_{name}"] - pattern.nodes[f"first_{name}"]
        keys = np.append(np.repeat(np.arange(size), counts) * size + table["column"], size**2)
        index = keys.searchsorted(row * size + column)
        is_there = keys[index] == row * size + column
        targets[is_there, 1, 0], targets[is_there, 1, 1] = kind, index[is_there]
    return targets


@subkernel
def _add(varied: Varied, table: int, index: int, lane: int, value: complex, used: int) -> int:
    if not varied.slot[table, index]:
        varied.slot[table, index] = used = used + 1
        for any_lane in range(LANES):
            varied.change[used, 0, any_lane] = varied.change[used, 1, any_lane] = 0.0
    varied.change[varied.slot[table, index], 0, lane] += value.real
    varied.change[varied.slot[table, index], 1, lane] += value.imag
    return used


@subkernel
def _set_released(
    varied: Varied, group: tuple[int, ...], specification: Floats, holds_q: float
) -> None:
    for lane, row in enumerate(group):
        for node in varied.changes.released[row]:
            if node != NO_NODE:
                specification[HOLDS_Q * len(varied.position) + varied.position[node], lane] = (
                    holds_q
                )


@subkernel
def _reach(pattern: Pattern, varied: Varied, at: int) -> None:
    """A row alters those on its path to the root of the elimination tree."""
    while at < pattern.free_count and not varied.is_reached[at]:
        varied.is_reached[at], node = True, pattern.nodes[at]
        if node.first_upper < node.last_upper:
            at = int(pattern.upper[node.first_upper].column)


@subkernel
def apply_changes(
    pattern: Pattern, varied: Varied, group: tuple[int, ...], specification: Floats
) -> None:
    changes, used = varied.changes, 0
    _set_released(varied, group, specification, 1.0)
    for at in range(len(varied.is_reached)):
        varied.is_reached[at] = False
    for lane, row in enumerate(group):
        for node in changes.released[row]:
            if node != NO_NODE:
                _reach(pattern, varied, varied.position[node])
        for place, port in enumerate(changes.port[row]):
            if changes.y_self[row, place] or changes.y_mutual[row, place]:
                _reach(pattern, varied, varied.targets[port, 2, 0])
            for entry in range(2):
                value = changes.y_mutual[row, place] if entry else changes.y_self[row, place]
                table, index = varied.targets[port, entry, 0], varied.targets[port, entry, 1]
                used = _add(varied, table, index, lane, value, used)
        for node in changes.dead[row]:
            if node == NO_NODE:
                break
            varied.is_live[varied.position[node], lane] = 0.0
            _reach(pattern, varied, varied.position[node])
            used = _add(varied, NODE, varied.position[node], lane, DEAD_NODE_SHUNT_PU + 0j, used)


@subkernel
def add_changed_currents(varied: Varied, group: tuple[int, ...], work: Workspace) -> None:
    """To those of the network without changes."""
    changes, voltage = varied.changes, work.voltage
    for lane, row in enumerate(group):
        for place, port in enumerate(changes.port[row]):
            near, far = varied.targets[port, 2, 0], varied.targets[port, 2, 1]
            current = changes.y_self[row, place] * complex(
                voltage[near, 0, lane], voltage[near, 1, lane]
            )
            current += changes.y_mutual[row, place] * complex(
                voltage[far, 0, lane], voltage[far, 1, lane]
            )
            work.current[near, 0, lane] += current.real
            work.current[near, 1, lane] += current.imag


@subkernel
def undo_changes(varied: Varied, group: tuple[int, ...], specification: Floats) -> None:
    _set_released(varied, group, specification, 0.0)
    for lane, row in enumerate(group):
        for port in varied.changes.port[row]:
            for entry in range(2):
                varied.slot[varied.targets[port, entry, 0], varied.targets[port, entry, 1]] = 0
        for node in varied.changes.dead[row]:
            if node == NO_NODE:
                break
            varied.is_live[varied.position[node], lane] = 1.0
            varied.slot[NODE, varied.position[node]] = 0
