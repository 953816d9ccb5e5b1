"""All that a study's results depend on, so that a folder resumes only the same study."""

import hashlib
import json
from dataclasses import replace
from typing import Any

import pandas as pd

from ceed_pp.model.grid_checks import MUST_BE_FINITE
from ceed_pp.nets.reading import Net
from ceed_pp.results import storage
from ceed_pp.studies.plan import Plan
from ceed_pp.studies.runs import Runs

WITHOUT_EFFECT = (
    "threads",
    "lower_bound",
    "bound_time_limit_s",
    "seed",
    "algorithm",
    "algorithm_settings",
)
_DATA_TABLES = (*MUST_BE_FINITE, "poly_cost", "pwl_cost", "asymmetric_load", "asymmetric_sgen")
_DATA_TABLES += ("trafo_characteristic_table", "shunt_characteristic_table")


def identity_of(net: Net, plan: Plan, runs: Runs) -> dict[str, Any]:
    described = [replace(plan.options, algorithm=each).as_data() for each in runs.algorithms]
    identity = {name: value for name, value in described[0].items() if name not in WITHOUT_EFFECT}
    if not isinstance(plan.options.losses, str):
        identity["losses"] = _digest(*plan.task.formula)
    return identity | {
        "net": _net_digest(net),
        "profile": _digest(*runs.profile),
        "seeds": runs.seeds,
        "algorithms": [[each["algorithm"], each["algorithm_settings"]] for each in described],
    }


def _digest(*parts: object) -> str:
    content = json.dumps(storage.plain(parts), sort_keys=True, default=str)
    return hashlib.sha256(content.encode()).hexdigest()


def _net_digest(net: Net) -> str:
    """Of the data that a dispatch reads, so results and drawings on the net make no difference."""
    data = {
        name: table.drop(columns="geo", errors="ignore").dropna(axis=1, how="all").to_dict()
        for name in _DATA_TABLES
        if isinstance(table := net.get(name), pd.DataFrame) and len(table)
    }
    return _digest(data, net.sn_mva, net.f_hz, net.get("user_pf_options", {}))
