"""Hands jobs to an executor: local processes, a Dask cluster, or the user's own."""

import math
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import cloudpickle
import loky

from ceed_pp.common.checks import check_count
from ceed_pp.errors import Faults, option_error
from ceed_pp.objectives import Quantity

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

JOBS_IN_FLIGHT = 256  # keeps a cluster busy, and memory independent of the number of jobs
CONNECT_TIMEOUT_S = 15
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Workers:
    """Where jobs run: the user's `workers`, `scheduler` and `executor`. One may be given."""

    count: int | None = None
    scheduler: str | None = None
    executor: Any = None

    @property
    def given(self) -> int:
        """How many of the three."""
        return sum(place is not None for place in (self.count, self.scheduler, self.executor))

    def check(self, faults: Faults) -> None:
        if self.count is not None:
            check_count("workers", self.count, 1, faults)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            problem = f"a {type(self.executor).__name__} takes no jobs"
            remedy = "Give a concurrent.futures executor or a Dask client"
            faults.add_option("executor", problem, remedy)
        if self.given > 1:
            problem = "workers, scheduler and executor exclude each other"
            faults.add_option("workers", problem, "Give one")

    def check_can_send(self, quantities: Iterable[Quantity], faults: Faults) -> None:
        """Python's own pool pickles a function by its name. The others take lambdas too."""
        if self.count == 1 or isinstance(self.executor, ThreadPoolExecutor):
            return
        is_standard = isinstance(self.executor, ProcessPoolExecutor)
        for quantity in quantities:
            try:
                (pickle if is_standard else cloudpickle).dumps(quantity.function)
            except Exception as error:
                problem = f"its function cannot be sent to other processes ({error})"
                remedy = "Define it at the top of a module, with no open files, or use workers=1"
                faults.add(f"quantity {quantity.name!r}", None, None, problem, remedy)

    @contextmanager
    def started(self, most_useful: float = math.inf) -> Iterator[Executor | None]:
        """None stands for this process. An executor that the user gave is left running."""
        count = self.count or int(min(loky.cpu_count(), most_useful))
        if self.executor is not None:
            is_dask = hasattr(self.executor, "get_executor")
            yield self.executor.get_executor(pure=False) if is_dask else self.executor
        elif self.scheduler is not None:
            with _dask_client(self.scheduler) as client:
                yield client.get_executor(pure=False)
        elif count <= 1:
            yield None
        else:
            with _local_pool(count) as pool:
                yield pool


@contextmanager
def _local_pool(count: int) -> Iterator[Executor]:
    # Only this process holds the writing end, so the pipe closes however this process ends.
    lifeline, held = Pipe(duplex=False)
    # Unlike the standard pool, loky neither forks nor runs the user's script again.
    pool = loky.ProcessPoolExecutor(
        count, env=ONE_THREAD, initializer=_follow_parent, initargs=(lifeline,)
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
