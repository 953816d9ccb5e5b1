"""Hands jobs to an executor: local processes, a Dask cluster, or the user's own."""

import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager, suppress
from itertools import islice
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import loky

from ceed_pp.common.checks import check_count
from ceed_pp.errors import Faults, option_error

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

JOBS_IN_FLIGHT = 256  # keeps a cluster busy, and memory independent of the number of jobs
CONNECT_TIMEOUT_S = 15
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def core_count() -> int:
    return int(loky.cpu_count())


def check_places(workers: int | None, scheduler: str | None, executor: Any, faults: Faults) -> None:
    if workers is not None:
        check_count("workers", workers, 1, faults)
    if executor is not None and not hasattr(executor, "submit"):
        problem = f"a {type(executor).__name__} takes no jobs"
        faults.add_option(
            "executor", problem, "Give a concurrent.futures executor or a Dask client"
        )
    if sum(place is not None for place in (workers, scheduler, executor)) > 1:
        faults.add_option(
            "workers", "workers, scheduler and executor exclude each other", "Give one"
        )


@contextmanager
def executor_for(
    workers: int, scheduler: str | None = None, executor: Any = None
) -> Iterator[Executor | None]:
    """None stands for this process. An executor that the user gave is left running."""
    if executor is not None:
        yield executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    elif scheduler is not None:
        with _dask_client(scheduler) as client:
            yield client.get_executor(pure=False)
    elif workers == 1:
        yield None
    else:
        # Only this process holds the writing end, so the pipe closes however this process ends.
        lifeline, held = Pipe(duplex=False)
        # Unlike the standard pool, loky neither forks nor runs the user's script again.
        pool = loky.ProcessPoolExecutor(
            workers, env=ONE_THREAD, initializer=_follow_parent, initargs=(lifeline,)
        )
        with lifeline, held:
            try:
                yield pool
            finally:
                pool.shutdown(kill_workers=True)


def _follow_parent(lifeline: Connection) -> None:
    """A worker leaves Ctrl-C to its parent, and ends when its parent does."""

    def exit_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise option_error(
            "scheduler", "Dask is not installed", "Install ceed-pp with its dask extra"
        ) from error
    try:
        return Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise option_error(
            "scheduler",
            f"no Dask scheduler answers at {address}",
            "Start one with `dask scheduler`",
        ) from error


def outcomes(
    executor: Executor | None, work: Callable[[Job], Outcome], jobs: Iterable[Job]
) -> Iterator[Outcome]:
    """In the order in which they end."""
    if executor is None:
        yield from map(work, jobs)
        return
    waiting = iter(jobs)
    running: set[Future[Outcome]] = set()
    try:
        while True:
            added = islice(waiting, JOBS_IN_FLIGHT - len(running))
            running.update(executor.submit(work, job) for job in added)
            if not running:
                return
            ended, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in ended)
    finally:
        if not isinstance(executor, loky.ProcessPoolExecutor):  # ours is killed as a whole
            for future in running:
                future.cancel()
