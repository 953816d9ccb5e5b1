import json
import sys

import numpy as np
import openpyxl
import pandapower as pp
import pytest
from scipy.io import savemat
from support import FEATURES, case, faults_of, ring_with

import ceed_pp as cp

pytestmark = pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")

# Its transformer has charging, a phase shift, and its tap on the low-voltage side.
MATPOWER = {
    "bus": [
        [1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.05, 0.95],
        [5, 2, 40, 10, 0, 0, 1, 1, 0, 110, 1, 1.05, 0.95],
        [3, 1, 90, 20, 1, 5, 1, 1, 0, 220, 1, 1.1, 0.9],
    ],
    "gen": [
        [1, 0, 0, 90, -90, 1, 100, 0, 200, 0],
        [1, 0, 0, 90, -90, 1, 100, 1, 200, 0],
        [5, 50, 0, 90, -90, 1, 100, 1, 100, 10],
    ],
    "branch": [
        [1, 5, 0.01, 0.08, 0.02, 150, 0, 0, 0, 0, 1],
        [5, 3, 0.004, 0.1, 0.03, 0, 0, 0, 0.97, 2, 1],
        [1, 3, 0.01, 0.15, 0.01, 150, 0, 0, 0, 0, 1],
    ],
    "gencost": [
        [2, 0, 0, 2, 1, 0, 0, 0, 0, 0],
        [2, 0, 0, 4, 0, 0.05, 20, 7, 0, 0],
        [1, 0, 0, 3, 10, 300, 60, 1300, 100, 2500],
    ],
}


def matpower_file(tmp_path, suffix=".m", code="", **changes):
    matrices, file = MATPOWER | changes, tmp_path / f"three{suffix}"
    if suffix == ".mat":
        savemat(
            file,
            {
                "mpc": {
                    "version": "2",
                    "baseMVA": 100.0,
                    **{name: np.array(rows, dtype=float) for name, rows in matrices.items()},
                }
            },
        )
        return file
    blocks = [
        f"mpc.{name} = [\n"
        + "".join("\t" + "\t".join(map(str, row)) + ";\n" for row in rows)
        + "];"
        for name, rows in matrices.items()
    ]
    file.write_text(
        "\n".join(
            [
                "function mpc = three",
                "% Größe",
                "mpc.version = '2';",
                "mpc.baseMVA = 100;",
                *blocks,
                code,
            ]
        ),
        encoding="cp1252",
    )
    return file


@pytest.mark.parametrize("suffix", [".m", ".mat"])
@pytest.mark.parametrize("has_base_kv", [True, False])
def test_a_matpower_dispatch_satisfies_matpowers_own_equations(tmp_path, suffix, has_base_kv):
    bus = np.array(MATPOWER["bus"], dtype=float)
    bus[:, 9] *= has_base_kv
    result = cp.dispatch(cp.load_case(matpower_file(tmp_path, suffix, bus=bus.tolist())))
    admittance = np.diag(bus[:, 4] + 1j * bus[:, 5]) / 100
    row_of = {1: 0, 5: 1, 3: 2}
    for start, end, r, x, b, _, _, _, ratio, shift, _ in MATPOWER["branch"]:
        series = 1 / (r + 1j * x)
        tap = (ratio or 1) * np.exp(1j * np.radians(shift))
        ends = [row_of[start], row_of[end]]
        admittance[np.ix_(ends, ends)] += [
            [(series + 0.5j * b) / abs(tap) ** 2, -series / tap.conjugate()],
            [-series / tap, series + 0.5j * b],
        ]
    voltage = (result.buses.vm_pu * np.exp(1j * np.radians(result.buses.va_degree))).to_numpy()
    supply = np.append(result.units.p_mw + 1j * result.units.q_mvar, 0)
    np.testing.assert_allclose(
        100 * voltage * np.conj(admittance @ voltage),
        supply - bus[:, 2] - 1j * bus[:, 3],
        atol=1e-5,
    )
    slack_mw, other_mw = result.units.p_mw
    assert result.units.name.tolist() == ["G2", "G3"]
    assert other_mw == pytest.approx(60, abs=1e-5)
    assert result.cost == pytest.approx(7 + 20 * slack_mw + 0.05 * slack_mw**2 + 1300)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"gencost": [[2, 0, 0, 4, 0.001, 0.05, 20, 7]] * 3}, "row 1: the cost has degree 3"),
        ({"gencost": [[2, 0, 0, 2, 1, 0]]}, "for 3 gens"),
        ({"code": "mpc.branch(:, 3) = mpc.branch(:, 3) / 2;"}, "MATLAB code"),
        ({"bus": MATPOWER["bus"][:2]}, "lacks bus 3"),
        ({"branch": [[1, 5]]}, "mpc.branch"),
    ],
)
def test_a_matpower_file_that_cannot_be_right_is_refused(tmp_path, changes, expected):
    assert expected in faults_of(cp.load_case, matpower_file(tmp_path, **changes))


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
