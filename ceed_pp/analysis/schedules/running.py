"""schedule and schedule_scenarios: the entry points, and how their windows are run."""

from collections.abc import Generator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ceed_pp.analysis.runs.plan import read_plan
from ceed_pp.analysis.runs.workers import Workers, outcomes
from ceed_pp.analysis.schedules.folder import WindowFiles, opened
from ceed_pp.analysis.schedules.windows import NO_BOUND, Job, Past, Window, windows_of
from ceed_pp.api import as_data
from ceed_pp.common.checks import check_number, check_switch
from ceed_pp.common.progress import progress_bar, showing_stages
from ceed_pp.errors import Faults, Interrupted, option_error, warn, warn_of_interruption
from ceed_pp.io.files import PathLike, as_path
from ceed_pp.io.profiles.rows import loads_mw
from ceed_pp.io.profiles.stored import ProfileSource
from ceed_pp.io.tables.reading import TableFormat
from ceed_pp.network.columns import PROFILE_TABLE
from ceed_pp.network.tables import Net, check_is_net
from ceed_pp.options import DECLARATIONS, Options
from ceed_pp.problem.building import Purpose
from ceed_pp.problem.rules.caps import Caps
from ceed_pp.problem.rules.outages import Outages
from ceed_pp.problem.voltage_indices import OF_VOLTAGES
from ceed_pp.results.caveats import caveats_of, fixed_store_caveats
from ceed_pp.results.schedule_result import ScheduleResult, joined
from ceed_pp.solvers.pipeline import solve
from ceed_pp.solvers.strategy import StopReason

NOT_FOR_SCHEDULES = tuple(
    name for name, declared in DECLARATIONS.items() if "schedule" in declared.not_for
)
MOST_PERIODS_AT_ONCE, MOST_COMMITTED_AT_ONCE = 200, 50
DEFAULT_WINDOW_H, MOST_QUIET_WINDOWS = 24.0, 10
MOST_PERIODS = 4000  # in one window with its look-ahead, whatever window_h is
INDEPENDENT = (
    "Each window starts from the net's own state, so ramps, stored energy and minimum times are "
    "not checked from one window to the next."
)

Part = tuple[str, ScheduleResult]  # a window's result, with the name of its scenario


class _Settings(NamedTuple):
    commit: bool
    time_limit_s: float
    window_h: float | None
    look_ahead_h: float
    independent: bool


def schedule(
    net: Net,
    profile: ProfileSource | None = None,
    *,
    commit: bool = False,
    time_limit_s: float = 100.0,
    window_h: float | None = None,
    look_ahead_h: float = 12.0,
    independent: bool = False,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | Any = None,
    table_format: TableFormat | None = None,
    progress: bool = True,
    **options: Any,
) -> ScheduleResult:
    """Dispatch all periods of a profile together, under ramps and storage. The net is not changed.

    Args:
        net: a pandapower net with costs and limits.
        profile: a table as `study` takes it, which may also have `reserve_mw`. By default the one
            that a bundled case comes with.
        commit: also decide which units run, under minimum times and start costs.
        time_limit_s: for the search among commitments and valve points, in each window. After it
            the best schedule so far is returned.
        window_h: solve so many hours at a time. By default up to 200 periods are solved at once, or
            50 with `commit`, and longer horizons in windows of 24 hours. A window of more than
            4000 periods is refused.
        look_ahead_h: further hours that are solved with each window, and then dropped.
        independent: each window starts from the net's own state, and has no look-ahead. The windows
            then run on workers.
        out: a folder in which windows are stored as they end. The same call resumes.
        workers: local processes for independent windows; by default all cores.
        scheduler: the address of a Dask scheduler, instead.
        executor: a `concurrent.futures` executor or a Dask client, instead.
        table_format: how to read the profile where the file does not tell.
        progress: show the progress, if standard error is a terminal.
        options: those of `dispatch`, except `algorithm` and `refine`. Caps are on totals over
            the horizon, but those on voltage_deviation and l_index hold in each period, as `risk`
            does.

    Returns:
        The schedule. If none is feasible, its `causes` name the periods and the reasons. After
        Ctrl-C it is the best so far, of the windows that were reached, and is `interrupted`.

    Raises:
        InputError: with every fault of the net, the profile and the options.
    """
    check_is_net(net)
    if profile is None and (profile := net.get(PROFILE_TABLE)) is None:
        remedy = "Give a table with a row per period, and a column such as demand_mw (--profile)"
        remedy += ", or take the net's own time series with stored_profile"
        raise option_error("profile", "the case comes with none", remedy)
    settings = _Settings(commit, time_limit_s, window_h, look_ahead_h, independent)
    places = Workers(workers, scheduler, executor)
    results = _run(
        net, {"": profile}, settings, out, places, table_format, progress, options, independent
    )
    return results[""]


def schedule_scenarios(
    net: Net, profiles: Mapping[str, ProfileSource], **options: Any
) -> dict[str, ScheduleResult]:
    """Schedule several profiles of one net, on local cores or a Dask cluster.

    Args:
        net: a pandapower net with costs and limits.
        profiles: by the scenario's name.
        options: those of `schedule`. Each scenario is one window, unless `independent` is set.

    Returns:
        Each scenario's schedule. After Ctrl-C, those that were not reached are missing.

    Raises:
        InputError: with every fault of the net, the profiles and the options.
    """
    if not (isinstance(profiles, Mapping) and profiles):
        raise option_error("profiles", "they are no mapping", "Give {name: profile, ...}")
    given = {
        name: options.pop(name, default)
        for name, default in (schedule.__kwdefaults__ or {}).items()
    }
    settings = _Settings(*(given[name] for name in _Settings._fields))
    places = Workers(given["workers"], given["scheduler"], given["executor"])
    out, table_format, progress = given["out"], given["table_format"], given["progress"]
    return _run(
        net, profiles, settings, out, places, table_format, progress, options, is_parallel=True
    )


def _run(
    net: Net,
    profiles: Mapping[str, ProfileSource],
    settings: _Settings,
    out: PathLike | None,
    places: Workers,
    table_format: TableFormat | None,
    progress: bool,
    given: dict[str, Any],
    is_parallel: bool,
) -> dict[str, ScheduleResult]:
    """Unless it `is_parallel`, there is one profile, whose name is empty."""
    options, faults = _checked(settings, places, given, is_parallel)
    recorded = as_data(options) | settings._asdict()
    recorded = {
        key: value for key, value in recorded.items() if not key.startswith(NOT_FOR_SCHEDULES)
    }
    jobs = {}
    for name, source in profiles.items():
        plan, profile = read_plan(
            net, source, table_format, options, faults, Purpose.SCHEDULE, settings.commit
        )
        jobs[name] = Job(plan, profile, settings.time_limit_s, recorded)
    windows = {name: _windows(job, settings, is_parallel) for name, job in jobs.items()}
    of_stores = {
        name: fixed_store_caveats(net, job.plan.problem.system, job.profile)
        for name, job in jobs.items()
    }
    identifying = {key: value for key, value in settings._asdict().items() if key != "time_limit_s"}
    with opened(None if out is None else as_path(out, "out"), net, jobs, identifying) as files:
        if is_parallel:
            solving = _in_parallel(jobs, windows, files, places)
        else:
            solving = _in_turn(jobs[""], windows[""], files)
        parts = _collected(solving, sum(map(len, windows.values())), progress)
    return {
        name: _whole(parts[name], job, of_stores[name])
        for name, job in jobs.items()
        if name in parts
    }


def _checked(
    settings: _Settings, places: Workers, given: dict[str, Any], is_parallel: bool
) -> tuple[Options, Faults]:
    faults = Faults()
    for name in NOT_FOR_SCHEDULES:
        if name in given and given.pop(name) != getattr(Options, name):
            faults.add_option(name, "a schedule does not have it", "Leave it out")
    options = Options.read(given, faults)
    check_switch("commit", settings.commit, faults)
    check_switch("independent", settings.independent, faults)
    check_number("time_limit_s", settings.time_limit_s, faults, above=0)
    check_number("window_h", settings.window_h, faults, above=0, optional=True)
    check_number("look_ahead_h", settings.look_ahead_h, faults, least=0)
    places.check(faults)
    places.check_can_send(options.user_quantities if is_parallel else (), faults)
    if places.given and not is_parallel:
        problem = "windows that follow from each other cannot run side by side"
        faults.add_option("workers", problem, "Add independent=True, or leave it out")
    if is_parallel and settings.window_h and not settings.independent:
        problem = "a scenario cannot be solved in windows that follow from each other"
        faults.add_option("window_h", problem, "Add independent=True, or use schedule")
    if settings.commit:
        _check_with_commitment(options, faults)
    return options, faults


def _check_with_commitment(options: Options, faults: Faults) -> None:
    measured = {*OF_VOLTAGES, *(quantity.name for quantity in options.user_quantities)}
    for name in sorted(measured & {*options.weights_by_name, *options.caps_by_name}):
        problem = f"the commitment's linear network cannot tell how a start or stop changes {name}"
        faults.add_option("commit", problem, "Leave out one of the two")
    listed = options.outages if isinstance(options.outages, tuple) else ()
    if any(et == "gen" for outage in listed for et, _ in outage):
        remedy = "Ask for reserve_mw instead"
        faults.add_option("outages", "with commit, they cannot be gens", remedy)


def _windows(job: Job, settings: _Settings, is_parallel: bool) -> list[Window]:
    most = MOST_COMMITTED_AT_ONCE if settings.commit else MOST_PERIODS_AT_ONCE
    is_long = len(job.profile.times) > most and not is_parallel
    usual_h = DEFAULT_WINDOW_H if is_long or settings.independent else np.inf
    is_coupled = any(rule.looks_back or isinstance(rule, Caps) for rule in job.plan.template.rules)
    look_ahead_h = settings.look_ahead_h if is_coupled and not is_parallel else 0.0
    windows = list(windows_of(job.profile.duration_h, settings.window_h or usual_h, look_ahead_h))
    if (longest := max(window.end - window.first for window in windows)) > MOST_PERIODS:
        problem = f"{longest} periods are too many for one program, which takes {MOST_PERIODS}"
        remedy = "Give a shorter window_h (--window), such as 24"
        if is_parallel and not settings.independent:
            remedy += ", with independent=True"
        raise option_error("window_h", problem, remedy)
    if is_long and not settings.window_h and len(windows) > MOST_QUIET_WINDOWS:
        warn(
            f"{len(job.profile.times)} periods are too many to solve at once, so {len(windows)} "
            f"windows of {usual_h:g} h follow one after the other, which takes a while. Choose "
            "their length with window_h (--window), and keep them in a folder with out"
        )
    return windows


def _collected(
    solving: Generator[Part, None, None], count: int, progress: bool
) -> dict[str, list[ScheduleResult]]:
    """The windows of each scenario, as far as they get before Ctrl-C."""
    parts: dict[str, list[ScheduleResult]] = {}
    try:
        with (
            progress_bar("windows", count, progress and count > 1) as bar,
            showing_stages(progress and count == 1),
            closing(solving),
        ):
            for name, part in solving:
                parts.setdefault(name, []).append(part)
                bar.update()
    except KeyboardInterrupt as stop:
        if isinstance(stop, Interrupted):
            name, part = stop.so_far
            parts.setdefault(name, []).append(part)
        if not parts:
            raise
        warn_of_interruption()
    return parts


def _whole(parts: list[ScheduleResult], job: Job, of_stores: list[str]) -> ScheduleResult:
    parts = sorted(parts, key=lambda part: part.table.index[0])
    result, problem = parts[0] if len(parts) == 1 else joined(parts, NO_BOUND), job.plan.problem
    outages, loads = job.plan.template.rule(Outages), loads_mw(problem.system, job.profile)
    caveats = caveats_of(problem, outages, result.va_degree.to_numpy(), loads)
    looks_back = any(rule.looks_back for rule in job.plan.template.rules)
    if job.recorded["independent"] and len(parts) > 1 and looks_back:
        caveats = (*caveats, INDEPENDENT)
    result = replace(result, options=job.recorded, caveats=(*caveats, *of_stores))
    if not (missing := len(job.profile.times) - len(result.table)):
        return result
    cause = f"Ctrl-C came before {missing} of the {len(job.profile.times)} periods were solved."
    return replace(
        result,
        causes=(*result.causes, cause),
        interrupted=True,
        stop_reason=StopReason.INTERRUPTED.value,
        unsolved_periods=missing,
    )


def _in_turn(job: Job, windows: list[Window], files: WindowFiles) -> Generator[Part, None, None]:
    past = job.start
    for number, window in enumerate(windows, start=1):
        if not (part := files.load("", window, job, past)):
            part = _solved("", window, job, past)
            files.store("", window, part, later=windows[number:])
        yield "", part
        if number < len(windows):
            past = job.past_after(window, past, part)


def _in_parallel(
    jobs: dict[str, Job], windows: dict[str, list[Window]], files: WindowFiles, places: Workers
) -> Generator[Part, None, None]:
    pending = []
    for name, job in jobs.items():
        for window in windows[name]:
            if part := files.load(name, window, job, job.start):
                yield name, part
            else:
                pending.append((name, window, job))
    with places.started(len(pending)) as pool:
        for name, window, part in outcomes(pool, _solve_alone, pending):
            files.store(name, window, part)
            yield name, part


def _solve_alone(task: tuple[str, Window, Job]) -> tuple[str, Window, ScheduleResult]:
    name, window, job = task
    part = _solved(name, window, job, job.start)
    return name, window, joined([part], part._bound)  # which leaves the solver's arrays behind


def _solved(name: str, window: Window, job: Job, past: Past) -> ScheduleResult:
    """Ctrl-C raises `Interrupted` with the part so far."""
    try:
        outcome = solve(job.horizon(window, past), job.plan.options, job.time_limit_s)
    except Interrupted as stop:
        raise Interrupted((name, job.result_of(stop.so_far, window, past))) from None
    return job.result_of(outcome, window, past)
