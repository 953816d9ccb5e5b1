"""Kernels that move a few units over a stretch of periods, to the best of many outputs.

In each period all but one of them take a listed output, and the last closes the balance. The
cheapest such dispatches become states of a dynamic programme, whose transitions are the ramps.
"""

import math
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.common.kernels import kernel, subkernel
from ceed_pp.network.curves import (
    COST,
    EMISSION,
    REDISPATCH,
    Curves,
    cost_terms,
    emission_terms,
    redispatch_terms,
)

ROUNDING_MW = 1e-7
SAME_OUTPUT_MW = 1e-3


class Model(NamedTuple):
    """The horizon, with its network linear near `anchor_mw`. Shapes start with (periods, units)."""

    curves: Curves  # of all periods, joined
    weights: Floats  # (periods, quantities): of the curves, times the duration
    earned: Floats  # per MW, so that a unit's value is its cost less this
    floor: Floats  # about the least value that it has
    window_mw: Floats  # (..., 2)
    zones_mw: Floats  # (..., zones, 2)
    zone_price: float  # per MW of depth in a zone
    ramp_mw: Floats  # (..., 2): the largest fall and rise into the period
    corners_mw: Floats  # (..., most), padded with NaN
    delivered: Floats  # what one more MW adds to its island's surplus, at the anchor
    b_per_mw: Floats  # (units, units): the curvature of the loss
    anchor_mw: Floats


class Work(NamedTuple):
    """The arrays of one move, which are allocated once."""

    listed_mw: Floats  # (moved units, most listed)
    listed_value: Floats
    counts: Ints  # (moved units,), like the next three: how many outputs are listed
    digits: Ints  # which of those the trial takes
    trial_mw: Floats
    slope: Floats  # what one more MW adds to the surplus, at the present outputs
    states_mw: Floats  # (periods, most states, moved units)
    value: Floats  # (periods, most states); within a period a heap, with the dearest first
    size: Ints  # (periods,): the number of states
    origin: Ints  # (periods, most states): the best state to come from

    @classmethod
    def of(cls, periods: int, moved: int, listed: int, states: int) -> "Work":
        return cls(
            np.zeros((moved, listed)),
            np.zeros((moved, listed)),
            np.zeros(moved, dtype=np.int64),
            np.zeros(moved, dtype=np.int64),
            np.zeros(moved),
            np.zeros(moved),
            np.zeros((periods, states + 1, moved)),
            np.zeros((periods, states + 1)),
            np.zeros(periods, dtype=np.int64),
            np.zeros((periods, states + 1), dtype=np.int64),
        )


@subkernel
def _value(model: Model, period: int, unit: int, p_mw: float) -> float:
    curve = 2 * period * model.earned.shape[1] + unit
    curves, weights = model.curves, model.weights
    value = weights[period, COST] * cost_terms(curves, curve, p_mw, p_mw)[0]
    for pollutant in range(curves.emission.shape[1]):
        weight = weights[period, EMISSION + pollutant]
        if weight != 0.0:
            value += weight * emission_terms(curves, curve, pollutant, p_mw)[0]
    if weights[period, REDISPATCH] != 0.0:
        value += weights[period, REDISPATCH] * redispatch_terms(curves, curve, p_mw, p_mw)[0]
    for zone in model.zones_mw[period, unit]:
        if zone[0] + ROUNDING_MW < p_mw < zone[1] - ROUNDING_MW:
            value += model.zone_price * (1.0 + min(p_mw - zone[0], zone[1] - p_mw))
    return value - model.earned[period, unit] * p_mw - model.floor[period, unit]


@kernel
def fill_values(model: Model, p_mw: Floats, values: Floats) -> None:
    """Both have shape (periods, units)."""
    for period in range(p_mw.shape[0]):
        for unit in range(p_mw.shape[1]):
            values[period, unit] = _value(model, period, unit, p_mw[period, unit])


@subkernel
def _reach_mw(
    model: Model, p_mw: Floats, first: int, last: int, period: int, unit: int
) -> tuple[float, float]:
    """What its ramps leave it, between the outputs before and after the stretch."""
    low, high = model.window_mw[period, unit, 0], model.window_mw[period, unit, 1]
    if first > 0:
        fall = rise = 0.0
        for step in range(first, period + 1):
            fall, rise = fall + model.ramp_mw[step, unit, 0], rise + model.ramp_mw[step, unit, 1]
        low, high = max(low, p_mw[first - 1, unit] - fall), min(high, p_mw[first - 1, unit] + rise)
    if last < len(p_mw):
        fall = rise = 0.0
        for step in range(period + 1, last + 1):
            fall, rise = fall + model.ramp_mw[step, unit, 0], rise + model.ramp_mw[step, unit, 1]
        low, high = max(low, p_mw[last, unit] - rise), min(high, p_mw[last, unit] + fall)
    return low - ROUNDING_MW, high + ROUNDING_MW


@subkernel
def _list(
    model: Model,
    work: Work,
    period: int,
    unit: int,
    place: int,
    p_mw: float,
    reach: tuple[float, float],
) -> None:
    """Adds an output to the unit's list, which is kept in the order of value."""
    count = work.counts[place]
    listed_mw, listed_value = work.listed_mw[place], work.listed_value[place]
    if not reach[0] <= p_mw <= reach[1]:
        return
    for other in range(count):
        if abs(listed_mw[other] - p_mw) < SAME_OUTPUT_MW:
            return
    value, at = _value(model, period, unit, p_mw), count
    while at > 0 and listed_value[at - 1] > value:
        if at < len(listed_mw):
            listed_mw[at], listed_value[at] = listed_mw[at - 1], listed_value[at - 1]
        at -= 1
    if at < len(listed_mw):
        listed_mw[at], listed_value[at] = p_mw, value
        work.counts[place] = min(count + 1, len(listed_mw))


@subkernel
def _list_outputs(
    model: Model,
    work: Work,
    p_mw: Floats,
    period: int,
    unit: int,
    place: int,
    reach: tuple[float, float],
) -> None:
    """Where it is, its corners, and where a full ramp leads from those or from its neighbours."""
    work.counts[place] = 0
    _list(model, work, period, unit, place, p_mw[period, unit], reach)
    for corner_mw in model.corners_mw[period, unit]:
        _list(model, work, period, unit, place, corner_mw, reach)
    for other in (period - 1, period + 1):
        if 0 <= other < len(p_mw):
            sign, ramp_mw = period - other, model.ramp_mw[max(period, other), unit]
            for step_mw in (-sign * ramp_mw[0], sign * ramp_mw[1]):
                _list(model, work, period, unit, place, p_mw[other, unit] + step_mw, reach)
                for corner_mw in model.corners_mw[other, unit]:
                    _list(model, work, period, unit, place, corner_mw + step_mw, reach)


@subkernel
def _keep(work: Work, period: int, moved: int, value: float) -> None:
    """Puts the trial into the period's heap, in place of the dearest state if it is full."""
    values, states_mw, size = work.value[period], work.states_mw[period], work.size[period]
    if size < len(values) - 1:
        at, work.size[period] = size, size + 1
        while at > 0 and values[(at - 1) // 2] < value:
            values[at] = values[(at - 1) // 2]
            for place in range(moved):
                states_mw[at, place] = states_mw[(at - 1) // 2, place]
            at = (at - 1) // 2
    else:
        at = 0
        while 2 * at + 1 < size:
            child = 2 * at + 1
            if child + 1 < size and values[child + 1] > values[child]:
                child += 1
            if values[child] <= value:
                break
            values[at] = values[child]
            for place in range(moved):
                states_mw[at, place] = states_mw[child, place]
            at = child
    values[at] = value
    for place in range(moved):
        states_mw[at, place] = work.trial_mw[place]


@subkernel
def _closing_mw(model: Model, work: Work, here_mw: Floats, units: Ints, closing: int) -> float:
    """The output that keeps the surplus, when the others move to the trial's."""
    surplus_mw, gain = 0.0, work.slope[closing]
    for place, unit in enumerate(units):
        if place != closing:
            move_mw = work.trial_mw[place] - here_mw[unit]
            surplus_mw += work.slope[place] * move_mw
            gain -= 2.0 * model.b_per_mw[units[closing], unit] * move_mw
            for other_place, other in enumerate(units):
                if other_place != closing:
                    other_mw = work.trial_mw[other_place] - here_mw[other]
                    surplus_mw -= move_mw * model.b_per_mw[unit, other] * other_mw
    root = math.sqrt(
        gain * gain + 4.0 * model.b_per_mw[units[closing], units[closing]] * surplus_mw
    )
    return here_mw[units[closing]] - 2.0 * surplus_mw / (gain + math.copysign(root, gain))


@subkernel
def _find_states(
    model: Model, work: Work, p_mw: Floats, units: Ints, first: int, last: int, period: int
) -> None:
    here_mw, moved, most = p_mw[period], len(units), work.value.shape[1] - 1
    for place, unit in enumerate(units):
        reach = _reach_mw(model, p_mw, first, last, period, unit)
        _list_outputs(model, work, p_mw, period, unit, place, reach)
        work.slope[place] = model.delivered[period, unit]
        for other in range(len(here_mw)):
            away_mw = here_mw[other] - model.anchor_mw[period, other]
            work.slope[place] -= 2.0 * model.b_per_mw[unit, other] * away_mw
    work.size[period] = 0
    for closing, unit in enumerate(units):
        low, high = _reach_mw(model, p_mw, first, last, period, unit)
        for place in range(moved):
            work.digits[place] = 0
        place = 0
        while place < moved:
            value = 0.0
            for mover in range(moved):
                if mover != closing:
                    work.trial_mw[mover] = work.listed_mw[mover, work.digits[mover]]
                    value += work.listed_value[mover, work.digits[mover]]
            limit = work.value[period, 0] if work.size[period] == most else np.inf
            is_promising = value < limit
            closing_mw = (
                _closing_mw(model, work, here_mw, units, closing) if is_promising else np.nan
            )
            if low <= closing_mw <= high:
                work.trial_mw[closing] = closing_mw
                value += _value(model, period, unit, closing_mw)
                if value < limit:
                    _keep(work, period, moved, value)
            # The digits advance like an odometer's. Lists rise in value, so the rest of one is
            # skipped once it is too dear.
            place, skips = 0, not is_promising
            while place < moved:
                was_first = place == closing or work.digits[place] == 0
                work.digits[place] += 1
                if place != closing and not skips and work.digits[place] < work.counts[place]:
                    break
                work.digits[place], skips = 0, skips and was_first
                place += 1
    size = work.size[period]  # the present outputs come last, so that there is always a way
    work.value[period, size], work.size[period] = 0.0, size + 1
    for place, unit in enumerate(units):
        work.states_mw[period, size, place] = here_mw[unit]
        work.value[period, size] += _value(model, period, unit, here_mw[unit])


@kernel
def move_units(
    model: Model, work: Work, units: Ints, first: int, last: int, noise: Floats, p_mw: Floats
) -> None:
    """Gives `units` their best outputs from period `first` up to `last`, under noise on each state.

    Shapes: `units` (moved units,), `noise` (last - first, most states), `p_mw` (periods, units).
    """
    for period in range(first, last):
        _find_states(model, work, p_mw, units, first, last, period)
        for state in range(work.size[period]):
            least = np.inf if period > first else 0.0
            for earlier in range(work.size[period - 1] if period > first else 0):
                if work.value[period - 1, earlier] < least:
                    is_reached = True
                    for place, unit in enumerate(units):
                        rise_mw = (
                            work.states_mw[period, state, place]
                            - work.states_mw[period - 1, earlier, place]
                        )
                        least_mw = -model.ramp_mw[period, unit, 0] - 10 * ROUNDING_MW
                        most_mw = model.ramp_mw[period, unit, 1] + 10 * ROUNDING_MW
                        if not least_mw <= rise_mw <= most_mw:
                            is_reached = False
                            break
                    if is_reached:
                        least, work.origin[period, state] = work.value[period - 1, earlier], earlier
            work.value[period, state] += least + noise[period - first, state]
    best = 0
    for state in range(work.size[last - 1]):
        if work.value[last - 1, state] < work.value[last - 1, best]:
            best = state
    if work.value[last - 1, best] < np.inf:
        for period in range(last - 1, first - 1, -1):
            for place, unit in enumerate(units):
                p_mw[period, unit] = work.states_mw[period, best, place]
            best = work.origin[period, best]
