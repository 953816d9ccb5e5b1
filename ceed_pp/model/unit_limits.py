"""Reads and checks the outputs that each unit may take: limits, ramps and prohibited zones."""

import numpy as np

from ceed_pp import columns
from ceed_pp.arrays import Flags, Floats
from ceed_pp.errors import Faults
from ceed_pp.nets.roster import Roster

UNCROSS = "Correct one of them, or swap them"


def read_p_range(roster: Roster, is_pinned: Flags, faults: Faults) -> Floats:
    """A wind farm's limits default to zero and its rating."""
    names = columns.POWER_LIMITS[:2]
    rated_mw = roster.column("rated_p_mw")
    defaults = np.column_stack([np.where(np.isnan(rated_mw), np.nan, 0.0), rated_mw])
    limits = np.where(np.isnan(given := roster.table(names)), defaults, given)
    for column, limit in zip(names, limits.T, strict=True):
        remedy = "Give a finite limit in MW, or set controllable to False"
        is_missing = np.isnan(limit) & ~is_pinned & (roster.et != "ext_grid")
        roster.report(faults, is_missing, column, "the limit is missing", remedy)
        remedy = "Give a finite limit in MW; only an ext_grid's may be infinite"
        is_endless = np.isinf(limit) & ~is_pinned & (roster.et != "ext_grid")
        roster.report(faults, is_endless, column, "the limit is infinite", remedy)
    _report_crossed(roster, limits, *names, faults)
    return np.where(np.isnan(limits), [-np.inf, np.inf], limits)


def read_band(roster: Roster, lower: str, upper: str, faults: Faults) -> Floats:
    """Shape (units, 2); infinite where a limit is empty."""
    limits = np.column_stack([roster.column(lower, -np.inf), roster.column(upper, np.inf)])
    _report_crossed(roster, limits, lower, upper, faults)
    return limits


def _report_crossed(roster: Roster, limits: Floats, lower: str, upper: str, faults: Faults) -> None:
    low, high = limits.T
    for unit in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
        problem = f"{low[unit]:g} is above {upper}, {high[unit]:g}"
        roster.add_fault(faults, unit, lower, problem, UNCROSS)


def read_ramps(roster: Roster, p_range_mw: Floats, faults: Faults) -> Floats:
    previous_mw, up_mw, down_mw = roster.table(columns.RAMP).T
    for column, ramp_mw in zip(columns.RAMP[1:], (up_mw, down_mw), strict=True):
        roster.report(faults, ramp_mw < 0, column, "it is negative", "Give its size, zero or more")
    is_adrift = np.isnan(previous_mw) & ~(np.isnan(up_mw) & np.isnan(down_mw))
    problem = "ramp limits have no output to start from"
    remedy = "Give the output of the hour before, or empty the ramp limits"
    roster.report(faults, is_adrift, "previous_p_mw", problem, remedy)

    window = np.column_stack([previous_mw - down_mw, previous_mw + up_mw])
    is_out_of_reach = (window[:, 0] > p_range_mw[:, 1]) | (window[:, 1] < p_range_mw[:, 0])
    for unit in np.flatnonzero(is_out_of_reach):
        span = "{:g} to {:g} MW".format(*p_range_mw[unit])
        problem = f"its ramp limits keep it from {previous_mw[unit]:g} MW reaching {span}"
        remedy = "Correct it, or widen the ramp limits"
        roster.add_fault(faults, unit, "previous_p_mw", problem, remedy)
    return np.where(np.isnan(window), [-np.inf, np.inf], window)


def read_zones(roster: Roster, faults: Faults) -> Floats:
    names = [columns.zone_columns(number) for number in columns.zone_numbers(roster.column_names)]
    zones = np.empty((len(roster), len(names), 2))
    for place, (start, end) in enumerate(names):
        zones[:, place] = roster.group((start, end), faults)
        zones[(zones[:, place] == 0).all(axis=1), place] = np.nan  # how papers pad their tables
        is_reversed = zones[:, place, 0] >= zones[:, place, 1]
        problem = f"it is not below {end}"
        roster.report(faults, is_reversed, start, problem, "Give the lower edge first")
    order = np.argsort(zones[:, :, 0], axis=1)
    zones = np.take_along_axis(zones, order[:, :, None], axis=1)
    for unit, place in np.argwhere(zones[:, 1:, 0] < zones[:, :-1, 1]):
        spans = [f"{start:g} to {end:g} MW" for start, end in zones[unit, place : place + 2]]
        problem = f"prohibited zones overlap: {spans[0]} and {spans[1]}"
        column = names[order[unit, place + 1]][0]
        roster.add_fault(faults, unit, column, problem, "Merge them into one")
    return zones


def check_zones_leave_room(
    roster: Roster, zones_mw: Floats, p_range_mw: Floats, ramp_range_mw: Floats, faults: Faults
) -> None:
    start, end = zones_mw[:, :, 0], zones_mw[:, :, 1]
    low, high = p_range_mw[:, :1], p_range_mw[:, 1:]
    covered_mw = np.nansum(np.maximum(np.minimum(end, high) - np.maximum(start, low), 0), axis=1)
    covers_range = (covered_mw > 0) & (covered_mw >= (high - low)[:, 0])
    problem = "prohibited zones cover the unit's whole range"
    remedy = "Narrow the zones, or take it out of service"
    roster.report(faults, covers_range, "zone1_from_mw", problem, remedy)

    low = np.maximum(low, ramp_range_mw[:, :1])
    high = np.minimum(high, ramp_range_mw[:, 1:])
    covers_window = ((start < low) & (low <= high) & (high < end)).any(axis=1) & ~covers_range
    problem = "a prohibited zone covers every output that its limits and ramp limits allow"
    remedy = "Narrow the zone, or widen the limits"
    roster.report(faults, covers_window, "zone1_from_mw", problem, remedy)
