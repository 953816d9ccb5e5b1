"""Files: guards on those that are read, their text in any encoding, and atomic writes."""

import codecs
import json
import os
import re
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from ceed_pp.common import sizes
from ceed_pp.errors import InputError, error_in, option_error, warn

PathLike: TypeAlias = str | os.PathLike[str]

TABLE_SUFFIXES = (".csv", ".xlsx")
DATA_SUFFIXES = (".json", *TABLE_SUFFIXES)
PAGE_SUFFIXES = (".html", ".htm")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(path: object, name: str = "path") -> Path:
    """`name` is that of the argument."""
    if not isinstance(path, str | os.PathLike):
        raise option_error(
            name, f"this {type(path).__name__} is no path", "Give it as text or a Path"
        )
    return Path(path)


def readable(path: PathLike) -> Path:
    """The path of a file that exists and is within the size limits, also once unpacked."""
    file = as_path(path)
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
    file = as_path(path)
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
        _try_writing(file)
    return file


def _try_writing(file: Path) -> None:
    """Permissions do not show a read-only disk, or a name that is too long."""
    draft = _draft_of(file)
    draft.touch()
    draft.unlink()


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
        _try_writing(folder / "trial")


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


def decode(file: Path, encoding: str | None = None, is_code: bool = False) -> str:
    """The file's text, with every kind of line end as a newline.

    Code has no numbers that a wrong code page could change, so any will do for it.
    """
    raw = file.read_bytes()
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    start = raw[:200]
    if not marked and start.count(0) > len(start) / 4:  # in UTF-16, ASCII has a zero byte each
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise unknown_encoding(encoding) from error
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise error_in(
                file, f"it is not {encoding or marked} text", "Save it as CSV in UTF-8"
            ) from error
        text = (
            raw.decode("cp1252", "replace") if is_code else _as_windows_text(file, raw, error.start)
        )
    if "\0" in text:
        raise error_in(file, "it is not a text file", "Save it as CSV in UTF-8, or as xlsx")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def unknown_encoding(encoding: object) -> InputError:
    return option_error("encoding", f"{encoding!r} is unknown", "Name one such as cp1250")


def read_json(file: Path, remedy: str, encoding: str | None = None) -> Any:
    try:
        return json.loads(decode(file, encoding))
    except (json.JSONDecodeError, RecursionError) as error:
        raise error_in(file, f"it is not valid JSON ({error})", remedy) from error


def _as_windows_text(file: Path, raw: bytes, first_odd_byte: int) -> str:
    line = len(raw[: first_odd_byte + 1].splitlines())
    remedy = "Name its code page with the encoding option, or save it as UTF-8"
    try:
        text = raw.decode("cp1252")
    except UnicodeDecodeError as error:
        raise error_in(file, "it is neither UTF-8 nor Windows-1252", remedy, row=line) from error
    start = re.split(r"[,;\t\r\n]", text[:first_odd_byte])[-1]
    cell = start + re.split(r"[,;\t\r\n]", text[first_odd_byte:])[0]
    warn(
        f"{file}, row {line}: not UTF-8, so read as Windows-1252, which gives "
        f"{cell!r}. If that is wrong: {remedy.lower()}"
    )
    return text
