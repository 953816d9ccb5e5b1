"""A profile as windows of coupled periods, each solved from the state that the last one left."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.analysis.runs.plan import Plan
from ceed_pp.common.arrays import Floats
from ceed_pp.io.profiles.rows import Profile, Row, net_values
from ceed_pp.network.timing import SAME_TIME_H, History
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.rules.caps import Caps
from ceed_pp.problem.rules.storage import energy_mwh
from ceed_pp.results.schedule_result import ScheduleResult
from ceed_pp.results.schedule_tables import schedule_result
from ceed_pp.results.stored_carbon import Held, store_labels, usable_energy_mwh
from ceed_pp.solvers.pipeline import Outcome
from ceed_pp.solvers.relaxations.lower_bound import LowerBound

NO_BOUND = LowerBound(None, "the horizon was solved in windows")


class Window(NamedTuple):
    first: int
    last: int  # the periods up to here are kept
    end: int  # and those up to here are looked ahead to


def windows_of(duration_h: Floats, window_h: float, look_ahead_h: float) -> Iterator[Window]:
    start_h, first = np.cumsum(duration_h) - duration_h + SAME_TIME_H, 0
    while first < len(start_h):
        ends_h = start_h[first] - SAME_TIME_H + np.array([window_h, window_h + look_ahead_h])
        last, end = np.searchsorted(start_h, ends_h).clip(min=first + 1).tolist()
        yield Window(first, last, end)
        first = last


class Past(NamedTuple):
    """What the windows before one have left."""

    history: History
    totals: dict[str, float]  # of each quantity
    held: Held
    periods: int = 0


@dataclass(frozen=True)
class Job:
    """All that a worker needs for the windows of one profile."""

    plan: Plan
    profile: Profile
    time_limit_s: float
    recorded: dict[str, Any]  # the options, as a result holds them

    @cached_property
    def start(self) -> Past:
        """A unit that is out from the start has tripped, so no ramp ties it to its last output."""
        first = self.plan.horizon_for(self.profile.values[:1], self.profile.duration_h[:1])
        p_mw = np.where(first.is_available[0], first.before.p_mw, 0.0)
        return Past(first.before._replace(p_mw=p_mw), {}, Held.at_start(first))

    def horizon(self, window: Window, past: Past) -> Horizon:
        """Of what is left of a cap, a window gets its share by hours."""
        rows, hours = slice(window.first, window.end), self.profile.duration_h
        horizon = self.plan.horizon_for(self.profile.values[rows], hours[rows])
        if caps := horizon.rule(Caps):
            share = float(hours[rows].sum() / hours[past.periods :].sum())
            is_carried = not self.recorded["independent"]
            caps = replace(caps, used=past.totals, share=share, is_carried=is_carried)
            horizon = horizon.with_rule(caps)
        return replace(horizon, before=past.history)

    def result_of(self, outcome: Outcome, window: Window, past: Past) -> ScheduleResult:
        result = schedule_result(outcome, self._inputs(window), self.recorded, past.held)
        if (window.first, window.last) == (0, len(self.profile.times)):
            return result
        return replace(result, _find_bound=partial(LowerBound, *NO_BOUND))

    def answer_in(self, window: Window, past: Past, part: ScheduleResult) -> Answer:
        """A window's outputs and commitment, which is all that the rules over time read.

        Its look-ahead was not kept, so those periods have NaN.
        """
        horizon, kept = self.horizon(window, past), len(part.table)
        states = np.full((len(horizon), horizon.layout.size), np.nan)
        states[:kept, horizon.layout.unit_p] = part.p_mw.to_numpy()
        on = np.pad(part.on.to_numpy(), [(0, len(horizon) - kept), (0, 0)], "edge")
        points = [OperatingPoint(0.0, np.nan, state, np.zeros(0, complex)) for state in states]
        return Answer(replace(horizon, on=on), points)

    def past_after(self, window: Window, past: Past, part: ScheduleResult) -> Past:
        answer = self.answer_in(window._replace(end=window.last), past, part)
        horizon, hours = answer.horizon, answer.horizon.duration_h
        stored_mwh = energy_mwh(horizon, answer.p_mw)[-1].clip(*horizon.timing.stores.band_mwh.T)
        history = History(answer.p_mw[-1], horizon.status_h[-1], stored_mwh, float(hours[-1]))
        totals = {
            name: past.totals.get(name, 0.0) + total for name, total in part.quantities.items()
        }
        carbon_t = part.stored_carbon_t.reindex(columns=store_labels(self.plan.problem.system))
        held = Held(usable_energy_mwh(answer, past.held.usable_mwh)[-1], carbon_t.to_numpy()[-1])
        return Past(history, totals, held, window.last)

    def _inputs(self, window: Window) -> pd.DataFrame:
        system, profile, rows = self.plan.problem.system, self.profile, []
        for period in range(window.first, window.last):
            row = Row(profile.targets, profile.values[period])
            rows.append({"time": profile.times[period], **net_values(system, row)})
        return pd.DataFrame(rows, pd.RangeIndex(window.first, window.last, name="period"))
