"""Starts for further local solves, each of which may lie in another basin."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Answer, PointEvaluator
from ceed_pp.problem.repair import space_of
from ceed_pp.solvers.local.decoupling import decoupled
from ceed_pp.solvers.relaxations.underestimate import NoBoundError, without_relaxation

RELAXATION_TIME_LIMIT_S = 60.0  # far beyond what it takes, so that results do not depend on it
RANDOM_BATCH = 32


def other_starts(
    evaluator: PointEvaluator,
    best: OperatingPoint,
    optimum: Answer | None,
    basins: Floats,
    rng: np.random.Generator,
) -> tuple[float, Iterator[OperatingPoint]]:
    """A lower bound, and the starts: the relaxation's solution, the swarm's basins, random ones."""
    from ceed_pp.solvers.relaxations.ac import AcRelaxation  # easy nets do without the import

    starts = _evaluated_starts(evaluator, best, basins[1:], rng)
    (problem,), of_rules = decoupled(
        evaluator.horizon, optimum, without_relaxation(evaluator.problem)
    )
    try:
        relaxed = AcRelaxation(problem, best).cone(RELAXATION_TIME_LIMIT_S)
    except NoBoundError:
        return -np.inf, starts
    bound = relaxed.bound + of_rules / evaluator.horizon.duration_h[0]
    return bound, chain([relaxed.point], starts)


def _evaluated_starts(
    evaluator: Evaluator, best: OperatingPoint, basins: Floats, rng: np.random.Generator
) -> Iterator[OperatingPoint]:
    """Those that lie farthest from the best and from each other come first."""
    space = space_of(evaluator.problem)
    population = evaluator.new_population(RANDOM_BATCH)
    positions = rng.random((RANDOM_BATCH, len(space.column)))
    positions[: len(basins)] = space.position_of(basins)
    evaluator.repair(space, positions, rng.random(RANDOM_BATCH), population)
    solved = evaluator.evaluate(population.states)
    positions = space.position_of(solved.states)
    distance = np.linalg.norm(positions - space.position_of(best.state), axis=1)
    distance[np.isinf(solved.violation)] = 0.0
    while distance.max() > 0:
        row = int(distance.argmax())
        yield solved.candidate(row)
        distance = np.fmin(distance, np.linalg.norm(positions - positions[row], axis=1))
