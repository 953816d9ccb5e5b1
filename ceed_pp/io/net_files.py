"""Reads pandapower's JSON and Excel files, after checking what they ask to have imported."""

import ast
import io
import json
import re
from pathlib import Path
from typing import Any

import pandapower
import pandas as pd

from ceed_pp.errors import error_in
from ceed_pp.io.files import blaming, decode
from ceed_pp.network.tables import Net

_UNREADABLE = ("it cannot be read", "Save it again")

# Patterns for "module class". pandapower's decoder imports the module and calls the class.
ALLOWED = re.compile(
    r"pandapower\.auxiliary pandapowerNet"
    r"|pandas(\.core\.(frame|series|indexes\.\w+))? (DataFrame|Series|Index|RangeIndex|Int64Index)"
    r"|numpy (array|bool_?|u?int(8|16|32|64|c)?|float(16|32|64)|complex(64|128))"
    r"|builtins (tuple|set|frozenset|complex)"
    r"|pandapower\.(control|timeseries|protection)(\.[A-Za-z]\w*)+ [A-Z]\w*"
    r"|networkx MultiGraph|geopandas\.geodataframe GeoDataFrame|shapely \w+"
)
# Any other key beside a table would be passed to pandas.read_json as an argument.
TABLE_KEYS = {"_module", "_class", "_object", "orient", "dtype", "typ"}
TABLE_KEYS |= {"index_name", "index_names", "is_multiindex"}
TABLE_KEYS |= {"column_name", "column_names", "is_multicolumn"}


def read_json_net(file: Path) -> Net:
    text = decode(file)
    try:
        content = json.loads(text)
        check_names(file, content)
    except (json.JSONDecodeError, RecursionError) as error:
        remedy = "Save the net again with pandapower.to_json or to_excel"
        raise error_in(file, f"it is not valid JSON ({error})", remedy) from error
    keys = content if isinstance(content, dict) else {}
    if keys.get("_class") != "pandapowerNet" and "bus" not in keys:
        raise error_in(
            file, "it holds no pandapower net", "Name a file that pandapower.to_json wrote"
        )
    with blaming(file, *_UNREADABLE):
        return pandapower.from_json(io.StringIO(text))


def is_excel_net(file: Path) -> bool:
    with blaming(file, *_UNREADABLE), pd.ExcelFile(file, engine="openpyxl") as workbook:
        return "bus" in workbook.sheet_names


def read_excel_net(file: Path) -> Net:
    with blaming(file, *_UNREADABLE):
        for sheet in pd.read_excel(file, sheet_name=None, header=None, engine="openpyxl").values():
            check_names(file, sheet.to_numpy().ravel().tolist())
        net = pandapower.from_excel(str(file))
    net.pwl_cost["points"] = net.pwl_cost["points"].map(_as_list)  # Excel holds lists as text
    return net


def _as_list(points: object) -> object:
    if not isinstance(points, str):
        return points
    try:
        return ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", points))
    except (ValueError, SyntaxError):
        return points  # reported with its row once the costs are read


def check_names(file: Path, value: object) -> None:
    """Walks all of `value`, and all JSON that is nested in its strings."""
    if isinstance(value, dict):
        if "_module" in value or "_class" in value:
            _check_object(file, value)
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            if isinstance(item, str | list | dict):
                check_names(file, item)
    elif isinstance(value, str) and value.lstrip()[:1] in ("{", "[", '"'):
        try:
            nested = json.loads(value)
        except json.JSONDecodeError:
            return  # plain text, such as a name
        check_names(file, nested)


def _check_object(file: Path, entry: dict[str, Any]) -> None:
    name = f"{entry.get('_module')} {entry.get('_class')}"
    remedy = "If you trust the file, open it with pandapower and pass the net from Python"
    if not ALLOWED.fullmatch(name):
        raise error_in(
            file,
            f"it asks to import {name.replace(' ', '.', 1)}, which is not on the allow-list",
            remedy,
        )
    if entry["_class"] in ("DataFrame", "Series"):
        try:  # pandas takes other text for a path, and parses more leniently than the check above
            is_inline = isinstance(json.loads(entry["_object"]), dict | list)
        except (KeyError, TypeError, json.JSONDecodeError):
            is_inline = False
        if not is_inline or entry.keys() - TABLE_KEYS:
            raise error_in(file, "a table in it points elsewhere or has unknown settings", remedy)
