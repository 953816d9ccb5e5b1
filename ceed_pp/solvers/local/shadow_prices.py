"""Shadow prices: what the objective would gain if a limit gave way, from the multipliers."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats, Ints, rows_of, sum_by
from ceed_pp.network.curves import SLOPE, curve_terms
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.rules.rule import AT_LEAST, AT_MOST, LimitPrices, Worth
from ceed_pp.problem.state import regulator_q_columns
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.nonconvex.pieces import AT_EDGE_MW

DCLINE_LIMITS = ("min_p_mw", "max_p_mw")
LimitKey = tuple[str, int, str]  # et, element and limit


class LastStep(NamedTuple):
    """From the solver's last iterate to the optimum without a barrier.

    The barrier leaves a little of each price with the limits that nearly bind.
    """

    multipliers: Floats | float = 0.0
    gradient: Floats | float = 0.0  # of the Lagrangian, by the move of the variables


NO_STEP = LastStep()  # where only a price's sign counts, the step is not worth a factorisation


class ShadowPrices(NamedTuple):
    """Of one period."""

    by_entry: Floats  # of a state: the gain per hour, if the bound that it stands at rose by one
    of_rules: list[LimitPrices]  # each with a price by owner

    def by_limit(
        self, problem: DispatchProblem, state: Floats, binding: Ints
    ) -> dict[LimitKey, float]:
        """For these rows of the problem's limits, the dclines and the rules.

        Limits that hold the same value from the same side share its price evenly.
        """
        limits, prices = problem.limits, defaultdict[LimitKey, float](float)
        bounds = rows_of(limits.bounds, binding)
        value = state[bounds.column]
        sense = np.where(value - bounds.low < bounds.high - value, AT_MOST, AT_LEAST)
        sides = np.column_stack([bounds.column, sense])
        _, group, count = np.unique(sides, axis=0, return_inverse=True, return_counts=True)
        gains = sense * self.by_entry[bounds.column] / count[group.ravel()]
        for row, gain in zip(binding, gains.clip(min=0), strict=True):
            prices[limits.et[row], limits.element[row], limits.limit[row]] += gain
        controls = problem.system.controls
        dclines = slice(controls.stepped, None)
        of_dclines = self.by_entry[problem.layout.controls][dclines]
        for element, gain in zip(controls.elements.element[dclines], of_dclines, strict=True):
            for limit, sign in zip(DCLINE_LIMITS, (-1, 1), strict=True):
                prices["dcline", element, limit] = max(sign * gain, 0.0)
        for limit, owners, gains in self.of_rules:
            for (et, element), gain in zip(owners, gains.clip(min=0), strict=True):
                prices[et, element, limit] += gain
        return dict(prices)


def shadow_prices(solution: LocalSolution, step: LastStep = NO_STEP) -> list[ShadowPrices]:
    """By period."""
    horizon, worth = solution.horizon, _worth_of_bounds(solution, step)
    of_rules = [
        prices
        for rule in horizon.rules
        if type(rule) in solution.rule_rows
        for prices in rule.shadow_prices(horizon, solution.rule_rows[type(rule)].variables, worth)
    ]
    by_period = []
    for period, formulation in enumerate(solution.formulations):
        problem, state = horizon.periods[period], solution.states[period]
        by_entry = _worth_of_entries(formulation, state, worth)
        if problem.losses == "kron":  # a working set knows the slopes of held units only roughly
            p_mw, rows = state[problem.layout.unit_p], formulation.balance[problem.system.unit_node]
            missed = problem.formula.slopes(p_mw) - formulation.problem.formula.slopes(p_mw)
            by_entry[problem.layout.unit_p] += missed * worth.of_rows[rows] / horizon.base_mva
        by_entry /= horizon.duration_h[period]
        p = formulation.p
        held = np.flatnonzero(solution.nlp.low[p] == solution.nlp.high[p])
        by_entry[held] -= _objective_slopes(problem, state, held)  # the program leaves these out
        of_period = [prices._replace(gains=prices.gains[period]) for prices in of_rules]
        by_period.append(ShadowPrices(by_entry, of_period))
    return by_period


def _worth_of_bounds(solution: LocalSolution, step: LastStep) -> Worth:
    nlp, multipliers = solution.nlp, solution.optimum.multipliers + step.multipliers
    gradient = nlp.gradient(solution.optimum.x) + step.gradient
    of_variables = -(gradient + multipliers @ solution.jacobian)
    for variables, rows in solution.formulations[0].program.soft_bounds:
        of_variables[variables] += multipliers[rows]
    return Worth(np.append(multipliers, 0.0) / nlp.scale, of_variables / nlp.scale)


def _worth_of_entries(formulation: Formulation, state: Floats, worth: Worth) -> Floats:
    problem, layout = formulation.problem, formulation.problem.layout
    by_entry, outputs = np.zeros(layout.size), formulation.outputs
    by_entry[: len(outputs)] = worth.of_variables[outputs] / formulation.base_mva
    if problem.is_ac:  # regulators on one node share its Q, so each one's range counts for all
        regulators, columns = problem.system.grid.regulators, regulator_q_columns(problem.system)
        share = regulators.reactive_sharing[1]
        by_entry[columns] = regulators.total_on_node(by_entry[columns] * share) * (share > 0)
        controls = formulation.controls
        by_entry[layout.controls] = worth.of_variables[controls.variables] / controls.half
    vm_pu = np.append(state[layout.vm : layout.loading], 1.0)
    for rows, column, factor, node, other_node in formulation.entry_rows:
        gains = worth.of_rows[rows] * factor * vm_pu[node] * vm_pu[other_node]
        by_entry += sum_by(column, gains, layout.size)
    return by_entry


def _objective_slopes(problem: DispatchProblem, state: Floats, chosen: Ints) -> Floats:
    """Of the objective in these units' P, just within their limits, where a cost may bend."""
    low_mw, high_mw = problem.system.units.window_mw[chosen].T
    p_mw = state[chosen].clip(low_mw + AT_EDGE_MW, high_mw - AT_EDGE_MW)
    slopes = curve_terms(problem.system.units.curves, chosen, p_mw)[..., SLOPE]
    return slopes @ problem.curve_weights
