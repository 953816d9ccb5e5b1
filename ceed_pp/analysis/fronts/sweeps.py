"""pareto: sweeps of dispatches that trace the trade-off between two to four quantities.

A weighted sum finds a point of the front's convex hull, but cannot say where. So a point that must
lie in a given place is found by the epsilon-constraint method: one objective is minimised, with the
others capped at that place.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations, compress, product
from typing import Any

import numpy as np

from ceed_pp.analysis.fronts import geometry
from ceed_pp.analysis.fronts.front import Front
from ceed_pp.api import solve
from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.common.checks import check_choice, check_count
from ceed_pp.common.progress import progress_bar
from ceed_pp.errors import Faults, Interrupted, option_error, some_of, warn_of_interruption
from ceed_pp.network.tables import Net
from ceed_pp.objectives import COMBINED, SWEEPS, Named, check_named, name_of
from ceed_pp.options import Options
from ceed_pp.problem.building import build_horizon
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.quantities import combined_pollutants
from ceed_pp.problem.rules.caps import Caps
from ceed_pp.results.result import DispatchResult

MOST_OBJECTIVES = 4
WIDEST_GAP = 0.1  # of the front's length, after the default sweep
PILOT_GAP = 0.06  # likewise, of the line along which two objectives' points are spread
TIE_BREAK = 1e-4  # the weight of the other objectives, so that no point is weakly dominated
SAME_VALUE = 1e-6  # relative; an objective that spans no more has only the solver's rounding
NARROWEST_GAP = 1e-5  # of the spans; a narrower one is a point found twice
MOST_FAILURES = 20  # in a row, to find a point in a gap; then the front has no more
SHARES = (0.5, 0.8, 0.97)  # of a gap; where a cap finds only the gap's end, a looser one is tried
RIM_WEIGHTS, RIM_SPACING = (0.5, 0.1, 0.9), 0.5
NONE_BETWEEN = (
    "No dispatch was found in between that these do not dominate, as happens with prohibited "
    "zones, valve points and coarse steps."
)


def pareto(
    net: Net,
    *,
    objectives: Sequence[Named] = ("cost", "emission"),
    sweep: str = "adaptive",
    points: int = 31,
    progress: bool = False,
    **options: Any,
) -> Front:
    """Trace the trade-off between two to four quantities. The net is not changed.

    Args:
        net: a pandapower net with limits, and with the data that the objectives need.
        objectives: names such as "cost", "emission", "loss" or "nox", or your own `Quantity`.
        sweep: "weights" minimises w F + (1 - w) Pf E for evenly spaced w, as the paper does.
            "adaptive" then adds points until no gap exceeds a tenth of the front's length. "even"
            spreads exactly `points` over the front. For two objectives, "caps" minimises the first
            under evenly spaced caps on the second, and "both" does that beside "weights".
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
    objectives = _checked(objectives, sweep, faults)
    check_count("points", points, len(objectives), faults)
    chosen = Options.read(options, faults, objective=dict.fromkeys(objectives, 1.0), weight=None)
    horizon = build_horizon(net, chosen, faults)
    with progress_bar("dispatches", points, progress) as bar:
        search = _Sweep(horizon, chosen, tuple(map(name_of, objectives)), sweep, points, bar)
        try:
            search.run()
        except KeyboardInterrupt as stop:
            if isinstance(stop, Interrupted):
                search.add(stop.so_far)
            if not search.swept:
                raise
            warn_of_interruption()
            return search.result(is_interrupted=True)
    return search.result()


def _checked(objectives: Any, sweep: str, faults: Faults) -> Sequence[Named]:
    """Where they are wrong, the usual ones stand in, so that other faults are found too."""
    listed, known = (
        list(objectives) if isinstance(objectives, list | tuple) else [objectives],
        len(faults),
    )
    for each in listed:
        check_named("objectives", each, faults)
    if (
        len(faults) == known
        and not 2 <= len(set(map(name_of, listed))) == len(listed) <= MOST_OBJECTIVES
    ):
        remedy = "Give a list of two to four different ones, such as ['cost', 'loss']"
        faults.add_option("objectives", f"{objectives!r} cannot make a front", remedy)
    if len(faults) > known:
        return "cost", "redispatch"
    if len(listed) > 2 and sweep in ("caps", "both"):
        faults.add_option(
            "sweep", f"{sweep!r} is for two objectives", "Use 'even', which also uses caps"
        )
    return listed


@dataclass
class _Sweep:
    horizon: Horizon
    options: Options
    names: tuple[str, ...]
    sweep: str
    points: int
    bar: Any
    swept: list[DispatchResult] = field(default_factory=list)
    front: list[DispatchResult] = field(default_factory=list)
    _values: dict[DispatchResult, tuple[float, ...]] = field(default_factory=dict)
    _aims: list[Floats] = field(default_factory=list)  # where points were sought
    _tries: Counter[frozenset[DispatchResult]] = field(default_factory=Counter)  # by a gap's ends

    def run(self) -> None:
        sweep, points = self.sweep, self.points
        if sweep == "even":
            self._find_ends()
            if self._has_extent:
                self._spread(points)
            return
        self._sweep_weights(2 if sweep == "caps" else points)
        if sweep == "adaptive":
            self._fill(partial(geometry.wide_links, share=WIDEST_GAP))
        elif sweep != "weights" and len(self.front) > 1:
            first, second = self.names
            for cap in np.linspace(*self._goals[[-1, 0], 1], points)[1:-1].tolist():
                self.add(self._solve({first: 1.0}, {second: cap}))

    def add(self, result: DispatchResult) -> bool:
        """True if the front has gained it."""
        self._record(result)
        if not result.feasible:
            return False
        is_beaten = geometry.beaten_by(self._goals, self._goals_of([result])[0])
        if is_beaten is None:
            return False
        self.front = [*compress(self.front, ~is_beaten), result]
        self.front.sort(key=self._values_of)
        return True

    def _goals_of(self, results: Sequence[DispatchResult]) -> Floats:
        return np.array(list(map(self._values_of, results))).reshape(-1, len(self.names))

    def _values_of(self, result: DispatchResult) -> tuple[float, ...]:
        if result not in self._values:
            problem, state = result._details.problem, result._details.point.state
            values = state[problem.layout.quantities].tolist()
            self._values[result] = tuple(
                values[problem.quantities.place_of[name]] for name in self.names
            )
        return self._values[result]

    def _record(self, result: DispatchResult) -> None:
        self.swept.append(result)
        self.bar.total = max(self.points, len(self.swept))
        self.bar.update()

    def result(self, is_interrupted: bool = False) -> Front:
        front, factor = self.front, self.horizon.periods[0].price_penalty_factor
        if front and not self._has_extent:
            front = [front[np.argmin((self._goals / self._spans).sum(axis=1))]]
        remarks = () if is_interrupted else tuple(self._remarks(self.sweep, self.points))
        return Front(tuple(front), tuple(self.swept), factor, is_interrupted, self.names, remarks)

    @property
    def _goals(self) -> Floats:
        return self._goals_of(self.front)

    @property
    def _has_extent(self) -> bool:
        return len(self.front) > 1 and np.count_nonzero(self._varies) > 1

    @property
    def _varies(self) -> Flags:
        noise = [self.horizon.periods[0].quantities[name].noise for name in self.names]
        rounding = np.maximum(SAME_VALUE * np.abs(self._goals).max(axis=0), np.multiply(noise, 10))
        return np.ptp(self._goals, axis=0) > rounding

    @property
    def _spans(self) -> Floats:
        """Each objective's over the front. One that does not vary gets its size instead."""
        size = np.abs(self._goals).max(axis=0).clip(min=1.0)
        return np.where(self._varies, np.ptp(self._goals, axis=0), size)

    def _solve(
        self,
        objective: str | dict[str, float],
        caps: dict[str, float] | None = None,
        near: DispatchResult | None = None,
        weight: float | None = None,
        is_quick: bool = True,
    ) -> DispatchResult:
        """The optimum `near` stands in for the swarm, unless the swarm is all that is asked for."""
        if isinstance(objective, dict) and list(objective.values()) == [1.0]:
            (objective,) = objective
        most = self.options.caps_by_name
        most |= {name: min(cap, most.get(name, cap)) for name, cap in (caps or {}).items()}
        others = {name: cap for name, cap in most.items() if name != "emission"}
        changes: dict[str, Any] = {"emission_cap": most.get("emission"), "caps": others or None}
        options = replace(self.options, objective=objective, weight=weight, **changes)
        aimed = replace(
            self.horizon, periods=[self.horizon.periods[0].with_objective(objective, weight)]
        )
        start = near._details.point if near and options.refine else None
        return solve(
            aimed.with_rule(Caps(most)) if most else aimed,
            options,
            start,
            is_quick and start is not None,
        )

    def _sweep_weights(self, points: int) -> None:
        """Pollutants are weighed against cost by their price penalty factors, and all else by spans."""
        problem, lattice = (
            self.horizon.periods[0],
            geometry.simplex_lattice(len(self.names), points),
        )
        factors = {"cost": 1.0} | problem.price_penalty_factors
        if (
            set(self.names)
            == {"cost", *combined_pollutants(problem.system)}
            == {"cost", "emission"}
        ):
            if np.isnan(factors["emission"]):
                remedy = "Give the thermal units emission data above zero"
                raise option_error(
                    "objectives",
                    "no unit emits anything, so there is no price penalty factor",
                    remedy,
                )
            for weight in np.linspace(0, 1, points).tolist():
                self.add(self._solve(COMBINED, weight=weight))
            return
        scales = np.array([factors.get(name, np.nan) for name in self.names])
        if "cost" not in self.names or np.isnan(scales).any():
            self._find_ends()
            if not self._has_extent:
                return
            scales, lattice = 1 / self._spans, lattice[lattice.max(axis=1) < 1]
        for weights in lattice.clip(min=TIE_BREAK) if len(self.names) > 2 else lattice:
            self.add(self._solve(self._weighted(weights * scales)))

    def _weighted(self, weights: Floats) -> dict[str, float]:
        """In terms of the first objective that counts, so that a cost stays a cost."""
        unit = weights[np.argmax(weights > 0)]
        return {name: float(w / unit) for name, w in zip(self.names, weights, strict=True) if w}

    def _find_ends(self) -> None:
        """Each objective's least may leave the others open, so it is solved again with them."""
        ends = []
        for name in self.names:
            self.add(end := self._solve(name))
            ends.append(end)
        if not self._has_extent:
            return
        for end, weights in zip(
            ends, np.eye(len(ends)).clip(min=TIE_BREAK) / self._spans, strict=True
        ):
            again = self._solve(
                self._weighted(weights), near=end if end.feasible else None, is_quick=False
            )
            before, after = self._goals_of([end, again]) @ weights
            if again.feasible and not (end.feasible and before <= after):
                self.front = [each for each in self.front if each is not end]
                self.add(again)
            else:
                self._record(again)

    def _between(
        self, first: DispatchResult, second: DispatchResult, share: float
    ) -> DispatchResult:
        """The objective that changes least between them is minimised, and the others are capped."""
        (one, other), spans = self._goals_of([first, second]), self._spans
        free = int(np.argmin(np.abs(other - one) / spans))
        weights = np.eye(len(spans))[free].clip(min=TIE_BREAK) / spans
        self._aims.append(one + share * (other - one))
        caps = dict(zip(self.names, self._aims[-1].tolist(), strict=True))
        del caps[self.names[free]]
        return self._solve(self._weighted(weights), caps, first if share <= 0.5 else second)

    def _add_if_new(self, found: DispatchResult, least_distance: float = NARROWEST_GAP) -> bool:
        away = (self._goals - self._goals_of([found])) / self._spans
        if found.feasible and np.linalg.norm(away, axis=1).min() > least_distance:
            return self.add(found)
        self._record(found)
        return False

    def _fill(self, find_gaps: Callable[[Floats], Ints], most_points: float = np.inf) -> None:
        """Seeks a point in the first of the gaps, again and again, until none is left to try."""
        failures, shares = 0, SHARES if len(self.names) == 2 else SHARES[:1]
        while self._has_extent and len(self.front) < most_points and failures < MOST_FAILURES:
            pairs = (
                [self.front[at] for at in pair] for pair in find_gaps(self._goals / self._spans)
            )
            untried = (pair for pair in pairs if self._tries[frozenset(pair)] < len(shares))
            if not (pair := next(untried, None)):
                return
            key = frozenset(pair)
            first, second = self._goals_of(pair) / self._spans
            if (second - first)[np.argmax(np.abs(second - first))] < 0:
                pair.reverse()
            found = self._between(pair[0], pair[1], shares[self._tries[key]])
            self._tries[key] += 1
            failures = 0 if self._add_if_new(found) else failures + 1

    def _spread(self, points: int) -> None:
        if len(self.names) == 2:
            self._spread_along_a_line(points)
        else:
            self._find_rims(points)
        self._fill(self._gaps, points)

    def _gaps(self, points: Floats) -> Ints:
        return geometry.gaps(points, np.reshape(self._aims, (-1, len(self.names))) / self._spans)

    def _spread_along_a_line(self, points: int) -> None:
        """A few points tell how the front runs, and are then replaced."""
        if points > 2:
            self._fill(partial(geometry.wide_links, share=PILOT_GAP))
        pilot, places = self.front, geometry.evenly_along(self._goals / self._spans, points - 2)
        self.front = [pilot[0], pilot[-1]]
        for segment, share in zip(*places, strict=True):
            self._add_if_new(self._between(pilot[segment], pilot[segment + 1], share))

    def _find_rims(self, points: int) -> None:
        """The trade-off of each two objectives bounds the front, and lies outside every gap."""
        ends, spans, count = self.front, self._spans, len(self.names)
        spacing = RIM_SPACING * points ** (-1 / (count - 1))
        for share, pair in product(RIM_WEIGHTS, combinations(range(count), 2)):
            if len(self.front) < max(points / 3, count + 1) < points:
                weights = np.full(count, TIE_BREAK)
                weights[list(pair)] = share, 1 - share
                near = ends[np.argmin(self._goals_of(ends) @ (weights / spans))]
                self._add_if_new(self._solve(self._weighted(weights / spans), near=near), spacing)

    def _remarks(self, sweep: str, points: int) -> Iterator[str]:
        if not self.front:
            return
        if not self._has_extent:
            yield f"The front is a single point, since {self._why_single()}."
        elif sweep == "even" and len(self.front) < points:
            yield f"Only {len(self.front)} of the {points} points were found. {NONE_BETWEEN}"
        elif sweep == "adaptive" and len(
            wide := geometry.wide_links(self._goals / self._spans, WIDEST_GAP)
        ):
            between = some_of(f"{first} and {second}" for first, second in np.sort(wide))
            yield f"A gap above a tenth of its length remains between points {between}. {NONE_BETWEEN}"

    def _why_single(self) -> str:
        system, names = self.horizon.periods[0].system, " and ".join(self.names)
        if (feasible := sum(result.feasible for result in self.swept)) == 1:
            return f"only {feasible} of the {len(self.swept)} dispatches is feasible"
        cause = f"the objectives do not conflict: one dispatch has the least {names} at once"
        if (system.is_in_island @ system.units.is_free <= 1).all():
            return f"{cause}. No island has two units that can trade output"
        return cause
