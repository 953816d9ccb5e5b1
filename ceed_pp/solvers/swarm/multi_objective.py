"""Multi-objective particle swarms. Each searches the whole cost-emission front.

The result is the best point for the objective among all that were scored. Without emission data
the front is a single point. An objective with other quantities is minimised as a single goal.
"""

from dataclasses import dataclass

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, joined, rows_of
from ceed_pp.solvers.swarm.interface import Problem, Scores
from ceed_pp.solvers.swarm.population import Budget, linear, replaced

CLUSTERING_ROUNDS = 3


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
        scores = _scored(problem, problem.sample(self.agents))
        personal_best = scores
        velocity = np.zeros_like(scores.positions)
        capacity = self._count("archive_size", 2)
        archive, spacing = _archived(scores, capacity)
        for progress in self._progress():
            shift = (self.strong_pull - self.weak_pull) * progress
            spins = rng.random(self.agents) * spacing.sum()
            leaders = archive.positions[spacing.cumsum().searchsorted(spins)]
            cognitive, social = rng.random((2, *velocity.shape))
            velocity *= linear(self.first_inertia, self.last_inertia, progress)
            towards_best = personal_best.positions - scores.positions
            velocity += (self.strong_pull - shift) * cognitive * towards_best
            velocity += (self.weak_pull + shift) * social * (leaders - scores.positions)
            scores = _scored(problem, self._mutated(scores.positions + velocity, progress, rng))
            personal_best = _remembered(personal_best, scores, rng)
            archive, spacing = _archived(joined(archive, scores), capacity)

    def _mutated(self, positions: Floats, progress: float, rng: np.random.Generator) -> Floats:
        """Some coordinates jump towards a bound, by less and less."""
        chosen, side, draw = rng.random((3, *positions.shape))
        reach = 1 - draw ** ((1 - progress) ** self.mutation_decay)
        bound = np.where(side < 0.5, 1.0, 0.0)
        mutated = positions + reach * (bound - positions)
        return np.where(chosen < self.mutation_rate, mutated, positions)


@dataclass(frozen=True, kw_only=True)
class FCPSO(Budget):
    """Fuzzy clustering PSO.

    The archive of non-dominated points is split into clusters by fuzzy c-means. An agent's leader
    comes from a cluster chosen by niching, the sparser the likelier, and is its most typical point.

    Args:
        agents: the size of the population.
        iterations: how many populations are scored.
        c1: the pull of an agent's own best position.
        c2: the pull of its leader.
        first_inertia: the weight of the last velocity at the start.
        last_inertia: the same at the end.
        max_speed: the largest step, as a share of each range.
        mutation_rate: the chance that a coordinate is drawn anew, at the start. It falls to zero.
        clusters: the number of clusters.
        archive_size: the most points that the archive holds.

    Raises:
        InputError: if a setting is negative or not a number.
    """

    c1: float = 2.0
    c2: float = 2.0
    first_inertia: float = 0.9
    last_inertia: float = 0.4
    max_speed: float = 0.2
    mutation_rate: float = 0.05
    clusters: int = 10
    archive_size: int = 100

    def search(self, problem: Problem, rng: np.random.Generator) -> None:
        personal_best = scores = _scored(problem, problem.sample(self.agents))
        capacity, clusters = self._count("archive_size", 2), self._count("clusters", 1)
        archive, _ = _archived(scores, capacity)
        velocity = np.zeros_like(scores.positions)
        for progress in self._progress():
            membership = _fuzzy_clusters(archive, clusters)
            sparseness = 1 / membership.sum(axis=0)
            cluster = rng.choice(len(sparseness), self.agents, p=sparseness / sparseness.sum())
            leaders = archive.positions[membership.argmax(axis=0)[cluster]]
            cognitive, social, mutate, fresh = rng.random((4, *velocity.shape))
            velocity *= linear(self.first_inertia, self.last_inertia, progress)
            velocity += self.c1 * cognitive * (personal_best.positions - scores.positions)
            velocity += self.c2 * social * (leaders - scores.positions)
            velocity = velocity.clip(-self.max_speed, self.max_speed)
            is_mutated = mutate < self.mutation_rate * (1 - progress)
            scores = _scored(problem, np.where(is_mutated, fresh, scores.positions + velocity))
            personal_best = _remembered(personal_best, scores, rng)
            archive, _ = _archived(joined(archive, scores), capacity)


@dataclass(frozen=True, kw_only=True)
class BBMOPSO(Budget):
    """Bare-bones multi-objective PSO, which has no velocities.

    Half of the coordinates are the leader's. The others are drawn from a normal distribution
    between an agent's own best and its leader, as wide as those two lie apart.

    Args:
        agents: the size of the population.
        iterations: how many populations are scored.
        mutation_decay: how fast the chance and the size of a mutation fall.
        archive_size: the most points that the archive holds.

    Raises:
        InputError: if a setting is negative or not a number.
    """

    mutation_decay: float = 10.0
    archive_size: int = 100

    def search(self, problem: Problem, rng: np.random.Generator) -> None:
        personal_best = _scored(problem, problem.sample(self.agents))
        capacity = self._count("archive_size", 2)
        archive, spacing = _archived(personal_best, capacity)
        for progress in self._progress():
            rivals = rng.integers(len(spacing), size=(2, self.agents))
            winners = np.choose(spacing[rivals].argmax(axis=0), rivals)
            leaders = archive.positions[winners]
            share, keep, mutate = rng.random((3, *leaders.shape))
            centre = share * personal_best.positions + (1 - share) * leaders
            drawn = rng.normal(centre, np.abs(personal_best.positions - leaders))
            strength = np.exp(-self.mutation_decay * progress)
            is_mutated = mutate * problem.dimension < strength
            jump = np.where(is_mutated, rng.normal(0, strength, leaders.shape), 0.0)
            scores = _scored(problem, np.where(keep < 0.5, leaders, drawn) + jump)
            personal_best = _remembered(personal_best, scores, rng)
            archive, spacing = _archived(joined(archive, scores), capacity)


def _scored(problem: Problem, positions: Floats) -> Scores:
    scores = problem.evaluate(positions)
    if problem._weighs_cost_and_emission:
        return scores
    return scores._replace(cost=scores.objective, emission=np.zeros(len(positions)))


def _remembered(personal_best: Scores, scores: Scores, rng: np.random.Generator) -> Scores:
    """Where neither dominates, a coin decides."""
    wins_a_tie = ~_dominates(personal_best, scores) & (rng.random(len(scores.cost)) < 0.5)
    return replaced(personal_best, scores, _dominates(scores, personal_best) | wins_a_tie)


def _fuzzy_clusters(archive: Scores, count: int) -> Floats:
    """Shape (points, clusters): each point's memberships, by fuzzy c-means on the front."""
    goals = np.nan_to_num(np.column_stack([archive.cost, archive.emission]), posinf=0.0)
    goals = goals / np.where(np.ptp(goals, axis=0) > 0, np.ptp(goals, axis=0), 1.0)
    seeds = np.linspace(0, len(goals) - 1, min(count, len(goals))).astype(np.int64)
    centres = goals[np.argsort(goals[:, 0])[seeds]]
    for _ in range(CLUSTERING_ROUNDS):
        nearness = 1 / (((goals[:, None] - centres) ** 2).sum(axis=2) + 1e-12)
        membership = nearness / nearness.sum(axis=1, keepdims=True)
        centres = (membership**2).T @ goals / (membership**2).sum(axis=0)[:, None]
    return membership


def _archived(scores: Scores, size: int) -> tuple[Scores, Floats]:
    """The non-dominated points, and each one's distance to its nearest neighbour."""
    goals = np.nan_to_num(np.column_stack([scores.cost, scores.emission]))
    order = np.lexsort((goals[:, 1], goals[:, 0], scores.violation))
    order = order[scores.violation[order] == scores.violation[order[0]]]
    cleanest = np.minimum.accumulate(goals[order, 1])
    order = order[np.concatenate([[True], cleanest[1:] < cleanest[:-1]])]
    if len(order) < 3:
        return rows_of(scores, order), np.ones(len(order))
    gaps = np.hypot(*(np.diff(goals[order], axis=0) / np.ptp(goals[order], axis=0)).T)
    spacing = np.concatenate([[gaps.max()], np.minimum(gaps[1:], gaps[:-1]), [gaps.max()]])
    kept = np.argsort(-spacing, kind="stable")[:size]
    return rows_of(scores, order[kept]), spacing[kept]


def _dominates(first: Scores, second: Scores) -> Flags:
    no_worse = ~((first.cost > second.cost) | (first.emission > second.emission))
    return (first.violation < second.violation) | ((first.violation == second.violation) & no_worse)
