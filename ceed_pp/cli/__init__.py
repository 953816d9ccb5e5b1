"""The ceed-pp command."""

from collections.abc import Sequence
from typing import NamedTuple

from ceed_pp.errors import Fault


class Outcome(NamedTuple):
    """What a command leaves to be printed."""

    output: str
    is_feasible: bool = True
    faults: Sequence[Fault] = ()  # of what failed once there was a result
    was_interrupted: bool = False
