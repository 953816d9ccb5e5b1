"""A study's folder: study.json says what it is, and runs.sqlite holds each run that has ended."""

import csv
import json
import math
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.analysis.runs.fingerprint import fingerprint
from ceed_pp.analysis.runs.identity import Identity, digest
from ceed_pp.analysis.runs.plan import Plan
from ceed_pp.analysis.runs.store import Layout, claimed, connected, other_order_error
from ceed_pp.analysis.studies.runner import (
    BY_FUEL,
    FAILED,
    FIGURES,
    OBJECTIVE,
    STOP_REASON,
    Runs,
    fuel_figures,
)
from ceed_pp.api import as_data
from ceed_pp.common.arrays import Ints
from ceed_pp.io.files import replacing
from ceed_pp.io.tables.writing import as_csv_text
from ceed_pp.network.curves import COST, EMISSION, VALUE, curve_terms
from ceed_pp.network.tables import Net
from ceed_pp.problem.scoring import priced_columns
from ceed_pp.results import storage
from ceed_pp.results.fuel_tables import FuelSums, add_to, over_time

DESCRIPTION, RUNS, RESULTS = "study.json", "runs.sqlite", "results.csv"
TOTALS, STATISTICS, PLOT = "totals.csv", "statistics.csv", "over_time.png"
CAVEATS, FUELS, RANKING = "caveats.json", "by_fuel.csv", "ranking.csv"
UNITS = "unit_fuels.csv"
LAYOUT = Layout(
    "study",
    "study",
    (RUNS, f"{RUNS}-wal", RESULTS, TOTALS, STATISTICS, PLOT, CAVEATS, FUELS, RANKING, UNITS),
)
TEXT_COLUMNS = ("time", "algorithm", "reason", STOP_REASON)
_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS runs (number INTEGER PRIMARY KEY, outcome TEXT NOT NULL);
"""


class RunTable:
    """A run's outputs are stored by position, in the order that the study first had."""

    def __init__(self, database: sqlite3.Connection, stored_place: Ints) -> None:
        self._database = database
        self._stored_place = stored_place  # of each of today's units

    def outcomes(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for number, text in self._database.execute("SELECT * FROM runs ORDER BY number"):
            outcome = json.loads(text)
            if "p_mw" in outcome:
                outcome["p_mw"] = [outcome["p_mw"][place] for place in self._stored_place]
            yield number, outcome

    def pending(self, total: int) -> Ints:
        """The numbers of the runs that have not ended, or that an error ended."""
        ended = (number for number, run in self.outcomes() if not run["reason"].startswith(FAILED))
        return np.setdiff1d(np.arange(total), np.fromiter(ended, dtype=np.int64))

    def add(self, outcomes: list[tuple[int, dict[str, Any]]]) -> None:
        rows = []
        for number, outcome in outcomes:
            if "p_mw" in outcome:
                outcome = outcome | {"p_mw": outcome["p_mw"][np.argsort(self._stored_place)]}
            rows.append((number, json.dumps(storage.plain(outcome))))
        with self._database:
            self._database.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?)", rows)

    def add_later_figures(self, plan: Plan, runs: Runs) -> None:
        """To the runs of an earlier release, from their outputs. They weigh cost and emission."""
        completed = []
        for number, outcome in self.outcomes():
            if "p_mw" in outcome and OBJECTIVE not in outcome:
                (problem,) = plan.dispatch_at(runs[number].values).periods
                state = problem.stored_state.copy()
                state[problem.layout.unit_p] = p_mw = np.array(outcome["p_mw"], dtype=float)
                totals = np.array([outcome["cost"], outcome["emission"]], dtype=float)
                objective = np.nan_to_num(totals) @ problem.weights[[COST, EMISSION]]
                later = fuel_figures(problem, state) | {OBJECTIVE: objective}
                completed.append((number, later | outcome | {"p_mw": p_mw}))
        self.add(completed)

    def by_fuel(self, labels: Iterator[dict[str, Any]]) -> pd.DataFrame:
        sums: dict[tuple[str, int], FuelSums] = {}
        for label, (_, outcome) in zip(labels, self.outcomes(), strict=True):
            totals = sums.setdefault((label["algorithm"], label["seed"]), {})
            if outcome["feasible"]:
                add_to(totals, outcome[BY_FUEL], label["duration_h"])
        tables = {series: over_time([(totals, 1.0)]) for series, totals in sums.items()}
        return pd.concat(tables, names=["algorithm", "seed"])

    def write_results(
        self,
        path: Path,
        labels: Iterator[dict[str, Any]],
        unit_names: list[str],
        further: list[str],
    ) -> None:
        """Row by row, so that memory does not grow with the study."""
        outputs = [f"{name}.p_mw" for name in unit_names]
        header = ["row", "time", "algorithm", "seed", *FIGURES, *outputs, "reason", "duration_h"]
        header += further
        with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(map(as_csv_text, header))
            for label, (_, outcome) in zip(labels, self.outcomes(), strict=True):
                row = label | outcome | dict(zip(outputs, outcome.get("p_mw", ()), strict=False))
                writer.writerow(as_csv_text(row.get(column)) for column in header)


@contextmanager
def opened(folder: Path, net: Net, plan: Plan, runs: Runs) -> Iterator[RunTable]:
    identity = _identity(net, plan, runs)
    with claimed(folder, LAYOUT, identity) as units, connected(folder / RUNS, "study") as database:
        database.executescript(_SCHEMA)
        place_of = {name: place for place, name in enumerate(units or identity.units)}
        table = RunTable(database, np.array([place_of[name] for name in identity.units]))
        if not units and not _fits_order(table, plan, runs):
            raise other_order_error(folder)
        table.add_later_figures(plan, runs)
        yield table


def _identity(net: Net, plan: Plan, runs: Runs) -> Identity:
    described = [as_data(replace(plan.options, algorithm=method)) for method in runs.algorithms]
    places = [(target.field, target.position) for target in plan.targets]
    data = {
        "profile": digest(runs.profile.column_times, places, runs.profile.values),
        "seeds": runs.seeds,
        "algorithms": [[method["algorithm"], method["algorithm_settings"]] for method in described],
        "optimiser": digest(*map(fingerprint, runs.algorithms)),
    }
    return Identity.of(net, [plan], data, {})


def _fits_order(table: RunTable, plan: Plan, runs: Runs) -> bool:
    """For a folder without a list of units: do its outputs give its cost in today's order?"""
    for number, outcome in table.outcomes():
        if outcome["feasible"]:
            (problem,) = plan.dispatch_at(runs[number].values).periods
            units, p_mw = problem.system.units, np.array(outcome["p_mw"])
            cost = curve_terms(units.curves, np.arange(len(units)), p_mw)[:, COST, VALUE].sum()
            prices_q = len(priced_columns(problem)) > len(units)
            is_within = np.allclose(p_mw, p_mw.clip(*units.window_mw.T), rtol=0, atol=1e-4)
            return is_within and (prices_q or math.isclose(cost, outcome["cost"], rel_tol=1e-9))
    return True
