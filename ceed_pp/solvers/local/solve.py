"""One local solve of a horizon's program, checked by the load flow."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints
from ceed_pp.network.curves import Curves
from ceed_pp.problem.capability_lines import dents_of
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.horizon import Answer, Horizon, PointEvaluator, RuleRows
from ceed_pp.problem.nlp import NonlinearProgram, PricedPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import ONE, Program, Total
from ceed_pp.problem.rules.rule import Decisions, Rule
from ceed_pp.problem.user_model import MOST_FITS, UserModel
from ceed_pp.solvers.local.uno import PrimalDual, minimise
from ceed_pp.solvers.nonconvex.pieces import AT_EDGE_MW

# Most branch limits never bind, so only those loaded beyond this share enter the program.
MONITOR_ABOVE = 0.7
MOST_ROUNDS = 8
# A program of so many nodes is given up as soon as an iterate breaches a limit that was left out.
LARGE_NODES, MOST_RESTARTS = 250, 12


@dataclass(frozen=True)
class LocalSolution(Answer):
    """Its points are as the evaluator sees them, not as the solver claims."""

    formulations: list[Formulation]
    nlp: NonlinearProgram
    optimum: PrimalDual
    rule_rows: dict[type[Rule], RuleRows]
    refits: int  # further solves, for the models of users' functions

    @property
    def candidate(self) -> OperatingPoint:
        """Of a horizon with one period."""
        (point,) = self.points
        return point

    @property
    def has_prices(self) -> bool:
        """An optimum of the problem's own objective, so that its multipliers mean something."""
        return self.optimum.is_optimal and not self.nlp.elastic

    @property
    def is_feasible_optimum(self) -> bool:
        return self.has_prices and all(point.violation == 0 for point in self.points)

    @property
    def claimed_objective(self) -> float:
        """Per hour, at the solver's own point, whose steps may have been relaxed."""
        if not self.has_prices:
            return -np.inf
        return self.nlp.true_objective(self.optimum.x) / self.horizon.duration_h.sum()

    @property
    def claimed_violation(self) -> float:
        """Likewise, in per unit. Only an elastic program has any."""
        return self.formulations[0].program.violation_pu(self.optimum.x)

    @cached_property
    def outputs(self) -> Ints:
        """The variables of the units' P, by period."""
        return np.array([formulation.p for formulation in self.formulations])

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        quadratics, nlp = self.nlp.quadratics, self.nlp
        places = quadratics.jacobian_rows, quadratics.jacobian_columns
        shape = len(nlp.row_low), len(nlp.start)
        return sparse.csr_array((nlp.jacobian(self.optimum.x), places), shape=shape)

    @cached_property
    def cap_prices(self) -> Floats:
        """By period and quantity, what one more unit of it under its cap would gain."""
        return self._prices_of(self.nlp.caps)

    @cached_property
    def curve_weights(self) -> Floats:
        """By period, with what caps and users' functions add to the objective's own."""
        weights = [problem.weights for problem in self.horizon.periods]
        return (weights + self._prices_of(self.nlp.totals))[:, self.nlp.quantities.of_curves]

    def _prices_of(self, totals: list[Total]) -> Floats:
        duration_h = self.horizon.duration_h
        prices = np.zeros((len(duration_h), len(self.nlp.quantities)))
        for total in totals if self.has_prices else ():
            price = max(self.optimum.multipliers[total.row] * total.coefficient, 0.0)
            prices[:, total.quantity] += price * total.hours(duration_h) / duration_h
        return prices / self.nlp.scale

    def worth_of_outputs(self, without: Iterable[type[Rule]]) -> Floats:
        """By period and unit, what one more per unit is worth to the network and to other rules."""
        multipliers = self.optimum.multipliers.copy()
        multipliers[self.nlp.first_kink_row :] = 0.0
        multipliers[[total.row for total in self.nlp.totals]] = 0.0
        for kind in without:
            multipliers[self.rule_rows[kind].rows] = 0.0
        return -(multipliers @ self.jacobian)[self.outputs]

    @cached_property
    def unit_prices(self) -> Floats:
        """Likewise per MWh, within its own period and in the objective's terms."""
        if not self.has_prices:
            return np.zeros(self.outputs.shape)
        worth = self.worth_of_outputs(kind for kind in self.rule_rows if kind.looks_back)
        return worth / (self.nlp.scale * self.horizon.base_mwh)


@dataclass
class LocalPoint:
    """A point to solve, with each unit's P within `box_mw`, where `curves` are smooth."""

    evaluator: Evaluator
    start: OperatingPoint
    box_mw: Floats
    curves: Curves | None = None
    control_box: Floats | None = None
    also_monitored: Flags | bool = False

    def __post_init__(self) -> None:
        problem, box_mw, state = self.evaluator.problem, self.box_mw, self.start.state
        self._inside = inside = np.nan_to_num(state)
        is_bounded = np.isfinite(box_mw).all(axis=1)
        inside[problem.layout.unit_p] = inside[problem.layout.unit_p].clip(*box_mw.T)
        inside[np.flatnonzero(is_bounded)] = box_mw[is_bounded].mean(axis=1)
        self._monitored = (problem.branch_usage(state) > MONITOR_ABOVE) | self.also_monitored
        self.is_large = problem.is_ac and problem.system.grid.node_count >= LARGE_NODES
        if self.is_large and np.isinf(self.start.violation):  # the first iterates will tell
            self._monitored &= self.also_monitored
        self._curves = self.curves or problem.system.units.curves
        self._dented, self._dent_at = _dents(problem, self._curves, box_mw)
        inside[self._dented] = _just_within(state, box_mw)[self._dented]
        self._models = {
            quantity.name: UserModel(problem, quantity.user, self.start)
            for quantity in problem.quantities.measured
            if quantity.user
        }

    def add_to(self, program: Program, duration_h: float) -> PricedPoint:
        evaluator = self.evaluator
        formulation = Formulation(
            program,
            evaluator.problem,
            self.start,
            self.box_mw,
            self._monitored,
            control_box=self.control_box,
        )
        curves, priced = self._curves, evaluator.priced
        return PricedPoint(formulation, curves, priced, self._inside, duration_h, self._models)

    def has_right_models(self, formulation: Formulation, nlp: NonlinearProgram, x: Floats) -> bool:
        """Of users' functions. Those that are wrong at this solution are fitted anew."""
        are_right = []
        for name, model in self._models.items():
            is_capped = nlp.is_capped(nlp.quantities.place_of[name])
            if is_capped or not nlp.elastic:
                are_right.append(model.is_right_at(formulation, x, is_capped))
        return all(are_right)

    def breaches_other_limits(self, found: OperatingPoint) -> bool:
        """Whether a load flow shows that a limit is missing from the program."""
        usage = self.evaluator.problem.branch_usage(found.state)
        return bool(np.isfinite(found.violation) and (usage[~self._monitored] > 1).any())

    def adapt_to(self, found: OperatingPoint) -> bool:
        """True if it breaches an unmonitored limit, or lies beyond a concave corner."""
        usage, dented = self.evaluator.problem.branch_usage(found.state), self._dented
        side = np.where(self._inside[dented] > self._dent_at, -1, 1)
        has_crossed = ((found.state[dented] - self._dent_at) * side > AT_EDGE_MW).any()
        must_repeat = has_crossed or (usage[~self._monitored] > 1).any()
        self._monitored = self._monitored | (usage > MONITOR_ABOVE)
        if has_crossed:
            self.start = found
            self._inside[dented] = _just_within(found.state, self.box_mw)[dented]
        return bool(must_repeat)


def solve_locally(
    evaluator: PointEvaluator,
    start: OperatingPoint,
    box_mw: Floats,
    *,
    elastic: bool = False,
    stay_nearby: bool = False,
    **more: Any,
) -> LocalSolution:
    """One operating point. `more` are further fields of a `LocalPoint`."""
    points = [LocalPoint(evaluator, start, box_mw, **more)]
    return solve_together(evaluator.horizon, points, elastic=elastic, stay_nearby=stay_nearby)


def solve_together(
    horizon: Horizon,
    points: list[LocalPoint],
    *,
    elastic: bool = False,
    stay_nearby: bool = False,
    rule_weight: float = 1.0,
    excess_price: float = 0.0,
) -> LocalSolution:
    """One program holds all periods and the rules.

    It is solved again while limits are missing, or the model of a user's function is wrong.
    """
    restarts = MOST_RESTARTS if points[0].is_large else 0
    rounds, fits = MOST_ROUNDS + restarts, MOST_FITS
    ended = None
    while rounds and fits:
        program = Program(elastic, excess_price)
        hours = zip(points, horizon.duration_h, strict=True)
        priced = [point.add_to(program, duration_h) for point, duration_h in hours]
        formulations = [point.formulation for point in priced]
        outputs = np.array([formulation.p for formulation in formulations])
        decisions = Decisions(outputs, np.full(outputs.shape, ONE), rule_weight, formulations)
        rule_rows = horizon.add_rows(program, decisions)
        nlp, check = NonlinearProgram(program, priced), _IterateCheck(points, formulations)
        optimum = minimise(nlp, stay_nearby, check.misses_a_limit if restarts else None, ended)
        ended = optimum if check.has_stopped else None
        found, must_repeat, must_fit = [], False, False
        for point, formulation in zip(points, formulations, strict=True):
            solved = _evaluated(point, formulation, optimum.x)
            found.append(solved)
            must_repeat |= point.adapt_to(solved)
            if optimum.is_optimal and not check.has_stopped:
                must_fit |= not point.has_right_models(formulation, nlp, optimum.x)
            if (check.has_stopped or must_fit) and np.isfinite(solved.violation):
                point.start = solved
        if check.has_stopped:
            restarts -= 1
        if must_fit:
            optimum, fits = optimum._replace(is_optimal=False), fits - 1
        elif check.has_stopped or (optimum.is_optimal and must_repeat):
            rounds -= 1
        else:
            break
    return LocalSolution(horizon, found, formulations, nlp, optimum, rule_rows, MOST_FITS - fits)


@dataclass
class _IterateCheck:
    """Stops a solve as soon as an iterate breaches a limit that is not monitored."""

    points: list[LocalPoint]
    formulations: list[Formulation]
    has_stopped: bool = False

    def misses_a_limit(self, x: Floats) -> bool:
        self.has_stopped = any(
            point.breaches_other_limits(_evaluated(point, formulation, x))
            for point, formulation in zip(self.points, self.formulations, strict=True)
        )
        return self.has_stopped


def _dents(problem: DispatchProblem, curves: Curves, box_mw: Floats) -> tuple[Ints, Floats]:
    """(output, value) of each corner within the box at which the program is not convex.

    These are where a cost's slope falls, or a capability curve bends inwards. A solve continues the
    side that it starts on, which errs to the safe side, and is repeated if it ends on the other.
    """
    falls = curves.kink[:, 1] < 0
    unit, p_mw = dents_of(problem.system.units.capability)
    output, at = np.append(curves.kink_owner[falls], unit), np.append(curves.kink[falls, 0], p_mw)
    low, high = np.concatenate([box_mw, problem.system.units.q_range_mvar])[output].T
    is_within = (low < at) & (at < high)
    return output[is_within], at[is_within]


def _just_within(state: Floats, box_mw: Floats) -> Floats:
    """Off the box's edges, where it would be unclear which smooth piece is meant."""
    state = np.nan_to_num(state)
    margin = np.minimum(np.diff(box_mw)[:, 0] / 2, AT_EDGE_MW)
    state[: len(box_mw)] = state[: len(box_mw)].clip(box_mw[:, 0] + margin, box_mw[:, 1] - margin)
    return state


def _evaluated(point: LocalPoint, formulation: Formulation, x: Floats) -> OperatingPoint:
    if not np.isfinite(x).all():
        return point.start
    state, voltage = set_points_at(formulation, point.box_mw, x)
    return point.evaluator.evaluate_one(state, voltage, relieve=not formulation.program.elastic)


def set_points_at(
    formulation: Formulation, box_mw: Floats, x: Floats
) -> tuple[Floats, Complexes | None]:
    """As a state that is yet to be solved, with the solver's voltages as a start."""
    problem, layout = formulation.problem, formulation.problem.layout
    state = problem.stored_state.copy()
    voltage = None
    state[layout.unit_p] = (x[formulation.p] * formulation.base_mva).clip(*box_mw.T)
    if problem.is_ac:
        units, regulated = problem.system.units, problem.system.grid.regulators.nodes
        voltage = formulation.rectangular.at(x)
        state[layout.controls] = formulation.controls.settings_at(x)
        q_mvar = x[formulation.q[: len(units)]] * formulation.base_mva
        state[layout.unit_q] = q_mvar.clip(*units.q_range_mvar.T)
        vm_pu = np.abs(voltage[regulated])
        state[layout.vm + regulated] = vm_pu.clip(*problem.set_point_range_pu.T)
    return state, voltage
