"""The carbon in stores over a schedule. A store gives it back in step with its usable energy."""

from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.network.grid import NO_NODE
from ceed_pp.network.system import System
from ceed_pp.problem.horizon import Answer, Horizon
from ceed_pp.results.carbon import stores_of, trace

EMPTY_MWH = 1e-6  # less is what a solver leaves of none


class Held(NamedTuple):
    """By store: each supplied row of net.storage, dispatched or not, by its index."""

    usable_mwh: Floats
    carbon_t: Floats

    @classmethod
    def at_start(cls, horizon: Horizon) -> "Held":
        """The first energy has no carbon, since that was emitted before the schedule."""
        stores, system = horizon.timing.stores, horizon.periods[0].system
        usable_mwh = np.zeros(len(_rows(system)))
        usable_mwh[_dispatched(horizon)] = horizon.before.energy_mwh - stores.band_mwh[:, 0]
        return cls(usable_mwh.clip(min=0), np.zeros(len(usable_mwh)))


def store_labels(system: System) -> list[str]:
    return [f"storage {element}" for element in _index(system)]


def usable_energy_mwh(answer: Answer, first_mwh: Floats) -> Floats:
    """Shape (periods + 1, stores). A store that is not dispatched counts as lossless."""
    horizon, rows = answer.horizon, _rows(answer.horizon.periods[0].system)
    tables = [problem.system.grid.elements["storage"] for problem in horizon.periods]
    gain_mw = np.array([(table.p_mw * table.scaling)[rows] for table in tables])
    gain_mw[:, _dispatched(horizon)] = horizon.timing.stores.gain_mw(answer.p_mw)
    energy_mwh = [first_mwh]
    for gain_mwh in gain_mw * horizon.duration_h[:, None]:
        energy_mwh.append((energy_mwh[-1] + gain_mwh).clip(min=0))
    return np.array(energy_mwh)


def follow_carbon(answer: Answer, held: Held, periods: int) -> tuple[Floats, Floats]:
    """For the first so many periods: (the t/h that each store gives back, the t that it keeps)."""
    horizon, carbon_t = answer.horizon, held.carbon_t
    given, kept_t = np.full((2, periods, len(carbon_t)), np.nan)
    first = horizon.periods[0]
    if not len(carbon_t) or not first.is_ac or first.system.units.lacks_emission.any():
        return given, kept_t
    energy_mwh = usable_energy_mwh(answer, held.usable_mwh)
    for period, hours in enumerate(horizon.duration_h[:periods]):
        before_mwh, after_mwh = energy_mwh[period : period + 2]
        left = np.where(after_mwh > EMPTY_MWH, after_mwh, 0.0) / before_mwh.clip(min=EMPTY_MWH)
        given[period] = np.where(after_mwh < before_mwh, carbon_t * (1 - left) / hours, 0.0)
        taken = np.full(len(carbon_t), np.nan)
        if np.isfinite((point := answer.points[period]).violation):
            tracing = trace(horizon.periods[period], point, given[period])
            taken = tracing.of_users[stores_of(tracing.power)]
        kept_t[period] = carbon_t = carbon_t + taken * hours
    return given, kept_t


def _rows(system: System) -> Ints:
    table = system.grid.elements["storage"]
    rows = np.flatnonzero(table.node != NO_NODE)
    return rows[np.argsort(table.index[rows])]


def _index(system: System) -> Ints:
    return system.grid.elements["storage"].index[_rows(system)]


def _dispatched(horizon: Horizon) -> Ints:
    """Where the stores of the horizon's timing stand among all."""
    system = horizon.periods[0].system
    return np.searchsorted(_index(system), system.units.element[horizon.timing.stores.unit])
