"""SimBench's grids and their study cases, through the package `simbench`."""

import copy
from functools import lru_cache
from types import ModuleType

import pandas as pd

from ceed_pp.common.checks import check_choice
from ceed_pp.errors import Faults, option_error, some_of
from ceed_pp.network.columns import CURVE_FLAG, UNIT_TABLES
from ceed_pp.network.series import keep_series_base
from ceed_pp.network.tables import Net, flags

PREFIX = "simbench:"


def _simbench(option: str) -> ModuleType:
    try:
        import simbench
    except ImportError as error:
        remedy = "Install it with `pip install simbench`, or with ceed-pp's extra [simbench]"
        raise option_error(option, "it needs the package simbench", remedy) from error
    return simbench


def simbench_net(code: str) -> Net:
    return copy.deepcopy(_read(code))


@lru_cache(maxsize=2)  # the package takes seconds for any grid
def _read(code: str) -> Net:
    simbench = _simbench("case")
    if code not in (codes := simbench.collect_all_simbench_codes()):
        parts = set(code.lower().split("-"))
        alike = sorted(codes, key=lambda other: len(parts ^ set(other.lower().split("-"))))
        remedy = f"The nearest codes are {some_of(alike[:4])}"
        raise option_error("case", f"{code!r} is no SimBench code", remedy)
    net = simbench.get_simbench_net(code)
    net.name = code
    for et in UNIT_TABLES:  # pandapower turns an empty flag into True when an element is added
        for column in net[et].columns.intersection(["controllable", CURVE_FLAG]):
            net[et][column] = flags(net[et], column, (et, column) == ("gen", "controllable"))
    return net


def apply_study_case(net: Net, name: str) -> None:
    cases = net.get("loadcases")
    if not isinstance(cases, pd.DataFrame) or cases.empty:
        remedy = "Leave it out, or use a SimBench grid"
        raise option_error("study_case", "the net has no study cases in net.loadcases", remedy)
    check_choice("study_case", name, list(cases.index), faults := Faults())
    faults.raise_any()
    simbench = _simbench("study_case")
    for et, column, base in keep_series_base(net):  # so that cases do not multiply
        net[et][column] = base
    for (et, column), values in simbench.get_absolute_values(net, False).items():
        if values.shape[1]:
            net[et][column] = values.loc[name]
