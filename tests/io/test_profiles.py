"""What a profile can set, and how long its rows last."""

import warnings

import pandapower as pp
import pandas as pd
import pytest
from support import case, faults_of

import ceed_pp as cp

QUICK = {"refine": False, "algorithm": cp.GPSOA(agents=2, iterations=1), "workers": 1}


def test_totals_limits_and_sgens_give_the_dispatch_of_the_changed_net():
    net = case("case9")
    pp.create_sgen(net, 6, 10.0, 2.0, name="Roofs", scaling=0.5)
    profile = {
        "Total Load [MW]": [250, 330],
        "load.0.p_mw": [60, 100],
        "Roofs.p_mw": [40, 0],
        "gen 0.max_p_mw": [50, 400],
    }
    results = cp.study(net, pd.DataFrame(profile)).results
    for row, (total_mw, first_load_mw, roofs_mw, max_p_mw) in enumerate(
        zip(*profile.values(), strict=True)
    ):
        changed = cp.load_case(net)
        changed.load[["p_mw", "q_mvar"]] *= (total_mw - first_load_mw) / 225
        changed.load.loc[0, "p_mw"], changed.sgen["p_mw"] = first_load_mw, roofs_mw
        changed.gen.loc[0, "max_p_mw"] = max_p_mw
        assert changed.load.p_mw.sum() == pytest.approx(total_mw)
        assert results.cost[row] == pytest.approx(cp.dispatch(changed).cost, rel=1e-7)


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        ({"demand_mw": [200], "load_scale": [1]}, "it sets the same as demand_mw"),
        ({"demand_mw": [20], "load.0.p_mw": [30]}, "cannot make up this total"),
        ({"G1.max_p_mw": [50, 1]}, "row 1, column G1.max_p_mw: 1 is not possible"),
        ({"W26.max_p_mw": [500]}, "the farm's rating"),
        ({"sgen.0.p_mw": [5]}, "Give the most that it can deliver as sgen.0.max_p_mw"),
        ({"laod.0.p_mw": [5]}, "the nearest known one is load.0.p_mw"),
        ({"G1.vm_pu": [135]}, "Give it per unit"),
        ({"G1.must_run": [1]}, "Set the column must_run of net.ext_grid"),
        ({"Load (kW)": [5]}, "the column is unknown. Map it"),
    ],
)
def test_what_cannot_hold_is_refused(profile, expected):
    assert expected in faults_of(cp.study, case("ieee30_wind"), pd.DataFrame(profile))


SPRING = pd.date_range("2026-03-29 01:30", periods=4, freq="15min", tz="Europe/Berlin")
AUTUMN = pd.date_range("2026-10-25 01:00", periods=4, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("times", "hours", "warning"),
    [
        ({"time": SPRING}, [0.25] * 4, ""),
        ({"index": SPRING}, [0.25] * 4, ""),
        ({"index": AUTUMN.rename("Zeit")}, [1] * 4, ""),
        ({"index": pd.timedelta_range(0, periods=3, freq="12h")}, [12] * 3, ""),
        ({"time": SPRING.tz_localize(None)}, [0.25] * 4, "daylight saving"),
        ({"time": AUTUMN.strftime("%d.%m.%Y %H:%M")}, [1] * 4, "daylight saving"),
        ({"time": ["23:30", "0:00", "0:30"]}, [0.5] * 3, ""),
        ({"time": ["00:00-00:15", "00:15-00:30"]}, [0.25] * 2, ""),
        ({"time": ["1/2/2026 11:30 PM", "1/3/2026 12:00 AM"]}, [0.5] * 2, ""),
        ({"date": ["2026-01-01"] * 2 + ["2026-01-02"], "hour": [13, 19, 1]}, [6] * 3, ""),
        ({"date": ["2026-01-02", "2026-01-01"]}, [24] * 2, "out of time order"),
        ({"time": ["8:00", "9:00", "10:00", "14:00"]}, [1, 1, 4, 4], "Add any missing rows"),
        ({"time": ["8:00", "8:30", "8:30"]}, [0.5] * 3, "repeats"),
        ({"time": ["31 Jan 2026 23:30", "1-Feb-26 00:00"]}, [0.5] * 2, ""),
        ({"time": [46024.9791666667, 46024.9895833333]}, [0.25] * 2, ""),
        ({"time": ["peak", "night"]}, [1, 1], ""),
    ],
)
def test_times_give_each_row_its_length(times, hours, warning):
    columns = {name: values for name, values in times.items() if name != "index"}
    profile = pd.DataFrame({**columns, "load_scale": [1.0] * len(hours)}, times.get("index"))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", cp.InputWarning)
        study = cp.study(case("valve3"), profile, **QUICK)
    told = " ".join(str(warning.message) for warning in seen if warning.category is cp.InputWarning)
    assert warning in told if warning else not told
    assert study.results.duration_h.tolist() == hours
    assert study.totals.cost.iloc[0] == pytest.approx(study.results.cost[0] * sum(hours))


def test_a_study_says_that_ramps_do_not_join_its_rows():
    with pytest.warns(cp.InputWarning, match="rows are independent: the ramp limits of G1"):
        cp.study(case("zones6"), pd.DataFrame({"load_scale": [1.0, 0.9]}), **QUICK)


@pytest.mark.parametrize("field", ["p_mw", "max_p_mw"])
@pytest.mark.parametrize("name", ["North", 7])
def test_a_pinned_gen_with_a_shared_or_numeric_name_is_asked_for_by_its_index(name, field):
    net = case("case9")
    pp.create_gen(net, 4, 5.0, in_service=False)
    net.gen["name"], net.gen["controllable"] = [name, "South", "North"], [False, True, True]
    with pytest.raises(cp.InputError, match=r"gen\.0\.p_mw"):
        cp.schedule(net, pd.DataFrame({f"{name}.{field}": [150.0]}))
    result = cp.schedule(net, pd.DataFrame({"gen.0.p_mw": [150.0]}))
    assert result.p_mw.iloc[0, 1] == pytest.approx(150.0)
