"""PGLib's congested (api) and small-angle (sad) cases, each checked on its file's own matrices."""

import numpy as np
from common import table
from references import dispatched, pglib_baselines

from ceed_pp.io.matpower.case import read_case

MOST_BUSES = 3200
AT_BASELINE = 1e-4


def largest_excess_pu(file, result):
    """Of any balance or limit, by MATPOWER's equations. It uses nothing of the converted net."""
    case = read_case(file)
    bus, branch = (
        case.bus.set_index("BUS_I").query("BUS_TYPE != 4"),
        case.branch.query("BR_STATUS > 0"),
    )
    solved = result.buses.loc[bus.index.astype(int) - 1]
    voltage = (solved.vm_pu * np.exp(1j * np.radians(solved.va_degree))).to_numpy()
    start, end = (bus.index.get_indexer(branch[each]) for each in ("F_BUS", "T_BUS"))
    tap = branch.TAP.replace(0, 1) * np.exp(1j * np.radians(branch.SHIFT))
    inner = np.array([voltage[start] / tap, voltage[end]])
    series, charging = 1 / (branch.BR_R + 1j * branch.BR_X), 0.5j * branch.BR_B
    flow = inner * np.conj((inner - inner[::-1]) * series.to_numpy() + inner * charging.to_numpy())

    units = result.units
    gen = case.gen.loc[units.name.str.removeprefix("G").astype(int)]
    p_mw, q_mvar, vm_pu = units.p_mw.to_numpy(), units.q_mvar.to_numpy(), np.abs(voltage)
    surplus = -(bus.PD + 1j * bus.QD + (bus.GS - 1j * bus.BS) * vm_pu**2).to_numpy() / case.base_mva
    np.add.at(surplus, bus.index.get_indexer(gen.GEN_BUS), (p_mw + 1j * q_mvar) / case.base_mva)
    np.add.at(surplus, np.array([start, end]), -flow)
    angle_rad = np.angle(voltage[start] / voltage[end])
    excesses = [
        np.abs(surplus),
        np.abs(flow).max(axis=0) - branch.RATE_A.replace(0, np.inf) / case.base_mva,
        np.maximum(np.radians(branch.ANGMIN) - angle_rad, angle_rad - np.radians(branch.ANGMAX)),
        np.maximum(bus.VMIN - vm_pu, vm_pu - bus.VMAX),
        np.maximum(gen.PMIN - p_mw, p_mw - gen.PMAX) / case.base_mva,
        np.maximum(gen.QMIN - q_mvar, q_mvar - gen.QMAX) / case.base_mva,
    ]
    return np.concatenate(excesses).max()


def outcome(file, baseline):
    result, name = dispatched(file), file.stem.removeprefix("pglib_opf_")
    off, excess_pu = result.cost / baseline - 1, largest_excess_pu(file, result)
    print(name, f"{off:+.1e}", result.feasible, f"{excess_pu:.0e}", flush=True)
    miss = f"{name} ({100 * off:+.3f} %)" * (abs(off) > AT_BASELINE)
    return abs(off), excess_pu, miss if result.feasible else f"{name} (not feasible)"


def measure():
    rows = []
    for kind in ("api", "sad"):
        runs = [
            outcome(file, cost)
            for file, cost in pglib_baselines(MOST_BUSES).items()
            if file.stem.endswith(kind)
        ]
        offs, excesses_pu, misses = zip(*runs, strict=True)
        reached = f"{misses.count('')} of {len(runs)}"
        largest = f"{100 * max(offs):.4f}", f"{max(excesses_pu):.0e}"
        rows.append([kind, reached, *largest, ", ".join(filter(None, misses))])
    headers = [
        "Cases",
        "Within 0.01 % of the baseline",
        "Largest difference, %",
        "Largest excess, pu",
        "Others",
    ]
    return {"pglib stressed": table(headers, rows)}
