"""What all results share as files: a stamped JSON document, or tables."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.errors import error_in
from ceed_pp.io.files import DATA_SUFFIXES, PathLike, check_writable, read_json, readable, replacing
from ceed_pp.io.tables.writing import flat, write_tables

FORMAT_VERSION = 1
PACKAGES = ("ceed-pp", "pandapower", "numba", "numpy", "scipy", "pandas", "unopy", "clarabel")


@cache
def package_versions() -> dict[str, str]:
    return {package: metadata.version(package) for package in PACKAGES}


def plain(value: Any) -> Any:
    """`value` in JSON's types. NaN and infinity become None, and a table becomes its rows."""
    if isinstance(value, pd.DataFrame):
        columns = {str(name): _plain_column(cells) for name, cells in flat(value).items()}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if isinstance(value, pd.Series):
        value = value.to_dict()
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _plain_column(cells: "pd.Series[Any]") -> list[Any]:
    if cells.dtype.kind == "f":
        return list(cells.astype(object).where(np.isfinite(cells), None))
    listed = cells.tolist()
    return listed if set(map(type, listed)) <= {str, int, bool} else list(map(plain, listed))


def packed(tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """Tables that are read again. Rows alone would lose the columns of an empty one, and types."""
    tables = {name: flat(table) for name, table in tables.items()}
    schema = {name: table.dtypes.map(str).to_dict() for name, table in tables.items()}
    return {**tables, "schema": schema}


def unpacked(content: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    return {
        name: pd.DataFrame(content[name], columns=list(types)).astype(types)
        for name, types in content["schema"].items()
    }


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[dict[str, Any]]:
    """Yields a document. Whatever is missing in it, or has the wrong type, is the file's fault."""
    content = read_document(path, kind)
    try:
        yield content
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        problem = f"part of the {kind} is missing or damaged ({error})"
        raise error_in(Path(path), problem, "Save it again") from error


def document(kind: str, content: Mapping[str, Any]) -> dict[str, Any]:
    stamp = {
        "format": f"ceed-pp {kind}",
        "format_version": FORMAT_VERSION,
        "versions": package_versions(),
    }
    return dict(plain({**stamp, **content}))


def read_document(path: PathLike, kind: str) -> dict[str, Any]:
    file = readable(path)
    remedy = f"Name a JSON file that ceed-pp wrote for a {kind}"
    content = read_json(file, remedy)
    if not isinstance(content, dict) or content.get("format") != f"ceed-pp {kind}":
        raise error_in(file, f"it is no ceed-pp {kind}", remedy)
    if content.get("format_version") != FORMAT_VERSION:
        problem = (
            f"it has format version {content.get('format_version')!r}, and this "
            f"ceed-pp reads up to {FORMAT_VERSION}"
        )
        raise error_in(file, problem, "Upgrade ceed-pp")
    return content


def write_json(path: PathLike, content: Mapping[str, Any]) -> None:
    with replacing(path) as draft:
        draft.write_text(json_text(content) + "\n", encoding="utf-8")


def json_text(content: Mapping[str, Any]) -> str:
    """Indented, unless it is too long to read: the encoder is several times faster without."""
    is_long = any(isinstance(value, list) and len(value) > 10_000 for value in content.values())
    return json.dumps(content, indent=None if is_long else 1, allow_nan=False)


class Saveable(ABC):
    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Everything, as data that JSON can hold."""

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]: ...

    def save(self, path: PathLike) -> None:
        """Write the result. An existing file is replaced only once the new one is whole.

        Args:
            path: a .json file for everything, .xlsx for all tables, or .csv for the main table.

        Raises:
            InputError: if the file cannot be written.
        """
        file = check_writable(path, DATA_SUFFIXES)
        if file.suffix.lower() == ".json":
            write_json(file, self.to_dict())
        else:
            write_tables(file, self._tables())
