"""The units that are dispatched, with the outputs that each may take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ceed_pp import columns, sizes
from ceed_pp.arrays import Flags, Floats, Ints
from ceed_pp.errors import Faults, some_of
from ceed_pp.model.costs import read_curves, read_group
from ceed_pp.model.roster import Roster
from ceed_pp.model.unit_checks import check_unit_columns
from ceed_pp.objectives.curves import Curves
from ceed_pp.objectives.wind import RATED_MW


@dataclass(frozen=True)
class Units:
    """Powers are what the net receives, after scaling, in each table's own sign convention."""

    et: NDArray[np.str_]
    element: Ints
    name: list[str]
    bus: Ints
    is_controllable: Flags
    stored_p_mw: Floats
    stored_q_mvar: Floats
    p_range_mw: Floats  # (units, 2); infinite only for an ext_grid without limits
    q_range_mvar: Floats  # (units, 2)
    ramp_range_mw: Floats  # (units, 2): what the ramp limits allow
    zones_mw: Floats  # (units, most zones, 2), rising, padded with NaN; the edges are allowed
    curves: Curves
    lacks_emission: Flags  # a generator that can run, is no wind farm, and has no emission data

    def __len__(self) -> int:
        return len(self.et)

    def label(self, unit: int) -> str:
        place = f"{self.et[unit]} {self.element[unit]}"
        return place if self.name[unit] == place else f"{self.name[unit]} ({place})"

    def labels(self, chosen: Flags, most: int = 6) -> str:
        return some_of(map(self.label, np.flatnonzero(chosen).tolist()), most)

    @cached_property
    def keys(self) -> list[tuple[str, int]]:
        return list(zip(self.et.tolist(), self.element.tolist(), strict=True))

    @cached_property
    def sign(self) -> Floats:
        """1 for a unit that counts generation as positive, -1 for load and storage."""
        return np.where(np.isin(self.et, columns.GENERATOR_TABLES), 1.0, -1.0)

    @cached_property
    def is_wind(self) -> Flags:
        return self.curves.wind[: len(self), RATED_MW] > 0

    @cached_property
    def window_mw(self) -> Floats:
        """(units, 2): the lowest and highest output that limits, ramps and zones allow."""
        low = np.maximum(self.p_range_mw[:, 0], self.ramp_range_mw[:, 0])
        high = np.minimum(self.p_range_mw[:, 1], self.ramp_range_mw[:, 1])
        for start, end in self.zones_mw.transpose(1, 2, 0):
            low = np.where((start < low) & (low < end), end, low)
            high = np.where((start < high) & (high < end), start, high)
        return np.column_stack([low, high])


def read_units(roster: Roster, faults: Faults) -> Units:
    """What comes back is sound only if no fault was added."""
    sizes.check_size("net", len(roster), sizes.MOST_UNITS, "units", "Merge small units")
    check_unit_columns(roster, faults)
    scaling = roster.column("scaling", 1.0)
    p_mw, q_mvar = roster.column("p_mw", 0.0) * scaling, roster.column("q_mvar", 0.0) * scaling
    is_pinned = ~roster.is_controllable & (roster.et != "ext_grid")
    p_range_mw = np.where(
        is_pinned[:, None], p_mw[:, None], _read_p_range(roster, is_pinned, faults)
    )
    holds_q = is_pinned & (roster.et != "gen")
    q_range_mvar = np.where(holds_q[:, None], q_mvar[:, None], _read_q_range(roster, faults))
    has_no_emission = np.isnan(roster.table(columns.EMISSION)).all(axis=1)
    is_thermal = np.isin(roster.et, columns.GENERATOR_TABLES) & np.isnan(
        roster.column("rated_p_mw")
    )
    units = Units(
        et=roster.et,
        element=roster.element,
        name=roster.names,
        bus=roster.column("bus", -1).astype(np.int64),
        is_controllable=roster.is_controllable,
        stored_p_mw=p_mw,
        stored_q_mvar=q_mvar,
        p_range_mw=p_range_mw,
        q_range_mvar=q_range_mvar,
        ramp_range_mw=_read_ramps(roster, p_range_mw, faults),
        zones_mw=_read_zones(roster, faults),
        curves=read_curves(roster, p_range_mw[:, 0] != p_range_mw[:, 1], faults),
        lacks_emission=has_no_emission & is_thermal & (p_range_mw != 0).any(axis=1),
    )
    _check_zones_leave_room(roster, units, faults)
    return units


def _read_p_range(roster: Roster, is_pinned: Flags, faults: Faults) -> Floats:
    limits = roster.table(columns.POWER_LIMITS[:2])
    rated_mw = roster.column("rated_p_mw")
    limits = np.where(np.isnan(limits), np.column_stack([0 * rated_mw, rated_mw]), limits)
    for column, limit in zip(columns.POWER_LIMITS[:2], limits.T, strict=True):
        remedy = "Give a finite limit in MW, or set controllable to False"
        is_missing = np.isnan(limit) & ~is_pinned & (roster.et != "ext_grid")
        roster.report(faults, is_missing, column, "the limit is missing", remedy)
        remedy = "Give a finite limit in MW; only an ext_grid's may be left empty"
        roster.report(faults, np.isinf(limit) & ~is_pinned, column, "the limit is infinite", remedy)
    report_crossed(roster, limits, *columns.POWER_LIMITS[:2], faults)
    return np.where(np.isnan(limits), [-np.inf, np.inf], limits)


def _read_q_range(roster: Roster, faults: Faults) -> Floats:
    limits = np.column_stack(
        [roster.column("min_q_mvar", -np.inf), roster.column("max_q_mvar", np.inf)]
    )
    report_crossed(roster, limits, *columns.POWER_LIMITS[2:], faults)
    return limits


def report_crossed(roster: Roster, limits: Floats, lower: str, upper: str, faults: Faults) -> None:
    low, high = limits.T
    for unit in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
        problem = f"{low[unit]:g} is above {upper}, {high[unit]:g}"
        faults.add(
            roster.et[unit],
            roster.element[unit],
            lower,
            problem,
            "Correct one of them, or swap them",
        )


def _read_ramps(roster: Roster, p_range_mw: Floats, faults: Faults) -> Floats:
    previous_mw, up_mw, down_mw = roster.table(columns.RAMP).T
    for column, ramp_mw in zip(columns.RAMP[1:], (up_mw, down_mw), strict=True):
        roster.report(faults, ramp_mw < 0, column, "it is negative", "Give its size, zero or more")
    is_adrift = np.isnan(previous_mw) & ~(np.isnan(up_mw) & np.isnan(down_mw))
    remedy = "Give the output of the hour before, or empty the ramp limits"
    roster.report(
        faults, is_adrift, "previous_p_mw", "ramp limits have no output to start from", remedy
    )
    window = np.column_stack([previous_mw - down_mw, previous_mw + up_mw])
    for unit in np.flatnonzero(
        (window[:, 0] > p_range_mw[:, 1]) | (window[:, 1] < p_range_mw[:, 0])
    ):
        low, high = p_range_mw[unit]
        problem = (
            f"its ramp limits keep it from {previous_mw[unit]:g} MW reaching {low:g} to {high:g} MW"
        )
        faults.add(
            roster.et[unit],
            roster.element[unit],
            "previous_p_mw",
            problem,
            "Correct it, or widen the ramp limits",
        )
    return np.where(np.isnan(window), [-np.inf, np.inf], window)


def _read_zones(roster: Roster, faults: Faults) -> Floats:
    names = [columns.zone_columns(number) for number in columns.zone_numbers(roster.column_names)]
    zones = np.empty((len(roster), len(names), 2))
    for place, (start, end) in enumerate(names):
        zones[:, place] = read_group(roster, (start, end), faults)
        is_reversed = zones[:, place, 0] >= zones[:, place, 1]
        roster.report(
            faults, is_reversed, start, f"it is not below {end}", "Give the lower edge first"
        )
    order = np.argsort(zones[:, :, 0], axis=1)
    zones = np.take_along_axis(zones, order[:, :, None], axis=1)
    for unit, place in np.argwhere(zones[:, 1:, 0] < zones[:, :-1, 1]):
        spans = [f"{start:g} to {end:g} MW" for start, end in zones[unit, place : place + 2]]
        problem = f"prohibited zones overlap: {spans[0]} and {spans[1]}"
        faults.add(
            roster.et[unit],
            roster.element[unit],
            names[order[unit, place + 1]][0],
            problem,
            "Merge them into one",
        )
    return zones


def _check_zones_leave_room(roster: Roster, units: Units, faults: Faults) -> None:
    start, end = units.zones_mw[:, :, 0], units.zones_mw[:, :, 1]
    low, high = units.p_range_mw[:, :1], units.p_range_mw[:, 1:]
    covered_mw = np.nansum(np.maximum(np.minimum(end, high) - np.maximum(start, low), 0), axis=1)
    covers_range = (covered_mw > 0) & (covered_mw >= (high - low)[:, 0])
    problem = "prohibited zones cover the unit's whole range"
    roster.report(
        faults,
        covers_range,
        "zone1_from_mw",
        problem,
        "Narrow the zones, or take it out of service",
    )
    low = np.maximum(low, units.ramp_range_mw[:, :1])
    high = np.minimum(high, units.ramp_range_mw[:, 1:])
    covers_window = ((start < low) & (low <= high) & (high < end)).any(axis=1) & ~covers_range
    problem = "a prohibited zone covers every output that its limits and ramp limits allow"
    roster.report(
        faults, covers_window, "zone1_from_mw", problem, "Narrow the zone, or widen the limits"
    )
