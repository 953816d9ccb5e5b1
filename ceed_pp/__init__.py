"""Economic and emission dispatch with uncertain wind, on pandapower nets."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names are imported on first use, so that `ceed-pp --help` loads neither pandapower nor Numba.
_HOMES = {
    "errors": ("InputError", "InputWarning"),
    "loading": ("load_case",),
    "nets.create": (
        "create_emission_curve",
        "create_kron_coefficients",
        "create_prohibited_zone",
        "create_ramp_limits",
        "create_valve_points",
        "create_wind_farm",
    ),
    "files.tables": ("TableFormat",),
    "nets.template": ("unit_table",),
    "flow.batch": ("BatchPowerFlow",),
    "flow.batch_result": ("BatchResult",),
    "nets.coefficients": ("KronCoefficients",),
    "search.problem": ("Optimiser", "Problem", "Scores"),
    "search.gpsoa": ("GPSOA",),
    "search.rivals": ("GA", "GSA", "OGSA", "PSO", "PSOGSA"),
    "search.tv_mopso": ("TVMOPSO",),
    "results.result": ("DispatchResult", "load_result"),
    "dispatching": ("dispatch",),
    "audit.evaluation": ("Evaluations", "evaluate"),
    "analysis.front": ("Front", "pareto"),
    "analysis.loss_comparison": ("LossComparison", "compare_losses", "kron_coefficients"),
    "analysis.risk": ("WindRisk", "wind_risk"),
    "studies.running": ("study",),
    "studies.results": ("StudyResult", "load_study"),
    "reports.page": ("write_report",),
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}

if TYPE_CHECKING:
    from ceed_pp.analysis.front import Front, pareto
    from ceed_pp.analysis.loss_comparison import LossComparison, compare_losses, kron_coefficients
    from ceed_pp.analysis.risk import WindRisk, wind_risk
    from ceed_pp.audit.evaluation import Evaluations, evaluate
    from ceed_pp.dispatching import dispatch
    from ceed_pp.errors import InputError, InputWarning
    from ceed_pp.files.tables import TableFormat
    from ceed_pp.flow.batch import BatchPowerFlow
    from ceed_pp.flow.batch_result import BatchResult
    from ceed_pp.loading import load_case
    from ceed_pp.nets.coefficients import KronCoefficients
    from ceed_pp.nets.create import (
        create_emission_curve,
        create_kron_coefficients,
        create_prohibited_zone,
        create_ramp_limits,
        create_valve_points,
        create_wind_farm,
    )
    from ceed_pp.nets.template import unit_table
    from ceed_pp.reports import plots
    from ceed_pp.reports.page import write_report
    from ceed_pp.results.result import DispatchResult, load_result
    from ceed_pp.search.gpsoa import GPSOA
    from ceed_pp.search.problem import Optimiser, Problem, Scores
    from ceed_pp.search.rivals import GA, GSA, OGSA, PSO, PSOGSA
    from ceed_pp.search.tv_mopso import TVMOPSO
    from ceed_pp.studies.results import StudyResult, load_study
    from ceed_pp.studies.running import study

__all__ = [
    "GA",
    "GPSOA",
    "GSA",
    "OGSA",
    "PSO",
    "PSOGSA",
    "TVMOPSO",
    "BatchPowerFlow",
    "BatchResult",
    "DispatchResult",
    "Evaluations",
    "Front",
    "InputError",
    "InputWarning",
    "KronCoefficients",
    "LossComparison",
    "Optimiser",
    "Problem",
    "Scores",
    "StudyResult",
    "TableFormat",
    "WindRisk",
    "compare_losses",
    "create_emission_curve",
    "create_kron_coefficients",
    "create_prohibited_zone",
    "create_ramp_limits",
    "create_valve_points",
    "create_wind_farm",
    "dispatch",
    "evaluate",
    "kron_coefficients",
    "load_case",
    "load_result",
    "load_study",
    "pareto",
    "plots",
    "study",
    "unit_table",
    "wind_risk",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("ceed_pp.reports.plots")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'ceed_pp' has no attribute {name!r}")
    return globals().setdefault(name, getattr(import_module(f"ceed_pp.{_HOME_OF[name]}"), name))


def __dir__() -> list[str]:
    return sorted(__all__)
