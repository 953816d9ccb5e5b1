"""Reads and checks the units' curves: pandapower's cost tables, and our own columns."""

from collections.abc import Iterator

import numpy as np

from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.errors import Faults, some_of, warn
from ceed_pp.network import columns, sources
from ceed_pp.network.curves import Curves
from ceed_pp.network.tables import check_numeric, numbers, unit_keys
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.objectives import TAKEN_NAMES

MOST_VALVE_POINTS = 500
LARGEST_EXPONENT = 200
COST_TABLES = (*columns.UNIT_TABLES, "dcline")


def read_curves(unit_table: UnitTable, faults: Faults) -> tuple[Curves, Flags]:
    """Also returns which units have a cost for their P."""
    count = len(unit_table)
    polynomial, is_priced = np.zeros((2 * count, 3)), np.zeros(2 * count, dtype=bool)
    _read_polynomials(unit_table, polynomial, is_priced, faults)
    kinks = np.reshape(sorted(_read_piecewise(unit_table, polynomial, is_priced, faults)), (-1, 3))
    farms = _read_sources(unit_table, faults)
    stored_mw, _ = unit_table.stored_powers()
    emissions = [_read_emission(unit_table, name, faults) for name in unit_table.pollutants]
    for name in TAKEN_NAMES.intersection(columns.pollutants_in(unit_table.column_names)):
        problem = f"results use {name!r} for something else, so it cannot name a pollutant"
        faults.add("net", None, f"{name}_em...", problem, "Choose another prefix, or none")

    def for_p_only(values: Floats) -> Floats:
        return np.concatenate([np.nan_to_num(values), np.zeros_like(values)])

    curves = Curves(
        polynomial=polynomial,
        valve=for_p_only(_read_valves(unit_table, faults)),
        emission=for_p_only(np.stack(emissions, axis=1)),
        source=for_p_only(farms),
        redispatch=for_p_only(np.column_stack([stored_mw, -np.ones(count), np.ones(count)])),
        kink_start=np.searchsorted(kinks[:, 0], np.arange(2 * count + 1)),
        kink=kinks[:, 1:].copy(),
    )
    return curves, is_priced[:count] | unit_table.is_uncertain


def _read_valves(unit_table: UnitTable, faults: Faults) -> Floats:
    amplitude, rate = np.abs(unit_table.group(columns.VALVE, faults)).T
    min_p_mw, max_p_mw = unit_table.column("min_p_mw"), unit_table.column("max_p_mw")
    has_valves = amplitude * rate > 0
    for column, limit in (("min_p_mw", min_p_mw), ("max_p_mw", max_p_mw)):
        problem = "valve points need this limit"
        unit_table.report(faults, has_valves & np.isnan(limit), column, problem, "Give a number")
    min_p_mw, max_p_mw = np.where(has_valves, [min_p_mw, max_p_mw], 0.0)  # others may be infinite
    is_dense = rate * (max_p_mw - min_p_mw) / np.pi > MOST_VALVE_POINTS
    problem = f"it gives more than {MOST_VALVE_POINTS} valve points"
    unit_table.report(faults, is_dense, "valve_rad_per_mw", problem, "Give it per MW, not per unit")
    return np.where(has_valves[:, None], np.column_stack([amplitude, rate, min_p_mw]), 0.0)


def _read_emission(unit_table: UnitTable, pollutant: str, faults: Faults) -> Floats:
    names = columns.emission_columns(pollutant)
    *_, factor_column, rate_column = names
    factor, rate = unit_table.group((factor_column, rate_column), faults).T
    overflows = (rate * unit_table.column("max_p_mw") > LARGEST_EXPONENT) & (factor != 0)
    problem = "the exponential term overflows within the unit's range"
    unit_table.report(faults, overflows, rate_column, problem, "Give it per MW, not per unit")
    return unit_table.table(names)


def _read_sources(unit_table: UnitTable, faults: Faults) -> Floats:
    rows = np.zeros((len(unit_table), sources.SOURCE_FIELDS))
    values = unit_table.table(columns.SOURCES)
    min_p_mw, max_p_mw = unit_table.table(columns.P_LIMITS).T
    for unit in np.flatnonzero(unit_table.is_uncertain):
        data = dict(zip(columns.SOURCES, values[unit].tolist(), strict=True))
        found = list(_misplaced_values(data)) or list(sources.source_faults(data))
        if max_p_mw[unit] > data["rated_p_mw"]:
            found.append(("max_p_mw", "it is above rated_p_mw", "Lower it"))
        if min_p_mw[unit] < 0:
            found.append(("min_p_mw", "a farm cannot consume", "Give zero or more"))
        for fault in found:
            unit_table.add_fault(faults, unit, *fault)
        if not (found or np.isinf(values[unit]).any()):
            rows[unit] = sources.source_row(data)
    return rows


def _misplaced_values(data: dict[str, float]) -> Iterator[tuple[str, str, str]]:
    """(column, problem, remedy) for each value that a source lacks, or that is not of its kind."""
    needed = sources.KINDS[sources.kind_of(data)].columns
    remedy = f"Give all of {', '.join(needed)}, or none, and no others of an uncertain source"
    for column, value in data.items():
        if column in needed and np.isnan(value):
            yield column, "it is empty", remedy
        elif column not in needed and not np.isnan(value):
            yield column, "it is of another kind of source", remedy


def _read_polynomials(
    unit_table: UnitTable, polynomial: Floats, is_priced: Flags, faults: Faults
) -> None:
    table = unit_table.net.poly_cost
    names = (*columns.P_COST, *columns.Q_COST)
    for column in columns.Q_COST:
        check_numeric(table, "poly_cost", column, faults)
    of_p = [numbers(table, column) for column in columns.P_COST]
    of_q = [numbers(table, column, 0.0) for column in columns.Q_COST]
    values = np.column_stack(of_p + of_q)
    owners = _owners(unit_table, "poly_cost", faults)
    for row, unit, coefficients in zip(table.index, owners, values, strict=True):
        if unit is None:
            continue
        for bad in np.flatnonzero(~np.isfinite(coefficients)):
            faults.add(
                "poly_cost", row, names[bad], "the value is missing or infinite", "Give a number"
            )
        _claim("poly_cost", row, unit, is_priced, faults)
        polynomial[[unit, len(unit_table) + unit]] = coefficients.reshape(2, 3)


def _read_piecewise(
    unit_table: UnitTable, polynomial: Floats, is_priced: Flags, faults: Faults
) -> list[tuple[int, float, float]]:
    """Adds each cost's first line to `polynomial`. Returns (curve, output, change of slope)."""
    table = unit_table.net.pwl_cost
    kinks = []
    if table.empty:
        return []
    # A polynomial that is only a constant may stand beside a piecewise cost.
    is_taken = np.count_nonzero(polynomial[:, 1:], axis=1) > 0
    for cost, unit in zip(table.itertuples(), _owners(unit_table, "pwl_cost", faults), strict=True):
        if unit is None:
            continue
        segments = _segments(cost.points)
        if segments is None:
            problem = f"{cost.points!r} are not contiguous segments"
            remedy = "Give [[from, to, slope], ...], each starting where the last ends"
            faults.add("pwl_cost", cost.Index, "points", problem, remedy)
        elif cost.power_type not in ("p", "q"):
            problem = f"{cost.power_type!r} is unknown"
            faults.add("pwl_cost", cost.Index, "power_type", problem, "Use 'p' or 'q'")
        curve = len(unit_table) + unit if cost.power_type == "q" else unit
        _claim("pwl_cost", cost.Index, curve, is_taken, faults)
        is_priced[curve] = True
        if segments is not None:
            start, _, slope = segments.T
            polynomial[curve, 1] += slope[0]  # pandapower's first segment runs through zero
            changes = zip(start[1:], np.diff(slope), strict=True)
            kinks += [(curve, output, change) for output, change in changes if change]
    return kinks


def _owners(unit_table: UnitTable, name: str, faults: Faults) -> list[int | None]:
    """The unit that each row of a cost table belongs to, if it belongs to one."""
    net, table = unit_table.net, unit_table.net[name]
    unit_of = {key: unit for unit, key in enumerate(unit_table.keys)}
    owners, fixed = [], []
    for row, (et, element) in zip(table.index, unit_keys(table), strict=True):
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
        elif et not in columns.REGULATOR_TABLES and net[et].at[element, "in_service"]:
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


def _segments(points: object) -> Floats | None:
    try:
        segments = np.array(points, dtype=np.float64)
    except (TypeError, ValueError):
        return None
    if segments.ndim != 2 or segments.shape[1] != 3 or not np.isfinite(segments).all():
        return None
    is_contiguous = np.allclose(segments[1:, 0], segments[:-1, 1], rtol=1e-9, atol=1e-9)
    return segments if is_contiguous and (segments[:, 0] <= segments[:, 1]).all() else None
