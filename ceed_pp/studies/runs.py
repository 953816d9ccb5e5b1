"""The runs of a study: each row of its profile, with each algorithm and each seed."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ceed_pp.arrays import Floats
from ceed_pp.errors import Faults
from ceed_pp.option_checks import check_count
from ceed_pp.options import check_algorithm
from ceed_pp.search.algorithms import algorithm_name
from ceed_pp.search.problem import Optimiser
from ceed_pp.studies.profiles import Profile


class Run(NamedTuple):
    number: int
    values: Floats  # its row of the profile
    algorithm: str | Optimiser
    seed: int


@dataclass(frozen=True)
class Runs:
    """They are numbered by row, then algorithm, then seed."""

    profile: Profile
    algorithms: list[str | Optimiser]
    seeds: list[int]

    def __len__(self) -> int:
        return len(self.profile.times) * len(self.algorithms) * len(self.seeds)

    def __getitem__(self, number: int) -> Run:
        rest, seed = divmod(number, len(self.seeds))
        row, algorithm = divmod(rest, len(self.algorithms))
        return Run(number, self.profile.values[row], self.algorithms[algorithm], self.seeds[seed])

    def labels(self) -> Iterator[dict[str, Any]]:
        names = [algorithm_name(algorithm) for algorithm in self.algorithms]
        distinct = [
            f"{name} {place}" if names.count(name) > 1 else name
            for place, name in enumerate(names, start=1)
        ]
        for (row, time), name, seed in product(enumerate(self.profile.times), distinct, self.seeds):
            when = {"row": row, "time": time, "duration_h": float(self.profile.duration_h[row])}
            yield when | {"algorithm": name, "seed": seed}


def seed_list(seeds: Any, first: int, faults: Faults) -> list[int]:
    if not np.iterable(seeds):
        count = 1 if seeds is None else seeds
        check_count("seeds", count, 1, faults)
        return [] if faults else list(range(first, first + count))
    listed = list(seeds)
    for seed in listed:
        check_count("seeds", seed, 0, faults)
    return _each_once("seeds", listed, faults)


def algorithm_list(
    algorithms: Any, default: str | Optimiser, faults: Faults
) -> list[str | Optimiser]:
    is_single = isinstance(algorithms, str) or not np.iterable(algorithms)
    listed = [algorithms or default] if is_single else list(algorithms)
    for algorithm in listed:
        check_algorithm(algorithm, faults)
    return _each_once("algorithms", listed, faults)


def _each_once(name: str, values: list[Any], faults: Faults) -> list[Any]:
    if not values or any(values.count(value) > 1 for value in values):
        faults.add_option(name, "the list is empty or repeats an entry", "Give each once")
    return values
