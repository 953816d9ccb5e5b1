"""Ramp limits: how far an output may move from one period to the next.

A dispatch has no period before it. Its ramps from `previous_p_mw` are part of the units' windows.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints, rows_of
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.program import ONE, Program
from ceed_pp.problem.rules.rule import (
    AT_MOST,
    NO_ROW,
    TOLERANCE_MW,
    Decisions,
    Inputs,
    LimitPrices,
    Reading,
    Rule,
    Worth,
)

FALL, RISE = 0, 1
LIMITS = ("ramp_down_mw_per_h", "ramp_up_mw_per_h")
SAME_MW = 1e-9


def ramp_mw(horizon: Horizon) -> Floats:
    """Shape (periods, units, 2): the largest fall and rise into a period, over the one before."""
    first_h = np.nan_to_num(horizon.before.last_duration_h, nan=horizon.duration_h[0])
    duration_h = np.append(first_h, horizon.duration_h[:-1])
    return duration_h[:, None, None] * horizon.timing.ramp_mw_per_h


def switching_mw(horizon: Horizon) -> Floats:
    """Likewise, the most before a stop and after a start: a ramp, or the least output."""
    return np.maximum(ramp_mw(horizon), horizon.timing.least_mw[:, None])


def _allowed_move_mw(horizon: Horizon) -> Floats:
    """Likewise, the largest fall and rise under the horizon's commitment."""
    stays_on = horizon.on & horizon.was_on
    return np.where(stays_on[:, :, None], ramp_mw(horizon), switching_mw(horizon))


class _Terms(NamedTuple):
    """A unit's output is `p_factor * x[p]`, and whether it runs is `on_factor * x[on]`."""

    p: Ints
    p_factor: Floats
    on: Ints
    on_factor: Flags


class Ramps(Rule):
    looks_back = True

    @classmethod
    def read(cls, inputs: Inputs) -> Self | None:
        return cls() if inputs.timing and np.isfinite(inputs.timing.ramp_mw_per_h).any() else None

    def add_rows(self, program: Program, horizon: Horizon, decisions: Decisions) -> Ints:
        """A rise is at most `switching * on[t] - (switching - ramp) * on[t - 1]`; a fall alike."""
        now = _Terms(decisions.p, np.ones(horizon.on.shape), decisions.on, horizon.on)
        ones, before = np.full(horizon.on.shape[1], ONE), horizon.before
        was_off = before.state_h < 0  # false where the history is unknown
        first = _Terms(p=ones, p_factor=before.p_mw / horizon.base_mva, on=ones, on_factor=~was_off)
        earlier = _Terms(*(np.vstack([a, b[:-1]]) for a, b in zip(first, now, strict=True)))
        is_needed = self._needs_row(horizon, now, earlier)
        added = np.full(is_needed.shape, NO_ROW)
        for side, higher, lower in ((FALL, earlier, now), (RISE, now, earlier)):
            chosen = is_needed[:, :, side]
            higher, lower = rows_of(higher, chosen), rows_of(lower, chosen)
            ramp = ramp_mw(horizon)[chosen, side] / horizon.base_mva
            switching = switching_mw(horizon)[chosen, side] / horizon.base_mva
            low, high = np.full(len(ramp), -np.inf), np.zeros(len(ramp))
            added[chosen, side] = rows = program.limit_rows(low, high, decisions.weight)
            program.add(rows, higher.p_factor, higher.p)
            program.add(rows, -switching * higher.on_factor, higher.on)
            program.add(rows, -lower.p_factor, lower.p)
            program.add(rows, (switching - ramp) * lower.on_factor, lower.on)
        return added

    def shadow_prices(self, horizon: Horizon, added: Ints, worth: Worth) -> Iterator[LimitPrices]:
        keys = horizon.periods[0].system.units.keys
        for side, limit in enumerate(LIMITS):
            yield LimitPrices(limit, keys, worth.of_rows[added[:, :, side]] / horizon.base_mwh)

    def _needs_row(self, horizon: Horizon, now: _Terms, earlier: _Terms) -> Flags:
        """Shape (periods, units, 2). A row that windows imply would make a program degenerate."""
        least_mw, most_mw = np.moveaxis(horizon.window_mw, 2, 0)
        before_mw = horizon.before.p_mw
        # The output before the first period may lie outside all windows, and a stop is at zero.
        highest_mw = np.fmax(most_mw.max(axis=0), before_mw)
        lowest_mw = np.fmin(least_mw.min(axis=0), before_mw).clip(max=0)
        span_mw = highest_mw - lowest_mw
        can_bind = ~np.isnan(earlier.p_factor)[:, :, None] & (ramp_mw(horizon) < span_mw[:, None])

        # Under a given commitment, the windows hold the ramps of starts and of later stops.
        has_row = now.on_factor & earlier.on_factor
        has_row[0] = now.on_factor[0] | earlier.on_factor[0]
        fall_mw = np.vstack([before_mw, most_mw[:-1]]) - least_mw
        rise_mw = most_mw - np.vstack([before_mw, least_mw[:-1]])
        can_exceed = np.stack([fall_mw, rise_mw], axis=2) > _allowed_move_mw(horizon) + SAME_MW
        is_undecided = now.on != ONE
        return can_bind & (is_undecided[:, :, None] | (has_row[:, :, None] & can_exceed))

    def readings(self, horizon: Horizon, states: Floats) -> Iterator[Reading]:
        p_mw, allowed_mw = states[..., horizon.layout.unit_p], _allowed_move_mw(horizon)
        before_mw = np.broadcast_to(horizon.before.p_mw, p_mw[..., :1, :].shape)
        rise_mw = np.diff(p_mw, axis=-2, prepend=before_mw)
        for side, verb, move_mw in ((FALL, "fall", -rise_mw), (RISE, "rise", rise_mw)):
            yield Reading(
                limit=LIMITS[side],
                owners=horizon.periods[0].system.units.keys,
                value=move_mw,
                sense=AT_MOST,
                bound=allowed_mw[:, :, side],
                tolerance=TOLERANCE_MW,
                base=horizon.base_mva,
                message="ramp: {owner} must "
                + verb
                + " by {value:.5g} MW, and can by {bound:.5g}.",
            )
