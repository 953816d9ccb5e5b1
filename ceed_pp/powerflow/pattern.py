"""The order of elimination and its index lists, worked out once per net.

The Jacobian has one 2x2 block per pair of linked nodes. A node's *position* is its place in the
elimination. Reference nodes come last, and have no row or column.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.common.arrays import Complexes, Floats, Ints, Records, records, sum_by
from ceed_pp.common.kernels import LANES
from ceed_pp.powerflow.lanes import lane_array
from ceed_pp.powerflow.specification import FIELDS


class Pattern(NamedTuple):
    """Tables of records, so that a loop needs one pointer for all that it reads.

    A pair of fields `first_x` and `last_x` is a range of rows in table `x`, without the last.
    """

    # By position: node, admittance (its own), healthy_pivot, is_regulated, and ranges of link,
    # lower and upper.
    nodes: Records
    # Off the diagonal of the admittance matrix, by rows: column, admittance.
    links: Records
    # Left and right of the Jacobian's diagonal, with fill, by rows: column, admittance, and a range
    # of term. An entry of `lower` also has its `mirror` in `upper`.
    lower: Records
    upper: Records
    # The products that elimination takes off an entry: a `slot` of its row's lower part, times an
    # entry of `upper`.
    terms: Records
    free_count: int


def analyse(admittance: sparse.csr_array, reference_nodes: Ints, regulated_nodes: Ints) -> Pattern:
    size = admittance.shape[0]
    row = np.repeat(np.arange(size), np.diff(admittance.indptr))
    column = admittance.indices
    is_free = np.ones(size, dtype=bool)
    is_free[reference_nodes] = False
    free = np.flatnonzero(is_free)
    among_free, rank = is_free[row] & is_free[column], np.cumsum(is_free) - 1
    order, earlier, later = order_and_fill(
        len(free), rank[row[among_free]], rank[column[among_free]]
    )
    node = np.concatenate([free[order], reference_nodes])
    position = np.argsort(node)
    matrix = _Entries.of(size, position[row], position[column])
    values = admittance.data[np.argsort(position[row] * size + position[column])]
    is_link = matrix.row != matrix.column
    lower, upper = _Entries.of(size, later, earlier), _Entries.of(size, earlier, later)
    terms, first_term, last_term = _terms(lower, upper)

    def table(entries: _Entries, among: slice, **fields: Ints) -> Records:
        return records(
            admittance=matrix.look_up(values, entries.row, entries.column),
            column=entries.column,
            first_term=first_term[among],
            last_term=last_term[among],
            **fields,
        )

    everyone = np.arange(size)
    half = len(lower.row)
    link_start = np.searchsorted(matrix.row[is_link], np.arange(size + 1))
    return Pattern(
        nodes=records(
            admittance=matrix.look_up(values, everyone, everyone),
            healthy_pivot=sum_by(matrix.row, np.abs(values), size) ** 2,
            node=node,
            is_regulated=np.isin(node, regulated_nodes).astype(np.int64),
            first_link=link_start[:-1],
            last_link=link_start[1:],
            first_lower=lower.start[:-1],
            last_lower=lower.start[1:],
            first_upper=upper.start[:-1],
            last_upper=upper.start[1:],
        ),
        links=records(admittance=values[is_link], column=matrix.column[is_link]),
        lower=table(lower, slice(half), mirror=upper.find(lower.column, lower.row)),
        upper=table(upper, slice(half, None)),
        terms=terms,
        free_count=len(free),
    )


class _Entries(NamedTuple):
    """Places in a square matrix, sorted by row and column."""

    size: int
    key: Ints
    row: Ints
    column: Ints
    start: Ints  # of each row

    @classmethod
    def of(cls, size: int, row: Ints, column: Ints) -> "_Entries":
        key = np.sort(row * size + column)
        return cls(size, key, *np.divmod(key, size), key.searchsorted(np.arange(size + 1) * size))

    def find(self, row: Ints, column: Ints) -> Ints:
        return self.key.searchsorted(row * self.size + column)

    def look_up(self, values: Complexes, row: Ints, column: Ints) -> Complexes:
        """The values at these places, or zero where there is no entry."""
        found = self.find(row, column).clip(max=len(self.key) - 1)
        return np.where(self.key[found] == row * self.size + column, values[found], 0)


def _terms(lower: _Entries, upper: _Entries) -> tuple[Records, Ints, Ints]:
    """The terms, and their range for each entry of `lower` and then of `upper`.

    Entry (i, k) of `lower` times entry (k, j) of `upper` comes off entry (i, j). The diagonal
    needs no list, since its terms are each lower entry times its mirror.
    """
    counts = np.diff(upper.start)[lower.column]
    left = np.repeat(np.arange(len(counts)), counts)
    right = np.arange(len(left)) + (upper.start[lower.column] + counts - np.cumsum(counts))[left]
    is_beside = lower.row[left] != upper.column[right]
    left, right = left[is_beside], right[is_beside]
    row, column = lower.row[left], upper.column[right]
    target = np.where(column < row, lower.find(row, column), len(counts) + upper.find(row, column))
    order = np.argsort(target, kind="stable")
    start = target[order].searchsorted(np.arange(2 * len(counts) + 1))
    terms = records(slot=(left - lower.start[row])[order], upper=right[order])
    return terms, start[:-1], start[1:]


def order_and_fill(size: int, row: Ints, column: Ints) -> tuple[Ints, Ints, Ints]:
    """A minimum-degree order, and the (earlier, later) positions of all pairs once fill is added.

    SuperLU finds both while it factorises a stand-in with the same pattern, whose signs rule out
    cancellation and whose strong diagonal rules out pivoting.
    """
    if size == 0:
        return (np.zeros(0, dtype=np.int64),) * 3
    start = row.searchsorted(np.arange(size + 1))
    values = np.where(row == column, np.diff(start)[row] - 1 + 1e-9, -1.0)
    factors = splu(
        sparse.csc_array((values, column, start), shape=(size, size)),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    below = factors.L
    earlier = np.repeat(np.arange(size), np.diff(below.indptr))
    later = below.indices
    is_pair = (later > earlier) & (below.data != 0)
    return np.argsort(factors.perm_c), earlier[is_pair], later[is_pair].astype(np.int64)


class Workspace(NamedTuple):
    """Lane arrays for one group of flows, indexed by position."""

    specification: Floats  # (FIELDS * nodes,)
    voltage: Floats  # (nodes, 2)
    current: Floats  # (nodes, 2): what the voltages make each node inject
    per_power: Floats  # (nodes, 2): 1 / conj(V), the current that carries a unit of power
    step: Floats  # (nodes, 2): first the mismatch as a current, in the end dV
    lower: Floats  # (longest lower part, 4): of the row that is being eliminated
    upper: Floats  # (upper entries, 4): already divided by their pivots
    set_aside: Ints  # rows that wait for a group of their own
    notes: Floats  # values on their way between vector and scalar code

    @classmethod
    def of(cls, pattern: Pattern, notes: int) -> "Workspace":
        nodes = pattern.nodes
        return cls(
            specification=lane_array(FIELDS * len(nodes)),
            voltage=lane_array(len(nodes), 2),
            current=lane_array(len(nodes), 2),
            per_power=lane_array(len(nodes), 2),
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
