"""Cuts for outages after which all set points stay, and which outages are given up.

If the cuts cannot all be met, outages are given up as in Chinneck's heuristic for the maximum
feasible subsystem: those whose elastic cuts are missed by most go first.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ceed_pp.common.arrays import Flags, Floats, Ints, rows_of
from ceed_pp.powerflow.outages import NONE
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.outages.flows import OutageScenarios
from ceed_pp.problem.rules.outages import Obstacle
from ceed_pp.problem.sensitivities import Slopes, slopes_with_load
from ceed_pp.solvers.security.cuts import Planes
from ceed_pp.solvers.security.selection import LEAST_MULTIPLIER, MEMORY, Pair, Selection

WORST_SHARE = 0.1  # of the largest miss; dropping only the worst would take a solve per outage
SEVERITIES = (0.99, 0.95, 0.8, 0.5)  # the shares of an outage that are tried if it has no flow
MANY = 100  # outages that are given up, or about to be
CROWD = 30  # outages that breach one limit; fewer get their cuts in a few rounds
# On a large net, so many new cuts get slopes, and every so many screens take all outages.
MOST_NEW_SLOPES, SCREENS_PER_FULL = 100, 4
MOST_TELLING = 5  # of the limits that an outage breaches, so many show what stands against it


class _EarlierCut(NamedTuple):
    pair: Pair
    plane: Planes
    rounds_left: int


class OutageSelection(Selection):
    least_per_limit, most_per_limit = 1, 3  # a limit's worst outage can change with a step
    most_new = 400  # so many keep a round on a thousand buses to some seconds
    scenarios: OutageScenarios

    def __init__(self, scenarios: OutageScenarios) -> None:
        super().__init__(scenarios, scenarios.intact)
        self.hopeless: dict[int, Obstacle] = {}  # outages that no dispatch can secure
        self._missed_before = np.zeros(0, dtype=np.int64)
        self._bundle: list[_EarlierCut] = []
        self._is_critical = np.zeros(scenarios.count, dtype=bool)  # it has had a cut or a breach
        self._screens = 0  # 1 at a screen of all outages, and counted on from there

    @property
    def is_rough(self) -> bool:
        """Where a large net gives up many outages, their choice moves its cost by some percent."""
        return self.is_large and self.dropped.sum() + len(np.unique(self._missed_before)) > MANY

    def screen(self, point: OperatingPoint) -> None:
        super().screen(point)
        if self._screens == 1:
            self._is_critical = self.breaches_limit | self.lacks_flow

    def screen_the_rest(self) -> None:
        if self._screens > 1:
            self._screens = 0
            self.screen(self.point)

    def _screened(self, point: OperatingPoint) -> tuple[NDArray[np.float32], Flags]:
        """Where there is no load flow, a branch that is only weakened shows the way towards one."""
        scenarios, effects = self.scenarios, self.scenarios.effects
        scenarios.severity[:] = 1.0
        self._screens = self._screens % SCREENS_PER_FULL + 1 if self.is_large else 1
        if self._screens == 1:
            excess, diverges = scenarios.screen(point)
        else:
            excess = np.full((scenarios.count, len(scenarios.limits)), -np.inf, dtype=np.float32)
            diverges = np.zeros(scenarios.count, dtype=bool)
            critical = np.flatnonzero(self._is_critical & ~self.dropped)
            excess[critical], diverges[critical] = scenarios.screen(point, critical)
        self.lacks_flow = diverges.copy()
        takes_more = (np.hstack([effects.changes.dead, effects.regulator]) != NONE).any(axis=1)
        can_weaken = ~(takes_more | scenarios.is_lost.any(axis=1))[: scenarios.count]
        for severity in SEVERITIES:
            left = np.flatnonzero(diverges & can_weaken & ~self.dropped)
            scenarios.severity[left] = severity
            excess[left], diverges[left] = scenarios.screen(point, left)
        return excess, diverges

    def choose_pairs(self) -> list[Pair]:
        """Those of the bundle stand a second time, at the end."""
        pairs = super().choose_pairs()
        self._is_critical[[outage for outage, _ in pairs]] = True
        self._bundle = [cut for cut in self._bundle if cut.pair in pairs and cut.rounds_left]
        return pairs + [cut.pair for cut in self._bundle]

    def planes_of(self, pairs: list[Pair]) -> Planes:
        """A unit that reaches a limit puts a corner into the flows, where one plane makes zigzags.

        So earlier planes stay for some rounds, as in a bundle method. Each is lowered until it is
        as far below the present excess as it was off.
        """
        distinct, state = list(dict.fromkeys(pairs)), self.point.state
        parts = [self._differences(distinct) if self.is_large else super().planes_of(distinct)]
        if len(pairs) > len(distinct):  # they come from `choose_pairs`, with those of the bundle
            for cut in self._bundle:
                too_high_pu = (cut.plane.excess_at(state) - self.excess_of([cut.pair])).clip(min=0)
                parts.append(cut.plane._replace(bound=cut.plane.bound + 2 * too_high_pu))
        self._planes = Planes.joined(parts, len(state), self.problem.system.grid.node_count)
        return self._planes

    def record_multipliers(self, pairs: list[Pair], multipliers: Floats) -> None:
        super().record_multipliers(pairs, multipliers)
        response, count = self.scenarios.response, len(pairs) - len(self._bundle)
        if response.enforce_q_lims or response.distributed_slack or not self.is_large:
            self._bundle = [cut._replace(rounds_left=cut.rounds_left - 1) for cut in self._bundle]
            for at in np.flatnonzero(multipliers[:count] > LEAST_MULTIPLIER).tolist():
                self._bundle.append(
                    _EarlierCut(pairs[at], rows_of(self._planes, slice(at, at + 1)), MEMORY)
                )

    def _differences(self, pairs: list[Pair]) -> Planes:
        """An outage mostly adds little to a value of the intact net, which the program has exactly.

        So where that gives smaller slopes, only the difference between the two is linearised. For
        a cut that is not likely to bind, that difference is taken as constant.
        """
        state, bounds = self.point.state, self.scenarios.bounds
        set_points, span = self.set_points.column, self.set_points.span
        limit, excess_pu = np.array(pairs)[:, 1], self.excess_of(pairs)
        column, per_value = bounds.column[limit], bounds.excess_per_value[limit]
        has_entry = self._is_smooth_entry(limit)
        slopes = np.zeros((len(pairs), len(set_points)))
        by_load = np.zeros((len(pairs), self.problem.system.grid.node_count))
        sloped = np.flatnonzero(~has_entry | self._may_bind(pairs))
        if len(sloped):
            slopes[sloped], by_load[sloped] = self._slopes_of([pairs[at] for at in sloped])
        if len(rows := sloped[has_entry[sloped]]):
            distinct, place = np.unique(column[rows], return_inverse=True)
            evaluator = self.scenarios.intact_evaluator
            of_intact = slopes_with_load(evaluator, self.point, distinct, set_points)
            intact = Slopes(*(part[place] * per_value[rows, None] for part in of_intact))
            differences = slopes[rows] - intact.by_state
            has_entry[rows] = is_smaller = np.abs(differences) @ span < np.abs(slopes[rows]) @ span
            slopes[rows[is_smaller]] = differences[is_smaller]
            by_load[rows[is_smaller]] -= intact.by_load[is_smaller]
        rows = np.flatnonzero(has_entry)
        shape = len(pairs), len(state)
        of_entries = sparse.csr_array((per_value[rows], (rows, column[rows])), shape)
        return Planes.through(state, excess_pu, self._sparse(slopes) + of_entries, by_load)

    def _may_bind(self, pairs: list[Pair]) -> Flags:
        """Those that bound lately or are given up, and the worst breaches among the others."""
        is_known = np.array([pair in self._age for pair in pairs])
        is_known |= self.dropped[[outage for outage, _ in pairs]]
        new_pu = np.where(is_known, -np.inf, self.excess_of(pairs))
        worst = np.argsort(-new_pu, kind="stable")[:MOST_NEW_SLOPES]
        is_known[worst[new_pu[worst] > 0]] = True
        return is_known

    def _is_smooth_entry(self, limit: Ints) -> Flags:
        """Whether the program can have a limit's value. A loading has a corner at zero."""
        layout, bounds, state = self.problem.layout, self.scenarios.bounds, self.point.state
        column = bounds.column[limit]
        is_tapped = np.isin(column - layout.loading, self.problem.system.controls.port)
        is_loaded = (column < layout.angle) & (state[column] > bounds.low[limit] / 2)
        return (column < layout.loading) | (is_loaded & ~is_tapped)

    def drop_scenarios(self, pairs: list[Pair], misses_pu: Floats, decay: float) -> None:
        """One miss may be an error of the linearisation, so it takes two in a row.

        Late rounds take any two, and give up more at once, so that the conflicts end before the
        steps do.
        """
        outages = np.array([outage for outage, _ in pairs], dtype=np.int64)
        least_pu = WORST_SHARE / decay * misses_pu.max(initial=0.0)
        is_worst = (misses_pu > least_pu) & np.isin(outages, self._missed_before)
        self.dropped[outages[is_worst]] = self.breaches_limit[outages[is_worst]]
        missed = outages[misses_pu > 0]
        self._missed_before = np.union1d(missed, self._missed_before) if decay > 1 else missed
        if decay > 1:
            self._drop_alike([pairs[at] for at in np.flatnonzero(is_worst)], least_pu)

    def _drop_alike(self, missed: list[Pair], least_pu: float) -> None:
        """Thousands can breach one limit, and only a few of them get a cut in a round."""
        for limit in sorted({limit for _, limit in missed}):
            is_alike = self._excess[limit] > max(least_pu, self.scenarios.tolerance_pu[limit])
            if (is_alike & ~self.dropped).sum() > CROWD:
                self.dropped |= is_alike

    def unsecured(self) -> list[int]:
        """The mildest first."""
        self.screen_the_rest()
        outages = np.flatnonzero(self.breaches_limit | self.lacks_flow)
        worst_pu = np.where(self.lacks_flow[outages], np.inf, 0.0)
        for excess in self._excess.values():
            worst_pu = np.maximum(worst_pu, excess[outages])
        return outages[np.argsort(worst_pu, kind="stable")].tolist()

    def worst_pairs(self, outages: list[int]) -> list[Pair]:
        """The worst breaches of each, in the order of the outages."""
        limits = np.array(list(self._excess), dtype=np.int64)
        excess = np.array([row[outages] for row in self._excess.values()])
        excess = excess.reshape(len(limits), len(outages)).T
        excess[excess <= self.scenarios.tolerance_pu[limits]] = 0.0
        worst = np.argsort(-excess, axis=1, kind="stable")[:, :MOST_TELLING]
        row, rank = np.nonzero(np.take_along_axis(excess, worst, axis=1))
        return [
            (outages[at], int(limit))
            for at, limit in zip(row, limits[worst[row, rank]], strict=True)
        ]

    def limit_of(self, pair: Pair) -> str:
        _, limit = pair
        return self.scenarios.label(limit)

    def actions(self) -> dict[int, Floats]:
        return {}
