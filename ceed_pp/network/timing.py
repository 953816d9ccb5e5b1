"""The units' data that tie periods together: ramps, stored energy, and commitment."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints, rows_of
from ceed_pp.errors import Faults, warn
from ceed_pp.network import columns
from ceed_pp.network.stored_energy import efficiencies
from ceed_pp.network.system import System
from ceed_pp.network.tables import check_numeric
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.network.units import check_ramps_reach

SAME_TIME_H = 1e-3  # users write five minutes as 0.0833 h


class Stores(NamedTuple):
    """The storage units, whose P counts charging as positive."""

    unit: Ints
    band_mwh: Floats  # (stores, 2)
    final_mwh: Floats  # the least at the end
    charge_efficiency: Floats
    discharge_efficiency: Floats

    def gain_mw(self, p_mw: Floats) -> Floats:
        """The rise of the stored energy per hour, at outputs of shape (..., units)."""
        charge_mw = p_mw[..., self.unit]
        share = np.where(charge_mw > 0, self.charge_efficiency, 1 / self.discharge_efficiency)
        return charge_mw * share


class History(NamedTuple):
    """The state before the first period. NaN leaves a unit free."""

    p_mw: Floats
    state_h: Floats  # hours on, or minus hours off
    energy_mwh: Floats  # by store
    last_duration_h: float = np.nan


@dataclass(frozen=True)
class Timing:
    """By unit."""

    ramp_mw_per_h: Floats  # (units, 2): down and up; infinite without a limit
    stores: Stores
    can_stop: Flags  # whether its commitment is decided
    must_run: Flags  # of those, whether it runs whenever it can
    least_mw: Floats  # at which one of those may start and stop, whatever its ramps
    min_down_h: Floats
    min_up_h: Floats
    start_cost: Floats  # (units, 2): hot and cold
    hot_within_h: Floats  # the longest time off after which a start is hot


def without_timing(count: int) -> tuple[Timing, History]:
    """For so many units that have always run, and that nothing ties to another period."""
    zeros, never, empty = np.zeros(count), np.zeros(count, dtype=bool), np.zeros(0)
    timing = Timing(
        ramp_mw_per_h=np.full((count, 2), np.inf),
        stores=Stores(np.zeros(0, dtype=np.int64), np.zeros((0, 2)), empty, empty, empty),
        can_stop=never,
        must_run=never,
        least_mw=zeros,
        min_down_h=zeros,
        min_up_h=zeros,
        start_cost=np.zeros((count, 2)),
        hot_within_h=zeros,
    )
    return timing, History(np.full(count, np.nan), np.full(count, np.inf), energy_mwh=empty)


def read_timing(
    unit_table: UnitTable, system: System, commit: bool, is_ac: bool, faults: Faults
) -> tuple[Timing, History]:
    units, data = system.units, unit_table.table(columns.COMMITMENT)
    for column, values in zip(columns.COMMITMENT, data.T, strict=True):
        if column != "initial_state_h":
            unit_table.report(faults, values < 0, column, "it is negative", "Give zero or more")
    min_up_h, min_down_h, hot, cold, cold_start_h, state_h = data.T
    unit_table.report(
        faults, hot > cold, "hot_start_cost", "it is above cold_start_cost", "Swap them"
    )
    remedy = "Give the hours that it has been on, or minus the hours off"
    unit_table.report(faults, state_h == 0, "initial_state_h", "it is zero", remedy)
    previous_mw = unit_table.column("previous_p_mw")
    problem = "the unit is off by its initial_state_h"
    unit_table.report(
        faults, (state_h < 0) & (previous_mw > 0), "previous_p_mw", problem, "Empty it"
    )

    has_data = unit_table.has_any(columns.COMMITMENT)
    least_mw, most_mw = units.p_range_mw.T
    is_switchable = units.is_thermal & (least_mw >= 0) & np.isfinite(most_mw)
    is_switchable &= (most_mw > 0) | has_data
    is_switchable &= units.is_controllable | (units.et == "ext_grid")
    can_stop = has_data | (least_mw > 0) | (units.curves.polynomial[: len(units), 0] > 0)
    if is_ac:
        can_stop &= has_data | ~system.is_slack_unit
    if commit:
        problem = "only a controllable thermal unit with P limits from zero upwards is committed"
        unit_table.report(
            faults, has_data & ~is_switchable, "min_up_h", problem, "Empty its commitment data"
        )
    elif has_data.any():
        names = units.labels(has_data)
        warn(f"the commitment data of {names} have no effect without commit=True (--commit)")
    can_stop &= is_switchable & commit
    check_ramps_reach(unit_table, units.ramp_range_mw, units.p_range_mw, ~can_stop, faults)
    by_output = np.select([previous_mw > 0, previous_mw == 0], [np.inf, -np.inf], np.nan)
    state_h = np.where(can_stop, np.where(np.isnan(state_h), by_output, state_h), np.inf)
    must_run = can_stop & (unit_table.column(columns.MUST_RUN, 0.0) != 0)
    if (is_held_off := must_run & (state_h < 0) & (-state_h < min_down_h)).any():
        warn(f"{units.labels(is_held_off)} must run, but first stays off for its min_down_h")
    stores, energy_mwh = _read_stores(unit_table, faults)
    timing = Timing(
        ramp_mw_per_h=np.column_stack(
            [unit_table.column(name, np.inf) for name in (columns.RAMP_DOWN, columns.RAMP_UP)]
        ),
        stores=stores,
        can_stop=can_stop,
        must_run=must_run,
        least_mw=np.where(can_stop, units.without_ramps().window_mw[:, 0], 0.0),
        min_down_h=np.nan_to_num(min_down_h),
        min_up_h=np.nan_to_num(min_up_h),
        start_cost=np.nan_to_num(np.column_stack([np.fmin(hot, cold), np.fmax(hot, cold)])),
        hot_within_h=np.nan_to_num(min_down_h) + np.nan_to_num(cold_start_h),
    )
    return timing, History(np.where(state_h < 0, 0.0, previous_mw), state_h, energy_mwh)


def _read_stores(unit_table: UnitTable, faults: Faults) -> tuple[Stores, Floats]:
    for column in columns.ENERGY:
        check_numeric(unit_table.net.storage, "storage", column, faults)
    is_store = unit_table.et == "storage"

    def require(holds: Flags, column: str, remedy: str) -> None:
        unit_table.report(faults, is_store & ~holds, column, "it is empty or out of range", remedy)

    least_mwh, most_mwh = unit_table.column("min_e_mwh", 0.0), unit_table.column("max_e_mwh")
    require(
        (least_mwh <= most_mwh) & (most_mwh > 0) & np.isfinite(most_mwh),
        "max_e_mwh",
        "Give the capacity, at least min_e_mwh",
    )
    first_mwh, final_mwh = (
        unit_table.column(name) / 100 * most_mwh for name in ("soc_percent", "final_soc_percent")
    )
    tolerance_mwh = 1e-6 * np.fmax(most_mwh, 1)
    remedy = "Give it in percent of max_e_mwh, and not below min_e_mwh"
    require(
        (least_mwh - tolerance_mwh <= first_mwh) & (first_mwh <= most_mwh + tolerance_mwh),
        "soc_percent",
        remedy,
    )
    require(~((final_mwh < 0) | (final_mwh > most_mwh)), "final_soc_percent", "Give 0 to 100")
    shares = np.ones((2, len(unit_table)))
    rows = unit_table.rows.get("storage", np.zeros(0, dtype=np.int64))
    shares[:, is_store] = efficiencies(unit_table.net.storage)[:, rows]
    for column, values in zip(columns.EFFICIENCIES, shares, strict=True):
        is_possible, is_given = (values > 0) & (values <= 1), ~np.isnan(unit_table.column(column))
        require(is_possible | ~is_given, column, "Give a share up to 1, such as 0.95")
        require(is_possible | is_given, columns.EFFICIENCY, "Give it as 0.95 or as 95")
    final_mwh = np.where(np.isnan(final_mwh), first_mwh, final_mwh).clip(least_mwh, most_mwh)
    band_mwh = np.column_stack([least_mwh, most_mwh])
    by_unit = Stores(np.arange(len(unit_table)), band_mwh, final_mwh, *shares)
    return rows_of(by_unit, is_store), first_mwh[is_store]
