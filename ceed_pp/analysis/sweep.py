"""pareto: a sweep of dispatches along the trade-off between cost and emission."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ceed_pp.analysis.front import Front, front_of
from ceed_pp.errors import Faults
from ceed_pp.nets.reading import Net
from ceed_pp.option_checks import check_choice, check_count
from ceed_pp.options import DispatchOptions, Options
from ceed_pp.preparing import prepare
from ceed_pp.progress import progress_bar
from ceed_pp.results.result import DispatchResult
from ceed_pp.search.task import Task
from ceed_pp.solving import solve

SWEEPS = ("weights", "caps", "both")


def pareto(
    net: Net,
    *,
    sweep: str = "weights",
    points: int = 31,
    progress: bool = False,
    **options: Unpack[DispatchOptions],
) -> Front:
    """Trace the trade-off between cost and emission. The net is not changed.

    Args:
        sweep: "weights" minimises w F + (1 - w) Pf E for evenly spaced w, as the paper does.
            "caps" minimises cost under evenly spaced emission caps, which also finds the points
            of a non-convex front that no weight reaches. "both" does both.
        points: dispatches per sweep.
        options: those of `dispatch`, except `objective` and `weight`.
    """
    faults = Faults()
    check_choice("sweep", sweep, SWEEPS, faults)
    check_count("points", points, 2, faults)
    given = Options.read(options, faults, set_here=("objective", "weight"))
    chosen = replace(given, objective="combined")
    task = prepare(net, chosen, faults)
    return front_of(_sweep(task, chosen, sweep, points, progress), task.price_penalty_factor)


def _sweep(
    task: Task, options: Options, sweep: str, points: int, progress: bool
) -> list[DispatchResult]:
    weights = np.linspace(0, 1, 2 if sweep == "caps" else points).tolist()
    cap_count = 0 if sweep == "weights" else points - 2
    with progress_bar("dispatches", len(weights) + cap_count, progress) as bar:

        def solved(**changes: Any) -> DispatchResult:
            own = replace(options, **changes)
            aimed = task.aimed_at(own.objective, own.weight)
            bar.update()
            return solve(replace(aimed, emission_cap=own.emission_cap), own)

        swept = [solved(objective="combined", weight=weight) for weight in weights]
        if cap_count and swept[0].feasible and swept[-1].feasible:
            caps = np.linspace(swept[0].emission, swept[-1].emission, points)[1:-1]
            swept += [solved(objective="cost", emission_cap=cap) for cap in caps.tolist()]
    return swept
