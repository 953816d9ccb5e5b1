"""Why each outage that a search has left unsecured was given up.

Whether it can be secured alone is settled by a search for that outage only, as far as a budget of
work allows, and beyond it by the linearised program. That program also names its opponents.
"""

from dataclasses import replace

from ceed_pp.problem.horizon import Answer
from ceed_pp.problem.rules.outages import UNPROVEN, Obstacle, Securing
from ceed_pp.solvers.security.conflicts import Conflicts
from ceed_pp.solvers.security.corrective import outage_selection
from ceed_pp.solvers.security.generation import ConstraintGeneration
from ceed_pp.solvers.security.period import PeriodSecurity
from ceed_pp.solvers.security.preventive import OutageSelection
from ceed_pp.solvers.strategy import period_alone

MOST_NODES_ALONE = 10_000  # outages that get a search of their own, times the net's nodes
MOST_NAMED = 10


def securing_of(selection: OutageSelection) -> Securing:
    """Without the reasons, which take a while."""
    price: dict[int, float] = {}
    for (outage, _), multiplier in selection.binding.items():
        price[outage] = price.get(outage, 0.0) + multiplier
    binding = sorted(price, key=price.__getitem__, reverse=True)
    return Securing(binding, selection.actions(), dict(selection.hopeless))


class Reasons:
    def __init__(self, generation: ConstraintGeneration) -> None:
        self._generation, self._nodes_left = generation, MOST_NODES_ALONE

    def securing(self, period: int, selection: OutageSelection) -> Securing:
        unsecured, conflicts = selection.unsecured(), Conflicts(selection)
        found = securing_of(selection)
        binding = tuple(outage for outage in found.binding if outage not in unsecured)
        obstacles, has_slopes = dict(found.obstacles), set(conflicts.outages)
        for outage in reversed(unsecured):  # the worst are the likeliest to be hopeless
            if outage in obstacles or not (selection.dropped | selection.lacks_flow)[outage]:
                continue
            self._nodes_left -= selection.problem.system.grid.node_count
            if self._nodes_left >= 0 and not selection.is_rough:
                obstacle = self._search_alone(period, selection, outage)
            elif outage in has_slopes:
                obstacle = conflicts.obstacle_alone(outage)
            else:
                obstacle = Obstacle("", is_hopeless=True, basis=UNPROVEN)
            obstacles[outage] = obstacle or _conflict(conflicts, outage, binding)
        return replace(found, binding=binding, obstacles=obstacles)

    def _search_alone(self, period: int, among: OutageSelection, outage: int) -> Obstacle | None:
        """None if it succeeds."""
        answer, problem, rule = self._generation.answer, among.problem, among.scenarios.rule
        only, point = rule.only(rule.sets[outage], problem.system), answer.points[period]
        horizon = period_alone(answer.horizon, problem, only)
        selection = outage_selection(only.scenarios(problem, point))
        periods = [PeriodSecurity(problem, point, selection)]
        self._generation.restarted(Answer(horizon, [point]), periods).run_until_met()
        if not selection.unsecured():
            return None
        if selection.hopeless:
            return selection.hopeless[0]
        pairs = selection.worst_pairs([0])
        has_flow = pairs and not selection.lacks_flow[0]
        return Obstacle(selection.limit_of(pairs[0]) if has_flow else "", is_hopeless=True)


def _conflict(conflicts: Conflicts, outage: int, binding: tuple[int, ...]) -> Obstacle:
    """Where the slopes single out no opponents, the dearest binding outages are named."""
    found = Obstacle("", is_hopeless=False, basis=UNPROVEN)
    if outage in conflicts.outages:
        found = conflicts.obstacle_among_secured(outage)
    if found.conflicts:
        return found
    return found._replace(conflicts=binding[:MOST_NAMED], basis=UNPROVEN)
