"""Random dispatches that are balanced and have a load flow."""

from collections.abc import Iterator

import numpy as np

from ceed_pp.arrays import Floats, rows_of
from ceed_pp.search.judge import Judge
from ceed_pp.search.links import space_of

MOST_RETREATS = 4


def sample_states(
    judge: Judge, count: int, centre: Floats, rng: np.random.Generator
) -> Iterator[Floats]:
    """Blocks of solved states, with each P drawn evenly within its limits and then balanced.

    A large net cannot carry most such draws, so these move towards the state `centre` until it can.
    """
    whole = space_of(judge.task)
    space = rows_of(whole, whole.column < judge.task.layout.q)
    safe = space.position_of(centre)
    for rows in judge.block_sizes(count):
        positions = rng.random((rows, len(space.column)))
        for _ in range(MOST_RETREATS):
            population = judge.new_population(len(positions))
            judge.repair(space, positions, rng.random(len(positions)), population)
            has_flow = np.isfinite(population.violation)
            yield population.states[has_flow]
            if not len(positions := (positions[~has_flow] + safe) / 2):
                break
