"""What each command does."""

from pathlib import Path
from typing import Any

import ceed_pp as cp
from ceed_pp.analysis.risk import RiskRun
from ceed_pp.cli import Outcome
from ceed_pp.cli.outputs import check_outputs, is_net_file, shown, write_outputs
from ceed_pp.cli.translation import (
    Given,
    dispatch_options,
    load_net,
    optimiser,
    picked,
    profile_of,
    response_of,
    risk_run,
    table_format,
)
from ceed_pp.errors import Faults, error_in, option_error
from ceed_pp.io.files import TABLE_SUFFIXES, check_writable
from ceed_pp.io.tables.writing import csv_text, write_tables
from ceed_pp.network.tables import Net


def dispatch(given: Given) -> Outcome:
    check_outputs(given)
    net = load_net(given)
    run = risk_run(given, net)
    outcome = _finish(given, result := cp.dispatch(net, **dispatch_options(given)), net, run)
    checks = [] if "outages" in given else ["outages (--outages all, or `ceed-pp contingencies`)"]
    if len(result.wind) and not picked(given, "risk", "risk_samples"):
        checks.append("the farms' true power (--risk, or --max-risk 0.05 --curtail)")
    if "json" in given or not (checks and result.feasible and result.losses == "ac"):
        return outcome
    return outcome._replace(
        output=f"{outcome.output}\n\nNot checked against {' or '.join(checks)}."
    )


def evaluate(given: Given) -> Outcome:
    if "p_mw" in given and given["dispatch_file"] is not None:
        problem = "two dispatches are given"
        raise option_error("DISPATCH", problem, "Name a file, or give --p-mw")
    check_outputs(given)
    net = load_net(given)
    run = risk_run(given, net)
    options = dispatch_options(given) | picked(given, "tolerance_mw")
    source = given.get("p_mw", given["dispatch_file"])
    result = cp.evaluate(net, source, table_format=table_format(given), **options)
    if not isinstance(result, cp.Evaluations):
        return _finish(given, result, net, run)
    if len(result) == 1:
        return _finish(given, result[0], net, run)
    if picked(given, "risk_samples", "report") or any(map(is_net_file, given.get("out", ()))):
        problem = "--risk, --report and a net as --out are for one dispatch"
        raise option_error("DISPATCH", problem, "Give a table with one")
    return _finish(given, result, net)


def pareto(given: Given) -> Outcome:
    check_outputs(given)
    net = load_net(given)
    options = dispatch_options(given) | picked(given, "objectives", "sweep", "points")
    return _finish(given, cp.pareto(net, progress=True, **options), net)


def losses(given: Given) -> Outcome:
    check_outputs(given)
    net = load_net(given)
    options = dispatch_options(given) | picked(given, "samples") | profile_of(given, net)
    result = cp.compare_losses(net, table_format=table_format(given), progress=True, **options)
    return _finish(given, result, net)


def contingencies(given: Given) -> Outcome:
    check_outputs(given)
    options = picked(given, "outages", "branch_limit", "threads", "tolerance_pu")
    net, options = load_net(given), options | response_of(given)
    if given["dispatch_file"]:
        (saved := cp.load_result(given["dispatch_file"])).apply(net)
        options.setdefault("branch_limit", saved.options.get("branch_limit", "current"))
        options.setdefault("response", cp.OutageResponse(**saved.options.get("response") or {}))
    return _finish(given, cp.contingencies(net, **options), net)


def schedule(given: Given) -> Outcome:
    options = dispatch_options(given) | picked(given, "commit", "time_limit_s")
    options |= picked(given, "window_h", "look_ahead_h", "independent", "workers", "scheduler")
    folders = [path for path in given.get("out", ()) if not Path(path).suffix]
    if len(folders) > 1:
        raise option_error("out", "it names two folders", "Give a file an ending, such as .json")
    given = given | {"out": [path for path in given.get("out", ()) if path not in folders]}
    check_outputs(given)
    net, folder = load_net(given), next(iter(folders), None)
    options |= profile_of(given, net)
    result = cp.schedule(net, out=folder, table_format=table_format(given), **options)
    return _finish(given, result, net)


def study(given: Given) -> Outcome:
    options = dispatch_options(given)
    options |= picked(given, "out", "seeds", "workers", "scheduler")
    if "algorithms" in given:
        options["algorithms"] = [optimiser(name, given) for name in given["algorithms"]]
    check_outputs(given := given | {"out": []})
    net = load_net(given)
    options |= profile_of(given, net)
    result = cp.study(net, progress=True, table_format=table_format(given), **options)
    outcome = _finish(given, result, net)
    if "json" in given:
        return outcome
    where = f"The rows, statistics and a plot are in {options['out']}"
    return outcome._replace(output=f"{outcome.output}\n\n{where}")


def reproduce(given: Given) -> Outcome:
    from ceed_pp.paper import reproduction  # its imports take a moment

    options = picked(given, "runs", "workers")
    result = reproduction.reproduce(Path(given["out"]), progress=True, **options)
    return Outcome(shown(given, result), result.feasible)


def template(given: Given) -> Outcome:
    path = given.get("out")
    if path is not None and check_writable(path, TABLE_SUFFIXES).exists():
        problem = "it exists, and may hold data that you filled in"
        raise error_in(path, problem, "Remove it, or choose another name")
    table = cp.unit_table(load_net(given), **picked(given, "pollutants"))
    if path is None:
        return Outcome(csv_text(table).rstrip("\n"))
    write_tables(path, {"units": table})
    return Outcome(f"Wrote {len(table)} units to {path}. Fill it in, and pass it as --units.")


def _finish(given: Given, result: Any, net: Net, run: RiskRun | None = None) -> Outcome:
    risk, faults, was_interrupted = None, Faults(), getattr(result, "interrupted", False)
    try:
        with faults.collecting():
            risk = run.of(result, progress=True) if run and not was_interrupted else None
    finally:  # a dispatch is not lost because its risk cannot be sampled
        write_outputs(given, result, net, risk, faults)
    return Outcome(
        shown(given, result, risk),
        result.secure if isinstance(result, cp.Contingencies) else result.feasible,
        faults,
        was_interrupted,
    )
