"""The network, with branch loading and each bus's voltage or price."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from ceed_pp.common.arrays import Flags
from ceed_pp.common.checks import check_choice
from ceed_pp.errors import Faults
from ceed_pp.network.tables import Net
from ceed_pp.plots.geometry import geometry_of
from ceed_pp.results.drawing import ORANGE, RED, literal, prepared
from ceed_pp.results.point import PointResult

BUS_QUANTITIES = {
    "vm_pu": ("Voltage and loading", "voltage in pu"),
    "price_per_mwh": ("Nodal price and loading", "price per MWh"),
    "marginal_emission_t_per_mwh": ("Marginal emission and loading", "t per MWh"),
    "carbon_intensity_t_per_mwh": ("Carbon intensity and loading", "t per MWh"),
    "loss_factor": ("Loss factor and loading", "MW of loss per MW of load"),
    "congestion_price_per_mwh": ("Congestion price and loading", "price per MWh"),
}
LOADING_COLOURS = LinearSegmentedColormap.from_list(
    "loading", [(0, "#c9ced4"), (0.5, "#8a9099"), (0.8, ORANGE), (1, RED)]
).with_extremes(over="#8b0000", bad="#c9ced4")

AT_LIMIT_PERCENT = 99.99
MOST_LABELLED_BUSES, MOST_UNIT_LABELS = 120, 25
MOST_UNCLIPPED_BUSES = 100


def network(
    net: Net, result: PointResult, ax: Axes | None = None, *, colour: str = "vm_pu"
) -> Axes:
    """A map of the net, with each branch coloured by its loading as a share of its limit.

    Buses with a unit are squares. Up to 120 buses are labelled where there is room. Buses and lines
    follow the net's geodata, and a bus that has none stands between its neighbours.

    Args:
        net: the net that was dispatched.
        result: its dispatch.
        ax: the axes to draw on; by default new ones.
        colour: the column of `result.buses` that colours the buses: "vm_pu", "price_per_mwh",
            "congestion_price_per_mwh", "loss_factor", "carbon_intensity_t_per_mwh" or
            "marginal_emission_t_per_mwh".

    Returns:
        The axes.

    Raises:
        InputError: if `colour` is unknown.
    """
    faults = Faults()
    check_choice("colour", colour, BUS_QUANTITIES, faults)
    faults.raise_any()
    title, label = BUS_QUANTITIES[colour]
    ax = prepared(ax, title)
    geometry = geometry_of(net)
    links, places = (
        geometry.links.merge(result.branches, how="left", on=["et", "element"]),
        geometry.buses,
    )
    scale = float(np.clip(10 / np.sqrt(len(places)), 0.3, 2.0))
    _draw_branches(ax, links, scale)
    has_unit = places.index.isin(result.units["bus"])
    values = result.buses.reindex(index=places.index, columns=[colour])[colour]
    _draw_buses(ax, places, values, has_unit, label, scale)
    ax.set_axis_off()
    ax.margins(0.07)
    if geometry.located:
        ax.set_aspect(geometry.aspect, adjustable="datalim")
    if len(places) <= MOST_LABELLED_BUSES:
        _label(ax, places, result.units)
    return ax


def percent_of_limit(branches: pd.DataFrame) -> "pd.Series[float]":
    return 100 * branches["loading_percent"] / branches["max_loading_percent"].fillna(100.0)


def colour_range(values: "pd.Series[float]") -> tuple[float, float]:
    """Among many buses, a few extreme ones would leave all others in one colour."""
    shares = [0.01, 0.99] if len(values) > MOST_UNCLIPPED_BUSES else [0, 1]
    low, high = values.quantile(shares).fillna(0.0)
    return low - 1e-4 * abs(low), high + 1e-4 * abs(high)


def _draw_branches(ax: Axes, links: pd.DataFrame, scale: float) -> None:
    """The most loaded lie on top, and those at their limit are thicker."""
    links = links.assign(percent=percent_of_limit).sort_values("percent", na_position="first")
    lines = LineCollection(
        list(links["route"]),
        cmap=LOADING_COLOURS,
        norm=Normalize(0, 100.001),
        linewidths=np.where(links["percent"] >= AT_LIMIT_PERCENT, 2 * scale + 0.5, scale),
        linestyles=np.where(links["is_open"], ":", "-").tolist(),
        array=links["percent"],
    )
    ax.add_collection(lines)
    label = "loading in % of limit"
    ax.figure.colorbar(lines, ax=ax, label=label, shrink=0.8, extend="max", pad=0.03)


def _draw_buses(
    ax: Axes, places: pd.DataFrame, values: pd.Series, has_unit: Flags, label: str, scale: float
) -> None:
    norm = Normalize(*colour_range(values))
    for marker, chosen, size in (("o", ~has_unit, 14), ("s", has_unit, 24)):
        x, y = places[chosen].to_numpy().T
        area = size * scale**1.5 + 1
        dots = ax.scatter(x, y, area, values[chosen], marker=marker, norm=norm, zorder=3, lw=0)
    extend = "both" if len(values) > MOST_UNCLIPPED_BUSES else "neither"
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8, pad=0.02, format="%.4g", extend=extend)


def _label(ax: Axes, places: pd.DataFrame, units: pd.DataFrame) -> None:
    """The largest units first, then other buses. A label that would touch another is left out."""
    by_size = units.iloc[np.argsort(-units["p_mw"].abs().to_numpy(), kind="stable")]
    names = by_size.groupby("bus", sort=False)["name"].agg(list)
    labels = {
        bus: f"{bus}: {literal(first)}" + (f" +{len(others)}" if others else "")
        for bus, (first, *others) in names.head(MOST_UNIT_LABELS).items()
    }
    labels |= {bus: str(bus) for bus in places.index if bus not in labels}
    ax.figure.figure.draw_without_rendering()  # fixes the layout, on which the room depends
    halo = [withStroke(linewidth=2, foreground="white")]
    taken: list[Bbox] = []
    for bus, label in labels.items():
        style: dict[str, Any] = {
            "fontsize": 7,
            "weight": "bold" if bus in names else "normal",
            "path_effects": halo,
        }
        text = ax.annotate(
            label,
            tuple(places.loc[bus]),
            (0, 4),
            textcoords="offset points",
            ha="center",
            in_layout=False,
            **style,
        )
        if (box := text.get_window_extent().padded(1)).count_overlaps(taken):
            text.remove()
        else:
            taken.append(box)
