"""One local solve from a candidate, checked by the load flow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.network.curves import Curves
from ceed_pp.problem.capability_lines import dents_of
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.formulation import Formulation, RectangularVoltages
from ceed_pp.problem.nlp import NonlinearProgram, PricedPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import Program
from ceed_pp.solvers.local.uno import PrimalDual, minimise
from ceed_pp.solvers.nonconvex.pieces import AT_EDGE_MW

# Most branch limits never bind, so only those loaded beyond this share enter the program.
MONITOR_ABOVE = 0.7
MOST_ROUNDS = 8
# A program of so many nodes is given up as soon as an iterate breaches a limit that was left out.
LARGE_NODES, MOST_RESTARTS = 250, 12


@dataclass(frozen=True)
class LocalSolution:
    candidate: OperatingPoint  # as the evaluator sees it, not as the solver claims
    formulation: Formulation
    nlp: NonlinearProgram
    point: PrimalDual
    cut_load_slopes: Callable[[], Floats] | None = None  # gives (nodes, cuts): per unit of load

    @property
    def has_prices(self) -> bool:
        """An optimum of the problem's own objective, so that its multipliers mean something."""
        return self.point.is_optimal and not self.nlp.elastic

    @property
    def is_feasible_optimum(self) -> bool:
        return self.has_prices and self.candidate.violation == 0

    @property
    def claimed_objective(self) -> float:
        """At the solver's own point, which is not on whole steps if those were relaxed."""
        return self.nlp.true_objective(self.point.x) if self.has_prices else -np.inf

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        quadratics, nlp = self.nlp.quadratics, self.nlp
        places = quadratics.jacobian_rows, quadratics.jacobian_columns
        shape = len(nlp.row_low), len(nlp.start)
        return sparse.csr_array((nlp.jacobian(self.point.x), places), shape=shape)

    @cached_property
    def emission_price(self) -> float:
        """What the objective would gain from one more t/h under the cap."""
        nlp = self.nlp
        if nlp.cap_row is None:
            return 0.0
        multiplier = self.point.multipliers[nlp.cap_row]
        return max(float(multiplier * nlp.cap_scale / nlp.scale), 0.0)

    @cached_property
    def unit_price(self) -> Floats:
        """What one more MW from each unit is worth to the network, in the objective's terms."""
        nlp = self.nlp
        multipliers = self.point.multipliers.copy()
        multipliers[nlp.first_objective_row :] = 0.0
        by_output = (multipliers @ self.jacobian)[self.formulation.p]
        return -by_output / nlp.scale / nlp.base_mva


@dataclass
class LocalPoint:
    """A point to solve, with each unit's P within `box_mw`, where `curves` are smooth."""

    evaluator: Evaluator
    start: OperatingPoint
    box_mw: Floats
    curves: Curves | None = None
    control_box: Floats | None = None
    also_monitored: Flags | bool = False
    duration_h: float = 1.0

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

    def add_to(self, program: Program) -> PricedPoint:
        evaluator = self.evaluator
        formulation = Formulation(
            program,
            evaluator.problem,
            self.start,
            self.box_mw,
            self._monitored,
            control_box=self.control_box,
        )
        return PricedPoint(
            formulation, self._curves, evaluator.priced, self._inside, self.duration_h
        )

    def breaches_other_limits(self, found: OperatingPoint) -> bool:
        """Whether a load flow shows that a limit is missing from the program."""
        usage = self.evaluator.problem.branch_usage(found.state)
        return bool(np.isfinite(found.violation) and (usage[~self._monitored] > 1).any())

    def is_outgrown_by(self, found: OperatingPoint) -> bool:
        """Whether it breaches a limit that was left out, or lies beyond a dent. Then adapt."""
        usage, dented = self.evaluator.problem.branch_usage(found.state), self._dented
        side = np.where(self._inside[dented] > self._dent_at, -1, 1)
        has_crossed = ((found.state[dented] - self._dent_at) * side > AT_EDGE_MW).any()
        is_outgrown = has_crossed or (usage[~self._monitored] > 1).any()
        self._monitored = self._monitored | (usage > MONITOR_ABOVE)
        if has_crossed:
            self.start = found
            self._inside[dented] = _just_within(found.state, self.box_mw)[dented]
        return bool(is_outgrown)


def solve_locally(
    evaluator: Evaluator,
    start: OperatingPoint,
    box_mw: Floats,
    *,
    elastic: bool = False,
    stay_nearby: bool = False,
    **more: Any,
) -> LocalSolution:
    """One operating point. `more` are further fields of a `LocalPoint`."""
    points = [LocalPoint(evaluator, start, box_mw, **more)]
    return solve_together(points, evaluator.problem.emission_cap, elastic, stay_nearby)[0]


def solve_together(
    points: list[LocalPoint],
    emission_cap: float | None,
    elastic: bool,
    stay_nearby: bool,
    couple: Callable[[Program, list[Formulation]], None] | None = None,
    excess_price: float = 0.0,
) -> list[LocalSolution]:
    """The solutions share one program, to which `couple` adds its rows."""
    restarts = MOST_RESTARTS if points[0].is_large else 0
    for _ in range(MOST_ROUNDS + restarts):
        program = Program(elastic, excess_price)
        priced = [point.add_to(program) for point in points]
        formulations = [each.formulation for each in priced]
        if couple:
            couple(program, formulations)
        nlp, lookout = (
            NonlinearProgram(program, priced, emission_cap),
            _Lookout(points, formulations),
        )
        optimum = minimise(nlp, stay_nearby, lookout.is_futile if restarts else None)
        solutions, is_outgrown = [], False
        for point, formulation in zip(points, formulations, strict=True):
            found = _evaluated(point, formulation, optimum.x)
            solutions.append(LocalSolution(found, formulation, nlp, optimum))
            is_outgrown |= point.is_outgrown_by(found)
            if lookout.has_stopped and np.isfinite(found.violation):
                point.start = found
        restarts -= lookout.has_stopped
        if not (lookout.has_stopped or (optimum.is_optimal and is_outgrown)):
            break
    return solutions


@dataclass
class _Lookout:
    points: list[LocalPoint]
    formulations: list[Formulation]
    has_stopped: bool = False

    def is_futile(self, x: Floats) -> bool:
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
    evaluator, box_mw = point.evaluator, point.box_mw
    problem, layout = evaluator.problem, evaluator.problem.layout
    if not np.isfinite(x).all():
        return point.start
    state = problem.stored_state.copy()
    voltage = None
    state[layout.unit_p] = (x[formulation.p] * formulation.base_mva).clip(*box_mw.T)
    if problem.is_ac:
        assert isinstance(formulation.voltages, RectangularVoltages)
        units, regulated = problem.system.units, problem.system.grid.regulators.nodes
        voltage = formulation.voltages.at(x)
        state[layout.controls] = formulation.controls.settings_at(x)
        q_mvar = x[formulation.q[: len(units)]] * formulation.base_mva
        state[layout.unit_q] = q_mvar.clip(*units.q_range_mvar.T)
        state[layout.vm + regulated] = np.abs(voltage[regulated]).clip(
            *problem.set_point_range_pu.T
        )
    return evaluator.evaluate_one(state, voltage, relieve=not formulation.program.elastic)
