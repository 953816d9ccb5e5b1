"""The order of elimination and its index lists, worked out once per net.

The Jacobian has one 2x2 block per pair of linked nodes. A node's *position* is its place in the
elimination. Reference nodes come last, and have no row or column.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ceed_pp.arrays import Floats, Indices, Ints, sum_by


class Pattern(NamedTuple):
    node: Indices  # the node at each position
    # The admittance matrix, by rows of positions.
    link_start: Indices
    link_column: Indices
    link_admittance: Floats  # (links, 2): conductance and susceptance
    # The Jacobian with its fill, by rows. An entry's *slot* is its place within its row.
    row_start: Indices
    diagonal: Indices  # per row, the entry on the diagonal
    column: Indices
    admittance: Floats  # (entries, 2); zero for fill
    # The part right of the diagonal, which is all that the factorisation keeps.
    upper_start: Indices
    upper_column: Indices
    update_slot: Indices  # the slot that each step of the elimination changes, in order
    pivot_scale: Floats  # per row, the size that a healthy pivot's determinant has


def analyse(admittance: sparse.csr_array, reference_nodes: Ints) -> Pattern:
    free = np.setdiff1d(np.arange(admittance.shape[0]), reference_nodes)
    count = len(free)
    order, row, column = _order_and_fill(admittance[free][:, free])
    node = np.concatenate([free[order], reference_nodes])
    links = admittance[node][:, node]
    links.sort_indices()

    row_start = np.searchsorted(row, np.arange(count + 1))
    is_upper = column > row
    upper_start, upper_column = (
        np.searchsorted(row[is_upper], np.arange(count + 1)),
        column[is_upper],
    )

    # Entry (i, k) left of the diagonal changes (i, j) for every j in the upper part of row k.
    key, is_lower = row * count + column, column < row
    updates = np.diff(upper_start)[column[is_lower]]
    update_row = np.repeat(row[is_lower], updates)
    offset = np.repeat(upper_start[column[is_lower]] - (np.cumsum(updates) - updates), updates)
    update_column = upper_column[np.arange(updates.sum()) + offset]
    update_slot = np.searchsorted(key, update_row * count + update_column) - row_start[update_row]

    link_row = np.repeat(np.arange(len(node)), np.diff(links.indptr))
    inside = (link_row < count) & (links.indices < count)
    entries = np.zeros(len(key), dtype=np.complex128)
    entries[np.searchsorted(key, (link_row * count + links.indices)[inside])] = links.data[inside]
    return Pattern(
        node=node.astype(np.uint32),
        link_start=links.indptr.astype(np.uint32),
        link_column=links.indices.astype(np.uint32),
        link_admittance=links.data.view(np.float64).reshape(-1, 2),
        row_start=row_start.astype(np.uint32),
        diagonal=np.flatnonzero(row == column).astype(np.uint32),
        column=column.astype(np.uint32),
        admittance=entries.view(np.float64).reshape(-1, 2),
        upper_start=upper_start.astype(np.uint32),
        upper_column=upper_column.astype(np.uint32),
        update_slot=update_slot.astype(np.uint32),
        pivot_scale=sum_by(link_row, np.abs(links.data), len(node))[:count] ** 2,
    )


def _order_and_fill(admittance: sparse.csr_array) -> tuple[Ints, Ints, Ints]:
    """A minimum-degree order, and the sorted (row, column) of all entries once fill is added.

    SuperLU finds both while it factorises a stand-in with the same pattern, whose signs rule out
    cancellation and whose strong diagonal rules out pivoting.
    """
    count = admittance.shape[0]
    if count == 0:
        return (np.zeros(0, dtype=np.int64),) * 3
    stand_in = sparse.csc_array(
        (np.full(admittance.nnz, -1.0), admittance.indices, admittance.indptr), shape=(count, count)
    )
    stand_in.setdiag(np.diff(admittance.indptr) - 1 + 1e-9)
    factors = splu(
        stand_in, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    below, beside = (index.astype(np.int64) for index in factors.L.nonzero())
    row, column = np.divmod(np.union1d(below * count + beside, beside * count + below), count)
    return np.argsort(factors.perm_c), row, column
