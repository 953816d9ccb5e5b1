"""The units that are dispatched, read and checked with their limits, ramps and zones."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ceed_pp.common import sizes
from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.errors import Faults, some_of, warn
from ceed_pp.network import columns
from ceed_pp.network.assumptions import read_assumptions
from ceed_pp.network.capability import Capability, read_capability
from ceed_pp.network.column_checks import check_unit_columns
from ceed_pp.network.costs import read_curves
from ceed_pp.network.curves import COST, VALUE, Curves, curve_terms
from ceed_pp.network.fuels import read_curtailable, read_fuels
from ceed_pp.network.sources import FORECAST, KIND, RATED_MW
from ceed_pp.network.tables import UnitKey
from ceed_pp.network.unit_table import UnitTable

UNCROSS = "Correct one of them, or swap them"
OR_ASSUME = "To assume typical ones, use make_dispatchable or --make-dispatchable"
ADD_COST = (
    f"Add one with pandapower.create_poly_cost (zero is allowed), or in a unit table. {OR_ASSUME}"
)


@dataclass(frozen=True)
class Units:
    """Powers are what the net receives, after scaling, in each table's own sign convention."""

    et: NDArray[np.str_]
    element: Ints
    name: list[str]
    bus: Ints
    fuel: NDArray[np.object_]
    is_controllable: Flags
    is_curtailable: Flags  # its upper limit is the power that is available
    stored_p_mw: Floats
    stored_q_mvar: Floats
    p_range_mw: Floats  # (units, 2); infinite only for an ext_grid without limits
    plant_range_mw: Floats  # (units, 2): the limits of a unit with available_p_mw, or else NaN
    q_range_mvar: Floats  # (units, 2)
    ramp_range_mw: Floats  # (units, 2): what the ramp limits allow
    zones_mw: Floats  # (units, most zones, 2), rising, padded with NaN; the edges are allowed
    capability: Capability
    curves: Curves
    pollutants: tuple[str, ...]  # "emission" comes first
    lacks_cost: Flags  # which is allowed where the cost does not count
    lacks_pollutant: Flags  # (units, pollutants): a thermal unit that can run, and has no data
    assumptions: tuple[str, ...]  # sentences on the data that were not given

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

    @property
    def lacks_emission(self) -> Flags:
        return self.lacks_pollutant[:, 0]

    @property
    def lacks_curve(self) -> Flags:
        """By unit, and by the quantities of `curve_terms`."""
        return np.column_stack([self.lacks_cost, self.lacks_pollutant, np.zeros(len(self), bool)])

    @cached_property
    def sign(self) -> Floats:
        """1 for a unit that counts generation as positive, -1 for load and storage."""
        return np.where(np.isin(self.et, columns.GENERATOR_TABLES), 1.0, -1.0)

    @cached_property
    def is_uncertain(self) -> Flags:
        return self.curves.source[: len(self), RATED_MW] > 0

    @cached_property
    def has_forecast(self) -> Flags:
        return self.is_uncertain & (self.curves.source[: len(self), KIND] == FORECAST)

    @cached_property
    def is_thermal(self) -> Flags:
        """The generators whose power is certain."""
        return (self.sign > 0) & ~self.is_uncertain

    @cached_property
    def sources(self) -> Floats:
        """The rows of the uncertain units, as `network.sources` has them."""
        return self.curves.source[: len(self)][self.is_uncertain]

    @cached_property
    def is_free(self) -> Flags:
        return self.window_mw[:, 0] < self.window_mw[:, 1]

    def full_load_prices(self, full_mw: Floats) -> Floats:
        """Each unit's mean incremental cost from no output to `full_mw`, without valve points."""
        outputs_mw = np.column_stack([np.zeros(len(self)), np.where(full_mw > 0, full_mw, 1.0)])
        terms = curve_terms(self.curves.without_valves(), np.arange(len(self))[:, None], outputs_mw)
        return np.diff(terms[..., COST, VALUE])[:, 0] / outputs_mw[:, 1]

    def without_ramps(self) -> "Units":
        return replace(self, ramp_range_mw=np.tile([-np.inf, np.inf], (len(self), 1)))

    @cached_property
    def window_mw(self) -> Floats:
        """(units, 2): the lowest and highest output that limits, ramps and zones allow."""
        low = np.maximum(self.p_range_mw[:, 0], self.ramp_range_mw[:, 0])
        high = np.minimum(self.p_range_mw[:, 1], self.ramp_range_mw[:, 1])
        for start, end in self.zones_mw.transpose(1, 2, 0):
            low = np.where((start < low) & (low < end), end, low)
            high = np.where((start < high) & (high < end), start, high)
        return np.column_stack([low, high])


def read_units(
    unit_table: UnitTable,
    faults: Faults,
    priced: tuple[str, ...] = columns.UNIT_TABLES,
    needs_limits: bool = True,
) -> Units:
    """What comes back is sound only if no fault was added.

    Units of the `priced` tables need costs.
    """
    sizes.check_size("net", len(unit_table), sizes.MOST_UNITS, "units", "Merge small units")
    check_unit_columns(unit_table, faults)
    p_mw, q_mvar = unit_table.stored_powers()
    is_pinned = ~unit_table.is_controllable & (unit_table.et != "ext_grid")
    needs_range = ~is_pinned & (unit_table.et != "ext_grid") & needs_limits
    p_range_mw = read_p_range(unit_table, needs_range, faults)
    available_mw = unit_table.column(columns.AVAILABLE)[:, None]
    problem, remedy = "it is negative", "Give zero or more"
    unit_table.report(faults, available_mw[:, 0] < 0, columns.AVAILABLE, problem, remedy)
    plant_range_mw = np.where(np.isnan(available_mw), np.nan, p_range_mw)
    p_range_mw = np.fmin(p_range_mw, available_mw)
    p_range_mw[is_pinned] = p_mw[is_pinned, None]
    curves, is_priced = read_curves(unit_table, faults)
    # In a load flow case without any cost, the limits do not tell which units could move.
    is_load_flow_case = not (needs_limits or is_priced.any())
    is_unpriced = ((p_range_mw[:, 0] != p_range_mw[:, 1]) | is_load_flow_case) & ~is_priced
    lacks_needed_cost = is_unpriced & np.isin(unit_table.et, priced)
    problem = "it has no cost in poly_cost or pwl_cost"
    unit_table.report(faults, lacks_needed_cost, None, problem, ADD_COST)
    _warn_of_pinned_farms(unit_table, p_range_mw)
    holds_q = is_pinned & (unit_table.et != "gen")
    q_range_mvar = read_band(unit_table, "min_q_mvar", "max_q_mvar", faults)
    q_range_mvar[holds_q] = q_mvar[holds_q, None]
    ramp_range_mw = read_ramps(unit_table, p_range_mw, faults)
    zones_mw = read_zones(unit_table, faults)
    check_zones_leave_room(unit_table, zones_mw, p_range_mw, ramp_range_mw, faults)

    has_no_data = np.column_stack([unit_table.lacks(name) for name in unit_table.pollutants])
    is_generator = np.isin(unit_table.et, columns.GENERATOR_TABLES)
    is_thermal = is_generator & ~unit_table.is_uncertain
    can_emit = is_thermal & ((p_range_mw != 0).any(axis=1) | is_load_flow_case)
    fuel = read_fuels(unit_table)
    is_curtailable = read_curtailable(unit_table, fuel) & np.isfinite(p_range_mw[:, 1])
    if not needs_limits:
        is_curtailable &= ~is_unpriced
    return Units(
        et=unit_table.et,
        element=unit_table.element,
        name=unit_table.name,
        bus=unit_table.column("bus", -1).astype(np.int64),
        fuel=fuel,
        is_controllable=unit_table.is_controllable,
        is_curtailable=is_curtailable,
        stored_p_mw=p_mw,
        stored_q_mvar=q_mvar,
        p_range_mw=p_range_mw,
        plant_range_mw=plant_range_mw,
        q_range_mvar=q_range_mvar,
        ramp_range_mw=ramp_range_mw,
        zones_mw=zones_mw,
        capability=read_capability(unit_table, faults),
        curves=curves,
        pollutants=unit_table.pollutants,
        lacks_cost=is_unpriced & (unit_table.et != "storage"),
        lacks_pollutant=has_no_data & can_emit[:, None],
        assumptions=read_assumptions(unit_table),
    )


def _warn_of_pinned_farms(unit_table: UnitTable, p_range_mw: Floats) -> None:
    is_pinned = unit_table.is_controllable & (p_range_mw[:, 0] >= unit_table.column("rated_p_mw"))
    if is_pinned.any():
        names = some_of(f"{et} {element}" for et, element in compress(unit_table.keys, is_pinned))
        warn(
            f"{names}: min_p_mw pins the farm at its rating, so it pays for every shortfall. Set "
            "min_p_mw to 0, as make_uncertain does"
        )


def read_p_range(unit_table: UnitTable, needs_range: Flags, faults: Faults) -> Floats:
    """A wind farm's limits default to zero and its rating."""
    names = columns.P_LIMITS
    rated_mw = unit_table.column("rated_p_mw")
    defaults = np.column_stack([np.where(np.isnan(rated_mw), np.nan, 0.0), rated_mw])
    limits = np.where(np.isnan(given := unit_table.table(names)), defaults, given)
    for column, limit in zip(names, limits.T, strict=True):
        remedy = f"Give a finite limit in MW, or set controllable to False. {OR_ASSUME}"
        is_missing = needs_range & np.isnan(limit)
        unit_table.report(faults, is_missing, column, "the limit is missing", remedy)
        remedy = "Give a finite limit in MW; only an ext_grid's may be infinite"
        is_infinite = needs_range & np.isinf(limit)
        unit_table.report(faults, is_infinite, column, "the limit is infinite", remedy)
    _report_crossed(unit_table, limits, *names, faults)
    return np.where(np.isnan(limits), [-np.inf, np.inf], limits)


def read_band(unit_table: UnitTable, lower: str, upper: str, faults: Faults) -> Floats:
    """Shape (units, 2); infinite where a limit is empty."""
    limits = np.column_stack([unit_table.column(lower, -np.inf), unit_table.column(upper, np.inf)])
    _report_crossed(unit_table, limits, lower, upper, faults)
    return limits


def _report_crossed(
    unit_table: UnitTable, limits: Floats, lower: str, upper: str, faults: Faults
) -> None:
    low, high = limits.T
    for unit in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
        problem = f"{low[unit]:g} is above {upper}, {high[unit]:g}"
        unit_table.add_fault(faults, unit, lower, problem, UNCROSS)


def read_ramps(unit_table: UnitTable, p_range_mw: Floats, faults: Faults) -> Floats:
    previous_mw, up_mw, down_mw = unit_table.table(columns.RAMP).T
    for column, ramp_mw in ((columns.RAMP_UP, up_mw), (columns.RAMP_DOWN, down_mw)):
        unit_table.report(
            faults, ramp_mw < 0, column, "it is negative", "Give its size, zero or more"
        )
    previous_mw = np.where(unit_table.column("initial_state_h") < 0, np.nan, previous_mw)
    window = np.column_stack([previous_mw - down_mw, previous_mw + up_mw])
    window = np.where(np.isnan(window), [-np.inf, np.inf], window)
    # A unit that is off may be committed, which only the caller knows.
    check_ramps_reach(unit_table, window, p_range_mw, previous_mw != 0, faults)
    return window


def check_ramps_reach(
    unit_table: UnitTable,
    ramp_range_mw: Floats,
    p_range_mw: Floats,
    chosen: Flags | bool,
    faults: Faults,
) -> None:
    is_out_of_reach = ramp_range_mw[:, 0] > p_range_mw[:, 1]
    is_out_of_reach |= ramp_range_mw[:, 1] < p_range_mw[:, 0]
    for unit in np.flatnonzero(is_out_of_reach & chosen):
        previous_mw = unit_table.column("previous_p_mw")[unit]
        span = "{:g} to {:g} MW".format(*p_range_mw[unit])
        problem = f"from {previous_mw:g} MW, its ramp limits do not let it reach {span}"
        remedy = "Correct it, or widen the ramp limits"
        if previous_mw == 0:
            remedy += ". A schedule with commit=True (--commit) can start a unit that is off"
        unit_table.add_fault(faults, unit, "previous_p_mw", problem, remedy)


def read_zones(unit_table: UnitTable, faults: Faults) -> Floats:
    names = [
        columns.zone_columns(number) for number in columns.zone_numbers(unit_table.column_names)
    ]
    zones = np.empty((len(unit_table), len(names), 2))
    for place, (start, end) in enumerate(names):
        zones[:, place] = unit_table.group((start, end), faults)
        zones[(zones[:, place] == 0).all(axis=1), place] = np.nan  # how papers pad their tables
        is_reversed = zones[:, place, 0] >= zones[:, place, 1]
        problem = f"it is not below {end}"
        unit_table.report(faults, is_reversed, start, problem, "Give the lower edge first")
    order = np.argsort(zones[:, :, 0], axis=1)
    zones = np.take_along_axis(zones, order[:, :, None], axis=1)
    for unit, place in np.argwhere(zones[:, 1:, 0] < zones[:, :-1, 1]):
        spans = [f"{start:g} to {end:g} MW" for start, end in zones[unit, place : place + 2]]
        problem = f"prohibited zones overlap: {spans[0]} and {spans[1]}"
        column = names[order[unit, place + 1]][0]
        unit_table.add_fault(faults, unit, column, problem, "Merge them into one")
    return zones


def check_zones_leave_room(
    unit_table: UnitTable,
    zones_mw: Floats,
    p_range_mw: Floats,
    ramp_range_mw: Floats,
    faults: Faults,
) -> None:
    start, end = zones_mw[:, :, 0], zones_mw[:, :, 1]
    low, high = p_range_mw[:, :1], p_range_mw[:, 1:]
    covered_mw = np.nansum(np.maximum(np.minimum(end, high) - np.maximum(start, low), 0), axis=1)
    covers_range = (covered_mw > 0) & (covered_mw >= (high - low)[:, 0])
    problem = "prohibited zones cover the unit's whole range"
    remedy = "Narrow the zones, or take it out of service"
    unit_table.report(faults, covers_range, "zone1_from_mw", problem, remedy)

    low = np.maximum(low, ramp_range_mw[:, :1])
    high = np.minimum(high, ramp_range_mw[:, 1:])
    covers_window = ((start < low) & (low <= high) & (high < end)).any(axis=1) & ~covers_range
    problem = "a prohibited zone covers every output that its limits and ramp limits allow"
    remedy = "Narrow the zone, or widen the limits"
    unit_table.report(faults, covers_window, "zone1_from_mw", problem, remedy)
