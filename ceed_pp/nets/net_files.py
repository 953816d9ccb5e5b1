"""Reads pandapower's JSON and Excel files, after checking what they ask to have imported."""

import ast
import io
import json
import re
from pathlib import Path
from typing import Any

import pandapower
import pandas as pd

from ceed_pp.errors import InputError, file_error
from ceed_pp.files.cells import decode
from ceed_pp.nets.reading import Net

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
TABLE_KEYS = {
    "_module",
    "_class",
    "_object",
    "orient",
    "dtype",
    "typ",
    "is_multiindex",
    "is_multicolumn",
}
TABLE_KEYS |= {"index_name", "index_names", "column_name", "column_names"}
_SAVE_AGAIN = "Save the net again with pandapower.to_json or to_excel"


def read_json_net(file: Path) -> Net:
    text = decode(file)
    try:
        content = json.loads(text)
        _check_names(file, content)
    except (json.JSONDecodeError, RecursionError) as error:
        raise file_error(file, f"it is not valid JSON ({error})", _SAVE_AGAIN) from error
    if not (
        isinstance(content, dict) and (content.get("_class") == "pandapowerNet" or "bus" in content)
    ):
        raise file_error(
            file, "it holds no pandapower net", "Name a file that pandapower.to_json wrote"
        )
    return _converted(file, lambda: pandapower.from_json(io.StringIO(text)))


def is_excel_net(file: Path) -> bool:
    return "bus" in _converted(file, lambda: _sheet_names(file))


def read_excel_net(file: Path) -> Net:
    sheets = _converted(
        file, lambda: pd.read_excel(file, sheet_name=None, header=None, engine="openpyxl")
    )
    for sheet in sheets.values():
        _check_names(file, sheet.to_numpy().ravel().tolist())
    net = _converted(file, lambda: pandapower.from_excel(str(file)))
    net.pwl_cost["points"] = net.pwl_cost["points"].map(_as_list)  # Excel holds lists as text
    return net


def _sheet_names(file: Path) -> list[int | str]:
    with pd.ExcelFile(file, engine="openpyxl") as workbook:
        return workbook.sheet_names


def _as_list(points: object) -> object:
    try:
        return (
            ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", points))
            if isinstance(points, str)
            else points
        )
    except (ValueError, SyntaxError):
        return points  # reported with its row once the costs are read


def _converted(file: Path, read: Any) -> Any:
    try:
        return read()
    except InputError:
        raise
    except Exception as error:  # the readers raise whatever a damaged file happens to cause
        raise file_error(
            file, f"it cannot be read ({type(error).__name__}: {error})", "Save it again"
        ) from error


def _check_names(file: Path, value: object) -> None:
    """Walks all of `value`, and all JSON that is nested in its strings."""
    if isinstance(value, dict):
        if "_module" in value or "_class" in value:
            _check_object(file, value)
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            if isinstance(item, str | list | dict):
                _check_names(file, item)
    elif isinstance(value, str) and value.lstrip()[:1] in ("{", "[", '"'):
        try:
            nested = json.loads(value)
        except json.JSONDecodeError:
            return  # plain text, such as a name
        _check_names(file, nested)


def _check_object(file: Path, entry: dict[str, Any]) -> None:
    name = f"{entry.get('_module')} {entry.get('_class')}"
    remedy = "If you trust the file, open it with pandapower and pass the net from Python"
    if not ALLOWED.fullmatch(name):
        raise file_error(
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
            raise file_error(file, "a table in it points elsewhere or has unknown settings", remedy)
