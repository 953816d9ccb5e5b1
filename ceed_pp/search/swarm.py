"""What the optimisers share: their budget, each agent's memory, and ways to sort scores."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Floats, Ints
from ceed_pp.errors import Faults
from ceed_pp.kernels import kernel
from ceed_pp.option_checks import check_count, check_number
from ceed_pp.search.problem import Scores
from ceed_pp.search.scoring import outranks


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
    for agent in range(len(positions)):
        if outranks(
            violation[agent], objective[agent], best_violation[agent], best_objective[agent]
        ):
            best_violation[agent], best_objective[agent] = violation[agent], objective[agent]
            for axis in range(positions.shape[1]):
                best_positions[agent, axis] = positions[agent, axis]


def ranking(scores: Scores) -> Ints:
    """Rows from best to worst."""
    return np.lexsort((scores.objective, scores.violation))


def joined(first: Scores, second: Scores) -> Scores:
    return Scores(*map(np.concatenate, zip(first, second, strict=True)))
