# The public interface.

from . import plots as plots
from .analysis.front import Front as Front
from .analysis.loss_comparison import LossComparison as LossComparison
from .analysis.loss_models import compare_losses as compare_losses
from .analysis.risk import WindRisk as WindRisk
from .analysis.risk_sampling import wind_risk as wind_risk
from .analysis.settling import kron_coefficients as kron_coefficients
from .analysis.sweep import pareto as pareto
from .audit.evaluation import evaluate as evaluate
from .audit.evaluations import Evaluations as Evaluations
from .dispatching import dispatch as dispatch
from .errors import InputError as InputError, InputWarning as InputWarning
from .files.tables import TableFormat as TableFormat
from .flow.batch import BatchPowerFlow as BatchPowerFlow
from .flow.batch_result import BatchResult as BatchResult
from .loading import load_case as load_case
from .nets.coefficients import KronCoefficients as KronCoefficients
from .nets.create import (
    create_emission_curve as create_emission_curve,
    create_kron_coefficients as create_kron_coefficients,
    create_prohibited_zone as create_prohibited_zone,
    create_ramp_limits as create_ramp_limits,
    create_valve_points as create_valve_points,
    create_wind_farm as create_wind_farm,
)
from .nets.template import unit_table as unit_table
from .report import write_report as write_report
from .results.result import DispatchResult as DispatchResult, load_result as load_result
from .search.gpsoa import GPSOA as GPSOA
from .search.problem import Optimiser as Optimiser, Problem as Problem, Scores as Scores
from .search.rivals import GA as GA, GSA as GSA, OGSA as OGSA, PSO as PSO, PSOGSA as PSOGSA
from .search.tv_mopso import TVMOPSO as TVMOPSO
from .studies.results import StudyResult as StudyResult, load_study as load_study
from .studies.running import study as study

__version__: str
