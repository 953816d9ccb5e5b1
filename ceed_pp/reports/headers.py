"""A column's name in words, with its unit."""

import re
from collections.abc import Mapping
from typing import NamedTuple

UNIT_OF_SUFFIX = {
    "_t_per_mwh": "t/MWh",
    "_per_mwh": "per MWh",
    "_t_per_h": "t/h",
    "_mw_per_h": "MW/h",
    "_per_t": "per t",
    "_mwh": "MWh",
    "_mw": "MW",
    "_mvar": "Mvar",
    "_pu": "pu",
    "_percent": "%",
    "_degree": "°",
    "_kv": "kV",
    "_h": "h",
    "cost": "per hour",
    "emission": "t/h",
}
UNIT_OF = {"start_cost": "", "shadow_price": "per hour and unit of the limit"}
UNIT_OF |= {"voltage_deviation": "pu", "redispatch": "MW", "loss": "MW"}
# By the name without its unit, where the words in it do not do.
TITLES = {
    "p": "P",
    "q": "Q",
    "vm": "Voltage",
    "va": "Angle",
    "vn": "Rated voltage",
    "min_p": "Min. P",
    "max_p": "Max. P",
    "min_q": "Min. Q",
    "max_q": "Max. Q",
    "min_q_curve": "Min. Q of the capability curve",
    "max_q_curve": "Max. Q of the capability curve",
    "min_e": "Min. stored energy",
    "max_e": "Max. stored energy",
    "min_vm": "Min. voltage",
    "max_vm": "Max. voltage",
    "vm_lower": "Lower end of the voltage band",
    "vm_upper": "Upper end of the voltage band",
    "max_loading": "Max. loading",
    "p_from": "P at the from end",
    "q_from": "Q at the from end",
    "p_to": "P at the to end",
    "q_to": "Q at the to end",
    "pl": "Loss",
    "series": "Series loss",
    "iron": "Iron loss",
    "shunt": "Shunt loss",
    "soc": "State of charge",
    "tap_pos": "Tap position",
    "column": "Set point",
    "stored": "In the net",
    "bound": "Limit value",
    "kind": "Worst effect",
    "intact": "Intact net",
    "before": "Before the action",
    "after": "After the action",
    "added": "Kept by the AC optimum",
    "slack_extra": "Added by the slack",
    "ac_feasible": "AC dispatch is feasible",
    "load_flow_converges": "No load flow",
    "rms": "RMS error",
    "ac": "AC load flow",
    "avoided": "Emission avoided",
    "min": "Least",
    "max": "Most",
    "std": "Standard deviation",
    "l_index": "L-index",
    "friedman_chi2": "Friedman's χ²",
    "friedman_p": "Friedman's p",
}


class Header(NamedTuple):
    title: str
    unit: str

    def __str__(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title


def header_of(column: str, units: Mapping[str, str] | None = None) -> Header:
    """A column that has its unit in `units` may be a user's name, which stays as it is."""
    if units and column in units:
        is_ours = column in UNIT_OF_SUFFIX or column in (*UNIT_OF, "objective") or column in TITLES
        return Header(header_of(column).title if is_ours else column, units[column])
    if rival := re.fullmatch(r"p_vs_(.*)", column):
        return Header(f"p against {rival[1]}", "")
    owner, _, name = column.rpartition(".")
    suffix = next(filter(name.endswith, UNIT_OF_SUFFIX), "")
    stem = name.removesuffix(suffix) if suffix.startswith("_") else name
    title = TITLES.get(stem, stem.replace("_", " ").capitalize())
    if control := re.fullmatch(r"(trafo|trafo3w|shunt|dcline)\.(\d+)", owner):
        owner = " ".join(control.groups())
    unit = UNIT_OF.get(name, UNIT_OF_SUFFIX.get(suffix, ""))
    return Header(f"{title} of {owner}" if owner else title, unit)
