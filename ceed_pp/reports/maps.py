"""The net as a map that zooms, and that names the element under the pointer."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ceed_pp.common.arrays import Floats
from ceed_pp.errors import option_error, some_of
from ceed_pp.network.places import Places
from ceed_pp.network.tables import Net
from ceed_pp.plots.geometry import Geometry, geometry_of
from ceed_pp.plots.maps import AT_LIMIT_PERCENT, colour_range, percent_of_limit
from ceed_pp.plots.security import KIND_COLOURS
from ceed_pp.reports.charts import Chart, hover, new_figure, plain
from ceed_pp.reports.headers import header_of
from ceed_pp.reports.tables import places_of
from ceed_pp.results.digits import number
from ceed_pp.results.drawing import GREY, ORANGE, RED
from ceed_pp.results.outage_table import KINDS, UNIT_LIMIT
from ceed_pp.results.point import PointResult

BUS_COLOURS = ["vm_pu", "price_per_mwh", "congestion_price_per_mwh", "carbon_intensity_t_per_mwh"]
FLAT = 1e-4  # a quantity that varies by less than this would only colour its rounding
MOST_LINES_AT_A_PLACE, MOST_NUMBERED_BUSES, MOST_RINGS = 6, 60, 100
LABEL_DISTANCE = 0.035  # of the map's size
RING_PX = 24  # wider than the largest bus, which may stand at the same place


class _Band(NamedTuple):
    """How some branches are drawn. In a list of bands, the gravest comes last."""

    label: str
    colour: str
    width: float
    is_ringed: bool = False
    dash: str = "solid"

    @property
    def is_grave(self) -> bool:
        return self.colour not in (PALE, DARK)


PALE, DARK = "#bcc2c9", "#737a83"
FROM_PERCENT = (50, 80, AT_LIMIT_PERCENT, 200 - AT_LIMIT_PERCENT)
LOADING_BANDS = (
    _Band("open switch", DARK, 1.0, dash="dot"),
    _Band("below 50 %, or unrated", PALE, 1.0),
    _Band("50 to 80 %", DARK, 1.3),
    _Band("80 to 100 %", ORANGE, 2.0),
    _Band("at the limit", RED, 3.0, is_ringed=True),
    _Band("above the limit", "#8b0000", 3.5, is_ringed=True),
)
OUTAGE_BANDS = (
    _Band("none, or not screened", PALE, 1.0),
    _Band(KINDS[UNIT_LIMIT], DARK, 1.0),
    *(_Band(kind, KIND_COLOURS[kind], 3.0, is_ringed=True) for kind in KINDS[:UNIT_LIMIT][::-1]),
)


def state_map(net: Net, point: PointResult, title: str) -> Chart:
    """Branches by their loading, and buses by a quantity that the reader picks."""
    _check_net(net, point.buses.index)
    geometry = geometry_of(net)
    links = geometry.links.merge(point.branches, how="left", on=["et", "element"])
    links = links.assign(**_handles(links))
    by_loading = 1 + np.digitize(percent_of_limit(links).fillna(0.0), FROM_PERCENT)
    links["band"] = np.where(links["is_open"] & (by_loading == 1), 0, by_loading)
    links["about"] = [
        "" if np.isnan(loading) else f"{loading:.1f} % loaded, {number(abs(p_mw))} MW"
        for loading, p_mw in links.reindex(columns=["loading_percent", "p_from_mw"]).to_numpy()
    ]
    values = point.buses.reindex(index=net.bus.index).filter(BUS_COLOURS).dropna(axis=1, how="all")
    values = values.loc[:, (values.max() - values.min() > FLAT) | (values.columns == "vm_pu")]
    buses = geometry.buses.assign(about=list(_about_buses(values, point.units)))

    figure = _map(geometry, "Loading in % of the limit")
    _draw_branches(figure, geometry, links, LOADING_BANDS)
    _add_names(figure, net, links, buses, LOADING_BANDS)
    _mark_voltage_breaches(figure, geometry, point.violations)
    _draw_buses(figure, geometry, values, point.units)
    caption = "Squares are buses with a unit, sized by output. " + _caption(geometry)
    return Chart(title, figure, caption, is_wide=True)


def outage_map(net: Net, outages: pd.DataFrame) -> Chart:
    """Each branch by what its own outage does to the net."""
    geometry, key = geometry_of(net), ["et", "element"]
    links = geometry.links.merge(outages.drop_duplicates(key), how="left", on=key)
    links = links.assign(**_handles(links))
    band_of = {band.label: place for place, band in enumerate(OUTAGE_BANDS)}
    links["band"] = [band_of.get(kind, 0) for kind in links["kind"]]
    links["about"] = list(map(_about_outage, links.itertuples()))

    figure = _map(geometry, "Worst effect of this branch's outage")
    _draw_branches(figure, geometry, links, OUTAGE_BANDS)
    _add_names(figure, net, links, geometry.buses.assign(about=""), OUTAGE_BANDS)
    _draw_buses(figure, geometry, pd.DataFrame(), None)
    return Chart("Where outages matter", figure, _caption(geometry), is_wide=True)


def _about_outage(row: Any) -> str:
    if pd.isna(row.verdict):
        return "not screened"
    loading = f", {row.max_loading_percent:.1f} % on {row.most_loaded}" if row.most_loaded else ""
    return f"after its outage: {row.kind or row.verdict}{loading}"


def _check_net(net: Net, buses: pd.Index) -> None:
    if len(odd := buses.symmetric_difference(net.bus.index)):
        problem = f"it and the result differ in bus {some_of(odd)}"
        raise option_error("net", problem, "Pass the net that was dispatched, or none")


def _caption(geometry: Geometry) -> str:
    handling = "Scroll to zoom, drag to move, and point at an element to see its name."
    if not geometry.located:
        return f"The net has no geodata, so it is laid out by its topology. {handling}"
    if missing := len(geometry.buses) - geometry.located:
        return f"{missing:,} buses have no geodata, and stand between their neighbours. {handling}"
    return handling


def _about_buses(values: pd.DataFrame, units: pd.DataFrame) -> Iterator[str]:
    outputs: dict[int, list[str]] = {}
    for unit in units.sort_values("p_mw", key=abs, ascending=False).itertuples():
        outputs.setdefault(unit.bus, []).append(f"{plain(unit.name)} {unit.p_mw:,.2f} MW")
    headers = list(map(header_of, values))
    for bus, *row in values.itertuples():
        figures = [
            f"{header.title.lower()} {number(value)} {header.unit}"
            for header, value in zip(headers, row, strict=True)
            if not np.isnan(value)
        ]
        lines = [", ".join(figures[:2]), ", ".join(figures[2:]), some_of(outputs.get(bus, ()), 3)]
        yield "<br>".join(filter(None, lines))


def _scale(geometry: Geometry) -> float:
    return float(np.clip(12 / np.sqrt(len(geometry.buses.drop_duplicates())), 0.55, 1.6))


def _map(geometry: Geometry, legend: str) -> go.Figure:
    return new_figure(
        height=560 if len(geometry.buses) <= MOST_NUMBERED_BUSES else 780,
        dragmode="pan",
        xaxis={"visible": False},
        yaxis={"visible": False, "scaleanchor": "x", "scaleratio": geometry.aspect},
        legend_title_text=legend,
        showlegend=True,
    )


def _draw_branches(
    figure: go.Figure, geometry: Geometry, links: pd.DataFrame, bands: tuple[_Band, ...]
) -> None:
    scale = _scale(geometry)
    for place, members in links.groupby("band"):
        band, gap = bands[place], np.full((1, 2), np.nan)
        x, y = np.vstack([part for route in members["route"] for part in (route, gap)]).T
        line = {"color": band.colour, "width": band.width * scale**0.7, "dash": band.dash}
        shared = {"name": band.label, "legendgroup": band.label, "hoverinfo": "skip"}
        figure.add_scatter(x=x, y=y, mode="lines", line=line, **shared)
        if not band.is_grave:
            continue
        if not band.is_ringed:  # but a transformer may have no length, and show as no line
            members = members[[not np.ptp(route, axis=0).any() for route in members["route"]]]
        if 0 < len(members) <= MOST_RINGS:
            size = RING_PX * scale
            ring = {"symbol": "circle-open", "size": size, "color": band.colour, "line_width": 2}
            at = {"x": members["x"], "y": members["y"], "showlegend": False}
            figure.add_scatter(mode="markers", marker=ring, **at, **shared)


def _mark_voltage_breaches(figure: go.Figure, geometry: Geometry, violations: pd.DataFrame) -> None:
    buses = geometry.buses.loc[violations["element"][violations["et"] == "bus"]]
    if len(buses):
        size = RING_PX * _scale(geometry) / 1.5
        marker = {"symbol": "diamond-open", "size": size, "color": RED, "line_width": 1.5}
        shown = {"name": "voltage beyond its limit", "hoverinfo": "skip", "marker": marker}
        figure.add_scatter(x=buses["x"], y=buses["y"], mode="markers", **shown)


def _add_names(
    figure: go.Figure, net: Net, links: pd.DataFrame, buses: pd.DataFrame, bands: tuple[_Band, ...]
) -> None:
    """Both tables have a text `about` each row. Grave branches come first, and then the buses."""
    links = links.sort_values("band", ascending=False, kind="stable")
    links, buses = links[links["et"] != "switch"], buses.assign(et="bus", element=buses.index)
    is_grave = np.array([bands[place].is_grave for place in links["band"]], dtype=bool)
    targets = pd.concat([links[is_grave], buses, links[~is_grave]])
    x, y, texts = zip(*_hover_texts(targets, places_of(net)), strict=True)
    # As a line of no width, its thousands of points cost the browser one element.
    unseen = {"mode": "lines", "line_width": 0, "showlegend": False, "name": "elements"}
    figure.add_scatter(x=np.array(x), y=np.array(y), **unseen, **hover(texts))


def _handles(links: pd.DataFrame) -> dict[str, Floats]:
    """Where the pointer finds each branch. Parallel ones share out the length between them."""
    ends = links[["start", "end"]]
    parallel = links.groupby([ends.min(axis=1), ends.max(axis=1)])["start"]
    shares = (parallel.cumcount() + 1) / (parallel.transform("size") + 1)
    shares = shares.where(links["start"] < links["end"], 1 - shares)
    handles = np.zeros((len(links), 2))
    for row, (route, share) in enumerate(zip(links["route"], shares, strict=True)):
        along = np.append(0.0, np.hypot(*np.diff(route, axis=0).T).cumsum())
        handles[row] = [np.interp(share * along[-1], along, axis) for axis in route.T]
    return {"x": handles[:, 0], "y": handles[:, 1]}


def _hover_texts(targets: pd.DataFrame, places: Places) -> Iterator[tuple[float, float, str]]:
    """Elements at one place, as in a substation, share a text."""
    at_place: dict[tuple[float, float], list[str]] = {}
    for row in targets.itertuples():
        key = (row.et, row.element)
        heading = f"<b>{row.et} {row.element}</b> {plain(places.name.get(key, ''))}".rstrip()
        if row.et != "bus":
            heading += f", bus {places.buses[key]}"
        at_place.setdefault((row.x, row.y), []).append(
            f"{heading}<br>{row.about}" if row.about else heading
        )
    for (x, y), texts in at_place.items():
        if (hidden := len(texts) - MOST_LINES_AT_A_PLACE) > 0:
            texts = [*texts[:MOST_LINES_AT_A_PLACE], f"and {hidden} more at this place"]
        yield x, y, "<br>".join(texts)


def _draw_buses(
    figure: go.Figure, geometry: Geometry, values: pd.DataFrame, units: pd.DataFrame | None
) -> None:
    buses, scale = geometry.buses, _scale(geometry)
    output_mw = pd.Series(np.nan, buses.index)
    if units is not None:
        output_mw = units["p_mw"].abs().groupby(units["bus"]).sum().reindex(buses.index)
    growth = np.sqrt(output_mw / (output_mw.max() or 1.0))
    marker = {
        "symbol": np.where(output_mw.isna(), "circle", "square"),
        "size": (scale * (6 + 9 * growth)).fillna(scale * (5 if len(values.columns) else 3)),
        "opacity": 1,
        "line_width": 0,
        "color": GREY,
    }
    figure.add_scatter(
        x=buses["x"],
        y=buses["y"],
        mode="markers+text",
        text=_bus_numbers(buses),
        textposition="top center",
        textfont_size=10,
        marker=marker,
        hoverinfo="skip",
        showlegend=False,
        name="buses",
    )
    if len(values.columns):
        _colour_buses(figure, values)


def _colour_buses(figure: go.Figure, values: pd.DataFrame) -> None:
    """The figure's last trace, by the first column, with a button for each of the others."""
    styles = {column: _bus_style(values[column]) for column in values}
    figure.data[-1].update(styles[values.columns[0]])
    figure.data[-1].marker.update(colorscale="Viridis", colorbar={"len": 0.7, "thickness": 14})
    figure.data[-1].marker.colorbar.title.side = "right"
    buttons = [
        {
            "label": header_of(column).title,
            "method": "restyle",
            "args": [{key: [value] for key, value in style.items()}, [len(figure.data) - 1]],
        }
        for column, style in styles.items()
    ]
    menu = {"type": "buttons", "direction": "right", "x": 0, "xanchor": "left", "y": 0}
    menu["visible"] = len(buttons) > 1
    figure.update_layout(updatemenus=[menu | {"yanchor": "top", "buttons": buttons}])


def _bus_numbers(buses: pd.DataFrame) -> list[str] | None:
    """On a small net, and of close buses only the first."""
    if len(buses) > MOST_NUMBERED_BUSES:
        return None
    points = buses.to_numpy() / np.ptp(buses.to_numpy(), axis=0).max()
    is_close = np.linalg.norm(points[:, None] - points, axis=2) < LABEL_DISTANCE
    return np.where(np.tril(is_close, -1).any(axis=1), "", buses.index.astype(str)).tolist()


def _bus_style(values: "pd.Series[float]") -> dict[str, Any]:
    low, high = colour_range(values)
    return {
        "marker.color": values.round(6).tolist(),
        "marker.cmin": low,
        "marker.cmax": high,
        "marker.colorbar.title.text": str(header_of(str(values.name))),
    }
