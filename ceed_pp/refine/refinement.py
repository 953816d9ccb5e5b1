"""From the swarm's best candidate to the best local optimum that can be found."""

from dataclasses import dataclass, field

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.objectives.curves import SLOPE
from ceed_pp.refine.local import Solution, solve_locally
from ceed_pp.refine.pieces import Pieces
from ceed_pp.refine.proposals import propose
from ceed_pp.search.judge import Candidate, Judge

MOST_ROUNDS = 12
MOST_CORNER_CROSSINGS = 6
AT_EDGE_MW = 1e-4
SAME_OBJECTIVE = 1e-9  # relative
# Proposals polished per round, and how far above the best they may seem, as a share of it.
# The model behind them is exact without losses, and roughest with network limits.
BREADTH = {"none": (6, 1e-5), "kron": (8, 5e-4), "ac": (20, 2e-2)}


def refine(judge: Judge, start: Candidate) -> tuple[Candidate, Solution | None]:
    """The best candidate, never worse than `start`, and the local optimum that prices it, if any."""
    search = _Refinement(judge, Pieces(judge.task), start)
    search.run()
    settled = search.settled
    if settled and abs(settled.candidate.objective - search.best.objective) <= 1e-6 * abs(search.best.objective):
        return search.best, settled
    return search.best, None


@dataclass
class _Refinement:
    judge: Judge
    pieces: Pieces
    best: Candidate
    settled: Solution | None = None
    _tried: set[bytes] = field(default_factory=set)

    def run(self) -> None:
        task = self.judge.task
        start = self.best if np.isfinite(self.best.violation) else self._at_rest()
        if not self.pieces.is_rugged.any():
            self._descend(start, task.system.units.window_mw)
            return
        # Without ripples and zones the optimum is easy to find, and shows what the network allows.
        curves = task.system.units.curves
        curves = curves._replace(valve=0 * curves.valve).with_kinks(curves.kink[:, 1] > 0)
        relaxed = solve_locally(self.judge, start, task.system.units.window_mw, curves=curves)
        last = self._descend(start, self.pieces.box_around(start.state))
        if np.isfinite(relaxed.candidate.violation):
            self._explore(relaxed)
        for _ in range(MOST_ROUNDS):
            before, around = self.best, self.settled or last
            if np.isfinite(around.candidate.violation):
                self._explore(around)
            gain = before.objective - self.best.objective
            if self.best.violation >= before.violation * (1 - 1e-6) and gain <= SAME_OBJECTIVE * abs(before.objective):
                return

    def _descend(self, start: Candidate, box_mw: Floats) -> Solution:
        """Solve within the box. Failing that, get as near to feasible as possible and try again."""
        is_rugged = bool(self.pieces.is_rugged.any())
        solution = self._polish(start, box_mw, stay_nearby=is_rugged)
        for origin in (start, self._at_rest()) if self.judge.task.solver and not solution.is_settled else (start,):
            if solution.is_settled:
                break
            nearest = solution = self._note(solve_locally(self.judge, origin, box_mw, elastic=True))
            if nearest.candidate.violation < 1e-6:
                solution = self._polish(nearest.candidate, box_mw, stay_nearby=True)
            elif nearest.point.is_optimal and np.isfinite(nearest.candidate.violation):
                break
        return solution

    def _explore(self, around: Solution) -> None:
        task, count = self.judge.task, self.judge.task.layout.q
        breadth, margin = BREADTH[task.losses]
        incumbent_mw = self.best.state[:count] if self.best.violation == 0 else None
        for p_mw in propose(self.judge, around, incumbent_mw, margin * abs(self.best.objective), breadth):
            box_mw = self.pieces.box_around(p_mw)
            # Within concave pieces, which ends the units stand at decides the local optimum.
            key = box_mw.tobytes() + (np.abs(box_mw - p_mw[:, None]) < AT_EDGE_MW)[self.pieces.is_rugged].tobytes()
            if key not in self._tried:
                self._tried.add(key)
                state = around.candidate.state.copy()
                state[:count] = p_mw
                start = self.judge.as_given(state[None], around.candidate.voltage).candidate(0)
                if np.isfinite(start.violation):
                    self.best = min(self.best, start, key=lambda candidate: candidate.rank)
                    self._polish(start, box_mw, stay_nearby=True)
                if not (breadth := breadth - 1):
                    return

    def _polish(self, start: Candidate, box_mw: Floats, stay_nearby: bool) -> Solution:
        """Solve within the box, and go on across each corner beyond which the objective falls."""
        for _ in range(MOST_CORNER_CROSSINGS):
            solution = self._note(solve_locally(self.judge, start, box_mw, stay_nearby=stay_nearby))
            if not solution.is_settled or (next_box := self._across_corners(solution, box_mw)) is None:
                break
            start, box_mw = solution.candidate, next_box
        return solution

    def _across_corners(self, solution: Solution, box_mw: Floats) -> Floats | None:
        curves, next_box = self.judge.task.system.units.curves, box_mw.copy()
        for unit, pieces in self.pieces.of_unit.items():
            blend = np.array(self.judge.task.blend) + [0.0, solution.emission_price]
            p_mw, price = solution.candidate.state[unit], solution.unit_price[unit]
            for side, direction in ((0, -1.0), (1, 1.0)):
                beyond = pieces[(pieces[:, 1 - side] == box_mw[unit, side]) & (pieces[:, 0] < pieces[:, 1])]
                if abs(p_mw - box_mw[unit, side]) < AT_EDGE_MW and len(beyond):
                    slope = curves.terms(unit, p_mw, p_mw + 2 * direction * AT_EDGE_MW)[:, SLOPE] @ blend
                    if direction * (slope - price) < -1e-6 * abs(price):
                        next_box[unit] = beyond[0]
        return None if np.array_equal(next_box, box_mw) else next_box

    def _note(self, solution: Solution) -> Solution:
        self.best = min(self.best, solution.candidate, key=lambda candidate: candidate.rank)
        if solution.is_settled and (not self.settled or solution.candidate.rank < self.settled.candidate.rank):
            self.settled = solution
        return solution

    def _at_rest(self) -> Candidate:
        """A start that needs no load flow: mid-range outputs and flat voltages."""
        task = self.judge.task
        assert task.solver
        state = task.stored_state.copy()
        state[: task.layout.q] = task.system.likely_window_mw.mean(axis=1)
        return Candidate(np.inf, np.inf, state, task.solver.resting_voltage())
