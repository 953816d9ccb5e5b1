"""Which units may start and stop when: minimum up and down times, and must-run units.

Its rows are those of Rajan and Takriti (2005), with a variable for each start and each stop.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.network.timing import SAME_TIME_H
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.program import ONE, Program
from ceed_pp.problem.rules.ramps import FALL, RISE, switching_mw
from ceed_pp.problem.rules.rule import AT_LEAST, Inputs, Reading, Rule

MESSAGES = {
    "min_down_h": "minimum time: {owner} starts after {value:.5g} h off, and needs {bound:.5g}.",
    "min_up_h": "minimum time: {owner} stops after {value:.5g} h on, and needs {bound:.5g}.",
    "must_run": "must run: {owner} is off, though it could run.",
}


def committed(horizon: Horizon, on: Flags) -> Horizon:
    """From a horizon in which all units run. The ramps of starts and stops narrow the windows."""
    if not horizon.timing.can_stop.any():
        return horizon
    horizon, periods = replace(horizon, on=on), []
    was_on, limits_mw = horizon.was_on, switching_mw(horizon)
    most_mw = np.where(on & ~was_on, limits_mw[:, :, RISE], np.inf)
    before_stop_mw = np.where(was_on & ~on, limits_mw[:, :, FALL], np.inf)
    most_mw[:-1] = np.minimum(most_mw[:-1], before_stop_mw[1:])
    for problem, is_on, highest_mw in zip(horizon.periods, on, most_mw, strict=True):
        ramp_range_mw = np.column_stack([np.full(len(is_on), -np.inf), highest_mw])
        system = problem.system.with_stopped(~is_on).with_units(ramp_range_mw=ramp_range_mw)
        periods.append(problem.with_system(system))
    return replace(horizon, periods=periods)


def whenever_allowed(horizon: Horizon) -> Flags:
    """The commitment in which a unit runs if it is available, and has been off for long enough."""
    off_h = np.where(horizon.before.state_h < 0, -horizon.before.state_h, 0.0)
    min_down_h, on = horizon.timing.min_down_h, np.zeros_like(horizon.on)
    for period, duration_h in enumerate(horizon.duration_h):
        is_rested = (off_h == 0) | (off_h >= min_down_h - SAME_TIME_H)
        on[period] = horizon.is_available[period] & is_rested
        off_h = np.where(on[period], 0.0, off_h + duration_h)
    return on


class MinimumTimes(Rule):
    """It has rows only while the commitment is open, so they come with its variables."""

    looks_back = True

    @classmethod
    def read(cls, inputs: Inputs) -> Self | None:
        return cls() if inputs.timing and inputs.timing.can_stop.any() else None

    def add_commitment(
        self, program: Program, horizon: Horizon, fixed_on: Flags | bool
    ) -> tuple[Ints, list[tuple[Ints, float]]]:
        """(whether each unit runs in each period, the variables of starts with their costs)."""
        start_costs = []
        on = np.full(horizon.on.shape, ONE)
        least, most = (flags.astype(float) for flags in self._bounds(horizon, fixed_on))
        for unit in np.flatnonzero(horizon.timing.can_stop).tolist():
            on[:, unit] = program.binaries(least[:, unit], most[:, unit])
            starts, stops = self._add_switches(program, horizon, unit, on[:, unit])
            hot, cold = horizon.timing.start_cost[unit]
            start_costs.append((starts, cold))
            if hot < cold:
                hot_starts = self._add_hot_starts(program, horizon, unit, starts, stops)
                start_costs.append((hot_starts, hot - cold))
        return on, start_costs

    def _bounds(self, horizon: Horizon, fixed_on: Flags | bool) -> tuple[Flags, Flags]:
        """(must run, may run), from the time before the first period and from outages."""
        timing, state_h, start_h = horizon.timing, horizon.before.state_h, horizon.start_h[:, None]
        must_run = (state_h > 0) & (state_h + start_h < timing.min_up_h - SAME_TIME_H)
        must_run &= np.logical_and.accumulate(horizon.is_available)  # an outage ends its run
        must_rest = (state_h < 0) & (start_h - state_h < timing.min_down_h - SAME_TIME_H)
        may_run = np.where(
            timing.must_run, whenever_allowed(horizon), horizon.is_available & ~must_rest
        )
        return (must_run | fixed_on | timing.must_run) & may_run, may_run

    def _add_switches(
        self, program: Program, horizon: Horizon, unit: int, on: Ints
    ) -> tuple[Ints, Ints]:
        """(starts, stops)."""
        timing, state_h, count = horizon.timing, horizon.before.state_h[unit], len(horizon)
        can_switch = np.append(not np.isnan(state_h), np.ones(count - 1, dtype=bool))
        starts = program.variables(np.zeros(count), 0.0, can_switch)
        stops = program.variables(np.zeros(count), 0.0, can_switch)
        earlier = np.append(ONE, on[:-1])
        earlier_factor = np.append(1.0 if state_h > 0 else 0.0, np.ones(count - 1))
        rows = program.rows(int(can_switch.sum()))
        program.add(rows, 1.0, on[can_switch])
        program.add(rows, -1.0, starts[can_switch])
        program.add(rows, 1.0, stops[can_switch])
        program.add(rows, -earlier_factor[can_switch], earlier[can_switch])

        # A recent start keeps it on unless an outage has come since. A recent stop keeps it off.
        outages = np.cumsum(~horizon.is_available[:, unit])
        min_up_h = np.where(outages[:, None] == outages, timing.min_up_h[unit], 0.0)
        since_h = horizon.start_h[:, None] - horizon.start_h
        for switches, least_h, sign, most in (
            (starts, min_up_h, -1, 0),
            (stops, timing.min_down_h[unit], 1, 1),
        ):
            program.add(rows := program.rows(count, -np.inf, most), sign, on)
            is_recent = (since_h >= 0) & (since_h < np.maximum(least_h - SAME_TIME_H, SAME_TIME_H))
            period, switched = np.nonzero(is_recent)
            program.add(rows[period], 1.0, switches[switched])
        return starts, stops

    def _add_hot_starts(
        self, program: Program, horizon: Horizon, unit: int, starts: Ints, stops: Ints
    ) -> Ints:
        """The starts that come soon after a stop."""
        timing, state_h, count = horizon.timing, horizon.before.state_h[unit], len(horizon)
        hot_starts = program.variables(np.zeros(count), 0.0, 1.0)
        program.add(rows := program.rows(count, -np.inf, 0.0), 1.0, hot_starts)
        program.add(rows, -1.0, starts)
        least_h = max(timing.min_down_h[unit] - SAME_TIME_H, SAME_TIME_H)
        most_h = timing.hot_within_h[unit] + SAME_TIME_H
        is_still_hot = (state_h < 0) & (horizon.start_h - state_h <= most_h)
        program.add(rows := program.rows(count, -np.inf, is_still_hot), 1.0, hot_starts)
        since_h = horizon.start_h[:, None] - horizon.start_h
        period, stopped = np.nonzero((least_h <= since_h) & (since_h <= most_h))
        program.add(rows[period], -1.0, stops[stopped])
        return hot_starts

    def readings(self, horizon: Horizon, states: Floats) -> Iterator[Reading]:
        timing, on, was_on = horizon.timing, horizon.on, horizon.was_on
        hours, keys = np.abs(horizon.status_h[:-1]), horizon.periods[0].system.units.keys
        for limit, value, applies, least in (
            ("min_down_h", hours, on & ~was_on, timing.min_down_h),
            ("min_up_h", hours, was_on & ~on & horizon.is_available, timing.min_up_h),
            ("must_run", on.astype(float), timing.must_run & whenever_allowed(horizon), 1.0),
        ):
            bound = np.where(applies, least, np.nan)
            yield Reading(limit, keys, value, AT_LEAST, bound, SAME_TIME_H, 1.0, MESSAGES[limit])
