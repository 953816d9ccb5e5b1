"""Points in the space of the objectives. Arrays have a row per point, and smaller is better."""

from itertools import combinations, combinations_with_replacement
from math import comb

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import isotonic_regression
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path
from scipy.spatial import Delaunay, KDTree, distance_matrix

from ceed_pp.common.arrays import Flags, Floats, Ints

SAME_POINT = 1e-9  # relative


def non_dominated(goals: Floats) -> Flags:
    """For two objectives, by rising first. Of points that differ only by rounding, one stays."""
    least_before = np.minimum.accumulate(np.append(np.inf, goals[:-1, 1]))[: len(goals)]
    return goals[:, 1] + SAME_POINT * np.abs(goals[:, 1]) < least_before


def convex_corners(goals: Floats) -> Ints:
    """Of such points, those on their lower convex hull: between them, the slopes only rise."""
    if len(goals) < 3:
        return np.arange(len(goals))
    extra, change = np.diff(goals, axis=0).T
    return np.asarray(isotonic_regression(extra / -change, weights=-change).blocks)


def beaten_by(front: Floats, new: Floats) -> Flags | None:
    """The points that a new one dominates. None if one of them is as good, but for rounding."""
    rounding = SAME_POINT * np.abs(new)
    if (front <= new + rounding).all(axis=1).any():
        return None
    return np.asarray((new <= front + rounding).all(axis=1))


def satisfaction(goals: Floats, front: Floats) -> Floats:
    """The mean of each row's fuzzy memberships on a front."""
    worst = front.max(axis=0, initial=-np.inf)
    best = front.min(axis=0, initial=np.inf)
    membership = np.divide(worst - goals, worst - best, out=np.ones_like(goals), where=worst > best)
    return membership.clip(0, 1).mean(axis=1)


def simplex_lattice(objectives: int, most_points: int) -> Floats:
    """Evenly spaced weights that add up to 1 (Das and Dennis, 1998), by rising first weight."""
    parts = 1
    while comb(parts + objectives, objectives - 1) <= most_points:
        parts += 1
    cuts = np.array(list(combinations_with_replacement(range(parts + 1), objectives - 1)))
    return np.diff(cuts, prepend=0, append=parts) / parts


def wide_links(points: Floats, share: float) -> Ints:
    """The pairs of neighbours that lie further apart than this share of the front's length.

    Neighbours are those of the minimum spanning tree, and the length is its longest path. With two
    objectives, that tree is the line through all points. The widest pair comes first.
    """
    tree = minimum_spanning_tree(distance_matrix(points, points))
    length, links = shortest_path(tree, directed=False).max(), tree.tocoo()
    order = np.argsort(-links.data, kind="stable")
    return np.column_stack([links.row, links.col])[order[links.data[order] > share * length]]


def gaps(points: Floats, aimed_at: Floats) -> Ints:
    """Pairs of neighbours, first those whose middle lies furthest from all points and earlier aims.

    With more than two objectives, neighbours are those of Delaunay's triangulation. It is made in
    the plane across the diagonal, on which no two points of a front coincide.
    """
    count, objectives = points.shape
    if objectives == 2:
        return wide_links(points, 0.0)
    plane = null_space(np.ones((1, objectives)))
    points, corners = points @ plane, np.arange(count)[None]
    if count > objectives + 1:
        corners = Delaunay(points, qhull_options="QJ").simplices
    edges = np.sort(corners[:, list(combinations(range(corners.shape[1]), 2))].reshape(-1, 2))
    pairs = np.column_stack(np.divmod(np.unique(edges @ [count, 1]), count))  # each edge once
    room, _ = KDTree(np.vstack([points, aimed_at @ plane])).query(points[pairs].mean(axis=1))
    return pairs[np.argsort(-room, kind="stable")]


def evenly_along(points: Floats, count: int) -> tuple[Ints, Floats]:
    """(segment, share of it) of so many places that divide a line into equal parts."""
    reach = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    places = np.interp(np.linspace(0, reach[-1], count + 2)[1:-1], reach, np.arange(len(points)))
    segment, share = np.divmod(places, 1)
    return segment.astype(np.int64), share
