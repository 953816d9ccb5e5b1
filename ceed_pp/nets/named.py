"""Nets that have a name and need no file: pandapower's own, and the grids of bundled cases."""

import inspect
from pathlib import Path

import pandapower
import pandas as pd

from ceed_pp.catalogue import bundled_cases
from ceed_pp.errors import option_error
from ceed_pp.nets.reading import Net, check_is_net
from ceed_pp.spelling import did_you_mean


def pandapower_net(name: str) -> Net:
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
            f"{did_you_mean(name, (*bundled_cases(), *makers))}"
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


def grid_from_folder(folder: Path) -> Net:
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
