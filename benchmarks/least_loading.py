"""The least loading that any dispatch can give one line, by Ipopt on pandapower's own model.

It allows more than a dispatch does: every unit from zero output, any angle at the ext_grids, and
continuous taps. The other branches have no limit. Voltage and reactive limits hold.
"""

import casadi as ca
import numpy as np
import pandapower as pp
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors
from scipy import sparse


def least_loading_percent(net, line):
    """`net` has the loads and limits of one period. It may have no dcline, ward or open switch."""
    net.sn_mva = 100.0
    net.trafo["tap_pos"] = net.trafo["tap_neutral"]
    pp.runpp(net, numba=False, lightsim2grid=False)
    model, node = net._ppc["internal"], net._pd2ppc_lookups["bus"]
    base, branch, count = model["baseMVA"], model["branch"], len(model["bus"])
    assert model["branch_is"].all()
    assert not model["bus"][:, [idx_bus.GS, idx_bus.BS]].any()
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int).T
    units = [net[et] for et in ("ext_grid", "gen", "sgen")]

    def of_units(column):
        return np.concatenate([table[column].to_numpy(float) for table in units]) / base

    def at_nodes(places, values):
        entries = np.ones(len(places)), (places, np.arange(len(places)))
        return ca.DM(sparse.csc_matrix(entries, shape=(count, len(places)))) @ values

    unit_node = node[np.concatenate([table["bus"] for table in units])]
    sizes = count, count, len(unit_node), len(unit_node), len(branch)
    vm, va, pg, qg, ratio = parts = [ca.SX.sym("x", size) for size in sizes]
    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    from_vm, to_vm, angle = vm[ends[0]] / ratio, vm[ends[1]], va[ends[0]] - va[ends[1]]
    loads = net.load[["p_mw", "q_mvar"]].to_numpy() / base
    p = at_nodes(unit_node, pg) - at_nodes(node[net.load["bus"]], loads[:, 0])
    q = at_nodes(unit_node, qg) - at_nodes(node[net.load["bus"]], loads[:, 1])
    squares, row = [], net.line.index.get_loc(line)
    for end, near, own, far, turn in (
        (ends[0], from_vm, from_from, from_to, angle),
        (ends[1], to_vm, to_to, to_from, -angle),
    ):
        cos, sin = from_vm * to_vm * ca.cos(turn), from_vm * to_vm * ca.sin(turn)
        p_end = near**2 * own.real + cos * far.real + sin * far.imag
        q_end = -(near**2) * own.imag + sin * far.real - cos * far.imag
        p, q = p - at_nodes(end, p_end), q - at_nodes(end, q_end)
        squares.append((p_end[row] ** 2 + q_end[row] ** 2) / near[row] ** 2)
    data = net.line.loc[line]
    rated = data.max_i_ka * np.sqrt(3) * net.bus.vn_kv[data.from_bus] / base
    worst = ca.SX.sym("worst")
    reach = np.zeros(len(branch))
    is_movable = net.trafo["tap_changer_type"].notna()
    reach[len(net.line) :] = is_movable * net.trafo.tap_max * net.trafo.tap_step_percent / 100
    low_pu, high_pu = np.zeros(count), np.full(count, 2.0)
    np.maximum.at(low_pu, node[net.bus.index], net.bus.min_vm_pu)
    np.minimum.at(high_pu, node[net.bus.index], net.bus.max_vm_pu)
    swing = np.where(np.arange(count) == unit_node[0], 0.0, np.inf)
    limits = {
        "lbx": np.r_[low_pu, -swing, 0 * unit_node, of_units("min_q_mvar"), 1 - reach, 0],
        "ubx": np.r_[high_pu, swing, of_units("max_p_mw"), of_units("max_q_mvar"), 1 + reach, 100],
        "lbg": np.zeros(2 * count + 2),
        "ubg": np.r_[np.zeros(2 * count), np.inf, np.inf],
    }
    rows = ca.vertcat(p, q, *(worst - square / rated**2 for square in squares))
    start = np.r_[np.abs(model["V"]), np.angle(model["V"]), of_units("max_p_mw") / 2]
    start = np.r_[start, 0 * unit_node, np.ones(len(branch)), 2]
    # Most variables do not matter to the line, and Ipopt needs a slight preference among them.
    preference = 1e-5 * ca.sumsqr(ratio - 1) + 1e-7 * (ca.sumsqr(pg) + ca.sumsqr(qg))
    problem = {"x": ca.vertcat(*parts, worst), "f": worst + preference, "g": rows}
    quiet = {
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_strategy": "adaptive"},
    }
    solver = ca.nlpsol("least", "ipopt", problem, quiet)
    found = solver(x0=start, **limits)
    assert solver.stats()["success"]
    return 100 * np.sqrt(float(found["x"][-1]))
