import json
import re
import sys

import numpy as np
import openpyxl
import pandapower as pp
import pytest
from support import FEATURES, case, faults_of, ring_with

import ceed_pp as cp

pytestmark = pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
def test_pandapower_files_give_the_same_dispatch(tmp_path, suffix):
    net = ring_with(FEATURES.keys() - {"voltage-dependent loads"})
    net.poly_cost = net.poly_cost.iloc[1:]
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 20, 15.0], [20, 150, 25.0]])
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    (pp.to_json if suffix == ".json" else pp.to_excel)(net, str(file := tmp_path / f"net{suffix}"))
    assert cp.dispatch(cp.load_case(file)).cost == pytest.approx(cp.dispatch(net).cost)


@pytest.mark.parametrize("place", ["top", "cell", "escaped", "workbook"])
def test_a_module_that_a_file_names_is_never_imported(tmp_path, monkeypatch, place):
    (tmp_path / "harmless_marker.py").write_text("class Marker(str): pass")
    monkeypatch.syspath_prepend(tmp_path)
    entry = {"_module": "harmless_marker", "_class": "Marker", "_object": "x"}
    net = case("case9")
    file = tmp_path / "net.json"
    content = json.loads(pp.to_json(net))
    if place == "workbook":
        pp.to_excel(net, str(file := tmp_path / "net.xlsx"))
        book = openpyxl.load_workbook(file)
        book["ext_grid"]["Z1"] = "object"
        book["ext_grid"]["Z2"] = json.dumps(entry)
        book.save(file)
    else:
        table = json.loads(content["_object"]["bus"]["_object"])
        table["data"][0][0] = entry
        content["_object"]["extra"] = (
            entry if place == "top" else {**content["_object"]["bus"], "_object": json.dumps(table)}
        )
        file.write_text(
            json.dumps(content).replace(
                "harmless", "\\u0068armless" if place == "escaped" else "harmless"
            )
        )
    assert "harmless_marker.Marker, which is not on the allow-list" in faults_of(cp.load_case, file)
    assert "harmless_marker" not in sys.modules


def test_a_table_that_points_at_another_file_is_refused(tmp_path):
    content = json.loads(pp.to_json(case("case9")))
    (other := tmp_path / "other.json").write_text(content["_object"]["bus"]["_object"])
    content["_object"]["bus"]["_object"] = str(other)
    (file := tmp_path / "net.json").write_text(json.dumps(content))
    assert "points elsewhere" in faults_of(cp.load_case, file)


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("net.p", "x", "pickles are never loaded"),
        ("net.json", "{", "not valid JSON"),
        ("net.json", "[]", "no pandapower net"),
        ("net.xlsx", "x", "not an xlsx"),
        ("net.mat", "x", "not a MATPOWER case"),
        ("net.m", "", "not a MATPOWER case"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, name, content, expected):
    (tmp_path / name).write_text(content)
    assert expected in faults_of(cp.load_case, tmp_path / name)


def test_an_unknown_case_gets_the_nearest_name():
    assert "Did you mean ieee30_wind?" in faults_of(cp.load_case, "ieee30_wnd")
    assert "no bundled case" in faults_of(cp.load_case, "create_empty_network")
    assert "no such file" in faults_of(cp.load_case, "missing.json")


def test_the_bundled_grid_is_pandapowers_ieee30():
    ours, theirs = case("ieee30_wind"), case("case_ieee30")
    theirs.gen["p_mw"] = ours.gen.p_mw
    np.testing.assert_allclose(
        cp.BatchPowerFlow(ours).solve().va_degree,
        cp.BatchPowerFlow(theirs).solve().va_degree,
        atol=1e-8,
    )
    assert ours.sgen.bus.tolist() == [25, 29]
    assert ours.load.p_mw.sum() == pytest.approx(283.4)
    first = cp.load_case("ieee30")
    first.gen.loc[0, "max_p_mw"] = 1.0
    assert cp.load_case("ieee30").gen.max_p_mw[0] == 60


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("net.raw", b"x", "PSS/E.*psse2mpc"),
        ("net.txt", b" 0,   100.00, 33, 0, 1, 60.00  / PSS(R)E\n", "PSS/E"),
        ("net.json", b'{"network": {"caseid": {}}}', "PSS/E"),
        ("EQ.xml", b'<rdf:RDF xmlns:cim="http://iec.ch/TC57/CIM100#">', "CGMES.*from_cim"),
        ("grid.zip", b"PK", "CGMES.*from_cim"),
        ("net.nc", b"x", "netCDF"),
        ("net.dat", b"\x89HDF\r\n", "netCDF"),
    ],
)
def test_other_formats_are_named_with_a_way_to_convert_them(tmp_path, name, content, expected):
    (tmp_path / name).write_bytes(content)
    assert re.search(expected, faults_of(cp.load_case, tmp_path / name))


def test_an_index_that_is_no_number_is_refused():
    net = case("case9")
    net.bus.index = [*"abcdefgh", 8]
    message = faults_of(cp.dispatch, net)
    assert "bus, row a: it is no index" in message
    assert "Likewise in 7 more rows: b, c, d, e, f, g, h." in message
