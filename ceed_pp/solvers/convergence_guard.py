"""Keeps answers where a plain runpp finds them.

Without voltage limits to stop it, or in search of the least violation, an optimiser can drive a
stressed net to the edge of collapse or onto a low-voltage solution. That solves the equations, but
Newton's method does not get there from runpp's start, and nobody could operate there.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ceed_pp.problem.evaluator import Evaluator, OperatingPoint, best_of
from ceed_pp.problem.horizon import PointEvaluator
from ceed_pp.solvers.local.solve import solve_locally
from ceed_pp.solvers.nonconvex.pieces import SmoothPieces

# runpp allows ten steps. Its iterates differ a little from ours, so a retreat leaves room.
MOST_STEPS, SAFE_STEPS = 9, 7
SAME_SOLUTION_PU = 1e-5
RETREATS = np.geomspace(1e-3, 1, 24)  # shares of the way back
RESOLVED_RETREATS = (0.3, 0.6)


def convergent_point(
    evaluator: Evaluator, candidate: OperatingPoint, fallback: OperatingPoint | None = None
) -> OperatingPoint:
    """The candidate, or else the best safe point on the way back to `fallback`.

    The default fallback is the stored operating point. Feasibility is never given up for safety.
    """
    if not evaluator.problem.is_ac or np.isinf(candidate.violation):
        return candidate
    if _is_found_from_cold(evaluator, candidate, MOST_STEPS):
        return candidate
    fallback_state = fallback.state if fallback else evaluator.problem.stored_state
    states = candidate.state + RETREATS[:, None] * np.nan_to_num(fallback_state - candidate.state)
    relieved = evaluator.evaluate_from_cold_start(states, relieve=True)
    points = evaluator.evaluate_from_cold_start(relieved.states)  # to count runpp's steps
    assert points.flows
    is_safe = np.isfinite(points.violation) & (points.flows.iterations <= SAFE_STEPS)
    is_safe &= (points.violation == 0) | (candidate.violation > 0)
    safe = [points.candidate(row) for row in np.flatnonzero(is_safe).tolist()]
    return best_of(*safe) if safe else candidate


def resolved_retreats(
    evaluator: PointEvaluator, optimum: OperatingPoint, safe: OperatingPoint, pieces: SmoothPieces
) -> Iterator[OperatingPoint]:
    """The optimum with voltage set points kept part of the way back to `safe`, if that helps."""
    problem, system = evaluator.problem, evaluator.problem.system
    held = slice(system.regulating_units)
    set_points = problem.layout.vm + system.unit_node[held]
    optimum_pu, safe_pu = optimum.state[set_points], safe.state[set_points]
    must_rise = optimum_pu < safe_pu - SAME_SOLUTION_PU
    must_fall = optimum_pu > safe_pu + SAME_SOLUTION_PU
    for share in RESOLVED_RETREATS:
        edge_pu, band_pu = optimum_pu + share * (safe_pu - optimum_pu), system.unit_band_pu.copy()
        band_pu[held, 0] = np.where(must_rise, edge_pu, band_pu[held, 0])
        band_pu[held, 1] = np.where(must_fall, edge_pu, band_pu[held, 1])
        narrowed = evaluator.with_problem(
            problem.with_system(replace(system, unit_band_pu=band_pu))
        )
        found = solve_locally(narrowed, optimum, pieces.box_around(optimum.state)).candidate
        if found.violation == 0 and _is_found_from_cold(evaluator, found, SAFE_STEPS):
            yield found
            return


def _is_found_from_cold(evaluator: Evaluator, candidate: OperatingPoint, most_steps: int) -> bool:
    cold = evaluator.evaluate_from_cold_start(candidate.state[None])
    assert cold.flows
    is_same = np.abs(cold.flows.voltage[0] - candidate.voltage).max() < SAME_SOLUTION_PU
    return bool(is_same and cold.flows.iterations[0] <= most_steps)
