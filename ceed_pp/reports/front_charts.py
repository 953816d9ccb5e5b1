"""Charts of a front."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ceed_pp.analysis.fronts.front import Front
from ceed_pp.plots.fronts import abatement_edges, axis_label, typical_of_wide_range
from ceed_pp.reports.charts import HATCHED_BAR, Chart, hover, label, named_ticks, new_figure, plain
from ceed_pp.results.digits import VISIBLE_MW, number
from ceed_pp.results.drawing import BLUE, RED


def of_front(front: Front) -> Iterator[Chart]:
    if len(front.results) < 2:
        return
    for x, y in combinations(front.objectives, 2):
        colour = next((name for name in front.objectives if name not in (x, y)), None)
        yield _trade_off(front, x, y, colour)
    for pollutant in dict.fromkeys(front.abatement["pollutant"]):
        yield _abatement(front, pollutant)
    yield _fuel_mix(front)


def _trade_off(front: Front, x: str, y: str, colour: str | None) -> Chart:
    points, labels = front.points, {name: axis_label(front, name) for name in front.objectives}
    texts = [
        f"<b>point {point}</b>"
        + "".join(f"<br>{plain(labels[name])}: {number(value)}" for name, value in goals.items())
        for point, goals in points[list(labels)].iterrows()
    ]
    marker: dict[str, object] = {"color": BLUE, "size": 7}
    if colour:
        bar = {"title": {"text": plain(labels[colour]), "side": "right"}, "thickness": 14}
        marker |= {"color": points[colour], "colorscale": "Viridis", "colorbar": bar}
    figure = new_figure(labels[x], labels[y])
    shown = {"mode": "markers", "marker": marker, "name": "non-dominated dispatch"}
    figure.add_scatter(x=points[x], y=points[y], **shown, **hover(texts))
    best = points.loc[[points["satisfaction"].idxmax()]]
    star = {"mode": "markers", "marker": {"symbol": "star", "size": 17, "color": RED}}
    figure.add_scatter(x=best[x], y=best[y], name="best compromise", hoverinfo="skip", **star)
    return Chart(f"The front: {x} against {y}", figure)


def _abatement(front: Front, pollutant: str) -> Chart:
    table = front.abatement[front.abatement["pollutant"] == pollutant]
    edges, marginal = abatement_edges(table), table["marginal_cost_per_t"].to_numpy()
    figure = new_figure("Avoided t/h, from the cheapest dispatch", "Cost per t")
    steps = {"x": edges, "y": np.append(marginal[0], marginal), "line_shape": "vh"}
    figure.add_scatter(mode="lines", name="of the next tonne", **steps)
    mean = {"x": edges[1:], "y": table["mean_cost_per_t"], "line": {"color": RED, "dash": "dash"}}
    figure.add_scatter(mode="lines", name="mean of all so far", **mean)
    scale = {"type": "log", "dtick": 1} if typical_of_wide_range(table) else {"rangemode": "tozero"}
    return Chart(f"Cost per tonne of {pollutant} avoided", figure.update_yaxes(scale))


def _fuel_mix(front: Front) -> Chart:
    stack = front._stack
    figure = new_figure("MW", barmode="relative", legend_traceorder="normal", showlegend=True)
    figure.update_yaxes(named_ticks(stack.above_mw.index), autorange="reversed")
    bars = [(band, p_mw, {"color": stack.colours[band]}) for band, p_mw in stack.net_mw.items()]
    if (curtailed_mw := front._curtailed_mw).max() > VISIBLE_MW:
        bars.append(("curtailed", curtailed_mw, HATCHED_BAR))
    for band, p_mw, marker in bars:
        texts = (f"{plain(band)}: {value:,.2f} MW" for value in p_mw)
        figure.add_bar(x=p_mw, orientation="h", name=label(band), marker=marker, **hover(texts))
    return Chart("The mix at the ends and at the compromise", figure)
