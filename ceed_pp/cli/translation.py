"""From the arguments that were given to what the library's functions take."""

import sys
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

import ceed_pp as cp
from ceed_pp.analysis.risk import RiskRun
from ceed_pp.common.outage_sets import BRANCH_TABLES
from ceed_pp.errors import Faults, option_error, some_of, warn
from ceed_pp.io.farms import read_speeds
from ceed_pp.network.columns import HOLD_ANGLE
from ceed_pp.network.edits import Edits
from ceed_pp.network.series import has_stored_series
from ceed_pp.network.tables import Net, switches
from ceed_pp.options import ALGORITHM, PAPER_MODE, Options, OutageResponse, WindModel
from ceed_pp.solvers.swarm import ALGORITHMS
from ceed_pp.solvers.swarm.interface import Optimiser

Given = dict[str, Any]  # by the library's names for them

WIND_MODEL = tuple(field.name for field in fields(WindModel))
BY_FUEL = ("prices_per_mwh", "factors_t_per_mwh")
TYPICAL_VALUES = ("default_fuel", "voltage_band_pu", "max_loading_percent")
NEEDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((*TYPICAL_VALUES, "prices_per_mwh"), ("make_dispatchable",)),
    "factors_t_per_mwh": ("make_dispatchable", "fuels"),
    "forecast_error": ("make_uncertain",),
}
DEFAULT_HOURS = 24.0


def picked(given: Given, *names: str) -> Given:
    return {name: given[name] for name in names if name in given}


def table_format(given: Given) -> cp.TableFormat:
    renamed = dict(given.get("columns", ()))
    return cp.TableFormat(columns=renamed, **picked(given, "decimal", "encoding"))


def load_net(given: Given) -> Net:
    attached = picked(given, "units", "demand_mw", "b_matrix", "study_case", "emergency_ratings")
    net = cp.load_case(given["case"], table_format=table_format(given), **attached)
    if "b_matrix" in given and not _uses_b_matrix(given, net):
        warn("--b-matrix is stored with the net, but this run does not use it. Add --losses kron")
    if "correct_data" in given:
        _tell_of(cp.correct_data(net))
    _assume_data(given, net)
    weather: Given = {}
    if "wind_speeds" in given:
        if "wind_farm" not in given and "wind" not in given.get("make_uncertain", ()):
            raise option_error("wind_speeds", "it is for added farms", "Add --wind-farm BUS:MW")
        weather = cp.fit_weibull(read_speeds(given["wind_speeds"], table_format(given)))
    for fuel in given.get("make_uncertain", ()):
        values = picked(given, "forecast_error") | (weather if fuel == "wind" else {})
        _summarise(cp.make_uncertain(net, fuel, **values))
    for bus, rated_p_mw in given.get("wind_farm", ()):
        cp.create_wind_farm(net, bus, rated_p_mw, name=f"wind at {bus}", **weather)
    for bus, rated_p_mw in given.get("solar_farm", ()):
        cp.create_solar_farm(net, bus, rated_p_mw, name=f"solar at {bus}")
    return net


def _uses_b_matrix(given: Given, net: Net) -> bool:
    losses = given.get("losses", Options.losses)
    if given["command"] == "losses" or losses == "kron":
        return True
    return losses == "ac" and not any(len(net[et]) for et in BRANCH_TABLES)


def _assume_data(given: Given, net: Net) -> None:
    for name, needed in NEEDS.items():
        if name in given and not picked(given, *needed):
            remedy = f"Add --{needed[0].replace('_', '-')}"
            raise option_error(name, "it has no effect by itself", remedy)
    by_fuel: Given = {name: dict(pairs) for name, pairs in picked(given, *BY_FUEL).items()}
    if "make_dispatchable" in given:
        named = picked(given, "fuels") if isinstance(given.get("fuels"), dict) else {}
        values = picked(given, *TYPICAL_VALUES, "hold_angle") | by_fuel | named
        _summarise(cp.make_dispatchable(net, **values))
    if "hold_angle" in given:
        is_open = np.isnan(switches(net.ext_grid, HOLD_ANGLE))
        Edits(net).set("ext_grid", is_open, HOLD_ANGLE, given["hold_angle"], "")
    if "fuels" in given:
        cp.create_fuel_emissions(net, given["fuels"], **picked(by_fuel, "factors_t_per_mwh"))


def profile_of(given: Given, net: Net) -> Given:
    """A schedule takes the net's own time series also where no flag asks for them."""
    window = picked(given, "start", "hours", "step_h")
    if "profile" in given and window:
        problem = "it is for the net's own time series"
        raise option_error(next(iter(window)), problem, "Leave it out, or leave out --profile")
    is_default = given["command"] == "schedule" and has_stored_series(net)
    if "profile" in given or not (window or is_default):
        return picked(given, "profile")
    window.setdefault("hours", DEFAULT_HOURS)
    return {"profile": cp.stored_profile(net, **window)}


def _summarise(changes: pd.DataFrame) -> None:
    """A line for each column, since there are thousands of cells."""
    for (reason, et, column), changed in changes.groupby(["reason", "et", "column"], sort=False):
        values = changed["new"].infer_objects()
        if values.dtype.kind == "f" and values.nunique() > 1:
            new = f"values from {values.min():g} to {values.max():g}"
        else:
            new = some_of(values.unique())
        elements = some_of(changed["element"], 3)
        print(f"ceed-pp: {et} {elements}: set {column} to {new}, since {reason}", file=sys.stderr)


def _tell_of(changes: pd.DataFrame) -> None:
    """On standard error, so that it spoils no JSON or table."""
    lines = [] if len(changes) else ["no known conversion fault was found"]
    for (reason, et, column), changed in changes.groupby(["reason", "et", "column"], sort=False):
        cells = ", ".join(f"{row.element} ({row.old} to {row.new})" for row in changed.itertuples())
        lines.append(f"corrected {column}, since {reason}: {et} {cells}")
    print(*(f"ceed-pp: {line}" for line in lines), sep="\n", file=sys.stderr)


def response_of(given: Given) -> Given:
    parts = picked(given, *(field.name for field in fields(OutageResponse)))
    return {"response": OutageResponse(**parts)} if parts else {}


def dispatch_options(given: Given) -> Given:
    options = picked(given, *(field.name for field in fields(Options))) | response_of(given)
    if picked(given, "agents", "iterations"):
        options["algorithm"] = optimiser(given.get("algorithm", Options.algorithm), given)
    if "risk" in given:
        options["risk"] = cp.RiskLimit(given["risk"], **picked(given, *WIND_MODEL))
    unused = picked(given, "confidence", *(() if "risk" in given else WIND_MODEL))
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
