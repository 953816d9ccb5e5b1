"""What stands against an outage that was given up, by the slopes at the point that was reached.

A linear program moves the set points as near to the outage's limits as the others allow. If it
falls short, its multipliers name the limit in the way, and the outages whose cuts hold it back.
"""

from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ceed_pp.common.arrays import Floats, Ints, rows_of, sum_by
from ceed_pp.problem.rules.outages import Obstacle
from ceed_pp.problem.sensitivities import slopes_at
from ceed_pp.solvers.highs import LinearProgram
from ceed_pp.solvers.security.cuts import CUT_TOLERANCE_PU, Planes
from ceed_pp.solvers.security.preventive import OutageSelection
from ceed_pp.solvers.security.selection import Pair

INTACT = -1
WITHIN_REACH_PU = 0.5  # a limit of the intact net that is further away plays no part
STEP_PRICE = 1e-5  # per range of a set point; it makes the solution unique, and the pivots few
MOST_NEW_ROWS = 30
LEAST_SHARE = 0.01  # of the strongest opponent's multipliers; weaker ones are not named


class _Rows(NamedTuple):
    """Each is `slopes @ step <= room_pu`, for steps in shares of the set points' ranges."""

    slopes: Floats
    room_pu: Floats
    outage: Ints


class Conflicts:
    """Of one period. `outages` are the dropped ones that it can tell about, the mildest first."""

    def __init__(self, selection: OutageSelection) -> None:
        self._selection = selection
        dropped = [outage for outage in selection.unsecured() if selection.dropped[outage]]
        self._pairs = selection.worst_pairs(
            [own for own in dropped if own not in selection.hopeless]
        )
        self._places = {
            outage: list(places)
            for outage, places in groupby(range(len(self._pairs)), lambda at: self._pairs[at][0])
        }
        self.outages = list(self._places)

    def obstacle_alone(self, outage: int) -> Obstacle | None:
        """None if the limits of the intact net leave room for it."""
        found = self._obstacle(self._alone, outage)
        return found and found._replace(is_hopeless=True)

    def obstacle_among_secured(self, outage: int) -> Obstacle | None:
        return self._obstacle(self._among_secured, outage)

    def count_as_secured(self, outage: int) -> None:
        self._among_secured.add(rows_of(self._trials, np.array(self._places[outage])))

    def worst_limit(self, outage: int) -> str:
        return self._selection.limit_of(self._pairs[self._places[outage][0]])

    def _obstacle(self, program: "_StepProgram", outage: int) -> Obstacle | None:
        places = self._places[outage]
        if not (missed := program.miss(rows_of(self._trials, np.array(places)))):
            return None
        limit, opponents = missed
        return Obstacle(
            self._selection.limit_of(self._pairs[places[limit]]), False, opponents, True
        )

    @cached_property
    def _alone(self) -> "_StepProgram":
        return _StepProgram(self._position, self._intact)

    @cached_property
    def _among_secured(self) -> "_StepProgram":
        parts = [self._intact]
        if pairs := self._selection.choose_pairs():
            parts.append(self._rows_of(pairs))
        return _StepProgram(self._position, _Rows(*map(np.concatenate, zip(*parts, strict=True))))

    @cached_property
    def _trials(self) -> _Rows:
        return self._rows_of(self._pairs)

    @cached_property
    def _position(self) -> Floats:
        return self._selection.set_points.position_of(self._selection.point.state).clip(0, 1)

    @cached_property
    def _intact(self) -> _Rows:
        limits, state = self._selection.problem.limits, self._selection.point.state
        bounds, room_pu = limits.bounds, -limits.excess(state) * limits.bounds.weight
        is_result = ~np.isin(bounds.column, self._selection.set_points.column)
        near = np.flatnonzero(limits.is_enforced & is_result & (room_pu < WITHIN_REACH_PU))
        slopes = self._slopes_of(bounds.column[near]) * bounds.excess_per_value[near, None]
        return _Rows(slopes, room_pu[near], np.full(len(near), INTACT))

    def _rows_of(self, pairs: list[Pair]) -> _Rows:
        planes: Planes = self._selection.planes_of(pairs)
        columns = np.unique(planes.slopes.indices).astype(np.int64)
        slopes = planes.slopes[:, columns] @ self._slopes_of(columns)
        return _Rows(slopes, -planes.excess_at(self._selection.point.state), np.array(pairs)[:, 0])

    def _slopes_of(self, columns: Ints) -> Floats:
        """Of entries of the intact state."""
        selection, (column, _, span) = self._selection, self._selection.set_points
        distinct, place = np.unique(columns, return_inverse=True)
        evaluator = selection.scenarios.intact_evaluator
        return (slopes_at(evaluator, selection.point, distinct, column) * span)[place]


class _StepProgram:
    """Its rows are dense and few of them matter, so each enters only once a step breaches it."""

    def __init__(self, position: Floats, rows: _Rows) -> None:
        """The variables are the steps up, the steps down, and the largest excess that is left."""
        high = np.concatenate([1 - position, position, [np.inf]])
        price = np.append(np.full(2 * len(position), STEP_PRICE), 1.0)
        self._program = LinearProgram(np.zeros(len(high)), high, price)
        self._waiting = rows._replace(room_pu=rows.room_pu.clip(min=0))
        self._has_entered = np.zeros(len(rows.outage), dtype=bool)
        self._outage = np.zeros(0, dtype=np.int64)

    def add(self, rows: _Rows) -> None:
        self._append(rows, is_elastic=False)
        self._outage = np.append(self._outage, rows.outage)

    def miss(self, rows: _Rows) -> tuple[int, tuple[int, ...]] | None:
        """(the row in the way, the opposing outages, strongest first), unless all are met."""
        count = len(rows.outage)
        while True:
            self._append(rows, is_elastic=True)
            found = self._program.solve()
            self._program.remove_last_rows(count)
            if found is None:
                return 0, ()
            x, multipliers = found
            if x[-1] > CUT_TOLERANCE_PU:
                return int(multipliers[-count:].argmax()), self._opponents(multipliers[:-count])
            excess_pu = (
                self._waiting.slopes @ np.subtract(*np.split(x[:-1], 2)) - self._waiting.room_pu
            )
            excess_pu[self._has_entered] = 0.0
            worst = np.argsort(-excess_pu)[:MOST_NEW_ROWS]
            if not len(worst := worst[excess_pu[worst] > CUT_TOLERANCE_PU]):
                return None
            self._has_entered[worst] = True
            self.add(rows_of(self._waiting, worst))

    def _append(self, rows: _Rows, is_elastic: bool) -> None:
        slopes, count = (
            np.where(np.abs(rows.slopes) > STEP_PRICE, rows.slopes, 0.0),
            len(rows.outage),
        )
        matrix = sparse.csr_array(
            np.hstack([slopes, -slopes, np.full((count, 1), -1.0 * is_elastic)])
        )
        self._program.add_rows(matrix, np.full(count, -np.inf), rows.room_pu)

    def _opponents(self, multipliers: Floats) -> tuple[int, ...]:
        is_cut = self._outage != INTACT
        force = sum_by(self._outage[is_cut], multipliers[is_cut], 1)
        order = np.argsort(-force, kind="stable")
        return tuple(order[force[order] > max(LEAST_SHARE * force.max(), 1e-9)].tolist())
