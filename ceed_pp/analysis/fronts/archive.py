"""The dispatches of a sweep so far, and those of them that no other dominates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from ceed_pp.analysis.fronts.geometry import beaten_by
from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results.result import DispatchResult

SAME_VALUE = 1e-6  # relative; an objective that spans no more has only the solver's rounding
NARROWEST_GAP = 1e-5  # of the spans; a point that is nearer to another was found twice


@dataclass
class Archive:
    problem: DispatchProblem
    names: tuple[str, ...]  # of the objectives
    bar: Any
    swept: list[DispatchResult] = field(default_factory=list)
    front: list[DispatchResult] = field(default_factory=list)  # by rising first objective
    _values: dict[DispatchResult, tuple[float, ...]] = field(default_factory=dict)

    def add(self, result: DispatchResult) -> bool:
        """True if the front has gained it."""
        self.record(result)
        if not result.feasible:
            return False
        if (is_beaten := beaten_by(self.goals, self.goals_of([result])[0])) is None:
            return False
        self.front = sorted([*compress(self.front, ~is_beaten), result], key=self._values_of)
        return True

    def add_if_apart(self, result: DispatchResult, distance: float = NARROWEST_GAP) -> bool:
        away = self.scaled - self.goals_of([result]) / self.spans
        if np.linalg.norm(away, axis=1).min() > distance:
            return self.add(result)
        self.record(result)
        return False

    def record(self, result: DispatchResult) -> None:
        """Without offering it to the front."""
        self.swept.append(result)
        self.bar.total = max(self.bar.total or 0, len(self.swept))
        self.bar.update()

    def goals_of(self, results: Sequence[DispatchResult]) -> Floats:
        return np.array(list(map(self._values_of, results))).reshape(-1, len(self.names))

    def _values_of(self, result: DispatchResult) -> tuple[float, ...]:
        if result not in self._values:
            places = [self.problem.quantities.place_of[name] for name in self.names]
            values = result._details.point.state[self.problem.layout.quantities][places]
            self._values[result] = tuple(values.tolist())
        return self._values[result]

    @property
    def goals(self) -> Floats:
        return self.goals_of(self.front)

    @property
    def scaled(self) -> Floats:
        return self.goals / self.spans

    @property
    def spans(self) -> Floats:
        """Each objective's over the front. One that does not vary gets its size instead."""
        goals = self.goals
        size = np.abs(goals).max(axis=0).clip(min=1.0)
        return np.where(self._varies(goals), np.ptp(goals, axis=0), size)

    @property
    def has_extent(self) -> bool:
        """Whether there is a trade-off, which takes two objectives that vary."""
        return len(self.front) > 1 and bool(self._varies(self.goals).sum() > 1)

    def _varies(self, goals: Floats) -> Flags:
        noise = np.array([self.problem.quantities[name].noise for name in self.names])
        rounding = np.maximum(SAME_VALUE * np.abs(goals).max(axis=0), 10 * noise)
        return np.ptp(goals, axis=0) > rounding
