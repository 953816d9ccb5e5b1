"""A study's folder: study.json says what it is, and runs.sqlite holds each run that has ended."""

import csv
import hashlib
import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ceed_pp.errors import file_error, some_of
from ceed_pp.files.paths import make_folder, replacing
from ceed_pp.files.writing import as_csv_text
from ceed_pp.model.grid_checks import MUST_BE_FINITE
from ceed_pp.nets.reading import Net
from ceed_pp.results import storage
from ceed_pp.studies.plan import FIGURES

DESCRIPTION, RUNS, RESULTS = "study.json", "runs.sqlite", "results.csv"
TOTALS, STATISTICS, PLOT = "totals.csv", "statistics.csv", "over_time.png"
OUTPUTS = (RESULTS, TOTALS, STATISTICS, PLOT)
TEXT_COLUMNS = ("time", "algorithm", "reason")
_DATA_TABLES = (*MUST_BE_FINITE, "poly_cost", "pwl_cost", "asymmetric_load", "asymmetric_sgen")
_DATA_TABLES += ("trafo_characteristic_table", "shunt_characteristic_table")
_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS runs (number INTEGER PRIMARY KEY, outcome TEXT NOT NULL);
"""


def digest(*parts: object) -> str:
    return hashlib.sha256(
        json.dumps(storage.plain(parts), sort_keys=True, default=str).encode()
    ).hexdigest()


def net_digest(net: Net) -> str:
    """Of the data that a dispatch reads, so results and drawings on the net make no difference."""
    tables = {
        name: net[name]
        for name in _DATA_TABLES
        if isinstance(net.get(name), pd.DataFrame) and len(net[name])
    }
    data = {
        name: table.drop(columns="geo", errors="ignore").dropna(axis=1, how="all").to_dict()
        for name, table in tables.items()
    }
    return digest(data, net.sn_mva, net.f_hz, net.get("user_pf_options", {}))


class Store:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def ended(self) -> Iterator[int]:
        return (number for (number,) in self._database.execute("SELECT number FROM runs"))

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
        is_busy = error.sqlite_errorname == "SQLITE_BUSY"
        problem = (
            "another process is running this study" if is_busy else f"it cannot be used ({error})"
        )
        raise file_error(
            folder / RUNS,
            problem,
            "Wait for it to end" if is_busy else "Free some space, or choose another folder",
        ) from error


def _claim(folder: Path, identity: dict[str, Any]) -> None:
    remedy = "Choose an empty folder"
    if (folder / DESCRIPTION).exists():
        stored = storage.read_document(folder / DESCRIPTION, "study").get("identity", {})
        # A later version may know more options; those that the folder recorded must agree.
        if differing := [key for key in stored or identity if stored.get(key) != identity.get(key)]:
            problem = f"it holds a different study (not the same: {some_of(differing)})"
            raise file_error(folder, problem, f"{remedy}, or repeat the earlier command to resume")
        return
    make_folder(folder)
    if taken := sorted(file.name for file in folder.iterdir() if file.name in (RUNS, *OUTPUTS)):
        raise file_error(
            folder, f"it is no study, and its {some_of(taken)} would be overwritten", remedy
        )
    storage.write_json(folder / DESCRIPTION, storage.document("study", {"identity": identity}))
