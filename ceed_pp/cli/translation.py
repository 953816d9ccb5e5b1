"""From the arguments that were given to what the library's functions take."""

from dataclasses import fields
from typing import Any

import ceed_pp as cp
from ceed_pp.analysis.risk import RiskRun
from ceed_pp.errors import Faults, option_error
from ceed_pp.network.tables import Net
from ceed_pp.options import ALGORITHM, PAPER_MODE, Options
from ceed_pp.solvers.swarm import ALGORITHMS
from ceed_pp.solvers.swarm.interface import Optimiser

Given = dict[str, Any]  # by the library's names for them

RISK_OPTIONS = ("correlation", "balancing", "curtail", "confidence")


def picked(given: Given, *names: str) -> Given:
    return {name: given[name] for name in names if name in given}


def table_format(given: Given) -> cp.TableFormat:
    renamed = dict(given.get("columns", ()))
    return cp.TableFormat(columns=renamed, **picked(given, "decimal", "encoding"))


def load_net(given: Given) -> Net:
    attached = picked(given, "units", "demand_mw", "b_matrix")
    return cp.load_case(given["case"], table_format=table_format(given), **attached)


def dispatch_options(given: Given) -> Given:
    options = picked(given, *(field.name for field in fields(Options)))
    if picked(given, "agents", "iterations"):
        options["algorithm"] = optimiser(given.get("algorithm", Options.algorithm), given)
    return PAPER_MODE | options if "paper_mode" in given else options


def optimiser(name: str, given: Given) -> Optimiser:
    ALGORITHM.check("algorithm", name, faults=(faults := Faults()))
    faults.raise_any()
    return ALGORITHMS[name](**picked(given, "agents", "iterations"))


def risk_run(given: Given, net: Net) -> RiskRun | None:
    if "risk" in given:
        options = picked(given, *RISK_OPTIONS, "seed", "threads", "branch_limit")
        return RiskRun(net, given["risk"], **options)
    if unused := picked(given, *RISK_OPTIONS):
        raise option_error(next(iter(unused)), "it has an effect only with --risk", "Add --risk")
    return None
