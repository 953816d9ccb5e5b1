"""The solvers of a horizon in turn: its discrete choices, the local solve, and security."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.common.kernels import one_blas_thread
from ceed_pp.common.progress import logger, stage
from ceed_pp.options import Options
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import ONE
from ceed_pp.solvers.highs import solve_milp
from ceed_pp.solvers.nonconvex.pieces import SmoothPieces
from ceed_pp.solvers.schedule.commitment_milp import CommitmentMilp, NetworkRow
from ceed_pp.solvers.schedule.continuous import (
    WASTED_MWH,
    Schedule,
    first_points,
    moved_points,
    solve_horizon,
    solve_with_directions,
    without_zones,
)
from ceed_pp.solvers.schedule.linear_network import feasibility_rows, linearised, plain_balance
from ceed_pp.solvers.schedule.valve_search import search_pieces
from ceed_pp.solvers.security.guard import Guard
from ceed_pp.solvers.security.rounds import PATIENCE, run_rounds

# In an elastic solve, against a period's own limits. Cheap couplings give way first, and so show
# as the cause; dear ones leave the violation to the period, for the commitment to cure.
CHEAP_COUPLINGS, DEAR_COUPLINGS = 0.01, 10.0
MOST_ROUNDS = 20
# After so many rounds of a large commitment, units stop anew only this near to a failing period.
FREE_ROUNDS, NEAR_H = 2, 2.0
FEW_CHOICES = 400  # up to so many, the commitment is solved to the end
TIGHT_GAP, PRACTICAL_GAP, LINEARISED_GAP = 1e-7, 2e-4, 3e-3


@dataclass
class ScheduleSearch:
    """`run` leaves the `best` schedule, also if the time is up or Ctrl-C is pressed."""

    horizon: Horizon
    options: Options
    time_limit_s: float
    best: Schedule | None = None
    relaxed: Schedule | None = None  # without the discrete choices; its multipliers give a bound
    commitment_bound: float = -np.inf  # of the mixed-integer program, with its linear network
    guards: list[Guard] = field(default_factory=list)
    was_interrupted: bool = False
    _cut_problems: list[DispatchProblem] = field(default_factory=list)  # the guards' last ones

    def run(self) -> Schedule:
        self._deadline = time.monotonic() + self.time_limit_s
        self._rng = np.random.default_rng(self.options.seed)
        try:
            with one_blas_thread():
                self._search()
        except KeyboardInterrupt:
            if not self.best or self.horizon.periods[0].outages:
                raise
            self.was_interrupted = True
        assert self.best
        return self.best

    def _search(self) -> None:
        horizon = self.horizon
        is_nonconvex = any(SmoothPieces(each).is_nonconvex.any() for each in horizon.periods)
        with stage("all periods together"):
            loose = without_zones(_from_zero(horizon))
            self.relaxed = found = self._solved(loose, first_points(loose))
        must_commit = horizon.timing.can_stop.any()
        if not must_commit:
            if (found.wasted_mwh > WASTED_MWH).any():
                found = self._solved(loose, found.points, with_directions=True)
            self._note(found)
        if must_commit or (
            (self.relaxed.is_feasible or self.relaxed.has_prices)
            and not _is_as_good(found, self.relaxed)
        ):
            with stage("commitment"):
                self._commit()
        assert self.best
        smooth = self.best
        if horizon.periods[0].outages and smooth.is_feasible:
            smooth = self._secured(smooth, in_pieces=False)
        if is_nonconvex:
            self._choose_pieces(smooth)
        else:
            self.best = smooth

    def _note(self, found: Schedule) -> None:
        if not self.best or found.rank < self.best.rank:
            self.best = found

    def _solved(
        self,
        horizon: Horizon,
        starts: list[OperatingPoint],
        with_directions: bool = False,
        weight: float = CHEAP_COUPLINGS,
    ) -> Schedule:
        """The optimum, or else the schedule with the least violation."""
        solve = solve_with_directions if with_directions else solve_horizon
        found = solve(horizon, starts)
        if not (found.has_prices and all(point.violation == 0 for point in found.points)):
            found = solve(horizon, starts, coupling_weight=weight, like=found)
            if found.rank[0] < 1e-6:
                found = min(
                    found,
                    solve(horizon, found.points, like=found),
                    key=lambda each: (each.rank[0], not each.has_prices),
                )
        return found

    def _commit(self) -> None:
        """Each commitment is solved with the true network, whose lessons go into the next."""
        assert self.relaxed
        horizon, last = self.horizon, self.relaxed
        is_ac, size = horizon.periods[0].is_ac, abs(last.objective) or 1.0
        choices = len(horizon) * (horizon.timing.can_stop.sum() + len(horizon.timing.stores.unit))
        gap = TIGHT_GAP if choices <= FEW_CHOICES else LINEARISED_GAP if is_ac else PRACTICAL_GAP
        rows: list[NetworkRow] = []
        visited_mw, tried = np.zeros((0, *horizon.on.shape)), set[bytes]()
        for number in range(MOST_ROUNDS):
            balances: list[NetworkRow] = []
            if is_ac and np.isfinite(last.rank[0]):
                balances, branches = linearised(last)
                rows += branches
            elif horizon.periods[0].losses != "none" or not rows:
                rows += plain_balance(horizon, np.nan_to_num(last.p_mw))
            is_mended = is_ac and choices > FEW_CHOICES and number >= FREE_ROUNDS
            kept_on = _sound_part(last) if is_mended else None
            chosen = self._chosen(rows + balances, visited_mw, size, gap, kept_on)
            if not chosen:
                break
            committed, p_mw = chosen
            starts = moved_points(committed, last, p_mw)
            last = self._solved(without_zones(committed), starts, weight=DEAR_COUPLINGS)
            self._note(last)
            assert self.best
            logger.debug(
                "commitment: violation %.1e, objective %.8g, bound %.8g",
                *last.rank,
                self.commitment_bound,
            )
            key = committed.on.tobytes() + committed.direction.tobytes()
            is_closed = self.best.objective - self.commitment_bound <= 2 * gap * size
            is_repeated = key in tried and (
                is_ac or np.abs(visited_mw - p_mw).max(axis=(1, 2)).min() < 1e-4
            )
            if self.best.is_feasible and (
                is_closed or is_repeated or (choices > FEW_CHOICES and len(tried) >= is_ac)
            ):
                break
            if self.was_interrupted or time.monotonic() > self._deadline:
                break
            tried.add(key)
            visited_mw = np.concatenate([visited_mw, [last.p_mw, p_mw]])
            if is_ac and not last.is_feasible and last.solutions[0].nlp.elastic:
                rows += feasibility_rows(horizon, last)
        if not self.best:  # no commitment was found in time, so all units run
            self._note(self._solved(without_zones(horizon), last.points, with_directions=True))
        elif not self.best.is_feasible:
            self.best = self._solved(self.best.horizon, self.best.points)

    def _chosen(
        self,
        rows: list[NetworkRow],
        visited_mw: Floats,
        size: float,
        gap: float,
        kept_on: Flags | None,
    ) -> tuple[Horizon, Floats] | None:
        """The horizon with the program's choices, and its outputs."""
        horizon, left_s = self.horizon, self._deadline - time.monotonic()
        left_s /= 3 if horizon.periods[0].is_ac else 1.1  # leaves time for what follows
        for elastic in (False, True):
            milp = CommitmentMilp(horizon, rows, visited_mw, size, elastic, kept_on)
            start = None
            if self.best and self.best.is_feasible and horizon.timing.can_stop.any():
                is_decided = milp.on != ONE
                start = milp.on[is_decided], self.best.horizon.on[is_decided].astype(float)
            found = solve_milp(milp.program, max(gap, 1e-4 * elastic), left_s, start)
            self.was_interrupted |= found.was_interrupted
            if not found.is_infeasible:
                break
        if found.x is None:
            return None
        if elastic:
            self._deadline = 0.0 if not horizon.periods[0].is_ac else self._deadline
        elif kept_on is None:
            self.commitment_bound = (
                found.bound / milp.scale
                if horizon.periods[0].is_ac
                else max(self.commitment_bound, found.bound / milp.scale)
            )
        direction = np.where(found.x[milp.charges] > 0.5, 1.0, -1.0)
        return replace(horizon.committed(found.x[milp.on] > 0.5), direction=direction), found.x[
            milp.p
        ] * horizon.base_mva

    def _choose_pieces(self, smooth: Schedule) -> None:
        horizon = replace(
            self.horizon.committed(smooth.horizon.on), direction=smooth.horizon.direction
        )
        cuts = [
            each.cuts and each.cuts._replace(stiffness=0 * each.cuts.stiffness)
            for each in self._cut_problems or horizon.periods
        ]
        with_cuts = replace(
            horizon,
            periods=[
                replace(each, cuts=own) for each, own in zip(horizon.periods, cuts, strict=True)
            ],
        )
        self.best = None
        if smooth.is_feasible:
            with stage("valve points and zones"):
                search_pieces(with_cuts, smooth, self._rng, self._deadline, self._note)
        if not (self.best and self.best.is_feasible):
            starts = (self.best or smooth).points
            self._note(
                solve_with_directions(
                    with_cuts, starts, in_pieces=True, coupling_weight=CHEAP_COUPLINGS
                )
            )
        assert self.best
        if self.guards:
            self.best = self._secured(_judged_by(horizon, self.best), in_pieces=True)

    def _secured(self, schedule: Schedule, in_pieces: bool) -> Schedule:
        """Each period has its own guard, and all are solved together."""
        horizon, last = schedule.horizon, schedule
        self.guards = guards = [
            Guard(Evaluator(each, self.options.threads), self._rng, PATIENCE)
            for each in horizon.periods
        ]
        for guard, point in zip(guards, schedule.points, strict=True):
            guard.screen(point)

        def solve_round() -> float | None:
            nonlocal last
            self._cut_problems = [guard.next_problem() for guard in guards]
            with_cuts = replace(horizon, periods=self._cut_problems)
            found = _judged_by(
                horizon,
                solve_with_directions(with_cuts, last.points, in_pieces=in_pieces, like=last),
            )
            if not found.is_feasible:
                return None
            for guard, solution in zip(guards, found.solutions, strict=True):
                guard.learn(solution)
                guard.screen(solution.candidate)
            last = found
            return found.objective

        if schedule.is_feasible and not all(guard.is_met for guard in guards):
            with stage("security"):
                run_rounds(guards, solve_round)
        return last


def _sound_part(schedule: Schedule) -> Flags:
    """The units that run in periods far from all infeasible ones."""
    start_h = schedule.horizon.start_h
    failing_h = start_h[[point.violation > 0 for point in schedule.points]]
    distance_h = np.abs(start_h[:, None] - failing_h).min(axis=1, keepdims=True, initial=np.inf)
    return schedule.horizon.on & (distance_h > NEAR_H)


def _judged_by(horizon: Horizon, found: Schedule) -> Schedule:
    """The same outputs, scored as periods of this horizon."""
    solutions = [
        replace(
            each,
            candidate=Evaluator(problem).evaluate_one(each.candidate.state, each.candidate.voltage),
        )
        for problem, each in zip(horizon.periods, found.solutions, strict=True)
    ]
    return replace(
        found, horizon=replace(horizon, direction=found.horizon.direction), solutions=solutions
    )


def _is_as_good(found: Schedule, relaxed: Schedule) -> bool:
    return found is relaxed or (
        found.is_feasible and found.objective - relaxed.objective <= 1e-6 * abs(relaxed.objective)
    )


def _from_zero(horizon: Horizon) -> Horizon:
    """A unit that can stop may have any output up to its most."""
    if not (can_stop := horizon.timing.can_stop).any():
        return horizon
    periods = [each.with_system(each.system.with_lowest_zero(can_stop)) for each in horizon.periods]
    before = horizon.before._replace(
        p_mw=np.where(can_stop, np.nan, horizon.before.p_mw), state_h=np.full(len(can_stop), np.inf)
    )
    return replace(horizon, periods=periods, before=before)
