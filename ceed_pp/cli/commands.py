"""What each command does. Each returns the text to print, and whether the outcome is feasible."""

import copy
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandapower

import ceed_pp as cp
from ceed_pp.errors import Faults, file_error, option_error
from ceed_pp.files.paths import check_writable, replacing
from ceed_pp.files.writing import TABLE_SUFFIXES, csv_text, write_tables
from ceed_pp.nets.reading import Net
from ceed_pp.options import Options, check_algorithm
from ceed_pp.results import storage
from ceed_pp.search.algorithms import ALGORITHMS

Given = dict[str, Any]  # the arguments that were given, by the library's names for them
Outcome = tuple[str, bool]

NET_ENDING = ".net.json"
INPUT_FILES = ("case", "units", "b_matrix", "dispatch_file")
RISK_OPTIONS = ("correlation", "balancing", "curtail", "confidence")


def dispatch(given: Given) -> Outcome:
    net = _start(given)
    return _finish(cp.dispatch(net, **_options(given)), net, given)


def evaluate(given: Given) -> Outcome:
    if ("p_mw" in given) == (given["dispatch_file"] is not None):
        raise option_error(
            "DISPATCH", "exactly one dispatch source is needed", "Name a file, or give --p-mw"
        )
    net = _start(given)
    options = _options(given) | _picked(given, "tolerance_mw")
    return _finish(
        cp.evaluate(
            net,
            given.get("p_mw", given["dispatch_file"]),
            table_format=_table_format(given),
            **options,
        ),
        net,
        given,
    )


def pareto(given: Given) -> Outcome:
    net = _start(given)
    return _finish(
        cp.pareto(net, progress=True, **_picked(given, "sweep", "points"), **_options(given)),
        net,
        given,
    )


def losses(given: Given) -> Outcome:
    net = _start(given)
    return _finish(
        cp.compare_losses(net, progress=True, **_picked(given, "samples"), **_options(given)),
        net,
        given,
    )


def study(given: Given) -> Outcome:
    own = _picked(given, "profile", "out", "seeds", "workers", "scheduler")
    if "algorithms" in given:
        own["algorithms"] = [_algorithm(name, given) for name in given["algorithms"]]
    result = cp.study(
        _load(given), progress=True, table_format=_table_format(given), **own, **_options(given)
    )
    shown = _shown(result, given)
    return (
        shown
        if "json" in given
        else f"{shown}\n\nThe rows, statistics and a plot are in {given['out']}",
        result.feasible,
    )


def reproduce(given: Given) -> Outcome:
    from ceed_pp.paper import reproduction

    result = reproduction.reproduce(
        Path(given["out"]), progress=True, **_picked(given, "runs", "workers")
    )
    return _shown(result, given), result.feasible


def template(given: Given) -> Outcome:
    if "out" in given and check_writable(given["out"], TABLE_SUFFIXES).exists():
        raise file_error(
            given["out"],
            "it exists, and may hold data that you filled in",
            "Remove it, or choose another name",
        )
    table = cp.unit_table(_load(given))
    if "out" not in given:
        return csv_text(table).rstrip("\n"), True
    write_tables(given["out"], {"units": table})
    return f"Wrote {len(table)} units to {given['out']}. Fill it in, and pass it as --units.", True


def _picked(given: Given, *names: str) -> Given:
    return {name: given[name] for name in names if name in given}


def _table_format(given: Given) -> cp.TableFormat:
    return cp.TableFormat(
        columns=dict(given.get("columns", ())), **_picked(given, "decimal", "encoding")
    )


def _load(given: Given) -> Net:
    return cp.load_case(
        given["case"],
        table_format=_table_format(given),
        **_picked(given, "units", "demand_mw", "b_matrix"),
    )


def _options(given: Given) -> Given:
    options = {"network_limits": False, "optimize_voltage": False} if "paper_mode" in given else {}
    options |= _picked(given, *(field.name for field in fields(Options)))
    if _picked(given, "agents", "iterations"):
        options["algorithm"] = _algorithm(given.get("algorithm", Options.algorithm), given)
    return options


def _algorithm(name: str, given: Given) -> Any:
    check_algorithm(name, faults := Faults())
    faults.raise_any()
    return ALGORITHMS[name](**_picked(given, "agents", "iterations"))


def _start(given: Given) -> Net:
    """Refuse what cannot be written before the work is done, then load the case."""
    inputs = {Path(given[name]).resolve() for name in INPUT_FILES if given.get(name)}
    for path in given.get("out", ()):
        if check_writable(path, storage.SUFFIXES).resolve() in inputs:
            raise file_error(
                path, "it is an input of this command", "Choose another name for --out"
            )
        if path.lower().endswith(NET_ENDING) and given["command"] == "losses":
            raise file_error(
                path, "a loss comparison has no single dispatched net", "Use .json, .csv or .xlsx"
            )
    if "report" in given:
        check_writable(given["report"], (".html", ".htm"))
    if "risk" not in given and (unused := _picked(given, *RISK_OPTIONS)):
        raise option_error(next(iter(unused)), "it has an effect only with --risk", "Add --risk")
    return _load(given)


def _finish(result: Any, net: Net, given: Given) -> Outcome:
    is_many = isinstance(result, cp.Evaluations)
    wants_net = any(path.lower().endswith(NET_ENDING) for path in given.get("out", ()))
    if is_many and len(result) == 1:
        result = result[0]
        is_many = False
    if is_many and (wants_net or _picked(given, "risk", "report")):
        raise option_error(
            "DISPATCH",
            "--risk, --report and a net as --out are for one dispatch",
            "Give a table with one",
        )
    risk = None
    if "risk" in given:
        risk = cp.wind_risk(
            net,
            result,
            samples=given["risk"],
            progress=True,
            **_picked(given, *RISK_OPTIONS, "seed", "threads"),
        )
    for path in given.get("out", ()):
        _write(path, result, risk, net)
    if "report" in given:
        cp.write_report(result, given["report"], net, risk=risk)
    is_feasible = all(result.table["feasible"]) if is_many else result.feasible
    return _shown(result, given, risk), is_feasible


def _write(path: str, result: Any, risk: Any, net: Net) -> None:
    if path.lower().endswith(NET_ENDING):
        getattr(result, "compromise", result).apply(dispatched := copy.deepcopy(net))
        with replacing(path) as draft:
            pandapower.to_json(dispatched, str(draft))
    elif path.lower().endswith(".json"):
        storage.write_json(path, _as_data(result, risk))
    else:
        write_tables(path, result._tables() | (risk._tables() if risk else {}))


def _as_data(result: Any, risk: Any) -> dict[str, Any]:
    return result.to_dict() | ({"wind_risk": risk.to_dict()} if risk else {})


def _shown(result: Any, given: Given, risk: Any = None) -> str:
    if "json" in given:
        return json.dumps(_as_data(result, risk), indent=1, allow_nan=False)
    return "\n\n".join(repr(part) for part in (result, risk) if part is not None)
