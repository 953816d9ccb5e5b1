"""Charts of a schedule or a study over time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ceed_pp.analysis.ranking import TIE
from ceed_pp.analysis.studies.over_time import first_series, plotted_goal
from ceed_pp.analysis.studies.results import StudyResult
from ceed_pp.plots.schedules import MOST_NAMED_UNITS, shown_commitment
from ceed_pp.reports.charts import HATCHED, Chart, label, named_ticks, new_figure, plain
from ceed_pp.results.digits import VISIBLE_MW
from ceed_pp.results.drawing import BLUE, GREY, LIGHT, PALETTE, RED
from ceed_pp.results.schedule_result import ScheduleResult
from ceed_pp.results.stacks import Stack, step_means

MOST_STEPS = 3000  # a month of quarter hours; more are stacked as means


class _TimeAxis(NamedTuple):
    edges: Any  # of the steps, as dates or as hours
    label: str

    @classmethod
    def of(cls, times: "pd.Series[str]", duration_h: "pd.Series[float]") -> "_TimeAxis":
        """Dates serve only if they rise. Where a clock goes back, its changes are left out."""
        edges_h, label = np.append(0.0, duration_h.cumsum()), ""
        clock = times.astype(str).str.extract(r"^(\d{4}-\d\d-\d\d[ T\d:]*)")[0]
        dates = pd.DatetimeIndex(pd.to_datetime(clock, format="ISO8601", errors="coerce"))
        edges = dates.append(dates[-1:] + pd.Timedelta(hours=duration_h.iloc[-1]))
        if not (edges[1:] > edges[:-1]).all():
            elapsed = dates[:1].repeat(len(edges)) + pd.to_timedelta(edges_h, unit="h").round("s")
            if dates.hasnans or abs(edges - elapsed).max() > pd.Timedelta(hours=1):
                return cls(edges_h, "Hours from the start")
            edges, label = elapsed, "Time on a clock that does not change for daylight saving"
        return cls(edges.strftime("%Y-%m-%d %H:%M:%S").to_numpy(), label)

    def figure(self, y_label: str) -> go.Figure:
        figure = new_figure(self.label, y_label, hovermode="x unified", yaxis_hoverformat=",.5~r")
        return figure.update_xaxes(range=self.edges[[0, -1]], showgrid=False)

    def add_steps(self, figure: go.Figure, values: Any, name: str, **style: Any) -> None:
        """Each value holds until the next edge."""
        held = np.append(values, np.asarray(values)[-1])
        figure.add_scatter(x=self.edges, y=held, mode="lines", line_shape="hv", name=name, **style)


def of_schedule(result: ScheduleResult) -> Iterator[Chart]:
    table = result.table
    axis = _TimeAxis.of(table["time"], table["duration_h"])
    yield _stacked(result._stack, table, "Dispatch over time")
    if (prices := result.prices.dropna(axis=1, how="all")).size:
        figure = axis.figure("Price (per MWh)")
        if (prices.max(axis=1) - prices.min(axis=1)).max() > 0:
            axis.add_steps(figure, prices.max(axis=1), "highest", line_color=RED)
            axis.add_steps(figure, prices.min(axis=1), "lowest", line_color=BLUE)
        axis.add_steps(figure, table["price_per_mwh"], "mean of the buses", line_color="black")
        yield Chart("Nodal prices", figure)
    if (loading := table["max_loading_percent"]).max() - loading.min() > 1:
        figure = axis.figure("Loading (%)").update_yaxes(rangemode="tozero")
        axis.add_steps(figure, loading, "highest loading")
        yield Chart("The highest loading of any branch", figure)
    if len(result.soc_percent.columns):
        figure = axis.figure("% of capacity").update_yaxes(range=[-3, 103])
        if len(result.soc_percent.columns) > len(PALETTE):
            figure.update_layout(showlegend=False, hovermode="closest")
        for name, soc_percent in result.soc_percent.items():
            figure.add_scatter(x=axis.edges[1:], y=soc_percent, name=label(name), showlegend=True)
        yield Chart("State of charge", figure)
    if not result.on.all(axis=None):
        yield _commitment(result, axis)


def _commitment(result: ScheduleResult, axis: _TimeAxis) -> Chart:
    title, on = shown_commitment(result)
    is_named = len(on.columns) <= MOST_NAMED_UNITS
    figure = axis.figure("" if is_named else "Units, by their hours of running")
    figure.update_layout(hovermode="closest", height=min(120 + 18 * len(on.columns), 840))
    figure.update_yaxes(named_ticks(on.columns) if is_named else {}, autorange="reversed")
    figure.add_heatmap(
        x=axis.edges,
        z=on.T.to_numpy(dtype=np.int8),
        text=[[f"{plain(name)} is {'on' if runs else 'off'}" for runs in on[name]] for name in on],
        hoverinfo="x+text",
        colorscale=[LIGHT, BLUE],
        zmin=0,
        zmax=1,
        ygap=int(is_named),
        showscale=False,
    )
    return Chart(title, figure, "A unit runs where it is blue.", is_wide=True)


def of_study(study: StudyResult) -> Iterator[Chart]:
    yield from _spread(study)
    rows, stack = first_series(study)
    if len(rows) < 2:
        return
    yield _stacked(stack, rows, "Output over time", "The first algorithm and seed. ")
    goal, axis = plotted_goal(study), _TimeAxis.of(rows["time"], rows["duration_h"])
    figure = axis.figure("Cost (per hour)" if goal == "cost" else "Objective")
    for algorithm, table in study.statistics.groupby("algorithm", sort=False):
        width = 2 if len(rows) <= MOST_STEPS else 0.5
        axis.add_steps(figure, table[f"{goal}_mean"], label(algorithm), line_width=width)
    caption = "The mean over the seeds that are feasible. A gap is a row at which none is."
    yield Chart(f"{goal.capitalize()} over time", figure, caption, is_wide=True)


def _spread(study: StudyResult) -> Iterator[Chart]:
    """Only totals over the same rows compare, so a seed with a row that is not feasible is out."""
    goal, totals = study._goal, study.totals
    complete = totals[totals["feasible_rows"] == totals["rows"]].reset_index()
    if not complete[goal].max() - complete[goal].min() > TIE * complete[goal].abs().max():
        return
    figure = new_figure("", f"Total {goal}", showlegend=False, xaxis_type="category")
    for algorithm, runs in complete.groupby("algorithm", sort=False):
        seeds = [f"seed {seed}" for seed in runs["seed"]]
        figure.add_box(y=runs[goal], name=label(algorithm), text=seeds, boxpoints="all")
    caption = "A point is a seed with which all rows are feasible."
    yield Chart(f"The {goal} by algorithm", figure, caption, is_wide=True)


def _stacked(stack: Stack, table: pd.DataFrame, title: str, caption: str = "") -> Chart:
    """`table` has a row for each of the stack's, as a schedule's or a study's does."""
    lines = table.reindex(columns=["curtailed_mw", "demand_mw"]).assign(failed=~table["feasible"])
    steps = step_means(stack, lines, table["duration_h"], MOST_STEPS)
    axis = _TimeAxis.of(table["time"].iloc[steps.first_row], steps.duration_h)
    figure = axis.figure("MW").update_layout(height=440, showlegend=True)
    for side, bands in (("above", steps.stack.above_mw), ("below", steps.stack.below_mw)):
        for band, p_mw in bands.items():
            style = {"fillcolor": stack.colours[band], "line": {"width": 0}, "legendgroup": band}
            is_new = side == "above" or band not in stack.above_mw
            axis.add_steps(figure, p_mw, label(band), stackgroup=side, showlegend=is_new, **style)
    curtailed_mw, demand_mw, failed = (column for _, column in steps.lines.items())
    if (curtailed_mw > VISIBLE_MW).any():
        style = {"fillpattern": HATCHED, "line": {"width": 0.5, "color": GREY}}
        axis.add_steps(figure, curtailed_mw.fillna(0.0), "curtailed", stackgroup="above", **style)
    if demand_mw.notna().any():
        axis.add_steps(figure, demand_mw, "demand", line={"color": "black", "width": 2})
        caption += "The demand is net of what is not dispatched, and leaves out the loss. "
    if (failed > 0).any():
        at = axis.edges[:-1][failed > 0]
        cross = {"symbol": "x", "color": RED, "size": 10}
        figure.add_scatter(x=at, y=np.zeros(len(at)), mode="markers", marker=cross)
        figure.data[-1].update(name="not feasible", hovertemplate="not feasible<extra></extra>")
    figure.update_layout(legend_traceorder="normal")
    if len(stack.below_mw.columns):
        caption += "What is exported, stored or drawn lies below zero. "
    return Chart(title + steps.remark, figure, caption.strip(), is_wide=True)
