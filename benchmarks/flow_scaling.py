"""How the load flow grows with buses and rows, and how near it is to what the machine can do."""

import re
import tempfile
import tracemalloc
from functools import partial

import numpy as np
from common import case, in_child, race, table
from flow_rows import NETS, TOLERANCE_PU, random_rows
from flow_speed import ROUNDS, compare_all
from llvmlite import binding
from machine_peaks import peak_bytes_per_s, peak_operations_per_s

import ceed_pp as cp
from ceed_pp.common.kernels import LANES
from ceed_pp.powerflow import iteration as kernel
from ceed_pp.powerflow.pattern import Workspace


def work_per_flow(pattern, steps):
    """(operations, bytes) as counted in newton.py. A multiply-add is one operation."""
    sizes = np.array([len(getattr(pattern, name)) for name in ("nodes", "links", "upper", "terms")])
    # For each of these, (operations, numbers that are loaded or stored for each flow).
    currents = sizes @ [[4, 4], [4, 2], [0, 0], [0, 0]]
    mismatch = sizes @ [[18, 11], [0, 0], [0, 0], [0, 0]]
    forward = sizes @ [[4, 4], [0, 0], [4, 2], [0, 0]]
    eliminate = sizes @ [[23, 11], [0, 0], [20, 14], [8, 8]]
    rest_of_step = sizes @ [[19, 11], [0, 0], [4, 6], [0, 0]]  # substitute back and move
    first_step = mismatch + forward + rest_of_step
    later_step = currents + mismatch + eliminate + rest_of_step
    operations, numbers = first_step + (steps - 1) * later_step + currents + mismatch
    return operations, 8 * numbers


def working_bytes(flow, p_mw):
    """What a solve takes at its peak beyond what its result keeps."""
    tracemalloc.start()
    batch = flow.solve(gen_p_mw=p_mw)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert batch.converged.all()
    return kept, peak - kept


def vector_share():
    """(packed share of the kernel's floating-point arithmetic instructions, widest register)."""
    cp.BatchPowerFlow(case("case9"))
    assembly = next(iter(kernel.solve_rows.inspect_asm().values()))
    found = re.findall(r"\bv(?:fn?m(?:add|sub)\d+|mul|add|sub|div|sqrt)([ps])d\s+(.*)", assembly)
    packed = [operands for kind, operands in found if kind == "p"]
    return len(packed), len(found), max(re.findall(r"[xyz]mm", " ".join(packed)), default="none")


def vector_note():
    with tempfile.TemporaryDirectory() as cache:  # a cached kernel does not show its assembly
        packed, total, register = in_child(vector_share, environment={"NUMBA_CACHE_DIR": cache})[0]
    note = (
        f"By default the kernel runs {LANES} lanes on this processor. {packed} of its {total} "
        f"floating-point arithmetic instructions are packed, in `{register}` registers."
    )
    if not binding.get_host_cpu_features().get("avx512f"):
        return note
    ratios = (
        f"{name} {min(times['lightsim2grid'], times['p3s-cpp']) / times['ours']:.1f} x"
        for name, (times, _) in compare_all().items()
    )
    return (
        f"{note} With its AVX-512, which all other tables use, the ratios of the first table are: "
        f"{', '.join(ratios)}."
    )


def timed_in_turns(batches):
    """(name, flow, rows, seconds per flow) for each (name, number of rows)."""
    runs = [
        (
            name,
            cp.BatchPowerFlow(case(name), tolerance_pu=TOLERANCE_PU),
            random_rows(case(name), count),
        )
        for name, count in batches
    ]
    works = [partial(flow.solve, gen_p_mw=p_mw) for _, flow, p_mw in runs]
    seconds = race(dict(enumerate(works)), ROUNDS)
    return [(*run, seconds[place] / len(run[2])) for place, run in enumerate(runs)]


def growth_with_buses(name, flow, p_mw, seconds):
    count, net = len(p_mw), case(name)
    kept, _ = working_bytes(flow, p_mw)
    pattern = flow._solver.pattern
    operations, traffic = work_per_flow(pattern, flow.solve(gen_p_mw=p_mw).iterations.mean())
    workspace = sum(part.nbytes for part in Workspace.of(pattern, kernel.NOTES))
    most_operations, most_bytes = peak_operations_per_s(), peak_bytes_per_s(workspace)
    return {
        "Net": name,
        "ns per bus and flow": f"{1e9 * seconds / len(net.bus):.0f}",
        "Result bytes per bus and flow": f"{kept / count / len(net.bus):.0f}",
        "Workspace, kB": f"{workspace / 1024:,.0f}",
        "Operations per flow": f"{operations:,.0f}",
        "Of the arithmetic peak": share_of_peak(operations / seconds, most_operations, "G/s"),
        "Bytes moved per flow": f"{traffic:,.0f}",
        "Of the streaming peak": share_of_peak(traffic / seconds, most_bytes, "GB/s"),
    }


def share_of_peak(rate, peak, unit):
    return f"{100 * rate / peak:.0f} % of {peak / 1e9:.0f} {unit}"


def growth_with_rows(_, flow, p_mw, seconds):
    count = len(p_mw)
    kept, extra = working_bytes(flow, p_mw)
    return {
        "Rows of case118": f"{count:,}",
        "µs per flow": f"{1e6 * seconds:.2f}",
        "Result bytes per flow": f"{kept / count:,.0f}",
        "Working memory, MB": f"{extra / 2**20:.2f}",
    }


def measure():
    sizes = [("case118", count) for count in (1000, 10_000, 100_000)]
    by_net = [growth_with_buses(*run) for run in timed_in_turns(NETS.items())]
    by_rows = [growth_with_rows(*run) for run in timed_in_turns(sizes)]
    return {
        "growth with buses": table(by_net[0], [row.values() for row in by_net]),
        "growth with rows": table(by_rows[0], [row.values() for row in by_rows]),
        "vector instructions": vector_note(),
    }
