"""The textbook AC optimal power flow of a MATPOWER file, solved by Ipopt through CasADi.

Voltages are polar and start flat, and every limit is a constraint. Ipopt keeps its defaults.
"""

import casadi as ca
import numpy as np
from common import timed
from scipy import sparse

from ceed_pp.io.matpower.case import read_case


def branch_powers(branch, vm, va, ends):
    """P and Q into the from end, and then into the to end."""
    series = (1 / (branch.BR_R + 1j * branch.BR_X)).to_numpy()
    own = series + 0.5j * branch.BR_B.to_numpy()
    ratio = (branch.TAP.replace(0, 1) * np.exp(1j * np.radians(branch.SHIFT))).to_numpy()
    sides = (ends, own / abs(ratio) ** 2, ratio.conj()), (ends[::-1], own, ratio)
    for (near, far), y_own, turn in sides:
        y_far, angle = -series / turn, va[near] - va[far]
        cos, sin = (vm[near] * vm[far] * each(angle) for each in (ca.cos, ca.sin))
        p = vm[near] ** 2 * y_own.real + cos * y_far.real + sin * y_far.imag
        yield p, -(vm[near] ** 2) * y_own.imag + sin * y_far.real - cos * y_far.imag


def solve(file):
    """(seconds to build the derivatives, seconds in Ipopt, cost)."""
    case = read_case(file)
    base, bus = case.base_mva, case.bus.set_index("BUS_I")
    gen, branch = case.gen.query("GEN_STATUS > 0"), case.branch.query("BR_STATUS > 0")
    c2, c1, c0 = case.gencost[gen.index - 1, 4:7].T
    ends = [bus.index.get_indexer(branch[end]) for end in ("F_BUS", "T_BUS")]
    vm, va, pg, qg = parts = [ca.SX.sym("x", len(table)) for table in (bus, bus, gen, gen)]

    def at_buses(places, powers):
        entries = np.ones(len(places)), (places, np.arange(len(places)))
        return ca.DM(sparse.csc_matrix(entries, shape=(len(bus), len(places)))) @ powers

    def column(name):
        return bus[name].to_numpy() / base

    gen_bus, flows = bus.index.get_indexer(gen.GEN_BUS), list(branch_powers(branch, vm, va, ends))
    p = at_buses(gen_bus, pg) - column("PD") - vm**2 * column("GS")
    q = at_buses(gen_bus, qg) - column("QD") + vm**2 * column("BS")
    for end, (p_end, q_end) in zip(ends, flows, strict=True):
        p, q = p - at_buses(end, p_end), q - at_buses(end, q_end)
    rows = [p, q, *(p**2 + q**2 for p, q in flows), va[ends[0]] - va[ends[1]]]
    zeros, most = np.zeros(2 * len(bus)), (branch.RATE_A.replace(0, np.inf) / base) ** 2
    turn = np.where(bus.BUS_TYPE == 3, 0.0, np.inf)
    limits = {
        "lbx": np.r_[bus.VMIN, -turn, gen.PMIN / base, gen.QMIN / base],
        "ubx": np.r_[bus.VMAX, turn, gen.PMAX / base, gen.QMAX / base],
        "lbg": np.r_[zeros, np.full(2 * len(branch), -np.inf), np.radians(branch.ANGMIN)],
        "ubg": np.r_[zeros, most, most, np.radians(branch.ANGMAX)],
    }
    start = np.r_[np.ones(len(bus)), np.zeros(len(bus) + 2 * len(gen))]
    cost = ca.sum1((pg * base) ** 2 * c2 + pg * base * c1 + c0)
    problem = {"x": ca.vertcat(*parts), "f": cost, "g": ca.vertcat(*rows)}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    build_s, solver = timed(lambda: ca.nlpsol("opf", "ipopt", problem, quiet))
    solve_s, found = timed(lambda: solver(x0=start, **limits))
    assert solver.stats()["success"]
    return build_s, solve_s, float(found["f"])
