"""The relaxations with AC losses: second-order cones, and sparse semidefinite blocks."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.network.curves import BASELINE_MW
from ceed_pp.network.system import WIDEST_BAND_PU
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.formulation import Formulation, Voltages
from ceed_pp.problem.outages.copies import (
    problem_after,
    start_after,
    tie_to_intact,
    window_beyond_reach_mw,
)
from ceed_pp.problem.outages.flows import OutageScenarios
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import ONE, Program
from ceed_pp.problem.scoring import priced_columns
from ceed_pp.problem.voltage_indices import add_relaxed_voltage_deviation
from ceed_pp.solvers.relaxations.conic_solver import ConicProgram
from ceed_pp.solvers.relaxations.lifted import LiftedVoltages, cliques_of
from ceed_pp.solvers.relaxations.underestimate import (
    NoBoundError,
    Underestimator,
    add_convex_objective,
    check_has_relaxation,
    size_of,
)

NEARLY_BINDING, MONITORED_AFTER_OUTAGE = 0.9, 0.5


class Relaxed(NamedTuple):
    bound: float
    point: OperatingPoint  # near the relaxation's solution; it is no load flow


@dataclass(frozen=True)
class AcRelaxation:
    """`answer` is the best known point. It only scales the variables and places breakpoints.

    Each of the `outages` of `scenarios` adds a copy of the network, which is relaxed likewise.
    """

    problem: DispatchProblem
    answer: OperatingPoint
    scenarios: OutageScenarios | None = None
    outages: Sequence[int] = ()

    def cone(self, time_limit_s: float) -> Relaxed:
        deadline = time.monotonic() + time_limit_s
        usage = self.problem.branch_usage(self.answer.state)
        is_limited, is_binding = ~np.isnan(usage), usage > NEARLY_BINDING
        try:
            return self._solve(is_limited, None, time_limit_s)
        except NoBoundError:
            # With fewer limits it is easier to solve, and still a bound.
            left_s = deadline - time.monotonic()
            if np.array_equal(is_binding, is_limited) or left_s <= 0:
                raise
            return self._solve(is_binding, None, left_s)

    def semidefinite(self, time_limit_s: float) -> Relaxed:
        usage = self.problem.branch_usage(self.answer.state)
        return self._solve(~np.isnan(usage), self._cliques, time_limit_s)

    @cached_property
    def semidefinite_work(self) -> float:
        """About the operations of one iteration. Zero where the cones are already as tight."""
        return float(sum((len(clique) * (2 * len(clique) + 1)) ** 3 for clique in self._cliques))

    @cached_property
    def _cliques(self) -> list[Ints]:
        return cliques_of(self.problem)

    def _solve(self, monitored: Flags, cliques: list[Ints] | None, time_limit_s: float) -> Relaxed:
        problem, answer = self.problem, self.answer
        units, program = problem.system.units, Program()
        check_has_relaxation(problem)
        if problem.system.grid.load_shares.any():
            raise NoBoundError("loads that depend on voltage have no cone relaxation here")
        if problem.system.controls.stepped:
            raise NoBoundError("taps and shunt steps as variables have no relaxation here")
        lifted = partial(LiftedVoltages, cliques=cliques or [])
        formulation = Formulation(program, problem, answer, units.window_mw, monitored, lifted)
        copies = [self._copy(outage, formulation, lifted) for outage in self.outages]
        formulations = [formulation, *copies]
        cones, blocks, discs = [], [], []
        for added in formulations:
            cones.append(_lifted(added).add_cones())
            blocks += _lifted(added).add_blocks()
            for real, imag in added.discs:
                discs.append(program.rows(3 * len(real), -np.inf, np.inf).reshape(-1, 3))
                for place, variable in enumerate([np.array(ONE), real, imag]):
                    program.add(discs[-1][:, place], 1.0, variable)
        if weight := problem.weights[problem.quantities.place_of["voltage_deviation"]]:
            add_relaxed_voltage_deviation(formulation, weight, _highest_pu(problem))
        below = Underestimator.of(problem)
        quadratic = add_convex_objective(formulation, below, priced_columns(problem), answer)
        conic = ConicProgram(program, quadratic, size_of(answer.objective), discs, cones, blocks)
        x = conic.solve(time_limit_s)
        bound = conic.dual_value() if cliques is None else _certified(conic, formulations)
        return Relaxed(bound, self._point(formulation, np.nan_to_num(x)))

    def _copy(
        self, outage: int, intact: Formulation, lifted: Callable[..., Voltages]
    ) -> Formulation:
        """Its lightly loaded branches go without their limits."""
        scenarios, answer = self.scenarios, self.answer
        assert scenarios
        every_unit = np.ones(len(intact.p), dtype=bool)
        is_released = every_unit if scenarios.response.enforce_q_lims else None
        problem = problem_after(scenarios, outage, answer, is_released)
        start = start_after(scenarios.solve(answer, np.array([outage])).candidate(0), answer)
        box_mw = window_beyond_reach_mw(problem)
        monitored = problem.branch_usage(start.state) > MONITORED_AFTER_OUTAGE
        after = Formulation(intact.program, problem, start, box_mw, monitored, lifted)
        tie_to_intact(scenarios, outage, intact, after)
        return after

    def _point(self, formulation: Formulation, x: Floats) -> OperatingPoint:
        problem, state = self.problem, self.answer.state.copy()
        assert problem.flow_solver
        references = problem.flow_solver.reference_nodes, problem.flow_solver.reference_rad
        voltage = _lifted(formulation).nearest_voltages(x, *references)
        outputs = formulation.outputs
        state[: len(outputs)] = x[outputs] * formulation.base_mva
        state[problem.layout.vm : problem.layout.loading] = np.abs(voltage)
        return OperatingPoint(np.inf, np.inf, state, voltage)


def _lifted(formulation: Formulation) -> LiftedVoltages:
    assert isinstance(formulation.voltages, LiftedVoltages)
    return formulation.voltages


def _highest_pu(problem: DispatchProblem) -> Floats:
    limit_pu = np.where(problem.network_limits, problem.system.node_band_pu[:, 1], np.inf)
    return np.minimum(limit_pu, WIDEST_BAND_PU[1])


def _certified(conic: ConicProgram, formulations: list[Formulation]) -> float:
    largest = np.ones(conic.program.variable_count)  # all but powers are shares
    squares = []  # by network, the most that its squared voltages add up to
    for formulation in formulations:
        problem = formulation.problem
        grid, units = problem.system.grid, problem.system.units
        highest_pu = _highest_pu(problem)
        # No output exceeds what the network can take at a node, with all other units against it.
        ranges_mva = np.abs(np.concatenate([units.p_range_mw, units.window_mw, units.q_range_mvar]))
        others_mva = ranges_mva[np.isfinite(ranges_mva)].sum() + np.abs(grid.demand_mva).max()
        taken_pu = (highest_pu * (abs(grid.admittance) @ highest_pu)).max()
        largest[formulation.outputs] = 1 + taken_pu + others_mva / grid.base_mva
        squares.append(float(highest_pu @ highest_pu))
    intact = formulations[0]
    baseline_pu = intact.problem.system.units.curves.redispatch[:, BASELINE_MW] / intact.base_mva
    farthest_pu = max(largest.max(), np.abs(baseline_pu).max())
    largest[np.concatenate([formulation.moves for formulation in formulations])] = 2 * farthest_pu
    voltages = list(map(_lifted, formulations))

    def least_of_voltages(price: Floats) -> float:
        least = [lifted.least_per_square(price) for lifted in voltages]
        return float(np.minimum(least, 0.0) @ squares)

    variables = np.concatenate([lifted.variables for lifted in voltages])
    return conic.lagrangian_bound(variables, least_of_voltages, largest)
