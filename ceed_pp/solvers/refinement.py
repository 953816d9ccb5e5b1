"""From the swarm's best candidate to the best local optimum that can be found."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.errors import Interrupted
from ceed_pp.network.curves import COST, SLOPE, curve_terms
from ceed_pp.problem.capability_lines import dents_of
from ceed_pp.problem.evaluator import OperatingPoint, best_of
from ceed_pp.problem.horizon import PointEvaluator
from ceed_pp.problem.merit_order import flat_start
from ceed_pp.solvers.convergence_guard import convergent_point, resolved_retreats
from ceed_pp.solvers.discrete_steps import search_steps
from ceed_pp.solvers.local.continuous import NEARLY_FEASIBLE
from ceed_pp.solvers.local.duality import is_global_within
from ceed_pp.solvers.local.solve import LocalSolution, solve_locally
from ceed_pp.solvers.local.working_set import solve_in_working_set
from ceed_pp.solvers.multistart import other_starts
from ceed_pp.solvers.nonconvex.pieces import AT_EDGE_MW, SmoothPieces
from ceed_pp.solvers.nonconvex.proposals import Proposer

MOST_ROUNDS = 12
MOST_NODES_SEARCHED, MOST_NODES_IN_DOUBT = 50, 300
NARROW_GAP, WIDE_GAP = 1e-3, 1e-2  # between them, only the relaxation's solution is tried
MOST_STARTS, PATIENCE = 30, 5  # the second is per known optimum
# On nets with several optima, the multipliers' test overstates the possible gain fiftyfold or more.
NEARLY_CONVEX = 0.25
MILD_VIOLATION = 0.1  # a larger one is not put down to a poor start
MOST_CORNER_CROSSINGS = 6
SAME_OBJECTIVE, SAME_VIOLATION = 1e-9, 1e-6  # relative


class Effort(NamedTuple):
    best: int  # proposals of the model that are polished in a round
    margin: float  # how far above the best so far they may seem, as a share of it
    shaken: int  # further ones, from a model with random errors


# The model is exact without losses, and roughest with network limits or a cap.
EFFORT = {"none": Effort(6, 1e-5, 0), "kron": Effort(8, 5e-4, 4), "ac": Effort(8, 2e-2, 24)}


class Refined(NamedTuple):
    best: OperatingPoint  # never worse than the swarm's
    solution: LocalSolution | None  # the local optimum that prices it, if there is one
    optima: list[OperatingPoint]  # the distinct local optima that were met, best first


def refine(
    evaluator: PointEvaluator,
    start: OperatingPoint,
    basins: Floats | None = None,
    is_thorough: bool = False,
    is_quick: bool = False,
) -> Refined:
    """The global search needs the swarm's `basins`. If `is_thorough`, a large net gets it too.

    For one of many like problems, `is_quick` trusts the start and takes short cuts to the steps.
    """
    search = _Refinement(evaluator, SmoothPieces(evaluator.problem), start, is_quick)
    try:
        search.run(basins, is_thorough)
    except KeyboardInterrupt:
        raise Interrupted(search.best) from None
    best = best_of(convergent_point(evaluator, search.best, start), start)
    if best is not search.best and best.violation == 0 and search.optimum:
        best = best_of(best, *resolved_retreats(evaluator, search.best, best, search.pieces))
    pricing = search.optimum if search.optimum and _is_same(search.optimum, best) else None
    return Refined(best, pricing, sorted(search.optima, key=attrgetter("rank")))


def _is_same(solution: LocalSolution, point: OperatingPoint) -> bool:
    objective, least = solution.candidate.objective, 1e-6 / solution.nlp.scale
    return math.isclose(objective, point.objective, rel_tol=1e-6, abs_tol=least)


@dataclass
class _Refinement:
    evaluator: PointEvaluator
    pieces: SmoothPieces
    best: OperatingPoint
    is_quick: bool = False
    optimum: LocalSolution | None = None
    optima: list[OperatingPoint] = field(default_factory=list)
    _tried: set[bytes] = field(default_factory=set)
    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def run(self, basins: Floats | None, is_thorough: bool) -> None:
        problem = self.evaluator.problem
        start = self.best if np.isfinite(self.best.violation) else flat_start(problem)
        if self.pieces.is_nonconvex.any():
            self._search_pieces(start)
        elif among_few := solve_in_working_set(self.evaluator, start):
            self._note(among_few)
        elif not problem.system.controls.stepped:
            self._descend(start, problem.system.units.window_mw)
            is_worth_a_search = is_thorough or self._is_small or self._is_in_doubt
            if basins is not None and problem.is_ac and is_worth_a_search:
                self._search_globally(basins)
        elif not self.is_quick:
            self._descend(start, problem.system.units.window_mw)
        if problem.system.controls.stepped:
            self._search_steps(self.best if np.isfinite(self.best.violation) else start)

    def _search_steps(self, start: OperatingPoint) -> None:
        box_mw = self.pieces.box_around(start.state)
        descend = partial(self._descend, box_mw=box_mw)
        search_steps(self.evaluator, start, box_mw, descend, self.is_quick)
        if self.is_quick and self.best is start and start.violation == 0:
            descend(start)  # its steps are better than the rounded ones
        if self.pieces.is_nonconvex.any() and self.best is not start:
            self._search_pieces(self.best)
        self.optima = [self.optimum.candidate] if self.optimum else []  # not one per step

    @property
    def _is_small(self) -> bool:
        return self.evaluator.problem.system.grid.node_count <= MOST_NODES_SEARCHED

    @property
    def _is_in_doubt(self) -> bool:
        """Poor local optima are rare for the cost alone, but one may hide that a cap can hold."""
        problem = self.evaluator.problem
        if self.is_quick or problem.system.grid.node_count > MOST_NODES_IN_DOUBT:
            return False
        if any(quantity.user for quantity in problem.quantities.measured):  # each solve is slow
            return False
        misses_a_cap = bool(problem.caps) and self.best.violation > 0
        return misses_a_cap or bool(np.delete(problem.weights, COST).any())

    def _search_pieces(self, start: OperatingPoint) -> None:
        problem = self.evaluator.problem
        # Without ripples and zones the optimum is easy to find, and shows what the network allows.
        curves = problem.system.units.curves
        curves = curves.without_valves().with_kinks(curves.kink[:, 1] > 0)
        relaxed = solve_locally(
            self.evaluator, start, problem.system.units.window_mw, curves=curves
        )
        last = self._descend(start, self.pieces.box_around(start.state))
        if np.isfinite(relaxed.candidate.violation):
            self._explore(relaxed)
        for _ in range(MOST_ROUNDS):
            before = self.best
            around = self.optimum or last
            if np.isfinite(around.candidate.violation):
                self._explore(around)
            is_nearer = self.best.violation < before.violation * (1 - SAME_VIOLATION)
            gain = before.objective - self.best.objective
            if not is_nearer and gain <= SAME_OBJECTIVE * abs(before.objective):
                return

    def _search_globally(self, basins: Floats) -> None:
        """Local solves from other starts, for as long as the gap leaves room for a better one."""
        window_mw = self.evaluator.problem.system.units.window_mw
        is_hopeless = not self.optimum and self.best.violation > MILD_VIOLATION
        if is_hopeless or self._is_nearly_convex():
            return
        bound, starts = other_starts(self.evaluator, self.best, self.optimum, basins, self._rng)
        fruitless = 0
        for other in islice(starts, MOST_STARTS):
            if fruitless >= self._patience(bound):
                return
            known, before = len(self.optima), self.best
            self._polish(other, window_mw, stay_nearby=False)
            fruitless = fruitless + 1 if len(self.optima) == known else 0
            if len(self.optima) > known and self.best is not before and self._is_nearly_convex():
                return

    def _patience(self, bound: float) -> int:
        """How many starts in a row may find no new optimum."""
        gap = (self.best.objective - bound) / (abs(self.best.objective) or 1.0)
        if not self.optimum or gap > WIDE_GAP:
            return PATIENCE * max(len(self.optima), 1)
        return 1 if gap > NARROW_GAP else 0

    def _is_nearly_convex(self) -> bool:
        problem, system = self.evaluator.problem, self.evaluator.problem.system
        if system.grid.load_shares.any() or len(dents_of(system.units.capability)[0]):
            return False
        if any(problem.counts(quantity.name) for quantity in problem.quantities.measured):
            return False
        return self.optimum is not None and is_global_within(self.optimum, NEARLY_CONVEX)

    def _descend(self, start: OperatingPoint, box_mw: Floats) -> LocalSolution:
        """Solve within the box. Failing that, get as near to feasible as possible and try again."""
        is_nonconvex = bool(self.pieces.is_nonconvex.any())
        solution = self._polish(
            start, box_mw, stay_nearby=is_nonconvex or start.violation < MILD_VIOLATION
        )
        if solution.is_feasible_optimum:
            return solution
        origins = [start]
        if self.evaluator.problem.is_ac:
            origins.append(flat_start(self.evaluator.problem, start))
        for origin in origins:
            if solution.is_feasible_optimum:
                break
            nearest = solution = self._note(
                solve_locally(self.evaluator, origin, box_mw, elastic=True)
            )
            if nearest.candidate.violation < NEARLY_FEASIBLE:
                solution = self._polish(nearest.candidate, box_mw, stay_nearby=True)
                if self.best.violation == 0 and not self._is_small:  # another origin costs too much
                    break
            elif nearest.candidate.violation < origin.violation or nearest.optimum.is_optimal:
                break
        return solution

    def _explore(self, around: LocalSolution) -> None:
        problem = self.evaluator.problem
        proposer = Proposer(self.evaluator, around)
        effort = EFFORT[problem.losses]
        incumbent_mw = self.best.state[problem.layout.unit_p] if self.best.violation == 0 else None
        margin = effort.margin * abs(self.best.objective)
        self._try_new(proposer.best(incumbent_mw, margin), effort.best, around)
        for _ in range(EFFORT["ac"].shaken if problem.caps else effort.shaken):
            self._try_new(proposer.shaken(self._rng), 1, around)

    def _try_new(self, proposals: Iterator[Floats], count: int, around: LocalSolution) -> None:
        """Polish the first `count` proposals that are unlike all before."""
        for p_mw in islice(filter(self._is_new, proposals), count):
            state = around.candidate.state.copy()
            state[: len(p_mw)] = p_mw
            start = self.evaluator.evaluate_one(state, around.candidate.voltage)
            if np.isfinite(start.violation):
                self.best = best_of(self.best, start)
                self._polish(start, self.pieces.box_around(p_mw), stay_nearby=True)

    def _is_new(self, p_mw: Floats) -> bool:
        """Starts are alike if each unit is nearest to the same end or middle of a piece."""
        low, high = self.pieces.box_around(p_mw)[self.pieces.is_nonconvex].clip(-1e12, 1e12).T
        marks = np.array([low, (low + high) / 2, high])
        nearest = np.abs(marks - p_mw[self.pieces.is_nonconvex]).argmin(axis=0)
        key = np.choose(nearest, marks).tobytes()
        is_new = key not in self._tried
        self._tried.add(key)
        return is_new

    def _polish(self, start: OperatingPoint, box_mw: Floats, stay_nearby: bool) -> LocalSolution:
        """Solve within the box, and go on across each corner beyond which the objective falls."""
        for _ in range(MOST_CORNER_CROSSINGS):
            solution = self._note(
                solve_locally(self.evaluator, start, box_mw, stay_nearby=stay_nearby)
            )
            if not solution.is_feasible_optimum:
                break
            next_box = self._across_corners(solution, box_mw)
            if np.array_equal(next_box, box_mw):
                break
            start, box_mw = solution.candidate, next_box
        return solution

    def _across_corners(self, solution: LocalSolution, box_mw: Floats) -> Floats:
        curves = self.evaluator.problem.system.units.curves
        next_box = box_mw.copy()
        (weights,) = solution.curve_weights
        for unit, pieces in self.pieces.of_unit.items():
            p_mw, price = solution.candidate.state[unit], solution.unit_prices[0, unit]
            for side, direction in ((0, -1.0), (1, 1.0)):
                edge_mw = box_mw[unit, side]
                beyond = pieces[(pieces[:, 1 - side] == edge_mw) & (pieces[:, 0] < pieces[:, 1])]
                if abs(p_mw - edge_mw) < AT_EDGE_MW and len(beyond):
                    inside_mw = p_mw + 2 * direction * AT_EDGE_MW
                    slopes = curve_terms(curves, unit, p_mw, inside_mw)[:, SLOPE]
                    if direction * (slopes @ weights - price) < -1e-6 * abs(price):
                        next_box[unit] = beyond[0]
        return next_box

    def _note(self, solution: LocalSolution) -> LocalSolution:
        self.best = best_of(self.best, solution.candidate)
        is_best = not self.optimum or solution.candidate.rank < self.optimum.candidate.rank
        if solution.is_feasible_optimum:
            if not any(_is_same(solution, known) for known in self.optima):
                self.optima.append(solution.candidate)
            if is_best:
                self.optimum = solution
        return solution
