"""Reads and checks pandapower's cost tables, poly_cost and pwl_cost."""

from itertools import pairwise

import numpy as np

from ceed_pp import columns
from ceed_pp.arrays import Flags, Floats
from ceed_pp.errors import Faults, some_of, warn
from ceed_pp.nets.reading import check_numeric, numbers, unit_keys
from ceed_pp.nets.roster import Roster

COST_TABLES = (*columns.UNIT_TABLES, "dcline")


def read_polynomials(roster: Roster, polynomial: Floats, is_priced: Flags, faults: Faults) -> None:
    table = roster.net.poly_cost
    names = (*columns.P_COST, *columns.Q_COST)
    for column in columns.Q_COST:
        check_numeric(table, "poly_cost", column, faults)
    defaults = [np.nan] * 3 + [0.0] * 3
    values = np.column_stack([numbers(table, *pair) for pair in zip(names, defaults, strict=True)])
    owners = _owners(roster, "poly_cost", faults)
    for row, unit, coefficients in zip(table.index, owners, values, strict=True):
        if unit is None:
            continue
        for bad in np.flatnonzero(~np.isfinite(coefficients)):
            faults.add(
                "poly_cost", row, names[bad], "the value is missing or infinite", "Give a number"
            )
        _claim("poly_cost", row, unit, is_priced, faults)
        polynomial[[unit, len(roster) + unit]] = coefficients.reshape(2, 3)


def read_piecewise(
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


def _owners(roster: Roster, name: str, faults: Faults) -> list[int | None]:
    """The unit that each row of a cost table belongs to, if it belongs to one."""
    net = roster.net
    table = roster.net[name]
    unit_of = {key: unit for unit, key in enumerate(roster.keys)}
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
