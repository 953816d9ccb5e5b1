"""Valve points and zones over time: annealing by moves of a few units, and local solves."""

from collections.abc import Callable, Iterator

import numpy as np

from ceed_pp.common.arrays import Floats
from ceed_pp.common.kernels import Repeated
from ceed_pp.common.progress import count_iteration
from ceed_pp.network.curves import COST, Curves
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.rules import ramps
from ceed_pp.solvers.local.continuous import moved_points, solve_with_directions
from ceed_pp.solvers.local.solve import LocalSolution
from ceed_pp.solvers.nonconvex.pieces import allowed_pieces
from ceed_pp.solvers.nonconvex.proposals import balance_weights
from ceed_pp.solvers.schedule.trajectories import Model, Work, fill_values, move_units

MOVED, LISTED, STATES = 4, 12, 100  # units in a move, outputs of each, and states in a period
LONGEST_STRETCH = 10
MOVES = 12  # in a round, per unit and period
# At each round's start, as a share of the mean height of the valve points' ripples.
TEMPERATURES = (0.3, 0.1, 0.1, 0.1, 0.05, 0.05, 0.03, 0.0)
COOLING = 0.03  # within a round
ANNEALED_SHARE = 0.9  # of a round's moves; the rest only descend
LEAST_REACH = 0.05  # of a unit's range


def search_pieces(
    horizon: Horizon,
    relaxed: LocalSolution,
    rng: np.random.Generator,
    is_out_of_time: Callable[[], bool],
) -> Iterator[LocalSolution]:
    """Ever better schedules, from the one without valve points and zones."""
    best = solve_with_directions(horizon, relaxed.points, in_pieces=True, monitor_as=relaxed)
    yield best
    reach = 1.0  # network limits enter only by their prices, so a failure shortens the moves
    for number, start_temperature in enumerate(TEMPERATURES):
        around = best if best.is_feasible and number > 0 else relaxed
        model = _model(horizon, around, relaxed, reach)
        p_mw = _annealed(horizon, model, start_temperature, rng, is_out_of_time)
        starts = moved_points(horizon, around, p_mw)
        found = solve_with_directions(horizon, starts, in_pieces=True, monitor_as=around)
        if found.rank < best.rank:
            best = found
            yield best
        elif horizon.periods[0].network_limits:
            reach = max(reach / 2, LEAST_REACH)
        if is_out_of_time():
            return


def _annealed(
    horizon: Horizon,
    model: Model,
    start_temperature: float,
    rng: np.random.Generator,
    is_out_of_time: Callable[[], bool],
) -> Floats:
    system, p_mw = horizon.periods[0].system, model.anchor_mw.copy()
    can_move = np.ptp(model.window_mw, axis=2).any(axis=0)
    can_move[horizon.timing.stores.unit] = False
    islands = [
        np.flatnonzero(can_move & (system.unit_island == island))
        for island in range(system.island_count)
    ]
    if not (islands := [units for units in islands if len(units) > 1]):
        return p_mw
    move = Repeated(move_units, model, Work.of(len(horizon), MOVED, LISTED, STATES))
    measure, values = Repeated(fill_values, model), np.empty_like(p_mw)
    valves = system.units.curves.valve[:, 0] * model.weights[:, COST].mean()
    ripple = valves[valves > 0].mean() if valves.any() else 0.0
    moves = MOVES * len(horizon) * int(can_move.sum())
    if horizon.periods[0].is_ac or not ripple:
        moves //= 4
    best_mw, least = p_mw.copy(), np.inf
    for number in range(moves):
        moved = MOVED - 1 if number % 3 == 0 else MOVED
        units = rng.permutation(islands[number % len(islands)])[:moved]
        middle, half = rng.integers([0, 1], [len(horizon), LONGEST_STRETCH // 2 + 1]).tolist()
        first, last = max(middle - half, 0), min(middle + half, len(horizon))
        temperature = 0.0
        if number < ANNEALED_SHARE * moves:
            temperature = start_temperature * ripple * COOLING ** (number / moves)
        move(units, first, last, -temperature * rng.gumbel(size=(last - first, STATES + 1)), p_mw)
        measure(p_mw, values)
        if (total := values.sum()) < least:
            best_mw, least = p_mw.copy(), total
        count_iteration()
        if is_out_of_time():
            break
    return best_mw


def _model(horizon: Horizon, around: LocalSolution, relaxed: LocalSolution, reach: float) -> Model:
    """Prices are those of the relaxed schedule, since at a corner of a cost they mean little."""
    periods, hours = horizon.periods, horizon.duration_h[:, None]
    first, count = periods[0], len(periods[0].system.units)
    window_mw = np.array([problem.system.likely_window_mw for problem in periods])
    reach_mw = reach * np.ptp(window_mw, axis=2, keepdims=True)
    p_mw = around.p_mw.copy()
    corners_mw = _corners_mw(horizon)
    window_mw = window_mw.clip(p_mw[:, :, None] - reach_mw, p_mw[:, :, None] + reach_mw)
    ramp_mw = np.where((horizon.on & horizon.was_on)[:, :, None], ramps.ramp_mw(horizon), np.inf)
    before_mw = horizon.before.p_mw[:, None] + ramp_mw[0] * [-1, 1]
    window_mw[0, :, 0] = np.fmax(window_mw[0, :, 0], before_mw[:, 0])
    window_mw[0, :, 1] = np.fmin(window_mw[0, :, 1], before_mw[:, 1])

    b_per_mw = first.formula.b_per_mw if first.losses == "kron" else np.zeros((count, count))
    delivered = [
        balance_weights(Evaluator(problem), point)
        for problem, point in zip(periods, around.points, strict=True)
    ]
    earned = relaxed.unit_prices * hours
    model = Model(
        curves=Curves.joined([problem.system.units.curves for problem in periods]),
        weights=relaxed.curve_weights * hours,
        earned=earned,
        floor=np.zeros_like(p_mw),
        window_mw=np.ascontiguousarray(window_mw),
        zones_mw=np.array([problem.system.units.zones_mw for problem in periods]),
        zone_price=10 * float(np.abs(earned).max() or 1.0),
        ramp_mw=ramp_mw,
        corners_mw=corners_mw,
        delivered=np.array(delivered),
        b_per_mw=np.ascontiguousarray(b_per_mw),
        anchor_mw=p_mw,
    )
    values = np.empty((corners_mw.shape[2] + 1, *p_mw.shape))
    for at_mw, filled in zip([relaxed.p_mw, *np.moveaxis(corners_mw, 2, 0)], values, strict=True):
        fill_values(model, at_mw.copy(), filled)
    return model._replace(floor=np.nanmin(values, axis=0))


def _corners_mw(horizon: Horizon) -> Floats:
    """Shape (periods, units, most): the ends of the smooth pieces, padded with NaN."""
    corners = {
        (period, unit): np.unique(allowed_pieces(problem, unit, window_mw))
        for period, problem in enumerate(horizon.periods)
        for unit, window_mw in enumerate(problem.system.likely_window_mw)
    }
    corners_mw = np.full((*horizon.on.shape, max(map(len, corners.values()))), np.nan)
    for (period, unit), ends_mw in corners.items():
        corners_mw[period, unit, : len(ends_mw)] = ends_mw
    return corners_mw
