"""A dispatch as a JSON document and as sheets."""

import math
from dataclasses import fields
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ceed_pp.io.files import PathLike
from ceed_pp.problem.quantities import IN_EVERY_RESULT
from ceed_pp.results import storage
from ceed_pp.results.caveats import NO_NETWORK
from ceed_pp.results.tables import LATER_TABLES, POINT_TABLES
from ceed_pp.solvers.relaxations.lower_bound import LowerBound
from ceed_pp.solvers.strategy import StopReason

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
PUBLIC_TABLES = (*POINT_TABLES, "optima")
TABLES = (*PUBLIC_TABLES, "unit_data", "set_points")
OPTIONAL_TABLES = ("optima", "controls", "outages", "corrective_actions", *LATER_TABLES)
REMARKS = {
    "price_reason": "",
    "missing_limits": (),
    "assumptions": (),
    "caveats": (),
    "security_cost": None,
    "risk": None,
    "quantities": None,
    "price_penalty_factors": None,
}  # and what a file without them means


def as_document(result: "DispatchResult") -> dict[str, Any]:
    remarks = {name: getattr(result._details, name) for name in REMARKS}
    tables = storage.packed({name: result._table(name) for name in TABLES})
    tables["by_fuel"] = result.by_fuel  # for other programs; it follows from the units
    return storage.document("result", _scalars(result) | remarks | tables)


def as_sheets(result: "DispatchResult") -> dict[str, pd.DataFrame]:
    scalars = _scalars(result)
    history, options, causes = scalars.pop("history"), scalars.pop("options"), scalars.pop("causes")
    summary = list(scalars.items())
    summary += list(result.quantities.drop(list(IN_EVERY_RESULT)).items())
    summary += [("cause", cause) for cause in causes]
    summary += [("caveat", caveat) for caveat in result.caveats]
    if result.security_cost is not None:
        summary.append(("security_cost", result.security_cost))
    summary += [(f"risk_{name}", value) for name, value in (result.risk or {}).items()]
    summary += [("assumption", assumption) for assumption in result.assumptions]
    summary += [(name, str(value)) for name, value in options.items()]
    iteration = np.arange(len(history)) + 1
    return {
        "units": result.units,
        "summary": pd.DataFrame(summary, columns=["figure", "value"]),
        **{
            name: result._table(name)
            for name in PUBLIC_TABLES
            if name != "units" and (name not in OPTIONAL_TABLES or len(result._table(name)))
        },
        "by_fuel": result.by_fuel,
        **({"losses_by_level": by_level} if len(by_level := result.losses_by_level) else {}),
        "history": pd.DataFrame({"iteration": iteration, "best_objective": history}),
    }


def read_fields(path: PathLike) -> dict[str, Any]:
    """Those of a DispatchResult."""
    with storage.reading(path, "result") as content:
        lacking = dict.fromkeys(OPTIONAL_TABLES, pd.DataFrame()) | LATER_TABLES
        stored = lacking | storage.unpacked(content)
        tables = {name: stored[name].copy() for name in TABLES}
        tables["buses"] = tables["buses"].set_index("bus")
        if "bus" not in tables["units"]:  # a file may have it among the units' data only
            tables["units"].insert(3, "bus", tables["unit_data"]["bus"])
        bound = LowerBound(content["lower_bound"], content["bound_reason"])
        remarks = {name: content.get(name, absent) for name, absent in REMARKS.items()}
        if "caveats" not in content and content["losses"] != "ac" and len(tables["branches"]):
            remarks["caveats"] = (NO_NETWORK,)
        figures = {name: _as_figure(content[name]) for name in FIGURES}
        known = {
            "cost": figures["cost"],
            "emission": figures["emission"],
            "loss": figures["loss_mw"],
        }
        remarks["quantities"] = remarks["quantities"] or known
        of_emission = {"emission": figures["price_penalty_factor"]}
        remarks["price_penalty_factors"] = remarks["price_penalty_factors"] or of_emission
        return {
            **figures,
            **{name: content[name] for name in ("feasible", "swarm_feasible", "losses", "options")},
            "causes": tuple(content["causes"]),
            "history": np.array(content["history"], dtype=np.float64),
            "stop_reason": content.get("stop_reason", StopReason.NOT_RECORDED.value),
            "_details": SimpleNamespace(bound=bound, **tables, **remarks),
        }


def _scalars(result: "DispatchResult") -> dict[str, Any]:
    names = [field.name for field in fields(result) if field.name != "_details"]
    names += [
        "curtailed_mw",
        "lower_bound",
        "gap",
        "proven_optimal",
        "bound_reason",
        "price_reason",
    ]
    return {name: getattr(result, name) for name in names}


def _as_figure(value: float | None) -> float:
    return math.nan if value is None else float(value)
