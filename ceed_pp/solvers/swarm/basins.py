"""The best candidates of a search that lie far apart, as starts for further local solves."""

from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.common.kernels import kernel
from ceed_pp.problem.evaluator import Population
from ceed_pp.problem.scoring import outranks, ranking

MOST_BASINS = 4
RADIUS = 0.2  # the root mean square of the differences in position


class Basins(NamedTuple):
    positions: Floats
    states: Floats
    objective: Floats
    violation: Floats

    @classmethod
    def of(cls, dimension: int, state_size: int) -> "Basins":
        return cls(
            positions=np.full((MOST_BASINS, dimension), np.inf),
            states=np.full((MOST_BASINS, state_size), np.inf),
            objective=np.full(MOST_BASINS, np.inf),
            violation=np.full(MOST_BASINS, np.inf),
        )

    def keep(self, positions: Floats, population: Population) -> None:
        _keep(positions, population.states, population.objective, population.violation, *self)

    def ranked(self) -> Floats:
        order = ranking(self)
        return self.states[order[np.isfinite(self.violation[order])]]


@kernel
def _keep(
    positions: Floats,
    states: Floats,
    objective: Floats,
    violation: Floats,
    kept_positions: Floats,
    kept_states: Floats,
    kept_objective: Floats,
    kept_violation: Floats,
) -> None:
    """A row competes with the first basin that it lies in, or else with the worst.

    Shapes: positions (rows, dimension), states (rows, layout.size) and the others (rows,), with a
    row for each basin in those that are kept.
    """
    for row in range(len(positions)):
        rival = 0
        for basin in range(len(kept_positions)):
            if outranks(
                kept_violation[rival],
                kept_objective[rival],
                kept_violation[basin],
                kept_objective[basin],
            ):
                rival = basin
        if not outranks(
            violation[row], objective[row], kept_violation[rival], kept_objective[rival]
        ):
            continue
        for basin in range(len(kept_positions)):
            squared = 0.0
            for axis in range(positions.shape[1]):
                squared += (positions[row, axis] - kept_positions[basin, axis]) ** 2
            if squared <= RADIUS**2 * positions.shape[1]:
                rival = basin
                break
        if outranks(violation[row], objective[row], kept_violation[rival], kept_objective[rival]):
            kept_violation[rival], kept_objective[rival] = violation[row], objective[row]
            for axis in range(positions.shape[1]):
                kept_positions[rival, axis] = positions[row, axis]
            for column in range(states.shape[1]):
                kept_states[rival, column] = states[row, column]
