"""The gravitational particle swarm optimisation algorithm."""

from dataclasses import dataclass

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.common.kernels import kernel
from ceed_pp.solvers.swarm.interface import Problem
from ceed_pp.solvers.swarm.population import Gravitating, Memory, linear


@dataclass(frozen=True, kw_only=True)
class GPSOA(Gravitating):
    """The gravitational particle swarm: each velocity is a random blend of PSO's and GSA's.

    Args:
        agents: the size of the population.
        iterations: how many populations are scored.
        gravity: the strength of gravity at the start, G0.
        gravity_decay: how fast it fades: G is G0 exp(-gravity_decay t / T).
        c1: the pull of an agent's own best position (cognitive).
        c2: the pull of the swarm's best position (social).
        c3: the weight of the PSO velocity.
        c4: the weight of the GSA velocity.
        first_inertia: the weight of the last velocity at the start.
        last_inertia: the same at the end.

    Raises:
        InputError: if a setting is negative or not a number.
    """

    c1: float = 2.0
    c2: float = 2.0
    c3: float = 0.9
    c4: float = 0.5
    first_inertia: float = 0.9
    last_inertia: float = 0.4

    def search(self, problem: Problem, rng: np.random.Generator) -> None:
        scores = problem.evaluate(problem.sample(self.agents))
        memory = Memory.of(scores)
        velocity = np.zeros_like(scores.positions)
        factors = np.array([self.c1, self.c2, self.c3, self.c4], dtype=np.float64)
        for progress in self._progress():
            inertia = linear(self.first_inertia, self.last_inertia, progress)
            acceleration = self._acceleration(scores, progress, rng)
            draws = rng.random((*velocity.shape, 4))
            bests = memory.positions, problem.best_position
            _move(factors, inertia, draws, *bests, acceleration, velocity, scores.positions)
            scores = problem.evaluate(scores.positions)
            memory.update(scores)


@kernel
def _move(
    factors: Floats,
    inertia: float,
    draws: Floats,
    personal_best: Floats,
    swarm_best: Floats,
    acceleration: Floats,
    velocity: Floats,
    positions: Floats,
) -> None:
    """Updates `velocity` and `positions`.

    Shapes: `factors` (4,) for c1 to c4, `draws` (agents, dimension, 4), `swarm_best` (dimension,),
    and all others (agents, dimension).
    """
    c1, c2, c3, c4 = factors[0], factors[1], factors[2], factors[3]
    for agent in range(positions.shape[0]):
        for axis in range(positions.shape[1]):
            here, speed, draw = positions[agent, axis], velocity[agent, axis], draws[agent, axis]
            by_swarm = (
                inertia * speed
                + c1 * draw[0] * (personal_best[agent, axis] - here)
                + c2 * draw[1] * (swarm_best[axis] - here)
            )
            by_gravity = draw[2] * speed + acceleration[agent, axis]
            speed = c3 * draw[3] * by_swarm + c4 * (1.0 - draw[3]) * by_gravity
            velocity[agent, axis] = speed
            positions[agent, axis] = here + speed
