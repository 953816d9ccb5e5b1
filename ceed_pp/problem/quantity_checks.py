"""Checks before any work that the quantities which are asked for can be had."""

from dataclasses import replace

import numpy as np

from ceed_pp.common.spelling import did_you_mean
from ceed_pp.errors import Faults, warn
from ceed_pp.network.columns import emission_columns
from ceed_pp.network.system import System
from ceed_pp.objectives import BUILT_IN, COMBINED, name_of
from ceed_pp.options import Options
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.merit_order import merit_order_states
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.quantities import LOSS, combined_pollutants
from ceed_pp.problem.user_functions import CURVE_SIGNALS, Signals, fault_of, user_values
from ceed_pp.problem.voltage_indices import OF_VOLTAGES

ADD_EMISSION = (
    "Add them with create_emission_curve(net, element, et, ...), or fill in the em columns of "
    "`ceed-pp template` and pass it as --units; zeros mark a clean unit"
)
FROM_FUELS = ". To assume them from fuels, use create_fuel_emissions or --fuels"
TRIED_CANDIDATES = 4
OTHER_NAMES = {"co2": "emission", "losses": "loss", "loss_mw": "loss"}


def check_data(system: System, options: Options, faults: Faults) -> None:
    _check_names(system, options, faults)
    units, caps = system.units, options.caps_by_name
    asked_for = {*caps, *(name for name, weight in options.weights_by_name.items() if weight)}
    if options.objective == COMBINED:
        asked_for.update(combined_pollutants(system))
    if options.carbon_price:
        asked_for.add("emission")
    for place, name in enumerate(units.pollutants):
        if not (lacks := units.lacks_pollutant[:, place]).any():
            continue
        column, has_some = emission_columns(name)[0], units.curves.emission[:, place].any()
        remedy = ADD_EMISSION + FROM_FUELS if name == "emission" else ADD_EMISSION
        if name in asked_for and has_some:
            for unit in np.flatnonzero(lacks):
                faults.add(*units.keys[unit], column, f"the unit has no {name} data", remedy)
        elif name in asked_for:
            faults.add(
                "net", None, column, f"{name} is asked for, but it has no {name} data", remedy
            )
        elif has_some:
            warn(f"no {name} data for {units.labels(lacks)}, so the total {name} is unknown (NaN)")


def _check_names(system: System, options: Options, faults: Faults) -> None:
    users = list(map(name_of, options.user_quantities))
    for name in sorted(set(users) & set(system.units.pollutants)):
        faults.add(f"quantity {name!r}", None, None, "a pollutant has that name", "Choose another")
    known = list(dict.fromkeys((*BUILT_IN, *system.units.pollutants, *users)))
    weighted = () if options.objective == COMBINED else options.weights_by_name
    for option, names in (("objective", weighted), ("caps", options.caps_by_name)):
        is_one_name = isinstance(getattr(options, option), str)
        choices = list(map(repr, [*known, COMBINED] if is_one_name else known))
        for name in (name for name in names if name not in known):
            meant = OTHER_NAMES.get(name.casefold(), name)
            remedy = (
                f"{did_you_mean(repr(meant), choices)}"
                f"Use one of {', '.join(choices)}. "
                "A pollutant is known by the values in its columns, such as nox_em1_t_per_mwh"
            )
            faults.add_option(option, f"{name!r} is unknown", remedy)


def check_loss_model(problem: DispatchProblem, options: Options) -> None:
    faults = Faults()
    for option, names in (("objective", options.weights_by_name), ("caps", options.caps_by_name)):
        for name in names:
            if name in OF_VOLTAGES and not problem.is_ac:
                remedy = "Use losses='ac' on a net with branches"
                faults.add_option(option, f"{name} needs an AC load flow", remedy)
            elif name == LOSS.name and problem.losses == "none":
                remedy = "Use losses='ac' on a net with branches, or Kron's coefficients"
                faults.add_option(option, "the loss is not modelled here", remedy)
    faults.raise_any()


def with_tried_functions(problem: DispatchProblem) -> DispatchProblem:
    """Calls users' functions on a few candidates, and notes the curves that they read."""
    users = [quantity.user for quantity in problem.quantities.listed if quantity.user]
    if not users:
        return problem
    states = merit_order_states(problem, TRIED_CANDIDATES, np.random.default_rng(0))
    states[0] = problem.stored_state
    tried = Evaluator(problem.unmeasured()).evaluate(states)
    solved = np.flatnonzero(np.isfinite(tried.violation))
    if not len(solved):
        return problem
    states, voltage = tried.states[solved], tried.voltages_of(solved)
    read, iterations = set(problem.quantities.constrained), np.zeros(len(states), dtype=np.int64)
    for quantity in users:
        signals = Signals(problem, states, voltage)
        values = user_values(quantity, signals, iterations)
        read |= signals.keys() & CURVE_SIGNALS.keys()
        alone = [
            user_values(quantity, Signals(problem, state[None], of_row[None]), iterations[:1])[0]
            for state, of_row in zip(states, voltage, strict=True)
        ]
        if not np.allclose(alone, values, rtol=1e-6, atol=1e-9 * np.abs(values).max()):
            problem_found = "gives one candidate different values in different calls"
            remedy = "Let each row's value follow from that row alone, as sum(axis=1) does"
            raise fault_of(quantity, problem_found, remedy)
    return replace(problem, quantities=replace(problem.quantities, constrained=frozenset(read)))
