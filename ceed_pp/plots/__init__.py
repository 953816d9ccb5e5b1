"""Plots. Each draws on the axes that it is given, or on new ones, and returns them."""

from ceed_pp.analysis.studies.over_time import study_cost, study_outputs
from ceed_pp.plots.charts import convergence, dispatch, wind_cost
from ceed_pp.plots.fronts import abatement, front, fuel_mix
from ceed_pp.plots.loss_charts import b_matrix, loss_errors, losses, losses_by_load, penalty_factors
from ceed_pp.plots.maps import network
from ceed_pp.plots.schedules import commitment, schedule, state_of_charge
from ceed_pp.plots.security import cost_against_risk, outages

__all__ = [
    "abatement",
    "b_matrix",
    "commitment",
    "convergence",
    "cost_against_risk",
    "dispatch",
    "front",
    "fuel_mix",
    "loss_errors",
    "losses",
    "losses_by_load",
    "network",
    "outages",
    "penalty_factors",
    "schedule",
    "state_of_charge",
    "study_cost",
    "study_outputs",
    "wind_cost",
]
