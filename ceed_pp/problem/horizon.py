"""Several periods, and the rules that couple them: ramps, stored energy, reserve and starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.network.timing import History, Timing
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import ONE, Program

TOLERANCE_MW, TOLERANCE_MWH, TOLERANCE_OF_CAP = 1e-5, 1e-4, 1e-7
SAME_MW = 1e-9
SAME_TIME_H = 1e-3  # users write five minutes as 0.0833 h


class Switches(NamedTuple):
    """Whether each unit is on in each period, as `factor * x[variable]`."""

    variable: Ints
    factor: Floats


class Breach(NamedTuple):
    period: int
    unit: int  # -1 for the net
    limit: str
    value: float
    bound: float


@dataclass(frozen=True)
class Horizon:
    """Arrays have a row per period, and a column per unit unless they say otherwise."""

    periods: list[DispatchProblem]
    duration_h: Floats
    reserve_mw: Floats
    timing: Timing
    before: History
    emission_cap: float | None  # in tonnes, over all periods
    on: Flags
    direction: Floats  # by store: 1 if it may only charge, -1 if only discharge, else 0

    def __len__(self) -> int:
        return len(self.periods)

    @cached_property
    def base_mva(self) -> float:
        return self.periods[0].system.grid.base_mva

    @cached_property
    def window_mw(self) -> Floats:
        """Shape (periods, units, 2)."""
        return np.array([problem.system.units.window_mw for problem in self.periods])

    @cached_property
    def start_h(self) -> Floats:
        return np.cumsum(self.duration_h) - self.duration_h

    @cached_property
    def ramp_mw(self) -> Floats:
        """Shape (periods, units, 2): the largest fall and rise into a period."""
        first_h = np.nan_to_num(self.before.last_duration_h, nan=self.duration_h[0])
        return np.append(first_h, self.duration_h[:-1])[:, None, None] * self.timing.ramp_mw_per_h

    @cached_property
    def switching_mw(self) -> Floats:
        """Likewise, the most before a stop and after a start: a ramp, or the least output."""
        return np.maximum(self.ramp_mw, self.timing.least_mw[:, None])

    @cached_property
    def is_available(self) -> Flags:
        """A profile takes a unit out by a max_p_mw below its minimum, or of zero."""
        least_mw, most_mw = np.moveaxis(self.window_mw, 2, 0)
        return ~self.timing.can_stop | ((least_mw <= most_mw) & (most_mw > 0))

    @cached_property
    def forced_on(self) -> Flags:
        """A must-run unit runs whenever it is available, and has been off for its minimum time."""
        off_h = np.where(self.before.state_h < 0, -self.before.state_h, 0.0)
        on = np.zeros_like(self.on)
        for period, duration_h in enumerate(self.duration_h):
            is_rested = (off_h == 0) | (off_h >= self.timing.min_h[:, 0] - SAME_TIME_H)
            on[period] = self.timing.must_run & self.is_available[period] & is_rested
            off_h = np.where(on[period], 0.0, off_h + duration_h)
        return on

    @cached_property
    def was_on(self) -> Flags:
        """In the period before. A unit of unknown history was as it is in the first."""
        state_h = self.before.state_h
        return np.vstack([np.where(np.isnan(state_h), self.on[0], state_h > 0), self.on[:-1]])

    def committed(self, on: Flags) -> "Horizon":
        """Of a horizon in which all units are still on."""
        was_on, periods = replace(self, on=on).was_on, []
        most_mw = np.where(on & ~was_on, self.switching_mw[:, :, 1], np.inf)
        stopping_mw = np.where(was_on & ~on, self.switching_mw[:, :, 0], np.inf)
        most_mw[:-1] = np.minimum(most_mw[:-1], stopping_mw[1:])
        for problem, is_on, own_mw in zip(self.periods, on, most_mw, strict=True):
            ramp_range_mw = np.column_stack([np.full(len(own_mw), -np.inf), own_mw])
            system = problem.system.with_stopped(~is_on).with_units(ramp_range_mw=ramp_range_mw)
            periods.append(problem.with_system(system))
        return replace(self, periods=periods, on=on)

    def part(self, periods: slice, before: History, emission_cap: float | None) -> "Horizon":
        names = ("periods", "duration_h", "reserve_mw", "on", "direction")
        own = {name: getattr(self, name)[periods] for name in names}
        return replace(self, **own, before=before, emission_cap=emission_cap)

    def energy_mwh(self, p_mw: Floats) -> Floats:
        """By store, at the end of each period."""
        gain_mwh = self.timing.stores.gain_mw(p_mw) * self.duration_h[: len(p_mw), None]
        return self.before.energy_mwh + np.cumsum(gain_mwh, axis=0)

    def states_h(self, on: Flags) -> Floats:
        """Hours on, or minus hours off: before each period, and after the last."""
        states_h = [
            np.where(np.isnan(h := self.before.state_h), np.where(on[0], np.inf, -np.inf), h)
        ]
        for is_on, duration_h in zip(on, self.duration_h, strict=False):
            so_far_h = np.where((states_h[-1] > 0) == is_on, states_h[-1], 0.0)
            states_h.append(so_far_h + np.where(is_on, duration_h, -duration_h))
        return np.array(states_h)

    @cached_property
    def start_costs(self) -> Floats:
        off_h = -self.states_h(self.on)[:-1]
        hot, cold = self.timing.start_cost.T
        is_hot = off_h <= self.timing.hot_within_h + SAME_TIME_H
        return np.where(is_hot, hot, cold) * (self.on & (off_h > 0))

    def history_after(self, p_mw: Floats, on: Flags) -> History:
        """Once as many periods have passed as these arrays have rows."""
        last_h = float(self.duration_h[len(on) - 1])
        energy_mwh = self.energy_mwh(p_mw)[-1].clip(*self.timing.stores.band_mwh.T)
        return History(p_mw[-1], self.states_h(on)[-1], energy_mwh, last_h)

    def breaches(self, p_mw: Floats, emission_t: float) -> Iterator[Breach]:
        """Of the rules that couple periods. Each period's own limits are its evaluator's matter."""

        def beyond(
            limit: str, units: Ints, value: Floats, bound: Floats, excess: Floats
        ) -> Iterator[Breach]:
            for period, place in np.argwhere(excess > 0).tolist():
                bounds = np.broadcast_to(bound, value.shape)
                yield Breach(
                    period, int(units[place]), limit, value[period, place], bounds[period, place]
                )

        stores, everyone = self.timing.stores, np.arange(p_mw.shape[1])
        rise_mw = np.diff(p_mw, axis=0, prepend=self.before.p_mw[None])
        for side, (limit, sign) in enumerate((("ramp_down_mw_per_h", -1), ("ramp_up_mw_per_h", 1))):
            move_mw, own_mw = sign * rise_mw, self._allowed_move_mw[:, :, side]
            yield from beyond(limit, everyone, move_mw, own_mw, move_mw - own_mw - TOLERANCE_MW)
        energy_mwh, (least_mwh, most_mwh) = self.energy_mwh(p_mw), stores.band_mwh.T
        short_mwh = np.zeros_like(energy_mwh)
        short_mwh[-1] = (stores.final_mwh - energy_mwh[-1]) * (stores.final_mwh > least_mwh)
        for limit, bound, excess in (
            ("min_e_mwh", least_mwh, least_mwh - energy_mwh),
            ("max_e_mwh", most_mwh, energy_mwh - most_mwh),
            ("final_soc_percent", stores.final_mwh, short_mwh),
        ):
            yield from beyond(limit, stores.unit, energy_mwh, bound, excess - TOLERANCE_MWH)
        room_mw, asked_mw = self.headroom_mw(p_mw)[:, None], self.reserve_mw[:, None]
        excess = np.where(asked_mw > 0, asked_mw - room_mw - TOLERANCE_MW, 0.0)
        yield from beyond("reserve_mw", np.array([-1]), room_mw, asked_mw, excess)
        if (
            self.emission_cap is not None
            and emission_t > self.emission_cap * (1 + TOLERANCE_OF_CAP) + 1e-9
        ):
            yield Breach(len(self) - 1, -1, "emission_cap", emission_t, self.emission_cap)

    @cached_property
    def _capacity_mw(self) -> Floats:
        """Of the thermal units, which hold the reserve."""
        capacity_mw = np.array([problem.system.units.p_range_mw[:, 1] for problem in self.periods])
        return capacity_mw[:, self.periods[0].system.units.is_thermal]

    def headroom_mw(self, p_mw: Floats) -> Floats:
        return (self._capacity_mw - p_mw[:, self.periods[0].system.units.is_thermal]).sum(axis=1)

    def add_couplings(
        self, program: Program, p: Ints, switches: Switches | None = None, weight: float = 1.0
    ) -> tuple[Ints, Ints]:
        """For the outputs `p`. Returns the variables of the stores' charging and discharging.

        `weight` is that of these limits in an elastic program, against each period's own.
        """
        switches = switches or Switches(np.full(p.shape, ONE), self.on.astype(float))
        self._add_ramps(program, p, switches, weight)
        self._add_reserve(program, p, switches, weight)
        return self._add_stores(program, p, weight)

    def _add_ramps(self, program: Program, p: Ints, switches: Switches, weight: float) -> None:
        """A rise is at most `switching * on[t] - (switching - ramp) * on[t - 1]`; a fall alike."""
        before_pu, was_on = self.before.p_mw / self.base_mva, ~(self.before.state_h < 0)
        ones = np.full((1, p.shape[1]), ONE)
        now = p, np.ones(p.shape), *switches
        then = [
            np.vstack([first, own[:-1]])
            for first, own in zip((ones, before_pu, ones, was_on), now, strict=True)
        ]
        is_decided = switches.variable != ONE
        both_run = (now[3] * then[3] > 0) | is_decided | (np.arange(len(p)) == 0)[:, None]
        range_mw = self.window_mw[:, :, 1].max(axis=0) - self.window_mw[:, :, 0].min(axis=0).clip(
            max=0
        )
        for side, (higher, lower) in enumerate(((then, now), (now, then))):
            binds = (
                both_run
                & ~np.isnan(then[1])
                & (self.ramp_mw[:, :, side] < np.fmax(range_mw, self.before.p_mw))
            )
            binds &= (now[3] + then[3] > 0) | is_decided
            binds &= is_decided | self._can_exceed_ramp[:, :, side]
            ramp, switching = (
                each[:, :, side][binds] / self.base_mva
                for each in (self.ramp_mw, self.switching_mw)
            )
            rows = program.limit_rows(np.full(len(ramp), -np.inf), np.zeros(len(ramp)), weight)
            for own, sign, allowed in ((higher, 1, -switching), (lower, -1, switching - ramp)):
                output, share, switch, is_on = (each[binds] for each in own)
                program.add(rows, sign * share, output)
                program.add(rows, allowed * is_on, switch)

    @cached_property
    def _allowed_move_mw(self) -> Floats:
        """Shape (periods, units, 2): the largest fall and rise, under this commitment."""
        return np.where((self.on & self.was_on)[:, :, None], self.ramp_mw, self.switching_mw)

    @cached_property
    def _can_exceed_ramp(self) -> Flags:
        """Likewise. A row that the windows imply would only make the program degenerate."""
        before_mw = np.repeat(self.before.p_mw[None, :, None], 2, axis=2)
        last_mw, window_mw = np.vstack([before_mw, self.window_mw[:-1]]), self.window_mw
        fall_mw, rise_mw = (
            last_mw[:, :, 1] - window_mw[:, :, 0],
            window_mw[:, :, 1] - last_mw[:, :, 0],
        )
        return np.stack([fall_mw, rise_mw], axis=2) > self._allowed_move_mw + SAME_MW

    def _add_reserve(self, program: Program, p: Ints, switches: Switches, weight: float) -> None:
        is_asked = (self.reserve_mw > 0) & np.isfinite(self._capacity_mw).all(axis=1)
        own = np.ix_(is_asked, self.periods[0].system.units.is_thermal)
        least = self.reserve_mw[is_asked] / self.base_mva
        rows = program.limit_rows(least, np.full(len(least), np.inf), weight).repeat(
            p[own].shape[1]
        )
        capacity = self._capacity_mw[is_asked] * switches.factor[own] / self.base_mva
        program.add(rows, capacity.ravel(), switches.variable[own].ravel())
        program.add(rows, -1.0, p[own].ravel())

    def _add_stores(self, program: Program, p: Ints, weight: float) -> tuple[Ints, Ints]:
        stores, shape = self.timing.stores, self.direction.shape
        least, most = np.moveaxis(self.window_mw[:, stores.unit], 2, 0) / self.base_mva
        charge, discharge = (
            program.variables(
                np.zeros(limit.size), 0.0, (limit.clip(min=0) * (self.direction != barred)).ravel()
            )
            for limit, barred in ((most, -1), (-least, 1))
        )
        rows = program.rows(charge.size)
        for sign, variables in ((1.0, p[:, stores.unit].ravel()), (-1.0, charge), (1.0, discharge)):
            program.add(rows, sign, variables)

        low, high = np.tile(stores.band_mwh.T[:, None], (1, len(p), 1)) / self.base_mva
        low[-1] = np.maximum(low[-1], stores.final_mwh / self.base_mva)
        first = np.broadcast_to(self.before.energy_mwh / self.base_mva, shape)
        energy = program.limited_variables(first.ravel(), low.ravel(), high.ravel(), True, weight)
        given = (first * (np.arange(len(p)) == 0)[:, None]).ravel()
        rows, hours = program.rows(charge.size, given, given), self.duration_h[:, None]
        program.add(rows, 1.0, energy)
        program.add(rows[shape[1] :], -1.0, energy[: energy.size - shape[1]])
        program.add(rows, -(hours * stores.charge_efficiency).ravel(), charge)
        program.add(rows, (hours / stores.discharge_efficiency).ravel(), discharge)
        return charge.reshape(shape), discharge.reshape(shape)
