"""Days with known optima."""

from functools import partial

import pandas as pd
from common import HERE, case, race, table, timed

import ceed_pp as cp
from ceed_pp.results.drawing import new_figure, save_figure

VALVE_DAYS = (
    ("ded5", "none", 42_524.79),
    ("ded5", "kron", 43_068.34),
    ("ded10", "none", 1_016_200.04),
    ("ded10", "kron", 1_037_590.84),
    ("deed10", "kron", 2_462_903.05),
)


def row(label, reference, net, profile=None, seeds=1, **options):
    runs = [
        timed(partial(cp.schedule, net, profile, seed=seed, **options)) for seed in range(seeds)
    ]
    assert all(result.feasible for _, result in runs)
    worst = max((result for _, result in runs), key=lambda result: result.cost)
    return [
        label,
        f"{worst.cost:,.2f}",
        f"{100 * (worst.cost / reference - 1):+.4f}",
        f"{100 * worst.gap:.3f}",
        f"{max(seconds for seconds, _ in runs):.1f}",
    ]


def measure():
    day, net118, uc10 = case("ieee30_day"), case("case118"), case("uc10")
    figure, ax = new_figure(width=8)
    cp.plots.schedule(cp.schedule(day), ax)
    save_figure(figure, HERE.parent / "docs" / "pictures" / "day.png")
    for et in ("gen", "ext_grid"):
        net118[et]["ramp_up_mw_per_h"] = net118[et]["ramp_down_mw_per_h"] = (
            0.08 * net118[et].max_p_mw
        )
    scale = day.ceed_profile[["load_scale"]]
    units = pd.concat([cp.unit_table(uc10).drop(columns=["et", "element", "bus", "name"])] * 10)
    uc100 = cp.load_case(units.reset_index(drop=True), demand_mw=7000)
    rows = [
        row("`ieee30_day`", 15_230.1382, day),
        row(
            "case118 under 0.9 times that load, with ramps of 8 %",
            2_518_131.62,
            net118,
            0.9 * scale,
        ),
        row("`uc10`", 563_937.69, uc10, commit=True),
        row(
            "Ten copies of `uc10`",
            5_597_770.34,
            uc100,
            10 * uc10.ceed_profile[["demand_mw", "reserve_mw"]],
            commit=True,
        ),
    ]
    for name, losses, reference in VALVE_DAYS:
        rows.append(
            row(f"`{name}`, losses {losses}", reference, case(name), seeds=10, losses=losses)
        )
    week = pd.concat([scale] * 7, ignore_index=True)
    seconds = race({24: partial(cp.schedule, day), 168: partial(cp.schedule, day, week)}, 3)
    growth = (
        f"A week of `ieee30_day` takes {seconds[168] / seconds[24]:.1f} times as long as a day."
    )
    headers = ["Day", "Cost", "% off the reference", "Gap, %", "Seconds"]
    return {"schedules": f"{table(headers, rows)}\n\n{growth}"}
