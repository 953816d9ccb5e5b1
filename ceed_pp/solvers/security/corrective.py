"""Cuts for outages that each have a corrective action, by Benders decomposition.

Where the units cannot reach a secure point after an outage, the shortfall and its slopes in their
intact outputs give a cut. Cuts stay, so that together they outline what is secure.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.outages.flows import OutageScenarios
from ceed_pp.problem.rules.outages import Obstacle
from ceed_pp.solvers.security.actions import Corrector
from ceed_pp.solvers.security.cuts import Planes
from ceed_pp.solvers.security.preventive import OutageSelection
from ceed_pp.solvers.security.redispatch import Redispatch, redispatch
from ceed_pp.solvers.security.selection import Pair, Selection

MOST_NEW_CUTS = 8  # in a round; each takes an AC program, and most others are met along with them
NEGLIGIBLE_SLOPE, ALIKE = 1e-4, 1e-3  # of a cut's largest slope
# The AC equations are not convex, so a cut that was made far away can cut off too much.
LOOSENING, EXACT_PU = 0.05, 1e-2


@dataclass
class _Cut:
    outage: int
    plane: Planes
    shortfall_pu: float  # where it was made
    limit: str
    is_replaced: bool = False  # by a later one with nearly the same slopes


class CorrectiveSelection(OutageSelection):
    """The second number of a pair is that of a cut."""

    def __init__(self, scenarios: OutageScenarios) -> None:
        super().__init__(scenarios)
        self._cuts: list[_Cut] = []
        self._securable: set[int] = set()  # by some dispatch, whatever the units' reach
        self._last_actions: dict[int, Floats] = {}  # of the outages that took an AC program
        self._were_others_secure = False  # the outages without cuts, at their last screen

    def screen(self, point: OperatingPoint) -> None:
        """Outages that have cuts come first. While one fails by much, the others can wait.

        On a large net, once they have all been found secure, they wait until the rounds end.
        """
        rule, threads = self.scenarios.rule, self.scenarios.evaluator.threads
        self.point, self.scenarios = point, rule.scenarios(self.problem, point, threads)
        self._corrector = Corrector(self.scenarios, point, self._last_actions)
        self._newest: dict[int, int] = {}  # by outage, its cut at this point
        flags = np.zeros((4, self.scenarios.count), dtype=bool)
        self._is_screened, self._is_tried, self.breaches_limit, self.lacks_flow = flags
        with_cuts = np.unique([outage for outage, _ in self.choose_pairs()]).astype(np.int64)
        self._correct(self._breaching(with_cuts), len(with_cuts))
        is_near = all(self._cuts[at].shortfall_pu < EXACT_PU for at in self._newest.values())
        if is_near and not (self.is_large and self._were_others_secure):
            self.screen_the_rest()

    def screen_the_rest(self) -> None:
        if len(others := np.flatnonzero(~self._is_screened)):
            cuts = len(self._newest)
            self._correct(self._breaching(others), cuts + MOST_NEW_CUTS)
            self._were_others_secure = len(self._newest) == cuts

    def _breaching(self, outages: Ints) -> Ints:
        """Of these, the ones that are not dropped, and that breach a limit without an action."""
        excess, diverges = self.scenarios.screen(self.point, outages)
        breaches = diverges | (excess > self.scenarios.tolerance_pu).any(axis=1)
        self.lacks_flow[outages], self.breaches_limit[outages] = diverges, breaches
        self._is_screened[outages] = True
        return outages[breaches & ~self.dropped[outages]]

    def _correct(self, outages: Ints, most_cuts: int) -> None:
        failing = self._corrector.take_steps(outages)
        self._mark_secure(np.setdiff1d(outages, failing))
        for outage in failing:
            if len(self._newest) < most_cuts:
                self._redispatch(outage)

    def _mark_secure(self, outages: Ints | int) -> None:
        self.breaches_limit[outages] = self.lacks_flow[outages] = False
        self._is_tried[outages] = True

    def _redispatch(self, outage: int) -> None:
        found = self._corrector.redispatch(outage)
        self._is_tried[outage] = True
        if outage in self.scenarios.actions:
            self._last_actions[outage] = self.scenarios.actions[outage]
        if found.is_secure:
            self._mark_secure(outage)
            return
        if found.limit:
            self.lacks_flow[outage] = False
        if found.may_be_hopeless and outage not in self._securable:
            unlimited = redispatch(self.scenarios, self.point, outage, within_reach=False)
            if unlimited.may_be_hopeless:
                self.hopeless[outage] = Obstacle(unlimited.limit, is_hopeless=True)
                self.dropped[outage] = True
                return
            self._securable.add(outage)
        if np.isfinite(found.shortfall_pu):
            self._add_cut(outage, found)
        else:
            self.dropped[outage] = True

    def _add_cut(self, outage: int, found: Redispatch) -> None:
        """Scaled so that its excess is in per unit of the power that helps most."""
        by_state, by_load = found.slopes
        largest = np.abs(by_state[self.problem.layout.unit_p]).max()
        scale = 1 / max(largest * self.problem.system.grid.base_mva, 1.0)
        kept = np.where(np.abs(by_state) > NEGLIGIBLE_SLOPE * largest, by_state, 0.0)
        slopes, shortfall_pu = sparse.csr_array(kept[None] * scale), found.shortfall_pu * scale
        plane = Planes.through(
            self.point.state, np.array([shortfall_pu]), slopes, by_load[None] * scale
        )
        alike = ALIKE * abs(slopes).max()
        for cut in self._cuts:
            if cut.outage == outage and abs(cut.plane.slopes - slopes).max() < alike:
                cut.is_replaced = True
        self._newest[outage] = len(self._cuts)
        self._cuts.append(_Cut(outage, plane, shortfall_pu, found.limit))

    def choose_pairs(self) -> list[Pair]:
        return [
            (cut.outage, at)
            for at, cut in enumerate(self._cuts)
            if not (cut.is_replaced or self.dropped[cut.outage])
        ]

    def planes_of(self, pairs: list[Pair]) -> Planes:
        nodes = self.problem.system.grid.node_count
        return Planes.joined(
            [self._cuts[at].plane for _, at in pairs], len(self.point.state), nodes
        )

    def record_multipliers(self, pairs: list[Pair], multipliers: Floats) -> None:
        Selection.record_multipliers(self, pairs, multipliers)
        for outage, at in self.binding:
            cut = self._cuts[at]
            if cut.shortfall_pu > EXACT_PU and not self.breaches_limit[outage]:
                cut.plane.bound[:] += LOOSENING * cut.shortfall_pu

    def errors_pu(self, pairs: list[Pair], expected_pu: Floats) -> dict[Pair, float]:
        expected: dict[int, float] = {}
        for (outage, _), excess_pu in zip(pairs, expected_pu.tolist(), strict=True):
            expected[outage] = max(excess_pu, expected.get(outage, -np.inf))
        return {
            (outage, at): self._cuts[at].shortfall_pu - expected[outage]
            for outage, at in self._newest.items()
            if outage in expected
        }

    def _drop_alike(self, missed: list[Pair], least_pu: float) -> None:
        """Each has its own action, so one says little about another."""

    def unsecured(self) -> list[int]:
        """Those that the last screen has left waiting are tried now."""
        self.screen_the_rest()
        waiting = np.flatnonzero(self.breaches_limit & ~self._is_tried)
        self._correct(np.setdiff1d(waiting, list(self.hopeless)), self.scenarios.count)
        shortfall_pu = {outage: self._cuts[at].shortfall_pu for outage, at in self._newest.items()}
        outages = np.flatnonzero(self.breaches_limit).tolist()
        return sorted(outages, key=lambda outage: shortfall_pu.get(outage, np.inf))

    def worst_pairs(self, outages: list[int]) -> list[Pair]:
        return [(outage, self._newest[outage]) for outage in outages if outage in self._newest]

    def limit_of(self, pair: Pair) -> str:
        _, at = pair
        return self._cuts[at].limit

    def actions(self) -> dict[int, Floats]:
        return self.scenarios.actions


def outage_selection(scenarios: OutageScenarios) -> OutageSelection:
    if scenarios.response.corrective:
        return CorrectiveSelection(scenarios)
    return OutageSelection(scenarios)
