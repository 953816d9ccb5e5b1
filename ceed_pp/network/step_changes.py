"""What each step of a tap changer or a shunt does to the admittances of its ports.

`steps` has a row for each element. A function returns the ports, the row that owns each, and the
changes of their self and mutual admittance, of shape (ports, steps, 2). A step without data gets
NaN.
"""

import copy

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints
from ceed_pp.network.adapter import transformer_admittances_mva
from ceed_pp.network.grid import Grid
from ceed_pp.network.step_tables import (
    ELEMENT_ID,
    TABLE_ID,
    TAP_TABLE,
    characteristics,
    is_tabulated,
)
from ceed_pp.network.tables import Net, flags, numbers


def tap_changes(
    net: Net, grid: Grid, et: str, elements: Ints, steps: Floats
) -> tuple[Ints, Ints, Complexes]:
    """pandapower models a copy of each transformer at each step, so every kind of tap is exact."""
    scratch, has_data = _with_copies(net, et, elements, steps)
    by_copy = transformer_admittances_mva(scratch, et)[-steps.size :] / grid.base_mva
    by_copy[~has_data] = np.nan
    by_step = by_copy.reshape(*steps.shape, *by_copy.shape[1:])

    ends = grid.ends
    port = np.flatnonzero((ends.et == et) & np.isin(ends.element, elements))
    owner = pd.Index(elements).get_indexer(ends.element[port])
    side = port // (len(ends.node) // 2)  # all from ends come first
    stored = np.column_stack([ends.self_admittance, ends.mutual_admittance])[port]
    return port, owner, by_step[owner, :, ends.winding[port], side] - stored[:, None]


def _with_copies(net: Net, et: str, elements: Ints, steps: Floats) -> tuple[Net, Flags]:
    """The net with those copies after its own transformers, and which copies have data."""
    scratch = copy.copy(net)
    copies = net[et].loc[elements.repeat(steps.shape[1])].assign(tap_pos=steps.ravel())
    copies.index = net[et].index.max() + 1 + np.arange(len(copies))
    has_data = ~is_tabulated(copies, et)
    if not has_data.all():
        # pandapower reads one row of a tap table, so each copy gets a table of one row.
        table = net[TAP_TABLE]
        first_id = int(np.nanmax(numbers(table, TABLE_ID))) + 1
        keys = zip(numbers(table, TABLE_ID), numbers(table, "step"), strict=True)
        row_of = {key: row for row, key in enumerate(keys)}
        wanted = zip(numbers(copies, ELEMENT_ID), steps.ravel(), strict=True)
        rows = np.array([row_of.get(key, -1) for key in wanted])
        copies[ELEMENT_ID] = ids = first_id + np.arange(len(copies))
        added = table.iloc[rows[rows >= 0]].assign(**{TABLE_ID: ids[rows >= 0]})
        scratch[TAP_TABLE] = pd.concat([table, added], ignore_index=True)
        has_data |= rows >= 0
    scratch[et] = pd.concat([net[et], copies])
    return scratch, has_data


def shunt_changes(
    net: Net, grid: Grid, et: str, elements: Ints, steps: Floats
) -> tuple[Ints, Ints, Complexes]:
    shunts, tables = net[et].loc[elements], dict(characteristics(net, et))
    steps = np.column_stack([numbers(shunts, "step"), steps])
    drawn_mva = (numbers(shunts, "p_mw") - 1j * numbers(shunts, "q_mvar"))[:, None] * steps
    for row, position in enumerate(net[et].index.get_indexer(elements)):
        if position in tables:
            table = tables[position].drop_duplicates("step", keep=False)
            table = table.fillna({"p_mw": 0.0, "q_mvar": 0.0}).set_index("step").reindex(steps[row])
            drawn_mva[row] = numbers(table, "p_mw") - 1j * numbers(table, "q_mvar")
    bus = net.bus.index.get_indexer(shunts["bus"])
    ratio = np.nan_to_num(numbers(net.bus, "vn_kv")[bus] / numbers(shunts, "vn_kv"), nan=1.0)
    self_change = (drawn_mva[:, 1:] - drawn_mva[:, :1]) * ratio[:, None] ** 2 / grid.base_mva
    port = len(grid.ends.node) + grid.bus_node[bus]
    return port, np.arange(len(port)), self_change[:, :, None] * [1, 0]


def idle_causes(table: pd.DataFrame, et: str) -> NDArray[np.str_]:
    """For each element, why pandapower gives its steps no effect. It is empty if they have one."""
    is_plain = ~is_tabulated(table, et)
    if et == "shunt":
        is_void = (numbers(table, "p_mw") == 0) & (numbers(table, "q_mvar") == 0)
        return np.where(is_plain & is_void, "p_mw and q_mvar are zero", "")

    def is_one_of(column: str, *values: str) -> Flags:
        return table[column].isin(values).to_numpy() if column in table else np.zeros_like(is_plain)

    sides = ("hv", "mv", "lv") if et == "trafo3w" else ("hv", "lv")
    kinds = ("Ratio", "Symmetrical", "Ideal")
    step_degree = numbers(table, "tap_step_degree")
    has_step = numbers(table, "tap_step_percent", 0.0) != 0
    has_step |= is_one_of("tap_changer_type", "Ideal") & (np.nan_to_num(step_degree) != 0)
    is_at_star = flags(table, "tap_at_star_point", False) & (et == "trafo3w")
    causes = {
        f"tap_changer_type is none of {', '.join(kinds)}, and tap_dependency_table is not set": (
            is_plain & ~is_one_of("tap_changer_type", *kinds)
        ),
        f"tap_side is none of {', '.join(sides)}": ~is_one_of("tap_side", *sides),
        "tap_neutral is empty": is_plain & np.isnan(numbers(table, "tap_neutral")),
        "tap_step_percent is empty or zero": is_plain & ~has_step,
        "tap_step_degree is empty, and at the star point it must be a number such as 0": (
            is_plain & is_at_star & np.isnan(step_degree)
        ),
    }
    return np.select(list(causes.values()), list(causes), "")
