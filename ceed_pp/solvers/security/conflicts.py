"""What stands against an outage that was given up, by the slopes at the point that was reached.

A linear program moves the set points as near to the outage's limits as the others allow. If it
falls short, its multipliers name the limit in the way, and the outages whose cuts hold it back.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ceed_pp.common.arrays import Floats, Ints, joined, rows_of, sum_by
from ceed_pp.problem.rules.outages import BY_SLOPES, UNPROVEN, Obstacle
from ceed_pp.problem.sensitivities import slopes_at
from ceed_pp.solvers.highs import LinearProgram
from ceed_pp.solvers.security.cuts import CUT_TOLERANCE_PU
from ceed_pp.solvers.security.preventive import OutageSelection
from ceed_pp.solvers.security.selection import NEGLIGIBLE, Pair

INTACT = -1
WITHIN_REACH_PU = 0.5  # a limit of the intact net that is further away plays no part
STEP_PRICE = 1e-5  # per range of a set point; it makes the solution unique, and the pivots few
MOST_NEW_ROWS, MOST_SOLVES = 30, 15  # of one attempt; by then its steps are too long to trust
SHORT_STEP = 0.1
LEAST_SHARE = 0.01  # of the strongest opponent's multipliers; weaker ones are not named


class _Rows(NamedTuple):
    """Each is `slopes @ step <= room_pu`, for steps in shares of the set points' ranges."""

    slopes: Floats
    room_pu: Floats
    outage: Ints


class _Attempt(NamedTuple):
    """If it ran out of solves, it has neither met the outage's limits nor missed them."""

    is_met: bool
    misses: bool
    row: int  # of the outage's rows, the one most in the way
    opponents: tuple[int, ...]  # the outages whose rows resist, strongest first


class Conflicts:
    """Of one period. `outages` are the dropped ones that it can tell about, the mildest first."""

    def __init__(self, selection: OutageSelection) -> None:
        self._selection = selection
        dropped = [
            outage
            for outage in selection.unsecured()
            if selection.dropped[outage] and outage not in selection.hopeless
        ]
        self._pairs = selection.worst_pairs(dropped)
        self._places: dict[int, list[int]] = {}  # by outage, those of its pairs
        for place, (outage, _) in enumerate(self._pairs):
            self._places.setdefault(outage, []).append(place)
        self.outages = list(self._places)

    def obstacle_alone(self, outage: int) -> Obstacle | None:
        """None if the limits of the intact net leave room for it."""
        found = self._alone.attempt(self._rows_of_outage(outage))
        if not found.misses:
            return None
        return Obstacle(self._limit_of(outage, found), is_hopeless=True, basis=BY_SLOPES)

    def obstacle_among_secured(self, outage: int) -> Obstacle:
        """A rough search takes short steps, which are settled sooner, if they meet opponents."""
        rows, basis = self._rows_of_outage(outage), BY_SLOPES
        found = self._among_secured.attempt(rows, SHORT_STEP if self._selection.is_rough else 1.0)
        if self._selection.is_rough and found.misses:
            if found.opponents:
                basis += f", for steps of up to {100 * SHORT_STEP:g} % of each range"
            else:
                found = self._among_secured.attempt(rows)
        limit, basis = self._limit_of(outage, found), basis if found.misses else UNPROVEN
        return Obstacle(limit, is_hopeless=False, conflicts=found.opponents, basis=basis)

    def has_room_for(self, outage: int) -> bool:
        return self._among_secured.attempt(self._rows_of_outage(outage)).is_met

    def count_as_secured(self, outage: int) -> None:
        self._among_secured.add(self._rows_of_outage(outage))

    def _rows_of_outage(self, outage: int) -> _Rows:
        return rows_of(self._dropped_rows, np.array(self._places[outage]))

    def _limit_of(self, outage: int, found: _Attempt) -> str:
        return self._selection.limit_of(self._pairs[self._places[outage][found.row]])

    @cached_property
    def _alone(self) -> "_StepProgram":
        return _StepProgram(self._position, self._intact)

    @cached_property
    def _among_secured(self) -> "_StepProgram":
        parts = [self._intact]
        if pairs := self._selection.choose_pairs():
            parts.append(self._rows_of(pairs))
        return _StepProgram(self._position, joined(*parts))

    @cached_property
    def _dropped_rows(self) -> _Rows:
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
        planes = self._selection.planes_of(pairs)
        columns = np.unique(planes.slopes.indices).astype(np.int64)
        slopes = planes.slopes[:, columns] @ self._slopes_of(columns)
        return _Rows(slopes, -planes.excess_at(self._selection.point.state), np.array(pairs)[:, 0])

    def _slopes_of(self, columns: Ints) -> Floats:
        """Of entries of the intact state."""
        selection, set_points = self._selection, self._selection.set_points
        distinct, place = np.unique(columns, return_inverse=True)
        evaluator = selection.scenarios.intact_evaluator
        slopes = slopes_at(evaluator, selection.point, distinct, set_points.column)
        return slopes[place] * set_points.span


class _StepProgram:
    """Its rows are dense and few matter to one outage, so each enters once a step breaches it."""

    def __init__(self, position: Floats, rows: _Rows) -> None:
        """The variables are the steps up, the steps down, and the largest excess that is left."""
        self._high = np.concatenate([1 - position, position, [np.inf]])
        self._price = np.append(np.full(2 * len(position), STEP_PRICE), 1.0)
        self._rows = rows._replace(room_pu=rows.room_pu.clip(min=0))

    def add(self, rows: _Rows) -> None:
        self._rows = joined(self._rows, rows)

    def attempt(self, of_outage: _Rows, longest: float = 1.0) -> _Attempt:
        high = np.append(self._high[:-1].clip(max=longest), np.inf)
        program, rows = LinearProgram(np.zeros(len(high)), high, self._price), self._rows
        _append(program, of_outage, is_elastic=True)
        entered, count = np.zeros(0, dtype=np.int64), len(of_outage.outage)
        found = _Attempt(is_met=False, misses=False, row=0, opponents=())
        for _ in range(MOST_SOLVES):
            if not (solved := program.solve()):
                break
            found = _Attempt(
                is_met=False,
                misses=solved.x[-1] > CUT_TOLERANCE_PU,
                row=int(solved.multipliers[:count].argmax()),
                opponents=_strongest(rows.outage[entered], solved.multipliers[count:]),
            )
            if found.misses:
                break
            up, down = np.split(solved.x[:-1], 2)
            excess_pu = rows.slopes @ (up - down) - rows.room_pu
            excess_pu[entered] = 0.0
            worst = np.argsort(-excess_pu)[:MOST_NEW_ROWS]
            if not len(worst := worst[excess_pu[worst] > CUT_TOLERANCE_PU]):
                return found._replace(is_met=True)
            entered = np.append(entered, worst)
            _append(program, rows_of(rows, worst), is_elastic=False)
        return found


def _append(program: LinearProgram, rows: _Rows, is_elastic: bool) -> None:
    sizes, count = np.abs(rows.slopes), len(rows.outage)
    slopes = np.where(sizes > NEGLIGIBLE * sizes.max(1, keepdims=True, initial=0), rows.slopes, 0.0)
    of_excess = np.full((count, 1), -1.0 if is_elastic else 0.0)
    matrix = sparse.csr_array(np.hstack([slopes, -slopes, of_excess]))
    program.add_rows(matrix, np.full(count, -np.inf), rows.room_pu)


def _strongest(outages: Ints, multipliers: Floats) -> tuple[int, ...]:
    force = sum_by(outages[outages != INTACT], multipliers[outages != INTACT], 1)
    order = np.argsort(-force, kind="stable")
    return tuple(order[force[order] > LEAST_SHARE * force.max()].tolist())
