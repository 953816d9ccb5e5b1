"""The units that are dispatched, with the outputs that each may take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ceed_pp import columns, sizes
from ceed_pp.arrays import Flags, Floats, Ints
from ceed_pp.errors import Faults, some_of
from ceed_pp.model.capability import Capability, read_capability
from ceed_pp.model.costs import read_curves
from ceed_pp.model.curves import Curves
from ceed_pp.model.unit_checks import check_unit_columns
from ceed_pp.model.unit_limits import (
    check_zones_leave_room,
    read_band,
    read_p_range,
    read_ramps,
    read_zones,
)
from ceed_pp.model.wind import RATED_MW
from ceed_pp.nets.reading import UnitKey
from ceed_pp.nets.roster import Roster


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
    capability: Capability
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
    def keys(self) -> list[UnitKey]:
        return list(zip(self.et.tolist(), self.element.tolist(), strict=True))

    @cached_property
    def sign(self) -> Floats:
        """1 for a unit that counts generation as positive, -1 for load and storage."""
        return np.where(np.isin(self.et, columns.GENERATOR_TABLES), 1.0, -1.0)

    @cached_property
    def is_wind(self) -> Flags:
        return self.curves.wind[: len(self), RATED_MW] > 0

    @cached_property
    def is_free(self) -> Flags:
        return self.window_mw[:, 0] < self.window_mw[:, 1]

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
    p_mw, q_mvar = roster.stored_powers()
    is_pinned = ~roster.is_controllable & (roster.et != "ext_grid")
    p_range_mw = read_p_range(roster, is_pinned, faults)
    p_range_mw[is_pinned] = p_mw[is_pinned, None]
    holds_q = is_pinned & (roster.et != "gen")
    q_range_mvar = read_band(roster, "min_q_mvar", "max_q_mvar", faults)
    q_range_mvar[holds_q] = q_mvar[holds_q, None]
    ramp_range_mw = read_ramps(roster, p_range_mw, faults)
    zones_mw = read_zones(roster, faults)
    check_zones_leave_room(roster, zones_mw, p_range_mw, ramp_range_mw, faults)

    has_no_emission = np.isnan(roster.table(columns.EMISSION)).all(axis=1)
    is_generator = np.isin(roster.et, columns.GENERATOR_TABLES)
    is_thermal = is_generator & np.isnan(roster.column("rated_p_mw"))
    return Units(
        et=roster.et,
        element=roster.element,
        name=roster.names,
        bus=roster.column("bus", -1).astype(np.int64),
        is_controllable=roster.is_controllable,
        stored_p_mw=p_mw,
        stored_q_mvar=q_mvar,
        p_range_mw=p_range_mw,
        q_range_mvar=q_range_mvar,
        ramp_range_mw=ramp_range_mw,
        zones_mw=zones_mw,
        capability=read_capability(roster, faults),
        curves=read_curves(roster, p_range_mw[:, 0] != p_range_mw[:, 1], faults),
        lacks_emission=has_no_emission & is_thermal & (p_range_mw != 0).any(axis=1),
    )
