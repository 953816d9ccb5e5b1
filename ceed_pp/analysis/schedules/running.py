"""schedule and schedule_scenarios: the entry points, and how their windows are run."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ceed_pp.analysis.schedules.windows import NO_BOUND, Job, Window, WindowFolder, windows_of
from ceed_pp.analysis.studies.earlier_rules import changed_rules
from ceed_pp.analysis.studies.identity import WITHOUT_EFFECT, digest, net_digest
from ceed_pp.analysis.studies.plan import Plan
from ceed_pp.analysis.studies.workers import check_places, core_count, executor_for, outcomes
from ceed_pp.api import as_data
from ceed_pp.common.checks import check_number, check_switch
from ceed_pp.common.progress import progress_bar, showing_stages
from ceed_pp.errors import Faults, option_error
from ceed_pp.io.files import PathLike, as_path
from ceed_pp.io.profiles import at_highest_values, loads_mw, read_profile
from ceed_pp.io.tables.reading import TableFormat, TableSource
from ceed_pp.network.columns import PROFILE_TABLE
from ceed_pp.network.tables import Net, check_is_net
from ceed_pp.network.timing import read_timing
from ceed_pp.options import DECLARATIONS, Options
from ceed_pp.problem.building import Purpose, build_problem
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results.caveats import caveats_of, fixed_store_caveats
from ceed_pp.results.schedule_result import ScheduleResult, joined

NOT_FOR_SCHEDULES = tuple(name for name, each in DECLARATIONS.items() if "schedule" in each.not_for)
MOST_PERIODS_AT_ONCE, MOST_COMMITTED_AT_ONCE = 200, 50
DEFAULT_WINDOW_H = 24.0


class _Settings(NamedTuple):
    commit: bool
    time_limit_s: float
    window_h: float | None
    look_ahead_h: float
    independent: bool


def schedule(
    net: Net,
    profile: TableSource | None = None,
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
        time_limit_s: for the search among commitments and valve points, in each window. After it,
            or after Ctrl-C, the best schedule so far is returned.
        window_h: solve so many hours at a time. By default up to 200 periods are solved at once, or
            50 with `commit`, and longer horizons in windows of 24 hours.
        look_ahead_h: further hours that are solved with each window, and then dropped.
        independent: each window starts from the net's own state, and has no look-ahead. The windows
            then run on workers.
        out: a folder in which windows are stored as they end. The same call resumes.
        workers: local processes for independent windows; by default all cores.
        scheduler: the address of a Dask scheduler, instead.
        executor: a `concurrent.futures` executor or a Dask client, instead.
        table_format: how to read the profile where the file does not tell.
        progress: show the progress, if standard error is a terminal.
        options: those of `dispatch`, except `algorithm`, `refine` and `risk`. `emission_cap` is in
            tonnes over the horizon, and of the `controls` only dclines can move.

    Returns:
        The schedule. If none is feasible, its `causes` name the periods and the reasons.

    Raises:
        InputError: with every fault of the net, the profile and the options.
    """
    check_is_net(net)
    if profile is None and (profile := net.get(PROFILE_TABLE)) is None:
        remedy = "Give a table with a row per period, and a column such as demand_mw (--profile)"
        raise option_error("profile", "the case comes with none", remedy)
    settings = _Settings(commit, time_limit_s, window_h, look_ahead_h, independent)
    places = workers, scheduler, executor
    return _run(net, {"": profile}, settings, out, places, table_format, progress, options)[""]


def schedule_scenarios(
    net: Net, profiles: Mapping[str, TableSource], **options: Any
) -> dict[str, ScheduleResult]:
    """Schedule several profiles of one net, on local cores or a Dask cluster.

    Args:
        net: a pandapower net with costs and limits.
        profiles: by the scenario's name.
        options: those of `schedule`. Each scenario is one window, unless `independent` is set.

    Returns:
        Each scenario's schedule.

    Raises:
        InputError: with every fault of the net, the profiles and the options.
    """
    if not (isinstance(profiles, Mapping) and profiles):
        raise option_error("profiles", "they are no mapping", "Give {name: profile, ...}")
    own = {
        name: options.pop(name, default)
        for name, default in (schedule.__kwdefaults__ or {}).items()
    }
    settings = _Settings(*(own[name] for name in _Settings._fields))
    places = own["workers"], own["scheduler"], own["executor"]
    return _run(
        net, profiles, settings, own["out"], places, own["table_format"], own["progress"], options
    )


def _run(
    net: Net,
    profiles: Mapping[str, TableSource],
    settings: _Settings,
    out: PathLike | None,
    places: tuple[Any, Any, Any],
    table_format: TableFormat | None,
    progress: bool,
    given: dict[str, Any],
) -> dict[str, ScheduleResult]:
    options, faults = _checked(
        settings, places, given, is_parallel := settings.independent or "" not in profiles
    )
    jobs = {
        name: _job(net, profile, table_format, options, settings, faults)
        for name, profile in profiles.items()
    }
    of_stores = {
        name: fixed_store_caveats(net, job.plan.problem.system, job.profile.duration_h)
        for name, job in jobs.items()
    }
    windows = {name: _windows(job, settings, is_parallel) for name, job in jobs.items()}
    first = next(iter(jobs.values()))
    identity = {
        key: value
        for key, value in first.recorded.items()
        if key == "seed" or key not in WITHOUT_EFFECT
    }
    if not isinstance(options.losses, str):
        identity["losses"] = digest(*first.plan.problem.formula)
    identity |= {"net": net_digest(net), "profile": _profile_digest(jobs)}
    identity.pop("time_limit_s")
    folder = WindowFolder(
        None if out is None else as_path(out, "out"),
        identity,
        {"profile": _profile_digest(jobs, digits=6)},
        list(changed_rules(net, first.plan.problem, settings.commit)),
    )
    count = sum(map(len, windows.values()))
    with (
        progress_bar("windows", count, progress and count > 1) as bar,
        showing_stages(progress and count == 1),
    ):
        if is_parallel:
            parts = _in_parallel(jobs, windows, folder, places, bar)
        else:
            parts = {"": _in_turn(jobs[""], windows[""], folder, bar)}
    whole = {
        name: own[0] if len(own) == 1 else joined(own, NO_BOUND) for name, own in parts.items()
    }
    return {name: _with_caveats(whole[name], job, of_stores[name]) for name, job in jobs.items()}


def _checked(
    settings: _Settings, places: tuple[Any, Any, Any], given: dict[str, Any], is_parallel: bool
) -> tuple[Options, Faults]:
    faults = Faults()
    for name in set(NOT_FOR_SCHEDULES) & given.keys():
        if given.pop(name) != getattr(Options, name):
            faults.add_option(name, "a schedule does not have it", "Leave it out")
    options = Options.read(given, faults)
    check_switch("commit", settings.commit, faults)
    check_switch("independent", settings.independent, faults)
    check_number("time_limit_s", settings.time_limit_s, faults, above=0)
    check_number("window_h", settings.window_h, faults, above=0, optional=True)
    check_number("look_ahead_h", settings.look_ahead_h, faults, least=0)
    check_places(*places, faults)
    if not is_parallel and any(place is not None for place in places):
        problem = "windows that follow from each other cannot run side by side"
        faults.add_option("workers", problem, "Add independent=True, or leave it out")
    if is_parallel and settings.window_h and not settings.independent:
        faults.add_option(
            "window_h", "scenarios do not roll", "Add independent=True, or use schedule"
        )
    if set(options.controls) - {"dclines"}:
        faults.add_option("controls", "a schedule moves no taps or shunts", "Give 'dclines' alone")
    lost = options.outages if isinstance(options.outages, tuple) else ()
    if settings.commit and any(et == "gen" for outage in lost for et, _ in outage):
        faults.add_option(
            "outages", "with commit, they cannot be gens", "Ask for reserve_mw instead"
        )
    return options, faults


def _job(
    net: Net,
    source: TableSource,
    table_format: TableFormat | None,
    options: Options,
    settings: _Settings,
    faults: Faults,
) -> Job:
    problem = build_problem(net, options, faults, Purpose.SCHEDULE)
    unit_table = problem.system.grid.unit_table(net)
    timing, before = read_timing(unit_table, problem.system, settings.commit, problem.is_ac, faults)
    faults.raise_any()

    def unramped(problem: DispatchProblem) -> DispatchProblem:
        system = replace(problem.system, units=problem.system.units.without_ramps())
        return replace(problem, system=system, emission_cap=None)

    system = unramped(problem).system.with_lowest_zero(timing.can_stop)
    profile = read_profile(source, net, system, table_format, is_coupled=True)
    if (highest := at_highest_values(net, problem.system, profile)) is not net:
        problem = build_problem(highest, options, faults, Purpose.SCHEDULE)
    recorded = {
        name: value
        for name, value in as_data(options).items()
        if not name.startswith(NOT_FOR_SCHEDULES)
    }
    plan = Plan(unramped(problem), options, profile.targets)
    job = Job(plan, profile, timing, before, settings.time_limit_s, recorded | settings._asdict())
    # A unit that is out from the start has tripped, so no ramp ties it to its previous output.
    is_available = job.horizon(Window(0, 1, 1), before, None).is_available[0]
    return replace(job, before=before._replace(p_mw=np.where(is_available, before.p_mw, 0.0)))


def _profile_digest(jobs: dict[str, Job], digits: int | None = None) -> str:
    """A folder of format version 1 may have its rows' lengths rounded to so many digits."""
    described = {}
    for name, job in jobs.items():
        times, targets, values, hours, column_times, _ = job.profile
        hours = hours if digits is None else hours.round(digits)
        described[name] = times, targets, values, hours, column_times
    return digest(described)


def _with_caveats(result: ScheduleResult, job: Job, of_stores: list[str]) -> ScheduleResult:
    problem = job.plan.problem
    caveats = caveats_of(
        problem, result.va_degree.to_numpy(), loads_mw(problem.system, job.profile)
    )
    return replace(result, caveats=(*caveats, *of_stores))


def _windows(job: Job, settings: _Settings, is_parallel: bool) -> list[Window]:
    most = MOST_COMMITTED_AT_ONCE if settings.commit else MOST_PERIODS_AT_ONCE
    is_long = len(job.profile.times) > most and not is_parallel
    window_h = settings.window_h or (
        DEFAULT_WINDOW_H if is_long or settings.independent else np.inf
    )
    return list(
        windows_of(job.profile.duration_h, window_h, settings.look_ahead_h * (not is_parallel))
    )


def _in_turn(
    job: Job, windows: list[Window], folder: WindowFolder, bar: Any
) -> list[ScheduleResult]:
    parts, before, left_t = [], job.before, job.plan.options.emission_cap
    for window in windows:
        if not (part := folder.load("", window)):
            part = job.solve(window, before, job.cap_of(window, left_t, window.first))
            folder.store("", window, part)
        if part.interrupted and len(windows) > 1:
            raise KeyboardInterrupt
        parts.append(part)
        if window is not windows[-1]:
            horizon = job.horizon(window._replace(end=window.last), before, None)
            before = horizon.history_after(part.p_mw.to_numpy(), part.on.to_numpy())
            left_t = left_t and left_t - part.emission
        bar.update()
    return parts


def _in_parallel(
    jobs: dict[str, Job],
    windows: dict[str, list[Window]],
    folder: WindowFolder,
    places: tuple[Any, Any, Any],
    bar: Any,
) -> dict[str, list[ScheduleResult]]:
    parts = {(name, window): folder.load(name, window) for name in jobs for window in windows[name]}
    pending = [(name, window, jobs[name]) for (name, window), part in parts.items() if not part]
    bar.update(len(parts) - len(pending))
    with executor_for(places[0] or max(min(core_count(), len(pending)), 1), *places[1:]) as pool:
        for name, window, part in outcomes(pool, _solve_alone, pending):
            if part.interrupted:
                raise KeyboardInterrupt
            folder.store(name, window, part)
            parts[name, window] = part
            bar.update()
    return {name: [*filter(None, (parts[name, each] for each in windows[name]))] for name in jobs}


def _solve_alone(task: tuple[str, Window, Job]) -> tuple[str, Window, ScheduleResult]:
    name, window, job = task
    part = job.solve(window, job.before, job.cap_of(window, job.plan.options.emission_cap, 0))
    return name, window, joined([part], part._bound)  # which leaves the solver's arrays behind
