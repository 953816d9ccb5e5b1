"""The strategy for a single operating point: the swarm, and then local solves from its best."""

from dataclasses import replace

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.common.progress import stage
from ceed_pp.errors import Interrupted
from ceed_pp.network.curves import COST
from ceed_pp.options import Options
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.horizon import Answer, Horizon, PointEvaluator
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import space_of
from ceed_pp.solvers.convergence_guard import convergent_point
from ceed_pp.solvers.last_resorts import find_last_resorts
from ceed_pp.solvers.local.continuous import NEARLY_FEASIBLE
from ceed_pp.solvers.local.corner import CornerOptimum, merit_corner, optimum_at
from ceed_pp.solvers.local.solve import LocalSolution, solve_locally
from ceed_pp.solvers.nonconvex.pieces import SmoothPieces
from ceed_pp.solvers.refinement import refine
from ceed_pp.solvers.relaxations.lower_bound import LowerBound, bound_by_periods
from ceed_pp.solvers.strategy import StopReason, Strategy
from ceed_pp.solvers.swarm import optimiser_of
from ceed_pp.solvers.swarm.interface import SwarmResult, run_search
from ceed_pp.solvers.swarm.population import Budget

NODE_ITERATIONS = 6000  # nodes times iterations, of a swarm that only provides a start


def needs_only_a_start(problem: DispatchProblem, options: Options) -> bool:
    """Whether a swarm with default settings has no other job than to start a smooth solve."""
    is_smooth = not (problem.system.controls.stepped or SmoothPieces(problem).is_nonconvex.any())
    is_smooth &= not any(quantity.user for quantity in problem.quantities.listed)
    return options.refine and problem.is_ac and isinstance(options.algorithm, str) and is_smooth


class PointSearch(Strategy):
    def __init__(
        self,
        horizon: Horizon,
        options: Options,
        warm_start: OperatingPoint | None = None,
        is_quick: bool = False,
        needs_prices: bool = True,
    ) -> None:
        """`warm_start` is the optimum of a like problem, and stands in for the swarm.

        `is_quick` is for one of many periods or points of a front, as in `refine`. Unless it
        `needs_prices`, a search from a warm start first tries the corner of the merit order.
        """
        super().__init__(horizon, options, np.inf)
        self._warm_start, self._is_quick = warm_start, is_quick
        self._tries_corner = warm_start is not None and not needs_prices
        self._bounded = horizon  # whose relaxation gives the lower bound

    def run(self) -> Answer:
        """Last resorts join the search only if nothing feasible or cheaper is found without."""
        (problem,) = self.horizon.periods
        if resorts := find_last_resorts(problem):
            found = self._search(resorts.without)
            prices = found.unit_prices if isinstance(found, LocalSolution) else 0.0
            if found.is_feasible and np.abs(prices).max() < resorts.price * problem.weights[COST]:
                # A slack's P is exact only to a tolerance, which a last resort would price.
                point = _within_windows(resorts.without, found.points[0])
                self.best = replace(found, points=[point]).judged_by(self.horizon)
                self._bounded = replace(self.horizon, periods=[resorts.cheapened])
                return self.best
        return self._search(problem)

    def choose_again(self, start: Answer) -> list[OperatingPoint]:
        evaluator = PointEvaluator(start.horizon, self.options.threads)
        return [refine(evaluator, evaluator.rescored(start.points[0])).best]

    def lower_bound(self, answer: Answer) -> LowerBound:
        return bound_by_periods(self._bounded, answer, self.best, self.options)

    def _search(self, problem: DispatchProblem) -> Answer:
        evaluator = PointEvaluator(replace(self.horizon, periods=[problem]), self.options.threads)
        corner = merit_corner(evaluator.problem) if self._tries_corner else None
        if corner is not None and (optimum := optimum_at(evaluator, corner)):
            self.best = CornerOptimum(evaluator.horizon, evaluator.answer(optimum).points)
            return self.best
        try:
            with stage("swarm"):
                self.swarm = self._warm_started(evaluator, corner) or self._run_swarm(evaluator)
                self.best = evaluator.answer(self.swarm.best)
        except Interrupted as stop:
            self.swarm, self.best = stop.so_far, evaluator.answer(stop.so_far.best)
            raise
        if not self.options.refine:
            self.note_limit(StopReason.ITERATION_LIMIT)
            return self.best
        try:
            with stage("refinement"):
                if self._seems_infeasible(evaluator):
                    return self.best
                is_thorough = self.options.lower_bound is True
                refined = refine(
                    evaluator, self.swarm.best, self.swarm.basins, is_thorough, self._is_quick
                )
                self.best, self.optima = evaluator.answer(refined.best), refined.optima
        except Interrupted as stop:
            self.best = evaluator.answer(stop.so_far)
            raise
        if refined.solution:
            self.best = replace(refined.solution, points=self.best.points)
        return self.best

    def _warm_started(self, evaluator: PointEvaluator, corner: Floats | None) -> SwarmResult | None:
        if not self._warm_start:
            return None
        problem = evaluator.problem
        state = _within_windows(problem, self._warm_start).state if corner is None else corner
        if problem.is_ac:  # a profile may move these set points, and not every one has a limit
            unit_q = problem.layout.unit_q
            state[unit_q] = state[unit_q].clip(*problem.system.units.q_range_mvar.T)
            set_points = problem.layout.vm + problem.system.grid.regulators.nodes
            state[set_points] = state[set_points].clip(*problem.set_point_range_pu.T)
        start = evaluator.evaluate_one(state, self._warm_start.voltage, relieve=True)
        return SwarmResult(start, np.zeros(0), 1, state[None]) if start.violation < np.inf else None

    def _seems_infeasible(self, evaluator: PointEvaluator) -> bool:
        """After a like problem that was not feasible, the least violation is sought first.

        That spares a solve which would fail only at its limit of iterations.
        """
        assert self.swarm
        start, system = self.swarm.best, evaluator.problem.system
        has_failed = self._is_quick and self._warm_start and self._warm_start.violation > 0
        if not (has_failed and 0 < start.violation < np.inf) or system.controls.stepped:
            return False
        nearest = solve_locally(evaluator, start, system.units.window_mw, elastic=True)
        self.offer(evaluator.answer(convergent_point(evaluator, nearest.candidate, start)))
        return nearest.optimum.is_optimal and nearest.violation > NEARLY_FEASIBLE

    def _run_swarm(self, evaluator: PointEvaluator) -> SwarmResult:
        problem, options = evaluator.problem, self.options
        optimiser = optimiser_of(options.algorithm)
        iterations = max(NODE_ITERATIONS // problem.system.grid.node_count, 1)
        if (
            isinstance(optimiser, Budget)
            and optimiser.iterations > iterations
            and needs_only_a_start(problem, options)
        ):
            # The repair's model grows with the set points, and serves only later iterations.
            repairs_network = len(space_of(problem).column) <= (iterations - 1) * optimiser.agents
            shorter = replace(optimiser, iterations=iterations)
            return run_search(evaluator, shorter, options.seed, repairs_network)
        return run_search(evaluator, optimiser, options.seed)


def _within_windows(problem: DispatchProblem, point: OperatingPoint) -> OperatingPoint:
    state, outputs = point.state.copy(), problem.layout.unit_p
    state[outputs] = state[outputs].clip(*problem.system.units.window_mw.T)
    return point._replace(state=state)
