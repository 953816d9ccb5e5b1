"""The network, with branch loading and each bus's voltage or price."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize

from ceed_pp.arrays import Flags
from ceed_pp.drawing import ORANGE, RED, prepared
from ceed_pp.errors import Faults
from ceed_pp.nets.reading import Net
from ceed_pp.option_checks import check_choice
from ceed_pp.plots.network_layout import coordinates_of, links_of
from ceed_pp.results.result import DispatchResult

BUS_QUANTITIES = {
    "vm_pu": ("Voltage and loading", "voltage in pu"),
    "price_per_mwh": ("Nodal price and loading", "price per MWh"),
    "marginal_emission_t_per_mwh": ("Marginal emission and loading", "t per MWh"),
}
LOADING_COLOURS = LinearSegmentedColormap.from_list(
    "loading", [(0, "#c9ced4"), (0.5, "#8a9099"), (0.8, ORANGE), (1, RED)]
).with_extremes(over="#8b0000", bad="#c9ced4")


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
    links = links_of(net).merge(result.branches, how="left", on=["et", "element"])
    places = pd.DataFrame(coordinates_of(net, links), index=net.bus.index)
    scale = float(np.clip(10 / np.sqrt(len(places)), 0.3, 2.0))
    _draw_branches(ax, links, places, scale)
    has_unit = places.index.isin(result._table("unit_data")["bus"])
    _draw_buses(ax, places, result.buses[colour].reindex(places.index), has_unit, label, scale)
    ax.set_axis_off()
    return ax


def _draw_branches(ax: Axes, links: pd.DataFrame, places: pd.DataFrame, scale: float) -> None:
    """The most loaded lie on top, and those at their limit are thicker."""
    percent = 100 * links["loading_percent"] / links["max_loading_percent"].fillna(100.0)
    links = links.assign(percent=percent).sort_values("percent", na_position="first")
    segments = np.stack([places.loc[links[end]].to_numpy() for end in ("start", "end")], axis=1)
    lines = LineCollection(
        list(segments),
        cmap=LOADING_COLOURS,
        norm=Normalize(0, 100.001),
        linewidths=np.where(links["percent"] >= 99.9, 2 * scale + 0.5, scale),
        array=links["percent"],
    )
    ax.add_collection(lines)
    label = "loading in % of limit"
    ax.figure.colorbar(lines, ax=ax, label=label, shrink=0.8, extend="max", pad=0.03)


def _draw_buses(
    ax: Axes, places: pd.DataFrame, values: pd.Series, has_unit: Flags, label: str, scale: float
) -> None:
    # Among many buses, a few extreme ones would leave all others in one colour.
    is_clipped = len(values) > 100
    low, high = values.quantile([0.01, 0.99] if is_clipped else [0, 1]).fillna(0.0)
    norm = Normalize(low - 1e-4 * abs(low), high + 1e-4 * abs(high))
    for marker, chosen, size in (("o", ~has_unit, 14), ("s", has_unit, 24)):
        x, y = places[chosen].to_numpy().T
        area = size * scale**1.5 + 1
        dots = ax.scatter(x, y, area, values[chosen], marker=marker, norm=norm, zorder=3, lw=0)
    extend = "both" if is_clipped else "neither"
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8, pad=0.02, format="%.4g", extend=extend)
