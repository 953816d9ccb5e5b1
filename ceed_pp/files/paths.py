"""Guards on the files that are read, and atomic writes."""

import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from ceed_pp import sizes
from ceed_pp.errors import InputError, error_in

PathLike: TypeAlias = str | os.PathLike[str]

TABLE_SUFFIXES = (".csv", ".xlsx")
PAGE_SUFFIXES = (".html", ".htm")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")


def readable(path: PathLike) -> Path:
    """The path of a file that exists and is within the size limits, also once unpacked."""
    file = Path(path)
    if not file.is_file():
        problem = "it is a folder" if file.is_dir() else "there is no such file"
        raise error_in(file, problem, "Check the path")
    if not os.access(file, os.R_OK):
        raise error_in(file, "it may not be read", "Check its permissions")
    sizes.check_size(
        str(file), file.stat().st_size, sizes.MOST_FILE_BYTES, "bytes", "Reduce or split it"
    )
    if file.suffix.lower() in WORKBOOK_SUFFIXES:
        try:
            with zipfile.ZipFile(file) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
        except zipfile.BadZipFile as error:
            raise error_in(
                file, "it is not an xlsx workbook", "Save it again as xlsx or CSV"
            ) from error
        sizes.check_size(
            str(file), unpacked, sizes.MOST_UNPACKED_BYTES, "bytes unpacked", "Reduce it"
        )
    return file


def check_writable(path: PathLike, suffixes: tuple[str, ...]) -> Path:
    """For use before long work, so that its result is not lost."""
    file = Path(path)
    if file.suffix.lower() not in suffixes:
        raise error_in(
            file,
            "its ending names no format that can be written",
            f"End it in {' or '.join(suffixes)}",
        )
    with _refusing_to_write(file):
        if file.is_dir() or not file.parent.is_dir():
            missing = f"the folder {file.parent} does not exist"
            problem = "it is a folder" if file.is_dir() else missing
            raise error_in(file, problem, "Name a file in an existing folder")
        if file.exists() and not os.access(file, os.W_OK):
            raise error_in(
                file, "it is read-only", "Choose another name, or change its permissions"
            )
        # Only a trial tells: permissions do not show a read-only disk, or a name that is too long.
        (trial := _draft_of(file)).touch()
        trial.unlink()
    return file


def _draft_of(file: Path) -> Path:
    return file.with_name(f".{file.stem}.{uuid.uuid4().hex[:8]}{file.suffix.lower()}")


@contextmanager
def _refusing_to_write(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        problem = f"it cannot be written ({error.strerror or error})"
        raise error_in(file, problem, "Choose another place") from error


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise error_in(
            folder, f"it cannot be made a folder ({error.strerror})", "Choose another place"
        ) from error
    with _refusing_to_write(folder):
        (trial := _draft_of(folder / "trial")).touch()
        trial.unlink()


@contextmanager
def blaming(file: Path, problem: str, remedy: str) -> Iterator[None]:
    """For other libraries' readers, which raise whatever a damaged file happens to cause."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise error_in(file, f"{problem} ({type(error).__name__}: {error})", remedy) from error


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yields a draft to write, which takes the file's place only once it is whole."""
    file = Path(path)
    draft = _draft_of(file)
    try:
        with _refusing_to_write(file):
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            draft.replace(file)
    finally:
        with suppress(OSError):
            draft.unlink()
