"""A profile as windows of coupled periods, each solved from the state that the last one left."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.analysis.studies.earlier_rules import RULES, is_set_aside
from ceed_pp.analysis.studies.identity import digest
from ceed_pp.analysis.studies.plan import Plan
from ceed_pp.errors import error_in, some_of
from ceed_pp.io.files import make_folder
from ceed_pp.io.profiles import RESERVE, Profile, is_fixed, powers_in
from ceed_pp.network.timing import History, Timing
from ceed_pp.problem.horizon import SAME_TIME_H, Horizon
from ceed_pp.results import storage
from ceed_pp.results.schedule_result import ScheduleResult, load_schedule
from ceed_pp.results.schedule_tables import schedule_result
from ceed_pp.solvers.relaxations.lower_bound import LowerBound
from ceed_pp.solvers.schedule.search import ScheduleSearch

DESCRIPTION = "schedule.json"
NO_BOUND = LowerBound(None, "the horizon was solved in windows")


class Window(NamedTuple):
    first: int
    last: int  # the periods up to here are kept
    end: int  # and those up to here are looked ahead to


def windows_of(duration_h: np.ndarray, window_h: float, look_ahead_h: float) -> Iterator[Window]:
    start_h, first = np.cumsum(duration_h) - duration_h + SAME_TIME_H, 0
    while first < len(start_h):
        ends_h = start_h[first] - SAME_TIME_H + np.array([window_h, window_h + look_ahead_h])
        last, end = np.searchsorted(start_h, ends_h).clip(min=first + 1).tolist()
        yield Window(first, last, end)
        first = last


@dataclass(frozen=True)
class Job:
    """All that a worker needs for the windows of one profile."""

    plan: Plan
    profile: Profile
    timing: Timing
    before: History
    time_limit_s: float
    recorded: dict[str, Any]  # the options, as a result holds them

    def horizon(self, window: Window, before: History, emission_cap: float | None) -> Horizon:
        profile, rows = self.profile, slice(window.first, window.end)
        periods = [self.plan.problem_for(values) for values in profile.values[rows]]
        reserve_mw = profile.values[rows][:, [target == RESERVE for target in profile.targets]].sum(
            axis=1
        )
        on = np.ones((len(periods), len(before.p_mw)), dtype=bool)
        direction = np.zeros((len(periods), len(before.energy_mwh)))
        return Horizon(
            periods,
            profile.duration_h[rows],
            reserve_mw,
            self.timing,
            before,
            emission_cap,
            on,
            direction,
        )

    def solve(self, window: Window, before: History, emission_cap: float | None) -> ScheduleResult:
        search = ScheduleSearch(
            self.horizon(window, before, emission_cap), self.plan.options, self.time_limit_s
        )
        search.run()
        result = schedule_result(search, self._inputs(window), self.recorded)
        if window == (0, *[len(self.profile.times)] * 2):
            return result
        return replace(result, _find_bound=partial(LowerBound, *NO_BOUND))

    def cap_of(self, window: Window, left_t: float | None, from_period: int) -> float | None:
        """The window's share, by its hours, of what is left for the periods from one on."""
        hours = self.profile.duration_h
        if left_t is None:
            return None
        return max(left_t, 0.0) * float(
            hours[window.first : window.end].sum() / hours[from_period:].sum()
        )

    def _inputs(self, window: Window) -> pd.DataFrame:
        system, profile, rows = self.plan.problem.system, self.profile, []
        for period in range(window.first, window.last):
            row = dict(zip(profile.targets, profile.values[period], strict=True))
            cells: dict[str, Any] = {"time": profile.times[period]}
            for et in ("load", "sgen"):
                index, own = system.grid.elements[et].index, is_fixed(system, et)
                for column, values in powers_in(system, row, et).items():
                    cells |= {
                        f"{et}.{at}.{column}": each
                        for at, each in zip(index[own], values[own], strict=True)
                    }
            for (column, unit, _), value in row.items():
                if column == "max_p_mw":
                    cells["{}.{}.max_p_mw".format(*system.units.keys[unit])] = value
            rows.append(cells)
        return pd.DataFrame(rows, pd.RangeIndex(window.first, window.last, name="period"))


class WindowFolder:
    """schedule.json says what is scheduled, and each window that has ended has a file."""

    def __init__(
        self,
        folder: Path | None,
        identity: dict[str, Any],
        earlier: dict[str, Any],
        changed_rules: list[str],
    ) -> None:
        """`earlier` has other values that an earlier release stored for the same schedule."""
        self._folder, identity = folder, storage.plain(identity)
        if not folder:
            return
        make_folder(folder)
        description, windows = folder / DESCRIPTION, list(folder.glob("window_*.json"))
        if description.exists():
            content = storage.read_document(description, "schedule folder")
            stored = content.get("identity", {})
            own = identity | {key: each for key, each in earlier.items() if stored.get(key) == each}
            if differing := [key for key in stored if stored[key] != own.get(key)]:
                problem = f"it holds a different schedule (not the same: {some_of(differing)})"
                remedy = "Choose an empty folder, or repeat the earlier command"
                raise error_in(folder, problem, remedy)
            if not is_set_aside(description, content, windows, changed_rules):
                return
        elif windows:
            problem = f"it holds windows, but no {DESCRIPTION}"
            raise error_in(folder, problem, "Choose an empty folder")
        content = {"identity": identity, **RULES}
        storage.write_json(description, storage.document("schedule folder", content))

    def load(self, name: str, window: Window) -> ScheduleResult | None:
        file = self._file(name, window)
        stored = load_schedule(file) if file and file.exists() else None
        # With rounded lengths, an earlier release may have put one more period into a window.
        return stored if stored and len(stored.table) == window.last - window.first else None

    def store(self, name: str, window: Window, result: ScheduleResult) -> None:
        if (file := self._file(name, window)) and not result.interrupted:
            result.save(file)

    def _file(self, name: str, window: Window) -> Path | None:
        """A scenario's name is any text, so only its digest goes into the file's."""
        scenario = f"{digest(name)[:8]}_" if name else ""
        return self._folder and self._folder / f"window_{scenario}{window.first:05d}.json"
