"""The results of a batch of load flows. Each is worked out when it is first asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.powerflow import polar
from ceed_pp.powerflow.iteration import CONVERGED, Flows
from ceed_pp.powerflow.outages import OutageEffects, marks


@dataclass(frozen=True, repr=False)
class BatchResult:
    """One row per load flow; columns follow the rows of the net's table.

    A flow that did not converge has NaN throughout, and so has a dead bus.
    """

    _grid: Grid
    _flows: Flows
    _find_regulator_powers: Callable[[], tuple[Floats, Floats]]
    _outages: OutageEffects | None
    _find_lost_load_mw: Callable[[], Floats | float]

    def __len__(self) -> int:
        return len(self._flows.status)

    def __repr__(self) -> str:
        return f"<BatchResult: {self.converged.sum()} of {len(self)} load flows converged>"

    @cached_property
    def converged(self) -> Flags:
        """Shape (rows,)."""
        return np.asarray(self._flows.status == CONVERGED)

    @property
    def iterations(self) -> Ints:
        """Newton steps of each row's last solve."""
        return self._flows.iterations

    @cached_property
    def loss_mw(self) -> Floats:
        """Generation less load: what branches, shunts and dclines take."""
        return self._flows.loss_pu * self._grid.base_mva + self._grid.dcline_loss_mw

    @cached_property
    def lost_load_mw(self) -> Floats:
        """Of the loads that each row's outage cuts off."""
        return np.zeros(len(self)) + self._find_lost_load_mw()

    @cached_property
    def vm_pu(self) -> Floats:
        """Voltage magnitudes, of shape (rows, buses)."""
        return self._at_buses(polar.fill_magnitudes)

    @cached_property
    def va_degree(self) -> Floats:
        """Voltage angles, of shape (rows, buses)."""
        return self._at_buses(polar.fill_angles)

    @cached_property
    def ext_grid_p_mw(self) -> Floats:
        """Shape (rows, ext_grids)."""
        return self._by_element("ext_grid", self._regulator_powers[0])

    @cached_property
    def ext_grid_q_mvar(self) -> Floats:
        """Shape (rows, ext_grids)."""
        return self._by_element("ext_grid", self._regulator_powers[1])

    @cached_property
    def gen_p_mw(self) -> Floats:
        """Shape (rows, gens)."""
        return self._by_element("gen", self._regulator_powers[0])

    @cached_property
    def gen_q_mvar(self) -> Floats:
        """Shape (rows, gens)."""
        return self._by_element("gen", self._regulator_powers[1])

    @cached_property
    def line_loading_percent(self) -> Floats:
        """By current, of shape (rows, lines)."""
        return self._loading_percent("line")

    @cached_property
    def trafo_loading_percent(self) -> Floats:
        """By current, of shape (rows, trafos)."""
        return self._loading_percent("trafo")

    @cached_property
    def trafo3w_loading_percent(self) -> Floats:
        """By current, of shape (rows, trafo3ws)."""
        return self._loading_percent("trafo3w")

    @cached_property
    def _regulator_powers(self) -> tuple[Floats, Floats]:
        return self._find_regulator_powers()

    @cached_property
    def _voltage(self) -> Complexes:
        if self._outages:
            row, place = np.nonzero((dead := self._outages.changes.dead) != NO_NODE)
            self._flows.voltage[row, dead[row, place]] = complex(np.nan, np.nan)
        return self._flows.voltage

    def _at_buses(self, fill: Callable[[Complexes, Floats], None]) -> Floats:
        values, bus_node = np.empty(self._voltage.shape), self._grid.bus_node
        fill(self._voltage.ravel(), values.ravel())
        if np.array_equal(bus_node, np.arange(self._grid.node_count)):
            return values
        values = values.take(bus_node, axis=1)
        values[:, bus_node == NO_NODE] = np.nan
        return values

    def _zeros(self, columns: int) -> Floats:
        return np.where(self.converged, 0.0, np.nan)[:, None] * np.ones(columns)

    def _by_element(self, et: str, by_regulator: Floats) -> Floats:
        node = self._grid.elements[et].node
        values = self._zeros(len(node))
        values[:, node != NO_NODE] += by_regulator[:, self._grid.regulators.et == et]
        return values

    def _loading_percent(self, et: str) -> Floats:
        ends = self._grid.ends
        index = self._grid.branch_index[et]
        is_in_table = ends.et == et
        order = np.argsort(index)
        columns = order[np.searchsorted(index, ends.element[is_in_table], sorter=order)]
        loading = self._zeros(len(index))
        with np.errstate(invalid="ignore"):
            by_end = ends.loading_percent(self._voltage)
            if self._outages:
                by_end[np.isnan(by_end) | marks(self._outages.end, len(is_in_table))] = 0.0
            np.maximum.at(loading.T, columns, by_end[:, is_in_table].T)
        return loading
