"""Dispatches to start a search from: merit orders, and the one that stresses the net least."""

import numpy as np

from ceed_pp.common.arrays import Floats, sum_by
from ceed_pp.network.curves import SLOPE, curve_terms
from ceed_pp.problem.evaluator import Evaluator, OperatingPoint, best_of
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.repair import LIKELY_BAND_PU

BISECTIONS, GRADIENT_STEPS = 22, 25
MOST_NOISE = 0.5  # the standard deviation of a price, as a share of it
LEAST_LEVEL = 0.4  # of the voltage band; high voltages lose less
LIKELY_LOSS = 0.02  # of the demand
LEAST_RISE = 0.02  # of the typical price across a unit's range, so that equal units share the load


def flat_start(problem: DispatchProblem, like: OperatingPoint | None = None) -> OperatingPoint:
    """A start without a load flow: mid-range outputs, flat voltages, and the controls of `like`."""
    assert problem.flow_solver
    state = problem.stored_state.copy()
    state[problem.layout.unit_p] = problem.system.likely_window_mw.mean(axis=1)
    if like:
        state[problem.layout.controls] = like.state[problem.layout.controls]
    return OperatingPoint(np.inf, np.inf, state, problem.flow_solver.no_load_voltage())


def first_point(problem: DispatchProblem) -> OperatingPoint:
    """The better of the stored outputs and the merit order."""
    states, outputs = np.tile(problem.stored_state, (2, 1)), problem.layout.unit_p
    states[1, outputs] = merit_order_states(problem, 1, np.random.default_rng(0))[0, outputs]
    solved = Evaluator(problem).evaluate(states)
    point = best_of(solved.candidate(0), solved.candidate(1))
    return point if np.isfinite(point.violation) else flat_start(problem)


def merit_order_states(problem: DispatchProblem, count: int, rng: np.random.Generator) -> Floats:
    """States of merit orders, each with more noise on its prices, and at one common voltage."""
    layout = problem.layout
    noise = np.linspace(0, MOST_NOISE, count)[:, None] * rng.standard_normal((count, layout.q))
    low_pu, high_pu = np.median(problem.set_point_range_pu.clip(*LIKELY_BAND_PU), axis=0)
    level = rng.uniform(LEAST_LEVEL, 1, (count, 1))
    states = np.tile(problem.stored_state, (count, 1))
    states[:, layout.unit_p], states[:, layout.unit_q] = _merit_orders_mw(problem, noise), 0.0
    states[:, layout.vm : layout.loading] = low_pu + level * (high_pu - low_pu)
    return states


def _merit_orders_mw(problem: DispatchProblem, noise: Floats) -> Floats:
    """Shape (rows, units), like `noise`, which shifts each unit's price by a share of it.

    A unit's incremental cost is taken as linear between its limits.
    """
    system, units = problem.system, problem.system.units
    window_mw = system.likely_window_mw
    terms = curve_terms(units.curves.without_valves(), np.arange(len(units))[:, None], window_mw)
    slopes = terms[..., SLOPE] @ problem.curve_weights
    prices = np.sort(slopes * units.sign[:, None], axis=1)
    typical = np.median(np.abs(prices[prices != 0])) if prices.any() else 1.0
    first = prices[:, 0] + noise * np.maximum(np.abs(prices).mean(axis=1), typical / 4)
    rise = np.maximum(np.ptp(prices, axis=1), LEAST_RISE * typical)
    least_mw, most_mw = system.likely_supply_mw
    in_island = np.eye(system.island_count)[system.unit_island]
    needed_mw = (1 + LIKELY_LOSS) * system.island_demand_mw - least_mw @ in_island
    capacity_mw = in_island * (most_mw - least_mw)[:, None]

    price = np.full((len(noise), system.island_count), (first.min() + (first + rise).max()) / 2)
    step = price[0, 0] - first.min()
    for _ in range(BISECTIONS):
        used = ((price[:, system.unit_island] - first) / rise).clip(0, 1)
        step /= 2
        price += np.copysign(step, needed_mw - used @ capacity_mw)
    return (least_mw + used * (most_mw - least_mw)) * units.sign


def least_flow_mw(problem: DispatchProblem) -> Floats:
    """The balanced outputs that keep the DC flow's angles smallest, and so stress the net least.

    The sum of x f^2 over all branches has each node's angle as its gradient, and is minimised by
    projected gradient steps.
    """
    system, units, solver = problem.system, problem.system.units, problem.flow_solver
    assert solver
    low, high = system.likely_supply_mw
    demand_mw = system.fixed_demand_mva.real - system.dcline_supply_mw
    angles = solver.dc_flow.angles_rad

    def balanced(supply_mw: Floats) -> Floats:
        needed_mw = (1 + LIKELY_LOSS) * system.island_demand_mw
        shift = np.zeros(system.island_count)
        step = 2 * (np.abs(supply_mw - low) + high - low).max()
        for _ in range(2 * BISECTIONS):
            moved = (supply_mw + shift[system.unit_island]).clip(low, high)
            total_mw = sum_by(system.unit_island, moved, len(shift))
            step /= 2
            shift += np.copysign(step, needed_mw - total_mw)
        return moved

    def at_nodes(supply_mw: Floats) -> Floats:
        return sum_by(system.unit_node, supply_mw, len(demand_mw))

    supply_mw = balanced((low + high) / 2)
    for _ in range(GRADIENT_STEPS):
        surplus_mw = at_nodes(supply_mw) - (1 + LIKELY_LOSS) * demand_mw
        gradient = angles(surplus_mw)[system.unit_node]
        descent_mw = gradient * (high - low).mean() / (np.ptp(gradient) or 1.0)
        move = balanced(supply_mw - descent_mw) - supply_mw
        if (curvature := move @ angles(at_nodes(move))[system.unit_node]) <= 0:
            break
        supply_mw = supply_mw + move * np.clip(-(gradient @ move) / curvature, 0, 1)
    return supply_mw * units.sign
