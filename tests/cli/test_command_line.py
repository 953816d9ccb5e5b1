import json
import shlex
import signal
import subprocess
import sys

import pandas as pd
import pytest
from support import runpp

import ceed_pp as cp
from ceed_pp.cli.arguments import EXAMPLES, build_parser
from ceed_pp.cli.main import main
from ceed_pp.io.catalogue import NETWORKS
from ceed_pp.problem.nlp import NonlinearProgram


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert main(shlex.split(line)) == status
        return capfd.readouterr()

    return command


def test_the_main_job_prints_a_readable_table(run):
    shown = run("dispatch ieee30_wind").out
    assert shown.startswith("Feasible\n")
    for part in (
        "669.4602",
        "0.208008 t/h",
        "2.9998 MW",
        "lower bound",
        "W26",
        "Binding limits",
        "max_loading_percent",
    ):
        assert part in shown


def test_a_real_process_prints_json_alone_and_no_noise():
    command = [sys.executable, "-m", "ceed_pp", "dispatch", "case30", "--json"]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(ended.stdout)["cost"] == pytest.approx(578.4859)
    assert [line for line in ended.stderr.splitlines() if not line.startswith("Compiling")] == []


@pytest.mark.parametrize("arguments", ["--help", "--version", "dispatch --help", "cases"])
def test_help_imports_neither_pandapower_nor_numba(arguments):
    ended = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ceed_pp", *arguments.split()],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in ended.stderr.splitlines()}
    assert "ceed_pp.cli.main" in imported
    assert not imported & {"pandapower", "numba", "numpy", "pandas"}
    assert ("ieee30_wind" if arguments != "--version" else cp.__version__) in ended.stdout


def test_every_example_in_the_help_parses():
    for name, lines in EXAMPLES.items():
        for line in lines:
            assert build_parser().parse_args([name, *shlex.split(line)]).command == name


def test_exit_statuses_and_messages(run):
    bad = run("dispatch ieee30 --algorithm psoo --seed -1", status=2)
    assert bad.out == ""
    assert "Did you mean 'pso'?" in bad.err
    assert "option seed" in bad.err
    assert "Traceback" not in bad.err
    assert (
        json.loads(run("dispatch valve3 --demand 5000 --json", status=3).out)["feasible"] is False
    )
    assert "does not exist" in run("dispatch valve3 --out nowhere/result.json", status=2).err
    assert "--risk" in run("dispatch ieee30_wind --correlation 0.5", status=2).err


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("ieee30 --risk", "needs a network and a wind farm"),
        ("ieee30_wind --risk 1", "option samples"),
        ("ieee30_wind --risk --correlation 2", "option correlation"),
    ],
)
def test_a_risk_that_cannot_be_sampled_is_refused_before_the_dispatch(
    run, monkeypatch, arguments, expected
):
    monkeypatch.setattr(cp, "dispatch", None)
    assert expected in run(f"dispatch {arguments}", status=2).err


def test_a_dispatch_is_written_although_its_risk_fails(run):
    line = "dispatch ieee30_wind --losses none --demand 3000 --risk 10 --out result.json"
    assert "its own load flow does not converge" in run(line, status=2).err
    assert not cp.load_result("result.json").feasible


def test_ctrl_c_inside_the_local_solver_gives_the_swarms_best(run, monkeypatch):
    def interrupted(*arguments):
        if not sent:
            sent.append(signal.raise_signal(signal.SIGINT))
        return hessian(*arguments)

    hessian, sent = NonlinearProgram.hessian, []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(NonlinearProgram, "hessian", interrupted)
    ended = run("dispatch ieee30 --out result.json", status=130)
    signal.signal(signal.SIGINT, before)
    assert ended.out.startswith("INTERRUPTED")
    stored = cp.load_result("result.json")
    assert (stored.interrupted, stored.feasible) == (True, True)
    assert stored.cost > cp.dispatch(cp.load_case("ieee30")).cost


def test_a_unit_table_with_a_b_matrix_needs_no_network(run):
    units, b_matrix = (
        shlex.quote(str(NETWORKS / name)) for name in ("zones6.csv", "zones6_loss.csv")
    )
    assert json.loads(run(f"dispatch {units} --demand 1263 --b-matrix {b_matrix} --json").out)[
        "cost"
    ] == pytest.approx(15449.8995)
    assert "--demand" in run(f"dispatch {units}", status=2).err


@pytest.mark.parametrize(("flag", "is_used"), [("", False), ("--losses kron", True)])
def test_a_b_matrix_that_the_run_does_not_use_is_named(run, flag, is_used):
    net = cp.load_case("ieee30")
    cp.write_b_matrix(cp.kron_coefficients(net), "b.csv", net)
    shown = run(f"dispatch ieee30 --b-matrix b.csv {flag}")
    assert ("Add --losses kron" not in shown.err) == is_used


def test_from_template_to_dispatched_net(run):
    run("template case9 --out units.xlsx")
    pd.read_excel("units.xlsx").assign(em1_t_per_mwh=[0.9, 0.5, 0.3]).to_excel(
        "units.xlsx", index=False
    )
    assert "exists" in run("template case9 --out units.xlsx", status=2).err
    assert "input" in run("dispatch case9 --units units.xlsx --out units.xlsx", status=2).err
    shown = json.loads(
        run(
            "dispatch case9 --units units.xlsx --objective emission "
            "--out a.net.json --out a.csv --json"
        ).out
    )
    assert runpp(cp.load_case("a.net.json")).res_line.pl_mw.sum() == pytest.approx(
        shown["loss_mw"], abs=1e-6
    )
    assert json.loads(run("evaluate a.net.json a.csv --json").out)["emission"] == pytest.approx(
        shown["emission"]
    )


def test_evaluate_pareto_losses_and_risk(run):
    assert "balance_mw is breached" in run("evaluate valve3 --p-mw 300,400,140", status=3).out
    front = run("pareto ieee30 --losses none --sweep weights --points 3 --out front.csv --json")
    assert json.loads(front.out)["points"][0]["cost"] == pytest.approx(600.1114)
    assert (
        "3 of 3 dispatches are feasible"
        in run("evaluate ieee30 front.csv --losses none --out audit.xlsx").out
    )
    assert json.loads(run("losses ieee30 --samples 50 --out losses.xlsx --json").out)["models"][1][
        "predicted_cost"
    ] == pytest.approx(605.9984)
    assert (
        json.loads(run("dispatch ieee30_wind --risk 500 --out risk.xlsx --json").out)["wind_risk"][
            "samples"
        ]
        == 500
    )


def test_objectives_caps_and_pollutants(run, capfd):
    run("template case9 --pollutants nox --out units.csv")
    table = pd.read_csv("units.csv").assign(nox_em1_t_per_mwh=[0.1, 0.5, 0.3])
    table.to_csv("units.csv", index=False)
    line = "dispatch case9 --units units.csv --objective cost=1,loss=20 --caps nox=90 --json"
    shown = json.loads(run(line).out)
    assert shown["objective"] == pytest.approx(shown["cost"] + 20 * shown["loss_mw"])
    assert shown["quantities"]["nox"] == pytest.approx(90)
    again = json.loads(run(f"{line} --caps loss=9 --objective nox=0").out)["options"]
    assert again["caps"] == {"nox": 90, "loss": 9}
    assert again["objective"] == {"cost": 1, "loss": 20, "nox": 0}
    with pytest.raises(SystemExit):
        run(f"{line} --caps nox=9")
    assert "nox is named twice" in capfd.readouterr().err
    line = "pareto case9 --units units.csv --objectives cost,nox,loss --sweep even --points 6"
    assert len(json.loads(run(f"{line} --json").out)["points"]) == 6
    assert "Did you mean 'loss'?" in run("dispatch case9 --objective los", status=2).err


def test_reproduce_writes_the_papers_tables_and_plots(run, tmp_path, monkeypatch):
    monkeypatch.setattr("ceed_pp.paper.reproduction.WEIGHTS", 3)
    shown = json.loads(run("reproduce --runs 2 --workers 1 --out paper --json").out)
    least = {row["case"]: row["cost"] for row in shown["least_cost"] if row["algorithm"] == "gpsoa"}
    assert least == pytest.approx({1: 607.3490, 2: 286.5323, 3: 357.5346}, rel=1e-5)
    assert len(shown["c3_c4"]) == 27
    assert len(shown["statistics"]) == 99
    assert {"compromise.csv", "ranks.csv", "convergence.png", "fronts.png", "boxes.png"} <= {
        file.name for file in (tmp_path / "paper").iterdir()
    }


def test_an_unwritable_file_is_refused_before_the_work(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("ceed_pp.dispatch", None)
    assert main(["dispatch", "valve3", "--out", str(tmp_path / f"{'x' * 250}.csv")]) == 2
    assert "cannot be written" in capsys.readouterr().err


def test_a_late_failure_to_write_costs_neither_the_result_nor_other_files(
    tmp_path, capsys, monkeypatch
):
    def disk_is_full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("zipfile.ZipFile.write", disk_is_full)
    files = [f"--out={tmp_path / name}" for name in ("a.xlsx", "b.json")]
    assert main(["dispatch", "valve3", *files]) == 2
    printed = capsys.readouterr()
    assert "8234.07" in printed.out
    assert "a.xlsx: it cannot be written" in printed.err
    assert [file.name for file in tmp_path.iterdir()] == ["b.json"]
