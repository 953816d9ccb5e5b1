"""What all plots share. Figures made here need no window and leave pyplot's state alone."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from ceed_pp.common.arrays import Floats
from ceed_pp.io.files import PathLike, replacing
from ceed_pp.results.digits import VISIBLE_MW
from ceed_pp.results.stacks import Stack

# From Okabe and Ito's palette, which stays distinct with colour blindness.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#555555"
PURPLE = "#cc79a7"
PALETTE = (BLUE, ORANGE, GREEN, RED, "#56b4e9", PURPLE, GREY, "#f0e442")
LIGHT = "#e3e6ea"
DOTS_PER_INCH = 130
LONGEST_LABEL = 30
HATCHED: dict[str, Any] = {"facecolor": "white", "edgecolor": GREY, "hatch": "////", "lw": 0}


def new_figure(
    rows: int = 1, columns: int = 1, width: float = 6.4, height: float = 3.9
) -> tuple[Figure, Any]:
    """`width` and `height` are those of one plot, in inches."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save_figure(figure: Figure, path: PathLike) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=DOTS_PER_INCH)


def prepared(ax: Axes | None, title: str, x_label: str = "", y_label: str = "") -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.set_title(title, loc="left")
    ax.set_prop_cycle(color=PALETTE)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=LIGHT, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.ticklabel_format(useOffset=False)
    return ax


def add_legend_beside(ax: Axes, gap_inches: float = 0.0, **more: Any) -> None:
    beside = ax.transAxes + ScaledTranslation(gap_inches, 0, ax.figure.dpi_scale_trans)
    place: dict[str, Any] = {"bbox_to_anchor": (1, 1), "bbox_transform": beside}
    ax.legend(frameon=False, fontsize="small", loc="upper left", **place, **more)


def draw_stack(ax: Axes, edges: Floats, stack: Stack, curtailed_mw: "pd.Series[float]") -> None:
    """Each row holds from its edge to the next. What is curtailed lies hatched on top."""
    for bands, labelled in ((stack.above_mw, ()), (stack.below_mw, stack.above_mw.columns)):
        base_mw = np.zeros(len(bands))
        for band, p_mw in bands.items():
            label, top_mw = None if band in labelled else literal(band), base_mw + p_mw.to_numpy()
            style: dict[str, Any] = {"color": stack.colours[band], "linewidth": 0, "label": label}
            ax.stairs(top_mw, edges, baseline=base_mw, fill=True, **style)
            base_mw = top_mw
    if (curtailed_mw > VISIBLE_MW).any():
        base_mw = stack.above_mw.sum(axis=1).to_numpy()
        top_mw = base_mw + curtailed_mw.fillna(0.0).to_numpy()
        ax.stairs(top_mw, edges, baseline=base_mw, fill=True, label="curtailed", **HATCHED)


def shortened(name: object, longest: int = LONGEST_LABEL) -> str:
    text = str(name)
    return text if len(text) <= longest else text[: longest - 1] + "…"


def literal(name: object) -> str:
    """A user's text for a label: never mathematics, never hidden from a legend, never too long."""
    text = shortened(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
