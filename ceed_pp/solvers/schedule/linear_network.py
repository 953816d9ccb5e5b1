"""What the commitment knows of the network: rows that are taken from solved schedules."""

from collections.abc import Iterator

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.program import VIOLATION_PRICE
from ceed_pp.problem.sensitivities import slopes_of
from ceed_pp.solvers.nonconvex.proposals import PROBE_PU
from ceed_pp.solvers.relaxations.piecewise_milp import balance_rows
from ceed_pp.solvers.schedule.commitment_milp import NetworkRow
from ceed_pp.solvers.schedule.continuous import Schedule

CONGESTED = 0.8  # of a branch's limit, from which it gets a row
MISS_PRICE = 100.0  # of an estimated row, as a multiple of the mean price of power
NEGLIGIBLE = 0.01  # of a row's largest factor
OVERSHOOT, LEAST_STEP_PU = 1.2, 0.01  # by which a row asks for more than seems needed


def plain_balance(horizon: Horizon, at_mw: Floats) -> Iterator[NetworkRow]:
    """Rows that no feasible schedule breaks: tangents, at these outputs, below the loss."""
    for period, problem in enumerate(horizon.periods):
        window_mw = problem.system.likely_window_mw.copy()
        window_mw[horizon.timing.can_stop, 0] = 0.0
        rows = balance_rows(problem, problem.formula.convex_below(window_mw), at_mw[[period]])
        for per_mw, low, high in zip(*rows, strict=True):
            yield NetworkRow(period, per_mw, 0 * per_mw, low, high)


def linearised(schedule: Schedule) -> tuple[list[NetworkRow], list[NetworkRow]]:
    """(each island's balance with its loss, the limits of congested branches) at AC load flows."""
    balances, branches, price = [], [], _miss_price(schedule.horizon)
    for period, (problem, point) in enumerate(
        zip(schedule.horizon.periods, schedule.points, strict=True)
    ):
        system, layout, count = problem.system, problem.layout, len(problem.system.units)
        step_mw, p_mw = np.full(count, PROBE_PU * system.grid.base_mva), point.state[layout.unit_p]
        states = np.tile(point.state, (count + 1, 1))
        states[:count, :count] += np.diag(step_mw)
        solved = Evaluator(problem).evaluate(states, point.voltage).states
        slopes = slopes_of(solved, step_mw)
        delivered = system.units.sign - slopes[:, layout.loss]
        for island in range(system.island_count):
            per_mw = delivered * (system.unit_island == island)
            balances.append(NetworkRow(period, per_mw, 0 * per_mw, per_mw @ p_mw, per_mw @ p_mw))
        ends = system.grid.ends
        usage = problem.branch_usage(point.state)[: len(ends.node)].reshape(2, -1)
        worse = np.nan_to_num(usage).argmax(axis=0) * usage.shape[1] + np.arange(usage.shape[1])
        for end in worse[usage.ravel()[worse] > CONGESTED]:
            mva_per_percent = ends.rated_power_pu[end] * system.grid.base_mva / 100
            per_mw = _sparse(slopes[:, layout.loading + end] * mva_per_percent)
            room_mva = (
                ends.limit_percent[end] - point.state[layout.loading + end]
            ) * mva_per_percent
            branches.append(
                NetworkRow(period, per_mw, 0 * per_mw, -np.inf, per_mw @ p_mw + room_mva, price)
            )
    return balances, branches


def feasibility_rows(horizon: Horizon, nearest: Schedule) -> Iterator[NetworkRow]:
    """For each period that an elastic solve left infeasible, a row that asks for a cure.

    Its multipliers say what one more MW or Mvar of each unit would help. So starting a unit is
    worth what its reactive range can then do. `horizon` still has all units' ranges.
    """
    worth, price = nearest.network_prices / VIOLATION_PRICE, _miss_price(horizon)
    for period, solution in enumerate(nearest.solutions):
        if not 0 < solution.candidate.violation < np.inf:
            continue
        formulation, system = solution.formulation, horizon.periods[period].system
        multipliers, base_mva = solution.point.multipliers, system.grid.base_mva
        of_p = worth[formulation.p]
        of_q = (
            -multipliers[formulation.reactive_balance][system.unit_node]
            * system.units.sign
            / VIOLATION_PRICE
        )
        range_mvar = system.units.q_range_mvar.clip(-10 * base_mva, 10 * base_mva)
        of_start = (of_q[:, None] * range_mvar).max(axis=1) * horizon.timing.can_stop
        needed_mw = (
            OVERSHOOT * solution.candidate.violation
            + LEAST_STEP_PU * np.abs(np.append(of_p, of_q)).max()
        ) * base_mva
        size = max(np.abs(of_p).max(), np.abs(of_start).max() / base_mva, 1e-9)
        per_mw, per_on = _sparse(of_p / size), _sparse(of_start / size)
        least = (
            per_mw @ nearest.p_mw[period] + per_on @ nearest.horizon.on[period] + needed_mw / size
        )
        yield NetworkRow(period, per_mw, per_on, least, np.inf, price)


def _miss_price(horizon: Horizon) -> float:
    return MISS_PRICE / (
        sum(np.abs(each.system.island_demand_mw).sum() for each in horizon.periods) or 1.0
    )


def _sparse(factors: Floats) -> Floats:
    return np.where(np.abs(factors) < NEGLIGIBLE * np.abs(factors).max(), 0.0, factors)
