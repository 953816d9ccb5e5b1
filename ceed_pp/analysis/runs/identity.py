"""All that the results of a study or schedule depend on, so that only the same one resumes."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.analysis.runs.earlier_rules import changed_rules
from ceed_pp.analysis.runs.fingerprint import function_fingerprint
from ceed_pp.analysis.runs.plan import Plan
from ceed_pp.api import as_data
from ceed_pp.io.profiles.rows import POWER_TABLES, Target
from ceed_pp.network.columns import CHARGING, CURVE_TABLE, GENERATOR_TABLES
from ceed_pp.network.grid_checks import MUST_BE_FINITE
from ceed_pp.network.tables import Net
from ceed_pp.options import DECLARATIONS, Options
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
    data: dict[str, Any]
    earlier: dict[str, Any]  # other values that an earlier release stored for the same work
    units: list[str]  # in the net's order, which the data do not depend on
    changed_rules: list[str]  # those of an earlier release that bear on this work

    @classmethod
    def of(
        cls, net: Net, plans: list[Plan], data: dict[str, Any], earlier: dict[str, Any]
    ) -> "Identity":
        """`data` adds to the options, the net and the elements that the profiles set."""
        plan = plans[0]
        units = [f"{et} {element}" for et, element in plan.problem.system.units.keys]
        options = as_data(plan.options)
        shared = {name: value for name, value in options.items() if name not in WITHOUT_EFFECT}
        if not isinstance(plan.options.losses, str):
            b_per_mw, b0, b00_mw = plan.problem.formula
            shared["losses"] = digest(b_per_mw, b0, *(plan.problem.system.is_in_island @ b00_mw))
        targets = [target for plan in plans for target in plan.targets]
        elements = [_element_of(net, units, target) for target in targets]
        shared |= {"net": net_digest(net), "profile columns": digest(*elements)}
        if len((bands := plan.problem.system.tap_bands).node):
            shared["tap controllers"] = digest(*bands)
        for quantity in plan.options.user_quantities:
            code = function_fingerprint(quantity.function)
            shared[f"the function of {quantity.name}"] = digest(code, quantity.summed)
        earlier = earlier | {"net": net_digest(net, without=_MATPOWER_TEXTS)}
        changed = list(changed_rules(net, plan.template, data.get("commit", False)))
        return cls(storage.plain(shared | data), earlier, units, changed)

    def differences(self, stored: dict[str, Any]) -> list[str]:
        """A folder may have recorded fewer things than are known now. Those must agree."""
        # An option that the folder does not know had its default.
        unknown = (self.data.keys() & DECLARATIONS.keys()) - stored.keys()
        stored = stored | storage.plain({name: getattr(Options, name) for name in unknown})
        is_same = {key: stored.get(key) == value for key, value in self.earlier.items()}
        return [
            key
            for key in (stored if "net" in stored else self.data)
            if stored.get(key) != self.data.get(key) and not is_same.get(key)
        ]


def _element_of(net: Net, units: list[str], target: Target) -> str:
    if target.table in POWER_TABLES:
        return f"{target.table} {net[target.table].index[target.position]}"
    return units[target.position] if target.table == "unit" else ""


def digest(*parts: object) -> str:
    hashed = hashlib.sha256()
    for text in _as_json(parts):
        hashed.update(text.encode())
    return hashed.hexdigest()


def _as_json(value: object) -> Iterator[str]:
    """In pieces, since a year of time series would take a gigabyte as one text."""
    if isinstance(value, tuple) or (isinstance(value, np.ndarray) and value.ndim > 1):
        yield "["
        for place, part in enumerate(value):
            yield ", " if place else ""
            yield from _as_json(part)
        yield "]"
    else:
        yield json.dumps(storage.plain(value), sort_keys=True, default=str)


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
