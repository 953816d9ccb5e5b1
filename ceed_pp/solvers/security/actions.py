"""The corrective action after each outage of one operating point.

Most breaches are small, and a few linear steps on batched load flows remove them. For the rest,
an AC program finds the least redispatch.

An optimum lies on many limits, so on a large net nearly every outage breaches some by a trace, and
a step away from one crosses the next. A move towards an interior point relieves them all at once,
as in the method of feasible directions, and needs no slopes.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ceed_pp.common.arrays import Flags, Floats, Ints, rows_of
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.outages.flows import OutageScenarios
from ceed_pp.problem.repair import space_of
from ceed_pp.problem.sensitivities import set_points_of
from ceed_pp.solvers.highs import LinearProgram
from ceed_pp.solvers.security.redispatch import (
    LEAST_MARGIN_PU,
    VOLTAGE_WEIGHT,
    Redispatch,
    interior_set_points,
    no_outage,
    redispatch,
)

MOST_STEPS = 8
TRACE_PU = 1e-3  # a shortfall that the price of the moves can explain
LONGEST_STEP_PU = 0.03  # of a voltage set point, beyond which slopes mislead
MARGIN_PER_EXCESS = 0.02  # by which a step aims inside a limit
MOST_NEW_LIMITS = 20  # of one outage in one step
WORTH_AN_INTERIOR = 100_000  # outages times nodes; fewer get the sparser actions of steps alone
OVERSHOOT = 2.0  # of a move inwards, since an outage changes what that move gains


class _Direction(NamedTuple):
    """From the intact set points to an interior point."""

    move: Floats  # at `OutageScenarios.set_columns`
    gain_pu: Floats  # by limit: how much its excess falls on the way, in the intact net


class _Failure(NamedTuple):
    excess_pu: float  # the largest before any step
    limit: int
    outage: int


class Corrector:
    """It leaves the actions in `scenarios.actions`."""

    def __init__(
        self, scenarios: OutageScenarios, point: OperatingPoint, earlier: Mapping[int, Floats] = {}
    ) -> None:
        """Steps start from the `earlier` actions, which were found for a point nearby."""
        self.scenarios, self._point, self._earlier = scenarios, point, earlier
        self._layout = scenarios.intact.layout
        self._is_voltage = scenarios.set_columns >= self._layout.vm

    def secure_all(self, outages: Ints) -> None:
        """Finds an action for each of these outages that needs one, where there is any."""
        for outage in self.take_steps(self.breaching(outages)):
            self.redispatch(outage)

    def redispatch(self, outage: int) -> Redispatch:
        """The AC program weighs moves against reach, so steps finish what it misses by a trace."""
        found, actions = redispatch(self.scenarios, self._point, outage), self.scenarios.actions
        if found.is_secure or not (found.shortfall_pu < TRACE_PU and outage in actions):
            return found
        action = actions[outage]
        if Corrector(self.scenarios, self._point, {outage: action}).take_steps(np.array([outage])):
            actions[outage] = action
            return found
        return found._replace(is_secure=True)

    def breaching(self, outages: Ints) -> Ints:
        excess, diverges = self.scenarios.screen(self._point, outages)
        return outages[diverges | (excess > self.scenarios.tolerance_pu).any(axis=1)]

    def take_steps(self, outages: Ints) -> list[int]:
        """Returns those that it could not secure: the worst for each limit, and then the others."""
        if not len(outages):
            return []
        if not len(self._trials.limits):  # then they have no load flow
            return outages.tolist()
        are_many = len(outages) * self.scenarios.intact.system.grid.node_count > WORTH_AN_INTERIOR
        failed: list[_Failure] = []
        for block in self.scenarios.evaluator.blocks_of(outages):
            failed += self._step_block(block, self._inwards if are_many else None)
        by_limit: Counter[int] = Counter()
        rank = {}  # of an outage, among those with the same worst limit
        for failure in sorted(failed, reverse=True):
            by_limit[failure.limit] += 1
            rank[failure.outage] = by_limit[failure.limit]
        return sorted(rank, key=rank.__getitem__)

    @cached_property
    def _trials(self) -> OutageScenarios:
        """Gens keep their reactive limits by themselves here, which spares the steps most rows."""
        scenarios, rule = self.scenarios, self.scenarios.rule
        options = replace(scenarios.response, enforce_q_lims=True)
        limited = replace(rule, response=replace(rule.response, options=options))
        threads = scenarios.evaluator.threads
        return OutageScenarios(limited, scenarios.intact, self._point, threads, scenarios.count)

    @cached_property
    def _inwards(self) -> _Direction | None:
        trials, point = self._trials, self._point
        if (interior := interior_set_points(trials, point)) is None:
            return None
        intact = no_outage(trials.rule, trials.intact, point)
        (before_pu,), _ = intact.screen(point)
        intact.actions[0] = interior
        (after_pu,), (diverges,) = intact.screen(point)
        applies = np.isfinite(before_pu + after_pu)
        gain_pu = np.subtract(before_pu, after_pu, out=np.zeros(len(applies)), where=applies)
        return None if diverges else _Direction(interior - point.state[trials.set_columns], gain_pu)

    @cached_property
    def _box(self) -> Floats:
        """Shape (2, set columns): the lowest and highest settings."""
        problem = self._trials.evaluator.problem
        units = problem.system.units
        return np.vstack([units.window_mw, units.q_range_mvar, problem.set_point_range_pu]).T

    def _step_block(self, outages: Ints, inwards: _Direction | None) -> list[_Failure]:
        trials = self._trials
        settings, states = self._first_settings(outages)
        excess, has_flow = trials.excess_pu(states), np.isfinite(states[:, self._layout.loss])
        worst_pu = np.where(has_flow, excess.max(axis=1), np.inf)
        failures = map(_Failure, worst_pu.tolist(), excess.argmax(1).tolist(), outages.tolist())
        is_monitored, rows, found = np.zeros(excess.shape, dtype=bool), np.arange(len(outages)), {}
        for steps_left in range(MOST_STEPS, -1, -1):
            has_flow = np.isfinite(states[:, self._layout.loss])
            is_breached = excess > trials.tolerance_pu
            for at in np.flatnonzero(has_flow & ~is_breached.any(axis=1)):
                found[int(outages[rows[at]])] = self._action(settings[rows[at]], states[at])
            goes_on = has_flow & is_breached.any(axis=1)
            rows, excess, is_breached = rows[goes_on], excess[goes_on], is_breached[goes_on]
            if not (len(rows) and steps_left):
                break
            moves = np.zeros(settings[rows].shape)
            if inwards:
                share, is_relieved = _way_inwards(
                    inwards, excess, is_breached & ~is_monitored[rows]
                )
                moves = self._within_box(settings[rows] + share * inwards.move) - settings[rows]
                is_breached &= ~is_relieved
            is_monitored[rows] |= _worst_of(excess, is_breached)
            if (needs_step := is_breached.any(axis=1)).any():
                stepping = rows[needs_step]
                moves[needs_step] += self._linear_steps(
                    outages[stepping],
                    settings[stepping],
                    moves[needs_step],
                    excess[needs_step],
                    is_monitored[stepping],
                )
            settings[rows] += np.nan_to_num(moves)
            if not len(rows := rows[~np.isnan(moves).any(axis=1)]):
                break
            trials.actions = dict(zip(outages[rows].tolist(), settings[rows], strict=True))
            states = trials.solve(self._point, outages[rows]).states
            excess = trials.excess_pu(states)
        self.scenarios.actions |= found
        secured = found.keys() - self.breaching(np.array(list(found), dtype=np.int64)).tolist()
        return [failure for failure in failures if failure.outage not in secured]

    def _first_settings(self, outages: Ints) -> tuple[Floats, Floats]:
        """The settings of an earlier action, or else of the net's response, and their states."""
        trials, columns = self._trials, self._trials.set_columns
        known = self._earlier.keys() & outages.tolist()
        trials.actions = {outage: self._within_box(self._earlier[outage]) for outage in known}
        states = trials.solve(self._point, outages).states
        stays = np.isnan(states[:, columns]) | self._is_voltage
        settings = np.where(stays, self._point.state[columns], states[:, columns])
        for row in np.flatnonzero(np.isin(outages, list(known))):
            settings[row] = trials.actions[outages[row]]
        return settings, states

    def _within_box(self, settings: Floats) -> Floats:
        return settings.clip(*self._box)

    def _action(self, settings: Floats, state: Floats) -> Floats:
        """Where gens do not keep their reactive limits by themselves, their set points must."""
        reached = state[self.scenarios.set_columns]
        is_set = np.isnan(reached) | (self._is_voltage & self.scenarios.response.enforce_q_lims)
        return np.where(is_set, settings, reached)

    def _linear_steps(
        self, outages: Ints, settings: Floats, moves: Floats, excess_pu: Floats, is_monitored: Flags
    ) -> Floats:
        """After these moves, the least further ones that meet the linearised limits, or NaN."""
        trials, problem = self._trials, self._trials.evaluator.problem
        space = set_points_of(problem, space_of(problem))
        column, low, span = rows_of(space, space.column < problem.layout.control)
        place, is_voltage = trials.set_columns.searchsorted(column), column >= problem.layout.vm
        per_pu = np.where(is_voltage, 1 / VOLTAGE_WEIGHT, problem.system.grid.base_mva)
        longest = np.where(is_voltage, LONGEST_STEP_PU, np.inf)
        moved = (settings + moves)[:, place]
        room = np.hstack(
            [side.clip(0, longest) / per_pu for side in (low + span - moved, moved - low)]
        )

        row, limit = np.nonzero(is_monitored)
        trials.actions = dict(zip(outages.tolist(), settings, strict=True))
        slopes = trials.excess_slopes(self._point, np.column_stack([outages[row], limit]), column)
        excess = excess_pu[row, limit] + (slopes.by_state * moves[row][:, place]).sum(axis=1)
        aim = -excess - np.where(excess > 0, MARGIN_PER_EXCESS * excess + LEAST_MARGIN_PU, 0.0)
        steps = np.zeros(settings.shape)
        for at in range(len(outages)):
            of_moves = slopes.by_state[row == at] * per_pu
            matrix = sparse.csr_array(np.hstack([of_moves, -of_moves]))
            program = LinearProgram(np.zeros(room.shape[1]), room[at], np.ones(room.shape[1]))
            program.add_rows(matrix, np.full(len(of_moves), -np.inf), aim[row == at])
            if found := program.solve():
                up, down = np.split(found.x, 2)
                steps[at, place] = (up - down) * per_pu
            else:
                steps[at] = np.nan
        return steps


def _way_inwards(inwards: _Direction, excess_pu: Floats, is_open: Flags) -> tuple[Floats, Flags]:
    """The share of the way that each row goes, as a column, and the limits that this relieves."""
    is_relieved = is_open & (OVERSHOOT * excess_pu < inwards.gain_pu)
    shares = np.divide(excess_pu, inwards.gain_pu, out=np.zeros(is_open.shape), where=is_relieved)
    return OVERSHOOT * shares.max(axis=1, keepdims=True), is_relieved


def _worst_of(excess_pu: Floats, is_breached: Flags) -> Flags:
    if is_breached.sum(axis=1).max() <= MOST_NEW_LIMITS:
        return is_breached
    excess_pu, first_left_out = np.where(is_breached, excess_pu, 0.0), -MOST_NEW_LIMITS - 1
    return excess_pu > np.partition(excess_pu, first_left_out)[:, [first_left_out]]
