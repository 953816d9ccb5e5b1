"""Checks on our columns of a net: their values, and columns that misspell or rename one."""

import re
from difflib import get_close_matches
from functools import cache

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Ints
from ceed_pp.common.spelling import nearest, normalised
from ceed_pp.errors import Faults, some_of, warn
from ceed_pp.network import columns
from ceed_pp.network.tables import check_numeric, flags, numbers, switches
from ceed_pp.network.unit_table import UnitTable

# A misspelt must_run gets only a warning, since nets that were stored with one must stay usable.
_KNOWN = [name for name in columns.UNIT_DATA if name != columns.MUST_RUN]
_KNOWN += [*columns.STORAGE, *columns.zone_columns(1), *columns.zone_columns(2)]
_OUR_PREFIX = re.compile(
    r"em_?\d|em_exp|valve_|weibull|lognormal|cut_?(in|out)|zone_?\d", re.IGNORECASE
)
_WITH_A_PREFIX = re.compile(r"(.+?)[\W_]+(em_?[012]|em_?exp)(?![^\W_])", re.IGNORECASE)
_LIKENESS_OF_A_TYPO = 0.87
# What other tools and data sets call our columns, in lower case and without separators. They are
# not read, since their units differ from tool to tool. Where none of ours is named, we lack it.
_OTHER_NAMES = {
    r"coldstart(up)?cost|start(up)?(cost|heat)cold": ("cold_start_cost",),
    r"(hot|warm)?start(up|ing)?(cost|price|eur|usd)|costs?(of|per)?start|^startup$|^suc$": (
        "hot_start_cost",
        "cold_start_cost",
    ),
    r"(shutdown|stop)cost|^shutdown$": (),
    r"noload(cost|eur|usd)": ("cp0_eur",),
    r"min(imum)?(up|on|run)|(t|time)(up|on)min|^uptime(min|h|$)|^mut$": ("min_up_h",),
    r"min(imum)?(down|dn|off|stop)|(t|time)(down|off)min|^downtime(min|h|$)|^mdt$": ("min_down_h",),
    r"coldstart(time|h)": ("cold_start_h",),
    r"^init(ial)?(stat|on|h)|(up|down)timebefore|^time(up|down)t0": ("initial_state_h",),
    r"^(init(ial)?|prev(ious)?)(p|power|output)(mw)?$|^p(init|prev)|outputt0": ("previous_p_mw",),
    r"^(max)?ramp(limit|rate)?up|^upramp": (columns.RAMP_UP,),
    r"^(max)?ramp(limit|rate)?(down|dn)|^downramp": (columns.RAMP_DOWN,),
    r"^(max)?ramp": (columns.RAMP_UP, columns.RAMP_DOWN),
    r"mustrun|muston|alwayson|committable|^rmr$": (columns.MUST_RUN,),
    r"(hold|held|fix(ed)?|keep)(va|angle)": (columns.HOLD_ANGLE,),
    r"^curtail(ible|able|$)": (columns.CURTAILABLE,),
    r"^avail(able)?(p|power)?(mw)?$": (columns.AVAILABLE,),
    r"^corr?ective": (columns.CORRECTIVE,),
    r"^nox": ("nox_em1_t_per_mwh",),
    r"^so[2x]": ("so2_em1_t_per_mwh",),
    r"^co2|^emission|^carbon(intensity|factor|rate)": ("em1_t_per_mwh",),
}
_OTHER_NAMES_ON_STORAGE = {
    r"efficien|^eta|^eff(in|out|ch|dis|store|$)": columns.EFFICIENCIES,
    r"(final|end|target|terminal)soc|soc(final|end|target)": ("final_soc_percent",),
    r"selfdischarge|standingloss": (),
}


@cache
def meant_by(column: str, et: str = "storage") -> tuple[str, ...] | None:
    """The columns of ours that another tool's name stands for. None if it is no such name."""
    letters = re.sub(r"[\W_]+", "", column.lower())
    names = _OTHER_NAMES | _OTHER_NAMES_ON_STORAGE if et == "storage" else _OTHER_NAMES
    return next((ours for pattern, ours in names.items() if re.search(pattern, letters)), None)


@cache
def _looks_like_ours(column: str) -> bool:
    is_near = get_close_matches(column.strip().lower(), _KNOWN, cutoff=_LIKENESS_OF_A_TYPO)
    return bool(_OUR_PREFIX.match(column) or is_near)


def check_unit_columns(unit_table: UnitTable, faults: Faults) -> None:
    for et in columns.UNIT_TABLES:
        table = unit_table.net[et]
        if not len(table):
            continue
        has_data = np.zeros(len(table), dtype=bool)
        for column in map(str, table.columns):
            if column in columns.SWITCHES:
                _check_switches(table, et, column, faults)
            elif columns.is_ours(column):
                has_data |= _check_values(table, et, column, faults)
            elif prefixed := _WITH_A_PREFIX.match(column):
                ours = ", ".join(columns.emission_columns(normalised(prefixed[1])))
                warn(f"{et}, column {column} is not read. That pollutant's columns are {ours}")
            elif _looks_like_ours(column):
                intended = nearest(column, _KNOWN)
                problem = f"the column is unknown, but looks like {intended or 'one of ours'}"
                ours = intended or "a column that `ceed-pp template` lists, in that column's unit"
                remedy = f"Rename it to {ours}, or to something unlike it"
                faults.add(et, None, column, problem, remedy)
            elif (et, column) == ("storage", columns.EFFICIENCY):
                check_numeric(table, et, column, faults)
            elif et in unit_table.rows:
                _warn_of_other_name(table, unit_table.rows[et], et, column)
        has_data[unit_table.rows.get(et, [])] = False
        is_ignored = has_data & flags(table, "in_service", True)
        if et not in columns.REGULATOR_TABLES and is_ignored.any():
            warn(
                f"{et} {some_of(table.index[is_ignored])}: not dispatched, "
                "so its emission and other unit data are left out"
            )


def _warn_of_other_name(table: pd.DataFrame, rows: Ints, et: str, column: str) -> None:
    ours = meant_by(column, et)
    if ours is None or table[column].iloc[rows].isna().all():
        return
    if not ours:
        if numbers(table, column, 0.0)[rows].any():
            warn(f"{et}, column {column} has no effect, since that is not modelled")
    elif all(np.isnan(numbers(table, our_column)[rows]).all() for our_column in ours):
        names = " or ".join(ours)
        warn(f"{et}, column {column} is not read. Its name here is {names}; check the unit")


def _check_switches(table: pd.DataFrame, et: str, column: str, faults: Faults) -> None:
    is_filled = table[column].notna() & (table[column].astype(str) != "")
    others = table.index[is_filled & ~np.isin(switches(table, column), (0, 1))]
    faults.add_rows(et, others, column, "it is neither true nor false", "Give True or False")
    if column == columns.HOLD_ANGLE and et != "ext_grid" and is_filled.any():
        warn(f"{et}, column {column} has no effect, since only an ext_grid has an angle to hold")


def _check_values(table: pd.DataFrame, et: str, column: str, faults: Faults) -> Flags:
    """Returns the rows that have a value."""
    check_numeric(table, et, column, faults)
    values = numbers(table, column)
    infinite = table.index.to_numpy()[np.isinf(values)]
    faults.add_rows(et, infinite, column, "it is infinite", "Give a number, or leave it empty")
    return ~np.isnan(values)
