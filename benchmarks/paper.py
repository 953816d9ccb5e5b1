"""The reproduction of the paper, and the loss comparison, as tables for the docs."""

import shutil
import tempfile
from pathlib import Path

import pandas as pd
from common import HERE, case, table, timed

import ceed_pp as cp
from ceed_pp.io.catalogue import NETWORKS
from ceed_pp.paper.reproduction import reproduce
from ceed_pp.results.drawing import new_figure, save_figure

PICTURES = HERE.parent / "docs" / "pictures"
# What the paper prints for GPSOA, as (cost, emission), or as the total cost of a compromise.
PUBLISHED = {
    (1, "least_cost"): "600.29, 0.2221",
    (1, "least_emission"): "-, 0.1942",
    (1, "compromise"): "615.38, 0.1978; total 1788.41",
    (2, "least_cost"): "285.61, 0.2426",
    (2, "least_emission"): "661.34, 0.1941",
    (2, "compromise"): "total 1601.63",
    (3, "least_cost"): "286.02, 0.2425",
    (3, "least_emission"): "665.30, 0.1941",
    (3, "compromise"): "total 1475.87",
}
BEST_KNOWN = {"ieee30": 607.3490, "valve13": 17963.829, "valve40": 121412.5355}


def beside_the_paper(tables):
    for (number, name), published in PUBLISHED.items():
        ours = tables[name].loc[number, "gpsoa"]
        total = f"; total {ours.total_cost:.2f}" if name == "compromise" else ""
        yield [
            number,
            name.replace("_", " "),
            published,
            f"{ours.cost:.2f}, {ours.emission:.6f}{total}",
            f"{ours.loss_mw:.2f}",
        ]


def audited_table_3():
    printed = pd.read_csv(NETWORKS / "paper_table3.csv", index_col="label")
    outputs, net = printed.filter(regex=r"G\d"), case("ieee30")
    by_flow = cp.evaluate(net, outputs, network_limits=False).table
    by_formula = cp.evaluate(net, outputs, "kron").table
    for label, claim in printed.iterrows():
        flow = by_flow.loc[label]
        yield [
            label,
            f"{claim.claimed_cost:.2f}, {flow.cost:.2f}",
            f"{claim.claimed_emission:.4f}, {flow.emission:.4f}",
            f"{claim.claimed_loss_mw:.2f}",
            f"{by_formula.loss_mw[label]:.2f}",
            f"{flow.loss_mw:.2f}",
            f"{flow.balance_error_mw:+.2f}",
        ]


def draw_overview():
    net = case("ieee30_wind")
    figure, (left, right) = new_figure(columns=2, width=5.6, height=3.8)
    cp.plots.network(net, cp.dispatch(net), left, colour="price_per_mwh")
    cp.plots.front(cp.pareto(net), right)
    save_figure(figure, PICTURES / "overview.png")


def measure():
    PICTURES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        seconds, tables = timed(lambda: reproduce(Path(folder)).tables)
        shutil.copy(Path(folder, "boxes.png"), PICTURES)
    draw_overview()
    excess = 100 * (
        tables["c3_c4"]["mean"].unstack("case")[list(BEST_KNOWN)] / list(BEST_KNOWN.values()) - 1
    )
    ranks = [
        [
            name,
            f"{row.mean_rank:.2f}",
            *([""] * 2 if name == "gpsoa" else [int(row.gpsoa_better), int(row.gpsoa_worse)]),
        ]
        for name, row in tables["ranks"].iterrows()
    ]
    return {
        "beside the paper": table(
            ["Case", "Goal", "Paper: cost, emission", "Ours", "Our loss, MW"],
            beside_the_paper(tables),
        ),
        "table 3": table(
            [
                "Method",
                "Cost: printed, audited",
                "Emission: printed, audited",
                "Loss: printed",
                "By Kron",
                "By load flow",
                "Balance error",
            ],
            audited_table_3(),
        ),
        "c3 and c4": table(
            ["c3", "c4", *BEST_KNOWN],
            ([*factors, *(f"{value:.4f}" for value in row)] for factors, row in excess.iterrows()),
        ),
        "ranks": table(
            ["Algorithm", "Mean rank", "GPSOA is better in", "GPSOA is worse in"], ranks
        ),
        "reproduction time": f"It takes {seconds:.0f} s on the [benchmark](benchmarks.md) machine.",
    }
