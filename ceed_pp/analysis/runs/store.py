"""The folder of a study or schedule. A description says what it holds; one process fills it."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ceed_pp.analysis.runs.earlier_rules import STAMP, is_set_aside
from ceed_pp.analysis.runs.identity import Identity
from ceed_pp.errors import InputError, error_in, some_of
from ceed_pp.io.files import make_folder
from ceed_pp.results import storage

CHOOSE_ANOTHER = "Choose an empty folder"


class Layout(NamedTuple):
    """What a kind of work keeps in its folder."""

    work: str  # it also names the description and the lock
    document: str  # the description's format
    files: tuple[str, ...]  # patterns for all that holds its results


@contextmanager
def claimed(folder: Path, layout: Layout, identity: Identity) -> Iterator[list[str] | None]:
    """Starts or resumes the work of this identity, and keeps other processes out meanwhile.

    Yields the order of the units in the stored results, if it was recorded.
    """
    make_folder(folder)
    description = folder / f"{layout.work}.json"
    _read_description(description, layout, identity)  # a folder that is refused stays as it is
    with _locked(folder / f"{layout.work}.lock", layout.work):
        stored = _read_description(description, layout, identity)
        files = _files_in(folder, layout)
        if not stored or is_set_aside(description, stored, files, identity.changed_rules):
            stored = {"identity": identity.data, "units": identity.units, **STAMP}
            storage.write_json(description, storage.document(layout.document, stored))
        yield stored.get("units")


def other_order_error(folder: Path) -> InputError:
    problem = "it was filled with the net's units in another order"
    return error_in(folder, problem, "Restore that order, or choose an empty folder")


@contextmanager
def connected(file: Path, work: str) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(file, timeout=1)) as database:
            yield database
    except sqlite3.DatabaseError as error:
        problem = f"it cannot be used ({error})"
        remedy = "Free some space, or choose another folder"
        if error.sqlite_errorname == "SQLITE_BUSY":
            problem, remedy = f"another process is running this {work}", "Wait for it to end"
        raise error_in(file, problem, remedy) from error


@contextmanager
def _locked(file: Path, work: str) -> Iterator[None]:
    """SQLite's lock works on every system, and ends with its process however that ends."""
    with connected(file, work) as lock:
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE;")
        yield


def _files_in(folder: Path, layout: Layout) -> list[Path]:
    return sorted(file for pattern in layout.files for file in folder.glob(pattern))


def _read_description(file: Path, layout: Layout, identity: Identity) -> dict[str, Any] | None:
    """None if the work has not begun. Raises InputError if the folder holds something else."""
    folder = file.parent
    if file.exists():
        stored = storage.read_document(file, layout.document)
        if differing := identity.differences(stored.get("identity", {})):
            problem = f"it holds a different {layout.work} (not the same: {some_of(differing)})"
            remedy = f"{CHOOSE_ANOTHER}, or repeat the earlier command to resume"
            raise error_in(folder, problem, remedy)
        return stored
    if taken := some_of(path.name for path in _files_in(folder, layout)):
        problem = f"it has no {file.name}, and its {taken} would be overwritten"
        raise error_in(folder, problem, CHOOSE_ANOTHER)
    return None
