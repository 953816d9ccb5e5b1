"""The gravitational particle swarm optimisation algorithm."""

from dataclasses import dataclass

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.kernels import kernel
from ceed_pp.search.gravity import Gravitating
from ceed_pp.search.problem import Problem
from ceed_pp.search.swarm import Memory


@dataclass(frozen=True, kw_only=True)
class GPSOA(Gravitating):
    """Each agent's velocity is a random blend of a PSO velocity and a GSA velocity.

    Args:
        c1, c2: the pull of an agent's own best position, and of the swarm's.
        c3, c4: the weights of the PSO part and of the GSA part.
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
            inertia = self.first_inertia + (self.last_inertia - self.first_inertia) * progress
            pulls = (
                memory.positions,
                problem.best_position,
                self._acceleration(scores, progress, rng),
            )
            draws = rng.random((*velocity.shape, 4))
            _move(factors, inertia, draws, *pulls, velocity, scores.positions)
            scores = problem.evaluate(scores.positions)
            memory.update(scores)


@kernel
def _move(
    factors: Floats,
    inertia: float,
    draws: Floats,
    own_best: Floats,
    swarm_best: Floats,
    acceleration: Floats,
    velocity: Floats,
    positions: Floats,
) -> None:
    c1, c2, c3, c4 = factors[0], factors[1], factors[2], factors[3]
    for agent in range(positions.shape[0]):
        for axis in range(positions.shape[1]):
            here, speed, draw = positions[agent, axis], velocity[agent, axis], draws[agent, axis]
            by_swarm = (
                inertia * speed
                + c1 * draw[0] * (own_best[agent, axis] - here)
                + c2 * draw[1] * (swarm_best[axis] - here)
            )
            by_gravity = draw[2] * speed + acceleration[agent, axis]
            speed = c3 * draw[3] * by_swarm + c4 * (1.0 - draw[3]) * by_gravity
            velocity[agent, axis] = speed
            positions[agent, axis] = here + speed
