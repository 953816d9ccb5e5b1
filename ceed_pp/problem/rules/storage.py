"""Stored energy: each store stays within its range, and ends with at least its final energy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.network.tables import UnitKey
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.program import Program
from ceed_pp.problem.rules.rule import (
    AT_LEAST,
    AT_MOST,
    Decisions,
    Inputs,
    LimitPrices,
    Reading,
    Rule,
    Worth,
)

CHARGING, EITHER, DISCHARGING = 1.0, 0.0, -1.0
TOLERANCE_MWH = 1e-4  # the outputs' tolerance, summed over many periods
MESSAGES = {
    "min_e_mwh": "energy: {owner} would fall to {value:.5g} MWh, below its least of {bound:.5g}.",
    "max_e_mwh": "energy: {owner} would rise to {value:.5g} MWh, above its most of {bound:.5g}.",
    "final_soc_percent": "energy: {owner} would end with {value:.5g} MWh, and needs {bound:.5g}.",
}


class StoreVariables(NamedTuple):
    """By period and store. Nothing in the rows keeps a store from using both at once."""

    charge: Ints
    discharge: Ints
    energy: Ints


def energy_mwh(horizon: Horizon, p_mw: Floats) -> Floats:
    """By store, at the end of each period, from outputs of shape (..., periods, units)."""
    gain_mwh = horizon.timing.stores.gain_mw(p_mw) * horizon.duration_h[:, None]
    return horizon.before.energy_mwh + np.cumsum(gain_mwh, axis=-2)


def _owners(horizon: Horizon) -> list[UnitKey]:
    keys = horizon.periods[0].system.units.keys
    return [keys[unit] for unit in horizon.timing.stores.unit]


@dataclass(frozen=True)
class Storage(Rule):
    looks_back = True

    direction: Floats | float = EITHER  # by period and store, as far as a search has chosen it

    @classmethod
    def read(cls, inputs: Inputs) -> Self | None:
        return cls() if inputs.timing and len(inputs.timing.stores.unit) else None

    def add_rows(self, program: Program, horizon: Horizon, decisions: Decisions) -> StoreVariables:
        stores, base_mva = horizon.timing.stores, horizon.base_mva
        least, most = np.moveaxis(horizon.window_mw[:, stores.unit], 2, 0) / base_mva
        most_in = np.where(self.direction == DISCHARGING, 0.0, most.clip(min=0))
        most_out = np.where(self.direction == CHARGING, 0.0, (-least).clip(min=0))
        charge = program.variables(np.zeros(most.size), 0.0, most_in.ravel())
        discharge = program.variables(np.zeros(most.size), 0.0, most_out.ravel())
        rows = program.rows(most.size)
        program.add(rows, 1.0, decisions.p[:, stores.unit].ravel())
        program.add(rows, -1.0, charge)
        program.add(rows, 1.0, discharge)

        low, high = np.tile(stores.band_mwh.T[:, None], (1, len(horizon), 1)) / base_mva
        low[-1] = np.maximum(low[-1], stores.final_mwh / base_mva)
        first, count = horizon.before.energy_mwh / base_mva, len(stores.unit)
        start = np.tile(first, len(horizon))
        energy = program.limited_variables(
            start, low.ravel(), high.ravel(), may_yield=True, weight=decisions.weight
        )
        given = np.pad(first, (0, most.size - count))
        rows, hours = program.rows(most.size, given, given), horizon.duration_h[:, None]
        program.add(rows, 1.0, energy)
        program.add(rows[count:], -1.0, energy[:-count])
        program.add(rows, -(hours * stores.charge_efficiency).ravel(), charge)
        program.add(rows, (hours / stores.discharge_efficiency).ravel(), discharge)
        return StoreVariables(*np.reshape([charge, discharge, energy], (3, *most.shape)))

    def shadow_prices(
        self, horizon: Horizon, added: StoreVariables, worth: Worth
    ) -> Iterator[LimitPrices]:
        """A limit on a store's P also bounds its charging or discharging."""
        owners, per_mwh = _owners(horizon), worth.of_variables[added.energy] / horizon.base_mva
        yield LimitPrices("max_e_mwh", owners, per_mwh)
        yield LimitPrices("min_e_mwh", owners, -per_mwh)
        yield LimitPrices("final_soc_percent", owners, -per_mwh)
        for limit, variables in (("max_p_mw", added.charge), ("min_p_mw", added.discharge)):
            yield LimitPrices(limit, owners, worth.of_variables[variables] / horizon.base_mwh)

    def readings(self, horizon: Horizon, states: Floats) -> Iterator[Reading]:
        stores, owners = horizon.timing.stores, _owners(horizon)
        stored_mwh = energy_mwh(horizon, states[..., horizon.layout.unit_p])
        least_mwh, most_mwh = stores.band_mwh.T
        final_mwh = np.full((len(horizon), len(stores.unit)), np.nan)
        final_mwh[-1] = np.where(stores.final_mwh > least_mwh, stores.final_mwh, np.nan)
        for limit, sense, bound in (
            ("min_e_mwh", AT_LEAST, least_mwh),
            ("max_e_mwh", AT_MOST, most_mwh),
            ("final_soc_percent", AT_LEAST, final_mwh),
        ):
            base_mwh, message = horizon.base_mva, MESSAGES[limit]
            yield Reading(limit, owners, stored_mwh, sense, bound, TOLERANCE_MWH, base_mwh, message)
