"""How the load flow grows with buses and rows, and how near it is to what the machine can do."""

import re
import tempfile
import tracemalloc

import numpy as np
from common import case, in_child, race, table
from flow_speed import NETS, TOLERANCE_PU, compare, random_rows
from llvmlite import binding
from machine_peaks import peak_bytes_per_s, peak_operations_per_s

import ceed_pp as cp
from ceed_pp.flow import rows as kernel
from ceed_pp.flow.lanes import LANES


def work_per_flow(pattern, steps):
    """(operations, bytes) as counted in newton.py. A multiply-add is one operation."""
    nodes, links, entries, upper, updates = map(
        len,
        (
            pattern.node,
            pattern.link_column,
            pattern.column,
            pattern.upper_column,
            pattern.update_slot,
        ),
    )
    # Each row is (operations, numbers loaded or stored).
    mismatch = links * np.array([4, 2]) + nodes * np.array([15, 11])
    solve = 2 * upper * np.array([4, 2]) + nodes * np.array([21, 14])
    factorise = (
        entries * np.array([9, 6])
        + updates * np.array([8, 12])
        + upper * np.array([8, 16])
        + nodes * np.array([24, 19])
    )
    operations, numbers = steps * (mismatch + solve) + (steps - 1) * factorise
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


def ratios():
    times = {name: compare(name)[0] for name in NETS}
    return {
        name: min(each["lightsim2grid"], each["p3s-cpp"]) / each["ours"]
        for name, each in times.items()
    }


def vector_note():
    features = binding.get_host_cpu_features()
    with tempfile.TemporaryDirectory() as cache:  # a cached kernel does not show its assembly
        packed, total, register = in_child(vector_share, environment={"NUMBA_CACHE_DIR": cache})[0]
        note = (
            f"The kernel runs {LANES} lanes here. {packed} of its {total} floating-point "
            f"arithmetic instructions are packed, in `{register}` registers. "
        )
        if not features.get("avx512f"):
            return (
                note + "This processor has no AVX-512, so every ratio on this "
                "page is one with AVX-512 off."
            )
        without = re.sub(r"\+avx512", "-avx512", features.flatten())
        found = in_child(
            ratios, environment={"NUMBA_CACHE_DIR": cache, "NUMBA_CPU_FEATURES": without}
        )[0]
    return (
        note
        + "With AVX-512 switched off the ratios are: "
        + ", ".join(f"{name} {ratio:.1f} x" for name, ratio in found.items())
        + "."
    )


def measure():
    by_net, by_rows = [], []
    for name, (count, _) in NETS.items():
        flow = cp.BatchPowerFlow(net := case(name), tolerance_pu=TOLERANCE_PU)
        p_mw = random_rows(net, count)
        seconds = race({0: lambda flow=flow, p_mw=p_mw: flow.solve(gen_p_mw=p_mw)}, 25)[0] / count
        operations, traffic = work_per_flow(
            flow._solver.pattern, flow.solve(gen_p_mw=p_mw).iterations.mean()
        )
        workspace = sum(part.nbytes for part in flow._solver.new_workspace())
        peak = peak_operations_per_s()
        sizes = [
            f"{1e9 * seconds / len(net.bus):.0f}",
            f"{working_bytes(flow, p_mw)[0] / count / len(net.bus):.0f}",
            f"{workspace / 1024:,.0f}",
        ]
        shares = [
            f"{operations:,.0f}",
            f"{100 * operations / seconds / peak:.0f} % of {peak / 1e9:.0f} G/s",
        ]
        peak = peak_bytes_per_s(workspace)
        by_net.append(
            [
                name,
                *sizes,
                *shares,
                f"{traffic:,.0f}",
                f"{100 * traffic / seconds / peak:.0f} % of {peak / 1e9:.0f} GB/s",
            ]
        )
    flow = cp.BatchPowerFlow(net := case("case118"))
    for count in (1000, 10_000, 100_000):
        p_mw = random_rows(net, count)
        seconds = race({0: lambda p_mw=p_mw: flow.solve(gen_p_mw=p_mw)}, 10)[0]
        kept, extra = working_bytes(flow, p_mw)
        by_rows.append(
            [
                f"{count:,}",
                f"{1e6 * seconds / count:.2f}",
                f"{kept / count:,.0f}",
                f"{extra / 2**20:.2f}",
            ]
        )
    headers = [
        "Net",
        "ns per bus and flow",
        "Result bytes per bus and flow",
        "Workspace, kB",
        "Operations per flow",
        "Of the peak",
        "Bytes moved per flow",
        "Of the peak",
    ]
    return {
        "growth with buses": table(headers, by_net),
        "growth with rows": table(
            ["Rows of case118", "µs per flow", "Result bytes per flow", "Working memory, MB"],
            by_rows,
        ),
        "vector instructions": vector_note(),
    }
