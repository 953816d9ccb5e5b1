"""Curtailment, and the totals by fuel, in dispatches, schedules and studies."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import case

import ceed_pp as cp

PROFILE = pd.DataFrame(
    {"duration_h": [1, 0.5, 2], "load_scale": [0.4, 0.7, 1.0], "sgen.0.p_mw": [300.0, 20.0, 90.0]}
)


def mixed_net():
    net = case("case9")
    net.ext_grid["fuel"], net.gen["fuel"] = "NG", ["gas", "=peat"]
    net.gen["hot_start_cost"], net.gen["initial_state_h"] = 70.0, -1.0
    pp.create_sgen(net, 4, 300.0, type="WP")
    cp.make_dispatchable(net, prices_per_mwh={"wind": 1}, factors_t_per_mwh={"=peat": 1.1})
    return net


def test_a_dispatch_adds_up_and_is_saved(tmp_path):
    net = mixed_net()
    result = cp.dispatch(net)
    table, units = result.by_fuel, result.units
    assert set(table.index) == {"gas", "=peat", "wind"}
    assert table.p_mw["gas"] == pytest.approx(units.p_mw[:2].sum())
    totals = [315 + result.loss_mw, 300 - units.p_mw[3], result.cost, result.emission]
    assert table.sum().tolist() == pytest.approx(totals)
    assert result.curtailed_mw > 5
    result.save(tmp_path / "result.json")
    pd.testing.assert_frame_equal(cp.load_result(tmp_path / "result.json").by_fuel, table)
    for ending in ("csv", "xlsx"):
        result.save(file := tmp_path / f"result.{ending}")
        assert cp.evaluate(net, file).curtailed_mw == pytest.approx(result.curtailed_mw)
    assert "=peat" in pd.read_excel(file, "by_fuel").fuel.tolist()


@pytest.mark.parametrize("options", [{}, {"window_h": 1}, {"commit": True}])
@pytest.mark.filterwarnings("ignore:the commitment data")
def test_a_schedule_adds_up_and_is_saved(options, tmp_path):
    day = cp.schedule(mixed_net(), PROFILE, **options)
    curtailed_mw = PROFILE["sgen.0.p_mw"] - day.p_mw["sgen 0"].to_numpy()
    np.testing.assert_allclose(day.table.curtailed_mw, curtailed_mw, atol=1e-9)
    assert day.periods[0].curtailed_mw == pytest.approx(curtailed_mw[0])
    energy_mwh = (day.p_mw.sum(axis=1).to_numpy(), curtailed_mw) @ PROFILE.duration_h.to_numpy()
    assert day.by_fuel.sum().tolist() == pytest.approx([*energy_mwh, day.cost, day.emission])
    assert day.curtailed_mwh == pytest.approx(energy_mwh[1])
    assert day.table.start_cost.any() == ("commit" in options)
    day.save(tmp_path / "day.json")
    loaded = cp.load_schedule(tmp_path / "day.json")
    pd.testing.assert_frame_equal(loaded.by_fuel, day.by_fuel)
    assert str(loaded) == str(day)


@pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
def test_a_study_has_the_totals_of_a_schedule(tmp_path):
    day, study = cp.schedule(mixed_net(), PROFILE), cp.study(mixed_net(), PROFILE, tmp_path)
    pd.testing.assert_frame_equal(study.by_fuel.loc["gpsoa", 0], day.by_fuel, atol=1e-3)
    pd.testing.assert_frame_equal(cp.load_study(tmp_path).by_fuel, study.by_fuel)
    assert study.totals.curtailed_mwh.item() == pytest.approx(day.curtailed_mwh, abs=1e-3)
