"""Reads and checks the units' cost, emission and wind data."""

import numpy as np

from ceed_pp import columns
from ceed_pp.arrays import Flags, Floats
from ceed_pp.errors import Faults
from ceed_pp.model import wind
from ceed_pp.model.cost_tables import read_piecewise, read_polynomials
from ceed_pp.model.curves import Curves
from ceed_pp.nets.roster import Roster
from ceed_pp.nets.wind_rules import wind_faults

MOST_VALVE_POINTS = 500


def read_curves(roster: Roster, is_free: Flags, faults: Faults) -> Curves:
    """`is_free` marks the units whose P can move: these must have a cost."""
    count = len(roster)
    polynomial, is_priced = np.zeros((2 * count, 3)), np.zeros(2 * count, dtype=bool)
    read_polynomials(roster, polynomial, is_priced, faults)
    kinks = np.array(sorted(read_piecewise(roster, polynomial, is_priced, faults))).reshape(-1, 3)
    farms = _read_wind(roster, faults)
    is_unpriced = is_free & ~is_priced[:count] & np.isnan(roster.table(columns.WIND)).all(axis=1)
    remedy = "Add one with pandapower.create_poly_cost (zero is allowed), or in a unit table"
    roster.report(faults, is_unpriced, None, "it has no cost in poly_cost or pwl_cost", remedy)

    def for_p_only(values: Floats) -> Floats:
        return np.concatenate([np.nan_to_num(values), np.zeros_like(values)])

    return Curves(
        polynomial=polynomial,
        valve=for_p_only(_read_valves(roster, faults)),
        emission=for_p_only(_read_emission(roster, faults)),
        wind=for_p_only(farms),
        kink_start=np.searchsorted(kinks[:, 0], np.arange(2 * count + 1)),
        kink=kinks[:, 1:].copy(),
    )


def _read_valves(roster: Roster, faults: Faults) -> Floats:
    amplitude, rate = np.abs(roster.group(columns.VALVE, faults)).T
    min_p_mw, max_p_mw = roster.column("min_p_mw"), roster.column("max_p_mw")
    has_valves = amplitude * rate > 0
    for column, limit in (("min_p_mw", min_p_mw), ("max_p_mw", max_p_mw)):
        problem = "valve points need this limit"
        roster.report(faults, has_valves & np.isnan(limit), column, problem, "Give a number")
    is_dense = has_valves & (rate * (max_p_mw - min_p_mw) / np.pi > MOST_VALVE_POINTS)
    problem = f"it gives more than {MOST_VALVE_POINTS} valve points"
    roster.report(faults, is_dense, "valve_rad_per_mw", problem, "Give it per MW, not per unit")
    return np.column_stack([amplitude, rate, min_p_mw]) * has_valves[:, None]


def _read_emission(roster: Roster, faults: Faults) -> Floats:
    factor, rate = roster.group(columns.EMISSION[3:], faults).T
    overflows = (rate * roster.column("max_p_mw") > 200) & (factor != 0)
    problem = "the exponential term overflows within the unit's range"
    roster.report(faults, overflows, "em_exp_per_mw", problem, "Give it per MW, not per unit")
    return roster.table(columns.EMISSION)


def _read_wind(roster: Roster, faults: Faults) -> Floats:
    parameters = roster.group(columns.WIND, faults)
    is_valid = np.isfinite(parameters).all(axis=1)
    exceeds_rating = roster.column("max_p_mw") > parameters[:, wind.RATED_MW]
    consumes = is_valid & (roster.column("min_p_mw") < 0)
    for is_bad, *message in (
        *wind_faults(parameters),
        (exceeds_rating, "max_p_mw", "it is above rated_p_mw", "Lower it"),
        (consumes, "min_p_mw", "a farm cannot consume", "Give zero or more"),
    ):
        roster.report(faults, is_bad, *message)
        is_valid &= ~is_bad
    farms = np.zeros((len(roster), wind.FARM_FIELDS))
    for unit in np.flatnonzero(is_valid):
        farms[unit] = wind.complete_farm(parameters[unit])
    return farms
