"""dispatch: the main entry point."""

from typing import Never

from ceed_pp.errors import Faults
from ceed_pp.nets.coefficients import KronCoefficients
from ceed_pp.nets.reading import Net
from ceed_pp.options import Options
from ceed_pp.preparing import prepare
from ceed_pp.results.result import DispatchResult
from ceed_pp.search.problem import Optimiser
from ceed_pp.solving import solve


def dispatch(
    net: Net,
    objective: str = "cost",
    *,
    weight: float | None = None,
    losses: str | KronCoefficients = "ac",
    algorithm: str | Optimiser = "gpsoa",
    network_limits: bool = True,
    optimize_voltage: bool = True,
    branch_limit: str = "current",
    emission_cap: float | None = None,
    refine: bool = True,
    seed: int = 0,
    threads: int = 1,
    lower_bound: bool | None = None,
    bound_time_limit_s: float = 10.0,
    **unknown: Never,
) -> DispatchResult:
    """Find the best outputs for the net's units. The net is not changed.

    If nothing is feasible, the result is the least-violating dispatch with `feasible=False`.

    Args:
        objective: "cost" (F), "emission" (E), or "combined" (F + Pf E, with the price penalty
            factor Pf).
        weight: w from 0 to 1 turns the combined objective into w F + (1 - w) Pf E.
        losses: "ac" solves a load flow for every candidate. "kron" uses the coefficients stored
            with the net, or else derives them. "none" ignores losses. A net without branches takes
            "ac" to mean its stored coefficients, if it has any.
        algorithm: "gpsoa", "pso", "gsa", "psogsa", "ga", "ogsa", "tv-mopso", a settings object such
            as `GPSOA(agents=50)`, or an `Optimiser` of your own.
        network_limits: enforce voltage, branch and reactive limits. Needs AC losses.
        optimize_voltage: let voltage set points vary where runopp does. Needs AC losses.
        branch_limit: "current" as in pandapower, or "power" as in MATPOWER.
        emission_cap: the most total emission, in t/h.
        refine: follow the swarm with local solves. False gives the swarm's own answer.
        seed: the same seed gives the same result, whatever `threads` is.
        threads: for the load flows. It pays from some hundreds of buses.
        lower_bound: whether `result.lower_bound` is proved; by default only where that is cheap.
        bound_time_limit_s: how long the proof may take.

    Raises:
        InputError: with every fault of the net and the options.
    """
    given = {name: value for name, value in locals().items() if name not in ("net", "unknown")}
    faults = Faults()
    options = Options.read(given | unknown, faults)
    return solve(prepare(net, options, faults), options)
