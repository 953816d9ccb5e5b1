"""What a report's charts share: their look, a stack of outputs, and names that stay text."""

from collections.abc import Iterable
from html import escape
from typing import Any, NamedTuple

import plotly.graph_objects as go

from ceed_pp.results.drawing import GREY, LIGHT, LONGEST_LABEL, PALETTE, shortened
from ceed_pp.results.text import printable

HEIGHT_PX = 380
LONGEST_BELOW = 14  # letters of a name under a chart, where it stands upright or aslant
HATCHED: dict[str, Any] = {"shape": "/", "fgcolor": GREY, "bgcolor": "white", "size": 6}
HATCHED_BAR: dict[str, Any] = {"pattern": HATCHED, "line_width": 1}
_AXIS: dict[str, Any] = {"gridcolor": LIGHT, "zerolinecolor": "#b5bac0", "automargin": True}
_AXIS |= {
    "ticklabelstandoff": 4,
    "exponentformat": "none",
    "separatethousands": True,
    "title": {"standoff": 10},
}
_LOOK = {
    "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#1d2329"},
    "colorway": PALETTE,
    "margin": {"l": 10, "r": 20, "t": 30, "b": 10},
    "legend": {"orientation": "h", "yanchor": "bottom", "y": 1.0, "x": 0, "maxheight": 0.4},
    "hovermode": "closest",
    "hoverlabel": {"bgcolor": "white", "align": "left", "namelength": -1},
    "xaxis": _AXIS,
    "yaxis": _AXIS,
}


class Chart(NamedTuple):
    title: str
    figure: go.Figure
    caption: str = ""
    is_wide: bool = False


def new_figure(x_label: str = "", y_label: str = "", **layout: Any) -> go.Figure:
    figure = go.Figure(layout={"template": {"layout": _LOOK}, "height": HEIGHT_PX})
    return figure.update_layout(xaxis_title=plain(x_label), yaxis_title=plain(y_label), **layout)


def plain(name: object) -> str:
    """Plotly reads tags and entities in any text. It also fills templates, so keep names out."""
    return escape(printable(str(name)), quote=False)


def label(name: object) -> str:
    """For an axis or a legend, where a long name would take the chart's room."""
    return plain(shortened(name))


def named_ticks(names: Iterable[object], longest: int = LONGEST_LABEL) -> dict[str, Any]:
    """For an axis of places 0, 1, 2 and so on. As categories, equal names would merge."""
    labels = [plain(shortened(name, longest)) for name in names]
    return {"tickvals": list(range(len(labels))), "ticktext": labels, "showgrid": False}


def hover(lines: Iterable[str]) -> dict[str, Any]:
    """For a trace, what to show under the pointer at each of its points."""
    return {"hovertext": list(lines), "hoverinfo": "text"}
