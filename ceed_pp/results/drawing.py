"""What all plots share. Figures made here need no window and leave pyplot's state alone."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ceed_pp.common.arrays import Floats
from ceed_pp.io.files import PathLike, replacing

# From Okabe and Ito's palette, which stays distinct with colour blindness.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#555555"
PURPLE = "#cc79a7"
PALETTE = (BLUE, ORANGE, GREEN, RED, "#56b4e9", PURPLE, GREY, "#f0e442")
LIGHT = "#e3e6ea"
DOTS_PER_INCH = 130
LONGEST_LABEL = 24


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


def add_legend_beside(ax: Axes, left: float = 1.0, **more: Any) -> None:
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(left, 1), **more)


def stack_outputs(ax: Axes, edges: Floats, outputs: pd.DataFrame) -> None:
    """A band per column, and below zero for what it draws. Small ones share a band."""
    if len(outputs.columns) > len(PALETTE):
        largest = outputs.abs().sum().nlargest(len(PALETTE) - 1).index
        others = outputs.drop(columns=largest).sum(axis=1).rename("all others")
        outputs = pd.concat([outputs[largest], others], axis=1)
    bands = np.vstack([outputs, outputs.tail(1)]).T
    style: dict[str, Any] = {"step": "post", "linewidth": 0, "colors": PALETTE}
    ax.stackplot(edges, bands.clip(min=0), labels=list(map(literal, outputs.columns)), **style)
    ax.stackplot(edges, bands.clip(max=0), **style)


def literal(name: object) -> str:
    """A user's text for a label: never mathematics, never hidden from a legend, never too long."""
    text = str(name)
    if len(text) > LONGEST_LABEL:
        text = text[: LONGEST_LABEL - 1] + "…"
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
