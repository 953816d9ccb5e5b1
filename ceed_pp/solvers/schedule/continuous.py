"""One local solve of all periods together, once every discrete choice is made."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint, best_of
from ceed_pp.problem.formulation import CUT_PRICE, Formulation
from ceed_pp.problem.horizon import Breach, Horizon
from ceed_pp.problem.merit_order import merit_order_states
from ceed_pp.problem.nlp import TYPICAL_PRICE
from ceed_pp.problem.program import Program
from ceed_pp.solvers.local.solve import LocalPoint, LocalSolution, solve_together
from ceed_pp.solvers.nonconvex.pieces import SmoothPieces
from ceed_pp.solvers.refinement import flat_start

WASTED_MWH = 1e-6  # by charging and discharging at once; less is the solver's rounding
MOST_DIRECTION_ROUNDS = 6
NEARLY_FEASIBLE = 1e-6
EXACT_PENALTY = 100 * TYPICAL_PRICE  # above true multipliers, and low enough to cost no digits
RUNAWAY = 2 * CUT_PRICE  # a multiplier beyond any price in the program


@dataclass(frozen=True)
class Schedule:
    """A horizon's periods, each solved and judged by its own evaluator."""

    horizon: Horizon
    solutions: list[LocalSolution]
    coupling_rows: slice  # of the program
    charging: tuple[Ints, Ints]  # the variables of the stores' charging and discharging
    is_degenerate: bool = False  # see `_lacks_interior`

    @cached_property
    def points(self) -> list[OperatingPoint]:
        return [solution.candidate for solution in self.solutions]

    @cached_property
    def states(self) -> Floats:
        return np.array([point.state for point in self.points])

    @property
    def p_mw(self) -> Floats:
        return self.states[:, self.horizon.periods[0].layout.unit_p]

    @cached_property
    def breaches(self) -> list[Breach]:
        emission = self.states[:, self.horizon.periods[0].layout.emission] @ self.horizon.duration_h
        return list(self.horizon.breaches(self.p_mw, float(emission)))

    @cached_property
    def objective(self) -> float:
        horizon = self.horizon
        starts = horizon.start_costs.sum() * horizon.periods[0].weights.per_cost
        return float([point.objective for point in self.points] @ horizon.duration_h + starts)

    @cached_property
    def rank(self) -> tuple[float, float]:
        """(violation, objective), as an operating point has it."""
        of_couplings = sum(abs(each.value - each.bound) for each in self.breaches)
        of_periods = sum(point.violation for point in self.points)
        return of_periods + of_couplings / self.horizon.base_mva, self.objective

    @property
    def is_feasible(self) -> bool:
        return self.rank[0] == 0

    @property
    def has_prices(self) -> bool:
        return self.solutions[0].has_prices

    @cached_property
    def network_prices(self) -> Floats:
        """By variable of the program: what one more per unit of it is worth to its period's net."""
        first = self.solutions[0]
        multipliers = first.point.multipliers.copy()
        multipliers[self.coupling_rows.start :] = 0.0
        return -(multipliers @ first.jacobian)

    @property
    def unit_prices(self) -> Floats:
        """Shape (periods, units): the same per MWh of each output, in the objective's terms."""
        outputs = np.array([solution.formulation.p for solution in self.solutions])
        per_mwh = self.solutions[0].nlp.scale * self.horizon.base_mva * self.horizon.duration_h
        return self.network_prices[outputs] / per_mwh[:, None] * self.has_prices

    @property
    def wasted_mwh(self) -> Floats:
        """By period and store: the energy that is lost by charging and discharging at once."""
        stores, x = self.horizon.timing.stores, self.solutions[0].point.x
        both_mw = np.minimum(*(x[each] for each in self.charging)) * self.horizon.base_mva
        lost = 1 / stores.discharge_efficiency - stores.charge_efficiency
        return both_mw * lost * self.horizon.duration_h[:, None]


def first_points(horizon: Horizon) -> list[OperatingPoint]:
    """In each period, the better of the stored outputs and the merit order."""
    points = []
    for problem in horizon.periods:
        states, outputs = np.tile(problem.stored_state, (2, 1)), problem.layout.unit_p
        states[1, outputs] = merit_order_states(problem, 1, np.random.default_rng(0))[0, outputs]
        solved = Evaluator(problem).evaluate(states)
        point = best_of(solved.candidate(0), solved.candidate(1))
        points.append(point if np.isfinite(point.violation) else flat_start(problem))
    return points


def moved_points(horizon: Horizon, schedule: Schedule, p_mw: Floats) -> list[OperatingPoint]:
    """Starts with other outputs. Where those have no load flow, the schedule's voltages stay."""
    points = []
    for problem, point, own_mw in zip(horizon.periods, schedule.points, p_mw, strict=True):
        state = np.append(own_mw, point.state[len(own_mw) :])
        moved = Evaluator(problem).evaluate_one(state, point.voltage)
        moved.state[: len(own_mw)] = own_mw  # also the slack's, which chooses its piece
        points.append(moved if np.isfinite(moved.violation) else point._replace(state=state))
    return points


def solve_horizon(
    horizon: Horizon,
    starts: list[OperatingPoint],
    *,
    in_pieces: bool = False,
    coupling_weight: float | None = None,
    like: Schedule | None = None,
) -> Schedule:
    """Without valve points and zones, or else `in_pieces`: those on which the outputs start.

    With a `coupling_weight` the program is elastic. The branch limits that `like` watched are kept.
    """
    points = []
    for period, (problem, start) in enumerate(zip(horizon.periods, starts, strict=True)):
        curves, box_mw = problem.system.units.curves, problem.system.units.window_mw
        if in_pieces:
            box_mw = SmoothPieces(problem).box_around(start.state)
        else:
            curves = curves.without_valves().with_kinks(~curves.is_deep_dip)
        monitored = like.solutions[period].formulation.monitored if like else False
        point = LocalPoint(
            Evaluator(problem), start, box_mw, curves, None, monitored, horizon.duration_h[period]
        )
        points.append(point)
    added = []

    def couple(program: Program, formulations: list[Formulation]) -> None:
        first, outputs = program.row_count, np.array([each.p for each in formulations])
        charging = horizon.add_couplings(program, outputs, weight=coupling_weight or 1.0)
        added.append((slice(first, program.row_count), charging))

    def solved(excess_price: float) -> Schedule:
        elastic = coupling_weight is not None
        solutions = solve_together(
            points, horizon.emission_cap, elastic, in_pieces, couple, excess_price
        )
        return Schedule(horizon, solutions, *added[-1])

    found = solved(0.0)
    if coupling_weight is not None or not _lacks_interior(found):
        return found
    again = solved(EXACT_PENALTY)
    return replace(again if again.has_prices and again.is_feasible else found, is_degenerate=True)


def _lacks_interior(found: Schedule) -> bool:
    """Whether limits seem to leave some outputs no choice, as when a ramp just reaches a stop.

    An interior-point method then stalls near the optimum, and its multipliers grow without bound.
    With limits that yield at a high price, an exact penalty, there is an interior again.
    """
    largest = np.abs(found.solutions[0].point.multipliers).max()
    return found.rank[0] < NEARLY_FEASIBLE and (not found.has_prices or largest > RUNAWAY)


def solve_with_directions(horizon: Horizon, starts: list[OperatingPoint], **how: Any) -> Schedule:
    """A store that charges and discharges at once is held to its net direction there."""
    for _ in range(MOST_DIRECTION_ROUNDS):
        found = solve_horizon(horizon, starts, **how)
        if not (is_both := found.wasted_mwh > WASTED_MWH).any():
            break
        net_direction = np.where(found.p_mw[:, horizon.timing.stores.unit] > 0, 1.0, -1.0)
        horizon = replace(horizon, direction=np.where(is_both, net_direction, horizon.direction))
    return found


def without_zones(horizon: Horizon) -> Horizon:
    periods = [
        each.with_system(each.system.with_units(zones_mw=each.system.units.zones_mw[:, :0]))
        for each in horizon.periods
    ]
    return replace(horizon, periods=periods)
