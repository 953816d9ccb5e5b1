"""The continuous program of a whole horizon, once every discrete choice is made."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.nlp import TYPICAL_PRICE
from ceed_pp.problem.program import CUT_PRICE
from ceed_pp.problem.rules.storage import CHARGING, DISCHARGING, Storage
from ceed_pp.solvers.local.solve import LocalPoint, LocalSolution, solve_together
from ceed_pp.solvers.nonconvex.pieces import SmoothPieces

WASTED_MWH = 1e-6  # by charging and discharging at once; less is the solver's rounding
MOST_DIRECTION_ROUNDS = 6  # each fixes every store that wastes energy, so one or two are usual
NEARLY_FEASIBLE = 1e-6  # a violation that the solver's tolerance explains
EXACT_PENALTY = 100 * TYPICAL_PRICE  # above true multipliers, and low enough to cost no digits
RUNAWAY = 2 * CUT_PRICE  # a multiplier beyond any price in the program


def solve_horizon(
    horizon: Horizon,
    starts: list[OperatingPoint],
    *,
    in_pieces: bool = False,
    rule_weight: float | None = None,
    monitor_as: Answer | None = None,
    control_boxes: Floats | None = None,
    needs_prices: bool = True,
) -> LocalSolution:
    """Without valve points and zones, or else `in_pieces`: those on which the outputs start.

    With a `rule_weight` the program is elastic. Branch limits that `monitor_as` monitored stay so.
    Taps and shunts keep the steps of the starts, unless `control_boxes` give their range by period.
    """
    points = []
    for period, (problem, start) in enumerate(zip(horizon.periods, starts, strict=True)):
        curves, box_mw = problem.system.units.curves, problem.system.units.window_mw
        if in_pieces:
            box_mw = SmoothPieces(problem).box_around(start.state)
        else:
            curves = curves.without_valves().with_kinks(~curves.is_deep_dip)
        control_box = None if control_boxes is None else control_boxes[period]
        monitored: Flags | bool = False
        if isinstance(monitor_as, LocalSolution):
            monitored = monitor_as.formulations[period].monitored
        points.append(LocalPoint(Evaluator(problem), start, box_mw, curves, control_box, monitored))
    solve = partial(solve_together, horizon, points, stay_nearby=in_pieces)
    if rule_weight is not None:
        return solve(elastic=True, rule_weight=rule_weight)
    found = solve()
    if not _lacks_interior(found) or (found.has_prices and not needs_prices):
        return found
    penalised = solve(excess_price=EXACT_PENALTY)
    return penalised if penalised.has_prices and penalised.is_feasible else found


def _lacks_interior(found: LocalSolution) -> bool:
    """Whether limits seem to leave some outputs no choice, as when a ramp just reaches a stop.

    An interior-point method then stalls near the optimum, and its multipliers grow without bound.
    With limits that yield at a high price, an exact penalty, there is an interior again.
    """
    largest = np.abs(found.optimum.multipliers).max()
    return found.violation < NEARLY_FEASIBLE and (not found.has_prices or largest > RUNAWAY)


def solve_with_directions(
    horizon: Horizon, starts: list[OperatingPoint], **how: Any
) -> LocalSolution:
    """A store that charges and discharges at once is held to its net direction there."""
    for _ in range(MOST_DIRECTION_ROUNDS):
        found = solve_horizon(horizon, starts, **how)
        storage = horizon.rule(Storage)
        if not (storage and (is_both := uses_both_directions(found)).any()):
            break
        p_mw = found.p_mw[:, horizon.timing.stores.unit]
        direction = np.where(is_both, np.where(p_mw > 0, CHARGING, DISCHARGING), storage.direction)
        horizon = horizon.with_rule(replace(storage, direction=direction))
    return found


def uses_both_directions(solution: LocalSolution) -> Flags:
    """By period and store: whether it loses energy by charging and discharging at once."""
    horizon, stores = solution.horizon, solution.horizon.timing.stores
    x, variables = solution.optimum.x, solution.rule_rows[Storage].variables
    charge, discharge = x[variables.charge], x[variables.discharge]
    lost_share = 1 / stores.discharge_efficiency - stores.charge_efficiency
    wasted_mw = np.minimum(charge, discharge) * horizon.base_mva * lost_share
    return wasted_mw * horizon.duration_h[:, None] > WASTED_MWH


def moved_points(horizon: Horizon, answer: Answer, p_mw: Floats) -> list[OperatingPoint]:
    """Starts with other outputs. Where those have no load flow, the answer's voltages stay."""
    points = []
    for problem, point, outputs_mw in zip(horizon.periods, answer.points, p_mw, strict=True):
        state, outputs = point.state.copy(), problem.layout.unit_p
        state[outputs] = outputs_mw
        moved = Evaluator(problem).evaluate_one(state, point.voltage)
        moved.state[outputs] = outputs_mw  # also the slack's, which chooses its piece
        points.append(moved if np.isfinite(moved.violation) else point._replace(state=state))
    return points
