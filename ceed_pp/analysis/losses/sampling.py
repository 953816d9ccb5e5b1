"""Batches of load flows around the dispatches of a range of load."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ceed_pp.analysis.audit import states_with
from ceed_pp.analysis.losses.levels import Level, LoadRange, judged
from ceed_pp.common.arrays import Complexes, Flags, Floats
from ceed_pp.io.profiles.rows import LOAD_SCALE, Row, system_for
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.limits import TOLERANCE_MW
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.sensitivities import linearise

REACH = 0.15  # of a unit's range, either way
MOST_LOADS = 30
MOST_RETREATS, PROBES = 5, 8
MOST_CHANGE = 0.25  # of the loss, as the RMS of the probes; beyond it the draws are no longer near
BALANCING_ROUNDS = 4
LOAD_STEP, LEAST_FELT_PU = 1e-3, 1e-7


class Batch(NamedTuple):
    """Solved flows of one load."""

    evaluator: Evaluator
    states: Floats
    voltage: Complexes

    @property
    def has_flow(self) -> Flags:
        return ~np.isnan(self.states[:, self.evaluator.problem.layout.loss])

    @property
    def p_mw(self) -> Floats:
        return self.states[:, self.evaluator.problem.layout.unit_p]

    @property
    def loss_mw(self) -> Floats:
        """By flow and island, without that of dclines."""
        return self.evaluator.problem.system.grid.island_losses_mw(self.voltage)

    def loss_slopes(self) -> Floats:
        """By flow and unit, as a formula means them: all loads together take the extra power."""
        problem, system = self.evaluator.problem, self.evaluator.problem.system
        watched = np.full((len(self.states), 1), problem.layout.loss)
        slopes = linearise(self.evaluator, self.states, self.voltage, watched).by_state
        against_slack = slopes[:, 0, problem.layout.unit_p]
        more = Evaluator(_with_more_load(problem, LOAD_STEP), self.evaluator.threads)
        more_load = _batch(more, self.states, self.voltage)
        supplied_mw = (more_load.p_mw - self.p_mw) @ system.is_in_island.T
        is_felt = np.abs(supplied_mw) > LEAST_FELT_PU * system.grid.base_mva  # and not NaN
        of_slack = np.where(is_felt, more_load.loss_mw - self.loss_mw, 0.0)
        of_slack = (of_slack / np.where(is_felt, supplied_mw, 1.0))[:, system.unit_island]
        return against_slack + (system.units.sign - against_slack) * of_slack


def sample_flows(
    load_range: LoadRange,
    levels: list[Level],
    count: int,
    rng: np.random.Generator,
    blur: float = 0.0,
) -> Iterator[Batch]:
    """At loads between those of neighbouring levels, times a factor within `blur` of 1."""
    rows = judged(levels)
    loads, outputs = min(count, MOST_LOADS), load_range.plan.problem.layout.unit_p
    outputs_mw = np.array([levels[row].point.state[outputs] for row in rows])
    places = (np.arange(loads) + rng.random(loads)) / loads * (len(rows) - 1)
    for place, size in zip(places, np.bincount(np.arange(count) % loads), strict=True):
        weights = (1 - np.abs(np.arange(len(rows)) - place)).clip(min=0)
        (problem,) = load_range.plan.dispatch_at(weights @ load_range.values[rows]).periods
        problem = _with_more_load(problem, rng.uniform(-blur, blur))
        centre_mw = weights @ outputs_mw
        evaluator = Evaluator(problem, load_range.plan.options.threads)
        centre = _batch(evaluator, states_with(problem, centre_mw[None]))
        if centre.has_flow.all():
            for block in evaluator.block_sizes(size):
                yield from _solved(centre, _drawn(problem, centre_mw, block, rng))


def _with_more_load(problem: DispatchProblem, share: float) -> DispatchProblem:
    return problem.with_system(system_for(problem.system, Row([LOAD_SCALE], [1 + share])))


def _drawn(
    problem: DispatchProblem, centre_mw: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Outputs within the units' limits, with each island's total as at the centre.

    A slack takes every error of a dispatch, so it is drawn twice as far, and beyond its limits.
    """
    system, slacks = problem.system, problem.reference_units
    units, island, is_in = system.units, system.unit_island, system.is_in_island
    low_mw, high_mw = units.window_mw.T.copy()
    range_mw = np.where(np.isfinite(high_mw - low_mw), high_mw - low_mw, np.abs(centre_mw))
    island_mw = (is_in @ np.abs(centre_mw))[island]
    range_mw = np.minimum(range_mw, island_mw)  # a limit may be a placeholder
    range_mw[slacks] *= 2
    low_mw[slacks], high_mw[slacks] = -np.inf, np.inf
    moves_mw = rng.uniform(-REACH, REACH, (count, len(units))) * range_mw
    share = units.sign * range_mw / (is_in @ range_mw).clip(min=1e-12)[island]
    room_mw = np.minimum(low_mw - centre_mw, 0), np.maximum(high_mw - centre_mw, 0)
    for _ in range(BALANCING_ROUNDS):
        surplus_mw = (moves_mw.clip(*room_mw) * units.sign) @ is_in.T
        moves_mw -= share * surplus_mw[:, island]
    return centre_mw + moves_mw.clip(*room_mw)


def _solved(centre: Batch, p_mw: Floats) -> Iterator[Batch]:
    """Draws without a load flow move halfway to the centre.

    All of them do so while the first few fail or are too far out, as with placeholder limits.
    """
    evaluator = centre.evaluator
    for retreats_left in range(MOST_RETREATS, -1, -1):
        states, has_flow = states_with(evaluator.problem, p_mw), np.zeros(len(p_mw), dtype=bool)
        if not retreats_left or _are_near(centre, states[:PROBES]):
            batch = _batch(evaluator, states, centre.voltage)
            if (has_flow := batch.has_flow).any():
                yield Batch(evaluator, batch.states[has_flow], batch.voltage[has_flow])
        if not len(p_mw := (p_mw[~has_flow] + centre.p_mw) / 2):
            break


def _are_near(centre: Batch, states: Floats) -> bool:
    loss_mw = centre.loss_mw.sum()
    change_mw = _batch(centre.evaluator, states, centre.voltage).loss_mw.sum(axis=1) - loss_mw
    return bool(np.sqrt(np.mean(change_mw**2)) <= MOST_CHANGE * abs(loss_mw) + TOLERANCE_MW)


def _batch(evaluator: Evaluator, states: Floats, voltage: Complexes | None = None) -> Batch:
    population = evaluator.evaluate(states, voltage)
    assert population.flows
    return Batch(evaluator, population.states, population.flows.voltage)
