"""Checks that our columns on a net are spelt right, hold numbers, and will have an effect."""

import re
from functools import cache

import numpy as np

from ceed_pp import columns
from ceed_pp.errors import Faults, nearest, some_of, warn
from ceed_pp.model.reading import check_numeric, flags, numbers
from ceed_pp.model.roster import Roster

_KNOWN = (*columns.UNIT_DATA, *columns.zone_columns(1), *columns.zone_columns(2))
_OUR_PREFIX = re.compile(r"em_?\d|em_exp|valve_|weibull|cut_?(in|out)|zone_?\d", re.IGNORECASE)
_LIKENESS_OF_A_TYPO = 0.87


@cache
def intended_column(column: str) -> str | None:
    """The column of ours that an unknown one seems to be a misspelling of."""
    if columns.is_unit_data(column) or columns.is_kron(column):
        return None
    return nearest(
        column.strip(), _KNOWN, 0.0 if _OUR_PREFIX.match(column) else _LIKENESS_OF_A_TYPO
    )


def check_unit_columns(roster: Roster, faults: Faults) -> None:
    for et in columns.UNIT_TABLES:
        table = roster.net[et]
        if not len(table):
            continue
        names = [str(column) for column in table.columns]
        ours = [
            column for column in names if columns.is_unit_data(column) or columns.is_kron(column)
        ]
        for column in names:
            if intended := intended_column(column):
                problem = f"the column is unknown, but looks like {intended}"
                faults.add(
                    et, None, column, problem, f"Rename it to {intended}, or to something unlike it"
                )
        has_data = np.zeros(len(table), dtype=bool)
        for column in ours:
            check_numeric(table, et, column, faults)
            values = numbers(table, column)
            has_data |= ~np.isnan(values)
            if np.isinf(values).any():
                remedy = "Give a number, or leave it empty"
                faults.add_rows(et, table.index[np.isinf(values)], column, "it is infinite", remedy)
        has_data[roster.rows.get(et, [])] = False
        if et not in ("ext_grid", "gen") and has_data.any():
            ignored = table.index[has_data & flags(table, "in_service", True)]
            if len(ignored):
                warn(
                    f"{et} {some_of(ignored)}: not dispatched, so its emission "
                    "and other unit data are left out"
                )
