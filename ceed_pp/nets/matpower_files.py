"""The matrices of a MATPOWER .m or .mat file."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matpowercaseframes import CaseFrames
from pandapower.pypower.idx_brch import BR_STATUS
from pandapower.pypower.idx_bus import VMIN
from pandapower.pypower.idx_gen import PMIN
from scipy.io import loadmat

from ceed_pp.errors import error_in
from ceed_pp.files.decoding import decode
from ceed_pp.files.paths import blaming

LEAST_COLUMNS = {"bus": VMIN + 1, "gen": PMIN + 1, "branch": BR_STATUS + 1}
MATRICES = (*LEAST_COLUMNS, "gencost", "dcline")
_ESSENTIAL_COLUMNS = 3  # which buses, and how much; later gaps are reported on the net


def read_matrices(file: Path) -> dict[str, Any]:
    text = re.sub(r"%.*", "", decode(file)) if file.suffix.lower() == ".m" else ""
    if code := re.search(r"mpc\.(bus|gen|branch|gencost)\s*\(.*=", text):
        problem = f"it changes its data with MATLAB code ({code[0].strip()} ...), which is not run"
        raise error_in(file, problem, "Load it in MATPOWER, and write it out with savecase")
    remedy = "Give a version 2 case with baseMVA, bus, gen and branch"
    with blaming(file, "it is not a MATPOWER case", remedy):
        fields = _parse_text(text) if file.suffix.lower() == ".m" else _parse_binary(file)
        given = [name for name in MATRICES if np.size(fields.get(name, ()))]
        case = {name: np.array(fields[name], dtype=np.float64, ndmin=2) for name in given}
        base_mva = float(fields["baseMVA"])
        narrow = [name for name, least in LEAST_COLUMNS.items() if case[name].shape[1] < least]
    for name in LEAST_COLUMNS:
        if name in narrow or np.isnan(case[name][:, :_ESSENTIAL_COLUMNS]).any():
            raise error_in(file, f"mpc.{name} has too few columns, or gaps", "Complete its rows")
    return {**case, "baseMVA": base_mva}


def _parse_text(text: str) -> dict[str, Any]:
    """The parser reads only files, and only in the machine's own encoding."""
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "case.m")
        plain.write_text(text, encoding="ascii", errors="replace")
        frames = CaseFrames(str(plain), update_index=False, allow_any_keys=True)
    return {name: getattr(frames, name) for name in (*MATRICES, "baseMVA") if hasattr(frames, name)}


def _parse_binary(file: Path) -> dict[str, Any]:
    content = loadmat(file, simplify_cells=True)
    return next(
        (value for value in content.values() if isinstance(value, dict) and "bus" in value), content
    )
