"""unit_table: a net's units as a table to fill in."""

import numpy as np
import pandas as pd

from ceed_pp import columns
from ceed_pp.arrays import finite_or_nan
from ceed_pp.nets.reading import Net, check_is_net, numbers, unit_keys
from ceed_pp.nets.roster import Roster


def unit_table(net: Net) -> pd.DataFrame:
    """The net's units with all their data, to fill in and pass to `load_case` as `units`."""
    check_is_net(net)
    roster = Roster.of(net)
    poly_cost = net.poly_cost
    table = pd.DataFrame({"et": roster.et, "element": roster.element, "name": roster.names})
    table["bus"] = roster.column("bus").astype(np.int64)
    for column in columns.POWER_LIMITS:
        table[column] = finite_or_nan(roster.column(column))
    owners = unit_keys(poly_cost)
    for column in columns.P_COST:
        given = dict(zip(owners, numbers(poly_cost, column), strict=True))
        table[column] = [given.get(key, np.nan) for key in roster.keys]
    zones = [
        name
        for number in columns.zone_numbers(roster.column_names) or [1]
        for name in columns.zone_columns(number)
    ]
    for column in (*columns.UNIT_DATA, *zones):
        table[column] = roster.column(column)
    return table
