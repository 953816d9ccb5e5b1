"""Charts of one operating point. Each yields nothing where it would say nothing."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ceed_pp.network.columns import zone_columns, zone_numbers
from ceed_pp.network.fuels import UNKNOWN
from ceed_pp.plots.charts import MOST_NAMED_UNITS, farm_costs
from ceed_pp.plots.security import worst_outages
from ceed_pp.reports.charts import (
    HATCHED_BAR,
    LONGEST_BELOW,
    Chart,
    hover,
    label,
    named_ticks,
    new_figure,
    plain,
)
from ceed_pp.results.digits import VISIBLE_MW
from ceed_pp.results.drawing import BLUE, GREY, LIGHT, ORANGE, PALETTE, RED
from ceed_pp.results.point import WIND_COSTS
from ceed_pp.results.result import DispatchResult
from ceed_pp.results.stacks import colours_of

FLAT_CURVE = 1e-3  # a relative gain of the swarm below this is no news
LOOSE_LIMIT = 3.0  # times the largest output; a limit beyond would flatten all bars


def by_fuel(result: DispatchResult) -> Iterator[Chart]:
    table = result.by_fuel
    table = table[table[["p_mw", "curtailed_mw"]].abs().max(axis=1) > VISIBLE_MW]
    if not set(table.index) - {UNKNOWN}:
        return
    figure = new_figure("MW", barmode="relative")
    figure.update_yaxes(named_ticks(table.index), autorange="reversed")
    colours = list(colours_of(list(table.index)).values())
    bars = [("output", table["p_mw"], {"color": colours})]
    if ((curtailed_mw := table["curtailed_mw"]) > VISIBLE_MW).any():
        bars.append(("curtailed", curtailed_mw.where(curtailed_mw > VISIBLE_MW), HATCHED_BAR))
    for name, p_mw, marker in bars:
        texts = (f"{plain(fuel)}: {name} {value:,.2f} MW" for fuel, value in p_mw.items())
        shown = {"name": name, "showlegend": name != "output", "marker": marker}
        figure.add_bar(x=p_mw, orientation="h", **shown, **hover(texts))
    caption = "What a farm curtails is its expected surplus." if len(result.wind) else ""
    yield Chart("Output by fuel", figure, caption)


def units_in_limits(result: DispatchResult, title: str = "Units' outputs") -> Iterator[Chart]:
    outputs = result.units.reindex(columns=["p_mw", "fuel"]).fillna({"fuel": UNKNOWN})
    table = result._table("unit_data").join(outputs)
    if table["p_mw"].isna().all():
        return
    is_named = len(table) <= MOST_NAMED_UNITS
    if not is_named:
        table = table.sort_values(["max_p_mw", "p_mw"], ascending=False, ignore_index=True)
    figure = new_figure("" if is_named else "Units, by size", "MW", barmode="overlay")
    figure.update_layout(bargap=0.3 if is_named else 0, showlegend=True)
    figure.update_xaxes(
        named_ticks(table["name"], LONGEST_BELOW) if is_named else {"showgrid": False}
    )
    ranges = [("allowed range", ("min_p_mw", "max_p_mw"), LIGHT)]
    ranges += [("prohibited zone", zone_columns(n), "#f0c4a6") for n in zone_numbers(table.columns)]
    for place, (name, (start, end), colour) in enumerate(ranges):
        bars = {"y": table[end] - table[start], "base": table[start], "marker_color": colour}
        figure.add_bar(
            name=name, showlegend=place < 2, hoverinfo="skip", marker_line_width=0, **bars
        )
    colours = colours_of(list(table["fuel"])) | {UNKNOWN: BLUE}
    for fuel, units in table.groupby("fuel", sort=False):
        texts = (
            f"<b>{plain(unit.name)}</b> at bus {unit.bus}<br>{unit.p_mw:,.2f} MW"
            + (f" of {unit.max_p_mw:,.2f}" if np.isfinite(unit.max_p_mw) else "")
            for unit in units.itertuples()
        )
        figure.add_scatter(
            x=units.index,
            y=units["p_mw"],
            mode="markers",
            marker={"color": colours[fuel], "size": 9 if is_named else 4},
            name="output" if fuel == UNKNOWN else label(fuel),
            **hover(texts),
        )
    reach_mw = LOOSE_LIMIT * table["p_mw"].abs().max()
    if (limits := table[["min_p_mw", "max_p_mw"]]).abs().max(axis=None) > reach_mw > 0:
        ends = [limits.min(axis=None), limits.max(axis=None), 0.0, *table["p_mw"].dropna()]
        ends_mw = np.clip([np.nanmin(ends), np.nanmax(ends)], -reach_mw, reach_mw)
        figure.update_yaxes(range=ends_mw + reach_mw * np.array([-0.02, 0.02]))
    yield Chart(title, figure)


def convergence(result: DispatchResult) -> Iterator[Chart]:
    """The objectives of candidates that breach limits tell nothing."""
    history = result.history[np.isfinite(result.history)]
    if not (
        result.swarm_feasible and len(history) and np.ptp(history) > FLAT_CURVE * abs(history[-1])
    ):
        return
    figure = new_figure("Iteration", "Objective of the best candidate", showlegend=True)
    iteration = np.arange(len(result.history)) + 1
    figure.add_scatter(x=iteration, y=result.history, mode="lines", name="swarm")
    if result.options.get("refine"):
        refined = {"y": [result.objective] * 2, "line": {"color": ORANGE, "dash": "dash"}}
        figure.add_scatter(x=iteration[[0, -1]], mode="lines", name="refined", **refined)
    yield Chart("Convergence", figure)


def wind_cost(result: DispatchResult) -> Iterator[Chart]:
    if not 0 < len(result.wind) <= len(PALETTE):  # more curves could not be told apart
        return
    figure = new_figure("Set point (MW)", "Expected cost (per hour)")
    for (_, farm), colour in zip(result.wind.iterrows(), PALETTE, strict=False):
        set_point_mw, costs = farm_costs(farm)
        style = {"name": label(farm["name"]), "line_color": colour}
        figure.add_scatter(x=set_point_mw, y=costs, mode="lines", **style)
        dispatched = {"x": [farm["p_mw"]], "y": [farm[WIND_COSTS].sum()], "marker_size": 9}
        figure.add_scatter(mode="markers", showlegend=False, **dispatched, **style)
    yield Chart("Farms' cost against set point", figure, "A dot marks the dispatched set point.")


def outages(table: pd.DataFrame) -> Iterator[Chart]:
    if "required" not in table or table["max_loading_percent"][table["required"]].isna().all():
        return
    title, worst = worst_outages(table)
    figure = new_figure("Highest loading after the outage (%)", barmode="overlay", showlegend=True)
    figure.update_layout(height=max(110 + 20 * len(worst), 240))
    figure.update_yaxes(named_ticks(worst["outage"]), range=[len(worst) - 0.4, -0.6])
    for (kind, colour), rows in worst.groupby(["kind", "colour"], sort=False):
        texts = (
            f"<b>{row.outage}</b> {plain(getattr(row, 'name', ''))}<br>"
            f"{row.max_loading_percent:.1f} % on {row.most_loaded}"
            for row in rows.itertuples()
        )
        bars = {"x": rows["max_loading_percent"], "y": rows.index, "marker_color": colour}
        has_flow = bool(rows["converged"].any())
        figure.add_bar(orientation="h", name=kind, showlegend=has_flow, **bars, **hover(texts))
    for place in worst.index[~worst["converged"]]:
        words = {"text": "no load flow", "font_color": RED, "showarrow": False}
        figure.add_annotation(x=0, y=place, xanchor="left", **words)
    figure.add_vline(100, line={"color": GREY, "width": 1})
    yield Chart(title, figure)
