"""This checkout against the last release.

The environment variable CEED_PP_RELEASE names a checkout of that release.
"""

import os
import tempfile
from functools import partial
from pathlib import Path

import nets
import numpy as np
import pandapower as pp
from common import case, in_child, least_time, ratio, table, timed, unseen
from flow_rows import NETS, TOLERANCE_PU, random_rows
from studies import HOURS, run_study

import ceed_pp as cp


def both(function, *arguments, turns=1):
    """(the release's results, ours), from processes that take turns."""
    places = ({"PYTHONPATH": os.environ["CEED_PP_RELEASE"]}, {})
    runs = [
        [in_child(function, *arguments, environment=place)[0] for place in places]
        for _ in range(turns)
    ]
    return np.swapaxes(runs, 0, 1)


def dispatches(files, rounds):
    """(least seconds, cost) of a first call on each net."""
    cp.dispatch(case("case9"))
    found = []
    for file in files:
        options = nets.options_for(Path(file).stem)
        runs = [
            timed(partial(cp.dispatch, unseen(pp.from_json(file)), **options))
            for _ in range(rounds)
        ]
        found.append([min(seconds for seconds, _ in runs), runs[0][1].cost])
    return found


def saved(names, folder):
    """So that both get the same nets, whatever their readers do."""
    files = [str(Path(folder, f"{name}.json")) for name in names]
    for name, file in zip(names, files, strict=True):
        pp.to_json(nets.case(name), file)
    return files


def flows():
    works = [
        partial(cp.BatchPowerFlow(net, tolerance_pu=TOLERANCE_PU).solve, gen_p_mw=rows)
        for net, rows in ((case(name), random_rows(case(name), NETS[name])) for name in NETS)
    ]
    return [least_time(work, 50) for work in works]


def spread(label, names, speed_ups):
    least, most = np.argmin(speed_ups), np.argmax(speed_ups)
    ends = (f"{ratio(speed_ups[at])} ({names[at]})" for at in (least, most))
    return [label, ratio(np.median(speed_ups)), *ends]


def is_missing():
    if missing := "CEED_PP_RELEASE" not in os.environ:
        print("Skipped: set CEED_PP_RELEASE to a checkout of the last release.")
    return missing


def measure():
    if is_missing():
        return {}
    names = [name for name in nets.NAMES if len(case(name).bus) <= 1354]
    with tempfile.TemporaryDirectory() as folder:
        theirs, ours = both(dispatches, saved(names, folder), 3, turns=2)[..., 0].min(axis=1)
        print(dict(zip(names, np.round(theirs / ours, 2).tolist(), strict=True)), flush=True)
        rows = [spread(f"A default dispatch, on {len(names)} nets", names, theirs / ours)]
        theirs, ours = both(flows, turns=3).min(axis=1)
        rows.append(spread("The batched load flow", list(NETS), theirs / ours))
        (theirs, their_cost), (ours, cost) = both(run_study, HOURS, 2)[:, 0]
        np.testing.assert_allclose(cost, their_cost, rtol=1e-8)
        rows.append([f"A year of `ieee30_wind` ({ours:.0f} s)", ratio(theirs / ours), "", ""])
    return {"against the release": table(["Work", "Speed-up (median)", "Least", "Most"], rows)}
