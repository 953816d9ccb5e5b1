"""How a state changes with its set points, from a batch of load flows that nudge each in turn."""

from collections.abc import Iterator

import numpy as np

from ceed_pp.common.arrays import Floats, rows_of
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import SearchSpace

NUDGE = 1e-5  # of a set point's range


def set_points_of(problem: DispatchProblem, space: SearchSpace) -> SearchSpace:
    """Without the outputs that a load flow finds."""
    return rows_of(space, ~np.isin(space.column, problem.reference_units))


def nudges(problem: DispatchProblem, set_points: SearchSpace, state: Floats) -> Floats:
    """How far each set point is moved. A tap or shunt moves by a whole step."""
    column, low, span = set_points
    place = column - problem.layout.control
    is_stepped = (place >= 0) & (place < problem.system.controls.stepped)
    return np.where(is_stepped, np.where(state[column] < low + span, 1.0, -1.0), NUDGE * span)


def nudged_states(evaluator: Evaluator, set_points: SearchSpace, state: Floats) -> Iterator[Floats]:
    """Blocks of states, each with one set point moved. The last row is the state itself."""
    column, nudge, first = set_points.column, nudges(evaluator.problem, set_points, state), 0
    for rows in evaluator.block_sizes(len(column) + 1):
        states = np.tile(state, (rows, 1))
        nudged = np.arange(first, min(first + rows, len(column)))
        states[nudged - first, column[nudged]] += nudge[nudged]
        yield states
        first += rows


def slopes_of(values: Floats, nudge: Floats) -> Floats:
    """From values of shape (..., set points + 1, quantities). Zero where a flow diverged."""
    return np.nan_to_num(values[..., :-1, :] - values[..., -1:, :]) / nudge[:, None]
