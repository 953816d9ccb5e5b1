"""Proposes dispatches on other pieces, from a network model that is linear near a solution."""

from collections.abc import Iterator
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint
from ceed_pp.problem.sensitivities import delivery_factors
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.nonconvex.knapsack import best_combinations
from ceed_pp.solvers.nonconvex.reduced_costs import (
    ReducedCost,
    SampledCurve,
    as_item,
    reduced_costs_of,
    sampled_curve,
    with_errors,
)

LEAST_WEIGHT = 0.05  # a balance is closed by dividing by a unit's weight
EXACT_WORK, SHAKEN_WORK = 8_000_000, 50_000
PER_CLOSING_UNIT = 3
SHAKE = 0.1  # errors are between this share of a unit's ripple and all of it


class Proposer:
    """The dynamic programmes of all islands, around one solution."""

    def __init__(self, evaluator: Evaluator, around: LocalSolution) -> None:
        problem, system = evaluator.problem, evaluator.problem.system
        state = around.candidate.state
        (price,) = around.unit_prices
        self._here_mw, surplus_mw = state[problem.layout.unit_p], state[problem.layout.balances]
        weight = balance_weights(evaluator, around.candidate)
        (curve_weights,) = around.curve_weights
        self._islands = []
        for island in np.unique(system.unit_island[system.units.is_free]):
            units = np.flatnonzero(system.units.is_free & (system.unit_island == island))
            # What a price holds beyond the island's common one is congestion, which a unit earns.
            congestion = price[units] - np.median(price[units] / weight[units]) * weight[units]
            curves = [
                sampled_curve(problem, unit, curve_weights, earned, self._here_mw[unit])
                for unit, earned in zip(units.tolist(), congestion, strict=True)
            ]
            target = weight[units] @ self._here_mw[units] - surplus_mw[island]
            reduced_costs = reduced_costs_of(curves, weight[units], target)
            self._islands.append(_Island(units, weight[units], target, curves, reduced_costs))

    def best(self, incumbent_mw: Floats | None, margin: float) -> Iterator[Floats]:
        """The outputs that are cheapest in the model, up to `margin` above the incumbent."""
        base_mw = self._here_mw if incumbent_mw is None else incumbent_mw
        ranked = []
        for island in self._islands:
            most_reduced_cost = (
                np.inf if incumbent_mw is None else margin + island.reduced_cost_at(base_mw)
            )
            ranked.append(island.solve(most_reduced_cost, EXACT_WORK, base_mw))
        return (p_mw for p_mw in chain.from_iterable(zip_longest(*ranked)) if p_mw is not None)

    def shaken(self, rng: np.random.Generator) -> Iterator[Floats]:
        """The best outputs of a model with random errors, since the model has real ones too."""
        island = self._islands[rng.integers(len(self._islands))]
        strength = SHAKE ** rng.random()
        reduced_costs = [
            with_errors(curve, reduced_cost, strength, rng)
            for curve, reduced_cost in zip(island.curves, island.reduced_costs, strict=True)
        ]
        island = island._replace(reduced_costs=reduced_costs)
        return island.solve(np.inf, SHAKEN_WORK, self._here_mw)


class _Island(NamedTuple):
    units: Ints
    weight: Floats
    target: float
    curves: list[SampledCurve]
    reduced_costs: list[ReducedCost]

    def reduced_cost_at(self, p_mw: Floats) -> float:
        pairs = zip(self.units, self.reduced_costs, strict=True)
        return sum(reduced_cost(p_mw[[unit]])[0] for unit, reduced_cost in pairs)

    def solve(self, most_reduced_cost: float, work: int, base_mw: Floats) -> Iterator[Floats]:
        """Other islands' units stay at `base_mw`."""
        parts = zip(self.curves, self.weight, self.reduced_costs, strict=True)
        items = [as_item(*part, most_reduced_cost) for part in parts]
        found = best_combinations(items, self.target, most_reduced_cost, PER_CLOSING_UNIT, work)
        for outputs in found:
            p_mw = base_mw.copy()
            p_mw[self.units] = outputs
            yield p_mw


def balance_weights(evaluator: Evaluator, point: OperatingPoint) -> Floats:
    """The delivery factors, kept away from zero."""
    sign = evaluator.problem.system.units.sign
    return sign * (sign * delivery_factors(evaluator, point)).clip(min=LEAST_WEIGHT)
