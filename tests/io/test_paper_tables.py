"""Tables as they are copied from papers, and files with more than one table."""

import io

import numpy as np
import pandas as pd
import pytest
from support import case, faults_of

import ceed_pp as cp
from ceed_pp.common.spelling import nearest
from ceed_pp.io.tables.numerals import to_number

CLEAN = "name,min_p_mw,max_p_mw,cp1_eur_per_mw\n1,100,600,7.9\n2,100,400,7.8\n3,0,90,9\n"
ROWS = CLEAN.partition("\n")[2]
ZONES = "Unit,zone1_from_mw,zone1_to_mw\n2,350,450\n1,0,0\n"


def written(tmp_path, text, name="table.csv"):
    (file := tmp_path / name).write_text(text, encoding="utf-8")
    return file


def workbook(tmp_path, **sheets):
    with pd.ExcelWriter(file := tmp_path / "book.xlsx") as writer:
        for name, text in sheets.items():
            pd.read_csv(io.StringIO(text)).to_excel(writer, sheet_name=name, index=False)
    return file


def units_of(source, **more):
    return cp.unit_table(cp.load_case(source, demand_mw=850, **more))


@pytest.mark.filterwarnings("error::ceed_pp.InputWarning")
@pytest.mark.parametrize(
    "text",
    [
        "Unit,Pmin (MW),Pmax [MW],cp1_eur_per_mw\n" + ROWS,
        "Unit no.,P_i^min,Pg max,cp1_eur_per_mw\n,MW,(MW),$/MWh\n" + ROWS,
        "Unit Pmin (MW) Pmax (MW) cp1_eur_per_mw\n" + ROWS.replace(",", "  "),
    ],
)
def test_papers_headers_are_read(tmp_path, text):
    assert units_of(written(tmp_path, text)).equals(units_of(written(tmp_path, CLEAN)))


def test_a_mapping_needs_no_unit_and_an_index_is_a_column(tmp_path):
    clean = units_of(written(tmp_path, CLEAN))
    file = written(tmp_path, CLEAN.replace("cp1_eur_per_mw", "b (€/MWh)"))
    mapping = cp.TableFormat(columns={"b": "cp1_eur_per_mw"})
    assert units_of(file, table_format=mapping).equals(clean)
    assert units_of(pd.read_csv(io.StringIO(CLEAN), index_col="name")).equals(clean)
    swapped = cp.TableFormat(columns={"b": "cp2_eur_per_mw2"})
    assert "is not that of cp2_eur_per_mw2" in faults_of(units_of, file, table_format=swapped)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CLEAN.replace("max_p_mw", "Pmax (kW)"), "its unit 'kW' is not that of max_p_mw"),
        (CLEAN.replace("\n", "\n,p.u.,p.u.,\n", 1), "its unit 'p.u.' is not that of min_p_mw"),
        (CLEAN.replace("cp1_eur_per_mw", "c ($/h)"), "column c ($/h): the header is ambiguous"),
        ("name,A,B\nPmin,1,2\nPmax,5,6\ncp1_eur_per_mw,7,8\n", "looks transposed"),
        (CLEAN + "\nname,max_p_mw\n2,500\n", "row 7, column max_p_mw: it is 500, but 400"),
        (CLEAN + "\nzone1_from_mw,zone1_to_mw\n350,450\n", "row 7, column name: it stands in a"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, text, expected):
    assert expected in faults_of(units_of, written(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1.2\u00d710^-3", 1.2e-3),
        ("1.2 x 10\u22123", 1.2e-3),
        ("\u20131.2\u00b710\u207b\u00b3", -1.2e-3),
        ("1.2*10^{3}", 1200),
        ("-10^(-2)", -0.01),
        ("\u2014 0.5", -0.5),
        ("1E\u20134", 1e-4),
    ],
)
def test_printed_numbers_are_read(text, number):
    assert to_number(text, ".") == number


@pytest.mark.parametrize("text", ["1.2\u00d7103", "10-3", "210^3", "100\u2013200"])
def test_what_only_resembles_a_power_is_no_number(text):
    with pytest.raises(ValueError, match="not a number"):
        to_number(text, ".")


def test_further_tables_are_merged_by_unit(tmp_path):
    files = [
        written(tmp_path, f"{CLEAN}\nTable 2: zones\n{ZONES}"),
        workbook(tmp_path, z=ZONES, u=CLEAN),
    ]
    for file in files:
        outputs = cp.dispatch(cp.load_case(file, demand_mw=850)).units.set_index("name").p_mw
        assert outputs.to_dict() == pytest.approx({"1": 500, "2": 350, "3": 0}, abs=1e-5)
    with pytest.warns(cp.InputWarning, match=r"\[poz\] is not read"):
        units_of(workbook(tmp_path, units=CLEAN, poz="which,lower,upper\n2,350,450\n"))


def test_other_readers_refuse_a_second_table_but_take_our_own_workbooks(tmp_path):
    net = case("ieee30_wind")
    file = workbook(tmp_path, summer="load_scale\n1\n", winter="load_scale\n0.9\n")
    assert "[winter], row 2: a second table" in faults_of(cp.study, net, file)
    (result := cp.dispatch(net)).save(file)
    assert cp.evaluate(net, file).cost == pytest.approx(result.cost)
    (front := cp.pareto(net, points=3)).save(file)
    assert cp.evaluate(net, file).table.cost.tolist() == pytest.approx(front.points.cost.tolist())


@pytest.mark.filterwarnings("error::ceed_pp.InputWarning")
@pytest.mark.parametrize(
    "text",
    [
        "# B of 3 units\n1e-5 2e-6 0\n2e-6  3e-5 0\n 0 0 4e-5\n",
        "0,00001 0,000002 0\n0,000002 0,00003 0\n0 0 0,00004\n",
        "Unit,1,2,3\n1,1e-5,2e-6,0\n2,2e-6,3e-5,0\n3,0,0,4e-5\n",
        "1 2 3\n1e-5 2e-6 0\n2e-6 3e-5 0\n0 0 4e-5\n",
        "1,1e-5,2e-6,0\n2,2e-6,3e-5,0\n3,0,0,4e-5\n",
        "B,U3,U1,U2\nU2,0,2e-6,3e-5\nU1,0,1e-5,2e-6\nU3,4e-5,0,0\n",
    ],
)
def test_b_is_read_with_blanks_and_numbered_labels(tmp_path, text):
    net = cp.load_case("valve3", b_matrix=written(tmp_path, text))
    p_mw, b_per_mw = np.array([300, 400, 150]), [[1e-5, 2e-6, 0], [2e-6, 3e-5, 0], [0, 0, 4e-5]]
    assert cp.evaluate(net, p_mw).loss_mw == pytest.approx(p_mw @ b_per_mw @ p_mw)


def test_a_doubtful_b_is_not_taken_in_silence(tmp_path):
    with pytest.warns(cp.InputWarning, match="row 1, column 2 is 2, but its mirror is -2"):
        cp.load_case("valve3", b_matrix=written(tmp_path, "1 2 0\n-2 3 0\n0 0 4\n"))
    file = written(tmp_path, "B (x10^-5)\n1,2,0\n2,3,0\n0,0,4\n")
    assert "row 1: the title gives a factor" in faults_of(cp.load_case, "valve3", b_matrix=file)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("algoritm", "algorithm"),
        ("P max MW", "max_p_mw"),
        ("bound_time_limit", "bound_time_limit_s"),
        ("carbon_price", None),
        ("emission_price", None),
        ("min_p_mw", None),
        ("max_q_mw", None),
        ("max_p_kw", None),
        ("sgen.1.p_mw", None),
        ("load.11.p_mw", None),
        ("cp3_eur_per_mw", None),
        ("waste", None),
        ("wtaer", "water"),
        ("biogas", None),
    ],
)
def test_only_misspellings_get_a_suggestion(name, expected):
    known = (
        "algorithm max_p_mw bound_time_limit_s emission_cap load_1_p_mw gen_1_p_mw cp1_eur_per_mw"
        " water biomass G1"
    )
    assert nearest(name, known.split()) == expected


def test_a_dataframes_header_has_no_row_number():
    assert faults_of(units_of, pd.DataFrame({"name": ["a"], "x": [1]})).startswith(
        "table, column x"
    )
