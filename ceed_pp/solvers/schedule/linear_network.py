"""What the commitment knows of the network: rows that are taken from solved schedules."""

from collections.abc import Iterator

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.program import VIOLATION_PRICE
from ceed_pp.problem.sensitivities import slopes_at
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.relaxations.piecewise_milp import balance_rows
from ceed_pp.solvers.schedule.commitment_milp import NetworkRow

CONGESTED = 0.8  # of a branch's limit, from which it gets a row
MISS_PRICE = 100.0  # of an estimated row, as a multiple of the mean price of power
NEGLIGIBLE = 0.01  # of a row's largest factor
OVERSHOOT, LEAST_STEP_PU = 1.2, 0.01  # by which a cut asks for more than seems needed
MOST_Q_PU = 10.0  # stands in for a missing reactive limit


def plain_balance(horizon: Horizon, at_mw: Floats) -> Iterator[NetworkRow]:
    """Rows that no feasible schedule breaks: tangents, at these outputs, below the loss."""
    for period, problem in enumerate(horizon.periods):
        window_mw = problem.system.likely_window_mw.copy()
        window_mw[horizon.timing.can_stop, 0] = 0.0
        rows = balance_rows(problem, problem.formula.convex_below(window_mw), at_mw[[period]])
        for per_mw, low, high in zip(*rows, strict=True):
            yield NetworkRow(period, per_mw, low, high)


def linearised(answer: Answer) -> tuple[list[NetworkRow], list[NetworkRow]]:
    """(each island's balance with its loss, the limits of congested branches) at AC load flows."""
    balances, branches, price = [], [], _miss_price(answer.horizon)
    for period, point in enumerate(answer.points):
        problem, p_mw = answer.horizon.periods[period], answer.p_mw[period]
        system, layout, ends = problem.system, problem.layout, problem.system.grid.ends
        usage = np.nan_to_num(problem.branch_usage(point.state)[: len(ends.node)]).reshape(2, -1)
        worse_end = usage.argmax(axis=0) * usage.shape[1] + np.arange(usage.shape[1])
        congested = worse_end[usage.max(axis=0) > CONGESTED]
        watched = np.append(layout.loss, layout.loading + congested)
        evaluator, units = Evaluator(problem), np.arange(len(p_mw))
        held = np.setdiff1d(problem.reference_units, evaluator.fleet.slack)
        slopes = slopes_at(evaluator, point, np.append(watched, held), units)
        (of_loss, *of_loadings), of_held = np.split(slopes, [len(watched)])
        of_islands = (system.units.sign - of_loss) * system.is_in_island
        # At a held angle, a unit's output follows from those of the others.
        of_held_angles = np.where(units == held[:, None], 1.0, 0.0) - of_held
        for per_mw in (*of_islands, *of_held_angles):
            balances.append(NetworkRow(period, per_mw, per_mw @ p_mw, per_mw @ p_mw))
        for end, slopes in zip(congested, of_loadings, strict=True):
            mva_per_percent = ends.rated_power_pu[end] * system.grid.base_mva / 100
            room_percent = ends.limit_percent[end] - point.state[layout.loading + end]
            per_mw = _without_negligible(slopes * mva_per_percent)
            most_mva = per_mw @ p_mw + room_percent * mva_per_percent
            branches.append(NetworkRow(period, per_mw, -np.inf, most_mva, price))
    return balances, branches


def feasibility_cuts(horizon: Horizon, nearest: LocalSolution) -> Iterator[NetworkRow]:
    """A Benders cut for each period that an elastic solve has left infeasible.

    Its multipliers say how one more MW or Mvar of each unit would lower the violation. So starting
    a unit is worth what its reactive range can then do. `horizon` still has all units' ranges.
    """
    worth = nearest.worth_of_outputs(without=nearest.rule_rows) / VIOLATION_PRICE
    for period, point in enumerate(nearest.points):
        if not 0 < point.violation < np.inf:
            continue
        system, base_mva = horizon.periods[period].system, horizon.base_mva
        q_rows = nearest.formulations[period].reactive_balance[system.unit_node]
        of_p = worth[period]
        of_q = -nearest.optimum.multipliers[q_rows] * system.units.sign / VIOLATION_PRICE
        range_mvar = system.units.q_range_mvar.clip(-MOST_Q_PU * base_mva, MOST_Q_PU * base_mva)
        of_start = (of_q[:, None] * range_mvar).max(axis=1) * horizon.timing.can_stop
        least_step_pu = LEAST_STEP_PU * np.abs(np.append(of_p, of_q)).max()
        needed_mw = (OVERSHOOT * point.violation + least_step_pu) * base_mva
        size = max(np.abs(of_p).max(), np.abs(of_start).max() / base_mva, 1e-9)
        per_mw, per_on = _without_negligible(of_p / size), _without_negligible(of_start / size)
        present = per_mw @ nearest.p_mw[period] + per_on @ nearest.horizon.on[period]
        least = present + needed_mw / size
        yield NetworkRow(period, per_mw, least, np.inf, _miss_price(horizon), per_on)


def _miss_price(horizon: Horizon) -> float:
    demand_mw = sum(np.abs(problem.system.island_demand_mw).sum() for problem in horizon.periods)
    return MISS_PRICE / (demand_mw or 1.0)


def _without_negligible(factors: Floats) -> Floats:
    return np.where(np.abs(factors) < NEGLIGIBLE * np.abs(factors).max(), 0.0, factors)
