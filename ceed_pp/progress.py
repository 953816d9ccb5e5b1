"""Progress bars: on standard error, and only if that is a terminal."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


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
