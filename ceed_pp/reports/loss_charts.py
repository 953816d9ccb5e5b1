"""Charts of a loss comparison."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ceed_pp.analysis.losses.comparison import LossComparison
from ceed_pp.analysis.losses.comparison_text import GOOD_PERCENT
from ceed_pp.plots.loss_charts import (
    BY_LOAD,
    MOST_NAMED_UNITS,
    STYLES,
    b_colour_limit,
    model_label,
    rows_by_load,
)
from ceed_pp.reports.charts import LONGEST_BELOW, Chart, hover, named_ticks, new_figure, plain
from ceed_pp.results.drawing import LIGHT

SYMBOLS = {"x": "x-thin", "D": "diamond", "o": "circle", "s": "square", "^": "triangle-up"}
MOST_UNITS_IN_B = 500  # more have less than a pixel each
SHOWN_SPANS = 2.0  # of the AC penalty factors, on either side of them


def of_comparison(comparison: LossComparison) -> Iterator[Chart]:
    for column in ("error_percent", "error_mw", "excess_cost"):
        if comparison.by_load[column].notna().any():
            yield _by_load(comparison, column)
    if comparison.penalty_factors["ac"].notna().any():
        yield _penalty_factors(comparison)
    if len(comparison.penalty_factors) <= MOST_UNITS_IN_B:
        for model in sorted(comparison.coefficients.keys() & {"derived", "fitted"}):
            yield _b_matrix(comparison, model)


def _style(model: str, scale: float = 1.5) -> dict[str, Any]:
    colour, marker, size = STYLES[model]
    symbol = {"symbol": f"{SYMBOLS[marker]}-open", "size": scale * size, "color": colour}
    return {"name": model_label(model), "marker": symbol, "line_color": colour}


def _by_load(comparison: LossComparison, column: str) -> Chart:
    (title, y_label), (table, x_label) = BY_LOAD[column], rows_by_load(comparison, column)
    figure = new_figure(x_label, y_label, showlegend=True, yaxis_hoverformat=",.4~r")
    mode = "markers" if "time" in table else "lines+markers"
    for model, rows in table.groupby("model", sort=False):
        figure.add_scatter(x=rows["load"], y=rows[column], mode=mode, **_style(model))
    if column != "error_percent":
        return Chart(title, figure)
    figure.add_hrect(-GOOD_PERCENT, GOOD_PERCENT, fillcolor=LIGHT, line_width=0, layer="below")
    return Chart(title, figure, f"The grey band is an error of up to {GOOD_PERCENT:g} %.")


def _penalty_factors(comparison: LossComparison) -> Chart:
    table = comparison.penalty_factors.sort_values("ac")
    is_named = len(table) <= MOST_NAMED_UNITS
    figure = new_figure("" if is_named else "Units, by their AC penalty factor", "Penalty factor")
    figure.update_xaxes(named_ticks(table["name"], LONGEST_BELOW) if is_named else {})
    styles = {model: _style(model, 1.8 if is_named else 0.8) for model in comparison.coefficients}
    dash = {"symbol": "line-ew-open", "size": 20 if is_named else 4, "color": "black"}
    styles["ac"] = {"name": "AC load flow", "marker": dash}
    for model, style in styles.items():
        factors = zip(table["name"], table[model], strict=True)
        texts = (f"{plain(name)}: {factor:.4f} by {style['name']}" for name, factor in factors)
        figure.add_scatter(y=table[model], mode="markers", **style, **hover(texts))

    margin = SHOWN_SPANS * max(table["ac"].max() - table["ac"].min(), 0.05)
    low, high = table["ac"].min() - margin, table["ac"].max() + margin
    factors, caption = table[list(comparison.coefficients)], ""
    if outside := ((factors < low) | (factors > high)).sum().sum():
        figure.update_yaxes(range=[low, high])
        caption = f"{outside} of the formulas' factors lie outside. Double-click to see them all."
    return Chart("Penalty factors at the net's own load", figure, caption)


def _b_matrix(comparison: LossComparison, model: str) -> Chart:
    b_per_mw, names = comparison.coefficients[model].b_per_mw, comparison.penalty_factors["name"]
    is_named, most = len(names) <= MOST_NAMED_UNITS, b_colour_limit(b_per_mw)
    figure = new_figure(*["" if is_named else "Unit, in the net's order"] * 2)
    ticks = named_ticks(names, LONGEST_BELOW) if is_named else {}
    figure.update_xaxes(ticks, zeroline=False, showgrid=False, constrain="domain")
    figure.update_yaxes(ticks, zeroline=False, autorange="reversed", scaleanchor="x")
    figure.add_heatmap(
        z=b_per_mw.to_numpy(np.float32),
        zmin=-most,
        zmax=most,
        colorscale="RdBu_r",
        colorbar={"title": "1/MW", "thickness": 14, "exponentformat": "e"},
        hovertemplate="%{y} and %{x}: %{z:.3e} per MW<extra></extra>",
    )
    return Chart(f"The {model} B", figure)
