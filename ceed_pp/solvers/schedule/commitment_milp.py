"""The discrete choices of a horizon as a mixed-integer linear program.

Costs are under-estimated piecewise, and the network is a list of linear rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.network.curves import COST, REDISPATCH, VALUE, curve_terms
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.program import ONE, VIOLATION_PRICE, Program, Total
from ceed_pp.problem.rules.minimum_times import MinimumTimes, committed
from ceed_pp.problem.rules.rule import Decisions
from ceed_pp.problem.rules.storage import CHARGING, DISCHARGING, Storage
from ceed_pp.solvers.nonconvex.pieces import allowed_pieces
from ceed_pp.solvers.relaxations.underestimate import Underestimator, lower_hull, spread_breakpoints

SEGMENTS = 3  # per smooth piece; breakpoints are added where schedules have been
OBJECTIVE_SIZE = 1e5  # HiGHS has absolute tolerances
RULE_WEIGHT = 0.1  # in an elastic program the rules yield before a period's balance does


class NetworkRow(NamedTuple):
    """`low <= per_mw @ p_mw + per_on @ on <= high` in one period, in MW or in like size."""

    period: int
    per_mw: Floats
    low: float
    high: float
    price: float = np.inf  # of missing an estimate by a MW, as a share of the objective
    per_on: Floats | float = 0.0


@dataclass
class CommitmentMilp:
    """`breakpoints_mw` has shape (schedules, periods, units). `size` is about the objective.

    Units stay on where `fixed_on`, of shape (periods, units), says so.
    """

    horizon: Horizon
    network: list[NetworkRow]
    breakpoints_mw: Floats
    size: float
    elastic: bool = False
    fixed_on: Flags | bool = False

    def __post_init__(self) -> None:
        horizon, self.program = self.horizon, Program(self.elastic)
        self.scale = (1e-3 * VIOLATION_PRICE if self.elastic else OBJECTIVE_SIZE) / self.size
        program, shape = self.program, horizon.on.shape
        low, high = np.moveaxis(horizon.window_mw, 2, 0) / horizon.base_mva
        low = np.where(horizon.timing.can_stop, 0.0, low)
        self.p = program.variables(np.zeros(low.size), low.ravel(), high.ravel()).reshape(shape)
        self.on = np.full(shape, ONE)
        self._start_costs: list[tuple[Ints, float]] = []
        if minimum_times := horizon.rule(MinimumTimes):
            self.on, self._start_costs = minimum_times.add_commitment(
                program, horizon, self.fixed_on
            )
        for starts, cost in self._start_costs:
            program.add_prices(starts, self.scale * horizon.periods[0].weights[COST] * cost)
        for period, problem in enumerate(horizon.periods):
            shares, values = self._add_curves(period, problem.weights)
            program.add_prices(shares, self.scale * horizon.duration_h[period] * values)
        rule_rows = horizon.add_rows(program, Decisions(self.p, self.on, RULE_WEIGHT))
        for total in program.totals:
            self._add_total(total)
        if Storage in rule_rows:
            stores = rule_rows[Storage].variables
            self._is_charging = self._add_directions(stores.charge, stores.discharge)
        for row in self.network:
            self._add_network_row(row)

    def horizon_at(self, x: Floats) -> Horizon:
        """With the commitment and the stores' directions of a solution."""
        horizon = committed(self.horizon, x[self.on] > 0.5)
        if not horizon.rule(Storage):
            return horizon
        direction = np.where(x[self._is_charging] > 0.5, CHARGING, DISCHARGING)
        return horizon.with_rule(Storage(direction))

    def _add_total(self, total: Total) -> None:
        """What only a load flow can measure is unknown here, and left to the continuous program."""
        quantities = self.horizon.periods[0].quantities
        if total.quantity > quantities.place_of["loss"]:
            return
        if total.quantity == COST:
            for starts, cost in self._start_costs:
                self.program.add(np.full(len(starts), total.row), total.coefficient * cost, starts)
        for period, hours in enumerate(self.horizon.duration_h):
            shares, values = self._add_curves(period, np.eye(len(quantities))[total.quantity])
            rows = np.full(len(shares), total.row)
            self.program.add(rows, total.coefficient * hours * values, shares)

    def _add_curves(self, period: int, weights: Floats) -> tuple[Ints, Floats]:
        """An output is a mix of vertices, whose shares add up to whether the unit is on.

        Returns variables and their values. A unit that is off has only its redispatch.
        """
        below = Underestimator.of(self.horizon.periods[period], weights)
        units = np.arange(len(self.on[period]))
        mixes = [self._add_mix(period, unit, below) for unit in units.tolist()]
        redispatch_mw = curve_terms(below.curves, units, 0.0)[:, REDISPATCH, VALUE]
        if_off = below.weights[REDISPATCH] * redispatch_mw
        mixes += [
            (self.on[period], -if_off),
            (np.array([ONE]), np.array([if_off.sum() + below.constant])),
        ]
        shares, values = map(np.concatenate, zip(*mixes, strict=True))
        return shares, values

    def _add_mix(self, period: int, unit: int, below: Underestimator) -> tuple[Ints, Floats]:
        """Returns the shares, and the vertices' values. Zones make it choose among stretches."""
        program, problem = self.program, self.horizon.periods[period]
        pieces = allowed_pieces(problem, unit, np.sort(problem.system.likely_window_mw[unit]))
        stretches = np.split(pieces, np.flatnonzero(pieces[1:, 0] > pieces[:-1, 1]) + 1)
        visited_mw = self.breakpoints_mw[:, period, unit]
        hulls = [_hull_below(below, unit, stretch, visited_mw) for stretch in stretches]
        is_chosen = self.on[period, [unit]]
        if len(hulls) > 1:  # a unit that is on is in exactly one stretch
            row = program.rows(1)
            program.add(row, -1.0, is_chosen)
            is_chosen = program.binaries(np.zeros(len(hulls)))
            program.add(row.repeat(len(hulls)), 1.0, is_chosen)
        at_mw, values = np.concatenate(hulls).T
        shares = program.variables(np.zeros(len(at_mw)), 0.0, 1.0)
        share_rows = program.rows(len(hulls))
        program.add(share_rows, -1.0, is_chosen)
        program.add(share_rows.repeat([len(hull) for hull in hulls]), 1.0, shares)
        output_row = program.rows(1)
        program.add(output_row, -1.0, self.p[period, unit])
        program.add(output_row.repeat(len(shares)), at_mw / self.horizon.base_mva, shares)
        return shares, values

    def _add_directions(self, charge: Ints, discharge: Ints) -> Ints:
        """Returns the variables of whether each store is charging."""
        program = self.program
        most = program.variable_table().high
        is_charging = program.binaries(np.zeros(charge.size))
        rows = program.rows(charge.size, -np.inf, 0.0)
        program.add(rows, 1.0, charge.ravel())
        program.add(rows, -most[charge.ravel()], is_charging)
        rows = program.rows(charge.size, -np.inf, most[discharge.ravel()])
        program.add(rows, 1.0, discharge.ravel())
        program.add(rows, most[discharge.ravel()], is_charging)
        return is_charging.reshape(charge.shape)

    def _add_network_row(self, row: NetworkRow) -> None:
        program, base_mva = self.program, self.horizon.base_mva
        added = program.limit_rows(np.array([row.low / base_mva]), np.array([row.high / base_mva]))
        if np.isfinite(row.price):
            price = row.price * base_mva * self.scale * self.size
            misses = program.variables(np.zeros(2), 0.0, price=price)
            program.add(added.repeat(2), [1.0, -1.0], misses)
        program.add(added.repeat(len(row.per_mw)), row.per_mw, self.p[row.period])
        program.add(added.repeat(len(row.per_mw)), row.per_on / base_mva, self.on[row.period])


def _hull_below(below: Underestimator, unit: int, pieces: Floats, visited_mw: Floats) -> Floats:
    """Rows of (MW, value): the vertices of a convex curve below the unit's, on these pieces."""
    polylines = [
        below.polyline(unit, spread_breakpoints(low, high, SEGMENTS, visited_mw))
        for low, high in pieces
    ]
    return lower_hull(np.concatenate(polylines))
