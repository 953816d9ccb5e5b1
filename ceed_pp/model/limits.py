"""Every limit of a system in one table, over one vector of quantities.

The search, the verdict on a result and the wind risk all read this table, so they cannot disagree.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ceed_pp.arrays import Flags, Floats, Ints
from ceed_pp.model.system import System

# A limit counts as breached only beyond these, which lie above the noise of a load flow.
TOLERANCE_MW = 1e-6
TOLERANCE_MVAR = 1e-5
TOLERANCE_PU = 1e-7
TOLERANCE_PERCENT = 1e-5
TOLERANCE_OF_CAP = 1e-9
NO_ELEMENT = -1


class Layout(NamedTuple):
    """Where each kind of quantity starts in a state vector. The units' P in MW comes first."""

    q: int  # Mvar of each unit, then of the regulators that are no units
    vm: int  # pu, per node
    loading: int  # percent, per branch end
    balance: int  # MW per island: generation less load and loss
    loss: int  # MW
    cost: int
    emission: int
    size: int

    @classmethod
    def of(cls, system: System) -> "Layout":
        grid, units = system.grid, len(system.units)
        other_regulators = len(grid.regulators.node) - system.regulating_units
        sizes = [units, units + other_regulators, grid.node_count, len(grid.ends.node), system.island_count, 1, 1, 1]
        return cls(*np.cumsum(sizes).tolist())


def regulator_q_columns(system: System) -> Ints:
    """For each regulator, the place of its Q in a state vector."""
    regulator = np.arange(len(system.grid.regulators.node))
    units, held = len(system.units), system.regulating_units
    return units + np.where(regulator < held, regulator, regulator + units - held)


class Bounds(NamedTuple):
    """The excess over a limit is `min(value - low, high - value)`.

    That makes each limit a forbidden interval: a maximum forbids (max, inf), a minimum forbids
    (-inf, min), and a prohibited zone is one as it stands.
    """

    column: Ints
    low: Floats
    high: Floats
    tolerance: Floats
    weight: Floats  # turns an excess into per unit, so that excesses can be added


@dataclass(frozen=True)
class Limits:
    et: NDArray[np.str_]
    element: Ints
    limit: NDArray[np.str_]  # the net's column that sets it
    is_enforced: Flags
    bounds: Bounds

    @cached_property
    def enforced(self) -> Bounds:
        return Bounds(*(part[self.is_enforced] for part in self.bounds))

    def excess(self, states: Floats) -> Floats:
        """Shape (..., limits); positive beyond a limit, NaN where the quantity is unknown."""
        value = states[..., self.bounds.column]
        return np.minimum(value - self.bounds.low, self.bounds.high - value)

    def is_breached(self, states: Floats) -> Flags:
        return self.excess(states) > self.bounds.tolerance


class _Table:
    def __init__(self) -> None:
        self.parts: list[list[np.ndarray]] = []

    def forbid(self, owner: tuple[ArrayLike, ...], limit: str, low: ArrayLike, high: ArrayLike, kind: tuple[float, float, bool]) -> None:
        """`owner` is (et, element, column of the state); `kind` is (tolerance, weight, enforced)."""
        low, high = np.broadcast_arrays(np.atleast_1d(low), high)
        exists = np.flatnonzero(low < high)
        if len(exists):
            fields = [np.asarray(part) for part in (*owner, limit, low, high, *kind)]
            self.parts.append([part[exists] if part.ndim else part.repeat(len(exists)) for part in fields])

    def band(self, owner: tuple[ArrayLike, ...], names: tuple[str, str], band: Floats, kind: tuple[float, float, bool]) -> None:
        self.forbid(owner, names[0], -np.inf, band[:, 0], kind)
        self.forbid(owner, names[1], band[:, 1], np.inf, kind)


def list_limits(
    system: System,
    network_limits: bool,
    holds_set_point: Flags,
    emission_cap: float | None,
    tolerance_mw: float = TOLERANCE_MW,
) -> Limits:
    grid, units, layout, table = system.grid, system.units, Layout.of(system), _Table()
    regulators, ends, per_mw = grid.regulators, grid.ends, 1 / grid.base_mva
    unit = np.arange(len(units))

    output, power = (units.et, units.element, unit), (tolerance_mw, per_mw, True)
    table.band(output, ("min_p_mw", "max_p_mw"), units.p_range_mw, power)
    table.band(output, ("ramp_down_mw_per_h", "ramp_up_mw_per_h"), units.ramp_range_mw, power)
    for start, end in units.zones_mw.transpose(1, 2, 0):
        table.forbid(output, "prohibited_zone", start, end, power)
    island = np.arange(system.island_count)
    table.band(("island", island, layout.balance + island), ("balance_mw",) * 2, np.zeros((len(island), 2)), power)
    if emission_cap is not None:
        scale = abs(emission_cap) or 1.0
        cap = (TOLERANCE_OF_CAP * scale, 1 / scale, True)
        table.forbid(("net", NO_ELEMENT, layout.emission), "emission_cap", emission_cap, np.inf, cap)

    others = slice(system.regulating_units, None)
    reactive, q_names = (TOLERANCE_MVAR, per_mw, network_limits), ("min_q_mvar", "max_q_mvar")
    table.band((units.et, units.element, layout.q + unit), q_names, units.q_range_mvar, reactive)
    other_range = np.column_stack([regulators.min_q_mvar, regulators.max_q_mvar])[others]
    owner = (regulators.et[others], regulators.element[others], regulator_q_columns(system)[others])
    table.band(owner, q_names, other_range, reactive)

    voltage, vm_names = (TOLERANCE_PU, 1.0, network_limits), ("min_vm_pu", "max_vm_pu")
    live = grid.bus_node >= 0
    table.band(("bus", grid.bus_index[live], layout.vm + grid.bus_node[live]), vm_names, system.bus_band_pu[live], voltage)
    table.band((units.et, units.element, layout.vm + system.unit_node), vm_names, system.unit_band_pu, voltage)
    contested = holds_set_point & (regulators.total_on_node(holds_set_point * 1.0) > 1)
    owner = (regulators.et[contested], regulators.element[contested], layout.vm + regulators.node[contested])
    table.band(owner, ("vm_pu",) * 2, regulators.vm_pu[contested, None].repeat(2, axis=1), (TOLERANCE_PU, 1.0, True))

    max_percent = np.where(np.isfinite(ends.rated_power_pu), ends.max_loading_percent, np.inf)
    owner = (ends.et, ends.element, layout.loading + np.arange(len(ends.node)))
    table.forbid(owner, "max_loading_percent", max_percent, np.inf, (TOLERANCE_PERCENT, 0.01, network_limits))

    et, element, column, limit, low, high, tolerance, weight, is_enforced = map(np.concatenate, zip(*table.parts, strict=True))
    return Limits(et, element, limit, is_enforced, Bounds(column, low, high, tolerance, weight))
