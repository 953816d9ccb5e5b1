"""Time series in pandapower's and SimBench's forms, as the table that a profile is."""

from collections.abc import Iterator, Mapping
from datetime import date, datetime
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ceed_pp.common.checks import check_number
from ceed_pp.errors import Faults, error_in, option_error, some_of, warn
from ceed_pp.io.durations import DURATION, clock_may_change
from ceed_pp.io.profiles.rows import POWER_TABLES, POWERS, SCALING
from ceed_pp.io.tables.reading import TableSource
from ceed_pp.network import columns
from ceed_pp.network.controllers import is_of_class, series_controllers
from ceed_pp.network.fuels import read_curtailable, read_fuels
from ceed_pp.network.series import SERIES_OF, has_series, has_stored_series, series_base
from ceed_pp.network.tables import Net, check_is_net, flags, numbers
from ceed_pp.network.unit_table import UnitTable

ProfileSource: TypeAlias = TableSource | Mapping[Any, Any] | Any  # the last for a DFData

SIMBENCH_TIME = "%d.%m.%Y %H:%M"
CAN_BE_SET = {
    **dict.fromkeys(POWER_TABLES, (*POWERS, SCALING, "max_p_mw")),
    "gen": ("p_mw", SCALING, "max_p_mw", "vm_pu"),
    "ext_grid": ("max_p_mw", "vm_pu"),
}


class Series(NamedTuple):
    """The time series of one column of a net's table."""

    et: str
    column: str
    values: pd.DataFrame  # a row per time step, and a column per element


def stored_profile(
    net: Net,
    start: str | date | int | None = None,
    hours: float | None = None,
    *,
    step_h: float | None = None,
) -> pd.DataFrame:
    """The net's own time series as a profile for `schedule` or `study`. The net is not changed.

    They are those of its `ConstControl`s with a data source, or else SimBench's in `net.profiles`.
    Series of the outputs that a dispatch chooses are left out, with a warning.

    Args:
        net: a pandapower net with time series.
        start: the first time, such as "2016-05-29" or "2016-05-29 06:00". Series without times
            take the number of a time step. By default it is their first row.
        hours: how long the profile lasts; by default to the end of the series.
        step_h: the length of a time step, for series without times; by default one hour.

    Returns:
        A row per period, with columns such as `load.3.p_mw` and `duration_h`.

    Raises:
        InputError: if the net has no series, or they do not cover this time.
    """
    check_is_net(net)
    check_number("hours", hours, faults := Faults(), above=0, optional=True)
    check_number("step_h", step_h, faults, above=0, optional=True)
    faults.raise_any()
    if not has_stored_series(net):
        problem = "it has no time series in net.profiles or in a ConstControl"
        raise option_error("net", problem, "Give a table as the profile (--profile)")
    series = list(_of_controllers(net))
    steps = _common_steps(series) if series else _simbench_times(net[columns.SERIES])
    times, duration_h = _timed(net, steps, step_h)
    rows = _rows_from(times, duration_h, start, hours)
    if series and has_series(net):
        warn("net.profiles is not read, since the net has time series in a ConstControl")
    if series:
        series = [Series(et, column, table.iloc[rows]) for et, column, table in series]
    else:
        series = list(_of_simbench(net, net[columns.SERIES], rows))
    return _joined(net, series, times[rows], duration_h[rows])


def as_table(source: Any, net: Net) -> TableSource:
    """What is no DFData and no dict of tables stays as it is."""
    if isinstance(source, pd.Series):
        return source.to_frame()
    if is_of_class(source, "DFData"):
        series = list(_of_controllers(net, source))  # they tell what its columns mean
        if not series:
            return source.df
    elif not isinstance(source, Mapping):
        return source
    elif source and source.keys() <= {name for names, _ in SERIES_OF.values() for name in names}:
        times, duration_h = _timed(net, _simbench_times(source), None)
        return _joined(net, list(_of_simbench(net, source, slice(None))), times, duration_h)
    else:
        series = list(_of_tables(source))
    return _joined(net, series, *_timed(net, _common_steps(series), None))


def _of_controllers(net: Net, only: object = None) -> Iterator[Series]:
    for index, controller in series_controllers(net):
        source, place = controller.data_source, f"controller {index}"
        if only is not None and source is not only:
            continue
        if not is_of_class(source, "DFData"):
            raise error_in(place, "its data source is no DFData", "Give it one with a DataFrame")
        et, column = controller.element, controller.variable
        _check_can_be_set(place, et, column, "Take the controller out of service")
        elements = np.atleast_1d(controller.element_index).tolist()
        names = pd.Index(np.atleast_1d(np.array(controller.profile_name, dtype=object)))
        if len(missing := names.difference(source.df.columns, sort=False)):
            problem = f"its data source has no column {some_of(missing)}"
            raise error_in(place, problem, "Correct its profile_name")
        if len(names) not in (1, len(elements)):
            problem = f"it has {len(names)} series for {len(elements)} elements"
            raise error_in(place, problem, "Give one, or one for each")
        table = source.df[names.repeat(len(elements) // len(names))].set_axis(elements, axis=1)
        if controller.scale_factor != 1:
            table = table * controller.scale_factor
        yield Series(et, column, table)


def _of_tables(tables: Mapping[Any, Any]) -> Iterator[Series]:
    for key, given in tables.items():
        parts = key.split(".") if isinstance(key, str) else key
        table = given.df if is_of_class(given, "DFData") else given
        if np.shape(parts) != (2,) or not isinstance(table, pd.DataFrame):
            problem = f"a dict is no table, and its entry {key!r} is no table of time series"
            remedy = "Give a DataFrame, or {('load', 'p_mw'): one with a column per index, ...}"
            raise option_error("profile", problem, remedy)
        if table.shape[1]:
            et, column = parts
            _check_can_be_set("profile", et, column, "Leave that table out")
            yield Series(et, column, table)


def _check_can_be_set(place: str, et: str, column: str, remedy: str) -> None:
    if column not in CAN_BE_SET.get(et, ()):
        raise error_in(place, f"a profile cannot set {column} of net.{et}", remedy)


def _of_simbench(net: Net, factors: Mapping[str, pd.DataFrame], rows: slice) -> Iterator[Series]:
    """An element without a series keeps its stored power."""
    for (et, column), (sources, ending) in SERIES_OF.items():
        table = net[et]
        if "profile" not in table.columns or table["profile"].isna().all():
            continue
        has_one = table["profile"].notna().to_numpy()
        if column == "p_mw" and (is_constant := ~has_one & flags(table, "in_service", True)).any():
            warn(f"{et} {some_of(table.index[is_constant])}: no profile, so the power is constant")
        names = table["profile"][has_one].astype(str) + ending
        known = {
            name: values
            for source in sources
            for name, values in factors.get(source, pd.DataFrame()).iloc[rows].items()
        }
        faults, problem = Faults(), "net.profiles lacks its series"
        lacking = names.index[~names.isin(known)]
        faults.add_rows(et, lacking, "profile", problem, "Add the series, or empty this cell")
        faults.raise_any()
        shares = np.column_stack([known[name] for name in names])
        values = shares * series_base(table, column)[has_one]
        yield Series(et, column, pd.DataFrame(values, columns=names.index))


def _simbench_times(factors: Mapping[str, pd.DataFrame]) -> pd.Index:
    tables = [table for table in factors.values() if len(table)]
    if len({len(table) for table in tables}) != 1:
        raise error_in("net.profiles", "its tables differ in length", "Give all the same rows")
    return pd.Index(tables[0]["time"]) if "time" in tables[0] else tables[0].index


def _common_steps(series: list[Series]) -> pd.Index:
    if not series or not len(steps := series[0].values.index):
        raise option_error("profile", "it has no series", "Give at least one, with a row")
    for et, column, table in series:
        if not table.index.equals(steps):
            problem = f"the series of {et}.{column} have other time steps than the first ones"
            raise option_error("profile", problem, "Give all the same index")
    return steps


def _timed(net: Net, steps: pd.Index, step_h: float | None) -> tuple[pd.Index, np.ndarray]:
    """Each step's time if it has one, and its length. SimBench's tables number its times."""
    if steps.dtype.kind in "iu" and has_series(net) and step_h is None:
        times = _simbench_times(net[columns.SERIES])
        if times.dtype.kind not in "iu" and steps.min() >= 0 and steps.max() < len(times):
            _, first_durations_h = _timed(net, times[:200], None)
            chosen_times, _ = _timed(net, times[steps], None)
            return chosen_times, np.full(len(steps), first_durations_h[0])
    if steps.dtype.kind == "O":
        times = pd.to_datetime(steps, format=SIMBENCH_TIME, errors="coerce")
        steps = steps if times.isna().any() else times
    if not isinstance(steps, pd.DatetimeIndex):
        if step_h is None:
            warn(
                "the time series have no times, so each step lasts one hour. Give its length as "
                "step_h of stored_profile (--step)"
            )
        return steps.rename("label"), np.full(len(steps), step_h or 1.0)
    if step_h is not None:
        raise option_error("step_h", "the series have times of their own", "Leave it out")
    steps_h = np.diff(steps.values) / np.timedelta64(1, "h")
    usual_h = float(np.median(steps_h)) if len(steps_h) else 1.0
    is_clock_change = (np.abs(np.abs(steps_h - usual_h) - 1) < 1e-9) & (steps.tz is None)
    for step in np.flatnonzero(is_clock_change):
        after = steps[step + 1]
        is_clock_change[step] = clock_may_change(after.date(), after.hour + after.minute / 60)
    return steps.rename("time"), np.append(np.where(is_clock_change, usual_h, steps_h), usual_h)


def _rows_from(times: pd.Index, duration_h: np.ndarray, start: Any, hours: float | None) -> slice:
    first, extent = 0, f"The series run from {times[0]} to {times[-1]}"
    if start is not None:
        if not (is_start := times == _as_time(start, times)).any():
            raise option_error("start", f"no row starts at {start}", extent)
        first = int(is_start.argmax())
    if hours is None:
        return slice(first, None)
    end_h = np.cumsum(duration_h[first:]).round(6)
    if end_h[-1] < hours:
        problem = f"only {end_h[-1]:g} h are left from {times[first]}"
        raise option_error("hours", problem, f"Ask for fewer. {extent}")
    return slice(first, first + int(end_h.searchsorted(hours)) + 1)


def _as_time(start: Any, times: pd.Index) -> Any:
    if not isinstance(times, pd.DatetimeIndex):
        return int(start) if times.dtype.kind in "iu" and str(start).isdigit() else start
    try:  # only ISO 8601, since 01.02.2016 can be read in two ways
        time = pd.Timestamp(datetime.fromisoformat(str(start)))
    except (TypeError, ValueError) as error:
        remedy = f"Write it as {times[0]:%Y-%m-%d} or {times[0]:%Y-%m-%d %H:%M}"
        raise option_error("start", f"{start!r} is no time", remedy) from error
    if time.tz and not times.tz:
        raise option_error("start", "the series are in local time", "Leave out its offset from UTC")
    return time if time.tz else time.tz_localize(times.tz, ambiguous=True, nonexistent="NaT")


def _joined(
    net: Net, series: list[Series], times: pd.Index, duration_h: np.ndarray
) -> pd.DataFrame:
    chosen, parts, left_out = _chosen_by_dispatch(net), [pd.Series(duration_h, name=DURATION)], []
    for et, column, table in (*series, *_powers_before_apply(net, series)):
        if len(unknown := table.columns.difference(net[et].index, sort=False)):
            problem = f"it sets {column} of {et} {some_of(unknown)}, which the net lacks"
            raise option_error("profile", problem, f"Use the indices of net.{et}")
        is_output = column in (*POWERS, SCALING)
        is_kept = np.array([not (is_output and (et, index) in chosen) for index in table.columns])
        left_out += [f"{et} {element}" for element in table.columns[~is_kept]]
        kept = table.loc[:, is_kept].reset_index(drop=True)
        parts.append(kept.set_axis([f"{et}.{index}.{column}" for index in kept.columns], axis=1))
    if left_out:
        warn(
            f"{some_of(dict.fromkeys(left_out))}: the dispatch chooses the output, so its series "
            "is left out. A unit follows its series if it is not controllable, is curtailable, or "
            "is a farm with a forecast. Any other farm has the same weather by day and by night"
        )
    return pd.concat(parts, axis=1).set_axis(times)


def _powers_before_apply(net: Net, series: list[Series]) -> Iterator[Series]:
    """For units with a series of scaling or Q alone, whose p_mw may now be a dispatched output."""
    for et in ("sgen", "gen"):
        with_p, with_others = set(), set()
        for owner, column, table in series:
            if owner == et and column in ("p_mw", "max_p_mw"):
                with_p.update(table.columns)
            elif owner == et and column in ("q_mvar", SCALING):
                with_others.update(table.columns)
        base_mw = pd.Series(numbers(net[et], columns.SERIES_BASE["p_mw"]), net[et].index).dropna()
        if len(base_mw := base_mw[base_mw.index.isin(with_others - with_p)]):
            yield Series(et, "p_mw", pd.DataFrame(base_mw.to_dict(), series[0].values.index))


def _chosen_by_dispatch(net: Net) -> set[tuple[str, int]]:
    """From the net alone, which may still lack the costs and limits that a dispatch needs."""
    units = UnitTable.of(net)
    follows = read_curtailable(units, read_fuels(units)) | ~units.is_controllable
    follows |= units.column("min_p_mw") == units.column("max_p_mw")
    follows |= ~np.isnan(units.column("forecast_mw"))
    return {key for key, is_following in zip(units.keys, follows, strict=True) if not is_following}
