"""Tables as people save them give the clean file's result, or a message that names the cell."""

import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from pandapower.toolbox import reindex_elements
from support import SEEDS, case, faults_of

import ceed_pp as cp
from ceed_pp.common import sizes
from ceed_pp.io.b_matrix import read_b_matrix
from ceed_pp.io.tables.writing import write_tables
from ceed_pp.io.unit_rows import UnitRows

UNITS = """name,min_p_mw,max_p_mw,cp0_eur,cp1_eur_per_mw,cp2_eur_per_mw2
Süd,100,1600.5,561,7.92,0.001562
Nord 2,100,400,310,7.85,1.94e-3
G3,50,200,78,7.970,0.00482
"""
B_MATRIX = """,Süd,Nord 2,G3
Süd,3.0e-5,0.00001,-0.000002
Nord 2,0.00001,0.00009,0
G3,-0.000002,0,0.00012
B0,0.001,0,-0.002
B00,0.5
"""
NAMES, KEYS = ["Süd", "Nord 2", "G3"], [("ext_grid", 0), ("gen", 0), ("gen", 1)]


def continental(text):
    return text.replace(",", ";").replace(".", ",")


def as_workbook(text):
    book = openpyxl.Workbook()
    book.active.title = "notes"
    book.active.append(["From the course notes"])
    sheet = book.create_sheet("data")
    sheet.append([None, "Table 1"])
    sheet.append([])
    for line in text.splitlines():
        sheet.append(
            [
                None,
                *(
                    float(cell) if cell[:1] in tuple("-0123456789") else cell or None
                    for cell in line.split(",")
                ),
            ]
        )
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def with_header(change):
    return lambda text: (change(text.split("\n")[0]) + "\n" + text.split("\n", 1)[1]).encode()


FORMS = {
    "clean": str.encode,
    "utf-8 with BOM": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without BOM": lambda text: text.encode("utf-16-be"),
    "windows code page": lambda text: text.encode("cp1252"),
    "semicolons and decimal commas": lambda text: continental(text).encode(),
    "semicolons and decimal points": lambda text: text.replace(",", ";").encode(),
    "quoted decimal commas": lambda text: "".join(
        '"' + line.replace(";", '","') + '"\n' for line in continental(text).splitlines()
    ).encode(),
    "separator hint": lambda text: ("sep=;\n" + continental(text)).encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "spaces": lambda text: text.replace(",", " , ").encode(),
    "header case": with_header(str.upper),
    "title rows": lambda text: ("Data, as of 2024\n\n" + text).encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n,,,\n\n")).encode(),
    "windows line ends": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac line ends": lambda text: text.replace("\n", "\r").rstrip().encode(),
    "typographic minus": lambda text: text.replace("-", "\N{MINUS SIGN}").encode(),
    "xlsx": as_workbook,
}


def saved(tmp_path, text, form="clean"):
    file = tmp_path / ("table.xlsx" if form == "xlsx" else "table.csv")
    file.write_bytes(FORMS[form](text))
    return file


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("form", FORMS)
class TestEveryForm:
    def test_unit_table(self, form, tmp_path):
        rows = UnitRows.read(saved(tmp_path, UNITS, form), None).rows
        assert [row.name for row in rows] == NAMES
        assert [row.values for row in rows] == pd.read_csv(io.StringIO(UNITS)).drop(
            columns="name"
        ).to_dict("records")

    def test_b_matrix(self, form, tmp_path):
        coefficients = read_b_matrix(saved(tmp_path, B_MATRIX, form), KEYS, NAMES, None)
        assert coefficients.b_per_mw.to_numpy().tolist() == [
            [3e-5, 1e-5, -2e-6],
            [1e-5, 9e-5, 0],
            [-2e-6, 0, 1.2e-4],
        ]
        assert (coefficients.b0.tolist(), coefficients.b00_mw) == ([0.001, 0, -0.002], 0.5)

    def test_bare_b_matrix(self, form, tmp_path):
        file = saved(tmp_path, "0.0001,0.00002,0\n0.00002,0.0003,0\n0,0,0.0002\n", form)
        assert read_b_matrix(file, KEYS, NAMES, None).b_per_mw.to_numpy().tolist() == [
            [1e-4, 2e-5, 0],
            [2e-5, 3e-4, 0],
            [0, 0, 2e-4],
        ]

    def test_dispatches(self, form, tmp_path):
        results = cp.evaluate(
            case("valve3"),
            saved(tmp_path, "label,G2,G1,G3\nfrüh,400,300.25,149.75\nb,1,2,3\n", form),
        )
        assert results.labels == ["früh", "b"]
        assert results[0].units.p_mw.tolist() == [300.25, 400, 149.75]

    def test_profile(self, form, tmp_path):
        file = saved(tmp_path, "time,load_scale\nMärz,0.95\nApril,1.1\n", form)
        results = cp.study(
            case("valve3"), file, refine=False, algorithm=cp.GPSOA(iterations=1)
        ).results
        assert results.time.tolist() == ["März", "April"]
        assert results.filter(like=".p_mw").sum(axis=1).tolist() == pytest.approx(
            [850 * 0.95, 850 * 1.1]
        )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (UNITS.replace("7.85", "7.85 $"), "row 3, column cp1_eur_per_mw: '7.85 $' is not a number"),
        (UNITS.replace("7.85", ""), "row 3, column cp1_eur_per_mw: it is empty"),
        (UNITS.replace("7.85", "7,85"), "row 3, column number 7: '1.94e-3' stands under no header"),
        (UNITS.replace(",400,", ",40,"), "row 3, column min_p_mw: 100 is above max_p_mw"),
        (
            UNITS.replace("max_p_mw", "max_p"),
            "column max_p: the column is unknown; the nearest known one is max_p_mw",
        ),
        (UNITS.replace("cp0_eur", "Min P (MW)"), "column Min P (MW): the column appears twice"),
        (UNITS.replace("cp0_eur", "a"), "column a: the header is ambiguous"),
        (
            continental(UNITS).replace("7,85", "7.85"),
            "row 3, column cp1_eur_per_mw: '7.85' does not fit the table's decimal comma",
        ),
        (
            "name;min_p_mw;max_p_mw;cp1_eur_per_mw\nA;0;1.200;7\n",
            "row 2, column max_p_mw: '1.200' could be 1.2 or 1200",
        ),
        (UNITS + "Total,250,2200.5,949,23.74,0.008\n", "row 5: 'Total' looks like a summary"),
        (UNITS.split("\n")[0], "no rows"),
        ("", "it is empty"),
        ("\x00\x01\x02\x00\x00", "UTF-8"),
    ],
)
def test_an_unclear_table_names_the_cell_and_the_cause(text, expected, tmp_path):
    assert expected in faults_of(cp.load_case, saved(tmp_path, text), demand_mw=850)


def test_options_settle_what_a_file_leaves_open(tmp_path):
    file = tmp_path / "units.csv"
    file.write_bytes("Unit;Pmin;Pmax;b;fuel\nŁódź;0;1.200;7;coal\n".encode("cp1250"))
    columns = {
        "unit": "name",
        "Pmin": "min_p_mw",
        "Pmax": "max_p_mw",
        "b": "cp1_eur_per_mw",
        "fuel": "ignore",
    }
    net = cp.load_case(
        file,
        demand_mw=850,
        table_format=cp.TableFormat(columns=columns, decimal=",", encoding="cp1250"),
    )
    assert net.ext_grid.loc[0, ["name", "max_p_mw"]].tolist() == ["Łódź", 1200]
    assert cp.dispatch(net).cost == pytest.approx(7 * 850)


def test_a_guessed_code_page_is_announced(tmp_path):
    with pytest.warns(cp.InputWarning, match="row 2: not UTF-8.*'Süd'"):
        cp.load_case(saved(tmp_path, UNITS, "windows code page"), demand_mw=850)


def test_a_formula_without_a_value_is_not_taken_as_empty(tmp_path):
    book = openpyxl.load_workbook(saved(tmp_path, UNITS, "xlsx"))
    book["data"]["G4"] = "=1/1000"
    book.save(tmp_path / "table.xlsx")
    assert "row 4, column cp2_eur_per_mw2: the formula" in faults_of(
        cp.load_case, tmp_path / "table.xlsx", demand_mw=850
    )


def test_b_follows_labels_and_the_tables_own_order(tmp_path):
    shuffled = ",G3,Süd,Nord 2\nNord 2,0,1,2\nG3,3,0,0\nSüd,0,4,1\nB0,30,10,20\n"
    coefficients = read_b_matrix(saved(tmp_path, shuffled), KEYS, NAMES, None)
    assert coefficients.b_per_mw.to_numpy().tolist() == [[4, 1, 0], [1, 2, 0], [0, 0, 3]]
    assert coefficients.b0.tolist() == [10, 20, 30]

    table = (
        cp.unit_table(case("ieee30_wind")).iloc[[6, 1, 2]].drop(columns=["et", "element", "bus"])
    )
    (file := tmp_path / "b.json").write_text(
        json.dumps({"b_per_mw": np.diag([1e-3, 0, 0]).tolist()})
    )
    result = cp.dispatch(cp.load_case(table, demand_mw=100, b_matrix=file))
    assert result.loss_mw == pytest.approx(1e-3 * result.wind.p_mw[0] ** 2)
    assert result.loss_mw > 0.1


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2\n3,4\n", "B is 2 by 2, but there are 3 units"),
        ("1,2,3\n4,5\n7,8,9\n", "row 2"),
        ("1,2,3\n4,x,6\n7,8,9\n", "row 2, column 2"),
        ("1,x,3\n4,5,6\n7,8,9\n", "row 1"),
        (B_MATRIX.replace("G3", "G4"), "g3, g4"),
    ],
)
def test_a_bad_b_matrix_is_refused(text, expected, tmp_path):
    assert expected in faults_of(read_b_matrix, saved(tmp_path, text), KEYS, NAMES, None)


def test_units_attach_by_element_or_name_and_farms_by_bus():
    farm = (
        cp.unit_table(case("ieee30_wind")).iloc[[7]].drop(columns=["et", "element"]).assign(bus=4)
    )
    rows = pd.DataFrame(
        {
            "et": ["gen", None, None],
            "element": [1, None, None],
            "name": ["Mill", "gen 0", "ext_grid 0"],
            "em1_t_per_mwh": [0.3, 0.5, 0.9],
        }
    )
    original = case("case9")
    net = cp.load_case(original, units=pd.concat([rows, farm.dropna(axis=1)]))
    units = cp.dispatch(net, "combined").units
    assert units.name.tolist() == ["ext_grid 0", "gen 0", "Mill", "W30"]
    assert net.sgen.bus.tolist() == [4]
    assert units.emission.tolist() == pytest.approx((units.p_mw * [0.9, 0.5, 0.3, 0]).tolist())
    assert net.poly_cost.equals(original.poly_cost)
    assert "em1_t_per_mwh" not in original.gen


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({"name": "G22"}, "nearest is 'G2'"),
        ({"et": "gen", "element": 9}, "no gen 9"),
        ({"et": "line", "element": 0}, "no table of units"),
        ({"name": "G2", "bus": 7}, "at bus 1, not 7"),
        ({"name": "W", "rated_p_mw": 5}, "needs a bus"),
    ],
)
def test_a_row_that_matches_nothing_is_refused(row, expected):
    assert expected in faults_of(cp.load_case, "ieee30", units=pd.DataFrame([row]))


@given(
    SEEDS,
    st.sampled_from([".csv", ".xlsx"]),
    st.lists(
        st.text("ab =+-@'\",;\tü{}1.", min_size=1, max_size=6).map(str.strip).filter(bool),
        min_size=8,
        max_size=8,
        unique=True,
    ),
)
def test_unit_tables_make_the_round_trip(tmp_path_factory, seed, suffix, names):
    table = cp.unit_table(case("ieee30_valve_wind")).assign(name=names)
    rng = np.random.default_rng(seed)
    for column in table.columns[table.columns.str.contains("^cp|^em|cost")]:
        table[column] *= rng.uniform(0.5, 1.5, len(table))
    write_tables(file := tmp_path_factory.mktemp("trip") / f"units{suffix}", {"units": table})
    pd.testing.assert_frame_equal(
        cp.unit_table(cp.load_case("ieee30_wind", units=file)), table, rtol=1e-14
    )


def test_files_beyond_the_limits_are_refused(tmp_path, monkeypatch):
    with (huge := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sizes.MOST_FILE_BYTES + 1)
    assert "above the limit" in faults_of(cp.load_case, huge, demand_mw=1)
    for limit, form in (
        ("MOST_UNPACKED_BYTES", "xlsx"),
        ("MOST_TABLE_CELLS", "xlsx"),
        ("MOST_TABLE_CELLS", "clean"),
        ("MOST_UNITS", "clean"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(sizes, limit, 2)
            assert "above the limit of 2" in faults_of(
                cp.load_case, saved(tmp_path, UNITS, form), demand_mw=1
            )
    monkeypatch.setattr(sizes, "MOST_BUSES", 29)
    assert "30 buses" in faults_of(cp.BatchPowerFlow, case("ieee30"))


def test_too_many_cells_are_refused_before_any_is_split(tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "MOST_TABLE_CELLS", 23)
    monkeypatch.delattr("csv.reader")
    assert "24 cells" in faults_of(cp.load_case, saved(tmp_path, UNITS), demand_mw=1)


def test_a_table_finds_a_unit_with_a_large_index():
    net = cp.load_case("case9")
    reindex_elements(net, "gen", [1_234_567, 1_234_568])
    table = cp.unit_table(net)[["et", "element"]].assign(p_mw=[90.0, 130.0, 95.0])
    assert cp.evaluate(net, table[::-1]).units.p_mw.tolist() == [90.0, 130.0, 95.0]
    missing = pd.DataFrame({"et": ["gen"], "element": [1_234_569], "max_p_mw": [5.0]})
    assert "no gen 1234569" in faults_of(cp.load_case, net, units=missing)
