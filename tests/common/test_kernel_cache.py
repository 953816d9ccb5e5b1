"""Machine code is never run for other sources, another lane count or other types."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import ceed_pp as cp
from ceed_pp.common.kernels import Repeated
from ceed_pp.problem.scoring import best_row

SHOW = """
import numpy as np
from ceed_pp.network.curves import Curves
from ceed_pp.network.columns import WIND
from ceed_pp.network.sources import source_row
from ceed_pp.common.kernels import LANES
from ceed_pp.network.curves import curve_terms
from ceed_pp.network.curves import fill_terms
farm = source_row(dict(zip(WIND, [50, 9, 2, 3, 16, 25, 1, 3, 2])))[None]
none = np.zeros((1, 3))
curves = Curves(none, none, np.zeros((1, 1, 5)), farm, none, np.zeros(2, int), np.zeros((0, 2)))
print(curve_terms(curves, 0, 20.0)[0, 0].item(), len(fill_terms.stats.cache_hits), LANES)
print(fill_terms.__qualname__)
"""


def test_a_changed_subkernel_or_lane_count_is_compiled_anew(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(cp.__file__).parent, tmp_path / "ceed_pp", ignore=ignored)

    def shown(**environment):
        command = [sys.executable, "-c", SHOW]
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | environment).split()

    cost, _, _, _ = shown()
    assert shown()[:2] == [cost, b"1"]
    source = package / "network" / "sources.py"
    source.write_text(
        source.read_text().replace("delivered_mw + min(p_mw, 0.0),", "delivered_mw / 2,")
    )
    changed, hits, _, _ = shown()
    assert (changed != cost, hits) == (True, b"0")
    _, _, lanes, cache_name = shown(NUMBA_CPU_NAME="generic")
    assert lanes == b"4"
    assert cache_name.startswith(b"fill_terms_4_")


def test_a_repeated_kernel_follows_its_arguments_types_and_layouts():
    repeated = Repeated(best_row, np.zeros(3))
    objective = np.array([3.0, 0.0, 2.0, 9.0, 1.0, 9.0])
    assert repeated(objective[:3]) == 1
    assert repeated(objective[::2]) == 2
    assert repeated(np.array([1, 2, 3], dtype=np.int32)) == 0
