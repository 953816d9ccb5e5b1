"""Reads the dispatches that a user brings, one or many, in any of their forms."""

import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ceed_pp.common.arrays import Floats
from ceed_pp.common.spelling import did_you_mean, normalised
from ceed_pp.errors import Faults, error_in, option_error, some_of
from ceed_pp.io.tables.headers import INDEX, Vocabulary, alias_spellings, unit_aliases, written_name
from ceed_pp.io.tables.reading import Table, TableFormat, TableSource, read_table
from ceed_pp.io.unit_rows import NAME_ALIASES
from ceed_pp.network.columns import SET_POINTS, UNIT_TABLES
from ceed_pp.network.tables import Net, check_numeric, numbers, scaled
from ceed_pp.network.units import Units
from ceed_pp.objectives import BUILT_IN

_IDENTITY = ("et", "element", "name")
# Saved results and fronts can be read back; their figures are worked out anew.
_RESULT_COLUMNS = (
    "bus",
    "loss_mw",
    "total_cost",
    "satisfaction",
    "weight",
    "curtailed_mw",
    "fuel",
    "penalty_factor",
)
_ANGLE = "va_degree"
_RES_GEN = (*SET_POINTS, _ANGLE)
_LABELS = ("dispatch", "label", "time")
_RESULT_SHEETS = {
    "units",
    "summary",
    "wind",
    "violations",
    "binding",
    "buses",
    "branches",
    "losses_by_branch",
    "losses_by_level",
    "loads",
    "history",
}
_SAVED_SHEETS = (_RESULT_SHEETS, {"points", "compromise"}, {"dispatches", "violations", "units"})
_OUTPUT_ALIASES = dict.fromkeys(("pg_mw", "pi_mw", "output_mw", "power_mw"), "p_mw")


class Dispatches(NamedTuple):
    """Arrays have shape (dispatches, units), with NaN where nothing is given."""

    labels: list[str] | None  # None if one dispatch was given, and not a table of them
    set_points: dict[str, Floats]
    is_partial: bool = False  # the net's stored outputs stand in for those that are not given


def read_dispatches(
    given: object, net: Net, units: Units, table_format: TableFormat | None
) -> Dispatches:
    """An array, a mapping by name, a table with a row per unit or dispatch, or `res_*` tables."""
    if (tables := _result_tables(given, net, units)) is not None:
        return _from_result_tables(tables, net, units)
    if isinstance(given, pd.Series):
        given = given.to_numpy() if given.index.dtype.kind in "iu" else given.to_dict()
    if isinstance(given, Mapping):
        names = [written_name(key) for key in given]
        given = pd.DataFrame({"name": names, "p_mw": list(given.values())})
    has_headers = isinstance(given, pd.DataFrame) and given.columns.dtype.kind not in "iu"
    if has_headers or isinstance(given, str | os.PathLike):
        return _from_table(given, net, units, table_format)
    p_mw = as_rows("p_mw", given, units)
    is_many = np.ndim(given) == 2  # type: ignore[arg-type]
    return Dispatches([str(row) for row in range(len(p_mw))] if is_many else None, {"p_mw": p_mw})


def _result_tables(given: object, net: Net, units: Units) -> dict[str, pd.DataFrame] | None:
    """By table of the net, if `given` is nothing, or tables like its `res_*`. Otherwise None."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        if given and all(isinstance(value, pd.DataFrame) for value in given.values()):
            return {str(et).removeprefix("res_"): table for et, table in given.items()}
        return None
    if not (isinstance(given, pd.DataFrame) and {"p_mw"} <= set(given.columns) <= set(_RES_GEN)):
        return None
    is_of_all_units = _ANGLE not in given and len(given) == len(units)
    return None if is_of_all_units or len(given) > len(net.gen) else {"gen": given}


def _from_result_tables(tables: dict[str, pd.DataFrame], net: Net, units: Units) -> Dispatches:
    """One dispatch. A row of an element that is no unit must be idle, or as stored."""
    set_points = _empty_set_points(1, units)
    faults = Faults()
    for et, table in tables.items():
        if et not in UNIT_TABLES:
            raise option_error(
                "p_mw", f"{et!r} is no table of units", f"Use {some_of(UNIT_TABLES)}"
            )
        place, of_table = f"res_{et}", np.flatnonzero(units.et == et)
        unknown = table.index[~table.index.isin(net[et].index) | table.index.duplicated()]
        problem = f"net.{et} has no such row, or it is given twice"
        faults.add_rows(place, unknown, None, problem, f"Index the table as net.{et} is")
        if len(unknown):
            continue
        of_units = table.reindex(units.element[of_table])
        for column in SET_POINTS:
            check_numeric(table, place, column, faults)
            set_points[column][0, of_table] = numbers(of_units, column)
        lacking = units.element[of_table][~np.isfinite(set_points["p_mw"][0, of_table])]
        faults.add_rows(place, lacking, "p_mw", "no output is given", "Give one for each unit")
        others = table.drop(index=units.element[of_table], errors="ignore")
        p_mw, stored_mw = numbers(others, "p_mw", 0.0), scaled(net[et].loc[others.index], "p_mw")
        moved = others.index[(p_mw != 0) & ~np.isclose(p_mw, stored_mw, atol=1e-3)]
        problem = "the element is not dispatched, and this is not its stored power"
        faults.add_rows(place, moved, "p_mw", problem, "Make it controllable, or drop the row")
    faults.raise_any()
    return Dispatches(None, set_points, is_partial=True)


def as_rows(name: str, given: object, units: Units) -> Floats:
    remedy = f"Give {len(units)} numbers per dispatch, in this order: {some_of(units.name, 12)}"
    try:
        rows = np.array(given, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError) as error:
        raise option_error(name, "it is not a list or table of numbers", remedy) from error
    if rows.ndim != 2 or rows.shape[1] != len(units) or not len(rows):
        raise option_error(
            name, f"its shape is {rows.shape}, but the net has {len(units)} units", remedy
        )
    if np.isinf(rows).any():
        raise option_error(name, "it holds an infinite value", remedy)
    return rows


def _from_table(
    source: TableSource, net: Net, units: Units, table_format: TableFormat | None
) -> Dispatches:
    aliases = unit_aliases(units)
    wide = {
        f"{alias}_{column}": (column, unit)
        for alias, unit in aliases.items()
        for column in SET_POINTS
    }
    wide |= {alias: ("p_mw", unit) for alias, unit in aliases.items()}
    known = dict.fromkeys((*_RES_GEN, *_IDENTITY, *aliases, *wide, *_figures(units), *_LABELS))
    texts, other_names = ("et", "name", "fuel", *_LABELS), NAME_ALIASES | _OUTPUT_ALIASES
    spelling = alias_spellings(units)
    spelling |= {
        f"{alias}_{column}": f"{name}.{column}"
        for alias, name in spelling.items()
        for column in SET_POINTS
    }
    vocabulary = Vocabulary(
        known, texts, other_names, saved_sheets=_SAVED_SHEETS, indexed_by=_ANGLE, spelling=spelling
    )
    table = read_table(source, vocabulary, table_format)
    if INDEX in table and table.cells.keys() <= {INDEX, *_RES_GEN}:
        res_gen = {
            column: table.numbers(column, required=column == INDEX) for column in table.cells
        }
        table.faults.raise_any()
        index = pd.to_numeric(res_gen.pop(INDEX), downcast="integer")
        return _from_result_tables({"gen": pd.DataFrame(res_gen, index)}, net, units)
    if _ANGLE in table:
        remedy = "Keep the first column of res_gen, which has the gens' indices, or drop this one"
        raise error_in(table.place, f"the column {_ANGLE} belongs to a saved res_gen", remedy)
    if "p_mw" in table:
        dispatches = _one_per_unit(table, units, aliases)
    else:
        dispatches = _one_per_dispatch(table, units, wide)
    table.faults.raise_any()
    return dispatches


def _empty_set_points(dispatches: int, units: Units) -> dict[str, Floats]:
    return {column: np.full((dispatches, len(units)), np.nan) for column in SET_POINTS}


def _figures(units: Units) -> tuple[str, ...]:
    quantities = (*BUILT_IN, *units.pollutants)
    return (*_RESULT_COLUMNS, *quantities, *(f"{name}_cap" for name in quantities))


def _one_per_dispatch(table: Table, units: Units, wide: dict[str, tuple[str, int]]) -> Dispatches:
    set_points = _empty_set_points(len(table), units)
    seen = set()
    for header in table.cells:
        if header in wide and wide[header] not in seen:
            seen.add(wide[header])
            column, unit = wide[header]
            set_points[column][:, unit] = table.numbers(header)
        elif header not in (*_LABELS, "name", *_figures(units)):
            misplaced = "it belongs in a table with a column p_mw"
            problem = "it repeats a unit" if header in wide else misplaced
            table.add_column_fault(header, problem, "Give one column per unit, headed by its name")
    label = next((column for column in (*_LABELS, "name") if column in table), None)
    labels = table.texts(label) if label else [str(row) for row in range(len(table))]
    return Dispatches(labels, set_points)


def _one_per_unit(table: Table, units: Units, aliases: dict[str, int]) -> Dispatches:
    """With a label column, the table holds several dispatches one below the other."""
    for header in table.cells.keys() - {*SET_POINTS, *_IDENTITY, *_figures(units), *_LABELS}:
        remedy = "Give a row per unit or a column per unit"
        table.add_column_fault(header, "a unit's column stands beside p_mw", remedy)
    label = next((column for column in _LABELS if column in table), None)
    labels = table.texts(label) if label else [""] * len(table)
    dispatch_of = {text: number for number, text in enumerate(dict.fromkeys(labels))}
    if "element" in table:
        names = [
            f"{et} {element:.15g}"
            for et, element in zip(table.texts("et"), table.numbers("element"), strict=True)
        ]
    elif "name" in table or len(table) != len(units):
        names = table.texts("name")
    else:
        names = [f"{et} {element}" for et, element in units.keys]
    values = {column: table.numbers(column) for column in SET_POINTS}
    set_points = _empty_set_points(len(dispatch_of), units)
    seen = set()
    for row, name in enumerate(names):
        if (unit := aliases.get(normalised(name))) is None:
            hint = did_you_mean(name, alias_spellings(units).values())
            remedy = f"{hint}Give its name, or et and element"
            table.add_fault(row, "name", f"{name!r} is not one unit of the net", remedy)
        elif (place := (dispatch_of[labels[row]], unit)) in seen:
            table.add_fault(row, "name", f"{name} appears twice", "Keep one row per unit")
        else:
            seen.add(place)
            for column in SET_POINTS:
                set_points[column][place] = values[column][row]
    return Dispatches(list(dispatch_of) if label else None, set_points)
