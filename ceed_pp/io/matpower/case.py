"""The checked matrices of a MATPOWER .m or .mat file."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat

from ceed_pp.common import sizes
from ceed_pp.common.arrays import Flags, Floats
from ceed_pp.errors import Faults, error_in, some_of, warn
from ceed_pp.io.files import blaming, decode
from ceed_pp.io.matpower import columns
from ceed_pp.io.matpower.evaluation import evaluate
from ceed_pp.io.matpower.syntax import MatlabError, parse

NOT_A_CASE = "it is not a MATPOWER case"
REQUIRED = ("baseMVA", "bus", "gen", "branch")
VERSION_1_OUTPUTS = (*REQUIRED, "areas", "gencost")
# By matrix: the columns that it must have, and those that version 2 may add.
HEADERS = {
    "bus": (columns.BUS, ""),
    "gen": (columns.GEN, columns.CAPABILITY),
    "branch": (columns.BRANCH, columns.ANGLES),
    "dcline": (columns.DCLINE, ""),
}
TEXTS = {  # the matrix that each describes, and the net's column for it
    "bus_name": ("bus", "name"),
    "branch_name": ("branch", "name"),
    "gen_name": ("gen", "description"),
    "gentype": ("gen", "gen_type"),
    "genfuel": ("gen", "fuel"),
}
# MATPOWER itself makes no use of `areas`.
KNOWN_FIELDS = ("version", "baseMVA", "gencost", "areas", *HEADERS, *TEXTS)
VERSION_2_GEN_COLUMNS = 21
_ROW_WITH_FUEL = re.compile(r"^[ \t]*(\d+)[^;\n]*; % (NG|COW|PEL|NUC|SYNC) *$", re.MULTILINE)
_MAY_BE_INFINITE = "VMAX|VMIN|[PQ]M(AX|IN)[FT]?|RATE_.|ANGM..|MBASE"


@dataclass(frozen=True)
class Case:
    """Tables have MATPOWER's column names, and the columns of `TEXTS`. Rows count from 1."""

    file: Path
    base_mva: float
    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame
    dcline: pd.DataFrame
    gencost: Floats


def read_case(file: Path) -> Case:
    fields = _fields_of_text(file) if file.suffix.lower() == ".m" else _fields_of_binary(file)
    if missing := [name for name in REQUIRED if name not in fields]:
        problem = f"{NOT_A_CASE}, as it has no {some_of(missing)}"
        raise error_in(file, problem, "Give a file with baseMVA, bus, gen and branch")
    base_mva = _matrix(file, fields, "baseMVA")
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise error_in(file, "mpc.baseMVA is not one number above zero", "Give it in MVA")
    is_version_1 = _is_version_1(file, fields)
    tables = {name: _table(file, fields, name, is_version_1) for name in HEADERS}
    _check_values(file, tables)
    unread = []
    for name, value in fields.items():
        is_read = _add_texts(tables, name, value) if name in TEXTS else name in KNOWN_FIELDS
        if not (is_read or _is_empty(value)):
            unread.append(name)
    if unread:
        names = ", ".join(f"mpc.{name}" for name in unread)
        warn(f"{file}: not read, so no limit, cost or name is taken from {names}")
    return Case(file, base_mva.item(), **tables, gencost=_matrix(file, fields, "gencost"))


def _fields_of_text(file: Path) -> dict[str, Any]:
    if "baseMVA" not in (text := decode(file, is_code=True)) and "function [" not in text:
        return {}  # other MATLAB code, whose first oddity would be no help
    try:
        script = parse(text)
        variables = evaluate(script)
    except MatlabError as error:
        remedy = "Correct it, or load the case in MATPOWER and write it out with savecase"
        raise error_in(f"{file}, line {error.line}", error.problem, remedy) from None
    if len(script.outputs) >= len(REQUIRED):
        given = zip(VERSION_1_OUTPUTS, script.outputs, strict=False)
        return {"version": "1"} | {
            name: variables[output] for name, output in given if output in variables
        }
    if script.outputs:
        case = variables.get(script.outputs[0])
        return (_fuels_in_comments(text, case) | case) if isinstance(case, dict) else {}
    return _case_among(file, variables)


def _fuels_in_comments(text: str, case: dict[str, Any]) -> dict[str, Any]:
    """PGLib has no genfuel, but ends each row of mpc.gen with a code such as `% NG`."""
    block = re.search(r"^mpc\.gen = \[\n([^]]*)", text, re.MULTILINE)
    rows = _ROW_WITH_FUEL.findall(block[1]) if block else []
    gen = np.atleast_2d(case.get("gen", ()))
    fits = bool(rows and gen.size) and [float(bus) for bus, _ in rows] == gen[:, 0].tolist()
    return {"genfuel": [fuel for _, fuel in rows]} if fits else {}


def _fields_of_binary(file: Path) -> dict[str, Any]:
    with blaming(file, NOT_A_CASE, "Write it with MATPOWER's savecase, or with save -v7"):
        variables = loadmat(file, simplify_cells=True)
    return _case_among(file, {name: value for name, value in variables.items() if name[0] != "_"})


def _case_among(file: Path, variables: dict[str, Any]) -> dict[str, Any]:
    """A struct, or else loose matrices, which are version 1."""
    cases = {
        name: value
        for name, value in variables.items()
        if isinstance(value, dict) and "bus" in value
    }
    if len(cases) > 1 and "mpc" not in cases:
        raise error_in(
            file, f"it holds several cases: {some_of(cases)}", "Name the one to read mpc"
        )
    loose = {name: variables[name] for name in KNOWN_FIELDS if name in variables}
    return cases.get("mpc") or next(iter(cases.values()), loose)


def _is_empty(value: object) -> bool:
    return isinstance(value, np.ndarray) and not value.size


def _is_version_1(file: Path, fields: dict[str, Any]) -> bool:
    if "version" not in fields:
        return _matrix(file, fields, "gen").shape[1] < VERSION_2_GEN_COLUMNS
    version = " ".join(map(str, np.ravel(fields["version"]))).removesuffix(".0")
    if version not in ("1", "2"):
        raise error_in(
            file, f"mpc.version is {version[:20]!r}", "Give a case of version '1' or '2'"
        )
    return version == "1"


def _matrix(file: Path, fields: dict[str, Any], name: str) -> Floats:
    value = np.asarray(fields.get(name, ()))
    if not value.size:
        return np.zeros((0, 0))
    if value.dtype.kind not in "fiub" or value.ndim > 2:
        raise error_in(file, f"mpc.{name} is not a matrix of real numbers", "Correct it")
    return np.array(value, dtype=np.float64, ndmin=2)


def _table(file: Path, fields: dict[str, Any], name: str, is_version_1: bool) -> pd.DataFrame:
    """Later columns hold results, or data that MATPOWER's load flow and OPF do not use."""
    matrix = _matrix(file, fields, name)
    required, optional = (names.split() for names in HEADERS[name])
    width = matrix.shape[1]
    if width < len(required) and (width or name in ("bus", "gen")):
        problem = f"mpc.{name} has {width} columns, and needs {len(required)}"
        raise error_in(file, problem, f"Give {', '.join(required)} in each row")
    if is_version_1 and optional and width > len(required):
        warn(
            f"{file}: in a case of version 1, the columns of mpc.{name} after {required[-1]} hold "
            "results, and are not read. If they are limits, add mpc.version = '2'"
        )
    headers = (required if is_version_1 else required + optional)[:width]
    table = pd.DataFrame(matrix[:, : len(headers)], range(1, len(matrix) + 1), headers)
    return table.reindex(columns=required + optional, fill_value=0.0).astype(np.float64)


def _check_values(file: Path, tables: dict[str, pd.DataFrame]) -> None:
    faults = Faults()

    def report(name: str, column: str, is_bad: Flags, problem: str, remedy: str) -> None:
        for row, value in tables[name][column][is_bad].items():
            faults.add(f"{file} mpc.{name}", row, column, problem.format(value), remedy)

    for name, table in tables.items():
        may_be_infinite = table.columns.str.fullmatch(_MAY_BE_INFINITE)
        is_bad = np.isnan(table) | (np.isinf(table) & ~may_be_infinite)
        for column in table.columns[is_bad.any()].drop("MBASE", errors="ignore"):
            report(name, column, is_bad[column], "it is {}", "Give a number")
    faults.raise_any()
    bus, branch = tables["bus"], tables["branch"]
    sizes.check_size(str(file), len(bus), sizes.MOST_BUSES, "buses", "Reduce the case")
    number = bus["BUS_I"]
    is_bad = (number % 1 != 0) | ~number.between(1, sizes.MOST_BUS_INDEX)
    remedy = f"Number the buses from 1 to at most {sizes.MOST_BUS_INDEX:,}"
    report("bus", "BUS_I", is_bad, "{:g} is no bus number", remedy)
    report("bus", "BUS_I", number.duplicated(), "bus {:.0f} is repeated", "List each bus once")
    for row, (label, kind) in bus.loc[~bus["BUS_TYPE"].isin(range(1, 5)), :"BUS_TYPE"].iterrows():
        remedy = "Give 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated)"
        faults.add(f"{file} mpc.bus", row, "BUS_TYPE", f"bus {label:.0f} has type {kind:g}", remedy)
    for name, table in tables.items():
        for column in table.columns.intersection(["GEN_BUS", "F_BUS", "T_BUS"]):
            is_lost = ~table[column].isin(number)
            report(name, column, is_lost, "mpc.bus lacks bus {:.10g}", "Give a bus of mpc.bus")
    is_bad = ~branch["BR_STATUS"].isin([0, 1])
    report("branch", "BR_STATUS", is_bad, "it is {:g}", "Give 1 for in service, or 0")
    for column in ("RATE_A", "TAP"):
        report("branch", column, branch[column] < 0, "{:g} is negative", "Give it, or 0 for none")
    faults.raise_any()


def _add_texts(tables: dict[str, pd.DataFrame], field: str, value: object) -> bool:
    """Returns whether the field holds a text for each row."""
    if _is_empty(value):
        return False
    name, column = TEXTS[field]
    texts = np.array(value, dtype=object, ndmin=1)
    if texts.ndim == 2:  # of several columns, the first holds the names
        texts = texts[:, 0] if len(texts) == len(tables[name]) else texts[0]
    if len(texts) != len(tables[name]):
        return False
    tables[name][column] = [text.strip() if isinstance(text, str) else None for text in texts]
    return True
