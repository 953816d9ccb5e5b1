"""All that a study's results depend on, so that a folder resumes only the same study."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.analysis.studies.fingerprint import fingerprint
from ceed_pp.analysis.studies.plan import Plan, Runs
from ceed_pp.api import as_data
from ceed_pp.io.profiles import Target
from ceed_pp.network.columns import CHARGING, CURVE_TABLE, GENERATOR_TABLES
from ceed_pp.network.curves import COST, VALUE, curve_terms
from ceed_pp.network.grid_checks import MUST_BE_FINITE
from ceed_pp.network.tables import Net
from ceed_pp.options import DECLARATIONS, Options
from ceed_pp.problem.scoring import priced_columns
from ceed_pp.results import storage

WITHOUT_EFFECT = (
    "threads",
    "lower_bound",
    "bound_time_limit_s",
    "seed",
    "algorithm",
    "algorithm_settings",
)
_DATA_TABLES = (*MUST_BE_FINITE, "poly_cost", "pwl_cost", "asymmetric_load", "asymmetric_sgen")
_DATA_TABLES += ("trafo_characteristic_table", "shunt_characteristic_table", CURVE_TABLE)
# A folder of format version 1 may be of a MATPOWER case that was read without these.
_MATPOWER_TEXTS = {
    **dict.fromkeys(("bus", "line", "trafo", "impedance"), ("name",)),
    **dict.fromkeys(GENERATOR_TABLES, ("description", "gen_type", "fuel")),
}


@dataclass(frozen=True)
class Identity:
    net: Net
    plan: Plan
    runs: Runs

    @property
    def units(self) -> list[str]:
        return [f"{et} {element}" for et, element in self.plan.problem.system.units.keys]

    def as_data(self) -> dict[str, Any]:
        plan, runs, profile = self.plan, self.runs, self.runs.profile
        described = [as_data(replace(plan.options, algorithm=each)) for each in runs.algorithms]
        data = {name: value for name, value in described[0].items() if name not in WITHOUT_EFFECT}
        if not isinstance(plan.options.losses, str):
            data["losses"] = digest(*plan.problem.formula)
        places = [(target.field, target.position) for target in profile.targets]
        data |= {
            "net": net_digest(self.net),
            "profile": digest(profile.column_times, places, profile.values),
            "profile columns": digest(*map(self._element_of, profile.targets)),
            "seeds": runs.seeds,
            "algorithms": [[each["algorithm"], each["algorithm_settings"]] for each in described],
            "optimiser": digest(*map(fingerprint, runs.algorithms)),
        }
        return dict(storage.plain(data))

    def differences(self, stored: dict[str, Any]) -> list[str]:
        """A folder may have recorded fewer things than are known now. Those must agree."""
        own = self.as_data()
        if stored.get("net") == net_digest(self.net, without=_MATPOWER_TEXTS):
            own["net"] = stored["net"]
        # An option that the folder does not know had its default.
        unknown = (own.keys() & DECLARATIONS.keys()) - stored.keys()
        stored = stored | storage.plain({name: getattr(Options, name) for name in unknown})
        return [
            key for key in (stored if "net" in stored else own) if stored.get(key) != own.get(key)
        ]

    def fits_order_of(self, outcomes: Iterable[tuple[int, dict[str, Any]]]) -> bool:
        """For a folder without a list of units: do its outputs give its cost in this order?"""
        for number, outcome in outcomes:
            if outcome["feasible"]:
                problem = self.plan.problem_for(self.runs[number].values)
                units = problem.system.units
                p_mw = np.array(outcome["p_mw"])
                cost = curve_terms(units.curves, np.arange(len(units)), p_mw)[:, COST, VALUE].sum()
                prices_q = len(priced_columns(problem)) > len(units)
                is_within = np.allclose(p_mw, p_mw.clip(*units.window_mw.T), rtol=0, atol=1e-4)
                return is_within and (prices_q or math.isclose(cost, outcome["cost"], rel_tol=1e-9))
        return True

    def _element_of(self, target: Target) -> str:
        if target.table in ("load", "sgen"):
            return f"{target.table} {self.net[target.table].index[target.position]}"
        return self.units[target.position] if target.table == "unit" else ""


def digest(*parts: object) -> str:
    content = json.dumps(storage.plain(parts), sort_keys=True, default=str)
    return hashlib.sha256(content.encode()).hexdigest()


def net_digest(net: Net, without: Mapping[str, tuple[str, ...]] | None = None) -> str:
    """Of the data that a dispatch reads, so results and drawings on the net make no difference."""
    left_out = ["geo", *CHARGING]  # a transformer's charging counts already, in net.shunt
    data = {
        name: table.drop(columns=[*left_out, *(without or {}).get(name, ())], errors="ignore")
        .dropna(axis=1, how="all")
        .to_dict()
        for name in _DATA_TABLES
        if isinstance(table := net.get(name), pd.DataFrame) and len(table)
    }
    return digest(data, net.sn_mva, net.f_hz, net.get("user_pf_options", {}))
