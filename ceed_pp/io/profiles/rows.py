"""What a row of a profile sets, and the system that it gives."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints
from ceed_pp.network.assumptions import PRICE
from ceed_pp.network.capability import power_factor_line
from ceed_pp.network.columns import AVAILABLE, LOGNORMAL, WEIBULL
from ceed_pp.network.curves import BASELINE_MW
from ceed_pp.network.grid import NO_NODE, Elements
from ceed_pp.network.sources import source_data, source_row
from ceed_pp.network.system import System
from ceed_pp.network.tables import Net
from ceed_pp.network.units import Units

WEATHER = (*WEIBULL, *LOGNORMAL, "forecast_mw", "forecast_std_mw")
POWERS, SCALING = ("p_mw", "q_mvar"), "scaling"
DEMAND_SIGN = {"load": 1, "sgen": -1, "storage": 1}
POWER_TABLES = (*DEMAND_SIGN, "gen")
NO_UNIT = -1
_NO_CELLS = np.zeros((2, 0), dtype=np.int64)
NIGHT_ERROR = 1e-9  # of a solar farm's rating, since a standard deviation cannot be zero


class Target(NamedTuple):
    """What a column sets: `field` of the row at `position` of a net's table, or of a unit."""

    field: str
    position: int = -1
    table: str = "unit"  # or one of POWER_TABLES, or net for the totals


LOAD_SCALE, DEMAND = Target("load_scale", table="net"), Target("demand_mw", table="net")
RESERVE = Target("reserve_mw", table="reserve")


class Profile(NamedTuple):
    times: list[str]
    targets: list[Target]
    values: Floats  # (rows, targets)
    duration_h: Floats
    column_times: list[str]  # `times` without those of a DataFrame's index
    order: Ints  # the rows, from the earliest to the latest


ONE_ROW = Profile([""], [], np.zeros((1, 0)), np.ones(1), [""], np.arange(1))


class Row:
    """The values of one row of a profile, by what they set."""

    def __init__(self, targets: Sequence[Target], values: ArrayLike) -> None:
        self._groups, self._values = _grouped(tuple(targets)), np.asarray(values)

    def fields(self, table: str) -> list[str]:
        return [field for of_table, field in self._groups if of_table == table]

    def cells(self, table: str, field: str) -> tuple[Ints, Floats]:
        """The positions at which it sets a field, and the values there."""
        positions, columns = self._groups.get((table, field), _NO_CELLS)
        return positions, self._values[columns]

    def total(self, target: Target, default: float) -> float:
        """Of a target that is one for the whole net."""
        return next(iter(self.cells(target.table, target.field)[1].tolist()), default)


@lru_cache(maxsize=4)
def _grouped(targets: tuple[Target, ...]) -> dict[tuple[str, str], Ints]:
    """By table and field: the positions that are set, and their columns in the profile."""
    groups: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for column, (field, position, table) in enumerate(targets):
        groups.setdefault((table, field), []).append((position, column))
    return {key: np.transpose(cells) for key, cells in groups.items()}


def is_fixed(system: System, et: str) -> Flags:
    """The rows of a net's table that are supplied and not dispatched."""
    elements, units = system.grid.elements[et], system.units
    return (elements.node != NO_NODE) & ~np.isin(elements.index, units.element[units.et == et])


def has_fixed_power(system: System, et: str) -> Flags:
    elements = system.grid.elements[et]
    return is_fixed(system, et) & (elements.p_mw * elements.scaling != 0)


def unit_of_rows(system: System, et: str) -> Ints:
    """For each row of a net's table, its place among the units."""
    units = np.flatnonzero(system.units.et == et)
    unit_of = dict(zip(system.units.element[units].tolist(), units.tolist(), strict=True))
    index = system.grid.elements[et].index.tolist()
    return np.array([unit_of.get(element, NO_UNIT) for element in index], dtype=np.int64)


def follows_power(units: Units) -> Flags:
    """The units for which a p_mw in a profile means something.

    It is the available power of one that can be curtailed, the forecast of a farm that has one,
    and the output of one that is pinned.
    """
    is_pinned = (units.p_range_mw[:, 0] == units.p_range_mw[:, 1]) & (units.et != "ext_grid")
    return units.is_curtailable | units.has_forecast | is_pinned


def at_highest_values(net: Net, system: System, profile: Profile) -> Net:
    """The net as far as the profile takes it, which is the one whose data must be complete.

    Each unit has its highest max_p_mw, and an idle element that the profile uses has power.
    """
    cells = []
    for (field, position, table), column in zip(profile.targets, profile.values.T, strict=True):
        if field == "max_p_mw" and column.max() >= system.units.p_range_mw[position, 0]:
            cells.append((*system.units.keys[position], field, column.max()))
        elif table in POWER_TABLES and column.any():
            elements = system.grid.elements[table]
            has_power = elements.p_mw[position] or elements.q_mvar[position]
            if not (elements.scaling[position] if field == SCALING else has_power):
                cells.append((table, elements.index[position], field, np.abs(column).max()))
    net = copy.copy(net) if cells else net
    for et in {et for et, *_ in cells}:
        net[et] = net[et].copy()
    for et, element, field, value in cells:
        net[et].at[element, field] = value
    return net


def loads_mw(system: System, profile: Profile) -> Iterator[Floats]:
    """For each row, what the rows of net.load draw. Those that are dispatched draw their most."""
    is_given, most_mw = is_fixed(system, "load"), system.load_mw(system.units.p_range_mw[:, 1])
    for p_mw in powers_mw(system, profile, "load"):
        yield np.where(is_given, p_mw, most_mw)


def powers_mw(system: System, profile: Profile, et: str) -> Iterator[Floats]:
    """For each row, the scaled p_mw of a table of the net."""
    for values in profile.values:
        yield _scaled_mva(powers_in(system, Row(profile.targets, values), et)).real


def system_for(system: System, row: Row) -> System:
    """The system in one row of a profile. A load's own column wins over the totals."""
    grid, units = system.grid, system.units
    demand_mva, tables = grid.demand_mva.copy(), {}
    for et, sign in DEMAND_SIGN.items():
        elements, chosen = grid.elements[et], is_fixed(system, et)
        stored_mva = (elements.p_mw + 1j * elements.q_mvar) * elements.scaling
        powers = powers_in(system, row, et)
        change_mva = _scaled_mva(powers) - stored_mva
        np.add.at(demand_mva, elements.node[chosen], sign * change_mva[chosen])
        if change_mva[chosen].any():
            new = {name: np.where(chosen, powers[name], getattr(elements, name)) for name in powers}
            tables[et] = Elements(elements.index, elements.bus, elements.node, **new)
    grid, units = grid.with_demand(demand_mva, **tables), _units_in(system, row)
    farms, range_mw = units.curves.source.copy(), units.p_range_mw.copy()
    polynomial, vm_pu = units.curves.polynomial.copy(), grid.regulators.vm_pu.copy()
    for field in row.fields("unit"):
        unit, values = row.cells("unit", field)
        if field in WEATHER:
            for farm, value in zip(unit, values, strict=True):
                farms[farm] = source_row(source_data(farms[farm]) | {field: value})
        elif field == "max_p_mw":
            range_mw[unit, 1] = values
        elif field == PRICE:
            polynomial[unit, 1] = values
        elif field == "vm_pu":
            vm_pu[unit] = values
    if (vm_pu != grid.regulators.vm_pu).any():
        grid = replace(grid, regulators=replace(grid.regulators, vm_pu=vm_pu))
    curves = units.curves._replace(source=farms, polynomial=polynomial)
    units = replace(units, p_range_mw=range_mw, curves=curves)
    return replace(system, units=units, grid=grid, reserve_mw=row.total(RESERVE, 0.0))


def _unit_powers(system: System, row: Row) -> tuple[Ints, Flags, Complexes]:
    """The units whose power the row sets, whether it sets their Q too, and those powers."""
    is_set, sets_q = np.zeros((2, len(system.units)), dtype=bool)
    power_mva = np.zeros(len(system.units), dtype=np.complex128)
    for et in POWER_TABLES:
        if not (row.fields(et) and (system.units.et == et).any()):
            continue
        unit_of = unit_of_rows(system, et)
        is_unit = unit_of != NO_UNIT
        power_mva[unit_of[is_unit]] = _scaled_mva(powers_in(system, row, et))[is_unit]
        for field in row.fields(et):
            positions = row.cells(et, field)[0]
            unit = unit_of[positions[is_unit[positions]]]
            is_set[unit] = True
            sets_q[unit] |= field == "q_mvar"
    return np.flatnonzero(is_set), sets_q[is_set], power_mva[is_set]


def _units_in(system: System, row: Row) -> Units:
    """The units, with the limits that follow from the row's powers."""
    units, lines = system.units, {}
    range_mw, range_mvar = units.p_range_mw.copy(), units.q_range_mvar.copy()
    farms, redispatch = units.curves.source.copy(), units.curves.redispatch.copy()
    chosen, sets_q, power_mva = _unit_powers(system, row)
    redispatch[chosen, BASELINE_MW] = p_mw = power_mva.real

    # The power is the most of a unit that can be curtailed, and pins any other but a farm.
    has_forecast, plant_mw = units.has_forecast[chosen], units.plant_range_mw[chosen]
    plant_mw[:, 0] = np.fmax(plant_mw[:, 0], range_mw[chosen, 0])
    plant_mw[~units.is_curtailable[chosen]] = np.inf
    range_mw[chosen[~has_forecast]] = np.fmin(p_mw[:, None], plant_mw)[~has_forecast]
    for unit, forecast_mw in zip(chosen[has_forecast], p_mw[has_forecast], strict=True):
        data = source_data(farms[unit]) | {"forecast_mw": forecast_mw}
        if units.fuel[unit] == "solar":  # the error shrinks with the forecast, to none at night
            most_mw = max(forecast_mw, NIGHT_ERROR * data["rated_p_mw"])
            data["forecast_std_mw"] = min(data["forecast_std_mw"], most_mw)
            if forecast_mw <= 0:
                range_mw[unit] = 0.0
        farms[unit] = source_row(data)
    for unit, power in zip(chosen[sets_q].tolist(), power_mva[sets_q], strict=True):
        lines[unit] = power_factor_line(power.real, power.imag)
        range_mvar[unit] = sorted((0.0, power.imag))
    return replace(
        units,
        p_range_mw=range_mw,
        q_range_mvar=range_mvar,
        capability=units.capability.with_curves(lines) if lines else units.capability,
        curves=units.curves._replace(source=farms, redispatch=redispatch),
    )


def net_values(system: System, row: Row) -> dict[str, float]:
    """The cells of the net that differ from row to row, by names such as `load.3.p_mw`."""
    cells: dict[str, float] = {}
    for et in DEMAND_SIGN:
        index, fixed = system.grid.elements[et].index, is_fixed(system, et)
        for column, powers in powers_in(system, row, et).items():
            if column in row.fields(et) or (column in POWERS and et != "storage"):
                names = [f"{et}.{element}.{column}" for element in index[fixed]]
                cells.update(zip(names, powers[fixed], strict=True))
    units = _units_in(system, row)
    for unit, sets_q, power_mva in zip(*_unit_powers(system, row), strict=True):
        values = {"min_p_mw": units.p_range_mw[unit, 0], "max_p_mw": units.p_range_mw[unit, 1]}
        if units.has_forecast[unit]:
            values = {"forecast_mw": power_mva.real}
        elif not np.isnan(units.plant_range_mw[unit, 1]):
            values = {AVAILABLE: power_mva.real}
        elif not units.is_controllable[unit]:
            values = {}
        elif units.is_curtailable[unit] and not system.units.p_range_mw[unit, 0]:
            del values["min_p_mw"]
        if sets_q:
            values["min_q_mvar"], values["max_q_mvar"] = units.q_range_mvar[unit]
        et, element = units.keys[unit]
        cells |= {f"{et}.{element}.{column}": value for column, value in values.items()}
    for unit, value in zip(*row.cells("unit", "max_p_mw"), strict=True):
        et, element = units.keys[unit]
        cells[f"{et}.{element}.max_p_mw"] = value
    return cells


def powers_in(system: System, row: Row, et: str) -> dict[str, Floats]:
    """p_mw, q_mvar and scaling of a table of the net in one row."""
    return _scaled_powers(system, row, et, load_scale(system, row) if et == "load" else 1.0)


def _scaled_powers(system: System, row: Row, et: str, scale: float) -> dict[str, Floats]:
    """`scale` is for the powers that have no column of their own."""
    elements = system.grid.elements[et]
    powers = {"p_mw": elements.p_mw * scale, "q_mvar": elements.q_mvar * scale}
    powers[SCALING] = elements.scaling.copy()
    for field in row.fields(et):
        positions, values = row.cells(et, field)
        powers[field][positions] = values
    return powers


def _scaled_mva(powers: dict[str, Floats]) -> np.ndarray:
    return (powers["p_mw"] + 1j * powers["q_mvar"]) * powers[SCALING]


def load_scale(system: System, row: Row) -> float:
    """Of the loads without a p_mw of their own. NaN if no scale gives the row's demand."""
    if np.isnan(demand_mw := row.total(DEMAND, np.nan)):
        return row.total(LOAD_SCALE, 1.0)
    p_mw = _scaled_mva(_scaled_powers(system, row, "load", 1.0)).real
    is_given = is_fixed(system, "load")
    is_scaled = is_given.copy()
    is_scaled[row.cells("load", "p_mw")[0]] = False
    left_mw = demand_mw - p_mw[is_given & ~is_scaled].sum()
    if stored_mw := p_mw[is_scaled].sum():
        return float(left_mw / stored_mw)
    return 1.0 if np.isclose(left_mw, 0, atol=1e-6) else np.nan
