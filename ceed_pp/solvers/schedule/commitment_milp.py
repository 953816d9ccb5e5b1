"""The discrete choices of a horizon as a mixed-integer linear program.

Costs are under-estimated piecewise, and the network is a list of linear rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.problem.horizon import SAME_TIME_H, Horizon, Switches
from ceed_pp.problem.program import ONE, VIOLATION_PRICE, Program
from ceed_pp.solvers.nonconvex.pieces import allowed_pieces
from ceed_pp.solvers.relaxations.underestimate import Underestimator, lower_hull, spread_breakpoints

SEGMENTS = 3  # per smooth piece; breakpoints are added where schedules have been
OBJECTIVE_SIZE = 1e5  # HiGHS has absolute tolerances


class NetworkRow(NamedTuple):
    """`low <= per_mw @ p_mw + per_on @ on <= high` in one period, in MW or in like size."""

    period: int
    per_mw: Floats
    per_on: Floats
    low: float
    high: float
    price: float = np.inf  # of missing an estimate by a MW, as a share of the objective


@dataclass
class CommitmentMilp:
    """`breakpoints_mw` has shape (schedules, periods, units). `size` is about the objective.

    Units stay on where `kept_on`, of shape (periods, units), says so.
    """

    horizon: Horizon
    network: list[NetworkRow]
    breakpoints_mw: Floats
    size: float
    elastic: bool = False
    kept_on: Flags | None = None

    def __post_init__(self) -> None:
        horizon, self.program = self.horizon, Program(self.elastic)
        self.scale = (1e-3 * VIOLATION_PRICE if self.elastic else OBJECTIVE_SIZE) / self.size
        program, shape = self.program, horizon.on.shape
        low, high = np.moveaxis(horizon.window_mw, 2, 0) / horizon.base_mva
        low = np.where(horizon.timing.can_stop, 0.0, low)
        self.p = program.variables(np.zeros(low.size), low.ravel(), high.ravel()).reshape(shape)
        self.on = np.full(shape, ONE)
        for unit in np.flatnonzero(horizon.timing.can_stop).tolist():
            self._add_unit(unit)
        self._add_costs()
        charge, discharge = horizon.add_couplings(
            program, self.p, Switches(self.on, np.ones(shape)), weight=0.1
        )
        self.charges = self._add_directions(charge, discharge)
        for row in self.network:
            self._add_network_row(row)

    def _add_unit(self, unit: int) -> None:
        """Starts and stops, minimum times as in Rajan and Takriti (2005), and start costs."""
        program, horizon, timing = self.program, self.horizon, self.horizon.timing
        start_h, state_h, count = horizon.start_h, horizon.before.state_h[unit], len(horizon)
        (min_off_h, min_on_h), (hot, cold) = (
            timing.min_h[unit] - SAME_TIME_H,
            timing.start_cost[unit],
        )
        is_available = horizon.is_available[:, unit]
        must_run = (state_h > 0) & (state_h + start_h < min_on_h)
        must_run &= np.logical_and.accumulate(is_available)  # an outage ends its run
        if self.kept_on is not None:
            must_run |= self.kept_on[:, unit]
        may_run = is_available & ~((state_h < 0) & (start_h - state_h < min_off_h))
        if timing.must_run[unit]:
            must_run = may_run = horizon.forced_on[:, unit]
            min_on_h = 0.0  # only an outage stops it
        self.on[:, unit] = on = program.binaries(must_run * may_run * 1.0, may_run * 1.0)
        per_cost = self.scale * horizon.periods[0].weights.per_cost
        can_switch = np.append(~np.isnan(state_h), np.ones(count - 1))
        starts = program.variables(np.zeros(count), 0.0, can_switch, per_cost * cold)
        stops = program.variables(np.zeros(count), 0.0, can_switch)
        first = int(np.isnan(state_h))
        rows = program.rows(count - first)
        for sign, variables in ((1, on), (-1, starts), (1, stops)):
            program.add(rows, sign, variables[first:])
        program.add(
            rows,
            -np.append(state_h > 0, np.ones(count - 1))[first:],
            np.append(ONE, on[:-1])[first:],
        )

        since_h = start_h[:, None] - start_h  # from the column's period to the row's
        for switches, least_h, sign, most in ((starts, min_on_h, -1, 0), (stops, min_off_h, 1, 1)):
            program.add(rows := program.rows(count, -np.inf, most), sign, on)
            now, then = np.nonzero((since_h >= 0) & (since_h < max(least_h, SAME_TIME_H)))
            program.add(rows[now], 1.0, switches[then])
        if hot < cold:
            within_h = timing.hot_within_h[unit] + SAME_TIME_H
            hot_starts = program.variables(np.zeros(count), 0.0, 1.0, per_cost * (hot - cold))
            program.add(rows := program.rows(count, -np.inf, 0.0), 1.0, hot_starts)
            program.add(rows, -1.0, starts)
            is_still_hot = (state_h < 0) & (start_h - state_h <= within_h)
            program.add(rows := program.rows(count, -np.inf, is_still_hot), 1.0, hot_starts)
            now, then = np.nonzero((since_h >= max(min_off_h, SAME_TIME_H)) & (since_h <= within_h))
            program.add(rows[now], -1.0, stops[then])

    def _add_costs(self) -> None:
        """An output is a mix of vertices, whose shares add up to whether the unit is on."""
        program, horizon = self.program, self.horizon
        cap_row = None
        if horizon.emission_cap is not None:
            cap_row = program.limit_rows(
                np.array([-np.inf]),
                np.array([horizon.emission_cap]),
                1 / (horizon.emission_cap or 1.0),
            )
        for period, (problem, hours) in enumerate(
            zip(horizon.periods, horizon.duration_h, strict=True)
        ):
            curves = problem.system.units.curves
            below = Underestimator(curves, problem.weights.as_array())
            of_emission = Underestimator(curves, np.array([0.0, 1.0]))
            for unit in range(len(problem.system.units)):
                shares, values = self._add_mix(period, unit, below)
                program.add_prices(shares, self.scale * hours * values)
                if cap_row is not None:
                    shares, values = self._add_mix(period, unit, of_emission)
                    program.add(cap_row.repeat(len(shares)), hours * values, shares)

    def _add_mix(self, period: int, unit: int, below: Underestimator) -> tuple[Ints, Floats]:
        """Returns the shares, and the vertices' values. Zones make it choose among stretches."""
        program, problem = self.program, self.horizon.periods[period]
        pieces = allowed_pieces(problem, unit, np.sort(problem.system.likely_window_mw[unit]))
        stretches = np.split(pieces, np.flatnonzero(pieces[1:, 0] > pieces[:-1, 1]) + 1)
        visited_mw = self.breakpoints_mw[:, period, unit]
        hulls = [
            lower_hull(
                np.concatenate(
                    [
                        below.polyline(unit, spread_breakpoints(low, high, SEGMENTS, visited_mw))
                        for low, high in own
                    ]
                )
            )
            for own in stretches
        ]
        chosen = self.on[period, [unit]]
        if len(hulls) > 1:
            program.add(row := program.rows(1), -1.0, chosen)
            program.add(
                row.repeat(len(hulls)), 1.0, chosen := program.binaries(np.zeros(len(hulls)))
            )
        at_mw, values = np.concatenate(hulls).T
        shares = program.variables(np.zeros(len(at_mw)), 0.0, 1.0)
        program.add(rows := program.rows(len(hulls)), -1.0, chosen)
        program.add(rows.repeat(list(map(len, hulls))), 1.0, shares)
        program.add(row := program.rows(1), -1.0, self.p[period, unit])
        program.add(row.repeat(len(shares)), at_mw / self.horizon.base_mva, shares)
        return shares, values

    def _add_directions(self, charge: Ints, discharge: Ints) -> Ints:
        program, most = self.program, self.program.variable_table()[2]
        charges = program.binaries(np.zeros(charge.size))
        for power, sign in ((charge.ravel(), -1), (discharge.ravel(), 1)):
            program.add(
                rows := program.rows(len(power), -np.inf, most[power] * (sign > 0)), 1.0, power
            )
            program.add(rows, sign * most[power], charges)
        return charges.reshape(charge.shape)

    def _add_network_row(self, row: NetworkRow) -> None:
        program, base_mva = self.program, self.horizon.base_mva
        own = program.limit_rows(np.array([row.low / base_mva]), np.array([row.high / base_mva]))
        if np.isfinite(row.price):
            price = row.price * base_mva * self.scale * self.size
            program.add(
                own.repeat(2), [1.0, -1.0], program.variables(np.zeros(2), 0.0, price=price)
            )
        program.add(own.repeat(len(row.per_mw)), row.per_mw, self.p[row.period])
        program.add(own.repeat(len(row.per_on)), row.per_on / base_mva, self.on[row.period])
