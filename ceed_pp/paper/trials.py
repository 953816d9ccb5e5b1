"""The swarm runs of the reproduction, in the form that a worker carries out."""

from typing import Any, NamedTuple

from ceed_pp.options import Options
from ceed_pp.search.judge import Judge
from ceed_pp.search.problem import run_search
from ceed_pp.search.task import Task
from ceed_pp.solving import figures


class Trials(NamedTuple):
    """One task and one optimiser, for several seeds."""

    labels: dict[str, Any]
    task: Task
    options: Options
    seeds: range


def run_trials(trials: Trials) -> list[dict[str, Any]]:
    task = trials.task
    judge = Judge(trials.task)
    rows = []
    for seed in trials.seeds:
        search = run_search(judge, trials.options.optimiser, seed)
        outputs = dict(
            zip(
                (f"{name}.p_mw" for name in task.system.units.name), search.best.state, strict=False
            )
        )
        rows.append(
            {
                **trials.labels,
                "seed": seed,
                **figures(task, search.best),
                **outputs,
                "history": search.history,
            }
        )
    return rows
