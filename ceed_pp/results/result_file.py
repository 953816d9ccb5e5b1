"""A dispatch's result as the content of its files, and back."""

import math
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ceed_pp.bounds.proof import Bound
from ceed_pp.errors import error_in
from ceed_pp.files.paths import PathLike
from ceed_pp.files.writing import flat
from ceed_pp.results import storage
from ceed_pp.results.details import PUBLIC_TABLES, TABLES

if TYPE_CHECKING:
    from ceed_pp.results.result import DispatchResult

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
REMARKS = {"price_reason": "", "missing_limits": ()}  # and what a file without them means


def result_to_dict(result: "DispatchResult") -> dict[str, Any]:
    tables = {name: flat(result._table(name)) for name in TABLES}
    # Rows alone would lose the columns of an empty table, and the type of an empty column.
    schema = {name: table.dtypes.map(str).to_dict() for name, table in tables.items()}
    remarks = {name: getattr(result._details, name) for name in REMARKS}
    return storage.document("result", {**_scalars(result), **remarks, **tables, "schema": schema})


def result_tables(result: "DispatchResult") -> dict[str, pd.DataFrame]:
    scalars = _scalars(result)
    history, options, causes = scalars.pop("history"), scalars.pop("options"), scalars.pop("causes")
    summary = list(scalars.items())
    summary += [("cause", cause) for cause in causes]
    summary += [(name, str(value)) for name, value in options.items()]
    iteration = np.arange(len(history)) + 1
    return {
        "units": result.units,
        "summary": pd.DataFrame(summary, columns=["figure", "value"]),
        **{name: result._table(name) for name in PUBLIC_TABLES if name != "units"},
        "history": pd.DataFrame({"iteration": iteration, "best_objective": history}),
    }


def read_result(path: PathLike) -> dict[str, Any]:
    """The fields of a DispatchResult."""
    content = storage.read_document(path, "result")
    try:
        tables = {name: _as_table(content[name], content["schema"][name]) for name in TABLES}
        tables["buses"] = tables["buses"].set_index("bus")
        bound = Bound(content["lower_bound"], content["bound_reason"])
        remarks = {name: content.get(name, absent) for name, absent in REMARKS.items()}
        return {
            **{name: _as_figure(content[name]) for name in FIGURES},
            **{name: content[name] for name in ("feasible", "swarm_feasible", "losses", "options")},
            "causes": tuple(content["causes"]),
            "history": np.array(content["history"], dtype=np.float64),
            "_details": SimpleNamespace(bound=bound, **tables, **remarks),
        }
    except (KeyError, TypeError, ValueError) as error:
        problem = f"part of the result is missing or damaged ({error})"
        raise error_in(Path(path), problem, "Save it again") from error


def _scalars(result: "DispatchResult") -> dict[str, Any]:
    names = [field.name for field in fields(result) if field.name != "_details"]
    names += ["lower_bound", "gap", "bound_reason", "price_reason"]
    return {name: getattr(result, name) for name in names}


def _as_table(rows: list[dict[str, Any]], schema: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(schema)).astype(schema)


def _as_figure(value: float | None) -> float:
    return math.nan if value is None else float(value)
