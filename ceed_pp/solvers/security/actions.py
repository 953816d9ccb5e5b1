"""The corrective action after each outage of one operating point.

Most breaches are small, and a few linear steps on batched load flows remove them. For the rest,
an AC program finds the least redispatch, or else how far the units' reach falls short.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ceed_pp.common.arrays import Flags, Floats, Ints, rows_of
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.limits import TOLERANCE_PU
from ceed_pp.problem.nlp import NonlinearProgram, PricedPoint
from ceed_pp.problem.outages.copies import problem_after, start_after, window_beyond_reach_mw
from ceed_pp.problem.outages.flows import OutageScenarios
from ceed_pp.problem.program import Program
from ceed_pp.problem.repair import space_of
from ceed_pp.problem.sensitivities import Slopes, set_points_of
from ceed_pp.solvers.highs import LinearProgram
from ceed_pp.solvers.local.solve import MONITOR_ABOVE, MOST_ROUNDS, set_points_at
from ceed_pp.solvers.local.uno import minimise

# Per pu. Limits come before the units' reach, and that before the size of the moves.
EXCESS_PRICE, REACH_PRICE, MOVE_PRICE = 100.0, 1.0, 1e-3
VOLTAGE_WEIGHT = 10.0  # a set point's move by 0.01 pu counts as one of 0.1 pu of power
MOST_STEPS = 8
LONGEST_STEP_PU = 0.03  # of a voltage set point, beyond which slopes mislead
MARGIN_PER_EXCESS, LEAST_MARGIN_PU = 0.02, 1e-6  # by which a step aims inside a limit
MOST_NEW_LIMITS = 20  # of one outage in one step


class Redispatch(NamedTuple):
    """The outcome of the AC program for one outage."""

    is_secure: bool  # by the load flow after its action
    shortfall_pu: float  # by which the units' reach is too short; NaN if the solver failed
    slopes: Slopes  # of the shortfall, in the entries of the intact state and in the load
    breaches_anyway: bool  # a limit yields in the program, although the reach may
    limit: str  # the one in the way, or empty if there is no load flow


class Corrector:
    """It leaves the actions in `scenarios.actions`, also those that are not enough."""

    def __init__(
        self, scenarios: OutageScenarios, point: OperatingPoint, earlier: Mapping[int, Floats] = {}
    ) -> None:
        """Steps start from the `earlier` actions, which were found for a point nearby."""
        self.scenarios, self._point, self._earlier = scenarios, point, earlier

    def secure_all(self, outages: Ints) -> None:
        """As far as that can be done."""
        for outage in self.take_steps(self.breaching(outages)):
            self.redispatch(outage)

    def breaching(self, outages: Ints) -> Ints:
        excess, diverges = self.scenarios.screen(self._point, outages)
        return outages[diverges | (excess > self.scenarios.tolerance_pu).any(axis=1)]

    def take_steps(self, outages: Ints) -> list[int]:
        """Returns those that it could not secure: the worst for each limit, and then the others."""
        failed: list[tuple[float, int, int]] = []
        for block in self.scenarios.evaluator.blocks_of(outages) if len(outages) else ():
            failed += self._step_block(block)
        seen: dict[int, int] = {}
        rank = {}
        for _, limit, outage in sorted(failed, reverse=True):
            rank[outage] = seen[limit] = seen.get(limit, 0) + 1
        return sorted(rank, key=rank.__getitem__)

    @cached_property
    def _trials(self) -> OutageScenarios:
        """Gens keep their reactive limits by themselves here, which spares the steps most rows."""
        scenarios, rule = self.scenarios, self.scenarios.rule
        options = replace(scenarios.response, enforce_q_lims=True)
        limited = replace(rule, response=replace(rule.response, options=options))
        threads = scenarios.evaluator.threads
        return OutageScenarios(limited, scenarios.intact, self._point, threads, scenarios.count)

    def _step_block(self, outages: Ints) -> list[tuple[float, int, int]]:
        """(first excess, its limit, outage) of those that are not secured."""
        trials, point, columns = self._trials, self._point, self._trials.set_columns
        is_voltage = columns >= trials.intact.layout.vm
        outputs, window_mw = (
            trials.intact.layout.unit_p,
            trials.evaluator.problem.system.units.window_mw,
        )
        trials.actions = {
            own: self._earlier[own].copy() for own in self._earlier.keys() & outages.tolist()
        }
        for action in trials.actions.values():
            action[outputs] = action[outputs].clip(*window_mw.T)
        states = trials.solve(point, outages).states
        settings = np.where(
            np.isnan(states[:, columns]) | is_voltage, point.state[columns], states[:, columns]
        )
        for row in np.flatnonzero(np.isin(outages, list(trials.actions))):
            settings[row] = trials.actions[outages[row]]
        excess = trials.excess_pu(states)
        first = np.where(np.isnan(states[:, trials.intact.layout.loss]), np.inf, excess.max(axis=1))
        described = zip(
            first.tolist(), excess.argmax(axis=1).tolist(), outages.tolist(), strict=True
        )
        was_breached, rows = np.zeros(excess.shape, dtype=bool), np.flatnonzero(first < np.inf)
        excess, states, found = excess[rows], states[rows], {}
        for steps_left in range(MOST_STEPS, -1, -1):
            is_breached = excess > trials.tolerance_pu
            has_flow = np.isfinite(states[:, trials.intact.layout.loss])
            for at in np.flatnonzero(has_flow & ~is_breached.any(axis=1)):
                is_set = np.isnan(states[at, columns]) | (
                    is_voltage & self.scenarios.response.enforce_q_lims
                )
                found[int(outages[rows[at]])] = np.where(
                    is_set, settings[rows[at]], states[at, columns]
                )
            goes_on = has_flow & is_breached.any(axis=1)
            rows, excess, is_breached = rows[goes_on], excess[goes_on], is_breached[goes_on]
            if not (len(rows) and steps_left):
                break
            ranks = (
                (-excess).argsort(axis=1).argsort(axis=1)
                if is_breached.sum(axis=1).max() > MOST_NEW_LIMITS
                else 0
            )
            was_breached[rows] |= is_breached & (ranks < MOST_NEW_LIMITS)
            trials.actions = dict(zip(outages[rows].tolist(), settings[rows], strict=True))
            steps = self._linear_steps(outages[rows], settings[rows], excess, was_breached[rows])
            settings[rows] += np.nan_to_num(steps)
            if not len(rows := rows[~np.isnan(steps).any(axis=1)]):
                break
            trials.actions = dict(zip(outages[rows].tolist(), settings[rows], strict=True))
            excess = trials.excess_pu(states := trials.solve(point, outages[rows]).states)
        self.scenarios.actions |= found
        unconfirmed = self.breaching(np.array(list(found), dtype=np.int64)).tolist()
        return [entry for entry in described if entry[2] not in found or entry[2] in unconfirmed]

    def _linear_steps(
        self, outages: Ints, settings: Floats, excess_pu: Floats, is_watched: Flags
    ) -> Floats:
        """The least change of each row of settings that meets its linearised limits, or NaN."""
        trials, problem = self._trials, self._trials.evaluator.problem
        space = set_points_of(problem, space_of(problem))
        column, low, span = rows_of(space, space.column < problem.layout.control)
        place, is_voltage = trials.set_columns.searchsorted(column), column >= problem.layout.vm
        per_pu = np.where(is_voltage, 1 / VOLTAGE_WEIGHT, problem.system.grid.base_mva)
        longest = np.where(is_voltage, LONGEST_STEP_PU, np.inf)
        rooms = low + span - settings[:, place], settings[:, place] - low
        room = np.hstack([side.clip(0, longest) / per_pu for side in rooms])

        row, limit = np.nonzero(is_watched)
        pairs, excess = np.column_stack([outages[row], limit]), excess_pu[row, limit]
        slopes = trials.excess_slopes(self._point, pairs, column).by_state * per_pu
        aim = -excess - np.where(excess > 0, MARGIN_PER_EXCESS * excess + LEAST_MARGIN_PU, 0.0)
        steps = np.zeros(settings.shape)
        for at in range(len(outages)):
            own = slopes[row == at]
            program = LinearProgram(np.zeros(room.shape[1]), room[at], np.ones(room.shape[1]))
            program.add_rows(
                sparse.csr_array(np.hstack([own, -own])), np.full(len(own), -np.inf), aim[row == at]
            )
            if found := program.solve():
                steps[at, place] = np.subtract(*np.split(found[0], 2)) * per_pu
            else:
                steps[at] = np.nan
        return steps

    def redispatch(self, outage: int, within_reach: bool = True) -> Redispatch:
        """Without regard to reach, it tells whether any dispatch can bear the outage."""
        scenarios, point, chosen = self.scenarios, self._point, np.array([outage])
        kept = scenarios.actions.pop(outage, None)
        solved = scenarios.solve(point, chosen).candidate(0)
        start = start_after(solved, point)
        monitored = scenarios.intact.branch_usage(point.state) > np.inf
        for _ in range(MOST_ROUNDS):
            is_pinned = self._is_pinned(solved)
            problem = problem_after(scenarios, outage, point, is_pinned)
            problem = replace(problem, weights=0 * problem.weights)
            box_mw = window_beyond_reach_mw(problem)
            monitored = monitored | (
                problem.branch_usage(start_after(solved, point).state) > MONITOR_ABOVE
            )
            program, band = (
                Program(excess_price=EXCESS_PRICE),
                problem.system.controls.elements.band,
            )
            after = Formulation(program, problem, start, box_mw, monitored, control_box=band)
            q_pu = solved.state[problem.layout.unit_q][is_pinned] / after.base_mva
            program.add(
                program.rows(len(q_pu), q_pu, q_pu), 1.0, after.q[np.flatnonzero(is_pinned)]
            )
            ties = _Ties(scenarios, outage, after, within_reach)
            curves, none = problem.system.units.curves, np.zeros(0, dtype=np.int64)
            nlp = NonlinearProgram(program, [PricedPoint(after, curves, none, after.start_state)])
            x, multipliers, is_optimal = minimise(nlp, stay_nearby=False)
            action, _ = set_points_at(after, box_mw, np.nan_to_num(x))
            held = problem.layout.vm + problem.system.unit_node[is_pinned]
            action[held] = point.state[held]
            scenarios.actions[outage] = action[scenarios.set_columns]
            solved = scenarios.solve(point, chosen).candidate(0)
            is_missing = (problem.branch_usage(solved.state)[~monitored] > 1).any()
            is_missing |= (self._is_pinned(solved) != is_pinned).any()
            if not (is_optimal and np.isfinite(solved.violation) and is_missing):
                break
        if within_reach:
            outputs, reach_mw = problem.layout.unit_p, problem.system.units.ramp_range_mw
            scenarios.actions[outage][outputs] = action[outputs].clip(*reach_mw.T)
            solved = scenarios.solve(point, chosen).candidate(0)
        (excess,) = scenarios.excess_pu(solved.state[None])
        has_flow = bool(np.isfinite(solved.violation))
        if not (within_reach and has_flow and is_optimal):
            del scenarios.actions[outage]
            if kept is not None and not within_reach:
                scenarios.actions[outage] = kept
        yielded_pu = program.violation_pu(x)
        shortfall_pu = x[ties.beyond].sum() + yielded_pu * EXCESS_PRICE / REACH_PRICE
        return Redispatch(
            has_flow and not (excess > scenarios.tolerance_pu).any(),
            shortfall_pu if is_optimal else np.nan,
            ties.slopes(multipliers / REACH_PRICE),
            yielded_pu > LEAST_MARGIN_PU,
            self._limit_in_the_way(excess) if has_flow else "",
        )

    def _is_pinned(self, solved: OperatingPoint) -> Flags:
        """By unit: the gens whose set point no action may move, and which have let it go."""
        system, layout = self.scenarios.intact.system, self.scenarios.intact.layout
        column = layout.vm + system.unit_node
        has_moved = np.abs(solved.state[column] - self._point.state[column]) > TOLERANCE_PU
        is_held = ~system.units.is_controllable & (np.arange(len(column)) < system.regulating_units)
        return is_held & has_moved & np.isfinite(solved.state[layout.unit_q] + solved.violation)

    def _limit_in_the_way(self, excess_pu: Floats) -> str:
        """That a slack then exceeds its reach says less than a breach in the network."""
        scenarios = self.scenarios
        is_telling = (excess_pu > scenarios.tolerance_pu) & (
            scenarios.bounds.column >= scenarios.intact.layout.q
        )
        return scenarios.label(
            (np.where(is_telling, excess_pu, 0) if is_telling.any() else excess_pu).argmax()
        )


class _Ties:
    """Holds the net after an outage near the intact one, and prices every move."""

    def __init__(
        self, scenarios: OutageScenarios, outage: int, after: Formulation, within_reach: bool
    ) -> None:
        program, problem = after.program, scenarios.evaluator.problem
        self._after, layout, start = after, problem.layout, after.start_state
        is_free = problem.system.units.is_free | (
            np.ptp(problem.system.units.p_range_mw, axis=1) > 0
        )
        self._units = units = np.flatnonzero(is_free & ~scenarios.is_lost[outage] & within_reach)
        reach_pu = problem.system.units.ramp_range_mw[units] / after.base_mva
        inside_pu = np.minimum(np.diff(reach_pu) / 2, LEAST_MARGIN_PU) * [
            1,
            -1,
        ]  # for the slack's error
        self._reach = program.rows(len(units), *(reach_pu + inside_pu).T)
        program.add(self._reach, 1.0, after.p[units])
        self.beyond = _add_either_way(program, self._reach, REACH_PRICE)

        controls = after.controls
        at_start = (start[layout.controls] - controls.middle) / controls.half
        self._held = program.rows(len(at_start), at_start, at_start)
        program.add(self._held, 1.0, controls.variables)
        ports = problem.system.controls.port
        share = scenarios.effects.rows(np.array([outage])).changes.share_in_service(ports)[0]
        self._is_lost_control = np.isin(
            np.arange(len(at_start)), problem.system.controls.owner[share == 0]
        )

        space = space_of(problem)
        column = space.column[space.column < layout.control]
        variable, _, scale = after.add_entries(column)
        moves = program.rows(len(column), start[column] / scale, start[column] / scale)
        program.add(moves, 1.0, variable)
        _add_either_way(
            program, moves, MOVE_PRICE * np.where(column < layout.vm, 1, VOLTAGE_WEIGHT)
        )

    def slopes(self, multipliers: Floats) -> Slopes:
        after, layout = self._after, self._after.problem.layout
        by_state = np.zeros(layout.size)
        by_state[self._units] = -multipliers[self._reach] / after.base_mva
        by_state[layout.controls] = (
            -multipliers[self._held] / after.controls.half * ~self._is_lost_control
        )
        return Slopes(by_state, -multipliers[after.balance])


def _add_either_way(program: Program, rows: Ints, price: Floats | float) -> Ints:
    """Lets the rows be missed at a price. Returns the variables for that."""
    up, down = (program.variables(np.zeros(len(rows)), low=0.0, price=price) for _ in range(2))
    program.add(rows, -1.0, up)
    program.add(rows, 1.0, down)
    return np.append(up, down)
