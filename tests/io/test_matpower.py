"""MATPOWER files give MATPOWER's case, or an error with its line."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings, strategies as st
from scipy.io import savemat
from scipy.optimize import minimize
from support import SEEDS, faults_of

import ceed_pp as cp
from ceed_pp.io.matpower.evaluation import evaluate
from ceed_pp.io.matpower.syntax import MatlabError, parse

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


@pytest.mark.parametrize("ends", [[5, 3], [3, 5]])
@pytest.mark.parametrize("b", [0.15, -0.15])
def test_a_transformers_charging_counts_towards_its_rating(tmp_path, ends, b):
    def dispatched(rating_mva):
        branch = [list(row) for row in MATPOWER["branch"]]
        branch[1] = [*ends, 0.004, 0.1, b, rating_mva, 0, 0, 0.99, 0, 1]
        net = cp.load_case(matpower_file(tmp_path, branch=branch))
        result = cp.dispatch(net, branch_limit="power")
        buses = result.buses.loc[np.subtract(ends, 1)]
        voltage = (buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))).to_numpy() / [0.99, 1]
        current = (voltage - voltage[::-1]) / (0.004 + 0.1j) + 0.5j * b * voltage
        return result, 100 * np.abs(voltage * current).max()

    free, free_mva = dispatched(500)
    limited, limited_mva = dispatched(0.9 * free_mva)
    assert free.branches.query("et == 'trafo'").loading_percent.item() == pytest.approx(
        free_mva / 5
    )
    assert limited.feasible
    assert limited_mva == pytest.approx(0.9 * free_mva)
    assert free.cost < limited.lower_bound < limited.cost


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"gencost": [[2, 0, 0, 4, 0.001, 0.05, 20, 7]] * 3}, "row 1: the cost has degree 3"),
        ({"gencost": [[2, 0, 0, 2, 1, 0]]}, "for 3 gens"),
        ({"code": "mpc = scale_load(1.2, mpc);"}, "line 25: scale_load is not set, or is MATLAB"),
        ({"code": "for k = 1:3, mpc.bus(k, 3) = 0; end"}, "line 25: 'for' is MATLAB code"),
        ({"code": "eval('mpc.bus = []')"}, "line 25: eval"),
        ({"code": "%{\nmpc.bus = 1;"}, "line 25: this block comment is never closed"),
        ({"code": "x = [1 2\n3];"}, "line 26: this row has 1 entries, and the first 2"),
        ({"code": "mpc.bus(2, 2) = 0;"}, "row 2, column BUS_TYPE: bus 5 has type 0"),
        ({"code": "mpc.bus(2, 1) = 1;"}, "bus 1 is repeated"),
        ({"code": "mpc.branch(2, 11) = NaN;"}, "row 2, column BR_STATUS: it is nan"),
        ({"code": "mpc.bus(:, 3) = sqrt(-1);"}, "not a real number"),
        ({"code": "mpc.gen(3, 11:16) = [9 8 0 1 0 2];"}, "row 3, column PC1: it is not below PC2"),
        ({"code": "mpc.version = '3';"}, "mpc.version is '3'"),
        ({"code": "x = " + "(" * 5000 + "1" + ")" * 5000}, "levels deep"),
        ({"code": "x = " + "-" * 5000 + "1"}, "levels deep"),
        ({"code": "x = zeros(1e6, 1e6);"}, "more numbers than the limit"),
        ({"code": "x = 1:1e12;"}, "more numbers than the limit"),
        ({"code": "x = (1:1e5) + (1:1e5)';"}, "more numbers than the limit"),
        ({"code": "x = 1;" + "x = [x x];" * 40}, "more numbers than the limit"),
        ({"code": "x(1e7, 1e7) = 1;"}, "more numbers than the limit"),
        ({"bus": MATPOWER["bus"][:2]}, "lacks bus 3"),
        ({"branch": [[1, 5]]}, "mpc.branch"),
    ],
)
def test_a_matpower_file_that_cannot_be_right_is_refused(tmp_path, changes, expected):
    assert expected in faults_of(cp.load_case, matpower_file(tmp_path, **changes))


def value_of(code):
    return evaluate(parse(code))["x"]


# GNU Octave confirms each, except that it opens a block comment after code, which MATLAB does not.
STATEMENTS = [
    ("x = [1 -2, 3 - 4 +5];", [[1, -2, -1, 5]]),
    ("x = [1, 2; 3 4 ;;\n\n 5 ... six\n 6, % 7\n];", [[1, 2], [3, 4], [5, 6]]),
    ("x = [1 2\n%{\n3 4\n%{\n%}\n5 6\n%}\n7 8];", [[1, 2], [7, 8]]),
    ("x = 1; %{\nx = 2;\n%}", [[2]]),
    ("x = -2^-2^3;", [[-1 / 64]]),
    ("x = [1.e1 .5 1d2 -Inf 1./4];", [[10, 0.5, 100, -np.inf, 0.25]]),
    ("a = [4 5]; x = [a (1) a(2)];", [[4, 5, 1, 5]]),
    ("a = [4 5]; x = [a' a'];", [[4, 4], [5, 5]]),
    ("s = 'it''s % ]'; x = 3, x = x * 2 # twice", [[6]]),
    ("x = []; x = [x; 1 2]; x(end + 1, :) = [3 4]; x(1, 3) = 9;", [[1, 2, 9], [3, 4, 0]]),
    ("x = [1 2; 3 4; 5 6]; x(x(:, 1) > 2 & x(:, 2) ~= 6, :) = [];", [[1, 2], [5, 6]]),
    ("x = [1 2; 3 4]; y = x; y(1, 1) = 7; x = x(:, [2 1]) / 2;", [[1, 0.5], [2, 1.5]]),
    ("x = [1 2; 3 4]; x = x(:)';", [[1, 3, 2, 4]]),
    ("x = 1; if x < 0, x = 2; elseif x, x = 3; else, x = 4; end", [[3]]),
    ("x = 1; if 0\n x = unknown(2);\nend\nreturn\nx = 5;", [[1]]),
    ("x = round([-2.5 0.5 1.4]) + mod(-1, 3) + max([1 7 2]);", [[6, 10, 10]]),
    ("x = 5:-2:1 + 0;", [[5, 3, 1]]),
    ("x = sin(acos(0.6)) * size(zeros(2, 5), 2);", [[4]]),
    ("[~, ~, a, b, c, d, e, f, g, h, i, x] = idx_brch;", [[14]]),
    ("define_constants; x = [PD PC1 MU_PMAX ANGMIN COST];", [[3, 11, 22, 12, 5]]),
]


@pytest.mark.parametrize(("code", "expected"), STATEMENTS)
def test_statements_mean_what_they_do_in_matlab(code, expected):
    np.testing.assert_allclose(value_of(code), expected, rtol=1e-15, strict=False)
    assert value_of(code).shape == np.shape(expected)


@settings(max_examples=100)
@given(SEEDS)
def test_a_matrix_survives_any_layout(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=rng.integers(1, 5, 2)) * 10.0 ** rng.integers(-8, 8)
    gaps = [" ", "\t", ",", " , ", " ...\n ", ", ... 7;\n"]
    ends = [";", "\n", ";\n", " % 9; ]\n", ",;", "\n%{\n1 2\n%}\n", ";\n\n # 3\n"]
    spellings = ["{!r}", "{:+.17e}", "({!r})", "{!r}*1", "{!r}/1 + 0"]
    rows = [
        "".join(
            rng.choice(gaps) * bool(place) + rng.choice(spellings).format(number)
            for place, number in enumerate(row)
        )
        for row in matrix.tolist()
    ]
    text = "x = [" + "".join(row + rng.choice(ends) for row in rows) + "];"
    assert value_of(text).tolist() == matrix.tolist()


PIECES = [
    *"[](){};,:'\"%\n =+-*/^~&<.",
    "x",
    "x.a",
    "1",
    "0",
    "2.5",
    "end",
    "if ",
    "...",
    "size",
    "max",
]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=12), st.sampled_from(["x=", "x(", "y=x(", "x=["]))
def test_any_text_is_evaluated_or_refused_with_a_line(pieces, start):
    text = "x = [1 2; 3 4];\n" + start + "".join(pieces)
    try:
        assert "x" in evaluate(parse(text))
    except MatlabError as error:
        assert 2 <= error.line <= text.count("\n") + 1


@pytest.mark.parametrize(
    "header", ["function [mpc] = three()", "function mpc=three(~)\n", "", "% function x = y"]
)
def test_any_header_will_do(tmp_path, header):
    file = matpower_file(tmp_path)
    expected = cp.dispatch(cp.load_case(file)).cost
    file.write_bytes(file.read_bytes().replace(b"function mpc = three", header.encode()))
    assert cp.dispatch(cp.load_case(file)).cost == expected


def test_version_1_has_results_where_version_2_has_angle_limits(tmp_path):
    expected = cp.dispatch(cp.load_case(matpower_file(tmp_path))).cost
    file = matpower_file(tmp_path, code="areas = [1 1]; branch(:, 12:15) = 0.1;")
    text = file.read_text("cp1252").replace("mpc.version = '2';", "").replace("mpc.", "")
    file.write_text(text.replace("mpc =", "[baseMVA, bus, gen, branch, areas, gencost] ="))
    with pytest.warns(cp.InputWarning, match="version 1"):
        assert cp.dispatch(cp.load_case(file)).cost == expected


def cost_with(tmp_path, code="", **changes):
    net = cp.load_case(matpower_file(tmp_path, code=code, **changes))
    return cp.dispatch(net, branch_limit="power").cost


@pytest.mark.parametrize("row", [1, 2, 3], ids=["line", "trafo", "impedance"])
def test_an_open_branch_is_as_good_as_none(tmp_path, row):
    opened = cost_with(tmp_path, f"mpc.branch({row}, 11) = 0;")
    assert opened == pytest.approx(cost_with(tmp_path, f"mpc.branch({row}, :) = [];"), rel=1e-9)
    assert opened != pytest.approx(cost_with(tmp_path), rel=1e-6)


def test_an_isolated_bus_takes_its_branches_and_gens_along(tmp_path):
    code = """mpc.bus(4, :) = [9 4 5 0 0 0 1 1 0 110 1 1.1 0.9];
    mpc.branch(4, :) = [5 9 0.02 0.1 0.8 0 0 0 1.02 0 1];
    mpc.gen(4, :) = [9 0 0 9 -9 1 100 1 50 0]; mpc.gencost(4, 1:6) = [2 0 0 2 1 70];"""
    with pytest.warns(cp.InputWarning, match="branch row 4 touches an isolated bus"):
        assert cost_with(tmp_path, code) == pytest.approx(cost_with(tmp_path), rel=1e-9)


def test_what_has_no_effect_is_named_and_texts_are_kept(tmp_path):
    code = """mpc.dcline = [1 5 1 10 9 0 0 1 1 0 20 -9 9 -9 9 1 0]; mpc.reserves.req = 5;
    mpc.A = [1 2]; mpc.bus_name = {'a'; 'b;%'; 'c'}; mpc.genfuel = {'ng', 'coal', 'wind'};
    mpc.gen(2, 9) = Inf;"""
    with pytest.warns(cp.InputWarning) as seen:
        net = cp.load_case(matpower_file(tmp_path, code=code))
    assert "mpc.reserves, mpc.A" in str(seen[0].message)
    assert "dcline row 1 is loaded out of service" in str(seen[1].message)
    assert net.dcline[["p_mw", "loss_mw", "in_service"]].values.tolist() == [[10, 1, False]]
    assert (net.bus.name.tolist(), net.ext_grid.fuel[0]) == (["a", "b;%", "c"], "coal")
    assert cp.dispatch(net).cost == pytest.approx(cost_with(tmp_path))


def matpower_optimum(mpc):
    """MATPOWER's polar OPF for quadratic costs, from its manual, solved by SLSQP."""
    bus, branch = mpc["bus"], mpc["branch"]
    gen, cost = (mpc[name][mpc["gen"][:, 7] > 0] for name in ("gen", "gencost"))
    start, end, at = (
        [bus[:, 0].tolist().index(label) for label in labels]
        for labels in (branch[:, 0], branch[:, 1], gen[:, 0])
    )
    series, half = 1 / (branch[:, 2] + 1j * branch[:, 3]), 0.5j * branch[:, 4]
    tap = np.where(branch[:, 8], branch[:, 8], 1) * np.exp(1j * np.radians(branch[:, 9]))
    parts = np.cumsum([len(bus), len(bus), len(gen)])
    is_load = (gen[:, 9] < 0) & (gen[:, 8] == 0)

    def equations(x):
        va, vm, p, q = np.split(x, parts)
        v = vm * np.exp(1j * va)
        mismatch = (bus[:, 2] + 1j * bus[:, 3] + (bus[:, 4] - 1j * bus[:, 5]) * vm**2) / 100
        inner = v[start] / tap
        np.add.at(mismatch, start, inner * np.conj((series + half) * inner - series * v[end]))
        np.add.at(mismatch, end, v[end] * np.conj((series + half) * v[end] - series * inner))
        np.add.at(mismatch, at, -p - 1j * q)
        factor = (q * gen[:, 9] - p * (gen[:, 3] + gen[:, 4]))[is_load] / 100
        return np.concatenate([mismatch.real, mismatch.imag, va[:1], factor])

    def margins(x):
        va, _, p, q = np.split(x, parts)
        across = np.degrees(va[start] - va[end])
        has_curve = gen[:, 11] > 0
        curve = gen[has_curve]
        share = (100 * p[has_curve] - curve[:, 10]) / (curve[:, 11] - curve[:, 10])
        low, high = (curve[:, 12:14] + share[:, None] * (curve[:, 14:16] - curve[:, 12:14])).T
        sides = [across - branch[:, 11], branch[:, 12] - across]
        return np.concatenate([*sides, 100 * q[has_curve] - low, high - 100 * q[has_curve]]) / 100

    def objective(x):
        p_mw = 100 * np.split(x, parts)[2]
        return (cost[:, 4] * p_mw**2 + cost[:, 5] * p_mw + cost[:, 6]).sum() / 1e4

    bounds = np.vstack(
        [[[-1, 1]] * len(bus), bus[:, [12, 11]], gen[:, [9, 8]] / 100, gen[:, [4, 3]] / 100]
    )
    constraints = [{"type": "eq", "fun": equations}, {"type": "ineq", "fun": margins}]
    found = minimize(
        objective, bounds.mean(axis=1), bounds=bounds, constraints=constraints, tol=1e-12
    )
    assert found.success
    return 1e4 * found.fun


LIMITS = {
    "angle of a line": ("mpc.branch(1, 12:13) = [-30 0.5];", "max_angle_degree"),
    "angle of a turned trafo": ("mpc.branch(2, 12:13) = [4.3 360];", "max_angle_degree"),
    "angle of an impedance": ("mpc.branch(3, 12:13) = [-360 5.2];", "max_angle_degree"),
    "curve of a gen": ("mpc.gen(3, 11:16) = [0 100 -30 20 -5 -2];", "max_q_curve_mvar"),
    "curve of the slack": ("mpc.gen(2, 11:16) = [0 100 10 90 40 90];", "min_q_curve_mvar"),
    "load": ("mpc.gen(1, 1:10) = [3 0 0 0 -45 1 100 1 0 -50]; mpc.gen(2:3, 4) = 25;", "max_q_mvar"),
    "load that holds a voltage": (
        "mpc.gen(1, 1:10) = [3 0 0 0 -45 1 100 1 0 -50]; mpc.gen(2:3, 4) = 25; mpc.bus(3, 2) = 2;",
        "max_q_mvar",
    ),
}


@pytest.mark.parametrize("name", LIMITS)
def test_limits_give_the_optimum_of_matpowers_formulation(tmp_path, name):
    code, binding = LIMITS[name]
    code = "mpc.gen(:, 21) = 0; mpc.branch(:, 12) = -360; mpc.branch(:, 13) = 360;" + code
    costs = [[2, 0, 0, 3, 0, 45, 0], [2, 0, 0, 3, 0.02, 20, 7], [2, 0, 0, 3, 0.02, 24, 0]]
    file = matpower_file(tmp_path, code=code, gencost=costs)
    pp.to_json(cp.load_case(file), str(stored := tmp_path / "net.json"))
    result = cp.dispatch(cp.load_case(stored), branch_limit="power")
    optimum = matpower_optimum(evaluate(parse(file.read_text("cp1252")))["mpc"])
    assert result.feasible
    assert result.cost == pytest.approx(optimum, rel=1e-6)
    assert binding in result.binding.limit.tolist()
    assert result.lower_bound <= optimum * (1 + 1e-7)
