"""Refuses a net file that would make pandapower import or open anything unexpected."""

import json
import re
from pathlib import Path
from typing import Any

from ceed_pp.errors import error_in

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
