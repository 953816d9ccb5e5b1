"""Carries out the swarm runs of the reproduction, on many workers."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import pandas as pd

from ceed_pp.search.judge import Judge
from ceed_pp.search.problem import Optimiser, run_search
from ceed_pp.search.task import Task
from ceed_pp.solving import figures
from ceed_pp.studies.workers import outcomes


class Trials(NamedTuple):
    """One task and one optimiser, for the seeds from 0 on."""

    labels: dict[str, Any]
    task: Task
    optimiser: Optimiser
    runs: int


def carry_out(pool: Executor | None, trials: Iterable[Trials], bar: Any) -> pd.DataFrame:
    """One row per run, in the order of `trials` whichever ends first."""
    ended = {}
    for number, rows in outcomes(pool, _run, enumerate(trials)):
        ended[number] = rows
        bar.update(len(rows))
    return pd.DataFrame([row for number in sorted(ended) for row in ended[number]])


def _run(job: tuple[int, Trials]) -> tuple[int, list[dict[str, Any]]]:
    number, (labels, task, optimiser, runs) = job
    names = [f"{name}.p_mw" for name in task.system.units.name]
    judge = Judge(task)
    rows = []
    for seed in range(runs):
        search = run_search(judge, optimiser, seed)
        outputs = dict(zip(names, search.best.state, strict=False))
        found = figures(task, search.best)
        rows.append({**labels, "seed": seed, **found, **outputs, "history": search.history})
    return number, rows
