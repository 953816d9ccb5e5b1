"""A MATPOWER case's costs, of which pandapower's converter would drop parts."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandapower
from pandapower.pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR

from ceed_pp.common.arrays import Floats
from ceed_pp.errors import Faults, error_in
from ceed_pp.network import columns
from ceed_pp.network.tables import Net


class Cost(NamedTuple):
    polynomial: Floats  # constant, linear and quadratic term
    segments: list[list[float]]  # from, to and slope


def read_costs(file: Path, gencost: Floats, gen_count: int) -> list[Cost]:
    if len(gencost) not in (0, gen_count, 2 * gen_count) or 0 < gencost.shape[1] <= COST:
        problem = f"mpc.gencost has shape {gencost.shape} for {gen_count} gens"
        raise error_in(file, problem, "Give one full row per gen")
    faults = Faults()
    costs = []
    for row, cost in enumerate(gencost, start=1):
        add_fault = partial(faults.add, f"{file} gencost", row, None)
        count = cost[NCOST] * (2 if cost[MODEL] == PW_LINEAR else 1)
        if cost[MODEL] not in (PW_LINEAR, POLYNOMIAL) or not 0 <= count <= len(cost) - COST:
            add_fault("its model or its number of terms is wrong", "Correct the row")
            continue
        terms = cost[COST : COST + int(count)]
        if cost[MODEL] == POLYNOMIAL and terms[:-3].any():
            degree = len(np.trim_zeros(terms, "f")) - 1
            problem = f"the cost has degree {degree}; pandapower holds no cubic or higher term"
            add_fault(problem, "Fit a quadratic or a piecewise-linear cost")
        elif cost[MODEL] == POLYNOMIAL:
            costs.append(Cost(np.append(terms[::-1], np.zeros(3))[:3], []))
        elif count < 4 or (np.diff(terms[0::2]) <= 0).any():
            add_fault("its points do not rise", "Give two or more, by rising power")
        else:
            costs.append(_piecewise(terms[0::2], terms[1::2]))
    faults.raise_any()
    return costs


def _piecewise(power: Floats, cost: Floats) -> Cost:
    slope = np.diff(cost) / np.diff(power)
    constant = cost[0] - power[0] * slope[0]  # pandapower's first segment runs through zero
    segments = np.column_stack([power[:-1], power[1:], slope])
    return Cost(np.array([constant, 0, 0]), segments.tolist())


def add_costs(net: Net, costs: list[Cost], gen_names: list[str]) -> None:
    """`costs` has one for each gen's P, and then perhaps one for each gen's Q."""
    if not costs:
        return
    costs_of = {name: costs[row :: len(gen_names)] for row, name in enumerate(gen_names)}
    polynomials = []
    for et in columns.GENERATOR_TABLES:
        for element, name in net[et]["name"].items():
            if not (cost_rows := costs_of.get(name)):
                continue
            for power_type, cost in zip("pq", cost_rows, strict=False):
                if cost.segments:
                    pandapower.create_pwl_cost(
                        net, element, et, cost.segments, power_type, check=False
                    )
            terms = np.concatenate([*(cost.polynomial for cost in cost_rows), np.zeros(3)])[:6]
            if terms.any() or not cost_rows[0].segments:
                polynomials.append((element, et, terms))
    if polynomials:
        elements, tables, terms_by_unit = zip(*polynomials, strict=True)
        named = dict(zip(columns.P_COST + columns.Q_COST, np.array(terms_by_unit).T, strict=True))
        pandapower.create_poly_costs(net, list(elements), list(tables), check=False, **named)
