"""The refinement with each candidate solver, from the same swarm results."""

from importlib import metadata
from unittest.mock import patch

import solver_adapters
from common import table, timed
from nets import OPTIMA, case, options_for

import ceed_pp as cp
from ceed_pp.solvers.local.uno import minimise

SOLVERS = {
    "Uno": ("unopy", minimise),
    "Ipopt through casadi": ("casadi", solver_adapters.with_casadi),
    "Ipopt through ipyopt": ("ipyopt", solver_adapters.with_ipyopt),
    "POUNCE": ("pounce-solver", solver_adapters.with_pounce),
    "SciPy's trust-constr": (None, solver_adapters.with_scipy),
}
SMALL_BUSES = 60


def installed_mb(package):
    return (
        sum(
            file.locate().stat().st_size
            for file in metadata.files(package)
            if file.locate().exists()
        )
        / 2**20
    )


def run(solve, names):
    """(nets solved to 0.01 %, seconds in the solver)."""
    seconds = []

    def clocked(nlp, stay_nearby, *_):
        took, point = timed(lambda: solve(nlp, stay_nearby))
        seconds.append(took)
        return point

    with patch("ceed_pp.solvers.local.solve.minimise", clocked):
        cp.dispatch(case("case9"))
        seconds.clear()
        results = {name: cp.dispatch(case(name), **options_for(name)) for name in names}
    return sum(
        result.feasible and abs(result.cost / OPTIMA[name] - 1) < 1e-4
        for name, result in results.items()
    ), sum(seconds)


def measure():
    small = [name for name in OPTIMA if len(case(name).bus) <= SMALL_BUSES]
    large = [name for name in OPTIMA if name not in small]
    rows = []
    for label, (package, solve) in SOLVERS.items():
        cells = []
        for names in (small, large if package else []):
            solved, seconds = run(solve, names)
            cells += [f"{solved} of {len(names)}", f"{seconds:.2f}"] if names else ["not run", ""]
        rows.append([label, *cells, f"{installed_mb(package):.0f}" if package else "0"])
    return {
        "local solvers": table(
            [
                "Solver",
                f"Optima found, up to {SMALL_BUSES} buses",
                "Seconds",
                "Larger nets",
                "Seconds",
                "MB installed",
            ],
            rows,
        )
    }
