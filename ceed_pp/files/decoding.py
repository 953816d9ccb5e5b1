"""The text of a file, whatever encoding and line ends it was saved with."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

from ceed_pp.errors import error_in, option_error, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(file: Path, encoding: str | None = None, is_code: bool = False) -> str:
    """The file's text, with every kind of line end as a newline.

    Code has no numbers that a wrong code page could change, so any will do for it.
    """
    raw = file.read_bytes()
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not marked and raw[:200].count(0) > len(raw[:200]) / 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise option_error(
            "encoding", f"{encoding!r} is unknown", "Name one such as cp1250"
        ) from error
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
