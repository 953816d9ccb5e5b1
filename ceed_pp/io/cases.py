"""load_case: one way in for bundled cases, pandapower's nets, net files and unit tables."""

import copy
import inspect
import os
from functools import cache
from pathlib import Path

import pandapower
import pandas as pd

from ceed_pp.common.checks import check_choice, check_number
from ceed_pp.common.spelling import did_you_mean
from ceed_pp.errors import Faults, error_in, option_error
from ceed_pp.io import net_files, simbench
from ceed_pp.io.b_matrix import read_b_matrix
from ceed_pp.io.catalogue import NETWORKS, bundled_cases
from ceed_pp.io.files import PICKLE_SUFFIXES, PathLike, readable
from ceed_pp.io.foreign_formats import check_not_foreign
from ceed_pp.io.tables.reading import TableFormat, TableSource
from ceed_pp.io.unit_rows import UnitRows
from ceed_pp.io.unit_tables import attach_units, net_from_units
from ceed_pp.network.columns import PROFILE_TABLE, SERIES_BASE, UNIT_TABLES
from ceed_pp.network.emergency_limits import MAX_LOADING
from ceed_pp.network.loss_coefficients import write_stored
from ceed_pp.network.tables import Net, UnitKey, check_is_net, flags, scaled
from ceed_pp.network.unit_table import UnitTable
from ceed_pp.network.units import read_units

MATPOWER_SUFFIXES = (".m", ".mat")
_EMPTY_CELL_BY_DTYPE = {"O": None, "b": False}


def load_case(
    case: PathLike | pd.DataFrame | Net,
    *,
    units: TableSource | None = None,
    demand_mw: float | None = None,
    b_matrix: PathLike | None = None,
    table_format: TableFormat | None = None,
    study_case: str | None = None,
    emergency_ratings: str | None = None,
) -> Net:
    """A new pandapower net.

    Args:
        case: the name of a bundled case or of a net in `pandapower.networks`; a SimBench code, as
            in "simbench:1-MV-rural--0-sw"; a pandapower JSON or Excel file; a MATPOWER .m or .mat
            file; a unit table (CSV, xlsx or DataFrame), which needs `demand_mw`; or a net, which is
            copied.
        units: a unit table whose data are attached to the case's units.
        demand_mw: the total load. A net's loads are scaled to it, P and Q alike.
        b_matrix: a file of Kron's loss coefficients to store with the net.
        table_format: how to read tables where the files do not tell.
        study_case: one of a SimBench grid's, such as "lW" for low load with much wind. It sets the
            loads, the sgens' power and the ext_grids' voltage.
        emergency_ratings: "B" or "C", the rating of a MATPOWER case that holds after an outage.
            Where that is 0, the normal rating holds.

    Returns:
        A pandapower net that shares nothing with the arguments.

    Raises:
        InputError: if a file cannot be read, with the place of each fault.
    """
    faults = Faults()
    check_number("demand_mw", demand_mw, faults, above=0, optional=True)
    if emergency_ratings is not None:
        check_choice("emergency_ratings", emergency_ratings, ("B", "C"), faults)
        is_path = isinstance(case, str | os.PathLike)
        if not (is_path and Path(case).suffix.lower() in MATPOWER_SUFFIXES):
            remedy = f"Give the branches a column {MAX_LOADING[0]} instead"
            faults.add_option("emergency_ratings", "only a MATPOWER file has them", remedy)
    faults.raise_any()
    order: list[UnitKey] | None = None
    net = _read_net(case, emergency_ratings)
    if study_case is not None:
        simbench.apply_study_case(net or {}, study_case)
    if net is None:
        rows = UnitRows.read(case, table_format)
        if demand_mw is None:
            raise option_error(
                "demand_mw", "a unit table has no load", "Give the total load in MW (--demand)"
            )
        net, order = net_from_units(rows, demand_mw)
        _check_rows(net, rows, order)
    elif demand_mw is not None:
        _scale_loads(net, demand_mw)
    if units is not None:
        rows = UnitRows.read(units, table_format)
        _check_rows(net, rows, attach_units(net, rows))
    if b_matrix is not None:
        _store_b_matrix(net, b_matrix, order, table_format)
    return net


def _read_net(case: object, emergency_ratings: str | None) -> Net | None:
    """None if the case is a unit table."""
    if isinstance(case, pd.DataFrame):
        return None
    if not isinstance(case, str | os.PathLike):
        check_is_net(case)
        return copy.deepcopy(case)
    if case in bundled_cases():
        return copy.deepcopy(_bundled(case))
    if str(case).lower().startswith(simbench.PREFIX):
        return simbench.simbench_net(str(case)[len(simbench.PREFIX) :])
    path = Path(case)
    if not path.suffix and path.name == str(case) and not path.is_file():
        return pandapower_net(str(case))
    suffix = path.suffix.lower()
    if suffix in PICKLE_SUFFIXES:
        raise error_in(
            path,
            "pickles are never loaded, since they can run code",
            "Save the net with pandapower.to_json",
        )
    check_not_foreign(file := readable(path))
    if suffix in MATPOWER_SUFFIXES:
        from ceed_pp.io.matpower.conversion import read_matpower  # its imports take a moment

        return read_matpower(file, emergency_ratings)
    if suffix == ".json":
        return net_files.read_json_net(file)
    if suffix == ".xlsx" and net_files.is_excel_net(file):
        return net_files.read_excel_net(file)
    return None


@cache
def _bundled(name: str) -> Net:
    entry = bundled_cases()[name]
    tables = [UnitRows.read(NETWORKS / file, None) for file in entry["units"]]
    if "grid" in entry:
        net = _grid_from_folders(entry["grid"])
        for rows in tables:
            _check_rows(net, rows, attach_units(net, rows))
    else:
        net, keys = net_from_units(tables[0], entry["demand_mw"])
        _check_rows(net, tables[0], keys)
    if "losses" in entry:
        _store_b_matrix(net, NETWORKS / entry["losses"], None, None)
    if "profile" in entry:
        net[PROFILE_TABLE] = pd.read_csv(NETWORKS / entry["profile"])
    net.name = name
    return net


def _check_rows(net: Net, rows: UnitRows, keys: list[UnitKey]) -> None:
    """Report what is wrong with a table's units at the table's own rows."""
    found = Faults()
    has_costs = len(net.poly_cost) or len(net.pwl_cost)  # some objectives need none
    read_units(UnitTable.of(net), found, UNIT_TABLES if has_costs else ())
    row_of: dict[object, int] = {key: row for row, key in enumerate(keys)}
    for fault in found:
        if (row := row_of.get((fault.table, fault.row))) is not None:
            rows.rows[row].add_fault(fault.column, fault.problem, fault.remedy)
    rows.faults.raise_any()


def _scale_loads(net: Net, demand_mw: float) -> None:
    total_mw = scaled(net.load, "p_mw")[flags(net.load, "in_service", True)].sum()
    if not total_mw > 0:
        raise option_error(
            "demand_mw", "the net has no load to scale", "Add a load, or leave the option out"
        )
    powers = net.load.columns.intersection([*SERIES_BASE, *SERIES_BASE.values()])
    net.load[powers] *= demand_mw / total_mw


def _store_b_matrix(
    net: Net, path: PathLike, order: list[UnitKey] | None, table_format: TableFormat | None
) -> None:
    unit_table = UnitTable.of(net)
    name_of = dict(zip(unit_table.keys, unit_table.name, strict=True))
    keys = order or unit_table.keys
    write_stored(
        unit_table, read_b_matrix(path, keys, [name_of[key] for key in keys], table_format)
    )


def pandapower_net(name: str) -> Net:
    import pandapower.networks

    makers = {
        maker_name: maker
        for maker_name, maker in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if maker.__module__.startswith("pandapower.networks")
        and not maker_name.startswith("_")
        and _needs_no_argument(maker)
    }
    if name not in makers:
        remedy = (
            f"{did_you_mean(name, (*bundled_cases(), *makers))}"
            "`ceed-pp cases` lists the bundled ones, and a SimBench code starts with simbench:"
        )
        raise option_error("case", f"{name!r} is no bundled case, pandapower net or file", remedy)
    net = makers[name]()
    check_is_net(net)
    return net


def _needs_no_argument(function: object) -> bool:
    try:
        inspect.signature(function).bind()  # type: ignore[arg-type]
    except TypeError:
        return False
    return True


def _grid_from_folders(folders: list[str]) -> Net:
    """Each CSV file is the pandapower table of its name, without the columns that are empty."""
    net = pandapower.create_empty_network(sn_mva=100.0, f_hz=60.0)
    files = {file.name: file for folder in folders for file in (NETWORKS / folder).glob("*.csv")}
    for file in files.values():
        table = pd.read_csv(file, float_precision="round_trip")
        empty = net[file.stem]
        table = table.reindex(columns=empty.columns.union(table.columns, sort=False))
        for column in table.columns[table.isna().all()]:
            table[column] = _EMPTY_CELL_BY_DTYPE.get(empty[column].dtype.kind, float("nan"))
        net[file.stem] = table.astype(
            {column: kind for column, kind in empty.dtypes.items() if table[column].dtype != kind}
        )
    return net
