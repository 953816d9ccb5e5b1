"""Unit tables and nets: writes a table's rows to a net, and a net's units to a table."""

from collections.abc import Sequence

import numpy as np
import pandapower
import pandas as pd

from ceed_pp.common.arrays import finite_or_nan
from ceed_pp.common.spelling import nearest
from ceed_pp.errors import error_in, some_of, warn
from ceed_pp.io.create import add_source_sgen, pollutant_columns, set_values
from ceed_pp.io.unit_rows import IDENTITY, NOTES, UnitRow, UnitRows
from ceed_pp.network import columns
from ceed_pp.network.assumptions import set_text
from ceed_pp.network.tables import Net, UnitKey, check_is_net, numbers, unit_keys
from ceed_pp.network.unit_table import UnitTable


def net_from_units(table: UnitRows, demand_mw: float) -> tuple[Net, list[UnitKey]]:
    """A net of one bus, and the element that each row became. The first thermal one is slack."""
    thermal = [number for number, row in enumerate(table.rows) if not row.is_uncertain]
    if not thermal:
        raise error_in(table.place, "it has only wind farms", "Add a thermal unit")
    if len({row.values.get("bus") for row in table.rows}) > 1:
        warn(f"{table.place}: without a network, the column bus has no effect")
    for number in thermal:
        for column in columns.P_LIMITS:
            if column not in table.rows[number].values:
                table.rows[number].add_fault(column, "the limit is missing", "Give it in MW")
    net = pandapower.create_empty_network(name=table.place, sn_mva=100.0, add_stdtypes=False)
    bus = pandapower.create_bus(net, vn_kv=110.0)
    pandapower.create_load(net, bus, p_mw=demand_mw)
    pandapower.create_ext_grid(net, bus)
    if len(thermal) > 1:
        pandapower.create_gens(net, [bus] * (len(thermal) - 1), p_mw=0.0, controllable=True)
    elements = [("ext_grid", 0), *(("gen", int(gen)) for gen in net.gen.index)]
    keys = dict(zip(thermal, elements, strict=True))
    return net, _write_rows(net, table, keys, farm_bus=int(bus))


def attach_units(net: Net, table: UnitRows) -> list[UnitKey]:
    """Write the filled cells to the net's units, and add the wind farms that are new."""
    by_name: dict[str, list[UnitKey]] = {}
    for et in columns.UNIT_TABLES:
        for element, name in net[et]["name"].items():
            for alias in {str(name).strip(), f"{et} {element}"}:
                by_name.setdefault(alias, []).append((et, element))
    keys: dict[int, UnitKey] = {}
    for number, row in enumerate(table.rows):
        if key := _match(net, row, by_name):
            if key in keys.values():
                problem = f"an earlier row is for {key[0]} {key[1]} too"
                row.add_fault(None, problem, "Keep one row per unit, and call it alike everywhere")
            keys[number] = key
    return _write_rows(net, table, keys, farm_bus=None)


def _match(net: Net, row: UnitRow, by_name: dict[str, list[UnitKey]]) -> UnitKey | None:
    """The element that a row is about. None for a new wind farm, or after a fault."""
    et, name, add_fault = row.et, row.name, row.add_fault
    element, bus = row.values.get("element"), row.values.get("bus")
    matches = [key for key in by_name.get(name, []) if key[0] == et or not et]
    if (et or element is not None) and et not in columns.UNIT_TABLES:
        add_fault(
            "et", f"{et!r} is no table of units", f"Use one of {some_of(columns.UNIT_TABLES)}"
        )
    elif element is not None and element not in net[et].index:
        problem = f"the net has no {et} {element:.15g}"
        add_fault("element", problem, "See the net's units in its template")
    elif element is not None or len(matches) == 1:
        et, index = (et, int(element)) if element is not None else matches[0]
        bus_in_net = net[et].at[index, "bus"]
        if bus in (None, bus_in_net):
            return et, index
        problem = f"{et} {index} is at bus {bus_in_net}, not {bus:.15g}"
        add_fault("bus", problem, "Correct or empty the cell")
    elif matches:
        add_fault("name", f"{len(matches)} elements are called {name!r}", "Give et and element")
    elif not row.is_uncertain:
        hint = f"; the nearest is {guess!r}" if (guess := nearest(name, by_name)) else ""
        remedy = "Give et and element, as in the net's template"
        add_fault("name", f"no unit is called {name!r}{hint}", remedy)
    elif bus not in net.bus.index:
        add_fault("bus", "a new wind farm needs a bus of the net", "Give an index of net.bus")
    return None


def _write_rows(
    net: Net, table: UnitRows, keys: dict[int, UnitKey], farm_bus: int | None
) -> list[UnitKey]:
    table.faults.raise_any()
    costs = {}
    for number, row in enumerate(table.rows):
        filled = row.values
        data = {
            column: value
            for column, value in filled.items()
            if column not in (*IDENTITY, *columns.P_COST)
        }
        if number not in keys:
            bus = int(filled["bus"]) if farm_bus is None else farm_bus
            keys[number] = "sgen", add_source_sgen(net, bus, row.name or None, data)
        et, element = keys[number]
        set_values(net, et, element, data)
        if row.name not in ("", f"{et} {element}"):
            set_text(net, et, element, "name", row.name)
        for column, text in row.notes.items():
            set_text(net, et, element, column, text)
        if cost := {column: filled[column] for column in columns.P_COST if column in filled}:
            costs[number] = cost
    _write_costs(net, table, keys, costs)
    return [keys[number] for number in range(len(table.rows))]


def _write_costs(
    net: Net, table: UnitRows, keys: dict[int, UnitKey], costs: dict[int, dict[str, float]]
) -> None:
    """A polynomial from the table takes the place of a piecewise cost."""
    existing = dict(zip(unit_keys(net.poly_cost), net.poly_cost.index, strict=True))
    zeros = dict.fromkeys(columns.P_COST + columns.Q_COST, 0.0)
    new = []
    for row, cost in costs.items():
        et, element = keys[row]
        if (et, element) in existing:
            set_values(net, "poly_cost", existing[et, element], cost)
            continue
        for column in columns.P_COST:
            if table.rows[row].has_column(column) and column not in cost:
                problem = "it is empty, though the row has a cost"
                table.rows[row].add_fault(column, problem, "Give a number, or 0")
        new.append({"et": et, "element": element, **zeros, **cost})
    if new and len(net.poly_cost):
        index = net.poly_cost.index.max() + 1 + np.arange(len(new))
        net.poly_cost = pd.concat([net.poly_cost, pd.DataFrame(new, index=index)])
    elif new:
        net.poly_cost = pd.DataFrame(new).reindex(columns=net.poly_cost.columns)
    priced = {keys[row] for row in costs}
    piecewise = net.pwl_cost
    is_replaced = [
        (cost.et, cost.element) in priced and cost.power_type == "p"
        for cost in piecewise.itertuples()
    ]
    net.pwl_cost = piecewise[~np.array(is_replaced, dtype=bool)]


def unit_table(net: Net, *, pollutants: Sequence[str] = ()) -> pd.DataFrame:
    """The net's units with all their data, to fill in and pass to `load_case` as `units`.

    Args:
        net: a pandapower net.
        pollutants: names such as "nox", which get columns beside those that the net has.

    Returns:
        A row per unit and a column for each kind of data, with NaN where there are none.

    Raises:
        InputError: if `net` is not a pandapower net, or a name cannot be a pollutant's.
    """
    check_is_net(net)
    listed = UnitTable.of(net)
    poly_cost = net.poly_cost
    table = pd.DataFrame({"et": listed.et, "element": listed.element, "name": listed.name})
    table["bus"] = listed.column("bus").astype(np.int64)
    for column in columns.POWER_LIMITS:
        table[column] = finite_or_nan(listed.column(column))
    owners = unit_keys(poly_cost)
    for column in columns.P_COST:
        given = dict(zip(owners, numbers(poly_cost, column), strict=True))
        table[column] = [given.get(key, np.nan) for key in listed.keys]
    zones = [
        name
        for number in columns.zone_numbers(listed.column_names) or [1]
        for name in columns.zone_columns(number)
    ]
    of_storage = (*columns.ENERGY, *columns.STORAGE) if "storage" in listed.rows else ()
    added = [pollutants] if isinstance(pollutants, str) else pollutants
    of_pollutants = [
        column
        for name in (*columns.pollutants_in(listed.column_names), *added)
        for column in pollutant_columns("pollutants", name)
    ]
    for column in (*columns.UNIT_DATA, *zones, *of_storage, *of_pollutants):
        table[column] = listed.column(column)
    for column in NOTES:
        if column in listed.column_names:
            table[column] = [net[et].get(column, {}).get(element) for et, element in listed.keys]
    return table
