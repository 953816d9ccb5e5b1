"""A lower bound for a commitment on an AC net: that of its program without losses or limits."""

import numpy as np

from ceed_pp.common.arrays import sum_by
from ceed_pp.network.grid import Grid
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.problem.scoring import priced_columns
from ceed_pp.solvers.highs import solve_milp
from ceed_pp.solvers.relaxations.lower_bound import LowerBound
from ceed_pp.solvers.relaxations.underestimate import size_of
from ceed_pp.solvers.schedule.commitment_milp import CommitmentMilp
from ceed_pp.solvers.schedule.linear_network import plain_balance

GAP = 1e-3  # leaving out the network costs more than this
ROUNDING = 1e-12  # of an admittance


def bound_without_network(horizon: Horizon, answer: Answer, time_limit_s: float) -> LowerBound:
    """It rests on the units giving at least the demand, and on only their P having a cost."""
    problem, system = horizon.periods[0], horizon.periods[0].system
    if not _is_passive(system.grid):
        return LowerBound(None, "a branch or shunt can supply power, so the loss may be negative")
    prices_q = len(priced_columns(problem)) > len(system.units)
    if system.grid.load_shares.any() or len(system.controls) or prices_q:
        return LowerBound(None, "this net has no relaxation without its network")
    rows = list(plain_balance(horizon, answer.p_mw))
    milp = CommitmentMilp(horizon, rows, answer.p_mw[None], size_of(answer.objective))
    found = solve_milp(milp.program, GAP, time_limit_s)
    if found.was_interrupted:
        raise KeyboardInterrupt
    method = "mixed-integer relaxation without losses and network limits"
    return LowerBound.proved(found.bound / milp.scale, method)


def _is_passive(grid: Grid) -> bool:
    """Whether no voltages make a branch or a shunt supply active power.

    A branch's loss is a quadratic form in its two voltages, which must be semidefinite.
    """
    ends = grid.ends
    rounding = ROUNDING * np.abs(ends.self_admittance)
    from_self, to_self = np.split(ends.self_admittance.real + rounding, 2)
    from_mutual, to_mutual = np.split(ends.mutual_admittance, 2)
    coupling = np.abs(from_mutual + to_mutual.conj()) / 2
    of_branches = sum_by(ends.node, ends.self_admittance.real - rounding, grid.node_count)
    has_passive_shunts = (grid.admittance.diagonal().real >= of_branches).all()
    return bool(
        has_passive_shunts and ((from_self >= 0) & (from_self * to_self >= coupling**2)).all()
    )
