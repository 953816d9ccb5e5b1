"""What a command prints and writes."""

import copy
from pathlib import Path
from typing import Any

import pandapower

import ceed_pp as cp
from ceed_pp.analysis.risk import WindRisk
from ceed_pp.cli.arguments import WITH_ONE_NET
from ceed_pp.cli.translation import Given
from ceed_pp.errors import Faults, error_in
from ceed_pp.io.files import DATA_SUFFIXES, PAGE_SUFFIXES, blaming, check_writable, replacing
from ceed_pp.io.tables.writing import write_tables
from ceed_pp.network.tables import Net
from ceed_pp.results import storage

NET_ENDING = ".net.json"
INPUT_FILES = ("case", "units", "b_matrix", "dispatch_file", "wind_speeds", "profile")
_UNWRITTEN = ("it cannot be written", "Choose another place or format")


def check_outputs(given: Given) -> None:
    """Refuse what cannot be written before the work is done."""
    inputs = {Path(given[name]).resolve() for name in INPUT_FILES if given.get(name)}
    for path in given.get("out", ()):
        if check_writable(path, DATA_SUFFIXES).resolve() in inputs:
            raise error_in(path, "it is an input of this command", "Choose another name for --out")
        if is_net_file(path) and given["command"] not in WITH_ONE_NET:
            problem = "this command has no single dispatched net"
            raise error_in(path, problem, "Use .json, .csv or .xlsx")
    taken = inputs | {Path(path).resolve() for path in given.get("out", ())}
    if "b_out" in given and check_writable(given["b_out"], DATA_SUFFIXES).resolve() in taken:
        problem = "it is an input or another output of this command"
        raise error_in(given["b_out"], problem, "Choose another name for --b-out")
    if "report" in given:
        check_writable(given["report"], PAGE_SUFFIXES)


def is_net_file(path: str) -> bool:
    return path.lower().endswith(NET_ENDING)


def write_outputs(
    given: Given, result: Any, net: Net, risk: WindRisk | None, faults: Faults
) -> None:
    """A file that cannot be written costs neither the others nor the printed result."""
    for path in given.get("out", ()):
        with faults.collecting(), blaming(Path(path), *_UNWRITTEN):
            _write(path, result, net, risk)
    if "b_out" in given:
        with faults.collecting(), blaming(Path(given["b_out"]), *_UNWRITTEN):
            if "fitted" not in result.coefficients:
                raise error_in(given["b_out"], "no B could be fitted", "Give lighter loads")
            cp.write_b_matrix(result.coefficients["fitted"], given["b_out"], net)
    if "report" in given:
        with faults.collecting(), blaming(Path(given["report"]), *_UNWRITTEN):
            cp.write_report(result, given["report"], net, risk=risk)


def _write(path: str, result: Any, net: Net, risk: WindRisk | None) -> None:
    if is_net_file(path):
        dispatched = copy.deepcopy(net)
        getattr(result, "compromise", result).apply(dispatched)
        with replacing(path) as draft:
            pandapower.to_json(dispatched, str(draft))
    elif path.lower().endswith(".json"):
        storage.write_json(path, _as_data(result, risk))
    else:
        write_tables(path, result._tables() | (risk._tables() if risk else {}))


def shown(given: Given, result: Any, risk: WindRisk | None = None) -> str:
    if "json" in given:
        return storage.json_text(_as_data(result, risk))
    return "\n\n".join(repr(part) for part in (result, risk) if part is not None)


def _as_data(result: Any, risk: WindRisk | None) -> dict[str, Any]:
    return result.to_dict() | ({"wind_risk": risk.to_dict()} if risk else {})
