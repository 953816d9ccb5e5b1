"""Default dispatches of PGLib's typical cases, up to 30,000 buses."""

import re

from common import table, timed
from references import pglib_baselines

import ceed_pp as cp

SIZES = ((1, 800), (801, 3200), (3201, 10_000), (10_001, 30_000))
AT_BASELINE = 1e-4


def outcome(file, baseline):
    net = cp.load_case(file)
    seconds, result = timed(lambda: cp.dispatch(net, branch_limit="power"))
    name, off = file.stem.removeprefix("pglib_opf_"), result.cost / baseline - 1
    print(name, f"{seconds:.1f} s", f"{off:+.1e}", result.feasible, flush=True)
    miss = f"{name} ({100 * off:+.2f} %)" * (abs(off) > AT_BASELINE)
    return seconds, name, miss if result.feasible else f"{name} (not feasible)"


def measure():
    cp.dispatch(cp.load_case("case9"))
    typical = {
        file: cost for file, cost in pglib_baselines(30_000).items() if "__" not in file.stem
    }
    rows = []
    for least, most in SIZES:
        runs = sorted(
            outcome(file, cost)
            for file, cost in typical.items()
            if least <= int(re.search(r"case(\d+)", file.stem)[1]) <= most
        )
        misses = [miss for *_, miss in runs if miss]
        seconds = f"{runs[len(runs) // 2][0]:.1f}", "{:.1f} ({})".format(*runs[-1])
        reached = f"{len(runs) - len(misses)} of {len(runs)}"
        rows.append([f"{least:,} to {most:,}", reached, *seconds, ", ".join(misses)])
    headers = ["Buses", "Within 0.01 % of the baseline", "Median seconds", "Slowest", "Others"]
    return {"pglib": table(headers, rows)}
