"""What the pipeline asks of a search for the best answer in the intact net."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from enum import StrEnum

import numpy as np

from ceed_pp.options import Options
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.rule import Rule
from ceed_pp.solvers.nonconvex.pieces import SmoothPieces
from ceed_pp.solvers.relaxations.lower_bound import LowerBound
from ceed_pp.solvers.swarm.interface import SwarmResult


class StopReason(StrEnum):
    """Why a search ended. Of several that apply, as in a schedule's windows, the first counts."""

    INTERRUPTED = "interrupted"
    TIME_LIMIT = "time limit"
    ITERATION_LIMIT = "iteration limit"
    NOT_FEASIBLE = "no feasible answer found"
    STALLED = "no optimum confirmed"
    FIRST_COMMITMENT = "first feasible commitment"
    NOT_RECORDED = "not recorded"
    CONVERGED = "converged"
    NOT_SEARCHED = "not searched"

    @classmethod
    def first_of(cls, *reasons: str | None) -> "StopReason":
        return next(reason for reason in cls if reason in reasons)


class Strategy(ABC):
    """It finds a start, makes the discrete choices, and solves the continuous program."""

    swarm: SwarmResult | None = None
    optima: Sequence[OperatingPoint] = ()  # the distinct local optima that were met, best first
    commitment_bound: float | None = None  # of the mixed-integer program, with its linear network

    def __init__(self, horizon: Horizon, options: Options, time_limit_s: float) -> None:
        self.horizon, self.options = horizon, options
        self.best: Answer | None = None  # at any moment, so that Ctrl-C loses nothing
        self.cut_short_by: StopReason | None = None
        self._deadline = time.monotonic() + time_limit_s

    @abstractmethod
    def run(self) -> Answer: ...

    @abstractmethod
    def choose_again(self, start: Answer) -> list[OperatingPoint]:
        """Pieces and steps for a horizon with further rules. The commitment stays."""

    @abstractmethod
    def lower_bound(self, answer: Answer) -> LowerBound: ...

    @property
    def is_nonconvex(self) -> bool:
        return any(SmoothPieces(problem).is_nonconvex.any() for problem in self.horizon.periods)

    @property
    def has_steps(self) -> bool:
        return self.horizon.periods[0].system.controls.stepped > 0

    def offer(self, answer: Answer) -> None:
        if self.best is None or answer.rank < self.best.rank:
            self.best = answer

    def note_limit(self, reason: StopReason) -> None:
        self.cut_short_by = StopReason.first_of(self.cut_short_by, reason)

    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def is_out_of_time(self) -> bool:
        """Ask only where more work would follow, since a yes becomes the reason for stopping."""
        if is_late := self.seconds_left() < 0:
            self.note_limit(StopReason.TIME_LIMIT)
        return is_late


def period_alone(horizon: Horizon, problem: DispatchProblem, *rules: Rule) -> Horizon:
    """One operating point of a horizon as a dispatch of one hour, under these rules only."""
    return replace(horizon, rules=rules).with_periods([problem], np.ones(1))
