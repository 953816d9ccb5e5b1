"""Each objective on ieee30_controls against its continuous optimum, worked out anew from runpp."""

import copy

import numpy as np
import pandapower as pp
from common import case, table, timed

import ceed_pp as cp
from ceed_pp.network.columns import EMISSION, P_COST

OPTIONS = {"controls": ["taps", "shunts"], "branch_limit": "power"}
SEEDS = 10
WITH_DEVIATION = {"cost": 1, "voltage_deviation": 100}
# With continuous taps and shunts.
OPTIMA = [
    ({"cost": 1}, 800.4111),
    ({"emission": 1}, 0.204817),
    ({"loss": 1}, 3.083883),
    ({"voltage_deviation": 1}, 0.085575),
    ({"l_index": 1}, 0.136281),
    (WITH_DEVIATION, 813.1096),
    ({"cost": 1, "emission": 19, "voltage_deviation": 21, "loss": 22}, 964.1169),
]


def recomputed(net, result):
    """Each quantity from runpp and the net's own columns, after a check of the limits."""
    result.apply(net := copy.deepcopy(net))
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    units, vm_pu = cp.unit_table(net), net.res_bus.vm_pu
    p_mw = np.append(net.res_ext_grid.p_mw, net.res_gen.p_mw)
    q_mvar = np.append(net.res_ext_grid.q_mvar, net.res_gen.q_mvar)
    assert vm_pu.between(net.bus.min_vm_pu - 1e-6, net.bus.max_vm_pu + 1e-6).all()
    assert np.allclose(p_mw, p_mw.clip(units.min_p_mw, units.max_p_mw), atol=1e-4)
    assert np.allclose(q_mvar, q_mvar.clip(units.min_q_mvar, units.max_q_mvar), atol=1e-4)

    powers = p_mw[:, None] ** np.arange(3)
    emission = (units[list(EMISSION[:3])].to_numpy() * powers).sum()
    emission += units.em_exp_t_per_h @ np.exp(units.em_exp_per_mw * p_mw)
    solved = net._ppc["internal"]
    admittance, voltage, load = solved["Ybus"].toarray(), solved["V"], solved["pq"]
    held = np.append(solved["ref"], solved["pv"])
    no_load = -np.linalg.solve(admittance[load][:, load], admittance[load][:, held] @ voltage[held])
    return {
        "cost": (units[list(P_COST)].to_numpy() * powers).sum(),
        "emission": emission,
        "loss": p_mw.sum() - net.load.p_mw.sum(),
        "voltage_deviation": (vm_pu.drop(units.bus) - 1).abs().sum(),
        "l_index": np.abs(1 - no_load / voltage[load]).max(),
    }


def row_of(net, label, objective, weights, optimum):
    values, times = [], []
    for seed in range(SEEDS):
        seconds, result = timed(lambda seed=seed: cp.dispatch(net, objective, seed=seed, **OPTIONS))
        assert result.feasible
        quantities = recomputed(net, result)
        values.append(sum(weight * quantities[name] for name, weight in weights.items()))
        times.append(seconds)
    above = 100 * (max(values) / optimum - 1)
    return [label, optimum, f"{max(values):.7g}", f"{above:.4f}", f"{max(times):.2f}"]


def measure():
    net = case("ieee30_controls")
    net.trafo[["tap_min", "tap_max", "tap_step_percent"]] = -200, 200, 0.05
    net.shunt[["q_mvar", "max_step"]] = -0.05, 100
    cp.dispatch(net, **OPTIONS)  # loads the kernels
    rows = []
    for weights, optimum in OPTIMA:
        terms = (name if weight == 1 else f"{weight} {name}" for name, weight in weights.items())
        rows.append(row_of(net, " + ".join(terms), weights, weights, optimum))

    is_load = ~net.bus.index.isin(cp.unit_table(net).bus)

    def with_deviation(batch):
        return batch.cost + 100 * np.abs(batch.vm_pu[:, is_load] - 1).sum(axis=1)

    for label, function, known in (
        ("cost + 100 voltage_deviation, as a `Quantity`", with_deviation, OPTIMA[5]),
        ("loss, as a `Quantity`", lambda batch: batch.loss_mw, OPTIMA[2]),
    ):
        rows.append(row_of(net, label, cp.Quantity("own", function), *known))
    headers = ["Objective", "Reference", "Ours", "Above it, %", "Seconds, at most"]
    return {"objectives": table(headers, rows)}
