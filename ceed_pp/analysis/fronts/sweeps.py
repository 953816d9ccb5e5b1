"""Sweeps of dispatches that trace the trade-off between two to four quantities.

A weighted sum finds a point of the front's convex hull, but cannot say where. So a point that must
lie in a given place is found by the epsilon-constraint method: one objective is minimised, with the
others capped at that place. Places and distances are in shares of each objective's span.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations, product

import numpy as np

from ceed_pp.analysis.fronts import geometry
from ceed_pp.analysis.fronts.archive import Archive
from ceed_pp.api import solve
from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.errors import option_error
from ceed_pp.objectives import COMBINED
from ceed_pp.options import Options
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.quantities import combined_pollutants
from ceed_pp.problem.rules.caps import Caps
from ceed_pp.results.result import DispatchResult

WIDEST_GAP = 0.1  # of the front's length, after the default sweep
PILOT_GAP = 0.06  # likewise, of the line along which two objectives' points are spread
TIE_BREAK = 1e-4  # the weight of the other objectives, so that no point is weakly dominated
MOST_FAILURES = 20  # in a row, to find a point in a gap; then the front has no more
SHARES = (0.5, 0.8, 0.97)  # of a gap; where a cap finds only the gap's end, a looser one is tried
BOUNDARY_WEIGHTS = (0.5, 0.1, 0.9)


@dataclass
class Sweeper:
    horizon: Horizon
    options: Options
    archive: Archive
    _aims: list[Floats] = field(default_factory=list)  # where points were sought
    _tries: Counter[frozenset[DispatchResult]] = field(default_factory=Counter)  # by a gap's ends

    def run(self, sweep: str, points: int) -> None:
        if sweep == "even":
            self._find_ends()
            if self.archive.has_extent:
                self._spread(points)
            return
        self._sweep_weights(2 if sweep == "caps" else points)
        if sweep == "adaptive":
            self._fill(partial(geometry.wide_links, share=WIDEST_GAP))
        elif sweep != "weights" and self.archive.has_extent:
            first, second = self.archive.names
            most, *_, least = self.archive.goals[:, 1]
            for cap in np.linspace(least, most, points)[1:-1].tolist():
                self.archive.add(self._solve(first, {second: cap}))

    def _solve(
        self,
        objective: str | dict[str, float],
        caps: dict[str, float] | None = None,
        weight: float | None = None,
        near: DispatchResult | None = None,
        is_quick: bool = False,
    ) -> DispatchResult:
        """The optimum `near` stands in for the swarm, unless the swarm is all that is asked for."""
        most = self.options.caps_by_name
        most |= {name: min(cap, most.get(name, cap)) for name, cap in (caps or {}).items()}
        others = {name: cap for name, cap in most.items() if name != "emission"}
        options = replace(self.options, objective=objective, weight=weight)
        options = replace(options, emission_cap=most.get("emission"), caps=others or None)
        problem = self.horizon.periods[0].with_objective(objective, weight)
        aimed = replace(self.horizon, periods=[problem])
        start = near._details.point if near and options.refine else None
        return solve(aimed.with_rule(Caps(most)) if most else aimed, options, start, is_quick)

    def _weighted(self, weights: Floats) -> dict[str, float]:
        """In terms of the first objective that counts, so that a cost stays a cost."""
        weights = weights / weights[np.argmax(weights > 0)]
        pairs = zip(self.archive.names, weights.tolist(), strict=True)
        return {name: weight for name, weight in pairs if weight}

    def _sweep_weights(self, points: int) -> None:
        """Pollutants are weighed against cost by their price penalty factors, all else by spans."""
        archive, problem, names = self.archive, self.archive.problem, self.archive.names
        factors = {"cost": 1.0} | problem.price_penalty_factors
        has_one_pollutant = combined_pollutants(problem.system) == ["emission"]
        if set(names) == {"cost", "emission"} and has_one_pollutant:
            if np.isnan(factors["emission"]):
                cause = "it needs a price penalty factor, but no unit emits anything"
                remedy = "Give the thermal units emission data above zero"
                raise option_error("objectives", cause, remedy)
            for weight in np.linspace(0, 1, points).tolist():
                archive.add(self._solve(COMBINED, weight=weight))
            return
        scales = np.array([factors.get(name, np.nan) for name in names])
        lattice = geometry.simplex_lattice(len(names), points)
        if "cost" not in names or not (scales > 0).all():
            self._find_ends()
            if not archive.has_extent:
                return
            scales, lattice = 1 / archive.spans, lattice[lattice.max(axis=1) < 1]
        if len(names) > 2:
            lattice = lattice.clip(min=TIE_BREAK)
        for weights in lattice:
            archive.add(self._solve(self._weighted(weights * scales)))

    def _find_ends(self) -> None:
        """An objective's least may leave the others open, so it is solved again with them."""
        archive, ends = self.archive, []
        for name in archive.names:
            ends.append(self._solve(name))
            archive.add(ends[-1])
        if not archive.has_extent:
            return
        by_end = np.eye(len(ends)).clip(min=TIE_BREAK) / archive.spans
        for end, weights in zip(ends, by_end, strict=True):
            again = self._solve(self._weighted(weights), near=end if end.feasible else None)
            before, after = archive.goals_of([end, again]) @ weights
            if again.feasible and (after < before or not end.feasible):
                archive.front = [result for result in archive.front if result is not end]
                archive.add(again)
            else:
                archive.record(again)

    def _between(
        self, first: DispatchResult, second: DispatchResult, share: float
    ) -> DispatchResult:
        """The objective that changes least between them is minimised, and the others are capped."""
        (one, other), spans = self.archive.goals_of([first, second]), self.archive.spans
        free, aim = int(np.argmin(np.abs(other - one) / spans)), one + share * (other - one)
        self._aims.append(aim)
        caps = dict(zip(self.archive.names, aim.tolist(), strict=True))
        del caps[self.archive.names[free]]
        objective = self._weighted(np.eye(len(spans))[free].clip(min=TIE_BREAK) / spans)
        return self._solve(objective, caps, near=first if share <= 0.5 else second, is_quick=True)

    def _fill(self, find_gaps: Callable[[Floats], Ints], most_points: float = np.inf) -> None:
        """Seeks a point in the first of the gaps, again and again, until none is left to try."""
        archive, failures = self.archive, 0
        shares = SHARES if len(archive.names) == 2 else SHARES[:1]
        while archive.has_extent and len(archive.front) < most_points and failures < MOST_FAILURES:
            pairs = ([archive.front[at] for at in pair] for pair in find_gaps(archive.scaled))
            untried = (pair for pair in pairs if self._tries[frozenset(pair)] < len(shares))
            if not (pair := next(untried, None)):
                return
            (change,) = np.diff(archive.goals_of(pair), axis=0) / archive.spans
            tight, loose = pair if change[np.argmax(np.abs(change))] > 0 else pair[::-1]
            found = self._between(tight, loose, shares[self._tries[frozenset(pair)]])
            self._tries[frozenset(pair)] += 1
            failures = 0 if archive.add_if_apart(found) else failures + 1

    def _spread(self, points: int) -> None:
        if len(self.archive.names) == 2:
            self._spread_along_a_line(points)
        else:
            self._find_boundary(points)
        self._fill(self._gaps, points)

    def _gaps(self, points: Floats) -> Ints:
        aims = np.reshape(self._aims, (-1, len(self.archive.names)))
        return geometry.gaps(points, aims / self.archive.spans)

    def _spread_along_a_line(self, points: int) -> None:
        """A few points tell how the front runs, and are then replaced."""
        archive = self.archive
        if points > 2:
            self._fill(partial(geometry.wide_links, share=PILOT_GAP))
        pilot, places = archive.front, geometry.evenly_along(archive.scaled, points - 2)
        archive.front = [pilot[0], pilot[-1]]
        for segment, share in zip(*places, strict=True):
            archive.add_if_apart(self._between(pilot[segment], pilot[segment + 1], share))

    def _find_boundary(self, points: int) -> None:
        """The trade-off of each two objectives bounds the front, and lies outside every gap."""
        archive, count = self.archive, len(self.archive.names)
        ends, spans, spacing = archive.front, archive.spans, points ** (-1 / (count - 1))
        for share, pair in product(BOUNDARY_WEIGHTS, combinations(range(count), 2)):
            if len(archive.front) < points / 2:
                weights = np.full(count, TIE_BREAK)
                weights[list(pair)] = share, 1 - share
                near = ends[np.argmin(archive.goals_of(ends) @ (weights / spans))]
                found = self._solve(self._weighted(weights / spans), near=near, is_quick=True)
                archive.add_if_apart(found, spacing / 2)
