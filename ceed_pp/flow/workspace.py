"""The arrays in which a group of load flows is solved."""

from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Floats, Ints
from ceed_pp.flow.lane_memory import lane_array
from ceed_pp.flow.pattern import Pattern
from ceed_pp.flow.schedule import FIELDS
from ceed_pp.kernels import LANES


class Workspace(NamedTuple):
    """Lane arrays for one group of flows, indexed by position."""

    schedule: Floats  # (FIELDS * nodes,)
    voltage: Floats  # (nodes, 2)
    current: Floats  # (nodes, 2): what the voltages make each node inject
    step: Floats  # (nodes, 2): first the mismatch, in the end dV
    lower: Floats  # (longest lower part, 4): of the row that is being eliminated
    upper: Floats  # (upper entries, 4): already divided by their pivots
    set_aside: Ints  # rows that wait for a group of their own
    notes: Floats  # values on their way between vector and scalar code

    @classmethod
    def of(cls, pattern: Pattern, notes: int) -> "Workspace":
        nodes = pattern.nodes
        return cls(
            schedule=lane_array(FIELDS * len(nodes)),
            voltage=lane_array(len(nodes), 2),
            current=lane_array(len(nodes), 2),
            step=lane_array(len(nodes), 2),
            lower=lane_array(int((nodes["last_lower"] - nodes["first_lower"]).max()), 4),
            upper=lane_array(len(pattern.upper), 4),
            set_aside=np.zeros(2 * LANES, dtype=np.int64),
            notes=lane_array(notes),
        )


class Factors(NamedTuple):
    """One factorised Jacobian that serves all lanes."""

    lower: Floats  # (lower entries, 4)
    inverse_pivot: Floats  # (nodes, 4)
    upper: Floats  # (upper entries, 4)

    @classmethod
    def of(cls, pattern: Pattern) -> "Factors":
        tables = pattern.lower, pattern.nodes, pattern.upper
        return cls(*(np.zeros((len(table), 4)) for table in tables))
