"""The optimisers by name."""

from ceed_pp.search.gpsoa import GPSOA
from ceed_pp.search.rivals import GA, GSA, OGSA, PSO, PSOGSA
from ceed_pp.search.tv_mopso import TVMOPSO

ALGORITHMS: dict[str, type[GPSOA | PSO | GSA | PSOGSA | GA | OGSA | TVMOPSO]] = {
    "gpsoa": GPSOA,
    "pso": PSO,
    "gsa": GSA,
    "psogsa": PSOGSA,
    "ga": GA,
    "ogsa": OGSA,
    "tv-mopso": TVMOPSO,
}


def algorithm_name(algorithm: object) -> str:
    if isinstance(algorithm, str):
        return algorithm
    kind = type(algorithm)
    return next((name for name, ours in ALGORITHMS.items() if ours is kind), kind.__name__)
