"""Keeps answers where a plain runpp finds them.

Without voltage limits to stop it, or in search of the least violation, an optimiser can drive a
stressed net to the edge of collapse or onto a low-voltage solution. That solves the equations, but
Newton's method does not get there from runpp's start, and nobody could operate there.
"""

import numpy as np

from ceed_pp.problem.evaluator import Evaluator, OperatingPoint, best_of

# runpp allows ten steps. Its iterates differ a little from ours, so a retreat leaves room.
MOST_STEPS, SAFE_STEPS = 9, 7
SAME_SOLUTION_PU = 1e-5
RETREATS = np.geomspace(1e-3, 1, 24)  # shares of the way back


def convergent_point(
    evaluator: Evaluator, candidate: OperatingPoint, fallback: OperatingPoint | None = None
) -> OperatingPoint:
    """The candidate, or else the best safe point on the way back to `fallback`.

    The default fallback is the stored operating point. Feasibility is never given up for safety.
    """
    if not evaluator.problem.is_ac or np.isinf(candidate.violation):
        return candidate
    cold = evaluator.evaluate_from_cold_start(candidate.state[None])
    assert cold.flows
    is_same = np.abs(cold.flows.voltage[0] - candidate.voltage).max() < SAME_SOLUTION_PU
    if is_same and cold.flows.iterations[0] <= MOST_STEPS:
        return candidate

    home = fallback.state if fallback else evaluator.problem.stored_state
    states = candidate.state + RETREATS[:, None] * np.nan_to_num(home - candidate.state)
    points = evaluator.evaluate_from_cold_start(
        evaluator.evaluate_from_cold_start(states, relieve=True).states
    )
    assert points.flows
    is_safe = np.isfinite(points.violation) & (points.flows.iterations <= SAFE_STEPS)
    is_safe &= (points.violation == 0) | (candidate.violation > 0)
    safe = [points.candidate(row) for row in np.flatnonzero(is_safe).tolist()]
    return best_of(*safe) if safe else candidate
