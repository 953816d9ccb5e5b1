"""Lagrangian relaxation of the rules: with prices on their rows, the periods are independent."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.solvers.local.solve import LocalSolution


def decoupled(
    horizon: Horizon, priced: Answer | None, unpriced: Collection[int] = ()
) -> tuple[list[DispatchProblem], float]:
    """(each period with the prices in its objective, the least of the Lagrangian's other terms).

    Any prices give a valid bound. These are the multipliers of `priced`, or else zero. Caps on
    the quantities at the places `unpriced` are left out.
    """
    if not (horizon.rules and isinstance(priced, LocalSolution) and priced.has_prices):
        return horizon.periods, 0.0
    nlp, spans = priced.nlp, [priced.rule_rows[type(rule)].rows for rule in horizon.rules]
    rows = np.r_[tuple(spans)]
    high = nlp.row_high.copy()
    for cap in nlp.caps:  # an answer may exceed it by the noise of a load flow
        high[cap.row] += cap.coefficient * nlp.quantities.listed[cap.quantity].noise
    low, high = nlp.row_low[rows], high[rows]
    # A row's multiplier may have only the sign of a bound that the row has.
    lowest, highest = np.where(np.isinf(low), 0, -np.inf), np.where(np.isinf(high), 0, np.inf)
    multipliers = priced.optimum.multipliers[rows].clip(lowest, highest) / nlp.scale
    multipliers[np.isin(rows, [cap.row for cap in nlp.caps if cap.quantity in unpriced])] = 0.0
    cap_prices = priced.cap_prices.copy()
    cap_prices[:, list(unpriced)] = 0.0
    program = priced.formulations[0].program
    price = multipliers @ program.linear_rows()[rows]
    per_mwh = price[priced.outputs] / horizon.base_mva / horizon.duration_h[:, None]
    price[priced.outputs] = 0.0
    price[nlp.first_quantity_variable :] = 0.0  # parts of quantities, which `cap_prices` stand for
    others = np.flatnonzero(price)
    penalty = program.variable_table().price
    price = price[others] + penalty[others] / nlp.scale
    least = price @ np.select([price > 0, price < 0], [nlp.low[others], nlp.high[others]], 0.0)
    if not np.isfinite(least):
        return horizon.periods, 0.0
    bounds = np.select([multipliers > 0, multipliers < 0], [high, low], 0.0)
    periods = [
        _with_prices(*period) for period in zip(horizon.periods, cap_prices, per_mwh, strict=True)
    ]
    return periods, float(least - multipliers @ bounds)


def _with_prices(problem: DispatchProblem, by_quantity: Floats, per_mwh: Floats) -> DispatchProblem:
    curves, weights = problem.system.units.curves.with_prices(
        problem.weights + by_quantity, per_mwh
    )
    return replace(problem, system=problem.system.with_units(curves=curves), weights=weights)
