"""MATPOWER's two ties between a gen's P and Q, as pandapower's reactive capability curves."""

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats
from ceed_pp.errors import Faults, some_of, warn
from ceed_pp.io.create import store_capability_curves
from ceed_pp.io.matpower.case import Case
from ceed_pp.network.columns import GENERATOR_TABLES
from ceed_pp.network.tables import Net

FARTHEST_MW = 1e6  # where the curve of a gen without limits ends


def holds_power_factor(gen: pd.DataFrame) -> pd.Series:
    """A dispatchable load gives its Q at PMIN as one reactive limit, and 0 as the other."""
    limits = gen[["QMIN", "QMAX"]]
    is_finite = np.isfinite(limits).all(axis=1) & np.isfinite(gen["PMIN"])
    return _is_load(gen) & is_finite & ((limits != 0).sum(axis=1) == 1)


def _is_load(gen: pd.DataFrame) -> pd.Series:
    return (gen["PMIN"] < 0) & (gen["PMAX"] == 0)


def add_capability_curves(net: Net, case: Case) -> None:
    curves = _read_curves(case)
    keys = {name: (et, index) for et in GENERATOR_TABLES for index, name in net[et]["name"].items()}
    store_capability_curves(net, {keys[name]: points for name, points in curves.items()})


def _read_curves(case: Case) -> dict[str, Floats]:
    """By the gen's name, points of shape (points, 3): P, least Q and most Q."""
    gen = case.gen
    is_running, is_tied = gen["GEN_STATUS"] > 0, holds_power_factor(gen)
    is_loose = is_running & _is_load(gen) & ~is_tied & gen[["QMIN", "QMAX"]].any(axis=1)
    if is_loose.any():
        warn(
            f"{case.file}: mpc.gen row {some_of(gen.index[is_loose])} is a dispatchable load whose "
            "limits give no power factor, so its Q is free within them"
        )
    reactive = ["QMIN", "QMAX", "QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX"]
    has_lines = gen[["PC1", "PC2"]].any(axis=1) & gen[reactive].ne(gen["QMIN"], axis=0).any(axis=1)
    faults, place = Faults(), f"{case.file} mpc.gen"
    for is_bad, problem in (
        (gen["PC1"] >= gen["PC2"], "it is not below PC2"),
        (is_tied, "a dispatchable load has a power factor, and no capability curve"),
    ):
        rows = gen.index[is_bad & has_lines & is_running]
        faults.add_rows(place, rows, "PC1", problem, "Correct it, or set PC1 and PC2 to 0")
    faults.raise_any()
    curves = {}
    for row, unit in gen[is_tied | (has_lines & (gen["PC1"] < gen["PC2"]))].iterrows():
        if is_tied[row]:
            q_mvar = unit.QMIN + unit.QMAX  # one of them is zero
            curves[unit["name"]] = np.array([[unit.PMIN, q_mvar, q_mvar], [0, 0, 0]])
        else:
            curves[unit["name"]] = _trapezoid(unit)
    return curves


def _trapezoid(unit: pd.Series) -> Floats:
    """The two lines, cut by QMIN and QMAX, since pandapower lets a curve replace those limits."""
    at_first = np.array([unit.QC1MIN, unit.QC1MAX])
    slope = (np.array([unit.QC2MIN, unit.QC2MAX]) - at_first) / (unit.PC2 - unit.PC1)
    ends_mw = np.clip([unit.PMIN, unit.PMAX], -FARTHEST_MW, FARTHEST_MW)
    with np.errstate(all="ignore"):
        cuts_mw = unit.PC1 + (np.array([unit.QMIN, unit.QMAX]) - at_first) / slope
    p_mw = np.union1d(ends_mw, cuts_mw[(cuts_mw > ends_mw[0]) & (cuts_mw < ends_mw[1])])
    low, high = (at_first + np.outer(p_mw - unit.PC1, slope)).T
    return np.column_stack([p_mw, np.maximum(low, unit.QMIN), np.minimum(high, unit.QMAX)])
