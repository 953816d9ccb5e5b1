"""Other local solvers behind the signature of the package's `minimise`."""

from types import SimpleNamespace

import casadi
import ipyopt
import numpy as np
import pounce
from scipy import optimize, sparse

from ceed_pp.refine.uno import MOST_ITERATIONS, Point

IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": 1e-9,
    "max_iter": MOST_ITERATIONS,
    "bound_relax_factor": 0.0,
}


def bounds(problem):
    return [
        np.clip(each, -1e20, 1e20)
        for each in (problem.low, problem.high, problem.row_low, problem.row_high)
    ]


def places(problem):
    quadratics = problem.quadratics
    return (quadratics.jacobian_rows, quadratics.jacobian_columns), (
        quadratics.hessian_rows,
        quadratics.hessian_columns,
    )


def with_pounce(problem, stay_nearby):
    jacobian, hessian = places(problem)
    callbacks = SimpleNamespace(
        **{
            name: getattr(problem, name)
            for name in ("objective", "gradient", "constraints", "jacobian")
        },
        hessian=lambda x, multipliers, factor: problem.hessian(x, factor, multipliers),
        jacobianstructure=lambda: jacobian,
        hessianstructure=lambda: hessian,
    )
    solver = pounce.Problem(len(problem.start), len(problem.row_low), callbacks, *bounds(problem))
    for name, value in IPOPT.items():
        solver.add_option(name, value)
    x, info = solver.solve(problem.start)
    return Point(x, info["mult_g"], info["status"] in (0, 1))


def with_ipyopt(problem, stay_nearby):
    def into(function):
        return lambda *arguments: (
            np.copyto(arguments[-1], function(*arguments[:-1])),
            arguments[-1],
        )[1]

    low, high, row_low, row_high = bounds(problem)
    hessian = into(lambda x, multipliers, factor: problem.hessian(x, factor, multipliers))
    callbacks = (
        problem.objective,
        into(problem.gradient),
        into(problem.constraints),
        into(problem.jacobian),
        hessian,
    )
    solver = ipyopt.Problem(
        len(low),
        low,
        high,
        len(row_low),
        row_low,
        row_high,
        *places(problem),
        *callbacks,
        ipopt_options=IPOPT,
    )
    x, _, status = solver.solve(
        problem.start.copy(), mult_g=(multipliers := np.zeros(len(row_low)))
    )
    return Point(x, multipliers, status in (0, 1))


class Wrapped(casadi.Callback):
    """NumPy functions, one for each output, as a casadi function without copies."""

    def __init__(self, name, inputs, outputs, functions):
        super().__init__()
        self.inputs, self.outputs, self.functions = inputs, outputs, functions
        self.construct(name, {})

    def get_n_in(self):
        return len(self.inputs)

    def get_n_out(self):
        return len(self.outputs)

    def get_sparsity_in(self, place):
        return self.inputs[place]

    def get_sparsity_out(self, place):
        return self.outputs[place]

    def has_eval_buffer(self):
        return True

    def eval_buffer(self, arguments, results):
        values = [np.frombuffer(part) if part else None for part in arguments]
        for result, function in zip(results, self.functions, strict=True):
            if result:
                np.frombuffer(result)[:] = function(*values)
        return 0


def with_casadi(problem, stay_nearby):
    (rows, columns), (lower_rows, lower_columns) = places(problem)
    size = len(problem.start)
    count = len(problem.row_low)
    dense = casadi.Sparsity.dense
    by_column = np.lexsort((rows, columns))
    jacobian = casadi.Sparsity.triplet(count, size, rows.tolist(), columns.tolist())
    hessian = casadi.Sparsity.triplet(size, size, lower_columns.tolist(), lower_rows.tolist())
    point = [dense(size), dense(0)]

    def f(x, _):
        return problem.objective(x)

    def g(x, _):
        return problem.constraints(x)

    oracle = Wrapped("nlp", point, [dense(1), dense(count)], [f, g])
    derivatives = {
        "grad_f": Wrapped(
            "grad_f", point, [dense(1), dense(size)], [f, lambda x, _: problem.gradient(x)]
        ),
        "jac_g": Wrapped(
            "jac_g",
            point,
            [dense(count), jacobian],
            [g, lambda x, _: problem.jacobian(x)[by_column]],
        ),
        "hess_lag": Wrapped(
            "hess_lag",
            [*point, dense(1), dense(count)],
            [hessian],
            [lambda x, _, factor, weights: problem.hessian(x, factor[0], weights)],
        ),
    }
    x = casadi.MX.sym("x", size)
    settings = {
        "ipopt": IPOPT,
        "print_time": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
        **derivatives,
    }
    solver = casadi.nlpsol(
        "solver",
        "ipopt",
        {"x": x, **dict(zip("fg", oracle(x, casadi.MX(0, 1)), strict=True))},
        settings,
    )
    found = solver(
        x0=problem.start,
        lbx=problem.low,
        ubx=problem.high,
        lbg=problem.row_low,
        ubg=problem.row_high,
    )
    return Point(
        np.array(found["x"]).ravel(), np.array(found["lam_g"]).ravel(), solver.stats()["success"]
    )


def with_scipy(problem, stay_nearby):
    jacobian, hessian = places(problem)
    size, count = len(problem.start), len(problem.row_low)

    def curvature(x, factor, multipliers):
        lower = sparse.csr_array(
            (problem.hessian(x, factor, multipliers), hessian), shape=(size, size)
        )
        return lower + sparse.triu(lower.T, 1)

    rows = optimize.NonlinearConstraint(
        problem.constraints,
        problem.row_low,
        problem.row_high,
        lambda x: sparse.csr_array((problem.jacobian(x), jacobian), shape=(count, size)),
        lambda x, multipliers: curvature(x, 0.0, multipliers),
    )
    found = optimize.minimize(
        problem.objective,
        problem.start.clip(problem.low, problem.high),
        method="trust-constr",
        jac=problem.gradient,
        hess=lambda x: curvature(x, 1.0, np.zeros(count)),
        bounds=optimize.Bounds(problem.low, problem.high),
        constraints=rows,
        options={"maxiter": 3 * MOST_ITERATIONS},
    )
    return Point(found.x, found.v[0], found.success)
