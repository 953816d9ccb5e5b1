import numpy as np
import pandas as pd
import pytest
from support import case, faults_of, runpp

import ceed_pp as cp

P_MW = [12.0, 30.0, 55.0, 90.0, 50.0, 30.0, 10.0, 12.0]
NAMES = ["G1", "G2", "G3", "G4", "G5", "G6", "W26", "W30"]


def test_an_audit_repairs_nothing_and_agrees_with_runpp():
    net = case("ieee30_wind")
    result = cp.evaluate(net, P_MW)
    net.gen["p_mw"], net.sgen["p_mw"] = P_MW[1:6], P_MW[6:]
    runpp(net)
    assert result.units.p_mw.tolist() == P_MW
    assert result.units.cost[0] == pytest.approx(10 + 2 * 12 + 0.01 * 144)
    assert result.balance_error_mw == pytest.approx(12 - net.res_ext_grid.p_mw[0], abs=1e-6)
    assert result.balance_error_mw == pytest.approx(sum(P_MW) - 283.4 - result.loss_mw, abs=1e-6)
    assert not result.feasible
    assert {"balance_mw", "max_loading_percent"} <= set(result.violations.limit)
    parts = result.wind[["direct_cost", "shortfall_cost", "surplus_cost"]].sum(axis=1)
    assert parts.tolist() == pytest.approx(result.units.cost[6:].tolist())
    assert cp.evaluate(net, [np.nan, *P_MW[1:]]).units.p_mw[0] == pytest.approx(
        net.res_ext_grid.p_mw[0], abs=1e-6
    )


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".json"])
def test_a_saved_result_is_audited_to_its_own_figures(suffix, tmp_path):
    net = case("ieee30_wind")
    result = cp.dispatch(net)
    result.save(file := tmp_path / f"result{suffix}")
    for source in (file, result.units):
        audit = cp.evaluate(net, source)
        assert audit.feasible
        assert (audit.cost, audit.loss_mw) == pytest.approx((result.cost, result.loss_mw))


def test_every_form_of_a_dispatch_gives_the_same(tmp_path):
    net = case("ieee30_wind")
    by_name = dict(reversed(list(zip(NAMES, P_MW, strict=True))))
    expected = cp.evaluate(net, P_MW).cost
    for single in (by_name, pd.Series(by_name), pd.Series(P_MW), np.array(P_MW)):
        assert cp.evaluate(net, single).cost == expected
    wide = pd.DataFrame([by_name, {**by_name, "G2": 70.0}]).assign(label=["first", "second"])
    wide.to_csv(file := tmp_path / "many.csv", index=False)
    for many in (
        wide,
        file,
        wide.melt("label", var_name="name", value_name="p_mw"),
        wide[NAMES].to_numpy(),
    ):
        results = cp.evaluate(net, many)
        assert len(results) == 2
        assert results[0].cost == results.table.cost.iloc[0] == expected
        assert "max_p_mw" in results[1].violations.limit.tolist()
    assert cp.evaluate(net, file).table.index.tolist() == ["first", "second"]


@pytest.mark.parametrize(
    ("p_mw", "expected"),
    [
        (P_MW[:6], "the net has 8 units"),
        ([1.0, np.nan, *P_MW[2:]], "no output is given for G2 (gen 0)"),
        ({"G1": 5, "G22": 3}, "'G22' is not one unit"),
        (pd.DataFrame({"G1": [5], "W62": [3]}), "nearest known one is W26"),
    ],
)
def test_a_bad_dispatch_is_refused(p_mw, expected):
    assert expected in faults_of(cp.evaluate, case("ieee30_wind"), p_mw)
