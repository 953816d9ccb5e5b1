"""Every limit of a system in one table, over one vector of quantities.

The search, the verdict on a result and the wind risk all read this table, so they cannot disagree.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ceed_pp.common.arrays import Flags, Floats, Ints, rows_of
from ceed_pp.network.columns import ANGLE_LIMITS
from ceed_pp.network.system import System
from ceed_pp.problem.quantities import Quantities, least_base_of
from ceed_pp.problem.state import StateLayout, regulator_q_columns

# A limit counts as breached only beyond these, which lie above the noise of a load flow.
TOLERANCE_MW = 1e-6
TOLERANCE_MVAR = 1e-5
TOLERANCE_PU = 1e-7
TOLERANCE_PERCENT = 1e-5
TOLERANCE_DEGREE = 1e-5
BINDING_PU = 1e-5  # so near to a limit, an answer stands at it
NO_ELEMENT = AS_LIMITED = -1


class ForbiddenIntervals(NamedTuple):
    """The excess over a limit is `min(value - low, high - value)`.

    That makes each limit a forbidden interval: a maximum forbids (max, inf), a minimum forbids
    (-inf, min), and a prohibited zone is one as it stands.
    """

    column: Ints
    low: Floats
    high: Floats
    tolerance: Floats
    weight: Floats  # turns an excess into per unit, so that excesses can be added

    @property
    def excess_per_value(self) -> Floats:
        """The slope of the excess in per unit, over a maximum or under a minimum."""
        return np.where(np.isinf(self.high), self.weight, -self.weight)


@dataclass(frozen=True)
class Limits:
    et: NDArray[np.str_]
    element: Ints
    limit: NDArray[np.str_]  # the net's column that sets it
    is_enforced: Flags
    shown_column: Ints  # what is reported; it differs where the limit itself moves with the state
    bounds: ForbiddenIntervals

    @cached_property
    def enforced(self) -> ForbiddenIntervals:
        return rows_of(self.bounds, self.is_enforced)

    def excess(self, states: Floats) -> Floats:
        """Shape (..., limits); positive beyond a limit, NaN where the quantity is unknown."""
        value = states[..., self.bounds.column]
        return np.minimum(value - self.bounds.low, self.bounds.high - value)

    def reading(
        self, states: Floats, row: Ints | int, limit: Ints
    ) -> tuple[Floats, Floats, Floats]:
        """For these states and limits: the value, and the forbidden interval's low and high end."""
        value = states[row, self.shown_column[limit]]
        offset = np.nan_to_num(value - states[row, self.bounds.column[limit]])
        return value, self.bounds.low[limit] + offset, self.bounds.high[limit] + offset

    def label(self, row: int | np.integer) -> str:
        return f"{self.limit[row]} of {self.et[row]} {self.element[row]}"

    def is_breached(self, states: Floats) -> Flags:
        return self.excess(states) > self.bounds.tolerance


class _Owners(NamedTuple):
    et: ArrayLike
    element: ArrayLike
    column: ArrayLike  # of the quantity in a state
    shown_column: ArrayLike = AS_LIMITED


class _Scoring(NamedTuple):
    tolerance: float
    weight: float
    is_enforced: bool


_Part = list[np.ndarray]  # owners, limit, low, high and scoring of some limits


def list_limits(
    system: System,
    quantities: Quantities,
    network_limits: bool,
    holds_set_point: Flags,
    caps: Mapping[str, float],
    tolerance_mw: float,
    tolerance_pu: float,
) -> Limits:
    """`tolerance_pu` widens every tolerance. It takes powers in per unit of 100 MVA."""
    layout = StateLayout.of(system, quantities)
    per_mva = 1 / system.grid.base_mva
    mw, mvar, pu, percent, degree = np.maximum(
        [tolerance_mw, TOLERANCE_MVAR, TOLERANCE_PU, TOLERANCE_PERCENT, TOLERANCE_DEGREE],
        tolerance_pu * np.array([100, 100, 1, 100, np.degrees(1)]),
    )
    parts = [
        *_active_power(system, layout, _Scoring(mw, per_mva, True)),
        *_reactive_power(system, layout, _Scoring(mvar, per_mva, network_limits)),
        *_voltages(system, layout, holds_set_point, _Scoring(pu, 1.0, network_limits)),
        *_loadings(system, layout, _Scoring(percent, 0.01, network_limits)),
        *_angles(system, layout, _Scoring(degree, np.radians(1), network_limits)),
    ]
    for name, cap in caps.items():
        owner = _Owners("net", NO_ELEMENT, layout.quantity + quantities.place_of[name])
        base = max(abs(cap) or 1.0, least_base_of(system, quantities, name, cap))
        scoring = _Scoring(quantities[name].tolerance_of(cap), 1 / base, True)
        parts += _forbid(owner, f"{name}_cap", cap, np.inf, scoring)
    fields = map(np.concatenate, zip(*parts, strict=True))
    et, element, column, shown, limit, low, high, tolerance, weight, is_enforced = fields
    shown = np.where(shown == AS_LIMITED, column, shown)
    bounds = ForbiddenIntervals(column, low, high, tolerance, weight)
    return Limits(et, element, limit, is_enforced, shown, bounds)


def _active_power(system: System, layout: StateLayout, scoring: _Scoring) -> Iterator[_Part]:
    units = system.units
    island = np.arange(system.island_count)
    owners = _Owners(units.et, units.element, np.arange(len(units)))
    yield from _band(owners, "min_p_mw", "max_p_mw", units.p_range_mw, scoring)
    yield from _band(owners, *system.ramp_columns, units.ramp_range_mw, scoring)
    for start, end in units.zones_mw.transpose(1, 2, 0):
        yield from _forbid(owners, "prohibited_zone", start, end, scoring)
    owners = _Owners("island", island, layout.balance + island)
    yield from _band(owners, "balance_mw", "balance_mw", np.zeros((len(island), 2)), scoring)


def _reactive_power(system: System, layout: StateLayout, scoring: _Scoring) -> Iterator[_Part]:
    units = system.units
    regulators = system.grid.regulators
    others = slice(system.regulating_units, None)
    owners = _Owners(units.et, units.element, layout.q + np.arange(len(units)))
    yield from _band(owners, "min_q_mvar", "max_q_mvar", units.q_range_mvar, scoring)
    owners = _Owners(
        regulators.et[others], regulators.element[others], regulator_q_columns(system)[others]
    )
    range_mvar = regulators.q_range_mvar[others]
    yield from _band(owners, "min_q_mvar", "max_q_mvar", range_mvar, scoring)
    unit = units.capability.unit
    below = layout.q_margin + 2 * np.arange(len(unit))
    of_least = _Owners(units.et[unit], units.element[unit], below, layout.q + unit)
    of_most = of_least._replace(column=below + 1)
    on_curve = np.zeros(len(unit))
    yield from _forbid(of_least, "min_q_curve_mvar", -np.inf, on_curve, scoring)
    yield from _forbid(of_most, "max_q_curve_mvar", on_curve, np.inf, scoring)


def _voltages(
    system: System, layout: StateLayout, holds_set_point: Flags, scoring: _Scoring
) -> Iterator[_Part]:
    grid, units, regulators = system.grid, system.units, system.grid.regulators
    live = grid.bus_node >= 0
    owners = _Owners("bus", grid.bus_index[live], layout.vm + grid.bus_node[live])
    yield from _band(owners, "min_vm_pu", "max_vm_pu", system.bus_band_pu[live], scoring)
    owners = _Owners(units.et, units.element, layout.vm + system.unit_node)
    yield from _band(owners, "min_vm_pu", "max_vm_pu", system.unit_band_pu, scoring)
    taps = system.tap_bands
    owners = _Owners("controller", taps.controller, layout.vm + taps.node)
    yield from _band(owners, "vm_lower_pu", "vm_upper_pu", taps.band_pu, scoring)
    # Pinned set points on one node can disagree, whether or not network limits are enforced.
    shared = holds_set_point & (regulators.total_on_node(holds_set_point) > 1)
    owners = _Owners(
        regulators.et[shared], regulators.element[shared], layout.vm + regulators.node[shared]
    )
    pinned_pu = regulators.vm_pu[shared, None].repeat(2, axis=1)
    yield from _band(owners, "vm_pu", "vm_pu", pinned_pu, scoring._replace(is_enforced=True))


def _loadings(system: System, layout: StateLayout, scoring: _Scoring) -> Iterator[_Part]:
    ends = system.grid.ends
    owners = _Owners(ends.et, ends.element, layout.loading + np.arange(len(ends.node)))
    yield from _forbid(owners, "max_loading_percent", ends.limit_percent, np.inf, scoring)


def _angles(system: System, layout: StateLayout, scoring: _Scoring) -> Iterator[_Part]:
    ends, branch = system.grid.ends, system.angle_limits.branch
    owners = _Owners(ends.et[branch], ends.element[branch], layout.angle + np.arange(len(branch)))
    yield from _band(owners, *ANGLE_LIMITS, system.angle_limits.band_degree, scoring)


def _band(
    owners: _Owners, lower: str, upper: str, band: Floats, scoring: _Scoring
) -> Iterator[_Part]:
    yield from _forbid(owners, lower, -np.inf, band[:, 0], scoring)
    yield from _forbid(owners, upper, band[:, 1], np.inf, scoring)


def _forbid(
    owners: _Owners, limit: str, low: ArrayLike, high: ArrayLike, scoring: _Scoring
) -> Iterator[_Part]:
    """An empty interval stands for no limit."""
    if len(exists := np.flatnonzero(np.less(low, high))):
        fields = [np.asarray(field) for field in (*owners, limit, low, high, *scoring)]
        yield [field[exists] if field.ndim else field.repeat(len(exists)) for field in fields]
