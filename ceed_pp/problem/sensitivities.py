"""How a state changes with its set points, from a batch of load flows that nudge each in turn."""

from collections.abc import Callable

import numpy as np

from ceed_pp.common.arrays import Floats, rows_of
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import SearchSpace

NUDGE = 1e-5  # of a set point's range


def set_points_of(problem: DispatchProblem, space: SearchSpace) -> SearchSpace:
    """Without the outputs that a load flow finds."""
    return rows_of(space, ~np.isin(space.column, problem.reference_units))


def slopes_per_range(
    evaluator: Evaluator,
    set_points: SearchSpace,
    state: Floats,
    measure: Callable[[Floats], Floats],
) -> Floats:
    """Shape (set points, quantities). `measure` solves rows of states for these quantities.

    A tap or shunt moves by a whole step. A slope is zero where a flow diverges.
    """
    layout, (column, low, span) = evaluator.problem.layout, set_points
    place = column - layout.control
    is_stepped = (place >= 0) & (place < evaluator.problem.system.controls.stepped)
    nudge = np.where(is_stepped, np.where(state[column] < low + span, 1.0, -1.0), NUDGE * span)
    parts, first = [], 0
    for rows in evaluator.block_sizes(len(column) + 1):  # the last row is the state itself
        states = np.tile(state, (rows, 1))
        nudged = np.arange(first, min(first + rows, len(column)))
        states[nudged - first, column[nudged]] += nudge[nudged]
        parts.append(measure(states))
        first += rows
    values = np.concatenate(parts)
    return np.nan_to_num(values[:-1] - values[-1]) * (span / nudge)[:, None]
