"""The strategy for coupled periods. Each stage makes one kind of discrete choice.

The relaxed program comes first, then the commitment, the steps, and valve points and zones.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ceed_pp.common.kernels import one_blas_thread
from ceed_pp.common.progress import stage
from ceed_pp.options import Options
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.horizon import Answer, Horizon, PointEvaluator
from ceed_pp.problem.merit_order import first_point
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.caps import Caps
from ceed_pp.problem.rules.minimum_times import committed
from ceed_pp.problem.rules.storage import Storage
from ceed_pp.solvers.local.continuous import solve_with_directions, uses_both_directions
from ceed_pp.solvers.local.decoupling import decoupled
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.refinement import refine
from ceed_pp.solvers.relaxations.lower_bound import LowerBound, bound_by_periods
from ceed_pp.solvers.schedule.bound import bound_without_network
from ceed_pp.solvers.schedule.commitment import CommitmentSearch
from ceed_pp.solvers.schedule.subproblem import LOW_RULE_WEIGHT, solve_smooth, with_systems
from ceed_pp.solvers.schedule.valve_search import search_pieces
from ceed_pp.solvers.strategy import Strategy, period_alone

SAME_OBJECTIVE = 1e-6  # relative; the accuracy of two local solves
STEP_REACH = 0.02  # of its range, an output may move while its period's steps are searched


class JointSearch(Strategy):
    def __init__(self, horizon: Horizon, options: Options, time_limit_s: float) -> None:
        super().__init__(horizon, options, time_limit_s)
        self._rng = np.random.default_rng(options.seed)
        self._relaxed: LocalSolution | None = None  # its multipliers give a bound

    def run(self) -> Answer:
        with one_blas_thread():
            found = self._commit(self._solve_relaxed())
            if self.has_steps:
                with stage("taps and shunts"):
                    found = self._improve_steps(found)
            if self.is_nonconvex:
                with stage("valve points and zones"):
                    found = self._choose_pieces(self._with_zones(found.horizon), found, self.offer)
        self.best = found
        return found

    def choose_again(self, start: Answer) -> list[OperatingPoint]:
        found = solve_smooth(start.horizon, start.points, with_directions=True)
        if self.is_nonconvex:
            found = self._choose_pieces(start.horizon, found, lambda _: None)
        return found.points

    def lower_bound(self, answer: Answer) -> LowerBound:
        if not self.horizon.timing.can_stop.any():
            return bound_by_periods(self.horizon, answer, self._relaxed, self.options)
        if self.horizon.periods[0].is_ac:
            return bound_without_network(self.horizon, answer, self.options.bound_time_limit_s)
        return LowerBound.proved(self.commitment_bound, "mixed-integer relaxation")

    def offer(self, answer: Answer) -> None:
        """The earlier stages know no zones."""
        super().offer(answer.judged_by(self._with_zones(answer.horizon)))

    def _with_zones(self, horizon: Horizon) -> Horizon:
        if not self.horizon.periods[0].system.units.zones_mw.size:
            return horizon
        return replace(horizon, periods=committed(self.horizon, horizon.on).periods)

    def _solve_relaxed(self) -> LocalSolution:
        """Units that can stop may have any output from zero, and stores may go both ways."""
        horizon, can_stop = self.horizon, self.horizon.timing.can_stop
        if can_stop.any():
            systems = [problem.system.with_lowest_zero(can_stop) for problem in horizon.periods]
            p_mw = np.where(can_stop, np.nan, horizon.before.p_mw)
            before = horizon.before._replace(p_mw=p_mw, state_h=np.full(len(p_mw), np.inf))
            horizon = replace(with_systems(horizon, systems), before=before)
        with stage("all periods together"):
            self._relaxed = solve_smooth(horizon, list(map(first_point, horizon.periods)))
        return self._relaxed

    def _commit(self, relaxed: LocalSolution) -> LocalSolution:
        """The stores' directions alone need a commitment only if their net directions cost more."""
        can_stop, found = self.horizon.timing.can_stop.any(), None
        if not can_stop:
            self.offer(relaxed)
            if not (self.horizon.rule(Storage) and uses_both_directions(relaxed).any()):
                return relaxed
            found = solve_smooth(self.horizon, relaxed.points, with_directions=True)
            self.offer(found)
            extra = found.objective - relaxed.objective
            is_as_good = found.is_feasible and extra <= SAME_OBJECTIVE * abs(relaxed.objective)
            if is_as_good or not (relaxed.is_feasible or relaxed.has_prices):
                return found
        search = CommitmentSearch(self, relaxed)
        try:
            with stage("commitment"):
                return search.run(found)
        finally:
            self.commitment_bound = search.bound if can_stop else None

    def _improve_steps(self, found: LocalSolution) -> LocalSolution:
        """Each period searches its steps as a dispatch does, with prices for what couples them."""
        horizon, starts, caps = found.horizon, [], found.horizon.rule(Caps)
        levels = caps.of_each_period(horizon) if caps else {}
        unpriced = [horizon.periods[0].quantities.place_of[name] for name in levels]
        rules = [Caps(levels)] if levels else []
        periods, _ = decoupled(horizon, found, unpriced)
        for problem, point in zip(periods, found.points, strict=True):
            if self.is_out_of_time():
                starts.append(point)
                continue
            alone = period_alone(horizon, _near(problem, point), *rules)
            evaluator = PointEvaluator(alone, self.options.threads)
            starts.append(refine(evaluator, evaluator.rescored(point)).best)
        moved = solve_with_directions(horizon, starts, monitor_as=found)
        self.offer(moved)
        return moved if moved.has_prices and moved.rank < found.rank else found

    def _choose_pieces(
        self, horizon: Horizon, smooth: LocalSolution, offer: Callable[[Answer], None]
    ) -> LocalSolution:
        best, starts = None, smooth.points
        if smooth.has_prices or smooth.is_feasible:
            for best in search_pieces(horizon, smooth, self._rng, self.is_out_of_time):
                offer(best)
                starts = best.points
        if best and best.is_feasible:
            return best
        nearest = solve_with_directions(
            horizon, starts, in_pieces=True, rule_weight=LOW_RULE_WEIGHT
        )
        return best if best and best.rank <= nearest.rank else nearest


def _near(problem: DispatchProblem, point: OperatingPoint) -> DispatchProblem:
    """Smooth, and with outputs near the point's, since prices alone do not hold a linear cost."""
    system, p_mw = problem.system, point.state[problem.layout.unit_p, None]
    reach_mw = STEP_REACH * np.diff(system.likely_window_mw) * [-1, 1]
    range_mw = np.clip(p_mw + reach_mw, *np.hsplit(system.units.window_mw, 2))
    curves = system.units.curves.without_valves()
    return problem.with_system(system.with_units(p_range_mw=range_mw, curves=curves))
