"""Operating points share one program."""

import numpy as np
import pytest
from support import case

import ceed_pp as cp
from ceed_pp.errors import Faults
from ceed_pp.options import Options
from ceed_pp.problem.building import build_problem
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.nlp import NonlinearProgram, PricedPoint
from ceed_pp.problem.program import Program
from ceed_pp.solvers.local.uno import minimise


def test_two_points_in_one_program_cost_the_sum_of_their_dispatches():
    program, points, expected = Program(), [], 0.0
    for demand_mw, duration_h in ((250, 2.0), (330, 0.5)):
        net = cp.load_case(case("case9"), demand_mw=demand_mw)
        expected += duration_h * cp.dispatch(net).cost
        evaluator = Evaluator(problem := build_problem(net, Options(), Faults()))
        start, units = evaluator.evaluate_one(problem.stored_state), problem.system.units
        monitored = ~np.isnan(problem.branch_usage(start.state))
        formulation = Formulation(program, problem, start, units.window_mw, monitored)
        points.append(
            PricedPoint(formulation, units.curves, evaluator.priced, start.state, duration_h)
        )
    nlp = NonlinearProgram(program, points)
    assert nlp.objective(minimise(nlp, False).x) / nlp.scale == pytest.approx(expected, rel=1e-7)
