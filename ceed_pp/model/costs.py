"""Reads and checks the units' cost, emission and wind data."""

from itertools import pairwise

import numpy as np

from ceed_pp import columns
from ceed_pp.arrays import Flags, Floats
from ceed_pp.errors import Faults, some_of, warn
from ceed_pp.model.reading import check_numeric, numbers
from ceed_pp.model.roster import Roster
from ceed_pp.objectives import wind
from ceed_pp.objectives.curves import Curves

MOST_VALVE_POINTS = 500
COST_TABLES = (*columns.UNIT_TABLES, "dcline")


def read_curves(roster: Roster, is_free: Flags, faults: Faults) -> Curves:
    """`is_free` marks the units whose P can move: these must have a cost."""
    count = len(roster)
    polynomial, is_priced = np.zeros((2 * count, 3)), np.zeros(2 * count, dtype=bool)
    _read_polynomials(roster, polynomial, is_priced, faults)
    kinks = np.array(sorted(_read_piecewise(roster, polynomial, is_priced, faults))).reshape(-1, 3)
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


def _owners(roster: Roster, name: str, faults: Faults) -> list[int | None]:
    """The unit that each row of a cost table belongs to, if it belongs to one."""
    net = roster.net
    table = roster.net[name]
    unit_of = {key: unit for unit, key in enumerate(roster.keys)}
    owners, fixed = [], []
    for row, et, element in zip(
        table.index, table["et"].tolist(), table["element"].tolist(), strict=True
    ):
        owners.append(unit_of.get((et, element)))
        if owners[-1] is not None:
            continue
        if et not in COST_TABLES:
            faults.add(
                name, row, "et", f"{et!r} cannot have a cost", f"Use one of {some_of(COST_TABLES)}"
            )
        elif element not in net[et].index:
            remedy = "Drop the row, or point it at an existing element"
            faults.add(name, row, "element", f"there is no {et} {element}", remedy)
        elif et not in ("ext_grid", "gen") and net[et].at[element, "in_service"]:
            fixed.append(f"{et} {element}")
    if fixed:
        warn(f"{some_of(fixed)}: not dispatched, so the cost in {name} is left out")
    return owners


def _claim(name: str, row: object, curve: int, is_priced: Flags, faults: Faults) -> None:
    if is_priced[curve]:
        faults.add(
            name, row, "element", "the element has a cost already", "Keep one of its cost rows"
        )
    is_priced[curve] = True


def _read_polynomials(roster: Roster, polynomial: Floats, is_priced: Flags, faults: Faults) -> None:
    table = roster.net.poly_cost
    names = (*columns.P_COST, *columns.Q_COST)
    for column in columns.Q_COST:
        check_numeric(table, "poly_cost", column, faults)
    defaults = [np.nan] * 3 + [0.0] * 3
    values = np.column_stack([numbers(table, *pair) for pair in zip(names, defaults, strict=True)])
    for row, unit, coefficients in zip(
        table.index, _owners(roster, "poly_cost", faults), values, strict=True
    ):
        if unit is None:
            continue
        for bad in np.flatnonzero(~np.isfinite(coefficients)):
            faults.add(
                "poly_cost", row, names[bad], "the value is missing or infinite", "Give a number"
            )
        _claim("poly_cost", row, unit, is_priced, faults)
        polynomial[[unit, len(roster) + unit]] = coefficients.reshape(2, 3)


def _read_piecewise(
    roster: Roster, polynomial: Floats, is_priced: Flags, faults: Faults
) -> list[tuple[int, float, float]]:
    """Adds each cost's first line to `polynomial`. Returns (curve, output, change of slope)."""
    table = roster.net.pwl_cost
    kinks = []
    if table.empty:
        return []
    # A polynomial that is only a constant may stand beside a piecewise cost.
    is_taken = np.count_nonzero(polynomial[:, 1:], axis=1) > 0
    for cost, unit in zip(table.itertuples(), _owners(roster, "pwl_cost", faults), strict=True):
        if unit is None:
            continue
        segments = _segments(cost.points)
        if segments is None:
            problem = f"{cost.points!r} are not contiguous segments"
            remedy = "Give [[from, to, slope], ...], each starting where the last ends"
            faults.add("pwl_cost", cost.Index, "points", problem, remedy)
        elif cost.power_type not in ("p", "q"):
            faults.add(
                "pwl_cost",
                cost.Index,
                "power_type",
                f"{cost.power_type!r} is unknown",
                "Use 'p' or 'q'",
            )
        curve = unit + len(roster) * (cost.power_type == "q")
        _claim("pwl_cost", cost.Index, curve, is_taken, faults)
        is_priced[curve] = True
        if segments is not None:
            polynomial[curve, 1] += segments[0, 2]  # pandapower's first segment runs through zero
            kinks += [(curve, b[0], b[2] - a[2]) for a, b in pairwise(segments) if a[2] != b[2]]
    return kinks


def _segments(points: object) -> Floats | None:
    try:
        segments = np.array(points, dtype=np.float64)
    except (TypeError, ValueError):
        return None
    if segments.ndim != 2 or segments.shape[1] != 3 or not np.isfinite(segments).all():
        return None
    is_contiguous = np.allclose(segments[1:, 0], segments[:-1, 1], rtol=1e-9, atol=1e-9)
    return segments if is_contiguous and (segments[:, 0] <= segments[:, 1]).all() else None


def read_group(roster: Roster, names: tuple[str, ...], faults: Faults) -> Floats:
    """Columns that only make sense together: a unit has all of them or none."""
    values = roster.table(names)
    is_empty = np.isnan(values)
    for column in np.flatnonzero((is_empty & ~is_empty.all(axis=1, keepdims=True)).any(axis=0)):
        remedy = f"Give all of {', '.join(names)}, or none"
        roster.report(
            faults,
            is_empty[:, column] & ~is_empty.all(axis=1),
            names[column],
            "it is empty",
            remedy,
        )
    return values


def _read_valves(roster: Roster, faults: Faults) -> Floats:
    amplitude, rate = np.abs(read_group(roster, columns.VALVE, faults)).T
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
    factor, rate = read_group(roster, columns.EMISSION[3:], faults).T
    overflows = (rate * roster.column("max_p_mw") > 200) & (factor != 0)
    problem = "the exponential term overflows within the unit's range"
    roster.report(faults, overflows, "em_exp_per_mw", problem, "Give it per MW, not per unit")
    return roster.table(columns.EMISSION)


def wind_faults(farms: Floats) -> list[tuple[Flags, str, str, str]]:
    """(which farms, column, problem, remedy) for each rule, from rows of `columns.WIND`."""
    rated_mw, scale, shape, cut_in, rated_speed, cut_out, _, shortfall, surplus = farms.T
    positive = ("it is not above zero", "Give a positive number")
    not_negative = ("it is negative", "Give zero or more")
    order = "Keep 0 <= cut_in_m_per_s < rated_m_per_s <= cut_out_m_per_s"
    return [
        (rated_mw <= 0, "rated_p_mw", *positive),
        (scale <= 0, "weibull_scale_m_per_s", *positive),
        (shape <= 0, "weibull_shape", *positive),
        (cut_in < 0, "cut_in_m_per_s", "the speed is negative", order),
        (rated_speed <= cut_in, "rated_m_per_s", "it is not above cut_in_m_per_s", order),
        (cut_out < rated_speed, "cut_out_m_per_s", "it is below rated_m_per_s", order),
        (shortfall < 0, "shortfall_cost_per_mwh", *not_negative),
        (surplus < 0, "surplus_cost_per_mwh", *not_negative),
    ]


def _read_wind(roster: Roster, faults: Faults) -> Floats:
    parameters = read_group(roster, columns.WIND, faults)
    is_valid = np.isfinite(parameters).all(axis=1)
    rated_mw = parameters[:, wind.RATED_MW]
    for is_bad, *message in (
        *wind_faults(parameters),
        (roster.column("max_p_mw") > rated_mw, "max_p_mw", "it is above rated_p_mw", "Lower it"),
        (
            is_valid & (roster.column("min_p_mw") < 0),
            "min_p_mw",
            "a farm cannot consume",
            "Give zero or more",
        ),
    ):
        roster.report(faults, is_bad, *message)
        is_valid &= ~is_bad
    farms = np.zeros((len(roster), wind.FARM_FIELDS))
    for unit in np.flatnonzero(is_valid):
        farms[unit] = wind.complete_farm(parameters[unit])
    return farms
