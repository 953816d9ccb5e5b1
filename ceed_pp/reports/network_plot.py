"""The network, with branch loading and each bus's voltage or price."""

import json

import networkx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from scipy.sparse.csgraph import shortest_path

from ceed_pp.arrays import Floats
from ceed_pp.drawing import ORANGE, RED, prepared
from ceed_pp.errors import Faults
from ceed_pp.nets.reading import Net, flags
from ceed_pp.option_checks import check_choice
from ceed_pp.results.result import DispatchResult

BUS_QUANTITIES = {
    "vm_pu": ("Voltage and loading", "voltage in pu"),
    "price_per_mwh": ("Nodal price and loading", "price per MWh"),
    "marginal_emission_t_per_mwh": ("Marginal emission and loading", "t per MWh"),
}
BRANCH_ENDS = [
    ("line", "from_bus", "to_bus"),
    ("impedance", "from_bus", "to_bus"),
    ("dcline", "from_bus", "to_bus"),
    ("trafo", "hv_bus", "lv_bus"),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("trafo3w", "hv_bus", "lv_bus"),
    ("switch", "bus", "element"),
]
LOADING_COLOURS = LinearSegmentedColormap.from_list(
    "loading", [(0, "#c9ced4"), (0.5, "#8a9099"), (0.8, ORANGE), (1, RED)]
).with_extremes(over="#8b0000", bad="#c9ced4")
MOST_BUSES_FOR_SPRINGS = 200
LANDMARKS = 50


def network(
    net: Net, result: DispatchResult, ax: Axes | None = None, *, colour: str = "vm_pu"
) -> Axes:
    """Branches are coloured by their share of their limit, and buses by a column of `result.buses`.

    Buses with a unit are squares. They stand at the net's coordinates, if it has them for all.
    """
    faults = Faults()
    check_choice("colour", colour, BUS_QUANTITIES, faults)
    faults.raise_any()
    title, label = BUS_QUANTITIES[colour]
    ax = prepared(ax, title)
    links = _links(net).merge(result.branches, how="left", on=["et", "element"])
    places = pd.DataFrame(_coordinates(net, links), index=net.bus.index)
    share = 100 * links["loading_percent"] / links["max_loading_percent"].fillna(100.0)
    links = links.assign(share=share).sort_values("share", na_position="first")
    scale = float(np.clip(10 / np.sqrt(len(places)), 0.3, 2.0))
    segments = np.stack([places.loc[links[end]].to_numpy() for end in ("start", "end")], axis=1)
    widths = scale * (1 + (links["share"] >= 99.9) * (1 + 0.5 / scale))
    lines = LineCollection(
        list(segments),
        cmap=LOADING_COLOURS,
        norm=Normalize(0, 100.001),
        linewidths=widths,
        array=links["share"],
    )
    ax.add_collection(lines)

    values = result.buses[colour].reindex(places.index)
    has_unit = places.index.isin(result._table("unit_data")["bus"])
    # A few extreme buses would leave all others in one colour.
    low, high = values.quantile([0.01, 0.99] if len(values) > 100 else [0, 1]).fillna(0.0)
    norm = Normalize(low - 1e-4 * abs(low), high + 1e-4 * abs(high))
    for marker, chosen, size in (("o", ~has_unit, 14), ("s", has_unit, 24)):
        dots = ax.scatter(
            places[chosen][0],
            places[chosen][1],
            s=size * scale**1.5 + 1,
            c=values[chosen],
            marker=marker,
            norm=norm,
            zorder=3,
            linewidths=0,
        )
    ax.figure.colorbar(
        lines, ax=ax, label="loading in % of limit", shrink=0.8, extend="max", pad=0.03
    )
    ax.figure.colorbar(
        dots,
        ax=ax,
        label=label,
        shrink=0.8,
        pad=0.02,
        format="%.4g",
        extend="both" if len(values) > 100 else "neither",
    )
    ax.set_axis_off()
    return ax


def _links(net: Net) -> pd.DataFrame:
    rows = []
    for et, start, end in BRANCH_ENDS:
        table = net[et]
        table = (
            table[(table["et"] == "b") & table["closed"]]
            if et == "switch"
            else table[flags(table, "in_service", True)]
        )
        rows += [(et, *link) for link in zip(table.index, table[start], table[end], strict=True)]
    return pd.DataFrame(rows, columns=["et", "element", "start", "end"]).astype(
        {"element": np.int64}
    )


def _coordinates(net: Net, links: pd.DataFrame) -> Floats:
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
