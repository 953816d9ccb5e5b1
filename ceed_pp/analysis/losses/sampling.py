"""Batches of load flows around the dispatches of a range of load."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ceed_pp.analysis.losses.levels import Level, LoadRange, judged, states_with
from ceed_pp.common.arrays import Floats, joined
from ceed_pp.io.profiles.rows import LOAD_SCALE, system_for
from ceed_pp.network.system import System
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.problem import DispatchProblem

REACH = 0.15  # of a unit's range, either way
MOST_LOADS = 40
MOST_RETREATS = 4
BALANCING_ROUNDS = 4


class Samples(NamedTuple):
    p_mw: Floats  # (samples, units)
    loss_mw: Floats  # (samples, islands), without that of dclines


def sample_flows(
    span: LoadRange, levels: list[Level], count: int, rng: np.random.Generator, blur: float = 0.0
) -> Samples:
    """In random order, at loads between those of neighbouring levels, times 1 ± `blur`."""
    rows, loads, layout = judged(levels), min(count, MOST_LOADS), span.plan.problem.layout
    outputs_mw = np.array([levels[row].point.state[layout.unit_p] for row in rows])
    places = (np.arange(loads) + rng.random(loads)) / loads * (len(rows) - 1)
    parts = [Samples(np.zeros((0, layout.q)), np.zeros((0, span.plan.problem.system.island_count)))]
    for place, size in zip(places, np.bincount(np.arange(count) % loads), strict=True):
        weights = (1 - np.abs(np.arange(len(rows)) - place)).clip(min=0)
        if not len(rows):
            break
        (problem,) = span.horizon_at(weights @ span.values[rows]).periods
        scale = {LOAD_SCALE: 1 + blur * rng.uniform(-1, 1)}
        problem = problem.with_system(system_for(problem.system, scale))
        centre_mw = weights @ outputs_mw
        drawn_mw = _drawn_around(problem.system, centre_mw, size, rng)
        parts += _solved(problem, drawn_mw, centre_mw, span.plan.options.threads)
    samples = joined(*parts)
    order = rng.permutation(len(samples.p_mw))
    return Samples(samples.p_mw[order], samples.loss_mw[order])


def _drawn_around(
    system: System, centre_mw: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Within the units' limits, and with each island's total as at the centre."""
    units, island, is_in = system.units, system.unit_island, system.is_in_island
    low_mw, high_mw = units.window_mw.T
    range_mw = np.where(np.isfinite(high_mw - low_mw), high_mw - low_mw, np.abs(centre_mw))
    range_mw = np.minimum(range_mw, (is_in @ np.abs(centre_mw))[island])  # some limits are fanciful
    moves_mw = rng.uniform(-REACH, REACH, (count, len(units))) * range_mw
    share = units.sign * range_mw / (is_in @ range_mw).clip(min=1e-12)[island]
    room_mw = np.minimum(low_mw - centre_mw, 0), np.maximum(high_mw - centre_mw, 0)
    for _ in range(BALANCING_ROUNDS):
        surplus_mw = (moves_mw.clip(*room_mw) * units.sign) @ is_in.T
        moves_mw -= share * surplus_mw[:, island]
    return centre_mw + moves_mw.clip(*room_mw)


def _solved(
    problem: DispatchProblem, p_mw: Floats, centre_mw: Floats, threads: int
) -> Iterator[Samples]:
    """A draw without a load flow moves halfway to the centre."""
    evaluator = Evaluator(replace(problem, network_limits=False), threads)
    for _ in range(MOST_RETREATS):
        population = evaluator.evaluate(states_with(problem, p_mw))
        assert population.flows
        has_flow = np.isfinite(population.violation)
        loss_mw = problem.system.grid.island_losses_mw(population.flows.voltage[has_flow])
        yield Samples(population.states[has_flow, problem.layout.unit_p], loss_mw)
        if not len(p_mw := (p_mw[~has_flow] + centre_mw) / 2):
            break
