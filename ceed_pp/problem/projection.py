"""Kernels that move a candidate into the limits of a linear model of the load flow.

They find the shortest step by Hildreth's method: one row after the other is met exactly, and each
keeps its multiplier, so that it can let go again. A row that is met costs one comparison, and any
other one pass over a row of the coupling matrix. Single precision is enough for a model.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.common.kernels import kernel, subkernel
from ceed_pp.problem.repair import Fleet, SearchSpace, allowed_mw

Singles = NDArray[np.float32]

LOW, HIGH, STEP, MULTIPLIER = range(4)  # the rows of `LinearModel.work`
# A step aims inside a limit, by a share of the quantity's size, and more after a larger excess.
LEAST_MARGIN, MOST_MARGIN, MARGIN_PER_EXCESS = 1e-4, 0.02, 0.03
TOLERANCE = 0.02  # of the largest excess
DESCENT_LENGTH, DESCENT_SWEEPS = 4.0, 100


class LinearModel(NamedTuple):
    """Its rows are the set points, and then the limited quantities that are nearest to a limit.

    Each row is scaled so that the shortest step which changes it by 1 has the length 1.
    """

    column: Ints  # (rows,): in a state
    low: Floats  # (rows,): in the state's units
    high: Floats
    scale: Floats  # (rows,): from the state's units
    size: Floats  # (rows,): the quantity's usual range, scaled
    slopes: Singles  # (set points, limited quantities)
    coupling: Singles  # (rows, rows): what the shortest step for one row does to all
    # (2, rows): a step down the objective that keeps the limits, and its multipliers.
    descent: Singles
    work: Singles  # (4, rows)
    reach: Floats  # (1,): the most that a step may change any row, as a multiple of its size


@subkernel
def _set_room(model: LinearModel, state: Floats, first: int, last: int) -> None:
    for row in range(first, last):
        value = state[model.column[row]]
        model.work[LOW, row] = (model.low[row] - value) * model.scale[row]
        model.work[HIGH, row] = (model.high[row] - value) * model.scale[row]


@subkernel
def _sweep(model: LinearModel, sweeps: int, tolerance: float) -> None:
    low, high, step = model.work[LOW], model.work[HIGH], model.work[STEP]
    multiplier = model.work[MULTIPLIER]
    for _ in range(sweeps):
        has_moved = False
        for row in range(len(low) - 1, -1, -1):  # the set points' own ranges have the last word
            change = min(max(step[row] - multiplier[row], low[row]), high[row]) - step[row]
            if abs(change) > tolerance:
                multiplier[row] += change
                coupling = model.coupling[row]
                for other in range(len(step)):
                    step[other] += change * coupling[other]
                has_moved = True
        if not has_moved:
            return


@subkernel
def _take_step(
    fleet: Fleet, model: LinearModel, descent: float, sweeps: int, state: Floats
) -> None:
    """If a limit is breached, add a share of the descent, and move the state into the room."""
    work, set_points = model.work, len(model.slopes)
    low, high = work[LOW], work[HIGH]
    excess = 0.0
    for row in range(set_points, len(low)):
        excess = max(excess, max(low[row], -high[row]))
    if excess > 0.0:
        for row in range(len(low)):
            work[STEP, row] = descent * model.descent[0, row]
            work[MULTIPLIER, row] = descent * model.descent[1, row]
        for row in range(set_points, len(low)):
            margin = LEAST_MARGIN * model.size[row] + MARGIN_PER_EXCESS * excess
            margin = min(margin, MOST_MARGIN * model.size[row], 0.25 * (high[row] - low[row]))
            low[row] += margin
            high[row] -= margin
        _sweep(model, sweeps, TOLERANCE * excess)
        share = 1.0
        if model.reach[0] < np.inf:
            for row in range(len(low)):
                share = min(share, model.reach[0] * model.size[row] / abs(work[STEP, row]))
        for row in range(set_points):
            moved = state[model.column[row]] + share * work[STEP, row] / model.scale[row]
            state[model.column[row]] = min(max(moved, model.low[row]), model.high[row])
    for unit in range(len(fleet.sign)):
        state[unit] = allowed_mw(fleet, unit, state[unit], 0.0)


@kernel
def place_and_project(
    fleet: Fleet,
    set_points: SearchSpace,
    axes: Ints,
    model: LinearModel,
    best: Floats,
    positions: Floats,
    descents: Floats,
    trust: float,
    sweeps: int,
    states: Floats,
) -> None:
    """Writes positions to states. One that is predicted to breach a limit is repaired.

    It is first drawn towards `best`, until no quantity changes by more than `trust` times its size.

    Shapes: `axes` (set points,) into a position, `best` (layout.size,), `positions` (rows,
    dimension), `descents` (rows,), `states` (rows, layout.size).
    """
    count = len(axes)
    low, high, change = model.work[LOW, count:], model.work[HIGH, count:], model.work[STEP, count:]
    for row in range(len(positions)):
        state = states[row]
        for limit in range(len(change)):
            change[limit] = 0.0
        for set_point, column in enumerate(set_points.column):
            fraction = min(max(positions[row, axes[set_point]], 0.0), 1.0)
            state[column] = set_points.low[set_point] + set_points.span[set_point] * fraction
            move = np.float32((state[column] - best[column]) * model.scale[set_point])
            if move != 0:
                slopes = model.slopes[set_point]
                for limit in range(len(change)):
                    change[limit] += move * slopes[limit]
        _set_room(model, best, count, len(model.column))
        is_within, largest = True, trust
        for limit in range(len(change)):
            is_within &= low[limit] <= change[limit] <= high[limit]
            largest = max(largest, abs(change[limit]) / model.size[count + limit])
        share = 1.0 if is_within else trust / largest
        if share < 1.0:
            for column in set_points.column:
                state[column] = best[column] + share * (state[column] - best[column])
        _set_room(model, state, 0, count)
        for limit in range(len(change)):
            low[limit] -= share * change[limit]
            high[limit] -= share * change[limit]
        _take_step(fleet, model, descents[row], sweeps, state)


@kernel
def project(fleet: Fleet, model: LinearModel, rows: Ints, sweeps: int, states: Floats) -> None:
    """Repairs solved states from their true values.

    Shapes: `rows` (listed rows,), `states` (batch rows, layout.size).
    """
    for row in rows:
        _set_room(model, states[row], 0, len(model.column))
        _take_step(fleet, model, 0.0, sweeps, states[row])


@kernel
def update_descent(model: LinearModel, best: Floats) -> None:
    """Bends `model.descent` so that it keeps the limits from `best`, of shape (layout.size,)."""
    work = model.work
    _set_room(model, best, 0, len(model.column))
    for row in range(len(model.column)):
        work[LOW, row], work[HIGH, row] = min(work[LOW, row], 0), max(work[HIGH, row], 0)
        work[STEP, row], work[MULTIPLIER, row] = model.descent[0, row], model.descent[1, row]
    _sweep(model, DESCENT_SWEEPS, 1e-4 * DESCENT_LENGTH)
    for row in range(len(model.column)):
        model.descent[0, row], model.descent[1, row] = work[STEP, row], work[MULTIPLIER, row]


@kernel
def choose_rows(objective: Floats, violation: Floats, to_beat: float, most: int, rows: Ints) -> int:
    """Moves to the front of `rows` those most worth a repair, and returns their number.

    They are infeasible, and gain most against `to_beat` for their violation.

    Shapes: `objective` and `violation` (batch rows,), `rows` (listed rows,).
    """
    count = 0
    for row in rows:
        if 0.0 < violation[row] < np.inf and objective[row] < to_beat:
            rows[count] = row
            count += 1
    for place in range(min(most, count)):
        for other in range(place + 1, count):
            rival, leader = rows[other], rows[place]
            gain = 1.0
            if to_beat < np.inf:
                gain = (to_beat - objective[rival]) / (to_beat - objective[leader])
            if violation[rival] < gain * violation[leader]:
                rows[place], rows[other] = rival, leader
    return min(most, count)
