"""A study's folder: study.json says what it is, and runs.sqlite holds each run that has ended."""

import csv
import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ceed_pp.analysis.studies.earlier_rules import RULES, changed_rules, is_set_aside
from ceed_pp.analysis.studies.identity import Identity
from ceed_pp.analysis.studies.plan import FAILED, FIGURES
from ceed_pp.common.arrays import Ints
from ceed_pp.errors import error_in, some_of
from ceed_pp.io.files import make_folder, replacing
from ceed_pp.io.tables.writing import as_csv_text
from ceed_pp.results import storage

DESCRIPTION, RUNS, RESULTS = "study.json", "runs.sqlite", "results.csv"
TOTALS, STATISTICS, PLOT = "totals.csv", "statistics.csv", "over_time.png"
CAVEATS = "caveats.json"
OUTPUTS = (RESULTS, TOTALS, STATISTICS, PLOT, CAVEATS)
TEXT_COLUMNS = ("time", "algorithm", "reason")
_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS runs (number INTEGER PRIMARY KEY, outcome TEXT NOT NULL);
"""


class Store:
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
def opened(folder: Path, identity: Identity) -> Iterator[Store]:
    """Starts or resumes the study of this identity, and keeps other processes out meanwhile."""
    stored_units = _claim(folder, identity)
    place_of = {name: place for place, name in enumerate(stored_units or identity.units)}
    try:
        with closing(sqlite3.connect(folder / RUNS, timeout=1)) as database:
            database.executescript(_SCHEMA)
            store = Store(database, np.array([place_of[name] for name in identity.units]))
            if not stored_units and not identity.fits_order_of(store.outcomes()):
                problem = "its runs were made with the net's units in another order"
                raise error_in(folder, problem, "Restore that order, or choose an empty folder")
            yield store
    except sqlite3.DatabaseError as error:
        problem = f"it cannot be used ({error})"
        remedy = "Free some space, or choose another folder"
        if error.sqlite_errorname == "SQLITE_BUSY":
            problem, remedy = "another process is running this study", "Wait for it to end"
        raise error_in(folder / RUNS, problem, remedy) from error


def _claim(folder: Path, identity: Identity) -> list[str] | None:
    """Returns the order of the units in the folder's runs, if it was recorded."""
    remedy = "Choose an empty folder"
    make_folder(folder)
    if (folder / DESCRIPTION).exists():
        stored = storage.read_document(folder / DESCRIPTION, "study")
        if differing := identity.differences(stored.get("identity", {})):
            problem = f"it holds a different study (not the same: {some_of(differing)})"
            raise error_in(folder, problem, f"{remedy}, or repeat the earlier command to resume")
        own = [file for file in folder.iterdir() if file.name in (RUNS, f"{RUNS}-wal", *OUTPUTS)]
        changed = list(changed_rules(identity.net, identity.plan.problem))
        if not is_set_aside(folder / DESCRIPTION, stored, own, changed):
            return stored.get("units")
    if taken := sorted(file.name for file in folder.iterdir() if file.name in (RUNS, *OUTPUTS)):
        raise error_in(
            folder, f"it is no study, and its {some_of(taken)} would be overwritten", remedy
        )
    content = {"identity": identity.as_data(), "units": identity.units, **RULES}
    storage.write_json(folder / DESCRIPTION, storage.document("study", content))
    return identity.units
