"""Time-variant multi-objective particle swarm optimisation."""

from dataclasses import dataclass

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, rows_of
from ceed_pp.solvers.swarm.interface import Problem, Scores
from ceed_pp.solvers.swarm.population import Budget, joined


@dataclass(frozen=True, kw_only=True)
class TVMOPSO(Budget):
    """Time-variant multi-objective PSO. The result is the front's best point for the objective.

    Leaders come from an archive of non-dominated points, the less crowded the likelier. Without
    emission data the front is a single point.

    Args:
        agents: the size of the population.
        iterations: how many populations are scored.
        first_inertia: the weight of the last velocity at the start.
        last_inertia: the same at the end.
        strong_pull: of an agent's own best at the start, and of its leader at the end.
        weak_pull: of its leader at the start, and of its own best at the end.
        mutation_rate: the chance that a coordinate mutates.
        mutation_decay: how fast mutations shrink.
        archive_size: the most points that the archive holds.

    Raises:
        InputError: if a setting is negative or not a number.
    """

    first_inertia: float = 0.7
    last_inertia: float = 0.4
    strong_pull: float = 2.5
    weak_pull: float = 0.5
    mutation_rate: float = 0.1
    mutation_decay: float = 5.0
    archive_size: int = 100

    def search(self, problem: Problem, rng: np.random.Generator) -> None:
        scores = problem.evaluate(problem.sample(self.agents))
        own_best = scores
        velocity = np.zeros_like(scores.positions)
        archive, loneliness = self._archived(scores)
        for progress in self._progress():
            shift = (self.strong_pull - self.weak_pull) * progress
            spins = rng.random(self.agents) * loneliness.sum()
            leaders = archive.positions[loneliness.cumsum().searchsorted(spins)]
            own, social = rng.random((2, *velocity.shape))
            velocity *= self.first_inertia + (self.last_inertia - self.first_inertia) * progress
            velocity += (self.strong_pull - shift) * own * (own_best.positions - scores.positions)
            velocity += (self.weak_pull + shift) * social * (leaders - scores.positions)
            scores = problem.evaluate(self._mutated(scores.positions + velocity, progress, rng))
            wins_a_tie = ~_dominates(own_best, scores) & (rng.random(self.agents) < 0.5)
            is_replaced = _dominates(scores, own_best) | wins_a_tie
            kept = np.arange(self.agents) + self.agents * is_replaced
            own_best = rows_of(joined(own_best, scores), kept)
            archive, loneliness = self._archived(joined(archive, scores))

    def _mutated(self, positions: Floats, progress: float, rng: np.random.Generator) -> Floats:
        """Some coordinates jump towards a bound, by less and less."""
        chosen, side, draw = rng.random((3, *positions.shape))
        reach = 1 - draw ** ((1 - progress) ** self.mutation_decay)
        return positions + reach * (chosen < self.mutation_rate) * ((side < 0.5) - positions)

    def _archived(self, scores: Scores) -> tuple[Scores, Floats]:
        """The non-dominated points, and each one's distance to its nearest neighbour."""
        goals = np.nan_to_num(np.column_stack([scores.cost, scores.emission]))
        order = np.lexsort((goals[:, 1], goals[:, 0], scores.violation))
        order = order[scores.violation[order] == scores.violation[order[0]]]
        cleanest = np.minimum.accumulate(goals[order, 1])
        order = order[np.concatenate([[True], cleanest[1:] < cleanest[:-1]])]
        if len(order) < 3:
            return rows_of(scores, order), np.ones(len(order))
        gaps = np.hypot(*(np.diff(goals[order], axis=0) / np.ptp(goals[order], axis=0)).T)
        loneliness = np.concatenate([[gaps.max()], np.minimum(gaps[1:], gaps[:-1]), [gaps.max()]])
        kept = np.argsort(-loneliness, kind="stable")[: max(int(self.archive_size), 2)]
        return rows_of(scores, order[kept]), loneliness[kept]


def _dominates(first: Scores, second: Scores) -> Flags:
    no_worse = ~((first.cost > second.cost) | (first.emission > second.emission))
    return (first.violation < second.violation) | ((first.violation == second.violation) & no_worse)
