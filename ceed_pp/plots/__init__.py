"""Plots. Each draws on the axes that it is given, or on new ones, and returns them."""

from ceed_pp.plots.of_network import network
from ceed_pp.plots.of_results import convergence, dispatch, front, loss_errors, losses, wind_cost
from ceed_pp.studies.over_time import study_cost, study_outputs

__all__ = [
    "convergence",
    "dispatch",
    "front",
    "loss_errors",
    "losses",
    "network",
    "study_cost",
    "study_outputs",
    "wind_cost",
]
