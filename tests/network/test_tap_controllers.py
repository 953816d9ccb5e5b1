"""A tap controller's band is a limit, so that runpp with run_control=True keeps a dispatch."""

import copy

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from support import add_line, add_unit, empty_net, runpp

import ceed_pp as cp


def substation(low_pu=0.98, high_pu=1.0):
    net = empty_net()
    high, low, far = (pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1) for kv in (110, 20, 20))
    add_unit(net, "ext_grid", high, 30.0, controllable=False)
    pp.create_transformer(net, high, low, "40 MVA 110/20 kV", max_loading_percent=100.0)
    add_line(net, low, far, 4.0)
    pp.create_load(net, far, 12.0, 3.0)
    DiscreteTapControl(net, 0, low_pu, high_pu)
    return net


def taps_after_control(net, point):
    point.apply(net := copy.deepcopy(net))
    chosen = net.trafo.tap_pos[0]
    runpp(net, run_control=True)
    return chosen, net.trafo.tap_pos[0]


@pytest.mark.filterwarnings("error::ceed_pp.InputWarning")
def test_the_controller_leaves_the_dispatched_tap_alone():
    net = substation()
    result = cp.dispatch(net, controls=["taps"])
    assert result.feasible
    assert not result.caveats
    chosen, controlled = taps_after_control(net, result)
    assert chosen == controlled
    day = cp.schedule(net, pd.DataFrame({"load_scale": [0.2, 1.5]}), controls=["taps"])
    taps = [taps_after_control(net, period) for period in day.periods]
    assert all(chosen == controlled for chosen, controlled in taps)
    assert taps[0] != taps[1]

    net.controller["in_service"] = False
    unbanded = cp.dispatch(net, controls=["taps"])
    net.controller["in_service"] = True
    assert len(set(taps_after_control(net, unbanded))) == 2


def test_a_band_that_no_step_reaches_is_named():
    result = cp.dispatch(substation(1.0001, 1.0002), controls=["taps"])
    assert not result.feasible
    assert result.violations.et.tolist() == ["controller"]


def test_other_controllers_are_still_named():
    net = substation()
    net.controller = net.controller[:0]
    ContinuousTapControl(net, 0, 1.0)
    with pytest.warns(cp.InputWarning, match="controller 0 will not run"):
        assert "controllers did not run" in cp.dispatch(net, controls=["taps"]).caveats[0]


def test_a_folder_is_not_resumed_with_another_band(tmp_path):
    cp.study(substation(), out=tmp_path, controls=["taps"])
    with pytest.raises(cp.InputError, match="tap controllers"):
        cp.study(substation(1.0, 1.02), out=tmp_path, controls=["taps"])


def test_parallel_transformers_are_named():
    net = substation()
    pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV", max_loading_percent=100.0)
    (caveat,) = cp.dispatch(net, controls=["taps"]).caveats
    assert "(trafo 0, trafo 1) are not kept at the same step" in caveat
