"""load_case: one way in for bundled cases, pandapower's nets, net files and unit tables."""

import copy
import inspect
import os
from functools import cache
from pathlib import Path

import pandapower
import pandas as pd

from ceed_pp.catalogue import NETWORKS, bundled_cases
from ceed_pp.data import net_files
from ceed_pp.data.b_matrix import read_b_matrix
from ceed_pp.data.files import PathLike, readable
from ceed_pp.data.tables import TableFormat, TableSource
from ceed_pp.data.unit_tables import UnitRows, attach_units, net_from_units
from ceed_pp.errors import Faults, file_error, nearest, option_error
from ceed_pp.losses.coefficients import UnitKey, write_stored
from ceed_pp.model.grid_checks import check_is_net
from ceed_pp.model.reading import Net, flags
from ceed_pp.model.roster import Roster
from ceed_pp.option_checks import check_number

PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")


def load_case(
    case: PathLike | pd.DataFrame | Net,
    *,
    units: TableSource | None = None,
    demand_mw: float | None = None,
    b_matrix: PathLike | None = None,
    table_format: TableFormat | None = None,
) -> Net:
    """A new pandapower net.

    Args:
        case: the name of a bundled case or of a net in `pandapower.networks`; a pandapower JSON or
            Excel file; a MATPOWER .m or .mat file; a unit table (CSV, xlsx or DataFrame), which
            needs `demand_mw`; or a net, which is copied.
        units: a unit table whose data are attached to the case's units.
        demand_mw: the total load. A net's loads are scaled to it, P and Q alike.
        b_matrix: a file of Kron's loss coefficients to store with the net.
        table_format: how to read tables where the files do not tell.
    """
    faults = Faults()
    check_number("demand_mw", demand_mw, faults, above=0, optional=True)
    faults.raise_any()
    order: list[UnitKey] | None = None
    if (net := _read_net(case)) is None:
        rows = UnitRows.read(case, table_format)
        if demand_mw is None:
            raise option_error(
                "demand_mw", "a unit table has no load", "Give the total load in MW (--demand)"
            )
        net, order = net_from_units(rows, demand_mw)
    elif demand_mw is not None:
        _scale_loads(net, demand_mw)
    if units is not None:
        attach_units(net, UnitRows.read(units, table_format))
    if b_matrix is not None:
        _store_b_matrix(net, b_matrix, order, table_format)
    return net


def _read_net(case: object) -> Net | None:
    """None if the case is a unit table."""
    if isinstance(case, pd.DataFrame):
        return None
    if not isinstance(case, str | os.PathLike):
        check_is_net(case)
        return copy.deepcopy(case)
    if case in bundled_cases():
        return copy.deepcopy(_bundled(case))
    path = Path(case)
    if not path.suffix and path.name == str(case) and not path.is_file():
        return _pandapower_net(str(case))
    suffix = path.suffix.lower()
    if suffix in PICKLE_SUFFIXES:
        raise file_error(
            path,
            "pickles are never loaded, since they can run code",
            "Save the net with pandapower.to_json",
        )
    file = readable(path)
    if suffix in (".m", ".mat"):
        from ceed_pp.data.matpower import read_matpower  # its imports take a moment

        return read_matpower(file)
    if suffix == ".json":
        return net_files.read_json_net(file)
    if suffix == ".xlsx" and net_files.is_excel_net(file):
        return net_files.read_excel_net(file)
    return None


def _pandapower_net(name: str) -> Net:
    import pandapower.networks

    makers = {
        own_name: maker
        for own_name, maker in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if maker.__module__.startswith("pandapower.networks")
        and not own_name.startswith("_")
        and _needs_no_argument(maker)
    }
    if name not in makers:
        remedy = (
            f"Did you mean {nearest(name, (*bundled_cases(), *makers))}? "
            "`ceed-pp cases` lists the bundled ones"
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


@cache
def _bundled(name: str) -> Net:
    entry = bundled_cases()[name]
    tables = [UnitRows.read(NETWORKS / file, None) for file in entry["units"]]
    if "grid" in entry:
        net = _grid_from_folder(NETWORKS / entry["grid"])
        for rows in tables:
            attach_units(net, rows)
    else:
        net, _ = net_from_units(tables[0], entry["demand_mw"])
    if "losses" in entry:
        _store_b_matrix(net, NETWORKS / entry["losses"], None, None)
    net.name = name
    return net


def _grid_from_folder(folder: Path) -> Net:
    """Each CSV file is the pandapower table of its name, without the columns that are empty."""
    net = pandapower.create_empty_network(sn_mva=100.0, f_hz=60.0)
    for file in folder.glob("*.csv"):
        table = pd.read_csv(file, float_precision="round_trip")
        empty = net[file.stem]
        table = table.reindex(columns=empty.columns.union(table.columns, sort=False))
        for column in table.columns[table.isna().all()]:
            table[column] = {"O": None, "b": False}.get(empty[column].dtype.kind, float("nan"))
        net[file.stem] = table.astype(
            {column: kind for column, kind in empty.dtypes.items() if table[column].dtype != kind}
        )
    return net


def _scale_loads(net: Net, demand_mw: float) -> None:
    total_mw = (net.load["p_mw"] * net.load["scaling"])[flags(net.load, "in_service", True)].sum()
    if not total_mw > 0:
        raise option_error(
            "demand_mw", "the net has no load to scale", "Add a load, or leave the option out"
        )
    net.load[["p_mw", "q_mvar"]] *= demand_mw / total_mw


def _store_b_matrix(
    net: Net, path: PathLike, order: list[UnitKey] | None, table_format: TableFormat | None
) -> None:
    roster = Roster.of(net)
    name_of = dict(zip(roster.keys, roster.names, strict=True))
    keys = order or roster.keys
    write_stored(roster, read_b_matrix(path, keys, [name_of[key] for key in keys], table_format))
