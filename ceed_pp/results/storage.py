"""Results as JSON, CSV and xlsx files."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from importlib import metadata
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ceed_pp.bounds.proof import Bound
from ceed_pp.errors import file_error
from ceed_pp.files.cells import read_json
from ceed_pp.files.paths import PathLike, check_writable, readable, replacing
from ceed_pp.files.writing import TABLE_SUFFIXES, flat, write_tables
from ceed_pp.results.details import TABLES

if TYPE_CHECKING:
    from ceed_pp.results.result import DispatchResult

FORMAT_VERSION = 1
SUFFIXES = (".json", *TABLE_SUFFIXES)
PACKAGES = ("ceed-pp", "pandapower", "numba", "numpy", "scipy", "pandas", "unopy", "clarabel")
FIGURES = (
    "cost",
    "emission",
    "loss_mw",
    "objective",
    "balance_error_mw",
    "swarm_cost",
    "swarm_objective",
    "price_penalty_factor",
    "emission_price",
)


@cache
def package_versions() -> dict[str, str]:
    return {package: metadata.version(package) for package in PACKAGES}


def plain(value: Any) -> Any:
    """`value` in JSON's types. NaN and infinity become None, and a table becomes its rows."""
    if isinstance(value, pd.DataFrame):
        value = flat(value).to_dict("records")
    if isinstance(value, pd.Series):
        value = value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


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
        raise file_error(file, f"it is no ceed-pp {kind}", remedy)
    if content.get("format_version") != FORMAT_VERSION:
        problem = (
            f"it has format version {content.get('format_version')!r}, and this "
            f"ceed-pp reads up to {FORMAT_VERSION}"
        )
        raise file_error(file, problem, "Upgrade ceed-pp")
    return content


def write_json(path: PathLike, content: Mapping[str, Any]) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")


class Saveable(ABC):
    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Everything, as data that JSON can hold."""

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]: ...

    def save(self, path: PathLike) -> None:
        """Write .json (everything), .xlsx (all tables) or .csv (the main table), atomically."""
        file = check_writable(path, SUFFIXES)
        if file.suffix.lower() == ".json":
            write_json(file, self.to_dict())
        else:
            write_tables(file, self._tables())


def _scalars(result: "DispatchResult") -> dict[str, Any]:
    scalars = {
        field.name: getattr(result, field.name)
        for field in fields(result)
        if field.name != "_details"
    }
    return scalars | {
        "lower_bound": result.lower_bound,
        "gap": result.gap,
        "bound_reason": result.bound_reason,
    }


def result_to_dict(result: "DispatchResult") -> dict[str, Any]:
    tables = {name: flat(result._table(name)) for name in TABLES}
    # Rows alone would lose the columns of an empty table, and the type of an empty column.
    schema = {
        name: {column: str(kind) for column, kind in table.dtypes.items()}
        for name, table in tables.items()
    }
    return document("result", {**_scalars(result), **tables, "schema": schema})


def result_tables(result: "DispatchResult") -> dict[str, pd.DataFrame]:
    scalars = _scalars(result)
    history, options, causes = scalars.pop("history"), scalars.pop("options"), scalars.pop("causes")
    summary = [
        *scalars.items(),
        *(("cause", cause) for cause in causes),
        *((name, str(value)) for name, value in options.items()),
    ]
    return {
        "units": result.units,
        "summary": pd.DataFrame(summary, columns=["figure", "value"]),
        **{
            name: result._table(name)
            for name in ("wind", "violations", "binding", "buses", "branches")
        },
        "history": pd.DataFrame(
            {"iteration": np.arange(len(history)) + 1, "best_objective": history}
        ),
    }


def read_result(path: PathLike) -> dict[str, Any]:
    """The fields of a DispatchResult."""
    content = read_document(path, "result")
    try:
        tables = {
            name: pd.DataFrame(content[name], columns=list(content["schema"][name])).astype(
                content["schema"][name]
            )
            for name in TABLES
        }
        tables["buses"] = tables["buses"].set_index("bus")
        return {
            **{
                name: math.nan if content[name] is None else float(content[name])
                for name in FIGURES
            },
            **{name: content[name] for name in ("feasible", "swarm_feasible", "losses", "options")},
            "causes": tuple(content["causes"]),
            "history": np.array(content["history"], dtype=np.float64),
            "_details": SimpleNamespace(
                bound=Bound(content["lower_bound"], content["bound_reason"]), **tables
            ),
        }
    except (KeyError, TypeError, ValueError) as error:
        raise file_error(
            readable(path), f"part of the result is missing or damaged ({error})", "Save it again"
        ) from error
