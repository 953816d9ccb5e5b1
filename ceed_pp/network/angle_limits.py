"""Limits on the difference of voltage angles across a branch: from minus to, or hv minus lv."""

from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.errors import Faults
from ceed_pp.network.columns import ANGLE_LIMITS
from ceed_pp.network.grid import Grid
from ceed_pp.network.tables import Net, check_numeric, numbers
from ceed_pp.network.units import UNCROSS

TABLES = ("line", "trafo", "impedance")


class AngleLimits(NamedTuple):
    """One row for each live branch that has a limit."""

    branch: Ints  # also the place of its first end in `Grid.ends`
    band_degree: Floats  # (rows, 2); infinite where there is no limit
    shift_degree: Floats  # the difference at no load


def check_angle_limits(net: Net, faults: Faults) -> None:
    for et in (*TABLES, "trafo3w", "dcline"):
        table = net[et]
        if not any(column in table.columns for column in ANGLE_LIMITS):
            continue
        for column in ANGLE_LIMITS:
            check_numeric(table, et, column, faults)
            if et not in TABLES:
                rows = table.index[np.isfinite(numbers(table, column))]
                faults.add_rows(et, rows, column, f"a {et} has no angle limit", "Leave it empty")
        low, high = (numbers(table, column) for column in ANGLE_LIMITS)
        crossed = table.index[(low > high) | (low == np.inf) | (high == -np.inf)]
        faults.add_rows(et, crossed, ANGLE_LIMITS[0], f"it is above {ANGLE_LIMITS[1]}", UNCROSS)


def read_angle_limits(net: Net, grid: Grid) -> AngleLimits:
    count = len(grid.shift_rad)
    band = np.tile([-np.inf, np.inf], (count, 1))
    lower, upper = ANGLE_LIMITS
    for et in TABLES:
        table = net[et]
        if lower in table.columns or upper in table.columns:
            of_table = np.flatnonzero(grid.ends.et[:count] == et)
            rows = table.index.get_indexer(grid.ends.element[of_table])
            band[of_table, 0] = numbers(table, lower, -np.inf)[rows]
            band[of_table, 1] = numbers(table, upper, np.inf)[rows]
    branch = np.flatnonzero(np.isfinite(band).any(axis=1))
    band, shift = band[branch], np.degrees(grid.shift_rad[branch])
    # A shift of 330 degrees equals one of -30. Of these, take the one nearest to the limits.
    middle = np.where(np.isfinite(band), band, band[:, ::-1]).sum(axis=1) / 2
    return AngleLimits(branch, band, shift + 360 * np.round((middle - shift) / 360))
