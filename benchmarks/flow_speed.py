"""BatchPowerFlow against lightsim2grid and p3s-cpp: same rows, same start, same tolerance."""

import tempfile
from functools import partial

import numpy as np
import pandapower as pp
from common import case, in_child, race, ratio, table
from flow_rows import NETS, TOLERANCE_PU, random_rows
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.injectionSweep import InjectionSweepCPP
from lightsim2grid.network import init_from_pandapower
from llvmlite import binding
from machine_peaks import spin_on
from p3s.nr_klu import Solver

import ceed_pp as cp

MAX_ITERATIONS = 15
ROUNDS = 50


def solved(name):
    net = case(name)
    net.trafo[["i0_percent", "pfe_kw"]] = 0.0  # lightsim2grid models them otherwise than pandapower
    pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-10)
    return net, (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()


def lightsim_solver(net, start):
    """A function from rows of gen and sgen P to complex voltages."""
    grid = init_from_pandapower(net)
    sweep = InjectionSweepCPP(grid)
    sweep.change_algorithm(AlgorithmType.NRSing_KLU)
    sweep.nb_thread = 1
    slacks = len(grid.get_generators()) - len(net.gen)

    def solve(gen_p_mw, sgen_p_mw=None):
        sweep.modify_gen_p(np.hstack([gen_p_mw, np.zeros((len(gen_p_mw), slacks))]))
        if sgen_p_mw is not None:
            sweep.modify_sgen_p(np.ascontiguousarray(sgen_p_mw))
        sweep.compute(start, MAX_ITERATIONS, TOLERANCE_PU * net.sn_mva)  # its tolerance is in MVA
        return sweep.get_voltages()[:, : len(start)]

    return solve, sweep


def p3s_solver(net, start, p_mw):
    """Its injections are prepared outside the timing."""
    model = net._ppc["internal"]
    admittance = model["Ybus"].tocsr().sorted_indices()
    injections = np.tile(model["Sbus"][:, None], (1, len(p_mw)))
    np.add.at(
        injections,
        net._pd2ppc_lookups["bus"][net.gen.bus],
        (p_mw - net.gen.p_mw.to_numpy()).T / net.sn_mva,
    )
    solver = Solver(
        admittance.indptr, admittance.indices, admittance.data, model["pv"], model["pq"]
    )
    return lambda: (
        solver.solve_batch(injections, start, MAX_ITERATIONS, TOLERANCE_PU, 1, False)["V"].T
    )


def compare(name):
    """Microseconds per flow of each solver, after checking that they agree."""
    net, start = solved(name)
    p_mw = random_rows(net, NETS[name])
    ours = cp.BatchPowerFlow(net, tolerance_pu=TOLERANCE_PU)
    lightsim, sweep = lightsim_solver(net, start)
    works = {
        "ours": lambda: ours.solve(gen_p_mw=p_mw),
        "lightsim2grid": lambda: lightsim(p_mw),
        "p3s-cpp": p3s_solver(net, start, p_mw),
    }
    batch = works["ours"]()
    voltage = batch.vm_pu * np.exp(1j * np.radians(batch.va_degree))
    assert batch.converged.all()
    assert np.abs(works["p3s-cpp"]() - voltage).max() < 1e-7
    assert np.abs(np.abs(works["lightsim2grid"]()) - batch.vm_pu).max() < 1e-7
    # Equal numbers of Newton steps show that the tolerances mean the same.
    assert abs(np.mean(sweep.get_row_nb_iter()) - batch.iterations.mean()) < 0.1

    def with_polar():
        batch = works["ours"]()
        return batch.vm_pu, batch.va_degree

    seconds = race(works | {"with polar": with_polar}, ROUNDS)
    return {name: 1e6 * each / len(p_mw) for name, each in seconds.items()}, batch.iterations.mean()


def compare_all():
    return {name: compare(name) for name in NETS}


def without_avx512(function):
    """Its result in a process whose kernels are compiled as for a processor without AVX-512."""
    features = binding.get_host_cpu_features().flatten().replace("+avx512", "-avx512")
    with tempfile.TemporaryDirectory() as cache:
        environment = {"NUMBA_CACHE_DIR": cache, "NUMBA_CPU_FEATURES": features}
        return in_child(function, environment=environment)[0]


def measure():
    rows, threaded, compared = [], [], without_avx512(compare_all)
    for name, count in NETS.items():
        each, steps = compared[name]
        peer = min(each["lightsim2grid"], each["p3s-cpp"])
        times = [f"{each[solver]:,.2f}" for solver in ("lightsim2grid", "p3s-cpp", "ours")]
        rows.append(
            [
                name,
                f"{steps:.2f}",
                *times,
                ratio(peer / each["ours"]),
                ratio(peer / each["with polar"]),
            ]
        )

        flow = cp.BatchPowerFlow(net := case(name))
        p_mw = random_rows(net, 25 * count)
        works = {threads: partial(flow.solve, gen_p_mw=p_mw, threads=threads) for threads in (1, 2)}
        times = race(
            works | {"spin": partial(spin_on, 1), "two spins": partial(spin_on, 2)}, ROUNDS
        )
        ceiling = f"{2 * times['spin'] / times['two spins']:.2f} x"
        threaded.append([name, f"{len(p_mw):,}", ratio(times[1] / times[2]), ceiling])
    headers = [
        "Net",
        "Newton steps",
        "lightsim2grid, µs",
        "p3s-cpp, µs",
        "ceed-pp, µs",
        "Ratio",
        "Ratio with `vm_pu` and `va_degree` read",
    ]
    return {
        "flow speed": table(headers, rows),
        "threads": table(
            ["Net", "Rows", "Two threads against one", "The same for bare multiply-adds"], threaded
        ),
    }
