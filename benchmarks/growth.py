"""How time and memory grow with many units, and with many dispatches to audit."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import case, in_child, race, ratio, table, timed

import ceed_pp as cp

DISPATCHES = 100_000


def valve_fleet(copies):
    """Copies of valve40, with each cost term changed by up to 10 %."""
    units = cp.unit_table(case("valve40")).drop(columns=["et", "element", "bus", "name"])
    units = pd.concat([units] * copies, ignore_index=True)
    costs = ["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2", "valve_cost_per_h"]
    units[costs] *= np.random.default_rng(0).uniform(0.9, 1.1, (len(units), len(costs)))
    return cp.load_case(units, demand_mw=10_500 * copies)


def command_seconds(*arguments):
    def run():
        from ceed_pp.cli.main import main

        assert main(arguments) != 2

    return timed(run)[0]


def audits(folder):
    units = cp.dispatch(case("ieee30_wind")).units
    noise = np.random.default_rng(0).uniform(0.9, 1.1, (DISPATCHES, len(units)))
    file = Path(folder, "dispatches.csv")
    pd.DataFrame(noise * units.p_mw.to_numpy(), columns=units.name).to_csv(file, index=False)
    audit = partial(in_child, command_seconds, "evaluate", "ieee30_wind", str(file))
    plain_s, peak_mb = audit()
    yield [f"`evaluate` on {DISPATCHES:,} dispatches", f"{plain_s:.1f}", "", f"{peak_mb:.0f}"]
    for kind in ("csv", "json", "xlsx"):
        seconds, peak_mb = audit("--out", str(Path(folder, f"audit.{kind}")))
        label = f"The same with `--out` as {kind}"
        yield [label, f"{seconds:.1f}", ratio(seconds / plain_s), f"{peak_mb:.0f}"]


def measure():
    cp.dispatch(valve_fleet(1))
    fleets = {40 * copies: valve_fleet(copies) for copies in (10, 100)}
    seconds = race({count: partial(cp.dispatch, net) for count, net in fleets.items()}, 3)
    rows = [
        ["`dispatch` of 400 valve-point units with unlike costs", f"{seconds[400]:.1f}", "", ""],
        ["The same with 4000", f"{seconds[4000]:.1f}", ratio(seconds[4000] / seconds[400]), ""],
    ]
    with tempfile.TemporaryDirectory() as folder:
        rows += audits(folder)
    return {"growth": table(["Work", "Seconds", "Times as long", "Peak MB"], rows)}
