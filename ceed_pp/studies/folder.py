"""A study's folder: study.json says what it is, and runs.sqlite holds each run that has ended."""

import csv
import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ceed_pp.arrays import Ints
from ceed_pp.errors import error_in, some_of
from ceed_pp.files.paths import make_folder, replacing
from ceed_pp.files.writing import as_csv_text
from ceed_pp.results import storage
from ceed_pp.studies.plan import FIGURES

DESCRIPTION, RUNS, RESULTS = "study.json", "runs.sqlite", "results.csv"
TOTALS, STATISTICS, PLOT = "totals.csv", "statistics.csv", "over_time.png"
OUTPUTS = (RESULTS, TOTALS, STATISTICS, PLOT)
TEXT_COLUMNS = ("time", "algorithm", "reason")
_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS runs (number INTEGER PRIMARY KEY, outcome TEXT NOT NULL);
"""


class Store:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def pending(self, total: int) -> Ints:
        """The numbers of the runs that have not ended."""
        ended = (number for (number,) in self._database.execute("SELECT number FROM runs"))
        return np.setdiff1d(np.arange(total), np.fromiter(ended, dtype=np.int64))

    def add(self, outcomes: list[tuple[int, dict[str, Any]]]) -> None:
        with self._database:
            rows = [(number, json.dumps(storage.plain(outcome))) for number, outcome in outcomes]
            self._database.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?)", rows)

    def write_results(
        self, path: Path, labels: Iterator[dict[str, Any]], unit_names: list[str]
    ) -> None:
        """Row by row, so that memory does not grow with the study."""
        outputs = [f"{name}.p_mw" for name in unit_names]
        header = ["row", "time", "algorithm", "seed", *FIGURES, *outputs, "reason"]
        stored = self._database.execute("SELECT outcome FROM runs ORDER BY number")
        with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(map(as_csv_text, header))
            for label, (text,) in zip(labels, stored, strict=True):
                outcome = json.loads(text)
                row = label | outcome | dict(zip(outputs, outcome.get("p_mw", ()), strict=False))
                writer.writerow(as_csv_text(row.get(column)) for column in header)


@contextmanager
def opened(folder: Path, identity: dict[str, Any]) -> Iterator[Store]:
    """Starts or resumes the study of this identity, and keeps other processes out meanwhile."""
    _claim(folder, storage.plain(identity))
    try:
        with closing(sqlite3.connect(folder / RUNS, timeout=1)) as database:
            database.executescript(_SCHEMA)
            yield Store(database)
    except sqlite3.DatabaseError as error:
        problem = f"it cannot be used ({error})"
        remedy = "Free some space, or choose another folder"
        if error.sqlite_errorname == "SQLITE_BUSY":
            problem, remedy = "another process is running this study", "Wait for it to end"
        raise error_in(folder / RUNS, problem, remedy) from error


def _claim(folder: Path, identity: dict[str, Any]) -> None:
    remedy = "Choose an empty folder"
    if (folder / DESCRIPTION).exists():
        stored = storage.read_document(folder / DESCRIPTION, "study").get("identity", {})
        # A later version may know more options; those that the folder recorded must agree.
        if differing := [key for key in stored or identity if stored.get(key) != identity.get(key)]:
            problem = f"it holds a different study (not the same: {some_of(differing)})"
            raise error_in(folder, problem, f"{remedy}, or repeat the earlier command to resume")
        return
    make_folder(folder)
    if taken := sorted(file.name for file in folder.iterdir() if file.name in (RUNS, *OUTPUTS)):
        raise error_in(
            folder, f"it is no study, and its {some_of(taken)} would be overwritten", remedy
        )
    storage.write_json(folder / DESCRIPTION, storage.document("study", {"identity": identity}))
