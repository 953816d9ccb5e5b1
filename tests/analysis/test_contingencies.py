"""What a screen of outages tells its reader."""

import json

import numpy as np
import pandapower as pp
import pytest
from support import add_line, case, faults_of, ring, runpp, without

import ceed_pp as cp
from ceed_pp.cli.main import main

KINDS = ["no flow", "overload", "voltage", "lost load", "units' limits"]


def net_with_every_kind():
    """Each of five spurs from the slack fails in its own way if it loses its line."""
    net, lines = ring(), []
    slack = net.ext_grid.bus[0]
    for name, p_mw, q_mvar, reserve in (
        ("Collapse", 60.0, 0.0, {"length_km": 900.0}),
        ("Hot", 30.0, 0.0, {"max_i_ka": 0.1}),
        ("Low", 5.0, 15.0, {"length_km": 200.0}),
        ("Dark", 4.0, 0.0, None),
        ("Excited", 0.0, 0.0, {"length_km": 60.0, "c_nf_per_km": 0.0}),
    ):
        bus = pp.create_bus(net, 110.0, name=name, min_vm_pu=0.95, max_vm_pu=1.05)
        pp.create_load(net, bus, p_mw, q_mvar)
        lines.append(("line", add_line(net, slack, bus, 5.0, name=f"To {name}")))
        if reserve:
            add_line(net, slack, bus, **reserve)
    pp.create_gen(net, bus, 0.0, 1.03, min_q_mvar=30.0, max_q_mvar=90.0)
    net.ext_grid[["max_p_mw", "min_q_mvar", "max_q_mvar"]] = 500.0, -200.0, 200.0
    return net, lines


def test_outages_are_counted_and_ranked_by_kind():
    net, lines = net_with_every_kind()
    screen = cp.contingencies(net, lines[::-1])
    assert screen.table.kind.tolist() == KINDS
    assert screen.table.element.tolist() == [line for _, line in lines]
    assert screen.table.name.tolist() == net.line.name[screen.table.element].tolist()
    assert screen.table.buses[1] == "{} to {}".format(
        *net.line.loc[lines[1][1], ["from_bus", "to_bus"]]
    )
    headline = repr(screen).splitlines()[0]
    assert ", ".join(f"{kind} 1" for kind in KINDS) in headline
    assert screen.limits.kind.tolist() == ["overload", "voltage", "units' limits"]
    assert screen.limits.name[1] == "Low"


def test_each_limit_stands_once_with_its_worst_outage():
    net = ring(1)
    net.line["max_i_ka"] = 0.1
    loading = {
        f"line {line}": runpp(without(net, [("line", line)])).res_line.loading_percent
        for line in net.line.index
    }
    limits = cp.contingencies(net).limits.query("et == 'line'").set_index("element")
    overloaded = [
        line for line in net.line.index if any(percent[line] > 100 for percent in loading.values())
    ]
    assert sorted(limits.index) == overloaded != []
    for line, row in limits.iterrows():
        assert row.worst_outage == max(loading, key=lambda outage: loading[outage][line])
        assert row.value == pytest.approx(loading[row.worst_outage][line])
        assert row.outages == sum(percent[line] > 100 for percent in loading.values())


def test_the_tolerance_drops_only_what_is_within_it():
    net, lines = net_with_every_kind()
    excess_pu = cp.contingencies(net, lines).violations.set_index("kind").excess_pu
    solved = [runpp(without(net, [line])) for line in lines[1:]]
    assert excess_pu["overload"] == pytest.approx(
        solved[0].res_line.loading_percent.max() / 100 - 1
    )
    assert excess_pu["voltage"] == pytest.approx(0.95 - solved[1].res_bus.vm_pu.min())
    assert excess_pu["units' limits"] == pytest.approx(
        0.3 - solved[3].res_gen.q_mvar.iloc[-1] / 100
    )
    for tolerance_pu in np.outer(excess_pu, [0.99, 1.01]).ravel():
        screen = cp.contingencies(net, lines, tolerance_pu=tolerance_pu)
        assert set(screen.violations.kind) == set(excess_pu.index[excess_pu > tolerance_pu])
    assert "tolerance_pu" in faults_of(cp.contingencies, net, tolerance_pu=-1)


def test_the_flag_is_named_where_reactive_limits_cause_most_breaches():
    net = ring()
    net.line["max_i_ka"], q_mvar = 5.0, runpp(net).res_gen.q_mvar
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = q_mvar - 0.01, q_mvar + 0.01
    assert "--enforce-q-lims" in repr(cp.contingencies(net))
    assert "--enforce-q-lims" in repr(cp.dispatch(net, outages="all"))
    screen = cp.contingencies(net, response=cp.OutageResponse(enforce_q_lims=True))
    assert screen.secure
    assert not screen.advice


def test_the_flag_is_named_where_the_slack_causes_most_breaches():
    net, lost = ring(), [("gen", 7), ("gen", 3)]
    net.ext_grid["max_p_mw"] = runpp(net).res_ext_grid.p_mw + 1
    (advice,) = cp.contingencies(net, lost).advice
    assert "--distributed-slack" in advice
    assert "--enforce-q-lims" not in advice
    assert cp.contingencies(net, lost, response=cp.OutageResponse(distributed_slack=True)).secure


def test_the_command_keeps_a_dispatchs_response(tmp_path, capsys):
    saved, screened, page = (str(tmp_path / name) for name in ("r.json", "s.json", "page.html"))
    flags = ["--enforce-q-lims", "--distributed-slack", "--corrective", "0.1"]
    outages = ["--outages", "line:9,trafo:3,gen:1"]
    assert (
        main(["dispatch", "ieee30_wind", *outages, *flags, "--out", saved, "--report", page]) == 0
    )
    assert "Corrective actions" in (tmp_path / "page.html").read_text()
    screen = ["contingencies", "ieee30_wind", saved, *outages]
    assert main([*screen, "--tolerance", "1e-4", "--out", screened]) == 0
    options = json.loads((tmp_path / "s.json").read_text())["options"]
    assert options["response"] == cp.load_result(saved).options["response"]
    assert options["tolerance_pu"] == 1e-4
    assert main([*screen, "--corrective", "0"]) == 3
    assert main(["dispatch", "ieee30_wind", *flags]) == 2
    assert "--outages all" in capsys.readouterr().err


def test_the_plot_names_each_kind():
    net, lines = net_with_every_kind()
    legend = cp.plots.outages(cp.contingencies(net, lines)).get_legend()
    assert set(KINDS[1:]) <= {text.get_text() for text in legend.get_texts()}


def test_a_screen_finds_corrective_actions():
    cp.dispatch(net := case("ieee30_wind")).apply(net)
    plain = cp.contingencies(net)
    screen = cp.contingencies(net, response=cp.OutageResponse(corrective=0.1))
    failing = set(plain.table.query("required and verdict != 'secure'").outage)
    mended = failing & set(screen.table.query("verdict == 'secure'").outage)
    assert len(mended) > len(failing) / 2
    assert mended <= set(screen.corrective_actions.outage)
