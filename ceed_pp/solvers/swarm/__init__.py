"""Population methods, which see a dispatch only as positions and scores."""

from ceed_pp.options import ALGORITHM_NAMES
from ceed_pp.solvers.swarm.gpsoa import GPSOA
from ceed_pp.solvers.swarm.interface import Optimiser
from ceed_pp.solvers.swarm.multi_objective import BBMOPSO, FCPSO, TVMOPSO
from ceed_pp.solvers.swarm.rivals import GA, GSA, MBFA, OGSA, OHS, PSO, PSOGSA

_CLASSES: tuple[type, ...] = (GPSOA, PSO, GSA, PSOGSA, GA, OGSA, TVMOPSO, MBFA, OHS, FCPSO, BBMOPSO)
ALGORITHMS = dict(zip(ALGORITHM_NAMES, _CLASSES, strict=True))


def optimiser_of(algorithm: str | Optimiser) -> Optimiser:
    return ALGORITHMS[algorithm]() if isinstance(algorithm, str) else algorithm


def algorithm_name(algorithm: object) -> str:
    if isinstance(algorithm, str):
        return algorithm
    kind = type(algorithm)
    return next((name for name, ours in ALGORITHMS.items() if ours is kind), kind.__name__)
