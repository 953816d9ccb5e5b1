"""A schedule's folder: schedule.json says what it is, and each window that has ended has a file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ceed_pp.analysis.runs.identity import Identity, digest
from ceed_pp.analysis.runs.store import Layout, claimed, other_order_error
from ceed_pp.analysis.schedules.windows import Job, Past, Window
from ceed_pp.errors import warn
from ceed_pp.network.tables import Net, unit_keys
from ceed_pp.problem.horizon import Answer
from ceed_pp.results.schedule_result import ScheduleResult, load_schedule
from ceed_pp.solvers.strategy import StopReason

LAYOUT = Layout("schedule", "schedule folder", ("window_*.json",))
MAY_HAVE_TIMED_OUT = (StopReason.TIME_LIMIT, StopReason.NOT_RECORDED)


class WindowFiles:
    """Without a folder it stores nothing."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    def load(self, name: str, window: Window, job: Job, past: Past) -> ScheduleResult | None:
        """None unless the window is stored, and still stands after this past."""
        if not (self._folder and (file := self._folder / _file_name(name, window)).exists()):
            return None
        part = load_schedule(file)
        if unit_keys(part.units) != job.plan.problem.system.units.keys:
            raise other_order_error(self._folder)
        # With rounded lengths, an earlier release may have put one more period into a window.
        if len(part.table) != window.last - window.first:
            return None
        if (
            part.stop_reason in MAY_HAVE_TIMED_OUT
            and part.options["time_limit_s"] < job.time_limit_s
        ):
            return None
        if cause := next(_overlooked_breaches(part, job.answer_in(window, past, part), job), None):
            warn(f"{file} is solved again, since it breaks a rule. {cause.removesuffix('.')}")
            return None
        return part

    def store(
        self, name: str, window: Window, part: ScheduleResult, later: Sequence[Window] = ()
    ) -> None:
        """The `later` windows started from this one as it was, so they no longer hold."""
        if self._folder:
            for outdated in reversed(later):
                (self._folder / _file_name(name, outdated)).unlink(missing_ok=True)
            part.save(self._folder / _file_name(name, window))


@contextmanager
def opened(
    folder: Path | None, net: Net, jobs: dict[str, Job], settings: dict[str, Any]
) -> Iterator[WindowFiles]:
    if folder is None:
        yield WindowFiles(None)
        return
    plans = [job.plan for job in jobs.values()]
    data = settings | {"seed": plans[0].options.seed, "profile": _profile_digest(jobs)}
    identity = Identity.of(net, plans, data, {"profile": _profile_digest(jobs, digits=6)})
    with claimed(folder, LAYOUT, identity):
        yield WindowFiles(folder)


def _overlooked_breaches(part: ScheduleResult, answer: Answer, job: Job) -> Iterator[str]:
    """A stored verdict is asked again of the rules that tie a window to those before it."""
    is_feasible = part.table["feasible"].tolist()
    for rule in answer.horizon.rules:
        if not rule.looks_back:
            continue
        for finding in rule.check(answer, job.plan.options):
            if finding.period < len(is_feasible) and is_feasible[finding.period]:
                period = part.table.index[finding.period]
                yield from (f"Period {period}, {cause}" for cause in finding.causes)


def _file_name(name: str, window: Window) -> str:
    """A scenario's name is any text, so only its digest goes into the file's."""
    scenario = f"{digest(name)[:8]}_" if name else ""
    return f"window_{scenario}{window.first:05d}.json"


def _profile_digest(jobs: dict[str, Job], digits: int | None = None) -> str:
    """A folder of format version 1 may have its rows' lengths rounded to so many digits."""
    described = {}
    for name, job in jobs.items():
        profile = job.profile
        hours = profile.duration_h if digits is None else profile.duration_h.round(digits)
        described[name] = (
            profile.times,
            profile.targets,
            profile.values,
            hours,
            profile.column_times,
        )
    return digest(described)
