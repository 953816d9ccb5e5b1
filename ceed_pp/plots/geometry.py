"""Where a map draws a net's buses and branches: at its geodata, or else by its topology."""

import json
from typing import Any, NamedTuple

import networkx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import laplacian, shortest_path
from scipy.sparse.linalg import splu

from ceed_pp.common.arrays import Floats
from ceed_pp.network.tables import Net, flags

BRANCH_ENDS = [
    ("line", "from_bus", "to_bus"),
    ("impedance", "from_bus", "to_bus"),
    ("dcline", "from_bus", "to_bus"),
    ("trafo", "hv_bus", "lv_bus"),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("trafo3w", "hv_bus", "lv_bus"),
    ("switch", "bus", "element"),
]
SWITCHED = {"l": "line", "t": "trafo"}
MOST_BUSES_FOR_SPRINGS = 200
PIVOTS, STRESS_STEPS = 50, 60
WEAK_SPRING = 1e-9  # to the centre, which places an island that has no coordinates at all


class Geometry(NamedTuple):
    buses: pd.DataFrame  # x and y, by the net's bus index
    links: pd.DataFrame  # et, element, start, end, is_open, and the `route` as an array of points
    located: int  # how many buses stand at coordinates of the net

    @property
    def aspect(self) -> float:
        """The length of a unit of y over one of x. Degrees of longitude shrink with latitude."""
        x, y = self.buses.to_numpy().T
        is_degrees = self.located and np.abs(x).max() <= 180 and np.abs(y).max() <= 75
        return float(1 / np.cos(np.radians(y.mean()))) if is_degrees else 1.0


def geometry_of(net: Net) -> Geometry:
    links = _links_of(net)
    start, end = (net.bus.index.get_indexer(links[side]) for side in ("start", "end"))
    count = len(net.bus)
    adjacency = sparse.csr_array((np.ones(len(links)), (start, end)), shape=(count, count))
    adjacency = (adjacency + adjacency.T).sign()
    points = np.full((count, 2), np.nan)
    for row, geo in enumerate(net.bus.get("geo", ())):
        if len(given := _points_of(geo)):
            points[row] = given.mean(axis=0)  # a busbar may be drawn as a line
    is_located = np.isfinite(points).all(axis=1)
    if len(np.unique(points[is_located], axis=0)) < 2:
        points, is_located[:] = _laid_out(adjacency), False
    elif not is_located.all():
        points[~is_located] = _between_neighbours(adjacency, points)

    routes = list(np.stack([points[start], points[end]], axis=1))
    if is_located.any() and "geo" in net.line:
        for row, line in links["element"][links["et"] == "line"].items():
            if len(given := _points_of(net.line["geo"].at[line])) > 1:
                routes[row] = given
    buses = pd.DataFrame(points, net.bus.index, ["x", "y"])
    return Geometry(
        buses, links.assign(route=pd.Series(routes, dtype=object)), int(is_located.sum())
    )


def _links_of(net: Net) -> pd.DataFrame:
    rows = []
    for et, start, end in BRANCH_ENDS:
        table = net[et]
        if et == "switch":
            table = table[(table["et"] == "b") & table["closed"]]
        table = table[flags(table, "in_service", True)]
        rows += [(et, *link) for link in zip(table.index, table[start], table[end], strict=True)]
    links = pd.DataFrame(rows, columns=["et", "element", "start", "end"])
    opened = net.switch[~net.switch["closed"].astype(bool)]
    keys = set(zip(opened["et"].map(SWITCHED), opened["element"], strict=True))
    is_open = [(et, element) in keys for et, element, *_ in rows]
    return links.astype({"element": np.int64}).assign(is_open=np.array(is_open, dtype=bool))


def _points_of(geo: Any) -> Floats:
    """Of a GeoJSON point or line. Anything else has none."""
    try:
        coordinates = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
        points = np.array(coordinates, dtype=np.float64, ndmin=2)[:, :2]
    except (KeyError, TypeError, ValueError):
        return np.zeros((0, 2))
    return points if points.shape[1:] == (2,) and np.isfinite(points).all() else np.zeros((0, 2))


def _between_neighbours(adjacency: sparse.csr_array, points: Floats) -> Floats:
    """Tutte's embedding: each bus without coordinates stands at the mean of its neighbours."""
    is_free = np.isnan(points[:, 0])
    centre = points[~is_free].mean(axis=0)
    springs = sparse.csr_array(laplacian(adjacency))[is_free]
    among_free = springs[:, is_free] + WEAK_SPRING * sparse.eye_array(is_free.sum())
    pull = -springs[:, ~is_free] @ (points[~is_free] - centre)
    return centre + splu(among_free.tocsc()).solve(pull)


def _laid_out(adjacency: sparse.csr_array) -> Floats:
    """So that the distance between two buses is near the number of branches between them."""
    count = adjacency.shape[0]
    if count <= MOST_BUSES_FOR_SPRINGS:
        graph = networkx.from_scipy_sparse_array(adjacency)
        return np.array(list(networkx.kamada_kawai_layout(graph).values()))
    pivots = np.linspace(0, count - 1, PIVOTS).astype(int)
    hops = shortest_path(adjacency, unweighted=True, indices=pivots).T
    hops = np.minimum(hops, hops[np.isfinite(hops)].max() + 1)
    # Pivot MDS (Brandes and Pich, 2007) stays quick on thousands of buses.
    squared = hops**2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean()
    points = np.linalg.svd(centred, full_matrices=False)[0][:, :2]
    return _relaxed(points * hops.max() / np.ptp(points), adjacency, pivots, hops)


def _relaxed(
    points: Floats, adjacency: sparse.csr_array, pivots: np.ndarray, hops: Floats
) -> Floats:
    """Sparse stress (Ortmann, Klimenta and Brandes, 2016) parts the buses that MDS heaps up.

    Each bus moves to the weighted mean of where its neighbours and the pivots would have it.
    """
    bus, neighbour = adjacency.nonzero()
    every_bus = np.arange(len(points))
    bus = np.append(bus, every_bus.repeat(len(pivots)))
    other = np.append(neighbour, np.tile(pivots, len(points)))
    length = np.append(np.ones(len(neighbour)), hops)
    weight = np.where(length > 0, 1 / np.maximum(length, 1) ** 2, 0.0)
    by_bus = sparse.csr_array((weight, (bus, np.arange(len(bus)))))
    place = points @ [1, 1j] + 0.1 * np.exp(1j * every_bus)  # twins need a nudge to part
    for _ in range(STRESS_STEPS):
        wished = place[other] + length * np.sign(place[bus] - place[other])
        place = (place + by_bus @ wished / by_bus.sum(axis=1)) / 2
    return np.column_stack([place.real, place.imag])
