"""Which buses of a net are linked, and where to draw them."""

import json

import networkx
import numpy as np
import pandas as pd
from scipy.sparse.csgraph import shortest_path

from ceed_pp.arrays import Floats
from ceed_pp.nets.reading import Net, flags

BRANCH_ENDS = [
    ("line", "from_bus", "to_bus"),
    ("impedance", "from_bus", "to_bus"),
    ("dcline", "from_bus", "to_bus"),
    ("trafo", "hv_bus", "lv_bus"),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("trafo3w", "hv_bus", "lv_bus"),
    ("switch", "bus", "element"),
]
MOST_BUSES_FOR_SPRINGS = 200
LANDMARKS = 50


def links_of(net: Net) -> pd.DataFrame:
    rows = []
    for et, start, end in BRANCH_ENDS:
        table = net[et]
        if et == "switch":
            table = table[(table["et"] == "b") & table["closed"]]
        table = table[flags(table, "in_service", True)]
        rows += [(et, *link) for link in zip(table.index, table[start], table[end], strict=True)]
    links = pd.DataFrame(rows, columns=["et", "element", "start", "end"])
    return links.astype({"element": np.int64})


def coordinates_of(net: Net, links: pd.DataFrame) -> Floats:
    try:
        points = [json.loads(geo) if isinstance(geo, str) else geo for geo in net.bus["geo"]]
        given = np.array([point["coordinates"][:2] for point in points], dtype=np.float64)
        if np.isfinite(given).all() and np.ptp(given, axis=0).any():
            return given
    except (KeyError, TypeError, ValueError):
        pass  # no usable coordinates, so the buses are laid out below
    graph = networkx.Graph()
    graph.add_nodes_from(net.bus.index)
    graph.add_edges_from(zip(links["start"], links["end"], strict=True))
    if len(graph) <= MOST_BUSES_FOR_SPRINGS:
        return np.array(list(networkx.kamada_kawai_layout(graph).values()))
    # Classical scaling of the hop counts to a few buses stays quick on thousands of them.
    landmarks = np.linspace(0, len(graph) - 1, LANDMARKS).astype(int)
    hops = shortest_path(networkx.to_scipy_sparse_array(graph), unweighted=True, indices=landmarks)
    squared = np.minimum(hops, hops[np.isfinite(hops)].max() + 1).T ** 2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean()
    return np.linalg.svd(centred, full_matrices=False)[0][:, :2]
