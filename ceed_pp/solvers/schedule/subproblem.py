"""A horizon's smooth program under one commitment: its optimum, or else its least violation."""

from dataclasses import replace

from ceed_pp.common.arrays import Floats
from ceed_pp.network.system import System
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.horizon import Horizon
from ceed_pp.solvers.discrete_steps import round_by_halves
from ceed_pp.solvers.local.continuous import NEARLY_FEASIBLE, solve_horizon, solve_with_directions
from ceed_pp.solvers.local.solve import LocalSolution

# The rules' weight in an elastic solve, against a period's own limits. With a low one they give way
# first, and show as the cause. A high one leaves the violation to a period, for a feasibility cut.
LOW_RULE_WEIGHT, HIGH_RULE_WEIGHT = 0.01, 10.0


def solve_smooth(
    horizon: Horizon,
    starts: list[OperatingPoint],
    with_directions: bool = False,
    rule_weight: float = LOW_RULE_WEIGHT,
) -> LocalSolution:
    """Without valve points and zones. Taps and shunts end on whole steps."""
    horizon = without_zones(horizon)
    if horizon.periods[0].system.controls.stepped:
        starts = _on_steps(horizon, starts, rule_weight)
    solve = solve_with_directions if with_directions else solve_horizon
    found = solve(horizon, starts)
    if found.is_feasible_optimum:
        return found
    nearest = solve(horizon, starts, rule_weight=rule_weight, monitor_as=found)
    if nearest.violation >= NEARLY_FEASIBLE:
        return nearest
    again = solve(horizon, nearest.points, monitor_as=nearest)
    return min(nearest, again, key=lambda solution: (solution.violation, not solution.has_prices))


def _on_steps(
    horizon: Horizon, starts: list[OperatingPoint], rule_weight: float
) -> list[OperatingPoint]:
    def solve(starts: list[OperatingPoint], boxes: Floats, elastic: bool) -> LocalSolution:
        weight = rule_weight if elastic else None
        return solve_horizon(horizon, starts, rule_weight=weight, control_boxes=boxes)

    return round_by_halves(horizon, starts, solve).starts


def without_zones(horizon: Horizon) -> Horizon:
    zones_mw = horizon.periods[0].system.units.zones_mw
    if not zones_mw.size:
        return horizon
    systems = [problem.system.with_units(zones_mw=zones_mw[:, :0]) for problem in horizon.periods]
    return with_systems(horizon, systems)


def with_systems(horizon: Horizon, systems: list[System]) -> Horizon:
    pairs = zip(horizon.periods, systems, strict=True)
    return replace(horizon, periods=[problem.with_system(system) for problem, system in pairs])
