"""Progress: stages go to the logger `ceed_pp`, and bars to standard error if it is a terminal."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

QUIET_S = 1.0  # a dispatch that ends sooner shows nothing

logger = logging.getLogger("ceed_pp")
_stage_bar: ContextVar[Any] = ContextVar("stage_bar", default=None)


@contextmanager
def showing_stages(is_wanted: bool) -> Iterator[None]:
    """Within it, a line on the terminal names the current stage and counts its iterations."""
    if not (is_wanted and sys.stderr and sys.stderr.isatty()):
        yield
        return
    layout = "{desc}: iteration {n} [{elapsed}]"
    with tqdm(bar_format=layout, leave=False, delay=QUIET_S, miniters=0) as bar:
        token = _stage_bar.set(bar)
        try:
            yield
        finally:
            _stage_bar.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    if (bar := _stage_bar.get()) is not None:
        bar.desc, bar.n, bar.last_print_n = name, 0, 0
    logger.debug("%s: started", name)
    start = time.perf_counter()
    yield
    logger.info("%s: %.2f s", name, time.perf_counter() - start)


def count_iteration() -> None:
    if (bar := _stage_bar.get()) is not None:
        bar.update()


def progress_bar(
    what: str, total: int, is_wanted: bool, steps: Iterable[Any] | None = None, done: int = 0
) -> Any:
    return tqdm(
        steps,
        desc=what,
        total=total,
        initial=done,
        disable=None if is_wanted else True,
        leave=False,
        delay=0.3,
    )
