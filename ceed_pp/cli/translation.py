"""From the arguments that were given to what the library's functions take."""

import sys
from dataclasses import fields
from typing import Any

import pandas as pd

import ceed_pp as cp
from ceed_pp.analysis.risk import RiskRun
from ceed_pp.errors import Faults, option_error
from ceed_pp.io.farms import read_speeds
from ceed_pp.network.tables import Net
from ceed_pp.options import ALGORITHM, PAPER_MODE, Options, WindModel
from ceed_pp.solvers.swarm import ALGORITHMS
from ceed_pp.solvers.swarm.interface import Optimiser

Given = dict[str, Any]  # by the library's names for them

WIND_MODEL = tuple(field.name for field in fields(WindModel))


def picked(given: Given, *names: str) -> Given:
    return {name: given[name] for name in names if name in given}


def table_format(given: Given) -> cp.TableFormat:
    renamed = dict(given.get("columns", ()))
    return cp.TableFormat(columns=renamed, **picked(given, "decimal", "encoding"))


def load_net(given: Given) -> Net:
    attached = picked(given, "units", "demand_mw", "b_matrix")
    net = cp.load_case(given["case"], table_format=table_format(given), **attached)
    if "correct_data" in given:
        _tell_of(cp.correct_data(net))
    if "fuels" in given:
        cp.create_fuel_emissions(net, given["fuels"])
    weather: Given = {}
    if "wind_speeds" in given:
        if "wind_farm" not in given:
            raise option_error("wind_speeds", "it is for added farms", "Add --wind-farm BUS:MW")
        weather = cp.fit_weibull(read_speeds(given["wind_speeds"], table_format(given)))
    for bus, rated_p_mw in given.get("wind_farm", ()):
        cp.create_wind_farm(net, bus, rated_p_mw, name=f"wind at {bus}", **weather)
    for bus, rated_p_mw in given.get("solar_farm", ()):
        cp.create_solar_farm(net, bus, rated_p_mw, name=f"solar at {bus}")
    return net


def _tell_of(changes: pd.DataFrame) -> None:
    """On standard error, so that it spoils no JSON or table."""
    lines = [] if len(changes) else ["no known conversion fault was found"]
    for (reason, et, column), changed in changes.groupby(["reason", "et", "column"], sort=False):
        cells = ", ".join(f"{row.element} ({row.old} to {row.new})" for row in changed.itertuples())
        lines.append(f"corrected {column}, since {reason}: {et} {cells}")
    print(*(f"ceed-pp: {line}" for line in lines), sep="\n", file=sys.stderr)


def dispatch_options(given: Given) -> Given:
    options = picked(given, *(field.name for field in fields(Options)))
    if picked(given, "agents", "iterations"):
        options["algorithm"] = optimiser(given.get("algorithm", Options.algorithm), given)
    if "risk" in given:
        options["risk"] = cp.RiskLimit(given["risk"], **picked(given, *WIND_MODEL))
    unused = picked(given, "confidence", *WIND_MODEL * ("risk" not in given))
    if unused and "risk_samples" not in given:
        raise option_error(
            next(iter(unused)), "it has an effect only with --risk or --max-risk", "Add one of them"
        )
    return PAPER_MODE | options if "paper_mode" in given else options


def optimiser(name: str, given: Given) -> Optimiser:
    ALGORITHM.check("algorithm", name, faults=(faults := Faults()))
    faults.raise_any()
    return ALGORITHMS[name](**picked(given, "agents", "iterations"))


def risk_run(given: Given, net: Net) -> RiskRun | None:
    if "risk_samples" not in given:
        return None
    model, options = picked(given, *WIND_MODEL), picked(given, "seed", "threads", "branch_limit")
    return RiskRun(net, given["risk_samples"], model, options, **picked(given, "confidence"))
