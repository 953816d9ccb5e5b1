"""A whole problem: operating points, and the rules that they must keep. A dispatch has one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.network.curves import COST
from ceed_pp.network.timing import SAME_TIME_H, History, Timing
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint, Population
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import Program
from ceed_pp.problem.rules.rule import Decisions, Rule
from ceed_pp.problem.state import StateLayout

SomeRule = TypeVar("SomeRule", bound=Rule)


class RuleRows(NamedTuple):
    """What a rule has added to a program."""

    rows: slice
    variables: Any


@dataclass(frozen=True)
class Horizon:
    """Arrays have a row per period, and a column per unit unless they say otherwise."""

    periods: list[DispatchProblem]
    duration_h: Floats
    rules: tuple[Rule, ...]
    timing: Timing
    before: History
    is_available: Flags
    on: Flags  # all units run until a commitment is chosen

    @classmethod
    def of(
        cls,
        periods: list[DispatchProblem],
        duration_h: Floats,
        rules: tuple[Rule, ...],
        timing: Timing,
        before: History,
    ) -> "Horizon":
        """A profile takes a unit out by a max_p_mw below its minimum, or of zero."""
        window_mw = np.array([problem.system.units.window_mw for problem in periods])
        least_mw, most_mw = window_mw[..., 0], window_mw[..., 1]
        is_available = ~timing.can_stop | ((least_mw <= most_mw) & (most_mw > 0))
        on = np.ones_like(is_available)
        return cls(periods, duration_h, rules, timing, before, is_available, on)

    def __len__(self) -> int:
        return len(self.periods)

    def rule(self, kind: type[SomeRule]) -> SomeRule | None:
        return next((rule for rule in self.rules if isinstance(rule, kind)), None)

    def with_rule(self, rule: Rule) -> "Horizon":
        """In place of any of its kind."""
        if self.rule(type(rule)) is None:
            return replace(self, rules=(*self.rules, rule))
        rules = (rule if type(other) is type(rule) else other for other in self.rules)
        return replace(self, rules=tuple(rules))

    def without(self, kind: type) -> "Horizon":
        return replace(self, rules=tuple(rule for rule in self.rules if not isinstance(rule, kind)))

    def with_periods(self, periods: list[DispatchProblem], duration_h: Floats) -> "Horizon":
        """The same rules for another stretch of time."""
        return Horizon.of(periods, duration_h, self.rules, self.timing, self.before)

    def add_rows(self, program: Program, decisions: Decisions) -> dict[type[Rule], RuleRows]:
        added = {}
        for rule in self.rules:
            first = program.row_count
            variables = rule.add_rows(program, self, decisions)
            added[type(rule)] = RuleRows(slice(first, program.row_count), variables)
        return added

    def violation_pu(self, states: Floats) -> Floats:
        """Of the rules, for states of shape (..., periods, layout.size)."""
        by_rule = (rule.violation_pu(self, states) for rule in self.rules)
        return sum(by_rule, np.zeros(states.shape[:-2]))

    @property
    def layout(self) -> StateLayout:
        return self.periods[0].layout

    @property
    def base_mva(self) -> float:
        return self.periods[0].system.grid.base_mva

    @cached_property
    def window_mw(self) -> Floats:
        """Shape (periods, units, 2)."""
        return np.array([problem.system.units.window_mw for problem in self.periods])

    @property
    def base_mwh(self) -> Floats:
        """Shape (periods, 1): one per unit of power, for the length of each period."""
        return self.base_mva * self.duration_h[:, None]

    @cached_property
    def start_h(self) -> Floats:
        return np.cumsum(self.duration_h) - self.duration_h

    @cached_property
    def status_h(self) -> Floats:
        """Hours on, or minus hours off: before each period, and after the last.

        A unit of unknown history has always been as it is in the first period.
        """
        known_h, always_h = self.before.state_h, np.where(self.on[0], np.inf, -np.inf)
        status_h = [np.where(np.isnan(known_h), always_h, known_h)]
        for is_on, duration_h in zip(self.on, self.duration_h, strict=True):
            so_far_h = np.where((status_h[-1] > 0) == is_on, status_h[-1], 0.0)
            status_h.append(so_far_h + np.where(is_on, duration_h, -duration_h))
        return np.array(status_h)

    @property
    def was_on(self) -> Flags:
        """In the period before."""
        return self.status_h[:-1] > 0

    @cached_property
    def start_costs(self) -> Floats:
        hot, cold = self.timing.start_cost.T
        is_hot = -self.status_h[:-1] <= self.timing.hot_within_h + SAME_TIME_H
        return np.where(self.on & ~self.was_on, np.where(is_hot, hot, cold), 0.0)


@dataclass(frozen=True)
class Answer:
    """A solved state for each period. Each point's violation is that of its own limits."""

    horizon: Horizon
    points: list[OperatingPoint]

    @cached_property
    def states(self) -> Floats:
        return np.array([point.state for point in self.points])

    @property
    def p_mw(self) -> Floats:
        return self.states[:, self.horizon.layout.unit_p]

    @cached_property
    def objective_by_period(self) -> Floats:
        """Over each period's length, with the cost of its starts."""
        horizon, per_hour = self.horizon, [point.objective for point in self.points]
        start_costs = horizon.periods[0].weights[COST] * horizon.start_costs.sum(axis=1)
        return per_hour * horizon.duration_h + start_costs

    @property
    def objective(self) -> float:
        return float(self.objective_by_period.sum())

    @cached_property
    def violation(self) -> float:
        """Of the points' limits and the rules' readings. Scenarios count only in a verdict."""
        of_rules = self.horizon.violation_pu(self.states)
        return float(sum(point.violation for point in self.points) + of_rules)

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.objective

    @property
    def is_feasible(self) -> bool:
        return self.violation == 0

    @property
    def has_prices(self) -> bool:
        """Only a local solve gives prices."""
        return False

    @property
    def is_optimum(self) -> bool:
        """Whether its optimality conditions have been confirmed."""
        return self.has_prices

    @property
    def parts(self) -> list["Answer"]:
        """Its stretches of periods that were solved on their own, and so have their own prices."""
        return [self]

    def judged_by(self, horizon: Horizon) -> Self:
        """The same states, scored as the periods of another horizon."""
        points = [
            point if problem is solved else Evaluator(problem).rescored(point)
            for problem, solved, point in zip(
                horizon.periods, self.horizon.periods, self.points, strict=True
            )
        ]
        return replace(self, horizon=horizon, points=points)


class PointEvaluator(Evaluator):
    """For a horizon of one period. What breaches a rule counts as a candidate's violation."""

    def __init__(self, horizon: Horizon, threads: int = 1) -> None:
        (problem,) = horizon.periods
        self._penalised = []
        for rule in horizon.rules:
            if limited := rule.as_limits(horizon, problem):
                problem = limited
            else:
                self._penalised.append(rule)
        self.horizon = horizon
        super().__init__(problem, threads)

    def with_problem(self, problem: DispatchProblem) -> "PointEvaluator":
        return PointEvaluator(replace(self.horizon, periods=[problem]), self.threads)

    def rescore(self, population: Population, rows: Ints | None = None) -> None:
        super().rescore(population, rows)
        for rule in self._penalised:
            chosen = population.every_row if rows is None else rows
            states = population.states[chosen, None]
            population.violation[chosen] += rule.violation_pu(self.horizon, states)

    def answer(self, point: OperatingPoint) -> Answer:
        if self.horizon.rules:
            point = Evaluator(self.horizon.periods[0]).rescored(point)
        return Answer(self.horizon, [point])
