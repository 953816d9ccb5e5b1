"""pareto: the cost-emission front from a sweep of dispatches, and its best compromise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp.api import solve
from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.common.checks import check_choice, check_count
from ceed_pp.common.progress import progress_bar
from ceed_pp.errors import Faults, Interrupted, warn_of_interruption
from ceed_pp.io.tables.headers import distinct_names
from ceed_pp.network.columns import SET_POINTS
from ceed_pp.network.tables import Net, unit_keys
from ceed_pp.options import Options
from ceed_pp.problem.building import build_horizon
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.rules.caps import Caps
from ceed_pp.results import storage, text
from ceed_pp.results.result import DispatchResult
from ceed_pp.results.result_text import ASSUMED, marked
from ceed_pp.solvers.strategy import StopReason

REFERENCE_MARGIN = 0.1  # of each objective's span, beyond the front's worst value
SAME_POINT = 1e-9  # relative

SWEEPS = ("weights", "caps", "both")


@dataclass(frozen=True, repr=False, eq=False)
class Front(storage.Saveable, text.Readable):
    """The feasible, non-dominated dispatches of a sweep, by rising cost.

    If no dispatch is feasible, the front is empty and `compromise` is the least-violating one.

    Attributes:
        results: a full dispatch for each row of `points`.
        swept: every dispatch of the sweep in its order, dominated and infeasible ones too.
        interrupted: whether Ctrl-C ended the sweep, so that points are missing.
    """

    results: tuple[DispatchResult, ...]
    swept: tuple[DispatchResult, ...]
    price_penalty_factor: float
    interrupted: bool = False

    @property
    def stop_reason(self) -> str:
        """Why the sweep ended: "converged" if each of its searches did, or else the gravest."""
        of_sweep = StopReason.INTERRUPTED if self.interrupted else None
        return StopReason.first_of(of_sweep, *(result.stop_reason for result in self.swept)).value

    @property
    def feasible(self) -> bool:
        """Whether the front has a point."""
        return bool(self.results)

    @cached_property
    def points(self) -> pd.DataFrame:
        """cost, emission, loss_mw, total_cost, satisfaction, and each point's weight or cap."""
        cost, emission = self._goals.T
        return pd.DataFrame(
            {
                "cost": cost,
                "emission": emission,
                "loss_mw": [result.loss_mw for result in self.results],
                "total_cost": cost + self.price_penalty_factor * emission,
                "satisfaction": satisfaction(self._goals, self._goals),
                **{
                    name: np.array([result.options[name] for result in self.results], dtype=float)
                    for name in ("weight", "emission_cap")
                },
            }
        )

    @property
    def compromise(self) -> DispatchResult:
        """The point whose fuzzy memberships have the largest sum."""
        if not self.results:
            return self.swept[0]
        return self.results[int(np.argmax(self.points["satisfaction"]))]

    @property
    def msd(self) -> float:
        """The compromise's mean satisfactory degree: the mean of its two memberships."""
        return float(self.points["satisfaction"].max())

    @property
    def total_cost(self) -> float:
        """The compromise's cost, plus its emission at the price penalty factor."""
        return self.compromise.cost + self.price_penalty_factor * self.compromise.emission

    @property
    def reference_point(self) -> tuple[float, float]:
        """(cost, emission) up to which `hypervolume` is measured."""
        if not self.results:
            return np.nan, np.nan
        cost, emission = self._goals.max(axis=0) + REFERENCE_MARGIN * np.ptp(self._goals, axis=0)
        return float(cost), float(emission)

    @property
    def hypervolume(self) -> float:
        """The area that the front dominates, up to `reference_point`."""
        return self.hypervolume_to(self.reference_point)

    def hypervolume_to(self, reference_point: ArrayLike) -> float:
        """The area that the front dominates, to compare fronts.

        Args:
            reference_point: the (cost per hour, emission in t/h) up to which it is measured.

        Returns:
            The area, in cost per hour times t/h.
        """
        cost, emission = np.minimum(self._goals, reference_point).T
        most_cost, most_emission = np.asarray(reference_point)
        return float(np.diff(cost, append=most_cost) @ (most_emission - emission))

    @cached_property
    def _goals(self) -> Floats:
        return _goals_of(self.results)

    def to_dict(self) -> dict[str, Any]:
        names = (
            "feasible",
            "msd",
            "total_cost",
            "hypervolume",
            "reference_point",
            "price_penalty_factor",
            "points",
            "stop_reason",
        )
        whole = {
            "caveats": list(self.compromise.caveats),
            "compromise": self.compromise.to_dict(),
            "dispatches": storage.plain([result.units for result in self.results]),
        }
        return storage.document("front", {name: getattr(self, name) for name in names}) | whole

    def _tables(self) -> dict[str, pd.DataFrame]:
        units = self.compromise.units
        names = distinct_names(units["name"], unit_keys(units))
        table = self.points
        for column in SET_POINTS if self.compromise.losses == "ac" else ("p_mw",):
            rows = [result.units[column].to_numpy() for result in self.results]
            table = table.join(pd.DataFrame(rows, columns=[f"{name}.{column}" for name in names]))
        return {"points": table, "compromise": units}

    def _sections(self) -> list[text.Section]:
        if not self.results:
            return self.compromise._sections()
        compromise = self.compromise
        cost, emission = text.number(compromise.cost), text.number(compromise.emission)
        figures = {
            "best compromise": f"{cost} per hour, {emission} t/h",
            "its total cost": f"{text.number(self.total_cost)}, with emission at "
            f"{text.number(self.price_penalty_factor)} per t",
            "its MSD": text.number(self.msd),
            "hypervolume": f"{text.number(self.hypervolume)}, up to "
            f"({', '.join(map(text.number, self.reference_point))})",
        }
        title = f"Feasible: {len(self.results)} of {len(self.swept)} dispatches lie on the front"
        return [
            text.Section(marked(title, self.interrupted), figures, notes=compromise.caveats),
            text.Section(ASSUMED, list(compromise.assumptions)),
            text.Section("Points", self.points, 100),
            text.Section("Units at the compromise", compromise.units),
        ]


def front_of(swept: list[DispatchResult], price_penalty_factor: float) -> Front:
    feasible = [result for result in swept if result.feasible]
    feasible.sort(key=attrgetter("cost", "emission"))
    kept = compress(feasible, non_dominated(_goals_of(feasible)))
    return Front(tuple(kept), tuple(swept), price_penalty_factor)


def satisfaction(goals: Floats, front: Floats) -> Floats:
    """For rows of (cost, emission), the mean of their two fuzzy memberships on a front."""
    worst = front.max(axis=0, initial=-np.inf)
    best = front.min(axis=0, initial=np.inf)
    membership = np.divide(worst - goals, worst - best, out=np.ones_like(goals), where=worst > best)
    return membership.clip(0, 1).mean(axis=1)


def _goals_of(results: Sequence[DispatchResult]) -> Floats:
    return np.array([(result.cost, result.emission) for result in results]).reshape(-1, 2)


def non_dominated(goals: Floats) -> Flags:
    """For rows by rising cost. Of points that differ only by rounding, the first is kept."""
    cleanest_before = np.minimum.accumulate(np.append(np.inf, goals[:-1, 1]))[: len(goals)]
    return goals[:, 1] + SAME_POINT * np.abs(goals[:, 1]) < cleanest_before


def pareto(
    net: Net, *, sweep: str = "weights", points: int = 31, progress: bool = False, **options: Any
) -> Front:
    """Trace the trade-off between cost and emission. The net is not changed.

    Args:
        net: a pandapower net with costs and limits.
        sweep: "weights" minimises w F + (1 - w) Pf E for evenly spaced w, as the paper does.
            "caps" minimises cost under evenly spaced emission caps, which also finds the points
            of a non-convex front that no weight reaches. "both" does both.
        points: dispatches per sweep.
        progress: show a progress bar, if standard error is a terminal.
        options: those of `dispatch`, except `objective` and `weight`.

    Returns:
        The front, with a full dispatch for each point. After Ctrl-C it has the points so far.

    Raises:
        InputError: with every fault of the net and the options.
    """
    faults = Faults()
    check_choice("sweep", sweep, SWEEPS, faults)
    check_count("points", points, 2, faults)
    given = Options.read(options, faults, set_here=("objective", "weight"))
    chosen = replace(given, objective="combined")
    swept: list[DispatchResult] = []
    horizon = build_horizon(net, chosen, faults)
    factor = horizon.periods[0].price_penalty_factor
    try:
        for result in _sweep(horizon, chosen, sweep, points, progress):
            swept.append(result)
    except KeyboardInterrupt as stop:
        swept += [stop.so_far] if isinstance(stop, Interrupted) else []
        if not swept:
            raise
        warn_of_interruption()
        return replace(front_of(swept, factor), interrupted=True)
    return front_of(swept, factor)


def _sweep(
    horizon: Horizon, options: Options, sweep: str, points: int, progress: bool
) -> Iterator[DispatchResult]:
    weights = np.linspace(0, 1, 2 if sweep == "caps" else points).tolist()
    cap_count = 0 if sweep == "weights" else points - 2
    with progress_bar("dispatches", len(weights) + cap_count, progress) as bar:

        def solved(**changes: Any) -> DispatchResult:
            changed = replace(options, **changes)
            problem = horizon.periods[0].with_objective(changed.objective, changed.weight)
            aimed = replace(horizon, periods=[problem])
            bar.update()
            return solve(
                aimed.with_rule(Caps(changed.caps_by_name)) if changed.caps_by_name else aimed,
                changed,
            )

        yield (cleanest := solved(weight=weights[0]))
        for weight in weights[1:]:
            yield (cheapest := solved(weight=weight))
        if cap_count and cleanest.feasible and cheapest.feasible:
            for cap in np.linspace(cleanest.emission, cheapest.emission, points)[1:-1].tolist():
                yield solved(objective="cost", emission_cap=cap)
