"""The strategy for periods that no rule ties together: each is a dispatch of its own.

The work then grows only in proportion to their number, and a period that is not feasible costs the
others neither their optimum nor their prices.
"""

from dataclasses import dataclass, replace

import numpy as np

from ceed_pp.common.kernels import one_blas_thread
from ceed_pp.common.progress import stage
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.merit_order import first_point
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.solvers.nonconvex.pieces import SmoothPieces
from ceed_pp.solvers.point_search import PointSearch
from ceed_pp.solvers.relaxations.lower_bound import LowerBound, bound_by_periods
from ceed_pp.solvers.strategy import Strategy, period_alone

MOST_THOROUGH_NODES = 1000  # in all periods together; a day of hours on 30 buses is within it


@dataclass(frozen=True)
class SeparateAnswer(Answer):
    answers: list[Answer]  # of each period alone

    @property
    def parts(self) -> list[Answer]:
        pairs = zip(self.answers, self.points, strict=True)
        return [replace(answer, points=[point]) for answer, point in pairs]

    @property
    def has_prices(self) -> bool:
        return all(answer.has_prices for answer in self.answers)


def is_separable(horizon: Horizon) -> bool:
    """Without a load flow, or with valve points and zones, one search for all is quicker."""
    first = horizon.periods[0]
    is_smooth = not SmoothPieces(first).is_nonconvex.any()
    return first.is_ac and is_smooth and all(rule.is_idle(horizon) for rule in horizon.rules)


class SeparateSearch(Strategy):
    def run(self) -> Answer:
        answers: list[Answer] = []
        try:
            with one_blas_thread(), stage("period by period"):
                for problem in self.horizon.periods:
                    has_flow = answers and np.isfinite(answers[-1].violation)
                    start = answers[-1].points[0] if has_flow else first_point(problem)
                    answers.append(self._dispatch(problem, start))
        finally:
            if answers:  # after Ctrl-C, the other periods are at their starts
                for problem in self.horizon.periods[len(answers) :]:
                    alone = period_alone(self.horizon, problem)
                    answers.append(Answer(alone, [first_point(problem)]))
                points = [answer.points[0] for answer in answers]
                self.best = SeparateAnswer(self.horizon, points, answers)
        assert self.best
        return self.best

    def choose_again(self, start: Answer) -> list[OperatingPoint]:
        raise AssertionError("a horizon with further rules is not separable")

    def lower_bound(self, answer: Answer) -> LowerBound:
        return bound_by_periods(self.horizon, answer, None, self.options)

    def _dispatch(self, problem: DispatchProblem, start: OperatingPoint) -> Answer:
        nodes = len(self.horizon) * problem.system.grid.node_count
        is_quick = nodes > MOST_THOROUGH_NODES or (self.has_steps and self.is_out_of_time())
        return PointSearch(period_alone(self.horizon, problem), self.options, start, is_quick).run()
