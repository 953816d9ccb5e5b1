"""Spinning reserve: the running thermal units keep some of their capacity unused."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.program import Program
from ceed_pp.problem.rules.rule import (
    AT_LEAST,
    NO_ROW,
    TOLERANCE_MW,
    WHOLE_NET,
    Decisions,
    Inputs,
    LimitPrices,
    Reading,
    Rule,
    Worth,
)


def headroom_mw(horizon: Horizon, p_mw: Floats) -> Floats:
    """By period, from outputs of shape (..., periods, units)."""
    is_thermal = horizon.periods[0].system.units.is_thermal
    return ((_capacity_mw(horizon) - p_mw)[..., is_thermal]).sum(axis=-1)


def _capacity_mw(horizon: Horizon) -> Floats:
    capacity_mw = [problem.system.units.p_range_mw[:, 1] for problem in horizon.periods]
    return np.where(horizon.on, capacity_mw, 0.0)


def _required_mw(horizon: Horizon) -> Floats:
    """NaN where none is asked for."""
    return np.array([problem.system.reserve_mw or np.nan for problem in horizon.periods])


class Reserve(Rule):
    @classmethod
    def read(cls, inputs: Inputs) -> Self | None:
        """Its amount comes with the rows of a schedule's profile."""
        return cls() if inputs.timing else None

    def is_idle(self, horizon: Horizon) -> bool:
        return bool(np.isnan(_required_mw(horizon)).all())

    def add_rows(self, program: Program, horizon: Horizon, decisions: Decisions) -> Ints:
        required = _required_mw(horizon) / horizon.base_mva
        capacity = _capacity_mw(horizon) / horizon.base_mva
        is_thermal = horizon.periods[0].system.units.is_thermal
        can_bind = (required > 0) & np.isfinite(capacity[:, is_thermal]).all(axis=1)
        least, cells = required[can_bind], np.ix_(can_bind, is_thermal)
        added = np.full(len(horizon), NO_ROW)
        added[can_bind] = program.limit_rows(least, least + np.inf, decisions.weight)
        rows = added[can_bind].repeat(is_thermal.sum())
        program.add(rows, capacity[cells].ravel(), decisions.on[cells].ravel())
        program.add(rows, -1.0, decisions.p[cells].ravel())
        return added

    def shadow_prices(self, horizon: Horizon, added: Ints, worth: Worth) -> Iterator[LimitPrices]:
        """More capacity is also more reserve."""
        units = horizon.periods[0].system.units
        gains = -worth.of_rows[added, None] / horizon.base_mwh
        yield LimitPrices("reserve_mw", [WHOLE_NET], gains)
        yield LimitPrices("max_p_mw", units.keys, gains * units.is_thermal * horizon.on)

    def readings(self, horizon: Horizon, states: Floats) -> Iterator[Reading]:
        yield Reading(
            limit="reserve_mw",
            owners=[WHOLE_NET],
            value=headroom_mw(horizon, states[..., horizon.layout.unit_p])[..., None],
            sense=AT_LEAST,
            bound=_required_mw(horizon)[:, None],
            tolerance=TOLERANCE_MW,
            base=horizon.base_mva,
            message="reserve: the running units have {value:.5g} MW of room, not {bound:.5g}.",
        )
