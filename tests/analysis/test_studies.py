import json
import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from support import case, faults_of

import ceed_pp as cp
from ceed_pp.analysis.studies import runner

PROFILE = pd.DataFrame(
    {
        "time": [f"h{hour:03}" for hour in range(120)],
        "load_scale": np.linspace(0.7, 1.1, 120).round(4),
        "W26.weibull_scale_m_per_s": np.linspace(12, 6, 120).round(3),
    }
)


@pytest.fixture(scope="module")
def in_one_process(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    cp.study(case("ieee30_wind"), PROFILE, folder, workers=1)
    return folder


def test_each_row_is_the_dispatch_of_the_changed_net():
    net = case("ieee30_wind")
    net.load.loc[3, ["name", "scaling"]] = ["Steel works", 0.9]
    profile = pd.DataFrame(
        {
            "load_scale": [0.8, 1.05],
            "Steel works.p_mw": [50, 90],
            "load.0.q_mvar": [1, 2],
            "sgen 1.weibull_shape": [1.6, 2.4],
        }
    )
    results = cp.study(net, profile, objective="combined").results
    for row, (scale, steel_mw, q_mvar, shape) in enumerate(profile.to_numpy()):
        changed = cp.load_case(net)
        changed.load[["p_mw", "q_mvar"]] *= scale
        changed.load.loc[3, "p_mw"] = steel_mw
        changed.load.loc[0, "q_mvar"] = q_mvar
        changed.sgen.loc[1, "weibull_shape"] = shape
        alone = cp.dispatch(changed, "combined")
        assert results.loc[row, ["cost", "emission", "loss_mw"]].tolist() == pytest.approx(
            [alone.cost, alone.emission, alone.loss_mw], rel=1e-6
        )
        assert results.filter(like=".p_mw").loc[row].tolist() == pytest.approx(
            alone.units.p_mw.tolist(), abs=1e-3
        )


def test_seeds_and_algorithms_come_in_order_with_their_statistics(tmp_path):
    net = case("valve13")
    study = cp.study(
        net,
        pd.DataFrame({"load_scale": [1.0, 1.2]}),
        tmp_path,
        seeds=3,
        algorithms=["gpsoa", "ga"],
        refine=False,
    )
    results = study.results
    assert list(zip(results.row, results.algorithm, results.seed, strict=True)) == [
        (row, name, seed) for row in (0, 1) for name in ("gpsoa", "ga") for seed in range(3)
    ]
    assert results.cost[5] == cp.dispatch(net, algorithm="ga", seed=2, refine=False).cost
    assert study.totals.cost["ga", 2] == pytest.approx(results.cost[[5, 11]].sum())
    assert study.statistics.cost_std.iloc[0] == pytest.approx(results.cost[:3].std())
    assert {"results.csv", "totals.csv", "statistics.csv", "over_time.png"} <= {
        file.name for file in tmp_path.iterdir()
    }


def test_failed_and_infeasible_rows_are_recorded_and_stop_nothing(monkeypatch, tmp_path):
    solve = runner.solve
    monkeypatch.setattr(
        runner,
        "solve",
        lambda horizon, *more, **named: (
            solve(horizon, *more, **named)
            if horizon.periods[0].system.island_demand_mw[0] > 200
            else 1 / 0
        ),
    )
    study = cp.study(case("ieee30"), pd.DataFrame({"load_scale": [0.5, 1.9, 1.0]}), tmp_path)
    failed, infeasible, good = study.results.itertuples()
    assert "ZeroDivisionError" in failed.reason
    assert "capacity" in infeasible.reason
    assert good.reason == ""
    assert study.results.feasible.tolist() == [False, False, True]
    assert study.totals.iloc[0][["feasible_rows", "cost"]].tolist() == pytest.approx([1, 610.9806])


def test_the_workers_make_no_difference(in_one_process, tmp_path):
    cp.study(case("ieee30_wind"), PROFILE, tmp_path, workers=2)
    assert (tmp_path / "results.csv").read_bytes() == (in_one_process / "results.csv").read_bytes()
    with ThreadPoolExecutor(2) as executor:
        threaded = cp.study(case("ieee30_wind"), PROFILE.head(12), executor=executor).results
    assert threaded.equals(cp.load_study(in_one_process).results.head(12))


def test_a_dask_cluster_gives_the_local_results_also_when_a_worker_is_killed(
    in_one_process, tmp_path
):
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        killed = threading.Event()

        def kill_midway():
            for _ in range(6000):
                if (
                    4
                    <= sum(
                        group.states["memory"] + group.states["forgotten"]
                        for group in list(cluster.scheduler.task_groups.values())
                    )
                    <= 12
                ):
                    os.kill(victim, signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL)
                    killed.set()
                    return
                time.sleep(0.01)

        threading.Thread(target=kill_midway, daemon=True).start()
        cp.study(case("ieee30_wind"), PROFILE, tmp_path, scheduler=cluster.scheduler_address)
        assert killed.is_set()
        assert (tmp_path / "results.csv").read_bytes() == (
            in_one_process / "results.csv"
        ).read_bytes()
        assert cp.study(case("ieee30_wind"), PROFILE.head(3), executor=client).results.equals(
            cp.load_study(tmp_path).results.head(3)
        )


def test_a_study_that_is_killed_resumes_to_the_same_results(in_one_process, tmp_path, monkeypatch):
    PROFILE.to_csv(profile := tmp_path / "profile.csv", index=False)
    folder, journal = tmp_path / "out", tmp_path / "out" / "runs.sqlite-wal"
    command = [
        sys.executable,
        "-m",
        "ceed_pp",
        "study",
        "ieee30_wind",
        "--profile",
        profile,
        "--out",
        folder,
        "--workers",
        "1",
    ]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 30_000):
            time.sleep(0.01)
        process.kill()
    with closing(sqlite3.connect(folder / "runs.sqlite")) as database:
        (stored,) = database.execute("SELECT count(*) FROM runs").fetchone()
    assert 0 < stored < len(PROFILE)
    assert "has not ended" in faults_of(cp.load_study, folder)

    runs, solve = [], runner.solve
    monkeypatch.setattr(
        runner, "solve", lambda *more, **named: runs.append(1) or solve(*more, **named)
    )
    cp.study(case("ieee30_wind"), profile, folder, workers=1)
    assert len(runs) == len(PROFILE) - stored + 1  # one gives the others their start
    assert (folder / "results.csv").read_bytes() == (in_one_process / "results.csv").read_bytes()


def test_a_folder_with_another_study_or_other_files_is_refused(in_one_process, tmp_path):
    net = case("ieee30_wind")
    other = case("ieee30_wind")
    before = (in_one_process / "results.csv").read_bytes()
    other.line.loc[0, "max_i_ka"] *= 2
    assert "not the same: net" in faults_of(cp.study, other, PROFILE, in_one_process)
    assert "not the same: profile" in faults_of(cp.study, net, PROFILE.head(5), in_one_process)
    assert "not the same: losses" in faults_of(
        cp.study, net, PROFILE, in_one_process, losses="none"
    )
    assert "not the same: seeds" in faults_of(cp.study, net, PROFILE, in_one_process, seed=1)
    assert (in_one_process / "results.csv").read_bytes() == before
    (tmp_path / "results.csv").write_text("mine")
    assert "would be overwritten" in faults_of(cp.study, net, PROFILE, tmp_path)


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        ({"load_scale": [1, None]}, "row 1, column load_scale: it is empty"),
        ({"W26.weibull_shape": [0]}, "0 is not possible"),
        ({"W27.weibull_shape": [2]}, "nearest known one is W26.weibull_shape"),
    ],
)
def test_a_bad_profile_is_refused_before_any_run(profile, expected, tmp_path):
    assert expected in faults_of(
        cp.study, case("ieee30_wind"), pd.DataFrame(profile), tmp_path / "out"
    )
    assert not (tmp_path / "out").exists()


def test_a_resumed_study_keeps_outputs_with_their_units_and_repeats_failed_runs(
    tmp_path, monkeypatch
):
    net, profile = case("ieee30"), pd.DataFrame({"load_scale": [0.8, 1.0]})
    expected, solve = cp.study(net, profile).results, runner.solve

    def short_of_memory(horizon, *more, **named):
        if horizon.periods[0].system.island_demand_mw[0] > 250:
            raise MemoryError
        return solve(horizon, *more, **named)

    with monkeypatch.context() as patch:
        patch.setattr(runner, "solve", short_of_memory)
        assert cp.study(net, profile, tmp_path).results.feasible.tolist() == [True, False]
    for _ in range(2):
        net.gen = net.gen.iloc[[2, 0, 1, 4, 3]]
        resumed = cp.study(net, profile, tmp_path).results
        pd.testing.assert_frame_equal(resumed[expected.columns], expected, atol=1e-3)


def test_a_folder_without_a_list_of_units_resumes_only_in_their_order(tmp_path):
    first = cp.study(net := case("ieee30"), out=tmp_path).results
    content = json.loads((file := tmp_path / "study.json").read_text())
    del content["units"]
    file.write_text(json.dumps(content))
    assert cp.study(net, out=tmp_path).results.equals(first)
    net.gen = net.gen.iloc[::-1]
    assert "another order" in faults_of(cp.study, net, out=tmp_path)


class Sampler:
    __slots__ = ("setting",)

    def __init__(self, setting):
        self.setting = setting

    def search(self, problem, rng):
        problem.evaluate(problem.sample(3))


@pytest.mark.parametrize(
    "setting",
    [
        lambda n: (1, n),
        lambda n: {"rates": np.full(2000, 0.5) + n * (np.arange(2000) == 900)},
        lambda n: cp.GPSOA(agents=5 + n),
        lambda n: lambda x: x * n,
        lambda n: [np.sin, np.cos][n],
        np.random.default_rng,
    ],
)
def test_any_change_of_the_optimiser_is_another_study(setting, tmp_path):
    run = partial(cp.study, case("valve3"), out=tmp_path, refine=False)
    assert run(algorithm=Sampler(setting(0))).results.equals(
        run(algorithm=Sampler(setting(0))).results
    )
    assert "not the same: optimiser" in faults_of(run, algorithm=Sampler(setting(1)))


def test_a_file_that_cannot_be_written_does_not_cost_the_study(tmp_path):
    first = cp.study(case("valve3"), out=tmp_path)
    (tmp_path / "totals.csv").unlink()
    (tmp_path / "totals.csv").mkdir()
    with pytest.warns(cp.InputWarning, match="totals.csv.*The runs are stored"):
        assert cp.study(case("valve3"), out=tmp_path).totals.equals(first.totals)


def test_a_study_that_is_killed_leaves_no_process_behind(tmp_path):
    pd.DataFrame({"load_scale": [0.8] * 2000}).to_csv(profile := tmp_path / "profile.csv")
    journal = tmp_path / "out" / "runs.sqlite-wal"
    command = [sys.executable, "-m", "ceed_pp", "study", "ieee30_wind", "--workers", "2"]
    with subprocess.Popen([*command, "--profile", profile, "--out", journal.parent]) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 30_000):
            time.sleep(0.01)
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()

    def is_running(child):
        with suppress(psutil.NoSuchProcess):
            return child.status() != psutil.STATUS_ZOMBIE
        return False

    deadline = time.monotonic() + 60
    while (left := list(filter(is_running, children))) and time.monotonic() < deadline:
        time.sleep(0.1)
    for child in left:
        child.kill()
    assert len(children) >= 2
    assert not left
