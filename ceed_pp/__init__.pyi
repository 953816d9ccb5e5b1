# The public interface.

from . import plots as plots
from .analysis.audit import Evaluations as Evaluations, evaluate as evaluate
from .analysis.contingencies import Contingencies as Contingencies, contingencies as contingencies
from .analysis.fronts.front import Front as Front
from .analysis.fronts.running import pareto as pareto
from .analysis.losses.coefficients import kron_coefficients as kron_coefficients
from .analysis.losses.comparing import compare_losses as compare_losses
from .analysis.losses.comparison import LossComparison as LossComparison
from .analysis.risk import WindRisk as WindRisk, wind_risk as wind_risk
from .analysis.schedules.running import (
    schedule as schedule,
    schedule_scenarios as schedule_scenarios,
)
from .analysis.studies.results import StudyResult as StudyResult, load_study as load_study
from .analysis.studies.running import study as study
from .api import dispatch as dispatch
from .errors import InputError as InputError, InputWarning as InputWarning
from .io.b_matrix import write_b_matrix as write_b_matrix
from .io.cases import load_case as load_case
from .io.create import (
    create_emission_curve as create_emission_curve,
    create_kron_coefficients as create_kron_coefficients,
    create_prohibited_zone as create_prohibited_zone,
    create_ramp_limits as create_ramp_limits,
    create_valve_points as create_valve_points,
)
from .io.dispatchable import make_dispatchable as make_dispatchable
from .io.farms import (
    create_solar_farm as create_solar_farm,
    create_wind_farm as create_wind_farm,
    fit_weibull as fit_weibull,
    make_uncertain as make_uncertain,
)
from .io.fuels import create_fuel_emissions as create_fuel_emissions
from .io.profiles.stored import stored_profile as stored_profile
from .io.tables.reading import TableFormat as TableFormat
from .io.unit_tables import unit_table as unit_table
from .network.conversion_faults import correct_data as correct_data
from .network.loss_coefficients import KronCoefficients as KronCoefficients
from .objectives import Quantity as Quantity
from .options import OutageResponse as OutageResponse, RiskLimit as RiskLimit
from .powerflow.batch import BatchPowerFlow as BatchPowerFlow
from .powerflow.batch_result import BatchResult as BatchResult
from .problem.user_functions import DispatchBatch as DispatchBatch
from .reports.page import write_report as write_report
from .results.after_outage import AfterOutage as AfterOutage
from .results.period import Period as Period
from .results.result import DispatchResult as DispatchResult, load_result as load_result
from .results.schedule_result import (
    ScheduleResult as ScheduleResult,
    load_schedule as load_schedule,
)
from .solvers.swarm.gpsoa import GPSOA as GPSOA
from .solvers.swarm.interface import Optimiser as Optimiser, Problem as Problem, Scores as Scores
from .solvers.swarm.multi_objective import BBMOPSO as BBMOPSO, FCPSO as FCPSO, TVMOPSO as TVMOPSO
from .solvers.swarm.rivals import (
    GA as GA,
    GSA as GSA,
    MBFA as MBFA,
    OGSA as OGSA,
    OHS as OHS,
    PSO as PSO,
    PSOGSA as PSOGSA,
)

__version__: str
