"""Controls besides the units: transformer taps, shunt steps and dclines."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints, joined, rows_of
from ceed_pp.errors import Faults, some_of, warn
from ceed_pp.network.adapter import build_grid, scratch_copy
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.network.step_changes import idle_causes, shunt_changes, tap_changes
from ceed_pp.network.step_tables import (
    TRANSFORMERS,
    separate_tap_tables,
    sharing_tap_tables,
    tabulated_band,
)
from ceed_pp.network.tables import Net, check_numeric, flags, numbers

KIND_OF = {"trafo": "taps", "trafo3w": "taps", "shunt": "shunts", "dcline": "dclines"}
COLUMN_OF = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step", "dcline": "p_mw"}
STEPPED = (*TRANSFORMERS, "shunt")
MOST_STEPS = 500
LEAST_FORWARD_MW = 1e-9  # at exactly zero, pandapower takes a dcline's fixed loss at the other end


class Adjustable(NamedTuple):
    """The elements whose setting has a range. Dclines come last."""

    et: NDArray[np.str_]
    element: Ints
    stored: Floats
    band: Floats  # (elements, 2)

    def of_kinds(self, kinds: tuple[str, ...]) -> "Adjustable":
        return rows_of(self, np.isin(self.et, [et for et in KIND_OF if KIND_OF[et] in kinds]))

    def labels(self) -> str:
        return some_of((f"{et} {at}" for et, at in zip(self.et, self.element, strict=True)), 3)


@dataclass(frozen=True)
class Controls:
    """Those that a dispatch may move. Taps and shunts change the admittances of their ports."""

    elements: Adjustable
    port: Ints  # (ports,): see `Grid.port_nodes`
    owner: Ints  # (ports,): its control
    change: Complexes  # (ports, most steps, 2): self and mutual admittance less the stored, by step
    dcline_node: Ints  # (dclines, 2): the to and the from end
    dcline_share: Floats  # (dclines, 2): what each end injects per MW more of p_mw
    net: Net | None = None  # a copy, from which pandapower models the steps that were chosen

    def __len__(self) -> int:
        return len(self.elements.et)

    @cached_property
    def stepped(self) -> int:
        """The number of taps and shunts, which come first."""
        return len(self) - len(self.dcline_node)

    def changes_at(self, settings: Floats) -> Complexes:
        """Shape (..., ports, 2), at the steps nearest to settings of shape (..., controls)."""
        band = self.elements.band[self.owner]
        step = np.rint(settings[..., self.owner].clip(*band.T) - band[:, 0]).astype(np.int64)
        return self.change[np.arange(len(self.port)), step]

    def slopes_at(self, settings: Floats) -> Complexes:
        """Likewise, the mean change per step between the neighbouring steps."""
        below, above = (np.clip(settings + step, *self.elements.band.T) for step in (-1, 1))
        steps = (above - below)[..., self.owner, None]
        return (self.changes_at(above) - self.changes_at(below)) / steps

    def modelled_by_pandapower(self, settings: Floats, base_mva: float) -> Grid:
        """Built afresh from the net with its taps and shunts at these settings."""
        if (key := settings[: self.stepped].tobytes()) not in self._modelled:
            self._modelled[key] = self._model(settings, base_mva)
        return self._modelled[key]

    @cached_property
    def _modelled(self) -> dict[bytes, Grid]:
        """The periods of a schedule often have the same steps."""
        return {}

    def _model(self, settings: Floats, base_mva: float) -> Grid:
        net, et, element = copy.copy(self.net), self.elements.et, self.elements.element
        assert net
        for name in (name for name in STEPPED if name in et):
            steps = numbers(net[name], COLUMN_OF[name])
            steps[net[name].index.get_indexer(element[et == name])] = settings[et == name]
            net[name] = net[name].assign(**{COLUMN_OF[name]: steps})
        if np.isin(et, TRANSFORMERS).any():
            separate_tap_tables(net)
        return build_grid(net, enforce_q_lims=False, base_mva=base_mva)

    def counted_from(self, settings: Floats) -> "Controls":
        """For a grid that has its taps and shunts at these settings."""
        return replace(self, change=self.change - self.changes_at(settings)[:, None])

    def extra_dcline_loss_mw(self, settings: Floats) -> Floats:
        moved_mw = (settings - self.elements.stored)[..., self.stepped :]
        return -moved_mw @ self.dcline_share.sum(axis=1)


def read_adjustable(net: Net, grid: Grid) -> Adjustable:
    parts = [NO_CONTROLS.elements]
    for et, column in COLUMN_OF.items():
        if len(table := net[et]):
            band = _band(net, et)
            if len(rows := np.flatnonzero(band[:, 0] < band[:, 1])):
                rows = rows[_is_live(net, grid, et)[rows]]
                index, stored = table.index.to_numpy(np.int64), numbers(table, column)
                of_table = Adjustable(np.full(len(table), et), index, stored, band)
                parts.append(rows_of(of_table, rows))
    return joined(*parts)


def _band(net: Net, et: str) -> Floats:
    if et == "dcline":
        return _dcline_band_mw(net[et])
    band = _stated_band(net[et], et)
    if not (band[:, 0] < band[:, 1]).any():
        return band
    band[idle_causes(net[et], et) != ""] = np.nan
    return tabulated_band(net, et, band)


def _stated_band(table: pd.DataFrame, et: str) -> Floats:
    if et == "shunt":
        return np.column_stack([np.zeros(len(table)), np.floor(numbers(table, "max_step"))])
    return np.column_stack(
        [np.ceil(numbers(table, "tap_min")), np.floor(numbers(table, "tap_max"))]
    )


def _dcline_band_mw(table: pd.DataFrame) -> Floats:
    """As in runopp, a link keeps its direction. Only one without loss may cross zero."""
    p_mw, most_mw = numbers(table, "p_mw"), numbers(table, "max_p_mw")
    least_mw = numbers(table, "min_p_mw")
    has_loss = (numbers(table, "loss_percent") != 0) | (numbers(table, "loss_mw") != 0)
    low = np.where(np.isnan(least_mw), np.where(p_mw < 0, -most_mw, 0.0), least_mw)
    high = np.where(np.isnan(least_mw) & (p_mw < 0), 0.0, most_mw)
    low = np.where(has_loss & (p_mw >= 0), np.maximum(low, LEAST_FORWARD_MW), low)
    return np.column_stack([low, np.where(has_loss & (p_mw < 0), np.minimum(high, 0.0), high)])


def _is_live(net: Net, grid: Grid, et: str) -> Flags:
    table = net[et]
    if et == "shunt":
        node = grid.bus_node[net.bus.index.get_indexer(table["bus"])]
        return flags(table, "in_service", True) & (node != NO_NODE)
    if et == "dcline":
        owners = grid.regulators.element[np.char.startswith(grid.regulators.et, "dcline")]
        return np.count_nonzero(table.index.to_numpy()[:, None] == owners, axis=1) == 2
    return np.isin(table.index, grid.ends.element[grid.ends.et == et])


def read_controls(
    net: Net, grid: Grid, adjustable: Adjustable, kinds: tuple[str, ...], faults: Faults
) -> tuple[Grid, Controls]:
    """Also returns the grid that their changes start from."""
    chosen = adjustable.of_kinds(kinds)
    _check(net, chosen, kinds, faults)
    faults.raise_any()
    _warn_of_unused_steps(net, grid, chosen, kinds)
    scratch = scratch_copy(net)
    scratch["controller"] = pd.DataFrame()  # its objects need not travel to workers
    if np.isin(chosen.et, TRANSFORMERS).any() and sharing_tap_tables(scratch):
        separate_tap_tables(scratch)
        separated = build_grid(scratch, enforce_q_lims=False, base_mva=grid.base_mva)
        grid = grid.with_admittances_of(separated)
    is_stepped = chosen.et != "dcline"
    most = int(np.ptp(chosen.band[is_stepped], axis=1).max(initial=0)) + 1
    parts = [(NO_CONTROLS.port, NO_CONTROLS.owner, np.zeros((0, most, 2), dtype=np.complex128))]
    for et in dict.fromkeys(chosen.et[is_stepped].tolist()):
        rows = np.flatnonzero(chosen.et == et)
        steps = np.minimum(chosen.band[rows, :1] + np.arange(most), chosen.band[rows, 1:])
        read = shunt_changes if et == "shunt" else tap_changes
        port, owner, change = read(scratch, grid, et, chosen.element[rows], steps)
        parts.append((port, rows[owner], change))
        for place, step in np.argwhere(~np.isfinite(change).all(axis=2)):
            problem = f"step {steps[owner[place], step]:g} of its range has no data"
            remedy = "Complete its characteristic, or narrow its range"
            faults.add(et, chosen.element[rows[owner[place]]], COLUMN_OF[et], problem, remedy)
    faults.raise_any()
    port, owner, change = map(np.concatenate, zip(*parts, strict=True))
    links = _dclines(net, grid, rows_of(chosen, ~is_stepped))
    return grid, Controls(chosen, port, owner, change, *links, scratch if len(port) else None)


def _warn_of_unused_steps(net: Net, grid: Grid, chosen: Adjustable, kinds: tuple[str, ...]) -> None:
    """Of elements whose range of steps is not dispatched, or not all of it."""
    for et in (et for et in STEPPED if KIND_OF[et] in kinds and len(net[et])):
        table, stated = net[et], _stated_band(net[et], et)
        has_steps = (stated[:, 0] < stated[:, 1]) & _is_live(net, grid, et)
        causes = idle_causes(table, et)
        is_narrowed = (tabulated_band(net, et, stated) != stated).any(axis=1)
        for cause in dict.fromkeys(causes[has_steps & (causes != "")].tolist()):
            names = some_of(table.index[has_steps & (causes == cause)])
            message = f"{et} {names}: not dispatched. The steps have no effect, since {cause}"
            if "autoTap" in table:
                message += ". correct_data (--correct-data) mends SimBench's automatic ones"
            warn(message)
        if (is_narrowed := is_narrowed & has_steps & (causes == "")).any():
            warn(
                f"{et} {some_of(table.index[is_narrowed])}: its characteristic table lacks steps "
                "at an end of its range, so it moves only among those that the table has"
            )
    needs = {
        "taps": "a transformer with tap_min, tap_max and an effective tap changer",
        "shunts": "a shunt with max_step",
        "dclines": "a dcline with max_p_mw",
    }
    for kind in kinds:
        if not len(chosen.of_kinds((kind,)).et):
            warn(f"the control {kind!r} moves nothing: the net lacks {needs[kind]} in service")


def _check(net: Net, chosen: Adjustable, kinds: tuple[str, ...], faults: Faults) -> None:
    for et in (et for et in KIND_OF if KIND_OF[et] in kinds):
        for column in ("tap_min", "tap_max", "max_step", "min_p_mw", "max_p_mw"):
            check_numeric(net[et], et, column, faults)
    for et, element, stored, (low, high) in zip(*chosen, strict=True):
        if not np.isfinite(stored):
            faults.add(et, element, COLUMN_OF[et], "it is empty", "Give today's setting")
        if np.isinf(high - low) or (et in STEPPED and high - low > MOST_STEPS):
            problem = f"its range, {low:g} to {high:g}, is too wide"
            remedy = f"Give finite limits, and at most {MOST_STEPS} steps"
            faults.add(et, element, None, problem, remedy)
    if "dclines" in kinds:
        for name in ("poly_cost", "pwl_cost"):
            rows = net[name].index[net[name]["et"] == "dcline"]
            problem = "a cost on a dcline that is dispatched is not modelled"
            faults.add_rows(name, rows, "et", problem, "Drop the row, or the control 'dclines'")


def _dclines(net: Net, grid: Grid, chosen: Adjustable) -> tuple[Ints, Floats]:
    if not len(chosen.et):
        return np.zeros((0, 2), dtype=np.int64), np.zeros((0, 2))
    table = net.dcline.loc[chosen.element]
    buses = [net.bus.index.get_indexer(table[end]) for end in ("to_bus", "from_bus")]
    kept = 1 - numbers(table, "loss_percent") / 100
    is_forward = chosen.stored >= 0
    share = np.column_stack([np.where(is_forward, kept, 1.0), -np.where(is_forward, 1.0, kept)])
    faults, problem = Faults(), "at zero, a link with a fixed loss has no direction"
    rows = table.index[(chosen.stored == 0) & (numbers(table, "loss_mw") != 0)]
    faults.add_rows("dcline", rows, "p_mw", problem, "Give a small power, such as 1 or -1")
    faults.raise_any()
    return grid.bus_node[np.transpose(buses)], share


NO_CONTROLS = Controls(
    Adjustable(np.zeros(0, dtype="U7"), np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros((0, 2))),
    port=np.zeros(0, dtype=np.int64),
    owner=np.zeros(0, dtype=np.int64),
    change=np.zeros((0, 1, 2), dtype=np.complex128),
    dcline_node=np.zeros((0, 2), dtype=np.int64),
    dcline_share=np.zeros((0, 2)),
)
