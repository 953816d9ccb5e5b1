"""Digits, bands and geometry, which reports share with printed results and plots."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from support import case

import ceed_pp as cp
from ceed_pp.plots.geometry import geometry_of
from ceed_pp.reports.time_charts import _TimeAxis
from ceed_pp.results.digits import column_cells, number
from ceed_pp.results.stacks import FUEL_COLOURS, stack_of, step_means


def test_figures_have_the_digits_that_matter():
    figures = [27885719.8683, 15230.1382, 2.99984, 0.2080083, -1e-9, np.nan]
    assert list(map(number, figures)) == ["27,885,720", "15,230.14", "2.9998", "0.208008", "0", "-"]
    assert column_cells(pd.Series([2.0, -1.0])) == ["2", "-1"]
    assert column_cells(pd.Series([24169.917, 24170.104])) == ["24,169.92", "24,170.10"]
    assert column_cells(pd.Series([1.05123, 1354.3], name="value")) == ["1.0512", "1354.30"]


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=8))
def test_a_column_reads_back_to_four_digits_of_its_largest(values):
    read = [float(cell.replace(",", "")) for cell in column_cells(pd.Series(values))]
    assert read == pytest.approx(values, abs=1e-4 * max(map(abs, values)) + 1e-6)


@given(st.integers(0, 2**32), st.integers(1, 300), st.sampled_from([0.0, 0.3, 1.0]))
def test_few_bands_hold_all_the_power(seed, count, unknown_share):
    rng = np.random.default_rng(seed)
    fuel = rng.choice(["coal", "wind", "import", *"abcdefghijkl"], count).astype(object)
    fuel[rng.random(count) < unknown_share] = "unknown"
    et = rng.choice(["gen", "sgen", "load", "storage"], count)
    units = pd.DataFrame({"et": et, "fuel": fuel, "name": [f"G{at}" for at in range(count)]})
    p_mw = pd.DataFrame(rng.normal(50, 60, (5, count)))
    fed_mw, stack = p_mw * np.where(np.isin(et, ["gen", "sgen"]), 1, -1), stack_of(p_mw, units)
    assert stack.above_mw.sum(axis=1).tolist() == pytest.approx(fed_mw.clip(lower=0).sum(axis=1))
    assert stack.below_mw.sum(axis=1).tolist() == pytest.approx(fed_mw.clip(upper=0).sum(axis=1))
    assert len(stack.colours.keys() - FUEL_COLOURS.keys()) <= 8


def test_many_units_without_fuels_are_not_one_lump():
    p_mw = pd.DataFrame(np.random.default_rng(0).lognormal(4, 1, (1, 500)))
    units = pd.DataFrame({"et": "gen", "fuel": "unknown", "name": p_mw.columns.astype(str)})
    shares = stack_of(p_mw, units).above_mw.iloc[0] / p_mw.iloc[0].sum()
    assert shares.tolist() == pytest.approx([0.2] * 5, abs=0.02)
    assert sum(int(band.split()[0]) for band in shares.index) == 500


def test_a_year_is_stacked_as_daily_means_that_keep_its_energy():
    p_mw, hours = (
        pd.DataFrame(np.random.default_rng(0).random((35136, 1))),
        pd.Series([0.25] * 35136),
    )
    stack = stack_of(p_mw, pd.DataFrame({"et": ["gen"], "fuel": "gas", "name": "G"}))
    steps = step_means(stack, p_mw, hours, 400)
    assert steps.duration_h.tolist() == [24] * 366
    assert 24 * steps.stack.above_mw.gas.sum() == pytest.approx(p_mw[0].sum() / 4)


def test_time_runs_on_where_a_clock_goes_back():
    times = pd.Series([f"2016-10-30 0{hour}:00" for hour in (1, 2, 2, 3)])
    edges, label = _TimeAxis.of(times, pd.Series([1.0] * 4))
    assert [edge[11:16] for edge in edges] == ["01:00", "02:00", "03:00", "04:00", "05:00"]
    assert "daylight saving" in label
    for labels in (times[::-1], pd.Series(list("abcd"))):
        assert _TimeAxis.of(labels, pd.Series([1.0] * 4)).edges.tolist() == [0, 1, 2, 3, 4]


def test_buses_and_lines_follow_the_geodata_that_there_is():
    net = case("case9")
    net.bus["geo"] = [json.dumps({"coordinates": [bus, 60 + bus % 2]}) for bus in net.bus.index]
    net.bus.loc[3, "geo"] = None
    net.line["geo"] = None
    net.line.loc[2, "geo"] = json.dumps({"coordinates": (route := [[4, 60], [4.5, 62], [5, 61]])})
    geometry = geometry_of(net)
    assert geometry.located == 8
    assert geometry.buses.loc[5].tolist() == [5, 61]
    assert geometry.buses.loc[3].tolist() == pytest.approx(geometry.buses.loc[[0, 4, 8]].mean())
    assert geometry.links.route[2].tolist() == route
    assert geometry.aspect == pytest.approx(2, abs=0.05)


def test_a_large_net_prints_as_briefly_as_a_small_one_with_what_matters_first():
    result = cp.dispatch(case("case300"), network_limits=False)
    lines = repr(result).splitlines()
    assert len(lines) < 60
    first_unit = lines[lines.index("Units, largest output first") + 2]
    assert f"{result.units.p_mw.max():.1f}" in first_unit
