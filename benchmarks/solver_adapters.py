"""Other local solvers behind the signature of the package's `minimise`."""

from types import SimpleNamespace

import casadi
import ipyopt
import numpy as np
import pounce
from scipy import optimize, sparse

from ceed_pp.solvers.local.uno import MOST_ITERATIONS, PrimalDual

IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": 1e-9,
    "max_iter": MOST_ITERATIONS,
    "bound_relax_factor": 0.0,
}


def bounds(nlp):
    return [np.clip(each, -1e20, 1e20) for each in (nlp.low, nlp.high, nlp.row_low, nlp.row_high)]


def places(nlp):
    quadratics = nlp.quadratics
    return (quadratics.jacobian_rows, quadratics.jacobian_columns), (
        quadratics.hessian_rows,
        quadratics.hessian_columns,
    )


def with_pounce(nlp, stay_nearby):
    jacobian, hessian = places(nlp)
    callbacks = SimpleNamespace(
        **{
            name: getattr(nlp, name)
            for name in ("objective", "gradient", "constraints", "jacobian")
        },
        hessian=lambda x, multipliers, factor: nlp.hessian(x, factor, multipliers),
        jacobianstructure=lambda: jacobian,
        hessianstructure=lambda: hessian,
    )
    solver = pounce.Problem(len(nlp.start), len(nlp.row_low), callbacks, *bounds(nlp))
    for name, value in IPOPT.items():
        solver.add_option(name, value)
    x, info = solver.solve(nlp.start)
    return PrimalDual(x, info["mult_g"], info["status"] in (0, 1))


def with_ipyopt(nlp, stay_nearby):
    def into(function):
        return lambda *arguments: (
            np.copyto(arguments[-1], function(*arguments[:-1])),
            arguments[-1],
        )[1]

    low, high, row_low, row_high = bounds(nlp)
    hessian = into(lambda x, multipliers, factor: nlp.hessian(x, factor, multipliers))
    callbacks = (
        nlp.objective,
        into(nlp.gradient),
        into(nlp.constraints),
        into(nlp.jacobian),
        hessian,
    )
    solver = ipyopt.Problem(
        len(low),
        low,
        high,
        len(row_low),
        row_low,
        row_high,
        *places(nlp),
        *callbacks,
        ipopt_options=IPOPT,
    )
    x, _, status = solver.solve(nlp.start.copy(), mult_g=(multipliers := np.zeros(len(row_low))))
    return PrimalDual(x, multipliers, status in (0, 1))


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


def with_casadi(nlp, stay_nearby):
    (rows, columns), (lower_rows, lower_columns) = places(nlp)
    size = len(nlp.start)
    count = len(nlp.row_low)
    dense = casadi.Sparsity.dense
    by_column = np.lexsort((rows, columns))
    jacobian = casadi.Sparsity.triplet(count, size, rows.tolist(), columns.tolist())
    hessian = casadi.Sparsity.triplet(size, size, lower_columns.tolist(), lower_rows.tolist())
    point = [dense(size), dense(0)]

    def f(x, _):
        return nlp.objective(x)

    def g(x, _):
        return nlp.constraints(x)

    oracle = Wrapped("nlp", point, [dense(1), dense(count)], [f, g])
    derivatives = {
        "grad_f": Wrapped(
            "grad_f", point, [dense(1), dense(size)], [f, lambda x, _: nlp.gradient(x)]
        ),
        "jac_g": Wrapped(
            "jac_g", point, [dense(count), jacobian], [g, lambda x, _: nlp.jacobian(x)[by_column]]
        ),
        "hess_lag": Wrapped(
            "hess_lag",
            [*point, dense(1), dense(count)],
            [hessian],
            [lambda x, _, factor, weights: nlp.hessian(x, factor[0], weights)],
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
    found = solver(x0=nlp.start, lbx=nlp.low, ubx=nlp.high, lbg=nlp.row_low, ubg=nlp.row_high)
    return PrimalDual(
        np.array(found["x"]).ravel(), np.array(found["lam_g"]).ravel(), solver.stats()["success"]
    )


def with_scipy(nlp, stay_nearby):
    jacobian, hessian = places(nlp)
    size, count = len(nlp.start), len(nlp.row_low)

    def curvature(x, factor, multipliers):
        lower = sparse.csr_array((nlp.hessian(x, factor, multipliers), hessian), shape=(size, size))
        return lower + sparse.triu(lower.T, 1)

    rows = optimize.NonlinearConstraint(
        nlp.constraints,
        nlp.row_low,
        nlp.row_high,
        lambda x: sparse.csr_array((nlp.jacobian(x), jacobian), shape=(count, size)),
        lambda x, multipliers: curvature(x, 0.0, multipliers),
    )
    found = optimize.minimize(
        nlp.objective,
        nlp.start.clip(nlp.low, nlp.high),
        method="trust-constr",
        jac=nlp.gradient,
        hess=lambda x: curvature(x, 1.0, np.zeros(count)),
        bounds=optimize.Bounds(nlp.low, nlp.high),
        constraints=rows,
        options={"maxiter": 3 * MOST_ITERATIONS},
    )
    return PrimalDual(found.x, found.v[0], found.success)
