"""A load flow's losses by branch and by voltage level, each split into series, iron and shunt."""

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Complexes, Floats, records
from ceed_pp.network.grid import Grid
from ceed_pp.results.active_power import ActivePower

KINDS = ["series_mw", "iron_mw", "shunt_mw"]
SUMMED = [*KINDS, "loss_mw", "emission"]
TRANSFORMERS = ("trafo", "trafo3w")
NO_BRANCH_LOSSES = pd.DataFrame(columns=["et", "element", "vn_kv", *SUMMED], dtype=float).astype(
    {"et": object, "element": int}
)
NEGLIGIBLE = 1e-10  # of the series admittance; a magnetising one below it is rounding


def losses_by_branch(power: ActivePower, emission: Floats) -> pd.DataFrame:
    """The largest first. `emission` is by link."""
    grid, links = power.grid, power.links
    loss_mw = links.drawn_mw.sum(axis=1)
    to_ground_mw = np.where(links.et == "dcline", 0.0, loss_mw)
    to_ground_mw[: len(grid.ends.node) // 2] = _to_ground_pu(grid, power.voltage) * grid.base_mva
    is_iron = np.isin(links.et, TRANSFORMERS)
    kinds = [loss_mw - to_ground_mw, to_ground_mw * is_iron, to_ground_mw * ~is_iron]
    values = np.column_stack([*kinds, loss_mw, emission])

    keys, row = np.unique(records(et=links.et, element=links.element), return_inverse=True)
    sums, vn_kv = np.zeros((len(keys), len(SUMMED))), np.zeros(len(keys))
    np.add.at(sums, row, values)
    np.maximum.at(vn_kv, row, grid.node_kv[links.node].max(axis=1))
    named = {
        "et": keys["et"].astype(object),
        "element": keys["element"].astype(int),
        "vn_kv": vn_kv,
    }
    table = pd.DataFrame(named | dict(zip(SUMMED, sums.T, strict=True)))
    return table.sort_values("loss_mw", ascending=False, kind="stable", ignore_index=True)


def losses_by_level(by_branch: pd.DataFrame) -> pd.DataFrame:
    return by_branch.groupby("vn_kv")[SUMMED].sum(min_count=1).sort_index(ascending=False)


def with_total(by_level: pd.DataFrame) -> pd.DataFrame:
    """To be shown."""
    table = by_level.rename(index="{:g}".format)
    if len(table) > 1:
        table.loc["all"] = table.sum(min_count=1)
    return table


def _to_ground_pu(grid: Grid, voltage: Complexes) -> Floats:
    """By branch, the loss in the legs of its pi, or in the middle of a transformer's T."""
    ends = grid.ends
    (own_from, own_to), (forth, back), (at_from, at_to) = (
        by_end.reshape(2, -1)
        for by_end in (ends.self_admittance, ends.mutual_admittance, voltage[ends.node])
    )
    # Refer the from side through the tap. Its phase shift is all that makes forth and back differ.
    is_transformer = np.isin(ends.et[: len(forth)], TRANSFORMERS)
    ratio = np.where(is_transformer, np.sqrt(grid.asymmetry * np.abs(own_to / own_from)), 1.0)
    series = np.sqrt(forth * back) * ratio
    series *= np.sign((series / own_to).real)
    tap = np.where(is_transformer, -series / back, 1.0)
    at_from = at_from / tap
    leg_from, leg_to = own_from * ratio**2 + forth * tap.conj(), own_to + back * tap
    in_legs = leg_from.real * np.abs(at_from) ** 2 + leg_to.real * np.abs(at_to) ** 2

    middle = leg_from + leg_to + leg_from * leg_to / series
    is_t = is_transformer & grid.has_t_model & (np.abs(middle) > NEGLIGIBLE * np.abs(series))
    at_middle = (leg_from * at_from + leg_to * at_to) / np.where(is_t, middle, 1.0)
    return np.where(is_t, middle.real * np.abs(at_middle) ** 2, in_legs)
