"""What the swarm optimisers share: their budget, each agent's memory, and gravity."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Floats, kernel, subkernel
from ceed_pp.errors import Faults
from ceed_pp.option_checks import check_count, check_number
from ceed_pp.search.problem import Scores
from ceed_pp.search.scoring import outranks

LAST_ATTRACTING_SHARE = 0.02
SOFTENING = 1e-12  # keeps the pull between agents in one place finite


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Every optimiser scores `agents * iterations` candidates, its first population included."""

    agents: int = 30
    iterations: int = 100

    def __post_init__(self) -> None:
        faults = Faults()
        check_count("agents", self.agents, 2, faults)
        check_count("iterations", self.iterations, 1, faults)
        for setting in fields(self)[2:]:
            check_number(setting.name, getattr(self, setting.name), faults, least=0)
        faults.raise_any()

    def progress(self) -> list[float]:
        """The share of the run that has passed, at each move."""
        return [iteration / self.iterations for iteration in range(1, self.iterations)]


class Memory(NamedTuple):
    """Each agent's best position so far."""

    positions: Floats
    objective: Floats
    violation: Floats

    @classmethod
    def of(cls, scores: Scores) -> "Memory":
        return cls(scores.positions.copy(), scores.objective.copy(), scores.violation.copy())


@kernel
def remember(scores: Scores, memory: Memory) -> None:
    for agent in range(len(memory.objective)):
        violation, objective = scores.violation[agent], scores.objective[agent]
        if outranks(violation, objective, memory.violation[agent], memory.objective[agent]):
            memory.violation[agent], memory.objective[agent] = violation, objective
            for axis in range(memory.positions.shape[1]):
                memory.positions[agent, axis] = scores.positions[agent, axis]


@subkernel
def _weigh(scores: Scores, mass: Floats) -> None:
    """Masses that sum to 1, from (worst - fitness) / (worst - best).

    An infeasible agent's fitness is the worst feasible objective plus its violation, scaled to
    the spread of the feasible ones. So no penalty weight is needed, and units do not matter.
    """
    best, worst, most_violation = np.inf, -np.inf, 0.0
    for agent in range(len(mass)):
        if scores.violation[agent] == 0.0:
            best = min(best, scores.objective[agent])
            worst = max(worst, scores.objective[agent])
        elif scores.violation[agent] < np.inf:
            most_violation = max(most_violation, scores.violation[agent])
    total = 0.0
    for agent in range(len(mass)):
        if scores.violation[agent] == 0.0:
            lead = (worst - scores.objective[agent]) / (worst - best) if worst > best else 1.0
            mass[agent] = lead + (most_violation > 0.0)
        else:
            mass[agent] = max(1.0 - scores.violation[agent] / most_violation, 0.0)
        total += mass[agent]
    for agent in range(len(mass)):
        mass[agent] = mass[agent] / total if total > 0.0 else 1.0 / len(mass)


@kernel
def attract(
    scores: Scores,
    strength: float,
    progress: float,
    draws: Floats,
    mass: Floats,
    acceleration: Floats,
) -> None:
    """The pull of the heaviest agents: all at first, and 2 % as `progress` reaches 1."""
    positions = scores.positions
    agents, dimension = positions.shape
    _weigh(scores, mass)
    attracting = max(1, int(agents * (1.0 - (1.0 - LAST_ATTRACTING_SHARE) * progress) + 0.5))
    for agent in range(agents):
        for axis in range(dimension):
            acceleration[agent, axis] = 0.0
    for source in range(agents):
        heavier = 0
        for other in range(agents):
            heavier += mass[other] > mass[source] or (
                mass[other] == mass[source] and other < source
            )
        if heavier >= attracting:
            continue
        for agent in range(agents):
            squared = 0.0
            for axis in range(dimension):
                squared += (positions[source, axis] - positions[agent, axis]) ** 2
            pull = strength * draws[source, agent] * mass[source] / (math.sqrt(squared) + SOFTENING)
            for axis in range(dimension):
                acceleration[agent, axis] += pull * (
                    positions[source, axis] - positions[agent, axis]
                )


@dataclass(frozen=True, kw_only=True)
class Gravitating(Budget):
    """The strength of gravity is `gravity * exp(-gravity_decay * t / T)`."""

    gravity: float = 100.0
    gravity_decay: float = 20.0

    def acceleration(self, scores: Scores, progress: float, rng: np.random.Generator) -> Floats:
        agents = len(scores.objective)
        acceleration = np.empty_like(scores.positions)
        strength = self.gravity * math.exp(-self.gravity_decay * progress)
        attract(
            scores, strength, progress, rng.random((agents, agents)), np.empty(agents), acceleration
        )
        return acceleration
