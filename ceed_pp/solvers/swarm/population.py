"""What the optimisers share: their budget, each agent's memory, and gravity."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, joined, rows_of
from ceed_pp.common.checks import check_count, check_number
from ceed_pp.common.kernels import kernel
from ceed_pp.errors import Faults, warn
from ceed_pp.problem.scoring import outranks
from ceed_pp.solvers.swarm.interface import Scores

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

    def _count(self, name: str, least: int) -> int:
        """A setting that must be a whole number of at least `least`."""
        given = getattr(self, name)
        if (count := max(int(given), least)) != given:
            warn(f"{name} is a whole number of at least {least}, so {given:g} is taken as {count}")
        return count

    def _progress(self) -> list[float]:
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

    def update(self, scores: Scores) -> None:
        _remember(scores.positions, scores.objective, scores.violation, *self)


@kernel
def _remember(
    positions: Floats,
    objective: Floats,
    violation: Floats,
    best_positions: Floats,
    best_objective: Floats,
    best_violation: Floats,
) -> None:
    """Positions have shape (agents, dimension), and all other arrays (agents,)."""
    for agent in range(len(positions)):
        if outranks(
            violation[agent], objective[agent], best_violation[agent], best_objective[agent]
        ):
            best_violation[agent], best_objective[agent] = violation[agent], objective[agent]
            for axis in range(positions.shape[1]):
                best_positions[agent, axis] = positions[agent, axis]


def linear(first: float, last: float, progress: float) -> float:
    """A setting that moves in equal steps from its first value to its last."""
    return first + (last - first) * progress


def exponential(first: float, last: float, progress: float) -> float:
    """Likewise, by equal factors."""
    return first ** (1 - progress) * last**progress


@dataclass(frozen=True, kw_only=True)
class Gravitating(Budget):
    """The strength of gravity is `gravity * exp(-gravity_decay * t / T)`."""

    gravity: float = 100.0
    gravity_decay: float = 20.0

    def _acceleration(self, scores: Scores, progress: float, rng: np.random.Generator) -> Floats:
        """The pull of the heaviest agents: all at first, and 2 % as `progress` reaches 1."""
        agents = len(scores.objective)
        attracting = max(1, int(agents * (1.0 - (1.0 - LAST_ATTRACTING_SHARE) * progress) + 0.5))
        strength = self.gravity * math.exp(-self.gravity_decay * progress)
        mass = np.empty(agents)
        acceleration = np.zeros(scores.positions.shape)
        _weigh(scores.objective, scores.violation, mass)
        draws = rng.random((agents, agents))
        _attract(scores.positions, mass, attracting, strength, draws, acceleration)
        return acceleration


@kernel
def _weigh(objective: Floats, violation: Floats, mass: Floats) -> None:
    """Masses that sum to 1, from (worst - fitness) / (worst - best).

    An infeasible agent's fitness is the worst feasible objective plus its violation, scaled to
    the spread of the feasible ones. So no penalty weight is needed, and units do not matter.

    All arrays have shape (agents,).
    """
    best, worst, most_violation = np.inf, -np.inf, 0.0
    for agent in range(len(mass)):
        if violation[agent] == 0.0:
            best = min(best, objective[agent])
            worst = max(worst, objective[agent])
        elif violation[agent] < np.inf:
            most_violation = max(most_violation, violation[agent])
    total = 0.0
    for agent in range(len(mass)):
        if violation[agent] == 0.0:
            lead = (worst - objective[agent]) / (worst - best) if worst > best else 1.0
            mass[agent] = lead + 1.0 if most_violation > 0.0 else lead
        else:
            mass[agent] = max(1.0 - violation[agent] / most_violation, 0.0)
        total += mass[agent]
    for agent in range(len(mass)):
        mass[agent] = mass[agent] / total if total > 0.0 else 1.0 / len(mass)


@kernel
def _attract(
    positions: Floats,
    mass: Floats,
    attracting: int,
    strength: float,
    draws: Floats,
    acceleration: Floats,
) -> None:
    """Adds the pull of the `attracting` heaviest agents.

    Shapes: `positions` and `acceleration` (agents, dimension), `mass` (agents,), `draws`
    (agents, agents).
    """
    agents, dimension = positions.shape
    for source in range(agents):
        rank = 0
        for other in range(agents):
            is_tied_before = (mass[other] == mass[source]) & (other < source)
            rank += (mass[other] > mass[source]) | is_tied_before
        if rank >= attracting:
            continue
        for agent in range(agents):
            squared = 0.0
            for axis in range(dimension):
                squared += (positions[source, axis] - positions[agent, axis]) ** 2
            pull = strength * draws[source, agent] * mass[source] / (math.sqrt(squared) + SOFTENING)
            for axis in range(dimension):
                towards = positions[source, axis] - positions[agent, axis]
                acceleration[agent, axis] += pull * towards


def replaced(old: Scores, new: Scores, is_replaced: Flags) -> Scores:
    """Row by row, the new scores where `is_replaced`, and elsewhere the old."""
    rows = np.arange(len(is_replaced))
    return rows_of(joined(old, new), np.where(is_replaced, rows + len(rows), rows))
