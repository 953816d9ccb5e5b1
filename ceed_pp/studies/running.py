"""study: one dispatch for each row of a profile, each algorithm and each seed."""

import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from ceed_pp import drawing
from ceed_pp.errors import Faults
from ceed_pp.files.paths import PathLike
from ceed_pp.files.tables import TableFormat, TableSource
from ceed_pp.files.writing import write_tables
from ceed_pp.nets.reading import Net
from ceed_pp.option_checks import check_count
from ceed_pp.options import DispatchOptions, Options, check_algorithm
from ceed_pp.preparing import prepare
from ceed_pp.progress import progress_bar
from ceed_pp.results import text
from ceed_pp.search.algorithms import algorithm_name
from ceed_pp.search.problem import Optimiser
from ceed_pp.studies import folder, over_time
from ceed_pp.studies.plan import Plan, Run
from ceed_pp.studies.profiles import ONE_ROW, Profile, read_profile
from ceed_pp.studies.results import StudyResult, load_study
from ceed_pp.studies.workers import core_count, executor_for, outcomes

NODE_RUNS_PER_JOB = 600  # about half a second of work, which is also the most that a kill loses
MOST_RUNS_PER_JOB = 20
LEAST_JOBS = 16
NODE_RUNS_WORTH_A_POOL = 4000
WITHOUT_EFFECT = (
    "threads",
    "lower_bound",
    "bound_time_limit_s",
    "seed",
    "algorithm",
    "algorithm_settings",
)


def study(
    net: Net,
    profile: TableSource | None = None,
    out: PathLike | None = None,
    *,
    seeds: int | Sequence[int] | None = None,
    algorithms: Sequence[str | Optimiser] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | Any = None,
    table_format: TableFormat | None = None,
    progress: bool = False,
    **options: Unpack[DispatchOptions],
) -> StudyResult:
    """Dispatch the net once per row of a profile. The results do not depend on the workers.

    Args:
        profile: a table with any of `time`, `load_scale`, `<load>.p_mw`, `<load>.q_mvar`,
            `<farm>.weibull_scale_m_per_s` and `<farm>.weibull_shape`. None means the net as it is.
        out: the study's folder. Runs are stored as they end, and the same call resumes.
        seeds: the seeds for each row, or how many, counted from `seed`.
        algorithms: the algorithms for each row.
        workers: local processes; by default all cores, or none for a short study.
        scheduler: the address of a Dask scheduler, instead.
        executor: a `concurrent.futures` executor or a Dask client, instead.
        options: those of `dispatch`.
    """
    faults = Faults()
    chosen = Options.read(options, faults)
    seed_list = _seed_list(seeds, chosen.seed, faults)
    algorithm_list = _algorithm_list(algorithms, chosen.algorithm, faults)
    if workers is not None:
        check_count("workers", workers, 1, faults)
    if sum(place is not None for place in (workers, scheduler, executor)) > 1:
        faults.add_option(
            "workers", "workers, scheduler and executor exclude each other", "Give one"
        )
    task = prepare(net, chosen, faults)
    rows = ONE_ROW if profile is None else read_profile(profile, net, task.system, table_format)
    variants = list(product(algorithm_list, seed_list))
    plan = Plan(task, chosen, rows.targets)
    total = len(rows.times) * len(variants)

    with ExitStack() as stack:
        place = Path(out if out is not None else stack.enter_context(tempfile.TemporaryDirectory()))
        store = stack.enter_context(
            folder.opened(place, _identity(net, plan, rows, algorithm_list, seed_list))
        )
        is_open = np.ones(total, dtype=bool)
        is_open[np.fromiter(store.ended(), dtype=np.int64)] = False
        if len(pending := np.flatnonzero(is_open)):
            size = max(task.system.grid.node_count, len(task.system.units))
            workers = workers or (
                core_count() if len(pending) * size > NODE_RUNS_WORTH_A_POOL else 1
            )
            per_job = int(
                np.clip(
                    min(NODE_RUNS_PER_JOB // size, len(pending) // LEAST_JOBS), 1, MOST_RUNS_PER_JOB
                )
            )
            with (
                executor_for(workers, scheduler, executor) as pool,
                progress_bar("runs", total, progress, done=total - len(pending)) as bar,
            ):
                for ended in outcomes(
                    pool, plan.carry_out, _jobs(pending, per_job, rows, variants)
                ):
                    store.add(ended)
                    bar.update(len(ended))
        names = text.distinct_names(task.system.units.name, task.system.units.keys)
        store.write_results(place / folder.RESULTS, _labels(rows, algorithm_list, seed_list), names)
        result = load_study(place)
        if out is not None:
            _write_summaries(place, result)
        return result


def _seed_list(seeds: Any, first: int, faults: Faults) -> list[int]:
    if not np.iterable(seeds):
        check_count("seeds", count := 1 if seeds is None else seeds, 1, faults)
        return [] if faults else list(range(first, first + count))
    for seed in (listed := list(seeds)):
        check_count("seeds", seed, 0, faults)
    return _each_once("seeds", listed, faults)


def _algorithm_list(
    algorithms: Any, default: str | Optimiser, faults: Faults
) -> list[str | Optimiser]:
    is_single = isinstance(algorithms, str) or not np.iterable(algorithms)
    for algorithm in (listed := [algorithms or default] if is_single else list(algorithms)):
        check_algorithm(algorithm, faults)
    return _each_once("algorithms", listed, faults)


def _each_once(name: str, values: list[Any], faults: Faults) -> list[Any]:
    if not values or any(values.count(value) > 1 for value in values):
        faults.add_option(name, "the list is empty or repeats an entry", "Give each once")
    return values


def _identity(
    net: Net, plan: Plan, rows: Profile, algorithms: list[str | Optimiser], seeds: list[int]
) -> dict[str, Any]:
    """All that the results depend on."""
    described = [replace(plan.options, algorithm=algorithm).as_data() for algorithm in algorithms]
    identity = {name: value for name, value in described[0].items() if name not in WITHOUT_EFFECT}
    if not isinstance(plan.options.losses, str):
        identity["losses"] = folder.digest(*plan.task.formula)
    return identity | {
        "net": folder.net_digest(net),
        "profile": folder.digest(*rows),
        "seeds": seeds,
        "algorithms": [[each["algorithm"], each["algorithm_settings"]] for each in described],
    }


def _jobs(
    pending: np.ndarray, per_job: int, rows: Profile, variants: list[tuple[str | Optimiser, int]]
) -> Iterator[list[Run]]:
    for first in range(0, len(pending), per_job):
        numbers = pending[first : first + per_job].tolist()
        yield [
            Run(number, rows.values[number // len(variants)], *variants[number % len(variants)])
            for number in numbers
        ]


def _labels(
    rows: Profile, algorithms: list[str | Optimiser], seeds: list[int]
) -> Iterator[dict[str, Any]]:
    names = [algorithm_name(algorithm) for algorithm in algorithms]
    names = [
        f"{name} {place + 1}" if names.count(name) > 1 else name for place, name in enumerate(names)
    ]
    for (row, time), name, seed in product(enumerate(rows.times), names, seeds):
        yield {"row": row, "time": time, "algorithm": name, "seed": seed}


def _write_summaries(place: Path, result: StudyResult) -> None:
    write_tables(place / folder.TOTALS, {"totals": result.totals})
    write_tables(place / folder.STATISTICS, {"statistics": result.statistics})
    figure, (top, bottom) = drawing.new_figure(rows=2, width=11)
    over_time.study_cost(result, top)
    over_time.study_outputs(result, bottom)
    drawing.save_figure(figure, place / folder.PLOT)
