"""A lower bound for a whole horizon."""

from dataclasses import replace

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.scoring import priced_columns
from ceed_pp.solvers.highs import solve_milp
from ceed_pp.solvers.relaxations.lower_bound import SOLVER_MARGIN, LowerBound, find_lower_bound
from ceed_pp.solvers.schedule.commitment_milp import CommitmentMilp
from ceed_pp.solvers.schedule.continuous import Schedule
from ceed_pp.solvers.schedule.linear_network import plain_balance
from ceed_pp.solvers.schedule.search import ScheduleSearch


def schedule_bound(search: ScheduleSearch) -> LowerBound:
    best, relaxed, options, horizon = search.best, search.relaxed, search.options, search.horizon
    assert best
    assert relaxed
    if options.lower_bound is False:
        return LowerBound(None, "it was not asked for")
    if not best.is_feasible:
        return LowerBound(None, "no feasible schedule was found")
    if horizon.timing.can_stop.any():
        value, reason = _of_commitment(search, best)
    else:
        value, reason = _by_periods(search, relaxed, best)
    if value is None:
        return LowerBound(None, reason)
    return LowerBound(min(float(value - SOLVER_MARGIN * abs(value)), best.objective), reason)


def _of_commitment(search: ScheduleSearch, best: Schedule) -> LowerBound:
    horizon, first = search.horizon, search.horizon.periods[0]
    value, reason = search.commitment_bound, "mixed-integer relaxation"
    if first.is_ac:
        admittance = first.system.grid.admittance
        ends = first.system.grid.ends
        may_gain = (ends.own_admittance.real < 0).any() or (admittance.diagonal().real < 0).any()
        is_plain = not (first.system.grid.load_shares.any() or len(first.system.controls))
        if may_gain or not is_plain or len(priced_columns(first)) > len(first.system.units):
            return LowerBound(None, "this net has no relaxation without its network")
        size = abs(best.objective) or 1.0
        milp = CommitmentMilp(
            horizon, list(plain_balance(horizon, best.p_mw)), best.p_mw[None], size
        )
        value = solve_milp(milp.program, 1e-3, search.options.bound_time_limit_s).bound / milp.scale
        reason += " without losses and network limits"
    return (
        LowerBound(value, reason)
        if np.isfinite(value)
        else LowerBound(None, "HiGHS proved nothing in time")
    )


def _by_periods(search: ScheduleSearch, relaxed: Schedule, best: Schedule) -> LowerBound:
    """Any prices on the coupling rows make the periods independent, and each has its own bound."""
    horizon, options = search.horizon, search.options
    added, total = _coupling_prices(horizon, relaxed)
    emission_price = relaxed.solutions[0].emission_price * relaxed.has_prices
    total -= emission_price * (horizon.emission_cap or 0.0)
    for problem, point, own, hours in zip(
        horizon.periods, best.points, added, horizon.duration_h, strict=True
    ):
        evaluator = Evaluator(_with_prices(problem, own / hours, emission_price))
        answer = evaluator.evaluate_one(point.state, point.voltage)
        value, reason = find_lower_bound(
            evaluator, answer, 0.0, options.lower_bound, options.bound_time_limit_s / len(horizon)
        )
        if value is None:
            return LowerBound(None, reason)
        total += hours * value
    return LowerBound(total, f"{reason} of each period, with prices on their couplings")


def _coupling_prices(horizon: Horizon, relaxed: Schedule) -> tuple[Floats, float]:
    """(what the Lagrangian adds per MW of each output, the least of all its other terms)."""
    first, rows = relaxed.solutions[0], relaxed.coupling_rows
    if not relaxed.has_prices:
        return np.zeros(horizon.on.shape), 0.0
    nlp = first.nlp
    low, high = nlp.row_low[rows], nlp.row_high[rows]
    multipliers = first.point.multipliers[rows].clip(
        np.where(np.isinf(low), 0, -np.inf), np.where(np.isinf(high), 0, np.inf)
    )
    price = multipliers / nlp.scale @ first.formulation.program.linear_rows()[rows]
    outputs = np.array([each.formulation.p for each in relaxed.solutions])
    added, price[outputs] = price[outputs] / horizon.base_mva, 0.0
    own = np.flatnonzero(price)
    least = np.minimum(price[own] * nlp.low[own], price[own] * nlp.high[own]).sum()
    at = np.select([multipliers > 0, multipliers < 0], [high, low], 0.0)
    return added, float(least - multipliers @ at / nlp.scale)


def _with_prices(
    problem: DispatchProblem, per_mwh: Floats, emission_price: float
) -> DispatchProblem:
    curves, weights = problem.system.units.curves, problem.weights
    weights = weights._replace(per_emission=weights.per_emission + emission_price)
    name, weight = (
        ("polynomial", weights.per_cost) if weights.per_cost else ("emission", weights.per_emission)
    )
    terms = getattr(curves, name).copy()
    terms[: len(per_mwh), 1] += per_mwh / weight
    system = problem.system.with_units(curves=curves._replace(**{name: terms}))
    return replace(problem, system=system, weights=weights)
