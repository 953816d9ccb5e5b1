"""From the swarm's best candidate to the best local optimum that can be found."""

import math
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.objectives.curves import SLOPE, curve_terms
from ceed_pp.refine.local import Solution, solve_locally
from ceed_pp.refine.pieces import AT_EDGE_MW, Pieces
from ceed_pp.refine.proposals import Proposer
from ceed_pp.search.judge import Candidate, Judge, best_of
from ceed_pp.search.reach import within_reach

MOST_ROUNDS = 12
MOST_CORNER_CROSSINGS = 6
SAME_OBJECTIVE, SAME_VIOLATION = 1e-9, 1e-6  # relative


class Effort(NamedTuple):
    best: int  # proposals of the model that are polished in a round
    margin: float  # how far above the best so far they may seem, as a share of it
    shaken: int  # further ones, from a model with random errors


# The model is exact without losses, and roughest with network limits or an emission cap.
EFFORT = {"none": Effort(6, 1e-5, 0), "kron": Effort(8, 5e-4, 4), "ac": Effort(8, 2e-2, 24)}


def refine(judge: Judge, start: Candidate) -> tuple[Candidate, Solution | None]:
    """The best candidate, never worse than `start`, and any local optimum that prices it."""
    search = _Refinement(judge, Pieces(judge.task), start)
    search.run()
    best = best_of(within_reach(judge, search.best, start), start)
    if (settled := search.settled) and math.isclose(
        settled.candidate.objective,
        best.objective,
        rel_tol=1e-6,
        abs_tol=1e-6 / settled.problem.scale,
    ):
        return best, settled
    return best, None


@dataclass
class _Refinement:
    judge: Judge
    pieces: Pieces
    best: Candidate
    settled: Solution | None = None
    _tried: set[bytes] = field(default_factory=set)
    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def run(self) -> None:
        task = self.judge.task
        start = self.best if np.isfinite(self.best.violation) else self._at_rest()
        if not self.pieces.is_rugged.any():
            self._descend(start, task.system.units.window_mw)
            # An infeasible start says little about where the best optimum lies.
            if task.solver and self.settled and 0 < start.violation < np.inf:
                self._polish(self._at_rest(), task.system.units.window_mw, stay_nearby=False)
            return
        # Without ripples and zones the optimum is easy to find, and shows what the network allows.
        curves = task.system.units.curves
        curves = curves.without_valves().with_kinks(curves.kink[:, 1] > 0)
        relaxed = solve_locally(self.judge, start, task.system.units.window_mw, curves=curves)
        last = self._descend(start, self.pieces.box_around(start.state))
        if np.isfinite(relaxed.candidate.violation):
            self._explore(relaxed)
        for _ in range(MOST_ROUNDS):
            before = self.best
            around = self.settled or last
            if np.isfinite(around.candidate.violation):
                self._explore(around)
            is_nearer = self.best.violation < before.violation * (1 - SAME_VIOLATION)
            gain = before.objective - self.best.objective
            if not is_nearer and gain <= SAME_OBJECTIVE * abs(before.objective):
                return

    def _descend(self, start: Candidate, box_mw: Floats) -> Solution:
        """Solve within the box. Failing that, get as near to feasible as possible and try again."""
        is_rugged = bool(self.pieces.is_rugged.any())
        solution = self._polish(start, box_mw, stay_nearby=is_rugged)
        if solution.is_settled:
            return solution
        origins = (start, self._at_rest()) if self.judge.task.solver else (start,)
        for origin in origins:
            if solution.is_settled:
                break
            nearest = solution = self._note(solve_locally(self.judge, origin, box_mw, elastic=True))
            if nearest.candidate.violation < 1e-6:
                solution = self._polish(nearest.candidate, box_mw, stay_nearby=True)
            elif nearest.candidate.violation < origin.violation or nearest.point.is_optimal:
                break
        return solution

    def _explore(self, around: Solution) -> None:
        task = self.judge.task
        proposer = Proposer(self.judge, around)
        effort = EFFORT[task.losses]
        incumbent_mw = self.best.state[: task.layout.q] if self.best.violation == 0 else None
        margin = effort.margin * abs(self.best.objective)
        self._try_new(proposer.best(incumbent_mw, margin), effort.best, around)
        for _ in range(effort.shaken if task.emission_cap is None else EFFORT["ac"].shaken):
            self._try_new(proposer.shaken(self._rng), 1, around)

    def _try_new(self, proposals: list[Floats], count: int, around: Solution) -> None:
        """Polish the first `count` proposals that are unlike all before."""
        for p_mw in islice(filter(self._is_new, proposals), count):
            state = around.candidate.state.copy()
            state[: len(p_mw)] = p_mw
            start = self.judge.one_as_given(state, around.candidate.voltage)
            if np.isfinite(start.violation):
                self.best = best_of(self.best, start)
                self._polish(start, self.pieces.box_around(p_mw), stay_nearby=True)

    def _is_new(self, p_mw: Floats) -> bool:
        """Starts are alike if each rugged unit is nearest to the same end or middle of a piece."""
        low, high = self.pieces.box_around(p_mw)[self.pieces.is_rugged].clip(-1e12, 1e12).T
        marks = np.array([low, (low + high) / 2, high])
        key = np.choose(np.abs(marks - p_mw[self.pieces.is_rugged]).argmin(axis=0), marks).tobytes()
        is_new = key not in self._tried
        self._tried.add(key)
        return is_new

    def _polish(self, start: Candidate, box_mw: Floats, stay_nearby: bool) -> Solution:
        """Solve within the box, and go on across each corner beyond which the objective falls."""
        for _ in range(MOST_CORNER_CROSSINGS):
            solution = self._note(solve_locally(self.judge, start, box_mw, stay_nearby=stay_nearby))
            next_box = self._across_corners(solution, box_mw) if solution.is_settled else box_mw
            if np.array_equal(next_box, box_mw):
                break
            start, box_mw = solution.candidate, next_box
        return solution

    def _across_corners(self, solution: Solution, box_mw: Floats) -> Floats:
        task = self.judge.task
        next_box = box_mw.copy()
        blend = task.blend.weights(solution.emission_price)
        for unit, pieces in self.pieces.of_unit.items():
            p_mw, price = solution.candidate.state[unit], solution.unit_price[unit]
            for side, direction in ((0, -1.0), (1, 1.0)):
                edge_mw = box_mw[unit, side]
                beyond = pieces[(pieces[:, 1 - side] == edge_mw) & (pieces[:, 0] < pieces[:, 1])]
                if abs(p_mw - edge_mw) < AT_EDGE_MW and len(beyond):
                    inside_mw = p_mw + 2 * direction * AT_EDGE_MW
                    slopes = curve_terms(task.system.units.curves, unit, p_mw, inside_mw)[:, SLOPE]
                    if direction * (slopes @ blend - price) < -1e-6 * abs(price):
                        next_box[unit] = beyond[0]
        return next_box

    def _note(self, solution: Solution) -> Solution:
        self.best = best_of(self.best, solution.candidate)
        is_best = not self.settled or solution.candidate.rank < self.settled.candidate.rank
        if solution.is_settled and is_best:
            self.settled = solution
        return solution

    def _at_rest(self) -> Candidate:
        """A start that needs no load flow: mid-range outputs and flat voltages."""
        task = self.judge.task
        assert task.solver
        state = task.stored_state.copy()
        state[: task.layout.q] = task.system.likely_window_mw.mean(axis=1)
        return Candidate(np.inf, np.inf, state, task.solver.resting_voltage())
