"""study: one dispatch for each row of a profile, each algorithm and each seed."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ceed_pp.analysis.runs.plan import read_plan
from ceed_pp.analysis.runs.workers import Workers, outcomes
from ceed_pp.analysis.studies import folder, over_time
from ceed_pp.analysis.studies.results import StudyResult, read_results
from ceed_pp.analysis.studies.runner import (
    Run,
    Runner,
    Runs,
    algorithm_list,
    further_columns,
    seed_list,
)
from ceed_pp.api import as_data
from ceed_pp.common.arrays import Ints
from ceed_pp.common.progress import progress_bar
from ceed_pp.errors import Faults, warn
from ceed_pp.io.files import PathLike, as_path, replacing
from ceed_pp.io.profiles.rows import Profile, loads_mw
from ceed_pp.io.profiles.stored import ProfileSource
from ceed_pp.io.tables.headers import distinct_names
from ceed_pp.io.tables.reading import TableFormat
from ceed_pp.io.tables.writing import write_tables
from ceed_pp.network.stored_energy import energy_overruns
from ceed_pp.network.tables import Net
from ceed_pp.options import Options
from ceed_pp.problem.building import Purpose
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.outages import Outages
from ceed_pp.results import drawing, storage
from ceed_pp.results.caveats import caveats_of, fixed_store_caveats, warned
from ceed_pp.results.state_tables import identity_of
from ceed_pp.solvers.swarm.interface import Optimiser

NODE_RUNS_PER_JOB = 600  # about half a second of work, which is also the most that a kill loses
MOST_RUNS_PER_JOB = 20
WARM_START_GAIN = 8  # so many runs from a warm start take as long as one with a swarm
LEAST_JOBS = 16
NODE_RUNS_WORTH_A_POOL = 4000


def study(
    net: Net,
    profile: ProfileSource | None = None,
    out: PathLike | None = None,
    *,
    seeds: int | Sequence[int] | None = None,
    algorithms: Sequence[str | Optimiser] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | Any = None,
    table_format: TableFormat | None = None,
    progress: bool = False,
    **options: Any,
) -> StudyResult:
    """Dispatch the net once per row of a profile. The results do not depend on the workers.

    Args:
        net: a pandapower net with limits, and with the data that the objective needs.
        profile: a table with any of `time`, `demand_mw` or `load_scale`, `p_mw` and `q_mvar` of a
            load, sgen or store (as in `load.3.p_mw`), a unit's `max_p_mw`, `vm_pu` and
            `cp1_eur_per_mw`, and a farm's weather or forecast. Timestamps, also in a DataFrame's
            index, give each row its length. It may also be a `DFData`, or a dict with a DataFrame
            for each (table, column). None means the net as it is.
        out: the study's folder. Runs are stored as they end, and the same call resumes.
        seeds: the seeds for each row, or how many, counted from `seed`.
        algorithms: the algorithms for each row.
        workers: local processes; by default all cores, or none for a short study.
        scheduler: the address of a Dask scheduler, instead.
        executor: a `concurrent.futures` executor or a Dask client, instead.
        table_format: how to read the profile where the file does not tell.
        progress: show a progress bar, if standard error is a terminal.
        options: those of `dispatch`.

    Returns:
        A row per run, with totals and statistics.

    Raises:
        InputError: for faults of the net, the profile or the options, or a folder of another study.
    """
    faults = Faults()
    chosen = Options.read(options, faults)
    every_seed = seed_list(seeds, chosen.seed, faults)
    every_algorithm = algorithm_list(algorithms, chosen.algorithm, faults)
    places = Workers(workers, scheduler, executor)
    places.check(faults)
    places.check_can_send(chosen.user_quantities, faults)
    plan, rows = read_plan(net, profile, table_format, chosen, faults, Purpose.DISPATCH)
    problem = plan.problem
    if len(rows.times) > 1:
        _warn_of_ramps(problem)
    for assumption in problem.system.units.assumptions:
        warn(assumption.removesuffix("."))
    caveats = caveats_of(problem, plan.template.rule(Outages), None, loads_mw(problem.system, rows))
    caveats += tuple(fixed_store_caveats(net, problem.system, rows))
    runs = Runs(rows, every_algorithm, every_seed)

    with ExitStack() as stack:
        where = out if out is not None else stack.enter_context(tempfile.TemporaryDirectory())
        place = as_path(where, "out")
        store = stack.enter_context(folder.opened(place, net, plan, runs))
        if len(pending := store.pending(len(runs))):
            runner = Runner.for_runs(plan, runs)
            is_long = len(pending) * _size(problem) > NODE_RUNS_WORTH_A_POOL
            with (
                places.started(len(pending) if is_long else 1) as pool,
                progress_bar("runs", len(runs), progress, done=len(runs) - len(pending)) as bar,
            ):
                for ended in outcomes(pool, runner.carry_out, _jobs(runner, runs, pending)):
                    store.add(ended)
                    bar.update(len(ended))
        names = distinct_names(problem.system.units.name, problem.system.units.keys)
        # The runs are safe by now, so a file that cannot be written does not cost the result.
        table = Path(stack.enter_context(tempfile.TemporaryDirectory()), folder.RESULTS)
        store.write_results(table, runs.labels(), names, further_columns(problem))
        results = read_results(table)
        caveats += tuple(_dispatched_store_caveats(net, problem, rows, results, names))
        units, recorded = problem.system.units, as_data(plan.options)
        for name in ("algorithm", "algorithm_settings", "seed"):  # each run has its own
            del recorded[name]
        fuels = pd.DataFrame(identity_of(units) | {"name": names, "fuel": units.fuel})
        result = StudyResult(
            results=results,
            caveats=caveats,
            by_fuel=store.by_fuel(runs.labels()),
            units=fuels,
            assumptions=units.assumptions,
            options=storage.plain(recorded),
            pollutants=units.pollutants,
        )
        if out is not None:
            with faults.collecting():
                _write_files(place, table, result)
            for fault in faults:
                warn(f"{fault} The runs are stored, and the same call writes the files again")
        return result


def _warn_of_ramps(problem: DispatchProblem) -> None:
    units = problem.system.units
    if (has_ramps := np.isfinite(units.ramp_range_mw).sum(axis=1) > 0).any():
        warn(
            f"a study's rows are independent: the ramp limits of {units.labels(has_ramps)} count "
            "from previous_p_mw in every row, and not from the row before"
        )


def _dispatched_store_caveats(
    net: Net, problem: DispatchProblem, rows: Profile, results: pd.DataFrame, names: list[str]
) -> Iterator[str]:
    """Of the first algorithm and seed with which a store leaves its range of energy."""
    units = problem.system.units
    if not len(stores := np.flatnonzero(units.et == "storage")):
        return
    chosen = net.storage.index.isin(units.element[stores])
    outputs = results[[f"{names[unit]}.p_mw" for unit in stores]].fillna(0.0)
    for _, series in outputs.groupby([results["algorithm"], results["seed"]], sort=False):
        p_mw, duration_h = series.to_numpy()[rows.order], rows.duration_h[rows.order]
        if overruns := list(energy_overruns(net, chosen, p_mw, duration_h)):
            for overrun in overruns:
                yield warned(f"A study keeps no account of energy: {overrun}. Use schedule instead")
            return


def _size(problem: DispatchProblem) -> int:
    return max(problem.system.grid.node_count, len(problem.system.units))


def _jobs(runner: Runner, runs: Runs, pending: Ints) -> Iterator[list[Run]]:
    per_job = min(NODE_RUNS_PER_JOB / _size(runner.plan.problem), MOST_RUNS_PER_JOB)
    if runner.warm_start:
        per_job *= WARM_START_GAIN
    per_job = max(min(int(per_job), len(pending) // LEAST_JOBS), 1)
    for first in range(0, len(pending), per_job):
        yield [runs[number] for number in pending[first : first + per_job].tolist()]


def _write_files(place: Path, table: Path, result: StudyResult) -> None:
    with replacing(place / folder.RESULTS) as draft:
        shutil.copyfile(table, draft)
    names = ("caveats", "assumptions", "options", "pollutants")
    told = storage.document("caveats", {name: getattr(result, name) for name in names})
    storage.write_json(place / folder.CAVEATS, told)
    write_tables(place / folder.TOTALS, {"totals": result.totals})
    write_tables(place / folder.UNITS, {"units": result.units})
    if not result.by_fuel.empty:
        write_tables(place / folder.FUELS, {"by_fuel": result.by_fuel})
    if not result.ranking.empty:
        write_tables(place / folder.RANKING, {"ranking": result.ranking})
    write_tables(place / folder.STATISTICS, {"statistics": result.statistics})
    figure, (top, bottom) = drawing.new_figure(rows=2, width=11)
    over_time.study_cost(result, top)
    over_time.study_outputs(result, bottom)
    drawing.save_figure(figure, place / folder.PLOT)
