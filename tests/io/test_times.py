"""Times in a profile: the forms that are read, their order, and what pandas writes."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from support import SEEDS, add_unit, case, empty_net, faults_of

import ceed_pp as cp
from ceed_pp.errors import Faults
from ceed_pp.io.profiles.reading import read_profile
from ceed_pp.network.reading import read_system

NET = case("valve3")
SYSTEM, _ = read_system(NET, Faults())


def read(source, table_format=None):
    """(the first column of values, the rows' lengths in minutes, the warnings), in time order."""
    with warnings.catch_warnings(record=True, action="always") as seen:
        profile = read_profile(source, NET, SYSTEM, table_format, is_coupled=True)
    told = " ".join(str(warning.message) for warning in seen)
    return profile.values[:, 0].tolist(), (60 * profile.duration_h).round(9).tolist(), told


def with_times(times, header="time"):
    return pd.DataFrame({header: times, "demand_mw": range(len(times))})


def on(day, *clocks):
    return [f"{day} {clock}" for clock in clocks]


ENTSO_E_AUTUMN = [
    "25/10/2026 01:00:00 - 25/10/2026 02:00:00 (CEST)",
    "25/10/2026 02:00:00 (CEST) - 25/10/2026 02:00:00 (CET)",
    "25/10/2026 02:00:00 (CET) - 25/10/2026 03:00:00",
    "25/10/2026 03:00:00 - 25/10/2026 03:15:00",
]


@pytest.mark.parametrize(
    ("times", "minutes", "warning"),
    [
        (on("2026-01-01", "00:00-00:15", "00:15-00:30", "00:30-01:30"), [15, 15, 60], ""),
        (on("2026-01-01", "04:00-05:00", "05:00-06:00"), [60, 60], ""),
        (on("2026-01-01", "00:00-04:00", "04:00-08:00"), [240, 240], ""),
        (on("2026-01-01", "00:15-00:30"), [15], ""),
        (on("2026-01-01", "23:30-23:45", "23:45-00:00"), [15, 15], ""),
        (["23:00\u201323:30", "23:30\u201324:00"], [30, 30], ""),
        (on("2026-01-01", "00:00 - 00:59", "01:00 - 01:59"), [60, 60], ""),
        (["00:00-01:00", "02:00-03:00"], [120, 60], "row 0: its interval does not end"),
        (on("2026-01-01", "04:00-05:00", "04:30-05:00", "05:00-05:00"), [30] * 3, ""),
        (on("2026-11-01", "01:00-04:00", "01:00-05:00", "02:00-05:00"), [60] * 3, ""),
        (on("2026-03-08", "01:00-05:00", "03:00-04:00", "04:00-04:00"), [60] * 3, ""),
        (["2026-01-01T00:00Z/2026-01-01T00:20Z"], [20], ""),
        (ENTSO_E_AUTUMN, [60, 60, 60, 15], ""),
        (on("29.03.2026", "01:30", "01:45 (CET)", "03:00 (CEST)", "03:15"), [15] * 4, ""),
        (on("29.03.2026", "01:30", "01:45 CET", "03:00", "03:15"), [15] * 4, "daylight saving"),
        (on("29.03.2026", "01:30 - 01:45", "01:45 - 03:00", "03:00 - 03:15"), [15] * 3, "daylight"),
        (on("2026-04-11", "00:00 UTC", "01:00 UTC", "03:00 UTC"), [60, 120, 120], "missing rows"),
        (on("01.01.2026", "00:00 Uhr", "00:05 Uhr"), [5, 5], ""),
        (["Thu, 01 Jan 2026 00:00", "Thu, 01 Jan 2026 00:20"], [20, 20], ""),
        (["202601010000", "202601010030"], [30, 30], ""),
        ([20260101, 20260102], [1440] * 2, ""),
        (["11 AM", "1 PM"], [120, 120], ""),
        (["00:00", "12:00", "00:00"], [720] * 3, ""),
        (["01/02/2026", "01/03/2026"], [1440] * 2, "could be swapped"),
        (["26-01-01", "26-01-02"], [1440] * 2, "read as 2026-01-01 to 2026-01-02"),
        (["0h", "0.25 h"], [15, 15], ""),
        ([1, 2, 3], [60] * 3, ""),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_form_of_times_oldest_or_newest_first(times, minutes, warning, step):
    values, found, told = read(with_times(times)[::step])
    if step < 0 and len(times) > 1 and times != times[::-1]:
        assert "out of time order" in told
        assert values == sorted(values)
    elif step > 0:
        assert warning in told if warning else not told
    assert found == minutes


@pytest.mark.parametrize("header", ["time (UTC)", "MTU (UTC)", "utc_timestamp"])
def test_a_gap_under_a_header_in_utc_is_no_change_of_the_clock(header):
    times = on("2026-04-11", "00:00", "01:00", "03:00", "04:00")
    assert read(with_times(times, header))[1] == [60, 120, 60, 60]


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["8:00", "noon"], "row 1, column time: 'noon' cannot be read as a time"),
        (["2026-01-01 00:00", None], "row 1, column time: the time is empty"),
        (["2026-01-01 00:00", "00:15"], "row 1, column time: '00:15' has no date"),
        (["2026-02-28", "2026-02-30"], "row 1, column time: '2026-02-30' has no possible date"),
        (on("2026-01-01", "00:45", "00:60"), "row 1, column time"),
        (on("3. März 2026", "00:00", "00:15"), "row 0, column time"),
        (
            on("2026-01-01", "00:00 UTC", "06:00 IST"),
            "row 1, column time: '2026-01-01 06:00 IST' has",
        ),
        ([0, 15, 30], "row 1, column time: '15' has no unit"),
        (["0 min", "15 min"], "row 0, column time"),
        (["Jan 2026", "Feb 2026"], "row 0, column time"),
        (["1-Jan", "2-Jan"], "row 0, column time"),
        (["01.01.", "02.01."], "row 0, column time"),
        (["1:00", "2:00", "3:00", "1:00", "2:00"], "row 3: the times go back and repeat"),
    ],
)
def test_times_that_cannot_be_read_need_a_duration(times, expected):
    profile = with_times(times)
    assert expected in faults_of(read, profile)
    values, minutes, told = read(profile.assign(duration_h=0.5))
    assert (values, minutes) == (list(profile.index), [30] * len(times))
    assert ("keep their order" in told) == ("column" in expected)


@pytest.mark.parametrize(
    ("hours", "minutes"), [(["16-20", "20-24"], [240] * 2), ([-1, -0.5, 0], [30] * 3)]
)
@pytest.mark.parametrize("header", ["hour", "hour (UTC)"])
def test_hours_as_ranges_or_below_zero(hours, minutes, header):
    assert read(with_times(hours, header))[1:] == (minutes, "")


def test_utc_above_the_date_holds_for_the_time_beside_it():
    profile = with_times(["00:00", "01:00", "03:00", "04:00"]).assign(
        **{"date (UTC)": "2026-03-29"}
    )
    assert read(profile)[1] == [60, 120, 60, 60]


def test_clock_times_pass_midnight():
    shifts = with_times(["12:00", "20:00", "09:00"]).assign(duration_h=[8, 13, 3])
    assert read(shifts) == ([0, 1, 2], [480, 780, 180], "")
    night = with_times(["22:00", "23:00", "01:00", "00:00", "02:00"])
    assert read(night)[:2] == ([0, 1, 3, 2, 4], [60] * 5)


def test_an_index_that_may_hold_times_is_read_or_named():
    profile = pd.DataFrame({"demand_mw": [1, 2]}, pd.date_range("2026", periods=2, freq="15min"))
    assert read(profile.rename_axis("label"))[1:] == ([15, 15], "")
    assert "times of its index are not read" in read(profile.assign(time=[1, 2]))[2]
    for index in (pd.Index([0, 15], name="minute"), pd.Index([0, 0.25])):
        assert "its index has no unit" in read(profile.set_axis(index))[2]
    assert read(profile.set_axis([3, 7]))[2] == ""


@settings(max_examples=5 * settings().max_examples)
@given(
    SEEDS,
    st.sampled_from(["5min", "15min", "20min", "h", "D"]),
    st.sampled_from([None, "UTC", "Europe/Berlin", "America/New_York", "Asia/Kolkata", "period"]),
    st.sampled_from([None, "time", "snapshot"]),
    st.sampled_from([{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"quoting": 2}]),
)
def test_what_pandas_writes_is_read_as_it_was_meant(
    tmp_path_factory, seed, step, zone, name, style
):
    rng = np.random.default_rng(seed)
    start = rng.choice(
        ["2026-03-29 01:00", "2026-10-25 01:00", "2026-11-01 00:00", "2026-12-31 23:00"]
    )
    count = rng.integers(2, 30)
    if zone in (None, "period"):
        index = pd.date_range("2026-12-31 23:00", periods=count, freq=step, name=name)
    else:
        index = pd.date_range(str(start), periods=count, freq=step, name=name, tz=zone)
    minutes = (np.diff(index) / pd.Timedelta("1min")).tolist()
    values = rng.uniform(100, 999, count).round(rng.choice([0, 3]))
    frame = pd.DataFrame(
        {"demand_mw": values}, index.to_period(step) if zone == "period" else index
    )
    frame = frame.convert_dtypes().iloc[rng.permutation(count) if seed % 2 else slice(None)]
    frame.to_csv(file := tmp_path_factory.mktemp("profile") / "profile.csv", **style)
    for source in (frame, file):
        found, lengths, told = read(source, cp.TableFormat(decimal=style.get("decimal", ".")))
        assert (found, lengths) == (values.tolist(), minutes + minutes[-1:])
        assert ("out of time order" in told) != frame.index.is_monotonic_increasing


@pytest.mark.parametrize(
    ("index", "hours"),
    [
        (pd.RangeIndex(2), [1, 1]),
        (pd.RangeIndex(1, 3), [1, 1]),
        (pd.Index([7, 12]), [1, 1]),
        (pd.Index(["peak", "night"]), [1, 1]),
        (pd.period_range("2026-01", periods=2, freq="M"), [744, 672]),
        (pd.period_range("2026-01", periods=2, freq="Q"), [2160, 2184]),
        (pd.period_range("2026-01-05", periods=2, freq="W"), [168, 168]),
        (pd.timedelta_range(0, periods=2, freq="30min"), [0.5, 0.5]),
    ],
)
def test_an_index_without_a_name(index, hours, tmp_path):
    frame, file = pd.DataFrame({"demand_mw": [285, 290]}, index), tmp_path / "profile.csv"
    expected = [285, 290], [60 * length_h for length_h in hours]
    assert read(frame)[:2] == read(frame.demand_mw)[:2] == expected
    frame.to_csv(file)
    assert read(file)[:2] == read(pd.read_csv(file))[:2] == expected
    frame.reset_index().to_csv(file, index=False)
    assert read(file)[:2] == expected


def test_row_numbers_that_could_be_decimals_are_refused(tmp_path):
    pd.DataFrame({"demand_mw": [285, 290]}).to_csv(file := tmp_path / "a.csv", index_label=False)
    assert "row 2: '0,285' could be" in faults_of(read, file)
    assert read(file, cp.TableFormat(decimal=","))[0] == [0.285, 1.29]


def test_the_other_tables_take_an_index_of_names(tmp_path):
    outputs = pd.Series([149.73, 400, 300.27], ["G3", "G2", "G1"], name="p_mw")
    outputs.to_csv(file := tmp_path / "dispatch.csv")
    assert cp.evaluate(NET, file).units.p_mw.tolist() == outputs.tolist()[::-1]
    outputs.rename("max_p_mw").to_csv(file)
    assert cp.unit_table(cp.load_case(NET, units=file)).max_p_mw.tolist() == outputs.tolist()[::-1]


def test_a_store_sees_the_prices_in_time_order():
    net = empty_net()
    pp.create_load(net, pp.create_bus(net, 110.0), 100.0)
    add_unit(net, "ext_grid", 0, 10.0, 500.0, 0.0)
    add_unit(net, "storage", 0, None, 20.0, min_p_mw=-20.0, max_e_mwh=20.0, soc_percent=0.0)
    profile = pd.DataFrame({"hour": [3, 1, 2], "ext_grid.0.cp1_eur_per_mw": [90, 10, 20]})
    with pytest.warns(cp.InputWarning, match="row 1: the rows are out of time order"):
        day = cp.schedule(net, profile)
    assert day.table.time.tolist() == ["1", "2", "3"]
    assert day.cost == pytest.approx(12_000 - 20 * (90 - 10))
