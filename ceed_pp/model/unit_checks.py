"""Checks that our columns on a net are spelt right, hold numbers, and will have an effect."""

import re
from difflib import get_close_matches
from functools import cache

import numpy as np
import pandas as pd

from ceed_pp import columns
from ceed_pp.arrays import Flags
from ceed_pp.errors import Faults, some_of, warn
from ceed_pp.nets.reading import check_numeric, flags, numbers
from ceed_pp.nets.roster import Roster
from ceed_pp.spelling import nearest

_KNOWN = (*columns.UNIT_DATA, *columns.zone_columns(1), *columns.zone_columns(2))
_OUR_PREFIX = re.compile(r"em_?\d|em_exp|valve_|weibull|cut_?(in|out)|zone_?\d", re.IGNORECASE)
_LIKENESS_OF_A_TYPO = 0.87


@cache
def _looks_like_ours(column: str) -> bool:
    is_near = get_close_matches(column.strip().lower(), _KNOWN, cutoff=_LIKENESS_OF_A_TYPO)
    return bool(_OUR_PREFIX.match(column) or is_near)


def check_unit_columns(roster: Roster, faults: Faults) -> None:
    for et in columns.UNIT_TABLES:
        table = roster.net[et]
        if not len(table):
            continue
        has_data = np.zeros(len(table), dtype=bool)
        for column in map(str, table.columns):
            if columns.is_ours(column):
                has_data |= _check_values(table, et, column, faults)
            elif _looks_like_ours(column):
                intended = nearest(column, _KNOWN)
                problem = f"the column is unknown, but looks like {intended or 'one of ours'}"
                ours = intended or "a column that `ceed-pp template` lists, in that column's unit"
                remedy = f"Rename it to {ours}, or to something unlike it"
                faults.add(et, None, column, problem, remedy)
        has_data[roster.rows.get(et, [])] = False
        is_ignored = has_data & flags(table, "in_service", True)
        if et not in columns.REGULATOR_TABLES and is_ignored.any():
            warn(
                f"{et} {some_of(table.index[is_ignored])}: not dispatched, "
                "so its emission and other unit data are left out"
            )


def _check_values(table: pd.DataFrame, et: str, column: str, faults: Faults) -> Flags:
    """Returns the rows that have a value."""
    check_numeric(table, et, column, faults)
    values = numbers(table, column)
    infinite = table.index.to_numpy()[np.isinf(values)]
    faults.add_rows(et, infinite, column, "it is infinite", "Give a number, or leave it empty")
    return ~np.isnan(values)
