"""The single-objective optimisers that the paper compares GPSOA with, in their customary forms."""

from dataclasses import dataclass

import numpy as np

from ceed_pp.common.arrays import Floats, joined, rows_of
from ceed_pp.problem.scoring import ranking
from ceed_pp.solvers.swarm.interface import Problem
from ceed_pp.solvers.swarm.population import (
    Budget,
    Gravitating,
    Memory,
    exponential,
    linear,
    replaced,
)


@dataclass(frozen=True, kw_only=True)
class PSO(Budget):
    """Particle swarm optimisation with falling inertia.

    Args:
        agents: the size of the population.
        iterations: how many populations are scored.
        c1: the pull of an agent's own best position (cognitive).
        c2: the pull of the swarm's best position (social).
        first_inertia: the weight of the last velocity at the start.
        last_inertia: the same at the end.
        max_speed: the largest step, as a share of each range.

    Raises:
        InputError: if a setting is negative or not a number.
    """

    c1: float = 2.0
    c2: float = 2.0
    first_inertia: float = 0.9
    last_inertia: float = 0.4
    max_speed: float = 0.2

    def search(self, problem: Problem, rng: np.random.Generator) -> None:
        scores = problem.evaluate(problem.sample(self.agents))
        memory = Memory.of(scores)
        velocity = np.zeros_like(scores.positions)
        for progress in self._progress():
            cognitive, social = rng.random((2, *velocity.shape))
            velocity *= linear(self.first_inertia, self.last_inertia, progress)
            velocity += self.c1 * cognitive * (memory.positions - scores.positions)
            velocity += self.c2 * social * (problem.best_position - scores.positions)
            velocity = velocity.clip(-self.max_speed, self.max_speed)
            scores = problem.evaluate(scores.positions + velocity)
            memory.update(scores)


@dataclass(frozen=True, kw_only=True)
class GSA(Gravitating):
    """The gravitational search algorithm.

    Args:
        agents: the size of the population.
        iterations: how many populations are scored.
        gravity: the strength of gravity at the start, G0.
        gravity_decay: how fast it fades: G is G0 exp(-gravity_decay t / T).

    Raises:
        InputError: if a setting is negative or not a number.
    """

    def search(self, problem: Problem, rng: np.random.Generator) -> None:
        scores = problem.evaluate(problem.sample(self.agents))
        velocity = np.zeros_like(scores.positions)
        for progress in self._progress():
            velocity *= rng.random(velocity.shape)
            velocity += self._acceleration(scores, progress, rng)
            scores = problem.evaluate(scores.positions + velocity)


@dataclass(frozen=True, kw_only=True)
class PSOGSA(Gravitating):
    """PSO with gravity in place of each agent's memory.

    Args:
        agents: the size of the population.
        iterations: how many populations are scored.
        gravity: the strength of gravity at the start, G0.
        gravity_decay: how fast it fades: G is G0 exp(-gravity_decay t / T).
        c1: the weight of gravity.
        c2: the pull of the swarm's best position.

    Raises:
        InputError: if a setting is negative or not a number.
    """

    c1: float = 0.5
    c2: float = 1.5

    def search(self, problem: Problem, rng: np.random.Generator) -> None:
        scores = problem.evaluate(problem.sample(self.agents))
        velocity = np.zeros_like(scores.positions)
        for progress in self._progress():
            inertia, gravity, social = rng.random((3, *velocity.shape))
            velocity *= inertia
            velocity += self.c1 * gravity * self._acceleration(scores, progress, rng)
            velocity += self.c2 * social * (problem.best_position - scores.positions)
            scores = problem.evaluate(scores.positions + velocity)


@dataclass(frozen=True, kw_only=True)
class OGSA(Gravitating):
    """Opposition-based GSA: at the start, and then now and again, agents meet their opposites.

    The better half of both goes on. Scoring the opposites uses one iteration of the budget.

    Args:
        agents: the size of the population.
        iterations: how many populations are scored.
        gravity: the strength of gravity at the start, G0.
        gravity_decay: how fast it fades: G is G0 exp(-gravity_decay t / T).
        jumping_rate: the chance of that after each move.

    Raises:
        InputError: if a setting is negative or not a number.
    """

    jumping_rate: float = 0.3

    def search(self, problem: Problem, rng: np.random.Generator) -> None:
        scores = problem.evaluate(problem.sample(self.agents))
        velocity = np.zeros_like(scores.positions)
        mirror: Floats | None = np.ones(problem.dimension)
        for progress in self._progress():
            if mirror is not None:
                both = joined(scores, problem.evaluate(mirror - scores.positions))
                kept = ranking(both)[: self.agents]
                scores = rows_of(both, kept)
                mirror = None
                velocity = np.concatenate([velocity, np.zeros_like(velocity)])[kept]
                continue
            velocity *= rng.random(velocity.shape)
            velocity += self._acceleration(scores, progress, rng)
            scores = problem.evaluate(scores.positions + velocity)
            if rng.random() < self.jumping_rate:
                mirror = scores.positions.min(axis=0) + scores.positions.max(axis=0)


@dataclass(frozen=True, kw_only=True)
class GA(Budget):
    """A real-coded genetic algorithm.

    It has binary tournaments, simulated binary crossover, polynomial mutation of one gene per
    child on average, and keeps the best of parents and children.

    Args:
        agents: the size of the population.
        iterations: how many populations are scored.
        crossover_rate: the chance that two parents are crossed.
        crossover_index: the larger, the nearer a child lies to its parents.
        mutation_index: the larger, the smaller a mutation.

    Raises:
        InputError: if a setting is negative or not a number.
    """

    crossover_rate: float = 0.9
    crossover_index: float = 15.0
    mutation_index: float = 20.0

    def search(self, problem: Problem, rng: np.random.Generator) -> None:
        scores = problem.evaluate(problem.sample(self.agents))
        for _ in self._progress():
            scores = rows_of(scores, ranking(scores)[: self.agents])
            winners = rng.integers(self.agents, size=(2, 2, self.agents)).min(axis=0)
            mother, father = scores.positions[winners]
            children = self._mutated(self._crossed(mother, father, rng), rng)
            scores = joined(scores, problem.evaluate(children))

    def _crossed(self, mother: Floats, father: Floats, rng: np.random.Generator) -> Floats:
        draw, side, gene = rng.random((3, *mother.shape))
        exponent = 1 / (self.crossover_index + 1)
        spread = np.where(draw <= 0.5, 2 * draw, 0.5 / (1 - draw)) ** exponent
        child = (mother + father + np.where(side < 0.5, spread, -spread) * (mother - father)) / 2
        crosses = (rng.random((len(mother), 1)) < self.crossover_rate) & (gene < 0.5)
        return np.where(crosses, child, mother)

    def _mutated(self, children: Floats, rng: np.random.Generator) -> Floats:
        draw, gene = rng.random((2, *children.shape))
        size = 1 - (1 - np.abs(2 * draw - 1)) ** (1 / (self.mutation_index + 1))
        is_mutated = gene * children.shape[1] < 1
        return np.where(is_mutated, children + np.sign(draw - 0.5) * size, children)


@dataclass(frozen=True, kw_only=True)
class OHS(Budget):
    """Opposition-based harmony search.

    Each iteration improvises as many harmonies as the memory holds, and keeps the best of both. At
    the start, and then at `jumping_rate`, the memory meets its opposites instead.

    Args:
        agents: the size of the harmony memory.
        iterations: how many populations are scored.
        memory_rate: the chance that a coordinate is taken from the memory (HMCR).
        first_pitch_rate: the chance that it is then adjusted (PAR), at the start.
        last_pitch_rate: the same at the end.
        first_bandwidth: the largest adjustment at the start, as a share of the range.
        last_bandwidth: the same at the end. It falls exponentially.
        jumping_rate: the chance that an iteration scores opposites.

    Raises:
        InputError: if a setting is negative or not a number.
    """

    memory_rate: float = 0.95
    first_pitch_rate: float = 0.35
    last_pitch_rate: float = 0.99
    first_bandwidth: float = 0.05
    last_bandwidth: float = 1e-4
    jumping_rate: float = 0.3

    def search(self, problem: Problem, rng: np.random.Generator) -> None:
        memory = problem.evaluate(problem.sample(self.agents))
        for number, progress in enumerate(self._progress()):
            kept = memory.positions
            if number == 0:
                harmonies = 1 - kept
            elif rng.random() < self.jumping_rate:
                harmonies = kept.min(axis=0) + kept.max(axis=0) - kept
            else:
                recall, adjust, pitch, fresh = rng.random((4, *kept.shape))
                rate = linear(self.first_pitch_rate, self.last_pitch_rate, progress)
                bandwidth = exponential(self.first_bandwidth, self.last_bandwidth, progress)
                recalled = np.take_along_axis(kept, rng.integers(self.agents, size=kept.shape), 0)
                recalled += np.where(adjust < rate, bandwidth * (2 * pitch - 1), 0.0)
                harmonies = np.where(recall < self.memory_rate, recalled, fresh)
            both = joined(memory, problem.evaluate(harmonies))
            memory = rows_of(both, ranking(both)[: self.agents])


@dataclass(frozen=True, kw_only=True)
class MBFA(Budget):
    """Modified bacterial foraging, with a run length that falls.

    Each iteration is one chemotactic step of all bacteria. One that has gained swims on in its
    direction, and one that has not goes back and tumbles.

    Args:
        agents: the number of bacteria.
        iterations: how many populations are scored.
        first_step: the run length at the start, in the unit box.
        last_step: the same at the end. It falls exponentially.
        swim_length: the most steps in one direction.
        chemotactic_steps: the steps between reproductions, in which the better half splits.
        dispersal_rate: the chance that a bacterium is dispersed, at every second reproduction.

    Raises:
        InputError: if a setting is negative or not a number.
    """

    first_step: float = 0.3
    last_step: float = 0.002
    swim_length: int = 4
    chemotactic_steps: int = 10
    dispersal_rate: float = 0.25

    def search(self, problem: Problem, rng: np.random.Generator) -> None:
        colony = problem.evaluate(problem.sample(self.agents))
        direction, swum = np.zeros_like(colony.positions), np.zeros(self.agents, dtype=np.int64)
        lifetime = self._count("chemotactic_steps", 1)
        for number, progress in enumerate(self._progress(), start=1):
            is_dispersed = np.zeros(self.agents, dtype=bool)
            if number % lifetime == 0:
                colony = rows_of(colony, ranking(colony)[np.arange(self.agents) // 2])
                swum[:] = 0
                rate = self.dispersal_rate if number % (2 * lifetime) == 0 else 0.0
                is_dispersed = rng.random(self.agents) < rate
                is_dispersed[0] = False
            tumble = rng.standard_normal(direction.shape)
            tumble /= np.linalg.norm(tumble, axis=1, keepdims=True).clip(min=1e-12)
            direction[swum == 0] = tumble[swum == 0]
            step = exponential(self.first_step, self.last_step, progress)
            moved = colony.positions + step * direction
            moved[is_dispersed] = rng.random(moved[is_dispersed].shape)
            scores = problem.evaluate(moved)
            is_tied = scores.violation == colony.violation
            has_gained = np.where(
                is_tied, scores.objective < colony.objective, scores.violation < colony.violation
            )
            colony = replaced(colony, scores, has_gained | is_dispersed)
            swims_on = has_gained & ~is_dispersed & (swum < self.swim_length)
            swum = np.where(swims_on, swum + 1, 0)
