"""Horizons with given outputs, for the tests of single rules."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp

import ceed_pp as cp
from ceed_pp.analysis.runs.plan import read_plan
from ceed_pp.errors import Faults
from ceed_pp.options import Options
from ceed_pp.problem.building import Purpose
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.horizon import Answer
from ceed_pp.problem.program import ONE, Program
from ceed_pp.problem.rules.rule import Decisions


def two_units(**more):
    data = {"name": ["cheap", "dear"], "min_p_mw": 0, "max_p_mw": 100, "cp1_eur_per_mw": [10, 30]}
    return cp.load_case(pd.DataFrame(data | more), demand_mw=50)


def day_of(net, profile, commit=False, **options):
    options = Options.read(options, faults := Faults())
    plan, rows = read_plan(
        net, pd.DataFrame(profile), None, options, faults, Purpose.SCHEDULE, commit
    )
    return plan.horizon_for(rows.values, rows.duration_h)


def answer_at(horizon, p_mw, on=True):
    points = []
    for problem, outputs_mw in zip(horizon.periods, p_mw, strict=True):
        state = problem.stored_state.copy()
        state[problem.layout.unit_p] = outputs_mw
        points.append(Evaluator(problem).evaluate_one(state))
    return Answer(replace(horizon, on=np.broadcast_to(on, horizon.on.shape)), points)


def findings_of(kind, answer):
    return list(answer.horizon.rule(kind).check(answer, Options()))


def breaches_of(kind, answer):
    """(period, limit, value, bound) of each."""
    return [
        (finding.period, finding.limit, round(finding.value, 6), round(finding.bound, 6))
        for finding in findings_of(kind, answer)
        if finding.causes
    ]


def is_solvable(program):
    _, low, high, _ = program.variable_table()
    rows = LinearConstraint(program.linear_rows(), *program.row_table())
    return milp(np.zeros(len(low)), constraints=rows, bounds=Bounds(low, high)).success


def rows_admit(kind, answer, adding_commitment=False):
    """Whether a rule's rows hold at the answer's outputs, by SciPy's solver."""
    horizon, program = answer.horizon, Program()
    p_pu, on = answer.p_mw.ravel() / horizon.base_mva, np.full(horizon.on.shape, ONE)
    outputs = program.variables(p_pu, p_pu, p_pu).reshape(on.shape)
    if adding_commitment:
        is_on = horizon.on.ravel().astype(float)
        on = program.variables(is_on, is_on, is_on).reshape(on.shape)
        horizon = replace(horizon, on=np.ones_like(horizon.on))
    program.add(program.rows(1, 1.0, 1.0), 1.0, ONE)  # a program needs a row
    horizon.rule(kind).add_rows(program, horizon, Decisions(outputs, on, 1.0))
    return is_solvable(program)
