"""Reads pandapower's JSON and Excel files, after checking what they ask to have imported."""

import ast
import io
import json
import re
from pathlib import Path

import pandapower
import pandas as pd

from ceed_pp.errors import error_in
from ceed_pp.files.decoding import decode
from ceed_pp.files.paths import blaming
from ceed_pp.nets.allow_list import check_names
from ceed_pp.nets.reading import Net

_UNREADABLE = ("it cannot be read", "Save it again")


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
