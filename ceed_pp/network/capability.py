"""Reactive capability curves: limits on a unit's Q that depend on its P."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.common.kernels import kernel, subkernel
from ceed_pp.errors import Faults
from ceed_pp.network.columns import CURVE_FLAG, CURVE_ID, CURVE_POINTS, CURVE_TABLE, CURVE_TABLE_ID
from ceed_pp.network.tables import numbers
from ceed_pp.network.unit_table import UnitTable

LINE_END_MW = 1e5  # beyond any unit's output
ANY_Q_MVAR = (-1e4, 1e4)


class Capability(NamedTuple):
    """The curves of the units that have one. They are straight between points, and flat beyond."""

    unit: Ints  # (curves,)
    start: Ints  # (curves + 1,), into `points`
    points: Floats  # (points, 3): rising P in MW, least Q and most Q in Mvar

    def points_of(self, curve: int) -> Floats:
        return self.points[self.start[curve] : self.start[curve + 1]]

    def with_curves(self, curves: Mapping[int, Floats]) -> "Capability":
        """These units get these points, in place of any that they have."""
        present = {unit: self.points_of(curve) for curve, unit in enumerate(self.unit.tolist())}
        return _joined(dict(sorted({**present, **curves}.items())))

    def without(self, is_gone: Flags) -> "Capability":
        """The curves of these units then allow any Q that their other limits do."""
        points = self.points.copy()
        points[np.repeat(is_gone[self.unit], np.diff(self.start)), 1:] = ANY_Q_MVAR
        return self._replace(points=points)


def read_capability(unit_table: UnitTable, faults: Faults) -> Capability:
    units = np.flatnonzero(unit_table.column(CURVE_FLAG, 0.0))
    table = unit_table.net.get(CURVE_TABLE)
    curves = {}
    if len(units):
        table = pd.DataFrame() if table is None else table
        point_id, curve_id = numbers(table, CURVE_TABLE_ID), unit_table.column(CURVE_ID)
        values = np.column_stack([numbers(table, column) for column in CURVE_POINTS])
        for unit in units:
            rows = np.flatnonzero(point_id == curve_id[unit])
            rows = rows[np.argsort(values[rows, 0], kind="stable")]
            if not len(rows):
                problem = f"net.{CURVE_TABLE} has no curve {curve_id[unit]:g}"
                remedy = f"Add its points, or set {CURVE_FLAG} to False"
                unit_table.add_fault(faults, unit, CURVE_ID, problem, remedy)
            _check_points(values[rows], table.index[rows], faults)
            curves[int(unit)] = values[rows]
    return _joined(curves)


def _joined(curves: Mapping[int, Floats]) -> Capability:
    parts = [np.zeros((0, 3)), *curves.values()]
    start = np.cumsum([len(points) for points in parts])
    return Capability(np.array(list(curves), dtype=np.int64), start, np.concatenate(parts))


def power_factor_line(p_mw: float, q_mvar: float) -> Floats:
    """The curve of a unit that keeps the power factor of this point. Without P it keeps its Q."""
    first, last = (0.0, q_mvar / p_mw * LINE_END_MW) if p_mw > 0 else (q_mvar, q_mvar)
    return np.array([[0.0, first, first], [LINE_END_MW, last, last]])


def _check_points(points: Floats, rows: pd.Index, faults: Faults) -> None:
    for row, column in np.argwhere(~np.isfinite(points)):
        problem = "the value is missing or infinite"
        faults.add(CURVE_TABLE, rows[row], CURVE_POINTS[column], problem, "Give a number")
    repeated = rows[1:][points[1:, 0] == points[:-1, 0]]
    problem, remedy = "the curve has two points at this output", "Move one of them a little"
    faults.add_rows(CURVE_TABLE, repeated, "p_mw", problem, remedy)


@subkernel
def band_mvar(capability: Capability, curve: int, p_mw: float) -> tuple[float, float]:
    points = capability.points
    left, last = capability.start[curve], capability.start[curve + 1] - 1
    while left < last and points[left + 1, 0] <= p_mw:
        left += 1
    if left == last or p_mw <= points[left, 0]:
        return points[left, 1], points[left, 2]
    share = (p_mw - points[left, 0]) / (points[left + 1, 0] - points[left, 0])
    return (
        points[left, 1] + share * (points[left + 1, 1] - points[left, 1]),
        points[left, 2] + share * (points[left + 1, 2] - points[left, 2]),
    )


def capability_slopes(capability: Capability, curve: int, p_mw: Floats) -> Floats:
    """Shape (outputs, 2): of the least and the most Q, in Mvar per MW."""
    points = capability.points_of(curve)
    slopes = np.diff(points[:, 1:], axis=0) / np.diff(points[:, :1], axis=0)
    return np.pad(slopes, [(1, 1), (0, 0)])[points[:, 0].searchsorted(p_mw)]


@kernel
def read_capability_margins(
    capability: Capability, first_q: int, first_margin: int, states: Floats
) -> None:
    """Writes for each curve Q minus its lower limit, and then Q minus its upper limit.

    `states` has shape (rows, layout.size).
    """
    for row in range(len(states)):
        state = states[row]
        for curve, unit in enumerate(capability.unit):
            low, high = band_mvar(capability, curve, state[unit])
            state[first_margin + 2 * curve] = state[first_q + unit] - low
            state[first_margin + 2 * curve + 1] = state[first_q + unit] - high


@kernel
def move_within_capability(
    capability: Capability, q_range_mvar: Floats, first_set: int, first_q: int, states: Floats
) -> None:
    """Clips the Q of the units from `first_set` on, whose Q is a set point and not a result.

    Shapes: `q_range_mvar` (units, 2), `states` (rows, layout.size).
    """
    for row in range(len(states)):
        state = states[row]
        for curve, unit in enumerate(capability.unit):
            if unit >= first_set:
                low, high = band_mvar(capability, curve, state[unit])
                q_mvar = min(max(state[first_q + unit], low), high)
                state[first_q + unit] = min(
                    max(q_mvar, q_range_mvar[unit, 0]), q_range_mvar[unit, 1]
                )
